"""Second-order and semidefinite cones, with the scaling of Nesterov and Todd (1997).

Minus the rows must lie in the cone, and so must their multipliers. Both cones are Jordan algebras,
so all but the product, the scaling and the spectrum is shared. The methods are those of
`ScalarRows`. A pair holds one cone a row.
"""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from chex import ArrayDType
from jax import Array, lax

from nsjax.core.linear import inner, norm
from nsjax.core.symmetric import Packing, packing
from nsjax.interior.scalar_rows import WEAK, Face, Frame, Pair
from nsjax.linear.indexing import fetch


class _Turn(NamedTuple):
    """The scaling, and the point to which it takes both the slack and the dual."""

    matrix: Any
    centre: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Cones(abc.ABC):
    """`count` cones of `length` rows each."""

    count: int  # type: ignore[assignment]
    length: int
    dtype: ArrayDType

    @property
    @abc.abstractmethod
    def identity(self) -> Array: ...
    @abc.abstractmethod
    def _product(self, a: Array, b: Array) -> Array: ...
    @abc.abstractmethod
    def _quotient(self, value: Array, centre: Array) -> Array: ...
    @abc.abstractmethod
    def _inverse(self, point: Array) -> Array: ...
    @abc.abstractmethod
    def _log_determinant(self, point: Array) -> Array: ...
    @abc.abstractmethod
    def _lowest(self, point: Array) -> Array: ...
    @abc.abstractmethod
    def _relative(self, change: Array, centre: Array) -> Array: ...
    @abc.abstractmethod
    def _scaling(self, pair: Pair) -> _Turn: ...
    @abc.abstractmethod
    def _scaled(self, frame: Frame, change: Pair) -> tuple[Array, Array]: ...
    @abc.abstractmethod
    def _spectrum(self, point: Array) -> tuple[Any, Array, Array, Array]: ...
    @abc.abstractmethod
    def _turned(self, matrix: Any, values: Array, back: bool) -> Array: ...

    @property
    def size(self) -> int:
        return self.count * self.length

    @property
    def degree(self) -> Array:
        return self.count * jnp.sum(self.identity)

    def _split(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], self.count, self.length)

    def central(self, rows: Array, mu: Array, least: Array) -> Pair:
        slack = -self._split(rows)
        slack = slack + jnp.maximum(least - self._lowest(slack), 0)[:, None] * self.identity
        return Pair(slack, mu * self._inverse(slack))

    def multipliers(self, pair: Pair) -> Array:
        return pair.dual.ravel()

    def residual(self, pair: Pair, rows: Array) -> Array:
        return rows + pair.slack.ravel()

    def gap(self, pair: Pair) -> Array:
        return jnp.sum(pair.slack * pair.dual)

    def imbalance(self, pair: Pair, mu: Array) -> Array:
        return jnp.max(jnp.abs(inner(pair.slack, pair.dual) / jnp.sum(self.identity) - mu))

    def barrier(self, slack: Array, mu: Array, weight: Array) -> Array:
        return -mu * jnp.sum(self._log_determinant(slack))

    def scaling(self, pair: Pair) -> Frame:
        ones = jnp.ones(self.size, self.dtype)
        return Frame(self._scaling(pair), ones, ones)

    def forward(self, frame: Frame, rows: Array) -> Array:
        return self._turned(frame.turn.matrix, self._split(rows), False).reshape(rows.shape)

    def backward(self, frame: Frame, rows: Array) -> Array:
        return self._turned(frame.turn.matrix, self._split(rows), True).reshape(rows.shape)

    def centring(self, pair: Pair, frame: Frame, guess: Pair, mu: Array, trust: Array) -> Array:
        centre = frame.turn.centre
        second = trust * self._product(*self._scaled(frame, guess))
        return self._quotient(mu * self.identity - second, centre) - centre

    def offset(self, centring: Array) -> Array:
        return centring.ravel()

    def direction(
        self, pair: Pair, frame: Frame, centring: Array, change: Array, unmet: Array
    ) -> Pair:
        return Pair(-self._split(unmet), self._split(self.backward(frame, change)))

    def blocking(self, pair: Pair, frame: Frame, change: Pair) -> tuple[Array, Array]:
        both = self._relative(jnp.stack(self._scaled(frame, change)), frame.turn.centre)
        primal, dual = jnp.max(-self._lowest(both), axis=1, initial=0)
        return primal, dual

    def violations(self, rows: Array) -> Array:
        return jnp.repeat(jnp.maximum(-self._lowest(-self._split(rows)), 0), self.length)

    def duality_gap(self, rows: Array, multipliers: Array) -> Array:
        return jnp.sum(jnp.abs(inner(self._split(rows), self._split(multipliers))))

    def face(self, rows: Array, multipliers: Array, guess: Array) -> Face:
        """Split `multipliers + rows` into a multiplier and a slack that complement each other."""
        matrix, left, right, on_diagonal = self._spectrum(self._split(multipliers + rows))
        weak = WEAK * jnp.finfo(self.dtype).eps  # such an eigenvalue counts as a slack
        left, right = (jnp.where(jnp.abs(side) < weak, -weak, side) for side in (left, right))
        norms = ((jnp.abs(left) + jnp.abs(right)) / 2).ravel()
        positive = ((jnp.maximum(left, 0) + jnp.maximum(right, 0)) / 2).ravel()
        stiffness = positive / norms
        frame = Frame(_Turn(matrix, left), stiffness, 1 - stiffness)
        dual, slack = (jnp.maximum(sign * left * on_diagonal, 0).ravel() for sign in (1, -1))
        gaps = stiffness * (self.forward(frame, rows) + slack)
        return Face(frame, self.backward(frame, dual), gaps, norms, norms)

    def complementarity(self, face: Face, rows: Array, multipliers: Array) -> Array:
        both = self._product(self._split(rows), self._split(multipliers)).ravel()
        return self.forward(face.frame, both) / face.norms

    def central_face(self, rows: Array, multipliers: Array, mu: Array) -> Face:
        """On the central path the multiplier and the slack share the frame of their difference."""
        matrix, left, right, _ = self._spectrum(self._split(multipliers + rows))

        def split(side: Array) -> tuple[Array, Array]:
            larger = (jnp.abs(side) + jnp.sqrt(side**2 + 4 * mu)).ravel() / 2
            is_dual = side.ravel() > 0
            return jnp.where(is_dual, larger, mu / larger), jnp.where(is_dual, mu / larger, larger)

        dual, slack = ((a + b) / 2 for a, b in zip(split(left), split(right), strict=True))
        norms = dual + slack
        frame = Frame(_Turn(matrix, left), dual / norms, slack / norms)
        return Face(frame, multipliers, rows, mu / norms, norms)

    def off_centre(self, face: Face, rows: Array, multipliers: Array, mu: Array) -> Array:
        both = self._product(self._split(rows), self._split(multipliers)) + mu * self.identity
        return self.forward(face.frame, both.ravel()) / face.norms


