"""Take a function of all the parameters apart, into terms that each read a few of their leaves."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.callees import origin
from nsjax.calculus.walker import body_of
from nsjax.structure.graph import Builder, Node, ancestors, evaluate

_JOINS = frozenset({"concatenate", "stack"})
_REARRANGES = frozenset({"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"})
_ADDS = frozenset({"add", "add_any", "neg", "reduce_sum", "sub"})


class _Builder(Builder):
    """JAX's own functions stay whole, so that a term is still spelled as the user spelled it."""

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if origin(body_of(eqn))[1]:
            return self.record("call", eqn, inputs)
        return super().enter(eqn, inputs)


class Terms:
    """The regulariser as summands, and the constraints and equalities as separate arrays.

    Each program takes the leaves of the parameters.
    """

    def __init__(self, programs: Sequence[Program], leaves: Sequence[Any]) -> None:
        self.leaves = leaves
        self.variables = [Node("variable", jax.typeof(leaf), varies=True) for leaf in leaves]
        builder = _Builder(self.variables[0].aval)
        (self.total,), constraints, equalities = (
            list(map(builder.node, program.read(builder, self.variables))) for program in programs
        )
        self.summands = [
            node for node in ancestors([self.total], _addends) if node.varies and not _addends(node)
        ]
        self.constraints, self.equalities = _arrays(constraints), _arrays(equalities)

    def places(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        """The positions of the leaves that the nodes read."""
        needed = set(ancestors(nodes))
        return tuple(i for i, variable in enumerate(self.variables) if variable in needed)

    def sum_of(self, summands: Sequence[Node], places: Sequence[int]) -> Program | None:
        """The share of these summands in the regulariser, as a function of these leaves."""

        def share(leaves: list[Array]) -> Array:
            known = self._given(places, leaves)
            shares = dict(zip(summands, evaluate(summands, known), strict=True))
            for node in ancestors([self.total], _addends):
                if any(x in shares for x in _addends(node)):
                    shares[node] = _with_shares(node, shares, known)
            return shares[self.total]

        return capture(share, [self.leaves[i] for i in places]) if summands else None

    def values_of(self, nodes: Sequence[Node], places: Sequence[int]) -> Program | None:
        """These constraints, as a function of these leaves."""

        def values(leaves: list[Array]) -> list[Array]:
            return evaluate(nodes, self._given(places, leaves))

        return capture(values, [self.leaves[i] for i in places]) if nodes else None

    def _given(self, places: Sequence[int], leaves: list[Array]) -> dict[Node, Any]:
        return {self.variables[i]: leaf for i, leaf in zip(places, leaves, strict=True)}


def _addends(node: Node) -> Sequence[Node]:
    """The inputs that vary, if the node only adds, scales or rearranges them."""
    is_scaling = (node.name == "mul" and len(node.moving) == 1) or (
        node.name == "div" and not node.inputs[1].varies
    )
    is_linear = is_scaling or node.name in _ADDS | _JOINS | _REARRANGES
    return node.moving if is_linear and node.is_real else ()


def _with_shares(node: Node, shares: dict[Node, Any], known: dict[Node, Any]) -> Array:
    """A linear node, with zero in place of the addends that have no share."""
    if node.name in ("mul", "div"):
        return node.apply(
            *(shares[x] if x.varies else evaluate([x], known)[0] for x in node.inputs)
        )
    if node.name in ("add", "add_any", "sub") and not all(x in shares for x in node.inputs):
        first, second = node.inputs
        share = shares[first if first in shares else second]
        is_negated = node.name == "sub" and first not in shares
        return jnp.broadcast_to(-share if is_negated else share, node.shape)
    return node.apply(
        *(shares[x] if x in shares else jnp.zeros(x.shape, x.aval.dtype) for x in node.inputs)
    )


def _arrays(outputs: Sequence[Node]) -> list[Node]:
    """The arrays from which the outputs are put together, if they depend on the parameters."""

    def parts(node: Node) -> Sequence[Node]:
        return node.inputs if node.name in _JOINS | _REARRANGES - {"convert_element_type"} else ()

    return [x for x in ancestors(outputs, parts) if x.varies and x.aval.size and not parts(x)]
