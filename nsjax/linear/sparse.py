"""The general sparse factorisation: L D L' of the whole quasi-definite system, on the host.

    [ H + shift      J'      ]
    [     J     -compliance  ]

No row is condensed, so a long row or column needs no special care. By Sylvester's law the condensed
matrix is positive definite exactly if D has as many positive entries as there are variables.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from nsjax.core.trees import when
from nsjax.linear import bridge, host
from nsjax.linear.colouring import Colouring, colour, colour_symmetric
from nsjax.linear.condensed import BandedOrdering
from nsjax.linear.indexing import fetch
from nsjax.linear.system import SLOW, Factors, LinearMap, Ordering, Refinement, System, static
from nsjax.structure.dependence import Dependence
from nsjax.structure.lifted import Rows
from nsjax.structure.sparsity import Sparsity

# In operations of a matrix product: one of the scalar elimination, and a step's calls of the host.
_SCALAR, _CALLS = 8, 5e6
# A step reads each entry of the matrix and of the factor about this often.
_SWEEPS = 4
# No factorisation is worked out that has more entries, or takes minutes.
_MOST_ENTRIES, _MOST_WORK = 50_000_000, 1e12

# The scaled rows of a cone grow without limit, and a variable with no curvature may be eliminated
# before them. Its pivot is at least this share of their squares, so that theirs keep three digits.
_CONE_PIVOT = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class EntryPlaces:
    """The row and the column of each stored entry of a matrix."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @functools.cached_property
    def _on_device(self) -> tuple[Array, Array]:
        """One copy serves all the products in a program."""
        with jax.ensure_compile_time_eval():
            return jnp.asarray(self.rows, jnp.int32), jnp.asarray(self.columns, jnp.int32)

    def spread(self, vector: Array, axis: int) -> Array:
        """For each entry, the vector's value at its row (axis 0) or at its column."""
        if not len(self.rows):
            return vector[:0]
        index = self._on_device[axis]
        return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def gather(self, entries: Array, axis: int) -> Array:
        """The sum of the entries in each row (axis 0) or in each column."""
        sums = jnp.zeros(self.shape[axis], entries.dtype).at[self._on_device[axis]]
        return sums.add(entries, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseJacobian:
    """The entries at `ordering.slopes`."""

    entries: Array
    ordering: "SparseOrdering" = static()

    def push(self, step: Array) -> Array:
        places = self.ordering.slopes
        return places.gather(self.entries * places.spread(step, 1), 0)

    def pull(self, weights: Array) -> Array:
        places = self.ordering.slopes
        return places.gather(self.entries * places.spread(weights, 0), 1)

    def scaled(self, rows: Array, columns: Array) -> "SparseJacobian":
        places = self.ordering.slopes
        entries = self.entries * places.spread(rows, 0) * places.spread(columns, 1)
        return SparseJacobian(entries, self.ordering)

    def turned(self, turns: Sequence[LinearMap]) -> "SparseJacobian":
        shapes = self.ordering.cones
        sizes = [width * rows for width, rows in shapes]
        ends = np.cumsum([len(self.entries) - sum(sizes), *sizes[:-1]])
        scalars, *groups = jnp.split(self.entries, ends)
        cones = zip(turns, groups, shapes, strict=True)
        turned = (turn(group.reshape(shape)).ravel() for turn, group, shape in cones)
        return SparseJacobian(jnp.concatenate([scalars, *turned]), self.ordering)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseHessian:
    """The diagonal, and the entries above it at `places`."""

    diagonal: Array
    upper: Array
    places: EntryPlaces = static()

    def push(self, step: Array) -> Array:
        places, change = self.places, self.diagonal * step
        for axis in (0, 1) if len(self.upper) else ():
            change = change + places.gather(self.upper * places.spread(step, 1 - axis), axis)
        return change

    def scaled(self, factor: Array, columns: Array) -> "SparseHessian":
        left, right = (self.places.spread(columns, axis) for axis in (0, 1))
        diagonal, upper = self.diagonal * columns**2, self.upper * left * right
        return SparseHessian(factor * diagonal, factor * upper, self.places)


class _Parts(NamedTuple):
    """The matrix itself, since the host's factors are only a cache of it."""

    diagonal: Array
    others: Array
    damping: Array


@dataclasses.dataclass(frozen=True, eq=False)
class SparseOrdering(Ordering):
    """The variables stay in their order, and the host eliminates by minimum degree.

    Attributes:
        slopes: The Jacobian's entries: those of the scalar rows, and then of each group of cones.
        cones: The shape of each group's entries. All rows of a cone store the same columns, and
            the cones of a group are padded with zeros to one width.
        bends: The Hessian's entries above the diagonal.
        colourings: Those that recover the Jacobian, and the Hessian with its diagonal first.
        matrix: The host's view of the system.
        portable: What stands in for the host in an exported program.
    """

    slopes: EntryPlaces
    cones: tuple[tuple[int, int], ...]
    bends: EntryPlaces
    colourings: tuple[Colouring, Colouring]
    matrix: host.Matrix
    portable: BandedOrdering

    @property
    def sparsity(self) -> str:
        order = self.matrix.order
        return f"{self.matrix.others.nnz // 2 + order} entries, in a matrix of order {order}"

    @property
    def factor_entries(self) -> int:
        return self.matrix.fill.entries

    @property
    def entries(self) -> int:
        return _SWEEPS * (len(self.slopes.rows) + len(self.bends.rows) + self.factor_entries)

    @property
    def work(self) -> float:
        return _CALLS + _SCALAR * self.matrix.fill.operations + SLOW * self.entries

    @property
    def products(self) -> tuple[int, int]:
        return self.colourings[0].products, self.colourings[1].products

    def __str__(self) -> str:
        return f"sparse, with a factor of {self.factor_entries} entries"

    def jacobian(self, push: LinearMap, like: Array, largest: int) -> SparseJacobian:
        return SparseJacobian(self.colourings[0].entries(push, like, largest), self)

    def hessian(self, push: LinearMap, like: Array, largest: int) -> SparseHessian:
        diagonal, upper = jnp.split(self.colourings[1].entries(push, like, largest), [self.size])
        return SparseHessian(diagonal, upper, self.bends)

    def assemble(self, system: Any) -> Array:
        slopes = system.jacobian.entries
        slopes = jnp.where(self.slopes.spread(_is_stiff(system), 0), slopes, 0)
        hessian = system.hessian
        upper = jnp.zeros(len(self.bends.rows), slopes.dtype) if hessian is None else hessian.upper
        return jnp.concatenate([upper, slopes])

    def eliminate(
        self, system: System, assembled: Array, shift: Array, damping: Array
    ) -> tuple[_Parts, Array]:
        raised = shift
        if count := sum(rows for _, rows in self.cones):
            in_cones = jnp.pad(jnp.ones(count, shift.dtype), (len(system.stiffness) - count, 0))
            raised = shift + _CONE_PIVOT * jax.tree.map(jnp.square, system.jacobian).pull(in_cones)
        parts = _Parts(self._diagonal(system, raised, system.floor), assembled, damping)
        return parts, bridge.call(self.matrix.factorise, self._factorise_in_jax, shift, *parts) > 0

    def solve(
        self, system: System, factors: Factors, force: Array, gaps: Array, refinement: Refinement
    ) -> tuple[Array, Array, Array]:
        passes, accuracy, proximal, allowed = refinement
        is_stiff = _is_stiff(system)
        known = jnp.where(is_stiff, 0, -gaps * system.inverse)
        wanted = jnp.where(is_stiff, gaps / system.stiffness, 0)
        force = when(jnp.any(known != 0), lambda own: own - system.jacobian.pull(known), force)
        right = jnp.concatenate([force, wanted])
        exact = self._diagonal(system, 0 if proximal else factors.shift, 0)
        tolerances = right[:0] if allowed is None else jnp.concatenate(allowed)
        operands = *factors.parts, exact, right, jnp.int32(passes), tolerances
        on_host = functools.partial(self.matrix.solve, accuracy)
        found = bridge.call(
            on_host, functools.partial(self._solve_in_jax, accuracy), right, *operands
        )
        step, change = jnp.split(found, [self.size])
        return step, change + known, system.jacobian.push(step)

    def _diagonal(self, system: System, shift: Any, floor: Any) -> Array:
        compliance = jnp.maximum(system.compliance / system.stiffness, floor)
        bends = jnp.zeros(self.size, compliance.dtype)
        bends = bends if system.hessian is None else system.hessian.diagonal
        return jnp.concatenate([bends + shift, -jnp.where(_is_stiff(system), compliance, 1)])

    def _portable_system(self, diagonal: Array, others: Array, floor: Array) -> System:
        """The host's matrix, in the portable ordering."""
        (bends, rows), like = jnp.split(diagonal, [self.size]), diagonal[: self.size]
        upper, slopes = jnp.split(others, [len(self.bends.rows)])
        largest = len(diagonal) + len(others)
        return System(
            self.portable.hessian(SparseHessian(bends, upper, self.bends).push, like, largest),
            self.portable.jacobian(SparseJacobian(slopes, self).push, like, largest),
            jnp.ones_like(rows),
            -rows,
            floor,
        )

    def _portable_factors(self, diagonal: Array, others: Array, damping: Array) -> Factors:
        zero = jnp.zeros_like(damping)
        system = self._portable_system(diagonal, others, zero)
        parts, ok = self.portable.eliminate(system, self.portable.assemble(system), zero, damping)
        return Factors(parts, zero, jnp.int32(0), ok)

    def _factorise_in_jax(self, diagonal: Array, others: Array, damping: Array) -> Array:
        return self._portable_factors(diagonal, others, damping).ok.astype(damping.dtype)

    def _solve_in_jax(self, accuracy: float, *operands: Array) -> Array:
        diagonal, others, damping, exact, right, passes, _ = operands
        factors = self._portable_factors(diagonal, others, damping)
        system = self._portable_system(exact, others, -diagonal[self.size :])
        force, gaps = fetch(right, self.portable.order), right[self.size :]
        refinement = Refinement(passes, accuracy, True, None)
        step, change, _ = self.portable.solve(system, factors, force, gaps, refinement)
        return jnp.concatenate([fetch(step, self.portable.places), change])


def _is_stiff(system: System) -> Array:
    """The rows whose multipliers depend on the step, as far as the precision shows."""
    return system.stiffness > jnp.finfo(system.stiffness.dtype).eps ** 2 * system.compliance


def sparse_ordering(
    sparsity: Sparsity, joint: Dependence, rows: Rows, portable: BandedOrdering, budget: float
) -> SparseOrdering | None:
    """The ordering, unless its work exceeds the budget. In `joint` a cone's rows share one set."""
    budget, size = min(budget, _MOST_WORK), portable.size
    count = np.diff(joint.sets.indptr)[joint.labels].sum() + sparsity.hessian.nnz // 2
    left = budget - _CALLS - 2 * SLOW * _SWEEPS * count  # the factor has at least as many entries
    if left < 0 or count > _MOST_ENTRIES:
        return None
    slopes, is_stored, cones = _jacobian_places(joint, rows)
    first, second = sparse.triu(sparsity.hessian, 1, "csr").nonzero()
    bends = EntryPlaces(first, second, (size, size))
    matrix = host.analyse(
        np.concatenate([bends.rows, np.where(is_stored, slopes.columns, -1)]),
        np.concatenate([bends.columns, size + slopes.rows]),
        size,
        size + rows.total,
        left / _SCALAR,
    )
    if matrix is None:
        return None
    order, pattern = np.arange(size, dtype=np.int32), sparsity.rows.sets[sparsity.rows.labels]
    by_slopes = colour(pattern, slopes.rows, slopes.columns)
    by_slopes = by_slopes._replace(sources=np.where(is_stored, by_slopes.sources, -1))
    by_bends = colour_symmetric(
        sparsity.hessian, np.append(order, bends.rows), np.append(order, bends.columns)
    )
    ordering = SparseOrdering(
        order, 0, slopes, cones, bends, (by_slopes, by_bends), matrix, portable
    )
    return ordering if ordering.work <= budget else None


def _jacobian_places(
    joint: Dependence, rows: Rows
) -> tuple[EntryPlaces, np.ndarray, tuple[tuple[int, int], ...]]:
    """The places, which of them are no padding, and the shapes of the groups of cones."""
    found = [joint.sets[joint.labels[: rows.scalars]].nonzero()]
    shapes, start = [], rows.scalars
    for count, length in rows.groups:
        sets = joint.sets[joint.labels[start : start + count * length : length]]
        widths = np.diff(sets.indptr)
        table = np.full((count, widths.max()), -1)
        table[np.arange(widths.max()) < widths[:, None]] = sets.indices
        columns = table.T.repeat(length, 1)
        found.append((np.tile(start + np.arange(count * length), len(columns)), columns.ravel()))
        shapes.append(columns.shape)
        start += count * length
    owners, columns = map(np.concatenate, zip(*found, strict=True))
    places = EntryPlaces(owners, np.maximum(columns, 0), (rows.total, joint.sets.shape[1]))
    return places, columns >= 0, tuple(shapes)
