"""Chandrupatla's method for a root in a bracket, which needs only the function's values.

Each step interpolates three samples if they look like a smooth monotone function, and otherwise
splits the bracket. `root_scalar` gives the reference and the differences from it.

A step costs about as much as a cheap function does, so the loop is kept lean. It does not go
through the driver: a member of a batch that has ended repeats its last sample, which spares the
selection of every field that `vmap` would add.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.intervals.arithmetic import either_larger, either_smaller, select
from nsjax.core.batches import any_member
from nsjax.core.status import Status, first_status

# Several times what splits alone take to close any bracket.
ENOUGH_STEPS = 500
# A split is a little off centre, so that it misses round numbers, where 0 / 0 is common.
_SPLIT = 0.4987
# A step is a split unless the bracket is within `_GRACE * _PACE**steps` of its first width.
_GRACE = 64
_PACE = 0.6
# Ends whose sizes differ by more than this factor may be split by their exponents.
_LOPSIDED = 4
# Two secants in a row are trusted if their distance is this share of that to the usual trial.
_AGREEMENT = 1 / 8
# After a tiny step whose effect rounding has hidden, the next is this many times as long.
_CREEP = 3
# Toward a root the values fall by at least this factor from those of a wider bracket.
_FALL = 16
# Rounding errors on the two sides of a root differ by less than this factor.
_NOISE = 6
# A step of this many times `eps * |x|` rounds to the next floating-point number.
_NEXT = 0.625
# Keeps the difference of two ends from overflowing.
_HEADROOM = 4


class Sample(NamedTuple):
    """A point, and the function there."""

    x: Array
    value: Array


def either(condition: Array, a: Sample, b: Sample) -> Sample:
    """The first sample where the condition holds, and otherwise the second."""
    return jax.tree.map(lambda a, b: select(condition, a, b), a, b)


class _Narrowing(NamedTuple):
    """A bracket, and a newer sample inside it.

    Attributes:
        near: The end at which the function is positive.
        far: The other end. It is *open* while its value is NaN or zero, and so proves nothing.
        secant: The root of the last line through two samples on one side.
        small_gap: A change across the bracket that the slope nearby would explain.
        small_value: A value that is negligible beside those farther away.
    """

    newest: Sample
    near: Sample
    far: Sample
    secant: Array
    small_gap: Array
    small_value: Array
    num_steps: Array

    @property
    def samples(self) -> tuple[Sample, Sample, Sample]:
        """The newest sample, the opposite end of the new bracket, and the end that it replaces."""
        is_near = self.newest.value > 0
        near, far = self.near, self.far
        return self.newest, either(is_near, far, near), either(is_near, near, far)


class Root(NamedTuple):
    """How a bracket has closed.

    Attributes:
        width: The relative width of the last bracket: 0 at an exact zero, infinite while open.
        gap: The change of the function across it, which shows the size of its rounding error.
        status: Also NO_ROOT if the far end stayed open, or NON_FINITE if it closed in on a NaN.
    """

    x: Array
    value: Array
    width: Array
    gap: Array
    num_steps: Array
    status: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Chandrupatla:
    """The search between two ends, of which the function is positive at the first.

    Attributes:
        far: Its value is negative, or NaN if unknown. It may lie at infinity.
        tol: The relative width at which to stop, or None to go on to rounding.
        may_be_level: Whether to go on from an exact zero, to the first point of a stretch of them.
    """

    function: Callable[[Array], Array]
    near: Sample
    far: Sample
    tol: Array | None = None
    may_be_level: Array | None = None

    def run(self, max_steps: int) -> Root:
        """Close the bracket. One whose ends coincide takes no step."""
        zero = jnp.zeros_like(self.near.x)
        largest = float(jnp.finfo(zero.dtype).max) / _HEADROOM
        near, far = (
            end._replace(x=jnp.clip(end.x, -largest, largest)) for end in (self.near, self.far)
        )
        width = jnp.abs(far.x - near.x)
        # A bracket that is closed from the start shows nothing of a jump.
        gap = select(self._is_wide(near.x, width), zero, jnp.inf)
        first = _Narrowing(near, near, far, zero + jnp.nan, gap, zero, jnp.int32(0))

        def goes_on(carry: tuple[_Narrowing, Array, Array]) -> Array:
            return any_member(~self._is_closed(carry[0])) & (carry[1] < max_steps)

        def advance(carry: tuple[_Narrowing, Array, Array]) -> tuple[_Narrowing, Array, Array]:
            state, count, share = carry
            return self._step(state, share * width), count + 1, _PACE * share

        grace = jnp.asarray(_GRACE, zero.dtype)
        return self._verdict(lax.while_loop(goes_on, advance, (first, jnp.int32(0), grace))[0])

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.near.x.dtype).eps)

    @property
    def _scale(self) -> Array:
        """The size of the larger end, or with an infinite one that of the first trial."""
        near, far = jnp.abs(self.near.x), jnp.abs(self.far.x)
        return either_larger(near, select(far < jnp.inf, far, 1))

    def _resolution(self, x: Array, share: float = 1) -> Array:
        return share * self._eps * jnp.abs(x) + 2 * share * float(jnp.finfo(x.dtype).tiny)

    def _length(self, x: Array) -> Array:
        """A distance that counts as large at x."""
        return either_larger(jnp.abs(x), either_smaller(self._scale, 1))

    def _is_wide(self, x: Array, width: Array) -> Array:
        """Whether a change of a continuous function over this width is well above the last."""
        is_wide = width > self._eps**0.5 * self._length(x)
        return is_wide if self.tol is None else is_wide & (width > _FALL * self.tol * jnp.abs(x))

    def _is_hit(self, state: _Narrowing) -> Array:
        """Whether the sample is an exact root. Toward an open end a zero may be an underflow."""
        is_hit = (state.newest.value == 0) & (state.far.value < 0)
        return is_hit if self.may_be_level is None else is_hit & ~self.may_be_level

    def _is_closed(self, state: _Narrowing) -> Array:
        a, b, c = state.samples
        width, gap, size = jnp.abs(b.x - a.x), jnp.abs(a.value - b.value), jnp.abs(a.value)
        # Negligible values that have stopped falling are rounding errors, which locate nothing.
        is_noise = (size >= jnp.abs(c.value)) & (
            gap < either_smaller(_NOISE * size, state.small_value)
        )
        resolution = self._resolution(a.x)
        least = select(is_noise, self._eps**-0.5 * resolution, resolution)
        is_closed = self._is_hit(state) | ~(width > least)
        if self.tol is None:
            return is_closed
        return is_closed | ((gap < state.small_gap) & (width <= self.tol * jnp.abs(a.x)))

    def _step(self, state: _Narrowing, allowance: Array) -> _Narrowing:
        a, b, c = state.samples
        near = either(a.value > 0, a, state.near)
        far = either((a.value > 0) | self._is_hit(state), state.far, a)
        low, high = either_smaller(a.x, b.x), either_larger(a.x, b.x)
        split = self._split(a.x, b.x)
        x = self._trial(a, b, c, split)
        # At a kink no curve fits, but the lines on either side lead to the same point.
        secant = a.x + (c.x - a.x) * (a.value / (a.value - c.value))
        agrees = jnp.abs(secant - state.secant) < _AGREEMENT * jnp.abs(secant - x)
        x = select(agrees & (low <= secant) & (secant <= high) & (far.value < 0), secant, x)
        x = select(high - low > allowance, split, x)
        x = either_larger(x, low + self._resolution(low, _NEXT))
        x = either_smaller(x, high - self._resolution(high, _NEXT))
        x = select(self._is_closed(state), a.x, x)

        gap = near.value - either_smaller(far.value, 0)
        least = either_smaller(-far.value, near.value)
        fallen = either_larger(least / _FALL, state.small_value)
        small = either_smaller(self._eps**0.5 * gap, fallen)
        return _Narrowing(
            newest=Sample(x, self.function(x)),
            near=near,
            far=far,
            secant=secant,
            small_gap=select(self._is_wide(a.x, high - low), gap / 2, state.small_gap),
            small_value=select(high - low > self._length(a.x) / 2, small, state.small_value),
            num_steps=state.num_steps + (x != a.x).astype(jnp.int32),
        )

    def _trial(self, a: Sample, b: Sample, c: Sample, split: Array) -> Array:
        """The root of the hyperbola through the samples, if they pass Chandrupatla's test."""
        span, back, ratio = b.x - a.x, c.x - a.x, b.value / a.value
        # These are the paper's 1 - xi and 1 - Phi, which keep their digits near a root.
        u, v = back / (c.x - b.x), (c.value - a.value) / (c.value - b.value)
        is_regular = (v * v < u) & (u < v * (2 - v)) & (ratio < 0)
        tiny = either_smaller(self._eps**0.5 * jnp.abs(a.x), jnp.abs(span) / (2 * _CREEP))
        creeps = (jnp.abs(back) < tiny) & (back != 0)
        blind = select(creeps, a.x - _CREEP * back, split)
        if self.may_be_level is not None:
            blind = select((a.value == 0) & (c.value < 0), a.x, blind)
        return select(is_regular, a.x + span * (u / (u - v * ratio)), blind)

    def _split(self, a: Array, b: Array) -> Array:
        """The middle, or on the way to zero or infinity a leap that doubles the exponent."""
        is_outer = jnp.abs(a) > jnp.abs(b)
        outer, inner = select(is_outer, a, b), select(is_outer, b, a)
        size, scale = jnp.abs(outer), self._scale
        floor = select(size > scale, scale, float(jnp.finfo(a.dtype).tiny))
        inner = either_larger(select(outer < 0, -inner, inner), floor)
        mean = jnp.sqrt(inner) * jnp.sqrt(size)
        outward = either_smaller(mean, inner * (inner * (1 / _SPLIT / scale)))
        inward = either_larger(mean, size * (size * (_LOPSIDED / scale)))
        leap = select(size > scale, outward, inward)
        return select(leap < size / _LOPSIDED, select(outer < 0, -leap, leap), a + _SPLIT * (b - a))

    def _verdict(self, state: _Narrowing) -> Root:
        """At a root the values have fallen with the width. At a jump or a pole they have not."""
        a, b, _ = state.samples
        best = either(jnp.isnan(a.value) | (jnp.abs(b.value) < jnp.abs(a.value)), b, a)
        is_open = ~((a.value < 0) | (b.value < 0))
        gap = jnp.abs(a.value - b.value)
        status = first_status(
            (self._is_hit(state), Status.SUCCESS),
            (~self._is_closed(state), Status.MAX_STEPS),
            (gap < state.small_gap, Status.SUCCESS),
            (is_open & (~jnp.isnan(gap) | jnp.isinf(self.far.x)), Status.NO_ROOT),
            (is_open, Status.NON_FINITE),
            (jnp.abs(best.value) < state.small_value, Status.SUCCESS),
            (True, Status.DISCONTINUITY),
        )
        width = self._eps * jnp.abs(b.x - a.x) / self._resolution(best.x)
        width = select(best.value == 0, 0, select(is_open, jnp.inf, width))
        gap = select(best.value == 0, 0, gap)
        return Root(best.x, best.value, width, gap, state.num_steps, status)
