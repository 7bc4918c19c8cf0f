"""Part repeated eigenvalues and singular values slightly, so that JAX finds second derivatives.

A symmetric function of a spectrum is smooth where values repeat. Its Hessian there is the limit of
the quotients `(g[i] - g[j]) / (value[i] - value[j])`, for its gradient g (Lewis and Sendov, 2001).
At a repetition JAX divides rounding errors, and over a small gap it gets half the digits.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.survey import names_in
from nsjax.calculus.walker import Domain, bind, body_of, walk
from nsjax.core.matrix_functions import decompose
from nsjax.core.precision import most_digits
from nsjax.structure.atoms.spectra import decomposed
from nsjax.structure.graph import Node
from nsjax.structure.model import Model

_SPECTRA = frozenset({"eigh", "svd"})


class _Varying(NamedTuple):
    value: Any


class _Parter(Domain):
    kind = _Varying

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        body = body_of(eqn)
        return walk(self, body, inputs) if names_in(body) & _SPECTRA else self.apply(eqn, inputs)

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        operands = [x.value if self.owns(x) else x for x in inputs]
        if eqn.primitive.name in _SPECTRA and operands[0].size:
            operands[0] += _parting(lax.stop_gradient(operands[0]), eqn)
        return list(map(_Varying, bind(eqn, *operands)))


def with_parted_spectra(model: Model, like: Array) -> Model:
    """The model with a small gap wherever a spectrum has none; itself if it has no spectrum."""
    parted = {
        name: trace(functools.partial(_parted, program), like)
        for name, program in zip(Model._fields, model[:3], strict=False)
        if program is not None and names_in(program.jaxpr) & _SPECTRA
    }
    return model._replace(**parted) if parted else model  # type: ignore[arg-type]


def _parted(program: Program, x: Array) -> Array:
    (result,) = program.read(_Parter(), [_Varying(x)])
    return result.value if isinstance(result, _Varying) else result


def _parting(matrices: Array, eqn: JaxprEqn) -> Array:
    """What to add. Values only rise, so they stay in the domain of a logarithm or a root."""
    is_hermitian = eqn.primitive.name == "eigh"
    spectrum = decompose(
        decomposed(Node(eqn.primitive.name, None, eqn=eqn), matrices), is_hermitian
    )
    values, eps = spectrum.values, float(jnp.finfo(matrices.dtype).eps)
    size = jnp.max(jnp.abs(values), -1, keepdims=True)
    size = jnp.where(size > most_digits(eps), size, 1)  # a zero matrix has no scale of its own
    # Small values get smaller gaps, but well above the rounding error of the decomposition.
    gaps = size * jnp.sqrt(eps * jnp.maximum(jnp.abs(values) / size, eps ** (1 / 3)))
    last = values.ndim - 1
    rests = values - lax.cumsum(gaps, last, reverse=True)
    floors = lax.cummax(rests if is_hermitian else jnp.maximum(rests, 0), last, reverse=True)
    return spectrum.with_values(floors - rests)
