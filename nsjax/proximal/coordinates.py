"""The proximal point of a sum over coordinates: all the searches in one variable at once.

Each coordinate solves `slope(y) + stiffness * (y - centre) = 0`, whose left side increases and may
jump. One gradient of f gives every coordinate's slope, so memory is O(n).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.custom_derivatives import SymbolicZero

from nsjax.calculus.derivatives import clarke
from nsjax.calculus.tangents.passes import freeze
from nsjax.core.driver import run
from nsjax.core.rules import nan_unless, with_zeros
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import when
from nsjax.proximal.problem import Options, Proximal
from nsjax.structure.pieces import pieces_at

# Enough to halve a bracket over all of float64's digits, with room to find the bracket first.
_DEFAULT_STEPS = 300
# Every third trial halves the bracket, which bounds the steps where the secant is slow.
_BISECT_EVERY = 3
# The smallest normal number to this power has a square that is still normal, with digits to spare.
_TINY_POWER = 0.4
# A derivative samples the residual this many resolutions from the solution. It finds a kink if the
# residual rises by this many times what the curvature explains.
_CLEARANCE, _JUMP = 8, 64


class _Brackets(NamedTuple):
    """The ends found so far, infinite if none, with the residuals there."""

    lower: Array
    upper: Array
    at_lower: Array
    at_upper: Array


class _State(NamedTuple):
    x: Array
    solved: Array
    brackets: _Brackets
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array


def _residual(problem: Proximal, y: Array, pinned: bool = True) -> Array:
    """The derivative of the objective from the right, as a length."""
    # Coordinates that do not interact need no generic direction, which takes time to make.
    rightward = freeze(problem.fun, [y], [jnp.ones_like(y)], pinned)
    return jax.grad(lambda y: rightward([y])[0])(y) / problem.stiffness + (y - problem.centre)


def _resolution(problem: Proximal, y: Array) -> Array:
    return 2 * jnp.finfo(y.dtype).eps * (jnp.abs(problem.centre) + jnp.abs(y)) + _tiny(y)


def _tiny(y: Array) -> float:
    """A length next to zero whose square is still a normal number."""
    return float(jnp.finfo(y.dtype).tiny) ** _TINY_POWER


def _is_solution(problem: Proximal, y: Array, residual: Array) -> Array:
    solved = (jnp.abs(residual) <= _resolution(problem, y)) & jnp.isfinite(y)
    if problem.bounds is None:
        return solved
    lower, upper = problem.bounds
    held = ((y == lower) & (residual > 0)) | ((y == upper) & (residual < 0))
    return solved | (held & jnp.isfinite(y))


def _first_guess(problem: Proximal) -> Array:
    """The coordinates that stay on a linear piece or land on a kink at zero, and NaN for the rest.

    It is one pass over memory, within which each branch is chosen once without being pinned.
    """
    residual = functools.partial(_residual, problem, pinned=False)
    start = problem.project(problem.centre)
    y = problem.project(start - residual(start))
    # These depend on the data only so that XLA does not try to fold n gradients while compiling.
    left, right = (problem.project(0 * start + side * _tiny(y)) for side in (-1, 1))
    falls, rises = (residual(left) <= 0) | (left == 0), (residual(right) >= 0) | (right == 0)
    at_zero = falls & rises & (left <= 0) & (right >= 0) & jnp.isfinite(problem.centre)
    return jnp.where(at_zero, 0, jnp.where(_is_solution(problem, y, residual(y)), y, jnp.nan))


def _switches(problem: Proximal, y: Array) -> tuple[Array, Array, Any]:
    """The functions that vanish on the kinks, their slopes, and their mean by coordinate."""
    switch = clarke(lambda y: pieces_at(problem.fun, y).forks.switch)
    values, push = jax.linearize(switch, y)
    slopes, pull = push(jnp.ones_like(y)), jax.linear_transpose(push, y)

    def mean(chosen: Array, terms: Array) -> tuple[Array, Array]:
        """Of the terms of each coordinate's chosen kinks, and whether it has any."""
        weights = jnp.where(chosen & (slopes != 0), 1 / slopes, 0)
        count = pull(weights)[0]
        total = pull(jnp.where(weights != 0, weights * terms, 0))[0]
        return total / jnp.where(count > 0, count, 1), count > 0

    return values, slopes, mean


