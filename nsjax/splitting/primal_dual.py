"""The primal-dual hybrid gradient method, which needs only products and each term's prox.

A strongly convex problem gets the accelerated steps of Chambolle and Pock. Any other gets
reflected Halpern steps with restarts, at which the step sizes are balanced anew.

References:
    A. Chambolle and T. Pock, A first-order primal-dual algorithm for convex problems with
    applications to imaging, Journal of Mathematical Imaging and Vision 40 (2011), Algorithm 2.
    H. Lu and J. Yang, Restarted Halpern PDHG for linear programming (2024). L. Condat, A
    primal-dual splitting method for convex optimization, JOTA 158 (2013), for the smooth part.

Differences from the papers:
    Each term has its own dual step, and the restarts go by the duality gap.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.core.driver import Controls, run
from nsjax.core.linear import inner, norm
from nsjax.core.precision import is_double
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.judge.candidate import Candidate
from nsjax.splitting import direct
from nsjax.splitting.saddle import (
    Measures,
    PrimalAndDual,
    Saddle,
    allowed_violation,
    lengths_of,
    moved,
    saddle_of,
)
from nsjax.splitting.sensitivity import FixedPoint, attach
from nsjax.structure.sums import Splitting, Term

_DEFAULT_STEPS = 2000
# A step is this many iterations and one test, which costs about two more.
_ITERATIONS = 32
# Every term is compiled into the loop, and shortens the others' steps.
_MOST_TERMS = 16
# The power method falls short by about 1/(4k) for each dimension of a grid.
_POWER_ITERATIONS = 24
_MARGIN = 1.08
# The share of the curvature that the acceleration counts on. The paper uses 0.7, which takes twice
# the steps on heavily smoothed pictures, and no fewer on others.
_ACCELERATION = 0.35
# Lu and Yang's rules: restart when the error has fallen by the first factor, or by the second and
# rises again, or when the run since the last restart is this share of the whole.
_SUFFICIENT, _NECESSARY, _LONGEST_SHARE = 0.2, 0.8, 0.36
# Steps that have proved too long are shortened by at least this factor.
_BACKTRACK = 4


class _State(NamedTuple):
    """`pair` is tested. The steps go on from `inner`, and are drawn towards `anchor`.

    `balance` is for each term how far its multiplier has to go, over how far x has. `lipschitz`
    bounds the smooth part's curvature. `age` counts the iterations since the last restart.
    """

    pair: PrimalAndDual
    inner: PrimalAndDual
    anchor: PrimalAndDual
    steps: PrimalAndDual
    balance: Array
    lipschitz: Array
    age: Array
    at_restart: Array
    largest: Measures
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.pair.x


@dataclasses.dataclass(frozen=True)
class PrimalDual:
    """The method, as `splitting.methods` chooses and runs it."""

    def default_tol(self, problem: Splitting, eps: float) -> float:
        """The relative duality gap. Without acceleration the last digits come slowly."""
        if _is_strongly_convex(problem):
            return 1e-7 if is_double(eps) else 1e-5
        return 1e-5 if is_double(eps) else 1e-3

    def applies(self, problem: Splitting) -> bool:
        """Whether there are a few terms to which multipliers belong."""
        terms = (*problem.objective.terms, *problem.limits)
        return 0 < sum(not direct.is_diagonal(term) for term in terms) <= _MOST_TERMS

    def propose(self, problem: Splitting, x: Array, tol: Array, controls: Controls) -> Candidate:
        """Solve a frozen problem."""
        saddle = saddle_of(problem, x)
        norms = jnp.stack([_operator_norm(term, x) for term in saddle.terms])
        iteration = _Iteration(problem, saddle, norms, tol)
        solution, state = run(iteration.step, iteration.init(x), controls, _DEFAULT_STEPS)
        steps = iteration.balanced(state.balance, state.lipschitz)
        signed = PrimalAndDual(steps.x, tuple(-step for step in steps.y))
        solution = dataclasses.replace(solution, info=_multipliers(saddle, state.pair))
        return Candidate(solution, tol, site=(signed, state.pair.y))

    def attach(self, problem: Splitting, solution: Solution, site: Any) -> Array:
        """The solution's point, as a differentiable function of the problem."""
        saddle, pair = saddle_of(problem, solution.x), PrimalAndDual(solution.x, site[1])
        return attach(FixedPoint(_forward, _backward), saddle, site[0], pair, solution.success).x


def _is_strongly_convex(problem: Splitting) -> bool:
    """Whether the program shows one curvature for all variables, and no other smooth part."""
    squares = [term for term in problem.objective.terms if direct.is_diagonal(term)]
    size = problem.objective.smooth.jaxpr.invars[0].aval.size
    return bool(squares) and direct.is_isotropic(squares, size) and problem.objective.is_affine


