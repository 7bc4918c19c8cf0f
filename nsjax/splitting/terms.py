"""A problem as a smooth part plus terms, each a simple form of an affine map.

The lifted form gives a kink new variables and rows. Here it stays whole, since a method without a
factorisation needs only its prox and products with its map.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.runtime.caching import Cache
from nsjax.splitting.atoms import Slot, atom_of
from nsjax.splitting.forms import Ball, Hinge, Norm, Square
from nsjax.splitting.patterns import Pattern, pattern_of
from nsjax.structure.curvature import Effect, effects_of, is_linear, nonnegative_among
from nsjax.structure.graph import Node, ancestors, graph_of
from nsjax.structure.model import Model
from nsjax.structure.reading import read
from nsjax.structure.tape import Atom

# Each term is compiled apart, so a sum that a long Python loop builds is left to other methods.
_MOST_TERMS = 256
# Vectors of up to this length do not fill a SIMD register.
_SHORT = 4
_RESHAPES = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"})
_ENTRYWISE = _RESHAPES | {"add", "div", "mul", "neg", "sub"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """`form.value(operand(x))`.

    Attributes:
        operand: An affine map.
        form: One of those in `forms`.
        pattern: That of the map, if it has one.
        is_uniform: Whether the program gives all entries one weight.
    """

    operand: Program
    form: Any
    pattern: Pattern | None = dataclasses.field(metadata={"static": True})
    is_uniform: bool = dataclasses.field(default=False, metadata={"static": True})

    def value(self, x: Array) -> Array:
        return self.form.value(self.operand(x)).astype(x.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sum:
    """An objective: `smooth(x)` plus the terms. Its leaves are differentiable in the parameters."""

    smooth: Program
    terms: tuple[Term, ...]
    is_affine: bool = dataclasses.field(metadata={"static": True})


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
    objective = read_sum(model.objective, like, with_where=True)
    if objective is None:
        return None
    parts = (*read_parts(model.constraints, like), *read_parts(model.equalities, like, True))
    limits = tuple(part.term for part in parts if part.term is not None)
    return Splitting(objective, limits, model.bounds) if len(limits) == len(parts) else None


_outlines: Cache[list[Splitting | None]] = Cache(capacity=16)


def outline(model: Model, like: Shaped) -> Splitting | None:
    """`split` with types in place of arrays. It computes nothing, and is remembered."""
    key = jax.tree.structure(model), like.shape, like.dtype
    if (found := _outlines.get(key, ())) is None:
        found = [jax.eval_shape(lambda: split(model, like))]
        _outlines.put(key, (), found)
    return found[0]


def read_sum(program: Program, like: Shaped, with_where: bool = False) -> Sum | None:
    """A scalar program in terms. `with_where` admits losses that are written with `where`."""
    variable, ((output,),) = graph_of([program], like)
    graph = _Graph(variable, output, like)
    effects = None
    if with_where:
        effects = effects_of(graph.nodes, {output: Effect.RAISES}, nonnegative_among(graph.nodes))
    atoms, others = graph.frontier(output, effects)
    if len(atoms) > _MOST_TERMS or not graph.are_smooth(others):
        return None
    uniform = _uniform(output)
    terms = tuple(
        graph.term(atom, form, node in uniform)
        for (node, atom), form in zip(atoms.items(), graph.forms(output, atoms), strict=True)
    )
    smooth = trace(lambda x: graph.outer(output, x, atoms, {node: Slot() for node in atoms}), like)
    is_curved = any(atom.curved and atom.kind == "piecewise function" for atom in atoms.values())
    return Sum(smooth, terms, not (others or is_curved))


def read_parts(program: Program | None, like: Shaped, are_equalities: bool = False) -> list[Part]:
    """The arrays of which a program of constraints is put together."""
    if program is None:
        return []
    variable, ((output,),) = graph_of([program], like)
    graph, parts = _Graph(variable, output, like), []
    for node in _pieces(output):
        values, term = trace(functools.partial(graph.evaluate, node), like), None
        if node in graph.affine:
            high = jnp.full(node.shape, jnp.inf, like.dtype)
            form = Hinge(-high if are_equalities else jnp.zeros_like(high), high)
            term = Term(values, form, pattern_of(values, like.size), True)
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
    variable, ((output,),) = graph_of([term.operand], like)
    graph = _Graph(variable, output, like)

    def blocks(node: Node, x: Array, known: dict[Node, Any]) -> list[Array]:
        axis = node.params.get("dimension", node.params.get("axis")) if node.eqn else None
        if node.name == "concatenate" and axis == len(node.shape) - 1:
            return [block for part in node.inputs for block in blocks(part, x, known)]
        if node.name == "stack" and axis == len(node.shape) - 1:
            return [graph.evaluate(part, x, known)[..., None] for part in node.inputs]
        whole = jnp.asarray(graph.evaluate(node, x, known))
        return jnp.split(whole, node.shape[-1], -1) if 1 < node.shape[-1] <= _SHORT else [whole]

    return dataclasses.replace(term, operand=trace(lambda x: tuple(blocks(output, x, {})), like))


def _pieces(node: Node) -> list[Node]:
    if node.name == "concatenate" and len(node.shape) == 1:
        return [piece for operand in node.inputs for piece in _pieces(operand)]
    is_reshape = node.name in _RESHAPES and node.inputs[0].aval.size == node.aval.size
    keeps_type = is_reshape and node.inputs[0].aval.dtype == node.aval.dtype
    if keeps_type and not node.params.get("dimensions" if node.name == "reshape" else ""):
        return _pieces(node.inputs[0])
    return [node] if node.aval.size else []


def _linear_inputs(node: Node) -> Sequence[Node]:
    return node.moving if node.eqn is not None and is_linear(node) else ()


def _uniform(output: Node) -> set[Node]:
    """The nodes whose entries all have the same weight in a linear function of them."""
    uneven: set[Node] = set()
    nodes = ancestors([output], _linear_inputs)
    for node in reversed(nodes):
        scales = node.name in ("mul", "div") and any(x.aval.size == 1 for x in node.inputs)
        keeps = scales or node.name in _RESHAPES | {"add", "neg", "reduce_sum", "sub"}
        if node in uneven or not keeps:
            uneven.update(x for x in _linear_inputs(node) if x.aval.size > 1)
    return set(nodes) - uneven


class _Graph:
    """A program's graph, with the nodes that are affine in the variable."""

    def __init__(self, variable: Node, output: Node, like: Shaped) -> None:
        self.variable, self.like, self.nodes = variable, like, ancestors([output])
        self.affine = {variable}
        for node in self.nodes:
            if node.name in ("gather", "dynamic_slice") and node.varies:
                with jax.ensure_compile_time_eval():  # known indices stay known
                    _ = [index.value for index in node.inputs[1:] if not index.varies]
        for node in self.nodes:
            if not node.varies:
                _ = node.value  # computed here, so that no solver's loop repeats it
            elif _linear_inputs(node) and all(x in self.affine for x in node.moving):
                self.affine.add(node)

    def evaluate(self, node: Node, x: Array, known: dict[Node, Any] | None = None) -> Any:
        """The node's value at x. `known` gathers the values on the way."""
        known = {} if known is None else known
        known[self.variable] = x
        for needed in ancestors([node], lambda n: n.inputs if n.varies and n not in known else ()):
            if needed not in known:
                operands = (known[operand] for operand in needed.inputs)
                known[needed] = needed.apply(*operands) if needed.varies else needed.value
        return known[node]

    def frontier(
        self, output: Node, effects: Mapping[Node, Effect] | None
    ) -> tuple[dict[Node, Atom], list[Node]]:
        """The last nodes in which the output is linear: atoms of affine maps, and the rest."""
        atoms: dict[Node, Atom] = {}
        others: list[Node] = []

        def visit(node: Node) -> Sequence[Node]:
            if not node.varies or node in self.affine:
                return ()
            atom = atom_of(node, effects)  # a piecewise function may end in a linear node
            if atom and all(x in self.affine or not x.varies for x in atom.operands):
                atoms[node] = atom
                return ()
            if not _linear_inputs(node):
                others.append(node)
            return _linear_inputs(node)

        nodes = ancestors([output], visit)
        return {node: atoms[node] for node in nodes if node in atoms}, others

    def are_smooth(self, nodes: Sequence[Node]) -> bool:
        """Whether the nodes have no kink, nor anything unknown."""
        if not nodes:
            return True

        def total(x: Array) -> Array:
            known: dict[Node, Any] = {}
            sums = [jnp.sum(self.evaluate(n, x, known)).real.astype(x.dtype) for n in nodes]
            return jnp.stack(sums).sum()

        reading = read([trace(total, self.like)], [Effect.RAISES], self.like)
        return not reading.leftovers and not any(atom.kind for atom in reading.atoms.values())

    def outer(
        self, output: Node, x: Array, atoms: Mapping[Node, Atom], slots: Mapping[Node, Slot]
    ) -> Array:
        """The output with each atom's stand-in. An atom that is also used inside another stays."""
        plain: dict[Node, Any] = {}
        values: dict[Node, Any] = {}
        for node in ancestors([output], lambda n: () if n in atoms else _linear_inputs(n)):
            if node in atoms:
                operands = (self.evaluate(n, x, plain) for n in atoms[node].operands)
                values[node] = atoms[node].lift(slots[node], *operands).astype(node.aval.dtype)
            elif node in self.affine or not _linear_inputs(node):
                values[node] = self.evaluate(node, x, plain)
            else:
                values[node] = node.apply(
                    *(values[n] if n.varies else n.value for n in node.inputs)
                )
        return jnp.asarray(values[output])

    def forms(self, output: Node, atoms: Mapping[Node, Atom]) -> list[Any]:
        """Each atom's form. Its weights are the derivatives of the output's sum in its stand-in."""
        origin, slots = jnp.zeros(self.like.shape, self.like.dtype), {n: Slot() for n in atoms}
        self.outer(output, origin, atoms, slots)

        def total(stand_ins: list[Array]) -> Array:
            filled = {node: Slot(stand_in=s) for node, s in zip(atoms, stand_ins, strict=True)}
            return jnp.sum(self.outer(output, origin, atoms, filled))

        weights = jax.grad(total)([slot.stand_in for slot in slots.values()])
        pairs = zip(slots.values(), weights, strict=True)
        return [slot.form(weight.astype(self.like.dtype)) for slot, weight in pairs]

    def term(self, atom: Atom, form: Any, is_uniform: bool) -> Term:
        def operand(x: Array) -> Array:
            known: dict[Node, Any] = {}
            atom.lift(slot := Slot(), *(self.evaluate(n, x, known) for n in atom.operands))
            return slot.operand.astype(x.dtype)

        program = _pruned(operand, self.like)
        return Term(program, form, pattern_of(program, self.like.size), is_uniform)

    def ball(self, output: Node) -> Term | None:
        """The constraints as a term, if each bounds one length or absolute value by a constant."""
        node = output
        while node.name in _ENTRYWISE and len(_linear_inputs(node)) == 1:
            (node,) = node.moving
        atoms, _ = self.frontier(output, None)
        if node not in atoms or node.aval.size != output.aval.size or node.name in ("max", "min"):
            return None
        (form,) = self.forms(output, atoms)
        if not (isinstance(form, Norm) or node.name == "abs"):
            return None
        origin = jnp.zeros(self.like.shape, self.like.dtype)
        offsets = self.outer(output, origin, atoms, {node: Slot()}).reshape(node.shape)
        term = self.term(atoms[node], Ball(form[-1], -offsets / form[-1]), False)
        if isinstance(form, Norm):
            return term
        vectors = trace(lambda x: term.operand(x)[..., None], self.like)
        return Term(vectors, term.form, pattern_of(vectors, self.like.size))


def _pruned(function: Callable[[Array], Array], like: Shaped) -> Program:
    """The function's program without the operations that its result does not need."""
    variable, ((output,),) = graph_of([trace(function, like)], like)
    return trace(functools.partial(_Graph(variable, output, like).evaluate, output), like)
