"""The evaluator: a jaxpr as a list of steps over numbered slots.

Calls are opened, dead and repeated equations dropped, and constants computed once. The body of a
loop or a branch is prepared only when it is first reached.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var, jaxpr_as_fun

from nsjax.runtime.calls import PLAIN_CALLS, bind, body_of, equations_in
from nsjax.runtime.interpreter import arrays, control, costs, elementwise, indexing, linalg
from nsjax.runtime.interpreter.control import to_host
from nsjax.runtime.interpreter.costs import Meter
from nsjax.runtime.interpreter.table import RULES, Function

_FAMILIES = arrays, elementwise, indexing, linalg  # each enters its rules on import
_OPENED = {*PLAIN_CALLS, "custom_jvp_call", "custom_vjp_call", "nsjax_kernel"}
_IDENTITIES = frozenset({"copy", "name", "optimization_barrier", "stage", "stop_gradient"})
_NATIVE = frozenset(
    map(np.dtype, ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"])
)
# An array with more entries is let go after its last use.
_LARGE = 4096
# A constant with more entries is computed at each use, and not kept.
_LARGEST_KEPT = 2**20

Step = Callable[[list[Any]], None]


class _Line(NamedTuple):
    """An equation, with the slots of its operands and of its results."""

    eqn: Any
    inputs: tuple[int, ...]
    outputs: list[int]


class Block:
    """A jaxpr, open or closed, made ready to run. Slot 0 holds the `Meter`.

    Args:
        jaxpr: The jaxpr.
        known: The values of its leading inputs that are the same in every run, or else None.
    """

    def __init__(self, jaxpr: Any, known: Sequence[Any] = ()) -> None:
        count = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
        self._slots: list[Any] = [None, *known, *[None] * (count - len(known))]
        self._seen: dict[Any, Any] = {}
        lines: list[_Line] = []
        self._outputs = self._open(jaxpr, range(1, count + 1), lines)
        del self._seen
        self.waste = costs.ENTRY_TO_BLOCK
        self._steps = list(self._prepare(lines))

    def __call__(self, meter: Meter, inputs: Sequence[Any]) -> list[Any]:
        slots = self._slots.copy()
        slots[0] = meter
        slots[1 : len(inputs) + 1] = inputs
        meter.waste += self.waste
        for step in self._steps:
            step(slots)
        return [slots[slot] for slot in self._outputs]

    def _slot(self, value: Any = None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _constant(self, value: Any, aval: Any) -> int:
        is_number = isinstance(value, int | float)
        key = (repr(value), aval.dtype) if is_number else (id(value), aval.dtype)
        if key not in self._seen:
            self._seen[key] = self._slot(to_host(value, aval)), value
        return self._seen[key][0]

    def _open(self, closed: Any, inputs: Sequence[int], lines: list[_Line]) -> list[int]:
        """Add the lines of a jaxpr, and return the slots of its results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if type(atom) is Literal else slots[atom]

        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, tuple(map(read, eqn.invars))
            results: Sequence[int]
            if name in _OPENED and not eqn.params.get("batches"):
                results = self._open(eqn.params.get("body") or body_of(eqn), operands, lines)
            elif name in _IDENTITIES or _keeps_its_operands(eqn):
                results = operands
            elif name not in RULES and (body := _implementation(eqn)):
                results = self._open(body, operands, lines)
            else:
                results = self._line(eqn, operands, lines)
            slots.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _line(self, eqn: Any, operands: tuple[int, ...], lines: list[_Line]) -> list[int]:
        key = None
        if eqn.primitive.name in _MERGED:
            key = eqn.primitive, operands, *eqn.params.values()
            if (found := self._seen.get(key)) is not None:
                return found
        results = self._seen[key] = [self._slot() for _ in eqn.outvars]
        lines.append(_Line(eqn, operands, results))
        return results

    def _prepare(self, lines: list[_Line]) -> Iterator[Step]:
        needed, live = set(self._outputs), []
        for line in reversed(lines):
            if line.eqn.effects or not needed.isdisjoint(line.outputs):
                pairs = zip(line.inputs, line.eqn.invars, strict=True)
                last = {s for s, atom in pairs if s not in needed and _size(atom) > _LARGE}
                needed.update(line.inputs)
                live.append((line, last))
        slots = self._slots
        for (eqn, inputs, outputs), last in reversed(live):
            known, is_single = [slots[slot] for slot in inputs], not eqn.primitive.multiple_results
            if function := control.function_of(eqn, known, Block):
                yield _step(function, (0, *inputs), outputs, is_single)
            else:
                function, waste = function_of(eqn)
                step = _step(function, inputs, outputs, is_single)
                is_constant = not eqn.effects and all(value is not None for value in known)
                if is_constant and sum(map(_size, eqn.outvars)) <= _LARGEST_KEPT:
                    step(slots)
                    continue
                self.waste += waste
                yield step
            if last:
                yield functools.partial(_release, last)


_MERGED = elementwise.ELEMENTWISE | {"broadcast_in_dim", "iota", "reshape", "slice", "squeeze"}


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _keeps_its_operands(eqn: Any) -> bool:
    if eqn.primitive.name == "convert_element_type":  # which may change only the weak type
        return eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype
    return eqn.primitive.name == "nsjax_routine" and eqn.params["on_host"] is None


