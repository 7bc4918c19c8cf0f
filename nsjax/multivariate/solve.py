"""Run a method on a model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.driver import Controls, map_points, run
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.multivariate.bundle import Bundle
from nsjax.multivariate.model import Model
from nsjax.multivariate.penalty import Penalised
from nsjax.multivariate.problem import Method, Problem


def solve(model: Model, method: Method, problem: Problem, x: Array, controls: Controls) -> Solution:
    """Minimise from the flat start x. `problem` is `make_problem` of the model's objective."""
    steps = method.default_steps(len(x))
    if model.constraints is None and model.equalities is None and model.bounds is None:
        start = method.init(problem, x)
        solution, state = run(lambda state: method.step(problem, state), start, controls, steps)
        return dataclasses.replace(solution, info=method.info(state))

    kept = model.constraints if isinstance(method, Bundle) else None
    penalised = Penalised(
        method, model._replace(constraints=None) if kept else model, kept, problem
    )
    start = penalised.init(x)
    if model.bounds is not None:
        ordered = jnp.all(model.bounds[0] <= model.bounds[1])
        start = start._replace(
            status=jnp.where(ordered, start.status, jnp.int32(Status.INVALID_INPUT))
        )
    solution, state = run(penalised.step, start, controls, steps)
    solution = map_points(model.project, solution)

    x = solution.x
    info: dict[str, Any] = method.info(state.inner)
    if model.constraints is not None or model.equalities is not None:
        info["violation"] = jnp.max(model.violations(x))
    value = lax.cond(
        state.inner.point.feasible, model.objective, lambda x: jnp.full((), jnp.nan, x.dtype), x
    )
    return dataclasses.replace(solution, value=value, info=info)
