"""The rounds of the method: descend, take the new multipliers, and narrow the slow envelopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, norm, positive
from nsjax.core.precision import few_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.judge.comparison import Merit, is_better
from nsjax.lagrangian import newton
from nsjax.lagrangian.descent import Descent, Goal, first_descent, ratio
from nsjax.lagrangian.function import Function, Multipliers, Pass, Widths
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
# Once its loosest tolerance is met it goes on to this multiple of the work, or this much in all.
_OVERTIME, _CHEAP = 1.5, 300
# Newton steps may take this share of the evaluations so far in products, and at least this many.
_NEWTON_SHARE, _FEWEST_PRODUCTS = 0.25, 60


class Seen(NamedTuple):
    """A point, the user's objective there, and the largest violation over what is allowed."""

    x: Array
    value: Array
    excess: Array

    @property
    def merit(self) -> Merit:
        return Merit(self.value, jnp.where(self.excess <= 1, 0, self.excess))


class Round(NamedTuple):
    """What stays fixed during a round.

    Attributes:
        y: The multipliers.
        shares: The width of each array of kinks over its size, and then the rows' over the first.
        sizes: The largest size that each array of kinks has had.
        gaps: Those at the end of the last round, and then the rows' residual.
        anchor: The point at which it started.
        least: The lowest error at the end of a round.
        mark: The best value when the method last made progress.
        idle: The rounds since then.
    """

    y: Multipliers
    shares: Array
    sizes: Array
    gaps: Array
    anchor: Array
    least: Array
    mark: Array
    idle: Array


class State(NamedTuple):
    """The state between steps.

    Attributes:
        descent: The minimisation of the present round.
        round: What it holds fixed.
        here: The present point.
        best: The lowest point among the feasible ones, or else the most nearly feasible.
        gap: By how much the objective may exceed the Lagrangian here.
        stationarity: The relative error.
        deadline: The evaluations after which the loosest tolerance will do.
        newton_due: Those after which Newton steps are tried again.
        is_polished: Whether they gave the start of this round.
        status: Why the method has stopped.
    """

    descent: Descent
    round: Round
    here: Seen
    best: Seen
    gap: Array
    stationarity: Array
    deadline: Array
    newton_due: Array
    is_polished: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.here.x

    @property
    def value(self) -> Array:
        return self.here.value

    @property
    def num_evals(self) -> Array:
        return self.descent.num_evals


