"""Gram-Schmidt on a few columns, and how much it enlarges their rounding errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, positive, vecmat
from nsjax.core.trees import set_row
from nsjax.runtime.kernel import one_kernel

# Gram-Schmidt reads the matrix four times for each column, which bounds the columns worth it.
MOST_COLUMNS = 64
# A column counts as dependent on the others if they leave this many units of rounding of it.
_DEPENDENT = 1.5


class Orthogonalised(NamedTuple):
    """A change of variables.

    Attributes:
        mixing: Its rows are combinations of the columns that are orthonormal, or else dependent.
        unmixing: Its inverse.
        growth: For each combination, its terms' size over its own; 1 for a dependent column.
    """

    mixing: Array
    unmixing: Array
    growth: Array


def orthogonalise(columns: Array, eps: Array | float) -> Orthogonalised:
    """Gram-Schmidt, twice for each column. They are given as rows.

    The column with the most left of it goes next. In the given order a few columns of a wide matrix
    could be nearly dependent by chance, and cast doubt on a matrix that is well conditioned.
    """
    count, lengths = len(columns), norm(columns)
    identity = jnp.eye(count, dtype=columns.dtype)

    def next_column(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, mixing, unmixing, growth, remaining = state
        i = jnp.argmax(remaining)

        def project(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = matvec(basis, state[0])
            return state[0] - vecmat(shares, basis), state[1] + shares

        rest, shares = lax.fori_loop(0, 2, project, (columns[i], jnp.zeros_like(lengths)))
        recipe = identity[i] - vecmat(shares, mixing)
        spent, left = inner(jnp.abs(recipe), lengths), norm(rest)
        independent = left > _DEPENDENT * eps * spent
        size = jnp.where(independent, left, positive(spent))
        rows = jnp.where(independent, rest / size, 0), recipe / size, shares + size * identity[i]
        remaining = remaining - (matvec(columns, rows[0]) / positive(lengths)) ** 2
        done = (*rows, spent / size, -jnp.inf * size)
        return set_row((basis, mixing, unmixing, growth, remaining), i, done)

    start = jnp.zeros_like(columns), 0 * identity, 0 * identity, 0 * lengths, 1 + 0 * lengths
    return Orthogonalised(*one_kernel(lambda: lax.fori_loop(0, count, next_column, start))[1:4])
