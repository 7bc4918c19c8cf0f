"""The stopping test that the methods share, and the scales in which it is measured.

A certificate is a convex combination p of gradients from near x, with an error a. For a convex f,
f(y) >= f(x) - a - |p . (y - x)| for every y. The test asks that neither term exceeds `tol` times
the scale of f, when each coordinate moves by its own scale 1 + |x_i|. What rounding alone can
produce is not counted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.derivatives import jvp
from nsjax.calculus.program import Program
from nsjax.core.linear import inner, norm, over_rows, positive, waves
from nsjax.core.precision import is_double, most_digits
from nsjax.descent.problem import Point, Problem

# The rounding error of a combination of gradients, in units of eps times their magnitude.
GRADIENT_NOISE = 8
# The scale of f falls below 1 only if no variable changes f by this much over its own scale.
_USUAL_VARIATION = 30
# An effect of this many units of rounding in the strongest one is only noise.
_EFFECT_NOISE = 4
# A scale is at least the smallest normal number to this power, so that dividing by it is safe.
_UNDERFLOW_MARGIN = 0.75


class Certificate(NamedTuple):
    """A combination of gradients, its error, and the same combination of their magnitudes."""

    gradient: Array
    error: Array
    magnitude: Array


def default_tol(eps: float) -> float:
    """The tolerance for double precision, or for single."""
    return 1e-10 if is_double(eps) else 2e-5


def lengths(x: Array) -> Array:
    """The scale of each coordinate."""
    return 1 + jnp.abs(x)


def directions(x: Array) -> Array:
    """A few fixed, unrelated moves of x by its own scale."""
    return waves(len(x), x.dtype) * lengths(x)[None]


def scale_of(functions: Program, x: Array) -> Array:
    """How much each entry changes, to first order, when x moves by its own scale."""
    values, slopes = over_rows(lambda d: jvp(functions, (x,), (d,)), directions(x))
    return positive(jnp.abs(values[0]) + norm(slopes.T) / 2)


def observe(variation: Array, point: Point) -> Array:
    """Update the largest change of f that each coordinate has shown over its own scale."""
    change = jnp.abs(point.gradient) * lengths(point.x)
    return jnp.where(jnp.isfinite(change), jnp.maximum(variation, change), variation)


def value_scale(point: Point, variation: Array) -> Array:
    """The usual 1 + |f|, except for a function that varies little."""
    tiny = jnp.finfo(variation.dtype).tiny ** _UNDERFLOW_MARGIN
    usual = jnp.abs(point.value) + jnp.clip(jnp.max(variation) / _USUAL_VARIATION, tiny, 1)
    return jnp.minimum(jnp.sum(variation) + tiny, usual)


def value_noise(problem: Problem, point: Point, magnitude: Array) -> Array:
    """How much rounding x and f can change f."""
    return 2 * problem.eps * (jnp.abs(point.value) + inner(magnitude, jnp.abs(point.x)))


def resolution(problem: Problem, point: Point, variation: Array) -> Array:
    """The largest error that the test allows, so the smallest decrease worth looking for."""
    noise = value_noise(problem, point, jnp.abs(point.gradient))
    return problem.tol * value_scale(point, variation) + noise


def slope_weight(problem: Problem) -> float:
    """The factor on a slope in the stopping test.

    Columns of data that are nearly parallel, as dates are to a constant, leave a slope that is
    about their angle and leads a long way down. In single precision that angle is often below
    `tol`, so the weight holds slopes to the rounding error.
    """
    return 1.0 if is_double(problem.eps) else default_tol(problem.eps) / problem.eps


def stationarity(
    problem: Problem, point: Point, variation: Array, found: Certificate, weight: float = 1.0
) -> Array:
    """The number that is compared with `tol`. `weight` is a factor on its slope."""
    scale = value_scale(point, variation)
    # A coordinate with a weak effect is held to its own scale, unless that effect is only noise.
    noise = _EFFECT_NOISE * weight * problem.eps * jnp.max(variation) / problem.tol
    scales = jnp.minimum(jnp.maximum(jnp.maximum(variation, noise), problem.eps * scale), scale)
    slopes = jnp.maximum(
        jnp.abs(found.gradient) - GRADIENT_NOISE * problem.eps * found.magnitude, 0
    )
    error = found.error - value_noise(problem, point, found.magnitude)
    return jnp.maximum(weight * norm(slopes * lengths(point.x) / scales), error / scale)


def far_away(problem: Problem) -> float:
    """The growth of x at which the start keeps only a quarter of its digits beside it."""
    return 1 / most_digits(problem.eps)


def has_run_off(problem: Problem, point: Point, origin: Array) -> Array:
    """Whether x is so far from a start of size `origin` that f may have no lower bound."""
    return jnp.max(jnp.abs(point.x)) > origin * far_away(problem)
