"""A solve from top to bottom: choose a method, run it, fall back if it fails, attach derivatives.

Each stage is traced apart. Outside `jit` the fallback is traced only when a run needs it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.core.batches import any_member
from nsjax.core.clock import Deadline
from nsjax.core.driver import Controls, map_points
from nsjax.core.layout import Shaped, layout_of
from nsjax.core.precision import most_digits
from nsjax.core.rules import nan_unless
from nsjax.core.solution import Solution, named
from nsjax.core.status import Status
from nsjax.core.trees import coarsest_eps, ravel, tree_where, when
from nsjax.descent import solve as descent
from nsjax.descent.finish.implicit import attach
from nsjax.descent.finish.system import is_cheap
from nsjax.descent.problem import Method, make_problem
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.interior import interior_point
from nsjax.interior.interior_point import InteriorPoint
from nsjax.interior.plan import Plan
from nsjax.runtime.members import holds_anywhere
from nsjax.runtime.staging import staged
from nsjax.solve import stability
from nsjax.solve.choice import FEW_VARIABLES, AnyMethod, choose, descent_method, insist
from nsjax.splitting import methods as splitting
from nsjax.structure.convexity import is_certainly_convex
from nsjax.structure.model import Model

# Beyond this a descent method has limited memory, and will not improve a nearly certified point.
_MANY_VARIABLES = 2000
# A failed run whose point has grown by more than this factor has probably drifted.
_DRIFT = 100


@dataclasses.dataclass(frozen=True)
class _Settings:
    controls: Controls
    polish: bool | None

    def until(self, deadline: Deadline | None) -> "_Settings":
        return _Settings(dataclasses.replace(self.controls, deadline=deadline), self.polish)


class _Attempt(NamedTuple):
    """The first stage's solution, and what a fallback needs to know.

    Attributes:
        solution: The solution.
        failed: Whether a descent method should take over.
        ceiling: The highest value at which that method may claim success. Nearly parallel columns
            mislead its test, so where they were found this is a known lower bound of the objective.
        deadline: The time limit, which has begun to count.
    """

    solution: Solution
    failed: Array
    ceiling: Array | None
    deadline: Deadline | None


def solve_model(
    model: Model,
    x0: ArrayTree,
    method: AnyMethod | None,
    tol: Numeric | None,
    controls: Controls,
    polish: bool | None,
    deadline: Deadline | None = None,
) -> Solution:
    """Minimise a traced model from the pytree `x0`."""
    like, settings = layout_of(x0).flat, _Settings(controls, polish)
    if isinstance(method, InteriorPoint):
        return _interior(
            model, x0, insist(model, like), method.smoothing, tol, deadline, settings
        ).solution
    plan, restarts = None, False
    if method is None:
        method, _, _, plan, restarts = choose(model, like)
    if restarts:

        def certify(start: ArrayTree, limits: Controls, deadline: Deadline | None) -> Solution:
            return _descend(model, start, QuasiNewton(), tol, deadline, _Settings(limits, polish))

        return stability.solve(model, x0, tol, controls, deadline, certify)
    if not isinstance(method, InteriorPoint | splitting.SplittingMethod):
        return _descend(model, x0, method, tol, deadline, settings)

    if controls.history is True and controls.max_steps is None:  # room for either method
        rows = descent_method(model).default_steps(like.size) + 1
        settings = _Settings(dataclasses.replace(controls, history=rows), polish)
    if isinstance(method, InteriorPoint):
        assert plan is not None
        first = _interior(model, x0, plan, None, tol, deadline, settings)
    else:
        first = _split(model, x0, method, tol, deadline, settings)
    if (may_fail := holds_anywhere(first.failed)) is None:
        may_fail = not (isinstance(method, InteriorPoint) and _suffices(model, like, plan))
    return _fall_back(model, x0, first, tol, settings) if may_fail else first.solution


def _suffices(model: Model, like: Shaped, plan: Plan | None) -> bool:
    """Whether the problem is conic for all values of its traced leaves, and needs no fallback.

    A problem without curvature keeps it, since about one in 250 random linear programs gets its
    status only from the fallback. Most of those are unbounded or infeasible.
    """
    if plan is None or not plan.is_conic or plan.is_linear:
        return False
    try:
        return is_certainly_convex(model, like)
    except Exception:  # leaving the fallback out only saves time
        return False


@staged
def _interior(
    model: Model,
    x0: ArrayTree,
    plan: Plan,
    smoothing: Numeric | None,
    tol: Numeric | None,
    deadline: Deadline | None,
    settings: _Settings,
) -> _Attempt:
    start, eps = ravel(x0)[0], coarsest_eps(x0)
    may_settle = tol is None and smoothing is None
    tol = lax.stop_gradient(
        jnp.asarray(InteriorPoint().default_tol(eps) if tol is None else tol, start.dtype)
    )
    deadline = deadline and deadline.started((model, x0))
    options = interior_point.Options(
        settings.until(deadline).controls,
        settings.polish is not False and smoothing is None,
        None if smoothing is None else jnp.asarray(smoothing, start.dtype),
        may_settle,
    )
    solution, is_resolved = interior_point.solve(model, plan, start, tol, eps, options)

    status = solution.status
    final = (status == Status.SUCCESS) | (status == Status.TIME_LIMIT)
    if plan.is_conic:  # these come from certificates
        final |= (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    if settings.controls.max_steps is not None:
        final |= status == Status.MAX_STEPS
    if len(start) > (FEW_VARIABLES if start.dtype == jnp.float32 else _MANY_VARIABLES):
        final |= solution.stationarity**2 < tol
    if model.bounds is not None:
        final |= ~jnp.all(model.bounds[0] <= model.bounds[1])
    ceiling = jnp.where(is_resolved, jnp.inf, tol if plan.summary.is_nonnegative else -jnp.inf)
    return _Attempt(_shaped(solution, InteriorPoint(), x0), ~final, ceiling, deadline)


@staged
def _split(
    model: Model,
    x0: ArrayTree,
    method: splitting.SplittingMethod,
    tol: Numeric | None,
    deadline: Deadline | None,
    settings: _Settings,
) -> _Attempt:
    deadline = deadline and deadline.started((model, x0))
    solution = splitting.solve(method, model, x0, tol, settings.until(deadline).controls)
    # A term that has turned out to be concave stops the method before its first step.
    failed = (solution.status == Status.ROUNDING) & (solution.num_steps == 0)
    if layout_of(x0).flat.size <= FEW_VARIABLES:
        is_cut_short = (solution.status == Status.MAX_STEPS) & (
            settings.controls.max_steps is not None
        )
        failed = ~(solution.success | is_cut_short | (solution.status == Status.TIME_LIMIT))
    return _Attempt(_shaped(solution, method, x0), failed, None, deadline)


@staged
def _descend(
    model: Model,
    x0: ArrayTree,
    method: Method,
    tol: Numeric | None,
    deadline: Deadline | None,
    settings: _Settings,
) -> Solution:
    settings = settings.until(deadline and deadline.started((model, x0)))
    return _shaped(_descent(model, x0, method, tol, settings), method, x0)


def _descent(
    model: Model,
    x0: ArrayTree,
    method: Method,
    tol: Numeric | None,
    settings: _Settings,
    wanted: Array | None = None,
) -> Solution:
    """The flat solution. A fallback runs only if `wanted`, and has a derivative only if cheap."""
    frozen, x0, tol = lax.stop_gradient((model, x0, tol))
    start = ravel(x0)[0]
    problem, cheap = make_problem(method, frozen.objective, x0, tol), is_cheap(model, len(start))
    polish = cheap if settings.polish is None else settings.polish

    def run(_: Any = None) -> tuple[Solution, Array]:
        return descent.solve(frozen, method, problem, start, settings.controls, polish)

    if wanted is None:
        return attach(model, problem, *run())
    closed, shapes = jax.make_jaxpr(run, return_shape=True)()
    leaves, structure = jax.tree.flatten(shapes)
    blank = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
    found = when(wanted, lambda _: jax.core.eval_jaxpr(closed.jaxpr, closed.consts), blank)
    solution, variation = jax.tree.unflatten(structure, found)
    if cheap:
        return attach(model, problem, solution, variation)
    x, value = _without_derivative(model, solution.x, solution.value)
    return dataclasses.replace(solution, x=x, value=value)


@jax.custom_jvp
def _without_derivative(model: Model, x: Array, value: Array) -> tuple[Array, Array]:
    return x, value


@_without_derivative.defjvp
def _nan_if_used(primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    _, x, value = primals
    moving = [t for t in jax.tree.leaves(tangents[0]) if t.dtype != jax.dtypes.float0]
    change = nan_unless(jnp.bool_(False), jnp.sum(jnp.array(list(map(jnp.sum, moving)), x.dtype)))
    return _without_derivative(*primals), (jnp.broadcast_to(change, x.shape), change)


@staged
def _fall_back(
    model: Model, x0: ArrayTree, attempt: _Attempt, tol: Numeric | None, settings: _Settings
) -> Solution:
    """Go on with a descent method, for those members of a batch that need it."""
    first, failed, ceiling, deadline = attempt
    method, settings = descent_method(model), settings.until(deadline)

    def descend(first: Solution) -> Solution:
        usable = jnp.isfinite(first.value) & jnp.isfinite(first.stationarity)
        sizes = [jnp.max(jnp.abs(ravel(x)[0])) for x in (first.x, x0)]
        usable = usable & (sizes[0] < _DRIFT * (1 + sizes[1]))
        start = tree_where(usable, first.x, jax.tree.map(jnp.asarray, x0))
        second = _descent(model, start, method, tol, settings, failed)
        second = _shaped(second if ceiling is None else _below(ceiling, second), method, x0)
        info = {
            key: second.info.get(key, jax.tree.map(_unknown, old))
            for key, old in first.info.items()
        }
        steps, evals = first.num_steps + second.num_steps, first.num_evals + second.num_evals
        second = dataclasses.replace(second, info=info, num_steps=steps, num_evals=evals)
        is_late = failed & (second.status == Status.TIME_LIMIT)
        first = dataclasses.replace(first, status=jnp.where(is_late, second.status, first.status))
        return tree_where(failed & _is_better(second, first), second, first)

    return lax.cond(any_member(failed), descend, lambda first: first, first)


def _below(ceiling: Array, solution: Solution) -> Solution:
    """Withdraw a success above the ceiling. A finite ceiling rules out the other claims too."""
    status = solution.status
    proves = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    refused = (solution.success & (solution.value > ceiling)) | (proves & (ceiling < jnp.inf))
    status = jnp.where(refused, jnp.int32(Status.ROUNDING), status)
    return dataclasses.replace(solution, status=status, success=solution.success & ~refused)


def _unknown(like: Array) -> Array:
    return jnp.full_like(like, like.dtype != bool and jnp.nan)


def _is_better(second: Solution, first: Solution) -> Array:
    """Feasibility counts first, and then the value. A claim is given the benefit of rounding."""
    eps = float(jnp.finfo(first.value.dtype).eps)
    near = eps**0.5
    claims = second.success | (second.status == Status.UNBOUNDED)
    margin = jnp.where(claims, near * (1 + jnp.abs(first.value)), 0)
    is_lower = (second.value <= first.value + margin) | ~jnp.isfinite(first.value)
    is_lower |= second.status == Status.UNBOUNDED  # which a lower first value only confirms
    if "violation" not in first.info:
        return is_lower
    before, after = first.info["violation"], second.info["violation"]
    if_feasible = is_lower & (claims | (after <= near))
    otherwise = claims | (after <= 2 * before) | ~jnp.isfinite(before)
    return jnp.where(before <= most_digits(eps), if_feasible, otherwise)


def _shaped(solution: Solution, method: AnyMethod, x0: ArrayTree) -> Solution:
    """Give the points, and what else belongs to the variables, the structure of `x0`."""
    layout, info = layout_of(x0), dict(solution.info)
    if "multipliers" in info and "conflict" not in info:
        # Without a certificate no row is known to be free of blame.
        is_infeasible = solution.status == Status.INFEASIBLE
        info["conflict"] = {
            kind: jnp.full(rows.shape, is_infeasible) for kind, rows in info["multipliers"].items()
        }

    def shaped(vector: Array) -> Any:
        tree = layout.unravel(vector)
        return jax.tree.map(lambda leaf: leaf != 0, tree) if vector.dtype == bool else tree

    for key, value in info.items():
        if isinstance(value, dict):
            info[key] = {k: shaped(v) if k in ("lower", "upper") else v for k, v in value.items()}
        elif value.shape == layout.flat.shape:
            info[key] = shaped(value)
    solution = dataclasses.replace(map_points(layout.unravel, solution), info=info)
    return named(solution, type(method).__name__)
