"""Gill and Murray's safeguarded search, whose steps Murray and Overton's searches share."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.inputs import check_choice
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.univariate import bracket as brackets
from nsjax.univariate.bracket import Bracket
from nsjax.univariate.evaluation import Evaluation, Evaluator, evaluator_of
from nsjax.univariate.proposal import Proposal, propose

# At a kink, values alone tell points apart far more finely than at a smooth minimum: steps may be
# shorter than the tolerance by this power of the precision, down to a few rounding errors of x.
_KINK_REFINEMENT = 0.3
_LEAST_STEP_ULPS = 4
# Cancellation inside the function may cost this many rounding errors of its first values. It can
# disorder points within as many square roots of the precision.
_CANCELLATION_ULPS = 8


class Task(NamedTuple):
    """The function, and epsilon and tau of the tolerance (3.3)."""

    evaluator: Evaluator
    relative: Array
    absolute: Array

    def tol(self, t: Array) -> Array:
        return self.relative * jnp.abs(t) + self.absolute


class SearchState(NamedTuple):
    """The state of a search.

    Attributes:
        bracket: The interval of uncertainty.
        scale: The size of the first values, which hints at cancellation in later ones.
        stationarity: The distance within which a minimum is bracketed, relative as `tol` is.
        num_evals: Evaluations.
        status: RUNNING, or why the search ended.
    """

    bracket: Bracket
    scale: Array
    stationarity: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.bracket.x.t

    @property
    def value(self) -> Array:
        return self.bracket.x.total.value


class Safeguarded:
    """The steps of section 3.1. A subclass says how the function is read and fitted."""

    derivatives: bool

    def read(self, program: Program, like: Array) -> Evaluator:
        """The function as this method evaluates it."""
        return evaluator_of(program, like, structured=False, derivatives=self.derivatives)

    def propose(self, task: Task, bracket: Bracket) -> Proposal:
        """The paper's u-hat."""
        return propose(bracket, task.evaluator.weights, high_overhead=False)

    def init(self, task: Task, rows: Evaluation) -> SearchState:
        """Start on an interval from samples of its left end, a point inside and its right end."""
        lower, upper = rows.t[0], rows.t[2]
        left, middle, right = (jax.tree.map(lambda a, i=i: a[i], rows) for i in range(3))
        values = rows.total.value
        at_right = values[2] < jnp.minimum(values[0], values[1])
        at_left = ~at_right & (values[0] < values[1])
        x = tree_where(at_left, left, tree_where(at_right, right, middle))
        a, b = tree_where(at_right, middle, left), tree_where(at_left, middle, right)
        if self.derivatives:
            falls = x.total.slope <= 0
            falls = jnp.where(at_right, x.total.slope < 0, falls)
            w, v = tree_where(at_left | (~at_right & falls), b, a), None
            a, b = tree_where(falls, (x, b), (a, x))
        else:
            others = tree_where(at_left, middle, left), tree_where(at_right, middle, right)
            w, v = tree_where(others[0].total.value <= others[1].total.value, others, others[::-1])
        endless = jnp.full_like(lower, jnp.inf)
        scale = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
        bracket = Bracket(a, b, x, w, v, endless, endless)
        state = _tested(task, SearchState(bracket, scale, endless, jnp.int32(3), first_status()))
        ordered = jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)
        status = first_status(
            (~ordered, Status.INVALID_INPUT),
            (x.total.value == jnp.inf, Status.NON_FINITE),
            (True, state.status),
        )
        return state._replace(status=status)

    def choose(
        self, task: Task, state: SearchState, proposal: Proposal
    ) -> tuple[SearchState, Array]:
        """Apply the safeguards to the proposal, which gives the point to evaluate."""
        x, eps = state.x, float(jnp.finfo(state.x.dtype).eps)
        tol = task.tol(x)
        if not self.derivatives:
            fine = eps**_KINK_REFINEMENT * tol + _LEAST_STEP_ULPS * eps * jnp.abs(x)
            tol = jnp.where(proposal.at_kink & (jnp.abs(proposal.t - x) > fine), fine, tol)
        bracket, trial = brackets.safeguard(state.bracket, proposal.t, tol)
        return state._replace(bracket=bracket), trial

    def enter(self, task: Task, state: SearchState, u: Evaluation) -> SearchState:
        """Narrow the bracket with a new sample."""
        old, eps = state.bracket, jnp.finfo(u.t.dtype).eps
        nearby = _CANCELLATION_ULPS * eps**0.5 * jnp.maximum(jnp.abs(u.t), 1)
        cancellation = jnp.where(
            jnp.abs(u.t - old.x.t) <= nearby, _CANCELLATION_ULPS * eps * state.scale, 0
        )
        is_unbounded = u.total.value == -jnp.inf
        u = u._replace(
            total=u.total._replace(value=jnp.where(is_unbounded, jnp.inf, u.total.value))
        )
        new = brackets.update(old, u, cancellation)
        # On a plateau the interval need not shrink: every point of it is a minimum.
        compared = (old.x,) if self.derivatives else (old.x, new.a, new.b)
        changes = jnp.stack([jnp.abs(other.total.value - u.total.value) for other in compared])
        flat = jnp.max(changes) <= brackets.noise_of(old.x)
        if self.derivatives:
            flat = flat & (u.total.slope == 0)
        status = first_status((is_unbounded, Status.UNBOUNDED), (flat, Status.SUCCESS))
        state = state._replace(bracket=new, num_evals=state.num_evals + 1, status=status)
        return _tested(task, state)


def _tested(task: Task, state: SearchState) -> SearchState:
    """The stopping test of 3.1.2."""
    bracket, tol = state.bracket, task.tol(state.x)
    narrow = bracket.radius <= 2 * tol
    # An end that is NaN or infinite shows that the domain stops there, not that f rises.
    at_edge = jnp.isinf(bracket.a.total.value) | jnp.isinf(bracket.b.total.value)
    status = first_status(
        (state.status != Status.RUNNING, state.status),
        (narrow & at_edge, Status.NON_FINITE),
        (narrow, Status.SUCCESS),
    )
    measure = task.relative * bracket.radius / (2 * tol)
    measure = jnp.where(state.status == Status.SUCCESS, 0, measure)
    return state._replace(stationarity=measure, status=status)


@dataclasses.dataclass(frozen=True)
class GillMurray(Safeguarded):
    """Safeguarded polynomial interpolation, for a smooth function of one variable.

    It converges at a kink too, but only linearly: there, choose `MurrayOverton`.

    Attributes:
        derivatives: Whether to fit cubics to values and slopes, or parabolas to values alone.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> solution = nsjax.minimize_scalar(jnp.cos, (2, 5), method=nsjax.GillMurray())
        >>> print(f"{solution.x:.4f}")
        3.1416

    References:
        Section 3.1 of W. Murray and M. L. Overton, Steplength algorithms for minimizing a class of
        nondifferentiable functions, Stanford report STAN-CS-78-679 (1978).

    Differences from the paper:
        The comparison step, which it leaves to another report, is bisection with derivatives and
        golden section without. Values that differ only by rounding are ordered by their slopes.
    """

    derivatives: bool = True

    def __post_init__(self) -> None:
        check_choice("derivatives", self.derivatives, (True, False))
