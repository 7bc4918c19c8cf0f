"""The factorisation L D L' of a banded matrix: row by row, or by LAPACK when interpreted."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import get_lapack_funcs

from nsjax.runtime.routines import routine


class Band(NamedTuple):
    """The inverse of D, with zeros unless the matrix is positive definite, and the columns of L."""

    inverse: Array
    below: Array

    def solve(self, right: Array) -> Array:
        """Solve for each vector along the last axis."""
        if not self.below.shape[1]:
            return right * jnp.broadcast_to(self.inverse, right.shape)
        columns = right.reshape(-1, right.shape[-1]).T
        (solved,) = routine(_solve_by_rows, _solve_on_host, [columns], *self, columns)
        return solved.T.reshape(right.shape)


def _solve_by_rows(inverse: Array, below: Array, columns: Array) -> list[Array]:
    def forward(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        below, given = row
        entry = given[None] - pending[:1]
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) + below[:, None] * entry, entry[0]

    def backward(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        below, given = row
        entry = given - jnp.sum(below[:, None] * known, 0)
        return jnp.concatenate([entry[None], known[:-1]]), entry

    window = jnp.zeros((below.shape[1], columns.shape[1]), columns.dtype)
    middle = lax.scan(forward, window, (below, columns))[1] * inverse[:, None]
    return [lax.scan(backward, window, (below, middle), reverse=True)[1]]


def _solve_on_host(inverse: np.ndarray, below: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    lower = np.concatenate([np.ones_like(inverse)[:, None], below], 1).T
    solve = get_lapack_funcs("tbtrs", (columns,))
    middle = solve(lower, columns, uplo="L", diag="U")[0] * inverse[:, None]
    return [solve(lower, middle, uplo="L", trans="T", diag="U")[0]]


def factorise(rows: Array) -> Band:
    """Factorise the symmetric matrix whose entry (i, i + k) is `rows[i, k]`."""
    size, width = len(rows), rows.shape[1] - 1
    if not width:
        return Band(*_factorise_by_rows(rows))
    types = [jax.ShapeDtypeStruct(shape, rows.dtype) for shape in ((size,), (size, width))]
    return Band(*routine(_factorise_by_rows, _factorise_on_host, types, rows))


def _factorise_by_rows(rows: Array) -> Sequence[Array]:
    width = rows.shape[1] - 1

    def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
        row = row - jnp.pad(pending[0], (0, 1))
        update = jnp.outer(row[1:], row[1:]) / row[0]
        return jnp.pad(pending[1:, 1:], ((0, 1), (0, 1))) + update, row

    if width:
        rows = lax.scan(eliminate, jnp.zeros((width, width), rows.dtype), rows)[1]
    inverse = 1 / jnp.where(rows[:, 0] > 0, rows[:, 0], -jnp.inf)
    return inverse, rows[:, 1:] * inverse[:, None]


def _factorise_on_host(rows: np.ndarray) -> Sequence[np.ndarray]:
    lower, failed = get_lapack_funcs("pbtrf", (rows,))(rows.T, lower=1)
    roots = lower[0]
    if failed or not np.all(roots > 0):
        return np.zeros_like(roots), np.zeros_like(rows[:, 1:])
    return 1 / roots**2, lower[1:].T / roots[:, None]
