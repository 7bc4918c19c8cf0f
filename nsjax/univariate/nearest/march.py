"""Algorithm UOA: advance as far as a linear bound proves that a function keeps its sign."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.enclosure import read_line
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.lines import Line
from nsjax.calculus.intervals.slopes import Slopes
from nsjax.calculus.program import Program
from nsjax.core.fusion import once

# The least trust region, in units of resolution. It is wide enough to reveal a pole just ahead.
_LEAST_RADIUS = 64
_MOST_GROWTH = 2.0**16
_MOST_SHRINKAGE = 8


class Bounds(Protocol):
    """A source of linear bounds."""

    def __call__(self, x: Array, unit: Array, direction: Array, radius: Array) -> Line:
        """Bounds over `radius` in a direction, from any point within `unit` of `x`."""


def derived_bounds(program: Program, continuous: bool) -> Bounds:
    """Bounds read from the program."""

    def bounds(x: Array, unit: Array, direction: Array, radius: Array) -> Line:
        start = Interval(x - unit, x + unit)
        return read_line(program, Slopes(radius, continuous), start, direction)[0]

    return bounds


def supplied_bounds(
    function: Callable[[Array], Array], slopes: Callable[[Array, Array], Any], x0: Array
) -> Bounds:
    """Bounds from values and the user's slopes, which follow the convention of `linear_bounds`."""

    def bounds(x: Array, unit: Array, direction: Array, radius: Array) -> Line:
        # The rounding error of an unreadable function is unknown: take it to be that of moving
        # the argument by a few units in the last place of the distance travelled.
        unit = jnp.maximum(unit, 2 * jnp.finfo(x.dtype).eps * jnp.abs(x - x0))
        error = unit * ia.magnitude(Interval(*slopes(x, direction * unit)))
        value, slope = function(x), Interval(*slopes(x, direction * (radius + unit)))
        start = Interval(value - error, value + error)
        slope = ia.where(direction > 0, slope, ia.neg(slope))
        return lines.tighten(Line(start, ia.everything(x), slope), radius)

    return bounds


class Region(NamedTuple):
    """The trust region, and what it remembers of earlier steps.

    Attributes:
        radius: The paper's Δx.
        growth: The factor by which it grows next.
        stride: The length of recent steps, to which it returns after a stretch of tiny ones.
        hop: The last step taken inside a zone where rounding hides the sign; 0 outside.
    """

    radius: Array
    growth: Array
    stride: Array
    hop: Array


