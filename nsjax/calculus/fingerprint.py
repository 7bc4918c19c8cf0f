"""Tell whether two jaxprs are the same computation."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Container, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from nsjax.calculus.walker import bind, body_of
from nsjax.runtime.calls import equations_in
from nsjax.runtime.internals import file_of, forget_conversions, place_of
from nsjax.runtime.internals import is_from_jax as is_from_jax

# A place is a constant of a jaxpr, or an input of an equation: the id of either, and a position.
Place = tuple[int, int]

# Callbacks that wrap one another more deeply than this count as different.
_DEEPEST_CALLBACK = 12
# The parameters that hold a custom derivative rule as Python code, which is new at every trace.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}


class Fingerprint:
    """There is one for each computation, so that they compare by identity."""


class _Opaque:
    """Stands for an object that can only be told from others by its identity."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    def __hash__(self) -> int:
        return id(self.wrapped)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.wrapped is self.wrapped


class _Callback:
    """Stands for a function that the program calls back. Most are made anew in each trace."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    def __hash__(self) -> int:
        return hash(getattr(self.wrapped, "__code__", type(self.wrapped)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _acts_alike(self.wrapped, other.wrapped)


def _acts_alike(first: Any, second: Any, depth: int = _DEEPEST_CALLBACK) -> bool:
    """Whether two objects are the same code, around the same objects or equal constants."""
    if first is second or type(first) is not type(second) or not depth:
        return first is second
    try:
        ours, theirs = _parts(first), _parts(second)
        if ours is None or theirs is None:
            return hash(first) == hash(second) and bool(first == second)
    except (TypeError, ValueError):  # a mutable object, or a variable that has no value
        return False
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(_acts_alike(*pair, depth - 1) for pair in pairs)


def _parts(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        # A user's callback may write to a list. Those of these libraries only read theirs.
        if str(value.__globals__.get("__name__")).startswith(("jax.", "equinox.")):
            cells = [jax.tree.flatten(cell) for cell in cells]
            cells = [(*leaves, structure) for leaves, structure in cells]
        keywords = (value.__kwdefaults__ or {}).items()
        return value.__code__, value.__globals__, value.__defaults__, *keywords, *cells
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return value if type(value) is tuple else None


class Blanks(NamedTuple):
    """The places whose values an outline leaves out, numbered, and the ids of their jaxprs."""

    places: Mapping[Place, int]
    bodies: Container[int]


_NO_BLANKS = Blanks({}, ())
_by_description: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_by_jaxpr: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any) -> Fingerprint:
    """The same object for open jaxprs that differ at most in their names and source lines."""
    if jaxpr not in _by_jaxpr:
        _by_jaxpr[jaxpr] = _by_description.setdefault(_describe(jaxpr, True), Fingerprint())
    return _by_jaxpr[jaxpr]


def outline(closed: Any, blanks: Blanks) -> Hashable:
    """Equal for closed jaxprs from the same source lines that differ only in their blanks."""
    return _parameter(closed, True, blanks)


def _describe(jaxpr: Any, with_rules: bool, blanks: Blanks = _NO_BLANKS) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any, owner: Any) -> Hashable:
        return tuple(
            (atom.aval, _value((id(owner), i), atom.val, blanks))
            if isinstance(atom, Literal)
            else numbers[atom]
            for i, atom in enumerate(atoms)
        )

    def line(eqn: JaxprEqn) -> Hashable:
        inputs, parameters = use(eqn.invars, eqn), _parameters(eqn, with_rules, blanks)
        source = eqn.source_info.traceback if blanks.bodies else None
        return eqn.primitive, eqn.ctx, source, inputs, parameters, define(eqn.outvars)

    head = define(jaxpr.constvars), define(jaxpr.invars)
    return head, tuple(map(line, jaxpr.eqns)), use(jaxpr.outvars, None)


def _value(place: Place, value: Any, blanks: Blanks) -> Hashable:
    return blanks.places[place] if place in blanks.places else _content(value)


def _parameters(eqn: JaxprEqn, with_rules: bool, blanks: Blanks) -> Hashable:
    rules = _RULES.get(eqn.primitive.name, ())
    plain = tuple(
        (name, _Callback(value) if name == "callback" else _parameter(value, with_rules, blanks))
        for name, value in eqn.params.items()
        if name not in rules
    )
    if not rules:
        return plain
    rule = eqn.params[rules[0]]
    if not with_rules or _is_fixed(rule, body_of(eqn)):
        return plain, place_of(rule)
    try:
        return plain, _parameter(_derivative(eqn), with_rules=False)
    except Exception:  # the rule is the user's code, and the solve may never need it
        return plain, _Opaque(rule)


def _is_fixed(rule: Any, body: Any) -> bool:
    """Whether a rule is JAX's own, so that it closes over nothing that can change.

    `defjvps` wraps a user's rule in a function from JAX's source. So the rule must be in the same
    file as the function that it differentiates, unless that is `relu` itself.
    """
    if not (is_from_jax(rule) and is_from_jax(body)):
        return False
    is_relu = place_of(body).startswith("relu at ")
    is_bare = is_relu and not any(eqn.primitive.name in _RULES for eqn in equations_in(body))
    return is_bare or file_of(rule) == file_of(body)


def _derivative(eqn: JaxprEqn) -> Any:
    """A custom rule as a jaxpr, which shows the values that it closes over."""
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    moving = [
        place
        for place, aval in enumerate(avals)
        if place >= eqn.params["num_consts"] and jnp.issubdtype(aval.dtype, jnp.inexact)
    ]

    def differentiated(*inputs: Any) -> Any:
        def call(moved: dict[int, Any]) -> list[Any]:
            outputs = bind(eqn, *(moved.get(i, value) for i, value in enumerate(inputs)))
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        point = {place: inputs[place] for place in moving}
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (point,), (point,))
        outputs, pull_back = jax.vjp(call, point)
        return pull_back(outputs)

    closed = jax.make_jaxpr(differentiated)(*avals)
    forget_conversions(closed.consts)  # which the equation now keeps
    return closed


def _parameter(value: Any, with_rules: bool, blanks: Blanks = _NO_BLANKS) -> Hashable:
    if type(value) in (int, bool, str, type(None)):  # most are, and this runs in every call
        return id(type(value)), value
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        body, consts = getattr(value, "jaxpr", value), getattr(value, "consts", ())
        if id(value) in blanks.bodies:
            values = (_value((id(value), i), const, blanks) for i, const in enumerate(consts))
            return _describe(body, with_rules, blanks), *values
        # Rules know some of JAX's functions by name.
        name = place_of(body) if is_from_jax(body) else None
        code = fingerprint(body) if with_rules else _describe(body, with_rules)
        return name, code, tuple(map(_content, consts))
    if isinstance(value, (tuple, list)):
        return type(value), *(_parameter(item, with_rules, blanks) for item in value)
    if isinstance(value, (float, np.ndarray, np.generic, jax.Array)):
        return _content(value)
    try:
        hash(value)
    except TypeError:
        return _Opaque(value)
    return id(type(value)), value


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return _Opaque(value)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, _content(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype == object:
        return _Opaque(value)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(data).digest() if array.ndim else data
