"""Tell whether two jaxprs are the same computation."""

import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from nsjax.calculus.walker import bind, body_of

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep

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


_by_description: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_by_jaxpr: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any) -> Fingerprint:
    """The same object for open jaxprs that differ at most in their names and source lines."""
    if jaxpr not in _by_jaxpr:
        _by_jaxpr[jaxpr] = _by_description.setdefault(_describe(jaxpr, True), Fingerprint())
    return _by_jaxpr[jaxpr]


def is_from_jax(traced: Any) -> bool:
    """Whether a jaxpr or a rule comes from one of JAX's own functions."""
    return _file_of(traced).startswith(_JAX_SOURCE)


def _file_of(traced: Any) -> str:
    place = getattr(traced, "jaxpr", traced).debug_info.func_src_info or ""
    return place.partition(" at ")[2].rsplit(":", 1)[0]


def _describe(jaxpr: Any, with_rules: bool) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _content(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    head = define(jaxpr.constvars), define(jaxpr.invars)
    body = tuple(
        (eqn.primitive, eqn.ctx, use(eqn.invars), _parameters(eqn, with_rules), define(eqn.outvars))
        for eqn in jaxpr.eqns
    )
    return head, body, use(jaxpr.outvars)


def _parameters(eqn: JaxprEqn, with_rules: bool) -> Hashable:
    rules = _RULES.get(eqn.primitive.name, ())
    plain = tuple(
        (name, _parameter(value, with_rules))
        for name, value in eqn.params.items()
        if name not in rules
    )
    if not rules:
        return plain
    rule = eqn.params[rules[0]]
    # `defjvps` wraps a user's rule in a function from JAX's source. So a rule counts as JAX's own
    # only if it is in the same file as the function that it differentiates.
    is_fixed = is_from_jax(rule) and _file_of(rule) == _file_of(body_of(eqn))
    if is_fixed or not with_rules:
        return plain, rule.debug_info.func_src_info
    try:
        return plain, _parameter(_derivative(eqn), with_rules=False)
    except Exception:  # the rule is the user's code, and the solve may never need it
        return plain, _Opaque(rule)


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

    return jax.make_jaxpr(differentiated)(*avals)


def _parameter(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        body = getattr(value, "jaxpr", value)
        # Rules know some of JAX's functions by name.
        name = body.debug_info.func_src_info if is_from_jax(body) else None
        code = fingerprint(body) if with_rules else _describe(body, with_rules)
        return name, code, tuple(map(_content, getattr(value, "consts", ())))
    if isinstance(value, (tuple, list)):
        return type(value), *(_parameter(item, with_rules) for item in value)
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
