"""Line searches that scale any direction."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.calculus.program import trace_objective
from nsjax.core import driver
from nsjax.core.inputs import as_point, check_method, check_range
from nsjax.core.linear import inner, norm
from nsjax.core.status import Status, first_status
from nsjax.core.trees import coarsest_eps, ravel, tree_where
from nsjax.descent.problem import Point, Problem
from nsjax.descent.two_point_search import two_point_search
from nsjax.optim.loss import FORMAT_VERSION, flat_loss, nothing_stored, transformation
from nsjax.runtime.kernel import one_kernel
from nsjax.runtime.staging import staged
from nsjax.univariate.gill_murray import GillMurray, Safeguarded
from nsjax.univariate.murray_overton import MurrayOverton
from nsjax.univariate.search import search_ray

# A blocked direction is turned at most this often, each time by the gradient that blocked it.
_MAX_TURNS = 6
# Enough steps to halve a bracket down to rounding.
_MAX_STEPS = 60
# A decrease of this many units of rounding in the loss is none.
_ROUNDING = 4


class LineSearchState(NamedTuple):
    """The state of a line search. It keeps no model of the loss, so minibatches are welcome.

    Attributes:
        version: The format of this state.
        status: SUCCESS if the last search met its conditions, or else why it did not.
        learning_rate: The last step length.
        value: The loss after the last update; infinite before the first and after a NaN.
        grad: A Clarke gradient there.
        num_evals: Evaluations in the last update.
    """

    version: Array
    status: Array
    learning_rate: Array
    value: Array
    grad: ArrayTree
    num_evals: Array


class _Found(NamedTuple):
    """A step and the point that it reaches; for a zero step, a point beyond what blocks it."""

    step: Array
    point: Point
    status: Array
    num_evals: Array


def _weak_wolfe(problem: Problem, start: Point, direction: Array, constants: Any) -> _Found:
    slope = inner(start.gradient, direction)
    noise, (armijo, wolfe) = problem.eps * jnp.abs(start.value), constants
    search = two_point_search(
        problem.evaluate, start, direction, slope, armijo, wolfe, lambda *_: jnp.bool_(False), noise
    )
    status = first_status(
        (search.serious, Status.SUCCESS),
        (~(slope < 0) | (search.lower.step == 0), Status.NOT_DESCENT),
        (jnp.isinf(search.upper.step), Status.UNBOUNDED),
        (True, Status.ROUNDING),
    )
    point = tree_where(search.lower.step > 0, search.left, search.trial)
    return _Found(search.lower.step, point, status, search.num_evals)


@dataclasses.dataclass(frozen=True)
class _Steplength:
    method: Safeguarded

    def __call__(self, problem: Problem, start: Point, direction: Array, constants: Any) -> _Found:
        one = jnp.ones_like(start.value)
        along = trace_objective(lambda t: problem.objective(start.x + t * direction), one)
        eta, controls = jnp.asarray(constants[0], one.dtype), driver.Controls(max_steps=_MAX_STEPS)
        found = search_ray(self.method, along, eta, one, None, controls)
        step = jnp.where(
            found.value < start.value - _ROUNDING * problem.eps * jnp.abs(start.value), found.x, 0
        )
        beyond = problem.eps**0.5 * (1 + norm(start.x)) / norm(direction)
        point = problem.evaluate(start.x + jnp.where(step > 0, step, beyond) * direction)
        status = jnp.where(step > 0, found.status, jnp.int32(Status.NOT_DESCENT))
        return _Found(step, point, status, found.num_evals + 2)


def scale_by_weak_wolfe_linesearch(
    sufficient_decrease: Numeric = 1e-4, curvature: Numeric = 0.9, has_aux: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Scale the updates to a step that satisfies the weak Wolfe conditions.

    Unlike the strong conditions, they can be met at a kink. This is the search to give
    `optax.lbfgs`. Call it as `update(updates, state, params, value_fn=loss, **extra)`; `value` and
    `grad` are accepted but not needed. If a kink blocks the direction, or it does not descend, the
    search turns to the shortest combination of the gradients that it has seen. A coordinate whose
    incoming update is zero, as after `optax.freeze`, stays still.

    Args:
        sufficient_decrease: The Armijo constant.
        curvature: The Wolfe constant.
        has_aux: Whether the loss returns `(value, aux)`.

    Examples:
        >>> import jax.numpy as jnp, nsjax, optax
        >>> loss, params = lambda p: jnp.abs(p - 2).sum(), jnp.array([0.0, 5.0])
        >>> optimizer = optax.lbfgs(linesearch=nsjax.optim.scale_by_weak_wolfe_linesearch())
        >>> grad = nsjax.grad(loss)(params)
        >>> updates, _ = optimizer.update(grad, optimizer.init(params), params, value_fn=loss)
        >>> print(loss(params + updates) < loss(params))
        True
    """
    check_range("curvature", curvature, 0, 1)
    check_range("sufficient_decrease", sufficient_decrease, 0, curvature)
    return _scale_by(_weak_wolfe, (sufficient_decrease, curvature), has_aux)


