"""The default route for a model with the eigenvalues of a matrix that is not symmetric.

A search with restarts finds the point. `QuasiNewton` then tries briefly to certify it, which it can
unless eigenvalues have merged there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.calculus.tangents.survey import names_in
from nsjax.core.batches import any_member
from nsjax.core.clock import Deadline
from nsjax.core.driver import Controls, map_points, run
from nsjax.core.inputs import is_traced
from nsjax.core.layout import layout_of
from nsjax.core.solution import History, Solution, named
from nsjax.core.status import Status, first_status
from nsjax.core.trees import ravel, tree_where
from nsjax.descent.finish.implicit import attach
from nsjax.descent.problem import make_problem
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.restarts import Restarts
from nsjax.runtime.members import holds_anywhere
from nsjax.runtime.staging import staged
from nsjax.structure.model import Model

# From a minimum, a certificate takes a few bundles of cuts: these many steps, and more a variable.
_CERTIFYING_STEPS = 100
_CERTIFYING_STEPS_EACH = 20
# Of a step limit that the user has set, one part in this many is kept for the certificate.
_PARTS = 4


def has_general_eigenvalues(model: Model) -> bool:
    """Whether the objective or a constraint calls `eigvals`, and so may not be Lipschitz."""
    return any("eig" in names_in(program.jaxpr) for program in model[:3] if program is not None)


def solve(
    model: Model,
    x0: ArrayTree,
    tol: Numeric | None,
    controls: Controls,
    deadline: Deadline | None,
    descend: Callable[[Any, Controls, Deadline | None], Solution],
) -> Solution:
    """Minimise from the pytree `x0`. `descend` runs `QuasiNewton` from a start like it."""
    size, total = layout_of(x0).flat.size, controls.max_steps
    total = QuasiNewton().default_steps(size) if total is None else total
    kept = total // _PARTS
    if model.equalities is None:  # the search leaves equalities only roughly met
        kept = min(kept, _CERTIFYING_STEPS + _CERTIFYING_STEPS_EACH * size)
    rows = total + 1 if controls.history is True else int(controls.history)
    limits = Controls(total - kept, rows, controls.progress)
    first, start, wanted, deadline = _search(model, x0, tol, deadline, limits)

    def certify(first: Solution) -> Solution:
        return _combined(first, descend(start, Controls(kept, rows), deadline), wanted)

    if holds_anywhere(wanted) is False:
        return first
    if is_traced(wanted):
        return lax.cond(any_member(wanted), certify, lambda first: first, first)
    return certify(first)


@staged
def _search(
    model: Model, x0: ArrayTree, tol: Numeric | None, deadline: Deadline | None, controls: Controls
) -> tuple[Solution, Any, Array, Deadline | None]:
    """The search's result, the method's start, whether that could succeed, and its deadline."""
    deadline = deadline and deadline.started((model, x0))
    controls = dataclasses.replace(controls, deadline=deadline)
    frozen, x0, tol = lax.stop_gradient((model, x0, tol))
    (x, unravel), options = ravel(x0), QuasiNewton()
    problem = make_problem(options, frozen.objective, x0, tol)
    search = Restarts(frozen, options, problem, x)
    found, state = run(search.step, search.init(), controls, options.default_steps(len(x)))
    ran_off = found.status == Status.UNBOUNDED  # only the method has the evidence for that claim
    wanted = ~state.is_sharp | ran_off | (model.equalities is not None)
    start = unravel(jnp.where(ran_off, x, found.x))
    status = jnp.where(ran_off, jnp.int32(Status.STALLED), found.status)
    found = dataclasses.replace(found, status=status, info=_info(frozen, found.x, unravel))
    found = named(attach(model, problem, found, jnp.ones_like(x)), "QuasiNewton")
    return map_points(unravel, found), start, wanted, deadline


def _info(model: Model, x: Array, unravel: Callable[[Array], Any]) -> dict[str, Any]:
    """The usual entries. There are no multipliers without a certificate."""
    info: dict[str, Any] = {"polished": jnp.bool_(False)}
    rows = {"constraints": model.constraints, "equalities": model.equalities}
    multipliers = {name: _unknown(program(x)) for name, program in rows.items() if program}
    if multipliers:
        info["violation"] = jnp.max(model.violations(x))
    if model.bounds is not None:
        multipliers |= dict.fromkeys(("lower", "upper"), unravel(_unknown(x)))
    conflict = jax.tree.map(lambda rows: jnp.zeros(rows.shape, bool), multipliers)
    return info | {"multipliers": multipliers, "conflict": conflict} if multipliers else info


def _unknown(like: Array) -> Array:
    return jnp.full_like(like, jnp.nan)


@staged
def _combined(first: Solution, second: Solution, wanted: Array) -> Solution:
    """The method's result if it makes a claim or is better, and otherwise that of the search."""
    claims = second.success | (second.status == Status.UNBOUNDED)
    improves, is_infeasible = second.value <= first.value, jnp.bool_(False)
    if "violation" in first.info:
        old, new = first.info["violation"], second.info["violation"]
        improves = (new < old) | ((new == old) & improves)
        is_infeasible = (second.status == Status.INFEASIBLE) & (old > 0)
    is_fault = (second.status == Status.INVALID_INPUT) | ~jnp.isfinite(first.value)
    is_fault |= second.status == Status.TIME_LIMIT
    status = first_status((claims | is_fault | is_infeasible, second.status), (True, first.status))
    info = {key: second.info.get(key, blank) for key, blank in first.info.items()}
    result = dataclasses.replace(
        tree_where(claims | improves, dataclasses.replace(second, info=info), first),
        status=status,
        num_steps=first.num_steps + second.num_steps,
        num_evals=first.num_evals + second.num_evals,
    )
    if "conflict" in info:
        result = dataclasses.replace(result, info=result.info | {"conflict": info["conflict"]})
    if first.history is not None:
        result = dataclasses.replace(result, history=_joined(first, second, result))
    return tree_where(wanted, result, first)


def _joined(first: Solution, second: Solution, result: Solution) -> History:
    """The rows of both runs, of which the last is the result."""
    early: Any = first.history
    late: Any = second.history
    late = late._replace(num_evals=late.num_evals + first.num_evals)
    row = jnp.arange(len(early.value), dtype=jnp.int32)
    last = jnp.minimum(result.num_steps, len(row) - 1)
    final = History(result.x, result.value, result.stationarity, result.num_evals)

    def join(early: Array, late: Array, final: Array) -> Array:
        index = row.reshape(-1, *[1] * final.ndim)
        is_late = (index > first.num_steps) & (index < last)
        rows = jnp.where(is_late, jnp.roll(late, first.num_steps, axis=0), early)
        return jnp.where(index == last, final[None], rows)

    return jax.tree.map(join, early, late, final)
