"""The entry points `nearest_root` and `nearest_extremum`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals.derivative import derivative
from nsjax.calculus.intervals.ranges import Ranges
from nsjax.calculus.program import Program, trace, trace_objective
from nsjax.core import driver
from nsjax.core.inputs import (
    as_scalar,
    check_choice,
    check_function,
    check_range,
    is_traced,
)
from nsjax.core.kernel import one_kernel
from nsjax.core.solution import Solution
from nsjax.core.staging import staged
from nsjax.core.status import Status
from nsjax.univariate import implicit
from nsjax.univariate.nearest.extremum import ExtremumSearch
from nsjax.univariate.nearest.march import Course, derived_bounds, supplied_bounds
from nsjax.univariate.nearest.root import RootSearch

_DEFAULT_STEPS = 10_000


class _Options(NamedTuple):
    direction: Any
    limit: Any
    initial_radius: Any
    growth: Any
    tol: Any
    lipschitz: Any
    slope: Callable[..., Any] | None


def nearest_root(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    direction: Any = 1,
    limit: Any = None,
    *,
    initial_radius: Any = 1.0,
    growth: Any = 2.0,
    lipschitz: Any = None,
    slope: Callable[..., Any] | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find the first root of a function from a start, in a given direction.

    Each step goes only as far as a linear bound, derived from the program, proves that there is no
    root. So none is skipped, however narrow, and none needs a change of sign. Choose it for event
    times, ray casting and first crossings. `x` and `value` are differentiable in `args` and in
    closed-over values.

    Args:
        fun: Called as `fun(x, *args)`; returns a real scalar. It may have kinks and jumps.
        x0: The start, a real scalar. If it is a root, it is returned.
        args: Further arguments of `fun`.
        direction: 1 to search rightward, -1 leftward.
        limit: The last point to consider. By default there is none.
        initial_radius: The size of the first trust region (Δx₀ in the paper).
        growth: The factor by which the region grows when it holds no root (k).
        lipschitz: A bound on the slope of `fun`, to use in place of reading its program.
        slope: Likewise, a function `slope(x, delta, *args)` that returns `(lo, hi)` as
            `nsjax.linear_bounds` does.
        tol: Stop once the root is certain to this relative accuracy. By default, go on to the
            limit of rounding.
        max_steps: The step limit, 10,000 by default.
        history: Whether to keep the iterates, or how many.
        progress: Whether to show a progress bar.

    Returns:
        A `Solution`. Without a root, its status is NO_ROOT at the limit, DISCONTINUITY at a pole
        or jump across zero, or NON_FINITE at the edge of the domain.

    Example:
        >>> import nsjax
        >>> solution = nsjax.nearest_root(lambda t: (t - 1) * (t - 2) * (t - 6), 0.0)
        >>> print(f"{solution.x:.5f}")
        1.00000

    References:
        M. J. Śmietański (2008), A nonsmooth version of the univariate optimization algorithm for
        locating the nearest extremum. Algorithm UOA.

    Differences from the paper:
        The bounds are derived, not made by hand. A small region alone does not count as a root.
        The region is fitted between the roots of the lower and upper bounds once both exist, and
        its growth compounds. See docs/nearest-root.md.
    """
    options = _Options(direction, limit, initial_radius, growth, tol, lipschitz, slope)
    x0, options = _check(fun, x0, args, options)
    return _nearest_root(fun, x0, args, options, driver.Controls(max_steps, history, progress))


