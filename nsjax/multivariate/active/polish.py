"""Try the Newton finish as a method nears its end, and stop as soon as the finish is certified."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.status import Status
from nsjax.core.trees import tree_where, when
from nsjax.multivariate import stopping
from nsjax.multivariate.active import newton
from nsjax.multivariate.active.system import System
from nsjax.multivariate.descent import DescentState
from nsjax.multivariate.problem import Problem


class PolishState(NamedTuple):
    """The method's state, what it or the finish reports, and the decrease at which to try next."""

    inner: Any
    x: Array
    value: Array
    stationarity: Array
    status: Array
    own_evals: Array
    level: Array
    polished: Array

    @property
    def num_evals(self) -> Array:
        return self.inner.num_evals + self.own_evals


@dataclasses.dataclass(frozen=True, eq=False)
class Polisher:
    """Wraps the steps of a method. `stay_inside` is whether that method keeps the constraints."""

    advance: Callable[[Any], Any]
    system: System
    problem: Problem
    stay_inside: bool

    def init(self, inner: Any) -> PolishState:
        """Wrap the first state. A try costs O(n**3), so large problems wait longer for one."""
        level = jnp.full_like(inner.value, 1e-2 / len(inner.x) ** 3 + self.problem.eps**0.8)
        return PolishState(inner, *_report(inner), jnp.int32(0), level, jnp.bool_(False))

    def step(self, state: PolishState) -> PolishState:
        """One step of the method, and a try if it has ended or predicts only a small decrease."""
        inner = self.advance(state.inner)
        own = getattr(inner, "inner", inner)  # beneath the penalty
        ended = (inner.status == Status.SUCCESS) | (inner.status == Status.ROUNDING)
        scale = stopping.value_scale(own.point, own.variation)
        decrease = jnp.zeros_like(scale)
        close = jnp.bool_(False)
        if isinstance(own, DescentState):
            decrease = jnp.abs(own.slope) / scale
            close = (decrease < state.level) & (inner.status == Status.RUNNING)

        def attempt(state: PolishState) -> PolishState:
            doubt = jnp.where(ended, self.problem.tol, jnp.maximum(decrease, self.problem.tol))
            reach = newton.reach(state.x, doubt)
            x = self.system.model.project(state.x)
            found = newton.finish(
                self.system, self.problem, x, own.variation, reach, self.stay_inside
            )
            noise = 4 * stopping.value_noise(self.problem, own.point, jnp.abs(own.point.gradient))
            certified = (found.stationarity <= self.problem.tol) & (
                found.value <= state.value + noise
            )
            better = state._replace(
                x=found.x,
                value=found.value,
                stationarity=found.stationarity,
                status=jnp.int32(Status.SUCCESS),
                polished=certified,
            )
            return tree_where(certified, better, state)._replace(
                own_evals=state.own_evals + found.num_evals,
                level=jnp.where(decrease < self.problem.tol, 0, decrease / 300),
            )

        # The method's own state stays out of the loop that `when` makes, which would copy it.
        state = PolishState(None, *_report(inner), *state[5:])
        return when((ended | close) & own.point.feasible, attempt, state)._replace(inner=inner)


def _report(state: Any) -> tuple[Array, Array, Array, Array]:
    return state.x, state.value, state.stationarity, state.status
