"""A function of one variable as the searches see it: its value, slope and pieces at a point."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.derivatives import jvp
from nsjax.calculus.program import Program
from nsjax.runtime.fusion import once
from nsjax.structure.pieces import Fork, Pieces, Weights, pieces_at, weights_of


class Jet(NamedTuple):
    """Values with their slopes. Without derivatives the slopes are None."""

    value: Array
    slope: Any


def each(function: Callable[..., Array], *jets: Jet) -> Jet:
    """Apply a linear function to values and slopes alike."""
    return jax.tree.map(function, *jets)


class Evaluation(NamedTuple):
    """One evaluation.

    Attributes:
        t: Where.
        total: The function. A value that cannot be used is +inf.
        size: The sum of the sizes of its terms, which sets its rounding error.
        switch: The functions phi whose zeros are the forks' kinks.
        jump: What each fork adds to the function as its switch turns positive.
        on: Whether each switch is positive, or is about to be.
        peaks: The pieces of each maximum.
        top: Which of them is the largest, or is about to be.
    """

    t: Array
    total: Jet
    size: Array
    switch: Jet
    jump: Jet
    on: Array
    peaks: tuple[Jet, ...]
    top: tuple[Array, ...]


def pick(peak: Jet, index: Array) -> Jet:
    """One piece from each row."""
    chosen = jnp.arange(peak.value.shape[1], dtype=index.dtype) == index[:, None]
    return each(lambda rows: jnp.sum(jnp.where(chosen, rows, 0), axis=1), peak)


def weighted(weights: Array, terms: Array) -> Array:
    """The products, in which a term of weight zero may be NaN."""
    return jnp.where(weights == 0, 0, weights * terms)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """A scalar program of a scalar, read with or without its pieces and its slopes."""

    program: Program
    weights: Weights
    structured: bool
    derivatives: bool

    @functools.cached_property
    def evaluate(self) -> Callable[[Array, Array], Evaluation]:
        """The sample at t, with the slopes to its right if `side` is 1, or to its left if -1."""
        return jax.jit(self._evaluate)

    def _pieces(self, t: Array) -> Pieces:
        if self.structured:
            return pieces_at(self.program, t)
        nothing = jnp.zeros(0, t.dtype)
        value = self.program(t)
        return Pieces(value, value, Fork(nothing, nothing, nothing), ())

    def _evaluate(self, t: Array, side: Array) -> Evaluation:
        if self.derivatives:
            values, rates = jvp(self._pieces, (t,), (side,))
            jets = jax.tree.map(lambda value, rate: Jet(value, side * rate), values, rates)
        else:
            jets = jax.tree.map(lambda value: Jet(value, None), self._pieces(t))
        switch, high, low = jets.forks
        on = switch.value > 0
        if self.derivatives:
            on = on | ((switch.value == 0) & (side * switch.slope > 0))
        top = tuple(_top(peak, side) for peak in jets.peaks)

        # The total is the program's own, so it has the same NaNs, jumps and rounding.
        total, smooth = jets.value, jets.smooth.value
        size = jnp.abs(smooth) + jnp.abs(total.value - smooth)
        broken = jnp.isnan(total.value)
        if self.derivatives:
            broken = broken | jnp.isnan(total.slope)
        total = total._replace(value=jnp.where(broken, jnp.inf, total.value))
        jump = each(lambda a, b: weighted(self.weights.forks, a - b), high, low)
        return Evaluation(t, *once((total, size, switch, jump, on, jets.peaks, top)))


def _top(peak: Jet, side: Array) -> Array:
    rows = peak.value
    top = jnp.argmax(rows, axis=1).astype(jnp.int32)
    if peak.slope is None:
        return top
    tied = rows == jnp.take_along_axis(rows, top[:, None], 1)
    steepest = jnp.argmax(jnp.where(tied, side * peak.slope, -jnp.inf), axis=1).astype(jnp.int32)
    return jnp.where(jnp.sum(tied, axis=1) > 1, steepest, top)


def evaluator_of(program: Program, like: Array, structured: bool, derivatives: bool) -> Evaluator:
    """Prepare a program for a search."""
    weights = weights_of(program, like) if structured else Weights(jnp.zeros(0, like.dtype), ())
    return Evaluator(program, weights, structured, derivatives)
