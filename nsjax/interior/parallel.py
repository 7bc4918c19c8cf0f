"""Doubt the claims about a linear program in single precision whose columns are nearly parallel.

A column of dates beside an intercept leaves a slope of about their angle, which may be below `tol`
and still lead a long way down. It also lets x grow in two entries that cancel, until rounding hides
a violation. `units` makes such columns orthogonal, but it misses them if the scaling of the rows
parts them, or if only a bound does. So here they are looked for in the rows as the user wrote them.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.precision import is_double
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.interior.scaled import Scaled
from nsjax.interior.verdict import AGREEMENT

# The test forms the Jacobian in the user's variables, and the angles between all of its columns.
_MOST_VARIABLES, _MOST_ENTRIES = 100, 100_000
# Columns at a smaller angle than this count as parallel.
_ANGLE = 1e-2
# A residual of this many units of rounding is what is left at an exact vertex.
_EXACT = 8
# `units` has seen the columns if making them orthogonal enlarged rounding errors this much.
_SEEN = 100
# Beyond this share of 1 plus its constant, the rounding error of a row has too few digits left.
_NOISY = 2e-3


def with_doubts(problem: Scaled, solution: Solution) -> tuple[Solution, Array]:
    """The solution less any claim that rounding may have made, and whether to doubt others too."""
    plan, eps, x = problem.plan, problem.eps, solution.x
    count = plan.rows.span("bounds").start
    is_small = 1 < plan.size <= _MOST_VARIABLES and plan.size * plan.rows.total <= _MOST_ENTRIES
    if is_double(eps) or not (plan.is_linear and is_small):
        return solution, jnp.bool_(False)
    extra = problem.lifted.terms.jaxpr.invars[0].aval.size - plan.size

    def terms(x: Array) -> tuple[Array, Array]:
        value, rows = problem.lifted.terms(jnp.pad(x, (0, extra)))
        return (jnp.append(rows[:count], value),) * 2

    matrix, constants = jax.jacfwd(terms, has_aux=True)(jnp.zeros_like(x))
    largest = jnp.max(jnp.abs(matrix), 0)
    columns = matrix / jnp.where(largest > 0, largest, 1)
    products = columns.T @ columns
    squares = jnp.outer(products.diagonal(), products.diagonal())
    are_parallel = jnp.any(jnp.triu(products**2 > (1 - _ANGLE**2) * squares, 1))

    noise = eps * jnp.abs(matrix) @ jnp.abs(x)
    is_noisy = jnp.any(noise > _NOISY * (1 + jnp.abs(constants)))
    is_inexact = (solution.stationarity > _EXACT * eps) & (problem.units.rounding < _SEEN * eps)
    is_inexact &= solution.info["polished"]
    is_unbounded = solution.status == Status.UNBOUNDED
    is_doubted = are_parallel & (
        solution.success & (is_noisy | is_inexact) | is_unbounded & is_noisy
    )
    if "violation" in solution.info:
        # The verdict allows for rounding in the scaled problem, whose units may be far too large.
        own = slice(plan.rows.span("constraints").start, plan.rows.span("equalities").stop)
        violation, size = solution.info["violation"], 1 + jnp.max(jnp.abs(constants[own]))
        allowed = AGREEMENT * solution.info["tol"] * size + _EXACT * jnp.max(noise[own])
        is_doubted |= is_unbounded & (violation > _NOISY * size)
        is_doubted |= are_parallel & solution.success & (violation > allowed)
    status = jnp.where(is_doubted, jnp.int32(Status.ROUNDING), solution.status)
    solution = dataclasses.replace(solution, status=status, success=solution.success & ~is_doubted)
    # A concave kink has stopped the method before the columns could.
    return solution, are_parallel & (status != Status.INVALID_INPUT)
