"""The units of the variables and of the constraints, measured at the start."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
# Slopes at a few points vary by chance. Only what exceeds this factor is put down to the units.
_CHANCE = 8


class Units(NamedTuple):
    """What sets the first widths and the first metric, and the scale of the tests.

    Attributes:
        slopes: The usual size of each entry of the Lagrangian's gradient.
        rows: The length of each row's gradient.
        way: How far x may have to go.
        force: The length of the objective's gradient.
    """

    slopes: Array
    rows: Array
    way: Array
    force: Array

    @property
    def first_widths(self) -> Array:
        return _FIRST_GIVE * self.way / self.force * self.rows**2

    @property
    def first_diagonal(self) -> Array:
        """Up to a factor. It is 1 for all variables whose slopes are alike."""
        logarithms = jnp.log(jnp.where(self.slopes > 0, self.slopes, 1))
        middle = jnp.sum(logarithms) / jnp.maximum(jnp.sum(self.slopes > 0), 1).astype(self.way.dtype)
        apart = jnp.where(self.slopes > 0, logarithms - middle, 0)
        return jnp.exp(-2 * (apart - jnp.clip(apart, -math.log(_CHANCE), math.log(_CHANCE))))

    def allowed(self, x: Array, tol: Array) -> Array:
        """The violation of each row that counts as none."""
        eps = float(jnp.finfo(x.dtype).eps)
        sizes = self.rows * (jnp.max(jnp.abs(x)) + few_digits(eps) * self.way)
        return tol * jnp.minimum(sizes, 1) + eps * self.rows * norm(x)


def units_of(function: Function, model: Model, x: Array, start: Pass) -> Units:
    """Measured beside x, where a slope that happens to vanish at x does not."""
    directions, count = waves(len(x), x.dtype), len(start.rows)
    sizes = _BESIDE * jnp.where(x == 0, positive(jnp.mean(jnp.abs(x))), jnp.abs(x))

    @function.differentiable
    def values(x: Array) -> tuple[Array, Array]:
        return function.run(x, Envelope(), (), True)[:2]

    def mean_size(slopes: Callable[[Array, Any], Any], given: Any) -> Any:
        points = model.project(x[None] + sizes[None] * directions[:, ::-1])
        found = lax.map(lambda row: slopes(*row), (points, given))
        squares = jax.tree.map(lambda s: jnp.where(jnp.isfinite(s), s**2, 0), found)
        return jax.tree.map(lambda s: jnp.sqrt(jnp.mean(s, 0)), squares)

    force, rows, way = jnp.ones((), x.dtype), start.rows, norm(x)
    if count:
        along = mean_size(lambda at, d: jax.jvp(values, (at,), (d,))[1], 2**0.5 * directions)
        force, rows = map(positive, along)
        distances = jnp.where(jnp.isfinite(start.rows), start.rows / rows, 0)
        is_slack = (jnp.arange(count) < function.inequalities) & (distances < 0)
        way = jnp.maximum(norm(jnp.where(is_slack, 0, distances)), way)
        way = jnp.where(way > 0, way, jnp.mean(jnp.abs(distances)))
    weights = waves(count, x.dtype) * (force / rows / max(count, 1) ** 0.5)[None]
    slopes = mean_size(lambda at, y: jax.vjp(values, at)[1]((jnp.ones_like(force), y))[0], weights)
    return Units(slopes, rows, positive(way), force)
