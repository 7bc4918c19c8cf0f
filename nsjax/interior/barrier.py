"""The interior-point iteration for nonlinear problems, after Wächter and Biegler (2006).

The barrier parameter falls monotonically. Where the line search fails, the run restores
feasibility: it drops the objective and minimises the sum of the squared violations, which is the
same Newton system with one more unit of compliance in each constraint.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.core.precision import few_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.interior import line_search
from nsjax.interior.blocks import Blocks, Frames, Pairs
from nsjax.interior.iterate import (
    Iterate,
    Trail,
    first_iterate,
    first_trail,
    reported,
    tested_point,
)
from nsjax.interior.line_search import Direction, Filter
from nsjax.interior.regularisation import (
    curvature_tolerance,
    equality_floor,
    least_shift,
    nudge,
)
from nsjax.interior.scalar_rows import Pair
from nsjax.interior.scaled import Scaled
from nsjax.interior.subproblem import Subproblem, absorbed
from nsjax.linear import newton

# The paper's constants, under its names.
_FIRST_MU = 0.1  # mu_0
_INSIDE = 1e-2  # kappa_1 and kappa_2
_SOLVED = 10.0  # kappa_epsilon
_MU_FACTOR, _MU_POWER = 0.2, 1.5  # kappa_mu and theta_mu
_LARGE_MULTIPLIERS = 100.0  # s_max
_WILD_MULTIPLIERS = 1e3  # lambda_max

# Cones lose their centrality if mu falls by more than this in one step.
_CONE_FACTOR = 0.05
# Restoration ends when it has cut the violation to this share.
_RESTORED = 0.1
# After a step shorter than this, the next matrix is shifted to give one of about this length.
_SHORT_STEP = 0.1
# That shift falls by this factor after a whole step, and by its root after a shorter one.
_SHIFT_DECAY = 10.0
# After a failed search, mu is raised to this share of the squared error if it is far below that.
_RECENTRED, _JAMMED = 1e-2, 1e-3
# The run gives up after this many failed searches, or steps that change nothing, in a row.
_PATIENCE = 6

_ESTIMATING, _OPTIMISING, _RESTORING = range(3)


class BarrierState(NamedTuple):
    """The method's own state.

    Attributes:
        z: The iterate.
        pairs: Its slacks and duals.
        mu: The barrier parameter.
        phase: Whether it estimates the equalities' multipliers, optimises, or restores.
        memory: The filter.
        entry: The barrier parameter for after restoration, and the violation when that began.
        trail: The scalar rows' compliance at earlier iterates.
        shift: The last one that convexified a matrix, or zero.
        caution: The shift that short steps have called for.
        failures: Searches in a row that achieved nothing.
    """

    z: Array
    pairs: Pairs
    mu: Array
    phase: Array
    memory: Filter
    entry: tuple[Array, Array]
    trail: Trail
    shift: Array
    caution: Array
    failures: Array


def inside(z: Array, size: int, bounds: tuple[Array, Array] | None) -> Array:
    """The start, moved a little way inside its bounds and above its kinks."""
    x, extra = z[:size], z[size:]
    if bounds is not None:
        lower, upper = bounds
        margin = _INSIDE * jnp.minimum(jnp.maximum(jnp.abs(x), 1), upper - lower)
        x = jnp.clip(x, lower + margin, upper - margin)
    return jnp.concatenate([x, extra + _INSIDE * (1 + jnp.abs(extra))])


def _centred(problem: Scaled, blocks: Blocks, rows: Array, mu: Array, least: Array) -> Pairs:
    """Slacks that leave the bounds exact, so that no step can cross them."""
    kinds = problem.plan.rows
    floor = jnp.where(kinds.mask("bounds")[: kinds.scalars], problem.eps**2, least)
    parts = zip(blocks.members, blocks.split(rows), strict=True)
    return tuple(
        block.central(part, mu, least if i else floor) for i, (block, part) in enumerate(parts)
    )


def _first_phase(problem: Scaled) -> Array:
    return jnp.int32(_ESTIMATING if problem.plan.rows.equalities else _OPTIMISING)


def init(problem: Scaled, z: Array, status: Array) -> Iterate:
    """Start at a point that `inside` has placed."""
    blocks, rows, mu = problem.blocks, problem.first.rows, problem.constant(_FIRST_MU)
    if problem.least_mu is not None:
        mu = jnp.maximum(mu, problem.least_mu)
    pairs = _centred(problem, blocks, rows, mu, problem.constant(_INSIDE))
    memory = line_search.empty_filter(jnp.sum(jnp.abs(blocks.residual(pairs, rows))))
    trail, zero = first_trail(problem), 0 * mu
    state = BarrierState(
        z, pairs, mu, _first_phase(problem), memory, (mu, mu), trail, zero, zero, jnp.int32(0)
    )
    return first_iterate(problem, z, state, status)


def step(problem: Scaled, tol: Array, last: Iterate) -> Iterate:
    """Test the iterate, and unless it passes, lower mu if it is time and take one step."""
    state: BarrierState = last.own
    z, pairs, eps, restoring = state.z, state.pairs, problem.eps, state.phase == _RESTORING
    blocks = problem.blocks.without_hinges(restoring)
    multipliers = blocks.multipliers(pairs)
    weight = jnp.where(restoring, 0, 1).astype(z.dtype)
    local = problem.linearise(z, multipliers, weight)
    pairs = absorbed(blocks, local.rows, pairs, restoring)
    here = Subproblem(problem, blocks, z, pairs, local, restoring)
    primal, dual = (
        here.residual(local.rows, pairs),
        local.gradient + local.jacobian.pull(multipliers),
    )
    errors = problem.errors(z, local, multipliers, dual)
    frames = blocks.frames(pairs)
    trail, guess = state.trail.followed(frames[0].compliance, blocks.gap(pairs))
    violation = jnp.max(blocks.violations(local.rows), initial=0)

    lowest = jnp.where(restoring, eps * violation**2, tol * errors.scale / _SOLVED) / blocks.degree
    if problem.least_mu is not None:
        lowest = jnp.where(restoring, lowest, problem.least_mu)
    size = jnp.where(restoring, jnp.minimum(violation, 1), 1)
    mu = _lowered(blocks, state, primal * size, dual * size, multipliers, lowest)
    unsolved = jnp.max(jnp.abs(dual)) + jnp.max(jnp.abs(primal), initial=0)
    is_least_violation = (mu <= lowest) & (unsolved <= tol * violation)
    is_stationary = jnp.where(restoring, is_least_violation, errors.worst <= tol)
    state, move = _advanced(
        here, state._replace(trail=trail), mu, frames, primal, dual, errors.noise, is_stationary
    )

    passed = is_stationary & ~move.escaping & ~move.broken
    restore = ~move.accepted & ~restoring & ~passed & (errors.primal > tol)
    resume = restoring & (violation <= _RESTORED * state.entry[1])
    if problem.plan.rows.constraints + problem.plan.rows.equalities:
        # A mu far below the error, as after a saddle point, has jammed the iterate at the boundary.
        fitting = _RECENTRED * jnp.minimum(jnp.max(jnp.abs(dual)), 1) ** 2
        jammed = ~move.accepted & ~restoring & ~passed & (mu < _JAMMED * fitting)
        later = jnp.where(restoring, state.entry[0], jnp.where(jammed, fitting, mu))
        switch = functools.partial(_switched, here, (later, violation), restore)
        state = when(restore | resume | jammed, switch, state)

    fallen = local.value + blocks.cost(local.rows) < problem.first.value - eps**-0.5
    ran_off = fallen & (jnp.max(problem.magnitude(z)) > 1 / eps) & (errors.primal <= tol)
    status = first_status(
        (passed & ~restoring, Status.SUCCESS),
        (passed & ~resume, Status.INFEASIBLE),
        (ran_off, Status.UNBOUNDED),
        (move.broken, Status.NON_FINITE),
        (state.failures > _PATIENCE, Status.ROUNDING),
    )
    error = jnp.where(restoring | move.escaping, jnp.inf, errors.worst)
    tested = tested_point(problem, z, local, multipliers, guess, errors)._replace(error=error)
    return reported(problem, last, tested, state, status, move.trials + 1)


class _Move(NamedTuple):
    """Whether a step was found, left a saddle point, or met NaN; and the evaluations made."""

    accepted: Array
    escaping: Array
    broken: Array
    trials: Array


def _advanced(
    here: Subproblem,
    state: BarrierState,
    mu: Array,
    frames: Frames,
    primal: Array,
    dual: Array,
    row_noise: Array,
    is_stationary: Array,
) -> tuple[BarrierState, _Move]:
    """Factorise, and search along the Newton direction unless the iterate is a minimum."""
    blocks, local, pairs, eps = here.blocks, here.local, here.pairs, here.problem.eps
    estimating = state.phase == _ESTIMATING
    hessian = jax.tree.map(lambda entries: jnp.where(estimating, 0, entries), local.hessian)
    system = blocks.system(hessian, local.jacobian, frames, equality_floor(blocks, mu, eps))
    system = system._replace(compliance=system.compliance + here.soft.astype(mu.dtype))
    least = jnp.maximum(least_shift(mu, eps), jnp.where(estimating, 1, state.caution))
    least = jnp.where(is_stationary, curvature_tolerance(local, eps), least)
    factors = newton.factorise(system, least, state.shift)
    shift = jnp.where(factors.shift > least, factors.shift, 0)
    escaping = is_stationary & (shift > 0)
    force = nudge(dual, jnp.where(escaping, shift, 0)) - dual

    start, memory = (
        here.merit(mu, local.value, local.rows, pairs),
        state.memory.cleared(mu < state.mu),
    )
    broken = ~factors.ok | ~jnp.isfinite(start.objective + jnp.sum(dual))
    found = line_search.search(
        functools.partial(here.direction, mu, frames, (system, factors), force, estimating),
        functools.partial(here.evaluate, mu),
        jax.tree.map(jnp.zeros_like, Direction(dual, pairs, mu, mu, mu)),
        primal,
        start,
        memory,
        noise=here.noise(start) + inner(jnp.abs(blocks.multipliers(pairs)), row_noise),
        skip=(is_stationary & ~escaping) | broken,
        force=escaping | estimating,
    )
    z, moved = here.reached(found.direction, found.length)
    moved, accepted = _with_equalities(blocks, pairs, moved, found, estimating), found.accepted
    idle = ~accepted | (jnp.all(z == here.z) & (mu == state.mu) & ~estimating)
    is_remembered = accepted & ~found.by_armijo & ~estimating & ~here.restoring
    after_failure = jnp.maximum(_SHIFT_DECAY**2 * factors.shift, few_digits(eps))
    caution = jnp.where(estimating, state.caution, _caution(state.caution, found, dual))
    state = state._replace(
        z=jnp.where(accepted, z, here.z),
        pairs=tree_where(accepted, moved, pairs),
        mu=mu,
        phase=jnp.where(estimating, _OPTIMISING, state.phase),
        memory=memory.extended(is_remembered, start).cleared(escaping),
        shift=jnp.where(shift > 0, shift, state.shift),
        caution=jnp.where(accepted, caution, after_failure),
        failures=jnp.where(idle, state.failures + 1, 0),
    )
    return state, _Move(accepted, escaping, broken, found.trials)


def _caution(caution: Array, found: line_search.Search, dual: Array) -> Array:
    """The shift for the next step, as in the method of Levenberg and Marquardt."""
    length = found.length * inner(found.plain.step, found.plain.step)
    wanted = _SHORT_STEP * jnp.abs(found.plain.slope) / jnp.where(length > 0, length, 1)
    is_blocked = found.length == found.plain.longest  # by the boundary, and not by the filter
    wanted = jnp.where(is_blocked, jnp.minimum(wanted, jnp.max(jnp.abs(dual))), wanted)
    decay = jnp.where(found.length == 1, _SHIFT_DECAY, _SHIFT_DECAY**0.5)
    return jnp.where(found.length < _SHORT_STEP, jnp.maximum(wanted, caution), caution / decay)


def _lowered(
    blocks: Blocks,
    state: BarrierState,
    primal: Array,
    dual: Array,
    multipliers: Array,
    lowest: Array,
) -> Array:
    """Lower mu for as long as the iterate nearly solves the barrier problem, equation (7)."""
    size = jnp.maximum(
        jnp.sum(jnp.abs(multipliers)) / (_LARGE_MULTIPLIERS * max(len(primal), 1)), 1
    )
    error = jnp.maximum(jnp.max(jnp.abs(dual)) / size, jnp.max(jnp.abs(primal), initial=0))

    if blocks.rows.groups:
        lowest = jnp.maximum(lowest, _CONE_FACTOR * state.mu)

    def is_solved(mu: Array) -> Array:
        imbalance = blocks.imbalance(state.pairs, mu)
        forced = (state.failures > 0) & (mu == state.mu)
        return (mu > lowest) & (forced | (jnp.maximum(error, imbalance / size) <= _SOLVED * mu))

    def lower(mu: Array) -> Array:
        return jnp.maximum(jnp.minimum(_MU_FACTOR * mu, mu**_MU_POWER), lowest)

    return lax.while_loop(is_solved, lower, state.mu)


def _with_equalities(
    blocks: Blocks, old: Pairs, new: Pairs, found: line_search.Search, estimating: Array
) -> Pairs:
    """Multipliers of equalities move with the primal step, or to their least-squares estimate."""
    change = found.direction.change[0].dual[0]
    is_equality = jnp.isinf(blocks.low)
    is_sane = jnp.max(jnp.where(is_equality, jnp.abs(change), 0), initial=0) < _WILD_MULTIPLIERS
    length = jnp.where(estimating, is_sane.astype(change.dtype), found.length)
    (slack, (first, *rest)), *cones = tree_where(estimating, old, new)
    first = jnp.where(is_equality, old[0].dual[0] + length * change, first)
    return (Pair(slack, (first, *rest)), *cones)


def _switched(
    here: Subproblem, entry: tuple[Array, Array], restore: Array, state: BarrierState
) -> BarrierState:
    """Begin restoration, or optimise again, with fresh slacks and duals."""
    problem, local, (later, violation) = here.problem, here.local, entry
    mu = jnp.where(restore, _FIRST_MU * jnp.minimum(violation, 1) ** 2, later)
    least = jnp.where(
        restore, _FIRST_MU * jnp.minimum(violation, 1), jnp.minimum(jnp.sqrt(mu), _INSIDE)
    )
    blocks = problem.blocks.without_hinges(restore)
    return state._replace(
        z=here.z,
        pairs=_centred(problem, blocks, local.rows, mu, least),
        mu=mu,
        phase=jnp.where(restore, _RESTORING, _first_phase(problem)),
        memory=state.memory.cleared(jnp.bool_(True)),
        entry=entry,
        caution=jnp.where(restore, jnp.sqrt(mu), 0),
        failures=jnp.int32(0),
    )
