"""The dense and the banded factorisation, which need nothing but JAX.

Each row is condensed into `H + J' diag(stiffness / compliance) J`, except that wide rows stay a
border. The band is eliminated first, then the wide rows, then the dense variables. So one method
covers a dense matrix, a diagonal one plus low rank, a banded one, and their mixtures.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.core.linear import cholesky, cholesky_solve, matvec, norm, over_rows, vecmat
from nsjax.core.trees import when
from nsjax.linear import banded
from nsjax.linear.colouring import products
from nsjax.linear.indexing import collect, fetch
from nsjax.linear.krylov import minimise_residual
from nsjax.linear.matrices import BandHessian, BandJacobian, product
from nsjax.linear.system import SLOW, Factors, LinearMap, Ordering, Refinement, System


class _Matrix(NamedTuple):
    """The condensed matrix: the band, the dense rows across it, and the dense corner."""

    band: Array
    across: Array
    corner: Array


class _Parts(NamedTuple):
    """The factors.

    Attributes:
        band: The band's.
        reduced: The dense rows and then the wide rows, times the band's inverse.
        wide: The Cholesky factor for the wide rows.
        coupling: What is left of their entries in the dense variables.
        corner: The Cholesky factor for the dense variables.
    """

    band: banded.Band
    reduced: Array
    wide: Array
    coupling: Array
    corner: Array


class _Pass(NamedTuple):
    """The solution so far, and the `length` of the last correction to its step."""

    step: Array
    change: Array
    moved: Array
    length: Array
    passes: Array
    done: Array


@dataclasses.dataclass(frozen=True, eq=False)
class BandedOrdering(Ordering):
    """A band, followed by the dense variables.

    Attributes:
        bandwidth: How far from the diagonal the band reaches.
        curved: The same for the Hessian alone.
        columns: For each row of the problem, the places of its entries in the band, ascending along
            the first axis and padded with -1. A wide row has none.
        wide: The wide rows.
        groups: The first row of each group of cones.
    """

    bandwidth: int
    curved: int
    columns: np.ndarray
    wide: np.ndarray
    groups: tuple[int, ...]

    @property
    def banded(self) -> int:
        """How many variables are in the band."""
        return self.size - self.dense

    @property
    def sparsity(self) -> str:
        band = self.banded * (self.bandwidth + 1)
        return (
            f"a band of {band} entries, in a matrix of order {self.size}" if band else "none used"
        )

    @property
    def factor_entries(self) -> int:
        border = self.dense + len(self.wide)
        return border**2 + self.banded * (border + self.bandwidth + 1)

    @property
    def entries(self) -> int:
        width, rows = self.columns.shape
        return rows * (self.dense + width**2) + self.factor_entries

    @property
    def work(self) -> float:
        (width, rows), border = self.columns.shape, self.dense + len(self.wide)
        band = self.banded * (self.bandwidth + 1)
        multiplied = rows * self.dense**2 + self.banded * border**2 + border**3 / 3
        sweeps = band * (self.bandwidth + border) / 4 + rows * width * (width + self.dense)
        return multiplied + SLOW * (sweeps + self.entries)

    @property
    def products(self) -> tuple[int, int]:
        slopes, bends = (min(w + 1, self.banded) for w in (self.bandwidth, 2 * self.curved))
        return slopes + self.dense + len(self.wide), bends + self.dense

    def __str__(self) -> str:
        kind = f"banded with bandwidth {self.bandwidth}" if self.bandwidth else "diagonal"
        rank = f", plus rank {len(self.wide)}" if len(self.wide) else ""
        border = f", bordered by {self.dense} dense variables" if self.dense else ""
        return f"{kind}, of order {self.banded}{rank}{border}"

    def jacobian(self, push: LinearMap, like: Array, largest: int) -> BandJacobian:
        band, dense = self._probed(push, like, self.bandwidth + 1, largest)
        rows, columns = dense.shape[1], self.columns
        places = np.where(columns < 0, -1, columns % (self.bandwidth + 1) * rows + np.arange(rows))
        wide = jnp.zeros((0, self.banded), like.dtype)
        if len(self.wide):
            pull, colours = jax.linear_transpose(push, like), np.full(rows, -1)
            colours[self.wide] = np.arange(len(self.wide))
            in_band = self.order[: self.banded]
            wide = products(lambda v: fetch(pull(v)[0], in_band), colours, like, largest)
        return BandJacobian(fetch(band.ravel(), places), dense, wide, self)

    def hessian(self, push: LinearMap, like: Array, largest: int) -> BandHessian:
        size, width = self.banded, 2 * self.curved + 1
        band, dense = self._probed(lambda v: fetch(push(v), self.order), like, width, largest)
        rows = np.arange(size)[:, None]
        columns = rows + np.arange(width) - self.curved
        places = np.where((columns < 0) | (columns >= size), -1, columns % width * self.size + rows)
        return BandHessian(fetch(band.ravel(), places), dense)

    def _probed(self, apply: LinearMap, like: Array, period: int, largest: int) -> list[Array]:
        """Products with each colour of the band's variables, and then with each dense variable.

        Variables `period` places apart share a colour, as no row depends on two of them.
        """
        places, period = self.places, min(period, self.banded)
        colours = np.where(
            places < self.banded, places % max(period, 1), places - self.banded + period
        )
        return jnp.split(products(apply, colours, like, largest), [period])

    def assemble(self, system: System) -> _Matrix:
        return _assemble(system)

    def eliminate(
        self, system: System, assembled: _Matrix, shift: Array, damping: Array
    ) -> tuple[_Parts, Array]:
        return _eliminate(system, assembled, shift, damping)

    def solve(
        self, system: System, factors: Factors, force: Array, gaps: Array, refinement: Refinement
    ) -> tuple[Array, Array, Array]:
        passes, accuracy, proximal, allowed = refinement
        shift, zeros = 0 if proximal else factors.shift, jnp.zeros_like(gaps)

        def remainders(step: Array, change: Array, moved: Array) -> tuple[Array, Array]:
            """What is left of the force before J' change is taken off, and of the gaps."""
            left = force - system.curvature(step) - shift * step
            return left, gaps - system.stiffness * moved + system.compliance * change

        def refine(last: _Pass) -> _Pass:
            step, change, moved = last.step, last.change, last.moved
            left, unmet = remainders(step, change, moved)
            more, further, shifted = _substitute(system, factors.parts, left, change, unmet)
            step, length = step + more, norm(more)
            done = (length <= accuracy * norm(step)) | ~(length < last.length)
            return _Pass(step, change + further, moved + shifted, length, last.passes + 1, done)

        if allowed is None:
            endless, no = jnp.full((), jnp.inf, force.dtype), jnp.bool_(False)
            start = _Pass(jnp.zeros_like(force), zeros, zeros, endless, jnp.int32(0), no)
            end = lax.while_loop(lambda last: (last.passes < passes) & ~last.done, refine, start)
            return end.step, end.change, end.moved

        def apply(vector: Array) -> Array:
            step, change = jnp.split(vector, [self.size])
            forces = system.curvature(step) + shift * step + system.jacobian.pull(change)
            rows = system.stiffness * system.jacobian.push(step) - system.compliance * change
            return jnp.concatenate([forces, rows])

        def invert(vector: Array) -> Array:
            left, unmet = jnp.split(vector, [self.size])
            return jnp.concatenate(_substitute(system, factors.parts, left, zeros, unmet)[:2])

        def accelerate(known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            right, found, errors = map(jnp.concatenate, ((force, gaps), known[:2], allowed))
            found = minimise_residual(apply, invert, right, found, passes, errors)
            step, change = jnp.split(found, [self.size])
            return step, change, system.jacobian.push(step)

        def check(known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, change, moved = known
            left, unmet = remainders(step, change, moved)
            left = left - system.jacobian.pull(change)
            is_met = jnp.all(jnp.abs(left) <= allowed[0]) & jnp.all(jnp.abs(unmet) <= allowed[1])
            return when(~is_met, accelerate, known)

        first = _substitute(system, factors.parts, force, zeros, gaps)
        return when(jnp.asarray(passes > 1), check, first)


class DenseOrdering(BandedOrdering):
    """No band: one Cholesky factorisation, for any sparsity."""

    def __str__(self) -> str:
        return f"dense, of order {self.dense}"


def _is_narrow(system: Any) -> np.ndarray | bool:
    wide = system.jacobian.ordering.wide
    return ~np.isin(np.arange(len(system.stiffness)), wide) if len(wide) else True


def _assemble(system: Any) -> _Matrix:
    jacobian, hessian, ordering = system.jacobian, system.hessian, system.jacobian.ordering
    weights = jnp.where(_is_narrow(system), system.stiffness * system.inverse, 0)
    size, width, columns = ordering.banded, ordering.bandwidth + 1, ordering.columns
    weighted = jacobian.dense * weights[None]
    corner = product(weighted, jacobian.dense.T)

    first, second = np.triu_indices(len(columns))
    targets = columns[first] * width + columns[second] - columns[first]
    targets = np.where(columns[second] < 0, -1, targets)
    terms = [
        jacobian.narrow[i] * jacobian.narrow[j] * weights
        for i, j in zip(first, second, strict=True)
    ]
    band = collect(jnp.concatenate([weights[:0], *terms]), targets.ravel(), size * width).reshape(
        size, width
    )
    mixed = weighted[:, None] * jacobian.narrow[None]
    across = collect(mixed.reshape(ordering.dense, columns.size), columns.ravel(), size)
    if hessian is not None:
        upper = hessian.band[:, ordering.curved :]
        band = band + jnp.pad(upper, ((0, 0), (0, width - upper.shape[1])))
        across, corner = across + hessian.dense[:, :size], corner + hessian.dense[:, size:]
    return _Matrix(band, across, corner)


def _wide_rows(system: Any) -> tuple[Array, Array]:
    """The wide rows' entries in the band and in the dense variables; zero without stiffness."""
    jacobian, wide = system.jacobian, system.jacobian.ordering.wide
    stiff = fetch(system.stiffness, wide)[:, None]
    return stiff * jacobian.wide, stiff * fetch(jacobian.dense, wide).T


def _eliminate(system: Any, blocks: _Matrix, shift: Array, damping: Array) -> tuple[_Parts, Array]:
    ordering = system.jacobian.ordering

    def enlarged(matrix: Array, extra: Array) -> Array:
        on_diagonal = jnp.eye(len(matrix), dtype=bool)
        return matrix + jnp.where(on_diagonal, damping * jnp.abs(matrix) + extra, 0)

    diagonal = blocks.band[:, :1] + damping * jnp.abs(blocks.band[:, :1]) + shift
    band = banded.factorise(jnp.concatenate([diagonal, blocks.band[:, 1:]], 1))
    corner, ok = enlarged(blocks.corner, shift), jnp.all(band.inverse > 0)
    rows, coupling = _wide_rows(system)
    reduced, wide = jnp.concatenate([blocks.across, rows]), jnp.zeros((0, 0), shift.dtype)
    if reduced.size:
        reduced = band.solve(reduced)
        corner = corner - product(reduced[: ordering.dense], blocks.across.T)
    if len(rows):
        inner = product(rows, reduced.T)
        compliance = 1 / fetch(system.inverse, ordering.wide)
        wide, ok = _definite(enlarged(inner[:, ordering.dense :], compliance[None]), ok)
        coupling = coupling - inner[:, : ordering.dense]
        if ordering.dense:
            solved = over_rows(lambda column: cholesky_solve(wide, column), coupling.T)
            corner = corner + product(solved, coupling)
    if ordering.dense:
        corner, ok = _definite(corner, ok)
    return _Parts(band, reduced, wide, coupling, corner), ok


def _definite(matrix: Array, ok: Array) -> tuple[Array, Array]:
    upper = cholesky(matrix)
    return upper, ok & (upper[-1, -1] > 0)


def _substitute(
    system: Any, factors: _Parts, force: Array, known: Array, gaps: Array
) -> tuple[Array, Array, Array]:
    """One solve with the factors, for the force `force - J' known`."""
    jacobian, ordering = system.jacobian, system.jacobian.ordering
    size, count = ordering.banded, ordering.dense
    bordered = ~jnp.asarray(_is_narrow(system)) & (system.stiffness > 0)
    force = force + jacobian.pull(jnp.where(bordered, 0, gaps * system.inverse) - known)
    band, dense = force[:size], force[size:]
    if size:
        seen = matvec(factors.reduced, band)
        band, dense = factors.band.solve(band), dense - seen[:count]
    if len(ordering.wide):
        excess = seen[count:] - fetch(jnp.where(bordered, gaps, 0), ordering.wide)
        if count:
            dense = dense - vecmat(cholesky_solve(factors.wide, excess), factors.coupling)
    if count:
        dense = cholesky_solve(factors.corner, dense)
    border = dense
    if len(ordering.wide):
        pulls = cholesky_solve(factors.wide, excess + matvec(factors.coupling, dense))
        border = jnp.concatenate([dense, pulls])
    step = jnp.concatenate([band - vecmat(border, factors.reduced), dense]) if size else dense
    moved = jacobian.push(step)
    change = (system.stiffness * moved - gaps) * system.inverse
    if len(ordering.wide):
        change = jnp.where(bordered, collect(pulls, ordering.wide, len(gaps)), change)
    return step, change, moved
