"""Counts of nonzero entries, rows and singular values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.structure.atoms import lengths
from nsjax.structure.curvature import is_uniform
from nsjax.structure.graph import Node

_JOINS = frozenset({"concatenate", "stack"})
_RESHAPES = frozenset({"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"})
# A cutoff of this share of the largest singular value is only there to ignore rounding errors.
_NEGLIGIBLE = 1e-5


def _sides(test: Node) -> tuple[Node, ...]:
    """The larger and the smaller side of an inequality that holds."""
    return test.inputs[::-1] if test.name in ("le", "lt") else test.inputs


def numerical_rank(node: Node) -> Node | None:
    """The singular values, if the node is `values > share * values.max()` for a tiny share."""
    if node.name not in ("gt", "lt") or (values := _sides(node)[0]).name != "svd":
        return None
    cutoff, share = _sides(node)[1], 1.0
    while cutoff.name in _RESHAPES | {"mul"} and len(cutoff.moving) == 1:
        for factor in (x.static for x in cutoff.inputs if not x.varies):
            share *= jnp.inf if factor is None or factor.size > 1 else factor.item()
        (cutoff,) = cutoff.moving
    is_first = cutoff.name == "slice" and cutoff.params["limit_indices"][-1] == 1
    is_largest = (is_first or cutoff.name == "reduce_max") and cutoff.inputs[0] is values
    default = max(values.inputs[0].shape) * float(jnp.finfo(values.aval.dtype).eps)
    return values if is_largest and 0 <= share <= max(_NEGLIGIBLE, 2 * default) else None


class Count(NamedTuple):
    """For each entry of an array, a number of vectors that are longer than a cutoff.

    Attributes:
        operands: The arrays that the vectors are made of.
        vectors: Gives those, along two new last axes, from the operands.
        width: The length of the last axis.
        cutoff: A constant; zero if None.
        is_of_the_rest: Whether it is the other vectors that are counted.
    """

    operands: tuple[Node, ...]
    vectors: Callable[[Mapping[Node, Any]], Array]
    width: Any
    cutoff: Node | None = None
    is_of_the_rest: bool = False

    def negated(self) -> "Count":
        return self._replace(is_of_the_rest=not self.is_of_the_rest)

    def then(self, change: Callable[[Array], Array]) -> "Count":
        return self._replace(vectors=lambda values: change(self.vectors(values)))


def counted(node: Node) -> Count | None:
    """The node as a count, in a program that `plain.plainly` has rewritten."""
    if not node.varies or node.eqn is None:
        return None
    if node.aval.dtype == bool:
        return _tested(node)
    source = node.inputs[0]
    if node.name in _RESHAPES and source.aval.size == node.aval.size:
        is_in_order = node.name != "reshape" or not node.params["dimensions"]
        found = counted(source) if is_in_order and not node.rounds else None
        return found and found.then(lambda u: u.reshape(*node.shape, *u.shape[-2:]))
    cases = [x.number for x in node.inputs[1:]]
    if node.name == "select_n" and cases in ([0, 1], [1, 0]) and source.shape == node.shape:
        found = counted(source)
        return found and (found.negated() if cases[0] else found)
    if node.name == "sign":
        return _nonzero(source, True)
    if node.name == "add" and all(x.number == 0 or x.shape == node.shape for x in node.inputs):
        return _joined([counted(x) for x in node.inputs if x.number != 0], node.shape)
    if node.name != "reduce_sum":
        return None
    if source.name in _JOINS and not node.shape:
        return _joined(list(map(counted, source.inputs)), ())
    axes, found = node.params["axes"], counted(source)
    last = range(-2 - len(axes), -2)
    return found and _joined([found.then(lambda u: jnp.moveaxis(u, axes, last))], node.shape)


def _joined(parts: list[Count | None], shape: tuple[int, ...]) -> Count | None:
    """The sum of counts, also over their axes after this shape."""
    known = [part for part in parts if part]
    if len(known) < len(parts) or len({(part.cutoff, part.is_of_the_rest) for part in known}) != 1:
        return None

    def vectors(values: Mapping[Node, Any]) -> Array:
        arrays = [part.vectors(values) for part in known]
        return jnp.concatenate([u.reshape(*shape, -1, u.shape[-1]) for u in arrays], -2)

    operands = tuple(dict.fromkeys(x for part in known for x in part.operands))
    is_even = len({part.width for part in known}) == 1
    return known[0]._replace(operands=operands, vectors=vectors) if is_even else None


def _tested(test: Node) -> Count | None:
    """A condition as a count of one vector."""
    source = test.inputs[0]
    if values := numerical_rank(test):
        return _entries(values)
    if test.name in ("not", "reduce_and", "reduce_or"):
        found = _tested(source) if source.aval.dtype == bool and source.eqn else None
        if found is None or test.name == "not":
            return found and found.negated()
        is_of_vectors = found.cutoff is None and found.is_of_the_rest == (test.name == "reduce_and")
        return _gathered(found, test) if is_of_vectors else None
    if test.name not in ("eq", "ge", "gt", "le", "lt", "ne") or len(test.moving) > 1:
        return None
    (value,), (cutoff,) = test.moving, [x for x in test.inputs if not x.varies]
    if not is_uniform(cutoff) or value.shape != test.shape:
        return None
    is_ordering = test.name not in ("eq", "ne")
    holds_if_long = value is _sides(test)[0] if is_ordering else test.name == "ne"
    if cutoff.number == 0 or (not cutoff.is_real and np.all(cutoff.static == 0)):
        parts_zero = not is_ordering or holds_if_long == (test.name in ("gt", "lt"))
        found = _nonzero(value, is_ordering) if parts_zero else None
    else:
        found = _entries(value) if value.name == "svd" else _sized(value)
        found = found._replace(cutoff=cutoff) if found and is_ordering else None
    return found and (found if holds_if_long else found.negated())


def _entries(node: Node) -> Count | None:
    def vectors(values: Mapping[Node, Any]) -> Array:
        z = values[node][..., None, None]
        return z if node.is_real else jnp.concatenate([z.real, z.imag], -1)

    is_inexact = jnp.issubdtype(node.aval.dtype, jnp.inexact)
    return Count((node,), vectors, 1 if node.is_real else 2) if is_inexact else None


def _sized(node: Node) -> Count | None:
    """The vectors whose lengths the node holds."""
    if node.name == "abs" and node.inputs[0].is_real:
        return _entries(node.inputs[0])
    found = lengths.vectors(node)
    return found and _of_squares(found, node)


def _of_squares(found: lengths.Squares, node: Node) -> Count:
    width = sum(x.aval.size * (1 if x.is_real else 2) for x in found.operands) / node.aval.size
    return Count(found.operands, lambda values: found.roots(values)[..., None, :], width)


def _nonzero(node: Node, must_be_positive: bool) -> Count | None:
    """The vectors that vanish where the node does. If asked, it must be positive elsewhere."""
    if found := _sized(node):
        return found
    if node.is_real and (squares := lengths.squares(node)):
        return _of_squares(squares, node)
    if node.name in ("reduce_max", "reduce_sum"):
        found = _nonzero(node.inputs[0], True)
        if found or must_be_positive:
            return found and _gathered(found, node)
    return _entries(node) if node.name == "svd" or not must_be_positive else None


def _gathered(found: Count, reduction: Node) -> Count:
    """The vectors along the reduced axes, as one."""
    axes, shape = reduction.params["axes"], reduction.shape
    width = found.width * reduction.inputs[0].aval.size / reduction.aval.size
    last = range(-2 - len(axes), -2)
    found = found.then(lambda u: jnp.moveaxis(u, axes, last).reshape(*shape, 1, -1))
    return found._replace(width=width)
