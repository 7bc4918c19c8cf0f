"""The two functions of Murray and Overton's Table I (1978), with the published counts."""

import jax.numpy as jnp
from jax import Array

START = -1.2  # the search goes rightward from here

# The `shift` of each case, and its minimum: at a kink in (a), and smooth in (b).
SHIFTS = {"a": -0.1, "b": 0.1}
MINIMIZERS = {"a": 0.1, "b": 0.0}

ETAS = (1e-6, 0.1, 0.5)

# Evaluations for each eta, not counting the start: by their method, and by Gill and Murray's.
EVALUATIONS = {"a": (3, 2, 1), "b": (4, 2, 2)}
SMOOTH_EVALUATIONS = {"a": (30, 4, 3), "b": (7, 4, 3)}


def fun(x: Array, shift: Array | float) -> Array:
    """The function of section 6."""
    wave = -10 * jnp.sin((x + shift) / 2)
    return -jnp.cos(x) + jnp.maximum(4 * (x - 1), 0) + jnp.maximum(wave, 0)
