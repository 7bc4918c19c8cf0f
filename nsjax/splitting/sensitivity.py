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

from nsjax.core.rules import nan_unless
from nsjax.core.trees import ravel
from nsjax.linear.krylov import solve_for_derivative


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


def _minimal_residual(product: Callable[[Array], Array], target: Array) -> Array:
    return solve_for_derivative(product, lambda vector: vector, target)
