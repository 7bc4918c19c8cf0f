"""The entry points for minimising on an interval and along a ray."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import Program, trace_objective
from nsjax.core.driver import Controls, run
from nsjax.core.inputs import (
    as_point,
    as_scalar,
    check_function,
    check_method,
    check_range,
    is_traced,
)
from nsjax.core.kernel import one_kernel
from nsjax.core.solution import Solution
from nsjax.core.staging import staged
from nsjax.univariate import implicit
from nsjax.univariate.gill_murray import GillMurray, Safeguarded, Task
from nsjax.univariate.murray_overton import MurrayOverton
from nsjax.univariate.steplength import Steplength

_DEFAULT_METHOD = MurrayOverton()
_DEFAULT_STEPS = 500


def minimize_scalar(
    fun: Callable[..., Any],
    bounds: tuple[Any, Any],
    args: tuple[Any, ...] = (),
    method: Safeguarded = _DEFAULT_METHOD,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of a function of one variable on an interval, ends included.

    Args:
        fun: The function `fun(x, *args)`. It is never evaluated outside the interval.
        bounds: The finite interval `(lower, upper)`.
        args: Further arguments for `fun`.
        method: `MurrayOverton()` or `GillMurray()`.
        tol: The search ends when a minimum is bracketed within `2 * tol * (|x| + s)` of x, where s
            is the width of the interval or 1, whichever is less.
        max_steps: The step limit. A step is one evaluation; the start takes three.
        history: True keeps every iterate, and an integer that many rows.
        progress: Whether to show a live progress bar.

    Returns:
        A `Solution`, whose `x` and `value` are differentiable in `args`, closed-over values and
        `bounds`.

    Example:
        >>> import jax, nsjax
        >>> def shrunk(a):
        ...     return nsjax.minimize_scalar(lambda x: abs(x) + (x - a) ** 2 / 2, (-5, 5)).x
        >>> print(*(f"{number:.3f}" for number in jax.value_and_grad(shrunk)(2.5)))
        1.500 1.000
    """
    _check(fun, args, method, tol)
    if not hasattr(bounds, "__len__") or len(bounds) != 2 or any(end is None for end in bounds):
        raise ValueError(f"bounds must be a pair of numbers (lower, upper), not {bounds!r}.")
    lower, upper = (as_scalar(end, "Each of bounds") for end in bounds)
    if not is_traced((lower, upper)) and not -jnp.inf < float(lower) <= float(upper) < jnp.inf:
        raise ValueError(
            f"bounds must be finite and not crossed, but are ({lower}, {upper}). "
            "To search without an interval, use nsjax.nearest_extremum or nsjax.minimize."
        )
    # A Python number takes the precision of the other end.
    typed = [
        end.dtype for end, raw in zip((lower, upper), bounds, strict=True) if hasattr(raw, "dtype")
    ]
    dtype = max(typed or [lower.dtype], key=lambda dtype: dtype.itemsize)
    ends = lower.astype(dtype), upper.astype(dtype)
    return _on_interval(fun, *ends, args, method, tol, Controls(max_steps, history, progress))


