"""The graph that the atoms are read from: loops are opened, and masks are constant."""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from nsjax.calculus.program import Program
from nsjax.core.layout import Shaped
from nsjax.structure.graph import Node, ancestors
from nsjax.structure.loops import LoopOpener
from nsjax.structure.masks import without_gaps


class Graph(NamedTuple):
    """Programs of one variable.

    Attributes:
        variable: Its node.
        outputs: The result of each program.
        ties: For the states of each loop that are variables, the steps that they must equal.
        nodes: All that those need, each after its inputs.
    """

    variable: Node
    outputs: list[Node]
    ties: dict[Node, Node]
    nodes: list[Node]


def simplified(programs: Sequence[Program], like: Shaped) -> Graph:
    """The graph of programs with one result each. Constants are not yet computed."""
    builder = LoopOpener(jax.typeof(like))
    outputs = [builder.node(program.read(builder, [builder.variable])[0]) for program in programs]
    new = without_gaps(builder, [*outputs, *builder.ties.values()])
    outputs = [new.get(node, node) for node in outputs]
    ties = {new.get(rows, rows): new.get(steps, steps) for rows, steps in builder.ties.items()}
    nodes = ancestors(outputs, lambda x: (*x.inputs, ties[x]) if x in ties else x.inputs)
    return Graph(builder.variable, outputs, {x: ties[x] for x in nodes if x in ties}, nodes)
