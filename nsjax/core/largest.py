"""Mark the largest entries of an array without sorting it."""

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.trees import when
from nsjax.runtime.fusion import once

# On a CPU `lax.top_k` beats the bisection while it keeps at most one entry in this many.
_FEW = 100


def is_among_largest(sizes: Array, count: Array | int) -> Array:
    """A mask of the `count` largest along the last axis. Of equal sizes the first are taken.

    The sizes must not be negative, and those that are zero may be left out. The count may be
    traced, and may differ along the other axes.
    """
    if isinstance(count, int) and 0 < count <= sizes.shape[-1] // _FEW:
        places = lax.top_k(sizes, count)[1]
        return jnp.put_along_axis(jnp.zeros(sizes.shape, bool), places, True, -1, inplace=False)

    # Positive floats are in the order of their bits, so each step settles one bit of the threshold.
    integer = jnp.dtype(f"int{8 * sizes.dtype.itemsize}")
    bits = once(lax.bitcast_convert_type(jnp.abs(sizes), integer))
    count = jnp.broadcast_to(jnp.asarray(count, jnp.int32), sizes.shape[:-1])[..., None]

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        low, high, above = state
        return (above < count) & (high - 1 > low)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, above = state
        middle = high - (high - low) // 2
        found = jnp.sum(bits > middle, -1, jnp.int32, keepdims=True)
        fits, overflows = (is_open(state) & test for test in (found <= count, found > count))
        return (
            jnp.where(overflows, middle, low),
            jnp.where(fits, middle, high),
            jnp.where(fits, found, above),
        )

    low, high = (jnp.full(count.shape, end, integer) for end in (-1, jnp.iinfo(integer).max - 1))
    state = low, high, jnp.zeros_like(count)
    _, threshold, above = lax.while_loop(lambda state: jnp.any(is_open(state)), halve, state)

    def with_ties(mask: Array) -> Array:
        is_tied = bits == threshold
        return mask | (is_tied & (jnp.cumsum(is_tied, -1, jnp.int32) <= count - above))

    return when(jnp.any((above < count) & (threshold > 0)), with_ties, bits > threshold)
