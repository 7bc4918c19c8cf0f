"""The prox of a Euclidean norm in a diagonal metric."""

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.precision import most_digits

# Newton's method rises to the root without passing it, so this limit is only a backstop.
_MOST_STEPS = 100


def shrunk(u: Array, pulls: Array) -> Array:
    """The prox of vectors along the last axis. `pulls` are the steps times the weights.

    It is `u * r / (r + pulls)`, for the length r at which `u / (r + pulls)` is a unit vector. As
    for a trust region (Moré and Sorensen, 1983), one over its length is concave in r.
    """
    is_free = jnp.all(pulls == 0, -1, keepdims=True)
    pulls = jnp.where(is_free, 1, pulls)
    is_zero = jnp.sum((u / pulls) ** 2, -1, keepdims=True) <= 1
    live = jnp.where(is_zero, 2 * pulls, u)

    def newton(u: Array, pulls: Array, radius: Array) -> Array:
        squares = (u / (radius + pulls)) ** 2
        total = jnp.sum(squares, -1, keepdims=True)
        slope = jnp.sum(squares / (radius + pulls), -1, keepdims=True)
        return radius + (jnp.sqrt(total) - 1) * total / slope

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        radius = jnp.maximum(newton(frozen[0], frozen[1], state[0]), state[0])
        has_risen = radius > state[0] * (1 + most_digits(jnp.finfo(u.dtype).eps))
        return radius, jnp.any(has_risen), state[2] + 1

    frozen = lax.stop_gradient((live, pulls))
    start = jnp.max(jnp.abs(frozen[0]) - frozen[1], -1, keepdims=True, initial=0)
    state = start, jnp.bool_(True), jnp.int32(0)
    radius = lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), step, state)[0]
    radius = newton(live, pulls, radius)  # a step from the root has the root's derivative
    return jnp.where(is_free, u, jnp.where(is_zero, 0, u * radius / (radius + pulls)))
