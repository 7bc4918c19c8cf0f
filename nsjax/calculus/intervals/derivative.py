"""The derivative of a program, written so that intervals can bound it.

JAX's rule for `max` asks which operand equals the result, which no interval can decide. Here every
kink becomes a comparison of its operands and a selection.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus import primitives
from nsjax.calculus.intervals.arithmetic import is_real
from nsjax.calculus.intervals.cone import nsjax_sqrt_derivative
from nsjax.calculus.intervals.elementary import FUNCTIONS
from nsjax.calculus.intervals.library import Unsupported, library_name, no_rule
from nsjax.calculus.intervals.monotone import monotone_of
from nsjax.calculus.intervals.ranges import MOVES, PRODUCTS, STAIRCASES
from nsjax.calculus.intervals.rewrites import (
    RewritingDomain,
    input_avals,
    output_avals,
)
from nsjax.calculus.program import Program
from nsjax.calculus.walker import bind

_BY_JAX = (
    {"add", "sub", "mul", "div", "neg", "integer_pow", "pow", "select_n", "convert_element_type"}
    | FUNCTIONS.keys()
    | MOVES
    | PRODUCTS
    | primitives.SUMS
)


class _Dual(NamedTuple):
    value: Array
    tangent: Array


class _Duals(RewritingDomain):
    kind = _Dual

    def lift(self, constant: Any) -> _Dual:
        return _Dual(jnp.asarray(constant), jnp.zeros_like(constant))

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if library_name(eqn) == "remainder" and not self.owns(inputs[1]):
            # The rewrite clips its result, which would add two kinks that are not there.
            value = bind(eqn, inputs[0].value, inputs[1])[0]
            tangent = inputs[0].tangent.astype(value.dtype)
            return [_Dual(value, jnp.broadcast_to(tangent, value.shape))]
        return super().enter(eqn, inputs)

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, avals = eqn.primitive.name, input_avals(eqn)
        values = [
            x.value if self.owns(x) else jnp.asarray(x, aval.dtype)
            for x, aval in zip(inputs, avals, strict=True)
        ]
        tangents = {
            place: x.tangent for place, x in enumerate(inputs) if self.owns(x) and is_real(x.value)
        }
        if name in STAIRCASES or not tangents or not any(map(is_real, output_avals(eqn))):
            return bind(eqn, *values)
        if (function := monotone_of(eqn)) and function.derivative:
            if tangents.keys() != {len(values) - 1}:
                raise Unsupported("the derivative in a shape parameter")
            with jax.numpy_rank_promotion("allow"):
                tangent = function.derivative(*values) * inputs[-1].tangent
            return [_Dual(bind(eqn, *values)[0], tangent)]
        if name in _BY_JAX:

            def moved(changed: dict[int, Array]) -> list[Array]:
                return bind(eqn, *(changed.get(place, x) for place, x in enumerate(values)))

            results, slopes = jax.jvp(moved, ({p: values[p] for p in tangents},), (tangents,))
            if name in _STABLE:
                slopes = [tangents[0] * _STABLE[name](values[0])]
            return [_Dual(*pair) for pair in zip(results, slopes, strict=True)]
        if name not in ("abs", "sqrt", "max", "min"):
            raise no_rule(eqn)
        value = bind(eqn, *values)[0]
        a, b = values[0], values[-1]
        first, second = tangents.get(0, 0), tangents.get(1, 0)
        if name == "abs":
            return [_Dual(value, jnp.where(a >= 0, first, -first))]
        if name == "sqrt":
            return [_Dual(value, nsjax_sqrt_derivative(a, first))]
        return [_Dual(value, jnp.where(a >= b if name == "max" else a <= b, first, second))]


# JAX's forms of these derivatives cancel where the function levels off, and lose their sign.
_STABLE = {
    "tanh": lambda x: 4 * lax.logistic(2 * x) * lax.logistic(-2 * x),
    "logistic": lambda x: lax.logistic(x) * lax.logistic(-x),
    "expm1": lax.exp,
}


def derivative(program: Program, x: Array) -> Array:
    """The derivative of a scalar function; at a kink, that of one of the pieces that meet there."""
    domain = _Duals()
    (result,) = program.read(domain, [_Dual(x, jnp.ones_like(x))])
    return result.tangent if domain.owns(result) else jnp.zeros_like(x)
