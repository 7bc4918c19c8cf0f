"""The parts of a bundle step, which `Bundle` takes always and `QuasiNewton` when it stalls."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner
from nsjax.core.trees import tree_where
from nsjax.descent import cuts, stopping
from nsjax.descent import state as descent
from nsjax.descent.problem import Method, Point, Problem
from nsjax.descent.state import DescentState
from nsjax.descent.subproblem import excess_error, solve_subproblem
from nsjax.descent.two_point_search import Search, two_point_search

# Downward curvature is forgotten at this rate as the iterate moves on.
_FADING = 0.9
# Proximity control. The proximal step follows the last step's length, times the first factor if f
# fell by at least half of the prediction, or the second if no null step was needed.
_GROWTH_IF_PREDICTED, _GROWTH_IF_DIRECT = 3, 1.5
# It changes by no more than this factor at once, as in Kiwiel's rule.
_LARGEST_CHANGE = 10
# It is halved after this many null steps, if f has risen by so many times the predicted decrease.
_NULL_STEPS, _OVERSHOOT = 3, 10
# A line search resolves at least this fraction of the smallest decrease worth looking for.
_SEARCH_RESOLUTION = 1e-6
# A cut is charged in full for its distance up to this many times that decrease.
_KNEE = 3


class Rules(NamedTuple):
    """The paper's m_L and m_R, its alpha-function, and a factor on that function's beta."""

    sufficient_decrease: Array | float
    curvature: Array | float
    alpha: str = "general"
    locality: float = 1.0


class LineSearchMethod(Method):
    """A method whose step is one line search, and then an update that evaluates nothing."""

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one."""
        return stopping.default_tol(eps)

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one."""
        return descent.default_steps(dimension)

    @abc.abstractmethod
    def search(
        self, problem: Problem, state: DescentState, instead: tuple[Array, Array] | None = None
    ) -> Search:
        """The line search. `instead` is that of `two_point_search`."""

    @abc.abstractmethod
    def update(self, problem: Problem, search: Search, state: DescentState) -> DescentState:
        """The state after that search, with the next direction."""

    def step(self, problem: Problem, state: DescentState) -> DescentState:
        """One line search, and the next direction."""
        return self.update(problem, self.search(problem, state), state)


def search_line(
    problem: Problem,
    state: DescentState,
    rules: Rules,
    instead: tuple[Array, Array] | None,
    largest_error: Array | float = jnp.inf,
) -> Search:
    """The line search. It may end with a null step only if the cut's alpha is small enough."""
    locality = _locality(problem, state, rules)

    def accepts_cut(left: Point, trial: Point) -> Array:
        cut = cuts.cut_from(trial, left, trial.gradient, state.constraint_weight)
        error = cuts.alpha(rules.alpha, cut, left, locality)
        excess = excess_error(state, error)
        cuts_off = inner(cut.gradient, state.direction) - excess >= rules.curvature * state.slope
        return cuts_off & (error <= largest_error)  # (11c)

    return two_point_search(
        problem.evaluate,
        state.point,
        state.direction,
        state.slope,
        rules.sufficient_decrease,
        rules.curvature,
        accepts_cut,
        noise=state.resolution * jnp.minimum(_SEARCH_RESOLUTION, problem.eps / problem.tol),
        instead=instead,
    )


def adapt_reach(state: DescentState, search: Search) -> DescentState:
    """Proximity control after Kiwiel (1990): trust the model as far as it has proved right."""
    length, start = search.lower.step, state.point
    agreement = (search.left.value - start.value) / (length * state.slope)
    growth = jnp.where(state.null_steps == 0, _GROWTH_IF_DIRECT, 1)
    growth = jnp.where(agreement > 0.5, _GROWTH_IF_PREDICTED, growth)
    after_move = jnp.clip(length * growth, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    null_steps = jnp.where(length > 0, 0, state.null_steps + 1)
    overshot = search.trial.value - start.value > _OVERSHOOT * -state.slope
    shorten = (null_steps >= _NULL_STEPS) & (overshot | (search.trial.feasible != start.feasible))
    ratio = jnp.where(length > 0, after_move, jnp.where(shorten, 0.5, 1))
    return state._replace(reach=ratio * state.reach, null_steps=jnp.where(shorten, 0, null_steps))


def next_subproblem(
    problem: Problem, state: DescentState, search: Search, rules: Rules, fresh: Array
) -> DescentState:
    """Add the search's cut, or start a `fresh` bundle, and solve the subproblem."""
    point = state.point
    source = tree_where(fresh | ~search.found, point, search.trial)
    cut = cuts.cut_from(source, point, state.metric.pull(source.gradient), state.constraint_weight)
    bundle = cuts.add(cuts.cleared(fresh, state.cuts), cut, point)
    if rules.alpha == "general":
        fading = jnp.where(fresh, 0, jnp.where(search.lower.step > 0, _FADING, 1))
        seen = cuts.concavity(bundle, point, state.resolution)
        state = state._replace(concavity=jnp.maximum(fading * state.concavity, seen))
    errors = cuts.alpha(rules.alpha, bundle.rows, point, _locality(problem, state, rules))
    state = state._replace(reach=jnp.where(fresh, 1, state.reach))
    answer = solve_subproblem(problem, state, bundle, errors)
    return state._replace(
        cuts=bundle._replace(face=answer.face),
        reach=answer.reach,
        scaled=answer.scaled,
        slope=answer.slope,
        stationarity=answer.stationarity,
    )


def _locality(problem: Problem, state: DescentState, rules: Rules) -> cuts.Locality:
    """The paper's beta, chosen to confine a certificate to the relative distance tol**(1/3)."""
    beta = rules.locality * problem.tol ** (1 / 3)
    if rules.alpha == "general":
        beta = beta * stopping.value_scale(state.point, state.variation)
    # Twice the downward curvature seen, so that a cut which lies above f is charged beyond that.
    return cuts.Locality(beta, _KNEE * rules.locality * state.resolution, 2 * state.concavity)
