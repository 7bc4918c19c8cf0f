"""The precision in which updates are computed, and updates that survive `optax.apply_updates`."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from nsjax.runtime.fusion import once


def is_half(leaf: Any) -> bool:
    """Whether it is an array of floats with fewer than 32 bits."""
    dtype = getattr(leaf, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def widened(tree: ArrayTree) -> Any:
    """The tree with float32 in place of bfloat16 and float16."""
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if is_half(leaf) else leaf, tree)


def narrowed(tree: ArrayTree, like: ArrayTree) -> Any:
    """The way back from `widened(like)`."""
    return jax.tree.map(lambda a, b: a.astype(b.dtype) if is_half(b) else a, tree, like)


def squared_length(leaf: Array) -> Array:
    """The sum of the squared moduli."""
    return jnp.vdot(leaf, leaf).real


def update_to(target: Array, start: Array, push: Array, bounds: Any = None) -> Array:
    """The update, in the dtype of `start`, that leads there from `start` after rounding.

    No float need do that: from 1 in float32, none leads to 1e-8. Zero can always be reached. Any
    other target is missed on the safe side, which is within the bounds, and otherwise in the
    direction `push` in which a prox has moved it, away from the edge of its set or domain.
    """
    dtype = jnp.result_type(start)
    if not jnp.issubdtype(dtype, jnp.floating):
        return target - start
    exact, push, bounds = target, *jax.lax.stop_gradient((push, bounds))
    target, old = _rounded(jax.lax.stop_gradient(target), dtype), jax.lax.stop_gradient(start)
    lower: Any = -jnp.inf
    upper: Any = jnp.inf
    if bounds is not None:
        wide = (jnp.broadcast_to(bound, target.shape).astype(exact.dtype) for bound in bounds)
        lower, upper = (
            _nudged(near := _rounded(bound, dtype), side, side * (widened(near) - bound) < 0)
            for bound, side in zip(wide, (1, -1), strict=True)
        )
        target = jnp.clip(target, lower, upper)
    update = _rounded(widened(target) - widened(old), dtype)
    landed = _rounded(widened(old) + widened(update), dtype)
    is_low = (landed < lower) | ((landed < target) & (push > 0))
    is_high = (landed > upper) | ((landed > target) & (push < 0))
    update = _nudged(update, jnp.where(landed < target, 1, -1), is_low | is_high)
    return _with_derivative_of((exact - widened(start)).astype(dtype), update)


def _rounded(value: Array, dtype: Any) -> Array:
    """XLA would skip a rounding to half precision whose result is widened again."""
    value = value.astype(dtype)
    return once(value) if is_half(value) else value


def _nudged(value: Array, side: Any, where: Array) -> Array:
    """The next float on one side."""
    far = jnp.where(side > 0, jnp.inf, -jnp.inf).astype(value.dtype)
    return jnp.where(where, jnp.nextafter(value, far), value)


@jax.custom_jvp
def _with_derivative_of(smooth: Array, value: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
