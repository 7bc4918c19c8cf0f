"""Plain BFGS on the violations, for a method whose own steps learn no metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.descent import metric
from nsjax.descent.problem import Point
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.two_point_search import two_point_search


class _Iterate(NamedTuple):
    point: Point
    metric: Any
    scaled: Array
    num_evals: Array
    stopped: Array


def lower_violation(evaluate: Callable[[Array], Point], x: Array) -> tuple[Array, Array]:
    """Lower a function until it is zero or BFGS breaks down. Also gives the evaluations made."""
    options, start = QuasiNewton(), evaluate(x)
    eps = float(jnp.finfo(x.dtype).eps)

    def advance(last: _Iterate) -> _Iterate:
        point, direction = last.point, last.metric.push(last.scaled)
        search = two_point_search(
            evaluate,
            point,
            direction,
            inner(point.gradient, direction),
            options.sufficient_decrease,
            options.curvature,
            accepts_cut=lambda *_: jnp.bool_(False),
            noise=eps * point.value,
        )
        change = search.left.gradient - point.gradient
        move = metric.Move(search.serious, search.lower.step, direction, last.scaled, change)
        num_evals = last.num_evals + search.num_evals
        goes_on = search.serious & (search.left.value > 0)
        stopped = ~goes_on | (num_evals > options.default_steps(len(x)))
        updated, scaled = last.metric.descend(move, search.left.gradient)
        return _Iterate(search.left, updated, scaled, num_evals, stopped)

    first = options.first_metric(start)
    state = _Iterate(start, first, -first.pull(start.gradient), jnp.int32(1), ~(start.value > 0))
    state = lax.while_loop(lambda state: ~state.stopped, advance, state)
    return state.point.x, state.num_evals
