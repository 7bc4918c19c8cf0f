"""Rules for smooth operations, and for the roots and lengths that are smooth except at zero."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from nsjax.calculus.tangents import dual as duals
from nsjax.calculus.tangents.dual import Dual, Germ, is_inexact, lift, moves, value_of
from nsjax.calculus.tangents.guards import guarded, partial_derivative, times
from nsjax.calculus.tangents.reading import Reading
from nsjax.calculus.tangents.survey import POLYNOMIAL, PRODUCTS, is_singular
from nsjax.calculus.walker import bind

# Maps changes of the moving inputs to the changes of the outputs.
Push = Callable[[Sequence[Any]], Sequence[Any]]


def smooth(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """JAX's own rule."""
    values = [value_of(item) for item in inputs]
    moving = [item for item in inputs if moves(item)]
    if not moving or not any(is_inexact(var.aval) for var in eqn.outvars):
        return [lift(output) for output in bind(eqn, *values)]
    linearise = _guarded_linearisation if _needs_guard(reading, eqn) else _linearisation
    outputs, push = linearise(reading, eqn, inputs)
    tangents = push([item.tangent for item in moving])
    germs: list[Germ | None] = [None] * len(outputs)
    if id(eqn) in reading.survey.under_root:
        germs = _germs(eqn, inputs, push) or germs
    return [
        Dual(*parts) if is_inexact(parts[0]) else Dual(parts[0])
        for parts in zip(outputs, tangents, germs, strict=True)
    ]


def restricted(eqn: JaxprEqn, inputs: list[Any], values: Sequence[Any]) -> Callable[..., Any]:
    """An equation as a function of its moving inputs, with the others held at `values`."""

    def function(*moving: Any) -> list[Any]:
        rest = iter(moving)
        pairs = zip(inputs, values, strict=True)
        return bind(eqn, *(next(rest) if moves(item) else value for item, value in pairs))

    return function


def _needs_guard(reading: Reading, eqn: JaxprEqn) -> bool:
    at_risk = eqn.primitive.name in POLYNOMIAL and reading.survey.may_discard_nan
    atoms: list[Any] = [*eqn.invars, *eqn.outvars]
    return (at_risk or is_singular(eqn)) and not any(
        jnp.issubdtype(atom.aval.dtype, jnp.complexfloating) for atom in atoms
    )


