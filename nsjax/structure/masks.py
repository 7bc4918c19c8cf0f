"""Missing data: make the masks of `nansum` and its kin constant, and what they hide finite.

`isnan(x - data)` looks like a function of x, but only the data can make it true. And a NaN under a
mask would still poison the rows and the derivatives, so a number takes its place.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from nsjax.calculus import primitives
from nsjax.structure.curvature import PRODUCTS, is_entrywise_call
from nsjax.structure.graph import Builder, Node, ancestors

# These hand on a NaN in any operand, entry by entry.
_ARITHMETIC = primitives.SMOOTH_ELEMENTWISE | primitives.ROOTS | {"abs", "hypot", "max", "min"}


def without_gaps(builder: Builder, outputs: Sequence[Node]) -> dict[Node, Node]:
    """The node that takes the place of each, if there are masks. `builder` made the graph."""
    used = ancestors(outputs, lambda node: () if node.name == "stop_gradient" else node.moving)
    tests = [node for node in used if _asks_for_gaps(node)]
    masks = [node for node in used if node.name == "select_n" and _may_hide_gaps(node, tests)]
    if not tests and not masks:
        return {}
    shadows = _shadows(builder, tests)
    hidden = set(ancestors(masks, lambda node: node.moving))
    new: dict[Node, Node] = {test: shadows[test] for test in tests}
    for node in ancestors(outputs, lambda node: node.moving):
        if node in new or node.eqn is None:
            continue
        inputs = [new.get(x, x) for x in node.inputs]
        if node in hidden and (node.name in _ARITHMETIC | PRODUCTS or is_entrywise_call(node)):
            inputs = [_filled(builder, x) for x in inputs]
        cases = [x for x in inputs[1:] if not math.isnan(x.number or 0)]
        marks_gaps = node.name == "select_n" and len(cases) == 1 and not inputs[0].varies
        if marks_gaps and (node in hidden or node in masks):  # `where(mask, x, nan)`
            new[node] = cases[0]
        elif inputs != list(node.inputs):
            new[node] = builder.copy(node, inputs)
    return new


def _asks_for_gaps(node: Node) -> bool:
    """Whether the node is `isnan`, `isinf` or `isfinite`."""
    if not node.varies or node.name not in ("eq", "ne", "is_finite"):
        return False
    is_infinite = any(math.isinf(x.number or 0) for x in node.inputs)
    return is_infinite or node.inputs[0] is node.inputs[-1]


def _may_hide_gaps(select: Node, tests: Sequence[Node]) -> bool:
    """Whether the choice follows data. A triangle or a diagonal, made from counters, does not."""
    sources = ancestors(select.inputs[:1], lambda node: () if node in tests else node.inputs)
    leaves = [node for node in sources if node in tests or node.eqn is None]
    is_fixed = not any(node.varies and node not in tests for node in leaves)
    return is_fixed and any(node.number is None for node in leaves)


def _shadows(builder: Builder, nodes: Sequence[Node]) -> dict[Node, Node]:
    """For each node a constant that is NaN or infinite where the data make the node so."""
    shadows: dict[Node, Node] = {}
    for node in ancestors(nodes, lambda node: node.moving):
        inputs = [shadows.get(x, x) for x in node.inputs]
        if node.eqn is None or node.name == "states":
            (shadows[node],) = builder.call(
                functools.partial(jnp.ones, node.shape, node.aval.dtype)
            )
        elif node.is_real and (node.name in _ARITHMETIC or is_entrywise_call(node)):
            (shadows[node],) = builder.call(functools.partial(_spread, node), *inputs)
        else:
            shadows[node] = builder.copy(node, inputs)
    return shadows


def _spread(node: Node, *operands: Any) -> Array:
    """The sum of the operands' shadows. Unlike the node's own operation, it makes no new NaN."""
    if node.name in ("abs", "max", "min", "neg", "sub"):
        return node.apply(*operands)
    parts = (jnp.real(x).astype(node.aval.dtype) for x in operands)
    return functools.reduce(jnp.add, (jnp.broadcast_to(part, node.shape) for part in parts))


def _filled(builder: Builder, node: Node) -> Node:
    if node.varies or not node.is_real or node.number is not None or not node.shape:
        return node
    return builder.call(lambda data: jnp.where(jnp.isnan(data), 1, data), node)[0]
