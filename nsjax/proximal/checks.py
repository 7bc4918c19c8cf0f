"""Try the result of an exact route on the user's own functions. Nothing here uses what was read."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.program import Program
from nsjax.core.linear import wave
from nsjax.core.precision import few_digits
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import when
from nsjax.proximal.problem import Options, Proximal
from nsjax.structure.audit import precision_of
from nsjax.structure.sums import Term

# Where one constraint of many hardly changes along the steps, it may still gather this many
# rounding errors of the one that changes most.
_GATHERED = 100


def distance(problem: Proximal, y: Array, options: Options) -> Array:
    """The quadratic term. It is summed by segment, so that XLA need not join the user's arrays."""
    segments = zip(*map(options.split, (y, problem.centre, problem.stiffness)), strict=True)
    return sum(jnp.sum(stiffness * (new - old) ** 2) for new, old, stiffness in segments) / 2  # type: ignore[return-value]


def lowest(
    problem: Proximal, links: Sequence[Term], y: Array, options: Options
) -> tuple[Array, Array]:
    """The objective at a global minimiser y, and whether it is no lower at a multiple of y near 1.

    Scaling keeps zeros, ties and ranks, so no kink hides a wrong slope. These are difference
    quotients, since a one-sided derivative would take the wrong side of a kink that rounding has
    missed. A neighbour that breaks the `links` does not count.
    """
    step = few_digits(precision_of(y, problem.fun))

    @jax.jit
    def sample(factor: Array) -> tuple[Array, Array, Array]:
        z = problem.project(factor * y)
        excess = sum(jnp.sum(link.form.violations(link.operand(z))) for link in links)
        return problem.fun(z), distance(problem, z, options), jnp.asarray(excess, y.dtype)

    samples = [sample(jnp.asarray(1 + t, y.dtype)) for t in (0, -step, step)]
    funs, distances, excesses = (jnp.stack(column) for column in zip(*samples, strict=True))
    values = funs + distances
    gains = values[0] - values
    size = jnp.abs(funs[0]) + distances[0] + jnp.max(jnp.abs(gains)) / step
    value = jnp.where(distances[0] == jnp.inf, funs[0], values[0])  # a far centre is no failure
    return value, ~jnp.any((gains > step**2 * size) & (excesses <= excesses[0]))


def reduction(
    problem: Proximal, solution: Solution, reduced: Program, point: Array, options: Options
) -> Solution:
    """A solution found for a function of lengths or singular values, which f must equal there."""
    if not options.is_checked:
        return solution
    problem, y, reduced, point = lax.stop_gradient((problem, solution.x, reduced, point))
    own, read = problem.fun(y), reduced(point)
    # The force is a slope of f, so this is what f loses to the rounding of y.
    size = jnp.abs(own) + jnp.sum(
        jnp.abs(problem.stiffness * y) * (jnp.abs(problem.centre) + jnp.abs(y))
    )
    differs = jnp.abs(own - read) > precision_of(y, problem.fun) ** 0.5 * size
    return doubted(dataclasses.replace(solution, value=own), differs)


def feasibility(problem: Proximal, y: Array) -> tuple[Array, Array]:
    """The largest violation, and whether each constraint holds to half the digits of its numbers.

    Those show in its change along a step with equal signs, or if need be one with mixed signs.
    """
    limits = [p for p in (problem.constraints, problem.equalities) if p is not None]
    eps, rows = precision_of(y, *limits), jax.jit(lambda z: jnp.concatenate([p(z) for p in limits]))
    values = rows(y)
    count = problem.constraints.jaxpr.outvars[0].aval.size if problem.constraints else 0
    violations = jnp.concatenate([jnp.maximum(values[:count], 0), jnp.abs(values[count:])])

    def holds(signs: Array | float) -> Array:
        step = few_digits(eps) * signs * (jnp.abs(y) + jnp.abs(problem.centre))
        sizes = jnp.abs(rows(y + step) - values) / few_digits(eps)
        sizes = jnp.where(sizes < jnp.inf, sizes, 0)
        return jnp.all(violations <= eps**0.5 * sizes + _GATHERED * eps * jnp.max(sizes))

    is_shown = holds(1.0)
    return jnp.max(violations), when(~is_shown, lambda _: holds(wave(len(y), y.dtype)), is_shown)


def doubted(solution: Solution, is_doubtful: Array) -> Solution:
    """The solution without its claim of success, if that is in doubt."""
    status = jnp.where(solution.success & is_doubtful, jnp.int32(Status.ROUNDING), solution.status)
    return dataclasses.replace(solution, status=status, success=status == Status.SUCCESS)
