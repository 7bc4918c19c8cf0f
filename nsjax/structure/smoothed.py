"""A problem with every kink where it stands, at any depth and of either sign.

A kink in single variables, or the length of a group of them, stays whole: a method can stop on it
exactly. Every other kink is written to an `Envelope`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.program import Program
from nsjax.calculus.terms import vectorised
from nsjax.core.layout import Shaped
from nsjax.structure import slots
from nsjax.structure.atoms import lengths, maxima, piecewise, segments, smooth, spectra
from nsjax.structure.atoms.ranks import Of, ranked
from nsjax.structure.curvature import (
    Context,
    Effect,
    assuming,
    exponent,
    is_square,
    nonnegative_among,
)
from nsjax.structure.dependence import dependence
from nsjax.structure.envelope import Envelope
from nsjax.structure.graph import Builder, Node, ancestors, evaluate, replay
from nsjax.structure.leftovers import Leftover, leftover, obstacles
from nsjax.structure.loops import Loop, LoopOpener
from nsjax.structure.masks import without_gaps
from nsjax.structure.model import Model, kept_by_structure
from nsjax.structure.picks import Picks, affine_map, are_distinct, linear_inputs
from nsjax.structure.slots import Slot
from nsjax.structure.tape import Atom, Tape

_EITHER_SIGN = assuming(Effect.RAISES | Effect.ASSUMED)
# The nodes of whole kinks take this name, so that no other atom takes them in.
_WHOLE = "whole kink"
_MIXING = ("conv_general_dilated", "cumsum", "dot_general", "reduce_sum", "scatter-add")


class Whole(NamedTuple):
    """Kinks in distinct variables: `max(low * u, u)`, or if `low` is None the lengths of u.

    Attributes:
        operand: The affine map from the variables to u.
        picks: What it takes of them.
        low: The slope on the left.
    """

    operand: Program
    picks: Picks
    low: float | None


@dataclasses.dataclass
class _Kept(Tape):
    """The tape of whole kinks. The derivative in `probe` is their weight."""

    probe: Any = 0.0
    has_slope: bool = False

    def hinge(self, switch: Array, low: float = 0.0) -> Array:
        switch = switch if self.has_slope else lax.stop_gradient(switch)
        return jnp.where(switch > 0, switch, low * switch) + self.probe

    def norm(self, vectors: Array) -> Array:
        vectors = vectors if self.has_slope else lax.stop_gradient(vectors)
        return lengths.lengths_of(vectors) + self.probe


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed:
    """The programs of a model, with their atoms found.

    Attributes:
        variable: The variable's node.
        outputs: The result of each program.
        nodes: Those that vary, each after its operands.
        atoms: The atom that each of some nodes ends.
        whole: The kinks that stay whole.
        unread: The operations that are neither smooth nor read.
    """

    variable: Node
    outputs: list[Node]
    nodes: list[Node]
    atoms: dict[Node, Atom]
    whole: dict[Node, Whole]
    unread: list[Leftover]

    def evaluate(
        self, x: Array, tape: Envelope, probes: Sequence[Array] = (), has_slopes: bool = False
    ) -> list[Any]:
        """The programs' results. The whole kinks have a derivative only if `has_slopes`."""
        kept = {node: _Kept(has_slope=has_slopes) for node in self.whole}
        for own, probe in zip(kept.values(), probes, strict=False):
            own.probe = probe
        known = {node: node.value for node in ancestors(self.outputs) if not node.varies}
        return _run(self.nodes, self.atoms, self.outputs, known | {self.variable: x}, tape, kept)


def _run(
    nodes: Sequence[Node],
    atoms: dict[Node, Atom],
    outputs: Sequence[Node],
    known: dict[Node, Any],
    tape: Envelope,
    tapes: dict[Node, Any],
) -> list[Any]:
    def value(node: Node) -> Any:
        return known[node] if node in known else evaluate([node], known)[0]

    results: dict[int, Any] = {}
    for node in nodes:
        if (atom := atoms.get(node)) is None:
            known[node] = value(node)
        elif node.name == "scan":  # whose results share one atom
            if node.order not in results:
                results[node.order] = atom.lift(tape, *map(value, atom.operands))
            known[node] = results[node.order][node.position]
        else:
            lifted = atom.lift(tapes.get(node, tape), *map(value, atom.operands))
            known[node] = jnp.asarray(lifted, node.aval.dtype)
    return list(map(value, outputs))


