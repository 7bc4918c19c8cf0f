"""Mehrotra's predictor and corrector, for affine rows and a smooth term that is at most quadratic.

The user's functions are evaluated once, at the start. If a run finds a ray before a feasible point,
or its multipliers run off, it drops the objective and settles feasibility first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm
from nsjax.core.precision import is_double, most_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.interior import correctors
from nsjax.interior.blocks import Blocks, Pairs, advanced
from nsjax.interior.iterate import (
    Iterate,
    Trail,
    first_iterate,
    first_trail,
    reported,
    tested_point,
)
from nsjax.interior.regularisation import (
    curvature_tolerance,
    equality_floor,
    least_shift,
    nudge,
    proximal_weight,
)
from nsjax.interior.scaled import Errors, Scaled
from nsjax.interior.units import Local
from nsjax.linear import newton

# Multipliers that start too small cost many steps, and too large ones only a few.
_FIRST_MU, _FIRST_SLACK = 10.0, 1.0
# A corrector is refined in at most so many passes. An exported program also stops refining once the
# step changes by less than this share.
_ACCURACY, _PASSES = 1e-4, 20
# The error that refinement may leave, as a share of the residuals. Its square applies to mu.
_INEXACT = 1e-3
# A run has stalled after this many steps without a tenth off its gap or its residuals.
_PATIENCE, _PROGRESS = 15, 0.9
# An iterate that has grown by this factor is still finding the solution's size, which is progress.
_GROWN = 4
# Once the gap is this far below rounding, each step counts as this many.
_SPENT, _SPENT_STEP = 1e-3, 5
# Multipliers that rule out a feasible point within this distance make feasibility the question.
_SUSPICIOUS = 1e6
# A row is clearly active, or not, once its slack and its multiplier differ by this factor.
_DECIDED = 100
# Up to this many rows, the finish's own rounds settle the few that are not.
_MANY_ROWS = 50_000
# The relative error that a ray or Farkas multipliers may have in double precision, as in Clarabel.
_FINEST_CERTIFICATE = 1e-8
# A certificate's error may be this many times that of the Jacobian.
_CERTIFICATE_MARGIN = 8

_OPTIMISING, _SEEKING, _RESUMED = range(3)


class Position(NamedTuple):
    """An iterate, the sum of the steps to it, and the smooth term, its gradient and the rows.

    `is_sized` is that of `correctors.Centre`.
    """

    z: Array
    offset: Array
    value: Array
    gradient: Array
    rows: Array
    pairs: Pairs
    is_sized: Array


class ConicState(NamedTuple):
    """The method's own state.

    Attributes:
        point: The iterate.
        phase: Whether it seeks only a feasible point, or has done so already.
        feasible: Whether some iterate was feasible.
        anchor: That iterate, and until then the start.
        ray: A direction in which the objective falls without end, or zero.
        trail: The scalar rows' compliance at earlier iterates.
        shift: What convexified the last matrix, or zero.
        progress: The least of the gap and residuals so far.
        extent: The size of the offset times that of the multipliers, when that had last grown.
        stale: Steps since either did.
    """

    point: Position
    phase: Array
    feasible: Array
    anchor: Array
    ray: Array
    trail: Trail
    shift: Array
    progress: Array
    extent: Array
    stale: Array


def _centred(problem: Scaled, blocks: Blocks, rows: Array) -> Pairs:
    is_limited = problem.plan.rows.total == problem.plan.rows.hinges  # so their size is known
    mu, least = problem.constant(1 if is_limited else _FIRST_MU), problem.constant(_FIRST_SLACK)
    if problem.least_mu is not None:
        mu = jnp.maximum(mu, problem.least_mu)
    return blocks.central(rows, mu=mu, least=least)


def init(problem: Scaled, z: Array, status: Array) -> Iterate:
    """Start at z, with slacks and multipliers on the central path."""
    first, one = problem.first, problem.constant(1)
    pairs = _centred(problem, problem.blocks, first.rows)
    point = Position(z, 0 * z, first.value, first.gradient, first.rows, pairs, jnp.bool_(False))
    zero, trail = jnp.int32(0), first_trail(problem)
    state = ConicState(
        point, zero, jnp.bool_(False), z, 0 * z, trail, 0 * one, jnp.inf * one, one, zero
    )
    return first_iterate(problem, z, state, status)


def step(problem: Scaled, tol: Array, last: Iterate) -> Iterate:
    """Test the iterate, and unless it passes, take one step."""
    state: ConicState = last.own
    point, seeking = state.point, state.phase == _SEEKING
    blocks, first = problem.blocks.without_hinges(seeking), problem.first
    weight = jnp.where(seeking, 0, 1).astype(point.z.dtype)
    hessian = first.hessian and jax.tree.map(lambda entries: weight * entries, first.hessian)
    local = Local(point.value, weight * point.gradient, point.rows, first.jacobian, hessian)
    multipliers = blocks.multipliers(point.pairs)
    dual = local.gradient + local.jacobian.pull(multipliers)
    errors = problem.errors(point.z, local, multipliers, dual)
    frames = blocks.frames(point.pairs)
    passed, feasible = (errors.worst <= tol) & ~seeking, errors.primal <= tol

    primal = blocks.residual(point.pairs, point.rows)
    mu = blocks.gap(point.pairs) / blocks.degree
    progress = mu + jnp.max(jnp.abs(primal), initial=0) + jnp.max(jnp.abs(dual))
    extent = _at_least_one(point.offset) * _at_least_one(multipliers)
    has_grown = (extent > _GROWN * state.extent) & (extent < problem.eps**-2)
    improved = (progress < _PROGRESS * state.progress) | has_grown
    spent = mu * blocks.degree < problem.eps * errors.scale * _SPENT
    stale = jnp.where(improved & ~spent, 0, state.stale + jnp.where(spent, _SPENT_STEP, 1))

    is_large = problem.plan.rows.scalars > _MANY_ROWS and not problem.plan.rows.groups
    if is_large and is_double(problem.eps) and problem.least_mu is None:
        # The finish needs the active set, and among very many rows some decide late.
        compliance, is_paired = frames[0].compliance, blocks.scalars.paired[0]
        undecided = jnp.any(is_paired & (compliance < _DECIDED) & (compliance * _DECIDED > 1))
        can_gain = (errors.worst > most_digits(problem.eps)) & (progress < state.progress / 2)
        passed &= ~(undecided & can_gain & (tol < problem.eps**0.5))

    def advance(_: Any) -> tuple[Position, Array, Array, Array]:
        centre = correctors.Centre(point.pairs, frames, mu, primal, dual, point.is_sized)
        return _newton_step(problem, blocks, state, local, centre, errors, passed)

    # A quadratic may curve downward, which only a factorisation at the iterate can show.
    skipped = point, 0 * point.z, 0 * state.shift, jnp.bool_(True)
    following, ray, shift, ok = advance(None) if hessian else when(~passed, advance, skipped)
    passed = passed & (shift == 0)
    error = jnp.where(seeking | ((errors.worst <= tol) & (shift > 0)), jnp.inf, errors.worst)
    trail, guess = state.trail.followed(frames[0].compliance, mu)
    found = tested_point(problem, point.z, local, multipliers, guess, errors)._replace(error=error)

    had_ray = jnp.any(state.ray != 0)
    state = ConicState(
        point=following,
        phase=state.phase,
        feasible=state.feasible | feasible,
        anchor=jnp.where(feasible & ~state.feasible, point.z, state.anchor),
        ray=jnp.where(had_ray, state.ray, ray),
        trail=trail,
        shift=shift,
        progress=jnp.where(improved, progress, state.progress),
        extent=jnp.where(has_grown, extent, state.extent),
        stale=jnp.where(shift > 0, 0, stale),
    )
    has_ray, stuck = jnp.any(state.ray != 0), (stale > _PATIENCE) | ~ok
    excluded = _excluded_distance(problem, blocks, local, multipliers, errors, tol)
    doubtful = has_ray | stuck | (excluded > _SUSPICIOUS)
    seek = doubtful & ~state.feasible & (state.phase == _OPTIMISING)
    resume = seeking & feasible
    status = first_status(
        (passed, Status.SUCCESS),
        (has_ray & state.feasible, Status.UNBOUNDED),
        (~state.feasible & (excluded * _certainty(problem) > 1), Status.INFEASIBLE),
        (stuck & ~seek & ~resume, Status.ROUNDING),
    )

    def restart(state: ConicState) -> ConicState:
        anchor = Position(state.anchor, 0 * point.z, *first[:3], point.pairs, point.is_sized)
        at = tree_where(seek, anchor, point)
        pairs = _centred(problem, problem.blocks.without_hinges(seek), at.rows)
        return state._replace(
            point=at._replace(pairs=pairs, is_sized=jnp.bool_(False)),
            phase=jnp.where(seek, _SEEKING, _RESUMED).astype(jnp.int32),
            progress=problem.constant(jnp.inf),
            extent=problem.constant(1),
            stale=jnp.int32(0),
        )

    rows = problem.plan.rows
    if rows.total > rows.hinges:
        state = when(seek | resume, restart, state)
    return reported(problem, last, found, state, status)


def _at_least_one(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=1)


def _newton_step(
    problem: Scaled,
    blocks: Blocks,
    state: ConicState,
    local: Local,
    centre: correctors.Centre,
    errors: Errors,
    passed: Array,
) -> tuple[Position, Array, Array, Array]:
    """The next point, a ray or zero, the shift that convexified the matrix, and success."""
    point, (pairs, frames, mu, _, dual, _), eps = state.point, centre, problem.eps
    system = blocks.system(local.hessian, local.jacobian, frames, equality_floor(blocks, mu, eps))
    least = least_shift(mu, eps) / _at_least_one(point.offset)
    least = jnp.where(passed, curvature_tolerance(local, eps), least)
    factors = newton.factorise(system, least, None if local.hessian is None else state.shift)
    shift = jnp.where(factors.shift > least, factors.shift, 0)
    force = nudge(dual, jnp.where(passed, shift, 0)) - dual

    allowed = (
        _allowed(centre, system, errors, eps) if blocks.rows.total > blocks.rows.hinges else None
    )

    def solve(refines: Array, share: Array, gaps: Array) -> tuple[Array, Array, Array]:
        passes = jnp.where(refines, _PASSES, 1)
        return newton.solve(
            system, factors, share * force, gaps, passes, _ACCURACY, allowed=allowed
        )

    (step, moved, change), ahead, behind, is_sized = correctors.direction(
        blocks, centre, local, solve, shift == 0, passed & (shift == 0), problem.least_mu
    )
    first, offset = problem.first, point.offset + ahead * step
    bend, total = (
        0 * v if first.hessian is None else first.hessian.push(v) for v in (step, offset)
    )
    following = Position(
        problem.moved(point.z, ahead * step),
        offset,
        first.value + inner(first.gradient + total / 2, offset),
        first.gradient + total,
        point.rows + ahead * moved,
        advanced(pairs, change, ahead, behind),
        is_sized,
    )
    ok = factors.ok & jnp.isfinite(inner(step, step) + ahead + behind)
    is_ray = ok & _is_ray(problem, blocks, local, step, moved, bend)
    ray = jnp.where(is_ray, problem.moved(0 * point.z, step / norm(step)), 0)
    return following, ray, shift, ok


def _allowed(
    centre: correctors.Centre, system: newton.System, errors: Errors, eps: float
) -> tuple[Array, Array]:
    """The errors in the Newton system that are small beside the residuals and the slacks."""
    dual, primal = (
        jnp.max(jnp.abs(residual), initial=0) + _INEXACT * centre.mu
        for residual in (centre.dual, centre.primal)
    )
    slacks = jnp.sqrt(centre.mu * system.compliance)  # as they are on the central path
    return (
        _INEXACT * dual + eps * errors.typical,
        _INEXACT * (primal + slacks + errors.noise) + eps**2,
    )


def _certainty(problem: Scaled) -> Array:
    """The relative error of a certificate of infeasibility or unboundedness; NaN if none holds."""
    rounding = problem.units.rounding
    return jnp.where(
        problem.is_resolved,
        jnp.maximum(
            max(proximal_weight(problem.eps), _FINEST_CERTIFICATE), _CERTIFICATE_MARGIN * rounding
        ),
        jnp.nan,
    )


def _is_ray(
    problem: Scaled, blocks: Blocks, local: Local, step: Array, moved: Array, bend: Array
) -> Array:
    """Whether the objective falls for ever along a step that no constraint ever stops."""
    fall = -(inner(local.gradient, step) + blocks.cost(moved))
    blocked = jnp.max(blocks.violations(moved), initial=0)
    certainty, length = _certainty(problem), norm(step)
    straight = (
        (norm(bend) <= certainty * fall)
        & (fall > certainty**0.5 * length)
        & (blocked <= certainty * fall)
    )
    concave = -inner(bend, step)
    curving = (concave > certainty**0.5 * length**2) & (blocked * length <= certainty * concave)
    return straight | (curving & (fall > 0))


def _excluded_distance(
    problem: Scaled, blocks: Blocks, local: Local, multipliers: Array, errors: Errors, tol: Array
) -> Array:
    """By Farkas's lemma, the distance within which these multipliers rule out a feasible point."""
    rows = problem.plan.rows
    if not rows.constraints + rows.equalities:
        return problem.constant(0)
    weights = jnp.where(blocks.is_hinge, 0, multipliers)
    allowed = errors.noise + tol / jnp.maximum(problem.units.rows, 1)
    excess = inner(weights, local.rows) - inner(jnp.abs(weights), allowed)
    slope = norm(local.jacobian.pull(weights))
    return jnp.where(excess > 0, excess / (slope + problem.eps**2 * excess), 0)
