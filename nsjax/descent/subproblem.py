"""Mifflin's direction-finding subproblem, solved through its dual (section 3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core import simplex_qp
from nsjax.core.linear import inner, norm, vecmat
from nsjax.descent import stopping
from nsjax.descent.cuts import Cuts
from nsjax.descent.problem import Problem
from nsjax.descent.state import DescentState

# A predicted decrease below the first fraction of the resolution is raised toward the second.
_TOO_SMALL, _WANTED = 1 / 8, 1 / 4
# Each attempt lengthens the proximal step by a factor in this range.
_LENGTHENING = 2, 100
_MAX_ATTEMPTS = 12
# With less weight on the objective, the multipliers are those of a Fritz John point only.
_LEAST_SHARE = 0.01


class Answer(NamedTuple):
    """The solution for the metric G = (reach L L')^-1.

    Attributes:
        face: The multipliers of (12), with their factorisation.
        reach: The proximal step, the inverse of the proximity weight.
        scaled: The direction d of (12c), in the scaled space.
        slope: The predicted slope v of (12e).
        stationarity: The stopping test's measure of the aggregate gradient and alpha.
        attempts: How many values of `reach` were tried.
    """

    face: simplex_qp.Face
    reach: Array
    scaled: Array
    slope: Array
    stationarity: Array
    attempts: Array


def excess_error(state: DescentState, alpha: Array) -> Array:
    """What the model charges for a cut: nothing for an alpha that the stopping test allows.

    So the last steps are Wolfe's search for a shortest vector, which rounding in f cannot disturb.
    """
    return jnp.maximum(alpha - state.resolution / 2, 0)


def solve_subproblem(problem: Problem, state: DescentState, cuts: Cuts, errors: Array) -> Answer:
    """Solve it, lengthening `reach` while the predicted decrease is not worth a trial.

    A small v under a short proximal step proves nothing. A longer one shifts weight from the errors
    to the gradient, so either the stopping test passes or the direction finds a useful cut.
    """
    centre, variation, resolution = state.point, state.variation, state.resolution
    valid = (cuts.idle >= 0) & jnp.isfinite(errors)
    errors = jnp.where(valid, errors, 0)
    offsets = excess_error(state, errors)
    # It takes n + 1 gradients to cancel to rounding.
    weight = stopping.slope_weight(problem) if len(errors) > len(centre.x) else 1.0

    def is_too_short(answer: Answer) -> Array:
        unproven = answer.stationarity > problem.tol
        short = (answer.slope < 0) & (-answer.slope < _TOO_SMALL * resolution)
        return (answer.attempts == 0) | (short & unproven & (answer.attempts < _MAX_ATTEMPTS))

    def attempt(last: Answer) -> Answer:
        wanted = _WANTED * resolution * last.reach / inner(last.scaled, last.scaled)
        reach = last.reach * jnp.where(last.attempts > 0, jnp.clip(wanted, *_LENGTHENING), 1)
        vector, face, _ = simplex_qp.solve(cuts.rows.scaled, offsets / reach, valid, last.face)
        error = inner(face.weights, offsets)
        # Dividing by the objective's share turns Fritz John multipliers into Lagrange multipliers.
        share = inner(face.weights, cuts.rows.share)
        weights = face.weights / share
        certificate = stopping.Certificate(
            gradient=vecmat(weights, cuts.rows.gradient),
            error=inner(weights, errors),
            magnitude=vecmat(face.weights, jnp.abs(cuts.rows.gradient)),
        )
        measure = stopping.stationarity(problem, centre, variation, certificate, weight)
        # A direction that is all rounding error ends the line search at once, and so the bundle.
        void = norm(vector) <= problem.eps * inner(face.weights, norm(cuts.rows.scaled))
        return Answer(
            face=face,
            reach=reach,
            scaled=-reach * vector,
            slope=-jnp.where(void, 0, reach * inner(vector, vector)) - error,
            stationarity=jnp.where(share > _LEAST_SHARE, measure, jnp.inf),
            attempts=last.attempts + 1,
        )

    zero = jnp.zeros_like(state.reach)
    blank = Answer(
        cuts.face, state.reach, jnp.zeros_like(centre.x), zero, zero + jnp.inf, jnp.int32(0)
    )
    return lax.while_loop(is_too_short, attempt, blank)
