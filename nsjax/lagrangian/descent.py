"""Quasi-Newton steps on the augmented Lagrangian, while the multipliers stay fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, norm, positive, ratio
from nsjax.core.precision import few_digits, most_digits, rounding
from nsjax.lagrangian.function import Function, Multipliers, Point, Widths
from nsjax.lagrangian.metric import Metric, first_metric
from nsjax.lagrangian.search import search
from nsjax.lagrangian.units import Units

# A round ends when the slope has fallen to this share, or after this many iterations.
_SLOPE_FALL, _LONGEST_ROUND = 0.05, 256
# The first step moves x by this share of its length.
_FIRST_STEP = 0.1
# The metric's estimate of the decrease that remains may be low, so it must be this share of tol.
_CAUTION = 0.01
# Up to this many variables the test is on each entry of the slope, so that nearly parallel columns
# cannot hide a long way down. Beyond, it is on the square of its length, as the value's error is.
STRICT_VARIABLES = 40
# Rounding may excuse a slope up to this many times the tolerance.
_EXCUSED = 10
# Large terms of the constraints may hide the objective's slope, so they count up to this factor.
_HIDDEN = 1000


class Goal(NamedTuple):
    """The tolerance, and at the start the objective, how much it varies, and its slopes' sizes."""

    tol: Array
    first: Array
    variation: Array
    pulls: Array


class Descent(NamedTuple):
    """The minimisation of one round.

    Attributes:
        point: The present one.
        metric: The curvature, which is kept from round to round.
        direction: The next one.
        opening: The slope at the start of the round.
        seen: The largest size of each entry of the slope.
        age: The iterations of this round, or -1 if the point is still to be evaluated.
        failures: The searches in a row that found no lower point.
        num_evals: The evaluations of all rounds.
    """

    point: Point
    metric: Metric
    direction: Array
    opening: Array
    seen: Array
    age: Array
    failures: Array
    num_evals: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.direction.dtype).eps)

    @property
    def is_long(self) -> Array:
        return self.age >= _LONGEST_ROUND

    @property
    def is_broken(self) -> Array:
        return ~jnp.isfinite(self.point.value + norm(self.point.face.slope))

    def squared(self, slope: Array) -> Array:
        """The squared length of a slope, in a way that does not depend on the variables' units."""
        return inner(slope, self.metric.diagonal * slope)

    def resolution(self) -> Array:
        """How much the value changes when x is rounded. The curvature caps a slope from afar."""
        sizes = jnp.abs(self.point.x)
        return self.eps * inner(jnp.minimum(self.seen, sizes / self.metric.diagonal), sizes)

    def allowed(self, goal: Goal) -> Array:
        """The error that the value may have. Where it falls to zero, its past gives the scale."""
        past = jnp.maximum(jnp.abs(goal.first - self.point.value), goal.variation)
        past = jnp.minimum(few_digits(self.eps) * past, 1)
        return goal.tol * (jnp.abs(self.point.value) + past) + self.resolution()

    def error(self, goal: Goal) -> Array:
        """Over what is allowed: the decrease that the metric predicts, and the slope itself."""
        slope = self.point.face.slope
        decrease = ratio(jnp.abs(inner(slope, self.direction)), self.allowed(goal))
        if len(slope) > STRICT_VARIABLES:
            steepness = ratio(self.squared(slope), _CAUTION * goal.tol * self.squared(self.seen))
        else:
            noise = rounding(self.eps, jnp.abs(self.point.x) / self.metric.diagonal)
            sizes = jnp.where(
                goal.pulls > 0, jnp.minimum(self.seen, _HIDDEN * goal.pulls), self.seen
            )
            allowed = jnp.clip(noise, goal.tol * sizes, _EXCUSED * goal.tol * sizes)
            steepness = jnp.max(ratio(jnp.abs(slope), allowed))
        return jnp.maximum(decrease / _CAUTION, steepness)

    def is_over(self, goal: Goal) -> Array:
        """Whether the round has met its goal, or cannot."""
        has_fallen = self.squared(self.point.face.slope) <= _SLOPE_FALL**2 * self.squared(
            self.opening
        )
        has_curvature = (self.age > 0) | (self.metric.count > 0)
        is_done = (has_fallen | (self.error(goal) <= 1)) & has_curvature
        return (self.age >= 0) & (is_done | (self.failures > 1) | self.is_long | self.is_broken)

    def iterate(self, function: Function, y: Multipliers, widths: Widths) -> "Descent":
        faces, old, is_stale = function.faces, self.point, self.age < 0
        noise = most_digits(self.eps) * jnp.abs(old.value) + self.resolution()
        point, has_moved, count = search(
            lambda x: function.at(x, y, widths), faces, old, self.direction, noise, is_stale
        )
        x, face = point.x, point.face
        step, change = x - old.x, face.slope - old.face.slope
        if face.is_held is not None:  # a variable that has stopped says nothing of the others
            is_stopped = (step == 0) | face.is_held
            step, change = (jnp.where(is_stopped, 0, v) for v in (step, change))
        has_failed = ~(has_moved | is_stale)
        metric = self.metric.updated(step, change).forgetting(has_failed)
        length, squares = norm(x / jnp.sqrt(metric.diagonal)), self.squared(face.slope)
        first = jnp.where(length > 0, _FIRST_STEP * length * squares**0.5, jnp.abs(point.value))
        first = positive(first / squares)
        metric = metric._replace(diagonal=metric.diagonal * jnp.where(metric.count == 0, first, 1))
        return Descent(
            point,
            metric,
            faces.direction(x, face, metric),
            jnp.where(is_stale, face.slope, self.opening),
            jnp.fmax(self.seen, jnp.abs(face.slope)),
            self.age + 1,
            jnp.where(has_failed, self.failures + 1, 0),
            self.num_evals + count,
        )

    def restarted(self, x: Array, condition: Array) -> "Descent":
        """From x, which is to be evaluated afresh if the condition holds."""
        return self._replace(point=self.point._replace(x=x), age=jnp.where(condition, -1, self.age))


def first_descent(function: Function, x: Array, units: Units) -> Descent:
    """The state before x is evaluated."""
    blank, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
    face = function.faces.at(x, blank, function.faces.probes())
    point = Point(x, zero, face, jnp.zeros(len(function.probes), x.dtype), zero)
    metric = first_metric(units.scales**2)
    return Descent(point, metric, blank, blank, units.slopes, count - 1, count, count)