def nearest_extremum(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    direction: Any = 1,
    limit: Any = None,
    kind: str = "min",
    *,
    initial_radius: Any = 1.0,
    growth: Any = 2.0,
    lipschitz: Any = None,
    slope: Callable[..., Any] | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find the first local extremum of a function from a start, in a given direction.

    This is `nearest_root` applied to the derivative, which may also jump across zero at a kink.
    Inflections are passed, and a level stretch is returned by its first point.

    Args:
        fun: Called as `fun(x, *args)`; returns a real scalar.
        x0: The start, a real scalar. If it is an extremum of the wanted kind, it is returned.
        args: Further arguments of `fun`.
        direction: 1 to search rightward, -1 leftward.
        limit: The last point to consider. Reaching it is NO_ROOT, not an extremum.
        kind: "min", "max" or "any".
        initial_radius: As for `nearest_root`.
        growth: As for `nearest_root`.
        lipschitz: A bound on the slope of the *derivative* of `fun`.
        slope: A function that bounds the slopes of the *derivative*, as for `nearest_root`.
        tol: As for `nearest_root`.
        max_steps: The step limit, 10,000 by default.
        history: Whether to keep the iterates, or how many.
        progress: Whether to show a progress bar.

    Returns:
        A `Solution`, whose `value` is that of `fun`.

    Example:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.nearest_extremum(lambda t: jnp.abs(jnp.cos(t)), 0.5)
        >>> print(f"{solution.x:.5f}")
        1.57080

    References:
        M. J. Śmietański (2008), section 4; see `nearest_root`.

    Differences from the paper:
        The paper stops at any stationary point, and assumes a continuous derivative.
    """
    check_choice("kind", kind, ("min", "max", "any"))
    options = _Options(direction, limit, initial_radius, growth, tol, lipschitz, slope)
    x0, options = _check(fun, x0, args, options)
    controls = driver.Controls(max_steps, history, progress)
    return _nearest_extremum(fun, x0, args, options, kind, controls)


def _check(fun: Any, x0: Any, args: Any, options: _Options) -> tuple[Any, _Options]:
    check_function(fun, args)
    x0 = as_scalar(x0, "x0")
    if options.slope is not None:
        check_function(options.slope, name="slope")
        if options.lipschitz is not None:
            raise ValueError("Pass either slope or lipschitz, not both.")
    numbers = {
        name: as_scalar(value, name)
        for name, value in options._asdict().items()
        if name != "slope" and value is not None
    }
    options = options._replace(**numbers)
    check_range("initial_radius", options.initial_radius)
    check_range("growth", options.growth, low=1)
    if options.lipschitz is not None:
        check_range("lipschitz", options.lipschitz)
    if options.tol is not None and not is_traced(options.tol) and float(options.tol) != 0:
        check_range("tol", options.tol)
    if not is_traced(options.direction):
        check_choice("direction", float(options.direction), (1, -1))
    if options.limit is not None and not is_traced((x0, options.direction, options.limit)):
        start, end = float(x0), float(options.limit)
        if math.isnan(end) or float(options.direction) * (x0.dtype.type(end) - start) < 0:
            raise ValueError(
                f"limit must lie in the search direction from x0, but x0={start:g}, "
                f"limit={end:g} and direction={float(options.direction):g}. "
                "Pass direction=-1 to search leftward."
            )
    return x0, options


def _is_readable(options: _Options) -> bool:
    return options.lipschitz is None and options.slope is None


def _course(target: Program, x0: Array, args: Any, options: _Options, continuous: bool) -> Course:
    """The course of a search for a zero of `target`, with every input frozen."""

    def number(value: Any, default: Any = None) -> Array:
        return lax.stop_gradient(jnp.asarray(default if value is None else value, x0.dtype))

    def slopes(x: Array, delta: Array) -> tuple[Array, Array]:
        if options.slope is None:
            steepest = jnp.where(number(options.lipschitz) > 0, number(options.lipschitz), jnp.nan)
            return -steepest, steepest
        pair = options.slope(x, delta, *args)
        if not isinstance(pair, (tuple, list)) or [jnp.shape(end) for end in pair] != [(), ()]:
            raise TypeError("slope must return two scalars (lo, hi), as nsjax.linear_bounds does.")
        return number(pair[0]), number(pair[1])

    x0, direction = number(x0), number(options.direction)
    if _is_readable(options):
        bounds = derived_bounds(target, continuous)
    else:
        frozen = lax.stop_gradient(trace(slopes, x0, x0, name="slope"))
        bounds = supplied_bounds(target, frozen, x0)
    limit = number(options.limit, direction * jnp.inf)
    if options.lipschitz is not None:
        limit = jnp.where(number(options.lipschitz) > 0, limit, jnp.nan)
    radius, growth = number(options.initial_radius), number(options.growth)
    return Course(bounds, x0, direction, limit, radius, growth, number(options.tol, 0))


def _run(search: Any, controls: driver.Controls, field: str) -> tuple[Solution, Any]:
    """The solution, and one field of the last state."""

    def solve() -> tuple[Solution, Any]:
        solution, state = driver.run(search.step, search.init(), controls, _DEFAULT_STEPS)
        return solution, getattr(state, field)

    return one_kernel(solve)


@staged
def _nearest_root(
    fun: Callable[..., Any], x0: Array, args: Any, options: _Options, controls: driver.Controls
) -> Solution:
    program = trace_objective(lambda x: fun(x, *args), x0)
    frozen = lax.stop_gradient(program)
    search = RootSearch(frozen, _course(frozen, x0, args, options, continuous=True))
    return implicit.attach(implicit.root_rule, program, *_run(search, controls, "noise"))


@staged
def _nearest_extremum(
    fun: Callable[..., Any],
    x0: Array,
    args: Any,
    options: _Options,
    kind: str,
    controls: driver.Controls,
) -> Solution:
    program = trace_objective(lambda x: fun(x, *args), x0)
    frozen = lax.stop_gradient(program)
    if _is_readable(options):
        gradient = trace(lambda x: derivative(frozen, x), x0)
    else:
        gradient = trace(lambda x: jax.jvp(frozen, (x,), (jnp.ones_like(x),))[1], x0)
    course = _course(gradient, x0, args, options, continuous=False)
    search = ExtremumSearch(frozen, gradient, course, kind)
    solution, bracket = _run(search, controls, "bracket")
    if _is_readable(options):
        solution = _refuse_pole(frozen, solution, bracket)
    return implicit.attach(implicit.extremum_rule, program, solution, bracket.hi - bracket.lo)


def _refuse_pole(program: Program, solution: Solution, bracket: ia.Interval) -> Solution:
    """The derivative also changes sign at a pole such as that of 1 / x**2."""
    domain = Ranges()
    (values,) = program.read(domain, [bracket])
    if not domain.owns(values):
        return solution
    is_pole = solution.success & ~ia.is_bounded(values)
    status = jnp.where(is_pole, jnp.int32(Status.DISCONTINUITY), solution.status)
    return dataclasses.replace(solution, status=status, success=solution.success & ~is_pole)
