"""What the operations of a graph say about degrees, signs and monotonicity."""

import collections
import enum
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import jax.numpy as jnp

from nsjax.calculus import primitives
from nsjax.calculus.tangents.callees import origin
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import body_of
from nsjax.structure.graph import Node

NONLINEAR = 3  # stands for every degree above two

# Linear in their real operands, with no negative coefficient.
_ADDING = primitives.DATA_MOVEMENT | primitives.SUMS | {"add", "add_any", "select_n"}
_LINEAR = _ADDING | {"complex", "conj", "fft", "imag", "neg", "real", "scatter-sub", "sub"}
PRODUCTS = frozenset(
    {"bcoo_dot_general", "bcsr_dot_general", "conv_general_dilated", "dot_general", "mul"}
)
_ORDERING = primitives.KINKS - {"abs", "eigh", "svd"}
_INCREASING = _ORDERING | {"asinh", "atan", "cbrt", "erf", "exp", "exp2", "expm1", "log"}
_INCREASING |= {"log1p", "log2", "logistic", "sinh", "sqrt", "tanh"}
_MIXING = primitives.DATA_MOVEMENT | primitives.SUMS | primitives.OTHER_SMOOTH | _ORDERING
_MIXING -= {"broadcast_in_dim", "convert_element_type", "copy", "max", "min"}
_GATHERING = ("concatenate", "convert_element_type", "reshape")
_NONNEGATIVE = frozenset({"abs", "exp", "exp2", "hypot", "logistic", "sqrt", "square", "svd"})


class Effect(enum.Flag):
    """What a rise of some entry does to the objective or the constraints.

    `ASSUMED` marks an effect that passes through a factor whose sign is known only at run time,
    and was taken to be positive.
    """

    NONE = 0
    RAISES = enum.auto()
    LOWERS = enum.auto()
    ASSUMED = enum.auto()
    EITHER = RAISES | LOWERS

    def reversed(self) -> "Effect":
        return self if Effect.EITHER in self or not self else self ^ Effect.EITHER

    def favours(self, sign: int) -> bool:
        """Whether a maximum (sign 1) or a minimum (-1) with this effect may be a convex kink."""
        wanted = Effect.RAISES if sign > 0 else Effect.LOWERS
        return Effect.EITHER not in self and bool(self & (wanted | Effect.ASSUMED))


class Context(NamedTuple):
    """What the reader of an atom may know of the rest of the graph.

    Attributes:
        effects: The effect of each node on the outputs.
        nonnegative: The nodes that cannot be negative.
        users: The nodes that take each node as an input.
        guards: The choices that only mark the domain of a smooth function.
        constraints: The result of the program of inequalities, if there is one.
        wants_domains: Whether the edge of a domain should become a row. It would only repeat the
            user's own bounds or constraints, and take part of their multipliers.
    """

    effects: Mapping[Node, Effect]
    nonnegative: Set[Node] = frozenset()
    users: Mapping[Node, Sequence[Node]] = types.MappingProxyType({})
    guards: Set[Node] = frozenset()
    constraints: Node | None = None
    wants_domains: bool = False

    def is_constraint(self, node: Node) -> bool:
        """Whether each entry is an inequality as it stands, and nothing else uses it."""
        if not (users := self.users.get(node, ())):
            return node is self.constraints
        return all(x.name in _GATHERING and not x.rounds and self.is_constraint(x) for x in users)


def assuming(effect: Effect) -> Context:
    """The context in which every node has this effect."""
    return Context(collections.defaultdict(lambda: effect))


def is_square(node: Node) -> bool:
    """Whether the node is the square of its first input, entry by entry."""
    if node.name == "mul":
        return node.inputs[0] is node.inputs[1]
    return node.name == "square" or exponent(node) == 2


def exponent(node: Node) -> float | None:
    """The exponent, if the node is a power that the program states."""
    if node.name == "integer_pow":
        return node.params["y"]
    return node.inputs[1].number if node.name == "pow" else None


def is_linear(node: Node) -> bool:
    """Whether the node is an affine function of those of its inputs that vary."""
    is_inexact = all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in (node, *node.moving))
    if node.rounds or not is_inexact:
        return False
    if node.name == "div":
        return not node.inputs[1].varies
    return node.name in _LINEAR or (node.name in PRODUCTS and len(node.moving) == 1)


def is_uniform(node: Node) -> bool:
    """Whether the program makes all entries of the node the same."""
    if node.name in ("broadcast_in_dim", "convert_element_type"):
        return is_uniform(node.inputs[0])
    return node.aval.size == 1


def is_entrywise_call(node: Node) -> bool:
    """Whether the node has a custom rule and works entry by entry, as `xlogy` does."""
    if node.name != "custom_jvp_call" or any(x.shape not in ((), node.shape) for x in node.inputs):
        return False
    return not names_in(body_of(node.eqn)) & _MIXING


