"""Krylov methods in JAX: for the solves that refinement cannot finish, and for products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, positive, vecmat
from nsjax.core.precision import most_digits
from nsjax.core.trees import set_row
from nsjax.linear.refinement import LENIENCE

# How many earlier directions are kept. Each takes the memory of two solutions.
_KEPT = 8
# For a derivative MINRES stops at a relative residual of eps to this power, a little below the
# point's own error, or after more products than a solve usually takes iterations.
_DERIVATIVE_DIGITS, _MOST_PRODUCTS = 0.6, 4000
# The system comes from a point that is right to a few digits, so it may be slightly inconsistent.
# A relative residual beyond this means that there is no derivative to speak of.
_LARGEST_RESIDUAL = 1e-2


class _Pass(NamedTuple):
    found: Array
    residual: Array
    directions: Array
    effects: Array
    passes: Array


def minimise_residual(
    product: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    right: Array,
    found: Array,
    passes: Array | int,
    allowed: Array,
) -> Array:
    """As `refinement.minimise_residual`, with room for only the latest directions."""

    def improve(last: _Pass) -> _Pass:
        more = solve(last.residual * allowed)
        effect = product(more) / allowed
        overlaps = matvec(last.effects, effect)
        more = more - vecmat(overlaps, last.directions)
        effect = effect - vecmat(overlaps, last.effects)
        length = norm(effect)
        is_usable = (length > 0) & jnp.isfinite(length)
        more, effect = (jnp.where(is_usable, vector / length, 0) for vector in (more, effect))
        share = inner(effect, last.residual)
        return _Pass(
            last.found + share * more,
            last.residual - share * effect,
            *set_row((last.directions, last.effects), last.passes % _KEPT, (more, effect)),
            last.passes + 1,
        )

    def unfinished(last: _Pass) -> Array:
        level = LENIENCE ** last.passes.astype(found.dtype)
        return (last.passes < passes) & (jnp.max(jnp.abs(last.residual)) > level)

    blank = jnp.zeros((_KEPT, len(found)), found.dtype)
    start = _Pass(found, (right - product(found)) / allowed, blank, blank, jnp.int32(0))
    return lax.while_loop(unfinished, improve, start).found


class _Minres(NamedTuple):
    """Each pair holds the latest and the one before: Lanczos vectors, rotations, directions."""

    x: Any
    residual: Array
    basis: tuple[Any, Any]
    scaled: Any
    coupling: Array
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    directions: tuple[Any, Any]
    count: Array  # type: ignore[assignment]
    is_spent: Array


def tree_inner(a: ArrayTree, b: ArrayTree) -> Array:
    """The inner product of two trees."""
    first, *others = (jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(jnp.multiply, a, b)))
    return sum(others, first)


def _plus(tree: Any, factor: Array, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a + factor * b, tree, other)


def _over(tree: Any, divisor: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf / divisor, tree)


def minres(
    product: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    right: ArrayTree,
    accuracy: float,
    most: Array | int,
) -> tuple[Any, Array, Array]:
    """Paige and Saunders's method (1975) for a symmetric matrix, which may be singular.

    Vectors are trees, so that each part keeps its sharding. The preconditioner is positive
    semidefinite, and gives the matrix a norm of about 1. The results are the solution, its relative
    residual in the preconditioner's norm, and the number of products.
    """

    def normalised(vector: Any) -> tuple[Any, Any, Array]:
        scaled = precondition(vector)
        length = jnp.sqrt(jnp.maximum(tree_inner(vector, scaled), 0))
        return _over(vector, positive(length)), _over(scaled, positive(length)), length

    def step(s: _Minres) -> _Minres:
        image = _plus(product(s.scaled), -s.coupling, s.basis[1])
        diagonal = tree_inner(s.scaled, image)
        image, scaled, coupling = normalised(_plus(image, -diagonal, s.basis[0]))
        above = s.cosines[1] * s.coupling
        pivot = s.cosines[0] * diagonal - s.sines[0] * above
        length = jnp.hypot(pivot, coupling)
        # Where the Krylov space has run out, a step would only divide rounding errors.
        is_spent = length <= most_digits(float(jnp.finfo(length.dtype).eps))
        length = jnp.where(is_spent, jnp.inf, length)
        direction = _plus(s.scaled, -s.sines[0] * diagonal - s.cosines[0] * above, s.directions[0])
        direction = _over(_plus(direction, -s.sines[1] * s.coupling, s.directions[1]), length)
        cosine, sine = pivot / length, jnp.where(is_spent, 1, coupling / length)
        return _Minres(
            _plus(s.x, cosine * s.residual, direction),
            -sine * s.residual,
            (image, s.basis[0]),
            scaled,
            coupling,
            (cosine, s.cosines[0]),
            (sine, s.sines[0]),
            (direction, s.directions[0]),
            s.count + 1,
            is_spent,
        )

    def running(s: _Minres) -> Array:
        return (jnp.abs(s.residual) > accuracy * size) & (s.count < most) & ~s.is_spent

    first, scaled, size = normalised(right)
    zero, one, blank = (
        jnp.zeros_like(size),
        jnp.ones_like(size),
        jax.tree.map(jnp.zeros_like, right),
    )
    pairs = (one, one), (zero, zero), (blank, blank)
    start = _Minres(blank, size, (first, blank), scaled, zero, *pairs, jnp.int32(0), zero > 0)
    end = lax.while_loop(running, step, start)
    return end.x, jnp.abs(end.residual) / jnp.where(size == 0, 1, size), end.count


def solve_for_derivative(
    product: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    right: ArrayTree,
    is_wanted: Array | bool = True,
) -> Any:
    """The solution by MINRES, which is NaN if there is none, and zero unless it `is_wanted`."""
    accuracy = float(jnp.finfo(jax.tree.leaves(right)[0].dtype).eps) ** _DERIVATIVE_DIGITS
    most = jnp.where(is_wanted, _MOST_PRODUCTS, 0)
    found, residual, _ = minres(product, precondition, right, accuracy, most)
    fails = is_wanted & ~(residual <= _LARGEST_RESIDUAL)
    return jax.tree.map(lambda leaf: jnp.where(fails, jnp.nan, leaf), found)
