"""A program as a graph: calls opened, repeated operations merged, and dead ones dropped."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from nsjax.calculus.program import Program
from nsjax.calculus.tangents.callees import is_transparent, origin
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import Domain, bind, body_of, walk
from nsjax.core.layout import Shaped

_KEEPS_A_NUMBER = frozenset({"broadcast_in_dim", "convert_element_type", "copy", "reshape"})


@dataclasses.dataclass(eq=False)
class Node:
    """One array of a program.

    Attributes:
        name: The primitive that makes it, or "variable" or "constant" for a leaf.
        aval: Its shape and dtype.
        varies: Whether it depends on the variable.
        eqn: The equation that makes it.
        inputs: That equation's operands.
        position: Which of the equation's results it is.
        order: Grows along every path of the graph. Results of one equation share it.
        number: The value of all its entries, if the program states that.
        given: The value of a constant leaf.
        source: The equation in the user's own code that led to it.
    """

    name: str
    aval: Any
    varies: bool = False
    eqn: Any = None
    inputs: tuple["Node", ...] = ()
    position: int = 0
    order: int = 0
    number: float | None = None
    given: Any = None
    source: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def moving(self) -> list["Node"]:
        """The inputs that depend on the variable."""
        return [node for node in self.inputs if node.varies]

    @property
    def is_real(self) -> bool:
        return bool(jnp.issubdtype(self.aval.dtype, jnp.floating))

    @functools.cached_property
    def value(self) -> Any:
        """The value of a node that does not vary."""
        if self.eqn is None:
            return self.given
        return self.apply(*(node.value for node in self.inputs))

    def apply(self, *operands: Any) -> Any:
        """The node's operation on other operands."""
        return bind(self.eqn, *operands)[self.position]


class _Builder(Domain):
    kind = Node

    def __init__(self) -> None:
        self.known: dict[Any, Any] = {}
        self.calls: list[JaxprEqn] = []

    def owns(self, value: Any) -> bool:
        return True

    def node(self, value: Any) -> Node:
        if isinstance(value, Node):
            return value
        aval = jax.typeof(value)
        is_number = not (
            aval.shape or isinstance(value, jax.Array) or aval.dtype.kind not in "fiub"
        )
        number = float(np.asarray(value)) if is_number else None
        key = (number, aval.dtype) if is_number else id(value)
        return self.known.setdefault(key, Node("constant", aval, number=number, given=value))

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, is_jax = origin(body_of(eqn))
        if is_jax and name == "hypot":
            return self._record(name, eqn, inputs)
        if is_jax and name == "accumulate" and len(eqn.outvars[0].aval.shape) == 1:  # type: ignore[attr-defined]
            for extreme in names_in(body_of(eqn)) & {"max", "min"}:
                return self._record("cum" + extreme, eqn, inputs)
        self.calls += [eqn] * is_jax
        outputs = walk(self, body_of(eqn), inputs)
        del self.calls[len(self.calls) - is_jax :]
        return outputs

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if is_transparent(eqn):
            return self.enter(eqn, inputs)
        return self._record(eqn.primitive.name, eqn, inputs)

    def _record(self, name: str, eqn: JaxprEqn, values: list[Any]) -> list[Node]:
        inputs = tuple(map(self.node, values))
        key: Any = (eqn.primitive, tuple(eqn.params.items()), inputs)
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self.known:
            number = inputs[0].number if name in _KEEPS_A_NUMBER | {"neg"} else None
            make = functools.partial(
                Node,
                varies=any(node.varies for node in inputs),
                eqn=eqn,
                inputs=inputs,
                order=len(self.known) + 1,
                number=-number if number and name == "neg" else number,
                source=(*self.calls, eqn)[0],
            )
            self.known[key] = [make(name, v.aval, position=i) for i, v in enumerate(eqn.outvars)]
        return self.known[key]


def graph_of(programs: Sequence[Program], like: Shaped) -> tuple[Node, list[list[Node]]]:
    """The variable, and the results of each program of it. Constants are not yet computed."""
    builder, variable = _Builder(), Node("variable", jax.typeof(like), varies=True)
    return variable, [list(map(builder.node, p.read(builder, [variable]))) for p in programs]


def ancestors(
    nodes: Iterable[Node], parents: Callable[[Node], Iterable[Node]] = lambda node: node.inputs
) -> list[Node]:
    """The nodes and all that they need, each after its parents."""
    found = dict.fromkeys(nodes)
    pending = list(found)
    while pending:
        for parent in parents(pending.pop()):
            if parent not in found:
                found[parent] = None
                pending.append(parent)
    return sorted(found, key=lambda node: node.order)
