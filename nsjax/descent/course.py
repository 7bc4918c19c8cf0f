"""A solve is a few rounds of one method. This is what it carries from one to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.precision import most_digits
from nsjax.core.status import Status, first_status
from nsjax.descent import stopping
from nsjax.descent.penalty import Penalty, Setup
from nsjax.descent.problem import MethodState

# What a round does: evaluate the start, minimise, reach the constraints that the method keeps,
# lower the violation in the rows' own scales or in the user's units, or do so far along a ray.
BEGIN, OPTIMISE, ENTER, RESTORE, RESTORE_AGAIN, FOLLOW_RAY = range(6)

# A run that has moved this many times the size of its start may be on its way to infinity.
LONG_WAY = 100
# Steps for each variable, and for a few more, after which a round counts as slow.
_PATIENCE, _SPARE_VARIABLES = 10, 10


class Result(NamedTuple):
    """A point in the user's variables, with what the method said of it."""

    x: Array
    value: Array
    stationarity: Array
    status: Array
    variation: Array
    info: dict[str, Any]


class Course(NamedTuple):
    """The present round, and what the earlier ones have left.

    Attributes:
        stage: What this round does.
        setup: Its function.
        start: Its start.
        steps: Its steps so far; -1 until the start is evaluated.
        units: Those of the rounds that minimise.
        weights: Likewise.
        keeping: False once the inequalities have proved to leave the method no interior.
        slopes: The largest slope of the objective seen in each variable.
        columns: The typical slope of the penalty in each variable.
        origin: The size of the user's start.
        best: The result unless a later round improves on it.
        last: Where the latest round ended, which may be far along a ray.
        has_feasible: Whether the best result is feasible.
        infeasible: Whether the violation has been certified to be at a positive minimum.
        rounds: Rounds ended.
        rescalings: Changes of units.
        num_evals: Evaluations outside this round.
        status: RUNNING, or why the solve ended.
    """

    stage: Array
    setup: Setup
    start: Array
    steps: Array
    units: Array
    weights: Array
    keeping: Array
    slopes: Array
    columns: Array
    origin: Array
    best: Result
    last: Array
    has_feasible: Array
    infeasible: Array
    rounds: Array
    rescalings: Array
    num_evals: Array
    status: Array


def first_course(penalty: Penalty, x: Array, units: Array, blank: MethodState) -> Course:
    """The course before anything is evaluated. `blank` has the shape of the method's state."""
    x, ones, zeros = penalty.model.project(x), jnp.ones_like(x), jnp.zeros_like(x)
    weights, keeping = jnp.ones(len(penalty.is_equality), x.dtype), jnp.bool_(penalty.can_keep)
    setup, no = Setup(units, weights, ones, jnp.bool_(True), keeping), jnp.bool_(False)
    return Course(
        stage=jnp.int32(OPTIMISE if penalty.is_plain else BEGIN),
        setup=setup,
        start=x,
        steps=jnp.int32(-1),
        units=units,
        weights=weights,
        keeping=keeping,
        slopes=zeros,
        columns=zeros,
        origin=jnp.max(stopping.lengths(x / units)),
        best=result_of(penalty, setup, blank),
        last=x,
        has_feasible=no,
        infeasible=no,
        rounds=jnp.int32(0),
        rescalings=jnp.int32(0),
        num_evals=jnp.int32(0),
        status=first_status(),
    )


def result_of(penalty: Penalty, setup: Setup, state: MethodState) -> Result:
    """What the method holds, in the user's variables. The vectors of `info` are gradients."""
    units = setup.units
    x = penalty.model.project(units * state.x)
    info = jax.tree.map(lambda a: a / units if a.ndim else a, penalty.method.info(state))
    variation = state.variation * (stopping.lengths(x) / (units + jnp.abs(x)))
    value = jnp.where(setup.optimising, state.value, jnp.nan)
    return Result(x, value, state.stationarity, state.status, variation, info)


def is_over(penalty: Penalty, course: Course, state: Any) -> Array:
    """Whether the round has ended, or has done what it was for."""
    stage, over = course.stage, state.status != Status.RUNNING
    origin = jnp.max(stopping.lengths(course.start / course.setup.units))
    over = over | stopping.has_run_off(penalty.base, state.point, origin)
    # A method that has slowly come a long way starts again, with steps of the size that x now has.
    is_long = course.steps > _PATIENCE * (_SPARE_VARIABLES + len(course.start))
    over = over | (is_long & (jnp.max(jnp.abs(state.x)) > LONG_WAY * origin))
    if not penalty.has_rows:
        return over | (stage != OPTIMISE)
    over = over | (stage == BEGIN) | (~course.setup.optimising & (state.value <= 0))
    if penalty.can_keep:
        # Without a metric the way in can take for ever, so BFGS soon takes over.
        entered = (stage == ENTER) & (state.point.feasible | is_long)
        over = over | entered | has_no_interior(penalty, course, state)
    return over


def has_no_interior(penalty: Penalty, course: Course, state: Any) -> Array:
    """Without Slater's condition the multiplier of Mifflin's h is unbounded, and so its weight."""
    return course.setup.keeping & (state.constraint_weight > 1 / most_digits(penalty.base.eps))
