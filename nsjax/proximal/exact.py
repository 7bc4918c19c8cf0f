"""The routes that give a proximal point to rounding, for a problem with bounds at most."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.tangents.survey import names_in
from nsjax.core.driver import Controls, map_points, run
from nsjax.core.matrix_functions import change_values, decompose
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.proximal import checks
from nsjax.proximal.coordinates import Coordinates, minimiser
from nsjax.proximal.problem import Options, Proximal
from nsjax.splitting import direct
from nsjax.structure.atoms.lengths import root_of
from nsjax.structure.blocks import of_lengths, of_singular_values
from nsjax.structure.separable import read_separable
from nsjax.structure.sums import Sum, Term, read_sum

# A way to the solution. It has a differentiable `x`, and a value that is finite after a success.
Route = Callable[[], Solution]


def exact_route(problem: Proximal, options: Options, links: tuple[Term, ...] = ()) -> Route | None:
    """The cheapest exact route, if there is one. `links` are constraints that have a prox."""
    if problem.stiffness.ndim == 2:
        return None
    terms = read_sum(problem.fun, problem.centre)
    if terms and (route := _direct_route(problem, options, terms, links)):
        return route
    if links or (terms and any(map(_couples, terms.terms))):
        return None
    is_plain = problem.stiffness.ndim == 0 and problem.bounds is None
    has_spectrum = "svd" in names_in(problem.fun.jaxpr)
    if is_plain and has_spectrum and (route := _spectral_route(problem, options)):
        return route
    if reading := read_separable(problem.fun, problem.centre):
        coordinates = Coordinates(reading, problem.centre, problem.stiffness, problem.bounds)
        return functools.partial(_by_coordinates, coordinates, options)
    return _radial_route(problem, options) if is_plain else None


def _couples(term: Term) -> bool:
    """Whether the term is seen to join variables in a way that no block structure undoes."""
    picks = term.picks
    if picks is None or picks.second is None:
        return False
    return not np.array_equal(picks.first, picks.second)


class _Finished(NamedTuple):
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array


def by_formula(y: Array, options: Options, *failures: tuple[Array, Status]) -> Solution:
    """The solution y, unless a failure holds or y is not finite. Nothing else is tested."""
    total = sum(map(jnp.sum, options.split(lax.stop_gradient(y))), jnp.zeros((), y.dtype))
    status = first_status(
        *failures, (~jnp.isfinite(total), Status.NON_FINITE), (True, Status.SUCCESS)
    )
    return finished(y, total, status, options)


def finished(y: Array, value: Array, status: Array, options: Options) -> Solution:
    """A solution that took no steps."""
    zero = jnp.zeros((), y.dtype)
    if options.controls.watched:
        state = _Finished(lax.stop_gradient(y), value, zero, jnp.int32(1), status)
        return dataclasses.replace(run(lambda s: s, state, options.controls, 0)[0], x=y)
    return Solution(y, value, status == Status.SUCCESS, status, jnp.int32(0), jnp.int32(1), zero)


def _direct_route(
    problem: Proximal, options: Options, objective: Sum, links: tuple[Term, ...]
) -> Route | None:
    """Each term has a formula, or is solved by sorting or by one pass along a chain."""
    x = problem.centre
    squares = [term for term in objective.terms if direct.is_diagonal(term)]
    kinks = [*(term for term in objective.terms if not direct.is_diagonal(term)), *links]
    order = direct.layers(kinks) if objective.is_affine else None
    is_even = problem.stiffness.ndim == 0 and direct.is_isotropic(squares, len(x))
    is_free = problem.bounds is None
    if order is None or not (is_even or all(map(direct.takes_metric, kinks))):
        return None
    if not (is_free or direct.take_bounds(kinks, order, options.has_cone)):
        return None

    def solve() -> Solution:
        curvature, slope = direct.quadratic_of(squares, objective.smooth, x)
        stiffness = problem.stiffness + curvature
        kept = x * (problem.stiffness / stiffness) if squares else x
        steps, slopes, parts = map(options.split, (1 / stiffness, slope, kept))
        centres = [a - step * pull for a, step, pull in zip(parts, steps, slopes, strict=True)]
        y = problem.project(
            jnp.concatenate(direct.prox(kinks, order, centres, steps, problem.bounds))
        )
        is_exact = direct.is_exact(kinks, order, is_plain=is_even and is_free)
        return by_formula(
            y,
            options,
            (jnp.any(stiffness < 0) & (problem.bounds is None), Status.UNBOUNDED),
            (~is_exact | jnp.any(stiffness <= 0), Status.ROUNDING),
        )

    return solve


def _by_coordinates(problem: Coordinates, options: Options) -> Solution:
    y = minimiser(problem)
    frozen, point = lax.stop_gradient((problem, y))
    failures = [(jnp.any(jnp.isinf(point)), Status.UNBOUNDED)]
    if problem.reading.may_jump:  # the way downhill may have led up a step
        points = point, frozen.clipped(frozen.centre)
        new, old = (frozen.cost(z, frozen.at(frozen.reading.formula, z)) for z in points)
        slack = jnp.finfo(y.dtype).eps ** 0.5 * jnp.abs(old)
        failures.append((jnp.any(new > old + slack), Status.ROUNDING))
    return by_formula(y, options, *failures)


def _radial_route(problem: Proximal, options: Options) -> Route | None:
    """Each block keeps its direction, which leaves a sum over the blocks' lengths."""
    if (reading := of_lengths(problem.fun, problem.centre)) is None:
        return None
    (blocks, fun), x = reading, problem.centre
    is_lone = np.bincount(blocks.labels) == 1
    lengths = root_of(blocks.totals(x * x))
    lengths = jnp.where(is_lone, x[blocks.first], lengths) if is_lone.any() else lengths
    reduced = Proximal(fun, lengths, problem.stiffness)
    if (inner := exact_route(reduced, options._replace(leaves=()))) is None:
        return None

    def expand(new: Array) -> Array:
        """A zero block that grows does so along its first axis."""
        scaled = x * blocks.spread(new / jnp.where(lengths == 0, 1, lengths))
        is_first = jnp.arange(len(x)) == blocks.spread(jnp.asarray(blocks.first))
        return jnp.where(is_first & blocks.spread(lengths == 0), blocks.spread(new), scaled)

    return lambda: map_points(jnp.vectorize(expand, signature="(m)->(n)"), inner())


