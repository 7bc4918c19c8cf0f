"""The record that describes a test problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function of a vector, with its customary start and its minimum.

    Attributes:
        name: The name used in the literature.
        fun: The objective.
        x0: The start.
        fstar: The least value, or the customary local minimum of an unbounded function.
        convex: Whether the problem is convex.
        constraints: Functions that must not be positive, to pass to `minimize`.
    """

    name: str
    fun: Callable[[Array], Array]
    x0: Any
    fstar: float
    convex: bool
    constraints: tuple[Callable[[Array], Array], ...] = ()

    def __post_init__(self) -> None:
        start = np.array(self.x0, dtype=float)
        start.flags.writeable = False
        object.__setattr__(self, "x0", start)

    def gap(self, value: Any) -> float:
        """The relative error |value - fstar| / (1 + |fstar|); infinite if either is NaN."""
        error = abs(float(value) - self.fstar) / (1 + abs(self.fstar))
        return math.inf if math.isnan(error) else error
