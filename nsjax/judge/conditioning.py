"""How far a slope that passed for rounding error can lead, in single precision.

Where variables have nearly the same effect, as a date and an intercept do, a move that trades one
for the other changes the functions far less than its terms. Slopes along it are as much smaller,
and x can drift along it until rounding hides a violation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.linear import inner, matmul, norm, positive, vecmat
from nsjax.core.precision import few_digits, is_double, power_of_two, rounding
from nsjax.linear.orthogonal import MOST_COLUMNS, orthogonalise

# The matrix of the program's affine functions is formed only up to this many entries.
_MOST_ENTRIES = 4_000_000
# Beyond this share of 1 plus its constant, an affine function's rounding error hides too much.
_NOISY = 5e-4
# Columns with fewer entries than this are often parallel by chance.
_FEWEST_ROWS = 4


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

    def hides(self, slope_error: Array | None, eps: float) -> Array:
        """Whether slopes with this relative error, or rounded ones, leave room for a decrease."""
        error = rounding(eps) if slope_error is None else slope_error
        return self.growth * error > few_digits(eps)


def is_worth_a_look(size: int, eps: float) -> bool:
    """Whether a problem with this many variables has its conditioning estimated."""
    return not is_double(eps) and 1 < size <= MOST_COLUMNS


def conditioning(combinations: Program | None, x: Array, eps: float) -> Conditioning | None:
    """That of these affine functions, or None if there are none or their matrix would be large."""
    if combinations is None or len(x) * combinations.jaxpr.outvars[0].aval.size > _MOST_ENTRIES:
        return None
    constants, push = jax.linearize(combinations, jnp.zeros_like(x))
    columns = jax.vmap(push)(jnp.eye(len(x), dtype=x.dtype))
    columns = jnp.where(jnp.isfinite(constants), columns / power_of_two(1 + jnp.abs(constants)), 0)
    terms, sums = (jnp.max(jnp.abs(vecmat(f(x), f(columns)))) for f in (jnp.abs, jnp.asarray))
    is_noisy, cancels = eps * terms > _NOISY, sums < few_digits(eps) * terms

    # The scaling is exact, so dependent columns leave only half the usual rounding error.
    units = power_of_two(positive(jnp.max(jnp.abs(columns), 1)))
    columns = columns / units[:, None]
    mixing, _, growths = orthogonalise(columns, eps / 2)
    weakest = jnp.argmax(growths)
    growth = growths[weakest]
    if columns.shape[1] >= _FEWEST_ROWS:
        angles = _least_angles(columns)
        growth = jnp.maximum(growth, 1 / jnp.min(jnp.where(angles > 2 * eps, angles, 1)))
        cancels |= jnp.min(angles) < few_digits(eps)
    return Conditioning(mixing[weakest] / units, growth, is_noisy & cancels)


def _least_angles(columns: Array) -> Array:
    """Each column's angle to the nearest other, and 1 for a zero column.

    Gram-Schmidt passes over a pair whose difference lies in the span of the other columns. Yet
    bounds may hold those variables, and then the pair counts.
    """
    lengths = norm(columns)
    units = columns / positive(lengths)[:, None]
    cosines = jnp.where(jnp.eye(len(units), dtype=bool), 0, matmul(units, units.T))
    nearest = units[jnp.argmax(jnp.abs(cosines), 1)]
    rest = units - inner(units, nearest)[:, None] * nearest
    rest = rest - inner(rest, nearest)[:, None] * nearest
    return jnp.where(jnp.any(cosines != 0, 1), norm(rest), 1)
