"""The multi-step curve search of Đuranović-Miličić and Gardašević-Filipović."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.program import trace_objective
from nsjax.core import simplex_qp
from nsjax.core.driver import Controls
from nsjax.core.inputs import check_choice, check_count, check_range
from nsjax.core.linear import cholesky, cholesky_solve, inner, matvec, norm, vecmat
from nsjax.core.precision import is_double, most_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where, when
from nsjax.descent import metric, stopping
from nsjax.descent.bundle import Bundle
from nsjax.descent.finish.implicit import response
from nsjax.descent.finish.landing import try_to_trace
from nsjax.descent.finish.system import is_cheap
from nsjax.descent.problem import Method, Point, Problem
from nsjax.descent.solve import propose
from nsjax.structure.model import Model

_MAX_TRIALS = 12  # each is a proximal solve; the last takes the proximal point itself
_LARGEST = 2000  # variables, since a step factorises a dense Hessian
_PATIENCE = 5  # steps in which f does not fall
_RADIUS_GROWTH = 4  # after a first trial is accepted
# The proximal solves are this much more accurate than the method, as far as rounding allows.
_INNER_ACCURACY = 100
# Rounding allows them this many units of eps, but at least five digits.
_INNER_ROUNDING, _COARSEST_INNER = 100, 1e-5
_EXCUSED_BLUR = 30  # in units of a gradient's own rounding error
# To confirm a success, this many bundle steps must fail to lower f by so many times the tolerance.
_CONFIRMING_STEPS, _CLEARLY = 200, 4


class Envelope(NamedTuple):
    """The envelope F at x: its value, gradient and Hessian, the proximal point and f there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    nearest: Array
    least: Array
    variation: Array
    status: Array


class Memory(NamedTuple):
    """Earlier iterates, newest first: their envelopes' data, their s and d*, and which count."""

    nearest: Array
    least: Array
    gradients: Array
    firsts: Array
    newtons: Array
    valid: Array


class CurveState(NamedTuple):
    """The state of `CurveSearch`.

    Attributes:
        point: The lowest proximal point, with the envelope's gradient, a subgradient there.
        here: The envelope at the iterate x_k. Its value is infinite before the first step.
        memory: The bundle B_k.
        step: The proximal step, so M is the identity over it.
        radius: The length of the Newton step along directions in which F is flat.
        variation: The scale of the function's changes, by coordinate.
        origin: The size of the start.
        stale: Steps since f last fell.
        stationarity: The last result of the stopping test.
        num_evals: Evaluations of f, those of the proximal solves included.
        status: RUNNING, or why the run ended.
    """

    point: Point
    here: Envelope
    memory: Memory
    step: Array
    radius: Array
    variation: Array
    origin: Array
    stale: Array
    stationarity: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def value(self) -> Array:
        return self.point.value


class _Trial(NamedTuple):
    there: Envelope
    alpha: Array
    first: Array
    accepted: Array
    trials: Array
    num_evals: Array


def first_direction(
    gradient: Array, earlier: Array, valid: Array, alpha: Array, rho: float
) -> Array:
    """Direction rule 1, for which Lemma 6.4 gives g . s <= -(1 - rho) |g|**2."""
    square = inner(gradient, gradient)
    powers = alpha ** jnp.arange(1, len(valid) + 1, dtype=alpha.dtype)
    shares = rho * square / (len(valid) * (square + jnp.abs(matvec(earlier, gradient))))
    weights = jnp.where(valid & (square > 0), powers * shares, 0)
    return -((1 - jnp.sum(weights)) * gradient + vecmat(weights, earlier))


