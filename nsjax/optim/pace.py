"""The step D of `regularized`, from running measures of the inner rule and of the loss."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import Numeric
from jax import Array

from nsjax.optim.turns import Turn
from nsjax.optim.updates import squared_length
from nsjax.optim.wrapping import running

# The inner rule's rate is measured over this many updates: few, so that it follows a schedule.
_RATE_MEMORY = 20
# Equalities have no kink in which to hold a point, and a long D s could carry it across a sphere.
_MEMORY_ON_A_SURFACE = 3
# The step with which a prox is a projection, for a start whose first update is zero.
NO_STEP = 1e-20


class Trend(NamedTuple):
    """Running means from which the curvature of the loss along the path is estimated."""

    position: Array
    slope: Array
    covariance: Array
    variance: Array


class LeafState(NamedTuple):
    """What `regularized` keeps for one leaf of the parameters.

    Attributes:
        subgradients: One for each turn that reads the leaf.
        moves: The updates in which the inner rule has moved it.
        update_size: The running squared length of the inner rule's output.
        residual_size: That of its input.
        trend: None if all its terms are convex.
    """

    subgradients: tuple[Array, ...]
    moves: Array
    update_size: Array
    residual_size: Array
    trend: Trend | None


class Pace(NamedTuple):
    """A turn's step D, and whether it changes the point and the subgradient."""

    step: Array
    moves: Array
    learns: Array


def blank(leaf: Array, turns: int, has_trend: bool) -> LeafState:
    """No two arrays are the same object, so that all can be donated."""
    array = functools.partial(jnp.zeros_like, leaf, leaf.dtype)
    scalar = functools.partial(jnp.zeros, (), jnp.result_type(leaf.real.dtype, jnp.float32))
    trend = Trend(array(), array(), scalar(), scalar()) if has_trend else None
    return LeafState(tuple(array() for _ in range(turns)), jnp.int32(0), scalar(), scalar(), trend)


def observed(
    state: LeafState, sizes: tuple[Array, Array], x: Array, g: Array, memory: Numeric, is_ok: Array
) -> LeafState:
    """The running means with this update in them, unless the inner rule has left the leaf still."""
    if not state.subgradients:
        return state
    count, trend = state.moves, state.trend
    if trend is not None:
        x, g = jax.lax.stop_gradient((x, g))
        mean = functools.partial(running, count=count, length=memory)
        position, slope = mean(trend.position, x), mean(trend.slope, g)
        covariance = mean(trend.covariance, jnp.sum((jnp.conj(x - position) * (g - slope)).real))
        trend = Trend(
            position, slope, covariance, mean(trend.variance, squared_length(x - position))
        )
    new = LeafState(
        (),
        jnp.asarray(optax.safe_increment(count)),
        running(state.update_size, sizes[0], count, _RATE_MEMORY),
        running(state.residual_size, sizes[1], count, _RATE_MEMORY),
        trend,
    )
    choose = functools.partial(jnp.where, is_ok & (sizes[0] > 0))
    new = jax.tree.map(choose, new, state._replace(subgradients=()))
    return new._replace(subgradients=state.subgradients)


def pace_of(
    turn: Turn, leaves: list[tuple[LeafState, LeafState, tuple[Array, Array]]], memory: Numeric
) -> Pace:
    """The step is the inner rule's rate times the memory, which grows as it fills."""
    old, new, sizes = zip(*leaves, strict=True)
    count = functools.reduce(jnp.maximum, [state.moves for state in old])
    rate = jnp.sqrt(sum(s.update_size for s in new) / sum(s.residual_size for s in new))
    if turn.equalities is not None and turn.penalty is None and not turn.is_convex:
        memory = jnp.minimum(memory, _MEMORY_ON_A_SURFACE)
    step = rate * jnp.minimum(count + 1, memory).astype(rate.dtype)
    if not turn.is_convex and (trends := [s.trend for s in new if s.trend is not None]):
        # Here the step sets the threshold. The inverse curvature is that of coordinate descent.
        longest = sum(t.variance for t in trends) / sum(t.covariance for t in trends)
        step = jnp.where(longest > 0, jnp.minimum(step, longest), step)
    has_rate = (step > 0) & jnp.isfinite(step)
    has_input = sum(residual for _, residual in sizes) > 0
    # A rule that holds back, as in a warm-up, under `MultiSteps` or on a frozen leaf, is obeyed.
    is_active = has_rate & ((sum(move for move, _ in sizes) > 0) | ~has_input)
    # Without a gradient no rate shows. Any step then finds a subgradient to set the rule going.
    step = jnp.where(has_rate, step, jnp.where(has_input, NO_STEP, 1))
    if turn.has_set:  # the jump from an infeasible start says nothing about the multipliers
        return Pace(step, is_active | ~has_rate, is_active & (count > 0))
    return Pace(step, is_active, is_active | ~has_input)
