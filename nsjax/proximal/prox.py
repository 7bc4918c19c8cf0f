"""The entry points for proximal points and projections."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.core.driver import Controls
from nsjax.core.inputs import is_traced
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import TreeLike, when
from nsjax.proximal.request import make_request, solve_request
from nsjax.runtime.members import holds_anywhere

Function = Callable[..., Any]


def solve_prox(
    fun: Function,
    x: TreeLike,
    args: tuple[Any, ...] = (),
    step: Numeric = 1.0,
    metric: ArrayTree | None = None,
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """The `Solution` of the problem that `prox` solves. Its value is the Moreau envelope's.

    It takes the arguments of `prox`, and `history` and `progress` as `minimize` does. A failure is
    reported in the status. With constraints or equalities, `info["violation"]` is the largest
    violation.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.solve_prox(jnp.abs, 3.0)
        >>> print(solution.success, solution.x, solution.value)
        True 2.0 2.5
    """
    controls = Controls(max_steps, history, progress)
    request, embedding = make_request(fun, x, args, step, metric, bounds, constraints, equalities)
    return solve_request(request, embedding, request.options(tol, controls))


def prox(
    fun: Function,
    x: TreeLike,
    args: tuple[Any, ...] = (),
    step: Numeric = 1.0,
    metric: ArrayTree | None = None,
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
) -> Any:
    """The y that minimises `fun(y, *args) + |y - x|_M**2 / (2 * step)`.

    It is differentiable in `x`, `step`, `metric`, `bounds`, `args` and closed-over values. For a
    sum over entries, lengths or singular values the minimum is global, even if that is not convex.
    Otherwise it may be local, but is no worse than a feasible `x`.

    Args:
        fun: A function that returns a real scalar. `where(a <= b, value, inf)` in it is
            read as a constraint.
        x: An array or a pytree of arrays, real or complex. Those of 16 bits are computed in
            float32, and keep their dtype.
        args: Further arguments for `fun`, the constraints and the equalities.
        step: A positive number.
        metric: The positive definite M: a number, a pytree like `x` with a number or a diagonal
            for each leaf, or an n x n matrix over the flattened leaves of `x`.
        bounds: `(lower, upper)` on y, each a scalar, a pytree like `x` or None.
        constraints: One or more array-valued functions `h(y, *args)` that must not be positive.
        equalities: One or more array-valued functions that must be zero.
        tol: The tolerance of the routes that are not exact.
        max_steps: The step limit.

    Returns:
        A pytree like `x`. Under `jit` or `vmap` it is NaN if it could not be certified.

    Raises:
        RuntimeError: If it could not be certified, outside those transformations.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> print(nsjax.prox(lambda y: jnp.abs(y).sum(), [3.0, -0.5, -2.0]))
        [ 2.  0. -1.]
    """
    request, embedding = make_request(fun, x, args, step, metric, bounds, constraints, equalities)
    options = request.options(tol, Controls(max_steps), needs_value=False)
    solution = solve_request(request, embedding, options)
    return certified(solution.x, solution)


def project(
    x: TreeLike,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
    args: tuple[Any, ...] = (),
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
) -> Any:
    """The nearest point to `x` in a set. It is the `prox` of the zero function over that set.

    The arguments, the derivatives and the failures are those of `prox`. At most k nonzeros, at most
    rank k, orthonormal columns, bounds on a spectrum and unit rows have closed forms, leaf by leaf.
    On other sets that are not convex, the result may be only locally nearest.

    Examples:
        >>> import nsjax
        >>> simplex = dict(equalities=lambda y: y.sum() - 1, bounds=(0, None))
        >>> print(*(f"{entry:.2f}" for entry in nsjax.project([1.0, 0.5, -1.0], **simplex)))
        0.75 0.25 0.00
    """
    return prox(
        zero, x, args, 1.0, None, bounds, constraints, equalities, tol=tol, max_steps=max_steps
    )


def zero(*_: Any) -> float:
    """The function whose prox is a projection."""
    return 0.0


def certified(result: Any, solution: Solution) -> Any:
    """The result of a solve that has succeeded. A failure raises, or gives NaN if it is traced."""
    if holds_anywhere(status := solution.status) is False:  # SUCCESS is zero
        return result
    if is_traced(status):
        structure: Any
        leaves, structure = jax.tree.flatten(result)
        spoiled = iter(_spoiled(status != Status.SUCCESS, list(filter(is_traced, leaves))))
        return structure.unflatten(next(spoiled) if is_traced(leaf) else leaf for leaf in leaves)
    hint = "Give a set by `constraints`, `equalities` or `bounds`, not by infinite values. "
    raise RuntimeError(
        f"The proximal point could not be certified. {solution.message} "
        f"{hint * (int(status) == Status.NON_FINITE)}"
        "nsjax.solve_prox returns the best point found."
    )


@jax.custom_jvp
def _spoiled(has_failed: Array, leaves: list[Array]) -> list[Array]:
    """NaN after a failure. After a success this makes no pass over the arrays."""
    return when(has_failed, lambda leaves: [leaf + jnp.nan for leaf in leaves], leaves)


_spoiled.defjvp(lambda primals, tangents: (_spoiled(*primals), tangents[1]))
