"""A sum over coordinates, read as a formula for each coordinate and the places where it breaks."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.audit import Trial, audited
from nsjax.structure.blocks import is_inner_product, products_of
from nsjax.structure.curvature import exponent, is_linear, is_square, is_uniform
from nsjax.structure.dependence import Dependence, dependence
from nsjax.structure.graph import Node, ancestors, evaluate
from nsjax.structure.picks import AffineGraph
from nsjax.structure.sums import evenly_weighted

_TESTS = primitives.COMPARISONS | {"and", "not", "or", "sign", "xor"}
_CHOICES = frozenset({"abs", "clamp", "max", "min", "select_n"})
_SAME = frozenset({"broadcast_in_dim", "copy", "reshape", "squeeze"})
_ON_SCALARS = primitives.SMOOTH_ELEMENTWISE | primitives.ROOTS | _TESTS | _CHOICES | _SAME
_ON_SCALARS |= {"convert_element_type"}
_STEPS = primitives.PIECEWISE_CONSTANT - {"sign"} | {"rem"}
_PERIODIC = _STEPS | {"cos", "cospi", "sin", "sinpi", "tan", "tanpi"}
# Each knot costs a few passes over the variables. Beyond this many, a grid stands in for the rest.
_MOST_KNOTS = 48
# The cells of that grid, for a formula with several bends and for one that repeats itself.
CELLS, _PERIODIC_CELLS = 48, 512


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Switch:
    """A function of each coordinate whose zeros are knots.

    Attributes:
        values: The function, which takes what the formula does.
        after: The earlier switches between whose knots, and zero, it is smooth. None if it is
            affine on the whole line.
        is_affine: Whether it is affine there. If not, it is taken to be monotone.
    """

    values: Program
    after: tuple[int, ...] | None = _static()
    is_affine: bool = _static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Separable:
    """A function as `formula(x).sum()` and a constant.

    Attributes:
        formula: Each coordinate's share. It takes a scalar, if all have the same formula.
        switches: With zero, their zeros are the knots: kinks, jumps, and the centres of bends.
        is_quadratic: Whether the formula is a quadratic between any two knots.
        cells: The size of a grid for the minima that no knot leads to. It is zero if the formula
            has one bend, such as a logarithm or a power, and no unread kink.
        may_jump: Whether it may jump away from the knots.
    """

    formula: Program
    switches: tuple[Switch, ...]
    is_quadratic: bool = _static()
    cells: int = _static()
    may_jump: bool = _static()

    def agrees(self, program: Program, trial: Trial) -> bool:
        formula = self.formula
        if not formula.jaxpr.invars[0].aval.shape:
            formula = trace(jax.vmap(self.formula), trial.x)
        here, there = (trial.run(formula, x).sum(dtype=float) for x in (trial.x, trial.other))
        return trial.adds_up(
            trial.run(program, trial.x), [trial.run(program, trial.other), here, -there]
        )


@audited(Separable.agrees)
def read_separable(program: Program, like: Shaped) -> Separable | None:
    """A scalar program as a sum over coordinates, if it is one."""
    graph = _Graph(program, like)
    if any(owners is None for owners in map(graph.owners, graph.terms)):
        return None
    degrees, bends = _degrees(graph.inner)
    degree = max((degrees[node] for node in graph.terms), default=0)
    tests = [(node, pair) for node in graph.inner for pair in _breaks(node)]
    is_curved = any(degrees.get(x, 0) > 1 for _, pair in tests for x in pair)
    if degree > 2 or is_curved:
        smooth = (x for x in graph.inner if not (is_linear(x) or x.name in _TESTS | _CHOICES))
        tests += [(node, (x,)) for node in smooth for x in node.moving if degrees[x] == 1]
    switches, are_all = graph.switches(tests, degrees)

    names = {node.name for node in graph.inner}
    is_unread = not are_all or bool(names & (primitives.KINKS - _CHOICES))
    is_simple = bends <= 1 and not is_unread and not 4 < degree < math.inf
    has_steps = any(x.name in _STEPS or x.aval.dtype.kind in "iu" for x in graph.inner)
    cells = _PERIODIC_CELLS if has_steps or names & _PERIODIC else CELLS * (not is_simple)
    is_quadratic = degree <= 2 and not cells
    return Separable(graph.formula(), switches, is_quadratic, cells, has_steps or not are_all)


def _breaks(node: Node) -> list[tuple[Node, ...]]:
    """The node has a kink or a jump where one of these arrays is zero, or two are equal."""
    if node.name in ("abs", "sign") or node.name in primitives.COMPARISONS | {"max", "min"}:
        is_real = all(x.is_real for x in node.inputs)
        return [tuple(x for x in node.inputs if x.number != 0)] if is_real else []
    return [node.inputs[:2], node.inputs[1:]] if node.name == "clamp" else []


def _degrees(nodes: Sequence[Node]) -> tuple[dict[Node, float], int]:
    """Each node's degree as a polynomial between knots, and how many are what makes it none."""
    degrees: dict[Node, float] = {}
    bends = 0
    for node in nodes:
        given, power = [degrees[x] for x in node.moving], 2 if is_square(node) else exponent(node)
        if node.name in _TESTS or (given and not any(given)):
            degrees[node] = 0
        elif not given or is_linear(node) or node.name in _CHOICES | {"reduce_max", "reduce_min"}:
            degrees[node] = max(given, default=1)
        else:
            degrees[node] = math.inf
            if power is not None and power >= 1 and power % 1 == 0:
                degrees[node] = power * given[0]
            elif node.name == "mul" or is_inner_product(node):
                degrees[node] = sum(given)
            bends += degrees[node] == math.inf and (0 not in given or node.name != "mul")
    return degrees, bends


