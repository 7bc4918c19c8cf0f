"""From the end of the iteration and of the finish to a candidate for the judge."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm
from nsjax.core.precision import few_digits, is_double
from nsjax.core.solution import Solution
from nsjax.core.status import Cause, Status, first_cause, first_status
from nsjax.core.trees import tree_where
from nsjax.interior.iterate import Tested
from nsjax.interior.scaled import Scaled
from nsjax.judge.candidate import Candidate, Certificate
from nsjax.linear.indexing import fetch

# A ray is tried on the user's functions this far along, in the scaled problem.
_FAR = 1e3
# Rounding stops a degenerate problem early, above all a semidefinite one. The error may then be so
# many times the default tolerance. The first gives the 1e-8 of Clarabel and PIQP.
_SETTLED, _SETTLED_MATRICES = 10, 100


class Outcome(NamedTuple):
    """The iteration's solution and best point, the finish's point, and a ray with its origin."""

    solution: Solution
    best: Tested
    landed: Tested | None
    ray: tuple[Array, Array] | None


def candidate_of(problem: Scaled, tol: Array, outcome: Outcome, may_settle: bool) -> Candidate:
    """The finish's point if it has passed, and otherwise the iteration's. That is also the site."""
    solution, found, plan = outcome.solution, outcome.best, problem.plan
    landed = jnp.bool_(False)
    if outcome.landed is not None:
        landed = outcome.landed.error <= tol
        found = tree_where(landed, outcome.landed, found)
    is_sound, gradient = _is_stationary(problem, found, tol)
    if may_settle and plan.is_conic and is_double(problem.eps):
        # As in those solvers, the gap includes the slope's effect over the whole of z. That is not
        # asked of a semidefinite problem, whose optimum may be approached only as z grows.
        error, most = found.error, _SETTLED_MATRICES * tol
        if not plan.rows.matrices:
            effect = jnp.abs(inner(gradient, found.z)) / found.scale
            error, most = jnp.maximum(error, effect), _SETTLED * tol
        settles = (solution.status == Status.ROUNDING) & ~landed & (error < most)
        tol = jnp.where(settles, jnp.maximum(found.error, tol), tol)
    passed = found.error <= tol
    if outcome.landed is not None:  # the iterates drift where the matrix is singular
        passed &= landed | ~problem.units.is_singular
    is_doubted = passed | (solution.status == Status.SUCCESS)
    if plan.summary.is_partial:  # the lifted form is then no relaxation
        is_doubted |= solution.status == Status.INFEASIBLE
    status = first_status(
        (passed & is_sound, Status.SUCCESS), (is_doubted, Status.ROUNDING), (True, solution.status)
    )

    z, far = found.z, None
    if outcome.ray is not None:
        origin, ray = outcome.ray
        z = jnp.where(status == Status.UNBOUNDED, origin, z)
        far = (origin + _FAR * (1 + norm(problem.magnitude(origin))) * ray)[: plan.size]
    info: dict[str, Any] = {"polished": landed, "tol": tol}
    if multipliers := _multipliers(problem, found.multipliers):
        info["multipliers"] = multipliers
    error = jnp.where(is_doubted & (status != Status.SUCCESS), jnp.inf, found.error)
    solution = dataclasses.replace(
        solution, x=z[: plan.size], value=found.value, status=status, stationarity=error, info=info
    )
    is_exact = problem.smoothing is None  # a barrier keeps each epigraph variable above its kink
    limits = slice(plan.rows.span("constraints").start, plan.rows.span("equalities").stop)
    certificate = Certificate(
        level=found.value if is_exact else None,
        resolution=found.slack(tol),
        row_sizes=problem.units.rows[limits],
        slope_error=found.error * problem.eps / problem.units.rounding,
        gradient=gradient[: plan.size] if is_exact and not plan.is_conic else None,
    )
    is_concave = ~jnp.all(problem.lifted.low <= problem.lifted.high)
    cause = first_cause(
        ((status == Status.INVALID_INPUT) & is_concave, Cause.CONCAVE_WEIGHT),
        ((status == Status.ROUNDING) & ~problem.is_resolved, Cause.PARALLEL_COLUMNS),
    )
    is_regular = not (is_exact and (plan.summary.leftovers or plan.summary.is_partial))
    return Candidate(solution, tol, certificate, far, cause, is_regular, site=found)


def _is_stationary(problem: Scaled, found: Tested, tol: Array) -> tuple[Array, Array]:
    """Whether the test saw and could resolve JAX's gradient of the Lagrangian; and that.

    The test is relative to the multipliers. Those of opposing rows can grow together without limit,
    until a slope as large as the objective's own passes for their rounding error.
    """
    units, order, eps = problem.units, problem.plan.ordering.order, problem.eps
    pull = jax.vjp(problem.lifted.terms, found.z)[1]
    weights = jnp.abs(found.multipliers)
    whole, alone = (
        pull((problem.constant(1), multipliers * units.objective / units.rows))[0]
        for multipliers in (found.multipliers, jnp.zeros_like(weights))
    )
    error = jnp.abs(units.force(fetch(whole, order)) - found.residual)
    differs = jnp.any(error > few_digits(units.rounding) * (found.typical + jnp.max(found.typical)))

    hinges, largest = jnp.where(problem.blocks.is_hinge, weights, 0), jnp.max(weights, initial=0)
    slopes = 1 + jnp.sum(jnp.abs(units.force(fetch(alone, order)))) + jnp.sum(hinges)
    hidden = jnp.minimum(jnp.max(jnp.abs(found.residual)), tol * largest) + eps * largest
    return ~differs & ~(hidden > jnp.maximum(few_digits(eps), jnp.sqrt(tol)) * slopes), whole


def _multipliers(problem: Scaled, scaled: Array) -> dict[str, Array]:
    rows, units = problem.plan.rows, problem.units
    own = scaled * units.objective / units.rows
    found = {
        kind: own[rows.span(kind)] for kind in ("constraints", "equalities") if getattr(rows, kind)
    }
    if rows.bounds:
        lower, upper = problem.plan.by_side(own)
        found |= {"lower": jnp.maximum(lower, 0), "upper": upper + jnp.maximum(-lower, 0)}
    return found
