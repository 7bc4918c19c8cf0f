"""What in a program can mislead a test of optimality: its linear maps, its jumps and its tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.dependence import dependence, independent, is_inexact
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


class Hazards(NamedTuple):
    """What was found.

    Attributes:
        combinations: From x to the affine functions of several variables that the program uses.
        jumps: None if there are none.
        has_descending_knots: Whether some table of `jnp.interp` is out of order.
    """

    combinations: Program | None = None
    jumps: Jumps | None = None
    has_descending_knots: Array | bool = False


def hazards_of(model: Model, like: Shaped, with_combinations: bool) -> Hazards:
    """Read a model whose leaves are traced. A program that cannot be read shows none."""
    programs = [program for program in model[:3] if program is not None]
    if model.communicates:  # each device would see only its own part
        return Hazards()
    try:
        variable, results = graph_of(programs, like)
        outputs = [result for (result,) in results]
        nodes = [node for node in ancestors(outputs) if node.varies]
        tables = [node.inputs[1].value for node in nodes if node.name == "interp"]
        return Hazards(
            _combinations(variable, nodes, outputs, like) if with_combinations else None,
            _jumps(variable, nodes, outputs),
            bool(tables) and jnp.any(jnp.stack([jnp.any(jnp.diff(t) < 0) for t in tables])),
        )
    except Exception:  # as in the choice of method, reading must not cost a solvable problem
        return Hazards()


def _combinations(
    variable: Node, nodes: list[Node], outputs: list[Node], like: Shaped
) -> Program | None:
    mixes = {variable: False}  # for each affine node, whether an entry may hold several variables
    for node in nodes:
        if node.eqn is not None and all(x in mixes for x in node.moving) and _is_linear(node):
            is_sum = node.name in _SIGNED_SUMS and len(node.moving) > 1
            is_sum |= node.name in _PRODUCTS or node.name in primitives.SUMS
            mixes[node] = is_sum or any(mixes[x] for x in node.moving)
    used = [x for node in nodes if node not in mixes for x in node.moving]
    found = [x for x in dict.fromkeys([*used, *outputs]) if mixes.get(x) and x.aval.size]

    def values(x: Array) -> Array:
        parts = evaluate(found, {variable: x})
        return jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in parts])

    return trace(values, like) if found else None


def _jumps(variable: Node, nodes: list[Node], outputs: list[Node]) -> Jumps | None:
    def reach(nodes: list[Node]) -> Jumps:
        """The variables that reach a result through these nodes, and the rows that they reach."""
        found = dependence(variable, nodes)
        variables, rows = np.zeros(variable.aval.size, bool), [np.zeros(0, bool)]
        for output in outputs:
            labels, sets = found.get(output) or independent(output.shape, len(variables))
            variables[sets[np.unique(labels)].nonzero()[1]] = True
            if output.shape:  # the objective is no row
                rows.append(np.diff(sets.tocsr().indptr)[labels] > 0)
        return Jumps(variables, np.concatenate(rows))

    nodes = [node for node in nodes if node.name != "stop_gradient"]
    smooth = [x for x in nodes if is_inexact(x) and x.name not in primitives.PIECEWISE_CONSTANT]
    if len(smooth) == len(nodes):
        return None
    moved, led = reach(nodes), reach(smooth)
    found = Jumps(moved.variables & ~led.variables, moved.rows & ~led.rows)
    return found if found.variables.any() or found.rows.any() else None


def _is_linear(node: Node) -> bool:
    name, moving = node.name, [x for x in node.inputs if x.varies]
    if not (node.is_real and all(x.is_real for x in moving)):
        return False
    if name in _PRODUCTS or name in ("mul", "div"):
        return len(moving) == 1 and not (name == "div" and node.inputs[1].varies)
    return name in _SIGNED_SUMS or name in primitives.DATA_MOVEMENT or name in primitives.SUMS
