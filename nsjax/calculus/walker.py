"""The one jaxpr walker.

A `Domain` says what to carry for each value that depends on the variable: a tangent, an interval,
a set of pieces. The walker evaluates everything else as it stands, and enters calls.
"""

import abc
import dataclasses
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from nsjax.runtime.calls import PLAIN_CALLS
from nsjax.runtime.calls import bind as bind
from nsjax.runtime.calls import body_of as body_of
from nsjax.runtime.calls import scan_counts as scan_counts


class Domain(abc.ABC):
    """A way to read a program. Instances of `kind` are the values that depend on the variable."""

    kind: ClassVar[type]
    # Whether it also reads the equations that do not depend on the variable.
    reads_all: ClassVar[bool] = False

    @abc.abstractmethod
    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        """The outputs of an equation of which at least one input is of this domain's kind."""

    def lift(self, constant: Any) -> Any:
        """A constant as a value of this domain, for loops and branches that mix the two."""
        raise NotImplementedError

    def uniform(self, value: Any) -> Any:
        """A value of this domain in the one tree structure that loops and branches may carry."""
        return value

    def owns(self, value: Any) -> bool:
        """Whether the value depends on the variable."""
        return isinstance(value, self.kind)

    def equations(self, jaxpr: Any) -> Sequence[JaxprEqn]:
        """The equations to read, in which one may stand for several of the jaxpr's."""
        return equations_of(jaxpr)

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        """The outputs of a plain call such as `jit`."""
        return walk(self, body_of(eqn), inputs)


def shape_of(variable: Any) -> tuple[int, ...]:
    """The shape of an input or output of an equation."""
    return variable.aval.shape


@dataclasses.dataclass(frozen=True, eq=False)
class _Alias:
    """Stands in for the primitive of a high-level equation, under the name of its classic form."""

    name: str
    original: JaxprEqn
    multiple_results = True

    def get_bind_params(self, params: Any) -> dict[str, Any]:
        return {}

    def bind(self, *inputs: Any) -> list[Any]:
        return bind(self.original, *inputs)


def _in_classic_form(eqn: JaxprEqn) -> JaxprEqn:
    operation: Any = eqn.params.get("_prim")
    kind = type(operation).__name__
    if kind == "RematTraced":
        name, params = "remat2", {"prevent_cse": True, **operation.params}
    elif kind in ("CustomJVPTraced", "CustomVJPTraced"):
        name = "custom_jvp_call" if kind == "CustomJVPTraced" else "custom_vjp_call"
        params = {"call_jaxpr": operation.traced.jaxpr}
        if len(operation.traced.jaxpr.invars) != len(eqn.invars):
            return eqn  # it also takes residuals for its rule, so only the rule can read it
    else:
        return eqn
    alias: Any = _Alias(name, eqn)
    return eqn.replace(primitive=alias, params=params)


_CLASSIC_FORMS: weakref.WeakKeyDictionary[Any, list[JaxprEqn]] = weakref.WeakKeyDictionary()


def equations_of(jaxpr: Any) -> Sequence[JaxprEqn]:
    """The equations of a jaxpr, open or closed, and the same objects at each call.

    With `jax_custom_jvp3`, `jax_custom_vjp3` or `jax_remat3`, JAX hides custom rules and
    checkpoints in one opaque primitive. Here they have their classic names and show their bodies.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    if not any(eqn.primitive.name == "call_hi_primitive" for eqn in jaxpr.eqns):
        return jaxpr.eqns
    if jaxpr not in _CLASSIC_FORMS:
        _CLASSIC_FORMS[jaxpr] = [_in_classic_form(eqn) for eqn in jaxpr.eqns]
    return _CLASSIC_FORMS[jaxpr]


def walk(
    domain: Domain | None, jaxpr: Any, inputs: Sequence[Any], consts: Sequence[Any] | None = None
) -> list[Any]:
    """Run a jaxpr, open or closed, on a mix of arrays and values of `domain`."""
    consts = getattr(jaxpr, "consts", ()) if consts is None else consts
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip(jaxpr.constvars, consts, strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in equations_of(jaxpr) if domain is None else domain.equations(jaxpr):
        operands = [read(atom) for atom in eqn.invars]
        outputs: Sequence[Any]
        if domain is None or not (domain.reads_all or any(map(domain.owns, operands))):
            outputs = bind(eqn, *operands)
        elif eqn.primitive.name in PLAIN_CALLS:
            outputs = domain.enter(eqn, operands)
        else:
            outputs = domain.apply(eqn, operands)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def settle_carry(
    domain: Domain, carry: Sequence[Any], advance: Callable[[list[Any]], Sequence[Any]]
) -> list[Any]:
    """Lift the carried constants that come to depend on the variable as a loop repeats."""
    carry = list(carry)
    while not all(map(domain.owns, carry)):
        owned: list[bool] = []
        jax.eval_shape(lambda c=carry, o=owned: o.extend(map(domain.owns, advance(c))))
        if all(domain.owns(old) or not new for old, new in zip(carry, owned, strict=True)):
            break
        carry = lift_where(domain, carry, owned)
    return carry


def lift_where(domain: Domain, values: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    """Lift the constants at the wanted places."""
    return [
        domain.uniform(value if domain.owns(value) else domain.lift(value)) if want else value
        for value, want in zip(values, wanted, strict=True)
    ]


def walk_scan(domain: Domain, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A scan, for a domain whose values are pytrees of arrays with the shape of the value."""
    num_consts, num_carry = scan_counts(eqn)
    consts, rest = inputs[:num_consts], inputs[num_consts:]
    carry, sliced = rest[:num_carry], rest[num_carry:]

    def run(carry: list[Any], row: list[Any]) -> list[Any]:
        return walk(domain, eqn.params["jaxpr"], [*consts, *carry, *row])

    def advance(carry: list[Any]) -> list[Any]:
        row = jax.tree.map(lambda rows: lax.full(rows.shape[1:], 0, rows.dtype), sliced)
        return run(carry, row)[:num_carry]

    carry = settle_carry(domain, carry, advance)
    owned = [domain.owns(value) for value in carry]

    def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(carry, row)
        outputs = lift_where(domain, outputs, [*owned, *map(domain.owns, outputs[num_carry:])])
        return outputs[:num_carry], outputs[num_carry:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(body, carry, sliced, **options)
    return [*carry, *stacked]
