"""The implicit function theorem, for equations whose Jacobian a solver has factorised already."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax


class Equations(NamedTuple):
    """A square system in a flat unknown. Each function gets the `site` of `implicit_root`.

    Attributes:
        residual: Of the problem, the site and the unknown. It vanishes at the root.
        solve: Of the site and a vector: that vector times the inverse of the residual's Jacobian.
        transpose_solve: The same for the transposed Jacobian, which reverse mode needs.
    """

    residual: Callable[[ArrayTree, ArrayTree, Array], Array]
    solve: Callable[[ArrayTree, Array], Array]
    transpose_solve: Callable[[ArrayTree, Array], Array]


def finite_or_one(site: ArrayTree) -> ArrayTree:
    """A site without NaN. Reverse mode multiplies by it even when the cotangent is zero."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, jnp.ones_like(leaf)), site)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(equations: Equations, problem: ArrayTree, site: ArrayTree, root: Array) -> Array:
    """A known root as a function of `problem`, differentiable to any order.

    `site` holds what stays fixed, such as the active set and the factors. The root is one vector,
    since JAX cannot transpose a solve whose right side is partly constant.
    """
    return root


@implicit_root.defjvp
def _root_jvp(equations: Equations, primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    problem, site, _ = primals
    root = implicit_root(equations, *primals)
    _, push = jax.jvp(lambda at: equations.residual(at, site, root), (problem,), (tangents[0],))
    chex.assert_equal_shape([root, push])
    return root, lax.custom_linear_solve(
        jax.linearize(functools.partial(equations.residual, problem, site), root)[1],
        -push,
        solve=lambda _, right: equations.solve(site, right),
        transpose_solve=lambda _, right: equations.transpose_solve(site, right),
    )
