"""Atoms for Euclidean norms: roots of sums of squares, `hypot` and complex moduli."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.structure.curvature import Context, Effect, exponent, is_square
from nsjax.structure.graph import Node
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
    found = None
    if node.name == "hypot":
        found = _joined(node, [_entries(x) for x in node.inputs])
    elif node.name == "abs" and not node.inputs[0].is_real and node.is_real:
        found = _entries(node.inputs[0])
    elif is_root(node):
        found = squares(node.inputs[0])
    if found is None or not math.prod(node.shape):
        return None
    operands, roots = found

    def lift(tape: Tape, *values: Any) -> Array:
        return tape.norm(roots(dict(zip(operands, values, strict=True))).astype(node.aval.dtype))

    return Atom("Euclidean norm", operands, lift, math.prod(node.shape), curved=True)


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
        return _then(_entries(node), jnp.sqrt)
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
        factors = jnp.sqrt(jnp.moveaxis(jnp.asarray(factors, roots.dtype), axes[side][0], -1))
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
        root = jnp.broadcast_to(jnp.sqrt(factor), node.shape)[..., None]
        roots = jnp.broadcast_to(roots, (*node.shape, roots.shape[-1]))
        return roots * root if node.name == "mul" else roots / root

    return scale
