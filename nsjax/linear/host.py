"""Sparse L D L' by QDLDL (Stellato and others, 2020), as pure functions of NumPy or JAX arrays.

Every call is given the matrix's values. The factors are only a cache of them, so a call may come
from any thread and in any order, and a missing factor is computed again.
"""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nsjax.linear.refinement import minimise_residual, refine
from nsjax.structure.matrices import DENSE_DEGREE

# Idle factors are dropped, the oldest first, beyond this many entries (of 16 bytes) or this number.
_KEPT_ENTRIES, _KEPT_FACTORS = 16_000_000, 256
# A matrix of up to this order is factorised in a second however it fills.
_HARMLESS_ORDER = 1500
# Sweeps that estimate the size of the terms in each pivot. An odd number errs on the large side.
_PIVOT_SWEEPS = 3
_EPS = float(np.finfo(float).eps)


class Fill(NamedTuple):
    """The entries of a factor, and the multiplications and additions that it takes."""

    entries: int
    operations: float


class Leaves(NamedTuple):
    """The negative rows with one other entry, such as bounds. They are eliminated before QDLDL.

    Minimum degree might take their variable before them, with a pivot of almost nothing.

    Attributes:
        rows: Their places in the whole matrix.
        partners: The place in the core of each one's variable.
        sources: Where each one's entry stands in the values.
        core: The places of all the other rows, the positive ones first.
    """

    rows: np.ndarray
    partners: np.ndarray
    sources: np.ndarray
    core: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """The pattern of a symmetric matrix, whose values come as the diagonal and the other entries.

    Attributes:
        positive: How many leading diagonal entries are to be positive. The others are negative.
        others: All entries but the diagonal. Its data say where each stands in the values.
        leaves: The rows that QDLDL is not given.
        upper: As `others`, for the upper triangle of the core by columns.
        earlier: The same for the entries that are eliminated before their row's diagonal.
        fill: The size of the factor.
    """

    positive: int
    others: Any
    leaves: Leaves
    upper: Any
    earlier: Any
    fill: Fill

    @property
    def order(self) -> int:
        return self.others.shape[0]

    def factorise(self, diagonal: Any, others: Any, damping: Any) -> np.ndarray:
        """1 if the factors exist and have the inertia of a quasi-definite matrix, and else 0."""
        with _cache.factor(self, _values(diagonal, others, damping), is_new=True) as factor:
            return np.asarray(factor.ok, damping.dtype)

    def solve(
        self, accuracy: float, diagonal: Any, others: Any, damping: Any, *problem: Any
    ) -> np.ndarray:
        """Solve, and refine toward the matrix with another diagonal. It gives NaN without factors.

        `problem` has that diagonal, the right side, the most passes, and the error that each
        equation may keep. If that is empty, it stops when the step changes by less than `accuracy`.
        """
        exact, right, passes, allowed = map(np.asarray, problem)
        with _cache.factor(self, _values(diagonal, others, damping), is_new=False) as factor:
            if not factor.ok:
                return np.full_like(right, np.nan)
            with np.errstate(all="ignore"):
                found = factor.solve(right)
                if passes > 1:

                    def product(vector: np.ndarray) -> np.ndarray:
                        return factor.others @ vector + exact * vector

                    system = product, factor.solve, right, found, int(passes) - 1
                    if not allowed.size:
                        found = refine(*system, accuracy, self.positive)
                    else:
                        found = minimise_residual(*system, allowed)
                return found.astype(right.dtype)


class _Values(NamedTuple):
    """A matrix's values, with the damping in units of rounding."""

    diagonal: bytes
    others: bytes
    damping: float
    dtype: np.dtype


def _values(diagonal: Any, others: Any, damping: Any) -> _Values:
    """Bytes compare faster than numbers, and NaN equals itself in them."""
    dtype = np.dtype(damping.dtype)
    units = float(np.asarray(damping) / np.finfo(dtype).eps)
    return _Values(np.asarray(diagonal).tobytes(), np.asarray(others).tobytes(), units, dtype)


