"""The march for a scalar function, which ends as soon as it has a bracket with one root.

Where a step suggests that the function falls, a plain value looks ahead for a change of sign. The
next step then bounds the slopes between all points of that bracket, and not only from its start.
If none is positive, the first root is left to Chandrupatla's method, which is far cheaper.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import when
from nsjax.univariate.chandrupatla import ENOUGH_STEPS, Chandrupatla, Sample, either
from nsjax.univariate.nearest.bounds import LinearBounds
from nsjax.univariate.nearest.march import NARROW_ULPS
from nsjax.univariate.nearest.root import RootSearch, RootState

# The look ahead goes this many times as far as the root of the last secant.
_OVERSHOOT = 2
# Within this multiple of its noise, the function is zero to rounding.
_BLUR = 4


class Bracket(NamedTuple):
    """Two samples of the function, of which the first has the sign of the start.

    Attributes:
        is_proved: Whether the first root lies between them, and others only on a stretch of zeros.
        may_be_level: Whether there may be such a stretch.
    """

    near: Sample
    far: Sample
    is_proved: Array
    may_be_level: Array


class _State(NamedTuple):
    search: RootState
    bracket: Bracket

    @property
    def x(self) -> Array:
        return self.search.x

    @property
    def value(self) -> Array:
        return self.search.value

    @property
    def stationarity(self) -> Array:
        return self.search.stationarity

    @property
    def num_evals(self) -> Array:
        return self.search.num_evals

    @property
    def status(self) -> Array:
        return jnp.where(self.bracket.is_proved, jnp.int32(Status.SUCCESS), self.search.status)


@dataclasses.dataclass(frozen=True, eq=False)
class MonotoneSearch:
    """A `RootSearch` on bounds that are derived from the program."""

    search: RootSearch

    def init(self, skip_start: Array) -> _State:
        """Look as far as the limit, or without one across the first region."""
        march, state = self.search.march, self.search.init(skip_start)
        length = jnp.where(jnp.isinf(march.limit), march.first_radius, march.remaining(state.x))
        return self._look(state, length, state.status == Status.RUNNING)

    def step(self, state: _State) -> _State:
        """Bound a bracket if there is one, and otherwise march. Both share the code for bounds."""
        search, bracket = state
        has_bracket = search.entries.sign * bracket.far.value < 0
        region = search.region._replace(radius=jnp.where(has_bracket, 0, search.region.radius))
        until = jnp.where(has_bracket, bracket.far.x, search.x)
        bounds = self.search.march.bound(search.x, region, until)
        return lax.cond(has_bracket, self._judge, self._march, state, bounds)

    def _judge(self, state: _State, bounds: LinearBounds) -> _State:
        search, bracket = state
        rise = bounds.oriented(search.entries.sign).slope.hi
        is_proved = (rise <= 0) & (bounds.horizon > bounds.radius)
        far = bracket.far._replace(value=jnp.where(is_proved, bracket.far.value, 0))
        return _State(search, Bracket(bracket.near, far, is_proved, rise == 0))

    def _march(self, state: _State, bounds: LinearBounds) -> _State:
        march, before = self.search.march, state.search
        after = self.search.step_within(before, bounds)
        sign, step = after.entries.sign, march.direction * (after.x - before.x)
        bounds, value = bounds.oriented(sign), sign * after.value
        advances = (after.status == Status.RUNNING) & (bounds.start.lo > 0)

        # Any root will do in a bracket that is as narrow as the rounding of x, where a line has led
        # straight to it, or as the rounding of the function, which ends the march.
        narrow = NARROW_ULPS * march.resolution(after.x)
        is_continuous = step + narrow < ia.either_smaller(bounds.radius, bounds.horizon)
        has_landed = advances & is_continuous & ia.is_bounded(bounds.span)
        has_landed &= value < -bounds.slope.lo * narrow / 2
        blur = _BLUR * after.entries.noise
        is_blurred = (after.status == Status.SUCCESS) & (value != 0) & ~after.entries.at_jump
        across = jnp.sign(value) * blur / ia.magnitude(bounds.slope)
        is_blurred &= jnp.isfinite(across)

        drop = ia.either_larger(sign * before.value - value, 0)
        falls = advances & (value > 0) & ((bounds.slope.hi <= 0) | (drop > value))
        past_bound = jnp.where(jnp.isinf(bounds.latest), after.region.radius, bounds.beyond - step)
        length = ia.either_smaller(_OVERSHOOT * step * (value / drop), past_bound)
        length = jnp.where(is_blurred, across, jnp.where(has_landed, narrow, length))
        after, bracket = self._look(after, length, has_landed | is_blurred | falls)

        here, there = bracket.near, bracket.far
        near = either(value > 0, here, either(is_blurred, there, Sample(before.x, before.value)))
        far = either(is_blurred & (value < 0), here, there)
        is_narrow = has_landed | (is_blurred & (jnp.abs(there.value) < 2 * blur))
        is_proved = is_narrow & (sign * near.value > 0) & (sign * far.value < 0)
        return _State(after, bracket._replace(near=near, far=far, is_proved=is_proved))

    def _look(self, state: RootState, length: Array, is_wanted: Array) -> _State:
        """A far end that is not evaluated has the value 0."""
        x = self.search.march.move(state.x, length, jnp.bool_(False))
        entries, no = state.entries, jnp.bool_(False)
        is_wanted &= (entries.sign != 0) & ~entries.may_skip
        value = when(is_wanted, lambda _: self.search.function(x), jnp.zeros_like(x))
        state = state._replace(num_evals=state.num_evals + is_wanted.astype(jnp.int32))
        return _State(state, Bracket(Sample(state.x, state.value), Sample(x, value), no, no))

    def finish(self, solution: Solution, noise: Array, bracket: Bracket) -> tuple[Solution, Array]:
        """The solution and its noise, once a proved bracket is closed."""
        sign = jnp.sign(bracket.near.value)
        ends = bracket.near, either(bracket.is_proved, bracket.far, bracket.near)
        near, far = (end._replace(value=sign * end.value) for end in ends)
        root = Chandrupatla(
            lambda x: sign * self.search.function(x),
            near,
            far,
            self.search.march.tol,
            bracket.may_be_level,
        ).run(ENOUGH_STEPS)
        # The bounds rule out a jump, but not a hole in the domain.
        is_hole = bracket.is_proved & (root.status == Status.NON_FINITE)
        width = self.search.march.stationarity(root.width, ~is_hole)
        x, value, width, noise = (
            jnp.where(bracket.is_proved, new, old)
            for new, old in (
                (root.x, solution.x),
                (sign * root.value, solution.value),
                (width, solution.stationarity),
                (root.gap, noise),
            )
        )
        finished = dataclasses.replace(
            solution,
            x=x,
            value=value,
            success=solution.success & ~is_hole,
            status=jnp.where(is_hole, root.status, solution.status),
            num_evals=solution.num_evals + root.num_steps,
            stationarity=width,
        )
        return finished, noise
