"""Products, norms and factors for solver loops.

They are written as sums, not `dot`: XLA can fuse those with their neighbours, which matters for
small arrays, and a GPU does not lower their precision.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayDType, Numeric
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from scipy.linalg import get_lapack_funcs

from nsjax.core.trees import set_row
from nsjax.runtime.kernel import one_kernel
from nsjax.runtime.routines import routine

T = TypeVar("T")

# With fewer entries than this, a sum that XLA can fuse is faster than a call of its matrix product.
_FUSE_BELOW = 256
# Up to this order a matrix is handled row by row, so that the solve can stay one kernel.
_BY_ROWS = 60
# A phase that grows with a fractional power has no period, and no smooth stretch.
_CHIRP = 1.5
# It is unlikely that a slope all but vanishes along this many generic directions.
_WAVES = 4


def inner(a: Array, b: Array) -> Array:
    """The inner product along the last axis."""
    return jnp.sum(a * b, axis=-1)


def norm(a: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(inner(a, a))


def positive(scale: Array) -> Array:
    """The scale, or 1 where it is of no use."""
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)


def ratio(size: Array, scale: Array) -> Array:
    """The quotient, in which nothing over nothing is zero."""
    return jnp.where(size == 0, 0, size / scale)


def wave(size: int, dtype: ArrayDType, number: Numeric = 1) -> Array:
    """A fixed generic vector with entries between -1 and 1. Each number gives another."""
    return jnp.sin(number * jnp.arange(1, size + 1, dtype=dtype) ** _CHIRP)


def waves(size: int, dtype: ArrayDType) -> Array:
    """The first few of those vectors, one a row."""
    return jax.vmap(lambda number: wave(size, dtype, number))(
        jnp.arange(1, _WAVES + 1, dtype=dtype)
    )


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


def over_rows(function: Callable[[Array], T], matrix: Array) -> T:
    """`vmap(function)(matrix)`."""
    if len(matrix) > _BY_ROWS:
        return jax.vmap(function)(matrix)
    return one_kernel(lambda: lax.map(function, matrix))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    like = jax.ShapeDtypeStruct((len(left), right.shape[1]), jnp.result_type(left, right))
    return routine(_product_by_rows, _product_on_host, [like], left, right)[0]


def _product_by_rows(left: Array, right: Array) -> list[Array]:
    return [over_rows(lambda row: vecmat(row, right), left)]


def _product_on_host(left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    return [np.dot(left, right).astype(jnp.result_type(left, right), copy=False)]


def cholesky(matrix: Array) -> Array:
    """The upper triangular U with U' U = matrix. It has NaN unless that is positive definite."""
    return routine(_cholesky_in_jax, _cholesky_on_host, [matrix], matrix)[0]


def _cholesky_on_host(matrix: np.ndarray) -> list[np.ndarray]:
    upper, failed = get_lapack_funcs("potrf", (matrix,))(matrix) if matrix.size else (matrix, 0)
    return [np.full_like(matrix, np.nan) if failed else upper]


def _cholesky_in_jax(matrix: Array) -> list[Array]:
    size = len(matrix)
    if size > _BY_ROWS:
        return [lax.linalg.cholesky(matrix, symmetrize_input=False).T]

    def next_row(i: Array, upper: Array) -> Array:
        row = matrix[i] - vecmat(upper[:, i], upper)
        return set_row(upper, i, jnp.where(jnp.arange(size) >= i, row, 0) / jnp.sqrt(row[i]))

    return [one_kernel(lambda: lax.fori_loop(0, size, next_row, jnp.zeros_like(matrix)))]


def cholesky_solve(upper: Array, vector: Array) -> Array:
    """The x with U' U x = vector."""
    return routine(_solve_in_jax, _solve_on_host, [vector], upper, vector)[0]


def _solve_on_host(upper: np.ndarray, vector: np.ndarray) -> list[np.ndarray]:
    return [get_lapack_funcs("potrs", (vector,))(upper, vector)[0] if vector.size else vector]


def _solve_in_jax(upper: Array, vector: Array) -> list[Array]:
    size = len(vector)
    if size > _BY_ROWS:
        return [cho_solve((upper.T, True), vector)]

    def forward(i: Array, rest: Array) -> Array:
        entry = rest[i] / upper[i, i]
        return jnp.where(jnp.arange(size) == i, entry, rest - entry * upper[i])

    def solve() -> Array:
        middle = lax.fori_loop(0, size, forward, vector)

        def backward(count: Array, x: Array) -> Array:
            i = size - 1 - count
            return set_row(x, i, (middle[i] - inner(upper[i], x)) / upper[i, i])

        return lax.fori_loop(0, size, backward, jnp.zeros_like(vector))

    return [one_kernel(solve)]
