"""Factorise and solve the Newton system of `system.py`, in whichever ordering it is stored."""

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.linear.system import Factors, Refinement, System

__all__ = ["Factors", "System", "factorise", "solve"]

# The diagonal is enlarged by this many units of rounding, and by `_GROWTH` more at each failure.
_DAMPING = 4.0
_GROWTH = 16.0
# After this many failures the cause is negative curvature, not rounding.
_ROUNDING_FAILURES = 2
# Where there can be none, the damping may rise this often.
_SEMIDEFINITE_FAILURES = 4
# By then the shift has risen by more than 30 orders of magnitude, so the matrix is not finite.
_MOST_FAILURES = 40
# The shift that convexifies the matrix falls and rises as in Ipopt (Wächter and Biegler, 2006).
_FIRST_SHIFT = 1e-4
_SHIFT_FALL = 3.0
_SHIFT_RISE = 8.0


def factorise(
    system: System, least: Array, last: Array | None = None, most: Array | None = None
) -> Factors:
    """Factorise with the shift `least`, and with more damping if rounding needs it.

    Given the `last` shift that convexified a matrix, or zero, the shift rises until this one is
    positive definite too. Given `most`, that one larger shift is tried.
    """
    ordering, eps = system.jacobian.ordering, float(jnp.finfo(least.dtype).eps)
    assembled = ordering.assemble(system)
    rounding = _SEMIDEFINITE_FAILURES if last is None and most is None else _ROUNDING_FAILURES
    limit = rounding + (most is not None) if last is None else _MOST_FAILURES

    def attempt(failed: Factors) -> Factors:
        count, shift = failed.failures + 1, least
        level = jnp.minimum(count, rounding)
        if last is not None:
            first = jnp.where(last > 0, last / _SHIFT_FALL, _FIRST_SHIFT)
            raised = jnp.where(failed.shift > least, _SHIFT_RISE * failed.shift, first + least)
            is_curved = count > _ROUNDING_FAILURES
            shift, level = jnp.where(is_curved, raised, least), jnp.where(is_curved, 0, level)
        elif most is not None:
            shift = jnp.where(count > _ROUNDING_FAILURES, most, least)
        damping = _DAMPING * eps * _GROWTH ** level.astype(least.dtype)
        parts, ok = ordering.eliminate(system, assembled, shift, damping)
        return Factors(parts, shift, count, ok)

    shapes = jax.eval_shape(ordering.eliminate, system, assembled, least, least)
    parts, ok = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = Factors(parts, jnp.zeros_like(least), jnp.int32(-1), ok)
    return lax.while_loop(lambda last: ~last.ok & (last.failures < limit), attempt, blank)


def solve(
    system: System,
    factors: Factors,
    force: Array,
    gaps: Array,
    passes: Array | int,
    accuracy: float,
    proximal: bool = False,
    allowed: tuple[Array, Array] | None = None,
) -> tuple[Array, Array, Array]:
    """The step, the change of multipliers, and J step.

    Each pass after the first refines them, until the step changes by less than `accuracy` of
    itself or no longer converges. The factors' shift counts as part of the Hessian, unless it is
    only `proximal`. If the system is known to have a solution, `allowed` may give the errors in the
    force and in the gaps that do no harm. Conjugate residuals then go on until they are met.
    """
    chex.assert_shape(force, (system.jacobian.ordering.size,))
    chex.assert_equal_shape([gaps, system.stiffness, system.compliance])
    refinement = Refinement(passes, accuracy, proximal, allowed)
    return system.jacobian.ordering.solve(system, factors, force, gaps, refinement)
