"""Newton's method on the active kinks, constraints and bounds.

Each round solves the tied system by a proximal step on the multipliers. That takes one n x n
Cholesky factorisation however many options tie, and it tolerates redundant ones. The step stops at
the first new kink, which joins the active set; an option with a negative weight leaves it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.core.linear import cholesky, cholesky_solve, inner, matmul, matvec, vecmat
from nsjax.core.precision import rounding
from nsjax.descent import stopping
from nsjax.descent.finish.system import Limits, Linearisation, System
from nsjax.descent.problem import Point, Problem
from nsjax.judge.feasibility import allowed_violation

_MAX_ROUNDS = 14  # a few changes of the active set, and then quadratic convergence
_MAX_CORRECTIONS = 6  # of a step that leaves a curved constraint
# Newton's steps shrink by at least this factor until rounding stops them.
_CONTRACTION = 0.75
# A step must leave no more than this fraction of the gradient that curvature takes up.
_UNRESOLVED = 0.1
# An active kink may lie this many times the value's error away, for each variable.
_KINK_DISTANCE = 30


class Ties(NamedTuple):
    """The options relative to the leaders of their rows.

    Attributes:
        leaders: For each option, the index of its row's leader.
        gaps: By how much it exceeds the leader.
        normals: The gradients of the gaps.
        sizes: How much each gap changes when x moves by its own scale.
    """

    leaders: Array
    gaps: Array
    normals: Array
    sizes: Array


class Factor(NamedTuple):
    """The tied system, with the Cholesky factor of H + N' diag(penalties) N + diag(damping)."""

    upper: Array
    normals: Array
    penalties: Array
    damping: Array

    def solve(self, gradient: Array, gaps: Array) -> tuple[Array, Array]:
        """The step and the change of multipliers that nearly cancel a gradient and the gaps."""
        pushed = gradient + vecmat(self.penalties * gaps, self.normals)
        step = -cholesky_solve(self.upper, pushed)
        return step, self.penalties * (gaps + matvec(self.normals, step))


class Finish(NamedTuple):
    """The last point evaluated, with its weights and active options, and the test's verdict."""

    x: Array
    value: Array
    weights: Array
    active: Array
    stationarity: Array
    num_evals: Array
    multipliers: Limits


class _Round(NamedTuple):
    last: Finish
    x: Array
    weights: Array
    active: Array
    moved: Array
    stopped: Array


def ties_at(system: System, x: Array, local: Linearisation, active: Array, weights: Array) -> Ties:
    """Measure every option against its leader."""
    leaders = system.leaders(active, weights)
    normals = local.jacobian - local.jacobian[leaders]
    gaps = local.terms.options - local.terms.options[leaders]
    sizes = jnp.sqrt(matvec(normals**2, stopping.lengths(x) ** 2))
    return Ties(leaders, jnp.where(jnp.isfinite(gaps), gaps, -jnp.inf), normals, sizes)


def factorise(x: Array, hessian: Array, ties: Ties, tied: Array, scale: Array) -> Factor:
    """Factorise. The result is NaN if the Lagrangian curves downward along the ties."""
    eps, squares = float(jnp.finfo(x.dtype).eps), stopping.lengths(x) ** 2
    scale = jnp.maximum(scale, jnp.max(jnp.abs(jnp.diag(hessian)) * squares))
    penalties = jnp.where(tied & (ties.sizes > 0), eps**-0.5 * scale / ties.sizes**2, 0)
    weighted = ties.normals.T * penalties[None]
    matrix = hessian + matmul(weighted, ties.normals)
    damping = rounding(eps, jnp.abs(jnp.diag(matrix)) + scale / squares) / 2
    return Factor(cholesky(matrix + jnp.diag(damping)), ties.normals, penalties, damping)


def reach(x: Array, doubt: Array) -> Array:
    """How far an active kink may lie from a point whose value has the relative error `doubt`."""
    return jnp.minimum(_KINK_DISTANCE * len(x) * doubt, doubt**0.5)


