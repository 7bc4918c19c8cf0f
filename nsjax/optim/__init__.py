"""Regularisers, constraints, the methods and the line searches as optax transformations."""

from nsjax.optim.composite import regularized
from nsjax.optim.line_searches import (
    LineSearchState,
    scale_by_murray_overton_linesearch,
    scale_by_weak_wolfe_linesearch,
)
from nsjax.optim.loss import value_and_grad_from_state
from nsjax.optim.methods import MethodState, bundle, curve_search, quasi_newton, smeared_gradient
from nsjax.optim.multipliers import lagrangian
from nsjax.optim.regularizer import ProximalState, projection, proximal

__all__ = [
    "LineSearchState",
    "MethodState",
    "ProximalState",
    "bundle",
    "curve_search",
    "lagrangian",
    "projection",
    "proximal",
    "quasi_newton",
    "regularized",
    "scale_by_murray_overton_linesearch",
    "scale_by_weak_wolfe_linesearch",
    "smeared_gradient",
    "value_and_grad_from_state",
]
