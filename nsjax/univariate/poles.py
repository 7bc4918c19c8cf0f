"""Tell a pole from the logarithm of a number that has rounded to zero. Both are minus infinity."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.program import Program
from nsjax.core.trees import set_row
from nsjax.univariate.evaluation import Evaluation, Evaluator

# The samples on each side of a point.
_SAMPLES = 8
# The approach to a pole is sampled at distances that double, from this many times the gap.
_NEAREST = 4
# A logarithm falls equally between them, and a function with a limit falls less and less.
_LEAST_FALL = 0.75


def toward_pole(gap: Array) -> Array:
    """The distances for `is_pole`, from a point that is within `gap` of it."""
    return gap * (_NEAREST * 2 ** np.arange(_SAMPLES)).astype(gap.dtype)


def evenly(reach: Array) -> Array:
    """The distances for `is_noisy`."""
    return reach * np.linspace(0, 1, _SAMPLES).astype(reach.dtype)


def rises(
    program: Program, x: Array, distances: Array, ends: tuple[Array, Array], is_asked: Array
) -> Array:
    """How the function rises from each distance to the next, with a row for each side of x.

    Unless `is_asked`, nothing is evaluated and all are zero.
    """
    points = jnp.clip(jnp.append(x - distances, x + distances), *ends)

    def enter(row: Array, values: Array) -> Array:
        return set_row(values, row, program(lax.dynamic_index_in_dim(points, row, keepdims=False)))

    count = jnp.where(is_asked, jnp.int32(len(points)), 0)
    values = lax.fori_loop(jnp.int32(0), count, enter, jnp.zeros_like(points))
    return jnp.diff(values.reshape(2, -1), axis=1)


def is_pole(rises: Array) -> Array:
    """Whether the function falls steadily on some side. An underflow levels off or jumps about."""
    inner, outer = rises[:, :-1], rises[:, 1:]
    is_steady = (outer > 0) & (inner >= _LEAST_FALL * outer) & jnp.isfinite(inner)
    return jnp.any(jnp.all(is_steady, axis=1))


def is_noisy(rises: Array, allowance: Array) -> Array:
    """Whether the function fails to rise steadily from a minimum, as it does near an underflow."""
    return jnp.any(rises < -allowance)


class _Walled(Evaluator):
    def _evaluate(self, t: Array, side: Array) -> Evaluation:
        sample = super()._evaluate(t, side)
        value = jnp.where(sample.total.value == -jnp.inf, jnp.inf, sample.total.value)
        return sample._replace(total=sample.total._replace(value=value))


def walled(plain: Evaluator) -> Evaluator:
    """The same function, with minus infinity counted as high, as NaN is."""
    return _Walled(plain.program, plain.weights, plain.structured, plain.derivatives)
