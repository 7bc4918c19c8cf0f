"""Mehrotra's predictor and corrector, and Gondzio's further correctors where the step is short.

With constraints the step is that of the homogeneous embedding (Xu, Hung and Ye, 1996), which copes
with a solution of any size. The embedding is set up afresh at each iterate, with tau = 1 and
kappa = mu. So it needs only one more direction: that in which tau grows. Even that is left out
after a long step in which tau hardly moved.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.core.trees import tree_where
from nsjax.interior.blocks import Blocks, Frames, Pairs, advanced
from nsjax.interior.units import Local

# A step goes this share of the way to the boundary, as in Clarabel.
_TO_BOUNDARY = 0.99
# A predictor that goes less far than this says too little for its second-order term to be trusted.
_TRUSTED = 0.1
# Where the matrix had to be convexified, the gap is cut by at most this factor.
_NONCONVEX_CENTRING = 0.1
# Gondzio (1996): while a step is shorter than `_LONG`, aim at one that is longer by `_REACH`.
_MOST_CORRECTORS = 2
_LONG = 0.6
_REACH = 0.3
_GAIN = 0.1
# A step that changes tau by less than this has found the size of the solution.
_SAME_SIZE = 0.1

# The directions, in the order in which they are computed. Those of Gondzio follow.
_EMBEDDING, _PREDICTOR, _CORRECTOR = range(3)


class Centre(NamedTuple):
    """An iterate's slacks and duals, their scaling and mean product, and both residuals.

    It `is_sized` if the last step showed no need of the embedding.
    """

    pairs: Pairs
    frames: Frames
    mu: Array
    primal: Array
    dual: Array
    is_sized: Array


class Change(NamedTuple):
    """That of the variables, of the rows, and of the slacks and duals."""

    step: Array
    rows: Array
    pairs: Pairs


class _Trial(NamedTuple):
    """A direction, its change of tau, and the primal and dual step lengths in the embedding."""

    change: Change
    tau: Array
    ahead: Array
    behind: Array


class _Pass(NamedTuple):
    """The state of the loop over the directions.

    Attributes:
        best: The best direction so far.
        embedding: The change for a unit change of tau, and that of the duality gap's equation.
        targets: What the slacks aim at.
        kappa: The same for kappa.
        centring: The share of mu that is aimed at.
        stage: The next direction.
        done: Whether no other is needed.
    """

    best: _Trial
    embedding: tuple[Change, Array]
    targets: ArrayTree
    kappa: Array
    centring: Array
    stage: Array
    done: Array


def direction(
    blocks: Blocks,
    centre: Centre,
    local: Local,
    solve: Callable[[Array, Array, Array], tuple[Array, Array, Array]],
    is_convex: Array,
    is_idle: Array,
    least_mu: Array | None = None,
) -> tuple[Change, Array, Array, Array]:
    """The corrected direction, its two step lengths, and the next `is_sized`.

    It aims no lower than `least_mu`, and is zero if `is_idle`. `solve` takes whether to refine, the
    share of the dual residual to remove, and the gaps.
    """
    pairs, frames, mu, primal, dual, is_sized = centre
    gap = mu * blocks.degree
    # The multipliers of hinges are bounded, so hinges alone need no embedding.
    may_embed = blocks.rows.total > blocks.rows.hinges and least_mu is None
    embeds = is_convex & (mu > 0) & may_embed

    def embedded(change: Pairs, tau: Array) -> Pairs:
        """The change of the pairs before the new point is divided by tau."""
        return advanced(change, pairs, tau, tau) if may_embed else change

    def gap_change(change: Change) -> Array:
        def terms(pairs: Pairs) -> Array:
            return blocks.gap(pairs) - inner(blocks.multipliers(pairs), primal)

        return inner(change.step, dual) + jax.jvp(terms, (pairs,), (change.pairs,))[1]

    def aimed(last: _Pass) -> tuple[ArrayTree, Array, Array]:
        """The next direction's `targets`, `kappa` and `centring`."""
        (_, _, change), tau, ahead, behind = last.best
        change, recentring = embedded(change, tau), last.stage > _CORRECTOR
        reach = jnp.where(recentring, _REACH, 0).astype(mu.dtype)
        trial = advanced(pairs, change, *(jnp.minimum(a + reach, 1) for a in (ahead, behind)))
        ratio = jnp.clip(blocks.gap(trial) / jnp.where(mu > 0, gap, 1), 0, 1)
        centring = jnp.maximum(ratio**3, jnp.where(is_convex, 0, _NONCONVEX_CENTRING))
        centring = jnp.where(last.stage == _CORRECTOR, centring, last.centring)
        aim = mu * centring
        trust = jnp.where(is_convex, jnp.minimum(jnp.minimum(ahead, behind) / _TRUSTED, 1), 0)
        if least_mu is not None:  # there the predictor's second-order term would be a bias
            aim = jnp.where(last.stage > _PREDICTOR, jnp.maximum(aim, least_mu), aim)
            trust = jnp.where(aim > least_mu, trust, 0)
        targets = blocks.centring(pairs, frames, change, mu=aim, trust=trust)
        recentred = blocks.scalars.recentring(pairs[0], trial[0], last.targets[0], aim)
        targets = tree_where(recentring, (recentred, *last.targets[1:]), targets)
        kappa = jnp.where(recentring, last.kappa, aim - mu + trust * mu * tau * (1 + tau))
        return targets, kappa, centring

    def improve(last: _Pass) -> _Pass:
        (targets, kappa, centring), stage = aimed(last), last.stage
        # The residuals fall as fast as mu. Dividing by tau divides each product twice.
        share, twice = jnp.where(embeds, 1 - centring, 1), jnp.where(stage == _EMBEDDING, 2, 1)
        wanted = jax.tree.map(lambda target: twice.astype(mu.dtype) * target, targets)
        linear = functools.partial(solve, stage >= _CORRECTOR, share)
        change = Change(
            *blocks.newton_direction(pairs, frames, wanted, share * primal, local.jacobian, linear)
        )
        tau, embedding = jnp.zeros_like(mu), last.embedding
        if may_embed:
            effect = gap_change(change)
            embedding = tree_where(stage == _EMBEDDING, (change, gap + effect - mu), embedding)
            is_usable = embeds & (embedding[1] < 0)
            tau = jnp.where(is_usable, -(share * (gap + mu) + effect + kappa) / embedding[1], 0)
            tau = jnp.minimum(tau, 0)  # a start that is too large costs few steps, so it is kept
            change = jax.tree.map(lambda own, more: own + tau * more, change, embedding[0])

        lengths = blocks.step_lengths(pairs, frames, embedded(change.pairs, tau), _TO_BOUNDARY)
        ahead, behind = (a / jnp.maximum(-a * tau / _TO_BOUNDARY, 1) for a in lengths)
        # Unequal lengths would spoil a quadratic's residual, and the centrality of matrices.
        if local.hessian is not None or blocks.rows.matrices:
            ahead = behind = jnp.minimum(ahead, behind)
        gains = ahead + behind > last.best.ahead + last.best.behind + _GAIN * _REACH
        useless = (stage > _CORRECTOR) & ~gains
        enough = (jnp.minimum(ahead, behind) > _LONG) | (stage >= _CORRECTOR + _MOST_CORRECTORS)
        trial = _Trial(change, tau, ahead, behind)
        best = tree_where(useless | (stage == _EMBEDDING), last.best, trial)
        done = useless | (enough & (stage >= _CORRECTOR))
        return _Pass(best, embedding, targets, kappa, centring, stage + 1, done)

    change = Change(dual, primal, pairs)
    blank = _Trial(change, mu, mu, mu), (change if may_embed else None, mu)
    blank = jax.tree.map(jnp.zeros_like, (*blank, tuple(pair.slack for pair in pairs), mu, mu))
    stage = jnp.where(embeds & ~is_sized, _EMBEDDING, _PREDICTOR).astype(jnp.int32)
    start = _Pass(*blank, stage, is_idle)  # type: ignore[call-arg]
    change, tau, ahead, behind = lax.while_loop(lambda last: ~last.done, improve, start).best
    is_sized = (jnp.minimum(ahead, behind) > _LONG) & (-tau < _SAME_SIZE)
    return change, ahead / (1 + ahead * tau), behind / (1 + behind * tau), is_sized
