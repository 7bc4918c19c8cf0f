"""A search on an interval that does not take rounding errors for a minimum, or for a pole.

Next to a removable singularity, such as that of `(x**t - 1) / t`, values and slopes are noise, and
a bracket closes anywhere. So a bracket that closes on neither a kink nor a smooth minimum, or after
the search has met such a hole, is confirmed by samples some way off on each side. If one of them
is lower, the search goes on from there. It also does so, once, from a sample that still slopes away
and is higher by no more than noise could explain.

A value of minus infinity may be the logarithm of something that has rounded to zero. It counts as
high, as NaN does, and shows that there is no minimum only if the function falls all the way to it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.precision import few_digits
from nsjax.core.status import Status, first_status
from nsjax.univariate.bracket import noise_of
from nsjax.univariate.evaluation import Evaluation
from nsjax.univariate.gill_murray import Safeguarded, SearchState, Task

# At a smooth minimum the curvature may be this many times what the first three values suggest.
_CURVATURE = 16
# A second pair of samples lies at this share of the distance, for a minimum close to the noise.
_NEARER = 0.25


class ConfirmedState(NamedTuple):
    """A search, and what is known beyond its bracket.

    Attributes:
        search: The search.
        side: Where the next sample confirms, in units of `confirming_distance`, or else 0.
        claim: The status that awaits confirmation.
        has_hole: Whether the function was not finite at the first point inside the interval.
        may_climb: Whether it may still leave a dip of the noise for a higher sample.
        stationarity: That of the search, as it was before any such sample.
        pit: The latest point with the value minus infinity, or NaN.
    """

    search: SearchState
    side: Array
    claim: Array
    has_hole: Array
    may_climb: Array
    stationarity: Array
    pit: Array

    @property
    def x(self) -> Array:
        return jnp.where(self.status == Status.UNBOUNDED, self.pit, self.search.x)

    @property
    def value(self) -> Array:
        return jnp.where(self.status == Status.UNBOUNDED, -jnp.inf, self.search.value)

    @property
    def num_evals(self) -> Array:
        return self.search.num_evals

    @property
    def status(self) -> Array:
        return self.search.status


def confirming_distance(x: Array, lower: Array, upper: Array) -> Array:
    """So far from x, a function that keeps a quarter of its digits shows its true slope."""
    return few_digits(float(jnp.finfo(x.dtype).eps)) * (jnp.abs(x) + jnp.minimum(upper - lower, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Confirmed:
    """A method on the interval from `lower` to `upper`."""

    method: Safeguarded
    task: Task
    lower: Array
    upper: Array

    def init(self, inner: Array) -> ConfirmedState:
        """Start from the ends and a point between them, so that a plateau hides no end."""
        points = jnp.stack([self.lower, inner, self.upper])
        sides = jnp.asarray([1, 1, -1], inner.dtype)
        rows = lax.map(lambda pair: self.task.evaluator.evaluate(*pair), (points, sides))
        is_pit = rows.total.value == -jnp.inf
        search = self.method.init(self.task, _walled(rows))
        pit = jnp.where(is_pit[1], inner, jnp.where(is_pit[0], self.lower, self.upper))
        pit = jnp.where(jnp.any(is_pit), pit, jnp.nan)
        status = first_status(
            ((search.status == Status.NON_FINITE) & jnp.any(is_pit), Status.UNBOUNDED),
            (True, search.status),
        )
        search = search._replace(status=status)
        side, has_hole = jnp.zeros_like(inner), ~jnp.isfinite(rows.total.value[1])
        return ConfirmedState(search, side, status, has_hole, has_hole, search.stationarity, pit)

    def step(self, state: ConfirmedState) -> ConfirmedState:
        """One evaluation: a step of the search, or a sample that confirms its end."""
        method, task, x = self.method, self.task, state.search.x
        search, trial = method.choose(
            task, state.search, method.propose(task, state.search.bracket)
        )
        far = x + state.side * confirming_distance(x, self.lower, self.upper)
        trial = jnp.where(state.side == 0, trial, jnp.clip(far, self.lower, self.upper))
        u = task.evaluator.evaluate(trial, jnp.ones_like(trial))
        pit = jnp.where(u.total.value == -jnp.inf, trial, state.pit)
        # Where f still falls away from x, yet is higher, x lies in a dip of the noise.
        slope = jnp.zeros_like(x) if u.total.slope is None else u.total.slope
        dips = state.has_hole & (state.claim == Status.SUCCESS) & (state.side * slope < 0)
        rise = u.total.value - search.value
        climbs = dips & state.may_climb & (rise > 0) & (rise <= _deepest_dip(search))
        search = method.enter(task, _raised(search, jnp.where(climbs, rise, 0)), _walled(u))

        confirms = (state.side != 0) & (search.x == x)
        is_blocked = search.status == Status.NON_FINITE
        falls_in = is_blocked & ((search.bracket.a.t == pit) | (search.bracket.b.t == pit))
        is_noisy = state.has_hole | self._is_rough(search)
        is_doubtful = is_blocked | ((search.status == Status.SUCCESS) & is_noisy)
        first = (is_doubtful & ~falls_in).astype(x.dtype)
        following = jnp.where(state.side == -1, _NEARER, jnp.minimum(-state.side, 0))
        side = jnp.where(confirms, following, first)
        claim = jnp.where(confirms, state.claim, search.status)
        claim = jnp.where(confirms & dips, jnp.int32(Status.ROUNDING), claim)
        status = first_status(
            (side != 0, Status.RUNNING),
            (falls_in & ~confirms, Status.UNBOUNDED),
            (True, claim),
        )
        stationarity = jnp.where(confirms, state.stationarity, search.stationarity)
        search = self._opened(search, side)._replace(status=status)
        may_climb = state.may_climb & ~climbs
        return ConfirmedState(search, side, claim, state.has_hole, may_climb, stationarity, pit)

    def _is_rough(self, search: SearchState) -> Array:
        """Whether the values in the bracket differ as they do at no kink or smooth minimum."""
        a, b, x = search.bracket[:3]
        rise = jnp.maximum(a.total.value, b.total.value) - x.total.value
        curved = _CURVATURE * search.scale * ((b.t - a.t) / (self.upper - self.lower)) ** 2
        is_rough = (rise > noise_of(x) + curved) & (self.lower < x.t) & (x.t < self.upper)
        for left, right in zip((a.on, *a.top), (b.on, *b.top), strict=True):
            is_rough &= jnp.all(left == right)
        return is_rough

    def _opened(self, search: SearchState, side: Array) -> SearchState:
        """The search with a bracket from x to the end of the interval on this side, if any."""
        bracket = search.bracket

        def moved(end: Evaluation, opens: Array, limit: Array) -> Evaluation:
            t = jnp.where(opens, limit, end.t)
            value = jnp.where(opens, jnp.inf, end.total.value)
            return end._replace(t=t, total=end.total._replace(value=value))

        # The near end is x itself, or so close that it stands for x.
        a, b = moved(bracket.a, side < 0, self.lower), moved(bracket.b, side > 0, self.upper)
        before_last = jnp.where(side == 0, bracket.before_last, jnp.inf)
        return search._replace(bracket=bracket._replace(a=a, b=b, before_last=before_last))


def _deepest_dip(search: SearchState) -> Array:
    """A point that is lower by more than half the digits is never given up."""
    size = search.bracket.x.size
    return float(jnp.finfo(size.dtype).eps) ** 0.5 * size


def _raised(search: SearchState, rise: Array) -> SearchState:
    x = search.bracket.x
    x = x._replace(total=x.total._replace(value=x.total.value + rise))
    return search._replace(bracket=search.bracket._replace(x=x))


def _walled(sample: Evaluation) -> Evaluation:
    value = sample.total.value
    return sample._replace(
        total=sample.total._replace(value=jnp.where(value == -jnp.inf, -value, value))
    )
