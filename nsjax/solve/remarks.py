"""What a call outside every transformation adds to a solution that has failed, or was slow."""

import contextlib
import dataclasses

import jax
import numpy as np
from chex import ArrayTree

from nsjax.core.driver import Controls
from nsjax.core.layout import layout_of
from nsjax.core.solution import Solution, with_remarks
from nsjax.core.status import Status
from nsjax.interior.interior_point import InteriorPoint
from nsjax.solve.choice import choose
from nsjax.solve.conflict import least_conflict
from nsjax.solve.non_finite import find_non_finite
from nsjax.solve.pipeline import solve_model
from nsjax.structure.model import Model

# A run of more steps than this is slow enough to say what would have made it quick.
_SLOW_STEPS = 1000
_NAMED_LEFTOVERS = 2


def diagnosed(solution: Solution, model: Model, x0: ArrayTree, is_default: bool) -> Solution:
    """The solution with its conflict narrowed down, and with remarks on the cause of its ending."""
    status = Status(int(np.asarray(solution.status)))
    if status == Status.SUCCESS and not (
        is_default and np.asarray(solution.num_steps) > _SLOW_STEPS
    ):
        return solution
    layout, remarks = layout_of(x0), []
    with contextlib.suppress(Exception):  # no diagnosis is worth the solution
        x = np.asarray(layout.spread(jax.device_get(solution.x)))
        if status == Status.NON_FINITE and (cause := find_non_finite(model, x)):
            remarks.append(cause)
        if is_default:
            leftovers = choose(model, layout.flat).summary.leftovers[:_NAMED_LEFTOVERS]
            remarks += [f"Not read, which costs speed and accuracy: {item}" for item in leftovers]
        if status == Status.INFEASIBLE and "conflict" in solution.info:
            plan = choose(model, layout.flat).plan
            if plan is None or plan.degrees.rows > 1 or plan.summary.leftovers:
                remarks.append("If they are not convex, another start may still meet them.")
            if plan is not None:
                solution = _narrowed(solution, model, [x, np.asarray(layout.spread(x0))])
    return with_remarks(solution, remarks)


def _narrowed(solution: Solution, model: Model, starts: list[np.ndarray]) -> Solution:
    """The result is the first start. It may have drifted too far, and then the user's serves."""

    def solve(model: Model, start: np.ndarray) -> Solution:
        return solve_model(model, start, InteriorPoint(), None, Controls(), None)

    attempts = (least_conflict(model, start, solve) for start in starts)
    if (flat := next(filter(None, attempts), None)) is None:
        return solution
    conflict = {}
    for kind, old in solution.info["conflict"].items():
        leaves, structure = jax.tree.flatten(old)
        parts = np.split(flat[kind], np.cumsum([leaf.size for leaf in leaves])[:-1])
        conflict[kind] = jax.tree.unflatten(
            structure, map(np.reshape, parts, map(np.shape, leaves))
        )
    return dataclasses.replace(
        solution, info=solution.info | {"conflict": jax.device_put(conflict)}
    )
