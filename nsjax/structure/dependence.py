"""Which variables each entry of each array in a graph depends on.

Entries that depend on the same variables share one row of a sparse matrix, so the pattern of a
dense product takes no more room than its result. An operation without a rule couples everything.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from nsjax.calculus import primitives
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import bind, body_of
from nsjax.runtime.interpreter.evaluator import evaluate
from nsjax.structure.graph import Node

_ELEMENTWISE = (
    primitives.SMOOTH_ELEMENTWISE
    | primitives.ROOTS
    | primitives.COMPARISONS
    | {"abs", "and", "ceil", "clamp", "convert_element_type", "copy", "floor", "hypot", "is_finite"}
    | {"max", "min", "not", "or", "reduce_precision", "rem", "round", "select_n", "sign"}
    | {"stop_gradient", "xor"}
)
_REDUCTIONS = {"argmax", "argmin", "reduce_and", "reduce_max", "reduce_min", "reduce_or"}
_REDUCTIONS |= {"reduce_prod", "reduce_sum"}
_RUNNING = {"cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"}
_SCATTERS = {"scatter-add", "scatter-max", "scatter-min", "scatter-mul", "scatter-sub"}
# The operands of a data movement that are moved, where the others are indices.
_MOVED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
# A convolution or a sparse product with more terms than this is not followed term by term.
_MOST_TERMS = 50_000_000


class Dependence(NamedTuple):
    """For each entry of an array, the row of `sets` that marks the variables it depends on."""

    labels: np.ndarray
    sets: Any


def dependence(
    variable: Node, nodes: Sequence[Node], of_derivatives: bool = False
) -> dict[Node, Dependence]:
    """What the values of the nodes depend on, or else their derivatives. Constants are left out.

    The nodes must be in the graph's order. An operand that is not among them counts as a constant.
    """
    reader = _Reader(variable)
    with jax.ensure_compile_time_eval():
        for node in nodes:
            is_flat = node.name == "stop_gradient" or not is_inexact(node)
            if node is not variable and not (of_derivatives and is_flat):
                reader.visit(node)
    return reader.found


def is_inexact(node: Node) -> bool:
    return bool(jnp.issubdtype(node.aval.dtype, jnp.inexact))


def independent(shape: tuple[int, ...], size: int) -> Dependence:
    """The dependence of a constant array, in a problem with `size` variables."""
    return Dependence(np.broadcast_to(0, shape), sparse.csr_array((1, size), dtype=bool))


def union(found: Dependence, axes: Sequence[int]) -> Dependence:
    """The dependence of a sum along the axes."""
    labels = np.moveaxis(found.labels, axes, range(-len(axes), 0))
    kept = labels.shape[: labels.ndim - len(axes)]
    count = math.prod(kept)
    owners = np.repeat(np.arange(count), labels.size // max(count, 1))
    return _collected(owners, labels.ravel(), found.sets, kept)


def marks(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Any:
    """The sparse matrix that is True at these places."""
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(height, width))


def _collected(owners: np.ndarray, labels: np.ndarray, sets: Any, shape: Any) -> Dependence:
    """Each entry of the result takes in the sets with the labels that it owns."""
    count = math.prod(shape)
    return Dependence(
        np.arange(count).reshape(shape), marks(owners, labels, count, sets.shape[0]) @ sets
    )


def _merged(a: Dependence, b: Dependence) -> Dependence:
    left, right = np.broadcast_arrays(a.labels, b.labels)
    if not b.sets.nnz or (a.sets is b.sets and np.array_equal(left, right)):
        return Dependence(left, a.sets)
    if not a.sets.nnz:
        return Dependence(right, b.sets)
    count = b.sets.shape[0]
    pairs, labels = np.unique(left.astype(np.int64) * count + right, return_inverse=True)
    return Dependence(labels.reshape(left.shape), a.sets[pairs // count] + b.sets[pairs % count])


class _Reader:
    def __init__(self, variable: Node) -> None:
        size = variable.aval.size
        self.empty = independent((), size).sets
        identity = sparse.eye_array(size, dtype=bool, format="csr")
        self.found = {variable: Dependence(np.arange(size).reshape(variable.shape), identity)}

    def of(self, node: Node) -> Dependence:
        return self.found.get(node) or Dependence(np.broadcast_to(0, node.shape), self.empty)

    def visit(self, node: Node) -> None:
        moving = [self.found[x] for x in node.inputs if x in self.found]
        if not moving:
            return
        found = self._rule(node, moving)
        if found is None:
            found = functools.reduce(_merged, (union(x, range(x.labels.ndim)) for x in moving))
        self.found[node] = Dependence(np.broadcast_to(found.labels, node.shape), found.sets)

    def _rule(self, node: Node, moving: list[Dependence]) -> Dependence | None:
        name = node.name
        if name == "custom_jvp_call":
            inside = names_in(body_of(node.eqn)) - primitives.CALLS - {"broadcast_in_dim"}
            same = all(x.shape in ((), node.shape) for x in node.inputs)
            name = "add" if same and inside <= _ELEMENTWISE else name
        if name in _ELEMENTWISE:
            return functools.reduce(_merged, moving)
        if name in _REDUCTIONS:
            return union(moving[0], node.params["axes"])
        if name in _RUNNING:
            axis = node.params.get("axis", 0)  # `accumulate` of a vector states none
            found = union(moving[0], [axis])
            return found._replace(labels=np.expand_dims(found.labels, axis))
        if name in primitives.DATA_MOVEMENT:
            return self._moved(node)
        if name in _SCATTERS:
            return self._scattered(node)
        rule = {
            "dot_general": self._product,
            "conv_general_dilated": self._convolved,
            "bcoo_dot_general": self._sparse_product,
            "bcsr_dot_general": self._sparse_product,
        }.get(name)
        return rule(node) if rule else None

    def _moved(self, node: Node) -> Dependence | None:
        """Apply the operation to the labels themselves."""
        moved = _MOVED.get(node.name, range(len(node.inputs)))
        data = {i: self.of(node.inputs[i]) for i in moved}
        tables = list({id(found.sets): found.sets for found in data.values()}.values())
        if node.name == "gather":
            tables.append(self.empty)
        starts = np.cumsum([0, *(table.shape[0] for table in tables)])
        offset = {id(table): start for table, start in zip(tables, starts[:-1], strict=True)}
        operands = [
            data[i].labels + offset[id(data[i].sets)] if i in data else x.static
            for i, x in enumerate(node.inputs)
        ]
        if any(operand is None for operand in operands):
            return None
        sets = tables[0] if len(tables) == 1 else sparse.vstack(tables, format="csr")
        return Dependence(rearranged(node, operands, fill=starts[-1] - 1), sets)

    def _product(self, node: Node) -> Dependence:
        contracted, batch = node.params["dimension_numbers"]
        free = [
            len(x.shape) - len(c) - len(b)
            for x, c, b in zip(node.inputs, contracted, batch, strict=True)
        ]
        parts = []
        for side, operand in enumerate(node.inputs):
            if operand not in self.found:
                continue
            labels, sets = self.found[operand]
            leading = [*batch[side], *contracted[side]]
            labels = np.moveaxis(labels, leading, range(len(leading)))
            found = union(Dependence(labels, sets), range(len(batch[side]), len(leading)))
            start = len(batch[side]) + (0 if side else free[0])
            spread = np.expand_dims(found.labels, tuple(range(start, start + free[1 - side])))
            parts.append(found._replace(labels=spread))
        return functools.reduce(_merged, parts)

    def _scattered(self, node: Node) -> Dependence | None:
        target, index, updates = node.inputs
        if (places := index.static) is None:
            return None
        owners = _targets(node, places).ravel()
        labels, sets = self.of(updates)
        added = _collected(owners[owners >= 0], labels.ravel()[owners >= 0], sets, node.shape)
        return _merged(self.of(target), added)

    def _convolved(self, node: Node) -> Dependence | None:
        """A convolution of one signal with a constant kernel."""
        signal, kernel = node.inputs
        params, spatial = node.params, node.shape[2:]
        standard = all(
            spec == tuple(range(len(node.shape))) for spec in params["dimension_numbers"]
        )
        is_single = kernel.shape[:2] == signal.shape[:2] == (1, 1)
        if kernel.varies or not (standard and is_single):
            return None
        if node.aval.size * kernel.aval.size > _MOST_TERMS:
            return None
        labels, sets = self.of(signal)
        pads = zip(params["padding"], params["lhs_dilation"], strict=True)
        padded = lax.pad(
            labels[0, 0].astype(np.int32),
            np.int32(sets.shape[0]),
            [(*pad, d - 1) for pad, d in pads],
        )
        extent = [
            (n - 1) * d + 1 for n, d in zip(kernel.shape[2:], params["rhs_dilation"], strict=True)
        ]
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(padded), extent)
        steps = (*params["window_strides"], *params["rhs_dilation"])
        windows = windows[tuple(slice(None, None, step) for step in steps)]
        sets = sparse.vstack([sets, self.empty], format="csr")
        return union(Dependence(windows, sets), range(len(spatial), 2 * len(spatial)))

    def _sparse_product(self, node: Node) -> Dependence | None:
        """A sparse array with known places, times a dense array. JAX puts the sparse one first."""
        data, *indices, dense = node.inputs
        shape, known = np.array(node.params["lhs_spinfo"].shape), [x.static for x in indices]
        (left, right), (batch, _) = node.params["dimension_numbers"]
        if any(index is None for index in known) or batch or len(data.shape) != 1:
            return None
        places = _places(*known)  # type: ignore[arg-type]
        places = np.where(places < 0, places + shape, places)
        stored = np.flatnonzero(np.all(places < shape, 1))  # the others are padding

        def flat(axes: Sequence[int]) -> np.ndarray:
            index = np.zeros(len(stored), np.int64)
            for axis in axes:
                index = index * shape[axis] + places[stored, axis]
            return index

        width = math.prod(n for axis, n in enumerate(dense.shape) if axis not in right)
        if len(stored) * width > _MOST_TERMS or not node.aval.size:
            return None
        rows = flat([axis for axis in range(len(shape)) if axis not in left])
        owners = (rows[:, None] * width + np.arange(width)).ravel()
        labels, sets = self.of(dense)
        labels = np.moveaxis(labels, right, range(len(right))).reshape(-1, width)
        found = _collected(owners, labels[flat(left)].ravel(), sets, node.shape)
        if data not in self.found:
            return found
        labels, sets = self.found[data]
        return _merged(found, _collected(owners, labels[stored].repeat(width), sets, node.shape))


def _places(indices: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
    """The coordinates of each stored entry of a BCOO array, or given `starts` of a BCSR matrix."""
    if starts is None:
        return indices
    return np.column_stack([np.searchsorted(starts, np.arange(len(indices)), "right") - 1, indices])


def _targets(node: Node, places: np.ndarray) -> np.ndarray:
    """For each update of a scatter, the flat index of the entry that it goes to, or -1."""
    axes, updates = node.params["dimension_numbers"], node.inputs[2].shape
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = (updates[axis] for axis in axes.update_window_dims)
    sizes = tuple(1 if axis in single else next(window) for axis in range(len(node.shape)))
    transposed = lax.GatherDimensionNumbers(*axes)
    numbers = np.arange(node.aval.size, dtype=np.int32).reshape(node.shape)
    is_clipped = node.params["mode"] == lax.GatherScatterMode.CLIP
    return _gathered(numbers, places, transposed, sizes, None if is_clipped else -1)


def _gathered(
    source: np.ndarray, places: np.ndarray, axes: Any, sizes: tuple[int, ...], fill: int | None
) -> np.ndarray:
    """`lax.gather`. An index out of range gives `fill`, or without one is clipped."""
    count = places.shape[-1]
    is_plain = (  # as in `source[i, j]`
        tuple(axes.start_index_map) == tuple(axes.collapsed_slice_dims) == tuple(range(count))
        and tuple(sizes[count:]) == source.shape[count:]
        and min(axes.offset_dims, default=places.ndim) >= places.ndim - 1
    )
    if is_plain and count and np.all((places >= 0) & (places < source.shape[:count])):
        return source[tuple(np.moveaxis(places, -1, 0))]
    mode = "clip" if fill is None else "fill"
    gather = functools.partial(
        lax.gather, dimension_numbers=axes, slice_sizes=sizes, mode=mode, fill_value=fill
    )
    return _on_host(gather, source.astype(np.int32), places)[0]


def rearranged(node: Node, operands: list[Any], fill: int) -> np.ndarray:
    """A data movement on arrays of indices. A gather gives `fill` where it would give its own.

    NumPy serves the common cases, for which JAX would compile a kernel each.
    """
    name, params, first = node.name, node.params, operands[0]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(node.shape)
    if name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"]
        new = [axis for axis in range(len(node.shape)) if axis not in kept]
        return np.broadcast_to(np.expand_dims(first, new), node.shape)
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "split":
        return np.split(first, np.cumsum(params["sizes"]), params["axis"])[node.position]
    if name == "transpose":
        return first.transpose(params["permutation"])
    if name == "gather":
        is_filled = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        axes, sizes = params["dimension_numbers"], params["slice_sizes"]
        return _gathered(first, operands[1], axes, sizes, int(fill) if is_filled else None)
    moved = _MOVED.get(name, range(len(operands)))
    operands = [a.astype(np.int32) if i in moved else a for i, a in enumerate(operands)]
    return _on_host(functools.partial(bind, node.eqn), *operands)[node.position]


def _on_host(function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
    return evaluate(jax.make_jaxpr(function)(*arrays), *arrays)
