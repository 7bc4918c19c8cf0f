"""The stopping test that the methods share, and the scales in which it is measured.

A certificate is a convex combination p of gradients from near x, with an error a. For a convex f,
f(y) >= f(x) - a - |p . (y - x)| for every y. The test asks that neither term exceeds `tol` times
the scale of f, when each coordinate moves by its own scale 1 + |x_i|. What rounding alone can
produce is not counted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm
from nsjax.multivariate.problem import Point, Problem


class Certificate(NamedTuple):
    """A combination of gradients, its error, and the same combination of their magnitudes."""

    gradient: Array
    error: Array
    magnitude: Array


def default_tol(eps: float) -> float:
    """The tolerance for double precision, or for single."""
    return 1e-10 if eps < 1e-12 else 2e-5


def lengths(x: Array) -> Array:
    """The scale of each coordinate."""
    return 1 + jnp.abs(x)


def observe(variation: Array, point: Point) -> Array:
    """Update the largest change of f that each coordinate has shown over its own scale."""
    change = jnp.abs(point.gradient) * lengths(point.x)
    return jnp.where(jnp.isfinite(change), jnp.maximum(variation, change), variation)


def value_scale(point: Point, variation: Array) -> Array:
    """The usual 1 + |f|, except for a function that varies little."""
    tiny = jnp.finfo(variation.dtype).tiny ** 0.75
    usual = jnp.abs(point.value) + jnp.clip(jnp.max(variation) / 30, tiny, 1)
    return jnp.minimum(jnp.sum(variation) + tiny, usual)


def value_noise(problem: Problem, point: Point, magnitude: Array) -> Array:
    """How much rounding x and f can change f."""
    return 2 * problem.eps * (jnp.abs(point.value) + inner(magnitude, jnp.abs(point.x)))


def resolution(problem: Problem, point: Point, variation: Array) -> Array:
    """The largest error that the test allows, so the smallest decrease worth looking for."""
    noise = value_noise(problem, point, jnp.abs(point.gradient))
    return problem.tol * value_scale(point, variation) + noise


def stationarity(problem: Problem, point: Point, variation: Array, found: Certificate) -> Array:
    """The number that is compared with `tol`."""
    scale = value_scale(point, variation)
    # A coordinate with a weak effect is held to its own scale, unless that effect is only noise.
    noise = 4 * problem.eps * jnp.max(variation) / problem.tol
    scales = jnp.minimum(jnp.maximum(jnp.maximum(variation, noise), problem.eps * scale), scale)
    slopes = jnp.maximum(jnp.abs(found.gradient) - 8 * problem.eps * found.magnitude, 0)
    error = found.error - value_noise(problem, point, found.magnitude)
    return jnp.maximum(norm(slopes * lengths(point.x) / scales), error / scale)


def has_run_off(problem: Problem, point: Point, origin: Array) -> Array:
    """Whether x is so far from a start of size `origin` that a failure means no lower bound."""
    return jnp.max(jnp.abs(point.x)) > origin * problem.eps**-0.75
