"""Atoms for groups of unequal size: the maximum and the Euclidean norm of each segment."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.runtime.interpreter import evaluator
from nsjax.structure.atoms.lengths import is_root, root_of, squares, with_zero_weights
from nsjax.structure.curvature import Context, Effect
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape

_ORIENTATIONS = {"scatter-max": 1, "scatter-min": -1}
# Cones of one length are handled together, so groups are padded to a few lengths. Each length
# serves groups down to this many times shorter.
_PADDING = 4
# Groups that are known only at run time are each padded to the whole, up to this many rows in all.
_MOST_ROWS = 2**20


def segment_maximum(node: Node, context: Context) -> Atom | None:
    """`segment_max` or `.at[].max`, or their mirrors, if they may be convex."""
    sign = _ORIENTATIONS.get(node.name, 0)
    if not (sign and node.is_real and context.effects[node].favours(sign)):
        return None
    target, index, updates = node.inputs
    if index.varies or not node.aval.size:
        return None
    fetch, dtype = _fetcher(node), node.aval.dtype
    is_placed = fetch(jnp.ones(node.shape, dtype), index.value) > 0
    is_empty = jnp.zeros(node.shape, bool)
    if not target.varies:
        ones = jnp.ones(updates.shape, dtype)
        is_empty = sign * node.apply(target.value, index.value, ones) == -jnp.inf

    def lift(tape: Tape, floor: Array, index: Array, values: Array) -> Array:
        peaks = lambda: jnp.where(is_empty, 0, sign * node.apply(floor, index, values))  # noqa: E731
        level = tape.variable(node.shape, dtype, peaks)
        tape.inequalities.append(
            jnp.where(is_placed, sign * values - fetch(level, index), -jnp.inf)
        )
        if target.number != -sign * math.inf:
            tape.inequalities.append(sign * floor - level)
        return sign * jnp.where(is_empty, -jnp.inf, level)

    return Atom("maximum of a segment", node.inputs, lift, node.aval.size)


def _fetcher(node: Node) -> Callable[[Any, Any], Array]:
    """For each update of a scatter, the entry at its destination, or zero if it is dropped."""
    updates, dtype = node.inputs[2], node.aval.dtype
    numbers, mode = node.params["dimension_numbers"], node.params["mode"]

    def fetch(entries: Array, index: Any) -> Array:
        def add(values: Array) -> Array:
            return lax.scatter_add(jnp.zeros(node.shape, dtype), index, values, numbers, mode=mode)

        return jax.linear_transpose(add, jax.ShapeDtypeStruct(updates.shape, dtype))(entries)[0]

    return fetch


def segment_norm(node: Node, context: Context) -> Atom | None:
    """The root of a `segment_sum` of squares, if it raises the objective or a constraint."""
    if not is_root(node) or context.effects[node] & Effect.EITHER != Effect.RAISES:
        return None
    total, factors = node.inputs[0], []
    while total.name == "mul" and len(total.moving) == 1 and total.moving[0].shape == node.shape:
        factors += [x for x in total.inputs if not x.varies]
        (total,) = total.moving
    if total.name != "scatter-add" or not node.aval.size:
        return None
    target, index, updates = total.inputs
    found = None if index.varies or target.number != 0 else squares(updates)
    is_long = node.aval.size * updates.aval.size > _MOST_ROWS
    if found is None or not updates.aval.size or (index.static is None and is_long):
        return None
    grouped = _masked(total) if index.static is None else _padded(total)
    scale = math.prod(root_of(jnp.broadcast_to(x.value, node.shape)) for x in factors)

    def lift(tape: Tape, *values: Any) -> Array:
        known = dict(zip(found.operands, values, strict=True)) | {x: x.value for x in factors}
        roots = found.roots(known).reshape(updates.aval.size, -1).astype(node.aval.dtype)
        lengths = scale * grouped(tape, roots).reshape(node.shape)
        return with_zero_weights(tape, node, known, lengths)

    return Atom("Euclidean norm", found.operands, lift, node.aval.size, curved=True)


def _owners(total: Node, index: Any) -> Array:
    """The flat number of the segment of each update, or -1."""
    numbers = np.arange(1, total.aval.size + 1, dtype=total.aval.dtype).reshape(total.shape)
    return _fetcher(total)(numbers, index).ravel() - 1


def _masked(total: Node) -> Callable[[Tape, Array], Array]:
    owners, count = _owners(total, total.inputs[1].value), total.aval.size
    members = (owners[None] == jnp.arange(count, dtype=owners.dtype)[:, None])[..., None]
    return lambda tape, roots: tape.norm(jnp.where(members, roots[None], 0).reshape(count, -1))


def _tables(total: Node) -> tuple[list[np.ndarray], np.ndarray]:
    """The members of the segments in padded rows, and each segment's row. Both count from 1."""
    index = total.inputs[1].static
    owners = evaluator.evaluate(jax.make_jaxpr(lambda: _owners(total, index))())[0].astype(int)
    order = np.argsort(owners, kind="stable")[np.sum(owners < 0) :]
    sizes = np.bincount(owners[order], minlength=total.aval.size)
    starts, waiting = np.cumsum(sizes) - sizes, sizes > 0
    tables, places, done = [], np.zeros(len(sizes), np.int32), 0
    while waiting.any():
        longest = sizes[waiting].max()
        is_last = waiting.sum() * longest <= _PADDING * sizes[waiting].sum()
        (groups,) = np.nonzero(waiting & (is_last | (sizes * _PADDING > longest)))
        slots = np.arange(longest)
        members = order.take(starts[groups, None] + slots, mode="clip") + 1
        tables.append(np.where(slots < sizes[groups, None], members, 0).astype(np.int32))
        places[groups], waiting[groups] = done + 1 + np.arange(len(groups)), False
        done += len(groups)
    return tables, places


def _padded(total: Node) -> Callable[[Tape, Array], Array]:
    tables, places = _tables(total)

    def norms(tape: Tape, roots: Array) -> Array:
        """Place 0 of the entries and of the norms holds a zero, for padding and empty segments."""
        roots = jnp.pad(roots, ((1, 0), (0, 0)))
        parts = [tape.norm(roots[table].reshape(len(table), -1)) for table in tables]
        return jnp.concatenate([jnp.zeros(1, roots.dtype), *parts])[places]

    return norms


def padded_maximum(node: Node) -> Atom | None:
    """`segment_maximum` as maxima along an axis, if the segments are known."""
    sign = _ORIENTATIONS.get(node.name, 0)
    if not sign or node.inputs[1].static is None or not node.inputs[2].aval.size:
        return None
    (tables, places), (target, _, updates) = _tables(node), node.inputs

    def lift(tape: Tape, floor: Array, values: Array) -> Array:
        values = jnp.pad(sign * values.ravel(), (1, 0), constant_values=-jnp.inf)
        floor, peaks = sign * floor.ravel(), [values[:1]]
        for table, end in zip(tables, np.cumsum(list(map(len, tables))), strict=True):
            owners = np.argsort(places)[np.sum(places == 0) :][end - len(table) : end]
            peaks.append(tape.peak([values[table], floor[owners, None]], (1,)))
        return sign * jnp.where(places > 0, jnp.concatenate(peaks)[places], floor).reshape(
            node.shape
        )

    return Atom("maximum of a segment", (target, updates), lift, node.aval.size)
