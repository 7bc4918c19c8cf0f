"""Metrics, each held as a factor L of the inverse matrix: G = (L L')^-1.

Directions are computed in the scaled space, where the metric is the identity. `pull` takes a
gradient there and `push` brings a direction back. A factor stays positive definite under rounding
and has only the square root of the matrix's condition number, which matters at kinks, where BFGS
drives that number toward 1/eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, vecmat
from nsjax.core.trees import when
from nsjax.descent.problem import Point

# A dense factor takes 8 n**2 bytes in float64, and an update may hold a second copy.
DENSE_LIMIT = 20_000


class Move(NamedTuple):
    """A step `length * direction`, where `direction = push(scaled)` and `scaled = -pull(g)`.

    `learn` is whether it should update the metric, and `change` is the new gradient less g.
    """

    learn: Array
    length: Array
    direction: Array
    scaled: Array
    change: Array


class Scalar(NamedTuple):
    """A multiple of the identity."""

    scale: Array

    def pull(self, gradient: Array) -> Array:
        return self.scale * gradient

    def push(self, scaled: Array) -> Array:
        return self.scale * scaled

    def reset(self, condition: Array, scale: Array) -> "Scalar":
        return Scalar(jnp.where(condition, scale, self.scale))


class Dense(NamedTuple):
    """The BFGS metric in product form (Brodlie, Gourlay and Greenstadt, 1973)."""

    factor: Array

    def pull(self, gradient: Array) -> Array:
        return vecmat(gradient, self.factor)

    def push(self, scaled: Array) -> Array:
        return matvec(self.factor, scaled)

    def reset(self, condition: Array, scale: Array) -> "Dense":
        size = len(self.factor)
        return when(condition, lambda _: Dense(scale * jnp.eye(size, dtype=scale.dtype)), self)

    def correction(self, move: Move, pulled: Array) -> Array:
        """The u for which L + direction u' is the BFGS update, given the new gradient pulled."""
        change = pulled + move.scaled
        curvature = inner(move.scaled, change)
        u = jnp.sqrt(move.length / curvature) * move.scaled / norm(move.scaled) - change / curvature
        return jnp.where(move.learn & jnp.all(jnp.isfinite(u)), u, 0)

    def corrected(self, move: Move, u: Array) -> "Dense":
        return Dense(self.factor + jnp.outer(jnp.where(move.learn, move.direction, 0), u))

    def descend(self, move: Move, gradient: Array) -> tuple["Dense", Array]:
        """The updated metric, and the quasi-Newton direction in its scaled space."""
        pulled = self.pull(gradient)
        u = self.correction(move, pulled)
        return self.corrected(move, u), -(pulled + u * inner(move.direction, gradient))


class Limited(NamedTuple):
    """Limited-memory BFGS over a multiple of the identity, which alone serves `pull` and `push`.

    Attributes:
        scale: The square root of that multiple.
        steps: The last steps s, in a ring.
        changes: The changes y of the gradient.
        inverses: 1 / (s . y), or zero for an empty place.
        newest: The place of the last pair.
    """

    scale: Array
    steps: Array
    changes: Array
    inverses: Array
    newest: Array

    def pull(self, gradient: Array) -> Array:
        return self.scale * gradient

    def push(self, scaled: Array) -> Array:
        return self.scale * scaled

    def reset(self, condition: Array, scale: Array) -> "Limited":
        return self._replace(
            scale=jnp.where(condition, scale, self.scale),
            inverses=jnp.where(condition, 0, self.inverses),
        )

    def descend(self, move: Move, gradient: Array) -> tuple["Limited", Array]:
        """The updated metric, and the quasi-Newton direction in its scaled space."""
        step = move.length * move.direction
        curvature = inner(step, move.change)
        scale = jnp.sqrt(curvature / inner(move.change, move.change))
        learn = move.learn & (scale > 0) & jnp.isfinite(scale / curvature)
        # The place after the newest is scratch, so that it can be written whether or not we learn.
        place = (self.newest + 1) % len(self.inverses)
        metric = Limited(
            scale=jnp.where(learn, scale, self.scale),
            steps=self.steps.at[place].set(jnp.where(learn, step, 0)),
            changes=self.changes.at[place].set(jnp.where(learn, move.change, 0)),
            inverses=self.inverses.at[place].set(jnp.where(learn, 1 / curvature, 0)),
            newest=jnp.where(learn, place, self.newest),
        )
        return metric, -metric._solve(gradient) / metric.scale

    def _solve(self, gradient: Array) -> Array:
        """Nocedal's two-loop recursion."""
        memory = len(self.inverses)
        places = (self.newest - jnp.arange(memory, dtype=jnp.int32)) % memory

        def backward(vector: Array, i: Array) -> tuple[Array, Array]:
            weight = self.inverses[i] * inner(self.steps[i], vector)
            return vector - weight * self.changes[i], weight

        def forward(vector: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            i, weight = row
            excess = weight - self.inverses[i] * inner(self.changes[i], vector)
            return vector + excess * self.steps[i], None

        vector, weights = lax.scan(backward, gradient, places)
        return lax.scan(forward, self.scale**2 * vector, (places, weights), reverse=True)[0]


def dense(scale: Array, size: int, remedy: str) -> Dense:
    """A dense metric that starts as a multiple of the identity."""
    if size > DENSE_LIMIT:
        gigabytes = size**2 * scale.dtype.itemsize / 1e9
        raise ValueError(
            f"A dense metric for {size} variables needs {gigabytes:.0f} GB of memory, and is "
            f"limited to {DENSE_LIMIT} variables. Use {remedy}."
        )
    return Dense(scale * jnp.eye(size, dtype=scale.dtype))


def limited(scale: Array, size: int, memory: int) -> Limited:
    """A limited-memory metric without pairs."""
    pairs = jnp.zeros((memory, size), scale.dtype)
    return Limited(scale, pairs, pairs, jnp.zeros(memory, scale.dtype), jnp.int32(0))


def unit_step_scale(point: Point) -> Array:
    """The scale under which a gradient step is as long as x is large."""
    largest = jnp.max(jnp.abs(point.gradient))
    return jnp.sqrt((1 + jnp.max(jnp.abs(point.x))) / jnp.where(largest > 0, largest, 1))
