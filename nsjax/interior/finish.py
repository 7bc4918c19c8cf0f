"""Newton's method on the active rows, which lands on kinks and constraints to rounding.

Each round splits the rows into active ones, held at zero, and others, whose multipliers stand at a
limit. For scalar rows this is the primal-dual active-set method. For cones it is the semismooth
Newton method, which at a repeated eigenvalue takes the steps of Overton (1988).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import norm
from nsjax.core.precision import most_digits, rounding
from nsjax.core.trees import tree_where, when
from nsjax.interior.blocks import joined
from nsjax.interior.iterate import Tested, tested_point
from nsjax.interior.regularisation import curvature_tolerance, proximal_weight
from nsjax.interior.scalar_rows import Face
from nsjax.interior.scaled import Scaled
from nsjax.interior.units import Local
from nsjax.linear import newton
from nsjax.linear.indexing import fetch

# A few changes of the active set, and then quadratic convergence.
_MOST_ROUNDS = 8
# Passes of refinement, which remove the proximal terms from a step.
PASSES = 12
# A result has been reached by cancellation if it is this much smaller than the last.
_CANCELLED = 1e-3
# Active rows conflict if a Newton step leaves this share of the largest gap.
_UNMET = 1e-2
# If no multiplier is within this many such steps of its limit, the cause is poor conditioning.
_FARTHEST_LIMIT = 100


class Finish(NamedTuple):
    """The best point that the rounds have certified, or one with an infinite error."""

    found: Tested
    rounds: Array


class _Round(NamedTuple):
    best: Tested
    z: Array
    multipliers: Array
    guess: Array
    moved: Array
    rounds: Array
    stopped: Array


def linearise_face(problem: Scaled, z: Array, multipliers: Array) -> Local:
    """The derivatives on a kink or a bound, where a power such as 3/2 has infinite curvature.

    A large curvature stands in for that, and zero for the NaN that it makes of its neighbours.
    """
    local = problem.linearise(z, multipliers)
    if problem.plan.is_conic:
        return local
    steep = problem.eps**-0.5
    hessian = jax.tree.map(lambda h: jnp.nan_to_num(h, posinf=steep, neginf=-steep), local.hessian)
    return local._replace(hessian=hessian)


def factorise_face(
    problem: Scaled, local: Local, faces: tuple[Face, ...], estimating: Any = False
) -> tuple[newton.System, newton.Factors]:
    """The system of a face, as a proximal step in both the variables and the multipliers.

    That tolerates redundant rows and flat directions. It fails if the Lagrangian curves downward.
    When `estimating` the multipliers, the identity stands in for the Hessian.
    """
    frames, eps = tuple(face.frame for face in faces), problem.eps
    hessian = local.hessian
    if estimating is not False:
        hessian = jax.tree.map(lambda entries: jnp.where(estimating, 0, entries), hessian)
    system = problem.blocks.system(hessian, local.jacobian, frames, problem.constant(eps**0.5))
    least = jnp.where(estimating, 1, problem.constant(proximal_weight(eps)))
    return system, newton.factorise(system, least, most=eps**0.5 + curvature_tolerance(local, eps))


def finish(
    problem: Scaled, tol: Array, start: Tested, reach: Array, is_warm: Any = False
) -> Finish:
    """Finish from a point. It gives up at a step longer than `reach`, in the scaled problem.

    A start that `is_warm` has no multipliers. The Hessian of curved rows needs them, so the first
    round then only estimates them by least squares.
    """
    blocks, plan, eps = problem.blocks, problem.plan, problem.eps

    def advance(last: _Round) -> _Round:
        z = last.z
        local = linearise_face(problem, z, last.multipliers)
        guess = last.guess if plan.is_conic else _firm(last.guess, local)
        faces = blocks.faces(local.rows, last.multipliers, guess)
        multipliers = joined(face.multipliers for face in faces)
        gaps = joined(face.gaps for face in faces)
        residual = local.gradient + local.jacobian.pull(multipliers)
        errors = problem.errors(z, local, multipliers, residual)
        passed = (errors.worst <= tol) & (last.rounds > 0)
        if local.hessian is not None:  # a row without a multiplier could hide downward curvature
            is_weak = faces[0].margins < eps**0.5
            passed = passed & ~(is_warm & jnp.any(is_weak))
        found = tested_point(problem, z, local, multipliers, 0 * last.guess, errors)
        if plan.is_conic and not plan.rows.groups:
            exact = jnp.all(jnp.abs(gaps) <= errors.noise + most_digits(eps) ** 2) & (
                errors.dual <= most_digits(eps)
            )
        else:
            exact = last.moved**2 <= eps * _CANCELLED
        done = (passed & exact) | (last.rounds >= _MOST_ROUNDS)

        def solve(last: _Round) -> _Round:
            estimating = plan.degrees.rows > 1 and is_warm & (last.rounds == 0)
            system, factors = factorise_face(problem, local, faces, estimating)
            wanted, passes = jnp.where(estimating, 0, -gaps), jnp.where(estimating, 1, PASSES)
            step, change, closed = newton.solve(
                system, factors, -residual, wanted, passes, eps**0.5, proximal=True
            )
            step = jnp.where(estimating, 0, step)
            following, crossed = _landed(problem, z, step, faces[0].frame.stiffness > 0)
            change = blocks.backward([face.frame for face in faces], change)
            moved = jnp.where(estimating, reach, norm(step))
            lost = (
                (is_warm & (moved > last.moved))
                | ~factors.ok
                | ~(moved <= reach)
                | (passed & (moved > last.moved / 2))
            )
            guess = jnp.where(estimating, last.guess, jnp.where(crossed, eps**2, found.guess))
            taken = _Round(
                last.best, following, multipliers + change, guess, moved, last.rounds + 1, lost
            )
            noise = errors.noise + eps**0.5 * (norm(step) + eps)
            released = _released(problem, faces[0], change, gaps + closed, noise)
            kept = jnp.where((faces[0].frame.stiffness > 0) & ~released, eps**2, -1)
            again = last._replace(multipliers=multipliers, guess=kept, rounds=taken.rounds)
            return tree_where(jnp.any(released) & ~lost & ~jnp.asarray(estimating), again, taken)

        return when(
            ~done, solve, last._replace(best=tree_where(passed, found, last.best), stopped=done)
        )

    endless = problem.constant(jnp.inf)
    z = problem.within_bounds(start.z)
    first = _Round(
        start._replace(error=endless),
        z,
        start.multipliers,
        start.guess,
        endless,
        jnp.int32(0),
        ~(reach > 0),
    )
    last = lax.while_loop(lambda state: ~state.stopped, advance, first)
    return Finish(last.best, last.rounds)


def _released(problem: Scaled, face: Face, change: Array, unmet: Array, noise: Array) -> Array:
    """If the active scalar rows cannot all be zero, those to let go.

    The multipliers then run off along a ray, past many limits that are not to blame. As in the
    ratio test of the dual simplex method, only those that reach their limits first are released.
    """
    is_active, count = face.frame.stiffness > 0, len(face.gaps)
    change, unmet, noise = change[:count], jnp.abs(unmet[:count]), noise[:count]
    conflicts = is_active & (unmet > noise + _UNMET * jnp.max(jnp.abs(face.gaps), initial=0))
    room = jnp.where(change > 0, problem.high, problem.low) - face.multipliers
    shares = jnp.where(is_active & (change != 0), room / change, jnp.inf)
    first = jnp.min(shares, initial=_FARTHEST_LIMIT)
    return jnp.any(conflicts) & (shares <= jnp.maximum(first, jnp.sqrt(first)))


def _firm(guess: Array, local: Local) -> Array:
    """Mark a row inactive if its compliance exceeds `sum(J**2 / diag(H))`.

    The objective's curvature then holds the point, and not the row, as where an entropy keeps a
    variable just above its bound.
    """
    assert local.hessian is not None
    bends = jnp.maximum(jnp.abs(local.hessian.diagonal), jnp.finfo(guess.dtype).eps)
    give = jax.tree.map(jnp.square, local.jacobian).push(1 / bends)[: len(guess)]
    return jnp.where(guess > give, -1, guess)


def _landed(problem: Scaled, z: Array, step: Array, active: Array) -> tuple[Array, Array]:
    """The point after the step, with zeros and active bounds made exact.

    Also marks the bounds that have cut the step short. Their rows do not show it, as they are zero.
    """
    following, size = problem.moved(z, step), problem.plan.size
    unit = fetch(problem.units.variables, problem.plan.ordering.places)
    tiny = jnp.abs(following) <= rounding(problem.eps, unit)
    cancelled = (z == 0) | (jnp.abs(following) <= _CANCELLED * jnp.abs(z))
    following = jnp.where(tiny & (cancelled | problem.plan.is_conic), 0, following)
    if problem.lifted.bounds is None:
        return following, jnp.zeros_like(active)
    (lower, upper), span = problem.lifted.bounds, problem.plan.rows.span("bounds")
    at_lower, at_upper = problem.plan.by_side(active)
    x = jnp.where(at_lower, lower, jnp.where(at_upper, upper, following[:size]))
    crossed = jnp.concatenate([x < lower, x > upper])[: problem.plan.rows.bounds]
    crossed = jnp.pad(crossed, (span.start, len(active) - span.stop))
    return problem.within_bounds(jnp.concatenate([x, following[size:]])), crossed
