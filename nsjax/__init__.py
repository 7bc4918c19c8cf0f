"""Derivatives, proximal points and solvers for JAX functions with kinks."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from nsjax.calculus.derivatives import (
    clarke,
    grad,
    jacobian,
    jvp,
    one_sided_derivatives,
    value_and_grad,
)
from nsjax.calculus.enclosure import enclose, linear_bounds
from nsjax.calculus.second_order import dini_second_derivative
from nsjax.calculus.subgradient import min_norm_subgradient
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.descent.bundle import Bundle
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.smeared_gradient import SmearedGradient
from nsjax.interior.interior_point import InteriorPoint
from nsjax.lagrangian.method import AugmentedLagrangian
from nsjax.proximal.curve_search import CurveSearch
from nsjax.proximal.envelope import moreau_envelope
from nsjax.proximal.prox import project, prox, solve_prox
from nsjax.solve.explain import explain
from nsjax.solve.minimize import minimize
from nsjax.univariate.bracketed import root_scalar
from nsjax.univariate.branch_and_bound import BranchAndBound
from nsjax.univariate.gill_murray import GillMurray
from nsjax.univariate.murray_overton import MurrayOverton
from nsjax.univariate.nearest import all_roots, nearest_extremum, nearest_root
from nsjax.univariate.search import line_search, minimize_scalar

if TYPE_CHECKING:
    from nsjax import optim, plot, problems

__all__ = [
    "AugmentedLagrangian",
    "BranchAndBound",
    "Bundle",
    "CurveSearch",
    "GillMurray",
    "InteriorPoint",
    "MurrayOverton",
    "QuasiNewton",
    "SmearedGradient",
    "Solution",
    "Status",
    "all_roots",
    "clarke",
    "dini_second_derivative",
    "enclose",
    "explain",
    "grad",
    "jacobian",
    "jvp",
    "line_search",
    "linear_bounds",
    "min_norm_subgradient",
    "minimize",
    "minimize_scalar",
    "moreau_envelope",
    "nearest_extremum",
    "nearest_root",
    "one_sided_derivatives",
    "optim",
    "plot",
    "problems",
    "project",
    "prox",
    "root_scalar",
    "solve_prox",
    "value_and_grad",
]


def __getattr__(name: str) -> ModuleType:
    """`optim`, `plot` and `problems` are loaded when they are first used."""
    if name not in __all__:
        raise AttributeError(f"module 'nsjax' has no attribute {name!r}")
    return importlib.import_module(f"nsjax.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
