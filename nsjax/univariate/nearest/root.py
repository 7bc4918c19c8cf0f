"""The search for the nearest root of any entry of a function.

The paper stops on a small trust region, which a pole or a jump also causes. Here a root needs one
of two kinds of evidence: the bounding lines prove a change of sign, or the function is zero to
rounding and is clearly not so nearby.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.univariate.nearest.bounds import LinearBounds
from nsjax.univariate.nearest.march import LONGEST_HIDDEN, March, TrustRegion

# Beside a jump, a value counts as zero if it is within this multiple of its noise.
_NOISE_MULTIPLE = 4
# A function is clearly not zero where it exceeds its rounding error by this factor.
_CLEAR_FACTOR = 8
# How many distances on each side of a zero are sampled for such a value.
_SAMPLE_DISTANCES = 4
# Newton steps with slopes that agree to this relative width take a narrow bracket to rounding.
_SLOPE_AGREEMENT = 2.0**-8
_NEWTON_STEPS = 2


class Entries(NamedTuple):
    """What the search remembers of each entry of the function.

    Attributes:
        value: At the iterate.
        sign: The sign that it has kept so far, or 0 while it leaves a root.
        peak: Its largest finite size so far.
        noise: How far from zero rounding could put it, as last seen away from any jump.
        at_jump: Whether the iterate may be within rounding of a pole or a jump.
        may_skip: Whether a root at the start would be passed over.
    """

    value: Array
    sign: Array
    peak: Array
    noise: Array
    at_jump: Array
    may_skip: Array


class RootState(NamedTuple):
    """An iterate before which no entry has a root.

    Attributes:
        which: The entry that has the root, or that holds the search back.
        resume: Once a root is found, a point from which to leave it.
    """

    x: Array
    stationarity: Array
    num_evals: Array
    status: Array
    region: TrustRegion
    entries: Entries
    which: Array
    resume: Array

    @property
    def value(self) -> Array:
        return entry(self.entries.value, self.which)


class _Newton(NamedTuple):
    x: Array
    value: Array
    num_steps: Array


def entry(tree: ArrayTree, index: Array) -> Any:
    """One entry of each vector in a tree. A scalar stands for all entries."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False) if leaf.ndim else leaf,
        tree,
    )


def _least(values: Array) -> Array:
    return lax.argmin(values, 0, jnp.int32) if values.ndim else jnp.int32(0)


