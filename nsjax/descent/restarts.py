"""BFGS with restarts, for functions of the eigenvalues of matrices that are not symmetric.

Descent drives such eigenvalues together, and where they merge the slope is unbounded. BFGS then
crawls, often far from a minimum. As in gradient sampling the way on is a gradient from a little
way off, so a round that has stalled is followed by a new one from a point near the best.

Constraints are met first, since the objective would only hold the search back. After that they
are an exact penalty, and only points that satisfy the inequalities count as the best.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.derivatives import value_and_grad
from nsjax.core.linear import inner, norm, positive, wave
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.descent import metric, stopping
from nsjax.descent.problem import Point, Problem
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.two_point_search import two_point_search
from nsjax.structure.model import Model

# The shares and distances were chosen on random plants of 10 states with 12 gains. Smaller shares
# cost more evaluations for slightly lower values.
# A round has stalled when it gains less than this share of the whole in a window.
_SLOW = 0.02
# A window has this many steps a variable, about what BFGS needs to learn a new kink.
_WINDOW = 2
_SHORTEST_WINDOW = 20
# A round that gains less than this share has failed.
_WORTHWHILE = 0.02
# The relative distance of a restart from the best point, by the failures in a row.
_DISTANCES = (0.05, 0.01, 0.15, 0.5, 1.0)
# The length of a round's first step, relative to that of its start.
_FIRST_STEP = 0.3
# The search ends after this many failures in a row. Without a feasible point it tries for longer.
_PATIENCE = 6
_PATIENCE_FOR_FEASIBILITY = 15
# If each window gains at most this share of the last one, BFGS is converging and not crawling.
_CONVERGING = 0.25
# A slope that has grown by this factor is taken for that of eigenvalues that are merging.
_STEEP = 10
# The penalty's weight is this many times its estimated threshold, and grows by the same factor.
_MARGIN = 4


class _Standing(NamedTuple):
    """A point within the bounds, its objective, and its total violations."""

    x: Array
    objective: Array
    inequalities: Array
    equalities: Array


class _Round(NamedTuple):
    """One run of BFGS. `level` is its value when the window began, and `gain` the last window's."""

    point: Point
    metric: metric.Dense | metric.Limited
    scaled: Array
    steps: Array
    level: Array
    gain: Array


