"""Check what the lifted problem claims on the user's own functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import norm
from nsjax.core.precision import few_digits
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.interior.derivative import Verdict
from nsjax.interior.iterate import Tested
from nsjax.interior.scaled import Scaled
from nsjax.linear.indexing import fetch
from nsjax.structure.model import Model

# The user's functions may differ from the lifted ones by this many times the tolerance.
AGREEMENT = 10
# A constraint gathers the rounding errors of all the kinks in it, up to this many units, and
# more in a row of more terms, as the root of their number.
_GATHERED = 100
# A ray is tried on the user's functions this far along, in the scaled problem.
_FAR = 1e3


class Outcome(NamedTuple):
    """The iteration's solution and best point, the finish's point, and a ray with its origin."""

    solution: Solution
    best: Tested
    landed: Tested | None
    ray: tuple[Array, Array] | None


def judge(model: Model, problem: Scaled, tol: Array, outcome: Outcome) -> tuple[Solution, Verdict]:
    """Take the finish's point if it holds, and otherwise the iteration's."""
    solution, plan, units = outcome.solution, problem.plan, problem.units
    candidates = [outcome.best] if outcome.landed is None else [outcome.best, outcome.landed]
    points, unbounded = [found.z for found in candidates], solution.status == Status.UNBOUNDED
    if outcome.ray is not None:
        origin, ray = outcome.ray
        length = _FAR * (1 + norm(problem.magnitude(origin)))
        points[0] = jnp.where(unbounded, origin, points[0])
        points.append(jnp.where(unbounded, origin + length * ray, points[0]))
    xs = model.project(jnp.stack(points)[:, : plan.size])
    values, violations = lax.map(lambda x: (model.objective(x), model.violations(x)), xs)
    sizes = units.rows[plan.rows.span("constraints").start : plan.rows.span("equalities").stop]
    half_digits, gathered = problem.eps**0.5, max(_GATHERED, (_GATHERED * plan.size) ** 0.5)

    def is_feasible(i: int) -> Array:
        rounding = gathered * problem.eps * (1 + jnp.max(problem.magnitude(points[i])))
        allowed = (
            AGREEMENT * tol * jnp.minimum(sizes, 1) + jnp.minimum(rounding, half_digits) * sizes
        )
        return jnp.all(violations[i] <= allowed)

    x, value, violation, found = xs[0], values[0], violations[0], outcome.best
    success = landed = jnp.bool_(False)
    for i, candidate in enumerate(candidates):
        excess = values[i] - candidate.value
        if problem.smoothing is not None:  # which keeps each epigraph variable above its kink
            excess = jnp.where(jnp.isfinite(excess), jnp.maximum(excess, 0), jnp.nan)
        agrees = jnp.abs(excess) <= AGREEMENT * candidate.slack(tol)
        holds = (candidate.error <= tol) & agrees & is_feasible(i)
        if i == 0 and outcome.landed is not None:  # the iterates drift where the matrix is singular
            holds = holds & ~units.is_singular
        taken = xs[i], values[i], violations[i], candidate
        x, value, violation, found = tree_where(holds, taken, (x, value, violation, found))
        success, landed = success | holds, holds & (i > 0)
    doubted = (solution.status == Status.SUCCESS) | success
    success = success & _is_stationary(problem, found, tol)
    if plan.summary.is_partial:  # the lifted form is then no relaxation
        doubted = doubted | (solution.status == Status.INFEASIBLE)
    if outcome.ray is not None:
        falls = values[-1] < values[0] - half_digits * length * units.objective
        stays = jnp.all(violations[-1] <= violations[0] + half_digits * length * sizes)
        doubted = doubted | (unbounded & ~(falls & stays & is_feasible(0)))
    status = first_status(
        (success, Status.SUCCESS), (doubted, Status.ROUNDING), (True, solution.status)
    )

    info: dict[str, Any] = {"polished": landed & success, "tol": tol}
    if violation.size:
        info["violation"] = jnp.max(violation)
    if multipliers := _multipliers(problem, found.multipliers):
        info["multipliers"] = multipliers
    # A point that fails here may have solved a relaxation, and is then nowhere near a solution.
    error = jnp.where(success | (found.error > tol), found.error, jnp.inf)
    solution = dataclasses.replace(
        solution, x=x, value=value, success=success, status=status, stationarity=error, info=info
    )
    return solution, Verdict(x, value, success, found, tol)


def _is_stationary(problem: Scaled, found: Tested, tol: Array) -> Array:
    """Whether the test saw the Lagrangian's gradient, as JAX finds it, and could resolve it.

    The test is relative to the multipliers. Those of opposing rows can grow together without limit,
    until a slope as large as the objective's own passes for their rounding error.
    """
    units, order, eps = problem.units, problem.plan.ordering.order, problem.eps
    pull = jax.vjp(problem.lifted.terms, found.z)[1]

    def gradient(multipliers: Array) -> Array:
        (own,) = pull((problem.constant(1), multipliers * units.objective / units.rows))
        return units.force(fetch(own, order))

    error = jnp.abs(gradient(found.multipliers) - found.residual)
    differs = jnp.any(error > few_digits(units.rounding) * (found.typical + jnp.max(found.typical)))

    weights = jnp.abs(found.multipliers)
    hinges, largest = jnp.where(problem.blocks.is_hinge, weights, 0), jnp.max(weights, initial=0)
    slopes = 1 + jnp.sum(jnp.abs(gradient(jnp.zeros_like(weights)))) + jnp.sum(hinges)
    hidden = jnp.minimum(jnp.max(jnp.abs(found.residual)), tol * largest) + eps * largest
    return ~differs & ~(hidden > jnp.maximum(few_digits(eps), jnp.sqrt(tol)) * slopes)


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
