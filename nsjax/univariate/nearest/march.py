"""The steps of Algorithm UOA, which the searches for roots and for extrema share.

The march has two kinds of step. Where the sign of the function is certain it *advances*, as far as
a linear bound proves that the sign holds. Where rounding or a jump hides the sign nothing can be
proved, and it *probes* for the far side, with steps that start at the resolution of x and double.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.core.status import Status, first_status
from nsjax.runtime.fusion import once
from nsjax.univariate.nearest.bounds import LinearBounds, LineSource

# The least trust region, in units of resolution. It is wide enough to reveal a pole just ahead.
_LEAST_RADIUS = 64
# The most that a region grows or shrinks in one step.
_MOST_GROWTH = 2.0**16
_MOST_SHRINKAGE = 8
# A region fitted around a root is this much wider than its bracket, so that it holds the next one.
_BRACKET_MARGIN = 1.125
# The typical step forgets a long step at this rate.
_STEP_MEMORY = 0.875
# Near x = 0 the resolution says nothing of how far a sign is hidden, so tiny probes grow faster.
_TINY_PROBE_GROWTH = 64
# The region after a probe covers the next one, and a step out of the domain is cut down.
_PROBE_RADIUS = 4
_RETREAT = 4
# A bracket of this many rounding errors is left to iterations on computed values.
NARROW_ULPS = 256
# A proved step of fewer rounding errors is slower than probing.
_STALLED_ULPS = 8
# Keeps sums of a few steps from overflowing, and a resolution from underflowing.
_HEADROOM = 8
# The share of a search's extent beyond which a hidden sign locates nothing.
LONGEST_HIDDEN = 1 / 16


class TrustRegion(NamedTuple):
    """The trust region, and what it remembers of earlier steps.

    Attributes:
        radius: The paper's Δx.
        growth: The factor by which it grows next.
        typical_step: The length of recent advances, to which it returns after probing.
        probe: The last step if that was a probe, and otherwise 0.
    """

    radius: Array
    growth: Array
    typical_step: Array
    probe: Array


@dataclasses.dataclass(frozen=True, eq=False)
class March:
    """Where a search goes, and how it sizes its steps. Bounds passed in must be `oriented`."""

    source: LineSource
    x0: Array
    direction: Array
    limit: Array
    initial_radius: Array
    growth: Array
    tol: Array
    widens_first_region: bool = False

    @property
    def eps(self) -> float:
        """The precision of the search."""
        return float(jnp.finfo(self.x0.dtype).eps)

    @property
    def end(self) -> Array:
        """The limit, brought in to where steps cannot overflow."""
        largest = float(jnp.finfo(self.x0.dtype).max) / _HEADROOM
        return jnp.clip(self.limit, -largest, largest)

    @property
    def first_radius(self) -> Array:
        """The initial radius, cut down to the range of the search."""
        return jnp.minimum(self.initial_radius, self.remaining(self.x0))

    @property
    def start_radius(self) -> Array:
        """The distance within which a root cannot be told from the start."""
        return _LEAST_RADIUS * self.eps * self.first_radius + 2 * self.resolution(self.x0)

    def travelled(self, x: Array) -> Array:
        """The distance from the start."""
        return self.direction * (x - self.x0)

    def remaining(self, x: Array) -> Array:
        """The distance to the end, negative beyond it."""
        return self.direction * (self.end - x)

    def clip(self, x: Array) -> Array:
        """The nearest point between the start and the end."""
        return jnp.clip(x, jnp.minimum(self.x0, self.end), jnp.maximum(self.x0, self.end))

    def resolution(self, x: Array) -> Array:
        """The spacing of numbers at x. Its floor lets a search converge to zero."""
        scale = ia.either_larger(jnp.abs(x), self.eps * jnp.abs(x - self.x0))
        return self.eps * scale + _HEADROOM * float(jnp.finfo(x.dtype).tiny)

    def extent(self, x: Array) -> Array:
        """A length that counts as large in this search."""
        return jnp.maximum(jnp.abs(x), jnp.maximum(jnp.abs(self.x0), self.first_radius))

    def first_status(self, value: Array) -> Array:
        """RUNNING, unless the start or a traced argument makes no sense."""
        is_valid = (
            (jnp.abs(self.direction) == 1)
            & (self.direction * (self.limit - self.x0) >= 0)
            & (self.initial_radius > 0)
            & (self.growth > 1)
            & (self.tol >= 0)
        )
        return first_status(
            (~jnp.isfinite(self.x0), Status.NON_FINITE),
            (~is_valid, Status.INVALID_INPUT),
            (jnp.any(jnp.isnan(value)), Status.NON_FINITE),
        )

    def first_region(self) -> TrustRegion:
        """Step 0. A default region takes half the way to a limit, if one step can undo that."""
        radius = self.first_radius
        if self.widens_first_region:
            wider = jnp.clip(self.remaining(self.x0) / 2, radius, _MOST_SHRINKAGE * radius)
            radius = jnp.where(jnp.isinf(self.limit), radius, wider)
        return TrustRegion(radius, self.growth, radius, jnp.zeros_like(radius))

    def bound(self, x: Array, region: TrustRegion, until: Array | None = None) -> LinearBounds:
        """Step 1: the linear bounds over the trust region, not yet oriented.

        Bounds that are derived from the program can hold from every start between x and `until`.
        """
        resolution = self.resolution(x)
        radius = ia.either_smaller(region.radius, self.remaining(x))
        radius = ia.either_larger(radius, _LEAST_RADIUS * resolution)
        line = self.source(x, resolution, self.direction, radius, until)
        slope, horizon = lines.slope_of(line), lines.horizon_of(line, radius)
        # XLA would otherwise copy the bounds into every test that reads them.
        bounds = once(LinearBounds(line.start, line.span, slope, horizon, resolution, radius))
        return bounds._replace(start=ia.snap(bounds.start))

    def reach(self, bounds: LinearBounds, is_clear: Array) -> Array:
        """How far the sign surely holds: to the lower line's root, or across the whole region."""
        distance = ia.either_smaller(bounds.earliest, bounds.horizon)
        return jnp.where(is_clear, bounds.radius, ia.either_smaller(distance, bounds.radius))

    def advance(
        self, bounds: LinearBounds, region: TrustRegion, reach: Array
    ) -> tuple[Array, TrustRegion]:
        """Step 3: the length of a proved step, and the next region."""
        crosses = reach >= bounds.radius
        # The paper sets the radius to the step. One loose bound can then collapse the region, and
        # near a root the region lags a step behind. So shrink gradually until the upper bound
        # also has a root, and then fit the region between the two, which converges quadratically.
        gradual = ia.either_larger(
            jnp.sqrt(reach / bounds.radius) * bounds.radius, bounds.radius / _MOST_SHRINKAGE
        )
        fitted = _BRACKET_MARGIN * (jnp.min(bounds.latest) - reach)
        shrunk = jnp.where(fitted < bounds.radius / 2, fitted, gradual)
        radius = jnp.where(crosses, region.growth * bounds.radius, shrunk)
        # Growth compounds over a run of crossings, so an empty half-line takes few steps.
        growth = jnp.where(crosses, region.growth * self.growth, self.growth)
        return bounds.resolution + reach, TrustRegion(
            radius=jnp.where(region.probe > 0, region.typical_step, radius),
            growth=ia.either_smaller(growth, ia.either_larger(self.growth, _MOST_GROWTH)),
            typical_step=ia.either_larger(reach, _STEP_MEMORY * region.typical_step),
            probe=jnp.zeros_like(reach),
        )

    def probe_length(self, bounds: LinearBounds, region: TrustRegion) -> Array:
        """The next try for the far side of a stretch in which the sign is hidden."""
        tiny = self.eps * self.first_radius
        is_tiny = region.probe < tiny / _TINY_PROBE_GROWTH
        grown = jnp.where(is_tiny, _TINY_PROBE_GROWTH, 2) * region.probe
        # At x = 0 this floor is about the shortest step whose square does not underflow in float32.
        least = ia.either_larger(2 * bounds.resolution, self.eps**2 * tiny)
        past_root = jnp.where(jnp.isfinite(bounds.latest), 2 * bounds.latest, 0)
        return ia.either_larger(ia.either_larger(grown, least), past_root)

    def after_probe(self, step: Array, region: TrustRegion) -> TrustRegion:
        """The region that follows a probe."""
        return region._replace(radius=_PROBE_RADIUS * step, growth=self.growth, probe=step)

    def after_exit(self, step: Array, region: TrustRegion) -> TrustRegion:
        """The region for a shorter try, after a step that left the domain."""
        probe = jnp.zeros_like(step)
        return region._replace(radius=step / _RETREAT, growth=self.growth, probe=probe)

    def move(self, x: Array, step: Array, is_probe: Array) -> Array:
        """The next iterate. Only a probe may pass the end, to see what happens exactly there."""
        target = x + self.direction * step
        return jnp.where(is_probe, target, self.clip(target))

    def can_cross_zeros(self, x: Array, bounds: LinearBounds) -> Array:
        """Whether to advance along a stretch of exact zeros, because its end is not yet located."""
        is_coarse = bounds.radius > 2 * _LEAST_RADIUS * self.eps * self.extent(x)
        return ia.is_zero(bounds.start) & (ia.is_zero(bounds.span) | is_coarse)

    def is_stalled(self, bounds: LinearBounds) -> Array:
        """Whether the bounds allow no step even over a tiny region, as beside the tip of a cone."""
        is_tiny = bounds.radius <= _PROBE_RADIUS * NARROW_ULPS * bounds.resolution
        return is_tiny & (
            self.reach(bounds, bounds.span.lo > 0) < _STALLED_ULPS * bounds.resolution
        )

    def bracket_width(self, x: Array, bounds: LinearBounds) -> Array:
        """The relative width within which the two lines confine a change of sign, or infinity."""
        width = bounds.latest - bounds.earliest + 2 * bounds.resolution
        relative = self.eps * (width / self.resolution(x + self.direction * bounds.earliest))
        return jnp.where(jnp.isfinite(bounds.latest), relative, jnp.inf)

    def is_narrow(self, width: Array) -> Array:
        """Whether a bracket of this relative width needs no further bounds."""
        return width <= jnp.maximum(self.tol, NARROW_ULPS * self.eps)

    def stationarity(self, width: Array, found: Array) -> Array:
        """The relative width of the bracket; 0 if the answer is certain to rounding."""
        return jnp.where(found & (width > self.tol), 0, width)

    def has_escaped(self, value: Array, bounds: LinearBounds) -> Array:
        """Whether an unlimited search is about to overflow while moving away from zero."""
        huge = float(jnp.finfo(value.dtype).max) * self.eps
        is_huge = jnp.isfinite(value) & (jnp.abs(value) > huge)
        return jnp.isinf(self.limit) & jnp.all(is_huge & (bounds.slope.lo > 0))

    def is_blocked(self, step: Array, bounds: LinearBounds, is_probe: Array) -> Array:
        """Whether a step that left the domain is too short to be worth shortening."""
        return is_probe | (step <= 2 * _LEAST_RADIUS * bounds.resolution)

    def is_lost(self, x: Array, region: TrustRegion) -> Array:
        """Whether rounding has hidden the sign over a long way."""
        return region.probe > LONGEST_HIDDEN * self.extent(x)

    def unless_overflowed(self, x: Array, status: Status) -> Array:
        """A failure, or NO_ROOT if an unlimited search got as far as where squares overflow."""
        is_far = jnp.abs(x) > float(jnp.finfo(x.dtype).max) ** 0.5 * self.eps**0.5
        is_out = jnp.isinf(self.limit) & is_far & (self.eps * jnp.abs(x) > jnp.abs(self.x0))
        return jnp.where(is_out, jnp.int32(Status.NO_ROOT), jnp.int32(status))
