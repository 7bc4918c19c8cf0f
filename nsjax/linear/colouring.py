"""Recover a sparse matrix from a few products with it, after Curtis, Powell and Reid (1974).

Columns that share no row get one colour, and one product gives all their entries. A long row would
force many colours, so those are set aside and found from products with the transpose.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from nsjax.core.linear import over_rows
from nsjax.linear.indexing import fetch
from nsjax.linear.system import LinearMap

# Products with fewer entries than this are taken row by row, which keeps a solve in one kernel.
SMALL = 4096
# How many numbers the copies of a program that run side by side may hold in any one array.
_BATCH_ENTRIES = 2**22


class Colouring(NamedTuple):
    """How to find the stored entries of a matrix.

    Attributes:
        columns: The colour of each column, or -1 if none of its entries is found that way.
        rows: The same for each row.
        sources: Where each entry stands in the products with the columns' colours, followed by
            those with the rows'. It is -1 for an entry that is known to be zero.
    """

    columns: np.ndarray
    rows: np.ndarray
    sources: np.ndarray

    @property
    def products(self) -> int:
        return int(self.columns.max(initial=-1) + self.rows.max(initial=-1)) + 2

    def entries(self, push: LinearMap, like: Array, largest: int) -> Array:
        """Those of a map on vectors like `like`, whose arrays have up to `largest` entries."""
        found = [jnp.zeros(0, like.dtype)]
        if self.columns.max(initial=-1) >= 0:
            found.append(products(push, self.columns, like, largest).ravel())
        if self.rows.max(initial=-1) >= 0:
            pull = jax.linear_transpose(push, like)
            found.append(products(lambda v: pull(v)[0], self.rows, like, largest).ravel())
        return fetch(jnp.concatenate(found), self.sources)


def products(apply: LinearMap, colours: np.ndarray, like: Array, largest: int) -> Array:
    """The map applied to the indicator of each colour."""
    indices = jnp.arange(colours.max(initial=-1) + 1, dtype=jnp.int32)
    is_plain = np.array_equal(colours, np.arange(len(colours)))
    labels = indices if is_plain else jnp.asarray(colours, jnp.int32)
    along: Callable[[Array], Array] = lambda index: apply((labels == index).astype(like.dtype))  # noqa: E731
    if len(indices) * largest > _BATCH_ENTRIES:
        return lax.map(along, indices, batch_size=max(_BATCH_ENTRIES // largest, 1))
    return over_rows(along, indices) if largest < SMALL else jax.vmap(along)(indices)


def colour(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> Colouring:
    """For the entries at these places, of a matrix that is zero outside the CSR `pattern`."""
    (height, width), is_long = pattern.shape, _long_rows(pattern)
    by_column, by_row = _greedy(pattern[~is_long].T), np.full(height, -1)
    by_row[is_long] = _greedy(pattern[is_long])
    start = (by_column.max(initial=-1) + 1) * height
    sources = np.where(
        is_long[rows], start + by_row[rows] * width + columns, by_column[columns] * height + rows
    )
    return Colouring(by_column, by_row, np.where(_holds(pattern, rows, columns), sources, -1))


def colour_symmetric(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> Colouring:
    """The same for a symmetric matrix. A long row is the product with that column alone."""
    size, lengths = pattern.shape[0], np.diff(pattern.indptr)
    is_long = min(
        (lengths > limit for limit in _limits(lengths)),
        key=lambda long: long.sum() + (pattern @ (~long).astype(np.int64))[~long].max(initial=0),
    )
    colours = np.zeros(size, np.int64)
    colours[~is_long] = _greedy(pattern[~is_long][:, ~is_long])
    colours[is_long] = colours[~is_long].max(initial=-1) + 1 + np.arange(is_long.sum())
    sources = np.where(
        is_long[rows], colours[rows] * size + columns, colours[columns] * size + rows
    )
    sources = np.where(_holds(pattern, rows, columns), sources, -1)
    return Colouring(colours, np.zeros(0, np.int64), sources)


def _limits(lengths: np.ndarray) -> list[int]:
    """The lengths at which to try the split between short and long rows, the largest first."""
    return [2**power for power in range(int(lengths.max(initial=0)).bit_length(), -1, -1)]


def _long_rows(pattern: Any) -> np.ndarray:
    """The rows to set aside. A row needs a colour for each entry, and so does a column."""
    lengths = np.diff(pattern.indptr)

    def least_colours(is_long: np.ndarray) -> int:
        crossings = is_long.astype(np.int64) @ pattern
        return lengths[~is_long].max(initial=0) + crossings.max(initial=0)

    return min((lengths > limit for limit in _limits(lengths)), key=least_colours)


def _greedy(pattern: Any) -> np.ndarray:
    """Give each row, the longest first, the least colour that no row that it overlaps has."""
    pattern = sparse.csr_array(pattern)
    starts, indices = pattern.indptr.tolist(), pattern.indices.tolist()
    lengths, colours = np.diff(pattern.indptr), [-1] * pattern.shape[0]
    seen = [0] * pattern.shape[1]  # the colours in each column, as bits
    for row in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)].tolist():
        members, taken = indices[starts[row] : starts[row + 1]], 0
        for column in members:
            taken |= seen[column]
        free = ~taken & (taken + 1)
        for column in members:
            seen[column] |= free
        colours[row] = free.bit_length() - 1
    return np.array(colours, np.int64)


def _holds(pattern: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros(0, bool)
    return np.asarray(pattern.sorted_indices()[rows, columns], bool)
