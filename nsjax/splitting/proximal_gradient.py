"""Accelerated proximal gradient steps, for a smooth loss plus terms with an exact prox.

References:
    A. Beck and M. Teboulle, A fast iterative shrinkage-thresholding algorithm, SIAM Journal on
    Imaging Sciences 2 (2009). B. O'Donoghue and E. Candes, Adaptive restart for accelerated
    gradient schemes, Foundations of Computational Mathematics 15 (2015).

Differences from the papers:
    The step also grows, since the curvature along the active manifold is often far below the
    largest. The test of a step compares gradients, which rounding spoils later than values.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.driver import Controls, run
from nsjax.core.linear import inner, norm, ratio
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.judge.candidate import Candidate, Certificate
from nsjax.splitting import direct
from nsjax.splitting.sensitivity import FixedPoint, attach
from nsjax.structure.atoms.lengths import Square
from nsjax.structure.sums import Splitting, Sum, Term

_DEFAULT_STEPS = 20_000
# A rejected step wastes a prox. At this growth about one in twelve is rejected.
_GROWTH = 1.05
_SHRINKAGE = 0.6
# A gradient that has fallen to this share of its first size no longer sets the scale of the test.
_NEGLIGIBLE = 1e-3


class _Point(NamedTuple):
    x: Array
    loss: Array
    gradient: Array


class _State(NamedTuple):
    """`momentum` is the papers' t, and `seen` the largest size of each entry of the gradient."""

    here: _Point
    before: _Point
    momentum: Array
    step: Array
    seen: Array
    residual: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.here.x


@dataclasses.dataclass(frozen=True)
class ProximalGradient:
    """The method, as `splitting.methods` chooses and runs it."""

    def default_tol(self, problem: Splitting, eps: float) -> float:
        """The error of the value is about the square of this."""
        return eps**0.5

    def applies(self, problem: Splitting) -> bool:
        """Whether there is a loss, and a prox for the sum of all kinks."""
        objective, kinks = problem.objective, _kinks(problem.objective)
        has_loss = not objective.is_affine or len(kinks) < len(objective.terms)
        is_free = not problem.limits and problem.bounds is None
        return is_free and has_loss and bool(kinks) and direct.layers(kinks) is not None

    def propose(self, problem: Splitting, x: Array, tol: Array, controls: Controls) -> Candidate:
        """Solve a frozen problem. The judge gets the loss's curvature on the nonzero variables."""
        objective = problem.objective
        order = direct.layers(_kinks(objective)) or []
        iteration = _Iteration(objective, order, tol, controls.watched)
        solution, state = run(iteration.step, iteration.init(x), controls, _DEFAULT_STEPS)
        is_free = (state.x != 0).astype(x.dtype)

        def curvature(v: Array) -> Array:
            slopes = functools.partial(jax.grad(_loss, 1), objective)
            return is_free * jax.jvp(slopes, (state.x,), (v,))[1]

        certificate = Certificate(
            gradient=is_free * state.residual, magnitude=state.seen, curvature=curvature
        )
        return Candidate(solution, tol, certificate, site=state.step)

    def attach(self, problem: Splitting, solution: Solution, step: Array) -> Array:
        """The solution's point, as a differentiable function of the problem."""
        objective = problem.objective
        order = direct.layers(_kinks(objective)) or []
        halves = FixedPoint(
            lambda objective, step, x: x - step * jax.grad(_loss, 1)(objective, x),
            lambda objective, step, x: direct.prox(_kinks(objective), order, [x], [step])[0],
        )
        return attach(halves, objective, step, solution.x, solution.success)


def _kinks(objective: Sum) -> list[Term]:
    return [term for term in objective.terms if not isinstance(term.form, Square)]


def _loss(objective: Sum, x: Array) -> Array:
    squares = (term.value(x) for term in objective.terms if isinstance(term.form, Square))
    return sum(squares, objective.smooth(x))


