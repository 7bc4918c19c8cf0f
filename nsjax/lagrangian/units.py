"""The units of the variables and of the constraints, measured at the start."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, norm, positive, waves
from nsjax.core.precision import few_digits
from nsjax.lagrangian.function import Function, Pass
from nsjax.structure.envelope import Envelope
from nsjax.structure.model import Model

# At first the objective's gradient can push a row this share of the way that x has to go.
_FIRST_GIVE = 0.1
# Slopes are measured this far from x, for each unit of its size.
_BESIDE = 0.1
# Slopes at a few points vary by chance. Only what exceeds this factor is put down to the units.
_CHANCE = 8


class Units(NamedTuple):
    """What sets the first widths and the first metric, and the scale of the tests.

    Attributes:
        slopes: The usual size of each entry of the Lagrangian's gradient.
        pulls: The same for the objective's alone.
        scales: The unit of each variable, in which the lengths below are measured. It is 1 for
            all variables whose slopes are alike.
        rows: The length of each row's gradient.
        way: How far x may have to go.
        force: The length of the objective's gradient.
    """

    slopes: Array
    pulls: Array
    scales: Array
    rows: Array
    way: Array
    force: Array

    @property
    def first_widths(self) -> Array:
        return _FIRST_GIVE * self.way / self.force * self.rows**2

    def length(self, x: Array) -> Array:
        return norm(x / self.scales)

    def beside(self, x: Array) -> Array:
        """A modest move of each variable."""
        usual = self.scales * positive(jnp.mean(jnp.abs(x) / self.scales))
        return _BESIDE * jnp.where(x == 0, usual, jnp.abs(x))

    def variation(self, x: Array) -> Array:
        """How much the Lagrangian changes in such a move."""
        return inner(self.slopes, self.beside(x))

    def allowed(self, x: Array, tol: Array) -> Array:
        """The violation of each row that counts as none."""
        eps = float(jnp.finfo(x.dtype).eps)
        sizes = self.rows * (jnp.max(jnp.abs(x) / self.scales) + few_digits(eps) * self.way)
        return tol * jnp.minimum(sizes, 1) + eps * self.rows * self.length(x)


def units_of(function: Function, model: Model, x: Array, start: Pass) -> Units:
    """Measured beside x, where a slope that happens to vanish at x does not."""
    directions, count = waves(len(x), x.dtype), len(start.rows)

    @function.differentiable
    def values(x: Array) -> tuple[Array, Array]:
        return function.run(x, Envelope(), (), True)[:2]

    def measure(_: Any, units: Units) -> Units:
        points = model.project(x[None] + units.beside(x)[None] * directions[:, ::-1])

        def mean_size(slopes: Callable[[Array, Any], Any], given: Any) -> Any:
            found = lax.map(lambda row: slopes(*row), (points, given))
            squares = jax.tree.map(lambda s: jnp.where(jnp.isfinite(s), s**2, 0), found)
            return jax.tree.map(lambda s: jnp.sqrt(jnp.mean(s, 0)), squares)

        force, rows = units.force, units.rows
        if count:
            moves = 2**0.5 * directions * units.scales[None]
            force, rows = map(
                positive, mean_size(lambda at, d: jax.jvp(values, (at,), (d,))[1], moves)
            )
        weights = waves(count, x.dtype) * (force / rows / max(count, 1) ** 0.5)[None]

        def gradients(at: Array, y: Array) -> Array:
            pull, both = jax.vjp(values, at)[1], jnp.stack([y, 0 * y])
            return lax.map(lambda y: pull((one, y))[0], both) if count else pull((one, y))[0][None]

        slopes = mean_size(gradients, weights)
        return Units(slopes[0], slopes[-1], _scales(slopes[0]), rows, one, force)

    one = jnp.ones((), x.dtype)
    units = Units(0 * x, 0 * x, jnp.ones_like(x), jnp.ones_like(start.rows), one, one)
    # The units of the rows and those of the variables depend on each other.
    units = lax.fori_loop(0, 2, measure, units) if count else measure(0, units)
    distances = jnp.where(jnp.isfinite(start.rows), start.rows / units.rows, 0)
    is_slack = (jnp.arange(count) < function.inequalities) & (distances < 0)
    way = jnp.maximum(norm(jnp.where(is_slack, 0, distances)), units.length(x))
    return units._replace(
        way=positive(jnp.where(way > 0, way, jnp.sum(jnp.abs(distances)) / count))
    )


def _scales(slopes: Array) -> Array:
    logarithms, counts = jnp.log(positive(slopes)), (slopes > 0).astype(slopes.dtype)
    apart = counts * (logarithms - jnp.sum(logarithms) / positive(jnp.sum(counts)))
    return jnp.exp(jnp.clip(apart, -math.log(_CHANCE), math.log(_CHANCE)) - apart)
