"""The arguments of a proximal solve: checked, traced, and solved by the route that fits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.core.bounds import as_bounds
from nsjax.core.driver import Controls, map_points
from nsjax.core.inputs import as_functions, as_point, check_function, check_range, is_traced
from nsjax.core.layout import layout_of
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import TreeLike, ravel
from nsjax.core.variables import Embedding, as_variables
from nsjax.proximal.problem import Options, Proximal
from nsjax.proximal.routes import solve_exactly, solve_general, with_checks
from nsjax.runtime.staging import staged
from nsjax.structure.domain import with_domain
from nsjax.structure.model import Model, trace_model

# A metric may be this far from symmetric, which allows for rounding in single precision.
_ASYMMETRY = 1e-5


class Request(NamedTuple):
    """A proximal problem on a pytree of real arrays. `metric` is None for the identity."""

    model: Model
    x: ArrayTree
    step: Numeric
    metric: ArrayTree | None

    def flat(self) -> Proximal:
        """The problem on one vector. This computes, so it belongs inside a staged function."""
        centre, metric = ravel(self.x)[0], self.metric
        if metric is not None and getattr(metric, "shape", None) != ():
            metric = ravel(metric)[0] if _is_diagonal(metric, self.x) else (metric + metric.T) / 2
        metric, step = (
            jnp.asarray(a, centre.dtype) for a in (1 if metric is None else metric, self.step)
        )
        fun, constraints, equalities, bounds = self.model
        return Proximal(fun, centre, metric / step, bounds, constraints, equalities)

    def options(self, tol: Numeric | None, controls: Controls, needs_value: bool = True) -> Options:
        if tol is not None:
            check_range("tol", tol)
        return Options(
            tol, controls, tuple(leaf.shape for leaf in jax.tree.leaves(self.x)), needs_value
        )


def make_request(
    fun: Callable[..., Any],
    x: TreeLike,
    args: Any,
    step: Numeric,
    metric: ArrayTree | None,
    bounds: Any,
    constraints: Any,
    equalities: Any,
) -> tuple[Request, Embedding]:
    """Check the arguments and trace the functions."""
    check_function(fun, args)
    x, embedding = as_variables(x, "x")
    check_range("step", step)
    if not isinstance(step, float) and jnp.ndim(step):
        raise ValueError("step must be a scalar. For a step for each variable, use metric.")
    limits = as_functions(constraints, "constraints"), as_functions(equalities, "equalities")
    model = trace_model(fun, x, args, *limits, as_bounds(bounds, x), embedding)
    metric = None if metric is None else _checked_metric(metric, x, embedding)
    return Request(with_domain(model, layout_of(x).flat), x, step, metric), embedding


def solve_request(request: Request, embedding: Embedding, options: Options) -> Solution:
    """The solution in the user's terms."""
    return embedding.restore(_solve(request, options), request.x)


def _solve(request: Request, options: Options) -> Solution:
    """Outside `jit` the general route takes over from an exact one that gives up."""
    found = exact_solution(request, options)
    if found is not None and (
        is_traced(found.status) or np.asarray(found.status) != Status.ROUNDING
    ):
        return found
    fun, constraints, equalities, bounds = request.model
    problem = Proximal(fun, *_centre_and_stiffness(request), bounds, constraints, equalities)
    return _shaped(request, solve_general(problem, options))


@staged
def exact_solution(request: Request, options: Options) -> Solution | None:
    """The solution by an exact route, if there is one."""
    found = solve_exactly(request.flat(), options)
    return found and map_points(ravel(request.x)[1], found)


@staged
def _centre_and_stiffness(request: Request) -> tuple[Array, Array]:
    problem = request.flat()
    return problem.centre, problem.stiffness


@staged
def _shaped(request: Request, solution: Solution) -> Solution:
    unravel = ravel(request.x)[1]
    solution = map_points(unravel, with_checks(request.flat(), solution))
    info = {key: value for key, value in solution.info.items() if key in ("tol", "violation")}
    return dataclasses.replace(solution, info=info)


def _checked_metric(metric: ArrayTree | None, x: ArrayTree, embedding: Embedding) -> Any:
    metric, size = as_point(metric, "metric"), sum(leaf.size for leaf in jax.tree.leaves(x))
    structure: Any = jax.tree.structure(metric)
    if embedding.is_complex and structure == jax.tree.structure(x):
        metric = jax.tree.map(_for_both_parts, metric, x)
    diagonal = _is_diagonal(metric, x)
    if not diagonal and getattr(metric, "shape", None) not in ((), (size, size)):
        raise ValueError(f"metric must be a number, a pytree like x, or a {size} x {size} matrix.")
    if not is_traced(metric):
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(metric)]
        if not diagonal and metric.ndim == 2:
            skew, largest = np.abs(leaves[0] - leaves[0].T).max(), np.abs(leaves[0]).max()
            leaves = [
                np.linalg.eigvalsh(leaves[0]) if skew <= _ASYMMETRY * largest else np.zeros(1)
            ]
        if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in leaves):
            raise ValueError("metric must be symmetric and positive definite.")
    return metric


def _for_both_parts(weights: Any, leaf: Any) -> Any:
    return weights[..., None].repeat(2, -1) if (*weights.shape, 2) == leaf.shape else weights


def _is_diagonal(metric: ArrayTree | None, x: ArrayTree) -> bool:
    return bool(jax.tree.map(jnp.shape, metric) == jax.tree.map(jnp.shape, x))
