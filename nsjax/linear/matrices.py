"""The Jacobian and the Hessian, stored as a band with a dense border."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.core.linear import matmul, matvec, vecmat
from nsjax.linear.colouring import SMALL
from nsjax.linear.indexing import collect, fetch, total
from nsjax.linear.system import LinearMap, static

if TYPE_CHECKING:
    from nsjax.linear.condensed import BandedOrdering


def product(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if max(left.size, right.size) < SMALL and min(left.size, right.size):
        return matmul(left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BandJacobian:
    """The derivatives of the problem's rows.

    Attributes:
        narrow: The entries at `ordering.columns`.
        dense: One row for each dense variable.
        wide: For each wide row, its entries in the band's variables.
        ordering: The ordering.
    """

    narrow: Array
    dense: Array
    wide: Array
    ordering: "BandedOrdering" = static()

    def push(self, step: Array) -> Array:
        ordering = self.ordering
        band, dense = step[: ordering.banded], step[ordering.banded :]
        change = vecmat(dense, self.dense) if ordering.dense else 0
        if ordering.banded:
            change = change + total(self.narrow * fetch(band, ordering.columns))
        if len(ordering.wide):
            change = change + collect(matvec(self.wide, band), ordering.wide, self.dense.shape[1])
        return jnp.asarray(change)

    def pull(self, weights: Array) -> Array:
        ordering = self.ordering
        dense = matvec(self.dense, weights)
        if not ordering.banded:
            return dense
        band = collect(
            (self.narrow * weights[None]).ravel(), ordering.columns.ravel(), ordering.banded
        )
        if len(ordering.wide):
            band = band + vecmat(fetch(weights, ordering.wide), self.wide)
        return jnp.concatenate([band, dense])

    def scaled(self, rows: Array, columns: Array) -> "BandJacobian":
        ordering = self.ordering
        band, dense = columns[: ordering.banded], columns[ordering.banded :]
        return BandJacobian(
            self.narrow * rows[None] * fetch(band, ordering.columns),
            self.dense * rows[None] * dense[:, None],
            self.wide * fetch(rows, ordering.wide)[:, None] * band[None],
            ordering,
        )

    def mixed(self, mixing: Array) -> "BandJacobian":
        """The same for dense variables that move along the rows of `mixing`."""
        return dataclasses.replace(self, dense=product(mixing, self.dense))

    def turned(self, turns: Sequence[LinearMap]) -> "BandJacobian":
        def turn(columns: Array) -> Array:
            if not len(columns):
                return columns
            scalars, *groups = jnp.split(columns, np.array(self.ordering.groups), -1)
            cones = (apply(group) for apply, group in zip(turns, groups, strict=True))
            return jnp.concatenate([scalars, *cones], -1)

        return dataclasses.replace(self, narrow=turn(self.narrow), dense=turn(self.dense))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class BandHessian:
    """A symmetric matrix.

    Attributes:
        band: For each of the band's variables, the entries on either side of the diagonal.
        dense: The whole row of each dense variable.
    """

    band: Array
    dense: Array

    @property
    def diagonal(self) -> Array:
        size, width = self.band.shape
        on_diagonal = jnp.eye(len(self.dense), dtype=bool)
        dense = jnp.sum(jnp.where(on_diagonal, self.dense[:, size:], 0), 1)
        return jnp.concatenate([self.band[:, width // 2], dense])

    def push(self, step: Array) -> Array:
        size = len(self.band)
        dense = matvec(self.dense, step)
        if not size:
            return dense
        band = total(self.band * self._neighbours(step), 1) + vecmat(
            step[size:], self.dense[:, :size]
        )
        return jnp.concatenate([band, dense])

    def scaled(self, factor: Array, columns: Array) -> "BandHessian":
        size = len(self.band)
        return BandHessian(
            factor * self.band * columns[:size, None] * self._neighbours(columns),
            factor * self.dense * columns[size:, None] * columns[None],
        )

    def mixed(self, mixing: Array) -> "BandHessian":
        """As `BandJacobian.mixed`."""
        size, rows = len(self.band), product(mixing, self.dense)
        corner = product(rows[:, size:], mixing.T)
        return BandHessian(self.band, jnp.concatenate([rows[:, :size], corner], 1))

    def _neighbours(self, vector: Array) -> Array:
        size, width = self.band.shape
        padded = jnp.pad(vector[:size], width // 2)
        return jax.vmap(lambda k: lax.dynamic_slice(padded, (k,), (size,)), 0, 1)(jnp.arange(width))
