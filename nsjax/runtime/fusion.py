"""Keep XLA from computing a value again wherever it is used.

XLA copies the operations that it takes to be cheap, sines included, into every kernel that needs
their result. A solver's state has dozens of arrays, so one evaluation can become dozens. The copies
may also round differently. In JAX 0.10 `lax.optimization_barrier` does not prevent this on the
CPU, but a reduction of several arrays does: it is one kernel, which is fused into no later one.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.runtime.routines import for_interpreter, routine

T = TypeVar("T")


def once(tree: T) -> T:
    """The same arrays, computed once, and together if of one shape. It has no derivative."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(routine(_together, None, leaves, *leaves))


def _together(*arrays: Array) -> Sequence[Array]:
    leaves = list(arrays)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves if leaf.size):
        places = [i for i, leaf in enumerate(leaves) if leaf.shape == shape]
        pairs = [lax.broadcast(_bits(leaves[i]), (2,)) for i in places]
        merged = _unions(pairs) if len(pairs) > 1 else [any_of(pairs[0])]
        for i, bits in zip(places, merged, strict=True):
            same = bits.dtype == leaves[i].dtype
            leaves[i] = bits if same else lax.bitcast_convert_type(bits, leaves[i].dtype)
    return lax.optimization_barrier(leaves)


def any_of(masks: Array) -> Array:
    """The bitwise or along the first axis, as one kernel. XLA would split a plain reduction."""
    if for_interpreter.value:
        return lax.reduce_or(masks, (0,))
    first, second = _unions([masks, masks])
    return first | second


def _unions(arrays: Sequence[Array]) -> Sequence[Array]:
    empty = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(arrays), empty, _either, (0,))


def _either(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    return [x | y for x, y in zip(a, b, strict=True)]


def _bits(array: Array) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