def _linearisation(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> tuple[list[Any], Push]:
    values = [value_of(item) for item in inputs]
    outputs = bind(eqn, *values)
    if eqn.primitive.name in PRODUCTS and id(eqn) in reading.survey.under_select:
        # A discarded row of NaN would otherwise reach the derivative in the other factor.
        finite = [duals.nsjax_graft(jnp.where(jnp.isfinite(v), v, 0), v) for v in values]
        outputs = [duals.nsjax_graft(outputs[0], bind(eqn, *finite)[0])]
    values = [reading.steady(value) for value in values]
    function = restricted(eqn, inputs, values)
    point = [value for item, value in zip(inputs, values, strict=True) if moves(item)]
    return outputs, lambda changes: jax.jvp(function, point, list(changes))[1]


def _guarded_linearisation(
    reading: Reading, eqn: JaxprEqn, inputs: list[Any]
) -> tuple[list[Any], Push]:
    def function(*operands: Any) -> Any:
        return bind(eqn, *operands)[0]

    values = [value_of(item) for item in inputs]
    steady = [reading.steady(value) for value in values]
    slopes = [partial_derivative(function, steady, i) for i, x in enumerate(inputs) if moves(x)]
    return [guarded(function, *values)], lambda changes: [
        functools.reduce(jnp.add, map(times, changes, slopes))
    ]


def _germs(eqn: JaxprEqn, inputs: list[Any], push: Push) -> list[Germ | None]:
    """The chain rule on the germs of the inputs, plus the germ that a power or product starts."""
    moving = [item for item in inputs if moves(item)]
    started = _started_germ(eqn, inputs)
    if all(item.germ is None for item in moving):
        return [] if started is None else [started]
    germs = duals.align([item.germ for item in moving], [item.value for item in moving])
    leads, polars = push([germ.lead for germ in germs]), push([germ.polar for germ in germs])
    passed = [Germ(*pair, germs[0].degree) for pair in zip(leads, polars, strict=True)]
    if started is None:
        return list(passed)
    if len(moving) == 1:
        return [started]
    a, b = duals.align([started, passed[0]], [started.lead, started.lead])
    return [Germ(a.lead + b.lead, a.polar + b.polar, a.degree)]


def _started_germ(eqn: JaxprEqn, inputs: list[Any]) -> Germ | None:
    name, first = eqn.primitive.name, inputs[0]
    if name in ("mul", "dot_general") and all(map(moves, inputs)):
        second = inputs[1]
        polar = (
            bind(eqn, first.value, second.tangent)[0] + bind(eqn, first.tangent, second.value)[0]
        )
        return Germ(bind(eqn, first.tangent, second.tangent)[0], polar)
    if name not in ("square", "integer_pow", "pow") or not moves(first):
        return None
    power = value_of(inputs[1]) if name == "pow" else eqn.params.get("y", 2)
    if jnp.ndim(power) or (not isinstance(power, jax.core.Tracer) and power <= 0):
        return None
    rest = [value_of(item) for item in inputs[1:]]
    lead, polar = jax.jvp(lambda t: bind(eqn, t, *rest)[0], (first.tangent,), (first.value,))
    is_traced = isinstance(power, jax.core.Tracer)
    return Germ(lead, polar, power.astype(float) if is_traced else float(power))


def root(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A power of a sum of powers. At zero, sqrt(sum(v**2)) follows the plane that touches it."""
    (regular,) = smooth(reading, eqn, inputs)
    base = inputs[0]
    if not moves(base) or base.germ is None or jnp.iscomplexobj(base.value):
        return [regular]
    name, dtype = eqn.primitive.name, regular.value.dtype
    power = value_of(inputs[1]) if name == "pow" else {"sqrt": 1 / 2, "cbrt": 1 / 3}[name]
    power = reading.steady(jnp.asarray(power, dtype))
    order = power * jnp.asarray(base.germ.degree, dtype)
    at_tip = (base.value == 0) & (base.tangent == 0)
    leaves_tip = at_tip & (base.germ.lead != 0)
    lead = jnp.where(leaves_tip, base.germ.lead, 1)
    length = lax.cbrt(lead) if name == "cbrt" else lead**power
    is_cone = jnp.abs(order - 1) <= 4 * jnp.finfo(dtype).eps
    slope = jnp.where(is_cone, length, jnp.where(order > 1, 0, length * jnp.inf))
    weight = jnp.where(leaves_tip & is_cone, power * length / lead, 0)
    branch = Dual(
        jnp.where(at_tip, weight * base.germ.polar, regular.value),
        jnp.where(leaves_tip, slope, regular.tangent),
        regular.germ if name == "pow" else None,
    )
    return [duals.graft(regular.value, branch)]


def length(reading: Reading, value: Any, first: Any, second: Any) -> Dual:
    """The dual of `value`, which is the length of a vector with two real components."""
    a, b = (duals.rearrange(lambda part: part.astype(value.dtype), x) for x in (first, second))
    at_tip = (a.value == 0) & (b.value == 0)
    # The unit vector points along the values, or at the tip along the tangents.
    u, v = jnp.where(at_tip, a.tangent, a.value), jnp.where(at_tip, b.tangent, b.value)
    still = (u == 0) & (v == 0)
    size = jnp.hypot(jnp.where(still, 1, u), v)
    u, v = u / size, v / size
    tangent = reading.steady(u) * a.tangent + reading.steady(v) * b.tangent
    return duals.graft(value, Dual(u * a.value + v * b.value, tangent))


def hypot(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`jnp.hypot`, whose body divides by its arguments."""
    (value,) = bind(eqn, *map(value_of, inputs))
    parts = [item if moves(item) else jnp.asarray(value_of(item), value.dtype) for item in inputs]
    return [length(reading, value, *parts)]