def degree_of(node: Node, degrees: Mapping[Node, int]) -> int:
    """The degree as a polynomial, given those of the inputs that vary."""
    given = [degrees[x] for x in node.moving]
    if not given:
        return int(node.varies)
    if is_linear(node):
        return max(given)
    if is_square(node) or exponent(node) == 1:
        return min(given[0] * (1 + is_square(node)), NONLINEAR)
    return min(sum(given), NONLINEAR) if node.name in PRODUCTS else NONLINEAR


def nonnegative_among(nodes: Sequence[Node], known: Iterable[Node] = ()) -> set[Node]:
    """The nodes that cannot be negative, given some. Each must come after its inputs."""
    found = set(known)
    for node in nodes:
        signs = [x in found for x in _data(node)]
        keeps = node.name in _ADDING | _ORDERING | PRODUCTS | {"div", "integer_pow", "pow"}
        keeps = keeps and not (node.name == "gather" and (node.params["fill_value"] or 0) < 0)
        is_stated = node.name == "iota" or (node.number is not None and node.number >= 0)
        is_unsigned = any(jnp.issubdtype(node.aval.dtype, t) for t in (bool, jnp.unsignedinteger))
        if (
            is_stated
            or is_unsigned
            or node.is_real
            and (
                (node.name in _NONNEGATIVE and node.position == 0)
                or (exponent(node) or 1) % 2 == 0
                or is_square(node)
                or (node.name == "max" and any(signs))
                or (keeps and signs and all(signs))
            )
        ):
            found.add(node)
    return found


def _data(node: Node) -> Sequence[Node]:
    """The inputs whose entries go into the result. Integers count, unless they are indices."""
    if node.name in ("convert_element_type", "conv_general_dilated", "dot_general", "mul"):
        return node.inputs
    if node.name in PRODUCTS:  # the entries of a sparse matrix, and the other factor
        return [node.inputs[0], node.inputs[-1]]
    return node.inputs[:1] if node.name == "pow" else [x for x in node.inputs if x.is_real]


def effects_of(
    nodes: Sequence[Node], outputs: Mapping[Node, Effect], nonnegative: set[Node]
) -> dict[Node, Effect]:
    """The effect of every node on the outputs. It is `NONE` behind a `stop_gradient`."""
    effects = dict.fromkeys(nodes, Effect.NONE) | dict(outputs)
    for node in reversed(nodes):
        if effects[node] and node.varies and node.name not in ("states", "stop_gradient"):
            passed = _passed(node, effects[node], nonnegative)
            for operand, effect in zip(node.inputs, passed, strict=True):
                effects[operand] |= effect
    return effects


def _passed(node: Node, effect: Effect, nonnegative: set[Node]) -> Iterator[Effect]:
    """The effect that each input has by way of this node."""

    def scaled_by(factor: Node) -> Effect:
        if factor in nonnegative:
            return effect
        if factor.varies:
            return Effect.EITHER
        return effect | Effect.ASSUMED if factor.number is None else effect.reversed()

    name = node.name
    if name == "custom_jvp_call" and origin(body_of(node.eqn)) == ("logaddexp", True):
        name = "add"
    for place, operand in enumerate(node.inputs):
        power = 2 if is_square(node) else exponent(node)
        # An array that is sorted by other keys jumps when two keys pass one another.
        is_payload = name == "sort" and node.position > 0
        if is_payload or not (operand.is_real and node.is_real):
            yield Effect.EITHER
        elif name == "neg" or (name == "sub" and place == 1):
            yield effect.reversed()
        elif name in _ADDING or name in _INCREASING or name == "sub":
            yield effect
        elif name in ("abs", "hypot") or power is not None:
            falls = power is not None and power < 0
            known = effect.reversed() if falls else effect
            # A fractional power has no negative base in its domain, and an odd one rises anyway.
            is_monotone = power is not None and (power % 1 != 0 or (power > 0 and power % 2 == 1))
            is_weighted = operand.name in ("div", "mul") and all(
                x in nonnegative if x.varies else x.number is None for x in operand.inputs
            )  # and so has the sign that its weight is assumed to have
            yield known if is_monotone or is_weighted or operand in nonnegative else Effect.EITHER
        elif name == "interp" or (
            name == "pow" and operand in nonnegative and not node.inputs[1].varies
        ):
            yield effect | Effect.ASSUMED
        elif name == "div" and place == 1:
            yield scaled_by(node.inputs[0]).reversed() if operand in nonnegative else Effect.EITHER
        elif name in PRODUCTS or name == "div":
            yield scaled_by(node.inputs[0 if place else -1])
        else:
            yield Effect.EITHER
