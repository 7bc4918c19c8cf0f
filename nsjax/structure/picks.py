"""Affine maps in a graph, and which variables they take if they only pick, add pairs and scale."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.curvature import is_linear
from nsjax.structure.dependence import rearranged
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of

_SAME = frozenset({"convert_element_type", "copy", "sharding_constraint", "stage"})
_MOVES = {"broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "reshape", "rev", "slice"}
_MOVES |= {"split", "squeeze", "stack", "transpose", "unstack"}


class Chain(NamedTuple):
    """Variables in rows, and the axis of an array that holds their differences, times `sign`."""

    variables: np.ndarray
    axis: int
    sign: int


@dataclasses.dataclass(frozen=True, eq=False)
class Picks:
    """The array `factor * (x[first] + sign * x[second]) + shift`.

    Attributes:
        first: Indices into x.
        second: None if each entry takes one variable. In a complex array, the imaginary parts.
        sign: 1 or -1.
        factor: 1 or -1, a token that stands for some scalar, or None if it varies by entry.
        is_shifted: Whether there is a shift.
    """

    first: np.ndarray
    second: np.ndarray | None = None
    sign: int = 1
    factor: Any = 1
    is_shifted: bool = False

    @functools.cached_property
    def is_selection(self) -> bool:
        """Whether it is a multiple of distinct variables, plus a shift."""
        return self.second is None and self.factor is not None and are_distinct(self.first)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether it is a multiple of X + X' for matrices X of distinct variables, plus a shift."""
        if self.second is None or self.sign < 0 or self.factor is None or self.first.ndim < 2:
            return False
        return np.array_equal(self.first, self.second.swapaxes(-1, -2)) and are_distinct(self.first)

    @functools.cached_property
    def chain(self) -> Chain | None:
        """The variables, if it is a multiple of their successive differences along an axis."""
        if self.second is None or self.sign > 0 or self.factor is None:
            return None
        for axis in np.argsort(self.first.shape)[::-1].tolist():
            first, second = (np.moveaxis(i, axis, -1) for i in (self.first, self.second))
            for later, earlier, sign in ((first, second, 1), (second, first, -1)):
                variables = np.concatenate([earlier[..., :1], later], -1)
                if np.array_equal(variables[..., :-1], earlier) and are_distinct(variables):
                    return Chain(variables, axis, sign)
        return None


def are_distinct(*indices: np.ndarray) -> bool:
    """Whether no index occurs twice."""
    return bool(np.bincount(np.concatenate([i.ravel() for i in indices])).max(initial=0) <= 1)


def linear_inputs(node: Node) -> Sequence[Node]:
    """The inputs that vary, if the node is affine in them."""
    return node.moving if node.eqn is not None and is_linear(node) else ()


class AffineGraph:
    """The graph of a program with one result, and the nodes that are affine in its variable."""

    def __init__(self, program: Program, like: Shaped) -> None:
        self.variable, ((self.output,),) = graph_of([program], like)
        self.like, self.nodes, self.affine = like, ancestors([self.output]), {self.variable}
        indexing = (node for node in self.nodes if node.name in ("gather", "dynamic_slice"))
        indices = (index for node in indexing if node.varies for index in node.inputs[1:])
        # Computed here, so that no solver's loop repeats them. Known indices stay known.
        self.constants = {index: index.static for index in indices if index.static is not None}
        self.constants |= {
            node: node.value
            for node in self.nodes
            if not node.varies and node not in self.constants
        }
        for node in self.nodes:
            if linear_inputs(node) and all(x in self.affine for x in node.moving):
                self.affine.add(node)

    def at(self, x: Array) -> Callable[[Node], Any]:
        """The value of any node at x. No node is computed twice."""
        known = self.constants | {self.variable: x}
        return lambda node: evaluate([node], known)[0]

    def program(self, node: Node) -> Program:
        """The node as a function of the variable."""
        return trace(lambda x: self.at(x)(node), self.like)

    def picks(self, output: Node) -> Picks | None:
        """What a real array takes of the variables, if it does no more than `Picks` can say."""
        if output not in self.affine or not output.is_real or not output.aval.size:
            return None
        found = {self.variable: Picks(np.arange(self.like.size))}
        for node in ancestors([output], lambda node: node.moving)[1:]:
            rule = _moved if node.name in _MOVES else _combined
            if (picks := rule(node, [found[x] for x in node.moving])) is None:
                return None
            found[node] = picks
        return found[output]


def affine_map(function: Callable[[Array], Array], like: Shaped) -> tuple[Program, Picks | None]:
    """A function's program without the operations that it does not need, and its picks."""
    graph = AffineGraph(trace(function, like), like)
    return graph.program(graph.output), graph.picks(graph.output)


def _combined(node: Node, given: list[Picks]) -> Picks | None:
    name, picks, is_complex = node.name, given[0], not node.moving[0].is_real
    if any(x.shape != node.shape for x in node.moving):
        return None
    if len(given) == 2:
        pair = _paired(given[0], given[1], sign=-1 if name == "sub" else 1)
        is_known = name in ("add", "sub") or (name == "complex" and pair and pair.sign > 0)
        return pair if is_known else None
    if name in ("real", "imag") and is_complex:
        indices = picks.first if name == "real" else picks.second
        return dataclasses.replace(picks, first=indices, second=None)  # type: ignore[arg-type]
    if name in _SAME:
        return picks if is_complex != node.is_real else None
    if name in ("add", "sub", "neg"):
        factor = picks.factor
        if name == "neg" or (name == "sub" and node.inputs[1].varies):
            factor = -factor if isinstance(factor, int) else factor and object()
        shifts = any(not x.varies and x.number != 0 for x in node.inputs)
        return dataclasses.replace(picks, factor=factor, is_shifted=picks.is_shifted or shifts)
    if name in ("mul", "div") and not is_complex:
        is_scalar = picks.factor is not None and all(x.varies or _is_scalar(x) for x in node.inputs)
        return dataclasses.replace(picks, factor=object() if is_scalar else None)
    return None


def _is_scalar(node: Node) -> bool:
    is_spread = node.name in ("broadcast_in_dim", "convert_element_type")
    return node.aval.size == 1 or (is_spread and _is_scalar(node.inputs[0]))


def _paired(a: Picks, b: Picks, sign: int) -> Picks | None:
    if a.second is not None or b.second is not None:
        return None
    if isinstance(a.factor, int) and isinstance(b.factor, int):
        sign *= a.factor * b.factor
    elif a.factor is None or a.factor is not b.factor:
        return None
    return Picks(a.first, b.first, sign, a.factor, a.is_shifted or b.is_shifted)


def _moved(node: Node, given: list[Picks]) -> Picks | None:
    places = node.inputs[len(given) :]
    is_plain = node.name in ("dynamic_slice", "gather") or not places
    if not is_plain or any(place.static is None for place in places):
        return None
    if len({(picks.second is None, picks.sign) for picks in given}) > 1:
        return None

    def moved(indices: list[Any]) -> np.ndarray:
        return rearranged(node, [*indices, *(place.static for place in places)], fill=-1)

    first = moved([picks.first for picks in given])
    second = None if given[0].second is None else moved([picks.second for picks in given])
    factor = given[0].factor if len({picks.factor for picks in given}) == 1 else None
    is_shifted = any(picks.is_shifted for picks in given)
    return None if np.any(first < 0) else Picks(first, second, given[0].sign, factor, is_shifted)
