"""The record that atoms write while a program is evaluated in its lifted form."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayDType
from jax import Array

from nsjax.structure.graph import Node


@dataclasses.dataclass
class Tape:
    """Hands out the new variables, and collects the rows that tie them to the program.

    Attributes:
        extra: The new variables. If None, each takes the value that the program itself gives it.
        stand_ins: The values of the hinges; zero if None.
        is_outer: Whether the objective is linear in the present atom, and nothing else uses it.
        is_faithful: Whether atoms are to add what a solve can do without.
        has_rest: Whether some atom has asked that.
        variables: The new variables so far.
        hinges: Each array c with the slope `low` of `max(low * c, c)`.
        inequalities: Arrays that must not be positive.
        equalities: Arrays that must be zero.
        norms: Arrays with rows (t, v) that must have `norm(v) <= t`.
        matrices: Stacks of symmetric matrices that must be positive semidefinite.
    """

    extra: Array | None = None
    stand_ins: Sequence[Array] | None = None
    is_outer: bool = False
    is_faithful: bool = False
    has_rest: bool = False
    variables: list[Array] = dataclasses.field(default_factory=list)
    hinges: list[tuple[Array, float]] = dataclasses.field(default_factory=list)
    inequalities: list[Array] = dataclasses.field(default_factory=list)
    equalities: list[Array] = dataclasses.field(default_factory=list)
    norms: list[Array] = dataclasses.field(default_factory=list)
    matrices: list[Array] = dataclasses.field(default_factory=list)

    def wants_rest(self) -> bool:
        """Whether to add a part that vanishes at a solution, for the check and the derivative."""
        self.has_rest = True
        return self.is_faithful

    def variable(
        self, shape: tuple[int, ...], dtype: ArrayDType, value: Callable[[], Array]
    ) -> Array:
        """A new variable that stands for `value()`."""
        if self.extra is None:
            fresh = value()
        else:
            start = sum(variable.size for variable in self.variables)
            fresh = self.extra[start : start + math.prod(shape)].reshape(shape).astype(dtype)
        self.variables.append(fresh)
        return fresh

    def hinge(self, switch: Array, low: float = 0.0) -> Array:
        """`max(low * switch, switch)`. An outer one needs no variable."""
        if not self.is_outer:
            level = self.variable(
                switch.shape, switch.dtype, lambda: jnp.maximum(low * switch, switch)
            )
            self.inequalities += [switch - level, low * switch - level if low else -level]
            return level
        self.hinges.append((switch, low))
        if self.stand_ins is None:
            return jnp.zeros(switch.shape, switch.dtype)
        return self.stand_ins[len(self.hinges) - 1]

    def peak(self, branches: Sequence[Array], axes: tuple[int, ...]) -> Array:
        """The largest entry of all the branches along the axes."""
        first = branches[0]
        kept = tuple(n for axis, n in enumerate(first.shape) if axis not in axes)
        level = self.variable(
            kept, first.dtype, lambda: jnp.max(jnp.stack([jnp.max(b, axes) for b in branches]), 0)
        )
        self.inequalities += [branch - jnp.expand_dims(level, axes) for branch in branches]
        return level

    def norm(self, vectors: Array) -> Array:
        """The Euclidean length along the last axis."""
        if vectors.shape[-1] == 1:
            return self.hinge(vectors[..., 0], -1.0)
        level = self.variable(
            vectors.shape[:-1], vectors.dtype, lambda: jnp.sqrt(jnp.sum(vectors**2, -1))
        )
        rows = jnp.concatenate([level[..., None], vectors], -1)
        self.norms.append(rows.reshape(-1, rows.shape[-1]))
        return level

    def semidefinite(self, matrices: Array) -> None:
        """Require symmetric matrices to be positive semidefinite."""
        self.matrices.append(matrices.reshape(-1, *matrices.shape[-2:]))

    def define(self, value: Array) -> Array:
        """A new variable that equals the value."""
        fresh = self.variable(value.shape, value.dtype, lambda: value)
        self.equalities.append(value - fresh)
        return fresh


class Proviso(enum.Enum):
    """What must turn out true at run time, for a lifted form to be exact."""

    NONE = "nothing but the signs of the factors on the atom"
    WEIGHTS = "the weights that it gives its own hinges are not negative"
    LOSS = "the order statistic makes the loss about it least"
    RANGE = "its operand stays within a table's range"


class Atom(NamedTuple):
    """A part of a graph that is read as a whole.

    Attributes:
        kind: What to call it in a report; empty for a smooth rewriting.
        operands: The nodes that it is a function of.
        lift: Gives its value, from a tape and the operands' values.
        count: How many of it there are.
        curved: Whether the Newton matrix couples its operands' entries, or has their curvature.
        costly_rows: Its rows, if they far outnumber its operands' entries while its prox is cheap.
        proviso: What its lifted form rests on.
    """

    kind: str
    operands: tuple[Node, ...]
    lift: Callable[..., Array]
    count: int = 0  # type: ignore[assignment]
    curved: bool = False
    costly_rows: int = 0
    proviso: Proviso = Proviso.NONE

    @property
    def is_partial(self) -> bool:
        """Whether its lifted form may lie above it, outside some range."""
        return self.proviso is Proviso.RANGE