class _Factor:
    """The factors of one matrix at a time. Only the thread that holds it may use it."""

    def __init__(self, matrix: Matrix) -> None:
        self.owner, self.entries = weakref.ref(matrix), matrix.fill.entries + 2 * matrix.others.nnz
        self.upper, self.earlier = matrix.upper.astype(float), matrix.earlier.astype(float)
        self.others, self.leaves = matrix.others.astype(float), matrix.leaves
        self.solver: Any = None
        self.values: _Values | None = None
        self.diagonal = self.upper.indptr[1:].astype(int) - 1  # the last entry of each column
        # Each leaf's other entry, its diagonal one, and the first divided by the second.
        self.links = self.pivots = self.ratios = np.zeros(0)
        self.is_finite = self.ok = False

    def solve(self, right: np.ndarray) -> np.ndarray:
        rows, partners, _, core = self.leaves
        given, found = right[rows], np.empty(len(right))
        found[core] = inner = self.solver.solve(right[core] - self._gathered(self.ratios * given))
        found[rows] = given / self.pivots - self.ratios * inner[partners]
        return found

    def _gathered(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.leaves.partners, terms, len(self.leaves.core))

    def _store_others(self, matrix: Matrix, given: _Values) -> None:
        others = np.frombuffer(given.others, given.dtype)
        values = np.concatenate([np.zeros(matrix.order), others])
        self.others.data = values.take(matrix.others.data)
        self.upper.data = values.take(matrix.upper.data)
        self.earlier.data = values.take(matrix.earlier.data) ** 2
        self.links = values.take(self.leaves.sources)
        self.is_finite = bool(np.isfinite(others).all())

    def update(self, matrix: Matrix, given: _Values) -> None:
        last, self.values, self.ok = self.values, given, False
        diagonal = np.frombuffer(given.diagonal, given.dtype).astype(float)
        self.pivots, own = diagonal[self.leaves.rows], diagonal[self.leaves.core]
        with np.errstate(all="ignore"):
            # In a linear or quadratic program only the diagonal changes from step to step.
            if last is None or (last.others, last.dtype) != (given.others, given.dtype):
                self._store_others(matrix, given)
            if not (self.is_finite and np.isfinite(diagonal).all() and (self.pivots < 0).all()):
                return
            self.ratios = self.links / self.pivots
            gained = -self._gathered(self.links * self.ratios)
            terms = sizes = np.abs(own) + gained
            for _ in range(_PIVOT_SWEEPS):
                terms = sizes + self.earlier @ (1 / terms)
            terms[matrix.positive :] *= -1
            self.upper.data[self.diagonal] = own + gained + given.damping * _EPS * terms
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
            pivots = self.solver.factors()[1]
        except (RuntimeError, MemoryError):  # the first factorisation raises at a zero pivot
            return
        is_regular = np.isfinite(pivots).all() and pivots.all()
        self.ok = bool(is_regular and np.count_nonzero(pivots > 0) == matrix.positive)


class _Cache:
    """The idle factors of all patterns, the oldest first."""

    def __init__(self) -> None:
        self.idle: list[_Factor] = []
        self.lock = threading.RLock()  # the collector may call `trim` while it is held

    @contextlib.contextmanager
    def factor(self, matrix: Matrix, values: _Values, is_new: bool) -> Iterator[_Factor]:
        """Hold the factors of these values.

        A matrix that `is_new` replaces the oldest of its pattern. If one that is not has been
        replaced, then a batch or several threads are at work, and it gets factors of its own.
        """
        with self.lock:
            own = [factor for factor in self.idle if factor.owner() is matrix]
            found = next((f for f in own if f.values == values), None)
            factor = found or (own[0] if own and is_new else None)
            if factor in self.idle:
                self.idle.remove(factor)
        factor = factor or _Factor(matrix)
        if found is None:
            factor.update(matrix, values)
        yield factor
        with self.lock:
            self.idle.append(factor)
            self.trim()

    def trim(self) -> None:
        """Drop the factors of dead patterns, and old ones beyond the limits, but not the newest."""
        with self.lock:
            idle = [factor for factor in self.idle if factor.owner() is not None][-_KEPT_FACTORS:]
            total = sum(factor.entries for factor in idle[:-1])
            while total > _KEPT_ENTRIES:
                total -= idle.pop(0).entries
            self.idle = idle


