"""The interior-point method: lift the problem, scale it, iterate, and finish."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.core.driver import Controls, run
from nsjax.core.inputs import check_range
from nsjax.core.precision import usual_tol
from nsjax.core.solution import History, Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import set_row, tree_where
from nsjax.interior import barrier, conic, warm
from nsjax.interior.certificate import conflict_of
from nsjax.interior.derivative import Data, Verdict, differentiable
from nsjax.interior.finish import finish
from nsjax.interior.iterate import Iterate, Tested
from nsjax.interior.plan import Plan
from nsjax.interior.proposal import Outcome, candidate_of
from nsjax.interior.scaled import Scaled, scale
from nsjax.judge.candidate import Candidate
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.lifted import Lifted
from nsjax.structure.model import Model

# After the iteration, a Newton step longer than this shows that the active set is wrong.
_LONGEST_FINISH = 1.0


@dataclasses.dataclass(frozen=True)
class InteriorPoint:
    """A primal-dual interior-point method on the kinks that are read from the program.

    It takes a few dozen Newton steps however many kinks and constraints there are. `minimize`
    chooses it by default where it applies, and then falls back on a descent method if it fails.
    Name it to run it alone. From the solution of a nearby problem it takes only a few steps.
    It needs second derivatives, and every convex kink must be an atom of `nsjax.explain`.

    Attributes:
        smoothing: If given, the method stops on the central path at this barrier parameter mu, and
            returns that point with its exact derivative. Each inequality and bound adds
            `-mu * log(slack)` to the objective, and each kink is smoothed by the same barrier on
            its epigraph. It may be traced.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> cost, budget = lambda x: jnp.abs(x - jnp.array([3, 1])).sum(), lambda x: x @ x - 5
        >>> method = nsjax.InteriorPoint()
        >>> solution = nsjax.minimize(cost, [0, 0], method=method, constraints=budget)
        >>> print(solution.x.round(3), solution.info["multipliers"]["constraints"].round(3))
        [2. 1.] [0.25]

    References:
        S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM Journal on
        Optimization 2 (1992).
        A. Wächter and L. T. Biegler, On the implementation of an interior-point filter line-search
        algorithm for large-scale nonlinear programming, Mathematical Programming 106 (2006).

    Differences from the papers:
        The slacks of a kink are eliminated. A dense or banded system is condensed and factorised
        by Cholesky, whose failure stands in for the inertia. Restoration minimises squared
        violations. Active-set Newton steps finish the solve.
    """

    smoothing: Numeric | None = None

    def __post_init__(self) -> None:
        if self.smoothing is not None:
            check_range("smoothing", self.smoothing)

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one."""
        return usual_tol(eps)

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one."""
        return 500


class Options(NamedTuple):
    """The controls of a solve, whether the finish follows, and the barrier parameter to stop at.

    A run that `may_settle` has the default tolerance, and may miss that a little by rounding.
    """

    controls: Controls
    polish: bool
    smoothing: Array | None
    may_settle: bool = False


def propose(
    model: Model, plan: Plan, x: Array, tol: Array, eps: float, options: Options
) -> Candidate:
    """Solve a frozen model from the flat start x."""
    x = model.project(x)
    lifted = plan.lift(model, x)
    problem, outcome = one_kernel(lambda: _solve(model, lifted, plan, x, tol, eps, options))
    found = candidate_of(problem, tol, outcome, options.may_settle)
    return found._replace(site=(problem, found.site))


def attach(
    model: Model, solution: Solution, site: tuple[Scaled, Tested], options: Options
) -> Solution:
    """Complete a judged solution: its conflict, the end of its history, and its derivatives."""
    problem, found = site
    solution = _with_last_row(solution)
    if "multipliers" in solution.info:
        info = solution.info | {"conflict": conflict_of(problem, solution)}
        solution = dataclasses.replace(solution, info=info)
    data = Data(problem.plan.lift(model, solution.x), options.smoothing)
    result = Verdict(solution.x, solution.value, solution.success, found, solution.info["tol"])
    x, value = differentiable(options.polish, data, problem, result)
    if options.smoothing is not None:  # x does not minimise the objective, so its motion counts
        value = clarke(lambda objective, x: objective(x))(model.objective, x)
    return dataclasses.replace(solution, x=x, value=value)


def _solve(
    model: Model, lifted: Lifted, plan: Plan, x: Array, tol: Array, eps: float, options: Options
) -> tuple[Scaled, Outcome]:
    iteration: Any = conic if plan.is_conic else barrier
    controls, given = options.controls, lifted.extend(x)
    z = given if plan.is_conic else barrier.inside(given, len(x), lifted.bounds)
    problem = dataclasses.replace(scale(lifted, plan, z, eps), smoothing=options.smoothing)
    start = iteration.init(problem, z, _first_status(problem, z))
    if controls.watched:
        start = start._replace(x=x, value=model.objective(x))

    def step(state: Iterate) -> Iterate:
        state = iteration.step(problem, tol, state)
        return state._replace(value=model.objective(state.x)) if controls.watched else state

    def attempt(earlier: tuple[Array, Array], is_warm: Array) -> tuple[Any, Outcome]:
        """The finish alone from a warm start, or else the iteration and then the finish."""
        solved, rounds = earlier
        status = jnp.where(is_warm | solved, jnp.int32(Status.ROUNDING), start.status)
        steps = InteriorPoint().default_steps(len(x))
        solution, state = run(step, start._replace(status=status), controls, steps)
        landed, more = None, jnp.int32(0)
        if options.polish:
            is_cut_short = (solution.status == Status.MAX_STEPS) & (controls.max_steps is not None)
            is_cut_short |= solution.status == Status.TIME_LIMIT
            is_near = (state.best.error < 1) & ~is_cut_short & (solution.status != Status.UNBOUNDED)
            reach = jnp.where(is_warm, warm.reach(problem, given), _LONGEST_FINISH)
            is_due = jnp.where(is_warm, start.status == Status.RUNNING, is_near)
            origin = tree_where(is_warm, warm.origin(problem, given, start.best), state.best)
            landed, more = finish(problem, tol, origin, jnp.where(is_due, reach, 0), is_warm)
            solved = landed.error <= tol
        solution = dataclasses.replace(
            solution,
            num_steps=solution.num_steps + jnp.where(is_warm, more, rounds),
            num_evals=solution.num_evals + rounds + more,
        )
        ray = (state.own.anchor, state.own.ray) if plan.is_conic else None
        return (solved, more), Outcome(solution, state.best, landed, ray)

    nothing = jnp.bool_(False), jnp.int32(0)
    if options.polish and not controls.watched and controls.max_steps is None:
        both = lax.scan(attempt, nothing, jnp.array([True, False]))[1]  # one copy of the finish
        assert both.landed is not None
        index = jnp.where(both.landed.error[0] <= tol, 0, 1)
        outcome = jax.tree.map(lambda pair: lax.dynamic_index_in_dim(pair, index, 0, False), both)
    else:
        outcome = attempt(nothing, jnp.bool_(False))[1]
    return problem, outcome


def _with_last_row(solution: Solution) -> Solution:
    """After a success the history ends with the finish's point."""
    if (history := solution.history) is None:
        return solution
    last = jnp.minimum(solution.num_steps, len(history.value) - 1)
    row = History(solution.x, solution.value, solution.stationarity, solution.num_evals)
    history = tree_where(solution.success, set_row(history, last, row), history)
    return dataclasses.replace(solution, history=history)


def _first_status(problem: Scaled, z: Array) -> Array:
    lifted, first = problem.lifted, problem.first
    crossed = False if lifted.bounds is None else ~jnp.all(lifted.bounds[0] <= lifted.bounds[1])
    finite = jnp.isfinite(first.value + jnp.sum(first.rows) + jnp.sum(first.gradient + z))
    if problem.smoothing is not None:
        crossed |= ~(problem.smoothing > 0)
    return first_status(
        (crossed, Status.INVALID_INPUT),
        (~finite, Status.NON_FINITE),
        (~jnp.all(lifted.low <= lifted.high), Status.INVALID_INPUT),
    )
