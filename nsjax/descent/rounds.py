"""Between two rounds of a method: keep the best result, and end the solve or set up the next."""

import functools

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm, positive, wave
from nsjax.core.precision import power_of_two
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.descent import scaling
from nsjax.descent.course import (
    BEGIN,
    ENTER,
    FOLLOW_RAY,
    OPTIMISE,
    RESTORE,
    RESTORE_AGAIN,
    Course,
    Result,
    has_no_interior,
)
from nsjax.descent.evidence import Evidence, examine
from nsjax.descent.feasibility import lower_violation
from nsjax.descent.penalty import Penalty, Setup
from nsjax.descent.problem import MethodState

_MAX_ROUNDS = 20  # room for a weight to grow ten times, each after a look along a ray
# Until this round a violation is put down to weights that are too small, and a stall to poor ones.
_EARLY_ROUNDS = 4
_NUDGE = 1e-3  # of the last round's move
_LEAST_STRETCH = 4  # of a ray


def after_round(penalty: Penalty, course: Course, state: MethodState) -> Course:
    """The course after a round that has ended in this state."""
    found, stage = examine(penalty, course, state), course.stage
    following = course._replace(
        units=found.units,
        slopes=found.slopes,
        best=_best(course, found),
        last=found.result.x,
        has_feasible=course.has_feasible | (found.feasible & (stage != FOLLOW_RAY)),
        infeasible=course.infeasible | found.infeasible,
        rounds=course.rounds + 1,
        rescalings=course.rescalings + found.rescaled.astype(jnp.int32),
        num_evals=course.num_evals + state.num_evals + int(not penalty.is_plain),
    )
    if penalty.has_rows:
        following = following._replace(weights=_weights(course, found))
    if penalty.can_keep:
        shut_out = (stage == ENTER) & ~state.point.feasible & course.has_feasible
        closed = shut_out | ((stage == OPTIMISE) & has_no_interior(penalty, course, state))
        following = following._replace(keeping=course.keeping & ~closed)
    status = _status(penalty, course, following, found, state)
    return _next_round(penalty, following._replace(status=status), found)


def _best(course: Course, found: Evidence) -> Result:
    """A feasible result beats any other, and then a success beats what is not really lower."""
    best, result = course.best, found.result
    succeeds, succeeded = result.status == Status.SUCCESS, best.status == Status.SUCCESS
    no_worse = (result.value <= best.value) | jnp.isnan(best.value)
    improves = found.gained | jnp.where(succeeded, succeeds & no_worse, succeeds | no_worse)
    take = jnp.where(
        course.has_feasible, found.feasible & improves, found.feasible | ~found.ran_off
    )
    best = tree_where(take & (course.stage != FOLLOW_RAY), result, best)
    # In unbalanced units a success proves too little, so the next round must confirm it.
    return best._replace(status=jnp.where(found.rescaled, jnp.int32(Status.ROUNDING), best.status))


def _weights(course: Course, found: Evidence) -> Array:
    """Each weight starts where its term changes faster than the objective, and grows as needed."""
    strongest = positive(jnp.max(found.slopes * (found.units + jnp.abs(found.near))))
    first_sight = (jnp.max(course.slopes) == 0) & (course.stage != FOLLOW_RAY)
    grown = course.weights * found.growth
    fresh = scaling.MARGIN * strongest / found.rows.spreads
    return jnp.where(first_sight | found.rescaled, fresh, grown)


def _status(
    penalty: Penalty, course: Course, following: Course, found: Evidence, state: MethodState
) -> Array:
    """The status of the solve after a round."""
    stage, best = course.stage, following.best
    only_looked = (stage == BEGIN) | (stage == FOLLOW_RAY)
    cannot_start = (course.steps == 0) & ~state.point.finite & ~only_looked
    goes_on = found.ran_off | found.rescaled
    if not penalty.is_plain:
        stalled = (state.status == Status.ROUNDING) & (course.rounds < _EARLY_ROUNDS) & found.gained
        changed = jnp.any(found.growth > 1) | (following.keeping != course.keeping)
        goes_on = goes_on | stalled | changed
    settled = (stage == OPTIMISE) & found.feasible & ~goes_on
    spent = (following.rounds >= _MAX_ROUNDS) | ((stage == RESTORE_AGAIN) & ~found.feasible)
    lower, upper = penalty.model.bounds or (0, 0)
    return first_status(
        (~jnp.all(lower <= upper), Status.INVALID_INPUT),
        (found.unbounded, Status.UNBOUNDED),
        (cannot_start & (best.status != Status.SUCCESS), Status.NON_FINITE),
        (following.has_feasible & (settled | spent | cannot_start), best.status),
        (spent & following.infeasible, Status.INFEASIBLE),
        (spent | cannot_start, Status.ROUNDING),
    )


