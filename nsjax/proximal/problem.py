"""A proximal problem on a flat vector."""

import enum
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.driver import Controls
from nsjax.core.linear import inner, matvec


class Proximal(NamedTuple):
    """Minimise `fun(y) + (y - centre) . stiffness (y - centre) / 2` over a set.

    `stiffness` is the metric over the step: a scalar, a diagonal or a matrix. The set is given as
    in `structure.model.Model`.
    """

    fun: Program
    centre: Array
    stiffness: Array
    bounds: tuple[Array, Array] | None = None
    constraints: Program | None = None
    equalities: Program | None = None

    def force(self, y: Array) -> Array:
        """Minus the gradient of the quadratic term: at the solution, the envelope's gradient."""
        if self.stiffness.ndim == 2:
            return matvec(self.stiffness, self.centre - y)
        return self.stiffness * (self.centre - y)

    def objective(self, y: Array) -> Array:
        if self.stiffness.ndim == 2:
            return self.fun(y) + inner(self.centre - y, self.force(y)) / 2
        return self.fun(y) + jnp.sum(self.stiffness * (y - self.centre) ** 2) / 2

    def project(self, y: Array) -> Array:
        """The nearest point within the bounds."""
        if self.bounds is None:
            return y
        lower, upper = self.bounds
        return jnp.where(y < lower, lower, jnp.where(y > upper, upper, y))


class Bounded(enum.Enum):
    """What is known of some bounds before run time. Those of a cone are zero or infinite."""

    NOT = enum.auto()
    AS_A_CONE = enum.auto()
    SOMEHOW = enum.auto()


class Leaf(NamedTuple):
    """One of the user's arrays: its size, its bounds, and whether its metric is one number."""

    size: int
    bounded: Bounded
    is_even: bool


class Options(NamedTuple):
    """The user's tolerance and static keywords, and what is known of the user's arrays."""

    tol: Array | None
    controls: Controls
    leaves: tuple[Leaf, ...] = ()
    needs_value: bool = True

    @property
    def has_cone(self) -> bool:
        """Whether all bounds are known to be zero or infinite."""
        return bool(self.leaves) and all(x.bounded is not Bounded.SOMEHOW for x in self.leaves)

    def split(self, flat: Array) -> list[Array]:
        """A vector in segments, one for each of the user's arrays. A scalar is repeated."""
        ends = list(itertools.accumulate(leaf.size for leaf in self.leaves))[:-1]
        return jnp.split(flat, ends) if flat.ndim else [flat] * (len(ends) + 1)