class _Iteration(NamedTuple):
    objective: Sum
    order: list[list[int]]
    tol: Array
    is_watched: bool

    def evaluate(self, x: Array) -> _Point:
        return _Point(x, *jax.value_and_grad(_loss, 1)(self.objective, x))

    def value(self, point: _Point) -> Array:
        """The objective, if anyone looks. It can cost as much as a step."""
        kinks = _kinks(self.objective) if self.is_watched else []
        return sum((term.value(point.x) for term in kinks), point.loss)

    def init(self, x: Array) -> _State:
        here = self.evaluate(x)
        one, slope = jnp.ones_like(here.loss), norm(here.gradient)
        # A bold first step, which the curvature that it meets will cut to size at once.
        step = jnp.where(slope > 0, (norm(x) + jnp.abs(here.loss) / slope + 1) / slope, 1)
        status = first_status(
            (~jnp.isfinite(here.loss + slope), Status.NON_FINITE),
            (~direct.is_exact(_kinks(self.objective), self.order), Status.ROUNDING),
        )
        seen, value = jnp.abs(here.gradient), self.value(here)
        return _State(here, here, one, step, seen, seen, value, one * jnp.inf, jnp.int32(1), status)

    def extrapolate(self, state: _State, share: Array) -> _Point:
        here, before = state.here, state.before
        ahead: Any = jax.tree.map(lambda a, b: a + share * (a - b), here, before)
        # The gradient of a quadratic loss is affine, and its value is not needed.
        return ahead if self.objective.is_affine else self.evaluate(ahead.x)

    def step(self, state: _State) -> _State:
        step, eps = state.step, jnp.finfo(state.step.dtype).eps
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        ahead = self.extrapolate(state, (state.momentum - 1) / momentum)
        target = ahead.x - step * ahead.gradient
        new = self.evaluate(direct.prox(_kinks(self.objective), self.order, [target], [step])[0])
        move, change = new.x - ahead.x, new.gradient - ahead.gradient

        rounding = eps * norm(target) / step
        allowed, bend = inner(move, move) / step, inner(move, change)
        accepted = jnp.isfinite(new.loss + bend) & (bend <= allowed + rounding * norm(move))
        if not self.objective.is_affine:
            excess = new.loss - ahead.loss - inner(ahead.gradient, move)
            accepted &= excess <= allowed / 2 + eps**0.5 * jnp.abs(ahead.loss)
        fitted = jnp.fmin(_SHRINKAGE, jnp.where(bend > 0, allowed / bend, 1))
        fitted = jnp.maximum(fitted, _NEGLIGIBLE)
        restarts = jnp.where(accepted, inner(move, new.x - state.x) < 0, ~jnp.isfinite(bend))

        # This is a subgradient of the whole objective at the new point.
        residual, seen = change - move / step, jnp.fmax(state.seen, jnp.abs(new.gradient))
        floor = _NEGLIGIBLE * jnp.minimum(norm(state.seen), norm(new.x) / step)
        overall = ratio(norm(residual) + rounding, norm(new.gradient) + floor)
        # A coordinate with a weak effect is held to its own scale, to half the digits.
        scales = jnp.where(seen > 0, seen + jnp.abs(residual - new.gradient), jnp.inf)
        weakest = jnp.max(jnp.maximum(jnp.abs(residual) - eps * jnp.abs(target) / step, 0) / scales)
        stationarity = jnp.where(
            jnp.any(seen > 0) | jnp.any(move != 0), jnp.maximum(overall, weakest**2), 0
        )
        status = first_status(
            (accepted & (stationarity <= self.tol), Status.SUCCESS),
            (accepted & (norm(residual) <= rounding) & (overall > self.tol), Status.ROUNDING),
            (~jnp.isfinite(step * rounding) | (step == 0), Status.NON_FINITE),
        )
        moved = state._replace(
            here=new, before=state.here, momentum=momentum, seen=seen, stationarity=stationarity
        )
        state = tree_where(
            accepted, moved._replace(residual=residual, value=self.value(new)), state
        )
        return state._replace(
            momentum=jnp.where(restarts, 1, state.momentum),
            step=step * jnp.where(accepted, _GROWTH, fitted),
            num_evals=state.num_evals + (1 if self.objective.is_affine else 2),
            status=status,
        )
