"""All rows of a lifted problem together: the scalar ones, and then each group of cones."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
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


def joined(parts: Iterable[Array]) -> Array:
    return jnp.concatenate(list(parts), -1)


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
    """Applies the methods of `ScalarRows` to every block. Vectors hold one entry for each row."""

    rows: Rows
    low: Array
    high: Array

    @property
    def scalars(self) -> ScalarRows:
        return ScalarRows(self.low, self.high, two_sided=self.rows.hinges > 0)

    @property
    def members(self) -> list[Any]:
        dtype = self.low.dtype
        norms = [NormCones(count, length, dtype) for count, length in self.rows.norms]
        matrices = [MatrixCones(count, order**2, dtype) for count, order in self.rows.matrices]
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

    def each(self, method: str, *lists: Any, **shared: Any) -> tuple[Any, ...]:
        """Call a method of every block, with its item of each list or its part of each vector."""
        lists = tuple(self.split(item) if isinstance(item, jax.Array) else item for item in lists)
        calls = zip(self.members, *lists, strict=True)
        return tuple(getattr(block, method)(*own, **shared) for block, *own in calls)

    def vector(self, method: str, *lists: Any, **shared: Any) -> Array:
        return joined(self.each(method, *lists, **shared))

    def total(self, method: str, *lists: Any, **shared: Any) -> Array:
        return functools.reduce(jnp.add, self.each(method, *lists, **shared))

    def step_lengths(
        self, pairs: Pairs, frames: Frames, change: Pairs, fraction: Any
    ) -> tuple[Array, Array]:
        """The primal and dual steps that go this fraction of the way to the boundary, up to 1."""
        blocking = zip(*self.each("blocking", pairs, frames, change), strict=True)
        primal, dual = (functools.reduce(jnp.maximum, sides) for sides in blocking)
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
        gaps = -(self.vector("forward", frames, residual) + self.vector("offset", centring))
        step, change, moved = solve(gaps)
        if self.rows.groups:
            moved = jacobian.push(step)
        return (
            step,
            moved,
            self.each("direction", pairs, frames, centring, change, residual + moved),
        )

    def faces(self, rows: Array, multipliers: Array, guess: Array) -> tuple[Face, ...]:
        """`guess` is that of `ScalarRows.face`."""
        return self.each("face", rows, multipliers, [guess] * len(self.members))