class SearchState(NamedTuple):
    """The state of the search.

    Attributes:
        round: The present run of BFGS. Before its first evaluation `steps` is -1.
        best: The best point.
        optimising: False while no point has satisfied the inequalities.
        weight: The factor on the violations.
        early: The best merit after the first window or round of this stage, and NaN until then.
        level: The best merit when the round began.
        first_slope: The length of the first gradient.
        is_sharp: Whether the last round that gained was crawling on a slope that had grown steep.
        rounds: Rounds ended.
        failures: Those of them, in a row, that gained nothing worthwhile.
        num_evals: Evaluations.
        status: RUNNING, STALLED, or UNBOUNDED if the iterates have run off.
    """

    round: _Round
    best: _Standing
    optimising: Array
    weight: Array
    early: Array
    level: Array
    first_slope: Array
    is_sharp: Array
    rounds: Array
    failures: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.best.x

    @property
    def value(self) -> Array:
        return self.best.objective

    @property
    def stationarity(self) -> Array:
        return jnp.full_like(self.value, jnp.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Restarts:
    """The search on one model, from the start `origin`. It claims nothing about its result."""

    model: Model
    options: QuasiNewton
    problem: Problem
    origin: Array

    @property
    def _has_rows(self) -> bool:
        return self.model.constraints is not None or self.model.equalities is not None

    def _violations(self, y: Array) -> tuple[Array, Array]:
        constraints, equalities, zero = (
            self.model.constraints,
            self.model.equalities,
            jnp.zeros((), y.dtype),
        )
        return (
            zero if constraints is None else jnp.sum(jnp.maximum(constraints(y), 0)),
            zero if equalities is None else jnp.sum(jnp.abs(equalities(y))),
        )

    @functools.cached_property
    def _standing(self) -> Callable[[Array], _Standing]:
        def standing(y: Array) -> _Standing:
            return _Standing(y, self.model.objective(y), *self._violations(y))

        return jax.jit(standing)

    def _merit(self, state: SearchState, at: _Standing) -> Array:
        penalised = at.objective + state.weight * (at.inequalities + at.equalities)
        return jnp.where(state.optimising, penalised, at.inequalities)

    def _evaluate(self, state: SearchState, x: Array) -> Point:
        """The merit of the nearest point within the bounds. It is flat beyond a bound."""

        def merit(x: Array) -> Array:
            y = self.model.project(x)
            if not self._has_rows:
                return self.model.objective(y)
            objective = lax.cond(state.optimising, self.model.objective, lambda y: 0 * y[0], y)
            return self._merit(state, _Standing(y, objective, *self._violations(y)))

        return Point(x, *value_and_grad(merit)(x), jnp.bool_(True))

    def init(self) -> SearchState:
        """The state before any gradient is known."""
        best = self._standing(self.model.project(self.origin))
        point, zero = Point(best.x, best.objective, best.x, jnp.bool_(True)), jnp.int32(0)
        nan = jnp.full_like(best.objective, jnp.nan)
        blank = _Round(point, self.options.first_metric(point), best.x, zero - 1, nan, nan)
        optimising = best.inequalities <= 0
        state = SearchState(
            blank,
            best,
            optimising,
            weight=nan,
            early=nan,
            level=nan,
            first_slope=nan,
            is_sharp=jnp.bool_(False),
            rounds=zero,
            failures=zero,
            num_evals=zero + 1,
            status=first_status(),
        )
        return self._new_stage(state)

    def _new_stage(self, state: SearchState) -> SearchState:
        """Set the scales. The weight makes the start, and small moves outward, look worse."""
        weight = jnp.ones_like(state.value)
        if self._has_rows:
            start, best = self._standing(self.model.project(self.origin)), state.best
            removed = start.inequalities - best.inequalities
            secant = jnp.abs(best.objective - start.objective) / positive(removed)
            weight = _MARGIN * jnp.where(removed > 0, positive(secant), 1 + jnp.abs(best.objective))
        state = state._replace(weight=weight, failures=jnp.int32(0))
        merit = self._merit(state, state.best)
        return state._replace(early=jnp.full_like(merit, jnp.nan), level=merit)

    def step(self, state: SearchState) -> SearchState:
        """One line search, or the evaluation of a restart."""
        last, starting = state.round, state.round.steps < 0
        direction = last.metric.push(last.scaled)
        search = two_point_search(
            functools.partial(self._evaluate, state),
            last.point,
            direction,
            inner(last.point.gradient, direction),
            self.options.sufficient_decrease,
            self.options.curvature,
            accepts_cut=lambda *_: jnp.bool_(False),
            noise=stopping.value_noise(self.problem, last.point, jnp.abs(last.point.gradient)),
            instead=(starting, last.point.x),
            bisect=True,  # tangents say little about a function that behaves like a root
        )
        point = tree_where(starting, search.trial, search.left)
        change = point.gradient - last.point.gradient
        move = metric.Move(
            search.serious & ~starting, search.lower.step, direction, last.scaled, change
        )
        reset = last.metric.reset(starting, self._first_scale(point))
        learnt, scaled = reset.descend(move, point.gradient)
        steps = last.steps + 1
        state = self._with_best(state._replace(num_evals=state.num_evals + search.num_evals), point)

        window_ends = steps % max(_WINDOW * len(point.x), _SHORTEST_WINDOW) == 0
        gain = jnp.where(starting, jnp.nan, last.level - point.value)
        crawls = (gain < _SLOW * self._scale(state)) & ~(gain < _CONVERGING * last.gain)
        level, gain = tree_where(window_ends, (point.value, gain), (last.level, last.gain))
        is_first_window = ((window_ends | ~search.serious) & ~starting) & jnp.isnan(state.early)
        state = state._replace(
            round=_Round(point, learnt, scaled, steps, level, gain),
            first_slope=jnp.where(
                starting & (state.rounds == 0), norm(point.gradient), state.first_slope
            ),
            early=jnp.where(is_first_window, self._merit(state, state.best), state.early),
        )
        arrived = ~state.optimising & (state.best.inequalities <= 0)
        ran_off = stopping.has_run_off(self.problem, point, jnp.max(stopping.lengths(self.origin)))
        ended = ~point.finite | ~(starting | search.serious) | (window_ends & crawls) | arrived
        is_sharp = window_ends & crawls & (norm(point.gradient) > _STEEP * state.first_slope)
        state = when(ended, lambda state: self._restart(state, is_sharp), state)
        unbounded = (ran_off | (search.trial.value == -jnp.inf)) & state.optimising
        return state._replace(
            status=jnp.where(unbounded, jnp.int32(Status.UNBOUNDED), state.status)
        )

    def _first_scale(self, point: Point) -> Array:
        """A modest first step, since a long one can reach the plateau of very high gains."""
        return jnp.sqrt(_FIRST_STEP * positive(norm(point.x)) / positive(norm(point.gradient)))

    def _with_best(self, state: SearchState, point: Point) -> SearchState:
        y, best = self.model.project(point.x), state.best
        if self._has_rows:
            found, state = self._standing(y), state._replace(num_evals=state.num_evals + 1)
        else:
            found = best._replace(x=y, objective=point.value)
        admissible = ~state.optimising | (found.inequalities <= 0)
        better = admissible & (self._merit(state, found) < self._merit(state, best))
        return state._replace(best=tree_where(better, found, best))

    def _scale(self, state: SearchState) -> Array:
        """The gain so far. After a poor start the first fall would dwarf it, so is left out."""
        return state.early - self._merit(state, state.best)

    def _restart(self, state: SearchState, is_sharp: Array) -> SearchState:
        """Judge the round that has ended, and choose the start of the next."""
        merit, worthwhile = self._merit(state, state.best), _WORTHWHILE * self._scale(state)
        failures = jnp.where(state.level - merit > jnp.fmax(worthwhile, 0), 0, state.failures + 1)
        state = state._replace(is_sharp=jnp.where(merit < state.level, is_sharp, state.is_sharp))
        if self._has_rows:
            # The round has fallen well below every feasible point only by leaving them.
            end = self._standing(self.model.project(state.round.point.x))
            violation = state.weight * (end.inequalities + end.equalities)
            too_light = (
                state.optimising & (violation > worthwhile) & (state.round.point.value < merit)
            )
            failures = jnp.where(too_light, state.failures, failures)
            state = state._replace(weight=jnp.where(too_light, _MARGIN, 1) * state.weight)
        state = state._replace(
            rounds=state.rounds + 1, failures=failures, level=self._merit(state, state.best)
        )
        arrived = ~state.optimising & (state.best.inequalities <= 0)
        if self.model.constraints is not None:
            state = when(arrived, lambda s: self._new_stage(s._replace(optimising=arrived)), state)

        x = jnp.where(arrived, state.x, self._next_start(state))
        point = state.round.point._replace(x=self.model.project(x))
        patience = jnp.where(state.optimising, _PATIENCE, _PATIENCE_FOR_FEASIBILITY)
        spent = (state.failures >= patience) | ~jnp.isfinite(state.level)
        return state._replace(
            round=state.round._replace(point=point, steps=jnp.int32(-1)),
            status=first_status((spent, Status.STALLED)),
        )

    def _next_start(self, state: SearchState) -> Array:
        """A fixed, irregular move for each round, in proportion to the variables."""
        # Once every distance has failed, the best point is in the wrong valley.
        centre = jnp.where(state.failures < len(_DISTANCES), state.x, self.origin)
        sizes = jnp.maximum(jnp.abs(centre), jnp.abs(centre - self.origin))
        typical = positive(norm(sizes)) / len(sizes) ** 0.5
        distance = jnp.asarray(np.array(_DISTANCES), sizes.dtype)[state.failures % len(_DISTANCES)]
        direction = wave(len(sizes), sizes.dtype, state.rounds.astype(sizes.dtype))
        return centre + distance * jnp.hypot(sizes, typical) * direction