def _implementation(eqn: Any) -> Any:
    """The jaxpr of another library's primitive, if that library evaluates it with JAX."""
    function = eqn.primitive.impl
    library = getattr(function, "__module__", "jax").partition(".")[0]
    if library in ("jax", "nsjax", "functools") or eqn.effects:
        return None
    try:
        body = jax.make_jaxpr(functools.partial(function, **eqn.params))(
            *(atom.aval for atom in eqn.invars)
        )
    except Exception:
        return None
    is_circular = any(inner.primitive is eqn.primitive for inner in equations_in(body))
    return None if is_circular or body.out_avals != [v.aval for v in eqn.outvars] else body


def _release(released: set[int], slots: list[Any]) -> None:
    for slot in released:
        slots[slot] = None


def _step(function: Function, inputs: Sequence[int], outputs: list[int], is_single: bool) -> Step:
    """Most equations have one result and a few operands, and are worth a closure without loops."""
    if is_single and 0 < len(inputs) <= 3:
        (out,), (a, b, c) = outputs, (*inputs, 0, 0)[:3]

        def unary(slots: list[Any]) -> None:
            slots[out] = function(slots[a])

        def binary(slots: list[Any]) -> None:
            slots[out] = function(slots[a], slots[b])

        def ternary(slots: list[Any]) -> None:
            slots[out] = function(slots[a], slots[b], slots[c])

        return (unary, binary, ternary)[len(inputs) - 1]

    def general(slots: list[Any]) -> None:
        results = function(*[slots[slot] for slot in inputs])
        for slot, value in zip(outputs, [results] if is_single else results, strict=True):
            slots[slot] = value

    return general


def function_of(eqn: Any) -> tuple[Function, float]:
    """What computes an equation that is no loop or branch, and the time that this wastes."""
    rule = RULES.get(eqn.primitive.name)
    is_native = all(getattr(a.aval, "dtype", None) in _NATIVE for a in (*eqn.invars, *eqn.outvars))
    if rule and is_native and (function := rule(eqn)):
        return function, costs.waste_of(eqn)
    if is_native and not eqn.effects and not any(map(_size, eqn.outvars)):
        nothing = [np.zeros(variable.aval.shape, variable.aval.dtype) for variable in eqn.outvars]
        return lambda *_: nothing if eqn.primitive.multiple_results else nothing[0], 0.0

    def by_xla(*operands: Any) -> Any:
        with jax.ensure_compile_time_eval():
            # The primitives of other libraries expect JAX's arrays.
            found = bind(eqn, *(operands if rule else jax.device_put(operands)))
        results = [to_host(x, v.aval) for x, v in zip(found, eqn.outvars, strict=True)]
        return results if eqn.primitive.multiple_results else results[0]

    return by_xla, costs.dispatch_cost(eqn)


@contextlib.contextmanager
def may_fail() -> Iterator[None]:
    """Go on after a fault, to compile. An error that is the user's will come again from XLA."""
    try:
        yield
    except Exception:
        logging.getLogger("nsjax.interpreter").info("Compiling after a fault.", exc_info=True)


class Evaluator:
    """A closed jaxpr as a function from concrete arrays to a list of NumPy's.

    Nothing is traced, also inside `jit`. Only a loop that runs long is compiled, or the whole
    jaxpr if the interpreter fails on it.

    Attributes:
        cost: That of compiling the whole jaxpr.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr, self._types, self.cost = jaxpr, jaxpr.in_avals, costs.compile_cost(jaxpr)
        self._compiled: Function | None = None

    @functools.cached_property
    def _block(self) -> Block:
        return Block(self._jaxpr)

    def interpret(self, inputs: Sequence[Any], meter: Meter) -> list[Any]:
        """The results by the interpreter alone, whose faults are raised."""
        with np.errstate(all="ignore"):
            return self._block(meter, list(map(to_host, inputs, self._types)))

    def __call__(self, *inputs: Any) -> list[Any]:
        if self._compiled is None:
            with may_fail():
                return self.interpret(inputs, Meter(self.cost))
            self._compiled = jax.jit(jaxpr_as_fun(self._jaxpr))
        with jax.core.eval_context():
            results = self._compiled(*map(to_host, inputs, self._types))
        return list(map(to_host, results, self._jaxpr.out_avals))


def evaluate(jaxpr: Any, *inputs: Any) -> list[Any]:
    """The results of a closed jaxpr that is needed only once."""
    return Evaluator(jaxpr)(*inputs)


def apply(eqn: Any, *operands: Any) -> list[Any]:
    """`bind` for concrete operands of the equation's own shapes and dtypes, with NumPy."""
    variables = [Var(atom.aval) for atom in eqn.invars]
    alone = _Alone(variables, [eqn.replace(invars=variables)], eqn.outvars)
    given = [to_host(x, variable.aval) for x, variable in zip(operands, variables, strict=True)]
    with np.errstate(all="ignore"):
        return Block(alone)(Meter(0.0), given)


class _Alone(NamedTuple):
    """A jaxpr of one equation."""

    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]
    constvars: tuple[()] = ()
