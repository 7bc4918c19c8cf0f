"""The functions that a term applies to its operand, each with its prox.

A form is a pytree of weights. `prox(u, step)` is the global minimiser whatever their signs, and
`dual(v, step)` is the prox of the conjugate, which needs a convex form. Vectors lie along the last
axis, and so do the two parts of a complex number. An array of vectors may also be given as a tuple
of blocks, split along that axis.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.splitting.chain import fuse
from nsjax.splitting.spectral import change_values, decompose


class Hinge(NamedTuple):
    """Linear on each side of zero, with these slopes. An infinite one forbids that side."""

    low: Array
    high: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.low <= self.high)

    def value(self, u: Array) -> Array:
        return jnp.sum(u * jnp.where(u > 0, _finite(self.high), _finite(self.low)))

    def prox(self, u: Array, step: Array) -> Array:
        right, left = u - step * _finite(self.high), u - step * _finite(self.low)
        goes_right = (right >= 0) & jnp.isfinite(self.high)
        goes_left = (left <= 0) & jnp.isfinite(self.low)
        goes_right &= ~goes_left | (right >= -left)  # a concave kink offers both
        return jnp.where(goes_right, right, jnp.where(goes_left | jnp.isnan(left), left, 0))

    def dual(self, v: Array, step: Array) -> Array:
        return jnp.where(v <= self.low, self.low, jnp.where(v >= self.high, self.high, v))

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)

    def violations(self, u: Array) -> Array:
        return jnp.where(jnp.isinf(jnp.where(u > 0, self.high, self.low)), jnp.abs(u), 0)

    def multipliers(self, y: Array) -> Array:
        return y


class Norm(NamedTuple):
    """A weighted sum of lengths."""

    weights: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.weights >= 0)

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * lengths(u))

    def prox(self, u: Array, step: Array) -> Array:
        return _scaled(u, self.shrinkage(_squares(u), step))

    def shrinkage(self, squares: Array, step: Array) -> Array:
        """The factor on vectors with these squared lengths."""
        old = _root(squares)
        return _ratio(_positive_part(old - step * self.weights), old, self.weights == 0)

    def dual(self, v: Array, step: Array) -> Array:
        least = jnp.where(self.weights > 0, self.weights**2, 1)
        return _scaled(v, self.weights / jnp.sqrt(jnp.maximum(_squares(v), least)))

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)


class Square(NamedTuple):
    """A weighted sum of squared lengths."""

    weights: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.weights >= 0)

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * _squares(u))

    def dual(self, v: Array, step: Array) -> Array:
        return _scaled(v, 2 * self.weights / (2 * self.weights + step))

    def conjugate(self, y: Array) -> Array:
        return jnp.sum(_squares(y) / (4 * jnp.where(self.weights > 0, self.weights, 1)))


class Ball(NamedTuple):
    """The constraints `weights * (lengths - radii) <= 0`."""

    weights: Array
    radii: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all((self.weights > 0) & (self.radii >= 0))

    def value(self, u: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)

    def dual(self, v: Array, step: Array) -> Array:
        return Norm(self.radii).prox(v, step)

    def conjugate(self, y: Array) -> Array:
        return Norm(self.radii).value(y)

    def violations(self, u: Array) -> Array:
        return self.weights * jnp.maximum(lengths(u) - self.radii, 0)

    def multipliers(self, y: Array) -> Array:
        return lengths(y) / self.weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ranked:
    """The sum of the weights times some numbers in descending order along the last axis.

    Attributes:
        weights: The first belongs to the largest number.
        of: The operand's "entries", "lengths", "singular values" or "eigenvalues".
        is_complex: Whether the matrices are.
    """

    weights: Array
    of: str = dataclasses.field(metadata={"static": True})
    is_complex: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_spectral(self) -> bool:
        return self.of in ("singular values", "eigenvalues")

    @property
    def is_convex(self) -> Array:
        falls = jnp.all(self.weights[..., 1:] <= self.weights[..., :-1])
        return falls if self._is_signed else falls & jnp.all(self.weights >= 0)

    @property
    def _is_signed(self) -> bool:
        return self.of in ("entries", "eigenvalues")

    def value(self, u: Array) -> Array:
        if self.is_spectral:
            ranked = decompose(self._matrices(u), self._is_signed).values
        else:
            ranked = -jnp.sort(-(u if self._is_signed else lengths(u)))
        return jnp.sum(self.weights * ranked)

    def prox(self, u: Array, step: Array) -> Array:
        """The order is kept, by the rearrangement inequality or von Neumann's for matrices."""
        if self.is_spectral:
            matrices = self._matrices(u)
            spectrum = decompose(matrices, self._is_signed)
            found = change_values(
                matrices, spectrum, lambda s: self._pool(s, step), self._is_signed
            )
            return jnp.stack([found.real, found.imag], -1) if self.is_complex else found
        old = u if self._is_signed else lengths(u)
        order = jnp.argsort(-lax.stop_gradient(old), stable=False)
        pooled = self._pool(jnp.take_along_axis(old, order, -1), step)
        new = jnp.put_along_axis(jnp.zeros_like(old), order, pooled, -1, inplace=False)
        if self._is_signed:
            return new
        if u.shape[-1] == 1:
            return jnp.where(new == 0, new, _sign(u[..., 0]) * new)[..., None]
        return u * _ratio(new, old, jnp.all(self.weights == 0, -1, keepdims=True))[..., None]

    def dual(self, v: Array, step: Array) -> Array:
        return v - self.prox(v, jnp.ones_like(step))  # Moreau's identity for a homogeneous function

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)

    def _pool(self, ranked: Array, step: Array) -> Array:
        zero = jnp.zeros((), ranked.dtype)
        pooled = fuse(ranked - step * self.weights, zero, zero + jnp.inf)
        return pooled if self._is_signed else _positive_part(pooled)

    def _matrices(self, u: Array) -> Array:
        return lax.complex(u[..., 0], u[..., 1]) if self.is_complex else u


Form = Hinge | Norm | Square | Ball | Ranked


def lengths(vectors: Array) -> Array:
    """Euclidean lengths, with the derivative zero at zero."""
    if not isinstance(vectors, tuple) and vectors.shape[-1] == 1:
        return vectors[..., 0] * _sign(vectors[..., 0])
    return _root(_squares(vectors))


def _squares(vectors: ArrayTree) -> Array:
    blocks = jax.tree.leaves(vectors)
    return functools.reduce(jnp.add, (inner(block, block) for block in blocks))


def _scaled(vectors: ArrayTree, factors: Array) -> Array:
    return jax.tree.map(lambda block: block * factors[..., None], vectors)


def _root(squares: Array) -> Array:
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _ratio(new: Array, old: Array, is_identity: Array) -> Array:
    """The factor that changes a length. A zero vector that is to grow has no direction: NaN."""
    at_zero = jnp.where(new > 0, jnp.nan, is_identity.astype(old.dtype))
    return jnp.where(old == 0, at_zero, new / jnp.where(old == 0, 1, old))


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -jnp.ones_like(x), 1)


def _positive_part(x: Array) -> Array:
    return jnp.where(x < 0, 0, x)


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isinf(slopes), 0, slopes)
