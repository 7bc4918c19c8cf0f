"""Thresholds that follow the precision, each a function of the machine epsilon."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from chex import Numeric
from jax import Array, lax

# This lies between the epsilons of double and single precision.
_SINGLE_FROM = 1e-12
# Each operation adds half a unit, and errors of mixed sign grow as the root of their number. So
# this covers a sum of about a thousand terms, or a difference of two shorter ones.
_ROUNDING_UNITS = 16


def is_double(eps: float) -> bool:
    """Whether this is the epsilon of double precision."""
    return eps < _SINGLE_FROM


def usual_tol(eps: float) -> float:
    """The interior point's default tolerance. A message mentions any that is looser."""
    return 1e-9 if is_double(eps) else 2e-5


def few_digits(eps: Numeric) -> Numeric:
    """A quarter of the digits. A larger error is not that of rounding, however ill conditioned."""
    return eps**0.25


def most_digits(eps: Numeric) -> Numeric:
    """Three quarters of the digits: what a long but well conditioned computation keeps."""
    return eps**0.75


def rounding(eps: float, magnitude: Any = 1.0) -> Any:
    """The error that rounding may leave in a result whose terms have this magnitude."""
    return _ROUNDING_UNITS * eps * magnitude


def power_of_two(array: Array) -> Array:
    """Round positive numbers down to powers of two, by clearing their mantissas."""
    bits = np.dtype(f"uint{8 * array.dtype.itemsize}")
    exponent = ~np.array(2 ** jnp.finfo(array.dtype).nmant - 1, bits)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(array, bits) & exponent, array.dtype)
