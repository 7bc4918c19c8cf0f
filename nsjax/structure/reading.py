"""The one reading of a whole problem: which parts of its programs are atoms, and what is left."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.extend import source_info_util
from jax.extend.core import jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.callees import origin
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import body_of
from nsjax.core.layout import Shaped
from nsjax.structure.atoms import maxima, piecewise
from nsjax.structure.atoms.table import atom_at
from nsjax.structure.curvature import (
    Context,
    Effect,
    degree_of,
    effects_of,
    is_linear,
    nonnegative_among,
)
from nsjax.structure.graph import Node, ancestors, graph_of
from nsjax.structure.tape import Atom, Tape

_NO_HESSIAN = primitives.REFUSED | {"custom_vjp_call", "debug_callback", "debug_print", "eig"}
_NO_HESSIAN |= {"shard_map", "while"}
_ROUGH = primitives.KINKS | primitives.COMPARISONS | primitives.PIECEWISE_CONSTANT | {"rem"}
_KNOWN = (
    primitives.SMOOTH
    | primitives.ROOTS
    | primitives.DISCRETE
    | primitives.SPECIAL
    | primitives.CONTROL_FLOW
    | primitives.CALLS
    | _ROUGH
    | {"constant", "hypot", "variable"}
)
# A sum of at least this many variables is worth a variable of its own, if it is used nonlinearly.
_WIDE = 32


class Leftover(NamedTuple):
    """An operation that is neither smooth nor part of an atom.

    Attributes:
        reason: "concave kink", "unread kink" or "no second derivative".
        operation: The primitive's name.
        place: Its line in the user's source.
    """

    reason: str
    operation: str
    place: str


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """Programs of one variable, with their atoms found.

    Attributes:
        variable: The variable's node.
        outputs: The result of each program.
        nodes: Those that vary and are still needed, each after its operands.
        atoms: The atom that each of some nodes ends.
        outer: The nodes in which the objective is linear, and which nothing else uses.
        leftovers: What keeps a Newton method from seeing the whole function.
        is_nonnegative: Whether the objective's operations keep it from being negative.
    """

    variable: Node
    outputs: list[Node]
    nodes: list[Node]
    atoms: dict[Node, Atom]
    outer: set[Node]
    leftovers: list[Leftover]
    is_nonnegative: bool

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
        return list(map(value, self.outputs))


def read(
    programs: Sequence[Program], effects: Sequence[Effect], like: Shaped, cut: bool = False
) -> Reading:
    """Read programs with one result each. The first is the objective.

    Args:
        programs: Functions of one vector.
        effects: `RAISES` for the objective and for constraints, and `EITHER` for equalities.
        like: Has the shape and dtype of the vector.
        cut: Whether long sums that are used nonlinearly get variables of their own. That turns a
            dense Hessian into a sparse one and a few dense rows.
    """
    variable, results = graph_of(programs, like)
    outputs = [result for (result,) in results]
    graph = ancestors(outputs)
    for node in graph:  # computed here, so that no solver's loop repeats them
        _ = node.varies or node.value
    nonnegative, wanted = nonnegative_among(graph), dict.fromkeys(outputs, Effect.NONE)
    for output, effect in zip(outputs, effects, strict=True):
        wanted[output] |= effect
    effect_of = effects_of(graph, wanted, nonnegative)
    context = Context(effect_of, nonnegative)

    atoms: dict[Node, Atom] = {}
    nodes, leftovers = [], []
    needed, examined, inner = set(outputs), set(outputs), set(outputs[1:])
    curved: set[Node] = set()
    for node in (node for node in reversed(graph) if node.varies):
        if node not in needed:
            continue
        nodes.append(node)
        atom = atom_at(node, context) if node in examined else None
        if atom is None and node in examined and (found := _leftover(node, effect_of[node])):
            leftovers.append(found)
            atom = maxima.branch_in_force(node) if found.reason == "concave kink" else None
        operands = node.inputs if atom is None else atom.operands
        if atom is not None:
            atoms[node] = atom
        needed.update(operands)
        if node in examined and node.name != "stop_gradient":
            examined.update(operands[piecewise.is_domain_guard(node) :])
        if node in inner or atom is not None or not is_linear(node):
            inner.update(operands)
        if atom.curved if atom else node in curved or not is_linear(node):
            curved.update(operands)
    nodes.reverse()
    if cut:
        atoms |= _cuts(nodes, atoms, curved)
    outer = set(nodes) - inner
    return Reading(
        variable, outputs, nodes, atoms, outer, leftovers[::-1], outputs[0] in nonnegative
    )


def _leftover(node: Node, effect: Effect) -> Leftover | None:
    bodies = [] if node.eqn is None or node.name == "hypot" else jaxprs_in_params(node.params)
    names = {node.name}.union(*map(names_in, bodies))
    if node.name == "custom_jvp_call" and origin(body_of(node.eqn))[1]:
        names = set()  # JAX's own smooth functions, such as softplus
    if node.name in ("abs", "convert_element_type") and not node.inputs[0].is_real:
        names = set()
    elif node.name == "convert_element_type" and node.aval.dtype.kind in "iub":
        names = {"round"}
    if found := names & _NO_HESSIAN or names - _KNOWN:
        reason = "no second derivative"
    elif found := names & _ROUGH:
        is_concave = maxima.orientation(node) and Effect.EITHER not in effect
        reason = "concave kink" if is_concave else "unread kink"
    else:
        return None
    return Leftover(reason, min(found), source_info_util.summarize(node.source.source_info))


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
    def lift(tape: Tape, *operands: Any) -> Array:
        value = node.apply(*operands)
        fresh = tape.variable(value.shape, value.dtype, lambda: value)
        tape.equalities.append(value - fresh)
        return fresh

    return Atom("", node.inputs, lift)
