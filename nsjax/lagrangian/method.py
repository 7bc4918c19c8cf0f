"""The public method, and the way from a model to a candidate."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from nsjax.core.driver import Controls, run
from nsjax.core.precision import is_double, rounding, usual_tol
from nsjax.core.status import Status
from nsjax.core.trees import set_row, tree_where
from nsjax.judge.candidate import Candidate, Certificate
from nsjax.lagrangian.descent import STRICT_VARIABLES, Goal
from nsjax.lagrangian.function import function_of
from nsjax.lagrangian.newton import Active
from nsjax.lagrangian.rounds import Rounds
from nsjax.lagrangian.state import State
from nsjax.lagrangian.units import units_of
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.model import Model

# Where the last digits come slowly, the default settles for these, in double and single precision.
_LOOSEST_DOUBLE, _LOOSEST_SINGLE = 1e-6, 5e-4
# But first it takes this many evaluations, unless they come to more operations than this.
_CHEAP_EVALUATIONS, _CHEAP_WORK = 2000, 1e8
# If one evaluation takes more than this, it aims no higher, and by default takes no Newton steps.
_COSTLY_WORK = 5e5


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """The method of multipliers, with a multiplier on every kink and no factorisation.

    Each kink is replaced, where it stands in the program, by its Moreau envelope. A round minimises
    that smooth function by limited-memory BFGS, and then takes new multipliers. Bounds, and kinks
    in single variables or in groups of them, are met exactly. Newton steps finish the solve.

    It is for problems that are too large to factorise, and for kinks that are concave or nested.
    It needs only gradients and products with the Hessian, so its memory is that of a few gradients.
    It is slow where the problem is badly conditioned. Its iterates may violate the constraints.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> towns = jnp.array([0.0, 1.0, 3.0, 10.0, 11.0, 15.0])
        >>> travel = lambda depots: jnp.abs(towns[:, None] - depots[None]).min(1).sum()
        >>> solution = nsjax.minimize(travel, [2.0, 6.0], method=nsjax.AugmentedLagrangian())
        >>> print(solution.success, solution.x.round())
        True [ 1. 11.]

    References:
        D. Bertsekas, Approximation procedures based on the method of multipliers, Journal of
        Optimization Theory and Applications 23 (1977).

    Differences from the paper:
        Kinks of either sign are smoothed, and each array of them has its own width. A kink in one
        variable is not smoothed at all.
    """

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one."""
        return usual_tol(eps)

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one. A step is up to 32 iterations of BFGS."""
        return 1000


def propose(
    model: Model, x: Array, tol: Array | None, eps: float, controls: Controls, polish: bool | None
) -> Candidate:
    """Solve a frozen model from the flat start x."""
    method, x = AugmentedLagrangian(), model.project(x)
    function, start = function_of(model, x)
    is_costly = model.work > _COSTLY_WORK
    tol, loosest = _tolerances(tol, x, eps, is_costly and bool(start.sites))
    units = units_of(function, model, x, start)
    goal = Goal(tol, start.objective, units.variation(x), units.pulls)
    cheap = int(min(_CHEAP_EVALUATIONS, _CHEAP_WORK / model.work))
    polish = not is_costly if polish is None else polish
    rounds = Rounds(model, function, units, x, goal, loosest, cheap, polish)
    steps = method.default_steps(len(x))
    solution, state = one_kernel(lambda: run(rounds.step, rounds.init(start), controls, steps))

    status, descent = solution.status, state.descent
    is_claim = (status == Status.SUCCESS) | (status == Status.UNBOUNDED)
    end = tree_where(is_claim, state.here, state.best)
    tol = jnp.where(solution.success, jnp.maximum(tol, state.stationarity), tol)
    history = solution.history
    if history is not None:
        last = jnp.minimum(solution.num_steps, len(history.value) - 1)
        points, values = set_row((history.x, history.value), last, (end.x, end.value))
        history = history._replace(x=points, value=values)
    info = {"polished": state.is_polished, "tol": tol} | _multipliers(rounds, state)
    solution = dataclasses.replace(solution, x=end.x, value=end.value, history=history, info=info)

    widths, face = rounds.widths(state.round), descent.point.face
    active = Active(end.x, state.round.y, widths, face.is_held, descent.metric)
    allowed = descent.allowed(goal._replace(tol=tol))
    slope_error = jnp.maximum(descent.error(goal) * goal.tol, rounding(eps))
    certificate = Certificate(state.gap, resolution=allowed, slope_error=slope_error)
    return Candidate(solution, tol, certificate, site=active)


def _tolerances(tol: Array | None, x: Array, eps: float, is_slow: bool) -> tuple[Array, Array]:
    """The one to aim at, and the one to settle for."""
    if tol is not None:
        return tol, tol
    usual = jnp.asarray(usual_tol(eps), x.dtype)
    if len(x) <= STRICT_VARIABLES:
        return usual, usual
    loosest = jnp.asarray(_LOOSEST_DOUBLE if is_double(eps) else _LOOSEST_SINGLE, x.dtype)
    return loosest if is_slow else usual, loosest


def _multipliers(rounds: Rounds, state: State) -> dict[str, Any]:
    found = rounds.model.no_multipliers(state.x)
    names, force = ("constraints", "equalities"), state.descent.point.face.force
    known = dict(
        zip(names, jnp.split(state.round.y.rows, [rounds.function.inequalities]), strict=True)
    )
    if force is not None:
        known |= {"lower": jnp.maximum(force, 0), "upper": jnp.maximum(-force, 0)}
    return {"multipliers": {name: known[name] for name in found}} if found else {}
