"""Choose the way to a proximal point from the structure of the program."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import trace
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.proximal.exact import exact_route
from nsjax.proximal.multipliers import multiplier_route
from nsjax.proximal.problem import Options, Proximal
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import direct
from nsjax.splitting.terms import read_parts
from nsjax.structure.model import Model


def solve_proximal(problem: Proximal, options: Options) -> Solution:
    """The differentiable flat solution."""
    found = solve_exactly(problem, options)
    return found or with_checks(problem, solve_general(problem, options))


def solve_exactly(problem: Proximal, options: Options) -> Solution | None:
    """The solution by an exact route, if there is one.

    Its status is ROUNDING if the weights turn out to break the route's assumption of convexity.
    """
    x, bounds = problem.centre, problem.bounds
    parts = [(part, False) for part in read_parts(problem.constraints, x)]
    parts += [(part, True) for part in read_parts(problem.equalities, x, are_equalities=True)]
    for term in (part.term for part, _ in parts if part.term and direct.is_box(part.term)):
        lower, upper = direct.box_of(term, x)
        if bounds is not None:
            lower, upper = jnp.maximum(lower, bounds[0]), jnp.minimum(upper, bounds[1])
        bounds = lower, upper
    parts = [(part, is_equality) for part, is_equality in parts if not direct.is_box(part.term)]
    boxed = Proximal(problem.fun, x, problem.stiffness, bounds)

    links = tuple(part.term for part, _ in parts if part.term and direct.is_chain(part.term))
    route = exact_route(boxed, options, links) if len(links) == len(parts) else None
    if route is None and parts:
        limit = trace(lambda y: jnp.concatenate([part.values(y).ravel() for part, _ in parts]), x)
        sizes = [part.values.jaxpr.outvars[0].aval.size for part, _ in parts]
        is_equality = jnp.asarray(np.repeat([kind for _, kind in parts], sizes))
        route = multiplier_route(boxed, limit, is_equality, options)
    if route is None:
        return None

    solution = route.solve()
    if options.needs_value or not route.is_finite:
        solution = dataclasses.replace(solution, value=_value(boxed, solution.x, options))
    if problem.constraints is not None or problem.equalities is not None:
        model = lax.stop_gradient(Model(problem.fun, problem.constraints, problem.equalities))
        info = {"violation": jnp.max(model.violations(lax.stop_gradient(solution.x)))}
        is_empty = bounds is not None and jnp.any(bounds[0] > bounds[1])
        status = first_status((is_empty, Status.INFEASIBLE), (True, solution.status))
        solution = dataclasses.replace(solution, status=status, info=info)
    return with_checks(problem, solution)


def _value(problem: Proximal, y: Array, options: Options) -> Array:
    """The objective. It is summed by segment, so that XLA need not join the user's arrays."""
    segments = zip(*map(options.split, (y, problem.centre, problem.stiffness)), strict=True)
    squares = sum(jnp.sum(stiffness * (new - old) ** 2) for new, old, stiffness in segments)
    return clarke(lambda fun, y: fun(y))(problem.fun, y) + squares / 2


def solve_general(problem: Proximal, options: Options) -> Solution:
    """Hand the problem to the solver of `minimize`. Outside `jit` this runs on the host."""
    x, free = problem.centre, Proximal(*problem[:3])
    objective = capture(_objective, x, (free,))
    model = Model(objective, problem.constraints, problem.equalities, problem.bounds)
    return solve_model(model, x, None, options.tol, options.controls, None, strict=False)


def _objective(y: Array, problem: Proximal) -> Array:
    return problem.objective(y)


def with_checks(problem: Proximal, solution: Solution) -> Solution:
    """Report traced arguments that turn out to be invalid, and a value that is not finite."""
    stiffness, bounds = lax.stop_gradient((problem.stiffness, problem.bounds))
    positive = jnp.linalg.cholesky(stiffness).diagonal() if stiffness.ndim == 2 else stiffness
    is_valid = jnp.all((positive > 0) & jnp.isfinite(positive))
    if bounds is not None:
        is_valid &= jnp.all(bounds[0] <= bounds[1])
    status = first_status(
        (~is_valid, Status.INVALID_INPUT),
        ((solution.status == Status.SUCCESS) & ~jnp.isfinite(solution.value), Status.NON_FINITE),
        (True, solution.status),
    )
    return dataclasses.replace(solution, status=status, success=status == Status.SUCCESS)
