"""Bounds and whole kinks: the faces on which a step stops exactly.

A step keeps to the side of each kink on which it starts, as in Andrew and Gao's orthant-wise method
(2007). The weight of a kink is the derivative in its value, so it may change from point to point.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm
from nsjax.structure.smoothed import Whole


class Face(NamedTuple):
    """What a point knows of the kinks and the bounds.

    Attributes:
        slope: The shortest subgradient.
        lower: How far each variable may fall, or None if all are free.
        upper: How far it may rise.
        is_held: Whether it lies on a kink or a bound, and stays.
        are_drawn: For each array of groups, whether the others would let a group stay at zero.
        force: The part of the gradient that the bounds take.
    """

    slope: Array
    lower: Array | None
    upper: Array | None
    is_held: Array | None
    are_drawn: list[Array]
    force: Array | None

    def inside(self, x: Array) -> Array:
        """The nearest point on the same side of each kink in one variable, and of each bound."""
        return x if self.lower is None else jnp.clip(x, self.lower, self.upper)


class _Map(NamedTuple):
    low: float | None
    take: Callable[[Array], Array]
    put: Callable[[Array], Array]
    gain: Array

    def spread(self, groups: Array) -> Array:
        """Which variables belong to the chosen groups."""
        marks = jnp.broadcast_to(groups[..., None], self.gain.shape)
        return self.put(marks.astype(self.gain.dtype)) != 0


class Faces(NamedTuple):
    """The maps of the whole kinks, the place of each variable's kink, and the bounds."""

    maps: list[_Map]
    centres: Array | None
    bounds: tuple[Array, Array] | None

    @property
    def groups(self) -> list[_Map]:
        return [found for found in self.maps if found.low is None]

    def probes(self) -> list[Array]:
        """Zeros in the shape of each array of weights."""
        return [jnp.zeros_like(m.gain[..., 0] if m.low is None else m.gain) for m in self.maps]

    def at(self, x: Array, gradient: Array, weights: Sequence[Array]) -> Face:
        """The face at x, from the gradient of all else and the weights of the kinks."""
        if not self.maps and self.bounds is None:
            return Face(gradient, None, None, None, [], None)
        left = right = plain = gradient
        for found, weight in zip(self.maps, weights, strict=True):
            if found.low is None:
                lengths = norm(vectors := found.take(x))
                pull = jnp.where(lengths > 0, weight / lengths, 0)[..., None] * vectors
                left, right = (side + found.put(pull) for side in (left, right))
            else:
                other = found.low * weight if found.low else jnp.zeros_like(weight)
                left += found.put(jnp.where(found.gain > 0, other, weight))
                right += found.put(jnp.where(found.gain > 0, weight, other))

        lower, upper = self.bounds or (jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
        if self.centres is not None:
            is_kinked, left, right = (
                left != right,
                jnp.where(x > self.centres, right, left),
                jnp.where(x < self.centres, left, right),
            )
        rise = jnp.where(x < upper, jnp.maximum(-right, 0), 0)
        fall = jnp.where(x > lower, jnp.maximum(left, 0), 0)
        slope = jnp.where(rise > fall, -rise, fall)
        force = jnp.where(x >= upper, jnp.minimum(left, 0), 0)
        force += jnp.where(x <= lower, jnp.maximum(right, 0), 0)
        if self.centres is not None:
            side = jnp.where(x == self.centres, -slope, x - self.centres)
            lower = jnp.where(is_kinked & (side >= 0), jnp.maximum(lower, self.centres), lower)
            upper = jnp.where(is_kinked & (side <= 0), jnp.minimum(upper, self.centres), upper)
        is_held, are_drawn = (slope == 0) & ((x <= lower) | (x >= upper)), []

        for found, weight in zip(self.maps, weights, strict=True):
            if found.low is None:
                is_zero, pushes = norm(found.take(x)) == 0, found.take(slope)
                is_kept = is_zero & (norm(pushes) <= weight)
                share = jnp.where(is_zero & (norm(pushes) > 0), weight / norm(pushes), 0)
                is_held |= found.spread(is_kept)
                slope -= found.put(jnp.minimum(share, 1)[..., None] * pushes)
                are_drawn.append(norm(found.take(plain)) < weight)
        return Face(jnp.where(is_held, 0, slope), lower, upper, is_held, are_drawn, force)

    def direction(self, x: Array, face: Face, metric: Any) -> Array:
        """The quasi-Newton direction. Variables that are about to stop follow their own slope."""
        if face.is_held is None or face.lower is None or face.upper is None:
            return -metric.times(face.slope)
        plain = -metric.diagonal * face.slope
        is_free = ~face.is_held & (x + plain >= face.lower) & (x + plain <= face.upper)
        bent = -metric.times(jnp.where(is_free, face.slope, 0))
        is_blocked = ((x <= face.lower) & (bent < 0)) | ((x >= face.upper) & (bent > 0))
        for found in self.groups:
            climbs = inner(found.take(bent), found.take(face.slope)) > 0
            is_blocked |= found.spread(climbs & (norm(found.take(x)) == 0))
        return jnp.where(is_free, jnp.where(is_blocked, 0, bent), plain)

    def moved(self, x: Array, face: Face, step: Array) -> Array:
        """The end of a step, with each variable stopped at its first kink or bound."""
        new = face.inside(x + step)
        for found, is_drawn in zip(self.groups, face.are_drawn, strict=True):
            old, move = found.take(x), found.take(new - x)
            # A step would seldom pass through zero itself, so one that comes near stops there.
            advance, squares = -inner(old, move), inner(old, old)
            stops = (squares > 0) & (advance >= jnp.where(is_drawn, squares / 2, squares))
            new = jnp.where(found.spread(stops), 0, new)
        return new


def _transposed(take: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    put = jax.linear_transpose(take, x)
    return lambda values: put(values)[0]


def faces_of(whole: Sequence[Whole], bounds: tuple[Array, Array] | None, x: Array) -> Faces:
    """The faces for vectors like x. The places of the kinks are differentiable."""
    maps, centres = [], None
    for kinks in whole:
        shift, take = jax.linearize(kinks.operand, jnp.zeros_like(x))
        found = _Map(kinks.low, take, _transposed(take, x), take(jnp.ones_like(x)))
        maps.append(found)
        if kinks.low is not None:
            centres = jnp.zeros_like(x) if centres is None else centres
            if kinks.picks.is_shifted:
                centres -= found.put(shift / jnp.where(found.gain == 0, 1, found.gain) ** 2)
    return Faces(maps, centres, bounds)
