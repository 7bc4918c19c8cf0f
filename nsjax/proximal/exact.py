"""The routes that give a proximal point to rounding, for a problem with bounds at most."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.program import trace_objective
from nsjax.core.driver import map_points, run
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.proximal.coordinates import solve_coordinates
from nsjax.proximal.problem import Options, Proximal
from nsjax.proximal.spectral import of_singular_values
from nsjax.splitting import direct
from nsjax.splitting.spectral import change_values, decompose
from nsjax.splitting.terms import Sum, Term, read_sum
from nsjax.structure.blocks import blocks_of


class Route(NamedTuple):
    """A way to the solution.

    Attributes:
        solve: Gives it with a differentiable `x`, but with no `value` yet.
        is_finite: Whether its success already shows that f is finite there.
    """

    solve: Callable[[], Solution]
    is_finite: bool = False


def exact_route(problem: Proximal, options: Options, links: tuple[Term, ...] = ()) -> Route | None:
    """The cheapest exact route, if there is one. `links` are constraints on differences."""
    if problem.stiffness.ndim == 2:
        return None
    terms = read_sum(problem.fun, problem.centre)
    if terms and (route := _direct_route(problem, options, terms, links)):
        return route
    if links or (terms and any(map(_couples, terms.terms))):
        return None
    is_plain = problem.stiffness.ndim == 0 and problem.bounds is None
    if is_plain and (route := _spectral_route(problem, options)):
        return route
    labels, is_radial = blocks_of(problem.fun, len(problem.centre))
    if labels.max() + 1 == len(labels):
        return Route(functools.partial(solve_coordinates, problem, options))
    if is_radial and is_plain:
        return Route(functools.partial(_radial, problem, options, labels))
    return None


def _couples(term: Term) -> bool:
    """Whether the term is seen to join variables in a way that no block structure undoes."""
    pattern = term.pattern
    if pattern is None or pattern.second is None:
        return False
    return not np.array_equal(pattern.first, pattern.second)


class _Finished(NamedTuple):
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array


def _direct_route(
    problem: Proximal, options: Options, objective: Sum, links: tuple[Term, ...]
) -> Route | None:
    """Each term has a formula, or is solved by sorting or by one pass along a chain."""
    x = problem.centre
    squares = [term for term in objective.terms if direct.is_diagonal(term)]
    kinks = [*(term for term in objective.terms if not direct.is_diagonal(term)), *links]
    order = direct.layers(kinks) if objective.is_affine else None
    is_plain = problem.stiffness.ndim == 0 and problem.bounds is None
    if order is None or not (
        direct.is_separable(kinks) or (is_plain and direct.is_isotropic(squares, len(x)))
    ):
        return None

    def solve() -> Solution:
        curvature, slope = direct.quadratic_of(squares, objective.smooth, x)
        stiffness = problem.stiffness + curvature
        kept = x * (problem.stiffness / stiffness) if squares else x
        steps, slopes, parts = map(options.split, (1 / stiffness, slope, kept))
        centres = [a - step * pull for a, step, pull in zip(parts, steps, slopes, strict=True)]
        segments, witnesses = direct.prox(kinks, order, centres, steps)
        y = problem.project(jnp.concatenate(segments))
        total = sum(map(jnp.sum, witnesses), objective.smooth(x))
        status = first_status(
            (~jnp.isfinite(total), Status.NON_FINITE),
            (jnp.any(stiffness < 0) & (problem.bounds is None), Status.UNBOUNDED),
            (~(direct.is_exact(kinks, order) & jnp.all(stiffness > 0)), Status.ROUNDING),
            (True, Status.SUCCESS),
        )
        zero, frozen = jnp.zeros((), x.dtype), lax.stop_gradient(y)
        value = lax.stop_gradient(problem).objective(frozen) if options.controls.watched else zero
        state = _Finished(frozen, value, zero, jnp.int32(1), status)
        if options.controls.watched:
            return dataclasses.replace(run(lambda s: s, state, options.controls, 0)[0], x=y)
        return Solution(y, zero, status == Status.SUCCESS, status, jnp.int32(0), jnp.int32(1), zero)

    return Route(solve, is_finite=True)


def _radial(problem: Proximal, options: Options, labels: np.ndarray) -> Solution:
    """Each block keeps its direction, which leaves a sum over the blocks' lengths."""
    x, sizes = problem.centre, np.bincount(labels)
    first = np.unique(labels, return_index=True)[1]
    squares = jax.ops.segment_sum(x * x, labels, len(sizes))
    lengths = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    lengths = jnp.where(sizes == 1, x[first], lengths)  # a lone variable keeps its sign
    unit = (np.arange(len(x)) == first[labels]).astype(x.dtype)
    spread = lengths[labels]
    direction = jnp.where(spread == 0, unit, x / jnp.where(spread == 0, 1, spread))

    def on_axes(lengths: Array) -> Array:
        return problem.fun(jnp.zeros_like(x).at[first].set(lengths, unique_indices=True))

    lower = jnp.asarray(np.where(sizes == 1, -np.inf, 0), x.dtype)
    bounds = lower, jnp.full_like(lower, jnp.inf)
    reduced = Proximal(trace_objective(on_axes, lengths), lengths, problem.stiffness, bounds)

    def expand(lengths: Array) -> Array:
        return lengths[..., labels] * jnp.broadcast_to(direction, (*lengths.shape[:-1], len(x)))

    return map_points(expand, solve_coordinates(reduced, options))


def _spectral_route(problem: Proximal, options: Options) -> Route | None:
    """By von Neumann's trace inequality the singular vectors are those of the centre."""
    shape = options.shapes[0] if len(options.shapes) == 1 else ()
    reduced = of_singular_values(problem.fun, shape, problem.centre.dtype)
    if reduced is None:
        return None
    matrix, flat = problem.centre.reshape(shape), options._replace(shapes=())
    spectrum = decompose(matrix, is_hermitian=False)
    fun = trace_objective(reduced, spectrum.values)

    def inner_route(values: Array) -> Route | None:
        return exact_route(Proximal(fun, values, problem.stiffness), flat)

    if (inner := inner_route(lax.stop_gradient(spectrum.values))) is None:
        return None

    def solve() -> Solution:
        found = lax.stop_gradient(inner.solve())
        # Weights that favour the smaller singular values are not convex, and would reorder them.
        slack = jnp.finfo(matrix.dtype).eps ** 0.5 * spectrum.values[0]
        ordered = jnp.all(jnp.diff(found.x) <= slack)
        status = jnp.where(found.success & ~ordered, jnp.int32(Status.ROUNDING), found.status)
        found = map_points(lambda s: spectrum.with_values(s).reshape(*s.shape[:-1], -1), found)
        y = change_values(matrix, spectrum, lambda s: (inner_route(s) or inner).solve().x, False)
        return dataclasses.replace(
            found, x=y.ravel(), status=status, success=found.success & ordered
        )

    return Route(solve)
