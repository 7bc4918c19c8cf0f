"""The function that a descent method minimises in place of a model with constraints.

It is the exact penalty function

    f(y) + weights . violations(y) + bound_weights . |x - y|,

where y is x moved into the bounds, so nothing is evaluated outside them. Its variable is x / units.
`Bundle` keeps the inequalities itself, and `CurveSearch` the bounds, and then their terms drop out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.derivatives import clarke, value_and_grad
from nsjax.core.linear import inner
from nsjax.descent.problem import Method, Point, Problem
from nsjax.structure.model import Model

# Stands in for an infinite slope at a bound, as a multiple of the bound's weight. The slope of
# x log x stays below it at every positive float.
_STEEP = 1e3


class Setup(NamedTuple):
    """The function of one round.

    Attributes:
        units: A power of two for each variable, so that the change of variables is exact.
        weights: The factor on each constraint, and then on each equality.
        bound_weights: The factor on each variable's distance from its bounds.
        optimising: Whether the objective counts. If not, it is not evaluated.
        keeping: Whether the method keeps the inequalities. If so, they have no penalty.
    """

    units: Array
    weights: Array
    bound_weights: Array
    optimising: Array
    keeping: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Penalty:
    """A model as `method` sees it. `base` gives the tolerance, and `like` the variable's type."""

    model: Model
    method: Method
    base: Problem
    like: Array

    @property
    def has_rows(self) -> bool:
        """Whether there are constraints or equalities."""
        return self.model.constraints is not None or self.model.equalities is not None

    @property
    def is_plain(self) -> bool:
        """Whether the method's points hold the objective's own value and gradient."""
        return not self.has_rows and self.model.bounds is None and not self.method.keeps_bounds

    @property
    def can_keep(self) -> bool:
        """Whether there are inequalities for the method to keep."""
        return self.method.keeps_constraints and self.model.constraints is not None

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        """For each row."""
        programs = (self.model.constraints, self.model.equalities)
        counts = [0 if p is None else p.jaxpr.outvars[0].aval.size for p in programs]
        return np.repeat([False, True], counts)

    def rows(self, y: Array) -> Array:
        """The constraints, and then the equalities."""
        programs = (self.model.constraints, self.model.equalities)
        return jnp.concatenate([y[:0], *(p(y) for p in programs if p is not None)])

    def violations(self, rows: Array) -> Array:
        """How far each row is from being satisfied."""
        return jnp.where(self.is_equality, jnp.abs(rows), jnp.maximum(rows, 0))

    @functools.cached_property
    def linearise(self) -> Callable[[Array], tuple[Array, Any]]:
        """The rows and their Jacobian as a linear function. It is traced once."""
        return jax.jit(lambda y: jax.linearize(clarke(self.rows), y))

    @functools.cached_property
    def _objective(self) -> Callable[[Array], tuple[Array, Array]]:
        return jax.jit(value_and_grad(self.model.objective))

    def objective(self, y: Array, wanted: Array) -> tuple[Array, Array]:
        """The objective and a gradient, or zeros without an evaluation if they are not wanted."""
        if not self.has_rows:
            return self._objective(y)
        zeros = jnp.zeros((), y.dtype), jnp.zeros_like(y)
        return lax.cond(wanted, self._objective, lambda _: zeros, y)

    def problem(self, setup: Setup) -> Problem:
        """The problem of a round, in its own variables."""

        def value(u: Array) -> Array:
            y = setup.units * u
            value = jnp.where(setup.optimising, self.model.objective(y), 0)
            return value + inner(setup.weights, self.violations(self.rows(y)))

        bounds = self.model.bounds if self.method.keeps_bounds else None
        return Problem(
            value if self.has_rows else lambda u: self.model.objective(setup.units * u),
            self.base.eps,
            self.base.tol,
            oracle=functools.partial(self.evaluate, setup),
            has_constraint=self.can_keep,
            bounds=bounds and (bounds[0] / setup.units, bounds[1] / setup.units),
        )

    def evaluate(self, setup: Setup, u: Array, rows_only: bool = False) -> Point:
        """The oracle. `rows_only` leaves the objective out of the program."""
        x, feasible = setup.units * u, jnp.bool_(True)
        y = self.model.project(x)
        if not self.has_rows:
            value, gradient = self._objective(y)
        else:
            value, gradient, feasible = self._penalty(setup, x, y)
            if not rows_only:
                objective = self.objective(y, feasible & setup.optimising)
                value, gradient = value + objective[0], gradient + objective[1]
        if self.model.bounds is not None:
            value, gradient = _extend(self.model.bounds, setup.bound_weights, x, y, value, gradient)
        return Point(u, value, setup.units * gradient, feasible)

    def _penalty(self, setup: Setup, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The weighted violations, or Mifflin's h where x breaks a constraint that is kept."""
        rows, push = self.linearise(y)
        signs = jnp.where(self.is_equality | (rows > 0), jnp.sign(rows), 0)
        factors, feasible = setup.weights * signs, jnp.bool_(True)
        value = inner(setup.weights, self.violations(rows))
        if self.can_keep:
            excess = jnp.where(self.is_equality, -jnp.inf, setup.weights * rows)
            worst = lax.argmax(excess, 0, jnp.int32)
            beyond = inner(setup.bound_weights, jnp.abs(x - y))
            feasible = ~setup.keeping | (excess[worst] + beyond <= 0)
            alone = jnp.where(jnp.arange(len(rows), dtype=jnp.int32) == worst, setup.weights, 0)
            factors = jnp.where(feasible, factors, alone)
            value = jnp.where(feasible, value, excess[worst])
        return value, jax.linear_transpose(push, y)(factors)[0], feasible


def _extend(
    bounds: tuple[Array, Array], weights: Array, x: Array, y: Array, value: Array, gradient: Array
) -> tuple[Array, Array]:
    """Carry a value and a gradient from y, the nearest point of the box, out to x.

    The outward slope is the weight, or the function's own if that is greater. The result is then a
    gradient at y plus a normal of the box, whatever the weights. So a certificate made of such
    gradients is one for the problem with bounds, and for a convex function each gives a cut.
    """
    singular = ~jnp.isfinite(gradient)  # as the slope of a root or an entropy is on its bound
    below = (x < y) | (singular & (x == bounds[0]))
    above = (x > y) | (singular & (x == bounds[1]))
    outward = jnp.where(below, -gradient, gradient)
    slopes = jnp.where(outward < jnp.inf, jnp.maximum(outward, weights), _STEEP * weights)
    gradient = jnp.where(below, -slopes, jnp.where(above, slopes, gradient))
    return value + inner(slopes, jnp.abs(x - y)), gradient
