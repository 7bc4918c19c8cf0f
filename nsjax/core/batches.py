"""Questions about a whole batch, asked from inside `vmap`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def batch_maximum(value: Array) -> Array:
    """The value, or under `vmap` the largest of all members that is not NaN."""
    return value


@batch_maximum.def_vmap
def _over_members(_size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.nanmax(value, axis=0) if batched[0] else value), False


def any_member(condition: Array) -> Array:
    """The condition, or under `vmap` whether it holds for any member. So a `cond` stays one."""
    return batch_maximum(condition)
