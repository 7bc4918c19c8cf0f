"""The derivative of a solution that is a fixed point of a gradient step followed by a prox.

With z = P(z - S grad L(z)), write J for the Jacobian of P and M for the Hessian of L. A change of
the parameters moves the gradient step by f and the prox by p. Then z moves by J v + p, where

    J S^-1 (v - (I - S M) J v) = J S^-1 ((I - S M) p + f).

The matrix on the left is symmetric, and is singular where multipliers are not unique. The minimal
residual method solves such a system with products alone, for forward and reverse mode alike.
`core.implicit` would need factors, which these problems are too large for.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.linear import inner, norm
from nsjax.core.precision import most_digits
from nsjax.core.rules import nan_unless
from nsjax.core.trees import ravel

# A product costs about one iteration of the solve, which seldom takes more than this.
_MOST_PRODUCTS = 4000
# The system comes from a point that is right to a few digits, so it may be slightly inconsistent.
# A relative residual beyond this means that there is no derivative to speak of.
_LARGEST_RESIDUAL = 1e-2
# MINRES stops at a relative residual of eps to this power, a little below the point's own error.
_DIGITS = 0.6


class FixedPoint(NamedTuple):
    """The two halves of a step. Each takes the problem, the step sizes and a point."""

    forward: Callable[[Any, Any, Any], Any]
    backward: Callable[[Any, Any, Any], Any]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(
    halves: FixedPoint, problem: ArrayTree, steps: ArrayTree, point: ArrayTree, success: Array
) -> Any:
    """`point`, as a differentiable function of `problem`.

    `steps` has a scalar for each part of the point, which is negative for a multiplier.
    """
    return point


@attach.defjvp
def _attach_jvp(halves: FixedPoint, primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    problem, steps, _, success = primals
    point = attach(halves, *primals)
    flat, unravel = ravel(point)
    signed = ravel(jax.tree.map(_filled, steps, point))[0]
    root = jnp.sqrt(jnp.abs(signed))

    def forward(problem: ArrayTree, z: Array) -> Array:
        return ravel(halves.forward(problem, steps, unravel(z)))[0]

    def backward(problem: ArrayTree, v: Array) -> Array:
        return ravel(halves.backward(problem, steps, unravel(v)))[0]

    middle, descend = jax.linearize(functools.partial(forward, problem), flat)
    _, project = jax.linearize(functools.partial(backward, problem), middle)
    shift = jax.jvp(lambda problem: backward(problem, middle), (problem,), (tangents[0],))[1]
    push = jax.jvp(forward, (problem, flat), (tangents[0], shift))[1]

    def product(scaled: Array) -> Array:
        v = root * scaled
        return project((v - descend(project(v))) * root / signed)

    scaled = lax.custom_linear_solve(
        product, project(push * root / signed), _minimal_residual, symmetric=True
    )
    return point, unravel(nan_unless(success, project(root * scaled) + shift))


def _filled(number: Array, part: ArrayTree) -> Any:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, number), part)


class _Minres(NamedTuple):
    """Each pair holds the latest and the one before: Lanczos vectors, rotations, directions."""

    x: Array
    residual: Array
    basis: tuple[Array, Array]
    coupling: Array
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    directions: tuple[Array, Array]
    count: Array  # type: ignore[assignment]


def _minimal_residual(product: Callable[[Array], Array], target: Array) -> Array:
    """MINRES (Paige and Saunders, 1975). The matrix has a norm of about 1."""
    size, eps = norm(target), jnp.finfo(target.dtype).eps
    zero, one, blank = jnp.zeros_like(size), jnp.ones_like(size), jnp.zeros_like(target)

    def step(s: _Minres) -> _Minres:
        image = product(s.basis[0]) - s.coupling * s.basis[1]
        diagonal = inner(s.basis[0], image)
        image = image - diagonal * s.basis[0]
        coupling = norm(image)
        above = s.cosines[1] * s.coupling
        pivot = s.cosines[0] * diagonal - s.sines[0] * above
        length = jnp.hypot(pivot, coupling)
        # Where the Krylov space has run out, a step would only divide rounding errors.
        is_spent = length <= most_digits(eps)
        length = jnp.where(is_spent, jnp.inf, length)
        earlier = (s.sines[0] * diagonal + s.cosines[0] * above) * s.directions[0]
        direction = (s.basis[0] - earlier - s.sines[1] * s.coupling * s.directions[1]) / length
        cosine, sine = pivot / length, jnp.where(is_spent, 1, coupling / length)
        return _Minres(
            s.x + cosine * s.residual * direction,
            -sine * s.residual,
            (image / jnp.where(coupling > 0, coupling, 1), s.basis[0]),
            coupling,
            (cosine, s.cosines[0]),
            (sine, s.sines[0]),
            (direction, s.directions[0]),
            jnp.where(is_spent, _MOST_PRODUCTS, s.count + 1),
        )

    def running(s: _Minres) -> Array:
        return (jnp.abs(s.residual) > eps**_DIGITS * size) & (s.count < _MOST_PRODUCTS)

    first = target / jnp.where(size > 0, size, 1)
    start = _Minres(
        blank, size, (first, blank), zero, (one, one), (zero, zero), (blank, blank), jnp.int32(0)
    )
    end = lax.while_loop(running, step, start)
    return jnp.where(jnp.abs(end.residual) <= _LARGEST_RESIDUAL * size, end.x, jnp.nan)
