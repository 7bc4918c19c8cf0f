"""Helpers for custom derivative rules."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def with_zeros(tangents: ArrayTree) -> Any:
    """A tree of tangents with arrays in place of its symbolic zeros."""

    def concrete(tangent: Any) -> Any:
        if not isinstance(tangent, SymbolicZero):
            return tangent
        zeros = np.zeros if tangent.dtype == jax.dtypes.float0 else jnp.zeros
        return zeros(tangent.shape, tangent.dtype)

    return jax.tree.map(concrete, tangents)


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
