"""How the transformations call the user's loss, and what their states have in common."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import value_and_grad
from nsjax.calculus.program import Program, trace_objective
from nsjax.core.inputs import as_point, check_function
from nsjax.core.layout import layout_of
from nsjax.core.trees import coarsest_eps, ravel
from nsjax.optim.updates import is_half, narrowed, widened
from nsjax.runtime.placement import sharded_like

# Stored in every state. A change of any state's layout needs a new number and a migration.
FORMAT_VERSION = 1


def accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that a function of the parameters can take."""
    check_function(value_fn, name="value_fn")
    try:
        _, *parameters = inspect.signature(value_fn).parameters.values()
    except ValueError:  # a builtin, or a function without parameters
        return {}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return extra
    return {p.name: extra[p.name] for p in parameters if p.name in extra}


def transformation(
    init: Callable[..., Any], step: Callable[..., Any], frozen: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Give `step(updates, state, params, value, loss, eps)` the signature of optax.

    The `loss` is a Program, which holds the extra arguments and the `frozen` parameters. `params`
    are in float32 at least, and `eps` is the precision in which the user stores them.
    """

    def start(params: ArrayTree) -> Any:
        if not jax.tree.leaves(params):  # as for a label of optax.partition that is not used
            return optax.EmptyState()
        return _sharded(init(widened(params)), params)

    def update(
        updates: ArrayTree,
        state: Any,
        params: ArrayTree | None = None,
        *,
        value: Any = None,
        grad: ArrayTree | None = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> Any:
        if params is None or value_fn is None:
            raise TypeError("Call update(grads, state, params, value_fn=loss): both are needed.")
        if not jax.tree.leaves(params):
            return updates, state
        given, params = params, as_point(widened(params), "params")
        mask = _mask(frozen, params)
        held = None if mask is None else (mask, params)
        loss = capture(_loss, params, (value_fn, accepted(value_fn, extra), held), "value_fn")
        halves = list(filter(is_half, jax.tree.leaves(given)))
        updates, state = step(updates, state, params, value, loss, coarsest_eps(halves or params))
        if mask is not None:
            updates = jax.tree.map(lambda m, leaf: jnp.where(m, 0, leaf), mask, updates)
        updates = narrowed(updates, given) if halves else updates
        return sharded_like(updates, params), _sharded(state, params)

    return optax.GradientTransformationExtraArgs(start, update)


def _mask(frozen: Any, params: ArrayTree) -> Any:
    """A mask as `optax.freeze` takes it, with an entry for every leaf."""
    if frozen is None:
        return None
    try:
        return jax.tree.broadcast(frozen(params) if callable(frozen) else frozen, params)
    except ValueError as error:
        raise ValueError(f"frozen must be a pytree of booleans like params. {error}") from error


def _loss(params: ArrayTree, value_fn: Callable[..., Any], extra: dict[str, Any], held: Any) -> Any:
    if held is not None:
        params = jax.tree.map(jnp.where, *held, params)
    result = value_fn(params, **extra)
    return (result[0], None) if isinstance(result, (tuple, list)) and result else result


def _sharded(state: Any, params: ArrayTree) -> Any:
    return state._replace(grad=sharded_like(state.grad, params))


def flat_loss(value_fn: Callable[..., Any], params: ArrayTree, has_aux: bool) -> Program:
    """The loss as a frozen function of the flattened parameters."""
    flat, unravel = ravel(params)

    def loss(flat: Array) -> Any:
        result = value_fn(unravel(flat))
        return result[0] if has_aux else result

    return lax.stop_gradient(trace_objective(loss, flat, name="value_fn (without has_aux=True)"))


def nothing_stored(params: ArrayTree) -> tuple[Array, Any]:
    """The `value` and `grad` of a state that has evaluated nothing, as optax marks them."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, jnp.result_type(leaf)), params)
    return jnp.full((), jnp.inf, layout_of(params).flat.dtype), zeros


def value_and_grad_from_state(
    value_fn: Callable[..., Any], has_aux: bool = False
) -> Callable[..., tuple[Any, Any]]:
    """Like `nsjax.value_and_grad`, but reusing the last evaluation stored in an optimizer state.

    The result is called as `function(params, *args, state=state, **kwargs)`. It needs a fixed loss:
    with minibatches, use `nsjax.value_and_grad`. With `has_aux` it returns `((value, aux), grad)`,
    and the auxiliary data cost one forward pass.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> state = nsjax.optim.scale_by_weak_wolfe_linesearch().init(jnp.ones(2))
        >>> print(*nsjax.optim.value_and_grad_from_state(jnp.sum)(jnp.ones(2), state=state))
        2.0 [1. 1.]
    """
    check_function(value_fn, name="value_fn")

    def from_state(params: ArrayTree, *args: Any, state: Any, **kwargs: Any) -> tuple[Any, Any]:
        value, grad = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        if value is None or grad is None:
            raise ValueError("state stores no value and grad. Add a line search or a method.")

        def loss(params: ArrayTree) -> Any:
            result = value_fn(params, *args, **kwargs)
            return jnp.asarray(result[0] if has_aux else result, value.dtype)

        def evaluate() -> Any:
            cast = jax.tree.map(lambda p, like: jnp.asarray(p, like.dtype), params, grad)
            return value_and_grad(loss)(cast)

        found, slope = lax.cond(jnp.isfinite(value), lambda: (value, grad), evaluate)
        return ((found, value_fn(params, *args, **kwargs)[1]) if has_aux else found), slope

    return from_state