@dataclasses.dataclass(frozen=True)
class CurveSearch(Method):
    """Second-order steps along curves on the Moreau envelope of a convex function.

    It takes few steps, but each needs a proximal solve and a dense Hessian. Choose it for small
    convex problems, or to study the method; `QuasiNewton` is faster.

    Attributes:
        directions: "newton" follows a curve from the proximal step to the Newton point. "paper"
            uses its direction rules 1 and 2. "proximal" is the proximal-point method.
        prox_step: The envelope's step, so that M is the identity over it. By default it is set by
            the first gradient.
        memory: m, the number of iterates in the bundle and in the direction rules.
        locality: mu: an iterate is forgotten beyond this distance between proximal points, relative
            to 1 + |x|.
        mixing: rho of direction rule 1. It does nothing unless `directions="paper"`.
        sufficient_decrease: sigma of rule (6.2).
        shrink: q, the ratio of successive trials.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> fun = lambda x: jnp.abs(x - 20).sum()
        >>> solution = nsjax.minimize(fun, [0, 5], method=nsjax.CurveSearch(), polish=False)
        >>> print(solution.success, solution.x.round(2))
        True [20. 20.]

    References:
        N. I. Đuranović-Miličić and M. Gardašević-Filipović, A multi-step curve search algorithm in
        nonlinear optimization: nondifferentiable convex case, Facta Universitatis (received 2009).

    Differences from the paper:
        g_k is the gradient of F. The directions are not normalised. Subproblem (6.1) is regularised
        by a term that vanishes with g_k. The bundle test is confirmed by the size of g_k. m is a
        fixed memory. The default curve passes through the Newton point. mu is measured between
        proximal points, not between iterates.
    """

    directions: str = "newton"
    prox_step: float | None = None
    memory: int = 3
    locality: float = 1.0
    mixing: float = 0.5
    sufficient_decrease: float = 1e-4
    shrink: float = 0.5

    keeps_bounds: ClassVar[bool] = True  # the proximal solves do

    def __post_init__(self) -> None:
        check_choice("directions", self.directions, ("newton", "paper", "proximal"))
        if self.prox_step is not None:
            check_range("prox_step", self.prox_step)
        check_count("memory", self.memory, least=2)
        check_range("locality", self.locality)
        for name in ("mixing", "sufficient_decrease", "shrink"):
            check_range(name, getattr(self, name), 0, 1)

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one. The proximal solves are more accurate."""
        return 1e-8 if is_double(eps) else 1e-4

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one."""
        return 500

    def start(self, problem: Problem, point: Point) -> CurveState:
        """The state at the start. The first step finds the envelope there."""
        x = point.x
        if len(x) > _LARGEST:
            raise ValueError(
                f"CurveSearch keeps a dense Hessian, and is limited to {_LARGEST} variables. "
                "Use nsjax.QuasiNewton()."
            )
        size = jnp.max(stopping.lengths(x))
        step = metric.unit_step_scale(point) ** 2
        variation = stopping.observe(jnp.zeros_like(x), point)
        endless, zero = jnp.full_like(point.value, jnp.inf), jnp.zeros_like(x)
        rows = jnp.zeros((self.memory - 1, len(x)), x.dtype)
        return CurveState(
            point=point,
            here=Envelope(
                x, endless, zero, jnp.diag(zero), x, point.value, variation, first_status()
            ),
            memory=Memory(rows, rows[:, 0], rows, rows, rows, rows[:, 0] > 0),
            step=step if self.prox_step is None else jnp.asarray(self.prox_step, x.dtype),
            radius=size,
            variation=variation,
            origin=size,
            stale=jnp.int32(0),
            stationarity=endless,
            num_evals=jnp.int32(1),
            status=first_status((~point.finite, Status.NON_FINITE)),
        )

    def step(self, problem: Problem, state: CurveState) -> CurveState:
        """Step 3, the curve search; then steps 1 and 2 at the new iterate."""
        here, started = state.here, jnp.isfinite(state.here.value)
        newton = _newton_direction(state)
        found = self._search(problem, state, newton)
        there = found.there

        latest = Memory(here.nearest, here.least, here.gradient, found.first, newton, started)
        memory = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]), latest, state.memory
        )
        distances = norm((memory.nearest - there.nearest[None]) / stopping.lengths(there.x)[None])
        memory = memory._replace(valid=memory.valid & (distances < self.locality))

        nearest = Point(there.nearest, there.least, there.gradient, state.point.feasible)
        # The first inner solve shows the function near x, which a start at a minimum does not.
        # Later ones begin far from their centres, and show mostly the proximal term.
        variation = jnp.fmax(state.variation, jnp.where(started, 0, there.variation))
        variation = stopping.observe(variation, nearest)
        noise = stopping.value_noise(problem, nearest, jnp.abs(there.gradient))
        point = tree_where(there.least <= state.value + noise, nearest, state.point)
        stationarity = _stationarity(problem, state.step, there, memory, nearest, variation)
        stale = jnp.where(there.least < state.value - noise, 0, state.stale + 1)
        solved = there.status == Status.SUCCESS
        status = first_status(
            (stopping.has_run_off(problem, point, state.origin), Status.UNBOUNDED),
            (solved & (stationarity <= problem.tol), Status.SUCCESS),
            (
                (there.status == Status.UNBOUNDED) | (there.status == Status.NON_FINITE),
                there.status,
            ),
            (stale > _PATIENCE, Status.ROUNDING),
        )
        if not is_double(problem.eps):
            confirm = functools.partial(_confirmed, problem, variation)
            point, status = when(status == Status.SUCCESS, confirm, (point, status))
        length = norm(there.x - here.x)
        radius = jnp.where(
            found.trials == 1, jnp.maximum(_RADIUS_GROWTH * length, state.radius), length
        )
        return state._replace(
            point=point,
            here=there,
            memory=memory,
            radius=jnp.where(radius > 0, radius, state.radius),
            variation=variation,
            stale=stale,
            stationarity=stationarity,
            num_evals=state.num_evals + found.num_evals,
            status=status,
        )

    def info(self, state: CurveState) -> dict[str, Any]:
        """The method's entries in `Solution.info`."""
        return {"envelope_gradient": state.here.gradient}

    def _curve(self, state: CurveState, newton: Array, alpha: Array) -> tuple[Array, Array]:
        """The directions s and d."""
        memory, proximal = state.memory, -state.step * state.here.gradient
        if self.directions == "proximal":
            return proximal, jnp.zeros_like(proximal)
        if self.directions == "newton":
            return proximal, newton - proximal
        first = first_direction(-proximal, memory.firsts, memory.valid, alpha, self.mixing)
        second = vecmat(
            alpha ** jnp.arange(1, self.memory, dtype=alpha.dtype), memory.newtons
        )  # rule 2
        return tree_where(jnp.all(memory.valid), (first, second), (proximal, newton))

    def _search(self, problem: Problem, state: CurveState, newton: Array) -> _Trial:
        """Rule (6.2). The last trial is the proximal step, which always lowers F."""
        here = state.here

        def attempt(last: _Trial) -> _Trial:
            first, second = self._curve(state, newton, last.alpha)
            final = last.trials == _MAX_TRIALS - 1
            x = jnp.where(final, here.nearest, here.x + last.alpha * first + last.alpha**2 * second)
            warm = x - state.step * here.gradient
            there, num_evals = _envelope(problem, state.step, x, jnp.where(final, x, warm))
            bend = last.alpha**4 * inner(second, matvec(here.hessian, second)) / 2
            wanted = self.sufficient_decrease * (bend - last.alpha * inner(here.gradient, first))
            noise = stopping.value_noise(problem, state.point, jnp.abs(here.gradient))
            accepted = (here.value - there.value >= wanted - noise) | final | jnp.isinf(here.value)
            alpha = self.shrink * last.alpha
            return _Trial(
                there, alpha, first, accepted, last.trials + 1, last.num_evals + num_evals
            )

        zero = jnp.int32(0)
        start = _Trial(here, jnp.ones_like(here.value), newton, jnp.bool_(False), zero, zero)
        return lax.while_loop(lambda trial: ~trial.accepted, attempt, start)