def _step(problem: Proximal, state: _State) -> _State:
    y, old = state.x, state.brackets
    residual = _residual(problem, y)
    solved = state.solved | _is_solution(problem, y, residual)
    # NaN marks the edge of the domain, on the side away from the end that is known.
    is_upper = jnp.where(
        jnp.isnan(residual),
        (y - jnp.where(jnp.isfinite(old.at_lower), old.lower, old.upper)) > 0,
        residual > 0,
    )
    new = _Brackets(
        *jax.tree.map(
            lambda a, b: jnp.where(is_upper, a, b),
            (old.lower, y, old.at_lower, residual),
            (y, old.upper, residual, old.at_upper),
        )
    )
    lower, upper, at_lower, at_upper = new
    resolution = _resolution(problem, y)
    closed = (upper - lower <= 2 * resolution) | (jnp.isnan(at_lower) & jnp.isnan(at_upper))

    # As in Murray and Overton's search: the mean of the kinks inside, or else the secant's zero.
    values, slopes, mean = _switches(problem, y)
    other = jnp.where(is_upper, lower, upper)
    across = pieces_at(problem.fun, jnp.where(jnp.isfinite(other), other, y)).forks.switch
    offset, has_kink = mean(jnp.sign(values) != jnp.sign(across), -values / slopes)
    kink = jnp.where(has_kink, y + offset, jnp.nan)
    secant = lower - at_lower * (upper - lower) / (at_upper - at_lower)
    trial = jnp.where((kink >= lower - resolution) & (kink <= upper + resolution), kink, secant)
    bisect = (state.num_evals % _BISECT_EVERY == 0) | jnp.isnan(trial)
    trial = jnp.where(
        bisect, lower / 2 + upper / 2, jnp.clip(trial, lower + resolution, upper - resolution)
    )
    outward = y - jnp.where(jnp.isfinite(residual), residual, jnp.sign(residual) * (1 + jnp.abs(y)))
    trial = problem.project(jnp.where(jnp.isfinite(other), trial, outward))

    landing = jnp.where((kink >= lower) & (kink <= upper), kink, y)
    x = jnp.where(solved, y, jnp.where(closed, landing, trial))
    solved = solved | (closed & (at_lower <= 0) & (at_upper >= 0))
    new = jax.tree.map(lambda a, b: jnp.where(state.solved, a, b), old, new)
    status = first_status(
        (jnp.all(solved), Status.SUCCESS),
        (jnp.all(solved | closed | ~jnp.isfinite(x)), Status.NON_FINITE),
    )
    width = jnp.max(jnp.where(solved, 0, jnp.fmin(upper - lower, jnp.abs(residual))))
    return _State(x, solved, new, problem.objective(x), width, state.num_evals + 1, status)


def solve_coordinates(problem: Proximal, options: Options) -> Solution:
    """The differentiable solution. It is exact to rounding, whatever the tolerance."""
    frozen = jax.lax.stop_gradient(problem)
    guess = _first_guess(frozen)
    finished, zero = ~jnp.isnan(jnp.sum(guess)), jnp.zeros((), guess.dtype)
    status = first_status((finished, Status.SUCCESS))
    quick = Solution(guess, zero, finished, status, jnp.int32(0), jnp.int32(4), zero)

    def search(quick: Solution) -> Solution:
        endless, solved = jnp.full_like(quick.x, jnp.inf), ~jnp.isnan(quick.x)
        x = jnp.where(solved, quick.x, frozen.project(frozen.centre))
        brackets = _Brackets(-endless, endless, jnp.nan * endless, jnp.nan * endless)
        state = _State(x, solved, brackets, frozen.objective(x), zero, quick.num_evals, status)
        return run(lambda s: _step(frozen, s), state, options.controls, _DEFAULT_STEPS)[0]

    # The brackets are not even touched when the first guess is right.
    solution = search(quick) if options.controls.watched else when(~finished, search, quick)
    y = _solved(problem, solution.x, solution.success)
    return dataclasses.replace(solution, x=y, value=frozen.fun(solution.x))


@jax.custom_jvp
def _solved(problem: Proximal, y: Array, success: Array) -> Array:
    return y


def _solved_jvp(primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    problem, _, success = primals
    y = _solved(*primals)
    moves_fun = any(not isinstance(t, SymbolicZero) for t in tangents[0].fun.consts)
    change = with_zeros(tangents[0])
    ones, near = jnp.ones_like(y), _CLEARANCE * _resolution(problem, y)

    # At a kink the residual stays away from zero on both sides, however close to y.
    left, right = (_residual(problem, problem.project(y + side * near)) for side in (-1, 1))
    curvature = jax.jvp(lambda y: _residual(problem, y), (y,), (ones,))[1]
    at_kink = right - left > _JUMP * near * jnp.where(
        jnp.isfinite(curvature), jnp.abs(curvature), 1
    )
    stuck = at_kink
    if problem.bounds is not None:
        at_lower = (y == problem.bounds[0]) & (right > 0)
        at_upper = (y == problem.bounds[1]) & (left < 0)
        stuck = stuck | at_lower | at_upper
    safe = jnp.where(stuck, jnp.where(y == 0, near, y), y)
    push = jax.jvp(lambda problem: _residual(problem, safe), (problem,), (change,))[1]
    motion = jnp.where(stuck, 0, -push / jnp.where(stuck, 1, curvature))

    exists = success
    if moves_fun:
        values, slopes, mean = _switches(problem, y)
        reach = jax.jvp(clarke(lambda y: pieces_at(problem.fun, y).forks.switch), (y,), (near,))[1]
        active = jnp.abs(values) <= jnp.abs(reach)
        switch = clarke(lambda fun: pieces_at(fun, y).forks.switch)
        drift = jax.jvp(switch, (problem.fun,), (change.fun,))[1]
        shift, has_kink = mean(active, -drift / jnp.where(slopes == 0, 1, slopes))
        follows = at_kink & has_kink
        motion = jnp.where(follows, shift, motion)
        # An unread kink may move with the parameters, unless a bound holds the solution.
        exists = exists & (follows | ~at_kink)
    if problem.bounds is not None:
        motion = jnp.where(
            at_lower, change.bounds[0], jnp.where(at_upper, change.bounds[1], motion)
        )
        exists = exists | (success & (at_lower | at_upper))
    return y, nan_unless(exists, motion)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)
