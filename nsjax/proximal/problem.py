"""A proximal problem on a flat vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.driver import Controls
from nsjax.core.linear import inner, matvec


class Proximal(NamedTuple):
    """Minimise `fun(y) + (y - centre) . stiffness (y - centre) / 2` within the bounds.

    `stiffness` is the metric over the step: a scalar, a diagonal or a matrix.
    """

    fun: Program
    centre: Array
    stiffness: Array
    bounds: tuple[Array, Array] | None = None

    def force(self, y: Array) -> Array:
        """Minus the gradient of the quadratic term: at the solution, the envelope's gradient."""
        if self.stiffness.ndim == 2:
            return matvec(self.stiffness, self.centre - y)
        return self.stiffness * (self.centre - y)

    def objective(self, y: Array) -> Array:
        return self.fun(y) + inner(self.centre - y, self.force(y)) / 2

    def project(self, y: Array) -> Array:
        return y if self.bounds is None else jnp.clip(y, *self.bounds)


class Options(NamedTuple):
    """The user's tolerance, the precision of the coarsest variable, and the static keywords."""

    tol: Array | None
    eps: float
    controls: Controls
