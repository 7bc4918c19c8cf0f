"""A problem as a smooth part plus terms, each a simple form of an affine map.

The lifted form gives a kink new variables and rows. Here it stays whole, since the exact proximal
routes and the methods without a factorisation need only its prox and products with its map.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.atoms.lengths import Ball, Norm, Square
from nsjax.structure.atoms.maxima import Hinge
from nsjax.structure.audit import Trial, audited
from nsjax.structure.curvature import Context, Effect, effects_of, nonnegative_among
from nsjax.structure.graph import Node, ancestors
from nsjax.structure.model import Model
from nsjax.structure.picks import AffineGraph, Picks, affine_map, linear_inputs
from nsjax.structure.reading import read
from nsjax.structure.slots import Slot, atom_of
from nsjax.structure.tape import Atom

# Each term is compiled apart, so a sum that a long Python loop builds is left to other methods.
_MOST_TERMS = 256
# Vectors of up to this length do not fill a SIMD register.
_SHORT = 4
_RESHAPES = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """`form.value(operand(x))`.

    Attributes:
        operand: An affine map.
        form: A `slots.Form`.
        picks: Those of the map, if it has any.
        is_uniform: Whether the program gives all entries one weight.
    """

    operand: Program
    form: Any
    picks: Picks | None = dataclasses.field(metadata={"static": True})
    is_uniform: bool = dataclasses.field(default=False, metadata={"static": True})

    def value(self, x: Array) -> Array:
        return self.form.value(self.operand(x)).astype(x.dtype)

    def is_as_stated(self, trial: Trial) -> bool:
        """Whether the operand does what the picks say, and uniform weights are equal."""
        weights = jax.tree.leaves(self.form) if self.is_uniform else []
        is_even = all(trial.are_close(w, w.flat[0]) for w in weights if np.isfinite(w).all())
        return is_even and (self.picks is None or trial.confirms(self.picks, self.operand))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sum:
    """An objective: `smooth(x)` plus the terms. Its leaves are differentiable in the parameters."""

    smooth: Program
    terms: tuple[Term, ...]
    is_affine: bool = dataclasses.field(metadata={"static": True})

    def agrees(self, program: Program, trial: Trial) -> bool:
        x, smooth = trial.x, trial.run(self.smooth, trial.x)
        parts = [
            trial.call(type(t.form).value, t.form, trial.run(t.operand, x)) for t in self.terms
        ]
        if self.is_affine:
            ends = [trial.run(self.smooth, x * k) for k in (0, 2)]
            if not trial.adds_up(2 * smooth, ends):
                return False
        are_stated = all(term.is_as_stated(trial) for term in self.terms)
        return are_stated and trial.adds_up(trial.run(program, x), [smooth, *parts])


class Part(NamedTuple):
    """Consecutive constraints, as a function, and as a term if they are affine or bound lengths."""

    values: Program
    term: Term | None


class Splitting(NamedTuple):
    """A whole problem. The limits are the constraints and then the equalities."""

    objective: Sum
    limits: tuple[Term, ...]
    bounds: tuple[Array, Array] | None


def split(model: Model, like: Shaped) -> Splitting | None:
    """The model in terms, or None if some kink or constraint is not one."""
    objective = read_sum(model.objective, like, True)
    if objective is None:
        return None
    parts = (*read_parts(model.constraints, like), *read_parts(model.equalities, like, True))
    limits = tuple(part.term for part in parts if part.term is not None)
    return Splitting(objective, limits, model.bounds) if len(limits) == len(parts) else None


def outline(model: Model, like: Shaped) -> Splitting | None:
    """`split` with types in place of arrays. It computes nothing."""
    return jax.eval_shape(lambda model: split(model, like), model)


@audited(Sum.agrees)
def read_sum(program: Program, like: Shaped, with_where: bool = False) -> Sum | None:
    """A scalar program in terms. `with_where` admits losses that are written with `where`."""
    graph = _Graph(program, like)
    output, context = graph.output, graph.context() if with_where else None
    atoms, others = graph.frontier(output, context)
    if len(atoms) > _MOST_TERMS or not graph.are_smooth(others):
        return None
    uniform = evenly_weighted(output)
    terms = tuple(
        graph.term(atom, form, node in uniform)
        for (node, atom), form in zip(atoms.items(), graph.forms(output, atoms), strict=True)
    )
    smooth = trace(lambda x: graph.outer(output, x, atoms, {node: Slot() for node in atoms}), like)
    return Sum(smooth, terms, not (others or any(atom.curved for atom in atoms.values())))


def read_parts(program: Program | None, like: Shaped, are_equalities: bool = False) -> list[Part]:
    """The arrays of which a program of constraints is put together."""
    if program is None:
        return []
    return _read_parts(program, like, are_equalities) or [Part(program, None)]


def _parts_agree(parts: list[Part], program: Program, trial: Trial) -> bool:
    values = [trial.run(part.values, trial.x) for part in parts]
    for (_, term), value in zip(parts, values, strict=True):
        if term and isinstance(term.form, Ball):
            excess = trial.call(Ball.excess, term.form, trial.run(term.operand, trial.x))
            if not trial.are_close(
                np.where(np.isinf(excess), np.nan, excess).ravel(), value.ravel()
            ):
                return False
    whole = np.concatenate([value.ravel() for value in values])
    are_stated = all(part.term.is_as_stated(trial) for part in parts if part.term)
    return are_stated and trial.are_close(whole, trial.run(program, trial.x))


@audited(_parts_agree)
def _read_parts(program: Program, like: Shaped, are_equalities: bool) -> list[Part]:
    graph, parts = _Graph(program, like), []
    for node in pieces_of(graph.output):
        values, term = graph.program(node), None
        if node in graph.affine:
            high = jnp.full(node.shape, jnp.inf, like.dtype)
            form = Hinge(-high if are_equalities else jnp.zeros_like(high), high)
            term = Term(values, form, graph.picks(node), True)
        elif node.varies and not are_equalities:
            term = graph.ball(node)
        parts.append(Part(values, term))
    return parts


def in_blocks(term: Term, like: Shaped) -> Term:
    """The term with an operand that leaves the parts of its vectors apart, as a tuple.

    XLA is several times faster on those than on an array whose last axis is short.
    """
    if not isinstance(term.form, (Ball, Norm, Square)):
        return term
    graph = AffineGraph(term.operand, like)

    def blocks(node: Node, value: Callable[[Node], Any]) -> list[Array]:
        axis = node.params.get("dimension", node.params.get("axis")) if node.eqn else None
        if node.name == "concatenate" and axis == len(node.shape) - 1:
            return [block for part in node.inputs for block in blocks(part, value)]
        if node.name == "stack" and axis == len(node.shape) - 1:
            return [jnp.asarray(value(part))[..., None] for part in node.inputs]
        whole = jnp.asarray(value(node))
        return jnp.split(whole, node.shape[-1], -1) if 1 < node.shape[-1] <= _SHORT else [whole]

    operand = trace(lambda x: tuple(blocks(graph.output, graph.at(x))), like)
    return dataclasses.replace(term, operand=operand)


def _keeps_order(node: Node) -> bool:
    """Whether the node has the entries of its input, in their order."""
    is_same = node.name in _RESHAPES and node.inputs[0].aval.size == node.aval.size
    return is_same and not node.params.get("dimensions" if node.name == "reshape" else "")


def pieces_of(node: Node) -> list[Node]:
    """The arrays of which a vector is put together."""
    if node.name == "concatenate" and len(node.shape) == 1:
        return [piece for operand in node.inputs for piece in pieces_of(operand)]
    if _keeps_order(node) and node.inputs[0].aval.dtype == node.aval.dtype:
        return pieces_of(node.inputs[0])
    return [node] if node.aval.size else []


def evenly_weighted(output: Node) -> set[Node]:
    """The nodes whose entries all have the same weight in a linear function of them."""
    uneven: set[Node] = set()
    nodes = ancestors([output], linear_inputs)
    for node in reversed(nodes):
        scales = node.name in ("mul", "div") and any(x.aval.size == 1 for x in node.inputs)
        keeps = scales or node.name in _RESHAPES | {"add", "neg", "reduce_sum", "sub"}
        if node in uneven or not keeps:
            uneven.update(x for x in linear_inputs(node) if x.aval.size > 1)
    return set(nodes) - uneven


class _Graph(AffineGraph):
    def context(self) -> Context:
        nonnegative = nonnegative_among(self.nodes)
        return Context(effects_of(self.nodes, {self.output: Effect.RAISES}, nonnegative))

    def frontier(
        self, output: Node, context: Context | None
    ) -> tuple[dict[Node, Atom], list[Node]]:
        """The last nodes in which the output is linear: atoms of affine maps, and the rest."""
        atoms: dict[Node, Atom] = {}
        others: list[Node] = []

        def visit(node: Node) -> Sequence[Node]:
            if not node.varies or node in self.affine:
                return ()
            atom = atom_of(node, context)  # a piecewise function may end in a linear node
            if atom and all(x in self.affine or not x.varies for x in atom.operands):
                atoms[node] = atom
                return ()
            if not linear_inputs(node):
                others.append(node)
            return linear_inputs(node)

        nodes = ancestors([output], visit)
        return {node: atoms[node] for node in nodes if node in atoms}, others

    def are_smooth(self, nodes: Sequence[Node]) -> bool:
        """Whether the nodes have no kink, nor anything unknown."""
        if not nodes:
            return True

        def total(x: Array) -> Array:
            return jnp.stack(
                [jnp.sum(v).real.astype(x.dtype) for v in map(self.at(x), nodes)]
            ).sum()

        reading = read([trace(total, self.like)], [Effect.RAISES], self.like)
        return not reading.leftovers and not any(atom.kind for atom in reading.atoms.values())

    def outer(
        self, output: Node, x: Array, atoms: Mapping[Node, Atom], slots: Mapping[Node, Slot]
    ) -> Array:
        """The output with each atom's stand-in. An atom that is also used inside another stays."""
        plain = self.at(x)
        values: dict[Node, Any] = {}
        for node in ancestors([output], lambda n: () if n in atoms else linear_inputs(n)):
            if node in atoms:
                operands = map(plain, atoms[node].operands)
                values[node] = atoms[node].lift(slots[node], *operands).astype(node.aval.dtype)
            elif node in self.affine or not linear_inputs(node):
                values[node] = plain(node)
            else:
                values[node] = node.apply(
                    *(values[n] if n.varies else plain(n) for n in node.inputs)
                )
        return jnp.asarray(values[output])

    def forms(self, output: Node, atoms: Mapping[Node, Atom]) -> list[Any]:
        """Each atom's form. Its weights are the derivatives of the output's sum in its stand-in."""
        origin, slots = jnp.zeros(self.like.shape, self.like.dtype), {n: Slot() for n in atoms}
        jax.eval_shape(lambda: self.outer(output, origin, atoms, slots))

        def total(stand_ins: list[Array]) -> Array:
            filled = {node: Slot(stand_in=s) for node, s in zip(atoms, stand_ins, strict=True)}
            return jnp.sum(self.outer(output, origin, atoms, filled))

        zeros = [jnp.zeros(slot.stand_in.shape, slot.stand_in.dtype) for slot in slots.values()]
        pairs = zip(slots.values(), jax.grad(total)(zeros) if zeros else [], strict=True)
        return [slot.form(weight.astype(self.like.dtype)) for slot, weight in pairs]

    def term(self, atom: Atom, form: Any, is_uniform: bool, as_vectors: bool = False) -> Term:
        def operand(x: Array) -> Array:
            atom.lift(slot := Slot(), *map(self.at(x), atom.operands))
            return (slot.operand[..., None] if as_vectors else slot.operand).astype(x.dtype)

        program, picks = affine_map(operand, self.like)
        # A sort has weights of its own, and so may a kink away from zero.
        is_at_zero = isinstance(form, Hinge) and picks is not None and not picks.is_shifted
        is_plain = is_at_zero or isinstance(form, Square)
        return Term(program, form, picks, is_uniform and is_plain)

    def ball(self, output: Node) -> Term | None:
        """The constraints as a term, if each bounds one length or absolute value from above."""
        node = output
        while len(linear_inputs(node)) == 1 and (
            _keeps_order(node) or node.name in ("add", "div", "mul", "neg", "sub")
        ):
            (node,) = node.moving
        atoms, _ = self.frontier(output, None)
        if node not in atoms or node.aval.size != output.aval.size:
            return None
        (form,) = self.forms(output, atoms)
        is_length = isinstance(form, Norm) or node.name == "abs"
        if not is_length or Effect.LOWERS in self.context().effects[node]:
            return None
        origin = jnp.zeros(self.like.shape, self.like.dtype)
        offsets = self.outer(output, origin, atoms, {node: Slot()}).reshape(node.shape)
        weights = form[-1]
        radii = -offsets / jnp.where(weights == 0, 1, weights)
        radii = jnp.where(weights == 0, jnp.where(offsets > 0, -jnp.inf, jnp.inf), radii)
        return self.term(atoms[node], Ball(weights, radii), False, not isinstance(form, Norm))
