"""`all_roots`: the search for the nearest root, carried on past each root that it finds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture_objective
from nsjax.calculus.program import Program
from nsjax.core import driver
from nsjax.core.inputs import check_count, check_function
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import set_row, tree_where, when
from nsjax.runtime.kernel import one_search
from nsjax.runtime.staging import staged
from nsjax.univariate import implicit
from nsjax.univariate.inputs import as_interval
from nsjax.univariate.nearest.options import Options, checked, march_for
from nsjax.univariate.nearest.root import RootSearch, RootState

# The steps of one search, and for each root those of a multiple one, which converges linearly.
_DEFAULT_STEPS = 10_000
_STEPS_PER_ROOT = 500


class _Roots(NamedTuple):
    x: Array
    value: Array
    noise: Array


class _State(NamedTuple):
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    search: RootState
    roots: _Roots
    num_roots: Array


def all_roots(
    fun: Callable[..., Any],
    bounds: tuple[Any, Any],
    args: tuple[Any, ...] = (),
    max_roots: int = 16,
    *,
    lipschitz: Numeric | None = None,
    slope: Callable[..., Any] | None = None,
    max_steps: int | None = None,
    history: bool | int = False,
    progress: bool = False,
) -> Solution:
    """Find every root of a function on an interval, ends included.

    None is skipped, however narrow, and none needs a change of sign. Poles and jumps across zero
    are no roots, and are passed. A stretch of zeros counts once, by its first point.

    Args:
        fun: Called as `fun(x, *args)`; returns a real scalar. It may have kinks and jumps.
        bounds: The finite interval `(lower, upper)`.
        args: Further arguments of `fun`.
        max_roots: The length of the result, a Python integer.
        lipschitz: As for `nearest_root`.
        slope: As for `nearest_root`.
        max_steps: The step limit; by default 10,000, and 500 more for each of `max_roots`.
        history: Whether to keep the points that the search visits, or how many.
        progress: Whether to show a progress bar.

    Returns:
        A `Solution`. Its `x` holds the roots in ascending order, and its `value` the function
        there; both are padded with NaN. `info["count"]` is the number of roots. Success means that
        the list is complete, also if it is empty. With any other status, such as TOO_MANY_ROOTS,
        it holds the first roots. They are differentiable in `args` and in closed-over values.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.all_roots(lambda x: jnp.abs(x * x - 2) - 1, (0, 3), max_roots=3)
        >>> print(*(f"{x:.4f}" for x in solution.x), solution.info["count"])
        1.0000 1.7321 nan 2

    References:
        The steps are those of `nearest_root`.
    """
    check_function(fun, args)
    check_count("max_roots", max_roots)
    lower, upper = as_interval(bounds, "To search without an interval, use nsjax.nearest_root.")
    options = checked(Options(lipschitz=lipschitz, slope=slope), lower, args)
    program = capture_objective(fun, lower, args)
    controls = driver.Controls(max_steps, history, progress)
    with jax.debug_nans(False):  # the padding is no fault
        return _all_roots(program, lower, upper, options, int(max_roots), controls)


@staged
def _all_roots(
    program: Program,
    lower: Array,
    upper: Array,
    options: Options,
    max_roots: int,
    controls: driver.Controls,
) -> Solution:
    # An interval that is not finite is reported as INVALID_INPUT.
    limit = jnp.where(jnp.isfinite(upper), upper, jnp.nan)
    radius = jnp.maximum(upper / 2 - lower / 2, jnp.finfo(lower.dtype).tiny)
    options = options._replace(limit=limit, initial_radius=radius)
    frozen = lax.stop_gradient(program)
    search = RootSearch(frozen, march_for(frozen, lower, options, continuous=True))

    def step(state: _State) -> _State:
        return _collect(search, search.step(state.search), state.roots, state.num_roots)

    def solve() -> tuple[Solution, _Roots, Array]:
        roots = _Roots(*jnp.zeros((3, max_roots), lower.dtype))
        first = _collect(search, search.init(jnp.bool_(False)), roots, jnp.int32(0))
        default_steps = _DEFAULT_STEPS + _STEPS_PER_ROOT * max_roots
        solution, state = driver.run(step, first, controls, default_steps)
        return solution, state.roots, state.num_roots

    solution, roots, count = one_search(solve)
    is_root = jnp.arange(max_roots, dtype=count.dtype) < count
    x, value = jax.vmap(lambda *root: implicit.root(program, *root))(*roots, is_root)
    return dataclasses.replace(
        solution,
        x=jnp.where(is_root, x, jnp.nan),
        value=jnp.where(is_root, value, jnp.nan),
        info={"count": count},
    )


def _collect(search: RootSearch, state: RootState, roots: _Roots, count: Array) -> _State:
    """Record a root that the search has stopped at, and send it on from there or from a jump."""
    is_root, has_room = state.status == Status.SUCCESS, count < len(roots.x)
    root = _Roots(state.x, state.value, state.entries.noise)
    roots = when(is_root & has_room, lambda roots: set_row(roots, count, root), roots)
    goes_on = is_root | (state.status == Status.DISCONTINUITY)
    # The domain may end where the interval does, with a root.
    is_at_end = search.march.remaining(state.x) <= 2 * search.march.resolution(state.x)
    has_ended = (state.status == Status.NON_FINITE) & (state.entries.sign == 0) & is_at_end
    status = first_status(
        (is_root & ~has_room, Status.TOO_MANY_ROOTS),
        ((state.status == Status.NO_ROOT) | has_ended, Status.SUCCESS),
        (~goes_on, state.status),
    )
    return _State(
        x=state.x,
        value=state.value,
        stationarity=jnp.where(status == Status.SUCCESS, 0, state.stationarity),
        num_evals=state.num_evals,
        status=status,
        search=tree_where(goes_on, search.leave(state), state),
        roots=roots,
        num_roots=count + (is_root & has_room).astype(count.dtype),
    )
