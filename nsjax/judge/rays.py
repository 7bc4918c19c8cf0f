"""The test of a ray along which the objective has no lower bound."""

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.precision import few_digits
from nsjax.core.trees import tree_where
from nsjax.judge.feasibility import Examiner, Lowest, Standing

# The way to a value of minus infinity is halved at most this often in search of a finite one.
_MOST_HALVINGS = 64


def examine_ends(
    examiner: Examiner, x: Array, far: Array, start: Array, is_safe: Array, has_ray: Array
) -> tuple[Standing, Standing, Lowest]:
    """The standings of x and, if it `has_ray`, of the far point; and the values at the start.

    Minus infinity is no evidence, since a logarithm gives it whenever its argument rounds to zero.
    So the far point is drawn in until its value is finite.
    """

    def visit(state: tuple[Array, Standing, Standing, Lowest]) -> tuple:
        count, near, end, _ = state
        point = jnp.where(count == 0, x, jnp.where(count == 1, far, (start + end.x) / 2))
        end, first = examiner.examine(point, start, is_safe & (count <= 1))
        return count + 1, tree_where(count == 0, end, near), end, first

    def goes_on(state: tuple[Array, Standing, Standing, Lowest]) -> Array:
        count, _, end, _ = state
        is_lost = (end.value == -jnp.inf) & (count < _MOST_HALVINGS)
        return (count == 0) | (has_ray & ((count == 1) | is_lost))

    blank, first = examiner.blank(start)
    return lax.while_loop(goes_on, visit, (jnp.int32(0), blank, blank, first))[1:]


def is_ray(near: Standing, end: Standing, first: Lowest, eps: float) -> Array:
    """Whether `end` is lower beyond doubt, in a direction that is feasible to half the digits.

    If `near` is itself the far point, the fall is measured from the start `first`. A fall in whose
    rounding the start's value is lost is enough by itself.
    """
    has_run_off = (near.value == -jnp.inf) | jnp.all(end.x == near.x)
    is_far = jnp.max(jnp.abs(end.x - first.x) / (1 + jnp.abs(first.x))) > 1 / few_digits(eps)
    vast = first.value - (1 + jnp.abs(first.value)) / eps
    level = jnp.where(has_run_off, jnp.where(is_far, first.value, vast), jnp.fmax(near.value, vast))
    falls = jnp.isfinite(end.value) & ~(end.value >= level - end.noise)
    length = jnp.max(jnp.abs(end.x - near.x) / (1 + jnp.abs(near.x)))
    allowed = near.violations + end.row_noise + eps**0.5 * (length * near.sizes + end.sizes)
    return falls & jnp.all(end.violations <= allowed)