def _spectral_route(problem: Proximal, options: Options) -> Route | None:
    """By von Neumann's trace inequality the singular vectors are those of the centre."""
    if (reading := of_singular_values(problem.fun, problem.centre)) is None:
        return None
    places, fun = reading
    matrix, flat = places.matrix(problem.centre), options._replace(leaves=())
    spectrum = decompose(matrix, is_hermitian=False)

    def shaped(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *spectrum.values.shape)

    def inner_route(values: Array, options: Options) -> Route | None:
        return exact_route(Proximal(fun, values.ravel(), problem.stiffness), options)

    if (inner := inner_route(lax.stop_gradient(spectrum.values), flat)) is None:
        return None

    def solve() -> Solution:
        found = lax.stop_gradient(inner())
        # Weights that favour the smaller singular values are not convex, and would reorder them.
        slack = jnp.finfo(matrix.dtype).eps ** 0.5 * spectrum.values[..., :1]
        ordered = jnp.all(jnp.diff(shaped(found.x)) <= slack)
        quiet = flat._replace(controls=Controls())
        found = map_points(lambda s: places.flat(spectrum.with_values(shaped(s))), found)

        def new_values(values: Array) -> Array:
            return shaped((inner_route(values, quiet) or inner)().x)

        y = change_values(matrix, spectrum, new_values, False)
        return checks.doubted(dataclasses.replace(found, x=places.flat(y)), ~ordered)

    return solve
