"""A warm start: the finish, tried from the user's own point before any interior-point step."""

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import norm
from nsjax.core.precision import most_digits
from nsjax.interior.iterate import Tested
from nsjax.interior.scaled import Scaled

# A start is warm if Newton steps of at most this share of its size lead to a solution. Curved
# problems get less room, so that those steps do not lead to another local minimum.
_SHARE, _SHARE_IF_CONIC = 0.3, 2.0
# A row this near to zero, in the scaled problem, is taken to be active.
_ON_ROW = 1e-6


def reach(problem: Scaled, z: Array) -> Array:
    """The longest step from a start that is warm. Zero, clipped to the bounds, is cold."""
    share = _SHARE_IF_CONIC if problem.plan.is_conic else _SHARE
    is_given = (z != problem.within_bounds(jnp.zeros_like(z)))[: problem.plan.size]
    return jnp.where(jnp.any(is_given), share * norm(problem.magnitude(z)), 0)


def origin(problem: Scaled, z: Array, blank: Tested) -> Tested:
    """The start, with the rows that it meets or violates as the active ones."""
    scalars, near = problem.blocks.scalars, max(_ON_ROW, most_digits(problem.eps))
    rows = (problem.first.rows if problem.plan.is_conic else problem.values(z)[1])[: scalars.size]
    active = (rows >= -near) & ~(scalars.is_hinge & (rows > near))
    centre = jnp.where(scalars.is_hinge, scalars.low + scalars.high, 0) / 2
    multipliers = jnp.pad(centre, (0, len(blank.multipliers) - scalars.size))
    guess = jnp.where(active, problem.constant(problem.eps**2), -1)
    return blank._replace(z=z, multipliers=multipliers, guess=guess)
