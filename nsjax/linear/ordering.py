"""Choose the factorisation from the sparsity, when the problem is traced.

For a band, variables that many rows share are dense, and rows that touch many of the other
variables are wide. What remains is reordered. A general sparse factorisation runs on the host, so
it is chosen only where it is predicted to be much faster.
"""

import itertools
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nsjax.linear.condensed import BandedOrdering, DenseOrdering
from nsjax.linear.sparse import sparse_ordering
from nsjax.linear.system import SLOW, Ordering
from nsjax.structure.dependence import Dependence, union
from nsjax.structure.lifted import Rows
from nsjax.structure.sparsity import Degrees, Sparsity

# A row or a column counts as dense if it has more entries than one of these. Each is tried.
_THRESHOLDS = (8, 32, 256)
# The most products of entries for which a sparse pattern is worked out.
_MOST_PRODUCTS = 50_000_000
# The sparse factorisation must save this factor, since it takes a batch one member at a time.
# An accelerator does dense work far faster, and pays for each transfer to the host.
_MARGIN, _MARGIN_ON_ACCELERATORS = 2, 100


def dense_ordering(size: int, rows: Rows) -> DenseOrdering:
    """The ordering that assumes no sparsity."""
    order, nothing = np.arange(size, dtype=np.int32), np.zeros((0, rows.total), np.int32)
    return DenseOrdering(order, size, 0, 0, nothing, np.zeros(0, np.int32), _group_starts(rows))


def best_ordering(sparsity: Sparsity, rows: Rows, degrees: Degrees) -> Ordering:
    """The ordering with the least work. `degrees` tell which matrices each step must recover."""

    def cost(ordering: Ordering) -> float:
        if degrees.is_conic:
            return ordering.work
        slopes, bends = ordering.products
        return ordering.work + SLOW * degrees.volume * (bends + slopes * (degrees.rows > 1))

    joint = _by_cone(sparsity.rows, rows)
    condensed = min(condensed_orderings(joint, sparsity.hessian, rows), key=cost)
    if sparsity.hessian is None:
        return condensed
    margin = _MARGIN if jax.default_backend() == "cpu" else _MARGIN_ON_ACCELERATORS
    budget = cost(condensed) / margin
    general = sparse_ordering(sparsity, joint, rows, condensed, budget)
    return general if general and cost(general) <= budget else condensed


def condensed_orderings(joint: Dependence, hessian: Any, rows: Rows) -> list[BandedOrdering]:
    """The dense ordering, and some banded ones."""
    labels, sets = joint
    orderings: list[BandedOrdering] = [dense_ordering(sets.shape[1], rows)]
    if hessian is None:
        return orderings
    uses = np.bincount(labels, minlength=sets.shape[0])
    may_be_wide = np.bincount(labels[rows.scalars :], minlength=len(uses)) == 0
    curved, tried = np.diff(hessian.indptr), set()
    for threshold, rows_first in itertools.product(_THRESHOLDS, (True, False)):
        aside = may_be_wide & (np.diff(sets.indptr) > threshold) & rows_first
        is_dense = np.where(aside, 0, uses) @ sets + curved > threshold
        is_wide = may_be_wide & (sets @ (~is_dense).astype(np.int64) > threshold)
        key = is_dense.tobytes(), is_wide.tobytes()
        if key not in tried and not is_dense.all():
            tried.add(key)
            orderings += _banded(joint, hessian, is_dense, is_wide, _group_starts(rows))
    return orderings


def _group_starts(rows: Rows) -> tuple[int, ...]:
    sizes = (count * length for count, length in rows.groups)
    return tuple(itertools.accumulate(sizes, initial=rows.scalars))[:-1]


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
    rows: Dependence,
    hessian: Any,
    is_dense: np.ndarray,
    is_wide: np.ndarray,
    groups: tuple[int, ...],
) -> list[BandedOrdering]:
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
    ordering = BandedOrdering(
        order=np.concatenate([band[order], np.flatnonzero(is_dense)]).astype(np.int32),
        dense=int(is_dense.sum()),
        bandwidth=_bandwidth(matrix, order),
        curved=_bandwidth(curvature, order),
        columns=np.ascontiguousarray(columns[rows.labels].T),
        wide=np.flatnonzero(is_wide[rows.labels]).astype(np.int32),
        groups=groups,
    )
    return [ordering]


def _bandwidth(matrix: Any, order: np.ndarray) -> int:
    places, (rows, columns) = np.argsort(order), matrix.nonzero()
    return int(np.abs(places[rows] - places[columns]).max(initial=0))
