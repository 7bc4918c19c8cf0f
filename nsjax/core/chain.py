"""The prox of a sum of kinks of successive differences, in O(n) time.

Total variation on a line is such a sum, and so is the constraint of isotonic regression, on which
every sorting operator rests.

References:
    N. Johnson, A dynamic programming algorithm for the fused lasso and L0-segmentation, Journal of
    Computational and Graphical Statistics 22 (2013). Here each link has its own two slopes, which
    may be infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.trees import set_row
from nsjax.runtime.kernel import one_kernel


class _Line(NamedTuple):
    slope: Array
    intercept: Array

    def at(self, position: Array) -> Array:
        return self.slope * position + self.intercept

    def reaches(self, level: Array) -> Array:
        return (level - self.intercept) / self.slope


class _End(NamedTuple):
    """An outermost piece of the derivative, the row of the knot next to it, and that knot.

    A knot is a position, and the changes of slope and intercept on passing it to the right.
    """

    line: _Line
    row: Array
    knot: Array


class _Sweep(NamedTuple):
    """The derivative of the least cost up to an `entry`, as a function of that entry.

    It is piecewise linear, with its knots in the rows from `left.row` to `right.row`. `ranges`
    holds for each earlier entry the interval to which it is clipped from the next.
    """

    entry: Array
    knots: Array
    left: _End
    right: _End
    ranges: Array


def fuse(values: Array, low: Array, high: Array) -> Array:
    """The y that minimises `|y - values|**2 / 2 + sum(max(low * d, high * d))` for `d = diff(y)`.

    The differences are along the last axis, and `low <= high` broadcast to them. Fused entries are
    exactly equal, and the result is differentiable in all three arguments.
    """
    shape = values.shape
    if shape[-1] < 2:
        return values

    def linked(slopes: Array) -> Array:
        """One chain for all rows, with links of no cost between them."""
        slopes = jnp.broadcast_to(jnp.asarray(slopes, values.dtype), (*shape[:-1], shape[-1] - 1))
        return jnp.pad(slopes, [(0, 0)] * (len(shape) - 1) + [(0, 1)]).ravel()

    values, low, high = values.ravel(), linked(low), linked(high)
    frozen = lax.stop_gradient((values, low, high))
    estimate, direction = one_kernel(lambda: _by_dynamic_programming(*frozen), is_scalar=True)

    # Given where y jumps, each block's level is a mean. That carries the derivative, and it also
    # removes the rounding errors that the recursion has gathered.
    forces = jnp.where(direction > 0, high, jnp.where(direction < 0, low, 0))
    residuals = (values - estimate) + (forces - jnp.pad(forces[:-1], (1, 0)))
    jumps = (direction != 0).astype(jnp.int32)
    blocks = jnp.cumsum(jumps) - jumps
    totals, counts = (
        jax.ops.segment_sum(terms, blocks, len(values), indices_are_sorted=True)
        for terms in (residuals, jnp.ones_like(residuals))
    )
    return (estimate + (totals / jnp.maximum(counts, 1))[blocks]).reshape(shape)


def _by_dynamic_programming(values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The solution, and the sign of the jump after each entry."""
    size, zero = len(values), jnp.zeros((), values.dtype)
    line, blank = _Line(zero + 1, -values[0]), jnp.zeros(3, values.dtype)
    ends = _End(line, jnp.int32(size + 1), blank), _End(line, jnp.int32(size), blank)
    knots, ranges = (jnp.zeros(shape, values.dtype) for shape in ((2 * size + 2, 3), (size, 2)))
    sweep = lax.while_loop(
        lambda sweep: sweep.entry < size,
        lambda sweep: _advance(values, low, high, sweep),
        _Sweep(jnp.int32(0), knots, *ends, ranges),
    )

    def recover(following: Array, link: Array) -> tuple[Array, tuple[Array, Array]]:
        floor, ceiling = link
        rises, falls = following >= ceiling, following <= floor
        entry = jnp.where(rises, ceiling, jnp.where(falls, floor, following))
        return entry, (entry, jnp.where(rises, jnp.int32(1), -falls.astype(jnp.int32)))

    return lax.scan(recover, zero + jnp.inf, sweep.ranges, reverse=True)[1]


def _advance(values: Array, lows: Array, highs: Array, sweep: _Sweep) -> _Sweep:
    """Clip the derivative to the slopes of the link, and add the square of the next entry.

    Knots beyond those slopes are dropped first, one from each end in a turn. All this is one loop,
    which writes the knots before it reads them, because XLA would otherwise copy them at each turn.
    """
    index, knots, left, right, ranges = sweep
    knots = set_row(set_row(knots, left.row, left.knot), right.row, right.knot)
    low, high = lows[index], highs[index]
    drops_left = (left.row <= right.row) & (left.line.at(left.knot[0]) < low)
    remains = left.row + drops_left.astype(index.dtype) <= right.row
    drops_right = remains & (right.line.at(right.knot[0]) > high)
    is_done = ~(drops_left | drops_right)
    floor, ceiling = left.line.reaches(low), right.line.reaches(high)
    following = jnp.where(is_done, values[jnp.minimum(index + 1, len(values) - 1)], 0)

    def moved(end: _End, side: int, drops: Array, level: Array, position: Array) -> _End:
        (slope, intercept), clips = end.line, is_done & jnp.isfinite(level)
        knot = jnp.stack([position, side * slope, side * (intercept - level)])
        slope = jnp.where(drops, slope + side * end.knot[1], jnp.where(clips, 0, slope))
        intercept = jnp.where(drops, intercept + side * end.knot[2], intercept)
        line = _Line(
            slope + is_done.astype(slope.dtype), jnp.where(clips, level, intercept) - following
        )
        row = end.row + side * (drops.astype(index.dtype) - clips.astype(index.dtype))
        return _End(line, row, jnp.where(clips, knot, knots[row]))

    old_left, old_right = left.row, right.row
    left = moved(left, 1, drops_left, low, floor)
    right = moved(right, -1, drops_right, high, ceiling)
    # A lone new knot is at both ends.
    is_lone = left.row == right.row
    left = left._replace(knot=jnp.where(is_lone & (right.row > old_right), right.knot, left.knot))
    right = right._replace(knot=jnp.where(is_lone & (left.row < old_left), left.knot, right.knot))
    ranges = set_row(ranges, index, jnp.stack([floor, ceiling]))
    return _Sweep(index + is_done.astype(index.dtype), knots, left, right, ranges)
