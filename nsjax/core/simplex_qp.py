"""The quadratic program over the simplex behind bundle directions and shortest vectors.

    minimise  |sum_i w_i g_i|^2 / 2 + sum_i w_i a_i   over  w >= 0, sum_i w_i = 1

This is the active-set method of Wolfe (1976), with the linear term of Kiwiel (1986). It keeps an
orthonormal basis of the differences of the active vectors, and beside each basis vector the change
of weights that produces it. A vector enters by Gram-Schmidt and leaves by a Householder
reflection. So a pass is a few matrix-vector products, and no Gram matrix squares the condition
number.
"""

import functools
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, vecmat
from nsjax.runtime.kernel import one_kernel

# Without cycling a vector enters and leaves a few times at most.
_PASSES_PER_VECTOR, _SPARE_PASSES = 10, 20
# A step that moves this many times the typical length has cancelled long vectors.
_CANCELLATION = 16
# In units of eps: the rounding error of a price, and the drift that a sound basis stays within.
_PRICE_NOISE, _DRIFT = 4, 32
# The active prices may differ by this many times their noise before the basis is rebuilt.
_UNEQUAL = 16


class Face(NamedTuple):
    """Weights, with the factorisation that warm-starts the next solve.

    Between solves the offsets may change freely, and so may the vectors outside `active`.
    A positive weight outside `active` is taken into the factorisation first.

    Attributes:
        weights: A point of the simplex, shape (m,).
        active: The vectors that the factorisation spans.
        basis: Shape (m, n + m). A row holds a unit vector, then the change of weights that moves
            the combination by it. Unused rows are zero.
    """

    weights: Array
    active: Array
    basis: Array


class Result(NamedTuple):
    """The combination `weights @ vectors`, more accurate than that product, and its face."""

    vector: Array
    face: Face
    converged: Array


class _Pass(NamedTuple):
    result: Result
    combination: Array  # weights @ vectors
    rebuilt: Array
    barred: Array
    entered: Array
    ray: Array  # marks the row, if any, along which the objective is linear
    passes: Array


def face_at(weights: Array, dimension: int) -> Face:
    """A warm start from weights alone, for use when the vectors have changed."""
    size = len(weights)
    active = jnp.arange(size) == jnp.argmax(weights)
    return Face(weights, active, jnp.zeros((size, dimension + size), weights.dtype))


def solve(
    vectors: Array,
    offsets: Array | None = None,
    valid: Array | None = None,
    start: Face | None = None,
) -> Result:
    """Solve the program. Without offsets, this is the shortest vector in the convex hull.

    Args:
        vectors: The g_i, one a row. All rows must be finite.
        offsets: The a_i.
        valid: The rows that may be used; at least one.
        start: A face with weight on valid rows only.
    """
    size, dimension = vectors.shape
    offsets = jnp.zeros(size, vectors.dtype) if offsets is None else offsets
    valid = jnp.ones(size, bool) if valid is None else valid
    chex.assert_shape([offsets, valid], (size,))
    offsets = jnp.where(valid, offsets, 0)
    lengths = norm(vectors)
    if start is None:
        best = jnp.argmin(jnp.where(valid, lengths**2 / 2 + offsets, jnp.inf))
        start = face_at((jnp.arange(size) == best).astype(vectors.dtype), dimension)
    chex.assert_shape(start.basis, (size, dimension + size))

    def unfinished(state: _Pass) -> Array:
        return ~state.result.converged & (state.passes < _PASSES_PER_VECTOR * size + _SPARE_PASSES)

    result = Result(jnp.zeros(dimension, vectors.dtype), start, jnp.bool_(False))
    first = _Pass(
        result,
        vecmat(start.weights, vectors),
        rebuilt=jnp.bool_(False),
        barred=~valid,
        entered=jnp.int32(-1),
        ray=jnp.zeros(size, bool),
        passes=jnp.int32(0),
    )
    advance = functools.partial(_pass, vectors, offsets, lengths)
    return one_kernel(lambda: lax.while_loop(unfinished, advance, first).result)


def release(face: Face, index: Array) -> Face:
    """Take a vector out of the factorisation so that it may change. Another must stay active."""
    dimension = face.basis.shape[1] - len(face.weights)
    row, mirror = _mirror(face.basis[:, dimension + index])
    leaves = jnp.arange(len(face.weights)) == index
    basis = face.basis - jnp.outer(mirror, vecmat(mirror, face.basis))
    cleared = row[:, None] | jnp.pad(leaves, (dimension, 0))[None]
    basis = jnp.where(face.active[index], jnp.where(cleared, 0, basis), face.basis)
    return Face(face.weights, face.active & ~leaves, basis)


