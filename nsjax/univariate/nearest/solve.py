"""The entry points `nearest_root` and `nearest_extremum`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals.derivative import derivative
from nsjax.calculus.intervals.ranges import Ranges
from nsjax.calculus.program import Program, as_objective, trace
from nsjax.core import driver
from nsjax.core.inputs import as_scalar, check_choice, check_function
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.runtime.kernel import one_search
from nsjax.runtime.staging import staged
from nsjax.univariate import implicit
from nsjax.univariate.nearest.extremum import ExtremumSearch
from nsjax.univariate.nearest.monotone import Bracket, MonotoneSearch
from nsjax.univariate.nearest.options import Options, checked, march_for
from nsjax.univariate.nearest.root import RootSearch, entry

_DEFAULT_STEPS = 10_000


def nearest_root(
    fun: Callable[..., Any],
    x0: Numeric,
    args: tuple[Any, ...] = (),
    direction: Numeric = 1,
    limit: Numeric | None = None,
    *,
    skip_start: Numeric = False,
    initial_radius: Numeric | None = None,
    growth: Numeric = 2.0,
    lipschitz: Numeric | None = None,
    slope: Callable[..., Any] | None = None,
    tol: Numeric | None = None,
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
        fun: Called as `fun(x, *args)`; returns a real scalar, or an array to find the first root
            of any entry. It may have kinks and jumps.
        x0: The start, a real scalar. If it is a root, it is returned.
        args: Further arguments of `fun`.
        direction: 1 to search rightward, -1 leftward.
        limit: The last point to consider. By default there is none.
        skip_start: Whether to leave a root at the start, and find the next. It may be traced.
        initial_radius: The size of the first trust region (Δx₀ in the paper). By default it is
            1, or up to 8 if that is within half the way to `limit`.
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
        or jump across zero, or NON_FINITE at the edge of the domain. For an array,
        `info["index"]` is the flat index of the entry that ended the search, or -1 for NO_ROOT,
        and `value` is that entry's.

    Examples:
        >>> import nsjax
        >>> solution = nsjax.nearest_root(lambda t: (t - 1) * (t - 2) * (t - 6), 0.0)
        >>> print(f"{solution.x:.5f}")
        1.00000
        >>> flight = nsjax.nearest_root(lambda t: 3 * t - 4.9 * t * t, 0.0, skip_start=True)
        >>> print(f"{flight.x:.3f}")
        0.612

    References:
        M. J. Śmietański (2008), A nonsmooth version of the univariate optimization algorithm for
        locating the nearest extremum. Algorithm UOA.

    Differences from the paper:
        The bounds are derived, not made by hand. A small region alone does not count as a root.
        The region is fitted between the roots of the lower and upper bounds once both exist, and
        its growth compounds. See docs/nearest-root.md.
    """
    options = Options(direction, limit, initial_radius, growth, tol, lipschitz, slope)
    controls = driver.Controls(max_steps, history, progress)
    return _nearest_root(*_prepare(fun, x0, args, options, skip_start), controls)


