"""A tape that replaces each kink by its Moreau envelope, shifted by a multiplier.

A convex kink is a support function: s(u) is the largest z . u over a set Z. With a multiplier y and
a width mu, the envelope is the largest z . u - mu |z - y|^2 / 2. Its derivative is the z that
attains this, the point of Z nearest to y + u / mu. If that is y again, the envelope equals s.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from nsjax.structure.atoms.lengths import UnitBall
from nsjax.structure.atoms.maxima import Interval, Simplex
from nsjax.structure.atoms.sorts import Permutahedron
from nsjax.structure.tape import Tape

MultiplierSet = Interval | Simplex | UnitBall | Permutahedron


class Smoothing(NamedTuple):
    """What one array of kinks is smoothed with.

    Attributes:
        multipliers: The y of each kink.
        width: Their common mu.
        probe: Zeros that are added to the values. The derivative in them is each kink's weight.
    """

    multipliers: Array
    width: Array
    probe: Array


class Site(NamedTuple):
    """What one array of kinks has met.

    Attributes:
        multipliers: The z of each kink.
        gaps: Each s(u) - z . u.
        size: The mean size of u.
    """

    multipliers: Array
    gaps: Array
    size: Array


@dataclasses.dataclass
class Envelope(Tape):
    """Smooths the kinks in the order in which they come, and notes a `Site` for each.

    Attributes:
        smoothings: One for each array of kinks. If None, they keep their own values.
        sites: Those so far.
    """

    smoothings: Sequence[Smoothing] | None = None
    sites: list[Site] = dataclasses.field(default_factory=list)

    def kink(self, zone: MultiplierSet, u: Array) -> Array:
        """The envelope of the support function of the set."""
        fixed, frozen = lax.stop_gradient((u, zone))
        centred = frozen.centred(fixed)
        size = jnp.sum(jnp.where(jnp.isfinite(centred), jnp.abs(centred), 0)) / u.size
        if self.smoothings is None:
            value = zone.support(u)
            self.sites.append(Site(frozen.centre(fixed), jnp.zeros_like(value), size))
            return value
        y, width, probe = self.smoothings[len(self.sites)]
        value, z = _envelope(zone, u, y, width.astype(u.dtype))
        gaps = frozen.support(centred) - frozen.total(_product(z, centred))
        self.sites.append(Site(z, gaps, size))
        return value + probe

    def hinge(self, switch: Array, low: float = 0.0) -> Array:
        return self.kink(Interval(low), switch)

    def peak(self, branches: Sequence[Array], axes: tuple[int, ...]) -> Array:
        kept = [n for axis, n in enumerate(branches[0].shape) if axis not in axes]
        rows = [jnp.moveaxis(b, axes, range(-len(axes), 0)).reshape(*kept, -1) for b in branches]
        return self.kink(Simplex(), jnp.concatenate(rows, -1))

    def norm(self, vectors: Array) -> Array:
        if vectors.shape[-1] == 1:
            return self.hinge(vectors[..., 0], -1.0)
        return self.kink(UnitBall(), vectors)

    def weighted(self, form: Any, u: Array) -> Array:
        """A `Sorted` or a `Spectral` with any weights, as the difference of two convex ones."""
        weights = form.weights
        falls = -jnp.diff(weights, append=jnp.zeros((), weights.dtype))
        rank, parts = u.ndim - weights.ndim + 1, []
        for sign in (1, -1):
            share = jnp.where(sign * falls > 0, sign * falls, 0)
            convex = lax.cumsum(share, weights.ndim - 1, reverse=True)
            # The multipliers are then of the size 1, as all others are.
            unit = lax.stop_gradient(jnp.max(convex, -1, keepdims=True))
            scaled = dataclasses.replace(form, weights=convex / jnp.where(unit > 0, unit, 1))
            parts.append(unit[..., 0] * self.kink(Permutahedron(scaled, rank), u))
        return parts[0] - parts[1]


def _product(z: Array, u: Array) -> Array:
    return z * jnp.where(jnp.isinf(u) & (z == 0), 0, u)  # a branch at -inf is absent


def _plain(zone: MultiplierSet, u: Array, y: Array, width: Array) -> tuple[Array, Array]:
    z = zone.nearest(y + zone.centred(u) / width)
    return zone.total(_product(z, u) - width / 2 * (z - y) ** 2), z


# The value, and z. The first derivative does not go through the projection.
_envelope = jax.custom_jvp(_plain)


@functools.partial(_envelope.defjvp, symbolic_zeros=True)
def _envelope_jvp(primals: Any, tangents: Any) -> Any:
    (zone, u, y, width), (of_zone, of_u, of_y, _) = primals, tangents
    value, z = _plain(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(of_u, SymbolicZero):
        change += zone.total(z * of_u)
    if not isinstance(of_y, SymbolicZero):
        change += zone.total(width * (z - y) * of_y)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(of_zone)):
        change += jax.jvp(lambda zone: _plain(zone, u, y, width)[0], (zone,), (of_zone,))[1]
    return (value, z), (change, jnp.zeros_like(z))