def _forward(saddle: Saddle, signed: PrimalAndDual, pair: PrimalAndDual) -> PrimalAndDual:
    gradient = PrimalAndDual(saddle.gradient(pair), saddle.operands(pair.x))
    return jax.tree.map(lambda step, z, slope: moved(z, -step, slope), signed, pair, gradient)


def _backward(saddle: Saddle, signed: PrimalAndDual, pair: PrimalAndDual) -> PrimalAndDual:
    y = saddle.dual_prox(pair.y, tuple(-step for step in signed.y))
    return PrimalAndDual(saddle.primal_prox(pair.x, signed.x), y)


def _largest_eigenvalue(product: Callable[[Array], Array], x: Array) -> Array:
    """A little more than the power method finds for a symmetric map of vectors like x."""
    v = jax.random.normal(jax.random.key(0), x.shape, x.dtype)
    v = lax.fori_loop(0, _POWER_ITERATIONS, lambda _, v: product(v / _positive(norm(v))), v)
    return _MARGIN * norm(v)


def _operator_norm(term: Term, x: Array) -> Array:
    _, product = jax.linearize(term.operand, x)
    transposed = jax.linear_transpose(product, x)
    return jnp.sqrt(_positive(_largest_eigenvalue(lambda v: transposed(product(v))[0], x)))


def _curvature(smooth: Callable[[Array], Array], x: Array) -> Array:
    return _largest_eigenvalue(jax.linearize(jax.grad(smooth), x)[1], x)


def _multipliers(saddle: Saddle, pair: PrimalAndDual) -> dict[str, Any]:
    """Those of all limits in a row, and those of the bounds."""
    first = len(saddle.terms) - saddle.num_limits
    limits = zip(saddle.terms[first:], pair.y[first:], strict=True)
    parts = [term.form.multipliers(y).ravel() for term, y in limits]
    info = {"limits": jnp.concatenate([jnp.zeros(0, pair.x.dtype), *parts])}
    if saddle.bounds is not None:
        force, (lower, upper) = saddle.net_force(pair), saddle.bounds
        info["lower"] = jnp.where(pair.x == lower, jnp.maximum(force, 0), 0)
        info["upper"] = jnp.where(pair.x == upper, jnp.maximum(-force, 0), 0)
    return info


