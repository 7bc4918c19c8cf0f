"""Step 1 of Algorithm UOA: a function between two lines, by its program or by the user's word."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.lines import Line
from nsjax.calculus.intervals.slopes import Slopes
from nsjax.calculus.program import Program

# Takes x, its resolution, a direction, a radius and perhaps a further start. The line holds from
# any point within the resolution of x, or on the way to that start.
LineSource = Callable[[Array, Array, Array, Array, Array | None], Line]


class LinearBounds(NamedTuple):
    """What is known of a function, entry by entry, from an iterate to the end of its trust region.

    Attributes:
        start: Holds the function within `resolution` of the iterate.
        span: Holds the function over the region.
        slope: Holds its slopes up to `horizon`.
        horizon: The distance to the first possible jump.
        resolution: The spacing of floating-point numbers at the iterate.
        radius: The size of the region.
    """

    start: Interval
    span: Interval
    slope: Interval
    horizon: Array
    resolution: Array
    radius: Array

    def oriented(self, sign: Array) -> "LinearBounds":
        """The bounds of `sign * f`. Where the sign is 0 they are those of -|f|.

        Either way, a search may advance while the lower bound does not fall below zero.
        """

        def orient(x: Interval, unsigned: Interval) -> Interval:
            return ia.where(sign == 0, unsigned, ia.where(sign < 0, ia.neg(x), x))

        steepest = ia.magnitude(self.slope)
        return self._replace(
            start=orient(self.start, ia.neg(ia.absolute(self.start))),
            span=orient(self.span, ia.neg(ia.absolute(self.span))),
            slope=orient(self.slope, Interval(-steepest, steepest)),
        )

    @property
    def rounding(self) -> Array:
        """The uncertainty of the value at the iterate."""
        return self.start.hi - self.start.lo

    @property
    def earliest(self) -> Array:
        """Step 2: the distance at which the lower line reaches zero."""
        return lines.time_to_close(self.start.lo, -self.slope.lo)

    @property
    def latest(self) -> Array:
        """The distance at which the upper line does, or infinity if it does not while it holds."""
        time = self.start.hi / -self.slope.hi
        is_valid = (self.slope.hi < 0) & (time < self.radius) & (time < self.horizon)
        return jnp.where(is_valid, ia.either_larger(time, 0), jnp.inf)

    @property
    def beyond(self) -> Array:
        """A step that surely passes the zero between `earliest` and `latest`."""
        return 2 * self.latest - self.earliest + 2 * self.resolution


def from_program(program: Program, continuous: bool) -> LineSource:
    """Lines derived by interval arithmetic. `continuous` is that of `Slopes`."""

    def source(x: Array, resolution: Array, direction: Array, radius: Array, until: Any) -> Line:
        start = Interval(x - resolution, x + resolution)
        if until is not None:
            start = Interval(ia.either_smaller(until, start.lo), ia.either_larger(until, start.hi))
        return Slopes(radius, direction, continuous, in_search=True).read(program, start)[0]

    return source


def from_slopes(
    function: Callable[[Array], Array], slopes: Callable[[Array, Array], Any], x0: Array
) -> LineSource:
    """Lines from values and the user's slopes, which follow the convention of `linear_bounds`."""

    def source(x: Array, resolution: Array, direction: Array, radius: Array, _: Any) -> Line:
        # The rounding error of an unreadable function is unknown: take it to be that of moving
        # the argument by a few units in the last place of the distance travelled.
        shift = jnp.maximum(resolution, 2 * jnp.finfo(x.dtype).eps * jnp.abs(x - x0))
        error = shift * ia.magnitude(Interval(*slopes(x, direction * shift)))
        value, slope = function(x), Interval(*slopes(x, direction * (radius + shift)))
        slope = ia.where(direction > 0, slope, ia.neg(slope))
        slope = ia.each(lambda end: jnp.broadcast_to(end, value.shape), slope)
        start = Interval(value - error, value + error)
        return lines.tighten(Line(start, ia.everything(value), slope), radius)

    return source
