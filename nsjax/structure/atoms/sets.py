"""Sets whose nearest point has a closed form, though most are not convex.

Each is a form of a term, as `Norm` is. Its `prox` projects, in the metric `1 / step`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.largest import is_among_largest
from nsjax.core.matrix_functions import change_values, decompose
from nsjax.structure.atoms.lengths import lengths_of, sign_of

# What must not exceed a cutoff ends this many roundings below it.
_MARGIN = 4

Ends = tuple[Array, Array]


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


def _clipped(values: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, this has the derivative of one side at a bound."""
    return jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))


def _ordered(ends: Ends) -> Ends:
    return jnp.minimum(*ends), jnp.maximum(*ends)


def _resized(u: Array, old: Array, new: Array, unit: Array | None = None) -> Array:
    """The vectors with new lengths. A zero vector takes the direction `unit`, or the first axis."""
    if u.shape[-1] == 1 and unit is None:
        return jnp.where(new == 0, 0, sign_of(u[..., 0]) * new)[..., None]
    unit = jnp.arange(u.shape[-1]) == 0 if unit is None else unit
    old, new = old[..., None], new[..., None]
    factor = jnp.where(jnp.isinf(old) & (new < old), jnp.nan, new / jnp.where(old == 0, 1, old))
    return jnp.where(new == old, u, jnp.where(old == 0, unit, u) * factor)


@dataclasses.dataclass(frozen=True)
class Between:
    """Bounds on some numbers that the operand has. Two such sets meet in one of the same kind."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)

    def meet(self, other: "Between") -> "Between":
        lower, upper = jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper)
        names = [field.name for field in dataclasses.fields(self)[2:]]
        flags = {name: getattr(self, name) or getattr(other, name) for name in names}
        return dataclasses.replace(self, lower=lower, upper=upper, **flags)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shell(Between):
    """The vectors whose lengths lie between the bounds. It is hollow if it has a lower one."""

    is_hollow: bool = _static()

    def prox(self, u: Array, step: Array, ends: Ends | None = None) -> Array:
        """The `ends` between which u is confined must be zero or infinite."""
        unit = None
        if ends is not None:
            low, high = _ordered(ends)
            rises, falls = jnp.where(high > 0, u, -jnp.inf), jnp.where(low < 0, -u, -jnp.inf)
            is_best = jnp.argmax(jnp.maximum(rises, falls), -1)[..., None]
            unit = (jnp.arange(u.shape[-1]) == is_best) * sign_of(rises - falls)
            unit = jnp.where(jnp.any(low < high, -1, keepdims=True), unit, jnp.nan)
            u = _clipped(u, low, high)
        old = lengths_of(u)
        return _resized(u, old, _clipped(old, self.lower, self.upper), unit)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RankedEntries(Between):
    """Bounds on entries, or on the lengths of vectors, in descending order. They descend too."""

    of_lengths: bool = _static()

    def prox(self, u: Array, step: Array) -> Array:
        old = lengths_of(u) if self.of_lengths else u
        ranks = jnp.argsort(jnp.argsort(-lax.stop_gradient(old)))
        lower, upper = (jnp.take_along_axis(end, ranks, -1) for end in (self.lower, self.upper))
        new = _clipped(old, lower, upper)
        return _resized(u, old, new) if self.of_lengths else new


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RankedSpectrum(Between):
    """Bounds on eigenvalues or singular values, in descending order. They descend too.

    Attributes:
        is_hermitian: Whether they are eigenvalues.
        is_complex: Whether the operand has a last axis of real and imaginary parts.
        is_strict: Whether the upper bounds are cutoffs of a count, which rounding must not cross.
    """

    is_hermitian: bool = _static()
    is_complex: bool = _static()
    is_strict: bool = _static()

    def prox(self, u: Array, step: Array) -> Array:
        """The vectors are kept, by von Neumann's trace inequality."""
        matrices = lax.complex(u[..., 0], u[..., 1]) if self.is_complex else u
        spectrum, upper = decompose(matrices, self.is_hermitian), self.upper
        if self.is_strict:
            rounding = _MARGIN * max(matrices.shape[-2:]) * jnp.finfo(u.dtype).eps
            upper = jnp.maximum(upper - rounding * lax.stop_gradient(spectrum.values[..., :1]), 0)

        def clip(values: Array) -> Array:
            return _clipped(values, self.lower, upper)

        is_inside = jnp.all(clip(spectrum.values) == spectrum.values, -1)[..., None, None]
        found = change_values(matrices, spectrum, clip, self.is_hermitian)
        found = jnp.where(is_inside, matrices, found)
        return jnp.stack([found.real, found.imag], -1) if self.is_complex else found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """The matrices U with `U.T @ U == factor @ factor.T`. The factor is the identity if None."""

    factor: Array | None
    is_wide: bool = _static()

    @property
    def is_empty(self) -> Array:
        return jnp.bool_(self.is_wide)

    def prox(self, u: Array, step: Array) -> Array:
        """The orthogonal Procrustes problem, which the polar factor solves."""
        u = u if self.factor is None else u @ self.factor
        polar = change_values(u, decompose(u, False), lambda values: 0 * values + 1, False)
        return polar if self.factor is None else polar @ self.factor.mT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """The lists of vectors in which at most `most` are longer than the cutoff.

    Attributes:
        most: A whole number for each list.
        cutoff: A number, or None for zero.
        stated: The value of `most`, if the program states it and it is the same for all lists.
    """

    most: Array
    cutoff: Array | None
    stated: int | None = _static()

    @property
    def is_empty(self) -> Array:
        return jnp.any(self.most < 0)

    def prox(self, u: Array, step: Array, ends: Ends | None = None) -> Array:
        """The vectors that lose most by being cut stay. `ends` confine u, entry by entry."""
        kept = u if ends is None else _clipped(u, *_ordered(ends))
        cut = jnp.where(jnp.isfinite(kept), 0, kept)
        if self.cutoff is not None:
            old, limit = lengths_of(kept), self.cutoff * (1 - _MARGIN * jnp.finfo(u.dtype).eps)
            cut = _resized(kept, old, jnp.where(old > limit, limit, old))
        if ends is None and not step.ndim:
            losses = lengths_of(u)
        else:
            losses = jnp.sum((kept - cut) * (2 * u - kept - cut) / step, -1)
        if ends is not None:
            losses = jnp.where(jnp.any(_clipped(cut, *_ordered(ends)) != cut, -1), jnp.inf, losses)
        most = self.most if self.stated is None else self.stated
        return jnp.where(is_among_largest(lax.stop_gradient(losses), most)[..., None], kept, cut)


Set = Shell | RankedEntries | RankedSpectrum | Frame | Sparse
