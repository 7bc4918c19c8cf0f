"""The rows that a certificate of infeasibility rests on, as `info["conflict"]` marks them.

The iteration ends in the middle of the set of all certificates, where nearly every row has a small
weight. Those with a large one are marked alone if they make a certificate by themselves.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.interior.scaled import Scaled

# A weight is large from this share of the largest.
_LARGE = 0.1
# A weight is none below eps to this power times the largest, which is the certificate's own error.
_NEGLIGIBLE_POWER = 0.4


def conflict_of(problem: Scaled, solution: Solution) -> dict[str, Array]:
    """Masks like the flat multipliers of a solution."""
    rows, units = problem.plan.rows, problem.units
    multipliers = lax.stop_gradient(solution.info["multipliers"])
    sizes = {kind: units.rows[rows.span(kind)] for kind in ("constraints", "equalities")}
    sizes |= zip(("lower", "upper"), problem.plan.by_side(units.rows), strict=True)
    weights = {kind: jnp.abs(y) * sizes[kind] for kind, y in multipliers.items()}
    largest = jnp.max(jnp.concatenate(list(weights.values())))
    marks = {kind: w > problem.eps**_NEGLIGIBLE_POWER * largest for kind, w in weights.items()}
    is_plain = problem.plan.is_conic and problem.plan.ordering.size == problem.plan.size
    if is_plain and rows.bounds and rows.constraints + rows.equalities:
        kept = {k: jnp.where(weights[k] > _LARGE * largest, y, 0) for k, y in multipliers.items()}
        holds, fewer = _with_bounds(problem, solution.x, kept)
        marks = {kind: jnp.where(holds, fewer[kind], marks[kind]) for kind in marks}
    return {kind: mask & (solution.status == Status.INFEASIBLE) for kind, mask in marks.items()}


def _with_bounds(
    problem: Scaled, x: Array, kept: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """Whether the weighted sum of these affine rows is positive in the whole box, and its rows."""
    assert problem.lifted.bounds is not None
    general = {kind: y for kind, y in kept.items() if kind in ("constraints", "equalities")}

    def weighted(x: Array) -> Array:
        values = problem.lifted.terms(x)[1]
        parts = (
            jnp.where(y == 0, 0, y * values[problem.plan.rows.span(k)]) for k, y in general.items()
        )
        return jnp.sum(jnp.concatenate(list(parts)))

    value, slope = jax.value_and_grad(weighted)(x)
    corner = jnp.where(slope == 0, x, jnp.where(slope > 0, *problem.lifted.bounds))
    rounding = problem.eps**0.5 * jnp.sum(jnp.abs(slope) * (jnp.abs(corner) + jnp.abs(x)))
    marks = {kind: y != 0 for kind, y in general.items()} | {"lower": slope > 0, "upper": slope < 0}
    return value + jnp.sum(slope * (corner - x)) > rounding, marks
