"""Rules for smooth operations, and for the roots and lengths that are smooth except at zero."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from nsjax.calculus.tangents import dual as duals
from nsjax.calculus.tangents.dual import Dual, Germ, is_inexact, moves, value_of
from nsjax.calculus.tangents.guards import guarded, partial_derivative, scale, times
from nsjax.calculus.tangents.reading import Reading
from nsjax.calculus.tangents.survey import POLYNOMIAL, PRODUCTS, is_singular
from nsjax.calculus.walker import bind


class _Linearisation(NamedTuple):
    outputs: Sequence[Any]
    tangents: Sequence[Any]
    push: Callable[[list[Any]], Sequence[Any]]  # from changes of the moving inputs


def smooth(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """JAX's own rule."""
    if not any(map(moves, inputs)) or not any(is_inexact(var.aval) for var in eqn.outvars):
        return bind(eqn, *map(value_of, inputs))
    linearise = _guarded_linearisation if _needs_guard(reading, eqn) else _linearisation
    outputs, tangents, push = linearise(reading, eqn, inputs)
    if _squares_root(eqn, inputs):
        return [duals.graft(outputs[0], inputs[0].square)]
    germs: list[Germ | None] = [None] * len(outputs)
    if id(eqn) in reading.survey.under_root:
        germs = _germs(eqn, inputs, push) or germs
    return [
        Dual(*parts) if is_inexact(parts[0]) else parts[0]
        for parts in zip(outputs, tangents, germs, strict=True)
    ]


def _squares_root(eqn: JaxprEqn, inputs: list[Any]) -> bool:
    name, base = eqn.primitive.name, inputs[0]
    if not moves(base) or base.square is None:
        return False
    if name == "pow":
        return isinstance(eqn.invars[1], Literal) and np.array_equal(eqn.invars[1].val, 2)
    return name == "square" or eqn.params.get("y") == 2 or (name == "mul" and base is inputs[1])


def restricted(eqn: JaxprEqn, inputs: list[Any], values: Sequence[Any]) -> Callable[..., Any]:
    """An equation as a function of its moving inputs, with the others held at `values`."""

    def function(*moving: Any) -> list[Any]:
        rest = iter(moving)
        pairs = zip(inputs, values, strict=True)
        return bind(eqn, *(next(rest) if moves(item) else value for item, value in pairs))

    return function


def _needs_guard(reading: Reading, eqn: JaxprEqn) -> bool:
    at_risk = eqn.primitive.name in POLYNOMIAL and reading.survey.may_discard_nan
    at_risk &= not any(isinstance(atom, Literal) for atom in eqn.invars)
    atoms: list[Any] = [*eqn.invars, *eqn.outvars]
    return (at_risk or is_singular(eqn)) and not any(
        jnp.issubdtype(atom.aval.dtype, jnp.complexfloating) for atom in atoms
    )


