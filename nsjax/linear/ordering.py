"""Choose the factorisation from the sparsity, when the problem is traced.

Variables that many rows share are dense, and rows that touch many of the other variables are wide.
What remains is ordered into a band. So one ordering covers a dense matrix, a diagonal one plus low
rank, a banded one, and their mixtures.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nsjax.structure.dependence import Dependence, union
from nsjax.structure.lifted import Rows
from nsjax.structure.sparsity import Sparsity

# A row or a column counts as dense if it has more entries than one of these. Each is tried.
_THRESHOLDS = (8, 32, 256)
# The most products of entries for which a sparse pattern is worked out.
_MOST_PRODUCTS = 50_000_000
# An operation that waits for memory, or for the one before it, costs this many of a matrix product.
_SLOW = 40


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering:
    """Where the entries of the Newton system stand. Its vectors hold the band's variables first.

    Attributes:
        order: The variable at each place.
        dense: How many of the last places are dense.
        bandwidth: How far from the diagonal the band reaches.
        curved: The same for the Hessian alone.
        columns: For each row of the problem, the places of its entries in the band, ascending along
            the first axis and padded with -1. A wide row has none.
        wide: The wide rows.
    """

    order: np.ndarray
    dense: int
    bandwidth: int
    curved: int
    columns: np.ndarray
    wide: np.ndarray

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def banded(self) -> int:
        """How many variables are in the band."""
        return self.size - self.dense

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The place of each variable."""
        return np.argsort(self.order).astype(np.int32)

    @functools.cached_property
    def is_in_order(self) -> bool:
        return bool(np.all(self.order == np.arange(self.size)))

    @property
    def entries(self) -> int:
        """How many numbers the matrices and their factors hold."""
        (width, rows), border = self.columns.shape, self.dense + len(self.wide)
        return (
            rows * (self.dense + width**2) + border**2 + self.banded * (border + self.bandwidth + 1)
        )

    @property
    def work(self) -> float:
        """An estimate of the operations in a step."""
        (width, rows), border = self.columns.shape, self.dense + len(self.wide)
        band = self.banded * (self.bandwidth + 1)
        products = rows * self.dense**2 + self.banded * border**2 + border**3 / 3
        sweeps = band * (self.bandwidth + border) / 4 + rows * width * (width + self.dense)
        return products + _SLOW * (sweeps + self.entries)

    def __str__(self) -> str:
        if not self.banded:
            return f"dense, of order {self.dense}"
        kind = f"banded with bandwidth {self.bandwidth}" if self.bandwidth else "diagonal"
        rank = f", plus rank {len(self.wide)}" if len(self.wide) else ""
        border = f", bordered by {self.dense} dense variables" if self.dense else ""
        return f"{kind}, of order {self.banded}{rank}{border}"


def dense_ordering(size: int, rows: Rows) -> Ordering:
    """The ordering that assumes no sparsity."""
    nothing = np.zeros((0, rows.total), np.int32)
    return Ordering(np.arange(size, dtype=np.int32), size, 0, 0, nothing, np.zeros(0, np.int32))


def best_ordering(sparsity: Sparsity, rows: Rows) -> Ordering:
    """The ordering with the least work."""
    labels, sets = _by_cone(sparsity.rows, rows)
    orderings = [dense_ordering(sets.shape[1], rows)]
    if sparsity.hessian is None:
        return orderings[0]
    uses = np.bincount(labels, minlength=sets.shape[0])
    may_be_wide = np.bincount(labels[rows.scalars :], minlength=len(uses)) == 0
    curved, tried = np.diff(sparsity.hessian.indptr), set()
    for threshold, rows_first in itertools.product(_THRESHOLDS, (True, False)):
        aside = may_be_wide & (np.diff(sets.indptr) > threshold) & rows_first
        is_dense = np.where(aside, 0, uses) @ sets + curved > threshold
        is_wide = may_be_wide & (sets @ (~is_dense).astype(np.int64) > threshold)
        key = is_dense.tobytes(), is_wide.tobytes()
        if key not in tried and not is_dense.all():
            tried.add(key)
            orderings += _banded(Dependence(labels, sets), sparsity.hessian, is_dense, is_wide)
    return min(orderings, key=lambda ordering: ordering.work)


def _by_cone(pattern: Dependence, rows: Rows) -> Dependence:
    """The rows of a cone are mixed by its scaling, so they share their variables."""
    labels, tables, start = [pattern.labels[: rows.scalars]], [pattern.sets], rows.scalars
    for count, length in rows.groups:
        block = pattern.labels[start : start + count * length].reshape(count, length)
        joint = union(Dependence(block, pattern.sets), [1])
        labels.append(np.repeat(joint.labels, length) + sum(table.shape[0] for table in tables))
        tables.append(joint.sets)
        start += count * length
    used, inverse = np.unique(np.concatenate(labels), return_inverse=True)
    return Dependence(inverse, sparse.vstack(tables, format="csr")[used])


def _banded(
    rows: Dependence, hessian: Any, is_dense: np.ndarray, is_wide: np.ndarray
) -> list[Ordering]:
    band = np.flatnonzero(~is_dense)
    narrow = sparse.csr_array(sparse.diags_array(~is_wide, dtype=bool) @ rows.sets[:, band])
    narrow.eliminate_zeros()
    widths = np.diff(narrow.indptr)
    width = int(widths.max(initial=0))
    if len(rows.labels) * width**2 > _MOST_PRODUCTS:
        return []
    curvature = hessian[band][:, band]
    matrix = sparse.csr_array(narrow.T @ narrow + curvature)
    orders = np.arange(len(band)), reverse_cuthill_mckee(matrix, symmetric_mode=True)
    order = min(orders, key=lambda order: _bandwidth(matrix, order))
    narrow = sparse.csr_array(narrow[:, order])
    narrow.sort_indices()
    columns = np.full((len(widths), width), -1, np.int32)
    columns[np.arange(width) < widths[:, None]] = narrow.indices
    ordering = Ordering(
        order=np.concatenate([band[order], np.flatnonzero(is_dense)]).astype(np.int32),
        dense=int(is_dense.sum()),
        bandwidth=_bandwidth(matrix, order),
        curved=_bandwidth(curvature, order),
        columns=np.ascontiguousarray(columns[rows.labels].T),
        wide=np.flatnonzero(is_wide[rows.labels]).astype(np.int32),
    )
    return [ordering]


def _bandwidth(matrix: Any, order: np.ndarray) -> int:
    places, (rows, columns) = np.argsort(order), matrix.nonzero()
    return int(np.abs(places[rows] - places[columns]).max(initial=0))
