"""The entry points for proximal points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.core.bounds import as_bounds
from nsjax.core.driver import Controls, map_points
from nsjax.core.inputs import as_point, check_function, check_range, is_traced
from nsjax.core.solution import Solution
from nsjax.core.staging import staged
from nsjax.core.status import Status
from nsjax.core.trees import coarsest_eps, ravel
from nsjax.multivariate.model import trace_model
from nsjax.proximal.problem import Options, Proximal
from nsjax.proximal.routes import solve_proximal

Function = Callable[..., Any]


def solve_prox(
    fun: Function,
    x: Any,
    args: tuple[Any, ...] = (),
    step: Any = 1.0,
    metric: Any = None,
    bounds: tuple[Any, Any] | None = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """The `Solution` of the problem that `prox` solves. Its value is the Moreau envelope's.

    It takes the arguments of `prox`, and `history` and `progress` as `minimize` does. A failure is
    reported in the status.

    Example:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.solve_prox(jnp.abs, 3.0)
        >>> print(solution.success, solution.x, solution.value)
        True 2.0 2.5
    """
    x, metric, bounds = checked(fun, x, args, step, metric, bounds, tol)
    return _solve(fun, x, args, step, metric, bounds, tol, Controls(max_steps, history, progress))


def prox(
    fun: Function,
    x: Any,
    args: tuple[Any, ...] = (),
    step: Any = 1.0,
    metric: Any = None,
    bounds: tuple[Any, Any] | None = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
) -> Any:
    """The y that minimises `fun(y, *args) + |y - x|_M**2 / (2 * step)`.

    It is differentiable in `x`, `step`, `metric`, `bounds`, `args` and closed-over values. For a
    function that is not convex, the result is a local minimum.

    Args:
        fun: A convex function that returns a real scalar.
        x: An array or a pytree of arrays.
        args: Further arguments for `fun`.
        step: A positive number.
        metric: The positive definite M: a number, a diagonal given as a pytree like `x`, or an
            n x n matrix over the flattened leaves of `x`.
        bounds: `(lower, upper)` on y, each a scalar, a pytree like `x` or None.
        tol: The tolerance of the general route.
        max_steps: The step limit.

    Returns:
        A pytree like `x`. Under `jit` or `vmap` it is NaN if it could not be certified.

    Raises:
        RuntimeError: If it could not be certified, outside those transformations.

    Example:
        >>> import jax.numpy as jnp, nsjax
        >>> print(nsjax.prox(lambda y: jnp.abs(y).sum(), [3.0, -0.5, -2.0]))
        [ 2.  0. -1.]
    """
    x, metric, bounds = checked(fun, x, args, step, metric, bounds, tol)
    point, status = _point(fun, x, args, step, metric, bounds, tol, Controls(max_steps))
    raise_unless_certified(status)
    return point


def raise_unless_certified(status: Array) -> None:
    """Raise for a failure that is already known."""
    if not is_traced(status) and int(status) != Status.SUCCESS:
        raise RuntimeError(
            f"The proximal point could not be certified. {Status(int(status)).message} "
            "nsjax.solve_prox returns the best point found."
        )


def checked(fun: Any, x: Any, args: Any, step: Any, metric: Any, bounds: Any, tol: Any) -> Any:
    """Check the arguments, and return `x`, `metric` and `bounds` converted."""
    check_function(fun, args)
    x = as_point(x, "x")
    check_range("step", step)
    if jnp.ndim(step):
        raise ValueError("step must be a scalar. For a step for each variable, use metric.")
    if tol is not None:
        check_range("tol", tol)
    return x, None if metric is None else _checked_metric(metric, x), as_bounds(bounds, x)


def _checked_metric(metric: Any, x: Any) -> Any:
    metric, size = as_point(metric, "metric"), sum(leaf.size for leaf in jax.tree.leaves(x))
    diagonal = _is_diagonal(metric, x)
    if not diagonal and getattr(metric, "shape", None) not in ((), (size, size)):
        raise ValueError(f"metric must be a number, a pytree like x, or a {size} x {size} matrix.")
    if not is_traced(metric):
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(metric)]
        if not diagonal and metric.ndim == 2:
            symmetric = np.abs(leaves[0] - leaves[0].T).max() <= 1e-5 * np.abs(leaves[0]).max()
            leaves = [np.linalg.eigvalsh(leaves[0]) if symmetric else np.zeros(1)]
        if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in leaves):
            raise ValueError("metric must be symmetric and positive definite.")
    return metric


def _is_diagonal(metric: Any, x: Any) -> bool:
    return bool(jax.tree.map(jnp.shape, metric) == jax.tree.map(jnp.shape, x))


def flat_problem(fun: Function, x: Any, args: Any, step: Any, metric: Any, bounds: Any) -> Proximal:
    """Trace and flatten checked arguments."""
    centre, _ = ravel(x)
    model = trace_model(fun, x, args, bounds=bounds)
    if metric is not None and getattr(metric, "shape", None) != ():
        metric = ravel(metric)[0] if _is_diagonal(metric, x) else (metric + metric.T) / 2
    stiffness = jnp.asarray(1 if metric is None else metric, centre.dtype) / jnp.asarray(
        step, centre.dtype
    )
    return Proximal(model.objective, centre, stiffness, model.bounds)


def solve_flat(problem: Proximal, options: Options, shape: tuple[int, ...]) -> Solution:
    """Solve, and report traced arguments that turn out to be invalid."""
    stiffness, bounds = lax.stop_gradient((problem.stiffness, problem.bounds))
    positive = jnp.linalg.cholesky(stiffness).diagonal() if stiffness.ndim == 2 else stiffness
    valid = jnp.all((positive > 0) & jnp.isfinite(positive))
    if bounds is not None:
        valid = valid & jnp.all(bounds[0] <= bounds[1])
    solution = solve_proximal(problem, options, shape)
    status = jnp.where(valid, solution.status, jnp.int32(Status.INVALID_INPUT))
    return dataclasses.replace(solution, status=status, success=solution.success & valid)


@staged
def _solve(
    fun: Function,
    x: Any,
    args: Any,
    step: Any,
    metric: Any,
    bounds: Any,
    tol: Any,
    controls: Controls,
) -> Solution:
    problem = flat_problem(fun, x, args, step, metric, bounds)
    options = Options(lax.stop_gradient(tol), coarsest_eps(x), controls)
    return map_points(ravel(x)[1], solve_flat(problem, options, getattr(x, "shape", ())))


@staged
def _point(*arguments: Any) -> tuple[Any, Array]:
    solution = _solve(*arguments)
    return jax.tree.map(lambda leaf: leaf + failure(solution, leaf), solution.x), solution.status


def failure(solution: Solution, like: Array) -> Array:
    """Zero after a success, and otherwise NaN."""
    return jnp.where(solution.success, 0, jnp.nan).astype(like.dtype)