def line_search(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: tuple[Any, ...] = (),
    eta: Any = 0.5,
    initial_step: Any = 1.0,
    method: Safeguarded = _DEFAULT_METHOD,
    *,
    tol: Any = None,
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

    Example:
        >>> import jax.numpy as jnp, nsjax
        >>> fun = lambda x: jnp.abs(x).max()
        >>> solution = nsjax.line_search(fun, [4.0, 1.0], [-1.0, 1.0], eta=1e-3)
        >>> print(f"{solution.x:.3f} {solution.value:.3f}")
        1.500 2.500
    """
    _check(fun, args, method, tol)
    x, direction = as_point(x, "x"), as_point(direction, "direction")
    if jax.tree.map(jnp.shape, x) != jax.tree.map(jnp.shape, direction):
        raise ValueError("direction must have the structure and the shapes of x.")
    eta, initial_step = as_scalar(eta, "eta"), as_scalar(initial_step, "initial_step")
    if not is_traced(eta) and not 0 <= float(eta) < 1:
        raise ValueError(f"eta must be a number in [0, 1), not {eta}.")
    check_range("initial_step", initial_step)
    controls = Controls(max_steps, history, progress)
    return _on_ray(fun, x, direction, args, eta, initial_step, method, tol, controls)


def _check(fun: Any, args: Any, method: Any, tol: Any) -> None:
    check_function(fun, args)
    check_method(method, MurrayOverton, GillMurray)
    if tol is not None:
        check_range("tol", tol)


def _task(method: Safeguarded, program: Program, length: Array, tol: Any) -> Task:
    """`length` is the scale of the absolute tolerance."""
    info = jnp.finfo(length.dtype)
    eps = float(info.eps)
    if tol is None:
        # Values alone locate a smooth minimum only to the square root of the precision.
        tol = max(1e-12, 2 * eps) if method.derivatives else eps**0.5 / 4
    relative = jnp.maximum(jnp.asarray(tol, length.dtype), eps)
    absolute = jnp.maximum(relative * length, float(info.tiny) / eps)
    return Task(method.read(program, length), relative, absolute)


@staged
def _on_interval(
    fun: Callable[..., Any],
    lower: Array,
    upper: Array,
    args: tuple[Any, ...],
    method: Safeguarded,
    tol: Any,
    controls: Controls,
) -> Solution:
    program = trace_objective(lambda x: fun(x, *args), lower)
    frozen, ends, tol = lax.stop_gradient((program, (lower, upper), tol))

    def search() -> tuple[Solution, Array, Array | None]:
        task = _task(method, frozen, jnp.minimum(ends[1] - ends[0], 1), tol)
        step = functools.partial(method.step, task)
        solution, state = run(step, method.init(task, *ends), controls, _DEFAULT_STEPS)
        error = jnp.minimum(state.bracket.radius, 2 * task.tol(solution.x))
        return solution, error, state.bracket.x.total.slope

    return _differentiable(program, lower, upper, *one_kernel(search))


def _differentiable(
    program: Program, lower: Array, upper: Array, solution: Solution, error: Array, slope: Any
) -> Solution:
    """Attach the derivatives: those of an extremum, or of the end that holds the solution."""
    x = solution.x
    inside = implicit.attach(implicit.extremum_rule, program, solution, error)
    held = solution.success if slope is None else solution.success & (slope != 0)
    at_lower, at_upper = held & (x == lower), held & (x == upper)
    end = jnp.where(at_lower, lower, jnp.where(at_upper, upper, x))
    at_end = at_lower | at_upper
    return dataclasses.replace(
        solution,
        x=jnp.where(at_end, end, inside.x),
        value=jnp.where(at_end, _known_value(program, end, solution.value), inside.value),
    )


@jax.custom_jvp
def _known_value(program: Program, x: Array, value: Array) -> Array:
    """`program(x)`, evaluated only for its derivatives."""
    return value


@_known_value.defjvp
def _known_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    apply = clarke(lambda program, x: program(x))
    return _known_value(*primals), jax.jvp(apply, primals[:2], tangents[:2])[1]


def search_ray(
    method: Safeguarded, program: Program, eta: Array, first: Array, tol: Any, controls: Controls
) -> Solution:
    """`line_search` for a program of the step length."""
    program, eta, first, tol = lax.stop_gradient((program, eta, first, tol))

    def solve() -> Solution:
        # The step may be far shorter than the first trial, so the tolerance is almost all relative.
        task = _task(method, program, float(jnp.finfo(first.dtype).eps) * first, tol)
        search = Steplength(method, task, eta, first)
        return run(search.step, search.init(), controls, _DEFAULT_STEPS)[0]

    return one_kernel(solve)


@staged
def _on_ray(
    fun: Callable[..., Any],
    x: Any,
    direction: Any,
    args: tuple[Any, ...],
    eta: Array,
    initial_step: Array,
    method: Safeguarded,
    tol: Any,
    controls: Controls,
) -> Solution:
    dtype = max((leaf.dtype for leaf in jax.tree.leaves(x)), key=lambda dtype: dtype.itemsize)
    eta, first = eta.astype(dtype), initial_step.astype(dtype)

    def along(t: Array) -> Any:
        def moved(x: Array, d: Array) -> Array:
            return x + t.astype(x.dtype) * d.astype(x.dtype)

        return fun(jax.tree.map(moved, x, direction), *args)

    program = trace_objective(along, first)
    solution = search_ray(method, program, eta, first, tol, controls)
    return dataclasses.replace(solution, value=_known_value(program, solution.x, solution.value))
