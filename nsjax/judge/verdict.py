"""The judge: from a candidate to the status of a solve."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.solution import Solution
from nsjax.core.status import Cause, Status, first_cause, first_status
from nsjax.judge.candidate import Candidate
from nsjax.judge.comparison import Merit
from nsjax.judge.conditioning import conditioning, is_worth_a_look
from nsjax.judge.feasibility import MARGIN, Examiner
from nsjax.judge.rays import examine_ends, is_ray
from nsjax.judge.stationarity import is_tight, lowest_nearby, resolution
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.hazards import Jumps, hazards_of
from nsjax.structure.model import Model

# A certified violation counts as this share of itself, since methods minimise different norms.
_PROVED = 0.5


class Verdict(NamedTuple):
    """A judged candidate.

    Attributes:
        solution: The flat solution, with the user's own value, "violation" and "reason".
        merit: What compares it with another.
        is_refuted: Whether the solution is a lower point than the one that was proposed.
        units: The sizes of the variables, where they are too small for the usual 1 + |x|.
    """

    solution: Solution
    merit: Merit
    is_refuted: Array
    units: Array


def judge(model: Model, candidate: Candidate, start: Array, eps: float) -> Verdict:
    """Decide the status on a frozen model, which the user asked to minimise from `start`.

    It needs only values and products, and the memory of one gradient.
    """
    return one_kernel(lambda: _judge(model, candidate, model.project(start), eps))


def _judge(model: Model, candidate: Candidate, start: Array, eps: float) -> Verdict:
    solution, tol = candidate.solution, candidate.tol
    succeeds, has_ray, has_conflict = (
        solution.status == claim for claim in (Status.SUCCESS, Status.UNBOUNDED, Status.INFEASIBLE)
    )
    examiner = Examiner(model, eps, tol, candidate.stays_inside, candidate.certificate.row_sizes)
    x = model.project(solution.x)
    far = x if candidate.far is None else model.project(candidate.far)
    here, end, first = examine_ends(examiner, x, far, start, ~jnp.isnan(solution.value), has_ray)
    holds, least = here.holds(tol), resolution(here, first.value, tol, eps)
    is_feasible = jnp.all(holds)

    is_confirmed = is_feasible & is_tight(candidate.certificate, here.value, least)
    hazards = hazards_of(model, x, is_worth_a_look(len(x), eps))
    columns = conditioning(hazards.combinations, x, eps)
    weakest = None if columns is None else columns.direction
    lowest = lowest_nearby(
        examiner, candidate, here, first, weakest, least, succeeds & is_confirmed
    )
    is_refuted = lowest.value < here.value
    is_unbounded = has_ray & is_feasible & is_ray(here, end, first, eps)

    is_blurred = jnp.bool_(False)
    if columns is not None:
        is_zero = (here.value >= 0) & (here.value < MARGIN * tol * jnp.minimum(first.value, 1))
        hides_slope = columns.hides(candidate.certificate.slope_error, eps)
        # A loss that has fallen to zero needs no slopes, and a ray without rows no feasibility.
        is_blurred = succeeds & ((hides_slope & ~is_zero) | columns.has_drifted)
        is_blurred |= has_ray & columns.has_drifted & bool(len(holds))
        is_unbounded &= ~is_blurred
    is_held, has_jumps = _stopped_by_jumps(model, hazards.jumps, succeeds, has_conflict & ~holds)
    is_denied = (
        (succeeds & ~is_confirmed) | (has_ray & ~is_unbounded) | (has_conflict & is_feasible)
    )
    # A method that reports a ray without having gone anywhere has met the value -inf.
    has_pole = (here.value == -jnp.inf) | (has_ray & is_feasible & ~is_blurred & jnp.all(far == x))
    is_crossed = model.bounds is not None and ~jnp.all(model.bounds[0] <= model.bounds[1])
    status = first_status(
        (is_crossed, Status.INVALID_INPUT),
        (is_unbounded, Status.UNBOUNDED),
        (has_pole | ((succeeds | has_ray) & ~jnp.isfinite(here.value)), Status.NON_FINITE),
        (is_denied | is_refuted | is_blurred | is_held, Status.ROUNDING),
        (True, solution.status),
    )
    has_stalled = status == Status.ROUNDING
    has_failed = has_stalled | (status == Status.NON_FINITE) | (status == Status.INVALID_INPUT)
    is_flat = not candidate.is_regular and jnp.any(~holds & (here.sizes == 0))
    cause = first_cause(
        (is_crossed, Cause.NONE),
        ((status == Status.NON_FINITE) & has_pole, Cause.MINUS_INFINITY),
        (has_stalled & has_jumps, Cause.JUMP),
        (is_refuted, Cause.LOWER_NEARBY),
        (has_failed & hazards.has_descending_knots, Cause.DESCENDING_KNOTS),
        (has_stalled & is_blurred, Cause.PARALLEL_COLUMNS),
        (has_stalled & is_denied, Cause.FAILED_CHECK),
        ((has_stalled | has_conflict) & is_flat, Cause.PLATEAU),
        (True, candidate.cause),
    )

    violation = jnp.max(lowest.violations, initial=0)
    info = solution.info | {"reason": cause} | ({"violation": violation} if len(holds) else {})
    success = status == Status.SUCCESS
    if "polished" in info:
        info["polished"] = info["polished"] & success
    solution = dataclasses.replace(
        solution,
        x=lowest.x,
        value=lowest.value,
        success=success,
        status=status,
        stationarity=jnp.where(succeeds & ~success, jnp.inf, solution.stationarity),
        info=info,
    )
    credit = jnp.where(success, jnp.maximum(least, eps**0.5 * (1 + jnp.abs(here.value))), 0)
    value = jnp.where(is_unbounded, -jnp.inf, lowest.value)
    share = jnp.where(is_feasible, 0, jnp.where(status == Status.INFEASIBLE, _PROVED, 1))
    merit = Merit(value, share.astype(x.dtype) * violation, credit)
    return Verdict(solution, merit, is_refuted, lowest.units)


def _stopped_by_jumps(
    model: Model, jumps: Jumps | None, succeeds: Array, conflicts: Array
) -> tuple[Any, Any]:
    """Whether a claim rests on derivatives that are zero between jumps, and whether any are."""
    if jumps is None:
        return False, False
    is_free = True if model.bounds is None else model.bounds[0] < model.bounds[1]
    is_stuck = jnp.any(jumps.variables & is_free)
    return (succeeds & is_stuck) | jnp.any(conflicts & jumps.rows), is_stuck | jumps.rows.any()
