"""Products and norms for solver loops.

They are written as sums, not `dot`: XLA can fuse those with their neighbours, which matters for
small arrays, and a GPU does not lower their precision.
"""

import jax.numpy as jnp
from jax import Array, lax

_FUSE_BELOW = 256


def inner(a: Array, b: Array) -> Array:
    """The inner product along the last axis."""
    return jnp.sum(a * b, axis=-1)


def norm(a: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(inner(a, a))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if matrix.size < _FUSE_BELOW:
        return inner(matrix, vector[None])
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if matrix.size < _FUSE_BELOW:
        return jnp.sum(vector[:, None] * matrix, axis=0)
    return jnp.matmul(vector, matrix, precision=lax.Precision.HIGHEST)