class Rounds(NamedTuple):
    """A problem, and the method's steps on it. It aims at `goal.tol`, and settles for `loosest`."""

    model: Model
    function: Function
    units: Units
    start: Array
    goal: Goal
    loosest: Array
    polishes: bool

    def look(self, x: Array) -> tuple[Seen, Array]:
        """The user's functions at x, and the largest distance to a constraint."""
        violations = self.model.violations(x)
        excess = jnp.max(ratio(violations, self.units.allowed(x, self.goal.tol)), initial=0)
        distance = jnp.max(violations / self.units.rows, initial=0)
        return Seen(x, self.model.objective(x), excess), distance

    def widths(self, own: Round) -> Widths:
        kinks = _FIRST_WIDTH * own.shares[:-1] * positive(own.sizes)
        return Widths(kinks, self.units.first_widths * own.shares[-1])

    def init(self, start: Pass) -> State:
        x, count = self.start, jnp.int32(0)
        y = Multipliers([site.multipliers for site in start.sites], jnp.zeros_like(start.rows))
        ones, unknown = jnp.ones(len(start.sites) + 1, x.dtype), jnp.full((), jnp.inf, x.dtype)
        own = Round(y, ones, _sizes(start, x), ones * unknown, x, unknown, unknown, count)
        here, descent = self.look(x)[0], first_descent(self.function, x, self.units)
        status = first_status((~jnp.isfinite(here.value + here.excess), Status.NON_FINITE))
        return State(descent, own, here, here, unknown, unknown, count, count, count > 0, status)

    def descend(self, descent: Descent, own: Round, widths: Widths) -> Descent:
        far = (norm(own.anchor) + self.units.way) / few_digits(descent.eps)

        def goes_on(carry: tuple[Descent, Array]) -> Array:
            is_near = (norm(carry[0].point.x - own.anchor) < far) | (carry[1] == 0)
            return ~carry[0].is_over(self.goal) & (carry[1] < _ITERATIONS) & is_near

        def iterate(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
            return carry[0].iterate(self.function, own.y, widths), carry[1] + 1

        return lax.while_loop(goes_on, iterate, (descent, jnp.int32(0)))[0]

    def step(self, state: State) -> State:
        function, own, tol = self.function, state.round, self.goal.tol
        descent = self.descend(state.descent, own, widths := self.widths(own))
        point, is_over = descent.point, descent.is_over(self.goal)
        here, distance = self.look(point.x)
        found = function.run(point.x, function.tape(own.y, widths))
        rows = function.row_multipliers(found.rows, own.y, widths)
        z = Multipliers([site.multipliers for site in found.sites], rows)
        residuals = jnp.abs(rows - own.y.rows) * widths.rows
        residual = jnp.max(ratio(residuals, self.units.allowed(point.x, tol)), initial=0)

        allowed = descent.allowed(self.goal)
        gap = jnp.maximum(point.misfit, jnp.abs(here.value - found.objective))
        error = jnp.max(jnp.stack([ratio(gap, allowed), here.excess, descent.error(self.goal)]))
        is_broken = descent.is_broken | ~jnp.isfinite(here.value)
        is_astray = is_broken | ~(distance <= _ASTRAY * self.units.way)
        best = tree_where(~is_broken & is_better(here.merit, state.best.merit), here, state.best)

        least_gap = _MINOR * jnp.maximum(allowed / len(own.gaps), jnp.max(point.gaps, initial=0))
        gaps = jnp.append(point.gaps, jnp.max(residuals / self.units.rows, initial=0))
        is_slow = jnp.append(point.gaps > least_gap, residual > 1) & (gaps > _GAP_FALL * own.gaps)
        # An envelope that hides a kink from the next one has no weight, and so no gap.
        is_slow |= (gap > 2 * point.misfit) & (gap > allowed)
        is_slow |= here.excess > 2 * jnp.maximum(residual, 1)
        is_stuck = (residual > 1) & (gaps[-1] > _FALL * own.gaps[-1])
        factors = jnp.where(is_slow & ~descent.is_long, _SHRINK, 1)
        factors = jnp.append(factors[:-1], factors[-1] * jnp.where(is_stuck, factors[-1], 1))
        gains = (error < _FALL * own.least) | ((best.excess <= 1) & (best.value < own.mark - allowed))
        following = Round(
            z,
            own.shares * factors,
            jnp.fmax(own.sizes, _sizes(found, point.x)),
            gaps,
            point.x,
            jnp.fmin(error, own.least),
            jnp.where(gains & (best.excess <= 1), best.value, own.mark),
            jnp.where(gains, 0, own.idle + 1),
        )
        repeated = own._replace(shares=own.shares / _ASTRAY, idle=own.idle + 1)
        own = tree_where(is_astray, repeated, tree_where(is_over, following, own))
        descent = descent._replace(metric=descent.metric.forgetting(is_astray))
        descent = descent.restarted(jnp.where(is_astray, own.anchor, point.x), is_over | is_astray)

        error = jnp.where(is_astray, jnp.inf, error)
        is_fair, evals = error * tol <= self.loosest, descent.num_evals
        deadline = jnp.maximum(_OVERTIME * evals, _CHEAP).astype(jnp.int32)
        deadline = jnp.where(is_fair & (state.deadline == 0), deadline, state.deadline)
        is_idle = own.idle >= _PATIENCE
        # The multipliers have outgrown the objective, so the violation itself is stationary.
        is_crushed = norm(rows * self.units.rows) * descent.eps**0.5 > self.units.force
        status = first_status(
            ((error <= 1) | (is_fair & (is_idle | (evals >= deadline))), Status.SUCCESS),
            (~is_astray & self.is_far(point.x), Status.UNBOUNDED),
            (is_over & is_stuck & is_crushed & (best.excess > 1), Status.INFEASIBLE),
            (is_idle & is_broken, Status.NON_FINITE),
            (is_idle, Status.ROUNDING),
        )
        # The envelopes can lead from a low point to a higher minimum. Narrower ones will not.
        slack = inner(jnp.abs(rows), self.units.allowed(point.x, tol))
        is_passed = (best.excess <= 1) & (best.value < here.value - _ASTRAY * (allowed * jnp.maximum(error, 1) + slack))
        returns = (status == Status.SUCCESS) & is_passed
        again = own._replace(shares=own.shares / _ASTRAY, anchor=best.x, least=own.least + jnp.inf)
        own, here = tree_where(returns, (again, best), (own, here))
        descent = descent.restarted(jnp.where(returns, best.x, descent.point.x), returns)
        status = jnp.where(returns, jnp.int32(Status.RUNNING), status)
        error = jnp.where(returns, jnp.inf, error)
        here, is_polished = tree_where(is_astray, state.here, here), state.is_polished
        state = State(
            descent, own, here, best, gap, error * tol, deadline, state.newton_due, is_polished, status
        )
        if not self.polishes:
            return state
        return self.polished(state, z, widths, is_over & ~is_astray)

    def is_far(self, x: Array) -> Array:
        return norm(x) * jnp.finfo(x.dtype).eps > norm(self.start) + self.units.way

    def polished(self, state: State, z: Multipliers, widths: Widths, is_over: Array) -> State:
        """Try Newton steps before a success, and now and then once the error is small."""
        descent, evals = state.descent, state.num_evals
        x, face = descent.point.x, descent.point.face
        is_last = (state.status == Status.SUCCESS) & (state.stationarity <= self.goal.tol)
        is_near = is_over & (state.stationarity <= few_digits(descent.eps))
        is_due = is_near & (evals >= state.newton_due) & (state.status == Status.RUNNING)
        is_due |= is_last & ~state.is_polished & (state.newton_due >= 0)
        most = jnp.maximum(_NEWTON_SHARE * evals, _FEWEST_PRODUCTS).astype(jnp.int32)
        active = newton.Active(x, z, widths, face.is_held, descent.metric)
        new, y, helps, products = newton.finish(
            self.function, active, face.inside, jnp.where(is_due, most, 0)
        )
        descent = descent._replace(num_evals=evals + products)
        # After the last attempt -1 rules out another.
        due = jnp.where(is_last, -1, jnp.where(helps, evals, 2 * (evals + products)))
        return state._replace(
            descent=descent.restarted(new, helps),
            round=state.round._replace(y=tree_where(helps, y, state.round.y)),
            newton_due=jnp.where(is_due & (state.newton_due >= 0), due, state.newton_due),
            is_polished=jnp.where(state.status == Status.SUCCESS, state.is_polished, False) | helps,
            status=jnp.where(helps, jnp.int32(Status.RUNNING), state.status),
        )


def _sizes(found: Pass, x: Array) -> Array:
    return jnp.array([site.size for site in found.sites], x.dtype)