def _envelope(problem: Problem, step: Array, x: Array, start: Array) -> tuple[Envelope, Array]:
    """The envelope by a proximal bundle solve from `start`, and the evaluations that it took."""
    model = Model(
        trace_objective(lambda y: problem.objective(y) + inner(y - x, y - x) / (2 * step), x),
        bounds=problem.bounds,
    )
    tol = jnp.maximum(
        problem.tol / _INNER_ACCURACY, min(_INNER_ROUNDING * problem.eps, _COARSEST_INNER)
    )
    task = Problem(model.objective, problem.eps, tol, fixed_units=True)
    candidate = propose(model, Bundle(), task, start, Controls(), polish=False)
    solution, variation = candidate.solution, candidate.site
    nearest, value, num_evals = solution.x, solution.value, solution.num_evals
    # Without the active kinks we know only that the Hessian is at most M.
    hessian = jnp.eye(len(x), dtype=x.dtype) / step
    respond = functools.partial(response, model, task)
    if is_cheap(model, len(x)) and (traced := try_to_trace(respond, nearest, variation)):
        found, compliance = traced(nearest, variation)
        exact = (found.stationarity <= tol) & jnp.all(jnp.isfinite(compliance))
        refined = found.x, found.value, hessian - (compliance + compliance.T) / (2 * step**2)
        nearest, value, hessian = tree_where(exact, refined, (nearest, value, hessian))
        num_evals = num_evals + found.num_evals
    gradient = (x - nearest) / step  # (3.4)
    least = problem.objective(nearest)
    return Envelope(
        x, value, gradient, hessian, nearest, least, variation, solution.status
    ), num_evals


