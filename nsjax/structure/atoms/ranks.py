"""Atoms for sums of the k largest entries, and for extreme eigenvalues and singular values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.structure.curvature import Context
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape


class _Ranked(NamedTuple):
    """An array whose entries along `axis` are order statistics of `source`, times `sign`.

    Attributes:
        source: The array that was sorted, or the matrices whose spectrum it is.
        of: "entries", "positions" for their indices, "eigh" or "svd".
        axis: The sorted axis.
        ranks: For each entry, how many are larger.
        total: How many there are in all.
        sign: 1 or -1.
    """

    source: Node
    of: str
    axis: int
    ranks: np.ndarray
    total: int
    sign: int = 1


def order_statistic(node: Node, context: Context) -> Atom | None:
    """The node as an atom, if it sums the largest or the smallest few, and may be convex."""
    reduces = node.name in ("reduce_sum", "reduce_max", "reduce_min")
    found = _ranked(node.inputs[0] if reduces else node) if node.is_real else None
    if found is None or found.of == "positions" or not found.ranks.size:
        return None
    ranks, axes = np.sort(found.ranks), tuple(node.params["axes"]) if reduces else ()
    if found.axis not in axes and (reduces or len(ranks) > 1):
        return None
    if node.name in ("reduce_max", "reduce_min"):
        if len(axes) > 1:
            return None
        ranks = ranks[:1] if (node.name == "reduce_max") == (found.sign > 0) else ranks[-1:]
    count = len(ranks)
    is_top = np.array_equal(ranks, np.arange(count))
    if not (is_top or np.array_equal(ranks, np.arange(found.total - count, found.total))):
        return None
    side = 1 if is_top else -1
    if found.of == "entries" and count == found.total:
        return Atom("", (found.source,), _then(lambda _, x: x, node, found.sign, axes))
    if not context.effects[node].favours(side * found.sign):
        return None
    if found.of == "entries":
        kind, lift = f"sum of the {count} largest", _largest(count, found.axis, side)
    elif count == 1 and (found.of == "eigh" or is_top):
        kind, lift = "largest eigenvalue", _extreme(found.of, side)
    else:
        return None
    lift = _then(lift, node, side * found.sign, axes)
    return Atom(kind, (found.source,), lift, math.prod(node.shape), found.of != "entries")


def _then(
    lift: Callable[..., Array], node: Node, sign: int, axes: tuple[int, ...]
) -> Callable[..., Array]:
    return lambda tape, x: (sign * jnp.sum(lift(tape, x), axes)).reshape(node.shape)


def _largest(count: int, axis: int, side: int) -> Callable[..., Array]:
    """The least `k * t + relu(x - t).sum()` over t is the sum of the k largest."""

    def lift(tape: Tape, values: Array) -> Array:
        values = side * values
        if count == 1:
            return jnp.expand_dims(tape.peak([values], (axis,)), axis)

        def threshold() -> Array:
            return jnp.take(jnp.sort(values, axis), np.array([values.shape[axis] - count]), axis)

        shape = (*values.shape[:axis], 1, *values.shape[axis + 1 :])
        level = tape.variable(shape, values.dtype, threshold)
        return count * level + jnp.sum(tape.hinge(values - level), axis, keepdims=True)

    return lift


def _extreme(of: str, side: int) -> Callable[..., Array]:
    def lift(tape: Tape, matrices: Array) -> Array:
        if jnp.iscomplexobj(matrices):  # a real matrix with the same spectrum, doubled
            matrices = jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        if of == "svd":  # its eigenvalues are the singular values and their negatives
            rows, columns = matrices.shape[-2:]
            matrices = 2 * jnp.pad(
                matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, columns), (rows, 0)]
            )
        return tape.top_eigenvalue(side * (matrices + matrices.mT) / 2)[..., None]

    return lift


def _ranked(node: Node) -> _Ranked | None:
    name = node.name
    if not node.varies or node.eqn is None:
        return None
    if name in ("sort", "top_k", "eigh", "svd"):
        return _sorted(node)
    if name == "gather":
        return _gathered(node)
    if name not in ("neg", "rev", "slice", "concatenate"):
        return None
    parts = [_ranked(operand) for operand in node.inputs]
    if name == "concatenate":  # as in jnp.partition
        known = [part for part in parts if part and part.axis == node.params["dimension"]]
        if len(known) < len(parts) or len({(p.source, p.of, p.sign) for p in known}) > 1:
            return None
        return known[0]._replace(ranks=np.concatenate([part.ranks for part in known]))
    (inner,) = parts
    if inner is None:
        return None
    if name == "neg":
        return inner._replace(sign=-inner.sign)
    others = [axis for axis in range(len(node.shape)) if axis != inner.axis]
    if name == "rev":
        whole = not set(others) & set(node.params["dimensions"])
        return inner._replace(ranks=inner.ranks[::-1]) if whole else None
    if any(node.shape[axis] != node.inputs[0].shape[axis] for axis in others):
        return None
    start, stop = (node.params[key][inner.axis] for key in ("start_indices", "limit_indices"))
    stride = (node.params["strides"] or [1] * len(node.shape))[inner.axis]
    return inner._replace(ranks=inner.ranks[start:stop:stride])


def _sorted(node: Node) -> _Ranked | None:
    name, source, last = node.name, node.inputs[0], len(node.shape) - 1
    if name in ("eigh", "svd"):
        if node.position != (name == "eigh") or node.params.get("subset_by_index"):
            return None
        ranks = np.arange(node.shape[-1])
        return _Ranked(source, name, last, ranks[::-1] if name == "eigh" else ranks, len(ranks))
    axis = node.params.get("dimension", node.params.get("axis", last)) % len(node.shape)
    if len(node.moving) > 1 or not source.is_real or (node.position and node.is_real):
        return None
    total, ranks = source.shape[axis], np.arange(node.shape[axis])
    found = _Ranked(source, "entries", axis, ranks[::-1] if name == "sort" else ranks, total)
    while found.source.name in ("neg", "rev"):
        if found.source.name == "neg":
            found = found._replace(ranks=total - 1 - found.ranks, sign=-found.sign)
        elif node.position or tuple(found.source.params["dimensions"]) != (axis,):
            break
        found = found._replace(source=found.source.inputs[0])
    return found._replace(of="positions", sign=1) if node.position else found


def _gathered(node: Node) -> _Ranked | None:
    """`x[argsort(x)[-k:]]` for a vector."""
    values, index = node.inputs
    while index.name in ("broadcast_in_dim", "convert_element_type", "select_n"):
        if index.name == "select_n" and index.inputs[0].name != "lt":  # wraps negative indices
            return None
        index = index.inputs[index.name == "select_n"]
    found, sign = _ranked(index), 1
    while values.name == "neg":
        values, sign = values.inputs[0], -sign
    if found is None or found.source is not values or node.shape != found.ranks.shape:
        return None
    return found._replace(of="entries", sign=sign) if len(values.shape) == 1 else None
