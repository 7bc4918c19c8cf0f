"""Derivatives, proximal points and solvers for JAX functions with kinks."""

import importlib
from typing import Any

_HOMES = {
    "core.solution": "Solution",
    "core.status": "Status",
    "calculus.derivatives": "jvp grad value_and_grad jacobian clarke one_sided_derivatives",
    "calculus.subgradient": "min_norm_subgradient",
    "calculus.second_order": "dini_second_derivative",
    "calculus.enclosure": "enclose linear_bounds",
    "univariate.nearest": "nearest_root nearest_extremum",
    "univariate.search": "minimize_scalar line_search",
    "univariate.murray_overton": "MurrayOverton",
    "univariate.gill_murray": "GillMurray",
    "multivariate.minimize": "minimize",
    "multivariate.bundle": "Bundle",
    "multivariate.quasi_newton": "QuasiNewton",
    "multivariate.smeared_gradient": "SmearedGradient",
    "proximal.prox": "prox solve_prox",
    "proximal.envelope": "moreau_envelope",
    "proximal.curve_search": "CurveSearch",
}


def __getattr__(name: str) -> Any:
    if name in ("optim", "plot", "problems"):
        return importlib.import_module(f"nsjax.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"nsjax.{module}"), name)
    raise AttributeError(f"module 'nsjax' has no attribute {name!r}")
