"""The four classical methods with which Śmietański (2008) compares his algorithm.

They are here to reproduce his Tables 1 to 4, not to be relied on: each may end at any stationary
point, and success means only that its interval or its step fell below `tol`, an absolute length.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture_objective
from nsjax.calculus.derivatives import grad
from nsjax.calculus.program import Program
from nsjax.core import driver
from nsjax.core.inputs import as_scalar, check_function, check_range
from nsjax.core.solution import Solution
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.runtime.staging import staged
from nsjax.univariate.inputs import as_interval

_GOLDEN = (math.sqrt(5) - 1) / 2
_DEFAULT_STEPS = 200
# Dichotomous search compares points this share of tol from the middle, so it can get below tol.
_SEPARATION = 1 / 8


class _Point(NamedTuple):
    """A point, with the value or the derivative there."""

    x: Array
    y: Array


class _Move(NamedTuple):
    """A method's estimate, the length that its stopping test measures, and what it keeps."""

    x: Array
    length: Array
    memory: Any


class _Method(NamedTuple):
    init: Callable[..., _Move]
    step: Callable[[Program, _Move, Array], _Move]
    first_evals: int
    step_evals: int


class _State(NamedTuple):
    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    memory: Any


def _dichotomous_init(f: Program, lower: Array, upper: Array) -> _Move:
    return _Move((lower + upper) / 2, upper - lower, (lower, upper))


def _dichotomous_step(f: Program, move: _Move, tol: Array) -> _Move:
    lower, upper = move.memory
    left, right = move.x - _SEPARATION * tol, move.x + _SEPARATION * tol
    return _dichotomous_init(f, *tree_where(f(left) < f(right), (lower, right), (left, upper)))


def _golden_init(f: Program, lower: Array, upper: Array) -> _Move:
    left, right = upper - _GOLDEN * (upper - lower), lower + _GOLDEN * (upper - lower)
    memory = lower, _Point(left, f(left)), _Point(right, f(right)), upper
    return _Move((lower + upper) / 2, upper - lower, memory)


def _golden_step(f: Program, move: _Move, tol: Array) -> _Move:
    lower, left, right, upper = move.memory
    go_left = left.y < right.y
    lower, upper = tree_where(go_left, (lower, right.x), (left.x, upper))
    x = jnp.where(go_left, upper - _GOLDEN * (upper - lower), lower + _GOLDEN * (upper - lower))
    new = _Point(x, f(x))
    left, right = tree_where(go_left, (new, left), (right, new))
    return _Move((lower + upper) / 2, upper - lower, (lower, left, right, upper))


def _falsi_init(f: Program, lower: Array, upper: Array) -> _Move:
    return _Move(lower, upper - lower, tuple(_Point(x, grad(f)(x)) for x in (lower, upper)))


def _falsi_step(f: Program, move: _Move, tol: Array) -> _Move:
    a, b = move.memory
    x = b.x - b.y * (b.x - a.x) / (b.y - a.y)
    new = _Point(x, grad(f)(x))
    return _Move(x, jnp.abs(x - move.x), tree_where(new.y * a.y > 0, (new, b), (a, new)))


def _newton_init(f: Program, x0: Array) -> _Move:
    return _Move(x0, jnp.full_like(x0, jnp.inf), ())


def _newton_step(f: Program, move: _Move, tol: Array) -> _Move:
    slope, curvature = jax.jvp(grad(f), (move.x,), (jnp.ones_like(move.x),))
    step = jnp.where(slope == 0, 0, slope / curvature)
    return _Move(move.x - step, jnp.abs(step), ())


def dichotomous_search(fun: Callable[..., Any], bounds: Any, **options: Any) -> Solution:
    """Halve an interval by comparing the values just either side of its middle.

    Like every baseline, it takes `args`, `tol`, `max_steps`, `history` and `progress`.

    Examples:
        >>> from nsjax.univariate.baselines import dichotomous_search
        >>> print(f"{dichotomous_search(lambda x: abs(x - 1), (0.0, 3.0)).x:.2f}")
        1.00
    """
    method = _Method(_dichotomous_init, _dichotomous_step, 0, 2)
    return _solve(method, fun, as_interval(bounds), **options)


def golden_section(fun: Callable[..., Any], bounds: Any, **options: Any) -> Solution:
    """Shrink an interval by the golden ratio, with one new value a step."""
    return _solve(_Method(_golden_init, _golden_step, 2, 1), fun, as_interval(bounds), **options)


def regula_falsi(fun: Callable[..., Any], bounds: Any, **options: Any) -> Solution:
    """Follow chords of the derivative. Unless its sign differs at the ends, they may leave."""
    return _solve(_Method(_falsi_init, _falsi_step, 2, 1), fun, as_interval(bounds), **options)


def generalized_newton(fun: Callable[..., Any], x0: Numeric, **options: Any) -> Solution:
    """Newton's method on the derivative, with the curvature of one piece at a kink."""
    method = _Method(_newton_init, _newton_step, 0, 1)
    return _solve(method, fun, (as_scalar(x0, "x0"),), **options)


def _solve(
    method: _Method,
    fun: Callable[..., Any],
    points: tuple[Any, ...],
    args: tuple[Any, ...] = (),
    tol: Numeric | None = None,
    **controls: Any,
) -> Solution:
    check_function(fun, args)
    if tol is not None:
        check_range("tol", tol)
    program = capture_objective(fun, points[0], args)
    return _baseline(method, program, points, tol, driver.Controls(**controls))


@staged
def _baseline(
    method: _Method, program: Program, points: Any, tol: Numeric | None, controls: driver.Controls
) -> Solution:
    points = lax.stop_gradient([x.astype(points[0].dtype) for x in points])
    f = lax.stop_gradient(program)
    if tol is None:
        tol = jnp.finfo(points[0].dtype).eps ** 0.5 * (1 + jnp.max(jnp.abs(jnp.stack(points))))
    tol = jnp.asarray(tol, points[0].dtype)

    def judge(move: _Move, num_evals: Array) -> _State:
        value = f(move.x)
        status = first_status(
            (move.length < 0, Status.INVALID_INPUT),
            (~jnp.isfinite(value) | ~jnp.isfinite(move.x), Status.NON_FINITE),
            (move.length <= tol, Status.SUCCESS),
        )
        return _State(move.x, value, move.length, num_evals, status, move.memory)

    def step(state: _State) -> _State:
        move = method.step(f, _Move(state.x, state.stationarity, state.memory), tol)
        new = judge(move, state.num_evals + method.step_evals)
        return tree_where(new.status == Status.NON_FINITE, state._replace(status=new.status), new)

    first = judge(method.init(f, *points), jnp.int32(method.first_evals))
    return driver.run(step, first, controls, _DEFAULT_STEPS)[0]