def _summed(node: Node) -> Sequence[Node]:
    """The inputs that vary, if the node is affine in them but for rounding."""
    return node.moving if node.eqn and is_linear(dataclasses.replace(node, rounds=False)) else ()


class _Graph(AffineGraph):
    """`terms` are the last nodes in which the output is linear, and `inner` all that they need."""

    def __init__(self, program: Program, like: Shaped) -> None:
        super().__init__(program, like)
        self.terms = [x for x in ancestors([self.output], _summed) if x.varies and not _summed(x)]
        self.inner = ancestors(self.terms, lambda node: node.moving)
        self.is_scalar = set(self.terms) <= evenly_weighted(self.output) and all(
            self._is_on_scalars(node) for node in self.inner[1:]
        )
        self.found = {} if self.is_scalar else dependence(self.variable, self.inner)

    def _is_on_scalars(self, node: Node) -> bool:
        """Whether the node does the same to each variable, and keeps their order."""
        is_plain = node.name in _ON_SCALARS and not node.params.get("dimensions")
        is_whole = all(x.aval.size == self.like.size for x in (node, *node.moving))
        return is_plain and is_whole and all(x.varies or is_uniform(x) for x in node.inputs)

    def owners(self, node: Node) -> np.ndarray | None:
        """The variable of each entry, or the number of variables if it has none."""
        if self.is_scalar:
            return np.zeros(1, int)
        labels, sets = products_of(node, self.found) or self.found[node]
        return _owners(Dependence(labels.ravel(), sets))

    def function(self, of_values: Callable[[Callable[[Node], Any]], Array]) -> Program:
        """A program of the variables, or of a scalar, from a function of the nodes' values."""

        def on_scalars(y: Array) -> Callable[[Node], Any]:
            known = {self.variable: y}

            def value(node: Node) -> Any:
                if not node.varies:
                    return firsts[node]
                if node not in known:
                    operands = list(map(value, node.inputs))
                    known[node] = operands[0] if node.name in _SAME else node.apply(*operands)
                return known[node]

            return value

        if not self.is_scalar:
            return trace(lambda y: of_values(self.at(y)).astype(y.dtype), self.like)
        firsts = {x: _first(x) for node in self.inner for x in node.inputs if not x.varies}
        scalar = jax.ShapeDtypeStruct((), self.like.dtype)
        return trace(lambda y: of_values(on_scalars(y)).astype(y.dtype), scalar)

    def formula(self) -> Program:
        def output(stand_ins: list[Array]) -> Array:
            known = self.constants | dict(zip(self.terms, stand_ins, strict=True))
            return evaluate([self.output], known)[0]

        zeros = [jnp.zeros(node.shape, node.aval.dtype) for node in self.terms]
        weights = [jnp.ravel(weight) for weight in jax.grad(output)(zeros)]
        weights = [weight[0] if self.is_scalar else weight for weight in weights]

        def shares(value: Callable[[Node], Any]) -> Array:
            total = jnp.zeros_like(value(self.variable))
            for node, weight in zip(self.terms, weights, strict=True):
                is_product = is_inner_product(node)
                entries = jnp.multiply(*map(value, node.inputs)) if is_product else value(node)
                entries = entries if self.is_scalar else jnp.ravel(entries)
                entries = weight * jnp.where((weight == 0) & ~jnp.isfinite(entries), 0, entries)
                owners: Any = self.owners(node)
                if not (self.is_scalar or self._is_in_order(owners)):
                    entries = jax.ops.segment_sum(entries, owners, self.like.size)
                total += entries
            return total

        return self.function(shares)

    def _is_in_order(self, owners: np.ndarray) -> bool:
        return np.array_equal(owners, np.arange(self.like.size))

    def switches(
        self, tests: list[tuple[Node, tuple[Node, ...]]], degrees: dict[Node, float]
    ) -> tuple[tuple[Switch, ...], bool]:
        """A switch for each test and each entry of it that a variable has, and whether all have."""
        found: list[Switch] = []
        places: dict[Node, list[int]] = {node: [] for node, _ in tests}
        seen: dict[frozenset[Node], range] = {}
        counts: list[Any] = []
        are_all = True
        for node, pair in sorted(tests, key=lambda test: test[0].order):
            while len(pair) == 1 and _keeps_zero(pair[0]) and pair[0].moving[0].shape == node.shape:
                pair = (pair[0].moving[0],)
            below = ancestors([x for x in pair if x.varies], lambda x: x.moving)
            degree = max(degrees.get(x, 0) for x in pair)
            curved = [x for x in below if degrees[x] > 1]
            is_chain = sum(x.varies for x in pair) == 1 and all(
                len(set(x.moving)) == 1 and x.name not in _PERIODIC for x in curved
            )
            are_all &= degree <= 1 or is_chain
            if (
                not degree
                or not all(x.is_real for x in pair)
                or (is_chain and len(pair) == 1 and all(map(_keeps_zero, below[1:])))
            ):
                continue
            if frozenset(pair) not in seen:
                after = tuple(sorted({i for x in below for i in places.get(x, ())}))
                each = 1 if set(below) <= self.affine else 2 + sum(counts[i] for i in after)
                layers = self._layers(node, (_MOST_KNOTS - sum(counts)) // each)
                are_all &= bool(layers)
                seen[frozenset(pair)] = range(len(found), len(found) + len(layers))
                for layer in layers:
                    values = self.function(_difference(node, pair, layer))
                    found.append(Switch(values, after if each > 1 else None, degree <= 1))
                    counts.append(each)
            places[node] += seen[frozenset(pair)]
        return tuple(found), are_all

    def _layers(self, node: Node, most: int) -> list[Any]:
        """Indices that take one entry of the node for each variable, until all are taken."""
        owners = np.zeros(1, int) if self.is_scalar else _owners(self.found[node])
        if owners is None or most < 1:
            return []
        if self.is_scalar or self._is_in_order(owners):
            return [None if self.is_scalar else slice(None)]
        counts = np.bincount(owners, minlength=self.like.size + 1)[:-1]
        order, starts = np.argsort(owners, kind="stable"), np.cumsum(counts) - counts
        depth = range(counts.max() if counts.max() <= most else 0)
        return [order[np.where(i < counts, starts + i, 0)] for i in depth]


def _owners(found: Dependence) -> np.ndarray | None:
    labels, (height, size) = found.labels.ravel(), found.sets.shape
    counts, first = np.diff(found.sets.indptr), np.full(height, size)
    first[counts > 0] = found.sets.indices[found.sets.indptr[:-1][counts > 0]]
    return None if np.any(counts[labels] > 1) else first[labels]


def _difference(node: Node, pair: tuple[Node, ...], layer: Any) -> Callable[..., Array]:
    def switch(value: Callable[[Node], Any]) -> Array:
        gap = value(pair[0]) - value(pair[1]) if len(pair) > 1 else value(pair[0])
        return gap if layer is None else jnp.broadcast_to(gap, node.shape).ravel()[layer]

    return switch


def _keeps_zero(node: Node) -> bool:
    """Whether the node vanishes with its input and nowhere else, or else everywhere."""
    if node.name in ("mul", "div", "abs", "neg", "sqrt", "square", "integer_pow", "pow"):
        return set(node.moving) == {node.inputs[0]} or (
            node.name == "mul" and len(node.moving) == 1
        )
    return node.name in primitives.DATA_MOVEMENT and len(node.moving) == 1


def _first(node: Node) -> Any:
    """The one value of a uniform constant."""
    while node.name == "broadcast_in_dim":
        node = node.inputs[0]
    return node.value if not node.shape else jnp.ravel(node.value)[0]