def finish(
    system: System, problem: Problem, x: Array, variation: Array, radius: Array, stay_inside: bool
) -> Finish:
    """Solve for the options within the relative distance `radius` of x.

    With `stay_inside`, the objective is evaluated only where the inequalities hold.
    """
    eps = problem.eps

    def advance(state: _Round) -> _Round:
        x, first = state.x, state.last.num_evals == 0
        local = system.linearise(x, state.weights, first)
        lengths, terms = stopping.lengths(x), local.terms
        active = (state.active & terms.convex) | (local.weights != 0) | system.is_zero
        ties = ties_at(system, x, local, active, local.weights)
        point = Point(x, terms.value, local.gradient, jnp.bool_(True))
        measure = _stationarity(system, problem, point, variation, local, ties)
        count, multipliers = state.last.num_evals + 1, system.multipliers(local.weights)
        last = Finish(x, terms.value, local.weights, active, measure, count, multipliers)

        # The first round only finds the ties, and multipliers as near their centre as can be.
        near = terms.convex & (ties.gaps >= -radius * ties.sizes) & (ties.sizes > 0)
        active = active | (first & near) | system.is_equality
        weights = jnp.where(
            first, _normalised(system, (active & ~system.is_limit).astype(x.dtype)), local.weights
        )
        gradient = local.gradient + vecmat(weights - local.weights, local.jacobian)
        scale = stopping.value_scale(point, variation) + jnp.max(magnitude(local) * lengths)
        hessian = jnp.where(first, jnp.diag(scale / lengths**2), local.hessian)
        is_leader = ties.leaders == jnp.arange(system.size, dtype=jnp.int32)
        tied = active & ~is_leader
        factor = factorise(x, hessian, ties, tied, scale)
        # Aiming a hair inside keeps rounding from making the result infeasible.
        inward = system.is_limit & ~system.is_equality & stay_inside
        margins = jnp.where(inward, 2 * eps * ties.sizes, 0)
        step, change = factor.solve(gradient, jnp.where(tied & ~first, ties.gaps + margins, 0))
        step = jnp.where(first, 0, step)
        weights = weights + jnp.where(is_leader, -system.by_row(jnp.sum, change), change)

        rates = matvec(ties.normals, step)
        crosses = (
            terms.convex & ~active & (ties.gaps + rates > rounding(eps, ties.sizes) / 2) & ~first
        )
        room = jnp.where(crosses, jnp.where(ties.gaps < 0, -ties.gaps / rates, 0), 1)
        fraction = jnp.min(room, initial=1)
        leaves = (weights < 0) & ~system.is_equality & ~system.is_zero
        active = (active & ~(leaves & ~first & (fraction == 1))) | (
            crosses & (room <= fraction + eps)
        )
        following = _land(system, x + fraction * step, active)
        feasible = jnp.bool_(True)
        if stay_inside:
            following, feasible = _restore(system, following, factor, margins)

        moved = jnp.max(jnp.abs(step) / lengths)
        passed = (measure <= problem.tol) & ~first & jnp.isfinite(moved)
        passed = passed & _is_resolved(problem, x, local, factor, step)
        converged = jnp.maximum(moved, state.moved**2) <= rounding(eps)
        exact = converged | (moved > _CONTRACTION * state.moved)
        lost = ~(fraction * moved < 1) | ~feasible | (last.num_evals >= _MAX_ROUNDS)
        return _Round(
            last._replace(stationarity=jnp.where(passed, measure, jnp.inf)),
            following,
            _normalised(system, jnp.where(leaves, 0, weights)),
            active,
            moved=jnp.where(first, jnp.inf, moved),
            stopped=(passed & (exact | (moved <= 2 * eps))) | lost,
        )

    weights, endless = jnp.zeros(system.size, x.dtype), jnp.full((), jnp.inf, x.dtype)
    nothing = Finish(
        x, endless, weights, weights > 0, endless, jnp.int32(0), system.multipliers(weights)
    )
    start = _Round(nothing, x, weights, nothing.active, endless, jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.stopped, advance, start).last


