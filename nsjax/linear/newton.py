"""Assemble, factorise and solve the Newton system

    H step + J' change = force,        stiffness * (J step) - compliance * change = gaps.

A row with no compliance is an equality, and one with no stiffness fixes its multiplier. Each row is
condensed into `H + J' diag(stiffness / compliance) J`, except that wide rows stay a border. The
band is eliminated first, then the wide rows, then the dense variables.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.core.linear import cholesky, cholesky_solve, matvec, norm, over_rows, vecmat
from nsjax.linear import banded
from nsjax.linear.indexing import collect, fetch
from nsjax.linear.matrices import Hessian, Jacobian, product

# The diagonal is enlarged by this many units of rounding, and by `_GROWTH` more at each failure.
_DAMPING = 4.0
_GROWTH = 16.0
# After this many failures the cause is negative curvature, not rounding.
_ROUNDING_FAILURES = 2
# By then the shift has risen by more than 30 orders of magnitude, so the matrix is not finite.
_MOST_FAILURES = 40
# The shift that convexifies the matrix falls and rises as in Ipopt (Wächter and Biegler, 2006).
_FIRST_SHIFT = 1e-4
_SHIFT_FALL = 3.0
_SHIFT_RISE = 8.0


class System(NamedTuple):
    """The matrices and the rows' coefficients. The factors take at least `floor` as compliance."""

    hessian: Hessian | None
    jacobian: Jacobian
    stiffness: Array
    compliance: Array
    floor: Array

    @property
    def inverse(self) -> Array:
        """One over each row's compliance, as the factors see it."""
        return 1 / jnp.maximum(self.compliance, self.floor * self.stiffness)

    def curvature(self, step: Array) -> Array:
        return jnp.zeros_like(step) if self.hessian is None else self.hessian.push(step)


class _Blocks(NamedTuple):
    """The condensed matrix: the band, the dense rows across it, and the dense corner."""

    band: Array
    across: Array
    corner: Array


class Factors(NamedTuple):
    """The factorised system, with `shift` added to the Hessian's diagonal.

    Attributes:
        band: The band's factors.
        reduced: The dense rows and then the wide rows, times the band's inverse.
        wide: The Cholesky factor for the wide rows.
        coupling: What is left of their entries in the dense variables.
        corner: The Cholesky factor for the dense variables.
        shift: The shift.
        failures: How many attempts were not positive definite.
        ok: Whether the last one was.
    """

    band: banded.Band
    reduced: Array
    wide: Array
    coupling: Array
    corner: Array
    shift: Array
    failures: Array
    ok: Array


class _Refinement(NamedTuple):
    """The solution so far, and the `length` of the last correction to its step."""

    step: Array
    change: Array
    moved: Array
    length: Array
    passes: Array
    done: Array


def factorise(
    system: System, least: Array, last: Array | None = None, most: Array | None = None
) -> Factors:
    """Factorise with the shift `least`, and with more damping if rounding needs it.

    Given the `last` shift that convexified a matrix, or zero, the shift rises until this one is
    positive definite too. Given `most`, that one larger shift is tried.
    """
    blocks, eps = _assemble(system), float(jnp.finfo(least.dtype).eps)
    limit = _ROUNDING_FAILURES + 1 if last is None else _MOST_FAILURES

    def attempt(failed: Factors) -> Factors:
        count, shift = failed.failures + 1, least
        level = jnp.minimum(count, _ROUNDING_FAILURES)
        if last is not None:
            first = jnp.where(last > 0, last / _SHIFT_FALL, _FIRST_SHIFT)
            raised = jnp.where(failed.shift > least, _SHIFT_RISE * failed.shift, first + least)
            is_curved = count > _ROUNDING_FAILURES
            shift, level = jnp.where(is_curved, raised, least), jnp.where(is_curved, 0, level)
        elif most is not None:
            shift = jnp.where(count > _ROUNDING_FAILURES, most, least)
        damping = _DAMPING * eps * _GROWTH ** level.astype(least.dtype)
        return _eliminate(system, blocks, shift, damping)._replace(failures=count)

    shapes = jax.eval_shape(_eliminate, system, blocks, least, least)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = blank._replace(failures=jnp.int32(-1))
    return lax.while_loop(lambda last: ~last.ok & (last.failures < limit), attempt, blank)


def solve(
    system: System,
    factors: Factors,
    force: Array,
    gaps: Array,
    passes: Array | int,
    accuracy: float,
    proximal: bool = False,
) -> tuple[Array, Array, Array]:
    """The step, the change of multipliers, and J step.

    Each pass after the first refines them, until the step changes by less than `accuracy` of
    itself or no longer converges. The factors' shift counts as part of the Hessian, unless it is
    only `proximal`.
    """
    chex.assert_shape(force, (system.jacobian.ordering.size,))
    chex.assert_equal_shape([gaps, system.stiffness, system.compliance])

    def refine(last: _Refinement) -> _Refinement:
        step, change, moved = last.step, last.change, last.moved
        left = force - system.curvature(step) - (0 if proximal else factors.shift) * step
        unmet = gaps - system.stiffness * moved + system.compliance * change
        more, further, shifted = _substitute(system, factors, left, change, unmet)
        step, length = step + more, norm(more)
        done = (length <= accuracy * norm(step)) | ~(length < last.length)
        return _Refinement(step, change + further, moved + shifted, length, last.passes + 1, done)

    zeros, endless = jnp.zeros_like(gaps), jnp.full((), jnp.inf, force.dtype)
    start = _Refinement(
        jnp.zeros_like(force), zeros, zeros, endless, jnp.int32(0), jnp.bool_(False)
    )
    end = lax.while_loop(lambda last: (last.passes < passes) & ~last.done, refine, start)
    return end.step, end.change, end.moved


def _is_narrow(system: System) -> np.ndarray | bool:
    wide = system.jacobian.ordering.wide
    return ~np.isin(np.arange(len(system.stiffness)), wide) if len(wide) else True


def _assemble(system: System) -> _Blocks:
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
    return _Blocks(band, across, corner)


def _wide_rows(system: System) -> tuple[Array, Array]:
    """The wide rows' entries in the band and in the dense variables; zero without stiffness."""
    jacobian, wide = system.jacobian, system.jacobian.ordering.wide
    stiff = fetch(system.stiffness, wide)[:, None]
    return stiff * jacobian.wide, stiff * fetch(jacobian.dense, wide).T


def _eliminate(system: System, blocks: _Blocks, shift: Array, damping: Array) -> Factors:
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
    return Factors(band, reduced, wide, coupling, corner, shift, jnp.int32(0), ok)


def _definite(matrix: Array, ok: Array) -> tuple[Array, Array]:
    upper = cholesky(matrix)
    return upper, ok & (upper[-1, -1] > 0)


def _substitute(
    system: System, factors: Factors, force: Array, known: Array, gaps: Array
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
