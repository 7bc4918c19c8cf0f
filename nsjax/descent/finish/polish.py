"""Try the Newton finish as a method nears its end, and stop as soon as the finish is certified."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.status import Status
from nsjax.core.trees import tree_where, when
from nsjax.descent import stopping
from nsjax.descent.course import OPTIMISE, Course, Result
from nsjax.descent.finish import newton
from nsjax.descent.finish.landing import land, try_to_trace
from nsjax.descent.penalty import Penalty
from nsjax.descent.problem import Point
from nsjax.descent.state import DescentState

# The relative decreases, predicted (for one variable) and achieved, that bring the first try.
_FIRST_PREDICTED, _FIRST_ACHIEVED = 1e-2, 1e-6
# After a try has failed, the decrease must fall by this factor before the next.
_BACKOFF = 300
# A crawl says little about how much is left, so the kinks are sought this much more widely.
_CRAWL_DOUBT = 100
# The two values that are compared have each been rounded, along different routes.
_NOISE_MARGIN = 4
# However many variables there are, a predicted decrease of eps to this power brings a try.
_LAST_DIGITS = 0.8
# A stretch has this many steps, and one more for every few variables, as tries cost more there.
_STRETCH, _VARIABLES_PER_STEP = 30, 8


class Schedule(NamedTuple):
    """When to try next. Decreases are relative to the scale of f.

    Attributes:
        predicted: Try once the method predicts a smaller decrease than this.
        achieved: Try once a whole stretch of steps achieves a smaller one than this. Where hundreds
            of kinks meet, BFGS crawls long before its prediction is small.
        steps: Steps into the present stretch.
        level: The value at its start.
    """

    predicted: Array
    achieved: Array
    steps: Array
    level: Array


class Attempts(NamedTuple):
    """When to try next, whether a try was certified, and its multipliers by name."""

    schedule: Schedule
    polished: Array
    multipliers: dict[str, Array]

    def info(self) -> dict[str, Any]:
        """The entries of `Solution.info`."""
        # JAX's check would take the NaN of an unknown multiplier for a fault.
        unknown = jnp.inf if jax.config.values["jax_debug_nans"] else jnp.nan
        known = jax.tree.map(lambda a: jnp.where(self.polished, a, unknown), self.multipliers)
        return {"polished": self.polished} | ({"multipliers": known} if known else {})


class _Found(NamedTuple):
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    multipliers: dict[str, Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Polisher:
    """The finish of a model, as a traced function of a point, the variation and a radius."""

    penalty: Penalty
    finish: Callable[[Array, Array, Array], _Found]

    def init(self) -> Attempts:
        """A try costs O(n**3), so large problems wait longer for one."""
        penalty, model = self.penalty, self.penalty.model
        x, one = penalty.like, jnp.ones((), penalty.like.dtype)
        predicted = _FIRST_PREDICTED / len(x) ** 3 + penalty.base.eps**_LAST_DIGITS
        schedule = Schedule(predicted * one, _FIRST_ACHIEVED * one, jnp.int32(0), jnp.inf * one)
        return Attempts(schedule, jnp.bool_(False), model.no_multipliers(x))

    def step(
        self, attempts: Any, course: Course, state: Any, result: Result
    ) -> tuple[Result, Attempts, Array]:
        """Try if the method has ended or seems close to its end. Also gives the evaluations."""
        problem = self.penalty.base
        schedule, due, doubt = self._plan(attempts.schedule, course, state)

        def attempt(_: _Found) -> _Found:
            found = self.finish(result.x, result.variation, newton.reach(result.x, doubt))
            slopes = jnp.abs(state.point.gradient / course.setup.units)
            point = Point(result.x, result.value, slopes, due)
            noise = _NOISE_MARGIN * stopping.value_noise(problem, point, slopes)
            no_worse = jnp.isfinite(found.value) & (found.value <= result.value + noise)
            return found._replace(stationarity=jnp.where(no_worse, found.stationarity, jnp.inf))

        endless = jnp.full_like(result.value, jnp.inf)
        nothing = _Found(result.x, endless, endless, jnp.int32(0), attempts.multipliers)
        found = when(due, attempt, nothing)
        certified = found.stationarity <= problem.tol
        polished = Result(*found[:3], jnp.int32(Status.SUCCESS), result.variation, result.info)
        attempts = Attempts(schedule, certified, found.multipliers)
        return tree_where(certified, polished, result), attempts, found.num_evals

    def _plan(
        self, schedule: Schedule, course: Course, state: Any
    ) -> tuple[Schedule, Array, Array]:
        """The next schedule, whether to try now, and the relative error that the value may have."""
        tol, point, status = self.penalty.base.tol, state.point, course.status
        has_value = ~jnp.isnan(course.best.value)
        ended = has_value & ((status == Status.SUCCESS) | (status == Status.ROUNDING))
        # The finish's test does not depend on the units, so it can spare the round in new ones.
        rescaled = (course.steps < 0) & (course.stage == OPTIMISE) & (course.rescalings > 0)
        ended = ended | (has_value & rescaled & (status == Status.RUNNING))
        if not isinstance(state, DescentState):
            return schedule, ended, tol
        running = (status == Status.RUNNING) & (course.stage == OPTIMISE) & (course.steps > 0)
        scale = stopping.value_scale(point, state.variation)
        predicted = jnp.abs(state.slope) / scale
        achieved = jnp.abs(schedule.level - point.value) / scale
        complete = schedule.steps >= _STRETCH + len(point.x) // _VARIABLES_PER_STEP
        close = running & (predicted < schedule.predicted)
        crawls = running & complete & (achieved < schedule.achieved)

        def lowered(tried: Array, decrease: Array, threshold: Array) -> Array:
            return jnp.where(tried, jnp.where(decrease < tol, 0, decrease / _BACKOFF), threshold)

        following = Schedule(
            predicted=lowered(close, predicted, schedule.predicted),
            achieved=lowered(crawls, achieved, schedule.achieved),
            steps=jnp.where(complete, 0, schedule.steps + 1),
            level=jnp.where(complete, point.value, schedule.level),
        )
        crawled = _CRAWL_DOUBT * jnp.maximum(achieved, tol)
        doubt = jnp.where(ended, tol, jnp.where(close, predicted, crawled))
        return following, ended | close | crawls, jnp.maximum(doubt, tol)


def make_polisher(penalty: Penalty) -> Polisher | None:
    """None if the model lacks the second derivatives that the finish needs."""
    model, x = penalty.model, penalty.like

    def finish(x: Array, variation: Array, radius: Array) -> _Found:
        landing = land(model, penalty.base, x, variation, radius, penalty.can_keep)
        found, multipliers = landing.found, landing.multipliers(model, len(x))
        return _Found(
            found.x[: len(x)], found.value, found.stationarity, found.num_evals, multipliers
        )

    traced = try_to_trace(finish, x, x, jnp.zeros((), x.dtype))
    return Polisher(penalty, traced) if traced else None
