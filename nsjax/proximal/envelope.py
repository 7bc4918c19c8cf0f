"""The Moreau envelope."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from nsjax.calculus.tangents.calls import one_sided
from nsjax.core.driver import Controls
from nsjax.core.inputs import check_function, check_range
from nsjax.core.linear import inner
from nsjax.core.rules import with_zeros
from nsjax.core.solution import Solution
from nsjax.core.trees import TreeLike
from nsjax.proximal.problem import Proximal
from nsjax.proximal.prox import certified
from nsjax.proximal.request import Request, make_request
from nsjax.proximal.routes import solve_proximal
from nsjax.runtime.staging import staged

_Solver = Callable[[Proximal], Any]

# How far a direction is followed from a point where everything is zero, and gives no scale.
_NUDGE_AT_ZERO = 1e-10


def moreau_envelope(
    fun: Callable[..., Any],
    step: Numeric = 1.0,
    metric: ArrayTree | None = None,
    constraints: Callable[..., Any] | Sequence[Callable[..., Any]] = (),
    equalities: Callable[..., Any] | Sequence[Callable[..., Any]] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
) -> Callable[..., Array]:
    """The function `F(x, *args)`, the least value of `fun(y, *args) + |y - x|_M**2 / (2 * step)`.

    For a convex `fun` it is smooth and has the same minima. Its gradient is `M (x - p) / step` for
    the proximal point p, so it costs one solve. `jax.hessian` gives a generalized Hessian, and
    `dini_second_derivative` the one-sided curvature. The arguments and the failures are those of
    `prox`.

    Examples:
        >>> import jax, jax.numpy as jnp, nsjax
        >>> huber = nsjax.moreau_envelope(jnp.abs)
        >>> print(*jax.value_and_grad(huber)(3.0))
        2.5 1.0
    """
    check_function(fun)
    check_range("step", step)

    def envelope(x: TreeLike, *args: Any) -> Array:
        request, _ = make_request(fun, x, args, step, metric, bounds, constraints, equalities)
        return certified(*_envelope(request))

    return envelope


@staged
def _envelope(request: Request) -> tuple[Array, Solution]:
    solver = functools.partial(solve_proximal, options=request.options(None, Controls()))
    problem = request.flat()
    solution = solver(lax.stop_gradient(problem))
    spoiled = jnp.where(solution.success, 0, jnp.nan).astype(solution.value.dtype)
    return _value(solver, problem, solution.x + spoiled, solution.value + spoiled), solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(solver: _Solver, problem: Proximal, point: Array, value: Array) -> Array:
    return value


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(solver: _Solver, primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    problem, point, _ = primals
    change = with_zeros(tangents[0])
    point = _known_point(solver)(problem, point)
    offset = problem.centre - point
    slope = inner(problem.force(point), change.centre)  # (3.4)
    if not isinstance(tangents[0].stiffness, SymbolicZero):
        slope += inner(offset, problem._replace(stiffness=change.stiffness).force(point)) / 2
    parameters = jax.tree.leaves(tangents[0]._replace(centre=None, stiffness=None))
    if any(not isinstance(tangent, SymbolicZero) for tangent in parameters):
        # At a kink the parameters act through its multiplier, which only the solve knows.
        still = jax.tree.map(
            jnp.zeros_like, {"centre": change.centre, "stiffness": change.stiffness}
        )
        slope += jax.jvp(
            lambda moved: solver(moved).value, (problem,), (change._replace(**still),)
        )[1]
    return _value(solver, *primals), slope


def _known_point(solver: _Solver) -> Callable[[Proximal, Array], Array]:
    """The proximal point as a function of the problem. It solves again only for a derivative."""

    def motion(problem: Proximal, change: Proximal) -> Array:
        return jax.jvp(lambda problem: solver(problem).x, (problem,), (change,))[1]

    @jax.custom_jvp
    def known(problem: Proximal, point: Array) -> Array:
        return point

    @known.defjvp
    def _(primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
        return known(*primals), motion(primals[0], tangents[0])

    def entered(primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
        """The derivative on the face that the direction enters, found a little way along it."""
        problem, change = primals[0], tangents[0]
        size = jnp.max(jnp.abs(change.centre))
        length = jnp.finfo(size.dtype).eps ** (2 / 3) * (
            jnp.max(jnp.abs(problem.centre)) + jnp.max(jnp.abs(primals[1]))
        )
        nudge = change.centre * jnp.where(
            size > 0, jnp.where(length > 0, length, _NUDGE_AT_ZERO) / size, 0
        )
        return primals[1], motion(problem._replace(centre=problem.centre + nudge), change)

    return one_sided(known, entered)