def smoothed(model: Model, like: Shaped) -> Smoothed:
    """Read a model of vectors like `like`. It computes constants, so call it inside a trace."""
    builder = Builder(jax.typeof(like))
    programs = [vectorised(program) for program in model[:3] if program is not None]
    outputs = [builder.node(program.read(builder, [builder.variable])[0]) for program in programs]
    new = without_gaps(builder, outputs)
    outputs = [new.get(node, node) for node in outputs]
    for node in ancestors(outputs):  # computed here, so that no solver's loop repeats them
        _ = node.varies or node.value
    whole, atoms = _whole_kinks(builder.variable, outputs, like, model.bounds is None)
    nodes, unread = _read(outputs, atoms, is_outermost=True)
    whole = {node: whole[node] for node in nodes if node in whole}
    return Smoothed(builder.variable, outputs, nodes, atoms, whole, unread)


class Census(NamedTuple):
    """The multipliers of the smoothed kinks, the number of whole ones, and what is not read."""

    smoothed: int
    whole: int
    unread: tuple[Leftover, ...]


@kept_by_structure
def census_of(model: Model, like: Shaped) -> Census:
    """Read a model without computing anything."""
    found: list[Census] = []

    def count(model: Model) -> None:
        reading, tape = smoothed(model, like), Envelope()
        reading.evaluate(jnp.zeros(like.shape, like.dtype), tape)
        multipliers = sum(site.multipliers.size for site in tape.sites)
        whole = sum(node.aval.size for node in reading.whole)
        found.append(Census(multipliers, whole, tuple(reading.unread)))

    jax.eval_shape(count, model)
    return found[0]


def _read(
    outputs: Sequence[Node], atoms: dict[Node, Atom], is_outermost: bool
) -> tuple[list[Node], list[Leftover]]:
    """Add to the atoms. Return the varying nodes that are still needed, and what is unread."""
    graph = ancestors(outputs)
    context = _EITHER_SIGN._replace(
        nonnegative=nonnegative_among(graph), guards=smooth.guards_among(graph)
    )
    sorts, rooted = _sorts_behind(graph), _under_roots(graph)
    needed, examined, nodes = set(outputs), set(outputs), []
    unread: list[Leftover] = []
    loops: dict[int, Atom | None] = {}
    for node in (node for node in reversed(graph) if node.varies and node.eqn is not None):
        if node not in needed:
            continue
        nodes.append(node)
        atom, is_guard = atoms.get(node), node in context.guards
        if atom is None and node in examined and not is_guard:
            if node.name == "scan" and obstacles(node) and not node.eqn.effects:
                atom = loops[node.order] = loops.get(node.order) or _loop(node, unread)
            elif node.is_real and node.aval.size and node not in rooted:
                atom = _weighted(node, sorts.get(node)) if is_outermost else None
                atom = atom or _atom(node, context, is_outermost)
            if atom is None and (found := leftover(node, Effect.EITHER, 0)):
                unread.append(found)
        operands = node.inputs if atom is None else atom.operands
        if atom is not None:
            atoms[node] = atom
        needed.update(operands)
        if node in examined and node.name != "stop_gradient":
            examined.update(operands[is_guard:])
    return nodes[::-1], unread[::-1]


def _atom(node: Node, context: Context, has_constants: bool) -> Atom | None:
    """In the body of a loop, no constant has a value until the loop runs."""
    readers: list[Callable[[Node, Context], Atom | None]]
    readers = [maxima.without_kink, _squared_hinge, lengths.squared_norm]
    if has_constants:
        readers += [smooth.weighted_logarithm, spectra.smooth_trace, piecewise.interpolation]
        readers += [piecewise.piecewise, segments.segment_norm, _segment_maximum]
    readers += [lengths.norm, _running, maxima.maximum, _clamp]
    return next(filter(None, (reader(node, context) for reader in readers)), None)


