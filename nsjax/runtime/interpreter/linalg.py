"""Rules for products and factorisations. As in JAX, a factorisation that fails gives NaN."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from nsjax.runtime.interpreter.table import Function, for_last_array, operand, result, rule


@rule("dot_general")
def _product(eqn: Any) -> Function | None:
    contracted, batch = eqn.params["dimension_numbers"]
    shape, dtype = result(eqn).shape, result(eqn).dtype
    if dtype.kind == "b":
        return None

    def as_matrices(side: int) -> Function:
        given = operand(eqn, side).shape
        free = [axis for axis in range(len(given)) if axis not in (*contracted[side], *batch[side])]
        groups = [contracted[side], free] if side else [free, contracted[side]]
        groups = [batch[side], *groups] if batch[side] else groups
        axes = [axis for group in groups for axis in group]
        lengths = [math.prod(given[axis] for axis in group) for group in groups]
        return lambda x: x.astype(dtype, copy=False).transpose(axes).reshape(lengths)

    left, right = as_matrices(0), as_matrices(1)
    is_outer = math.prod(operand(eqn).shape[axis] for axis in contracted[0]) == 1
    multiply: Function = np.multiply if is_outer else np.matmul
    return lambda a, b: multiply(_for_blas(left(a)), _for_blas(right(b))).reshape(shape)


def _for_blas(matrices: np.ndarray) -> np.ndarray:
    """Given other strides, NumPy multiplies in a slow loop of its own."""
    return matrices if matrices.flags.forc else np.ascontiguousarray(matrices)


@rule("bcoo_dot_general")
def _sparse_product(eqn: Any) -> Function | None:
    """A plain sparse matrix times a dense array."""
    (own, other), batch = eqn.params["dimension_numbers"]
    sizes, shape, dtype = eqn.params["lhs_spinfo"].shape, result(eqn).shape, result(eqn).dtype
    if len(sizes) != 2 or operand(eqn).ndim != 1 or len(own) != 1 or batch[0]:
        return None
    height, width = sizes[1 - own[0]], sizes[own[0]]

    @for_last_array
    def pattern(indices: np.ndarray) -> tuple[Any, Any]:
        """Which entries are no padding, and a matrix with their places."""
        rows, columns = (indices[:, axis].copy() for axis in (1 - own[0], own[0]))
        rows[rows < 0] += height
        columns[columns < 0] += width
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        inside = slice(None) if is_inside.all() else np.flatnonzero(is_inside)
        places = rows[inside], columns[inside]
        return inside, sparse.coo_array((np.empty(len(places[0]), dtype), places), (height, width))

    def product(data: Any, indices: Any, dense: Any) -> Any:
        inside, matrix = pattern(indices)
        matrix = copy.copy(matrix)
        matrix.data = np.asarray(data, dtype)[inside]
        dense = np.moveaxis(dense, other[0], 0).reshape(width, math.prod(shape[1:]))
        return np.asarray(matrix @ dense, dtype).reshape(shape)

    return product


def _each_matrix(eqn: Any, function: Callable[..., Sequence[Any]]) -> Function | None:
    """Apply a function with several results to each matrix of a batch."""
    batch, results = operand(eqn).shape[:-2], [variable.aval for variable in eqn.outvars]
    if not all(atom.aval.size for atom in eqn.invars):
        return None

    def apply(*operands: Any) -> Any:
        wholes = [np.empty(aval.shape, aval.dtype) for aval in results]
        for index in np.ndindex(batch):
            try:
                parts = function(*(x[index] for x in operands))
            except np.linalg.LinAlgError:
                parts = [np.nan] * len(wholes)
            for whole, part in zip(wholes, parts, strict=True):
                whole[index] = part
        return wholes if eqn.primitive.multiple_results else wholes[0]

    return apply


def _finite(matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():  # on which LAPACK may print, or never return
        raise np.linalg.LinAlgError
    return matrices


@rule("cholesky")
def _cholesky(eqn: Any) -> Function | None:
    in_turn = _each_matrix(eqn, lambda matrix: [np.linalg.cholesky(_finite(matrix))])
    if in_turn is None:
        return None

    def factorise(matrices: Any) -> Any:
        try:
            return np.linalg.cholesky(_finite(lower := np.tril(matrices)))
        except np.linalg.LinAlgError:
            return np.tril(in_turn(lower))

    return factorise


def _lapack(name: str, eqn: Any, **options: Any) -> Function:
    """The routine that XLA calls. NumPy's works in double precision, and may pick other signs."""
    (routine,) = get_lapack_funcs((name,), dtype=operand(eqn).dtype)

    def checked(matrix: Any) -> Sequence[Any]:
        *results, failure = routine(_finite(matrix), **options)
        if failure:
            raise np.linalg.LinAlgError
        return results

    return checked


@rule("eigh")
def _eigh(eqn: Any) -> Function | None:
    if eqn.params["subset_by_index"] not in (None, (0, operand(eqn).shape[-1])):
        return None
    name = "heevd" if operand(eqn).dtype.kind == "c" else "syevd"
    decompose = _lapack(name, eqn, lower=int(eqn.params["lower"]))
    return _each_matrix(eqn, lambda matrix: decompose(matrix)[::-1])


@rule("svd")
def _svd(eqn: Any) -> Function | None:
    params, shape = eqn.params, operand(eqn).shape[-2:]
    is_default = params["algorithm"] is None or params["algorithm"].name == "DEFAULT"
    if params["subset_by_index"] not in (None, (0, min(shape))) or not (is_default and min(shape)):
        return None
    options = {name: int(params[name]) for name in ("compute_uv", "full_matrices")}
    # The workspace decides which way LAPACK takes, and so the signs.
    workspace = get_lapack_funcs("gesdd_lwork", dtype=operand(eqn).dtype)(*shape, **options)[0]
    gesdd = _lapack("gesdd", eqn, lwork=math.ceil(workspace.real), **options)

    def decompose(matrix: Any) -> Sequence[Any]:
        left, values, right = gesdd(matrix)
        return (values, left, right)[: len(eqn.outvars)]

    return _each_matrix(eqn, decompose)


@rule("lu")
def _lu(eqn: Any) -> Function | None:
    (getrf,) = get_lapack_funcs(("getrf",), dtype=operand(eqn).dtype)

    def factorise(matrix: Any) -> Sequence[Any]:
        factors, pivots, _ = getrf(matrix)
        order = list(range(len(matrix)))
        for row, pivot in enumerate(pivots.tolist()):
            order[row], order[pivot] = order[pivot], order[row]
        return factors, pivots, order

    return _each_matrix(eqn, factorise)


@rule("triangular_solve")
def _triangular_solve(eqn: Any) -> Function | None:
    params, (trsm,) = eqn.params, get_blas_funcs(("trsm",), dtype=result(eqn).dtype)
    if operand(eqn).ndim != operand(eqn, 1).ndim:
        return None
    options = {
        "side": int(not params["left_side"]),
        "lower": int(params["lower"]),
        "trans_a": int(params["transpose_a"]),
        "diag": int(params["unit_diagonal"]),
    }

    def solve(matrix: Any, right: Any) -> Sequence[Any]:
        return [trsm(1, matrix.conj() if params["conjugate_a"] else matrix, right, **options)]

    return _each_matrix(eqn, solve)