def _pass(vectors: Array, offsets: Array, lengths: Array, state: _Pass) -> _Pass:
    """Step toward the minimum on the face; then drop the weight that blocks, or add a vector."""
    weights, active, basis = state.result.face
    size, dimension = vectors.shape
    indices = jnp.arange(size, dtype=jnp.int32)
    eps = jnp.finfo(vectors.dtype).eps
    waiting = (weights > 0) & ~active
    exchanging = jnp.any(state.ray)
    loading = jnp.any(waiting) & ~exchanging

    # In this basis the Hessian is the identity, so the Newton step is minus the gradient.
    start = state.combination
    slopes = matvec(basis, jnp.concatenate([start, offsets]))
    downhill = jnp.where(slopes < 0, 1, -1).astype(slopes.dtype)
    newton = vecmat(jnp.where(exchanging, jnp.where(state.ray, downhill, 0), -slopes), basis)
    change = newton[dimension:]
    room = jnp.where(active & (change < 0), weights / -change, jnp.inf)
    blocker = lax.argmin(room, 0, jnp.int32)
    blocked = ((room[blocker] < 1) | exchanging) & ~loading
    fraction = jnp.where(blocked, room[blocker], jnp.where(loading, 0, 1))
    leaves = blocked & (indices == blocker)
    weights = jnp.where(leaves, 0, jnp.maximum(weights + fraction * change, 0))
    weights = weights / jnp.sum(weights)
    vector = start + fraction * newton[:dimension]
    typical = inner(weights, lengths)
    # After a step that cancels long vectors, the weights are accurate only after one more.
    rough = ~loading & (inner(jnp.abs(change), lengths) > _CANCELLATION * typical + _tiny(change))

    # Differences from an active vector are exact for duplicates and near duplicates.
    base = lax.argmax(jnp.where(active, weights, -1), 0, jnp.int32)
    prices = matvec(vectors, vector) + offsets
    spread = lengths + lengths[base] + _tiny(lengths) / eps
    noise = _PRICE_NOISE * eps * (spread * norm(start) + jnp.abs(offsets) + jnp.abs(offsets[base]))
    gain = prices[base] - prices
    is_zero = (norm(vector) <= eps * typical) & (offsets >= inner(weights, offsets))
    useful = (gain > noise) & ~active & ~state.barred & ~is_zero
    merit = jnp.where(waiting, jnp.inf, jnp.where(useful, gain / spread, -1))
    newcomer = lax.argmax(merit, 0, jnp.int32)
    adding = ~blocked & ~rough & (merit[newcomer] >= 0)
    enters = adding & (indices == newcomer)

    swap = (indices == newcomer).astype(weights.dtype) - (indices == base).astype(weights.dtype)
    edge = jnp.concatenate([vectors[newcomer] - vectors[base], swap])
    new_row, dependent = _orthonormalise(basis, edge, spread)
    free_row = indices == lax.argmin(jnp.sum(jnp.abs(basis[:, dimension:]), 1), 0, jnp.int32)
    old_row, mirror = _mirror(jnp.where(blocked, basis[:, dimension + blocker], 0))
    basis = basis - jnp.outer(mirror, vecmat(mirror, basis))

    # A face that was once nearly degenerate leaves errors in the basis. Check, and rebuild it once.
    finished = ~blocked & ~rough & ~adding
    combination = vecmat(weights, vectors)
    drifted = norm(combination - vector) > _DRIFT * eps * typical
    unequal = jnp.any(active & (jnp.abs(gain) > _UNEQUAL * (noise + eps * spread * typical)))
    rebuild = finished & (drifted | unequal) & ~state.rebuilt

    cleared = (rebuild | (blocked & old_row))[:, None] | jnp.pad(leaves, (dimension, 0))[None]
    basis = jnp.where((adding & free_row)[:, None], new_row, jnp.where(cleared, 0, basis))
    active = jnp.where(rebuild, indices == base, (active & ~leaves) | enters)
    return _Pass(
        Result(vector, Face(weights, active, basis), finished & ~rebuild),
        combination,
        rebuilt=state.rebuilt | rebuild,
        # A vector that leaves straight after entering gained only rounding error, and would cycle.
        barred=state.barred | (leaves & (indices == state.entered)),
        entered=jnp.where(adding & ~waiting[newcomer], newcomer, -1),
        ray=adding & dependent & free_row,
        passes=state.passes + 1,
    )


def _orthonormalise(basis: Array, edge: Array, scales: Array) -> tuple[Array, Array]:
    """The basis row for a new edge of the face, and whether the edge depends on the others.

    A dependent edge changes the weights and not the combination. The next pass follows it until a
    weight vanishes. Its row is made so long that the reflection then removes that row alone.
    """
    dimension = len(edge) - len(scales)
    spatial = jnp.arange(len(edge)) < dimension
    is_newcomer = edge[dimension:] > 0
    for _ in range(2):
        edge = edge - vecmat(matvec(basis, jnp.where(spatial, edge, 0)), basis)
    length, change = norm(edge[:dimension]), edge[dimension:]
    eps = jnp.finfo(edge.dtype).eps
    rounding = 2 * eps * inner(jnp.abs(change), scales)
    dependent = length <= rounding
    is_pivot = jnp.pad(is_newcomer | (jnp.abs(change) * scales > rounding), (dimension, 0))
    return jnp.where(
        dependent, jnp.where(is_pivot, edge, 0) / (eps * rounding), edge / length
    ), dependent


def _mirror(column: Array) -> tuple[Array, Array]:
    """A row, and the v for which I - v v' gathers all of `column` into that row."""
    pivot = lax.argmax(jnp.abs(column), 0, jnp.int32)
    row = jnp.arange(len(column), dtype=jnp.int32) == pivot
    column = column / jnp.where(column[pivot] == 0, 1, column[pivot])
    length = norm(column)
    scale = jnp.where(length > 0, lax.rsqrt(length * (length + 1)), 0)
    return row, scale * jnp.where(row, column + length, column)


def _tiny(like: Array) -> float:
    """A number whose square does not underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.5
