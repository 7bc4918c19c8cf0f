"""Change the singular values or the eigenvalues of a matrix, and keep its vectors.

JAX's derivative of the vectors is infinite where values repeat, as zeros do at low rank. That of
the whole matrix is finite, by the divided differences of Daleckii and Krein.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax


class Spectrum(NamedTuple):
    """The matrices `left @ diag(values) @ right`. The values are in descending order."""

    left: Array
    values: Array
    right: Array

    def with_values(self, values: Array) -> Array:
        """The matrices with other values. Further leading axes of those are kept."""
        scaled = self.left[(None,) * (values.ndim - self.values.ndim)] * _row(values, self.left)
        return _product(scaled, self.right[(None,) * (values.ndim - self.values.ndim)])


def decompose(matrices: Array, is_hermitian: bool) -> Spectrum:
    """The eigenvalue or the singular value decomposition."""
    if not is_hermitian:
        return Spectrum(*jnp.linalg.svd(matrices, full_matrices=False))
    values, vectors = jnp.linalg.eigh(matrices)
    return Spectrum(vectors[..., ::-1], values[..., ::-1], _adjoint(vectors[..., ::-1]))


def change_values(
    matrices: Array, spectrum: Spectrum, function: Callable[[Array], Array], is_hermitian: bool
) -> Array:
    """The matrices with `function(spectrum.values)`, which must treat equal values alike."""
    rates = jnp.broadcast_to(_rates(spectrum.values), spectrum.values.shape)
    changed, responses = jax.jvp(function, (spectrum.values,), (rates,))
    return _recomposed(is_hermitian, matrices, spectrum, changed, responses)


def _rates(values: Array) -> Array:
    """A way for the values to move that separates all ties, keeps their order, and leaves zero."""
    return jnp.arange(values.shape[-1], 0, -1, dtype=values.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recomposed(
    is_hermitian: bool, matrices: Array, spectrum: Spectrum, changed: Array, responses: Array
) -> Array:
    return spectrum.with_values(changed)


@_recomposed.defjvp
def _recomposed_jvp(
    is_hermitian: bool, primals: ArrayTree, tangents: ArrayTree
) -> tuple[Array, Array]:
    _, spectrum, changed, responses = primals
    (left, values, right), motion = spectrum, tangents[0]
    rates = jnp.broadcast_to(_rates(values), values.shape)
    # Closer than this, a difference quotient has fewer digits than the derivative at the tie.
    near = jnp.finfo(values.dtype).eps ** 0.5 * jnp.max(jnp.abs(values), -1, keepdims=True)

    def quotients(sign: int) -> Array:
        rise, run, tied_rise, tied_run = (
            a[..., :, None] + sign * a[..., None, :] for a in (changed, values, responses, rates)
        )
        apart = jnp.abs(run) > near[..., None]
        run = jnp.where(apart, run, jnp.where(tied_run == 0, 1, tied_run))
        return (jnp.where(apart, rise, tied_rise) / run).astype(left.dtype)

    on_right, on_left = _product(motion, _adjoint(right)), _product(_adjoint(left), motion)
    core = _product(_adjoint(left), on_right)
    turn = quotients(-1) * (core + _adjoint(core)) / 2
    if not is_hermitian:
        sums = quotients(1)
        turn += sums * (core - _adjoint(core)) / 2
        ratios = _row(jnp.diagonal(sums, axis1=-2, axis2=-1), left)
    change = _product(_product(left, turn), right) + spectrum.with_values(tangents[2])
    if left.shape[-2] > left.shape[-1]:
        change += _product((on_right - _product(left, core)) * ratios, right)
    elif right.shape[-1] > right.shape[-2]:
        change += _product(left * ratios, on_left - _product(core, right))
    return _recomposed(is_hermitian, *primals), change


def _row(values: Array, like: Array) -> Array:
    return values[..., None, :].astype(like.dtype)


def _adjoint(matrices: Array) -> Array:
    return jnp.conj(matrices).mT


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
