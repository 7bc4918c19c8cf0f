"""Atoms of eigenvalues and singular values, as semidefinite cones.

The sum of the k largest eigenvalues of M is the least `k * t + trace(Z)` over t and Z, where Z and
`Z + t I - M` are positive semidefinite (Alizadeh, 1995). The nuclear norm of X is the least half
trace of a positive semidefinite `[[V, X], [X', W]]` (Fazel, Hindi and Boyd, 2001).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus import primitives
from nsjax.core.matrix_functions import change_values, decompose
from nsjax.core.symmetric import packing
from nsjax.structure.atoms import ranks
from nsjax.structure.atoms.ranks import Of, Ranks
from nsjax.structure.atoms.smooth import is_guard
from nsjax.structure.atoms.sorts import Sorted
from nsjax.structure.curvature import Context, is_entrywise_call, is_uniform
from nsjax.structure.graph import Node, ancestors, replay
from nsjax.structure.leftovers import obstacles
from nsjax.structure.tape import Atom, Tape

_ENTRYWISE = primitives.SMOOTH_ELEMENTWISE | primitives.ROOTS | {"convert_element_type"}


def spectral_function(node: Node, context: Context) -> Atom | None:
    """A convex function of eigenvalues or singular values."""
    return ranks.atom_of(_SPECTRA, node, context)


def smooth_trace(node: Node, context: Context) -> Atom | None:
    """`g(eigvalsh(M)).sum()` for a smooth g, such as a logarithm or an entropy.

    It is smooth, but JAX's second derivative divides by the gaps between eigenvalues. In a frozen
    basis of eigenvectors, the sum of g over the diagonal has the right value and gradient, and the
    entries beside it supply the rest of the Hessian (Lewis and Sendov, 2001).
    """
    if node.name != "reduce_sum" or not node.is_real:
        return None
    (terms,), axes = node.inputs, tuple(node.params["axes"])

    def is_link(x: Node) -> bool:
        is_smooth = x.name in _ENTRYWISE or is_guard(x) or is_entrywise_call(x)
        is_alike = all(y.shape == terms.shape if y.varies else is_uniform(y) for y in x.inputs)
        return is_smooth and is_alike and not x.rounds and (is_guard(x) or not obstacles(x))

    chain = ancestors([terms], lambda x: x.moving[is_guard(x) :] if is_link(x) else ())
    values, *others = (x for x in chain if not is_link(x))
    if others or (values.name, values.position) != ("eigh", 1) or len(terms.shape) - 1 not in axes:
        return None
    tests = ancestors([terms], lambda x: () if x is values else x.moving)
    if values is terms or any(x.eqn is None or x.shape != terms.shape for x in tests):
        return None

    def term(eigenvalues: Array) -> Array:
        return replay(terms, {values: eigenvalues})

    def slope(eigenvalues: Array) -> Array:
        return jax.jvp(term, (eigenvalues,), (jnp.ones_like(eigenvalues),))[1]

    def lift(_: Tape, matrices: Array) -> Array:
        matrices = decomposed(values, matrices)
        found, basis = jnp.linalg.eigh(lax.stop_gradient(matrices))
        turned = jnp.conj(basis).mT @ matrices @ basis
        slopes, bends = lax.stop_gradient(jax.jvp(slope, (found,), (jnp.ones_like(found),)))
        gaps, rises = (a[..., None] - a[..., None, :] for a in (found, slopes))
        means, eps = (bends[..., None] + bends[..., None, :]) / 2, jnp.finfo(gaps.dtype).eps
        # Over a gap this small the quotient is mostly rounding, and the mean of g" is better.
        is_tied = jnp.abs(gaps) <= eps ** (1 / 3) * jnp.abs(found[..., None])
        is_tied |= jnp.abs(rises) + jnp.abs(gaps * means) <= eps**0.5 * jnp.abs(slopes[..., None])
        quotients = jnp.where(is_tied, means, rises / jnp.where(is_tied, 1, gaps))
        beside = jnp.real(jnp.tril(turned * jnp.conj(turned), -1)).astype(quotients.dtype)
        diagonal = jnp.real(jnp.diagonal(turned, 0, -2, -1))
        return jnp.sum(term(diagonal) + jnp.sum(quotients * beside, -1), axes)

    return Atom("", values.inputs, lift, curved=True)


def decomposed(node: Node, matrices: Array) -> Array:
    """The matrices that a node really decomposes. `eigh` reads only one of their triangles."""
    if node.name != "eigh":
        return matrices
    is_read = np.tri(matrices.shape[-1], dtype=bool)
    is_read = np.broadcast_to(is_read if node.params["lower"] else is_read.T, matrices.shape)
    mirrored = jnp.where(is_read, matrices, jnp.conj(matrices).mT)
    return (mirrored + jnp.conj(mirrored).mT) / 2 if jnp.iscomplexobj(matrices) else mirrored


def _sums(tape: Tape, found: Ranks, matrices: Array, side: int, counts: Sequence[int]) -> Array:
    matrices, copies = decomposed(found.maker, matrices), 1
    if jnp.iscomplexobj(matrices):  # a real matrix with the same spectrum, twice over
        matrices = jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        copies = 2
    is_singular = found.of is Of.SINGULAR_VALUES

    def total(count: int) -> Array:
        if count == found.total and not (is_singular and count == 1):
            return (
                (_nuclear_norm(tape, matrices) if is_singular else _trace(matrices)) * side / copies
            )
        symmetric = _dilated(matrices) if is_singular else side * matrices
        if count == 1:
            return _largest(tape, symmetric)
        return _ky_fan(tape, symmetric, copies * count) / copies

    return jnp.stack([total(count) for count in counts], -1)


def _largest(tape: Tape, matrices: Array) -> Array:
    shape, dtype = matrices.shape[:-2], matrices.dtype
    level = tape.variable(shape, dtype, lambda: jnp.linalg.eigvalsh(matrices)[..., -1])
    tape.semidefinite(_shifted(-matrices, level))
    return level


def _ky_fan(tape: Tape, matrices: Array, count: int) -> Array:
    def threshold() -> Array:
        values = jnp.linalg.eigvalsh(matrices)
        return (values[..., -count] + values[..., -count - 1]) / 2

    def positive_part() -> Array:
        values, vectors = jnp.linalg.eigh(_shifted(matrices, -level))
        return _composed(vectors, jnp.maximum(values, 0))

    level = tape.variable(matrices.shape[:-2], matrices.dtype, threshold)
    excess = _symmetric_variable(tape, matrices, matrices.shape[-1], positive_part)
    tape.semidefinite(excess)
    tape.semidefinite(_shifted(excess - matrices, level))
    return count * level + _trace(excess)


def _nuclear_norm(tape: Tape, matrices: Array) -> Array:
    def modulus(of: Array) -> Array:
        def value() -> Array:
            vectors, values, _ = jnp.linalg.svd(of, full_matrices=False)
            return _composed(vectors, values)

        return _symmetric_variable(tape, of, of.shape[-2], value)

    left, right = modulus(matrices), modulus(matrices.mT)
    tape.semidefinite(jnp.block([[left, matrices], [matrices.mT, right]]))
    return (_trace(left) + _trace(right)) / 2


def _composed(vectors: Array, values: Array) -> Array:
    """Only the trace has its true derivative, as the vectors of a repeated value have none."""
    vectors = lax.stop_gradient(vectors)
    return (vectors * values[..., None, :]) @ vectors.mT


def _symmetric_variable(tape: Tape, like: Array, order: int, value: Callable[[], Array]) -> Array:
    """Symmetric matrices, one for each in `like`, whose lower triangles are new variables."""
    rows, columns, places = packing(order)
    shape = (*like.shape[:-2], len(rows))
    triangles = tape.variable(shape, like.dtype, lambda: value()[..., rows, columns])
    return jnp.take(triangles, places, -1, mode="clip")


def _dilated(matrices: Array) -> Array:
    """Symmetric matrices whose eigenvalues are the singular values, their negatives, and zeros."""
    rows, columns = matrices.shape[-2:]
    corner = jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, columns), (rows, 0)])
    return corner + corner.mT


def _shifted(matrices: Array, level: Array) -> Array:
    """`matrices + level * I`, spelled so that only the diagonal is seen to depend on the level."""
    order, batch = matrices.shape[-1], matrices.shape[:-2]
    column = jnp.broadcast_to(level[..., None, None], (*batch, order, 1))
    rows = jnp.pad(column, [(0, 0)] * (len(batch) + 1) + [(0, order)]).reshape(*batch, -1)
    return matrices + rows[..., : order**2].reshape(matrices.shape)


def _trace(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], -1)[..., :: matrices.shape[-1] + 1].sum(-1)


def _name(found: Ranks, count: int) -> str:
    if count == 1:
        return "largest eigenvalue"
    return (
        "nuclear norm" if count == found.total else f"sum of the {count} largest {found.of.value}"
    )


def _rows(found: Ranks) -> int:
    *batch, rows, columns = found.source.shape
    return math.prod(batch) * (rows + columns) ** 2


_SPECTRA = ranks.Family((Of.EIGENVALUES, Of.SINGULAR_VALUES), _name, _rows, _sums)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spectral:
    """The sum of the weights times the eigenvalues or the singular values, in descending order.

    Attributes:
        weights: The first belongs to the largest value.
        is_hermitian: Whether they are eigenvalues.
        is_complex: Whether the operand has a last axis of real and imaginary parts.
    """

    weights: Array
    is_hermitian: bool = dataclasses.field(metadata={"static": True})
    is_complex: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_convex(self) -> Array:
        return self._of_values.is_convex

    @property
    def _of_values(self) -> Sorted:
        return Sorted(self.weights, self.of_lengths)

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * self.descending(u))

    def descending(self, u: Array) -> Array:
        return decompose(self._matrices(u), self.is_hermitian).values

    @property
    def of_lengths(self) -> bool:
        return not self.is_hermitian

    def prox(self, u: Array, step: Array) -> Array:
        """The vectors are kept, by von Neumann's trace inequality."""
        matrices, pool = self._matrices(u), functools.partial(self._of_values.pool, step=step)
        spectrum = decompose(matrices, self.is_hermitian)
        found = change_values(matrices, spectrum, pool, self.is_hermitian)
        return jnp.stack([found.real, found.imag], -1) if self.is_complex else found

    def dual(self, v: Array, step: Array) -> Array:
        return v - self.prox(v, jnp.ones_like(step))  # Moreau's identity for a homogeneous function

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)

    def _matrices(self, u: Array) -> Array:
        return lax.complex(u[..., 0], u[..., 1]) if self.is_complex else u
