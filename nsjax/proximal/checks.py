"""Try a result on the user's own functions, where no reading vouches for it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import wave
from nsjax.core.precision import few_digits, most_digits
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import when
from nsjax.proximal.problem import Options, Proximal
from nsjax.structure.audit import precision_of
from nsjax.structure.model import Model

# Where one constraint of many hardly changes along the steps, it may still gather this many
# rounding errors of the one that changes most.
_GATHERED = 100


def distance(problem: Proximal, y: Array, options: Options) -> Array:
    """The quadratic term. It is summed by segment, so that XLA need not join the user's arrays."""
    segments = zip(*map(options.split, (y, problem.centre, problem.stiffness)), strict=True)
    return sum(jnp.sum(stiffness * (new - old) ** 2) for new, old, stiffness in segments) / 2  # type: ignore[return-value]


def violations(problem: Proximal, y: Array) -> Array:
    """How far y is from satisfying each constraint, and then each equality."""
    return Model(problem.fun, problem.constraints, problem.equalities).violations(y)


def is_feasible(problem: Proximal, y: Array) -> Array:
    """Whether each constraint holds to half the digits of its numbers.

    Those show in its change along a step with equal signs, or if need be one with mixed signs.
    """
    limits = [p for p in (problem.constraints, problem.equalities) if p is not None]
    eps, rows = precision_of(y, *limits), jax.jit(lambda z: jnp.concatenate([p(z) for p in limits]))
    values, excess = rows(y), violations(problem, y)

    def holds(signs: Array | float) -> Array:
        step = few_digits(eps) * signs * (jnp.abs(y) + jnp.abs(problem.centre))
        sizes = jnp.abs(rows(y + step) - values) / few_digits(eps)
        sizes = jnp.where(sizes < jnp.inf, sizes, 0)
        return jnp.all(excess <= eps**0.5 * sizes + _GATHERED * eps * jnp.max(sizes))

    is_shown = holds(1.0)
    return when(~is_shown, lambda _: holds(wave(len(y), y.dtype)), is_shown)


def no_worse(problem: Proximal, solution: Solution) -> Solution:
    """The solution, with the centre in its place if that is feasible and has a lower value.

    It then keeps its success only if the two points agree to a few digits.
    """
    frozen, y = lax.stop_gradient((problem, solution.x))
    x, eps = frozen.centre, jnp.finfo(y.dtype).eps
    here, there = frozen.fun(x), frozen.objective(y)
    is_inside = jnp.all(frozen.project(x) == x) & jnp.all(violations(frozen, x) <= 0)
    is_worse = is_inside & (there - here > most_digits(eps) * jnp.abs(here))
    is_far = jnp.max(jnp.abs(y - x)) > few_digits(eps) * jnp.max(jnp.abs(x), initial=1)
    solution = dataclasses.replace(
        solution,
        x=jnp.where(is_worse, x + (solution.x - y), solution.x),
        value=jnp.where(
            is_worse, here + (solution.value - lax.stop_gradient(solution.value)), solution.value
        ),
    )
    return doubted(solution, is_worse & is_far)


def doubted(solution: Solution, is_doubtful: Array) -> Solution:
    """The solution without its claim of success, if that is in doubt."""
    status = jnp.where(solution.success & is_doubtful, jnp.int32(Status.ROUNDING), solution.status)
    return dataclasses.replace(solution, status=status, success=status == Status.SUCCESS)
