"""Choose and run a method that factorises nothing."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.core.driver import Controls
from nsjax.core.layout import Shaped
from nsjax.core.linear import wave
from nsjax.core.precision import few_digits
from nsjax.core.solution import Solution
from nsjax.core.status import Cause, Status, first_cause
from nsjax.judge.candidate import Candidate
from nsjax.splitting.primal_dual import PrimalDual
from nsjax.splitting.proximal_gradient import ProximalGradient
from nsjax.splitting.saddle import range_of
from nsjax.structure.atoms.sorts import Sorted
from nsjax.structure.atoms.spectra import Spectral
from nsjax.structure.audit import precision_of
from nsjax.structure.model import Model
from nsjax.structure.sums import Splitting, outline, split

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
    return any(isinstance(term.form, Sorted | Spectral) for term in terms)


def propose(
    method: SplittingMethod,
    model: Model,
    x: Array,
    tol: Numeric | None,
    eps: float,
    controls: Controls,
) -> Candidate:
    """Solve a frozen model from the flat start x."""
    problem = split(model, x)
    assert problem is not None
    tol = jnp.asarray(method.default_tol(problem, eps) if tol is None else tol, x.dtype)
    found = method.propose(problem, x, tol, controls)
    solution = found.solution
    is_misread = solution.success & ~_is_confirmed(model, problem, solution.x)
    status = jnp.where(is_misread, jnp.int32(Status.ROUNDING), solution.status)
    info = _info(model, dict(solution.info)) | {"tol": tol}
    return found._replace(
        solution=dataclasses.replace(solution, status=status, info=info),
        cause=first_cause((is_misread, Cause.FAILED_CHECK)),
        is_regular=True,
    )


def attach(method: SplittingMethod, model: Model, solution: Solution, site: Any) -> Solution:
    """Give a judged solution its derivatives."""
    problem = split(model, solution.x)
    assert problem is not None
    x = method.attach(problem, solution, site)
    value = clarke(lambda objective, x: objective(x))(model.objective, x)
    return dataclasses.replace(solution, x=x, value=value)


def _is_confirmed(model: Model, problem: Splitting, x: Array) -> Array:
    """Whether the user's own functions have the values that were read, at x and next to it.

    The method has certified x for the terms. The neighbour tests a slope as well.
    """
    eps = precision_of(x, *(program for program in model[:3] if program is not None))

    def compared(x: Array) -> tuple[Array, Array]:
        objective, limits = problem.objective, problem.limits
        parts = jnp.stack([objective.smooth(x), *(term.value(x) for term in objective.terms)])
        read = [jnp.sum(parts)[None], *(t.form.violations(t.operand(x)).ravel() for t in limits)]
        own = jnp.concatenate([model.objective(x)[None], model.violations(x)])
        return jnp.concatenate(read) - own, jnp.abs(own).at[0].set(jnp.sum(jnp.abs(parts)))

    step = few_digits(eps) * jnp.max(jnp.abs(x)) * wave(len(x), x.dtype)
    errors, sizes = lax.map(compared, jnp.stack([x, x + step]))
    # A value may cancel to nothing, but its change over the step shows the numbers in it.
    size = sizes[0] + jnp.abs(sizes[1] - sizes[0]) / few_digits(eps)
    ranges = [
        jnp.full(t.form.violations(t.operand(x)).size, range_of(t, x)) for t in problem.limits
    ]
    return ~jnp.any(jnp.abs(errors) > eps**0.5 * (size + jnp.concatenate([size[:1], *ranges])))


def _info(model: Model, multipliers: dict[str, Array]) -> dict[str, Any]:
    info: dict[str, Any] = {"polished": jnp.bool_(False)}
    limits: Any = multipliers.pop("limits", None)
    for name in ("constraints", "equalities"):
        if (program := getattr(model, name)) is not None:
            multipliers[name], limits = jnp.split(limits, [program.jaxpr.outvars[0].aval.size])
    return info | ({"multipliers": multipliers} if multipliers else {})
