"""Mehrotra's predictor and corrector, and Gondzio's further correctors where the step is short."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.trees import tree_where
from nsjax.interior.blocks import Blocks, Frames, Pairs, advanced
from nsjax.interior.units import Local

# A step goes this share of the way to the boundary, as in Clarabel.
_TO_BOUNDARY = 0.99
# Passes of iterative refinement for a corrector. The predictor only sets the centring.
_PASSES = 8
# A predictor that goes less far than this says too little for its second-order term to be trusted.
_TRUSTED = 0.1
# Where the matrix had to be convexified, the gap is cut by at most this factor.
_NONCONVEX_CENTRING = 0.1
# Gondzio (1996): while a step is shorter than `_LONG`, aim at one that is longer by `_REACH`.
_MOST_CORRECTORS = 2
_LONG = 0.6
_REACH = 0.3
_GAIN = 0.1


class Correction(NamedTuple):
    """The step, the change of the rows and of the pairs, and the primal and dual step lengths."""

    step: Array
    moved: Array
    change: Pairs
    ahead: Array
    behind: Array


class _Pass(NamedTuple):
    direction: Correction
    targets: ArrayTree
    aim: Array
    count: Array  # type: ignore[assignment]
    done: Array


def direction(
    blocks: Blocks,
    pairs: Pairs,
    frames: Frames,
    residual: Array,
    local: Local,
    mu: Array,
    solve: Callable[[Array, Array], tuple[Array, Array, Array]],
    is_convex: Array,
    least_mu: Array | None = None,
) -> Correction:
    """The corrected direction, which aims no lower than `least_mu`.

    `solve` takes the most passes of refinement, and the gaps.
    """

    def improve(last: _Pass) -> _Pass:
        _, _, change, ahead, behind = last.direction
        recentring = last.count > 1
        reach = jnp.where(recentring, _REACH, 0).astype(mu.dtype)
        trial = advanced(
            pairs, change, jnp.minimum(ahead + reach, 1), jnp.minimum(behind + reach, 1)
        )
        ratio = jnp.clip(
            blocks.total("gap", trial) / jnp.where(mu > 0, mu * blocks.degree, 1), 0, 1
        )
        aim = mu * jnp.maximum(ratio**3, jnp.where(is_convex, 0, _NONCONVEX_CENTRING))
        aim = jnp.where(last.count == 1, aim, last.aim)
        trust = jnp.where(is_convex, jnp.minimum(jnp.minimum(ahead, behind) / _TRUSTED, 1), 0)
        if least_mu is not None:  # there the predictor's second-order term would be a bias
            aim = jnp.where(last.count > 0, jnp.maximum(aim, least_mu), aim)
            trust = jnp.where(aim > least_mu, trust, 0)
        targets = blocks.each("centring", pairs, frames, change, mu=aim, trust=trust)
        recentred = blocks.scalars.recentring(pairs[0], trial[0], last.targets[0], aim)
        targets = tree_where(recentring, (recentred, *last.targets[1:]), targets)

        passes = jnp.where(last.count > 0, _PASSES, 1)
        found = blocks.newton_direction(
            pairs, frames, targets, residual, local.jacobian, functools.partial(solve, passes)
        )
        lengths = blocks.step_lengths(pairs, frames, found[2], _TO_BOUNDARY)
        if local.hessian is not None:
            lengths = (jnp.minimum(*lengths),) * 2
        useless = recentring & ~(lengths[0] + lengths[1] > ahead + behind + _GAIN * _REACH)
        enough = (jnp.minimum(*lengths) > _LONG) | (last.count > _MOST_CORRECTORS)
        best = tree_where(useless, last.direction, Correction(*found, *lengths))
        return _Pass(best, targets, aim, last.count + 1, useless | (enough & (last.count > 0)))

    blank = Correction(local.gradient, residual, pairs, mu, mu), tuple(p.slack for p in pairs), mu
    start = _Pass(*jax.tree.map(jnp.zeros_like, blank), jnp.int32(0), jnp.bool_(False))  # type: ignore[call-arg]
    return lax.while_loop(lambda last: ~last.done, improve, start).direction
