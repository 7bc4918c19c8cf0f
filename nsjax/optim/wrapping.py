"""What the wrappers around another optax rule have in common."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from nsjax.optim.loss import accepted
from nsjax.optim.updates import widened

Function = Callable[..., Any]


def as_rule(inner: Any) -> optax.GradientTransformationExtraArgs:
    """The inner rule, as one that takes keywords."""
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"inner must be an optax transformation such as optax.adam(1e-3), not {inner!r}."
        )
    return optax.with_extra_args_support(inner)


def trained(params: ArrayTree | None, grads: ArrayTree) -> Any:
    """The parameters that have a gradient. A whole Equinox model has other leaves too."""
    if params is None:
        raise TypeError("The parameters are needed: call update(grads, state, params).")
    structure: Any = jax.tree.structure(params)
    if structure == jax.tree.structure(grads):
        return params
    return jax.tree.map(
        lambda grad, leaf: None if grad is None else leaf,
        grads,
        params,
        is_leaf=lambda x: x is None,
    )


def with_keywords(functions: Sequence[Function], extra: dict[str, Any]) -> list[Function]:
    """Each function with those keywords of `update` that it can take."""
    return [jax.tree_util.Partial(_call, f, accepted(f, extra)) for f in functions]


def _call(function: Function, extra: dict[str, Any], params: ArrayTree) -> Any:
    return function(params, **extra)


def missing_keywords(functions: Sequence[Function], extra: dict[str, Any]) -> list[str]:
    """The arguments that the functions need besides the parameters, and that `extra` lacks."""
    names = []
    for function in functions:
        try:
            _, *others = inspect.signature(function).parameters.values()
        except ValueError:  # a builtin, or a function without parameters
            continue
        named = (p for p in others if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
        names += [p.name for p in named if p.default is p.empty and p.name not in extra]
    return names


def check_keywords(functions: Sequence[Function], extra: dict[str, Any]) -> None:
    """Check that `update` was given all that the functions need."""
    if names := missing_keywords(functions, extra):
        raise TypeError(
            f"A regulariser or constraint needs `{names[0]}`. Pass it by name: "
            f"update(grads, state, params, {names[0]}=...)."
        )


def tilted(extra: dict[str, Any], params: ArrayTree, slope: ArrayTree) -> dict[str, Any]:
    """The keywords for an inner rule that evaluates the loss, whose gradient has gained `slope`."""
    if (value_fn := extra.get("value_fn")) is None:
        return extra

    @functools.wraps(value_fn)
    def tilted_fn(point: ArrayTree, *args: Any, **kwargs: Any) -> Any:
        products = jax.tree.map(lambda s, a, b: jnp.vdot(s, a - b).real, slope, point, params)
        result = value_fn(point, *args, **kwargs)
        value = result[0] if isinstance(result, tuple) else result
        value += jnp.asarray(sum(jax.tree.leaves(products)), jnp.result_type(value))
        return (value, *result[1:]) if isinstance(result, tuple) else value

    extra = {**extra, "value_fn": tilted_fn}
    if extra.get("grad") is not None:
        extra["grad"] = jax.tree.map(jnp.add, widened(extra["grad"]), slope)
    return extra


def running(mean: Array, sample: Array, count: Array, length: float) -> Array:
    """The mean of about the last `length` samples, or of all while there are fewer."""
    share = 1 / jnp.minimum(count + 1, length).astype(jnp.finfo(mean.dtype).dtype)
    return mean + share * (sample.astype(mean.dtype) - mean)
