"""The entry points for minimising on an interval and along a ray."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture_objective
from nsjax.calculus.program import Program
from nsjax.core.driver import Controls, run
from nsjax.core.inputs import (
    as_point,
    as_scalar,
    check_function,
    check_method,
    check_range,
    is_traced,
)
from nsjax.core.solution import History, Solution, named
from nsjax.core.status import Cause, Status, first_cause, first_status
from nsjax.core.trees import TreeLike, set_row, tree_where
from nsjax.runtime.kernel import one_search
from nsjax.runtime.staging import staged
from nsjax.univariate import implicit, poles
from nsjax.univariate.bracket import noise_of
from nsjax.univariate.branch_and_bound import BranchAndBound, GlobalSearch
from nsjax.univariate.confirmation import Confirmed, confirming_distance
from nsjax.univariate.gill_murray import GillMurray, Safeguarded, Task
from nsjax.univariate.inputs import as_interval
from nsjax.univariate.murray_overton import MurrayOverton
from nsjax.univariate.plateau import Surveyed
from nsjax.univariate.steplength import Steplength

_DEFAULT_METHOD = MurrayOverton()
# Enough for golden section to reach any tolerance, several times over.
_DEFAULT_STEPS = 500
_DEFAULT_GLOBAL_STEPS = 10_000
# The default tolerance, unless it is below two rounding errors. A superlinear search overshoots it.
_DEFAULT_TOL = 1e-12
# Values alone locate a smooth minimum only to this share of the square root of the precision.
_VALUES_ONLY_SHARE = 1 / 4


def minimize_scalar(
    fun: Callable[..., Any],
    bounds: tuple[Any, Any],
    args: tuple[Any, ...] = (),
    method: Safeguarded | BranchAndBound = _DEFAULT_METHOD,
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find a minimum of a function of one variable on an interval, ends included.

    Args:
        fun: The function `fun(x, *args)`. It is never evaluated outside the interval.
        bounds: The finite interval `(lower, upper)`.
        args: Further arguments for `fun`.
        method: `MurrayOverton()` or `GillMurray()` for a local minimum, and `BranchAndBound()` for
            the global one.
        tol: A local search ends when a minimum is bracketed within `2 * tol * (|x| + s)` of x,
            where s is the width of the interval or 1, whichever is less. `BranchAndBound` ends
            when no value can be lower by `tol * (|f| + s)`, where s is the range of the values
            seen or 1, whichever is less.
        max_steps: The step limit. A step is one evaluation. The start takes three, and the
            survey of a plateau some dozens.
        history: True keeps every iterate, and an integer that many rows.
        progress: Whether to show a live progress bar.

    Returns:
        A `Solution`, whose `x` and `value` are differentiable in `args`, closed-over values and
        `bounds`. `info["reason"]` marks an ending on a plateau or next to a value of minus
        infinity, and `BranchAndBound` adds `info["lower_bound"]`.

    Examples:
        >>> import jax, nsjax
        >>> def shrunk(a):
        ...     return nsjax.minimize_scalar(lambda x: abs(x) + (x - a) ** 2 / 2, (-5, 5)).x
        >>> print(*(f"{number:.3f}" for number in jax.value_and_grad(shrunk)(2.5)))
        1.500 1.000
    """
    _check(fun, args, tol)
    check_method(method, MurrayOverton, GillMurray, BranchAndBound)
    remedy = "To search without an interval, use nsjax.nearest_extremum or nsjax.minimize."
    lower, upper = as_interval(bounds, remedy)
    program = capture_objective(fun, lower, args)
    return _on_interval(program, lower, upper, method, tol, Controls(max_steps, history, progress))


