"""Run a descent method on a model: step, examine a round that has ended, and try the finish."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.driver import Controls, run
from nsjax.core.precision import power_of_two
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import tree_where, when
from nsjax.descent.bundle_steps import LineSearchMethod
from nsjax.descent.course import (
    ENTER,
    OPTIMISE,
    Course,
    Result,
    first_course,
    is_over,
    result_of,
)
from nsjax.descent.finish.polish import Attempts, make_polisher
from nsjax.descent.penalty import Penalty
from nsjax.descent.problem import Method, Point, Problem
from nsjax.descent.rounds import after_round
from nsjax.judge.candidate import Candidate
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.model import Model


class _State(NamedTuple):
    """The method's state in the present round, the course of rounds, and the finish's attempts."""

    method: Any
    course: Course
    attempts: Attempts | None
    x: Array
    value: Array
    stationarity: Array

    @property
    def status(self) -> Array:
        return self.course.status

    @property
    def num_evals(self) -> Array:
        return self.course.num_evals + jnp.where(self.course.steps < 0, 0, self.method.num_evals)


def propose(
    model: Model,
    method: Method,
    problem: Problem,
    x: Array,
    controls: Controls,
    polish: bool,
    units: Array | None = None,
) -> Candidate:
    """Minimise a frozen model from the flat start x. The site is the variation that was seen.

    `problem` holds the model's objective. `units` are those of the first round, by default 1.
    """
    penalty = Penalty(model, method, problem, x)
    units = jnp.ones_like(x) if units is None else power_of_two(units)
    solution, variation, far = one_kernel(lambda: _solve(penalty, x, units, controls, polish))
    tol = jnp.asarray(problem.tol, x.dtype)
    return Candidate(solution, tol, far=far, stays_inside=penalty.can_keep, site=variation)


def _solve(
    penalty: Penalty, x: Array, units: Array, controls: Controls, polish: bool
) -> tuple[Solution, Array, Array]:
    method, base = penalty.method, penalty.base
    polisher = make_polisher(penalty) if polish else None

    def step(state: _State) -> _State:
        own, course = _advance(penalty, state.method, state.course)
        over = is_over(penalty, course, own)
        course = when(over, lambda course: after_round(penalty, course, own), course)
        result, attempts = _result(penalty, course, own), state.attempts
        if polisher:
            result, attempts, num_evals = polisher.step(attempts, course, own, result)
            course = course._replace(
                best=tree_where(attempts.polished, result, course.best),
                num_evals=course.num_evals + num_evals,
                status=result.status,
            )
        return _State(own, course, attempts, *result[:3])

    shapes = jax.eval_shape(lambda: method.start(base, Point(x, x[0], x, jnp.bool_(True))))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    course = first_course(penalty, x, units, blank)
    state = _State(blank, course, polisher.init() if polisher else None, *course.best[:3])
    limit = method.default_steps(len(x))
    solution, state = run(step, state, controls, limit, lambda state: state.course.steps < 0)

    result = _result(penalty, state.course, state.method)
    info = result.info | {"polished": jnp.bool_(False)}
    if state.attempts is not None:
        info = info | state.attempts.info()
    return dataclasses.replace(solution, info=info), result.variation, state.course.last


def _advance(penalty: Penalty, state: Any, course: Course) -> tuple[Any, Course]:
    """One step of the method, or the evaluation of a round's start."""
    method, problem = penalty.method, penalty.problem(course.setup)
    starting, u = course.steps < 0, course.start / course.setup.units
    if isinstance(method, LineSearchMethod):
        # The search also evaluates the start, so that the user's program is compiled only once.
        search = method.search(problem, state, (starting, u))
        step, point = functools.partial(method.update, problem, search), search.trial
    else:
        step = functools.partial(method.step, problem)
        point = when(starting, lambda _: problem.evaluate(u), state.point)
    state = when(~starting, step, state)
    state = when(starting, lambda _: method.start(problem, point), state)
    outside = starting & (course.stage == OPTIMISE) & ~point.feasible
    stage = jnp.where(outside, ENTER, course.stage)
    return state, course._replace(stage=stage, steps=course.steps + 1)


def _result(penalty: Penalty, course: Course, state: Any) -> Result:
    """The method's own point while it has the best to offer, and otherwise the one in hand."""
    minimising = (course.stage == OPTIMISE) | ~course.has_feasible
    live = (course.status == Status.RUNNING) & minimising & (course.steps >= 0)
    own = result_of(penalty, course.setup, state)
    result = jax.tree.map(functools.partial(jnp.where, live), own, course.best)
    return result._replace(status=course.status)