def _next_round(penalty: Penalty, course: Course, found: Evidence) -> Course:
    """Replace the round that has ended: choose the next stage, its start and its function."""
    x, units, eps = found.result.x, course.units, penalty.base.eps
    stage = jnp.int32(OPTIMISE)
    start = jnp.where(course.stage == FOLLOW_RAY, course.best.x, x)
    if penalty.has_rows:
        stage, start = _toward_feasibility(penalty, course, found, start)

    # A ray is followed until rounding at its end would swamp any bounded fall.
    to_ray, move = found.ran_off & course.has_feasible, x - course.start
    extent = jnp.max(jnp.abs(move) / units)
    stretch = jnp.clip(eps**-2 / extent, _LEAST_STRETCH, 1 / eps)
    zoom = jnp.where(to_ray, power_of_two(stretch * extent), 1)
    start = penalty.model.project(jnp.where(to_ray, course.start + stretch * move, start))
    stage, units = jnp.where(to_ray, FOLLOW_RAY, stage), zoom * units

    optimising, weights = (stage == OPTIMISE) | (not penalty.has_rows), course.weights
    if penalty.has_rows:
        # The factor makes the absolute part of the stopping test negligible beside a violation.
        restoring = eps**-0.5 / jnp.where(stage == RESTORE_AGAIN, 1, zoom * found.rows.spreads)
        weights = jnp.where(optimising, weights, restoring)
    columns = found.rows.columns(weights)
    if penalty.has_rows:
        violation = inner(weights, penalty.violations(found.rows.values))
        by_columns, _ = scaling.balanced_units(penalty, units, columns, jnp.max(columns), violation)
        units = jnp.where(stage == RESTORE_AGAIN, by_columns, units)
    slopes = columns + jnp.where(optimising, course.slopes, 0)
    bound_weights = scaling.bound_weights(slopes, units + jnp.abs(start))
    course = course._replace(
        stage=stage,
        setup=Setup(units, weights, bound_weights, optimising, course.keeping & optimising),
        start=start,
        steps=jnp.int32(-1),
        columns=jnp.where(optimising, columns, course.columns),
    )
    if penalty.can_keep:
        lowers = ~optimising & (course.status == Status.RUNNING)
        course = when(lowers, functools.partial(_lowered, penalty), course)
    return course


def _toward_feasibility(
    penalty: Penalty, course: Course, found: Evidence, start: Array
) -> tuple[Array, Array]:
    """The next stage and its start. Only the violation counts while feasibility is in doubt."""
    optimised, lacking, units = course.stage == OPTIMISE, ~course.has_feasible, course.units
    doubtful = found.ran_off | (optimised & (course.rounds > _EARLY_ROUNDS))
    shut_out = (course.stage == ENTER) & jnp.isnan(found.result.value)
    stage = jnp.where(lacking & (doubtful | shut_out), jnp.int32(RESTORE), OPTIMISE)
    stage = jnp.where(lacking & (course.stage == RESTORE), RESTORE_AGAIN, stage)
    # What lies far away, or beside a NaN, may be an artefact of weights that are too small.
    strayed = found.ran_off | (found.result.status == Status.NON_FINITE)
    start = jnp.where(strayed, course.start, start)
    # The round may have ended on an axis of symmetry, which could lead the next to a maximum.
    nudge = _NUDGE * norm((start - course.start) / units) / len(start) ** 0.5
    nudge = jnp.where(optimised & ~found.feasible & ~course.keeping, nudge, 0)
    return stage, start + nudge * units * wave(len(start), start.dtype)


def _lowered(penalty: Penalty, course: Course) -> Course:
    """Move the start of a round that lowers the violation as far as BFGS gets."""
    units = course.setup.units
    evaluate = functools.partial(penalty.evaluate, course.setup, rows_only=True)
    u, num_evals = lower_violation(evaluate, course.start / units)
    start = penalty.model.project(units * u)
    return course._replace(start=start, num_evals=course.num_evals + num_evals)