def _linearisation(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> _Linearisation:
    values = [value_of(item) for item in inputs]
    steady = [reading.steady(value) for value in values]
    function = restricted(eqn, inputs, steady)
    point = [value for item, value in zip(inputs, steady, strict=True) if moves(item)]
    outputs, tangents = jax.jvp(function, point, [x.tangent for x in inputs if moves(x)])
    if eqn.primitive.name in PRODUCTS:
        outputs = reading.product(lambda: _product(reading, eqn, values))
    elif reading.probing:
        outputs = bind(eqn, *values)
    return _Linearisation(outputs, tangents, lambda changes: jax.jvp(function, point, changes)[1])


def _product(reading: Reading, eqn: JaxprEqn, factors: list[Any]) -> list[Any]:
    """A discarded row of NaN must not reach the derivative in the other factor."""
    (value,) = bind(eqn, *factors)
    if id(eqn) not in reading.survey.under_select:
        return [value]
    cleaned = [duals.nsjax_graft(_finite(factor), factor) for factor in factors]
    return [duals.nsjax_graft(value, bind(eqn, *cleaned)[0])]


def _finite(array: Any) -> Any:
    return jnp.where(jnp.isfinite(array), array, 0)


def _guarded_linearisation(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> _Linearisation:
    def function(*operands: Any) -> Any:
        return bind(eqn, *operands)[0]

    values = [value_of(item) for item in inputs]
    steady = [reading.steady(value) for value in values]
    slopes = [partial_derivative(function, steady, i) for i, x in enumerate(inputs) if moves(x)]
    terms = map(times, (item.tangent for item in inputs if moves(item)), slopes)
    return _Linearisation(
        [guarded(function, *values)],
        [functools.reduce(jnp.add, terms)],
        lambda changes: [functools.reduce(jnp.add, map(scale, changes, slopes))],
    )


def _germs(eqn: JaxprEqn, inputs: list[Any], push: Callable[..., Any]) -> list[Germ | None]:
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
        a, b = _finite(first.tangent), _finite(inputs[1].tangent)
        polar = bind(eqn, first.value, b)[0] + bind(eqn, a, inputs[1].value)[0]
        return Germ(bind(eqn, a, b)[0], polar)
    if name not in ("square", "integer_pow", "pow") or not moves(first):
        return None
    power = value_of(inputs[1]) if name == "pow" else eqn.params.get("y", 2)
    if jnp.ndim(power) or (not isinstance(power, jax.core.Tracer) and power <= 1):
        return None
    rest = [value_of(item) for item in inputs[1:]]
    lead, polar = jax.jvp(
        lambda t: bind(eqn, t, *rest)[0], (_finite(first.tangent),), (first.value,)
    )
    is_traced = isinstance(power, jax.core.Tracer)
    return Germ(lead, polar, power.astype(float) if is_traced else float(power))


def root(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A power of a sum of powers. At zero, sqrt(sum(v**2)) follows the plane that touches it."""
    (regular,) = smooth(reading, eqn, inputs)
    base = inputs[0]
    square = base if eqn.primitive.name == "sqrt" else None
    if not moves(base) or base.germ is None or jnp.iscomplexobj(base.value):
        return [dataclasses.replace(regular, square=square)]
    name, dtype = eqn.primitive.name, regular.value.dtype
    power = value_of(inputs[1]) if name == "pow" else {"sqrt": 1 / 2, "cbrt": 1 / 3}[name]
    power = reading.steady(jnp.asarray(power, dtype))
    order = power * jnp.asarray(base.germ.degree, dtype)
    at_tip = _both_zero(base.value, base.tangent)
    leaves_tip = at_tip & (base.germ.lead != 0)
    lead = jnp.where(leaves_tip, base.germ.lead, 1)
    length = lax.cbrt(lead) if name == "cbrt" else lead**power
    is_cone = jnp.abs(order - 1) <= 4 * jnp.finfo(dtype).eps
    slope = jnp.where(is_cone, length, jnp.where(order > 1, 0, jnp.sign(length) * jnp.inf))
    weight = jnp.where(leaves_tip & is_cone, power * length / lead, 0)
    branch = Dual(
        jnp.where(at_tip, weight * base.germ.polar, regular.value),
        jnp.where(leaves_tip, slope, regular.tangent),
        regular.germ if name == "pow" else None,
    )
    return [dataclasses.replace(duals.graft(regular.value, branch), square=square)]


def _both_zero(a: Any, b: Any) -> Any:
    """A test at the point itself, which a second derivative must not take to its limit."""
    return (lax.stop_gradient(a) == 0) & (lax.stop_gradient(b) == 0)


def length(reading: Reading, value: Any, first: Any, second: Any) -> Dual:
    """The dual of `value`, which is the length of a vector with two real components."""
    a, b = (duals.rearrange(lambda part: part.astype(value.dtype), x) for x in (first, second))
    at_tip = _both_zero(a.value, b.value)
    # The unit vector points along the values, or at the tip along the tangents.
    u, v = jnp.where(at_tip, a.tangent, a.value), jnp.where(at_tip, b.tangent, b.value)
    still = _both_zero(u, v)
    largest = lax.stop_gradient(jnp.where(still, 1, jnp.maximum(jnp.abs(u), jnp.abs(v))))
    u, v = u / largest, v / largest
    inverse = lax.rsqrt(jnp.where(still, 1, u * u + v * v))
    u, v = u * inverse, v * inverse
    tangent = reading.steady(u) * a.tangent + reading.steady(v) * b.tangent
    return duals.graft(value, Dual(u * a.value + v * b.value, tangent))


def hypot(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`jnp.hypot`, whose body divides by its arguments."""
    (value,) = bind(eqn, *map(value_of, inputs))
    parts = [item if moves(item) else jnp.asarray(value_of(item), value.dtype) for item in inputs]
    return [length(reading, value, *parts)]
