"""Choose the way to a proximal point from the structure of the program."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import Program, trace, trace_objective
from nsjax.core.driver import Controls
from nsjax.core.solution import Solution, named
from nsjax.core.status import Status, first_status
from nsjax.core.trees import when
from nsjax.proximal import checks
from nsjax.proximal.exact import Route, exact_route, finished
from nsjax.proximal.multipliers import multiplier_route
from nsjax.proximal.problem import Bounded, Options, Proximal
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import direct
from nsjax.structure.atoms.sets import Set
from nsjax.structure.leaves import Group, groups_of
from nsjax.structure.limits import Limit, joined, read_limit
from nsjax.structure.model import Model
from nsjax.structure.plain import plainly
from nsjax.structure.sums import Term, read_parts


def solve_proximal(problem: Proximal, options: Options) -> Solution:
    """The differentiable flat solution."""
    found = solve_exactly(problem, options)
    return found or with_checks(problem, checks.no_worse(problem, solve_general(problem, options)))


def solve_exactly(problem: Proximal, options: Options) -> Solution | None:
    """The solution by exact routes, if each independent group of leaves has one.

    Its status is ROUNDING if the weights turn out to break a route's assumptions, or if a search
    for multipliers ends outside the set.
    """
    x, sizes = problem.centre, tuple(leaf.size for leaf in options.leaves)
    given = problem.fun, problem.constraints, problem.equalities
    programs = tuple(program and plainly(program, x) for program in given)
    if len(sizes) > 1 and problem.stiffness.ndim < 2 and (groups := groups_of(programs, x, sizes)):
        solution = _solve_groups(problem, groups, options)
    else:
        solution = _solve_group(problem, programs, options)
    if solution is not None and options.needs_value:
        solution = dataclasses.replace(solution, value=_value(problem, solution.x, options))
        if problem.constraints is not None or problem.equalities is not None:
            violations = checks.violations(*lax.stop_gradient((problem, solution.x)))
            solution = dataclasses.replace(solution, info={"violation": jnp.max(violations)})
        solution = with_checks(problem, solution)
    return solution and named(solution, "an exact prox")


def _solve_groups(problem: Proximal, groups: list[Group], options: Options) -> Solution | None:
    arrays = problem.centre, problem.stiffness, problem.bounds
    points: dict[int, Array] = {}
    found: list[Solution] = []
    for group in groups:

        def own(flat: Array, leaves: tuple[int, ...] = group.leaves) -> Array:
            segments = options.split(flat)
            return jnp.concatenate([segments[i] for i in leaves]) if flat.ndim else flat

        leaves = tuple(options.leaves[i] for i in group.leaves)
        quiet = options._replace(leaves=leaves, controls=Controls(options.controls.max_steps))
        part = Proximal(problem.fun, *jax.tree.map(own, arrays))
        solution = _solve_group(part, group.programs, quiet) if part.centre.size else None
        if part.centre.size and solution is None:
            return None
        found += [solution] if solution else []
        y = solution.x if solution else part.centre
        points |= dict(zip(group.leaves, quiet.split(y), strict=True))
    y = jnp.concatenate([points[i] for i in sorted(points)])
    status = first_status(*((~part.success, part.status) for part in found), (True, Status.SUCCESS))
    steps = functools.reduce(jnp.maximum, (part.num_steps for part in found))
    return dataclasses.replace(finished(y, found[0].value, status, options), num_steps=steps)


def _solve_group(
    problem: Proximal, programs: Sequence[Program | None], options: Options
) -> Solution | None:
    """The problem for these programs, in place of its own."""
    x, stiffness, leaves = problem.centre, problem.stiffness, options.leaves
    if stiffness.ndim == 1 and len(leaves) == 1 and leaves[0].is_even:
        stiffness = stiffness[0]
    is_free = bool(leaves) and all(leaf.bounded is Bounded.NOT for leaf in leaves)
    fun = programs[0] or trace_objective(lambda _: 0.0, x)
    problem = Proximal(fun, x, stiffness, None if is_free else problem.bounds, *programs[1:])

    parts = [*_parts(problem.constraints, x, False), *_parts(problem.equalities, x, True)]
    boxes = [part.term for part in parts if part.term and direct.is_box(part.term)]
    parts = [part for part in parts if not direct.is_box(part.term)]
    bounds = problem.bounds
    for term in boxes:
        lower, upper = direct.box_of(term, x)
        if bounds is not None:
            lower, upper = jnp.maximum(lower, bounds[0]), jnp.minimum(upper, bounds[1])
        bounds = lower, upper
        options = options._replace(
            leaves=tuple(a._replace(bounded=Bounded.SOMEHOW) for a in leaves)
        )
    boxed = Proximal(fun, x, stiffness, bounds)

    limits = [part.limit() for part in parts]
    limit = joined(list(filter(None, limits))) if all(limits) else None
    route = None if limit is None else exact_route(boxed, options, limit.terms)
    if route is None and parts:
        limit, route = Limit((), jnp.bool_(True), False), _searched(boxed, parts, options)
    if route is None or limit is None:
        return None
    solution = route()
    if boxes or parts:
        status = _status_in_set(problem, solution, limit, boxes, bounds)
        solution = dataclasses.replace(solution, status=status)
    return with_checks(problem, solution)


class _Part(NamedTuple):
    """A `Part`. `limit` reads it as terms with a prox: bounds on differences, or closed forms."""

    values: Program
    term: Term | None
    is_equality: bool
    limit: Callable[[], Limit | None]


def _parts(program: Program | None, x: Array, is_equality: bool) -> list[_Part]:
    def limit(place: int, term: Term | None) -> Limit | None:
        if term and direct.is_chain(term):
            return Limit((term,), jnp.bool_(True), True)
        return read_limit(program, x, is_equality, place if len(parts) > 1 else None)

    parts = read_parts(program, x, is_equality)
    return [
        _Part(values, term, is_equality, functools.partial(limit, place, term))
        for place, (values, term) in enumerate(parts)
    ]


def _searched(problem: Proximal, parts: list[_Part], options: Options) -> Route | None:
    def values(y: Array) -> Array:
        return jnp.concatenate([part.values(y).ravel() for part in parts])

    sizes = [part.values.jaxpr.outvars[0].aval.size for part in parts]
    is_equality = jnp.asarray(np.repeat([part.is_equality for part in parts], sizes))
    return multiplier_route(problem, trace(values, problem.centre), is_equality, options)


def _status_in_set(
    problem: Proximal,
    solution: Solution,
    limit: Limit,
    boxes: list[Term],
    bounds: tuple[Array, Array] | None,
) -> Array:
    """The status, given what the readings of the constraints assume."""
    forms = [term.form for term in limit.terms if isinstance(term.form, Set)]
    is_sound = jnp.all(jnp.array([limit.is_sound, *map(direct.is_convex_box, boxes)]))
    is_empty = jnp.any(jnp.array([form.is_empty for form in forms], bool))
    is_empty |= bool(boxes) and bounds is not None and jnp.any(bounds[0] > bounds[1])
    is_feasible, frozen = ~is_empty, lax.stop_gradient((problem, solution.x))
    if not limit.is_complete or (forms and bounds is not None):  # bounds may leave a set no point
        is_feasible = checks.is_feasible(*frozen)
    elif boxes:  # bounds that cross by rounding alone still leave a point
        is_feasible = when(is_empty, lambda _: checks.is_feasible(*frozen), is_feasible)
    return first_status(
        (~is_sound, Status.ROUNDING),
        (is_empty & ~is_feasible, Status.INFEASIBLE),
        (solution.success & ~is_feasible, Status.ROUNDING),
        (True, solution.status),
    )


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
