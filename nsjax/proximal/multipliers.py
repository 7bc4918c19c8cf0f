"""One constraint on each block of variables: a search for its multiplier, around an exact route.

For the multiplier m let y(m) be the proximal point of `f + m * h`. Then h(y(m)) never rises with m,
and the solution is y at its root, or y(0) if an inequality holds there. The search is Dekker's:
secant steps inside a bracket. On the simplex or an L1 ball h(y(m)) is piecewise linear, so the last
step is exact, and each takes O(n) time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import Program, trace_objective
from nsjax.core.driver import Controls, run
from nsjax.core.precision import most_digits
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.proximal.exact import Route, exact_route
from nsjax.proximal.problem import Options, Proximal
from nsjax.structure.blocks import are_apart

# Enough to widen the bracket over all of float64's digits, and then to halve it as often.
_DEFAULT_STEPS = 250
# Without a bracket, a step is at most this many times the last, and that long where h is flat.
_WIDENING = 8
# The secant creeps along a tail such as 1/m**2. After this many steps the multiplier must double.
_PATIENCE = 24
# The rounding error of a constraint, in units of eps times the numbers in it.
_ROUNDING = 4


class _Task(NamedTuple):
    """The problem without the constraints `limit(y)`, and which of them are equalities."""

    problem: Proximal
    limit: Program
    is_equality: Array


class _Sample(NamedTuple):
    """A distance from zero along the multiplier's sign, and the excess there, positive at zero."""

    at: Array
    excess: Array


class _State(NamedTuple):
    """`short` and `beyond` bracket each root. `strides` are the last two steps' lengths.

    `x` is empty unless the run is watched.
    """

    latest: _Sample
    previous: _Sample
    short: _Sample
    beyond: _Sample
    strides: tuple[Array, Array]
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array


def multiplier_route(
    problem: Proximal, limit: Program, is_equality: Array, options: Options
) -> Route | None:
    """The route, if the constraints touch different blocks and the Lagrangian has an exact one."""
    if len(is_equality) > 1 and not are_apart(problem.fun, limit, problem.centre):
        return None
    task = _Task(problem, limit, is_equality)
    quiet = options._replace(controls=Controls())
    zeros = jnp.zeros(len(is_equality), problem.centre.dtype)
    if _relaxed_route(quiet, task, zeros) is None:
        return None

    @jax.jit  # traced once for all its uses
    def relaxed(task: _Task, multipliers: Array) -> Solution:
        route = _relaxed_route(quiet, task, multipliers)
        assert route is not None
        return route()

    def solve() -> Solution:
        found, multipliers = _search(relaxed, lax.stop_gradient(task), options.controls)
        last = relaxed(task, _attach(relaxed, task, multipliers))
        status = jnp.where(found.success, last.status, found.status)
        return dataclasses.replace(
            found, x=last.x, value=last.value, status=status, success=status == Status.SUCCESS
        )

    return solve


def _relaxed_route(options: Options, task: _Task, multipliers: Array) -> Route | None:
    problem = task.problem

    def lagrangian(y: Array) -> Array:
        return problem.fun(y) + jnp.sum(multipliers * task.limit(y))

    return exact_route(problem._replace(fun=trace_objective(lagrangian, problem.centre)), options)


_Relaxed = Callable[[_Task, Array], Solution]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(relaxed: _Relaxed, task: _Task, multipliers: Array) -> Array:
    return multipliers


