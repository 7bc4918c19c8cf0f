"""Smooth functions that are written with comparisons, to mark the edge of their domain."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.tangents.callees import origin
from nsjax.calculus.walker import body_of
from nsjax.structure.curvature import Context, Effect, is_linear
from nsjax.structure.graph import Node, ancestors
from nsjax.structure.tape import Atom, Tape

_ARITHMETIC = (
    "add",
    "convert_element_type",
    "div",
    "dot_general",
    "mul",
    "reduce_sum",
    "reshape",
    "sub",
)


def guards_among(nodes: Sequence[Node]) -> set[Node]:
    """The choices like `where(x < 0, inf, ...)`, and all others that follow the same tests."""
    selects = [node for node in nodes if node.name == "select_n" and node.inputs[0].varies]
    tests = {node.inputs[0] for node in selects if is_guard(node)}
    return {node for node in selects if node.inputs[0] in tests}


def is_guard(node: Node) -> bool:
    """Whether the node tests signs, and is not finite where the test leads out of its domain."""
    if node.name != "select_n" or not node.inputs[0].varies:
        return False
    return any(map(_is_outside, node.inputs[1:])) and _tests_signs(node.inputs[0])


def _tests_signs(test: Node) -> bool:
    if test.name in ("and", "not", "or"):
        return all(map(_tests_signs, test.moving))
    return test.name in primitives.COMPARISONS and any(x.number == 0 for x in test.inputs)


def _is_outside(case: Node) -> bool:
    if case.number is not None:
        return not math.isfinite(case.number)
    # `rel_entr` goes on to tell the edge of its domain, where it is 0, from the outside.
    return is_guard(case) and all(x.number is not None for x in case.inputs[1:])


def weighted_logarithm(node: Node, context: Context) -> Atom | None:
    """`xlogy(counts, y)`, whose own derivative is NaN where a count and its y are both zero."""
    if node.name != "custom_jvp_call" or origin(body_of(node.eqn)) != ("xlogy", True):
        return None
    if len(node.inputs) != 2 or node.inputs[0].varies or not node.is_real:
        return None

    def lift(_: Tape, counts: Any, y: Array) -> Array:
        counts, y = (jnp.broadcast_to(x, node.shape).astype(node.aval.dtype) for x in (counts, y))
        return counts * jnp.log(jnp.where((counts == 0) & (y <= 0), 1, y))

    return Atom("", node.inputs, lift, curved=True)


def relative_entropy(node: Node, context: Context) -> Atom | None:
    """`rel_entr(counts, y)`, and so `kl_div`, with `y >= 0` as a row wherever a count is zero.

    Elsewhere the logarithm keeps y positive. At a zero count the minimum can lie on the edge.
    """
    pair = _entropy_operands(node) if context.wants_domains else None
    if pair is None or pair[0].varies or Effect.LOWERS in context.effects[node]:
        return None
    if not _is_never_dropped(node, context):
        return None

    def lift(tape: Tape, *operands: Any) -> Array:
        *inputs, counts, y = operands
        tape.inequalities.append(jnp.where(counts == 0, -y, -jnp.inf))
        return node.apply(*inputs)

    return Atom("", (*node.inputs, *pair), lift, curved=True)


def _entropy_operands(node: Node) -> tuple[Node, ...] | None:
    """The operands of `rel_entr`, which only newer JAX keeps as one call."""
    if node.name == "custom_jvp_call" and origin(body_of(node.eqn)) == ("_rel_entr", True):
        return node.inputs if len(node.inputs) == 2 else None
    if not is_guard(node) or (edge := node.inputs[1]).name != "select_n":
        return None
    both = node.inputs[0], edge.inputs[0]
    tests = [test for pair in both if pair.name == "and" for test in pair.inputs]
    if [x.name for x in tests] != ["gt", "gt", "eq", "ge"] or edge.inputs[1].number != math.inf:
        return None
    operands = [test.inputs[0] for test in tests if test.inputs[1].number == 0]
    return tuple(operands[:2]) if len(operands) == 4 and operands[:2] == operands[2:] else None


def _is_never_dropped(node: Node, context: Context) -> bool:
    """Whether an infinite entry leaves the result without a finite value."""
    later = ancestors([node], lambda x: context.users.get(x, ()))
    return all(x is node or (x.name in _ARITHMETIC and is_linear(x)) for x in later)
