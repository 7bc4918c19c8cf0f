"""What the interior-point iterations add to the Newton system, in the scaled problem."""

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import wave
from nsjax.core.precision import most_digits
from nsjax.interior.blocks import Blocks
from nsjax.interior.units import Local

# About how far a nudge moves the point.
_NUDGE = 1e-2
# A stiffer inequality would drown the other terms of the matrix, in double precision.
_LEAST_COMPLIANCE = 1e-12


def proximal_weight(eps: float) -> float:
    """The least term that makes a singular matrix safe to factorise, yet can be refined away.

    It lies midway between half the digits, which would slow the refinement, and `most_digits`.
    """
    return eps**0.625


def equality_floor(blocks: Blocks, mu: Array, eps: float) -> Array:
    """The compliance that stands in for an equality's, and lets redundant ones be factorised."""
    is_equality = jnp.pad(jnp.isinf(blocks.low), (0, blocks.rows.total - blocks.rows.scalars))
    return jnp.where(is_equality, jnp.clip(mu, proximal_weight(eps), eps**0.5), _LEAST_COMPLIANCE)


def least_shift(mu: Array, eps: float) -> Array:
    """What keeps the matrix regular in directions that nothing depends on."""
    return jnp.clip(mu * eps**0.5, eps, most_digits(eps))


def curvature_tolerance(local: Local, eps: float) -> Array:
    """The downward curvature that is put down to rounding and to the error of the point."""
    entries = [jnp.max(jnp.abs(part), initial=0) for part in jax.tree.leaves(local.hessian)]
    return eps ** (1 / 3) * sum(entries, jnp.asarray(eps**0.5, local.value.dtype))


def nudge(like: Array, shift: Array) -> Array:
    """A generic force. At a saddle point it lets the negative curvature take over."""
    return _NUDGE * shift * wave(len(like), like.dtype)
