"""Mifflin's two-point line search. Without null steps it is the weak Wolfe search."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.core.trees import tree_where
from nsjax.descent.problem import Point

_MAX_TRIALS = 60  # enough to halve a bracket down to rounding
# The next trial lies this much beyond the crossing of the tangents, so that it finds the far piece.
_OVERSHOOT = 1.5
# It cuts at least this fraction off the bracket.
_LEAST_CUT = 0.02
# Rounding errors up to this many times those at the start are not held against a trial.
_FAMILIAR_ROUNDING = 4
# Doubling finds a near minimum closely. From this many first steps on, the step grows by as much.
_FAST_GROWTH = 4


class LinePoint(NamedTuple):
    """The function on the line, at one step length."""

    step: Array
    value: Array
    slope: Array


class Search(NamedTuple):
    """The state of a search, and its result.

    Attributes:
        left: The farthest point that satisfies (11a) and (11b): the next iterate.
        trial: The last point evaluated. It satisfies (11c) if `found`.
        lower: The line at `left`, with the step t_L.
        upper: The line at the nearest rejected step, t_U.
        lowest_x: The lowest acceptable point seen, which may have failed (11b).
        lowest_value: Its value.
        found: Whether the search ended as the paper wants.
        at_left: Whether `trial` is `left`.
        met_non_finite: Whether the nearest rejected point was NaN or infinite.
        stopped: Whether it has ended.
        num_evals: Evaluations made.
    """

    left: Point
    trial: Point
    lower: LinePoint
    upper: LinePoint
    lowest_x: Array
    lowest_value: Array
    found: Array
    at_left: Array
    met_non_finite: Array
    stopped: Array
    num_evals: Array

    @property
    def serious(self) -> Array:
        """Whether t_R = t_L > 0, so that both Wolfe conditions hold."""
        return self.found & self.at_left & (self.lower.step > 0)


def two_point_search(
    evaluate: Callable[[Array], Point],
    start: Point,
    direction: Array,
    slope: Array,
    sufficient_decrease: Array | float,
    curvature: Array | float,
    accepts_cut: Callable[[Point, Point], Array],
    noise: Array,
    instead: tuple[Array, Array] | None = None,
    bisect: bool = False,
) -> Search:
    """Search from `start` along `direction`, trying the step 1 first unless it is huge.

    From an infeasible start it lowers the constraint, and ends at the first feasible point.

    Args:
        evaluate: The oracle.
        start: The iterate x_k.
        direction: d_k.
        slope: The predicted slope v_k.
        sufficient_decrease: m_L.
        curvature: m_R.
        accepts_cut: Test (11c) for the left point and a rejected trial.
        noise: A change of value too small to resolve. The search gives up on a bracket that
            cannot hold a larger one.
        instead: A condition and a point. If it holds, the search only makes that point its `trial`.
        bisect: Whether to double and halve the step, as Lewis and Overton do, and not interpolate.
    """
    chex.assert_equal_shape([start.x, start.gradient, direction])
    # A leap far beyond the size of x could leave the basin of a local minimum unseen.
    first_step = jnp.minimum((1 + jnp.max(jnp.abs(start.x))) / jnp.max(jnp.abs(direction)), 1)
    diverted, elsewhere = instead or (jnp.bool_(False), start.x)
    familiar = _FAMILIAR_ROUNDING * _rounding(start)

    def advance(search: Search) -> Search:
        step = (_halved if bisect else _next_step)(search.lower, search.upper, first_step)
        trial = evaluate(jnp.where(diverted, elsewhere, start.x + step * direction))
        sample = LinePoint(step, trial.value, inner(trial.gradient, direction))
        finite = jnp.isfinite(sample.value) & jnp.isfinite(sample.slope)
        comparable = trial.feasible == start.feasible
        arrived = trial.feasible & ~start.feasible & finite
        # Far along a direction in which f is flat, rounding errors could pass for a decrease.
        value = trial.value + jnp.maximum(_rounding(trial) - familiar, 0)
        decreased = value <= start.value + sufficient_decrease * step * slope  # (11b)
        at_left = arrived | (comparable & decreased & finite)
        left = tree_where(at_left, trial, search.left)
        lower = tree_where(at_left, sample, search.lower)
        # The constraint's value and slope say nothing about where the objective turns.
        rejected = sample._replace(value=jnp.where(comparable, sample.value, jnp.nan))
        upper = tree_where(at_left, search.upper, rejected)
        flattened = arrived | (sample.slope >= curvature * slope)  # (11c) with t_R = t_L
        found = jnp.where(at_left, flattened, finite & accepts_cut(left, trial))
        is_lowest = arrived | (
            comparable
            & jnp.isfinite(trial.value)
            & (jnp.fmax(value, trial.value) < search.lowest_value)
        )
        width = upper.step - lower.step
        steepest = jnp.fmax(jnp.abs(lower.slope), jnp.abs(upper.slope))
        exhausted = (width * steepest <= noise) | (search.num_evals >= _MAX_TRIALS)
        overflowing = (step > first_step / jnp.finfo(step.dtype).eps) | (trial.value == -jnp.inf)
        return Search(
            left=left,
            trial=trial,
            lower=lower,
            upper=upper,
            lowest_x=jnp.where(is_lowest, trial.x, search.lowest_x),
            lowest_value=jnp.where(is_lowest, trial.value, search.lowest_value),
            found=found,
            at_left=at_left,
            met_non_finite=jnp.where(at_left, search.met_non_finite, ~finite),
            stopped=found | exhausted | overflowing | diverted,
            num_evals=search.num_evals + 1,
        )

    origin = LinePoint(jnp.zeros_like(slope), start.value, inner(start.gradient, direction))
    descends = slope < 0
    found = descends & (origin.slope >= curvature * slope)  # the paper's first pass, at t = 0
    search = Search(
        left=start,
        trial=start,
        lower=origin,
        upper=origin._replace(step=jnp.full_like(slope, jnp.inf)),
        lowest_x=start.x,
        lowest_value=start.value,
        found=found,
        at_left=jnp.bool_(True),
        met_non_finite=jnp.bool_(False),
        stopped=(found | ~descends) & ~diverted,
        num_evals=jnp.int32(0),
    )
    return lax.while_loop(lambda search: ~search.stopped, advance, search)


def _rounding(point: Point) -> Array:
    return jnp.finfo(point.x.dtype).eps * jnp.sum(jnp.abs(point.gradient * point.x))


def _halved(lower: LinePoint, upper: LinePoint, first_step: Array) -> Array:
    longer = jnp.maximum(2 * lower.step, first_step)
    return jnp.where(jnp.isinf(upper.step), longer, (lower.step + upper.step) / 2)


def _next_step(lower: LinePoint, upper: LinePoint, first_step: Array) -> Array:
    """Extrapolate until a step is rejected; then aim a little beyond the kink in the bracket."""
    width = upper.step - lower.step
    overshoot = lower.value - upper.value + upper.slope * width
    crossing = overshoot / ((upper.slope - lower.slope) * width)  # of the two tangents
    fraction = jnp.where(crossing > -1, jnp.clip(_OVERSHOOT * crossing, _LEAST_CUT, 0.5), 0.5)
    growth = jnp.where(lower.step < _FAST_GROWTH * first_step, 2, _FAST_GROWTH)
    longer = jnp.maximum(growth * lower.step, first_step)
    return jnp.where(jnp.isinf(width), longer, lower.step + fraction * width)
