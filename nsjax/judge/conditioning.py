"""How far a slope that passed for rounding error can lead, in single precision.

Where variables have nearly the same effect, as a date and an intercept do, a move that trades one
for the other changes the functions far less than its terms. Slopes along it are as much smaller,
and x can drift along it until rounding hides a violation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import positive, vecmat
from nsjax.core.precision import few_digits, is_double, power_of_two
from nsjax.linear.orthogonal import MOST_COLUMNS, orthogonalise
from nsjax.structure.hazards import Hazards

# The matrix of the program's affine functions is formed only up to this many entries.
_MOST_ENTRIES = 4_000_000
# Beyond this share of 1 plus its constant, an affine function's rounding error hides too much.
_NOISY = 2e-3


class Conditioning(NamedTuple):
    """The weakest direction of the program's affine functions.

    Attributes:
        direction: A move that changes them by about their own size.
        growth: How much larger its terms are.
        has_drifted: Whether x lies so far along such a direction that rounding hides them.
    """

    direction: Array
    growth: Array
    has_drifted: Array

    def hides(self, slope_error: Array | float, eps: float) -> Array:
        """Whether slopes with this relative error leave room for a large decrease."""
        return self.has_drifted | (self.growth * slope_error > few_digits(eps))


def conditioning(hazards: Hazards, x: Array, eps: float) -> Conditioning | None:
    """None in double precision, and where the matrix would be large or empty."""
    if is_double(eps) or not 1 < len(x) <= MOST_COLUMNS:
        return None
    if not 0 < len(x) * hazards.num_combinations <= _MOST_ENTRIES:
        return None
    constants, push = jax.linearize(hazards.combinations, jnp.zeros_like(x))
    columns = jax.vmap(push)(jnp.eye(len(x), dtype=x.dtype))
    columns = jnp.where(jnp.isfinite(constants), columns / power_of_two(1 + jnp.abs(constants)), 0)
    terms, sums = (jnp.max(jnp.abs(vecmat(f(x), f(columns)))) for f in (jnp.abs, jnp.asarray))
    has_drifted = (eps * terms > _NOISY) & (sums < few_digits(eps) * terms)

    # The scaling is exact, so dependent columns leave only half the usual rounding error.
    units = power_of_two(positive(jnp.max(jnp.abs(columns), 1)))
    mixing, _, growth = orthogonalise(columns / units[:, None], eps / 2)
    weakest = jnp.argmax(growth)
    return Conditioning(mixing[weakest] / units, growth[weakest], has_drifted)
