"""Automatic scaling: units in which the steps, the slacks and the multipliers are all about 1."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, positive, vecmat
from nsjax.interior.blocks import Blocks, joined
from nsjax.linear.matrices import BandHessian, BandJacobian
from nsjax.linear.orthogonal import MOST_COLUMNS, orthogonalise
from nsjax.linear.system import Hessian, Jacobian

# Sweeps over the rows and the columns. The units need only be right to a small factor.
_GEOMETRIC_SWEEPS, _SINKHORN_SWEEPS = 4, 2
# What is left of a column is enlarged at most this much, and its rounding error with it.
_MOST_GROWTH = 1e6
# At a start where a slope all but vanishes, this share of the value or curvature stands in for it.
_FLAT = 0.1
# A distance within this many units of rounding of the start is taken for none.
_NO_DISTANCE = 1000


class Local(NamedTuple):
    """The smooth term and the rows at a point, and the Hessian of the Lagrangian unless it is 0."""

    value: Array
    gradient: Array
    rows: Array
    jacobian: Jacobian
    hessian: Hessian | None


class Units(NamedTuple):
    """The size of one unit of each quantity. Variables stand in the order of the Newton system.

    Attributes:
        objective: That of the objective.
        rows: That of each row; the same for all rows of a cone.
        variables: That of each variable.
        mixing: If not None, its rows are combinations of the dense variables that have orthogonal
            effects, and serve in their place. A date next to an intercept needs that.
        unmixing: The inverse of its transpose.
        rounding: The relative error of the Jacobian in these units.
    """

    objective: Array
    rows: Array
    variables: Array
    mixing: Array | None
    unmixing: Array | None
    rounding: Array

    @property
    def is_singular(self) -> Array:
        """Whether some column is too nearly dependent on the others to be made orthogonal."""
        return self.rounding >= _MOST_GROWTH * jnp.finfo(self.rounding.dtype).eps

    def stretched(self, step: Array) -> Array:
        """A step in the variables' own units."""
        return self.variables * _on_dense(step, self.mixing, transpose=True)

    def force(self, gradient: Array) -> Array:
        """A gradient in these units."""
        return _on_dense(self.variables * gradient / self.objective, self.mixing)

    def magnitude(self, point: Array) -> Array:
        """A bound on the size of a point in these units, with no cancellation."""
        unmixing = None if self.unmixing is None else jnp.abs(self.unmixing)
        return _on_dense(jnp.abs(point) / self.variables, unmixing)

    def jacobian(self, jacobian: Jacobian) -> Jacobian:
        jacobian = jacobian.scaled(1 / self.rows, self.variables)
        return jacobian if self.mixing is None else cast(BandJacobian, jacobian).mixed(self.mixing)

    def hessian(self, hessian: Hessian) -> Hessian:
        hessian = hessian.scaled(1 / self.objective, self.variables)
        return hessian if self.mixing is None else cast(BandHessian, hessian).mixed(self.mixing)

    def local(self, raw: Local) -> Local:
        return Local(
            raw.value / self.objective,
            self.force(raw.gradient),
            raw.rows / self.rows,
            self.jacobian(raw.jacobian),
            raw.hessian and self.hessian(raw.hessian),
        )


def _on_dense(vector: Array, matrix: Array | None, transpose: bool = False) -> Array:
    if matrix is None:
        return vector
    band, dense = jnp.split(vector, [len(vector) - len(matrix)])
    return jnp.concatenate([band, vecmat(dense, matrix) if transpose else matvec(matrix, dense)])


def by_cone(blocks: Blocks, values: Array) -> Array:
    """Give each row of a cone the largest of their values."""
    if not blocks.rows.groups:
        return values
    scalars, *groups = blocks.split(values)
    pairs = zip(groups, blocks.rows.groups, strict=True)
    return joined([scalars, *(jnp.repeat(v.reshape(shape).max(1), shape[1]) for v, shape in pairs)])


def _is_live(blocks: Blocks) -> Array:
    return jnp.pad(
        blocks.scalars.is_live, (0, blocks.rows.total - blocks.rows.scalars), constant_values=True
    )


