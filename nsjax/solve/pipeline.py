"""A solve from top to bottom: a short list of stages, each followed by the judge.

A stage runs only where those before it have left the problem open. Each is traced apart, so outside
`jit` a fallback is traced only when a run needs it.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.core.batches import any_member
from nsjax.core.clock import Deadline
from nsjax.core.driver import Controls, map_points
from nsjax.core.layout import Layout, Shaped, layout_of
from nsjax.core.solution import History, Solution, named
from nsjax.core.status import Status
from nsjax.core.trees import coarsest_eps, ravel, tree_where
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.interior.interior_point import InteriorPoint
from nsjax.interior.plan import Plan
from nsjax.judge.comparison import is_better
from nsjax.judge.verdict import Verdict, judge
from nsjax.lagrangian.method import AugmentedLagrangian
from nsjax.runtime.members import holds_anywhere
from nsjax.runtime.staging import staged
from nsjax.solve.choice import FEW_VARIABLES, AnyMethod, choose, descent_method, fallback, insist
from nsjax.solve.stages import Descent, Interior, Multiplying, Search, Split, Stage, Task
from nsjax.splitting.methods import SplittingMethod
from nsjax.structure.convexity import is_certainly_convex
from nsjax.structure.model import Model

# A failed run whose point has grown by more than this factor has probably drifted.
_DRIFT = 100
# A stage goes on from the judge's lower points until it has run this often.
_MOST_RUNS = 8
# From a minimum, a certificate takes a few bundles of cuts: these many steps, and more a variable.
_CERTIFYING_STEPS, _CERTIFYING_STEPS_EACH = 100, 20
# Of the steps of a search with restarts, at most one part in this many is kept for the certificate.
_PARTS = 4


@dataclasses.dataclass(frozen=True)
class _Settings:
    """The static options of a stage. If its step limit is only a `share`, that ends no solve."""

    controls: Controls
    polish: bool | None
    is_share: bool = False


class _Progress(NamedTuple):
    """The result so far, whether another stage should run, and from where."""

    verdict: Verdict
    is_open: Array
    onward: Array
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
    like = layout_of(x0).flat
    stages = _stages(model, like, method, _Settings(controls, polish))
    first, settings = next(stages)
    progress = _begin(first, settings, model, x0, tol, deadline)
    if method is None:
        if (may_be_open := holds_anywhere(progress.is_open)) is None:
            may_be_open = not (isinstance(first, Interior) and _suffices(model, like, first.plan))
        for stage, settings in stages if may_be_open else ():
            progress = _go_on(stage, settings, model, x0, tol, progress)
    return progress.verdict.solution


def _stages(
    model: Model, like: Shaped, method: AnyMethod | None, settings: _Settings
) -> Iterator[tuple[Stage, _Settings]]:
    """A method that the user has named runs alone. The default may be followed by a fallback."""
    if isinstance(method, InteriorPoint):
        yield Interior(InteriorPoint(), insist(model, like), method.smoothing), settings
    elif method is not None:
        yield _stage_of(method), settings
    else:
        yield from _default_stages(model, like, settings)


def _default_stages(
    model: Model, like: Shaped, settings: _Settings
) -> Iterator[tuple[Stage, _Settings]]:
    method, _, _, plan, restarts = choose(model, like)
    controls, steps = settings.controls, settings.controls.max_steps
    steps = descent_method(model).default_steps(like.size) if steps is None else steps
    if controls.history is True:  # the same room for every stage
        controls = dataclasses.replace(controls, history=controls.history_rows(steps, like.size))
    shared = _Settings(controls, settings.polish)

    def share(steps: int) -> _Settings:
        return _Settings(dataclasses.replace(controls, max_steps=steps), settings.polish, True)

    if restarts:
        kept = steps // _PARTS
        if model.equalities is None:  # the search leaves equalities only roughly met
            kept = min(kept, _CERTIFYING_STEPS + _CERTIFYING_STEPS_EACH * like.size)
        yield Search(), share(steps - kept)
        yield Descent(QuasiNewton()), share(kept)
        return
    first = _stage_of(method, plan)
    if isinstance(first, Descent) or (isinstance(first, Multiplying) and like.size > FEW_VARIABLES):
        yield first, settings
        return
    yield first, shared
    second = descent_method(model) if isinstance(first, Multiplying) else fallback(model, like)
    yield _stage_of(second), shared


def _stage_of(method: AnyMethod, plan: Plan | None = None) -> Stage:
    if isinstance(method, InteriorPoint):
        assert plan is not None
        return Interior(method, plan)
    if isinstance(method, AugmentedLagrangian):
        return Multiplying()
    return Split(method) if isinstance(method, SplittingMethod) else Descent(method)


def _suffices(model: Model, like: Shaped, plan: Plan) -> bool:
    """Whether the problem is conic for all values of its traced leaves, and needs no fallback.

    A problem without curvature keeps it, since about one in 250 random linear programs gets its
    status only from the fallback. Most of those are unbounded or infeasible.
    """
    if not plan.is_conic or plan.is_linear:
        return False
    try:
        return is_certainly_convex(model, like)
    except Exception:  # leaving the fallback out only saves time
        return False


@staged
def _begin(
    stage: Stage,
    settings: _Settings,
    model: Model,
    x0: ArrayTree,
    tol: Numeric | None,
    deadline: Deadline | None,
) -> _Progress:
    deadline = deadline and deadline.started((model, x0))
    return _run(stage, settings, model, x0, tol, deadline)


@staged
def _go_on(
    stage: Stage,
    settings: _Settings,
    model: Model,
    x0: ArrayTree,
    tol: Numeric | None,
    progress: _Progress,
) -> _Progress:
    """Run a later stage, for those members of a batch that need it, and keep the better result."""

    def go_on(old: _Progress) -> _Progress:
        new = _run(stage, settings, model, x0, tol, old.deadline, old)
        first, second = old.verdict.solution, new.verdict.solution
        if settings.is_share:  # the stage only tried to certify the point
            is_idle = (second.status == Status.MAX_STEPS) | (second.status == Status.ROUNDING)
            is_idle |= (second.status == Status.NON_FINITE) & jnp.isfinite(first.value)
            second = dataclasses.replace(
                second, status=jnp.where(is_idle, first.status, second.status)
            )
        info = {k: second.info.get(k, jax.tree.map(_unknown, v)) for k, v in first.info.items()}
        verdict = new.verdict._replace(solution=dataclasses.replace(second, info=info))
        verdict = tree_where(is_better(verdict.merit, old.verdict.merit), verdict, old.verdict)
        solution = _counted(first, second, verdict.solution)
        return tree_where(
            old.is_open, new._replace(verdict=verdict._replace(solution=solution)), old
        )

    return lax.cond(any_member(progress.is_open), go_on, lambda old: old, progress)


def _run(
    stage: Stage,
    settings: _Settings,
    model: Model,
    x0: ArrayTree,
    tol: Numeric | None,
    deadline: Deadline | None,
    before: _Progress | None = None,
) -> _Progress:
    """Propose, judge, and attach the derivatives."""
    frozen, start, tol = lax.stop_gradient((model, ravel(x0)[0], tol))
    controls, eps = dataclasses.replace(settings.controls, deadline=deadline), coarsest_eps(x0)
    tol = None if tol is None else jnp.asarray(tol, start.dtype)
    task = Task(tol, eps, controls, settings.polish, jnp.ones_like(start), before is not None)

    def attempt(x: Array, units: Array) -> tuple[_Progress, Any]:
        candidate = stage.propose(frozen, x, task._replace(units=units))
        verdict = judge(frozen, candidate, start, eps)
        found, onward = verdict.solution, candidate.onward
        is_over = found.success | (found.status == Status.TIME_LIMIT)
        is_over |= candidate.is_final & (found.status == candidate.solution.status)
        if controls.max_steps is not None and not settings.is_share:
            is_over |= found.status == Status.MAX_STEPS
        if frozen.bounds is not None:
            is_over |= ~jnp.all(frozen.bounds[0] <= frozen.bounds[1])
        if onward is None:
            is_usable = jnp.isfinite(found.value) & jnp.isfinite(found.stationarity)
            is_usable &= jnp.max(jnp.abs(found.x)) < _DRIFT * (1 + jnp.max(jnp.abs(start)))
            onward = jnp.where(is_usable, found.x, start)
        onward = jnp.where(verdict.is_refuted, found.x, onward)
        return _Progress(verdict, ~is_over, onward, None), candidate.site

    if before is not None:
        given = before.onward, before.verdict.units, before.is_open
        progress, site = _resumed(attempt, stage.resumes, *lax.stop_gradient(given))
    elif stage.resumes:
        progress, site = _resumed(attempt, True, start, task.units, jnp.bool_(True))
    else:
        progress, site = attempt(start, task.units)
    solution = stage.attach(model, progress.verdict.solution, site, task)
    solution = named(_shaped(solution, layout_of(x0)), type(stage.method).__name__)
    return progress._replace(
        verdict=progress.verdict._replace(solution=solution), deadline=deadline
    )


def _resumed(
    attempt: Callable[[Array, Array], tuple[_Progress, Any]],
    resumes: bool,
    x: Array,
    units: Array,
    is_wanted: Array,
) -> tuple[_Progress, Any]:
    """Make the attempt if it is wanted, and if it `resumes`, again while the judge refutes it."""
    closed, shapes = jax.make_jaxpr(attempt, return_shape=True)(x, units)
    structure = jax.tree.structure(shapes)
    blank, site = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def repeat(state: tuple[Array, Array, _Progress, Any]) -> tuple[Array, Array, _Progress, Any]:
        _, runs, old, _ = state
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, old.onward, old.verdict.units)
        new, site = jax.tree.unflatten(structure, leaves)
        found = new.verdict.solution
        found = tree_where(runs > 0, _counted(old.verdict.solution, found, found), found)
        units = jnp.minimum(old.verdict.units, new.verdict.units)
        new = new._replace(verdict=new.verdict._replace(solution=found, units=units))
        return new.verdict.is_refuted & resumes & (runs + 1 < _MOST_RUNS), runs + 1, new, site

    first = blank._replace(onward=x, verdict=blank.verdict._replace(units=units))
    return lax.while_loop(lambda state: state[0], repeat, (is_wanted, jnp.int32(0), first, site))[
        2:
    ]


def _counted(first: Solution, second: Solution, result: Solution) -> Solution:
    """The result of two runs in a row, with the counts and the history of both."""
    status = jnp.where(second.status == Status.TIME_LIMIT, second.status, result.status)
    steps, evals = first.num_steps + second.num_steps, first.num_evals + second.num_evals
    result = dataclasses.replace(result, status=status, num_steps=steps, num_evals=evals)
    if first.history is None or second.history is None:
        return result
    late = second.history._replace(num_evals=second.history.num_evals + first.num_evals)
    row = jnp.arange(len(late.value), dtype=jnp.int32)
    last = jnp.minimum(steps, len(row) - 1)

    def join(early: Array, late: Array, final: Array) -> Array:
        index = row.reshape(-1, *[1] * final.ndim)
        is_late = (index > first.num_steps) & (index < last)
        rows = jnp.where(is_late, jnp.roll(late, first.num_steps, axis=0), early)
        return jnp.where(index == last, final[None], rows)

    final = lax.stop_gradient(History(result.x, result.value, result.stationarity, evals))
    return dataclasses.replace(result, history=jax.tree.map(join, first.history, late, final))


def _unknown(like: Array) -> Array:
    return jnp.full_like(like, jnp.issubdtype(like.dtype, jnp.floating) and jnp.nan)


def _shaped(solution: Solution, layout: Layout) -> Solution:
    """Give the points, and what else belongs to the variables, the structure of the start."""
    info = dict(solution.info)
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
    return dataclasses.replace(map_points(layout.unravel, solution), info=info)
