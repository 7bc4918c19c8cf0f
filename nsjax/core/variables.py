"""Starts that are more than real arrays: complex numbers, and models that hold functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import lax

from nsjax.core.inputs import as_point, is_number_list
from nsjax.core.solution import Solution, replaced
from nsjax.core.trees import TreeLike
from nsjax.runtime.placement import sharded_like


class Embedding(NamedTuple):
    """The way from real variables to what the user's functions take. It is a pytree.

    Attributes:
        is_complex: For each leaf, whether its last axis holds a real and an imaginary part.
        held: The leaves of a model that are not variables, with None in place of the others.
    """

    is_complex: tuple[bool, ...] = ()
    held: Any = None

    @property
    def is_identity(self) -> bool:
        return not self.is_complex and self.held is None

    def __call__(self, variables: ArrayTree) -> Any:
        if self.is_complex:
            structure: Any
            leaves, structure = jax.tree.flatten(variables)
            variables = structure.unflatten(
                lax.complex(leaf[..., 0], leaf[..., 1]) if paired else leaf
                for leaf, paired in zip(leaves, self.is_complex, strict=True)
            )
        if self.held is None:
            return variables
        return jax.tree.map(
            lambda variable, held: held if variable is None else variable,
            variables,
            self.held,
            is_leaf=lambda node: node is None,
        )

    def compose(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """`fun` as a function of the real variables."""
        return fun if self.is_identity else jax.tree_util.Partial(_composed, self, fun)

    def check_bounds(self, bounds: tuple[ArrayTree, ArrayTree] | None) -> None:
        """Complex numbers have no order. `bounds` comes from `core.bounds.as_bounds`."""
        for side in bounds if bounds and self.is_complex else ():
            for limit, paired in zip(jax.tree.leaves(side), self.is_complex, strict=True):
                if paired and (isinstance(limit, jax.core.Tracer) or not np.isinf(limit).all()):
                    raise ValueError(
                        "bounds cannot apply to complex variables. Give None for those, and pass "
                        "constraints such as lambda z: abs(z) - 1 or lambda z: -z.real."
                    )

    def restore(self, solution: Solution, variables: ArrayTree) -> Solution:
        """A solution for the real variables, in the user's terms."""
        x = sharded_like(solution.x, variables)
        if self.is_identity:
            return solution if x is solution.x else replaced(solution, x=x)
        shapes = jax.tree.map(jnp.shape, x)
        info = {
            name: self(entry) if jax.tree.map(jnp.shape, entry) == shapes else entry
            for name, entry in solution.info.items()
        }
        history = solution.history and solution.history._replace(x=self(solution.history.x))
        return replaced(solution, x=self(x), history=history, info=info)


IDENTITY = Embedding()


def as_variables(x: TreeLike, name: str = "x0") -> tuple[Any, Embedding]:
    """A pytree of real arrays to solve for, and the way back to the likes of `x`.

    If `x` is or holds a function, as an Equinox model does, only its floating arrays are variables.
    """
    if isinstance(x, (jax.Array, np.ndarray)) and x.dtype != object and not _is_complex(x):
        return as_point(x, name), IDENTITY
    held, leaves = None, jax.tree.leaves(x)
    if (callable(x) or any(map(callable, leaves))) and any(map(_is_inexact_array, leaves)):
        held = jax.tree.map(lambda leaf: None if _is_inexact_array(leaf) else leaf, x)
        x = jax.tree.map(lambda leaf: leaf if _is_inexact_array(leaf) else None, x)
    is_complex = tuple(map(_is_complex, jax.tree.leaves(x, is_leaf=is_number_list)))
    if not any(is_complex):
        return as_point(x, name), Embedding(held=held)
    parts = jax.tree.map(_parts, x, is_leaf=is_number_list)
    return as_point(parts, name), Embedding(is_complex, held)


def _composed(embedding: Embedding, fun: Callable[..., Any], x: ArrayTree, *args: Any) -> Any:
    return fun(embedding(x), *args)


def _is_inexact_array(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray)) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_complex(leaf: Any) -> bool:
    if isinstance(leaf, list):
        return any(map(_is_complex, leaf))
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def _parts(leaf: Any) -> Any:
    if not _is_complex(leaf):
        return leaf
    arrays: Any = jnp if isinstance(leaf, jax.Array) else np
    return arrays.stack([arrays.real(leaf), arrays.imag(leaf)], axis=-1)
