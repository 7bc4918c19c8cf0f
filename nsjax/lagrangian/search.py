"""A line search that stops variables at their kinks and bounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.core.trees import tree_where
from nsjax.lagrangian.faces import Faces
from nsjax.lagrangian.function import Point

# The constants of Wolfe's two conditions.
_DECREASE, _CURVATURE = 1e-4, 0.9
_MOST_TRIALS = 24
# A step that is too short grows by this factor. A trial keeps these shares from a bracket's ends.
_GROWTH, _NEAR_START, _NEAR_END = 4, 0.01, 0.1


class _End(NamedTuple):
    length: Array
    value: Array
    slope: Array


class _Search(NamedTuple):
    trial: Point
    length: Array
    low: _End
    high: _End
    is_lower: Array
    is_over: Array
    count: Array  # type: ignore[assignment]


def search(
    evaluate: Callable[[Array], Point],
    faces: Faces,
    point: Point,
    direction: Array,
    noise: Array,
    is_stale: Array,
) -> tuple[Point, Array, Array]:
    """A point that meets Wolfe's conditions, whether it is lower, and the evaluations.

    Where the values differ by no more than `noise` the slopes decide, after Hager and Zhang (2005).
    A point that `is_stale` is only evaluated again, so that the program is compiled once.
    """
    x, slope = point.x, point.face.slope
    direction = jnp.where(is_stale, 0, direction)
    first = inner(slope, direction)

    def attempt(last: _Search) -> _Search:
        step = last.length * direction
        trial = evaluate(jnp.where(is_stale, x, faces.moved(x, point.face, step)))
        moving = direction
        if point.face.is_held is not None:
            moving = jnp.where(trial.x == x + step, direction, 0)
        end = _End(last.length, trial.value, inner(trial.face.slope, moving))
        change, expected = trial.value - point.value, inner(slope, trial.x - x)
        is_lower = (change <= _DECREASE * expected) & (change < -noise)
        is_lower |= (change <= noise) & (inner(trial.face.slope, trial.x - x) <= -0.8 * expected)
        is_lower &= jnp.isfinite(end.value + end.slope) & (expected <= 0)
        is_short = is_lower & (end.slope < _CURVATURE * first)
        low, high = tree_where(is_short, (end, last.high), (last.low, end))
        is_last = last.count >= _MOST_TRIALS
        # The last trial returns to the lowest point, if there is one.
        length = jnp.where(last.count + 1 >= _MOST_TRIALS, low.length, _between(low, high))
        is_over = (is_lower & ~is_short) | is_stale | is_last
        return _Search(trial, length, low, high, is_lower, is_over, last.count + 1)

    zero = jnp.zeros_like(first)
    ends = _End(zero, point.value, first), _End(zero + jnp.inf, zero, zero)
    start = _Search(point, zero + 1, *ends, jnp.bool_(False), jnp.bool_(False), jnp.int32(0))
    found = lax.while_loop(lambda last: ~last.is_over, attempt, start)
    has_moved = found.is_lower & jnp.any(found.trial.x != x)
    return tree_where(has_moved | is_stale, found.trial, point), has_moved, found.count


def _between(low: _End, high: _End) -> Array:
    """The minimum of the cubic through the ends of a bracket, kept away from them."""
    width = high.length - low.length
    bend = low.slope + high.slope - 3 * (high.value - low.value) / width
    unit = jnp.abs(bend) + jnp.abs(low.slope) + jnp.abs(high.slope)
    root = unit * jnp.sqrt((bend / unit) ** 2 - (low.slope / unit) * (high.slope / unit))
    share = 1 - (high.slope + root - bend) / (high.slope - low.slope + 2 * root)
    least = jnp.where(low.length > 0, _NEAR_END, _NEAR_START)
    share = jnp.where(jnp.isfinite(share), jnp.clip(share, least, 1 - _NEAR_END), _NEAR_END)
    return jnp.where(jnp.isinf(width), _GROWTH * low.length, low.length + share * width)
