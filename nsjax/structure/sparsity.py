"""Which variables each row depends on, which pairs have curvature, and what is affine.

Entries that depend on the same variables share one row of a sparse matrix, so the pattern of a
dense product takes no more room than its result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from scipy import sparse

from nsjax.calculus import primitives
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import bind, body_of
from nsjax.core.layout import Shaped
from nsjax.structure.curvature import PRODUCTS, degree_of, is_linear, is_square
from nsjax.structure.graph import Node, ancestors, graph_of

_ELEMENTWISE = (
    primitives.SMOOTH_ELEMENTWISE
    | primitives.ROOTS
    | primitives.COMPARISONS
    | {"abs", "and", "clamp", "convert_element_type", "copy", "hypot", "is_finite", "max", "min"}
    | {"not", "or", "select_n", "sign"}
)
# A Hessian with more entries than this counts as dense.
_MOST_ENTRIES = 20_000_000


class Pattern(NamedTuple):
    """For each entry of an array, the row of `sets` that marks the variables it depends on."""

    labels: np.ndarray
    sets: Any


class Sparsity(NamedTuple):
    """The pattern of the rows, and that of the Lagrangian's Hessian, which is None if dense."""

    rows: Pattern
    hessian: Any


class Degrees(NamedTuple):
    """The degrees of the smooth term and of the rows, and the size of the largest array."""

    smooth: int
    rows: int
    largest: int


def analyse(terms: Program, like: Shaped) -> tuple[Degrees, Callable[[], Sparsity]]:
    """The degrees of a lifted problem's `terms`, and a function that finds their sparsity."""
    with jax.ensure_compile_time_eval():
        variable, (outputs,) = graph_of([terms], like)
    nodes = [node for node in ancestors(outputs) if node.varies]
    degrees: dict[Node, int] = {}
    for node in nodes:
        degrees[node] = degree_of(node, degrees)
    largest = max((node.aval.size for node in nodes), default=0)

    def find() -> Sparsity:
        reader = _Reader(variable)
        with jax.ensure_compile_time_eval():
            for node in nodes[1:]:
                reader.visit(node)
        return Sparsity(reader.of(outputs[1]), reader.hessian())

    return Degrees(degrees.get(outputs[0], 0), degrees.get(outputs[1], 0), largest), find


