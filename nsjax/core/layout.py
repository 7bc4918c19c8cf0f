"""How a pytree of variables lies in one flat vector, worked out without touching its values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from nsjax.runtime.caching import Interned
from nsjax.runtime.placement import varied, varying_axes

# A vector, or only its shape and dtype.
Shaped = Array | jax.ShapeDtypeStruct


class Layout(Interned):
    """The structure of a pytree, and the type of each leaf.

    Attributes:
        flat: The type of the vector, which has the widest of the dtypes.
    """

    def __init__(self, structure: Any, types: tuple[Any, ...]) -> None:
        self._structure, self._types = structure, types
        self._ends = np.cumsum([aval.size for aval in types]).tolist()
        widest = max((aval.dtype for aval in types), key=lambda dtype: dtype.itemsize)
        self.flat = jax.ShapeDtypeStruct((self._ends[-1],), widest)

    def unravel(self, flat: Array) -> ArrayTree:
        """The pytree that a vector stands for. Leading axes are kept."""
        parts = jnp.split(flat, self._ends[:-1], axis=-1) if len(self._ends) > 1 else [flat]
        return self._structure.unflatten(
            varied(
                part.reshape(flat.shape[:-1] + aval.shape).astype(aval.dtype), varying_axes(aval)
            )
            for part, aval in zip(parts, self._types, strict=True)
        )

    def spread(self, tree: ArrayTree) -> ArrayTree:
        """The vector for a pytree whose leaves broadcast to ours. NumPy input stays on the host."""
        leaves = self._structure.flatten_up_to(tree)
        arrays: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        parts = [
            arrays.broadcast_to(arrays.asarray(leaf, aval.dtype), aval.shape).ravel()
            for leaf, aval in zip(leaves, self._types, strict=True)
        ]
        parts = [part.astype(self.flat.dtype) for part in parts]
        return parts[0] if len(parts) == 1 else arrays.concatenate(parts)


_interned = functools.lru_cache(maxsize=256)(Layout)


def layout_of(tree: ArrayTree) -> Layout:
    """The layout of a pytree of arrays."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    return _interned(structure, tuple(map(jax.typeof, leaves)))
