"""Norms at their tips, as equalities.

Where `w * norm(v)` has v = 0, the term is dropped and v = 0 is imposed. The point is then
stationary for the real problem if the multipliers of v are no longer than w.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.derivatives import grad
from nsjax.calculus.program import trace
from nsjax.core.linear import norm
from nsjax.descent.finish.newton import Finish
from nsjax.descent.finish.system import System
from nsjax.descent.stopping import scale_of
from nsjax.structure.model import Model
from nsjax.structure.tips import Tips, norms_at


def tips_near(model: Model, x: Array, radius: Array) -> tuple[Tips, ...]:
    """The norms that raise the objective, and vanish within the relative distance `radius` of x."""
    vectors = norms_at(model.objective, x)[1]
    if not vectors:
        return ()
    scales = scale_of(trace(lambda x: _joined(norms_at(model.objective, x)[1], x), x), x)
    pairs = zip(vectors, _parted(scales, vectors), strict=True)
    near = [norm(v) <= radius * norm(scale) for v, scale in pairs]

    def objective(values: list[Array]) -> Array:
        return norms_at(model.objective, x, list(map(Tips, near, values)))[0]

    zeros = [jnp.zeros(v.shape[:-1], v.dtype) for v in vectors]
    return tuple(map(Tips, (weight > 0 for weight in grad(objective)(zeros)), zeros))


def held_at(tips: tuple[Tips, ...], model: Model, like: Array) -> Model:
    """The model without those norms. Their vectors are its last equalities."""
    if not tips:
        return model

    def equalities(x: Array) -> Array:
        pairs = zip(tips, norms_at(model.objective, x, tips)[1], strict=True)
        held = [jnp.where(tip.chosen[..., None], v, 0) for tip, v in pairs]
        return _joined([model.equalities(x), *held] if model.equalities else held, x)

    objective = trace(lambda x: norms_at(model.objective, x, tips)[0], like)
    return model._replace(objective=objective, equalities=trace(equalities, like))


def dual_norm(tips: tuple[Tips, ...], model: Model, found: Finish) -> Array:
    """The largest ratio of a tip's multipliers to its weight. Beyond 1 the tip gives way."""
    x = found.x
    if not tips:
        return jnp.zeros((), x.dtype)

    def lagrangian(values: list[Array]) -> Array:
        raised = tuple(tip._replace(values=v) for tip, v in zip(tips, values, strict=True))
        return System(held_at(raised, model, x), x).lagrangian(x, lambda _: found.weights)[0]

    weights = jax.grad(lagrangian)([tip.values for tip in tips])
    vectors = norms_at(model.objective, x)[1]
    multipliers = found.weights[1 - 2 * sum(v.size for v in vectors) :: 2]
    ratios = [
        jnp.where(tip.chosen, jnp.where(weight > 0, norm(pull) / weight, jnp.inf), 0)
        for tip, weight, pull in zip(tips, weights, _parted(multipliers, vectors), strict=True)
    ]
    return jnp.max(_joined(ratios, x))


def _joined(arrays: list[Array], like: Array) -> Array:
    return jnp.concatenate([array.ravel().astype(like.dtype) for array in arrays])


def _parted(flat: Array, likes: list[Array]) -> list[Array]:
    parts = jnp.split(flat, np.cumsum([like.size for like in likes[:-1]], dtype=int))
    return [part.reshape(like.shape) for part, like in zip(parts, likes, strict=True)]
