"""Helpers for custom derivative rules."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad


def with_zeros(tangents: ArrayTree) -> Any:
    """A tree of tangents with arrays in place of its symbolic zeros."""

    def concrete(tangent: Any) -> Any:
        if not isinstance(tangent, SymbolicZero):
            return tangent
        zeros = np.zeros if tangent.dtype == jax.dtypes.float0 else jnp.zeros
        return zeros(tangent.shape, tangent.dtype)

    return jax.tree.map(concrete, tangents)


def jvp_of(implementation: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive that is differentiated as the function that implements it."""

    def rule(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

        def restricted(rows: dict[int, Any]) -> Any:
            return implementation(*(rows.get(i, x) for i, x in enumerate(operands)), **params)

        return jax.jvp(restricted, ({i: operands[i] for i in moving},), (moving,))

    return rule


def nan_unless(exists: Array, tangent: Array) -> Array:
    """NaN where there is no derivative, except in reverse mode for a result that is not used.

    So a solve that failed, once masked out of a loss, leaves the gradient of shared parameters
    alone. A linear solve is the one public way to give a linear map a transpose of its own.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(exists, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(exists | (v == 0), v, jnp.nan),
    )
