"""Thresholds that follow the precision, each a function of the machine epsilon."""

from chex import Numeric

# This lies between the epsilons of double and single precision.
_SINGLE_FROM = 1e-12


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
