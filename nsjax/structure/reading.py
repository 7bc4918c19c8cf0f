"""The one reading of a whole problem: which parts of its programs are atoms, and what is left."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.layout import Shaped
from nsjax.structure.atoms import maxima
from nsjax.structure.atoms.smooth import guards_among, relative_entropy
from nsjax.structure.atoms.table import atom_at
from nsjax.structure.curvature import (
    NONLINEAR,
    PRODUCTS,
    Context,
    Effect,
    degree_of,
    effects_of,
    is_linear,
    is_square,
    nonnegative_among,
)
from nsjax.structure.graph import Node
from nsjax.structure.leftovers import Leftover, Reason, leftover
from nsjax.structure.simplify import Graph, simplified
from nsjax.structure.tape import Atom, Tape

# A sum of at least this many variables is worth a variable of its own, if it is used nonlinearly.
_WIDE = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """Programs of one variable, with their atoms found.

    Attributes:
        variable: The variable's node.
        outputs: The result of each program.
        ties: For the states of each loop, the steps that they must equal.
        nodes: Those that vary and are still needed, each after its operands.
        atoms: The atom that each of some nodes ends.
        outer: The nodes in which the objective is linear, and which nothing else uses.
        leftovers: What keeps a Newton method from seeing the whole function.
        context: The effects and the signs.
    """

    variable: Node
    outputs: list[Node]
    ties: dict[Node, Node]
    nodes: list[Node]
    atoms: dict[Node, Atom]
    outer: set[Node]
    leftovers: list[Leftover]
    context: Context

    def evaluate(self, x: Array, tape: Tape) -> list[Any]:
        """The programs' results, with each atom written to the tape."""
        values: dict[Node, Any] = {self.variable: x}

        def value(node: Node) -> Any:
            return values[node] if node.varies else node.value

        for node in self.nodes:
            if node in self.atoms:
                atom, tape.is_outer = self.atoms[node], node in self.outer
                values[node] = atom.lift(tape, *map(value, atom.operands))
            elif node is not self.variable:
                values[node] = node.apply(*map(value, node.inputs))
        tape.equalities += [value(steps) - value(states) for states, steps in self.ties.items()]
        return list(map(value, self.outputs))

    def bends(self) -> tuple[bool, bool]:
        """Whether a kink takes a curved function, and whether a loss takes a bilinear one."""
        degrees, is_curved, is_bilinear = {self.variable: 1}, False, False
        bilinear: set[Node] = set()
        for node in (node for node in self.nodes if node is not self.variable):
            atom = self.atoms.get(node)
            operands = [x for x in (atom.operands if atom else node.inputs) if x.varies]
            given = [degrees.get(x, NONLINEAR) for x in operands]
            if atom is None:
                degrees[node] = degree_of(node, dict(zip(operands, given, strict=True)))
            else:
                degrees[node] = max(given, default=1) if atom.kind else NONLINEAR
                is_curved |= bool(atom.kind) and degrees[node] > 1
            takes_bilinear = not bilinear.isdisjoint(operands)
            is_bilinear |= takes_bilinear and (atom is not None or not is_linear(node))
            if takes_bilinear or (
                node.name in PRODUCTS and given == [1, 1] and not is_square(node)
            ):
                bilinear.add(node)
        return is_curved, is_bilinear

    def outer_part(self, tape: Tape) -> Any:
        """The objective as an affine function of the hinges' stand-ins, up to a constant."""
        values: dict[Node, Any] = {}

        def value(node: Node) -> Any:
            if node.varies and node not in values:
                values[node] = jnp.zeros(node.shape, node.aval.dtype)
            return values[node] if node.varies else node.value

        for node in (node for node in self.nodes if node in self.outer):
            if (atom := self.atoms.get(node)) is not None:
                values[node] = atom.lift(tape, *map(value, atom.operands))
            elif any(x in values for x in node.inputs) and is_linear(node):
                values[node] = node.apply(*map(value, node.inputs))
        return value(self.outputs[0])