class View(NamedTuple):
    """The bounds at an iterate, for a function that is oriented to be positive there.

    Attributes:
        start: Holds the function within `unit` of the iterate.
        span: Holds the function over the region.
        slope: Holds its slopes up to `horizon`.
        horizon: The distance to the first possible jump.
        unit: The resolution of x.
        radius: The size of the region.
    """

    start: Interval
    span: Interval
    slope: Interval
    horizon: Array
    unit: Array
    radius: Array

    def oriented(self, sign: Array) -> "View":
        """The view of `sign` times the function."""
        start, span, slope = (ia.where(sign < 0, ia.neg(x), x) for x in self[:3])
        return self._replace(start=start, span=span, slope=slope)

    @property
    def earliest(self) -> Array:
        """Step 2: where the lower bounding line reaches zero."""
        return lines.time_to_close(self.start.lo, -self.slope.lo)

    @property
    def latest(self) -> Array:
        """A distance by which the sign has surely changed; infinite if none is known."""
        time = self.start.hi / -self.slope.hi
        is_valid = (self.slope.hi < 0) & (time < jnp.minimum(self.radius, self.horizon))
        return jnp.where(is_valid, jnp.maximum(time, 0), jnp.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """Where a search goes, and how it sizes its steps."""

    bounds: Bounds
    x0: Array
    direction: Array
    limit: Array
    initial_radius: Array
    growth: Array
    tol: Array

    @property
    def eps(self) -> float:
        """The precision of the search."""
        return float(jnp.finfo(self.x0.dtype).eps)

    @property
    def end(self) -> Array:
        """The limit, brought in to where steps cannot overflow."""
        largest = float(jnp.finfo(self.x0.dtype).max) / 8
        return jnp.clip(self.limit, -largest, largest)

    @property
    def is_valid(self) -> Array:
        """Whether the arguments make sense, for those that were traced and so not checked."""
        return (
            (jnp.abs(self.direction) == 1)
            & (self.direction * (self.limit - self.x0) >= 0)
            & (self.initial_radius > 0)
            & (self.growth > 1)
            & (self.tol >= 0)
        )

    @property
    def first_radius(self) -> Array:
        """The initial radius, cut down to the range of the search."""
        return jnp.minimum(self.initial_radius, self.remaining(self.x0))

    def remaining(self, x: Array) -> Array:
        """The distance to the end, negative beyond it."""
        return self.direction * (self.end - x)

    def clip(self, x: Array) -> Array:
        """The nearest point between the start and the end."""
        return jnp.clip(x, jnp.minimum(self.x0, self.end), jnp.maximum(self.x0, self.end))

    def scale(self, x: Array) -> Array:
        """What errors in x are relative to. Its floor lets a search converge to zero."""
        tiny = float(jnp.finfo(x.dtype).tiny) / self.eps
        return jnp.maximum(jnp.abs(x), self.eps * jnp.abs(x - self.x0)) + 4 * tiny

    def extent(self, x: Array) -> Array:
        """A length that counts as large in this search."""
        return jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(self.x0)), self.first_radius)

    def first_region(self) -> Region:
        """Step 0."""
        return Region(self.first_radius, self.growth, self.first_radius, jnp.zeros_like(self.x0))

    def look(self, x: Array, region: Region) -> View:
        """Step 1: the linear bounds over the trust region."""
        unit = self.eps * self.scale(x)
        radius = jnp.maximum(jnp.minimum(region.radius, self.remaining(x)), _LEAST_RADIUS * unit)
        line = self.bounds(x, unit, self.direction, radius)
        horizon = lines.horizon_of(line, radius)
        # XLA would otherwise copy the bounds into every test that reads them.
        return once(
            View(ia.snap(line.start), line.span, lines.slope_of(line), horizon, unit, radius)
        )

    def advance(self, view: View, region: Region, is_clear: Array) -> tuple[Array, Region]:
        """Step 3: go to the root of the lower bound, or across the whole region if it has none."""
        reach = jnp.minimum(view.earliest, view.horizon)
        crosses = is_clear | (reach >= view.radius)
        step = jnp.where(crosses, view.radius, reach)
        # The paper sets the radius to the step. One loose bound can then collapse the region, and
        # near a root the region lags a step behind. So shrink gradually until the upper bound
        # also has a root, and then fit the region between the two, which converges quadratically.
        gradual = jnp.maximum(
            jnp.sqrt(reach) * jnp.sqrt(view.radius), view.radius / _MOST_SHRINKAGE
        )
        fitted = 1.125 * (view.latest - reach)
        shrunk = jnp.where(fitted < view.radius / 2, fitted, gradual)
        radius = jnp.where(crosses, region.growth * view.radius, shrunk)
        # Growth compounds over a run of crossings, so an empty half-line takes few steps.
        growth = jnp.where(crosses, region.growth * self.growth, self.growth)
        return view.unit + step, Region(
            radius=jnp.where(region.hop > 0, region.stride, radius),
            growth=jnp.minimum(growth, jnp.maximum(self.growth, _MOST_GROWTH)),
            stride=jnp.maximum(step, 0.875 * region.stride),
            hop=jnp.zeros_like(step),
        )

    def hop(self, view: View, region: Region) -> tuple[Array, Region]:
        """Feel for the far side of a zone in which rounding or a jump hides the sign."""
        # Near x = 0 the resolution of x says nothing about the width of the zone.
        faint = self.eps * self.first_radius
        grown = jnp.where(region.hop < faint / 64, 64, 2) * region.hop
        hop = jnp.maximum(grown, jnp.maximum(2 * view.unit, self.eps * faint))
        hop = jnp.where(jnp.isfinite(view.latest), jnp.maximum(hop, 2 * view.latest), hop)
        return hop, region._replace(radius=4 * hop, growth=self.growth, hop=hop)

    def retreat(self, step: Array, region: Region) -> Region:
        """After a step that left the domain, try a shorter one."""
        return region._replace(radius=step / 4, growth=self.growth, hop=jnp.zeros_like(step))

    def move(self, x: Array, step: Array, is_hop: Array) -> Array:
        """The next iterate. Only a hop may pass the end, to see what happens exactly there."""
        target = x + self.direction * step
        return jnp.where(is_hop, target, self.clip(target))

    def pins(self, x: Array, view: View, tol: Array) -> Array:
        """Whether the two bounding lines confine a change of sign to this relative accuracy."""
        return self._doubt(x, view) <= tol

    def stationarity(self, x: Array, view: View, found: Array) -> Array:
        """The relative width of the bracket; 0 if the answer is certain to rounding."""
        doubt = self._doubt(x, view)
        return jnp.where(found & (doubt > self.tol), 0, doubt)

    def _doubt(self, x: Array, view: View) -> Array:
        width = view.latest - view.earliest + 2 * view.unit
        doubt = width / self.scale(x + self.direction * view.earliest)
        return jnp.where(jnp.isfinite(view.latest), doubt, jnp.inf)

    def is_least(self, step: Array, view: View) -> Array:
        """Whether a step is too short to be worth shortening."""
        return step <= 2 * _LEAST_RADIUS * view.unit

    def is_lost(self, x: Array, region: Region) -> Array:
        """Whether rounding has hidden the sign over a long way."""
        return region.hop > self.extent(x) / 16

    def has_escaped(self, value: Array, view: View) -> Array:
        """Whether an unlimited search is about to overflow while moving away from zero."""
        huge = float(jnp.finfo(value.dtype).max) * self.eps
        is_huge = jnp.isfinite(value) & (jnp.abs(value) > huge)
        return jnp.isinf(self.limit) & is_huge & (view.slope.lo > 0)
