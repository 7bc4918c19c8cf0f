"""Choose and run a method that factorises nothing."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.core.driver import Controls
from nsjax.core.layout import Shaped
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import coarsest_eps, ravel
from nsjax.splitting.forms import Ranked
from nsjax.splitting.primal_dual import PrimalDual
from nsjax.splitting.proximal_gradient import ProximalGradient
from nsjax.splitting.terms import outline, split
from nsjax.structure.model import Model

SplittingMethod = ProximalGradient | PrimalDual


def splitting_method(model: Model, like: Shaped) -> SplittingMethod | None:
    """The better of the two methods for a model of vectors like `like`, if either applies."""
    problem = outline(model, like)
    methods = () if problem is None else (ProximalGradient(), PrimalDual())
    return next((method for method in methods if problem and method.applies(problem)), None)


def has_ranked_term(model: Model, like: Shaped) -> bool:
    """Whether some term is a maximum, or weights sorted entries or a spectrum."""
    problem = outline(model, like)
    terms = () if problem is None else problem.objective.terms
    return any(isinstance(term.form, Ranked) for term in terms)


def solve(
    method: SplittingMethod, model: Model, x0: ArrayTree, tol: Numeric | None, controls: Controls
) -> Solution:
    """The differentiable flat solution from the pytree `x0`. `tol` may be None."""
    x, eps = ravel(x0)[0], coarsest_eps(x0)
    problem = split(model, x)
    assert problem is not None
    tol = method.default_tol(problem, eps) if tol is None else tol
    x, tol = lax.stop_gradient((x, jnp.asarray(tol, x.dtype)))
    solution = method.solve(problem, x, tol, controls)
    value = clarke(lambda objective, x: objective(x))(model.objective, solution.x)
    status = jnp.where(jnp.isfinite(value), solution.status, jnp.int32(Status.NON_FINITE))
    if model.bounds is not None:
        is_crossed = ~jnp.all(model.bounds[0] <= model.bounds[1])
        status = jnp.where(is_crossed, jnp.int32(Status.INVALID_INPUT), status)
    info = _info(*lax.stop_gradient((model, solution.x)), dict(solution.info))
    return dataclasses.replace(
        solution, value=value, status=status, success=status == Status.SUCCESS, info=info
    )


def _info(model: Model, x: Array, multipliers: dict[str, Array]) -> dict[str, Any]:
    info: dict[str, Any] = {"polished": jnp.bool_(False)}
    limits: Any = multipliers.pop("limits", None)
    for name in ("constraints", "equalities"):
        if (program := getattr(model, name)) is not None:
            multipliers[name], limits = jnp.split(limits, [program.jaxpr.outvars[0].aval.size])
            info["violation"] = jnp.max(model.violations(x))
    return info | ({"multipliers": multipliers} if multipliers else {})
