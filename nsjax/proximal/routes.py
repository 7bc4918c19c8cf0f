"""Choose the way to a proximal point from the structure of the program."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import trace
from nsjax.core.solution import Solution, named
from nsjax.core.status import Status, first_status
from nsjax.core.trees import when
from nsjax.proximal import checks
from nsjax.proximal.exact import exact_route
from nsjax.proximal.multipliers import multiplier_route
from nsjax.proximal.problem import Options, Proximal
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import direct
from nsjax.structure.model import Model
from nsjax.structure.sums import read_parts


def solve_proximal(problem: Proximal, options: Options) -> Solution:
    """The differentiable flat solution."""
    found = solve_exactly(problem, options)
    return found or with_checks(problem, solve_general(problem, options))


def solve_exactly(problem: Proximal, options: Options) -> Solution | None:
    """The solution by an exact route, if there is one.

    Its status is ROUNDING if the weights turn out to break the route's assumption of convexity,
    or if a search for multipliers ends outside the set.
    """
    x, bounds = problem.centre, problem.bounds
    parts = [(part, False) for part in read_parts(problem.constraints, x)]
    parts += [(part, True) for part in read_parts(problem.equalities, x, True)]
    boxes = [part.term for part, _ in parts if part.term and direct.is_box(part.term)]
    for term in boxes:
        lower, upper = direct.box_of(term, x)
        if bounds is not None:
            lower, upper = jnp.maximum(lower, bounds[0]), jnp.minimum(upper, bounds[1])
        bounds = lower, upper
    parts = [(part, is_equality) for part, is_equality in parts if not direct.is_box(part.term)]
    boxed = Proximal(problem.fun, x, problem.stiffness, bounds)

    links = tuple(part.term for part, _ in parts if part.term and direct.is_chain(part.term))
    route = exact_route(boxed, options, links) if len(links) == len(parts) else None
    is_searched = route is None and bool(parts)
    if is_searched:
        limit = trace(lambda y: jnp.concatenate([part.values(y).ravel() for part, _ in parts]), x)
        sizes = [part.values.jaxpr.outvars[0].aval.size for part, _ in parts]
        is_equality = jnp.asarray(np.repeat([kind for _, kind in parts], sizes))
        route = multiplier_route(boxed, limit, is_equality, options)
    if route is None:
        return None

    solution = route()
    if options.needs_value:
        solution = dataclasses.replace(solution, value=_value(boxed, solution.x, options))
    if problem.constraints is not None or problem.equalities is not None:
        frozen = lax.stop_gradient((problem, solution.x))
        is_convex = jnp.all(jnp.array([direct.is_convex_box(term) for term in boxes], bool))
        is_empty = jnp.bool_(bounds is not None and jnp.any(bounds[0] > bounds[1]))
        # Bounds that cross by rounding alone still leave a point.
        is_feasible = when(
            is_empty | is_searched, lambda _: checks.is_feasible(*frozen), jnp.bool_(True)
        )
        status = first_status(
            (~is_convex, Status.ROUNDING),
            (is_empty & ~is_feasible, Status.INFEASIBLE),
            (solution.success & ~is_feasible, Status.ROUNDING),
            (True, solution.status),
        )
        info = {"violation": jnp.max(checks.violations(*frozen))} if options.needs_value else {}
        solution = dataclasses.replace(solution, status=status, info=info)
    return named(with_checks(problem, solution), "an exact prox")


def _value(problem: Proximal, y: Array, options: Options) -> Array:
    return clarke(lambda fun, y: fun(y))(problem.fun, y) + checks.distance(problem, y, options)


def solve_general(problem: Proximal, options: Options) -> Solution:
    """Hand the problem to the solver of `minimize`. Outside `jit` this runs on the host."""
    x, free = problem.centre, Proximal(*problem[:3])
    objective = capture(_objective, x, (free,))
    model = Model(objective, problem.constraints, problem.equalities, problem.bounds)
    return solve_model(model, x, None, options.tol, options.controls, None)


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
