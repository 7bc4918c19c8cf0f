"""Rewrite the spellings that hide a sum from the readers of a prox."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.layout import Shaped
from nsjax.structure.curvature import is_square, nonnegative_among
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of

_ARITHMETIC = frozenset({"add", "mul", "neg", "reduce_sum", "select_n", "sub"})
_ARITHMETIC |= {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "reshape"}
_ARITHMETIC |= {"slice", "squeeze", "stack", "transpose"}


def plainly(program: Program, like: Shaped) -> Program:
    """An equal program whose counts are floats, and in which `norm(y, p) ** p` has no root."""
    if not names_in(program.jaxpr) & (primitives.COMPARISONS | primitives.ROOTS):
        return program
    variable, ((output,),) = graph_of([program], like)
    nodes, counts = ancestors([output]), set[Node]()
    for node in nodes:
        is_integer = node.varies and jnp.issubdtype(node.aval.dtype, jnp.signedinteger)
        is_fed = all(x in counts or x.aval.dtype == bool for x in node.moving)
        if is_integer and node.name in _ARITHMETIC and is_fed:
            counts.add(node)
    nonnegative = nonnegative_among(nodes)
    undone = {x: base for x in nodes if (base := _base(x)) in nonnegative}
    if not (counts or undone):
        return program

    def rewritten(x: Array) -> Array:
        known: dict[Node, Any] = {variable: x}
        reals: dict[Node, Any] = {}
        for node in nodes:
            is_cast = node.name == "convert_element_type"
            if node in counts:
                operands = [jnp.asarray(reals.get(y, known[y]), x.dtype) for y in node.inputs]
                operands[0] = known[node.inputs[0]] if node.name == "select_n" else operands[0]
                reals[node] = operands[0] if is_cast else node.apply(*operands)
                known[node] = reals[node].astype(node.aval.dtype)
            elif is_cast and node.is_real and node.inputs[0] in counts:
                known[node] = reals[node.inputs[0]].astype(node.aval.dtype)
            elif node in undone:
                known[node] = known[undone[node]]
            else:
                evaluate([node], known)
        return known[output]

    return trace(rewritten, like)


def _power(node: Node) -> float | None:
    """The exponent, if the node raises its first input to one that the program determines."""
    if not (node.varies and node.is_real and node.eqn) or node.inputs[0].shape != node.shape:
        return None
    if node.name == "pow":
        stated = node.inputs[1].static
        return float(stated.item()) if stated is not None and stated.size == 1 else None
    if node.name == "integer_pow":
        return node.params["y"]
    return 2 if is_square(node) else {"sqrt": 0.5}.get(node.name)


def _base(node: Node) -> Node | None:
    """The u of `(u ** (1 / p)) ** p`."""
    if (outer := _power(node)) is None or (inner := _power(node.inputs[0])) is None:
        return None
    is_undone = math.isclose(outer * inner, 1, rel_tol=2 * float(jnp.finfo(node.aval.dtype).eps))
    return node.inputs[0].inputs[0] if is_undone else None