class NormCones(Cones):
    """Rows (t, v) with `norm(v) <= t`."""

    @property
    def identity(self) -> Array:
        return jnp.eye(1, self.length, dtype=self.dtype)

    def _product(self, a: Array, b: Array) -> Array:
        return _joined(inner(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:])

    def _quotient(self, value: Array, centre: Array) -> Array:
        head = inner(_mirrored(centre), value) / _determinant(centre)
        return _joined(head, (value[:, 1:] - head[:, None] * centre[:, 1:]) / centre[:, :1])

    def _inverse(self, point: Array) -> Array:
        return _mirrored(point) / _determinant(point)[:, None]

    def _log_determinant(self, point: Array) -> Array:
        return jnp.log(point[:, 0] ** 2 - inner(point[:, 1:], point[:, 1:])) / 2

    def _lowest(self, point: Array) -> Array:
        return point[..., 0] - norm(point[..., 1:])

    def _relative(self, change: Array, centre: Array) -> Array:
        size = jnp.sqrt(_determinant(centre))[:, None]
        return _boosted(_mirrored(centre) / size, 1 / size, change)

    def _scaling(self, pair: Pair) -> _Turn:
        sizes = [jnp.sqrt(_determinant(point))[:, None] for point in pair]
        slack, dual = (point / size for point, size in zip(pair, sizes, strict=True))
        axis = (_mirrored(slack) + dual) / jnp.sqrt(2 + 2 * inner(slack, dual))[:, None]
        matrix = axis, jnp.sqrt(sizes[1] / sizes[0])
        return _Turn(matrix, _boosted(axis, matrix[1], pair.slack))

    def _scaled(self, frame: Frame, change: Pair) -> tuple[Array, Array]:
        axis, factor = frame.turn.matrix
        return _boosted(axis, factor, change.slack), _boosted(
            _mirrored(axis), 1 / factor, change.dual
        )

    def _spectrum(self, point: Array) -> tuple[Any, Array, Array, Array]:
        """In the frame, the first two entries lie along the two eigenvectors."""
        length, place = norm(point[:, 1:])[:, None], jnp.arange(self.length)[None]
        sign = jnp.where(point[:, 1:2] < 0, -1, 1).astype(self.dtype)
        mirror = point[:, 1:] / jnp.where(length > 0, length, 1) + sign * (
            place[:, 1:] == 1
        ).astype(self.dtype)
        first, second = point[:, :1] - sign * length, point[:, :1] + sign * length
        left, right = jnp.where(place == 1, second, first), jnp.where(place == 0, first, second)
        return (
            (mirror / norm(mirror)[:, None],),
            left,
            right,
            (place < 2).astype(self.dtype) / 2**0.5,
        )

    def _turned(self, matrix: Any, values: Array, back: bool) -> Array:
        if len(matrix) == 2:
            return _boosted(matrix[0], matrix[1], values)
        mirror = jnp.broadcast_to(matrix[0], values[..., 1:].shape)

        def reflect(v: Array) -> Array:
            return _joined(
                v[..., 0], v[..., 1:] - 2 * inner(mirror, v[..., 1:])[..., None] * mirror
            )

        def rotate(v: Array) -> Array:
            head = jnp.stack([v[..., 0] + v[..., 1], v[..., 0] - v[..., 1]], -1) / 2**0.5
            return jnp.concatenate([head, v[..., 2:]], -1)

        return reflect(rotate(values)) if back else rotate(reflect(values))


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[..., None], tail], -1)