def _mean(values: Array, counted: Array) -> Array:
    return jnp.sum(jnp.where(counted, values, 0)) / jnp.maximum(
        jnp.sum(counted, dtype=values.dtype), 1
    )


def _hinge_weights(blocks: Blocks) -> Array:
    widths = jnp.where(blocks.scalars.is_hinge, blocks.high - blocks.low, 0)
    return jnp.pad(widths / 2, (0, blocks.rows.total - blocks.rows.scalars))


def _equilibrated(
    raw: Local, blocks: Blocks, counted: Array, curvature: Array
) -> tuple[Array, Array]:
    """Units for the variables, and the lengths of the rows in them. All sums here are of squares.

    The scaling of Curtis and Reid (1972) makes the entries' logarithms small, and undoes any choice
    of units. Sinkhorn's iteration then evens out the columns' lengths. It must stop early, as it
    diverges on most sparse matrices: no scaling gives them equal rows and equal columns.
    """
    squares, slopes = jax.tree.map(jnp.square, raw.jacobian), raw.gradient**2
    dtype = slopes.dtype

    def weights(lengths: Array) -> Array:
        sizes = by_cone(blocks, squares.push(lengths))
        return jnp.where(counted & (sizes > 0), 1 / positive(sizes), 0)

    first = 1 / positive(squares.pull(counted.astype(dtype)) + curvature + slopes)
    entries, least = squares.scaled(weights(first), first), jnp.finfo(dtype).eps
    marks = jax.tree.map(lambda a: (a > least).astype(dtype), entries)  # the others may be noise
    logarithms = jax.tree.map(lambda a: jnp.log(jnp.where(a > least, a, 1)), entries)
    by_column, by_row = jnp.ones_like(slopes), jnp.ones_like(raw.rows)
    counts = jnp.maximum(marks.push(by_column), 1), jnp.maximum(marks.pull(by_row), 1)
    sums = logarithms.push(by_column), logarithms.pull(by_row)

    def balance(_: Array, columns: Array) -> Array:
        rows = (sums[0] + marks.push(columns)) / counts[0]
        return (marks.pull(rows) - sums[1]) / counts[1]

    def level(_: Array, lengths: Array) -> Array:
        bends = curvature / positive(_mean(curvature * lengths, curvature > 0))
        objective = slopes / positive(inner(slopes, lengths)) + bends
        return 1 / positive(squares.pull(weights(lengths)) + objective)

    lengths = first * jnp.exp(lax.fori_loop(0, _GEOMETRIC_SWEEPS, balance, 0 * first))
    lengths = lax.fori_loop(0, _SINKHORN_SWEEPS, level, lengths)
    return jnp.sqrt(lengths), jnp.sqrt(by_cone(blocks, squares.push(lengths)))


