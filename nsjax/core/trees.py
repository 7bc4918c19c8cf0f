"""Small operations on pytrees of arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Scalar
from jax import Array, lax
from jax.typing import ArrayLike

from nsjax.runtime.fusion import once

T = TypeVar("T")
# What a user may give as a pytree: its leaves may be Python numbers, and so may the whole.
TreeLike: TypeAlias = ArrayTree | Scalar


def tree_where(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Choose between two trees of the same structure, leaf by leaf."""
    condition = once(jnp.asarray(condition))
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, and otherwise `state`.

    This is a loop that runs at most once. Unlike `lax.cond` it leaves large arrays in place, and
    under `vmap` it is skipped when no member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), update(carry[1])),
        (condition, state),
    )[1]


def set_row(rows: T, index: ArrayLike, row: ArrayTree) -> T:
    """Replace one row of each leaf. Unlike `.at[index].set` this is no scatter."""
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)


def coarsest_eps(tree: ArrayTree) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(jnp.result_type(leaf)).eps) for leaf in jax.tree.leaves(tree))


def ravel(tree: ArrayTree) -> tuple[Array, Callable[[Array], ArrayTree]]:
    """All entries of a tree as one vector of its widest dtype, and the way back.

    The way back keeps leading axes, so it also unpacks a history of vectors.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    shapes = [jnp.shape(leaf) for leaf in leaves]
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    widest = max(dtypes, key=lambda dtype: dtype.itemsize)
    ends = np.cumsum([jnp.size(leaf) for leaf in leaves]).tolist()

    def unravel(flat: Array) -> ArrayTree:
        parts = jnp.split(flat, ends[:-1], axis=-1) if len(ends) > 1 else [flat]
        return structure.unflatten(
            part.reshape(flat.shape[:-1] + shape).astype(dtype)
            for part, shape, dtype in zip(parts, shapes, dtypes, strict=True)
        )

    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, widest)) for leaf in leaves]), unravel