def union(pattern: Pattern, axes: Sequence[int]) -> Pattern:
    """The pattern of a sum along the axes."""
    labels = np.moveaxis(pattern.labels, axes, range(-len(axes), 0))
    kept = labels.shape[: labels.ndim - len(axes)]
    count = math.prod(kept)
    owners = np.repeat(np.arange(count), labels.size // max(count, 1))
    return _collected(owners, labels.ravel(), pattern.sets, kept)


def _collected(owners: np.ndarray, labels: np.ndarray, sets: Any, shape: Any) -> Pattern:
    """Each entry of the result takes in the sets with the labels that it owns."""
    count = math.prod(shape)
    return Pattern(
        np.arange(count).reshape(shape), _marks(owners, labels, count, sets.shape[0]) @ sets
    )


def _marks(rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> Any:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(height, width))


def _merged(a: Pattern, b: Pattern) -> Pattern:
    left, right = np.broadcast_arrays(a.labels, b.labels)
    if a.sets is b.sets and np.array_equal(left, right):
        return Pattern(left, a.sets)
    count = b.sets.shape[0]
    pairs, labels = np.unique(left.astype(np.int64) * count + right, return_inverse=True)
    return Pattern(labels.reshape(left.shape), a.sets[pairs // count] + b.sets[pairs % count])


def _concrete(node: Node) -> np.ndarray | None:
    return (
        None if node.varies or isinstance(node.value, jax.core.Tracer) else np.asarray(node.value)
    )


class _Reader:
    def __init__(self, variable: Node) -> None:
        self.size = variable.shape[0]
        self.empty = sparse.csr_array((1, self.size), dtype=bool)
        identity = sparse.eye_array(self.size, dtype=bool, format="csr")
        self.patterns = {variable: Pattern(np.arange(self.size), identity)}
        self.products: list[tuple[Pattern, Pattern]] = []

    def of(self, node: Node) -> Pattern:
        return self.patterns.get(node) or Pattern(np.broadcast_to(0, node.shape), self.empty)

    def visit(self, node: Node) -> None:
        moving = [x for x in node.moving if x in self.patterns and x.aval.dtype.kind in "fc"]
        if not moving or node.name == "stop_gradient" or node.aval.dtype.kind not in "fc":
            return
        found = self._rule(node, moving)
        if found is None:  # anything may depend on anything
            whole = [union(self.of(x), range(len(x.shape))) for x in moving]
            found = whole[0]
            for other in whole[1:]:
                found = _merged(found, other)
        is_product = node.name in PRODUCTS and len(moving) == 2 and not is_square(node)
        if not (is_linear(node) or is_product or node.name == "select_n"):
            self.products.append((found, found))
        elif is_product and node.name == "mul":
            self.products.append((self.of(moving[0]), self.of(moving[1])))
        elif is_product:
            self.products.append(self._factors(node) or (found, found))
        self.patterns[node] = Pattern(np.broadcast_to(found.labels, node.shape), found.sets)

    def hessian(self) -> Any:
        total = sparse.csr_array((self.size, self.size), dtype=bool)
        for a, b in self.products:
            left, right = (labels.ravel() for labels in np.broadcast_arrays(a.labels, b.labels))
            meets = _marks(left, right, a.sets.shape[0], b.sets.shape[0])
            counts = [np.diff(p.sets.indptr).astype(float) for p in (a, b)]
            if min(counts[0] @ (meets @ counts[1]), self.size**2) > _MOST_ENTRIES:
                return None
            total = total + a.sets.T @ (meets @ b.sets)
        return sparse.csr_array(total + total.T)

    def _factors(self, node: Node) -> tuple[Pattern, Pattern] | None:
        """The entries that an inner product of two vectors multiplies."""
        a, b = node.inputs[:2]
        is_inner = node.name == "dot_general" and len(a.shape) == len(b.shape) == 1
        return (self.of(a), self.of(b)) if is_inner and not node.shape else None

    def _rule(self, node: Node, moving: list[Node]) -> Pattern | None:
        name = node.name
        if name == "custom_jvp_call":
            inside = names_in(body_of(node.eqn)) - primitives.CALLS - {"broadcast_in_dim"}
            same = all(x.shape in ((), node.shape) for x in node.inputs)
            name = "add" if same and inside <= _ELEMENTWISE else name
        if name in _ELEMENTWISE:
            found = self.of(moving[0])
            for other in moving[1:]:
                found = _merged(found, self.of(other))
            return found
        if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
            return union(self.of(moving[0]), node.params["axes"])
        if name in ("cumsum", "cumprod", "cumlogsumexp"):
            axis = node.params["axis"]
            found = union(self.of(moving[0]), [axis])
            return found._replace(labels=np.expand_dims(found.labels, axis))
        if name in primitives.DATA_MOVEMENT:
            return self._moved(node)
        rule = {
            "dot_general": self._product,
            "scatter-add": self._scattered,
            "conv_general_dilated": self._convolved,
            "bcoo_dot_general": self._sparse_product,
        }.get(name)
        return rule(node) if rule else None

    def _moved(self, node: Node) -> Pattern | None:
        """Apply the operation to the labels themselves."""
        data = [x for x in node.inputs if x.aval.dtype.kind in "fc"]
        tables = list({id(p.sets): p.sets for p in map(self.of, data)}.values())
        if node.name == "gather":
            tables.append(self.empty)
        starts = np.cumsum([0, *(table.shape[0] for table in tables)])
        offset = {id(table): start for table, start in zip(tables, starts[:-1], strict=True)}
        operands = [
            self.of(x).labels + offset[id(self.of(x).sets)] if x in data else _concrete(x)
            for x in node.inputs
        ]
        if any(operand is None for operand in operands):
            return None
        sets = tables[0] if len(tables) == 1 else sparse.vstack(tables, format="csr")
        return Pattern(_rearranged(node, operands, fill=starts[-1] - 1), sets)

    def _product(self, node: Node) -> Pattern:
        contracted, batch = node.params["dimension_numbers"]
        free = [
            len(x.shape) - len(c) - len(b)
            for x, c, b in zip(node.inputs, contracted, batch, strict=True)
        ]
        parts = []
        for side, operand in enumerate(node.inputs):
            labels, sets = self.of(operand)
            leading = [*batch[side], *contracted[side]]
            labels = np.moveaxis(labels, leading, range(len(leading)))
            found = union(Pattern(labels, sets), range(len(batch[side]), len(leading)))
            start = len(batch[side]) + (0 if side else free[0])
            spread = np.expand_dims(found.labels, tuple(range(start, start + free[1 - side])))
            parts += [found._replace(labels=spread)] * operand.varies
        return parts[0] if len(parts) == 1 else _merged(*parts)

    def _scattered(self, node: Node) -> Pattern | None:
        target, index, updates = node.inputs
        if _concrete(index) is None:
            return None

        def scatter(values: Any) -> Any:
            return node.apply(np.zeros(node.shape, node.aval.dtype), index.value, values)

        # The transpose fetches, for each update, the number of the entry that it is added to.
        numbers = np.arange(1, node.aval.size + 1, dtype=node.aval.dtype).reshape(node.shape)
        if node.aval.size > 1 / np.finfo(numbers.dtype).eps:
            return None
        owners = jax.vjp(scatter, np.zeros(updates.shape, numbers.dtype))[1](numbers)[0]
        owners = np.asarray(owners).real.astype(int).ravel() - 1
        labels, sets = self.of(updates)
        added = _collected(owners[owners >= 0], labels.ravel()[owners >= 0], sets, node.shape)
        return _merged(self.of(target), added)

    def _convolved(self, node: Node) -> Pattern | None:
        """A convolution of one signal with a constant kernel."""
        signal, kernel = node.inputs
        params, spatial = node.params, node.shape[2:]
        standard = all(
            spec == tuple(range(len(node.shape))) for spec in params["dimension_numbers"]
        )
        if (
            kernel.varies
            or not standard
            or kernel.shape[:2] != (1, 1)
            or signal.shape[:2] != (1, 1)
        ):
            return None
        if node.aval.size * kernel.aval.size > _MOST_ENTRIES:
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
        return union(Pattern(windows, sets), range(len(spatial), 2 * len(spatial)))

    def _sparse_product(self, node: Node) -> Pattern | None:
        """A constant sparse matrix times a vector."""
        data, index, vector = node.inputs
        places = _concrete(index)
        if data.varies or places is None or places.shape[1:] != (2,) or len(node.shape) != 1:
            return None
        (axis,), _ = node.params["dimension_numbers"][0]
        places = places[np.all(places < np.array([node.params["lhs_spinfo"].shape]), 1)]
        labels, sets = self.of(vector)
        return _collected(places[:, 1 - axis], labels[places[:, axis]], sets, node.shape)


def _rearranged(node: Node, operands: list[Any], fill: int) -> np.ndarray:
    """NumPy serves the common cases, for which JAX would compile a kernel each."""
    name, params, first = node.name, node.params, operands[0]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(node.shape)
    if name == "slice":
        strides = params["strides"] or [1] * first.ndim
        return first[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "broadcast_in_dim":
        new = [
            axis for axis in range(len(node.shape)) if axis not in params["broadcast_dimensions"]
        ]
        return np.expand_dims(first, new)
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "transpose":
        return first.transpose(params["permutation"])
    eqn = node.eqn.replace(params={**params, "fill_value": fill}) if name == "gather" else node.eqn
    pairs = zip(node.inputs, operands, strict=True)
    operands = [a.astype(np.int32) if x.aval.dtype.kind in "fc" else a for x, a in pairs]
    return np.asarray(bind(eqn, *operands)[node.position])
