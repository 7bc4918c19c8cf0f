"""All rows of a lifted problem together: the scalar ones, and then each group of cones."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from nsjax.interior.cones import MatrixCones, NormCones
from nsjax.interior.scalar_rows import Face, Frame, Pair, ScalarRows
from nsjax.linear.system import Hessian, Jacobian, System
from nsjax.structure.lifted import Rows

Pairs = tuple[Pair, ...]
Frames = tuple[Frame, ...]
Faces = tuple[Face, ...]


def joined(parts: Iterable[Array]) -> Array:
    return jnp.concatenate(list(parts), -1)


def _sum(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def advanced(pairs: Pairs, change: Pairs, primal: Array, dual: Array) -> Pairs:
    """Move the slacks and the duals, each by its own step length."""

    def moved(values: ArrayTree, changes: ArrayTree, length: Array) -> Any:
        return jax.tree.map(lambda value, delta: value + length * delta, values, changes)

    return tuple(
        Pair(moved(old.slack, new.slack, primal), moved(old.dual, new.dual, dual))
        for old, new in zip(pairs, change, strict=True)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """Applies the methods of `ScalarRows` to every block, by the same names.

    Vectors hold one entry for each row.
    """

    rows: Rows
    low: Array
    high: Array

    @property
    def scalars(self) -> ScalarRows:
        return ScalarRows(self.low, self.high, two_sided=self.rows.hinges > 0)

    @property
    def members(self) -> list[Any]:
        dtype = self.low.dtype
        norms = [NormCones(*group, dtype) for group in self.rows.norms]
        matrices = [MatrixCones(*group, dtype) for group in self.rows.groups[len(norms) :]]
        return [self.scalars, *norms, *matrices]

    @property
    def degree(self) -> Array:
        """How many complementary pairs there are, and at least one."""
        return jnp.maximum(sum(block.degree for block in self.members), 1)

    @property
    def is_hinge(self) -> Array:
        """Which rows are part of the objective, or are switched off."""
        return jnp.pad(self.scalars.is_hinge, (0, self.rows.total - self.rows.scalars))

    def without_hinges(self, condition: Array) -> "Blocks":
        """If the condition holds, the constraints alone."""
        off = condition & self.scalars.is_hinge
        return Blocks(self.rows, jnp.where(off, 0, self.low), jnp.where(off, 0, self.high))

    def split(self, flat: Array) -> list[Array]:
        ends = np.cumsum([block.size for block in self.members[:-1]], dtype=int)
        return jnp.split(flat, ends, -1) if len(ends) else [flat]

    def _zip(self, *lists: Any) -> Iterator[tuple[Any, ...]]:
        """Each block, with its item of each list and its part of each vector."""
        parts = (self.split(item) if isinstance(item, jax.Array) else item for item in lists)
        return zip(self.members, *parts, strict=True)

    def central(self, rows: Array, mu: Array, least: Array) -> Pairs:
        return tuple(block.central(own, mu, least) for block, own in self._zip(rows))

    def multipliers(self, pairs: Pairs) -> Array:
        return joined(block.multipliers(pair) for block, pair in self._zip(pairs))

    def residual(self, pairs: Pairs, rows: Array) -> Array:
        return joined(block.residual(*own) for block, *own in self._zip(pairs, rows))

    def gap(self, pairs: Pairs) -> Array:
        return _sum(block.gap(pair) for block, pair in self._zip(pairs))

    def imbalance(self, pairs: Pairs, mu: Array) -> Array:
        worst = (block.imbalance(pair, mu) for block, pair in self._zip(pairs))
        return functools.reduce(jnp.maximum, worst)

    def barrier(self, slacks: Sequence[ArrayTree], mu: Array, weight: Array) -> Array:
        return _sum(block.barrier(slack, mu, weight) for block, slack in self._zip(slacks))

    def frames(self, pairs: Pairs) -> Frames:
        return tuple(block.scaling(pair) for block, pair in self._zip(pairs))

    def forward(self, frames: Sequence[Frame], rows: Array) -> Array:
        return joined(block.forward(*own) for block, *own in self._zip(frames, rows))

    def backward(self, frames: Sequence[Frame], rows: Array) -> Array:
        return joined(block.backward(*own) for block, *own in self._zip(frames, rows))

    def centring(
        self, pairs: Pairs, frames: Frames, guess: Pairs, mu: Array, trust: Array
    ) -> tuple[ArrayTree, ...]:
        return tuple(b.centring(*own, mu, trust) for b, *own in self._zip(pairs, frames, guess))

    def cost(self, rows: Array) -> Array:
        return self.scalars.cost(rows[: self.rows.scalars])

    def violations(self, rows: Array) -> Array:
        return joined(block.violations(own) for block, own in self._zip(rows))

    def duality_gap(self, rows: Array, multipliers: Array) -> Array:
        return _sum(block.duality_gap(*own) for block, *own in self._zip(rows, multipliers))

    def complementarity(self, faces: Faces, rows: Array, multipliers: Array) -> Array:
        return joined(b.complementarity(*own) for b, *own in self._zip(faces, rows, multipliers))

    def central_faces(self, rows: Array, multipliers: Array, mu: Array) -> Faces:
        return tuple(block.central_face(*own, mu) for block, *own in self._zip(rows, multipliers))

    def off_centre(self, faces: Faces, rows: Array, multipliers: Array, mu: Array) -> Array:
        return joined(b.off_centre(*own, mu) for b, *own in self._zip(faces, rows, multipliers))

    def step_lengths(
        self, pairs: Pairs, frames: Frames, change: Pairs, fraction: Any
    ) -> tuple[Array, Array]:
        """The primal and dual steps that go this fraction of the way to the boundary, up to 1."""
        blocking = [block.blocking(*own) for block, *own in self._zip(pairs, frames, change)]
        primal, dual = (functools.reduce(jnp.maximum, side) for side in zip(*blocking, strict=True))
        return fraction / jnp.maximum(primal, fraction), fraction / jnp.maximum(dual, fraction)

    def system(
        self, hessian: Hessian | None, jacobian: Jacobian, frames: Frames, floor: Array
    ) -> System:
        """The Newton system in these frames."""
        if self.rows.groups:
            cones = zip(self.members[1:], frames[1:], strict=True)
            jacobian = jacobian.turned([functools.partial(c.forward, frame) for c, frame in cones])
        stiffness, compliance = (joined(frame[i] for frame in frames) for i in (1, 2))
        return System(hessian, jacobian, stiffness, compliance, floor)

    def newton_direction(
        self,
        pairs: Pairs,
        frames: Frames,
        centring: ArrayTree,
        residual: Array,
        jacobian: Jacobian,
        solve: Callable[[Array], tuple[Array, Array, Array]],
    ) -> tuple[Array, Array, Pairs]:
        """The step, the change of the rows, and that of the pairs. `solve` takes the gaps."""
        offset = joined(block.offset(own) for block, own in self._zip(centring))
        step, change, moved = solve(-(self.forward(frames, residual) + offset))
        if self.rows.groups:
            moved = jacobian.push(step)
        each = self._zip(pairs, frames, centring, change, residual + moved)
        return step, moved, tuple(block.direction(*own) for block, *own in each)

    def faces(self, rows: Array, multipliers: Array, guess: Array) -> Faces:
        """`guess` is that of `ScalarRows.face`."""
        return tuple(block.face(*own, guess) for block, *own in self._zip(rows, multipliers))