def _squared_hinge(node: Node, context: Context) -> Atom | None:
    hinge = node.inputs[0]
    if is_square(node) and hinge.name in ("max", "min") and 0 in [x.number for x in hinge.inputs]:
        return Atom("", hinge.inputs, lambda _, *operands: hinge.apply(*operands) ** 2)
    return None


def _clamp(node: Node, context: Context) -> Atom | None:
    def lift(tape: Tape, low: Array, u: Array, high: Array) -> Array:
        return low + tape.hinge(u - low) - tape.hinge(u - high)

    return Atom("clamp", node.inputs, lift, node.aval.size) if node.name == "clamp" else None


def _running(node: Node, context: Context) -> Atom | None:
    return maxima.doubling(node) if node.name in ("cummax", "cummin") else None


def _segment_maximum(node: Node, context: Context) -> Atom | None:
    return segments.padded_maximum(node)


def _under_roots(nodes: Sequence[Node]) -> set[Node]:
    """The terms of what a root or a power takes. An envelope dips below zero, where they end."""
    roots = [x for x in nodes if x.varies and x.name in ("pow", "rsqrt", "sqrt")]
    bases = [x.inputs[0] for x in roots if (exponent(x) or 0.5) % 1 and not lengths.vectors(x)]
    return {x for x in ancestors(bases, linear_inputs) if maxima.orientation(x)}


def _whole_kinks(
    variable: Node, outputs: Sequence[Node], like: Shaped, are_free: bool
) -> tuple[dict[Node, Whole], dict[Node, Atom]]:
    """Kinks of which no two share a variable, but for those at zero within a group."""
    whole: dict[Node, Whole] = {}
    atoms: dict[Node, Atom] = {}
    picked = {variable}
    for node in ancestors(outputs, lambda x: x.moving if x.name != "stop_gradient" else ()):
        is_plain = node.name not in _MIXING and not node.name.startswith("bc")
        if is_plain and linear_inputs(node) and all(x in picked for x in node.moving):
            picked.add(node)
        if not (node.is_real and node.aval.size and node.varies) or node in picked:
            continue
        is_hinge = node.name in ("abs", "max", "min") and len(node.moving) == 1
        atom = lengths.norm(node, _EITHER_SIGN) if are_free and node.aval.size > 1 else None
        atom = atom or (maxima.maximum(node, _EITHER_SIGN) if is_hinge else None)
        if atom is None or not all(x in picked or not x.varies for x in atom.operands):
            continue
        found = _whole(atom, variable, like)
        if found and all(_are_compatible(found, other) for other in whole.values()):
            whole[node], atoms[node] = found, atom
    for node in whole:
        node.name = _WHOLE
    return whole, atoms


def _whole(atom: Atom, variable: Node, like: Shaped) -> Whole | None:
    lows: list[float | None] = []

    @dataclasses.dataclass
    class Asking(Slot):
        def hinge(self, switch: Array, low: float = 0.0) -> Array:
            lows.append(low)
            return super().hinge(switch, low)

    def operand(x: Array) -> Array:
        given = (replay(n, {variable: x}) if n.varies else n.value for n in atom.operands)
        atom.lift(slot := Asking(), *given)
        return slot.operand.astype(x.dtype)

    program, picks = affine_map(operand, like)
    if picks is None or picks.second is not None or not are_distinct(picks.first):
        return None
    is_plain = isinstance(picks.factor, int) and not picks.is_shifted
    return Whole(program, picks, lows[0] if lows else None) if lows or is_plain else None


def _are_compatible(a: Whole, b: Whole) -> bool:
    is_nested = (a.low is None) != (b.low is None) and not (
        a.picks.is_shifted or b.picks.is_shifted
    )
    return is_nested or are_distinct(a.picks.first, b.picks.first)


