"""A program as a graph: calls opened, repeated operations merged, and dead ones dropped."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

from nsjax.calculus import primitives
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.callees import is_transparent, origin
from nsjax.calculus.walker import Domain, bind, body_of, equations_of, walk
from nsjax.core.layout import Shaped
from nsjax.runtime.interpreter import evaluator

_KEEPS_A_NUMBER = frozenset({"broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape"})
# The parameters that the readers of these kinks follow, or that do not change the result. A kink
# with any other parameter set gets a name that no reader knows.
_UNDERSTOOD = {
    **dict.fromkeys(("abs", "max", "min"), ()),
    **dict.fromkeys(("cummax", "cummin"), ("axis", "reverse")),
    **dict.fromkeys(("reduce_max", "reduce_min"), ("axes", "out_sharding")),
    "eigh": ("algorithm", "lower", "sort_eigenvalues"),
    "sort": ("dimension", "is_stable", "num_keys"),
    "svd": ("algorithm", "compute_uv", "full_matrices"),
    "top_k": ("axis", "is_stable", "k"),
}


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
        rounds: Whether it varies, and is rounded to fewer digits than the variable has.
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
    rounds: bool = False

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

    @functools.cached_property
    def static(self) -> np.ndarray | None:
        """The value on the host, if it depends on neither the variable nor a traced constant."""
        if self.varies or isinstance(self.given, jax.core.Tracer):
            return None
        operands = [node.static for node in self.inputs]
        if any(operand is None for operand in operands):
            return None
        if self.eqn is None:
            return np.asarray(self.given)
        return np.asarray(evaluator.apply(self.eqn, *operands)[self.position])

    def apply(self, *operands: Any) -> Any:
        """The node's operation on other operands."""
        return bind(self.eqn, *operands)[self.position]


class Builder(Domain):
    """Records what it walks as nodes. Equal operations on equal operands give the same node."""

    kind, reads_all = Node, True

    def __init__(self, aval: Any) -> None:
        self.variable = Node("variable", aval, varies=True)
        self.known: dict[Any, Any] = {}
        self.calls: list[JaxprEqn] = []

    def node(self, value: Any) -> Node:
        if isinstance(value, Node):
            return value
        aval = jax.typeof(value)
        if aval.shape or isinstance(value, jax.Array) or aval.dtype.kind not in "fiub":
            return self.known.setdefault(id(value), Node("constant", aval, given=value))
        number = np.asarray(value)
        leaf = Node("constant", aval, number=float(number), given=value)
        return self.known.setdefault((repr(number.item()), aval.dtype), leaf)

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Node]:
        """The results of a jaxpr."""
        return list(map(self.node, walk(self, jaxpr, inputs)))

    def call(self, function: Callable[..., Any], *inputs: Node) -> list[Node]:
        """The flat results of a JAX function."""
        return self.run(jax.make_jaxpr(function)(*(node.aval for node in inputs)), inputs)

    def copy(self, node: Node, inputs: Sequence[Node]) -> Node:
        """The node's operation on other nodes of the same types."""
        return self.record(node.name, node.eqn, inputs, node.source)[node.position]

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        _, is_jax = origin(body_of(eqn))
        if is_jax and (name := _whole(eqn, list(map(self.node, inputs)))):
            return self.record(name, eqn, inputs)
        self.calls += [eqn] * is_jax
        outputs = walk(self, body_of(eqn), inputs)
        del self.calls[len(self.calls) - is_jax :]
        return outputs

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        if is_transparent(eqn):
            return self.enter(eqn, inputs)
        if None in (platforms := params.get("branches_platforms") or ()):
            # The branches compute the same, each in the way that suits its platform.
            return walk(self, params["branches"][platforms.index(None)], inputs[1:])
        known = _UNDERSTOOD.get(name, params)
        unknown = [key for key, value in params.items() if key not in known and value is not None]
        return self.record(f"{name} with {unknown[0]}" if unknown else name, eqn, inputs)

    def record(
        self, name: str, eqn: JaxprEqn, values: Sequence[Any], source: Any = None
    ) -> list[Node]:
        """The results of an equation, as nodes of this name."""
        inputs = tuple(map(self.node, values))
        key: Any = (name, eqn.primitive, tuple(eqn.params.items()), inputs)
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self.known:
            make = functools.partial(
                Node,
                varies=any(node.varies for node in inputs),
                eqn=eqn,
                inputs=inputs,
                order=len(self.known) + 1,
                source=source or (*self.calls, eqn)[0],
            )
            self.known[key] = [make(name, v.aval, position=i) for i, v in enumerate(eqn.outvars)]
            for node in self.known[key]:
                node.number, node.rounds = _number(node), self._rounds(node)
        return self.known[key]

    def _rounds(self, node: Node) -> bool:
        if not (node.varies and node.is_real and self.variable.is_real):
            return False
        if node.name == "reduce_precision":
            return True
        bits = node.aval.dtype.itemsize * 8
        if bits >= self.variable.aval.dtype.itemsize * 8:
            return False
        if bits < 32 or node.name != "convert_element_type":
            return bits < 32
        # The float32 leaves of a pytree are cast from parts of a float64 vector, and lose nothing.
        source = node.inputs[0]
        is_narrower = source.is_real and source.aval.dtype.itemsize * 8 > bits
        while source.name in primitives.DATA_MOVEMENT and len(source.moving) == 1:
            (source,) = source.moving
        return is_narrower and source is not self.variable


