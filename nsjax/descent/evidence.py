"""What the end of a round shows about the user's problem.

A method's verdict is about the function of its round. It is proposed to the judge as follows:

- SUCCESS: the point is feasible, and the penalty neither adds to the value nor blurs it. If some
  variable's effect is too weak for the stopping test, a round in balanced units must succeed too.
- INFEASIBLE: the violation alone is certified to be at a positive minimum, and no feasible point
  turns up with the constraints either in their own scales or in the user's units.
- UNBOUNDED: some point is feasible, and the objective is far lower at a much more distant point of
  the ray on which the method ran off, brought back to the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner
from nsjax.core.status import Status
from nsjax.descent import scaling, stopping
from nsjax.descent.course import (
    FOLLOW_RAY,
    LONG_WAY,
    OPTIMISE,
    RESTORE,
    RESTORE_AGAIN,
    Course,
    Result,
    result_of,
)
from nsjax.descent.penalty import Penalty
from nsjax.descent.problem import MethodState, Point

# A weight grows by the first factor if its row ends violated, and by the second if it only adds to
# the value. On a curved equality the error of a success is in proportion to the weight.
_GROWTH, _GENTLE_GROWTH = 10.0, 1.5
_MAX_RESCALINGS = 2
# A gain or a violation is real if it is this many times what the stopping test leaves open.
_SIGNIFICANT = 10
# Relative errors, in units of eps, for a point on a ray: that of its constraints, and that of its
# value, which must also cover what the former could gain.
_RAY_VIOLATION, _RAY_NOISE = 32, 512
# The penalty's rounding error in a success, as a multiple of what the objective alone allows.
_LOOSEST = 100


class Evidence(NamedTuple):
    """The end of a round.

    Attributes:
        result: The point. Its status is SUCCESS only if that holds for the user's problem.
        near: The point, or the round's start if it ran off. Scales are measured here.
        slopes: The largest slope of the objective seen in each variable.
        units: Those for the next round that minimises.
        rescaled: Whether they are new.
        rows: The constraints and equalities.
        growth: The factor on each row's weight.
        feasible: Whether the point is.
        ran_off: Whether the round went so far that the objective may have no lower bound.
        gained: Whether the value is really lower than the best before.
        unbounded: Whether the objective has been shown to have no lower bound.
        infeasible: Whether the violation has been certified to be at a positive minimum.
    """

    result: Result
    near: Array
    slopes: Array
    units: Array
    rescaled: Array
    rows: scaling.Rows
    growth: Array
    feasible: Array
    ran_off: Array
    gained: Array
    unbounded: Array
    infeasible: Array


def examine(penalty: Penalty, course: Course, state: MethodState) -> Evidence:
    """Examine the point at which the method has ended."""
    problem, result = penalty.base, result_of(penalty, course.setup, state)
    x, optimised, on_ray = result.x, course.stage == OPTIMISE, course.stage == FOLLOW_RAY
    objective, local = _objective_at(penalty, course, state, result)
    seen = local
    if penalty.is_plain:
        seen = jnp.maximum(local, state.variation / (course.units + jnp.abs(x)))
    slopes = jnp.where(on_ray, course.slopes, jnp.maximum(course.slopes, seen))
    ran_off = optimised & _has_run_off(penalty, course, result)
    near = jnp.where(ran_off, course.start, x)
    there = Point(near, jnp.where(ran_off, 0, scaling.finite_size(objective)), slopes, optimised)
    scale = stopping.value_scale(there, slopes * (course.units + jnp.abs(near)))
    resolution = problem.tol * scale + stopping.value_noise(problem, there, slopes)

    effects = jnp.where(slopes > 0, slopes, course.columns)
    units, needed = scaling.balanced_units(penalty, course.units, effects, jnp.max(local), scale)
    rescaled = optimised & needed & (course.rescalings < _MAX_RESCALINGS) & (jnp.max(slopes) > 0)
    rescaled = rescaled & (not problem.fixed_units)
    units = jnp.where(rescaled, units, course.units)

    rows = scaling.measure_rows(penalty, x, near, jnp.where(on_ray, course.setup.units, units))
    violations, succeeded = penalty.violations(rows.values), result.status == Status.SUCCESS
    feasible, growth, infeasible = jnp.bool_(True), jnp.ones_like(violations), jnp.bool_(False)
    if penalty.has_rows:
        floor = _SIGNIFICANT * stopping.resolution(problem, state.point, state.variation)
        restoring = (course.stage == RESTORE) | (course.stage == RESTORE_AGAIN)
        infeasible = restoring & succeeded & (state.value > floor)
        # Far away, rounding could hide a violation that no point is without.
        feasible = jnp.all(violations <= rows.allowed) & (course.has_feasible | ~ran_off)
        distance = jnp.max(jnp.abs(x - near) / (units + jnp.abs(near)))
        rounding = _RAY_VIOLATION * problem.eps * distance * rows.sizes
        # A penalty in the value can cancel the errors of cuts from across a curved equality.
        noise = problem.eps * course.weights * rows.magnitudes
        costly = succeeded & (course.weights * violations > floor + _SIGNIFICANT * noise)
        too_light = optimised & ~(violations <= rows.allowed + rounding)
        growth = jnp.where(
            too_light, _GROWTH, jnp.where(optimised & costly, _GENTLE_GROWTH, growth)
        )
        succeeded = succeeded & ~jnp.any(costly) & (jnp.sum(noise) <= _LOOSEST * resolution)

    value = jnp.where(optimised, result.value, objective)
    gained = value < course.best.value - _SIGNIFICANT * resolution
    very_far = jnp.max(jnp.abs(x) / course.units) > course.origin * problem.eps**-2
    # A method reports UNBOUNDED near its start only if it has met the value -inf.
    diverged = jnp.where(ran_off, very_far & gained, result.status == Status.UNBOUNDED)
    falls = _falls_along_ray(penalty, course, Point(x, objective, slopes, feasible), rows)
    unbounded = jnp.where(on_ray, falls, optimised & feasible & diverged)

    is_kept = optimised & (succeeded | (result.status == Status.NON_FINITE))
    result = result._replace(
        value=value,
        stationarity=jnp.where(optimised, result.stationarity, jnp.inf),
        status=jnp.where(is_kept, result.status, jnp.int32(Status.ROUNDING)),
    )
    flags = feasible, ran_off, gained, unbounded, infeasible
    return Evidence(result, near, slopes, units, rescaled, rows, growth, *flags)


def _objective_at(
    penalty: Penalty, course: Course, state: MethodState, result: Result
) -> tuple[Array, Array]:
    """The objective alone, or NaN where it may not be evaluated, and the size of its gradient."""
    if penalty.is_plain:
        return result.value, scaling.finite_size(state.point.gradient / course.setup.units)
    permitted = jnp.bool_(True)
    if penalty.can_keep:
        inside = jnp.all(penalty.is_equality | (penalty.rows(result.x) <= 0))
        permitted = ~course.keeping | jnp.where(course.setup.keeping, state.point.feasible, inside)
    value, gradient = penalty.objective(result.x, permitted)
    return jnp.where(permitted, value, jnp.nan), scaling.finite_size(gradient)


def _has_run_off(penalty: Penalty, course: Course, result: Result) -> Array:
    origin = jnp.max(stopping.lengths(course.start / course.units))
    size, succeeded = jnp.max(jnp.abs(result.x) / course.units), result.status == Status.SUCCESS
    return size > origin * jnp.where(succeeded, stopping.far_away(penalty.base), LONG_WAY)


def _falls_along_ray(penalty: Penalty, course: Course, end: Point, rows: scaling.Rows) -> Array:
    """Whether the ray's end is lower beyond doubt, and its direction is feasible to rounding."""
    eps, units, fall = penalty.base.eps, course.setup.units, course.best.value - end.value
    noise = _RAY_NOISE * eps * jnp.abs(course.best.value)
    if not penalty.has_rows:
        noise = noise + _SIGNIFICANT * eps * inner(end.gradient, jnp.abs(end.x))
        return (fall > noise) | (end.value == -jnp.inf)
    noise = noise + _RAY_NOISE * eps * inner(end.gradient, units + jnp.abs(end.x))
    recedes = jnp.all(penalty.violations(rows.values) <= _RAY_VIOLATION * eps * rows.sizes)
    return recedes & (LONG_WAY * jnp.max(jnp.abs(end.x) / units) > 1) & (fall > noise)