def nearest_extremum(
    fun: Callable[..., Any],
    x0: Numeric,
    args: tuple[Any, ...] = (),
    direction: Numeric = 1,
    limit: Numeric | None = None,
    kind: str = "min",
    *,
    skip_start: Numeric = False,
    initial_radius: Numeric | None = None,
    growth: Numeric = 2.0,
    lipschitz: Numeric | None = None,
    slope: Callable[..., Any] | None = None,
    tol: Numeric | None = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find the first local extremum of a function from a start, in a given direction.

    This is `nearest_root` applied to the derivative, which may also jump across zero at a kink.
    Inflections are passed, and a level stretch is returned by its first point.

    Args:
        fun: Called as `fun(x, *args)`; returns a real scalar, or an array to find the first
            extremum of any entry. Each entry then has a search of its own.
        x0: The start, a real scalar. If it is an extremum of the wanted kind, it is returned.
        args: Further arguments of `fun`.
        direction: 1 to search rightward, -1 leftward.
        limit: The last point to consider. Reaching it is NO_ROOT, not an extremum.
        kind: "min", "max" or "any".
        skip_start: Whether to leave an extremum at the start, and find the next.
        initial_radius: As for `nearest_root`.
        growth: As for `nearest_root`.
        lipschitz: A bound on the slope of the *derivative* of `fun`.
        slope: A function that bounds the slopes of the *derivative*, as for `nearest_root`.
        tol: As for `nearest_root`.
        max_steps: The step limit, 10,000 by default.
        history: Whether to keep the iterates, or how many.
        progress: Whether to show a progress bar.

    Returns:
        A `Solution`, whose `value` is that of `fun`, with `info["index"]` as for `nearest_root`.

    Examples:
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
    options = Options(direction, limit, initial_radius, growth, tol, lipschitz, slope)
    controls = driver.Controls(max_steps, history, progress)
    return _nearest_extremum(*_prepare(fun, x0, args, options, skip_start), kind, controls)


def _prepare(
    fun: Any, x0: Numeric, args: Any, options: Options, skip_start: Numeric
) -> tuple[Program, Any, Options, Any]:
    check_function(fun, args)
    x0 = as_scalar(x0, "x0")
    options = checked(options, x0, args)
    skip_start = skip_start if isinstance(skip_start, jax.Array) else np.asarray(skip_start)
    if skip_start.shape != () or skip_start.dtype != bool:
        raise ValueError(f"skip_start must be True or False, not {skip_start}.")
    return capture(_flat_result, x0, (fun, args)), x0, options, skip_start


def _flat_result(x: Array, fun: Callable[..., Any], args: tuple[Any, ...]) -> Array:
    """A scalar or a vector, in the precision of x."""
    result = fun(x, *args)
    if isinstance(result, (list, tuple, dict)):
        raise TypeError(
            f"fun must return a real scalar or one array, not a {type(result).__name__}. "
            "Join the entries with jnp.stack."
        )
    if not getattr(result, "ndim", 0):
        return as_objective(result, x, "fun")
    if jnp.iscomplexobj(result) or not result.size:
        raise TypeError(
            f"fun must return real numbers, but its result is {result.dtype}{list(result.shape)}."
        )
    return jnp.ravel(result).astype(x.dtype)


def _entry_of(program: Program, x: Array, index: Array) -> Program:
    """The scalar function that is one entry of a program's result."""
    is_scalar = not program.jaxpr.outvars[0].aval.shape
    return program if is_scalar else trace(lambda x: entry(program(x), index), x)


def _completed(solution: Solution, x_and_value: tuple[Array, Array], index: Array) -> Solution:
    x, value = x_and_value
    index = jnp.where(solution.status == Status.NO_ROOT, -1, index)
    return dataclasses.replace(solution, x=x, value=value, info={"index": index})


@staged
def _nearest_root(
    program: Program, x0: Array, options: Options, skip_start: Array, controls: driver.Controls
) -> Solution:
    frozen = lax.stop_gradient(program)
    search = RootSearch(frozen, march_for(frozen, x0, options, continuous=True))
    monotone = MonotoneSearch(search)

    def to_root() -> tuple[Solution, Array, Array]:
        solution, state = driver.run(search.step, search.init(skip_start), controls, _DEFAULT_STEPS)
        return solution, state.which, entry(state.entries.noise, state.which)

    def to_bracket() -> tuple[Solution, Array, Bracket]:
        first = monotone.init(skip_start)
        solution, state = driver.run(monotone.step, first, controls, _DEFAULT_STEPS)
        return solution, state.search.entries.noise, state.bracket

    if program.jaxpr.outvars[0].aval.shape or controls.watched or not options.reads_program:
        solution, index, noise = one_search(to_root)
    else:
        found, index = one_search(to_bracket), jnp.int32(0)
        solution, noise = one_search(lambda: monotone.finish(*found), in_step=True)
    function = _entry_of(program, x0, index)
    root = implicit.root(function, solution.x, solution.value, noise, solution.success)
    return _completed(solution, root, index)


@staged
def _nearest_extremum(
    program: Program,
    x0: Array,
    options: Options,
    skip_start: Array,
    kind: str,
    controls: driver.Controls,
) -> Solution:
    def of_entry(index: Array) -> tuple[Solution, Array]:
        frozen = _entry_of(lax.stop_gradient(program), x0, index)
        return _extremum_of_scalar(frozen, x0, options, skip_start, kind, controls)

    if shape := program.jaxpr.outvars[0].aval.shape:
        solutions, errors = lax.map(of_entry, jnp.arange(shape[0], dtype=jnp.int32))
        travelled = jnp.abs(solutions.x - lax.stop_gradient(x0))
        distances = jnp.where(solutions.status == Status.NO_ROOT, jnp.inf, travelled)
        index = lax.argmin(distances, 0, jnp.int32)
        solution, error = entry((solutions, errors), index)
    else:
        index = jnp.int32(0)
        solution, error = of_entry(index)
    function = _entry_of(program, x0, index)
    extremum = implicit.extremum(function, solution.x, solution.value, error, solution.success)
    return _completed(solution, extremum, index)


def _extremum_of_scalar(
    frozen: Program,
    x0: Array,
    options: Options,
    skip_start: Array,
    kind: str,
    controls: driver.Controls,
) -> tuple[Solution, Array]:
    """The solution, and the width of its bracket."""
    if options.reads_program:
        gradient = trace(lambda x: derivative(frozen, x), x0)
    else:
        gradient = trace(lambda x: jax.jvp(frozen, (x,), (jnp.ones_like(x),))[1], x0)
    march = march_for(gradient, x0, options, continuous=False)
    search = ExtremumSearch(frozen, gradient, march, kind)

    def solve() -> tuple[Solution, ia.Interval]:
        solution, state = driver.run(search.step, search.init(skip_start), controls, _DEFAULT_STEPS)
        return solution, state.bracket

    solution, bracket = one_search(solve)
    if options.reads_program:
        solution = _refuse_pole(frozen, solution, bracket)
    return solution, bracket.hi - bracket.lo


def _refuse_pole(program: Program, solution: Solution, bracket: ia.Interval) -> Solution:
    """The derivative also changes sign at a pole such as that of 1 / x**2."""
    domain = Ranges()
    (values,) = program.read(domain, [bracket])
    if not domain.owns(values):
        return solution
    is_pole = solution.success & ~ia.is_bounded(values)
    status = jnp.where(is_pole, jnp.int32(Status.DISCONTINUITY), solution.status)
    return dataclasses.replace(solution, status=status, success=solution.success & ~is_pole)
