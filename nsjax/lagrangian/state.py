"""The state of the method between the steps of the driver."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.judge.comparison import Merit
from nsjax.lagrangian.descent import Descent
from nsjax.lagrangian.function import Multipliers


class Seen(NamedTuple):
    """A point, the user's objective there, and the largest violation over what is allowed."""

    x: Array
    value: Array
    excess: Array

    @property
    def merit(self) -> Merit:
        return Merit(self.value, jnp.where(self.excess <= 1, 0, self.excess))


class Round(NamedTuple):
    """What stays fixed during a round.

    Attributes:
        y: The multipliers.
        shares: The width of each array of kinks over its size, and then the rows' over the first.
        sizes: The largest size that each array of kinks has had.
        gaps: Those at the end of the last round, and then the rows' residual.
        anchor: The point at which it started.
        least: The lowest error at the end of a round.
        mark: The best value when the method last made progress.
        idle: The rounds since then.
    """

    y: Multipliers
    shares: Array
    sizes: Array
    gaps: Array
    anchor: Array
    least: Array
    mark: Array
    idle: Array


class State(NamedTuple):
    """The state between steps.

    Attributes:
        descent: The minimisation of the present round.
        round: What it holds fixed.
        here: The present point.
        best: The lowest point among the feasible ones, or else the most nearly feasible.
        gap: By how much the objective may exceed the Lagrangian here.
        stationarity: The relative error.
        deadline: The evaluations after which the loosest tolerance will do.
        newton_due: Those after which Newton steps are tried again.
        is_polished: Whether they gave the start of this round.
        status: Why the method has stopped.
    """

    descent: Descent
    round: Round
    here: Seen
    best: Seen
    gap: Array
    stationarity: Array
    deadline: Array
    newton_due: Array
    is_polished: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.here.x

    @property
    def value(self) -> Array:
        return self.here.value

    @property
    def num_evals(self) -> Array:
        return self.descent.num_evals
