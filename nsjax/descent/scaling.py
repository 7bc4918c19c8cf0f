"""The units of the variables, and the weights of the penalty, from what a point shows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import over_rows, positive, waves
from nsjax.core.precision import power_of_two, rounding
from nsjax.descent.penalty import Penalty
from nsjax.judge.feasibility import allowed_violation

# An exact penalty's slope must exceed the objective's. Twice that leaves a margin.
MARGIN = 2
# No bound's weight is below this share of the objective's strongest effect.
_LEAST_BOUND_WEIGHT = 0.1


class Rows(NamedTuple):
    """The constraints and equalities at a point.

    Attributes:
        values: Their values.
        allowed: The violation that counts as none.
        sizes: How much each changes, to first order, when x moves by its own scale.
        magnitudes: The same for a move by |x|, to which rounding errors are relative.
        spreads: `sizes`, or the real change if that is greater. A slope alone would call for a huge
            weight where a constraint happens to be stationary.
        columns: For given weights, the typical slope of the penalty in each variable.
    """

    values: Array
    allowed: Array
    sizes: Array
    magnitudes: Array
    spreads: Array
    columns: Callable[[Array], Array]


def measure_rows(penalty: Penalty, point: Array, x: Array, units: Array) -> Rows:
    """The rows at `point`, with their scales at x along a few fixed, unrelated directions."""
    if not penalty.has_rows:
        return Rows(x[:0], x[:0], x[:0], x[:0], x[:0], lambda _: jnp.zeros_like(x))
    values, push = penalty.linearise(x)
    probes, lengths = waves(len(x), x.dtype), units + jnp.abs(x)
    moves = jnp.concatenate([probes * lengths[None], probes * jnp.abs(x)[None]])
    changes = over_rows(push, moves).T.reshape(-1, 2, len(probes))
    sizes, magnitudes = _typical(changes).T
    sizes, violations = positive(jnp.abs(values) + sizes), penalty.violations(values)
    points = jnp.stack([point, penalty.model.project(x + moves[0] / 2)])
    at_point, moved = over_rows(penalty.rows, points)
    change = jnp.abs(penalty.violations(moved) - violations)

    def columns(weights: Array) -> Array:
        def pull(signs: Array) -> Array:
            return jax.linear_transpose(push, x)(signs * weights)[0]

        return _typical(over_rows(pull, waves(len(values), x.dtype)).T)

    allowed = allowed_violation(penalty.base.tol, sizes, rounding(penalty.base.eps, magnitudes))
    spreads = jnp.maximum(sizes, finite_size(change))
    return Rows(at_point, allowed, sizes, magnitudes, spreads, columns)


def _typical(probed: Array) -> Array:
    """The largest response along the last axis. Unlike a norm it cannot overflow."""
    return jnp.max(finite_size(probed), axis=-1)


def finite_size(array: Array) -> Array:
    """The absolute values, and zero where there is none."""
    return jnp.where(jnp.isfinite(array), jnp.abs(array), 0)


def bound_weights(slopes: Array, lengths: Array) -> Array:
    """Weights above the slopes, under which the extension beyond the bounds is convex."""
    floor = _LEAST_BOUND_WEIGHT * positive(jnp.max(slopes * lengths)) / lengths
    return jnp.maximum(MARGIN * slopes, floor)


def balanced_units(
    penalty: Penalty, units: Array, slopes: Array, steepest: Array, scale: Array
) -> tuple[Array, Array]:
    """Units in which each variable changes the function by `scale`, and whether they are needed.

    They are needed if some variable's effect is so weak beside another's that the stopping test
    could take it for rounding error. `slopes` may be from far away, so a unit falls below 1 only as
    far as `steepest`, a slope from nearby, calls for.
    """
    eps, natural = penalty.base.eps, scale / slopes
    wanted = jnp.maximum(natural, jnp.minimum(1, scale / steepest))
    if penalty.model.bounds is not None:
        width = penalty.model.bounds[1] - penalty.model.bounds[0]
        wanted = jnp.minimum(wanted, width)
    known = (slopes > 0) & (wanted > 0)
    wanted = jnp.where(known, power_of_two(jnp.clip(wanted, eps**2, eps**-2)), units)
    least = jnp.min(jnp.where(known, wanted / units, jnp.inf))
    return wanted, least < eps ** (1 / 3) * jnp.max(jnp.where(known, wanted / units, 0))