def _number(node: Node) -> float | None:
    number = node.inputs[0].number if node.name in _KEEPS_A_NUMBER else None
    if number is None or node.aval.dtype.kind == "c":
        return None
    number = 0 - number if node.name == "neg" else number
    is_kept = node.is_real or number in (0, 1) or (number % 1 == 0 and node.aval.dtype.kind == "i")
    return number if is_kept else None


def _whole(eqn: JaxprEqn, inputs: Sequence[Node]) -> str | None:
    """The name of a function of JAX's that is kept as one node, since an atom reads it whole."""
    name, body = origin(body_of(eqn))[0], body_of(eqn)
    if name == "hypot":
        return name if (len(inputs), len(eqn.outvars)) == (2, 1) else None
    if name == "_interp":
        is_periodic = any(inner.primitive.name == "sort" for inner in equations_of(body))
        return None if is_periodic or any(node.varies for node in inputs[1:]) else "interp"
    if name == "accumulate" and [len(node.shape) for node in inputs] == [1]:
        return _running(body)
    return None


def _running(body: Any) -> str | None:
    """The name of the running extremum that `ufunc.accumulate` computes, if it is one.

    Its loop carries a counter and the last result. It must combine that result with the next entry
    by `max` or `min` and do nothing else, as a ufunc may be made of any function.
    """
    loop = equations_of(body)[-1]
    if loop.primitive.name != "scan" or len(loop.invars) != 3:
        return None
    inputs = [Node("variable", aval, varies=True) for aval in loop.params["jaxpr"].in_avals]
    is_indexed = bool(inputs[0].shape)  # newer JAX scans over the entries instead
    source, last = (inputs[0], inputs[2]) if is_indexed else (inputs[2], inputs[1])
    result = Builder(source.aval).run(loop.params["jaxpr"], inputs)[1]
    if result.name != "select_n" or (step := result.inputs[1]).name not in ("max", "min"):
        return None
    others = [ancestors([x], lambda n: n.inputs[:1]) for x in step.inputs if x is not last]
    steps = [[node.name for node in path if node is not source] for path in others]
    return "cum" + step.name if steps == [["dynamic_slice", "squeeze"] * is_indexed] else None


def graph_of(programs: Sequence[Program], like: Shaped) -> tuple[Node, list[list[Node]]]:
    """The variable, and the results of each program of it. Constants are not yet computed."""
    builder = Builder(jax.typeof(like))
    results = [program.read(builder, [builder.variable]) for program in programs]
    return builder.variable, [list(map(builder.node, outputs)) for outputs in results]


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


def evaluate(nodes: Sequence[Node], known: dict[Node, Any]) -> list[Any]:
    """The nodes' values, given those of the variables. `known` gathers the values on the way."""
    results: dict[int, list[Any]] = {}
    for node in ancestors(nodes, lambda node: () if node in known else node.inputs):
        if node in known or node.eqn is None:
            known.setdefault(node, node.given)
            continue
        if node.order not in results:
            with source_info_util.user_context(node.source.source_info.traceback):
                results[node.order] = bind(node.eqn, *(known[x] for x in node.inputs))
        known[node] = results[node.order][node.position]
    return [known[node] for node in nodes]


def replay(node: Node, given: dict[Node, Any]) -> Any:
    """A node's value, given the values of the varying nodes from which it is computed."""
    nodes = ancestors([node], lambda x: x.inputs if x.varies and x not in given else ())
    return evaluate([node], {x: x.value for x in nodes if not x.varies} | given)[0]
