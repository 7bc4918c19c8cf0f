"""BFGS on Clarke gradients, with bundle steps where it stalls."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.inputs import check_count, check_range
from nsjax.core.linear import inner
from nsjax.core.trees import when
from nsjax.descent import bundle_steps, cuts, metric
from nsjax.descent import state as descent
from nsjax.descent.problem import Point, Problem
from nsjax.descent.state import DescentState
from nsjax.descent.two_point_search import Search

_LARGEST_DENSE = 2000  # beyond this a dense step costs more than it saves
_DEFAULT_MEMORY = 10  # pairs, as in optax's and SciPy's L-BFGS
_REAL_PROGRESS = 1000  # times the smallest decrease worth looking for
_BUNDLE_DECREASE = 0.01  # m_L of the bundle steps, as in `Bundle`
# Plain bundle steps are given this many times the budget of BFGS, since most are null steps.
_BUNDLE_BUDGET = 3
# A bundle that is too small is given this many steps for each of its cuts.
_STEPS_PER_CUT = 10
# BFGS stops at this fraction of that decrease for each variable: about n times as much is left.
_NEGLIGIBLE = 0.1
# BFGS learns a dense metric in a few times n steps, so this first budget is ample.
_BUDGET, _BUDGET_PER_VARIABLE = 100, 30

_BFGS, _CERTIFYING, _BUNDLE = range(3)


class Phase(NamedTuple):
    """Which steps are being taken: BFGS, bundle steps in its metric, or plain bundle steps.

    Attributes:
        kind: One of the three.
        steps: Steps taken in this phase.
        budget: Steps after which BFGS and plain bundle steps give way to each other.
        level: The value when the phase began.
    """

    kind: Array
    steps: Array
    budget: Array
    level: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton(bundle_steps.LineSearchMethod):
    """BFGS with a weak Wolfe search, finished and certified by bundle steps.

    BFGS is fast and accurate at kinks, but cannot tell a minimum from a breakdown. So when it stops
    making progress, bundle steps in its metric either find a short convex combination of nearby
    gradients, which is success, or a way on. If BFGS crawls or starts on a kink, plain bundle steps
    take over for a while. `constraints` are met through an exact penalty, so f must be defined a
    little outside them; otherwise choose `Bundle`.

    Attributes:
        memory: "dense" for full BFGS, an integer for that many pairs of limited-memory BFGS, or
            "auto", which is dense up to 2000 variables and keeps 10 pairs beyond.
        sufficient_decrease: The Armijo constant of the BFGS steps.
        curvature: The Wolfe constant.
        bundle_size: How many cuts the bundle steps keep.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> valley = lambda x: jnp.abs(x[0] - 1) + 10 * jnp.abs(x[1] - x[0] ** 2)
        >>> solution = nsjax.minimize(valley, [-1, 1], method=nsjax.QuasiNewton())
        >>> print(solution.success, solution.x.round(2))
        True [1. 1.]

    References:
        A. S. Lewis and M. L. Overton, Nonsmooth optimization via quasi-Newton methods,
        Mathematical Programming 141 (2013).

    Differences from the paper:
        The metric is kept as a factor. The search interpolates by tangents where theirs bisects.
        The bundle steps are ours.
    """

    memory: int | str = "auto"
    sufficient_decrease: float = 1e-4
    curvature: float = 0.5
    bundle_size: int | None = None

    def __post_init__(self) -> None:
        if self.memory not in ("auto", "dense"):
            check_count('memory, unless it is "auto" or "dense",', self.memory)
        check_range("curvature", self.curvature, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, self.curvature)
        if self.bundle_size is not None:
            check_count("bundle_size", self.bundle_size, least=3)

    def first_metric(self, point: Point) -> metric.Dense | metric.Limited:
        """A multiple of the identity."""
        scale, size = metric.unit_step_scale(point), len(point.x)
        if self.memory == "dense" or (self.memory == "auto" and size <= _LARGEST_DENSE):
            return metric.dense(scale, size, "QuasiNewton(memory=10)")
        memory = _DEFAULT_MEMORY if isinstance(self.memory, str) else self.memory
        return metric.limited(scale, size, memory)

    def start(self, problem: Problem, point: Point) -> DescentState:
        """The state at the start."""
        size = len(point.x)
        bundle = cuts.empty(self.bundle_size or descent.default_bundle_size(size), point.x)
        budget = jnp.int32(_BUDGET + _BUDGET_PER_VARIABLE * size)
        phase = Phase(jnp.int32(_BFGS), jnp.int32(0), budget, point.value)
        return descent.first_state(problem, point, self.first_metric(point), bundle, phase)

    def _rules(self, state: DescentState) -> bundle_steps.Rules:
        decrease = jnp.where(state.phase.kind == _BFGS, self.sufficient_decrease, _BUNDLE_DECREASE)
        return bundle_steps.Rules(decrease, self.curvature)

    def search(
        self, problem: Problem, state: DescentState, instead: tuple[Array, Array] | None = None
    ) -> Search:
        """BFGS wants a Wolfe point, and settles for a cut only from a kink at the iterate."""
        largest_error = jnp.where(state.phase.kind == _BFGS, _negligible(state), jnp.inf)
        return bundle_steps.search_line(problem, state, self._rules(state), instead, largest_error)

    def update(self, problem: Problem, search: Search, state: DescentState) -> DescentState:
        """Choose the next phase, update the metric or the bundle, and find the next direction."""
        was_bundling, rules = state.phase.kind != _BFGS, self._rules(state)
        point, record = search.left, descent.after_search(problem, state, search)

        stuck = was_bundling & descent.is_stuck(state, record, search)
        worthwhile = record.resolution
        if isinstance(state.metric, metric.Limited) and not _has_full_bundle(state):
            # With more kinks than pairs or cuts, both kinds of step can gain a trifle for ever.
            overdue = state.phase.steps > _STEPS_PER_CUT * len(state.cuts.idle)
            stuck = stuck | (was_bundling & overdue)
            worthwhile = _REAL_PROGRESS * record.resolution
        # A metric hides rounding errors along the directions that it has flattened. Once the
        # subproblem sees nothing else, the same cuts must be combined without it.
        hidden = (state.reach * problem.eps > 1) | (stuck & _has_full_bundle(state))
        drops_metric = (state.phase.kind == _CERTIFYING) & hidden
        stuck = stuck & ~drops_metric
        gave_up = stuck & (point.value > state.restart_level - worthwhile)
        phase, reset = _next_phase(state, search, stuck, drops_metric)
        # BFGS shrinks a metric quickly and enlarges it slowly, so a long first step rescales it.
        enlarge = (state.num_evals == 1) & (search.lower.step > 2)
        reset = reset | enlarge
        bundling, fresh = phase.kind != _BFGS, (phase.kind != state.phase.kind) & ~drops_metric
        move = metric.Move(
            learn=search.serious & ~was_bundling & ~reset,
            length=search.lower.step,
            direction=state.direction,
            scaled=state.scaled,
            change=point.gradient - state.point.gradient,
        )
        scale = metric.unit_step_scale(point)
        scale = scale * jnp.where(enlarge, jnp.sqrt(search.lower.step), 1)
        new_metric, scaled = state.metric.reset(reset, scale).descend(move, point.gradient)
        state = bundle_steps.adapt_reach(state, search)._replace(
            point=point,
            scaled=scaled,
            metric=new_metric,
            phase=phase,
            record=record._replace(stale=jnp.where(fresh | drops_metric, 0, record.stale)),
            restart_level=jnp.where(stuck, point.value, state.restart_level),
        )
        state = when(drops_metric, _rescaled, state)
        state = when(
            bundling,
            lambda s: bundle_steps.next_subproblem(problem, s, search, rules, fresh),
            state,
        )
        direction = state.metric.push(state.scaled)
        measure = jnp.where(bundling, state.stationarity, jnp.inf)
        return state._replace(
            direction=direction,
            slope=jnp.where(bundling, state.slope, inner(point.gradient, direction)),
            status=descent.ending(problem, point, record, search, measure, gave_up),
        )


def _negligible(state: DescentState) -> Array:
    """The decrease at which BFGS has done its part."""
    return _NEGLIGIBLE * state.resolution / len(state.point.x)


def _has_full_bundle(state: DescentState) -> bool:
    """Whether the bundle can hold every cut that a certificate may need."""
    return len(state.cuts.idle) > len(state.point.x)


def _rescaled(state: DescentState) -> DescentState:
    """Carry the cuts over to a metric that has been reset to a multiple of the identity."""
    scale = metric.unit_step_scale(state.point)
    rows = state.cuts.rows._replace(scaled=scale * state.cuts.rows.gradient)
    bundle = cuts.refactored(jnp.bool_(True), state.cuts._replace(rows=rows))
    return state._replace(cuts=bundle, reach=jnp.ones_like(state.reach))


def _next_phase(
    state: DescentState, search: Search, stuck: Array, drops_metric: Array
) -> tuple[Phase, Array]:
    """The phase after this search, and whether it starts from a new metric."""
    phase, value = state.phase, search.left.value
    bfgs, certifying = phase.kind == _BFGS, phase.kind == _CERTIFYING
    blocked = ~search.serious & (state.point.value - value <= state.resolution)
    converged = -state.slope * jnp.maximum(search.lower.step, 1) < _negligible(state)
    # Real progress while certifying shows that BFGS had stalled short of a minimum.
    escaped = certifying & (phase.level - value > _REAL_PROGRESS * state.resolution)
    # Along a curved kink BFGS crawls. Plain bundle steps do not, if the bundle can hold it.
    full = _has_full_bundle(state)
    overdue = full & ~certifying & (phase.steps > jnp.where(bfgs, 1, _BUNDLE_BUDGET) * phase.budget)

    to_bundle = (bfgs & overdue) | (escaped & full) | drops_metric
    to_bfgs = stuck | (~bfgs & overdue) | escaped
    kind = jnp.where(bfgs & (blocked | converged), _CERTIFYING, phase.kind)
    kind = jnp.where(to_bundle, _BUNDLE, jnp.where(to_bfgs, _BFGS, kind))
    same = kind == phase.kind
    following = Phase(
        kind=kind,
        steps=jnp.where(same, phase.steps + 1, 0),
        budget=jnp.where(~bfgs & overdue, 2 * phase.budget, phase.budget),
        level=jnp.where(same, phase.level, value),
    )
    return following, to_bundle | stuck