_cache = _Cache()


def analyse(
    rows: np.ndarray, columns: np.ndarray, positive: int, order: int, budget: float
) -> Matrix | None:
    """The matrix with entries at these places above the diagonal, of which row -1 is ignored.

    It is None if the factorisation takes more operations than the budget.
    """
    kept = np.flatnonzero(rows >= 0)
    rows, columns, sources = rows[kept], columns[kept], order + kept
    others = sparse.csr_array((sources, (rows, columns)), (order, order))
    others = sparse.csr_array(others + others.T)
    is_lone = (columns >= positive) & (rows < positive) & (np.diff(others.indptr)[columns] == 1)
    core = np.setdiff1d(np.arange(order), columns[is_lone])
    leaves = Leaves(columns[is_lone], rows[is_lone], sources[is_lone], core)
    rows, columns = (np.searchsorted(core, index[~is_lone]) for index in (rows, columns))
    sources, diagonal, shape = sources[~is_lone], np.arange(len(core)), (len(core), len(core))
    places = np.append(diagonal, rows), np.append(diagonal, columns)
    upper = sparse.csc_matrix((np.append(core, sources), places), shape)
    upper.sort_indices()
    try:
        found = _affordable(upper, budget)
    except MemoryError:
        return None
    if found is None:
        return None
    (entries, operations), turns = found[0], np.argsort(found[1])
    is_upper = turns[rows] < turns[columns]
    places = np.where(is_upper, columns, rows), np.where(is_upper, rows, columns)
    fill = Fill(entries + 2 * len(leaves.rows), operations + len(leaves.rows))
    matrix = Matrix(
        positive, others, leaves, upper, sparse.csr_array((sources, places), shape), fill
    )
    weakref.finalize(matrix, _cache.trim)
    return matrix


def _affordable(upper: Any, budget: float) -> tuple[Fill, np.ndarray] | None:
    """The fill and the order of elimination, if they are within the budget.

    QDLDL reveals them only by factorising, which for a hopeless pattern would take hours. So ever
    larger connected parts are tried, and each predicts the next from the growth so far.
    Leaves and the nodes that come last cause little fill, and are left out of those parts.
    """
    order = upper.shape[0]
    graph = sparse.csr_array((upper + upper.T).astype(bool) + sparse.eye_array(order, dtype=bool))
    degrees = np.diff(graph.indptr) - 1
    nodes = np.flatnonzero((degrees > 1) & (degrees < DENSE_DEGREE * order**0.5))
    if len(nodes) > _HARMLESS_ORDER:
        nodes = nodes[reverse_cuthill_mckee(graph[nodes][:, nodes], symmetric_mode=True)[::-1]]
        lower = sparse.csr_array(sparse.tril(graph[nodes][:, nodes]))
        # Fill comes from the edges that close cycles, of which the first parts may have few.
        cycles = _HARMLESS_ORDER + np.cumsum(np.maximum(np.diff(lower.indptr) - 2, 0))
        size, last = _HARMLESS_ORDER, np.inf
        while size < len(nodes):
            operations = _fill(lower[:size, :size].T)[0].operations
            following = max(int(np.searchsorted(cycles, 2 * cycles[size - 1])), size + 1)
            growth = cycles[following - 1] / cycles[size - 1]
            if operations * growth ** np.clip(np.log2(max(operations / last, 1)), 1, 3) > budget:
                return None
            size, last = following, max(operations, 1)
    fill, sequence = _fill(upper)
    return (fill, sequence) if fill.operations <= budget else None


def _fill(upper: Any) -> tuple[Fill, np.ndarray]:
    """Factorise the identity, stored in this pattern."""
    order, identity = upper.shape[0], sparse.csc_matrix(upper, dtype=float, copy=True)
    identity.sort_indices()
    identity.data[:] = 0
    identity.data[identity.indptr[1:] - 1] = 1
    factor, _, sequence = qdldl.Solver(identity, upper=True).factors()
    counts = np.diff(factor.indptr).astype(float)
    return Fill(factor.nnz + order, float(counts @ counts)), sequence
