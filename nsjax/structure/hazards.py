"""What in a program can mislead a test of optimality: its linear maps, its jumps and its tables."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus import primitives
from nsjax.core.layout import Shaped
from nsjax.structure.dependence import Dependence, dependence, is_inexact, union
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of
from nsjax.structure.model import Model

_SIGNED_SUMS = frozenset({"add", "add_any", "neg", "sub"})
_PRODUCTS = frozenset(
    {"bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated", "dot_general"}
)


class Jumps(NamedTuple):
    """The variables that act only through jumps, and the rows that change only by jumps."""

    variables: np.ndarray
    rows: np.ndarray


class Hazards:
    """The graph of a model whose leaves are traced."""

    def __init__(self, model: Model, like: Shaped) -> None:
        programs = [program for program in model[:3] if program is not None]
        self._variable, results = graph_of(programs, like)
        self._outputs = [result for (result,) in results]
        self._nodes = [node for node in ancestors(self._outputs) if node.varies]

    @functools.cached_property
    def _combinations(self) -> list[Node]:
        """The affine functions of several variables that are results or enter something else."""
        mixes = {self._variable: False}
        for node in self._nodes:
            if node.eqn is not None and all(x in mixes for x in node.moving) and _is_linear(node):
                is_sum = node.name in _SIGNED_SUMS and len(node.moving) > 1
                is_sum |= node.name in _PRODUCTS or node.name in primitives.SUMS
                mixes[node] = is_sum or any(mixes[x] for x in node.moving)
        used = [x for node in self._nodes if node not in mixes for x in node.moving]
        return [node for node in dict.fromkeys([*used, *self._outputs]) if mixes.get(node)]

    @property
    def num_combinations(self) -> int:
        return sum(node.aval.size for node in self._combinations)

    def combinations(self, x: Array) -> Array:
        """The values of those affine functions, as one vector."""
        values = evaluate(self._combinations, {self._variable: x})
        return jnp.concatenate([jnp.ravel(value).astype(x.dtype) for value in values])

    def jumps(self) -> Jumps | None:
        """None if there are none."""
        nodes = [node for node in self._nodes if node.name != "stop_gradient"]
        smooth = [x for x in nodes if is_inexact(x) and x.name not in primitives.PIECEWISE_CONSTANT]
        if len(smooth) == len(nodes):
            return None
        moved, led = (self._reach(part) for part in (nodes, smooth))
        return Jumps(moved.variables & ~led.variables, moved.rows & ~led.rows)

    def _reach(self, nodes: Sequence[Node]) -> Jumps:
        """The variables that reach a result through these nodes, and the rows that they reach."""
        found = dependence(self._variable, nodes)
        variables, rows = np.zeros(self._variable.aval.size, bool), [np.zeros(0, bool)]
        for output in self._outputs:
            is_reached = np.zeros(output.shape, bool)
            if output in found:
                variables[_columns(found[output])] = True
                is_reached = np.diff(found[output].sets.tocsr().indptr)[found[output].labels] > 0
            rows += [is_reached] * len(output.shape)  # the objective is no row
        return Jumps(variables, np.concatenate(rows))

    def has_descending_knots(self) -> Array | bool:
        """Whether some table of `jnp.interp` is out of order."""
        tables: Iterable = (node.inputs[1].value for node in self._nodes if node.name == "interp")
        return functools.reduce(
            jnp.logical_or, (jnp.any(jnp.diff(knots) < 0) for knots in tables), False
        )


def _is_linear(node: Node) -> bool:
    name, moving = node.name, [x for x in node.inputs if x.varies]
    if not (node.is_real and all(x.is_real for x in moving)):
        return False
    if name in _PRODUCTS or name in ("mul", "div"):
        return len(moving) == 1 and not (name == "div" and node.inputs[1].varies)
    return name in _SIGNED_SUMS or name in primitives.DATA_MOVEMENT or name in primitives.SUMS


def _columns(found: Dependence) -> np.ndarray:
    whole = union(found, range(found.labels.ndim))
    return whole.sets.nonzero()[1]
