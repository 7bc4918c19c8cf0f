"""What `Bundle` and `QuasiNewton` both keep track of, and how they decide that a run has ended."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.status import Status, first_status
from nsjax.descent import stopping
from nsjax.descent.cuts import Cuts
from nsjax.descent.problem import Point, Problem
from nsjax.descent.two_point_search import Search

# A stationarity below this fraction of the least so far counts as progress.
_IMPROVEMENT = 0.9
# Null steps may have to replace the whole bundle a few times before the next serious step.
_PATIENCE, _PATIENCE_PER_CUT = 50, 3
# A trial has overshot if f has risen by this many times its variation so far.
_OVERSHOOT = 100
# At most n + 1 cuts are active. A few more places spare the bundle an aggregation at each step.
_SPARE_CUTS = 4
# The subproblem costs the cube of the bundle's size, so from these dimensions the bundle is capped.
_MEDIUM, _MEDIUM_BUNDLE = 200, 100
_LARGE, _LARGE_BUNDLE = 2000, 24
# The default step limit grows with the dimension, until the steps times the dimension reach a cap.
_FEWEST_STEPS, _STEPS_PER_VARIABLE, _MOST_STEPS, _MOST_WORK = 10_000, 200, 50_000, 10**9


class Record(NamedTuple):
    """What a run has seen so far.

    Attributes:
        x: The lowest point.
        value: Its value.
        variation: The scale of the function's changes, by coordinate.
        resolution: The smallest decrease worth looking for.
        origin: The size of the start.
        level: The value at the last real decrease.
        least: The least stationarity since then.
        stale: Steps since either improved.
        num_evals: Evaluations.
    """

    x: Array
    value: Array
    variation: Array
    resolution: Array
    origin: Array
    level: Array
    least: Array
    stale: Array
    num_evals: Array


class DescentState(NamedTuple):
    """The state of `Bundle` and `QuasiNewton`.

    Attributes:
        point: The iterate x_k.
        direction: The next direction d_k.
        scaled: The same in the metric's scaled space.
        slope: Its predicted slope v_k.
        metric: The factor L of the metric G_k = (reach L L')^-1.
        reach: The proximal step, the inverse of the proximity weight.
        cuts: The bundle.
        null_steps: Null steps since `reach` last changed.
        concavity: The downward curvature seen lately.
        constraint_weight: The factor on the constraint's cuts.
        phase: What `QuasiNewton` is doing; None for `Bundle`.
        record: The lowest point, the scales and the counts.
        restart_level: The value at the last restart.
        stationarity: The last result of the stopping test.
        status: RUNNING, or why the run ended.
    """

    point: Point
    direction: Array
    scaled: Array
    slope: Array
    metric: Any
    reach: Array
    cuts: Cuts
    null_steps: Array
    concavity: Array
    constraint_weight: Array
    phase: Any
    record: Record
    restart_level: Array
    stationarity: Array
    status: Array

    @property
    def x(self) -> Array:
        return jnp.where(self._elsewhere, self.point.x, self.record.x)

    @property
    def value(self) -> Array:
        value = jnp.where(self._elsewhere, self.point.value, self.record.value)
        return jnp.where(self.point.feasible, value, jnp.nan)

    @property
    def num_evals(self) -> Array:
        return self.record.num_evals

    @property
    def variation(self) -> Array:
        return self.record.variation

    @property
    def resolution(self) -> Array:
        return self.record.resolution

    @property
    def _elsewhere(self) -> Array:
        """A success is a claim about the iterate, and does not cover a lower trial far from it."""
        gap = self.point.value - self.record.value
        return (self.status == Status.SUCCESS) & (gap > self.resolution)


def first_state(
    problem: Problem, point: Point, metric: Any, cuts: Cuts, phase: Any = None
) -> DescentState:
    """The state at the start, heading down the gradient."""
    scaled = -metric.pull(point.gradient)
    infinity = jnp.full_like(point.value, jnp.inf)
    variation = stopping.observe(jnp.zeros_like(point.x), point)
    record = Record(
        x=point.x,
        value=point.value,
        variation=variation,
        resolution=stopping.resolution(problem, point, variation),
        origin=jnp.max(stopping.lengths(point.x)),
        level=point.value,
        least=infinity,
        stale=jnp.int32(0),
        num_evals=jnp.int32(1),
    )
    return DescentState(
        point=point,
        direction=metric.push(scaled),
        scaled=scaled,
        slope=-jnp.sum(scaled**2),
        metric=metric,
        reach=jnp.ones_like(point.value),
        cuts=cuts,
        null_steps=jnp.int32(0),
        concavity=jnp.zeros_like(point.value),
        constraint_weight=jnp.ones_like(point.value),
        phase=phase,
        record=record,
        restart_level=infinity,
        stationarity=infinity,
        status=first_status((~point.finite | ~jnp.all(jnp.isfinite(point.x)), Status.NON_FINITE)),
    )


def after_search(problem: Problem, state: DescentState, search: Search) -> Record:
    """Enter a line search in the record."""
    record, point = state.record, search.left
    arrived = point.feasible & ~state.point.feasible  # the objective takes over from the constraint
    variation = jnp.where(arrived, 0, record.variation)
    # The stopping test is tightened for a function that varies little. A gradient from far up a
    # wall, as of `exp`, would hide that it does.
    explained = _OVERSHOOT * jnp.sum(variation)
    overshot = (search.trial.value - point.value > explained) & (explained > 0) & (explained < 1)
    comparable = (search.trial.feasible == point.feasible) & ~overshot
    variation = jnp.where(comparable, stopping.observe(variation, search.trial), variation)
    lower = arrived | (search.lowest_value < record.value)
    resolution = stopping.resolution(problem, point, variation)
    decreased = arrived | (point.value < record.level - resolution)
    improved = decreased | (state.stationarity < _IMPROVEMENT * record.least)
    return Record(
        x=jnp.where(lower, search.lowest_x, record.x),
        value=jnp.where(lower, search.lowest_value, record.value),
        variation=variation,
        resolution=resolution,
        origin=record.origin,
        level=jnp.where(decreased, point.value, record.level),
        least=jnp.where(decreased, jnp.inf, jnp.where(improved, state.stationarity, record.least)),
        stale=jnp.where(improved, 0, record.stale + 1),
        num_evals=record.num_evals + search.num_evals,
    )


def is_stuck(state: DescentState, record: Record, search: Search) -> Array:
    """Whether bundle steps can do no more with the present metric and cuts."""
    patience = _PATIENCE + _PATIENCE_PER_CUT * len(state.cuts.idle)
    return (~search.found & (search.left.value >= state.point.value)) | (record.stale > patience)


def ending(
    problem: Problem, point: Point, record: Record, search: Search, measure: Array, gave_up: Array
) -> Array:
    """The status after a step whose stopping test measured `measure`."""
    passed = measure <= problem.tol
    far = stopping.has_run_off(problem, point, record.origin)
    endless = jnp.isinf(search.upper.step) & ~search.found & (search.num_evals > 0)
    return first_status(
        (~point.feasible & (passed | gave_up) & ~search.met_non_finite, Status.INFEASIBLE),
        ((search.trial.value == -jnp.inf) | (far & (gave_up | endless)), Status.UNBOUNDED),
        (passed, Status.SUCCESS),
        (gave_up & search.met_non_finite, Status.NON_FINITE),
        (gave_up, Status.ROUNDING),
    )


def default_bundle_size(dimension: int) -> int:
    """Room for every cut that can be active, while that is affordable."""
    if dimension <= _MEDIUM:
        return dimension + _SPARE_CUTS
    return _MEDIUM_BUNDLE if dimension <= _LARGE else _LARGE_BUNDLE


def default_steps(dimension: int) -> int:
    """Enough steps to learn a dense metric many times over; fewer again where each is costly."""
    affordable = max(_MOST_WORK // dimension, _FEWEST_STEPS)
    return min(_FEWEST_STEPS + _STEPS_PER_VARIABLE * dimension, _MOST_STEPS, affordable)
