"""The rounds of the method: descend, take the new multipliers, and narrow the slow envelopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, norm, positive, ratio
from nsjax.core.precision import few_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.judge.comparison import is_better
from nsjax.lagrangian import newton
from nsjax.lagrangian.descent import Descent, Goal, first_descent
from nsjax.lagrangian.function import Function, Multipliers, Pass, Widths
from nsjax.lagrangian.state import Round, Seen, State
from nsjax.lagrangian.units import Units
from nsjax.structure.model import Model

# A step of the driver is at most this many iterations, and one look at the user's own functions.
_ITERATIONS = 32
# The first width, over the mean size of a kink's operand.
_FIRST_WIDTH = 0.3
# A width shrinks by the second factor in each round in which its gap keeps more than the first.
_GAP_FALL, _SHRINK = 0.3, 1 / 3
# A gap below this share of the largest one is no reason to shrink a width.
_MINOR = 0.1
# A round that takes a row this many times x's way outside is repeated, this much stiffer.
_ASTRAY = 10
# The method gives up after this many rounds in which nothing has fallen to this share.
_PATIENCE, _FALL = 12, 0.9
# Once its loosest tolerance is met, it goes on for one more in this many evaluations so far.
_OVERTIME = 4
# Newton steps may take one product for this many evaluations so far, and at least this many.
_NEWTON_PART, _FEWEST_PRODUCTS = 4, 60


class _Measures(NamedTuple):
    """How far the end of a descent is from a solution.

    Attributes:
        here: The user's functions there.
        found: The smoothed ones.
        z: The multipliers that belong to it.
        residuals: How far each row is from what its multiplier asks of it.
        gap: How far the objective is from the Lagrangian.
        allowed: The gap that counts as none.
        error: The largest of all errors, each over what is allowed.
        is_astray: Whether the descent has left the domain, or gone far from the feasible set.
    """

    here: Seen
    found: Pass
    z: Multipliers
    residuals: Array
    gap: Array
    allowed: Array
    error: Array
    is_astray: Array


class Rounds(NamedTuple):
    """A problem, and the method's steps on it.

    Attributes:
        model: The user's functions.
        function: Their augmented Lagrangian.
        units: Its units.
        start: The first point.
        goal: The tolerance that the method aims at.
        loosest: The one that it settles for.
        cheap: The evaluations that it spends before it settles, at least.
        polishes: Whether it takes Newton steps.
    """

    model: Model
    function: Function
    units: Units
    start: Array
    goal: Goal
    loosest: Array
    cheap: int
    polishes: bool

    def widths(self, own: Round) -> Widths:
        kinks = _FIRST_WIDTH * own.shares[:-1] * positive(own.sizes)
        return Widths(kinks, self.units.first_widths * own.shares[-1])

    def init(self, start: Pass) -> State:
        x, count = self.start, jnp.int32(0)
        y = Multipliers([site.multipliers for site in start.sites], jnp.zeros_like(start.rows))
        ones, unknown = jnp.ones(len(start.sites) + 1, x.dtype), jnp.full((), jnp.inf, x.dtype)
        own = Round(y, ones, _sizes(start, x), ones * unknown, x, unknown, unknown, count)
        here = self._seen(x, self.model.objective(x), self.model.violations(x))
        status = first_status((~jnp.isfinite(here.value + here.excess), Status.NON_FINITE))
        descent = first_descent(self.function, x, self.units)
        return State(descent, own, here, here, unknown, unknown, count, count, count > 0, status)

    def step(self, state: State) -> State:
        own, widths = state.round, self.widths(state.round)
        descent = self._descend(state.descent, own, widths)
        measures = self._measure(descent, own, widths)
        here, is_astray = measures.here, measures.is_astray
        is_over = descent.is_over(self.goal) & ~is_astray
        is_best = jnp.isfinite(here.value) & is_better(here.merit, state.best.merit)
        best = tree_where(is_best, here, state.best)

        following, is_stuck = self._following(own, descent, measures, best)
        repeated = own._replace(shares=own.shares / _ASTRAY, idle=own.idle + 1)
        own = tree_where(is_astray, repeated, tree_where(is_over, following, own))
        descent = descent._replace(metric=descent.metric.forgetting(is_astray))
        state = state._replace(
            descent=descent.restarted(
                jnp.where(is_astray, own.anchor, here.x), is_over | is_astray
            ),
            round=own,
            here=tree_where(is_astray, state.here, here),
            best=best,
            gap=measures.gap,
            stationarity=jnp.where(is_astray, jnp.inf, measures.error * self.goal.tol),
        )
        state = self._returned(self._ended(state, measures, is_over & is_stuck), measures)
        return self._polished(state, measures.z, widths, is_over) if self.polishes else state

    def _seen(self, x: Array, value: Array, violations: Array) -> Seen:
        excess = ratio(violations, self.units.allowed(x, self.goal.tol))
        return Seen(x, value, jnp.max(excess, initial=0))

    def _descend(self, descent: Descent, own: Round, widths: Widths) -> Descent:
        units = self.units
        far = (units.length(own.anchor) + units.way) / few_digits(descent.eps)

        def goes_on(carry: tuple[Descent, Array]) -> Array:
            is_near = (units.length(carry[0].point.x - own.anchor) < far) | (carry[1] == 0)
            return ~carry[0].is_over(self.goal) & (carry[1] < _ITERATIONS) & is_near

        def iterate(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
            return carry[0].iterate(self.function, own.y, widths), carry[1] + 1

        return lax.while_loop(goes_on, iterate, (descent, jnp.int32(0)))[0]

    def _measure(self, descent: Descent, own: Round, widths: Widths) -> _Measures:
        function, x, violations = self.function, descent.point.x, self.model.violations
        here = self._seen(x, self.model.objective(x), violated := violations(x))
        found = function.run(x, function.tape(own.y, widths))
        rows = function.row_multipliers(found.rows, own.y, widths)
        z = Multipliers([site.multipliers for site in found.sites], rows)
        gap = jnp.maximum(descent.point.misfit, jnp.abs(here.value - found.objective))
        allowed = descent.allowed(self.goal)
        error = jnp.max(jnp.stack([ratio(gap, allowed), here.excess, descent.error(self.goal)]))
        is_astray = descent.is_broken | ~jnp.isfinite(here.value)
        is_astray |= ~jnp.all(violated / self.units.rows <= _ASTRAY * self.units.way)
        residuals = jnp.abs(rows - own.y.rows) * widths.rows
        return _Measures(here, found, z, residuals, gap, allowed, error, is_astray)

    def _following(
        self, own: Round, descent: Descent, measures: _Measures, best: Seen
    ) -> tuple[Round, Array]:
        """The next round, and whether this one has left the rows no nearer to being met."""
        point, (here, found, z, residuals, gap, allowed, error, _) = descent.point, measures
        residual = self._seen(point.x, gap, residuals).excess
        gaps = jnp.append(point.gaps, jnp.max(residuals / self.units.rows, initial=0))
        least = _MINOR * jnp.maximum(allowed / len(gaps), jnp.max(point.gaps, initial=0))
        is_slow = jnp.append(point.gaps > least, residual > 1) & (gaps > _GAP_FALL * own.gaps)
        # An envelope that hides a kink from the next one has no weight, and so no gap.
        is_slow |= (gap > 2 * point.misfit) & (gap > allowed)
        is_slow |= here.excess > 2 * jnp.maximum(residual, 1)
        is_stuck = (residual > 1) & (gaps[-1] > _FALL * own.gaps[-1])
        factors = jnp.where(is_slow & ~descent.is_long, _SHRINK, jnp.ones_like(gaps))
        factors = jnp.append(factors[:-1], jnp.where(is_stuck, factors[-1] ** 2, factors[-1]))
        is_lower = (best.excess <= 1) & (best.value < own.mark - allowed)
        following = Round(
            z,
            own.shares * factors,
            jnp.fmax(own.sizes, _sizes(found, point.x)),
            gaps,
            point.x,
            jnp.fmin(error, own.least),
            jnp.where(is_lower, best.value, own.mark),
            jnp.where(is_lower | (error < _FALL * own.least), 0, own.idle + 1),
        )
        return following, is_stuck

    def _ended(self, state: State, measures: _Measures, is_stuck: Array) -> State:
        units, evals, eps = self.units, state.num_evals, state.descent.eps
        is_fair, is_idle = state.stationarity <= self.loosest, state.round.idle >= _PATIENCE
        deadline = jnp.maximum(evals + evals // _OVERTIME, self.cheap)
        deadline = jnp.where(is_fair & (state.deadline == 0), deadline, state.deadline)
        settles = is_fair & (is_idle | (evals >= deadline))
        # The multipliers have outgrown the objective, so the violation itself is stationary.
        is_crushed = norm(measures.z.rows * units.rows) * eps**0.5 > units.force
        status = first_status(
            ((state.stationarity <= self.goal.tol) | settles, Status.SUCCESS),
            (units.length(state.x) * eps > units.length(self.start) + units.way, Status.UNBOUNDED),
            (is_stuck & is_crushed & (state.best.excess > 1), Status.INFEASIBLE),
            (is_idle & state.descent.is_broken, Status.NON_FINITE),
            (is_idle, Status.ROUNDING),
        )
        return state._replace(deadline=deadline, status=status)

    def _returned(self, state: State, measures: _Measures) -> State:
        """The envelopes can lead from a low point to a higher minimum. Narrower ones will not."""
        best, own = state.best, state.round
        slack = inner(jnp.abs(measures.z.rows), self.units.allowed(state.x, self.goal.tol))
        margin = _ASTRAY * (measures.allowed * jnp.maximum(measures.error, 1) + slack)
        returns = (state.status == Status.SUCCESS) & (best.excess <= 1)
        returns &= best.value < state.value - margin
        again = own._replace(shares=own.shares / _ASTRAY, anchor=best.x, least=own.least + jnp.inf)
        return state._replace(
            descent=state.descent.restarted(
                jnp.where(returns, best.x, state.descent.point.x), returns
            ),
            round=tree_where(returns, again, own),
            here=tree_where(returns, best, state.here),
            stationarity=jnp.where(returns, jnp.inf, state.stationarity),
            status=jnp.where(returns, jnp.int32(Status.RUNNING), state.status),
        )

    def _polished(self, state: State, z: Multipliers, widths: Widths, is_over: Array) -> State:
        """Try Newton steps before a success, and now and then once the error is small."""
        descent, evals = state.descent, state.num_evals
        x, face = descent.point.x, descent.point.face
        is_last = (state.status == Status.SUCCESS) & (state.stationarity <= self.goal.tol)
        is_near = is_over & (state.stationarity <= few_digits(descent.eps))
        is_due = is_near & (evals >= state.newton_due) & (state.status == Status.RUNNING)
        is_due |= is_last & ~state.is_polished & (state.newton_due >= 0)
        fewest = min(_FEWEST_PRODUCTS, self.cheap)
        most = jnp.maximum(evals // _NEWTON_PART, fewest)
        active = newton.Active(x, z, widths, face.is_held, descent.metric)
        new, y, helps, products = newton.finish(
            self.function, active, face.inside, jnp.where(is_due, most, 0)
        )
        # After the last attempt -1 rules out another.
        due = jnp.where(is_last, -1, jnp.where(helps, evals, 2 * (evals + products)))
        return state._replace(
            descent=descent._replace(num_evals=evals + products).restarted(new, helps),
            round=state.round._replace(y=tree_where(helps, y, state.round.y)),
            newton_due=jnp.where(is_due & (state.newton_due >= 0), due, state.newton_due),
            is_polished=((state.status == Status.SUCCESS) & state.is_polished) | helps,
            status=jnp.where(helps, jnp.int32(Status.RUNNING), state.status),
        )


def _sizes(found: Pass, x: Array) -> Array:
    return jnp.array([site.size for site in found.sites], x.dtype)