@dataclasses.dataclass(frozen=True, eq=False)
class RootSearch:
    """Algorithm UOA for a function of either sign, whose result is a scalar or a vector."""

    function: Callable[[Array], Array]
    march: March

    def init(self, skip_start: Array) -> RootState:
        """Step 0."""
        x = self.march.x0
        value = self.function(x)
        is_zero, status = value == 0, self.march.first_status(value)
        found = (status == Status.RUNNING) & jnp.any(is_zero) & ~skip_start
        entries = Entries(
            value=value,
            sign=jnp.sign(value),
            peak=jnp.where(jnp.isfinite(value), jnp.abs(value), 0),
            noise=jnp.zeros_like(value),
            at_jump=jnp.zeros_like(is_zero),
            may_skip=skip_start & ~is_zero,
        )
        return RootState(
            x=x,
            stationarity=jnp.where(found, jnp.zeros_like(x), jnp.inf),
            num_evals=jnp.int32(1),
            status=jnp.where(found, jnp.int32(Status.SUCCESS), status),
            region=self.march.first_region(),
            entries=entries,
            which=_least(jnp.abs(value)),
            resume=x,
        )

    def step(self, state: RootState) -> RootState:
        """Steps 1 to 3, or the last Newton steps once a root is certain."""
        return self.step_within(state, self.march.bound(state.x, state.region))

    def step_within(self, state: RootState, bounds: LinearBounds) -> RootState:
        """The step, given its bounds."""
        march, x = self.march, state.x
        entries = self._with_signs(state, bounds)
        bounds = bounds.oriented(entries.sign)
        is_positive = bounds.start.lo > 0
        is_hidden = ~is_positive & ~(bounds.start.hi < 0) & (entries.sign != 0)
        entries = self._with_noise(entries, state.region, bounds, is_hidden)
        steps, is_probe, step, region = self._plan(state, bounds, entries, is_hidden)

        width = march.bracket_width(x, bounds)
        is_proved = (is_hidden & ~entries.at_jump & jnp.isfinite(bounds.latest)) | (
            is_positive & (steps <= step) & self._is_settled(x, bounds, entries, width)
        )
        # Beside a jump the bounds cover both cases, so the value on this side of it must decide.
        is_small = (is_hidden & ~entries.at_jump) | (
            (entries.at_jump | state.entries.at_jump) & self._vanishes(entries)
        )
        is_root, num_samples = self._confirm(x, bounds, entries, is_proved, is_small)
        has_faded = is_hidden & ~entries.at_jump & ~is_root
        has_jumped = (bounds.start.hi < 0) & (entries.sign != 0) & ~is_root
        found = jnp.any(is_root)

        target = march.move(x, step, is_probe)
        value = self.function(target)
        has_left = jnp.any(jnp.isnan(value))
        is_through = jnp.all(bounds.span.lo > 0) & (march.remaining(target) <= 0) & ~has_left
        is_lost = jnp.any(has_faded) | march.is_lost(x, region)
        status = first_status(
            (found, Status.SUCCESS),
            (jnp.any(has_jumped), Status.DISCONTINUITY),
            (is_through | (march.remaining(x) <= 0), Status.NO_ROOT),
            (march.has_escaped(entries.value, bounds), Status.NO_ROOT),
            (
                has_left & march.is_blocked(step, bounds, is_probe),
                march.unless_overflowed(x, Status.NON_FINITE),
            ),
            (is_lost, march.unless_overflowed(x, Status.ROUNDING)),
        )
        has_failed = has_jumped | has_faded | jnp.isnan(value)
        index = _least(jnp.where(is_root, -1, jnp.where(has_failed & ~found, -1, steps)))
        is_accepted = ((status == Status.RUNNING) & ~has_left) | (is_through & ~found)
        moved = RootState(
            x=jnp.where(is_accepted, target, x),
            stationarity=march.stationarity(entry(width, index), found),
            num_evals=state.num_evals + 1 + num_samples,
            status=status,
            region=tree_where(has_left, march.after_exit(step, region), region),
            entries=entries._replace(value=jnp.where(is_accepted, value, entries.value)),
            which=index,
            resume=x + march.direction * entry(self._past_root(bounds), index),
        )
        return self._polish(moved, entry(bounds, index), found)

    def leave(self, state: RootState) -> RootState:
        """Go on from a root or a jump of a scalar function, at which the search has stopped."""
        entries = state.entries._replace(sign=jnp.zeros_like(state.entries.sign))
        region = self.march.after_probe(self.march.resolution(state.resume), state.region)
        return state._replace(x=state.resume, status=first_status(), region=region, entries=entries)

    def _with_signs(self, state: RootState, bounds: LinearBounds) -> Entries:
        """Drop the sign of an entry at a root that is skipped, and take up a new one beyond it."""
        entries = state.entries
        is_near = self.march.travelled(state.x) <= self.march.start_radius
        keeps_sign = ia.excludes_zero(bounds.start) & (entries.sign * bounds.start.lo > 0)
        skips = entries.may_skip & is_near & ~keeps_sign
        # At the edge of a root's rounding the sign flickers, so ask for more than a certain one.
        is_clear = ia.absolute(bounds.start).lo > jnp.where(
            jnp.isfinite(bounds.rounding), bounds.rounding, 0
        )
        sign = jnp.where(skips, 0, entries.sign)
        sign = jnp.where((sign == 0) & is_clear, jnp.sign(bounds.start.hi), sign)
        return entries._replace(sign=sign, may_skip=entries.may_skip & is_near & ~skips)

    def _with_noise(
        self, entries: Entries, region: TrustRegion, bounds: LinearBounds, is_hidden: Array
    ) -> Entries:
        """The noise is the rounding error in f, and its change over the last probe or rounding."""
        steepest, size = ia.magnitude(bounds.slope), jnp.abs(entries.value)
        fall = jnp.where(region.probe > 0, steepest, jnp.abs(bounds.slope.lo))
        noise = bounds.rounding + fall * (2 * region.probe + bounds.resolution)
        noise = jnp.where(steepest > 0, noise, 0)
        is_continuous = (bounds.horizon > 0) & ia.is_bounded(bounds.span)
        return entries._replace(
            peak=jnp.where(jnp.isfinite(size), ia.either_larger(size, entries.peak), entries.peak),
            noise=jnp.where((bounds.horizon > 0) & jnp.isfinite(noise), noise, entries.noise),
            at_jump=is_hidden & (entries.at_jump | ~is_continuous) & ~ia.is_zero(bounds.start),
        )

    def _plan(
        self, state: RootState, bounds: LinearBounds, entries: Entries, is_hidden: Array
    ) -> tuple[Array, Array, Array, TrustRegion]:
        """The step that each entry allows, whether any probes, the step, and the next region."""
        march, is_leaving = self.march, entries.sign == 0
        probes = is_hidden | (is_leaving & ~march.can_cross_zeros(state.x, bounds))
        is_clear = (bounds.span.lo > 0) | (is_leaving & (bounds.span.lo == 0))
        reach = jnp.where(probes, bounds.radius, march.reach(bounds, is_clear))
        probe = jnp.max(jnp.where(probes, march.probe_length(bounds, state.region), 0))
        steps = jnp.where(probes, probe, bounds.resolution + reach)
        step, is_probe = jnp.min(steps), jnp.any(probes)
        advanced = march.advance(bounds, state.region, jnp.min(reach))[1]
        region = tree_where(is_probe, march.after_probe(step, state.region), advanced)
        return steps, is_probe, step, region

    def _is_settled(self, x: Array, bounds: LinearBounds, entries: Entries, width: Array) -> Array:
        """Whether a root ahead is bracketed so well that the Newton steps can finish."""
        march = self.march
        slopes_agree = bounds.slope.lo >= (1 + _SLOPE_AGREEMENT) * bounds.slope.hi
        is_at_start = march.travelled(x) + bounds.earliest <= march.start_radius
        is_narrow = (width <= march.tol) | (march.is_narrow(width) & slopes_agree)
        is_within_limit = bounds.latest <= march.remaining(x)
        return is_narrow & is_within_limit & ~(entries.may_skip & is_at_start)

    def _vanishes(self, entries: Entries) -> Array:
        """Whether the computed value is within its noise of zero, and far below earlier ones."""
        size = jnp.abs(entries.value)
        is_noise = size < _NOISE_MULTIPLE * entries.noise
        return is_noise & (size <= self.march.eps**0.5 * entries.peak) & (entries.sign != 0)

    def _confirm(
        self, x: Array, bounds: LinearBounds, entries: Entries, is_proved: Array, is_small: Array
    ) -> tuple[Array, Array]:
        """Which entries have a root here, and the evaluations that it took to tell.

        A value is also zero to rounding where a tail has died away, or where the rounding error
        has grown to the size of the function. At a root the function has fallen steeply to zero,
        or it is clear of zero on both sides.
        """
        march = self.march
        shares = np.geomspace(march.eps**0.5, LONGEST_HIDDEN, _SAMPLE_DISTANCES)
        offsets = np.concatenate([-shares, shares]).astype(x.dtype)

        def sampled(_: Any) -> tuple[Array, Array]:
            sizes = jnp.abs(lax.map(self.function, x + march.direction * march.extent(x) * offsets))
            # What the rounding of x explains is no error of the function's.
            own = bounds.rounding - 2 * bounds.resolution * ia.magnitude(bounds.slope)
            error = ia.either_larger(jnp.where(entries.at_jump, 0, own), jnp.abs(entries.value))
            error += jnp.finfo(x.dtype).tiny
            behind, ahead = jnp.split(sizes > _CLEAR_FACTOR * error[None], 2)
            is_isolated = behind[0] | (jnp.any(behind, 0) & jnp.any(ahead, 0))
            return is_proved | (is_small & is_isolated), jnp.int32(len(offsets))

        return when(jnp.any(is_small & ~is_proved), sampled, (is_proved, jnp.int32(0)))

    def _past_root(self, bounds: LinearBounds) -> Array:
        """The step to a root that is bracketed ahead, and just beyond it."""
        return jnp.where((bounds.start.lo > 0) & jnp.isfinite(bounds.latest), bounds.beyond, 0)

    def _polish(self, state: RootState, bounds: LinearBounds, found: Array) -> RootState:
        """The bounds stop some rounding errors short. Newton steps on computed values do better."""
        march, index, sign = self.march, state.which, entry(state.entries.sign, state.which)
        low, high = bounds.slope
        slope = sign * jnp.where(ia.excludes_zero(bounds.slope), (low + high) / 2, low / 2)

        def is_rough(carry: _Newton) -> Array:
            is_exact = (entry(carry.value, index) == 0) & (march.remaining(carry.x) >= 0)
            return found & ~is_exact & (carry.num_steps < _NEWTON_STEPS)

        def newton(carry: _Newton) -> _Newton:
            x, value, count = carry
            step = jnp.clip(-entry(value, index) / slope, -bounds.radius, bounds.radius)
            target = march.clip(x + march.direction * jnp.where(jnp.isnan(step), 0, step))
            new = self.function(target)
            is_better = jnp.abs(entry(new, index)) <= jnp.abs(entry(value, index))
            return _Newton(*tree_where(is_better, (target, new), (x, value)), count + 1)

        x, value, count = lax.while_loop(
            is_rough,
            newton,
            _Newton(state.x, state.entries.value, jnp.int32(0)),
        )
        status = first_status(
            (found & ~jnp.isfinite(entry(value, index)), Status.NON_FINITE),
            (found & (march.remaining(x) < 0), Status.NO_ROOT),  # a probe went past the limit
            (True, state.status),
        )
        return state._replace(
            x=x,
            num_evals=state.num_evals + count,
            status=status,
            entries=state.entries._replace(value=value),
        )
