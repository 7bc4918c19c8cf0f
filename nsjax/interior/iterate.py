"""What the two interior-point iterations report to the driver and to the finish."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array

from nsjax.core.status import Status
from nsjax.core.trees import tree_where
from nsjax.interior.scaled import Errors, Scaled
from nsjax.interior.units import Local
from nsjax.judge.comparison import Merit, is_better

# Iterates are compared only if mu differs by this factor, so that noise does not decide.
_TRAIL_RATIO = 8
# An error below this says more about a point than its value does.
_NEAR = 1e-2


class Tested(NamedTuple):
    """A point of the lifted problem.

    Attributes:
        z: The point.
        multipliers: Those of its rows, in the scaled problem.
        guess: The compliance of a scalar row that seems active, -1 for one that does not, or 0.
        value: The objective, as the lifted problem states it.
        error: The result of the test of optimality.
        violation: Its part for the constraints.
        scale: The scale of the objective in that test.
        noise: The rounding error of `value`.
        residual: The gradient of the Lagrangian, as the test saw it.
        typical: What the test compared that with.
    """

    z: Array
    multipliers: Array
    guess: Array
    value: Array
    error: Array
    violation: Array
    scale: Array
    noise: Array
    residual: Array
    typical: Array

    def slack(self, tol: Array) -> Array:
        """The error in the value that the test allows."""
        return tol * self.scale + self.noise

    def or_better(self, other: "Tested") -> "Tested":
        """The nearer to a solution. Far from one, feasibility counts first, and then the value."""
        new, old = (
            Merit(point.value, jnp.where(point.violation < _NEAR**3, 0, point.violation))
            for point in (other, self)
        )
        by_merit = is_better(new, old)
        is_near = jnp.minimum(self.error, other.error) < _NEAR
        return tree_where(jnp.where(is_near, other.error <= self.error, by_merit), other, self)


class Iterate(NamedTuple):
    """The state that the driver reads: the latest point, the best one, and the method's own."""

    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    best: Tested
    own: Any


def tested_point(
    problem: Scaled, z: Array, local: Local, multipliers: Array, guess: Array, errors: Errors
) -> Tested:
    """A point that has been tested."""
    unit = problem.units.objective
    value = unit * (local.value + problem.blocks.cost(local.rows))
    return Tested(
        z,
        multipliers,
        guess,
        value,
        errors.worst,
        errors.primal,
        unit * errors.scale,
        unit * errors.credit,
        errors.residual,
        errors.typical,
    )


def first_iterate(problem: Scaled, z: Array, own: Any, status: Array) -> Iterate:
    """The state at the start."""
    first, rows = problem.first, problem.plan.rows
    value = problem.units.objective * (first.value + problem.blocks.cost(first.rows))
    endless, zeros = problem.constant(jnp.inf), jnp.zeros_like(first.rows)
    untested = endless, endless, 0 * value, 0 * value, jnp.zeros_like(z), jnp.ones_like(z)
    best = Tested(z, zeros, zeros[: rows.scalars], value, *untested)
    return Iterate(z[: problem.plan.size], value, endless, jnp.int32(1), status, best, own)


def reported(
    problem: Scaled, last: Iterate, found: Tested, own: Any, status: Array, evals: Numeric = 1
) -> Iterate:
    """The state after a step that has tested `found`."""
    x = problem.within_bounds(found.z)[: problem.plan.size]
    best = last.best.or_better(found)
    is_certificate = status == Status.INFEASIBLE
    best = best._replace(multipliers=jnp.where(is_certificate, found.multipliers, best.multipliers))
    return Iterate(x, found.value, found.error, last.num_evals + evals, status, best, own)


class Trail(NamedTuple):
    """The scalar rows' compliance at two earlier iterates, and mu at the later one."""

    older: Array
    newer: Array
    mu: Array

    def followed(self, compliance: Array, mu: Array) -> tuple["Trail", Array]:
        """The trail with a new iterate, and Tapia's indicator of the active rows there.

        The compliance of an active row falls with mu, and that of the others rises. Beyond
        half the digits its size decides, since it only wavers once mu has stopped falling.
        The first iterate shows no trend, so the row and its multiplier decide there.
        """
        is_far = _TRAIL_RATIO * mu < self.mu
        trail = tree_where(is_far, Trail(self.newer, compliance, mu), self)
        decisive = jnp.finfo(mu.dtype).eps ** 0.5
        is_active = compliance < jnp.clip(trail.older, decisive, 1 / decisive)
        guess = jnp.where(is_active, compliance + jnp.finfo(mu.dtype).tiny, -1)
        return trail, jnp.where(jnp.isinf(self.mu), 0, guess)


def first_trail(problem: Scaled) -> Trail:
    ones = jnp.ones_like(problem.low)
    return Trail(ones, ones, problem.constant(jnp.inf))
