"""Atoms for Euclidean norms: roots of sums of squares, `hypot` and complex moduli."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.linear import inner
from nsjax.structure.curvature import Context, Effect, exponent, is_square
from nsjax.structure.graph import Node, replay
from nsjax.structure.tape import Atom, Tape

# A sum that a Python loop builds is a chain of additions, which is followed by recursion.
_DEEPEST = 300
_REARRANGEMENTS = ("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose")
# A matrix of weights on squares gives each norm a row for every square, up to this many in all.
_MOST_ROWS = 2**20


class Squares(NamedTuple):
    """A sum of squares. `roots` gives their roots along a new last axis, from the operands."""

    operands: tuple[Node, ...]
    roots: Callable[[Mapping[Node, Any]], Array]


def is_root(node: Node) -> bool:
    """Whether the node is a square root of its first input."""
    return node.is_real and (node.name == "sqrt" or exponent(node) == 0.5)


def squared_norm(node: Node, context: Context) -> Atom | None:
    """The square of a norm, which has no tip."""
    if not (is_square(node) and is_root(node.inputs[0])):
        return None
    total = node.inputs[0].inputs[0]
    return Atom("", (total,), lambda _, value: value) if squares(total) else None


def norm(node: Node, context: Context) -> Atom | None:
    """The node as an atom, if it is a norm that raises the objective or a constraint.

    Any other norm is smooth wherever a minimum can lie, and stays as it is.
    """
    if context.effects[node] & Effect.EITHER != Effect.RAISES:
        return None
    if (found := vectors(node)) is None:
        return None
    operands, roots = found

    def lift(tape: Tape, *values: Any) -> Array:
        known = dict(zip(operands, values, strict=True))
        return with_zero_weights(tape, node, known, tape.norm(roots(known).astype(node.aval.dtype)))

    return Atom("Euclidean norm", operands, lift, math.prod(node.shape), curved=True)


def with_zero_weights(tape: Tape, node: Node, known: dict[Node, Any], lengths: Array) -> Array:
    """The same lengths, but with their derivative in those weights under the root that are zero.

    The vectors hold the root of each weight, which has no derivative there.
    """
    weights = {
        x: jnp.asarray(value)
        for x, value in known.items()
        if not x.varies and x.is_real and x.number is None
    }
    if not (weights and is_root(node) and tape.wants_rest()):
        return lengths

    def total(*values: Array) -> Array:
        return replay(node.inputs[0], known | dict(zip(weights, values, strict=True)))

    changes = [jnp.where(w == 0, w - lax.stop_gradient(w), 0) for w in weights.values()]
    rise = jax.jvp(total, list(weights.values()), changes)[1]
    # At a tip the slope is infinite. A huge one stands in, so that zero times it is zero.
    return lengths + rise / (2 * jnp.maximum(lengths, jnp.finfo(lengths.dtype).tiny ** (1 / 3)))


def vectors(node: Node) -> Squares | None:
    """The node as the lengths of some vectors, whatever its effect."""
    if not (node.varies and node.is_real and node.aval.size):
        return None
    if node.name == "hypot":
        return _joined(node, [_entries(x) for x in node.inputs])
    if node.name == "abs" and not node.inputs[0].is_real:
        return _entries(node.inputs[0])
    return squares(node.inputs[0]) if is_root(node) else None


def _entries(node: Node) -> Squares:
    """The squared modulus of each entry."""
    if node.name == "abs" and node.varies:
        return _entries(node.inputs[0])

    def roots(values: Mapping[Node, Any]) -> Array:
        z = jnp.asarray(values[node])
        return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]

    return Squares((node,), roots)


def _joined(node: Node, parts: list[Squares]) -> Squares:
    def roots(values: Mapping[Node, Any]) -> Array:
        arrays = [part.roots(values) for part in parts]
        return jnp.concatenate(
            [jnp.broadcast_to(a, (*node.shape, a.shape[-1])) for a in arrays], -1
        )

    return Squares(tuple(dict.fromkeys(x for part in parts for x in part.operands)), roots)


def _then(inner: Squares | None, change: Callable[..., Array], *more: Node) -> Squares | None:
    if inner is None:
        return None
    return Squares(
        tuple(dict.fromkeys((*inner.operands, *more))),
        lambda values: change(inner.roots(values), *(values[node] for node in more)),
    )


def squares(node: Node, depth: int = 0) -> Squares | None:
    """The node as a sum of squares. A negative constant in it gives NaN at run time."""
    name, inputs = node.name, node.inputs
    if depth > _DEEPEST or node.rounds or (node.number or 0) < 0:
        return None
    if not node.varies:
        return _then(_entries(node), root_of)
    if is_square(node) and node.is_real:
        return _entries(inputs[0])
    if name == "real" and inputs[0].name == "mul":
        a, b = sorted(inputs[0].inputs, key=lambda x: x.name == "conj")
        return _entries(a) if b.name == "conj" and b.inputs[0] is a else None
    if name == "dot_general" and inputs[0] is inputs[1] and len(inputs[0].shape) == 1:
        return None if node.shape else _then(_entries(inputs[0]), jnp.ravel)
    if name in ("add", "add_any"):
        parts = [squares(x, depth + 1) for x in inputs if x.number != 0]
        return _joined(node, [part for part in parts if part]) if all(parts) else None
    if len(node.moving) != 1:
        return None
    (operand,), constants = node.moving, [x for x in inputs if not x.varies]
    inner = squares(operand, depth + 1)
    if name == "reduce_sum":
        axes = node.params["axes"]
        last = range(-len(axes), 0)
        return _then(inner, lambda v: jnp.moveaxis(v, axes, last).reshape(*node.shape, -1))
    if name == "convert_element_type":
        return inner if node.is_real else None
    if name in _REARRANGEMENTS:
        return _then(inner, jax.vmap(node.apply, -1, -1))
    if name == "dot_general":
        return _contracted(node, inner, *constants)
    if name == "mul" or (name == "div" and operand is inputs[0]):
        return (
            _then(inner, _weighted(node), *constants) if (constants[0].number or 0) >= 0 else None
        )
    if name == "select_n" and len(inputs) == 3 and not inputs[0].varies:
        if math.isnan(constants[-1].number or 0):  # the guard in jnp.var
            return inner
        return _then(inner, _masked(node), inputs[0]) if constants[-1].number == 0 else None
    return None


def _contracted(node: Node, inner: Squares | None, weights: Node) -> Squares | None:
    """`weights @ squares` for a vector of squares."""
    side, (axes, batch) = node.inputs.index(weights), node.params["dimension_numbers"]
    is_plain = len(node.moving[0].shape) == len(axes[side]) == 1 and not batch[side]
    if not is_plain or weights.aval.size > _MOST_ROWS or weights.aval.dtype.kind == "c":
        return None

    def spread(roots: Array, factors: Any) -> Array:
        factors = root_of(jnp.moveaxis(jnp.asarray(factors, roots.dtype), axes[side][0], -1))
        roots = jnp.broadcast_to(roots, (*node.shape, *roots.shape))
        return (factors[..., None] * roots).reshape(*node.shape, -1)

    return _then(inner, spread, weights)


def _masked(node: Node) -> Callable[[Array, Any], Array]:
    def mask(roots: Array, chosen: Any) -> Array:
        is_kept = jnp.asarray(chosen, bool) == node.inputs[2].varies
        return jnp.where(jnp.broadcast_to(is_kept, node.shape)[..., None], roots, 0)

    return mask


def _weighted(node: Node) -> Callable[[Array, Any], Array]:
    def scale(roots: Array, factor: Any) -> Array:
        root = jnp.broadcast_to(root_of(factor), node.shape)[..., None]
        roots = jnp.broadcast_to(roots, (*node.shape, roots.shape[-1]))
        return roots * root if node.name == "mul" else roots / root

    return scale


class Norm(NamedTuple):
    """A weighted sum of lengths.

    Vectors lie along the last axis, and so do the two parts of a complex number. An array of
    vectors may also be given as a tuple of blocks, split along that axis.
    """

    weights: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.weights >= 0)

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * lengths_of(u))

    def prox(self, u: Array, step: Array) -> Array:
        return _scaled(u, self.shrinkage(_squared(u), step))

    def shrinkage(self, squares: Array, step: Array) -> Array:
        """The factor on vectors with these squared lengths."""
        old = root_of(squares)
        return length_ratio(positive_part(old - step * self.weights), old, self.weights == 0)

    def dual(self, v: Array, step: Array) -> Array:
        least = jnp.where(self.weights > 0, self.weights**2, 1)
        return _scaled(v, self.weights / jnp.sqrt(jnp.maximum(_squared(v), least)))

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)


class Square(NamedTuple):
    """A weighted sum of squared lengths."""

    weights: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.weights >= 0)

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * _squared(u))

    def dual(self, v: Array, step: Array) -> Array:
        return _scaled(v, 2 * self.weights / (2 * self.weights + step))

    def conjugate(self, y: Array) -> Array:
        return jnp.sum(_squared(y) / (4 * jnp.where(self.weights > 0, self.weights, 1)))


class Ball(NamedTuple):
    """The constraints `weights * (lengths - radii) <= 0`."""

    weights: Array
    radii: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all((self.weights > 0) & (self.radii >= 0))

    def value(self, u: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)

    def dual(self, v: Array, step: Array) -> Array:
        return Norm(self.radii).prox(v, step)

    def conjugate(self, y: Array) -> Array:
        return Norm(self.radii).value(y)

    def excess(self, u: Array) -> Array:
        return self.weights * (lengths_of(u) - self.radii)

    def violations(self, u: Array) -> Array:
        return jnp.maximum(self.excess(u), 0)

    def multipliers(self, y: Array) -> Array:
        return lengths_of(y) / self.weights


class UnitBall(NamedTuple):
    """The multipliers of a length along the last axis."""

    def total(self, entries: Array) -> Array:
        return jnp.sum(entries, -1)

    def support(self, u: Array) -> Array:
        return lengths_of(u)

    def centred(self, u: Array) -> Array:
        return u

    def nearest(self, v: Array) -> Array:
        squares = _squared(v)
        return _scaled(v, 1 / jnp.sqrt(jnp.where(squares > 1, squares, 1)))

    def centre(self, like: Array) -> Array:
        return jnp.zeros_like(like)


def lengths_of(vectors: Array) -> Array:
    """Euclidean lengths, with the derivative zero at zero."""
    if not isinstance(vectors, tuple) and vectors.shape[-1] == 1:
        return vectors[..., 0] * sign_of(vectors[..., 0])
    return root_of(_squared(vectors))


def _squared(vectors: ArrayTree) -> Array:
    blocks = jax.tree.leaves(vectors)
    return functools.reduce(jnp.add, (inner(block, block) for block in blocks))


def _scaled(vectors: ArrayTree, factors: Array) -> Array:
    return jax.tree.map(lambda block: block * factors[..., None], vectors)


def root_of(squares: Array) -> Array:
    """The square root, with the derivative zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def length_ratio(new: Array, old: Array, is_identity: Array) -> Array:
    """The factor that changes a length. A zero vector that is to grow has no direction: NaN."""
    at_zero = jnp.where(new > 0, jnp.nan, is_identity.astype(old.dtype))
    return jnp.where(old == 0, at_zero, new / jnp.where(old == 0, 1, old))


def sign_of(x: Array) -> Array:
    """-1 or 1, and never 0."""
    return jnp.where(x < 0, -jnp.ones_like(x), 1)


def positive_part(x: Array) -> Array:
    """`maximum(x, 0)`, with the derivative 1 at zero."""
    return jnp.where(x < 0, 0, x)
