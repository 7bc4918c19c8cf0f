"""The time limit. A compiled loop asks the host for the time through a callback."""

from time import monotonic_ns
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array, lax


class Deadline(NamedTuple):
    """A limit in seconds, and the clock's reading when it began to count, or None until then."""

    seconds: Numeric
    start: Array | None = None

    def started(self, inputs: ArrayTree) -> "Deadline":
        """Begin to count once the inputs of a solve are there, unless it has begun."""
        if self.start is not None:
            return self
        leaves = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(lax.stop_gradient(inputs))]
        witness = sum((jnp.sum(leaf != 0, dtype=jnp.int32) for leaf in leaves), jnp.int32(0))
        return Deadline(lax.stop_gradient(self.seconds), _now(witness))

    def has_passed(self, num_steps: Array) -> Array:
        """Whether the time is up. Without `num_steps`, XLA would hoist the callback out of the
        loop."""
        assert self.start is not None
        elapsed = _now(num_steps + self.start) - self.start
        return elapsed.astype(jnp.result_type(self.seconds)) >= 1000 * self.seconds


def _now(after: Array) -> Array:
    like = jax.ShapeDtypeStruct((), np.int32)
    return jax.pure_callback(_milliseconds, like, after, vmap_method="broadcast_all")


def _milliseconds(like: np.ndarray) -> np.ndarray:
    """The count wraps around in 32 bits, so that differences of up to 24 days are right."""
    return np.full(np.shape(like), monotonic_ns() // 10**6 % 2**32, np.uint32).view(np.int32)
