"""Mifflin's bundle method."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from nsjax.core.inputs import check_choice, check_count, check_range
from nsjax.core.linear import inner, matvec
from nsjax.core.trees import when
from nsjax.descent import bundle_steps, cuts, metric, stopping
from nsjax.descent import state as descent
from nsjax.descent.problem import Point, Problem
from nsjax.descent.state import DescentState
from nsjax.descent.two_point_search import Search

# f is smooth along a step if the trapezoidal rule is right to this fraction of its curvature.
_SMOOTH = 0.02
# One update may change the metric along a step by at most this factor.
_LARGEST_UPDATE = 1e4
# The constraint is rescaled when its multiplier leaves this range, by at most the given factor.
_LEAST_MULTIPLIER, _LARGEST_MULTIPLIER, _LARGEST_RESCALING = 0.01, 0.3, 100
_AIMED_MULTIPLIER = 0.1


@dataclasses.dataclass(frozen=True)
class Bundle(bundle_steps.LineSearchMethod):
    """Mifflin's bundle method, for nonconvex functions and inequality constraints.

    It models f by cuts from nearby gradients, and takes each direction from a quadratic program.
    Choose it for `constraints`, since every iterate is feasible and f is never evaluated outside
    them, or when evaluations are expensive: it needs the fewest on most small problems.

    Attributes:
        metric: The matrix G_k. "identity" is the identity under an adaptive weight. "variable"
            also learns curvature by BFGS, which pays for ill-conditioned smooth pieces.
        alpha: The alpha-function. "general" suits any f, "convex" is that of Lemma 1 and is valid
            for convex problems only, and "gradient" is that of section 5.
        bundle_size: How many cuts are kept. By default, all that can be active up to 200 variables.
        sufficient_decrease: m_L in (11b).
        curvature: m_R in (11c).
        locality: A factor on the automatic beta of the alpha-function. A larger one
            trusts distant cuts less. It does nothing with `alpha="convex"`, which has no beta.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> cost, inside = lambda x: jnp.abs(x - 2).sum(), lambda x: x @ x - 2
        >>> solution = nsjax.minimize(cost, [3, 0], method=nsjax.Bundle(), constraints=inside)
        >>> print(solution.success, f"{solution.value:.3f}")
        True 2.000

    References:
        R. Mifflin, A modification and an extension of Lemarechal's algorithm for nonsmooth
        minimization, Mathematical Programming Study 17 (1982).

    Differences from the paper:
        The bundle has a fixed size: idle cuts are dropped, then active ones are merged. The run
        stops on the aggregate gradient and alpha, not on v_k, which a large G_k makes small. Alpha
        takes the size of the linearisation error, and the part of it that the stopping test allows
        is not charged. G_k, beta and the scale of the constraint, all left open, adapt. No first
        trial moves x by more than its own size. When the steps are stuck, the method restarts from
        one cut, for as long as restarts lower f.
    """

    metric: str = "identity"
    alpha: str = "general"
    bundle_size: int | None = None
    sufficient_decrease: float = 0.01
    curvature: float = 0.5
    locality: float = 1.0

    keeps_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, ("identity", "variable"))
        check_choice("alpha", self.alpha, ("general", "convex", "gradient"))
        if self.bundle_size is not None:
            check_count("bundle_size", self.bundle_size, least=3)
        check_range("curvature", self.curvature, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, self.curvature)
        check_range("locality", self.locality)

    def start(self, problem: Problem, point: Point) -> DescentState:
        """The state at the start, with the one cut that the start gives."""
        x, size = point.x, len(point.x)
        scale = metric.unit_step_scale(point)
        start: metric.Dense | metric.Scalar = metric.Scalar(scale)
        if self.metric == "variable":
            start = metric.dense(scale, size, 'Bundle(metric="identity")')
        bundle = cuts.empty(self.bundle_size or descent.default_bundle_size(size), x)
        bundle = cuts.add(bundle, cuts.cut_from(point, point, start.pull(point.gradient)), point)
        return descent.first_state(problem, point, start, bundle)

    @property
    def _rules(self) -> bundle_steps.Rules:
        return bundle_steps.Rules(
            self.sufficient_decrease, self.curvature, self.alpha, self.locality
        )

    def search(
        self, problem: Problem, state: DescentState, instead: tuple[Array, Array] | None = None
    ) -> Search:
        """The two-point line search."""
        return bundle_steps.search_line(problem, state, self._rules, instead)

    def update(self, problem: Problem, search: Search, state: DescentState) -> DescentState:
        """Add the search's cut, and solve the next subproblem."""
        point, record = search.left, descent.after_search(problem, state, search)

        stuck = descent.is_stuck(state, record, search)
        arrived = point.feasible & ~state.point.feasible
        gave_up = stuck & (point.value > state.restart_level - record.resolution)
        restart = stuck | arrived
        if isinstance(state.metric, metric.Dense):
            state = when(search.serious & ~restart, lambda s: _learn_metric(s, search), state)
        state = bundle_steps.adapt_reach(state, search)
        if problem.has_constraint:
            state = _balance_constraint(problem, state, search)

        restart_level = jnp.where(stuck, point.value, state.restart_level)
        state = state._replace(
            point=point,
            metric=state.metric.reset(restart, metric.unit_step_scale(point)),
            record=record._replace(stale=jnp.where(restart, 0, record.stale)),
            restart_level=jnp.where(arrived, jnp.inf, restart_level),
        )
        state = bundle_steps.next_subproblem(problem, state, search, self._rules, fresh=restart)
        return state._replace(
            direction=state.metric.push(state.scaled),
            status=descent.ending(problem, point, record, search, state.stationarity, gave_up),
        )