def scale_by_murray_overton_linesearch(
    eta: Numeric = 0.5, method: Safeguarded | None = None, has_aux: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Scale the updates by `nsjax.line_search`. It is used like `scale_by_weak_wolfe_linesearch`.

    Args:
        eta: How slack the search is, between 0 and 1.
        method: `MurrayOverton()` by default, or `GillMurray()`.
        has_aux: Whether the loss returns `(value, aux)`.
    """
    check_range("eta", eta, 0, 1)
    method = MurrayOverton() if method is None else method
    check_method(method, MurrayOverton, GillMurray)
    return _scale_by(_Steplength(method), (eta,), has_aux)


def _scale_by(search: Any, constants: Any, has_aux: bool) -> optax.GradientTransformationExtraArgs:
    def init(params: ArrayTree) -> LineSearchState:
        value, grad = nothing_stored(as_point(params, "params"))
        version, rate = jnp.int32(FORMAT_VERSION), jnp.ones_like(value)
        return LineSearchState(version, first_status(), rate, value, grad, jnp.int32(0))

    return transformation(init, functools.partial(_update, search, constants, has_aux))


class _Turn(NamedTuple):
    found: _Found
    direction: Array
    shortest: Array
    turns: Array


@staged
def _update(
    search: Any,
    constants: Any,
    has_aux: bool,
    updates: ArrayTree,
    state: LineSearchState,
    params: ArrayTree,
    _value: Any,
    value_fn: Callable[..., Any],
    eps: float,
) -> tuple[Any, LineSearchState]:
    params, updates, constants = lax.stop_gradient((params, updates, constants))
    x, unravel = ravel(params)
    proposed = ravel(updates)[0].astype(x.dtype)
    constants = tuple(jnp.asarray(constant, x.dtype) for constant in constants)
    problem = Problem(flat_loss(value_fn, params, has_aux), coarsest_eps(params), None)
    start = problem.evaluate(x)
    usable = start.finite & jnp.all(jnp.isfinite(proposed))

    # A frozen parameter arrives with an update of zero, and no turn may move it.
    free = proposed != 0

    def turn(last: _Turn) -> _Turn:
        # Wolfe's step: the point nearest to zero between the last combination and the new gradient.
        edge = jnp.where(free, last.found.point.gradient, 0) - last.shortest
        share = jnp.clip(jnp.nan_to_num(-inner(last.shortest, edge) / inner(edge, edge)), 0, 1)
        shortest = jnp.where(share > 0, last.shortest + share * edge, last.shortest)
        direction = jnp.where(
            last.turns == 0, proposed, -shortest * jnp.nan_to_num(norm(proposed) / norm(shortest))
        )
        found = search(problem, start, direction, constants)
        found = found._replace(num_evals=last.found.num_evals + found.num_evals)
        return _Turn(found, direction, shortest, last.turns + 1)

    def blocked(last: _Turn) -> Array:
        # Parameters that are stored in half precision would round a very short step away.
        is_lost = (eps > problem.eps) & (last.found.step * norm(last.direction) < eps * norm(x) / 4)
        return usable & ((last.found.step == 0) | is_lost) & (last.turns < _MAX_TURNS)

    failed = _Found(jnp.zeros_like(start.value), start, jnp.int32(Status.NON_FINITE), jnp.int32(1))
    first = _Turn(failed, proposed, jnp.where(free, start.gradient, 0), jnp.int32(0))
    found, direction, _, _ = one_kernel(lambda: lax.while_loop(blocked, turn, first))
    end = tree_where(found.step > 0, found.point, start)
    value, grad = tree_where(usable, (end.value, unravel(end.gradient)), nothing_stored(params))
    return unravel(jnp.where(found.step > 0, found.step * direction, 0)), state._replace(
        status=found.status,
        learning_rate=found.step,
        value=value,
        grad=grad,
        num_evals=found.num_evals,
    )
