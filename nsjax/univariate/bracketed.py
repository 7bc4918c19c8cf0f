"""The entry point `root_scalar`."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture_objective
from nsjax.calculus.program import Program
from nsjax.core.inputs import check_count, check_function, check_range, is_traced
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.runtime.kernel import one_search
from nsjax.runtime.staging import staged
from nsjax.univariate import implicit
from nsjax.univariate.chandrupatla import ENOUGH_STEPS, Chandrupatla, Root, Sample, either
from nsjax.univariate.inputs import as_ends


def root_scalar(
    fun: Callable[..., Any],
    bracket: tuple[Any, Any],
    args: tuple[Any, ...] = (),
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Find a root of a function between two points at which it has opposite signs.

    Choose it to invert a monotone function, above all under `vmap`. It needs only values, so it
    takes any function that JAX can trace. It is superlinear at a simple root and at a kink, and
    never much slower than bisection. For the first of several roots, use `nearest_root`.

    Args:
        fun: Called as `fun(x, *args)`; returns a real scalar.
        bracket: The two ends, in either order. One may be infinite, or outside the domain of
            `fun`. The search then looks for the change of sign on the way there.
        args: Further arguments of `fun`.
        tol: Stop once the root is bracketed to this relative width. By default, go on to the limit
            of rounding, however small the root is.
        max_steps: The step limit, 500 by default. A step is one evaluation.

    Returns:
        A `Solution`, whose `x` is differentiable in `args` and in closed-over values. Its status is
        NO_ROOT if the sign does not change, and DISCONTINUITY if it changes at a pole or a jump.
        `stationarity` is the relative width of the last bracket.

    Examples:
        >>> import jax, jax.numpy as jnp, nsjax
        >>> def cube_root(a):
        ...     return nsjax.root_scalar(lambda x: x**3 - a, (0.0, jnp.inf)).x
        >>> print(*(f"{number:.4f}" for number in jax.value_and_grad(cube_root)(8.0)))
        2.0000 0.0833

    References:
        T. R. Chandrupatla (1997), A new hybrid quadratic/bisection algorithm for finding the zero
        of a nonlinear function without using derivatives.

    Differences from the paper:
        The interpolant is a hyperbola, which takes fewer operations than the inverse parabola.
        Secants on one side find a kink. Splits leap toward zero and infinity, and are forced when
        the bracket shrinks too slowly. Success needs values that fall with the bracket's width.
    """
    check_function(fun, args)
    a, b = as_ends(bracket, "bracket")
    if not is_traced((a, b)) and (math.isnan(a) or math.isnan(b) or math.isinf(a) & math.isinf(b)):
        raise ValueError(f"bracket must have a finite end and no NaN, but is ({a}, {b}).")
    if tol is not None and (is_traced(tol) or tol != 0):
        check_range("tol", tol)
    max_steps = ENOUGH_STEPS if max_steps is None else max_steps
    check_count("max_steps", max_steps, least=0)
    return _root_scalar(capture_objective(fun, a, args), a, b, tol, int(max_steps))


@staged
def _root_scalar(
    program: Program, a: Array, b: Array, tol: Numeric | None, max_steps: int
) -> Solution:
    tol = None if tol is None else jnp.asarray(tol, a.dtype)
    frozen = lax.stop_gradient((program, a, b, tol))
    root = one_search(lambda: _search(*frozen, max_steps), in_step=True)
    success = root.status == Status.SUCCESS
    x, value = implicit.root(program, root.x, root.value, root.gap, success)
    return Solution(
        x=x,
        value=value,
        success=success,
        status=root.status,
        num_steps=root.num_steps,
        num_evals=root.num_steps + 2,
        stationarity=root.width,
    )


def _search(program: Program, a: Array, b: Array, tol: Array | None, max_steps: int) -> Root:
    def sample(x: Array, other: Array) -> Sample:
        # A loop in the function might never end at infinity.
        value = program(jnp.where(jnp.isinf(x), other, x))
        return Sample(x, jnp.where(jnp.isinf(x), jnp.nan, value))

    first, second = sample(a, b), sample(b, a)
    swaps = jnp.isnan(first.value) | (jnp.abs(second.value) < jnp.abs(first.value))
    near, far = either(swaps, second, first), either(swaps, first, second)
    sign = jnp.where(near.value < 0, -1, 1).astype(a.dtype)
    is_valid = (jnp.isfinite(a) | jnp.isfinite(b)) & ~jnp.isnan(a) & ~jnp.isnan(b)
    ending = first_status(
        (~is_valid if tol is None else ~(is_valid & (tol >= 0)), Status.INVALID_INPUT),
        (jnp.isnan(near.value), Status.NON_FINITE),
        (near.value == 0, Status.SUCCESS),
        (sign * far.value > 0, Status.NO_ROOT),
    )
    searches = ending == Status.RUNNING
    far = either(searches, far, near)
    near, far = (end._replace(value=sign * end.value) for end in (near, far))
    root = Chandrupatla(lambda x: sign * program(x), near, far, tol).run(max_steps)
    return root._replace(
        value=sign * root.value,
        width=jnp.where(searches | (ending == Status.SUCCESS), root.width, jnp.inf),
        status=jnp.where(searches, root.status, ending),
    )