def _learn_metric(state: DescentState, search: Search) -> DescentState:
    """Remark (a) of section 3: a BFGS update, made only where f is smooth along the step.

    Across a kink the update would flatten the metric, and the cuts already describe the kink. The
    metric's overall size stays with `reach`, so the update sets its shape alone.
    """
    start, end, length = state.point, search.left, search.lower.step
    change = end.gradient - start.gradient
    curvature = length * inner(change, state.direction)
    mean_slope = inner(start.gradient + end.gradient, state.direction) / 2
    smooth = jnp.abs(end.value - start.value - length * mean_slope) < _SMOOTH * curvature
    pulled = state.reach * state.metric.pull(change)
    along = inner(pulled, state.scaled) / (length * inner(state.scaled, state.scaled))
    moderate = (along > 1 / _LARGEST_UPDATE) & (along < _LARGEST_UPDATE)
    move = metric.Move(smooth & moderate, length, state.direction, state.scaled, change)
    u = state.metric.correction(move, pulled - state.scaled)
    rows = state.cuts.rows
    rows = rows._replace(scaled=rows.scaled + jnp.outer(matvec(rows.gradient, state.direction), u))
    return state._replace(
        metric=state.metric.corrected(move, u),
        cuts=cuts.refactored(move.learn, state.cuts._replace(rows=rows)),
    )


def _balance_constraint(problem: Problem, state: DescentState, search: Search) -> DescentState:
    """Scale the constraint so that its multiplier is small, which the paper leaves open.

    With multiplier m, a step keeps the fraction m / (1 + m) of its distance from the boundary.
    """
    rows, weight = state.cuts.rows, state.constraint_weight
    share = inner(state.cuts.face.weights, rows.share)
    multiplier = (1 - share) / share
    heavy = (multiplier > _LARGEST_MULTIPLIER) & (weight < problem.eps**-2)
    active = multiplier > stopping.GRADIENT_NOISE * problem.eps
    light = active & (multiplier < _LEAST_MULTIPLIER) & (search.lower.step > 0)
    raised = jnp.minimum(multiplier / _AIMED_MULTIPLIER, _LARGEST_RESCALING)
    ratio = jnp.where(heavy, raised, jnp.where(light, 0.5, 1))
    factors = jnp.where(rows.share == 0, ratio, 1)
    rows = rows._replace(
        gradient=factors[:, None] * rows.gradient,
        scaled=factors[:, None] * rows.scaled,
        value=factors * rows.value,
    )
    return state._replace(
        cuts=cuts.refactored(heavy | light, state.cuts._replace(rows=rows)),
        constraint_weight=ratio * weight,
    )
