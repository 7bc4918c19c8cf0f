"""Recognise a function that sees a matrix only through its singular values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from chex import ArrayDType
from jax import Array
from jax.extend.core import JaxprEqn

from nsjax.calculus.program import Program
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import Domain


class _NotSpectralError(Exception):
    pass


@dataclasses.dataclass(frozen=True)
class _Variable:
    """The variable, at most reshaped."""


@dataclasses.dataclass
class _Substitution(Domain):
    """Runs the program with given numbers in place of the singular values."""

    kind = _Variable
    values: Array
    shape: tuple[int, ...]

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, operand = eqn.primitive.name, eqn.invars[0].aval
        if name in ("reshape", "convert_element_type"):
            return inputs[:1]
        if (
            name == "svd"
            and not eqn.params["compute_uv"]
            and getattr(operand, "shape", ()) == self.shape
        ):
            return [self.values]
        raise _NotSpectralError


def of_singular_values(
    program: Program, shape: tuple[int, ...], dtype: ArrayDType
) -> Callable[[Array], Array] | None:
    """The program as a function of the singular values of its matrix, if that is what it is."""
    names = names_in(program.jaxpr)
    if len(shape) != 2 or "svd" not in names:
        return None
    # A function that picks singular values by position needs them in order.
    positional = names & {"slice", "dynamic_slice", "gather", "dot_general"}

    def reduced(values: Array) -> Array:
        values = -jnp.sort(-jnp.abs(values)) if positional else jnp.abs(values)
        return program.read(_Substitution(values, shape), [_Variable()])[0]

    try:
        reduced(jnp.zeros(min(shape), dtype))
    except _NotSpectralError:
        return None
    return reduced