def _normalised(system: System, weights: Array) -> Array:
    """Weights that sum to 1 in each kink's row. A constraint's multiplier is left alone."""
    shares = weights / system.by_row(jnp.sum, weights)
    return jnp.where(system.is_limit, weights, jnp.where(system.is_zero, 1, shares))


def magnitude(local: Linearisation) -> Array:
    """The weighted sum of the sizes of the options' gradients."""
    return vecmat(jnp.abs(local.weights), jnp.abs(local.jacobian))


def _gradient_sizes(x: Array, local: Linearisation) -> Array:
    """What the rounding error of the Lagrangian's gradient is relative to."""
    return magnitude(local) + matvec(jnp.abs(local.hessian), jnp.abs(x))


def _is_resolved(
    problem: Problem, x: Array, local: Linearisation, factor: Factor, step: Array
) -> Array:
    """Whether curvature and multipliers account for the whole gradient, to rounding.

    What only the damping holds back is a slope along which nothing is known to stop the descent.
    However small, it can lead far down if x is in awkward units, as beside a column of dates.
    """
    unresolved = jnp.abs(factor.damping * step)
    rounding = stopping.GRADIENT_NOISE * problem.eps * _gradient_sizes(x, local)
    return jnp.all(unresolved <= rounding + _UNRESOLVED * jnp.abs(matvec(local.hessian, step)))


def _stationarity(
    system: System,
    problem: Problem,
    point: Point,
    variation: Array,
    local: Linearisation,
    ties: Ties,
) -> Array:
    """The methods' own test on the Lagrangian's gradient; infinite at an infeasible point."""
    terms, weights = local.terms, local.weights
    gaps = jnp.where(weights == 0, 0, ties.gaps)
    # The objective exceeds the Lagrangian if some other option is really the largest.
    excess = system.by_row(jnp.max, jnp.where(terms.convex & ~system.is_limit, ties.gaps, 0))
    error = inner(jnp.abs(weights), jnp.abs(gaps)) + inner(
        jnp.where(system.is_limit, 0, weights), jnp.maximum(excess, 0)
    )
    certificate = stopping.Certificate(local.gradient, error, _gradient_sizes(point.x, local))
    violations = jnp.where(system.is_equality, jnp.abs(terms.options), terms.options)
    magnitudes = matvec(jnp.abs(ties.normals), jnp.abs(point.x))
    allowed = allowed_violation(problem.tol, ties.sizes, rounding(problem.eps, magnitudes))
    allowed = jnp.minimum(allowed, rounding(problem.eps, ties.sizes))
    feasible = jnp.all(~system.is_limit | (violations <= allowed))
    return jnp.where(
        feasible, stopping.stationarity(problem, point, variation, certificate), jnp.inf
    )


def _land(system: System, x: Array, active: Array) -> Array:
    """Put the variables whose bounds are active exactly on them."""
    bounds = system.model.bounds
    if bounds is None:
        return x
    rows = np.flatnonzero(system.is_limit & ~system.is_equality)[-2 * len(x) :]
    at_lower, at_upper = active[rows].reshape(2, -1)
    return system.model.project(jnp.where(at_lower, bounds[0], jnp.where(at_upper, bounds[1], x)))


def _restore(system: System, x: Array, factor: Factor, margins: Array) -> tuple[Array, Array]:
    """Step back across curved constraints, evaluating only them. Also says whether that worked."""
    is_row = system.is_limit & ~system.is_equality
    rows = np.flatnonzero(is_row)

    def correct(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        excess = system.limits(x)[0]
        gaps = jnp.where(excess > 0, 2 * excess + margins[rows], 0)
        gaps = jnp.where(is_row, gaps[np.cumsum(is_row) - 1], 0)
        inside = jnp.all(excess <= 0)
        corrected = system.model.project(x + factor.solve(jnp.zeros_like(x), gaps)[0])
        return jnp.where(inside, x, corrected), inside, count + 1

    start = x, jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _MAX_CORRECTIONS), correct, start)[
        :2
    ]