def _mirrored(point: Array) -> Array:
    return _joined(point[..., 0], -point[..., 1:])


def _determinant(point: Array) -> Array:
    length = norm(point[..., 1:])
    return (point[..., 0] - length) * (point[..., 0] + length)


def _boosted(axis: Array, factor: Array, values: Array) -> Array:
    """The hyperbolic rotation that takes the identity to `axis`, times a factor."""
    axis = jnp.broadcast_to(axis, values.shape)
    along = inner(axis[..., 1:], values[..., 1:])
    tail = (
        values[..., 1:] + (values[..., 0] + along / (1 + axis[..., 0]))[..., None] * axis[..., 1:]
    )
    return jnp.broadcast_to(factor, values.shape) * _joined(
        axis[..., 0] * values[..., 0] + along, tail
    )


class MatrixCones(Cones):
    """Symmetric matrices with no negative eigenvalue, each packed into one triangle."""

    @property
    def _packing(self) -> Packing:
        return packing(math.isqrt(2 * self.length))

    @property
    def identity(self) -> Array:
        return jnp.asarray(self._packing.is_diagonal[None], self.dtype)

    def _square(self, flat: Array) -> Array:
        return self._packing.unpack(flat)

    def _flat(self, matrices: Array) -> Array:
        return self._packing.pack((matrices + matrices.mT) / 2)

    def _sides(self, values: Array) -> tuple[Array, Array]:
        """For each entry of a matrix, the value for its row and that for its column."""
        return fetch(values, self._packing.rows), fetch(values, self._packing.columns)

    def _diagonal(self, flat: Array) -> Array:
        return fetch(flat, self._packing.places.diagonal())

    def _product(self, a: Array, b: Array) -> Array:
        return self._flat(_times(self._square(a), self._square(b)))

    def _quotient(self, value: Array, centre: Array) -> Array:
        return 2 * value / jnp.add(*self._sides(self._diagonal(centre)))

    def _inverse(self, point: Array) -> Array:
        return self._flat(jnp.linalg.inv(self._square(point)))

    def _log_determinant(self, point: Array) -> Array:
        return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(self._square(point)), 0, 1, 2))

    def _lowest(self, point: Array) -> Array:
        return jnp.linalg.eigvalsh(self._square(point))[..., 0]

    def _relative(self, change: Array, centre: Array) -> Array:
        return change * lax.rsqrt(jnp.multiply(*self._sides(self._diagonal(centre))))[None]

    def _scaling(self, pair: Pair) -> _Turn:
        slack, dual = jnp.linalg.cholesky(self._square(jnp.stack(pair)))
        left, values, right = jnp.linalg.svd(_times(dual.mT, slack))
        roots = jnp.sqrt(values)[:, :, None]
        matrix = _times(left.mT, dual.mT) / roots, _times(right, slack.mT) / roots
        return _Turn(matrix, self._sides(values)[0] * self.identity)

    def _scaled(self, frame: Frame, change: Pair) -> tuple[Array, Array]:
        slack, dual = (
            self._turned((m,), c, False) for m, c in zip(frame.turn.matrix, change, strict=True)
        )
        return slack, dual

    def _spectrum(self, point: Array) -> tuple[Any, Array, Array, Array]:
        values, vectors = jnp.linalg.eigh(self._square(point))
        return (vectors.mT,), *self._sides(values), self.identity

    def _turned(self, matrix: Any, values: Array, back: bool) -> Array:
        turn = matrix[0].mT if back else matrix[0]
        highest = lax.Precision.HIGHEST
        half = jnp.einsum("...kij,klj->...kil", self._square(values), turn, precision=highest)
        return self._packing.pack(jnp.einsum("...kil,kmi->...klm", half, turn, precision=highest))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
