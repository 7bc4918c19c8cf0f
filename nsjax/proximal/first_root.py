"""The first root on the way from one point to another, for every entry of an array at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# After this many steps every other one halves the bracket, which bounds the work.
_PATIENCE = 16


class _State(NamedTuple):
    """The latest point with the function and its slope there, and the bracket `short`, `beyond`.

    `beyond` is NaN until the sign has changed. `stride` is the length of the last step.
    """

    y: Array
    value: Array
    slope: Array
    short: Array
    beyond: Array
    stride: Array
    steps: Array


def first_root(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    end: Array,
    known: tuple[Array, Array],
    size: Array | float | None = None,
) -> Array:
    """Where a function rises through zero between `start` and `end`, and NaN if it does not.

    This is Newton's method with a bracket. Where the function bends away from zero, Newton's steps
    never pass its first root. A jump across zero, or the edge of the domain, counts as a root.

    Args:
        function: Gives the values, which are NaN outside the domain, and the slopes.
        start: The starts.
        end: The finite ends, on either side.
        known: The function at the start. An entry is left out if it is not short of a root there.
        size: If the function is a difference `y - x` and more, the magnitude of x.
    """
    side, eps = jnp.sign(end - start), jnp.finfo(start.dtype).eps

    def is_root(state: _State) -> Array:
        y, value, slope = state[:3]
        is_near = (jnp.abs(value) <= 2 * eps * jnp.abs(y) * slope) & jnp.isfinite(slope)
        if size is None:
            return is_near
        return is_near | ((jnp.abs(value) <= 2 * eps * (size + jnp.abs(y))) & (slope > 0))

    def is_closed(state: _State) -> Array:
        middle = _middle(state.short, state.beyond)
        return ~jnp.isnan(state.beyond) & ((middle == state.short) | (middle == state.beyond))

    def is_open(state: _State) -> Array:
        return ~(jnp.isnan(state.short) | is_root(state) | is_closed(state) | (state.short == end))

    def step(state: _State) -> _State:
        newton = state.y - state.value / state.slope
        limit = jnp.where(jnp.isnan(state.beyond), end, state.beyond)
        is_inside = (side * (newton - state.short) > 0) & (side * (limit - newton) > 0)
        is_converging = (state.slope > 0) & (jnp.abs(newton - state.y) < state.stride)
        is_allowed = (state.steps < _PATIENCE) | (state.steps % 2 == 1)
        safe = jnp.where(jnp.isnan(state.beyond), end, _middle(state.short, limit))
        y = jnp.where(is_inside & is_converging & is_allowed, newton, safe)
        y = jnp.where(is_open(state), y, state.y)
        value, slope = function(y)
        is_short, has_moved = side * value < 0, y != state.y
        short = jnp.where(has_moved & is_short, y, state.short)
        beyond = jnp.where(has_moved & ~is_short, y, state.beyond)
        return _State(y, value, slope, short, beyond, jnp.abs(y - state.y), state.steps + 1)

    start, end, value, slope = jnp.broadcast_arrays(start, end, *known)
    short, endless = jnp.where(side * value < 0, start, jnp.nan), jnp.full_like(start, jnp.inf)
    state = _State(start, value, slope, short, jnp.nan * endless, endless, jnp.int32(0))
    most = _PATIENCE + 2 * (jnp.finfo(start.dtype).bits + 2)
    state = lax.while_loop(lambda s: jnp.any(is_open(s)) & (s.steps < most), step, state)
    polished = state.y - state.value / state.slope
    polished = jnp.clip(polished, jnp.minimum(start, end), jnp.maximum(start, end))
    found = jnp.where(jnp.isnan(state.beyond), jnp.nan, state.short)
    return jnp.where(is_root(state) & ~jnp.isnan(short), polished, found)


def _middle(a: Array, b: Array) -> Array:
    """The float with as many others on each side, so that no bracket takes over 64 halvings."""
    integer = jnp.dtype(f"int{8 * a.dtype.itemsize}")
    i, j = (lax.bitcast_convert_type(jnp.abs(end), integer) for end in (a, b))
    middle = lax.bitcast_convert_type(i + (j - i) // 2, a.dtype)
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0, jnp.sign(a + b) * middle)
