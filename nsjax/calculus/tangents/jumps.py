"""Rules for operations that jump, each giving its limit along the direction.

A jump is often half of a kink, as in `x * sign(x)` or `where(x > 0, x, 0)`. Only the result of the
whole program shows whether it was: see `forks`.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from nsjax.calculus.tangents import dual as duals
from nsjax.calculus.tangents.dual import Dual, is_inexact, keys_of, lift, value_of
from nsjax.calculus.tangents.reading import Reading, Rule
from nsjax.calculus.tangents.smooth import smooth
from nsjax.calculus.walker import bind


def at_point(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """An operation whose results are constants as far as derivatives go."""
    return bind(eqn, *map(value_of, inputs))


def _jump(limit: Rule) -> Rule:
    @functools.wraps(limit)
    def rule(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if not reading.in_limit or any(jnp.iscomplexobj(value_of(x)) for x in inputs):
            return at_point(reading, eqn, inputs)
        reading.jumped = True
        return [lift(output) for output in limit(reading, eqn, inputs)]

    return rule


def _deciding_pair(first: Any, second: Any) -> tuple[Array, Array]:
    """Entry by entry, the first of their keys in which two duals differ."""
    keys, others = map(keys_of, duals.alike([first, second]))
    a, b = keys[-1], others[-1]
    for key, other in zip(keys[-2::-1], others[-2::-1], strict=True):
        defer = (key == other) & jnp.isfinite(key) & ~jnp.isnan(a) & ~jnp.isnan(b)
        a, b = jnp.where(defer, a, key), jnp.where(defer, b, other)
    return a, b


def _heading(x: Dual) -> Array:
    """A number with the sign that `x` has just along the direction."""
    return _deciding_pair(x, jnp.zeros_like(x.value))[0]


def compare(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> Any:
    """A tie is decided by the tangents. Tests for NaN and infinity have no ties."""
    first, second = eqn.invars
    is_test = first is second or any(
        isinstance(atom, Literal) and not np.isfinite(atom.val).any() for atom in eqn.invars
    )
    return (at_point if is_test else _compare)(reading, eqn, inputs)


@_jump
def _compare(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    a, b = map(value_of, inputs)
    (choice,) = bind(eqn, *_deciding_pair(*inputs))
    return [reading.decide(choice, lambda: (bind(eqn, a, b)[0], a == b))]


@_jump
def sign(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`sign`, and the conversions that read the sign: to a boolean, or to bits for `copysign`."""
    (x,) = inputs
    untied = jnp.sign(x.value).astype(np.int8), x.value == 0
    side = reading.decide(jnp.sign(_heading(x)).astype(np.int8), lambda: untied)
    heading = side.astype(x.value.dtype)
    if eqn.primitive.name == "bitcast_convert_type":
        heading = lax.stop_gradient(jnp.where(side == 0, x.value, jnp.copysign(x.value, heading)))
    return bind(eqn, heading)


@_jump
def rounding(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`floor`, `ceil`, `round` and conversion to an integer: on a jump, step a quarter off it."""
    (x,) = inputs
    on_grid = (2 * x.value == jnp.floor(2 * x.value)) & ~jnp.isnan(x.tangent)
    moved = x.value + jnp.where(on_grid, jnp.sign(x.tangent) / 4, 0)
    return bind(eqn, lax.stop_gradient(moved))


@_jump
def arg_extreme(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`argmax` and `argmin`."""
    axes = eqn.params["axes"]
    index = duals.winner(keys_of(inputs[0]), axes, eqn.primitive.name == "argmax")
    return [lax.squeeze(index, axes).astype(eqn.params["index_dtype"])]


def convert(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> Any:
    """`convert_element_type`."""
    dtype = eqn.params["new_dtype"]
    if jnp.issubdtype(dtype, jnp.inexact):
        return smooth(reading, eqn, inputs)
    return (sign if dtype == np.bool_ else rounding)(reading, eqn, inputs)


def remainder(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`rem`, which wraps round when the dividend shrinks from a multiple of the divisor."""
    (result,) = smooth(reading, eqn, inputs)
    if not reading.in_limit:
        return [result]
    reading.jumped = True
    x, y = map(value_of, inputs)
    wraps = (result.value == 0) & (jnp.sign(x) * result.tangent < 0)
    turn = lax.stop_gradient(jnp.where(wraps, jnp.sign(x) * jnp.sign(y), 0))
    return [duals.rearrange(lambda rest, divisor: rest + turn * divisor, result, inputs[1])]


def next_after(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`nextafter`, which moves with its first operand."""
    (value,) = bind(eqn, *(lax.stop_gradient(value_of(item)) for item in inputs))
    spread = duals.rearrange(lambda part: jnp.broadcast_to(part, value.shape), inputs[0])
    return [duals.graft(value, spread)]


def select(reading: Reading, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """`select_n`. A branch that is NaN at the point, as sin(x) / x is at 0, is never entered."""
    which, cases = value_of(inputs[0]), inputs[1:]
    is_limit = reading.in_limit and isinstance(inputs[0], Dual)
    if is_limit and len(cases) == 2 and which.dtype == bool and is_inexact(value_of(cases[0])):
        reading.jumped = True
        untied = _avoiding(which, *(jnp.isnan(value_of(case)) for case in cases))
        undefined = [jnp.isnan(dual.value) | jnp.isnan(dual.tangent) for dual in map(lift, cases)]
        which = reading.decide(_avoiding(which, *undefined), lambda: (untied, False))
    return [duals.rearrange(lambda *parts: lax.select_n(which, *parts), *cases)]


def _avoiding(which: Array, false_is_bad: Array, true_is_bad: Array) -> Array:
    return (which | false_is_bad) & ~true_is_bad