def _positive(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


class _Iteration(NamedTuple):
    problem: Splitting
    saddle: Saddle
    norms: Array
    tol: Array

    def balanced(self, balance: Array, lipschitz: Array) -> PrimalAndDual:
        """The longest steps that converge, in the ratio that makes the way ahead shortest."""
        return PrimalAndDual(
            1 / (inner(balance, self.norms) + lipschitz), tuple(balance / self.norms)
        )

    def init(self, x: Array) -> _State:
        saddle, zero = self.saddle, jnp.zeros((), x.dtype)
        x = saddle.project(x)
        pair = PrimalAndDual(x, jax.tree.map(jnp.zeros_like, saddle.operands(x)))
        curvature = jnp.mean(saddle.quadratic.curvature)
        balance = _positive(curvature) / (self.norms * len(self.norms))
        convex = [term.form.is_convex for term in saddle.terms]
        convex.append(jnp.all(saddle.quadratic.curvature >= 0))
        value, _, scales = self.measure(pair)
        status = first_status(
            (~jnp.isfinite(value), Status.NON_FINITE),
            (~jnp.all(jnp.stack(convex)), Status.ROUNDING),
        )
        lipschitz = zero if saddle.smooth is None else _curvature(saddle.smooth, x)
        steps, count, unknown = self.balanced(balance, lipschitz), jnp.int32(0), zero + jnp.inf
        return _State(
            pair,
            pair,
            pair,
            steps,
            balance,
            lipschitz,
            count,
            unknown,
            scales,
            value,
            unknown,
            count,
            status,
        )

    def measure(self, pair: PrimalAndDual) -> tuple[Array, Measures, Measures]:
        objective = self.problem.objective
        values = [term.value(pair.x) for term in objective.terms]
        pairs = zip(values, objective.terms, strict=True)
        squares = sum(
            (v for v, term in pairs if direct.is_diagonal(term)), jnp.zeros_like(self.tol)
        )
        return sum(values, objective.smooth(pair.x)), *self.saddle.measure(
            pair, self.norms, squares
        )

    def advance(
        self, pair: PrimalAndDual, steps: PrimalAndDual, extrapolation: Numeric
    ) -> PrimalAndDual:
        x = self.saddle.primal_prox(pair.x - steps.x * self.saddle.gradient(pair), steps.x)
        ahead = self.saddle.operands(x + extrapolation * (x - pair.x))
        y = tuple(map(moved, pair.y, steps.y, ahead))
        return PrimalAndDual(x, self.saddle.dual_prox(y, steps.y))

    def accelerate(self, state: _State) -> _State:
        def iterate(
            _: Array, carry: tuple[PrimalAndDual, PrimalAndDual]
        ) -> tuple[PrimalAndDual, PrimalAndDual]:
            pair, steps = carry
            shrink = lax.rsqrt(1 + 2 * _ACCELERATION * self.saddle.quadratic.curvature * steps.x)
            longer = tuple(step / shrink for step in steps.y)
            return self.advance(pair, PrimalAndDual(steps.x, longer), shrink), PrimalAndDual(
                steps.x * shrink, longer
            )

        pair, steps = lax.fori_loop(0, _ITERATIONS, iterate, (state.pair, state.steps))
        return state._replace(pair=pair, steps=steps)

    def reflect(self, state: _State) -> _State:
        # With a smooth part the step is averaged with 2/3 in place of 1/2.
        relaxation = 2 if self.saddle.smooth is None else 1.5

        def iterate(count: Array, old: PrimalAndDual) -> PrimalAndDual:
            pull = 1 / (state.age + count + 2).astype(state.value.dtype)

            def mix(old: Array, new: Array, anchor: Array) -> Array:
                return (1 - pull) * (old + relaxation * (new - old)) + pull * anchor

            return jax.tree.map(mix, old, self.advance(old, state.steps, 1), state.anchor)

        last = lax.fori_loop(jnp.int32(0), jnp.int32(_ITERATIONS), iterate, state.inner)
        return state._replace(pair=self.advance(last, state.steps, 1), inner=last)

    def step(self, old: _State) -> _State:
        is_accelerated = _is_strongly_convex(self.problem)
        state = self.accelerate(old) if is_accelerated else self.reflect(old)
        value, errors, scales = self.measure(state.pair)
        # Where the minimum or the multipliers are zero, half the digits of their past must do.
        largest: Measures = jax.tree.map(jnp.fmax, old.largest, scales)
        floor = jnp.finfo(value.dtype).eps ** 0.5
        sizes: Measures = jax.tree.map(lambda scale, past: scale + floor * past, scales, largest)
        allowed = allowed_violation(self.tol, sizes.violation) / self.tol
        gap, residual, violation = jax.tree.map(
            lambda error, size: jnp.where(error == 0, 0, error / size),
            errors,
            sizes._replace(violation=allowed),
        )
        stationarity = jnp.max(violation, initial=jnp.maximum(gap, residual**2))
        state = state._replace(
            age=old.age + _ITERATIONS,
            largest=largest,
            value=value,
            stationarity=stationarity,
            num_evals=old.num_evals + _ITERATIONS,
            status=first_status((stationarity <= self.tol, Status.SUCCESS)),
        )
        if not is_accelerated:
            state = self.restart(state, old)
        failed = old._replace(status=jnp.int32(Status.NON_FINITE))
        if self.saddle.smooth is not None:  # the steps were too long, or left the domain
            shorter = _BACKTRACK * old.lipschitz + 1 / old.steps.x
            retried = old._replace(lipschitz=shorter, steps=self.balanced(old.balance, shorter))
            failed = tree_where(jnp.isfinite(shorter), retried, failed)
        return tree_where(jnp.isfinite(value + errors.gap), state, failed)

    def restart(self, state: _State, old: _State) -> _State:
        error, pair = state.stationarity, state.pair
        is_due = (error <= _SUFFICIENT * state.at_restart) | (
            state.age >= _LONGEST_SHARE * state.num_evals.astype(error.dtype)
        )
        is_due |= (error <= _NECESSARY * state.at_restart) & (error > old.stationarity)
        moves: PrimalAndDual = jax.tree.map(jnp.subtract, pair, state.anchor)
        seen = lengths_of(moves.y) / norm(moves.x)
        balance = jnp.where(
            jnp.isfinite(seen) & (seen > 0), jnp.sqrt(seen * state.balance), state.balance
        )
        lipschitz = state.lipschitz
        if self.saddle.smooth is not None:
            lipschitz = jnp.fmax(_curvature(self.saddle.smooth, pair.x), lipschitz / 2)
        restarted = state._replace(
            inner=pair,
            anchor=pair,
            steps=self.balanced(balance, lipschitz),
            balance=balance,
            lipschitz=lipschitz,
            age=jnp.int32(0),
            at_restart=error,
        )
        return tree_where(is_due, restarted, state)
