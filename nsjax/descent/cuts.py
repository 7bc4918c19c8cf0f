"""A bundle of fixed size: linearisations of the objective and of the constraint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core import simplex_qp
from nsjax.core.linear import inner, norm, vecmat
from nsjax.core.trees import set_row, when
from nsjax.descent import stopping
from nsjax.descent.problem import Point


class Cut(NamedTuple):
    """The linear function `value + gradient . (x - anchor)`, or several of them stacked.

    Attributes:
        gradient: g(y).
        scaled: The gradient in the metric's scaled space.
        anchor: The point y.
        value: The value there.
        spread: For a merged cut, the mean relative distance from `anchor` to its gradients' points.
        share: The part that comes from the function being lowered; the rest is the constraint's.
    """

    gradient: Array
    scaled: Array
    anchor: Array
    value: Array
    spread: Array
    share: Array


class Cuts(NamedTuple):
    """The cuts, for how many steps each has had no weight (-1 if vacant), and the weights."""

    rows: Cut
    idle: Array
    face: simplex_qp.Face


class Locality(NamedTuple):
    """What distance adds to alpha: beta times its square, and more where f curves downward.

    Beyond `knee` the first part grows only logarithmically. That is enough to keep a distant cut
    out of a certificate, and lets it still guide the steps on a convex function.
    """

    beta: Array
    knee: Array
    concavity: Array

    def charge(self, distance: Array) -> Array:
        square = distance**2
        return self.knee * jnp.log1p(self.beta * square / self.knee) + self.concavity * square


def cut_from(
    point: Point, centre: Point, scaled: Array, constraint_weight: Array | float = 1
) -> Cut:
    """The cut that an evaluation gives, for a model around `centre`."""
    own = point.feasible == centre.feasible
    weight = jnp.where(own, 1, constraint_weight).astype(point.value.dtype)
    return Cut(
        gradient=weight * point.gradient,
        scaled=weight * scaled,
        anchor=point.x,
        value=weight * point.value,
        spread=jnp.zeros_like(point.value),
        share=own.astype(point.value.dtype),
    )


def alpha(kind: str, cut: Cut, centre: Point, locality: Locality) -> Array:
    """Mifflin's alpha-function: how far each cut is from being a gradient at `centre`."""
    error, distance = _deviation(cut, centre)
    if kind == "convex":  # Lemma 1
        return jnp.abs(error)
    if kind == "general":
        # Unlike the paper we take the error's size: a cut that lies above f is no better for it.
        return jnp.maximum(jnp.abs(error), locality.charge(distance))
    excess = jnp.where(cut.share < 1, cut.value, 0)  # section 5
    lengths = jnp.broadcast_to(stopping.lengths(centre.x), cut.gradient.shape)
    by_distance = locality.beta * norm(cut.gradient * lengths) * distance
    return jnp.maximum(jnp.abs(error), jnp.maximum(by_distance, excess))


def concavity(cuts: Cuts, centre: Point, noise: Array) -> Array:
    """The strongest downward curvature that the cuts reveal by lying above f at `centre`."""
    error, distance = _deviation(cuts.rows, centre)
    revealing = (cuts.idle >= 0) & (error < -noise) & (distance > 0)
    return jnp.max(jnp.where(revealing, -error / distance**2, 0))


def _deviation(cut: Cut, centre: Point) -> tuple[Array, Array]:
    """The linearisation error at `centre`, and the relative distance from it."""
    x = jnp.broadcast_to(centre.x, cut.anchor.shape)
    offset = x - cut.anchor
    error = cut.share * centre.value - cut.value - inner(cut.gradient, offset)
    return error, cut.spread + norm(offset / stopping.lengths(x))


def empty(size: int, x: Array) -> Cuts:
    """A bundle without cuts. The first one added takes all the weight."""
    vectors, numbers = jnp.zeros((size, len(x)), x.dtype), jnp.zeros(size, x.dtype)
    first = jnp.eye(1, size, dtype=x.dtype)[0]
    rows = Cut(vectors, vectors, vectors, numbers, numbers, numbers)
    return Cuts(rows, jnp.full(size, -1, jnp.int32), simplex_qp.face_at(first, len(x)))


def cleared(condition: Array, cuts: Cuts) -> Cuts:
    """Forget every cut if the condition holds."""
    first = jnp.arange(len(cuts.idle)) == 0
    weights = jnp.where(condition, first.astype(cuts.face.weights.dtype), cuts.face.weights)
    face = cuts.face._replace(weights=weights)
    return refactored(condition, Cuts(cuts.rows, jnp.where(condition, -1, cuts.idle), face))


def refactored(condition: Array, cuts: Cuts) -> Cuts:
    """If the condition holds, keep only the weights of the warm start: the vectors have changed."""
    fresh = simplex_qp.face_at(cuts.face.weights, cuts.rows.anchor.shape[1])
    face = jax.tree.map(lambda new, old: jnp.where(condition, new, old), fresh, cuts.face)
    return cuts._replace(face=face)


def add(cuts: Cuts, cut: Cut, centre: Point) -> Cuts:
    """Store a cut in a vacant place, or in place of the cut that has been idle longest."""
    size, dimension = cuts.rows.anchor.shape
    if size <= dimension + 1:  # otherwise some cut is always idle
        cuts = when(jnp.all(_in_use(cuts)), lambda cuts: _merge_lightest(cuts, centre), cuts)
    vacant = cuts.idle < 0
    idle = jnp.where(vacant, -1, jnp.where(_in_use(cuts), 0, cuts.idle + 1))
    rank = jnp.where(vacant, jnp.iinfo(jnp.int32).max, idle)
    place = lax.argmax(rank, 0, jnp.int32)
    return Cuts(set_row(cuts.rows, place, cut), set_row(idle, place, jnp.int32(0)), cuts.face)


def _in_use(cuts: Cuts) -> Array:
    return (cuts.idle >= 0) & (cuts.face.active | (cuts.face.weights > 0))


def _merge_lightest(cuts: Cuts, centre: Point) -> Cuts:
    """Kiwiel's aggregation, applied to two cuts. The last solution of the QP stays feasible."""
    weights = cuts.face.weights
    _, pair = lax.top_k(-weights, 2)
    total = jnp.sum(weights[pair])
    mix = jnp.where(total > 0, weights[pair] / total, 0.5)
    two = jax.tree.map(lambda rows: rows[pair], cuts.rows)
    anchor = vecmat(mix, two.anchor)
    offsets = anchor[None] - two.anchor
    moved = two._replace(
        value=two.value + inner(two.gradient, offsets),
        spread=two.spread + norm(offsets / stopping.lengths(centre.x)[None]),
    )
    merged = jax.tree.map(lambda rows: mix[0] * rows[0] + mix[1] * rows[1], moved)
    merged = merged._replace(anchor=anchor)
    face = lax.fori_loop(0, 2, lambda i, face: simplex_qp.release(face, pair[i]), cuts.face)
    weights, idle = set_row((weights, cuts.idle), pair[1], (jnp.zeros_like(total), jnp.int32(-1)))
    rows, weights = set_row((cuts.rows, weights), pair[0], (merged, total))
    return Cuts(rows, idle, face._replace(weights=weights))
