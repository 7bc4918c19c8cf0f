"""The entry point for many variables."""

import math
from collections.abc import Sequence
from typing import Any

from chex import Numeric

from nsjax.core.clock import Deadline
from nsjax.core.driver import Controls
from nsjax.core.inputs import check_choice, check_range, is_traced
from nsjax.core.solution import Solution
from nsjax.core.trees import TreeLike
from nsjax.descent.problem import Method
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.interior.interior_point import InteriorPoint
from nsjax.lagrangian.method import AugmentedLagrangian
from nsjax.runtime.staging import is_outermost
from nsjax.solve.pipeline import solve_model
from nsjax.solve.remarks import diagnosed
from nsjax.structure.model import Function, read_problem


def minimize(
    fun: Function,
    x0: TreeLike,
    args: tuple[Any, ...] = (),
    method: Method | InteriorPoint | AugmentedLagrangian | None = None,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int | None = None,
    time_limit: Numeric | None = None,
    history: bool | int = False,
    progress: bool = False,
    polish: bool | None = None,
) -> Solution:
    """Find a local minimum of a function that may have kinks.

    Args:
        fun: The objective `fun(x, *args)`, a real scalar written in `jax.numpy`.
        x0: The start: a number, a list of numbers, an array or a pytree of arrays, real or
            complex. Its dtype sets the precision of the solve. In a model that holds functions,
            such as one of Equinox, the floating arrays are the variables.
        args: Further arguments for `fun`, the constraints and the equalities. New values of arrays
            and floats reuse the traced solver; other values are traced in. pandas frames and
            SciPy's sparse matrices are converted.
        method: `InteriorPoint()`, `AugmentedLagrangian()`, `QuasiNewton()`, `Bundle()`,
            `SmearedGradient()` or `CurveSearch()`. By default it is chosen from the program, as
            `explain` reports.
        constraints: One or more array-valued functions `h(x, *args)` that must not be positive.
        equalities: One or more array-valued functions that must be zero.
        bounds: `(lower, upper)`, each a scalar, a pytree like `x0` or None. No function is
            evaluated outside them.
        tol: The relative tolerance of the stopping test. The default depends on the method and on
            the dtype.
        max_steps: The step limit.
        time_limit: Seconds after which the best point is returned, with `Status.TIME_LIMIT`. They
            count from the start of the run, after tracing, and are checked after each step.
        history: True keeps every iterate in `Solution.history`, and an integer that many rows.
            Inside `jit` or `vmap`, True keeps at most 2**22 numbers unless `max_steps` is given.
        progress: Whether to show a live progress bar.
        polish: Whether to finish with Newton steps on the active kinks and constraints, which land
            on them to rounding. By default it does, unless that would be slow.

    Returns:
        A `Solution`. With constraints or equalities, `info["violation"]` is the largest violation.
        `info["polished"]` says whether the Newton steps gave the result, and `info["multipliers"]`
        holds those of the constraints, equalities and bounds. If they cannot be met,
        `info["conflict"]` marks those that conflict. `info["reason"]` tells apart the causes of one
        status. `x` and `value` are differentiable in `args`, closed-over values and `bounds`.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.minimize(lambda x: jnp.abs(x - 2).sum() + jnp.max(x) / 2, [0, 5])
        >>> print(solution.success, solution.x.round(3))
        True [2. 2.]
    """
    if method is not None:
        _check_method(method)
    if tol is not None:
        check_range("tol", tol)
    if time_limit is not None and (is_traced(time_limit) or time_limit != math.inf):
        check_range("time_limit", time_limit)
    check_choice("polish", polish, (None, False, True))
    controls = Controls(max_steps, history, progress)
    model, x0, embedding = read_problem(fun, x0, args, constraints, equalities, bounds)
    if model.communicates:  # each device would see only its own kinks
        method, polish = method or QuasiNewton(), False
    elif model.spans_processes:  # a factorisation would gather the data
        method = method or AugmentedLagrangian()
    deadline = None if time_limit is None else Deadline(1.0 * time_limit)
    solution = solve_model(model, x0, method, tol, controls, polish, deadline=deadline)
    if is_outermost():
        kept: Any = solution.history
        if history is True and deadline is None and solution.num_steps >= len(kept.value):
            # The rows ran out. The same run again fills as many as it needs.
            controls = Controls(max_steps, int(solution.num_steps) + 1, progress)
            solution = solve_model(model, x0, method, tol, controls, polish, deadline=None)
        solution = diagnosed(solution, model, x0, is_default=method is None)
    return embedding.restore(solution, x0)


def _check_method(method: Any) -> None:
    # CurveSearch is defined in a layer above this one, so methods are known by what they offer.
    if isinstance(method, type) or not hasattr(method, "default_tol"):
        raise TypeError(
            "method must be one of the objects nsjax.InteriorPoint(), nsjax.AugmentedLagrangian(), "
            "nsjax.QuasiNewton(), nsjax.Bundle(), nsjax.SmearedGradient(), nsjax.CurveSearch(), "
            f"not {method!r}."
        )
