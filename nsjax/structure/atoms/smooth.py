"""Smooth functions that are written with comparisons, to mark the edge of their domain."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.tangents.callees import origin
from nsjax.calculus.walker import body_of
from nsjax.structure.curvature import Context
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape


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
