"""The units of the constraints, in which one penalty serves for all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import norm, positive, waves
from nsjax.core.precision import few_digits
from nsjax.lagrangian.function import Function, Pass
from nsjax.structure.envelope import Envelope
from nsjax.structure.model import Model

# At first the objective's gradient can push a row this share of the way that x has to go.
_FIRST_GIVE = 0.1
# Slopes are measured this far from x, for each unit of its mean size.
_BESIDE = 0.1


class Units(NamedTuple):
    """The length of each row's gradient, how far x may have to go, and the objective's slope."""

    rows: Array
    way: Array
    force: Array

    @property
    def first_widths(self) -> Array:
        return _FIRST_GIVE * self.way / self.force * self.rows**2

    def allowed(self, x: Array, tol: Array) -> Array:
        """The violation of each row that counts as none."""
        eps = float(jnp.finfo(x.dtype).eps)
        sizes = self.rows * (jnp.max(jnp.abs(x)) + few_digits(eps) * self.way)
        return tol * jnp.minimum(sizes, 1) + eps * self.rows * norm(x)


def units_of(function: Function, model: Model, x: Array, start: Pass) -> Units:
    """Measured beside x, where a slope that happens to vanish at x does not."""
    if not len(start.rows):
        return Units(start.rows, positive(norm(x)), jnp.ones((), x.dtype))

    def values(x: Array) -> tuple[Array, Array]:
        return function.run(x, Envelope(), (), True)[:2]

    def squared_slopes(direction: Array) -> tuple[Array, Array]:
        beside = model.project(x + _BESIDE * positive(jnp.mean(jnp.abs(x))) * direction[::-1])
        slopes = jax.jvp(function.differentiable(values), (beside,), (direction,))[1]
        return jax.tree.map(lambda s: jnp.where(jnp.isfinite(s), 2 * s**2, 0), slopes)

    squares = lax.map(squared_slopes, waves(len(x), x.dtype))
    force, rows = (positive(jnp.sqrt(jnp.mean(s, 0))) for s in squares)
    distances = jnp.where(jnp.isfinite(start.rows), start.rows / rows, 0)
    is_slack = (jnp.arange(len(rows)) < function.inequalities) & (distances < 0)
    way = jnp.maximum(norm(jnp.where(is_slack, 0, distances)), norm(x))
    return Units(rows, positive(jnp.where(way > 0, way, jnp.mean(jnp.abs(distances)))), force)
