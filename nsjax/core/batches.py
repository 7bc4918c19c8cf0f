"""Questions about a whole batch, asked from inside `vmap`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def batch_maximum(value: Array) -> Array:
    """The value, or under `vmap` the largest one that is not NaN. An empty batch gives zero."""
    return value


@batch_maximum.def_vmap
def _over_members(size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    if batched[0]:
        value = jnp.nanmax(value, axis=0) if size else jnp.zeros(value.shape[1:], value.dtype)
    return batch_maximum(value), False


def any_member(condition: Array) -> Array:
    """The condition, or under `vmap` whether it holds for any member. So a `cond` stays one."""
    return batch_maximum(condition)