def line_search(
    fun: Callable[..., Any],
    x: TreeLike,
    direction: TreeLike,
    args: tuple[Any, ...] = (),
    eta: Numeric = 0.5,
    initial_step: Numeric = 1.0,
    method: Safeguarded = _DEFAULT_METHOD,
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find a step t > 0 that lowers `fun(x + t * direction, *args)` enough.

    Args:
        fun: A real scalar function.
        x: The start, an array or a pytree of arrays.
        direction: A direction of descent, shaped like `x`.
        args: Further arguments for `fun`.
        eta: In [0, 1). The search stops once the slope, or the distance to the kink that it is
            heading for, is this fraction of that at the start. Near 0 the search is exact.
        initial_step: The first trial.
        method: `MurrayOverton()` or `GillMurray()`.
        tol: It also stops when a minimum is bracketed within `2 * tol * t`.
        max_steps: The step limit.
        history: True keeps every iterate, and an integer that many rows.
        progress: Whether to show a live progress bar.

    Returns:
        A `Solution` whose `x` is the step length. `num_evals` does not count the start. The step
        is treated as a constant by JAX's derivatives.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> fun = lambda x: jnp.abs(x).max()
        >>> solution = nsjax.line_search(fun, [4.0, 1.0], [-1.0, 1.0], eta=1e-3)
        >>> print(f"{solution.x:.3f} {solution.value:.3f}")
        1.500 2.500
    """
    _check(fun, args, tol)
    check_method(method, MurrayOverton, GillMurray)
    x, direction = as_point(x, "x"), as_point(direction, "direction")
    if jax.tree.map(jnp.shape, x) != jax.tree.map(jnp.shape, direction):
        raise ValueError("direction must have the structure and the shapes of x.")
    eta, initial_step = as_scalar(eta, "eta"), as_scalar(initial_step, "initial_step")
    if not is_traced(eta) and not 0 <= float(eta) < 1:
        raise ValueError(f"eta must be a number in [0, 1), not {eta}.")
    check_range("initial_step", initial_step)
    controls = Controls(max_steps, history, progress)
    dtypes = (jax.typeof(leaf).dtype for leaf in jax.tree.leaves(x))
    step = jax.ShapeDtypeStruct((), max(dtypes, key=lambda dtype: dtype.itemsize))
    program = capture_objective(_along, step, (fun, x, direction, args))
    return _on_ray(program, eta, initial_step, method, tol, controls)


def _check(fun: Any, args: Any, tol: Numeric | None) -> None:
    check_function(fun, args)
    if tol is not None:
        check_range("tol", tol)


def _default_tol(eps: float) -> float:
    return max(_DEFAULT_TOL, 2 * eps)


def _task(method: Safeguarded, program: Program, length: Array, tol: Numeric | None) -> Task:
    """`length` is the scale of the absolute tolerance."""
    info = jnp.finfo(length.dtype)
    eps = float(info.eps)
    if tol is None:
        tol = _default_tol(eps) if method.derivatives else _VALUES_ONLY_SHARE * eps**0.5
    relative = jnp.maximum(jnp.asarray(tol, length.dtype), eps)
    absolute = jnp.maximum(relative * length, float(info.tiny) / eps)
    return Task(method.read(program, length), relative, absolute)


class _Minimum(NamedTuple):
    """A solution, with the error in x and the slope there, if known, for its derivatives."""

    solution: Solution
    error: Array
    slope: Array | None


@staged
def _on_interval(
    program: Program,
    lower: Array,
    upper: Array,
    method: Safeguarded | BranchAndBound,
    tol: Numeric | None,
    controls: Controls,
) -> Solution:
    frozen, (a, b), tol = lax.stop_gradient((program, (lower, upper), tol))

    def search() -> _Minimum:
        if isinstance(method, BranchAndBound):
            return _global(method, frozen, a, b, tol, controls)
        return _local(method, frozen, (a, a / 2 + b / 2, b), tol, controls)

    solution = implicit.minimum_on_interval(program, lower, upper, *one_search(search))
    return named(solution, type(method).__name__)


def _local(
    method: Safeguarded,
    program: Program,
    points: tuple[Array, Array, Array],
    tol: Numeric | None,
    controls: Controls,
) -> _Minimum:
    """A search from the ends of an interval and a point between them."""
    task = _task(method, program, jnp.minimum(points[2] - points[0], 1), tol)
    search = Surveyed(Confirmed(method, task, points[0], points[2]))
    solution, (state, reason) = run(search.step, search.init(points[1]), controls, _DEFAULT_STEPS)
    bracket = state.search.bracket
    error = jnp.minimum(bracket.radius, 2 * task.tol(solution.x))

    # Once minus infinity has been seen, a pole and a minimum both need more evidence.
    is_beside = solution.status == Status.UNBOUNDED
    is_doubted = is_beside | (solution.success & ~jnp.isnan(state.pit))
    ends, centre = (points[0], points[2]), jnp.where(is_beside, state.pit, solution.x)
    near, far = 2 * task.tol(centre), confirming_distance(centre, *ends)
    distances = jnp.where(is_beside, poles.toward_pole(near), poles.evenly(far))
    rises = poles.rises(program, centre, distances, ends, is_doubted)
    underflows = jnp.where(
        is_beside, ~poles.is_pole(rises), poles.is_noisy(rises, noise_of(bracket.x))
    )
    at_pit = is_beside & (~underflows | (solution.value == jnp.inf))
    solution = _ended(
        solution,
        first_status((underflows, Status.ROUNDING), (True, solution.status)),
        x=jnp.where(at_pit, state.pit, solution.x),
        value=jnp.where(at_pit, -jnp.inf, solution.value),
        info={"reason": first_cause((underflows, Cause.MINUS_INFINITY), (True, reason))},
    )
    return _Minimum(solution, error, bracket.x.total.slope)


def _ended(solution: Solution, status: Array, **changes: Any) -> Solution:
    """The solution with another ending, which is also the last row of its history."""
    found = dataclasses.replace(
        solution, status=status, success=status == Status.SUCCESS, **changes
    )
    if found.history is None:
        return found
    last = jnp.minimum(found.num_steps, len(found.history.value) - 1)
    row = History(found.x, found.value, found.stationarity, found.num_evals)
    return dataclasses.replace(found, history=set_row(found.history, last, row))


def _global(
    method: BranchAndBound,
    program: Program,
    lower: Array,
    upper: Array,
    tol: Numeric | None,
    controls: Controls,
) -> _Minimum:
    """Branch and bound settles the value, and a local search from its best point settles x."""
    tol = _default_tol(float(jnp.finfo(lower.dtype).eps)) if tol is None else tol
    search = GlobalSearch(program, lower, upper, jnp.asarray(tol, lower.dtype), method.queue_size)
    solution, state = run(search.step, search.init(), controls, _DEFAULT_GLOBAL_STEPS)
    inner = jnp.where(state.value == -jnp.inf, lower / 2 + upper / 2, state.x)
    finish, error, slope = _local(_DEFAULT_METHOD, program, (lower, inner, upper), None, Controls())

    # Minus infinity at a point to which the function does not fall is an underflow.
    has_pit = (state.value == -jnp.inf) & (finish.status != Status.UNBOUNDED)
    gap = 2 * _task(_DEFAULT_METHOD, program, jnp.minimum(upper - lower, 1), None).tol(state.x)
    rises = poles.rises(program, state.x, poles.toward_pole(gap), (lower, upper), has_pit)
    underflows = has_pit & ~poles.is_pole(rises)

    # Close to a smooth minimum, slopes tell a better point where values differ only by rounding.
    is_better = underflows | (finish.value <= state.value + (state.value - search.cutoff(state)))
    x, value = tree_where(is_better, (finish.x, finish.value), (state.x, state.value))
    state = search.judge(state._replace(value=jnp.minimum(value, state.value)))
    status = first_status(
        (solution.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
        (underflows, Status.ROUNDING),
        (state.status == Status.RUNNING, Status.MAX_STEPS),
        (True, state.status),
    )
    reason = first_cause((underflows, Cause.MINUS_INFINITY))
    solution = _ended(
        solution,
        status,
        x=x,
        value=value,
        num_evals=solution.num_evals + finish.num_evals,
        stationarity=state.stationarity,
        info={"lower_bound": search.lower_bound(state), "reason": reason},
    )
    return _Minimum(solution, error, slope)


def search_ray(
    method: Safeguarded,
    program: Program,
    eta: Array,
    first: Array,
    tol: Numeric | None,
    controls: Controls,
) -> Solution:
    """`line_search` for a program of the step length."""
    program, eta, first, tol = lax.stop_gradient((program, eta, first, tol))

    def solve() -> Solution:
        # The step may be far shorter than the first trial, so the tolerance is almost all relative.
        task = _task(method, program, float(jnp.finfo(first.dtype).eps) * first, tol)
        search = Steplength(
            method, task._replace(evaluator=poles.walled(task.evaluator)), eta, first
        )
        return run(search.step, search.init(), controls, _DEFAULT_STEPS)[0]

    return one_search(solve)


def _along(t: Array, fun: Callable[..., Any], x: ArrayTree, direction: ArrayTree, args: Any) -> Any:
    def moved(x: Array, d: Array) -> Array:
        return x + t.astype(x.dtype) * d.astype(x.dtype)

    return fun(jax.tree.map(moved, x, direction), *args)


@staged
def _on_ray(
    program: Program,
    eta: Array,
    first: Array,
    method: Safeguarded,
    tol: Numeric | None,
    controls: Controls,
) -> Solution:
    dtype = program.jaxpr.outvars[0].aval.dtype
    solution = search_ray(method, program, eta.astype(dtype), first.astype(dtype), tol, controls)
    # A search that is blocked has come to the end of the domain, an overflow or a pole.
    frozen, t, info = lax.stop_gradient(program), solution.x, jnp.finfo(dtype)
    is_blocked = (solution.status == Status.NON_FINITE) & (t > 0)
    gap = 2 * _task(method, frozen, jnp.zeros_like(t), lax.stop_gradient(tol)).tol(t)
    overflows = is_blocked & (solution.value < -(float(info.max) ** 0.5))
    falls_in = poles.is_pole(poles.rises(frozen, t, poles.toward_pole(gap), (0 * t, t), is_blocked))
    status = first_status((overflows | falls_in, Status.UNBOUNDED), (True, solution.status))
    value = implicit.known_value(program, t, solution.value)
    return named(dataclasses.replace(solution, value=value, status=status), type(method).__name__)
