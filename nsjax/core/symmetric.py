"""Symmetric matrices packed as vectors with the same inner product, which is known as svec."""

import functools
from typing import Any, NamedTuple

import numpy as np


class Packing(NamedTuple):
    """The lower triangle by rows. Its methods take NumPy's arrays or JAX's.

    Attributes:
        rows: The row of each packed entry.
        columns: Its column.
        places: For each entry of the matrix, where it is packed.
    """

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray

    @property
    def is_diagonal(self) -> np.ndarray:
        return self.rows == self.columns

    def pack(self, matrices: Any) -> Any:
        """Only the lower triangles are read."""
        flat = matrices.reshape(*matrices.shape[:-2], self.places.size)
        entries = flat.take(self.rows * len(self.places) + self.columns, axis=-1, mode="clip")
        return entries * self._weights(entries)

    def unpack(self, packed: Any) -> Any:
        return (packed / self._weights(packed)).take(self.places, axis=-1, mode="clip")

    def _weights(self, like: Any) -> np.ndarray:
        weights = np.where(self.is_diagonal, 1, np.sqrt(2)).astype(like.dtype)
        return weights.reshape(*[1] * (like.ndim - 1), -1)


@functools.lru_cache(maxsize=64)
def packing(order: int) -> Packing:
    """The packing of matrices with this many rows."""
    rows, columns = (index.astype(np.int32) for index in np.tril_indices(order))
    places = np.zeros((order, order), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return Packing(rows, columns, places)