def _sorts_behind(nodes: Sequence[Node]) -> dict[Node, Node]:
    """For each linear function of one sort or spectrum, and of nothing else, its node."""
    found: dict[Node, Node] = {}
    for node in (node for node in nodes if node.varies and node.is_real and node.aval.size):
        behind = {found.get(x) for x in linear_inputs(node)}
        if len(behind) == 1 and (end := behind.pop()) is not None:
            found[node] = end
        elif _is_in_order(node) or (node.name == "max" and node.moving[0] in found.values()):
            found[node] = node
    return found


def _is_in_order(node: Node) -> bool:
    if (ranks := ranked(node)) is not None and ranks.of is not Of.POSITIONS:
        return True
    return node.name in ("reduce_max", "reduce_min") and node.inputs[0].name in ("eigh", "svd")


def _weighted(node: Node, end: Node | None) -> Atom | None:
    """A weighted sum of sorted values, such as a quantile: one in all, or one for each row."""
    atom = None if end is None else slots.in_order(end)
    if end is None or atom is None or not (node.aval.size == 1 or _keeps_rows(node, end)):
        return None

    def lift(tape: Envelope, *values: Any) -> Array:
        def outer(stand_in: Array) -> Array:
            return replay(node, {end: atom.lift(Slot(stand_in=stand_in), *values)})

        atom.lift(slot := Slot(), *values)
        offset, pull_back = jax.vjp(outer, slot.stand_in)
        rows = tape.weighted(slot.form(*pull_back(jnp.ones_like(offset))), slot.operand)
        return offset + (jnp.sum(rows) if node.aval.size == 1 else rows.reshape(node.shape))

    return Atom(atom.kind, atom.operands, lift, node.aval.size)


def _keeps_rows(node: Node, end: Node) -> bool:
    """Whether entry i of the node takes only row i of the sorted values."""
    if (ranks := ranked(end)) is None:
        return node is end
    rows = np.moveaxis(np.arange(end.aval.size).reshape(end.shape), ranks.axis, -1)
    if node.aval.size * rows.shape[-1] != rows.size:
        return False
    chain = ancestors([node], lambda x: () if x is end else x.moving)
    labels, sets = dependence(end, chain)[node]
    entries, columns = sets[labels.ravel()].nonzero()
    return bool(np.all(np.argsort(rows.ravel())[columns] // rows.shape[-1] == entries))


def _loop(node: Node, unread: list[Leftover]) -> Atom | None:
    """A scan with kinks. Each step has its own multipliers, which the scan takes and emits."""
    loop = Loop(LoopOpener(node.moving[0].aval), node.eqn, node.inputs)
    atoms: dict[Node, Atom] = {}
    nodes, found = _read(loop.results, atoms, is_outermost=False)
    unread += found
    counts: list[int] = []

    def lift(tape: Envelope, *operands: Any) -> Any:
        known = dict(zip(loop.given, operands, strict=True))
        own = tape.smoothings and tape.smoothings[len(tape.sites) :][: counts[0]]

        def step(carries: list[Array], row: Any) -> tuple[list[Array], Any]:
            slices, stacked = row
            inner = Envelope()
            if own is not None:
                pairs = zip(own, stacked, strict=True)
                inner.smoothings = [s._replace(multipliers=y, probe=p) for s, (y, p) in pairs]
            here = known | dict(zip([*loop.next, *loop.slices], [*carries, *slices], strict=True))
            results = _run(nodes, atoms, loop.results, here, inner, {})
            return results[: len(carries)], (results[len(carries) :], inner.sites)

        rows = [known[x] for x in loop.slices], [(s.multipliers, s.probe) for s in own or ()]
        starts = [jnp.asarray(known[x], x.aval.dtype) for x in loop.next]
        ends, (emitted, sites) = lax.scan(step, starts, rows, loop.length, loop.reverse)
        counts.append(len(sites))
        tape.sites += [site._replace(size=jnp.mean(site.size)) for site in sites]
        return [*ends, *emitted]

    return Atom("loop", node.inputs, lift)
