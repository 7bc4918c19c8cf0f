"""Kinks inside constraints, made smooth by one more variable each.

`|x0| + |x1| <= 1` becomes `t0 + t1 <= 1` with `x_i <= t_i` and `-x_i <= t_i`. The finish and the
derivatives then see only smooth constraints. The new variables follow x in the lifted point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.core.precision import rounding
from nsjax.descent.stopping import scale_of
from nsjax.structure.model import Model
from nsjax.structure.pieces import Kink, kinks_at, with_kinks

# Many more kinks than variables belong to separate constraints, and are seldom on their tips.
_KINKS_PER_VARIABLE, _SPARE_KINKS = 3, 20


class Lifting(NamedTuple):
    """A lifted point, and how each new variable stands to the branches of its kink.

    Attributes:
        point: x and then the kinks' values.
        variation: The scale of the objective's changes, for each of those.
        signs: 1 above them, -1 below, and 0 for a kink that is left in place, because it is concave
            or its constraint is slack.
    """

    point: Array
    variation: Array
    signs: tuple[Array, ...]

    def apply(self, model: Model) -> Model:
        """The model as a function of the lifted point."""
        if not self.signs or model.constraints is None:
            return model
        original, extra = model.constraints, sum(signs.size for signs in self.signs)
        ends = len(self.point) - extra + np.cumsum([0, *(signs.size for signs in self.signs[:-1])])

        def constraints(point: Array) -> Array:
            x, *parts = jnp.split(point, ends)
            values, rows = [], []
            for kink, signs, part in zip(kinks_at(original, x), self.signs, parts, strict=True):
                level = part.reshape(signs.shape).astype(kink.value.dtype)
                values.append(jnp.where(signs == 0, kink.value, level))
                gaps = signs[None] * (kink.branches - level[None])
                rows.append(jnp.where(signs[None] == 0, -1, gaps).ravel().astype(x.dtype))
            return jnp.concatenate([with_kinks(original, x, values), *rows])

        def of_point(program: Program) -> Program:
            return trace(lambda point: program(point[: ends[0]]), self.point)

        def padded(bound: Array, fill: float) -> Array:
            return jnp.pad(bound, (0, extra), constant_values=fill)

        return Model(
            of_point(model.objective),
            trace(constraints, self.point),
            model.equalities and of_point(model.equalities),
            model.bounds and (padded(model.bounds[0], -np.inf), padded(model.bounds[1], np.inf)),
        )


def lift(model: Model, x: Array, variation: Array, radius: Array) -> Lifting:
    """Lift the kinks of the constraints that are within the relative distance `radius` of x."""
    constraints = model.constraints
    kinks = kinks_at(constraints, x) if constraints else []
    most = _KINKS_PER_VARIABLE * len(x) + _SPARE_KINKS
    if constraints is None or not 0 < sum(kink.value.size for kink in kinks) <= most:
        return Lifting(x, variation, ())
    values = [kink.value for kink in kinks]
    levels, pull = jax.vjp(lambda values: with_kinks(constraints, x, values), values)
    (effects,) = pull((levels >= -radius * scale_of(constraints, x)).astype(levels.dtype))
    point = jnp.concatenate([x, *(value.ravel().astype(x.dtype) for value in values)])
    variation = jnp.append(variation, jnp.full(len(point) - len(x), jnp.max(variation)))
    return Lifting(point, variation, tuple(map(_signs, kinks, effects)))


def _signs(kink: Kink, effect: Array) -> Array:
    signs, value = jnp.sign(effect), kink.value[None]
    noise = rounding(float(jnp.finfo(value.dtype).eps), jnp.abs(value))
    return jnp.where(jnp.all(signs[None] * (kink.branches - value) <= noise, axis=0), signs, 0)