def _confirmed(problem: Problem, variation: Array, end: tuple[Point, Array]) -> tuple[Point, Array]:
    """Withdraw a success if bundle steps on f itself go on to a clearly lower point.

    The proximal step suits the steepest variable. In single precision it can be too short to move
    a weak one at all, and the gradient of the envelope is then zero by rounding.
    """
    point, status = end
    model = Model(trace_objective(problem.objective, point.x), bounds=problem.bounds)
    task = Problem(
        model.objective, problem.eps, jnp.minimum(problem.tol, stopping.default_tol(problem.eps))
    )
    found = propose(model, Bundle(), task, point.x, Controls(_CONFIRMING_STEPS), False).solution
    is_refuted = found.value < point.value - _CLEARLY * stopping.resolution(
        problem, point, variation
    )
    refuted = point._replace(x=found.x, value=found.value), jnp.int32(Status.ROUNDING)
    return tree_where(is_refuted, refuted, (point, status))


def _newton_direction(state: CurveState) -> Array:
    """Subproblem (6.1), regularised so that the step is no longer than `radius`."""
    here = state.here
    floor = most_digits(float(jnp.finfo(here.x.dtype).eps)) / state.step
    damping = jnp.maximum(norm(here.gradient) / state.radius, floor)
    matrix = here.hessian + damping * jnp.eye(len(here.x), dtype=here.x.dtype)
    newton = -cholesky_solve(cholesky(matrix), here.gradient)
    return jnp.where(jnp.all(jnp.isfinite(newton)), newton, -state.step * here.gradient)


def _stationarity(
    problem: Problem, step: Array, there: Envelope, memory: Memory, nearest: Point, variation: Array
) -> Array:
    """Step 2: the shortest combination of stored subgradients whose cuts touch f here."""
    errors = (
        there.least - memory.least - inner(memory.gradients, there.nearest[None] - memory.nearest)
    )
    touching = memory.valid & (
        jnp.abs(errors) <= stopping.resolution(problem, nearest, variation) / 2
    )
    gradients = jnp.concatenate(
        [there.gradient[None], jnp.where(touching[:, None], memory.gradients, 0)]
    )
    shortest = simplex_qp.solve(
        gradients, valid=jnp.concatenate([jnp.ones(1, bool), touching])
    ).vector

    # Rounding x blurs the gradient of F. That is excused only while it is small beside f's slopes.
    blur, slopes = jnp.abs(there.x) / step, variation / stopping.lengths(there.x)
    excused = jnp.minimum(blur, _EXCUSED_BLUR * slopes)

    def measure(gradient: Array, weight: float) -> Array:
        doubt = jnp.where(slopes > 0, problem.eps * blur, 0)
        certificate = stopping.Certificate(jnp.abs(gradient) + doubt, jnp.zeros_like(step), excused)
        return stopping.stationarity(problem, nearest, variation, certificate, weight)

    # Lemma 6.1 does not hold, so the gradient of F must confirm the bundle.
    confirmation = measure(there.gradient, 1.0) ** 2
    return jnp.maximum(measure(shortest, stopping.slope_weight(problem)), confirmation)
