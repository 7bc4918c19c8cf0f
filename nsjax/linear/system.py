"""The Newton system, and the interface of the ways to store and factorise it.

    H step + J' change = force,        stiffness * (J step) - compliance * change = gaps.

A row with no compliance is an equality, and one with no stiffness fixes its multiplier.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

LinearMap = Callable[[Array], Array]

# An operation that waits for memory, or for the one before it, costs this many of a matrix product.
SLOW = 40


def static() -> Any:
    """A field of a registered dataclass that is no leaf."""
    return dataclasses.field(metadata={"static": True})


class Jacobian(Protocol):
    """The derivatives of the problem's rows. It is a pytree whose leaves hold each entry once."""

    @property
    def ordering(self) -> "Ordering": ...

    def push(self, step: Array) -> Array:
        """J step."""

    def pull(self, weights: Array) -> Array:
        """J' weights."""

    def scaled(self, rows: Array, columns: Array) -> Self:
        """diag(rows) J diag(columns)."""

    def turned(self, turns: Sequence[LinearMap]) -> Self:
        """Apply to each group of cones a map along the last axis, which keeps the cones apart."""


class Hessian(Protocol):
    """A symmetric matrix, as a pytree of its entries."""

    @property
    def diagonal(self) -> Array: ...

    def push(self, step: Array) -> Array:
        """H step."""

    def scaled(self, factor: Array, columns: Array) -> Self:
        """factor diag(columns) H diag(columns)."""


class System(NamedTuple):
    """The matrices and the rows' coefficients. The factors take at least `floor` as compliance."""

    hessian: Hessian | None
    jacobian: Jacobian
    stiffness: Array
    compliance: Array
    floor: Array

    @property
    def inverse(self) -> Array:
        """One over each row's compliance, as the factors see it."""
        return 1 / jnp.maximum(self.compliance, self.floor * self.stiffness)

    def curvature(self, step: Array) -> Array:
        return jnp.zeros_like(step) if self.hessian is None else self.hessian.push(step)


class Factors(NamedTuple):
    """The factorised system.

    Attributes:
        parts: What the ordering needs to solve it.
        shift: What was added to the Hessian's diagonal.
        failures: How many attempts showed downward curvature or broke down.
        ok: Whether the last one did not.
    """

    parts: Any
    shift: Array
    failures: Array
    ok: Array


class Refinement(NamedTuple):
    """How far to refine a solution; see `newton.solve`."""

    passes: Array | int
    accuracy: float
    proximal: bool
    allowed: tuple[Array, Array] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering(abc.ABC):
    """An order of the variables, and the storage and the factorisation that go with it.

    Attributes:
        order: The variable at each place of the system's vectors.
        dense: How many of the last places have whole columns stored.
    """

    order: np.ndarray
    dense: int

    @property
    def size(self) -> int:
        return len(self.order)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The place of each variable."""
        return np.argsort(self.order).astype(np.int32)

    @property
    @abc.abstractmethod
    def sparsity(self) -> str:
        """What is stored of the system, for a report."""

    @property
    @abc.abstractmethod
    def factor_entries(self) -> int:
        """How many numbers the factors hold."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """How many the matrices and the factors hold together."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """The predicted cost of a step, in operations of a matrix product."""

    @property
    @abc.abstractmethod
    def products(self) -> tuple[int, int]:
        """How many products with the Jacobian recover it, and how many with the Hessian."""

    @abc.abstractmethod
    def jacobian(self, push: LinearMap, like: Array, largest: int) -> Jacobian:
        """The matrix of a map on vectors like `like`, whose arrays have `largest` entries."""

    @abc.abstractmethod
    def hessian(self, push: LinearMap, like: Array, largest: int) -> Hessian:
        """The same for a symmetric map."""

    @abc.abstractmethod
    def assemble(self, system: System) -> Any:
        """What all attempts at a factorisation share."""

    @abc.abstractmethod
    def eliminate(
        self, system: System, assembled: Any, shift: Array, damping: Array
    ) -> tuple[Any, Array]:
        """The factors' parts, and whether the condensed matrix is positive definite.

        Each pivot grows by the share `damping` of the terms that are summed in it.
        """

    @abc.abstractmethod
    def solve(
        self, system: System, factors: Factors, force: Array, gaps: Array, refinement: Refinement
    ) -> tuple[Array, Array, Array]:
        """The step, the change of multipliers, and J step."""