def read(
    programs: Sequence[Program],
    effects: Sequence[Effect],
    like: Shaped,
    cut: bool = False,
    by_values: bool = False,
    wants_domains: bool = False,
) -> Reading:
    """Read programs with one result each. The first is the objective.

    Args:
        programs: Functions of one vector.
        effects: `RAISES` for the objective and for constraints, and `EITHER` for equalities.
        like: Has the shape and dtype of the vector.
        cut: Whether long sums that are used nonlinearly get variables of their own. That turns a
            dense Hessian into a sparse one and a few dense rows.
        by_values: Whether to look at the signs of concrete factors. The reading then holds for
            these values alone.
        wants_domains: That of `Context`.
    """
    graph = simplified(programs, like)
    outputs, steps = graph.outputs, graph.ties.values()
    for node in graph.nodes:  # computed here, so that no solver's loop repeats them
        _ = node.varies or node.value
    context = _context(graph, effects, by_values)._replace(wants_domains=wants_domains)

    atoms = {states: _states(states) for states in graph.ties}
    nodes, leftovers = [], []
    needed, examined = {*outputs, *steps, *graph.ties}, {*outputs, *steps}
    inner = {*outputs[1:], *steps}
    curved: set[Node] = set()
    for node in (node for node in reversed(graph.nodes) if node.varies):
        if node not in needed:
            continue
        nodes.append(node)
        atom, is_guard = atoms.get(node), node in context.guards
        if is_guard:
            atom = relative_entropy(node, context)
        elif atom is None and node in examined:
            atom, sign = atom_at(node, context), maxima.orientation(node)
            if atom is None and (found := leftover(node, context.effects[node], sign)):
                leftovers.append(found)
                atom = maxima.branch_in_force(node) if found.reason is Reason.CONCAVE else None
        operands = node.inputs if atom is None else atom.operands
        if atom is not None:
            atoms[node] = atom
        needed.update(operands)
        if node in examined and node.name != "stop_gradient":
            examined.update(operands[is_guard:])
        if node in inner or atom is not None or not is_linear(node):
            inner.update(operands)
        if atom.curved if atom else node in curved or not is_linear(node):
            curved.update(operands)
    nodes.reverse()
    if cut:
        atoms |= _cuts(nodes, atoms, curved)
    outer = set(nodes) - inner
    return Reading(
        graph.variable, outputs, graph.ties, nodes, atoms, outer, leftovers[::-1], context
    )


def _context(graph: Graph, effects: Sequence[Effect], by_values: bool) -> Context:
    nodes, ties = graph.nodes, graph.ties
    products = (node for node in nodes if node.varies and node.name in PRODUCTS | {"div"})
    factors = {x: x.static for node in products for x in node.inputs if by_values}
    stated = [x for x, value in factors.items() if value is not None and np.all(value >= 0)]
    nonnegative = nonnegative_among(nodes, stated)
    if known := [states for states, steps in ties.items() if steps in nonnegative]:
        nonnegative = nonnegative_among(nodes, [*nonnegative, *known])
    wanted = dict.fromkeys([*graph.outputs, *ties.values()], Effect.NONE)
    for output, effect in zip(graph.outputs, effects, strict=True):
        wanted[output] |= effect
    found = effects_of(nodes, wanted, nonnegative)
    # A step feeds the state, so it raises or lowers whatever the state does in later steps.
    while any(found[states] not in wanted[steps] for states, steps in ties.items()):
        for states, steps in ties.items():
            wanted[steps] |= found[states]
        found = effects_of(nodes, wanted, nonnegative)
    users = collections.defaultdict(list)
    for node in nodes:
        for operand in node.moving:
            users[operand].append(node)
    limits = [x for x, e in zip(graph.outputs[1:], effects[1:], strict=True) if e == Effect.RAISES]
    return Context(found, nonnegative, users, guards_among(nodes), next(iter(limits), None))


def _states(node: Node) -> Atom:
    def lift(tape: Tape, *operands: Any) -> Array:
        return tape.variable(node.shape, node.aval.dtype, lambda: node.apply(*operands))

    return Atom("", node.inputs, lift)


def _cuts(nodes: Sequence[Node], atoms: dict[Node, Atom], curved: set[Node]) -> dict[Node, Atom]:
    degrees: dict[Node, int] = {}
    cuts = {}
    for node in nodes:
        is_plain = node not in atoms and all(x in degrees for x in node.moving)
        if is_plain and degree_of(node, degrees) == 1:
            degrees[node] = 1
            sums = node.name in ("dot_general", "reduce_sum") and node.is_real and node in curved
            if sums and node.moving[0].aval.size >= max(_WIDE, 2 * math.prod(node.shape)):
                cuts[node] = _cut(node)
                del degrees[node]
    return cuts


def _cut(node: Node) -> Atom:
    return Atom("", node.inputs, lambda tape, *operands: tape.define(node.apply(*operands)))
