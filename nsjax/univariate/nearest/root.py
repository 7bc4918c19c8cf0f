"""The search for the nearest root, and the tests that tell a root from a pole or a jump."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.univariate.nearest.march import Course, Region, View


class RootState(NamedTuple):
    """An iterate before which the function keeps its starting sign.

    Attributes:
        sign: That sign.
        peak: The largest finite |f| so far.
        noise: How far from zero rounding could put f, as last seen away from any jump.
        is_suspect: Whether the iterate may be within rounding of a pole or a jump.
    """

    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    region: Region
    sign: Array
    peak: Array
    noise: Array
    is_suspect: Array


@dataclasses.dataclass(frozen=True, eq=False)
class RootSearch:
    """Algorithm UOA for a function of either sign."""

    function: Callable[[Array], Array]
    course: Course

    def init(self) -> RootState:
        """Step 0."""
        x = self.course.x0
        value = self.function(x)
        status = first_status(
            (~jnp.isfinite(x), Status.NON_FINITE),
            (~self.course.is_valid, Status.INVALID_INPUT),
            (jnp.isnan(value), Status.NON_FINITE),
            (value == 0, Status.SUCCESS),
        )
        return RootState(
            x=x,
            value=value,
            stationarity=jnp.where(value == 0, jnp.zeros_like(x), jnp.inf),
            num_evals=jnp.int32(1),
            status=status,
            region=self.course.first_region(),
            sign=jnp.sign(value),
            peak=jnp.where(jnp.isfinite(value), jnp.abs(value), 0),
            noise=jnp.zeros_like(x),
            is_suspect=jnp.bool_(False),
        )

    def step(self, state: RootState) -> RootState:
        """Steps 1 to 3, or a last Newton step once the root is certain."""
        course, x = self.course, state.x
        view = course.look(x, state.region).oriented(state.sign)
        is_hidden = ~(view.start.lo > 0) & ~(view.start.hi < 0)
        has_flipped = view.start.hi < 0
        is_regular = (view.horizon > 0) & ia.is_bounded(view.span)
        noise = self._noise(state, view)
        found = self._is_root(state, view, is_hidden, is_regular, noise)

        step, region = tree_where(
            is_hidden,
            course.hop(view, state.region),
            course.advance(view, state.region, view.span.lo > 0),
        )
        target = jnp.where(found, self._newton(state, view), course.move(x, step, is_hidden))
        value = self.function(target)
        is_outside = jnp.isnan(value)
        status = first_status(
            (found, Status.SUCCESS),
            (has_flipped, Status.DISCONTINUITY),
            (course.remaining(x) <= 0, Status.NO_ROOT),
            (course.has_escaped(state.value, view), Status.NO_ROOT),
            (is_outside & (is_hidden | course.is_least(step, view)), Status.NON_FINITE),
            (course.is_lost(x, region) | self._has_faded(state, step, value), Status.ROUNDING),
        )
        accept = jnp.where(
            found, jnp.abs(value) <= jnp.abs(state.value), (status == Status.RUNNING) & ~is_outside
        )
        return RootState(
            x=jnp.where(accept, target, x),
            value=jnp.where(accept, value, state.value),
            stationarity=course.stationarity(x, view, found),
            num_evals=state.num_evals + 1,
            status=status,
            region=tree_where(is_outside, course.retreat(step, region), region),
            sign=state.sign,
            peak=jnp.where(
                jnp.isfinite(value), jnp.maximum(state.peak, jnp.abs(value)), state.peak
            ),
            noise=noise,
            is_suspect=is_hidden & (state.is_suspect | ~is_regular),
        )

    def _noise(self, state: RootState, view: View) -> Array:
        """The rounding error in f, together with its change over the last hop or unit."""
        fall = jnp.where(state.region.hop > 0, ia.magnitude(view.slope), jnp.abs(view.slope.lo))
        noise = view.start.hi - view.start.lo + fall * (2 * state.region.hop + view.unit)
        noise = jnp.where(ia.magnitude(view.slope) > 0, noise, 0)
        return jnp.where((view.horizon > 0) & jnp.isfinite(noise), noise, state.noise)

    def _is_root(
        self, state: RootState, view: View, is_hidden: Array, is_regular: Array, noise: Array
    ) -> Array:
        """The paper stops on a small region, which poles and jumps also cause. Ask for more."""
        size = jnp.abs(state.value)
        is_zero_to_rounding = is_hidden & is_regular & ~state.is_suspect
        is_bracketed = self.course.pins(state.x, view, self.course.tol)
        # At a switch the bounds cover both cases, so judge by the value on this side of it.
        at_switch = ~(view.start.lo > 0) | (state.region.hop > 0)
        vanishes = (size < 4 * noise) & (size <= self.course.eps**0.5 * state.peak)
        is_exactly_zero = (view.start.lo == 0) & (view.start.hi == 0)
        return (
            is_zero_to_rounding
            | (is_bracketed & (view.start.lo > 0))
            | (at_switch & vanishes)
            | is_exactly_zero
        )

    def _newton(self, state: RootState, view: View) -> Array:
        """The bounds stop a few rounding errors short. The computed value can do better."""
        slope = jnp.where(view.slope.hi < 0, (view.slope.lo + view.slope.hi) / 2, view.slope.lo / 2)
        step = jnp.clip(-state.sign * state.value / slope, -view.radius, view.radius)
        return self.course.clip(state.x + self.course.direction * step)

    def _has_faded(self, state: RootState, step: Array, value: Array) -> Array:
        """Whether a tail such as exp(-x) has underflowed. Steps to a root would have shrunk."""
        eps, tiny = self.course.eps, float(jnp.finfo(value.dtype).tiny)
        was_faint = jnp.abs(state.value) <= jnp.maximum(eps**3 * state.peak, 1024 * tiny)
        is_long = step > eps**0.5 * jnp.abs(state.x - self.course.x0)
        return (jnp.abs(value) <= 4 * tiny) & was_faint & is_long
