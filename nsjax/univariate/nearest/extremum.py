"""The search for the nearest point at which the derivative changes sign.

The paper looks for a root of a continuous derivative. Here the derivative may also jump across
zero, at a kink, or touch zero without crossing it, at an inflection. So the search goes on to the
far side of each stationary point, and compares the signs before and after.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.univariate.nearest.march import Course, Region, View

_BISECTIONS = 128
_PINNED_ULPS = 256


class ExtremumState(NamedTuple):
    """An iterate before which there is no extremum of the wanted kind.

    Attributes:
        sign: The last certain sign of the derivative; 0 until one has been seen.
        entry: The last point known to have that sign, or the start.
        bracket: Holds the extremum, once it is found.
    """

    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    region: Region
    sign: Array
    entry: Array
    bracket: Interval


class _Reading(NamedTuple):
    before: Array
    sign: Array
    is_hidden: Array
    has_ended: Array  # a wanted extremum lies between the entry and the iterate


@dataclasses.dataclass(frozen=True, eq=False)
class ExtremumSearch:
    """Algorithm UOA on the derivative. The bounds of `course` are those of the derivative."""

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    course: Course
    kind: str

    def init(self) -> ExtremumState:
        """Step 0."""
        x = self.course.x0
        value = self.function(x)
        status = first_status(
            (~jnp.isfinite(x), Status.NON_FINITE),
            (~self.course.is_valid, Status.INVALID_INPUT),
            (jnp.isnan(value), Status.NON_FINITE),
        )
        return ExtremumState(
            x=x,
            value=value,
            stationarity=jnp.full_like(x, jnp.inf),
            num_evals=jnp.int32(1),
            status=status,
            region=self.course.first_region(),
            sign=jnp.zeros_like(x),
            entry=x,
            bracket=Interval(x, x),
        )

    def step(self, state: ExtremumState) -> ExtremumState:
        """Steps 1 to 3, and the final bisection once the sign has changed."""
        course, x = self.course, state.x
        view = course.look(x, state.region)
        reading = self._read(state, view)
        view = view.oriented(reading.sign)
        is_hidden, wanted = reading.is_hidden, self._ends_wanted(reading.sign)

        # Where both lines cross zero close together, the far side need not be visited.
        is_pinned = ~reading.has_ended & jnp.where(
            is_hidden,
            (state.sign != 0) & jnp.isfinite(view.latest),
            course.pins(x, view, jnp.maximum(course.tol, _PINNED_ULPS * course.eps)),
        )
        found = reading.has_ended | (is_pinned & wanted)
        beyond = 2 * view.latest - view.earliest + 2 * view.unit

        is_clear = (view.span.lo > 0) | (~wanted & (view.span.lo == 0))
        step, region = tree_where(
            is_hidden, course.hop(view, state.region), course.advance(view, state.region, is_clear)
        )
        resumed = region._replace(radius=region.stride, hop=jnp.zeros_like(x))
        step, region = tree_where(is_pinned, (beyond, resumed), (step, region))
        target = course.move(x, step, is_hidden)

        near = self._last_certain(state, view, reading, is_pinned)
        far = jnp.where(is_pinned, x + course.direction * beyond, x)
        point, bisections = self._locate(
            found, near, far, jnp.where(is_pinned, reading.sign, reading.before)
        )
        target = jnp.where(found, point, target)
        value = self.function(target)
        is_outside = jnp.isnan(value)
        status = first_status(
            (found & ~is_outside, Status.SUCCESS),
            (found, Status.NON_FINITE),
            ((course.remaining(x) <= 0) & (~is_hidden | is_outside), Status.NO_ROOT),
            (course.has_escaped(state.value, view), Status.NO_ROOT),
            (is_outside & (is_hidden | course.is_least(step, view)), Status.NON_FINITE),
            (course.is_lost(x, region), Status.ROUNDING),
        )
        accept = ~is_outside & (found | (status == Status.RUNNING))
        sign = jnp.where(is_hidden, state.sign, reading.sign)
        # Rounding can put a step a little beyond the point that the bounds vouch for.
        margin = view.unit + 2 * course.eps * step
        entry = jnp.where(is_pinned, target, target - course.direction * margin)
        return ExtremumState(
            x=jnp.where(accept, target, x),
            value=jnp.where(accept, value, state.value),
            stationarity=course.stationarity(x, view, found),
            num_evals=state.num_evals + 1 + bisections,
            status=status,
            region=tree_where(is_outside, course.retreat(step, region), region),
            sign=jnp.where(is_pinned & accept, -sign, sign),
            entry=jnp.where(accept & (is_pinned | ~is_hidden), entry, state.entry),
            bracket=ia.hull(ia.point(near), ia.point(far)),
        )

    def _read(self, state: ExtremumState, view: View) -> _Reading:
        """What the bounds at the iterate say about the sign of the derivative."""
        is_certain = ia.excludes_zero(view.start)
        is_level = (view.start.lo == 0) & (view.start.hi == 0)
        # A derivative that underflows beside a very flat extremum is zero over a short way only.
        is_wide = state.region.hop > self.course.eps ** (1 / 3) * self.course.extent(state.x)
        before = self._sign_before(state, is_certain, view.start)
        sign = jnp.where(is_certain, jnp.sign(view.start.hi), before)
        has_turned = is_certain & (sign != before) & self._ends_wanted(-sign)
        may_pass = is_level & ~self._ends_wanted(sign) & (is_wide | (state.sign != 0))
        return _Reading(
            before=before,
            sign=sign,
            is_hidden=~is_certain & ~may_pass,
            has_ended=has_turned | (is_level & is_wide & self._ends_wanted(before)),
        )

    def _last_certain(
        self, state: ExtremumState, view: View, reading: _Reading, is_pinned: Array
    ) -> Array:
        """The near end of the bracket."""
        direction = self.course.direction
        ahead = state.x + direction * ((1 - 4 * self.course.eps) * view.earliest - view.unit)
        entry = jnp.where(state.sign == 0, state.entry - direction * view.unit, state.entry)
        return jnp.where(is_pinned & ~reading.is_hidden, ahead, entry)

    def _ends_wanted(self, sign: Array) -> Array:
        """Whether a stretch with this sign of the derivative ends in a wanted extremum."""
        climb = sign * self.course.direction
        return {"min": climb <= 0, "max": climb >= 0, "any": jnp.bool_(True)}[self.kind]

    def _sign_before(self, state: ExtremumState, is_certain: Array, start: Interval) -> Array:
        """The sign on the near side. If the start is itself stationary, look behind it."""
        x0 = self.course.x0
        mirrored = x0 - 2 * (state.x - x0)
        behind = jnp.sign(self.derivative(mirrored))
        # At the edge of the domain there is no near side, and so no change of sign.
        at_edge = jnp.isnan(self.function(mirrored)) | jnp.isnan(behind)
        is_plain = is_certain & ((state.x == x0) | at_edge)
        first = jnp.where(is_plain, jnp.sign(start.hi), jnp.where(at_edge, 0, behind))
        return jnp.where(state.sign == 0, first, state.sign)

    def _locate(self, found: Array, near: Array, far: Array, sign: Array) -> tuple[Array, Array]:
        """Bisect the few rounding errors that the bounds leave, on the computed derivative."""
        unit = self.course.eps * ia.magnitude(ia.hull(ia.point(near), ia.point(far)))

        def is_wide(bracket: tuple[Array, Array, Array]) -> Array:
            near, far, count = bracket
            return found & (jnp.abs(far - near) > unit) & (count < _BISECTIONS)

        def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            near, far, count = bracket
            middle = near + (far - near) / 2
            is_before = sign * self.derivative(middle) > 0
            return jnp.where(is_before, middle, near), jnp.where(is_before, far, middle), count + 1

        near, far, count = lax.while_loop(is_wide, halve, (near, far, jnp.int32(0)))
        near, far = self.course.clip(near), self.course.clip(far)
        gain = sign * self.course.direction * (self.function(far) - self.function(near))
        return jnp.where(gain >= 0, far, near), count