def conic_units(raw: Local, blocks: Blocks, point: Array) -> Units:
    """Units for constant matrices. They do not depend on those that the user chose."""
    ordering, dtype, eps = raw.jacobian.ordering, point.dtype, jnp.finfo(point.dtype).eps
    is_bound = blocks.rows.mask("bounds")
    counted = _is_live(blocks) & ~is_bound
    curvature = jnp.zeros_like(point) if raw.hessian is None else jnp.abs(raw.hessian.diagonal)
    lengths, sizes = _equilibrated(raw, blocks, counted, curvature)
    counted = counted & (sizes > 0)
    units = Units(jnp.ones((), dtype), positive(sizes), lengths, None, None, jnp.asarray(eps))
    if 1 < ordering.dense <= MOST_COLUMNS:
        bends = curvature * lengths**2
        columns = (
            cast(BandJacobian, raw.jacobian)
            .scaled(jnp.where(counted, 1 / units.rows, 0), lengths)
            .dense
        )
        slopes = raw.gradient * lengths  # the objective counts as one more row
        slopes = slopes[-ordering.dense :, None] / positive(norm(slopes))
        columns = jnp.concatenate([columns, slopes], 1)
        units = _orthogonalised(
            units, columns, (bends / positive(_mean(bends, bends > 0)))[-ordering.dense :]
        )
    local = units.local(raw)
    squares = jax.tree.map(jnp.square, local.jacobian)
    sizes = positive(jnp.sqrt(by_cone(blocks, squares.push(jnp.ones_like(point)))))

    # The distance to a solution, and the multipliers there, as far as the start shows them.
    distances = jnp.abs(local.rows) / sizes
    is_curved = curvature > 0
    bend = 0 * eps if local.hessian is None else _mean(jnp.abs(local.hessian.diagonal), is_curved)
    slope = norm(local.gradient) / len(point) ** 0.5
    worst = jnp.max(blocks.violations(local.rows) / sizes, initial=0)
    to_rows = jnp.maximum(_mean(distances, counted), worst)
    to_bottom = jnp.sqrt(_mean(local.gradient**2, is_curved)) / positive(bend)
    size = jnp.mean(units.magnitude(point))
    to_bounds = _mean(distances, _is_live(blocks) & is_bound)
    # If the start is on all rows, only the bounds stop a variable that has no curvature.
    slides = (to_rows < eps**0.5 * to_bottom) & jnp.any((raw.gradient != 0) & ~is_curved)
    distance = jnp.maximum(jnp.where(slides, to_bounds, to_rows), to_bottom)
    distance = jnp.where(
        distance > _NO_DISTANCE * eps * size, distance, positive(jnp.maximum(to_bounds, size))
    )
    rows_each = jnp.maximum(jnp.sum(counted, dtype=dtype) / len(point), 1)
    weights = _hinge_weights(blocks) * units.rows * sizes
    pull = jnp.maximum(
        jnp.maximum(slope, bend * distance) / jnp.sqrt(rows_each), _mean(weights, counted)
    )
    loads = jax.tree.map(jnp.abs, local.jacobian).pull(jnp.where(counted, 1 / sizes, 0))
    pull = jnp.maximum(pull, jnp.max(jnp.abs(local.gradient) / jnp.maximum(loads, 1)))
    if blocks.rows.total == blocks.rows.hinges:
        pull = jnp.where(jnp.any(counted), _mean(weights, counted), pull)
    return units._replace(
        objective=distance * positive(pull),
        rows=distance * units.rows * sizes,
        variables=distance * lengths,
    )


def _orthogonalised(units: Units, columns: Array, curvature: Array) -> Units:
    """Units with orthogonal effects. Each variable's curvature is one more entry of its column."""
    roots = jnp.eye(len(columns), dtype=columns.dtype) * jnp.sqrt(curvature)[None]
    eps, columns = units.rounding, jnp.concatenate([columns, roots], 1)
    mixing, unmixing, growth = orthogonalise(columns, eps)
    shrink = jnp.minimum(_MOST_GROWTH / growth, 1)
    rounding = eps * jnp.clip(jnp.max(growth), 1, _MOST_GROWTH)
    mixing, unmixing = shrink[:, None] * mixing, unmixing.T / shrink[:, None]
    return units._replace(mixing=mixing, unmixing=unmixing, rounding=rounding)


def local_units(raw: Local, blocks: Blocks, point: Array, widths: Array) -> Units:
    """Units for a nonlinear problem: those of a move by 1 + |z|, or across a narrower box."""
    lengths = jnp.where(widths > 0, jnp.minimum(1 + jnp.abs(point), widths), 1 + jnp.abs(point))
    slopes = jnp.sqrt(jax.tree.map(jnp.square, raw.jacobian).push(lengths**2))
    is_flat = slopes < _FLAT * jnp.abs(raw.rows)
    sizes = positive(by_cone(blocks, jnp.where(is_flat, _FLAT * jnp.abs(raw.rows), slopes)))
    change = jnp.maximum(
        jnp.max(jnp.abs(raw.gradient) * lengths), jnp.max(_hinge_weights(blocks) * sizes, initial=0)
    )
    if raw.hessian is not None:
        change = jnp.maximum(change, _FLAT * jnp.max(jnp.abs(raw.hessian.diagonal) * lengths**2))
    eps = jnp.asarray(jnp.finfo(point.dtype).eps)
    return Units(positive(change), sizes, lengths, None, None, eps)