@_attach.defjvp
def _keep_active(relaxed: _Relaxed, primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    task, multipliers = primals[0], _attach(relaxed, *primals)

    def excess(task: _Task, multipliers: Array) -> Array:
        return clarke(lambda limit, y: limit(y))(task.limit, relaxed(task, multipliers).x)

    drift = jax.jvp(lambda task: excess(task, multipliers), (task,), (tangents[0],))[1]
    ones = jnp.ones_like(multipliers)
    slope = jax.jvp(functools.partial(excess, task), (multipliers,), (ones,))[1]
    moves = (task.is_equality | (multipliers > 0)) & (slope != 0)
    return multipliers, jnp.where(moves, -drift / jnp.where(moves, slope, 1), 0)


def _search(relaxed: _Relaxed, task: _Task, controls: Controls) -> tuple[Solution, Array]:
    problem, limit = task.problem, task.limit
    eps, zeros = (
        jnp.finfo(problem.centre.dtype).eps,
        jnp.zeros(len(task.is_equality), problem.centre.dtype),
    )
    start = relaxed(task, zeros)
    initial, change = jax.linearize(clarke(limit), start.x)
    (gradient,) = jax.linear_transpose(change, start.x)(zeros + 1)
    sign = jnp.where(task.is_equality & (initial < 0), -1, zeros + 1)
    # The fall of h for a unit multiplier if nothing held y, and the size of the numbers in h.
    rate = change(gradient / problem.stiffness)
    rate = jnp.where(rate > 0, rate, 1 / jnp.max(problem.stiffness))
    size = change(jnp.sign(gradient) * jnp.abs(start.x))
    scale = size + jnp.abs(initial)

    def resolution(at: Array) -> Array:
        return eps * (at + size / rate)

    def is_closed(state: _State) -> Array:
        width = state.beyond.at - state.short.at
        return (state.beyond.excess == 0) | (width <= 2 * resolution(state.short.at))

    def with_status(state: _State) -> _State:
        closed, short = is_closed(state), state.short
        has_run_off = ~closed & (short.at > scale / rate / most_digits(eps) ** 2)
        error = jnp.minimum(short.excess, jnp.abs(state.beyond.excess))
        is_root = error <= jnp.where(closed, eps**0.5, _ROUNDING * eps) * scale
        status = first_status(
            (jnp.any(jnp.isnan(initial)), Status.NON_FINITE),
            (~start.success, Status.ROUNDING),  # f is not convex, and `scale` may be huge
            (~jnp.all(closed | has_run_off), Status.RUNNING),
            (jnp.all(is_root), Status.SUCCESS),
            (jnp.any(has_run_off & ~is_root), Status.INFEASIBLE),
            (True, Status.ROUNDING),
        )
        return state._replace(
            stationarity=jnp.max(error / jnp.where(scale > 0, scale, 1)), status=status
        )

    def seen(y: Array) -> dict[str, Array]:
        if not controls.watched:
            return {"x": y[:0], "value": zeros[0]}
        return {"x": y, "value": problem.objective(y)}

    def step(state: _State) -> _State:
        trial = _next_trial(state, sign * initial / rate, resolution(state.latest.at))
        trial = jnp.where(is_closed(state), state.latest.at, trial)
        found = relaxed(task, sign * trial)
        excess = sign * limit(found.x)
        # A multiplier that makes the Lagrangian unbounded has gone too far.
        new = _Sample(trial, jnp.where(found.success & ~jnp.isnan(excess), excess, -jnp.inf))
        is_open = ~is_closed(state)
        return with_status(
            state._replace(
                latest=new,
                previous=state.latest,
                short=_choose(is_open & (new.excess > 0), new, state.short),
                beyond=_choose(is_open & (new.excess <= 0), new, state.beyond),
                strides=(jnp.abs(trial - state.latest.at), state.strides[0]),
                num_evals=state.num_evals + 1,
                **seen(found.x),
            )
        )

    first, endless = _Sample(zeros, jnp.maximum(sign * initial, 0)), zeros + jnp.inf
    beyond = _choose(first.excess == 0, first, _Sample(endless, -endless))
    x, value = seen(start.x).values()
    state = _State(
        first, first, first, beyond, (endless, endless), x, value, value, jnp.int32(1), start.status
    )
    solution, state = run(step, with_status(state), controls, _DEFAULT_STEPS)
    short, beyond = state.short, state.beyond
    # An inequality takes the end at which it holds, and an equality the nearer one.
    takes_short = jnp.isinf(beyond.excess) | (task.is_equality & (short.excess < -beyond.excess))
    return solution, sign * jnp.where(takes_short, short.at, beyond.at)


def _choose(condition: Array, if_true: _Sample, if_false: _Sample) -> _Sample:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def _next_trial(state: _State, newton: Array, resolution: Array) -> Array:
    latest, previous, short, beyond = state[:4]
    stride = latest.excess * (latest.at - previous.at) / (previous.excess - latest.excess)
    widest = _WIDENING * state.strides[0]
    outward = jnp.where(
        stride > 0, jnp.minimum(stride, _WIDENING * jnp.maximum(latest.at, widest)), widest
    )
    outward = jnp.where(state.num_evals > _PATIENCE, jnp.maximum(outward, latest.at), outward)
    outward = jnp.maximum(jnp.where(state.num_evals == 1, newton, outward), resolution)

    # The shortest step crosses a root that has been found, and so closes the bracket.
    inward = jnp.where(jnp.abs(stride) < resolution, jnp.sign(latest.excess) * resolution, stride)
    secant = latest.at + inward
    converges = (
        (short.at < secant) & (secant < beyond.at) & (jnp.abs(inward) < state.strides[1] / 2)
    )
    inside = jnp.where(converges, secant, short.at / 2 + beyond.at / 2)
    return jnp.where(jnp.isinf(beyond.at), latest.at + outward, inside)
