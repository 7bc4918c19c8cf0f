"""How a derivative rule says that there is no derivative."""

import jax.numpy as jnp
from jax import Array, lax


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
