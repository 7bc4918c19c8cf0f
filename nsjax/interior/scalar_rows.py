"""Rows whose multiplier y lies in an interval: hinges, inequalities, bounds and equalities.

A row is written c = p - q. The slack q >= 0 pairs with y - low and p >= 0 with high - y, where
those limits are finite. Eliminating them leaves one compliance a row.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from nsjax.core.linear import inner

_SIGNS = (1, -1)
# Gondzio's beta_max, and one over his beta_min.
_OUTLIER = 10
# A row within this many units of rounding of changing sides is only weakly active.
WEAK = 16


class Pair(NamedTuple):
    """The slacks of a block of rows and the duals that complement them, or a change of both."""

    slack: ArrayTree
    dual: ArrayTree


class Frame(NamedTuple):
    """The coordinates in which a block's Newton equations are diagonal, and their coefficients."""

    turn: Any
    stiffness: Array
    compliance: Array


class Face(NamedTuple):
    """A guess of the active set.

    Attributes:
        frame: Its coordinates are orthogonal, and `stiffness` is 1 for an active row.
        multipliers: The nearest ones that agree with the guess.
        gaps: In the frame, what the active rows lack of being zero.
        margins: In the frame, how far each row is from changing sides.
        norms: What `Block.complementarity` divides by, or the side that a scalar row is on.
    """

    frame: Frame
    multipliers: Array
    gaps: Array
    margins: Array
    norms: Array


def longest(values: Array, changes: Array, counted: Array | bool = True) -> Array:
    """One over the longest step that keeps the values positive."""
    return jnp.max(jnp.where(counted, -changes / values, 0), initial=0)


@dataclasses.dataclass(frozen=True, eq=False)
class ScalarRows:
    """Slacks and duals are tuples, for the lower limit and, with hinges, for the upper one.

    The first dual of an equality is its multiplier.
    """

    low: Array
    high: Array
    two_sided: bool

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def is_live(self) -> Array:
        return self.low < self.high

    @property
    def is_hinge(self) -> Array:
        return jnp.isfinite(self.high)

    @property
    def paired(self) -> tuple[Array, ...]:
        lower = jnp.isfinite(self.low) & self.is_live
        return (lower, lower & self.is_hinge) if self.two_sided else (lower,)

    @property
    def degree(self) -> Array:
        return sum(jnp.sum(mask, dtype=self.low.dtype) for mask in self.paired)  # type: ignore[return-value]

    def central(self, rows: Array, mu: Array, least: Array) -> Pair:
        """The point of the central path for these rows, but with slacks of at least `least`."""
        slacks = [jnp.maximum(-rows, least)]
        if self.two_sided:
            soft = mu / jnp.where(self.paired[1], self.high - self.low, 1)
            near = soft + soft**2 / (jnp.sqrt(rows**2 / 4 + soft**2) + jnp.abs(rows) / 2)
            lower = jnp.where(self.paired[1], near + jnp.maximum(-rows, 0), slacks[0])
            slacks = [lower, near + jnp.maximum(rows, 0)]
        pairs = list(zip(self.paired, slacks, strict=True))
        return Pair(
            tuple(jnp.where(mask, slack, 0) for mask, slack in pairs),
            tuple(jnp.where(mask, mu / slack, 0) for mask, slack in pairs),
        )

    def multipliers(self, pair: Pair) -> Array:
        return jnp.where(jnp.isfinite(self.low), self.low, 0) + pair.dual[0]

    def residual(self, pair: Pair, rows: Array) -> Array:
        offset = pair.slack[0] - pair.slack[1] if self.two_sided else pair.slack[0]
        return jnp.where(self.is_live, rows + offset, 0)

    def gap(self, pair: Pair) -> Array:
        return sum(map(inner, pair.slack, pair.dual))  # type: ignore[return-value]

    def imbalance(self, pair: Pair, mu: Array) -> Array:
        """How far the worst pair is from having the product mu."""
        errors = (jnp.where(m, jnp.abs(s * d - mu), 0) for m, s, d in self._sides(pair))
        return jnp.max(functools.reduce(jnp.maximum, errors), initial=0)

    def barrier(self, slack: ArrayTree, mu: Array, weight: Array) -> Array:
        """The logarithmic barrier, and `weight` times the hinges as their slacks state them."""
        pairs = zip(self.paired, slack, strict=True)
        total = -mu * sum(jnp.sum(jnp.log(jnp.where(mask, s, 1))) for mask, s in pairs)
        if self.two_sided:
            cost = self.high * slack[1] - self.low * slack[0]
            total = total + weight * jnp.sum(jnp.where(self.paired[1], cost, 0))
        return total

    def scaling(self, pair: Pair) -> Frame:
        ratios = sum(jnp.where(mask, s / d, 0) for mask, s, d in self._sides(pair))
        return Frame(None, self.is_live.astype(self.low.dtype), jnp.where(self.is_live, ratios, 1))

    def forward(self, frame: Frame, rows: Array) -> Array:
        return rows

    backward = forward

    def centring(self, pair: Pair, frame: Frame, guess: Pair, mu: Array, trust: Array) -> ArrayTree:
        """The change of each slack that aims at mu, less `trust` times a guess's second order."""
        sides = zip(self._sides(pair), guess.slack, guess.dual, strict=True)
        return tuple(jnp.where(m, (mu - trust * ds * dd) / d - s, 0) for (m, s, d), ds, dd in sides)

    def recentring(self, pair: Pair, trial: Pair, centring: ArrayTree, mu: Array) -> ArrayTree:
        """Add what brings the products at a trial point back to within a factor of mu."""
        changes = []
        for (mask, _, dual), *both, aim in zip(self._sides(pair), *trial, centring, strict=True):
            product = both[0] * both[1]
            wanted = jnp.clip(product, mu / _OUTLIER, mu * _OUTLIER) - product
            changes.append(aim + jnp.where(mask, jnp.maximum(wanted, -mu * _OUTLIER) / dual, 0))
        return tuple(changes)

    def offset(self, centring: ArrayTree) -> Array:
        return centring[0] - centring[1] if self.two_sided else centring[0]

    def direction(
        self, pair: Pair, frame: Frame, centring: ArrayTree, change: Array, unmet: Array
    ) -> Pair:
        """The change of the pair, from that of the multipliers and the residual after the step."""
        slacks, duals = [], []
        for (mask, slack, dual), aim, sign in zip(
            self._sides(pair), centring, _SIGNS, strict=False
        ):
            slacks.append(jnp.where(mask, aim - sign * slack / dual * change, 0))
            duals.append(jnp.where(mask if sign < 0 else self.is_live, sign * change, 0))
        return Pair(tuple(slacks), tuple(duals))

    def blocking(self, pair: Pair, frame: Frame, change: Pair) -> tuple[Array, Array]:
        """One over the longest step for the slacks, and for the duals."""
        primal, dual = (
            functools.reduce(jnp.maximum, map(longest, values, changes, self.paired))
            for values, changes in zip(pair, change, strict=True)
        )
        return primal, dual

    def cost(self, rows: Array) -> Array:
        """The sum of the hinges."""
        if not self.two_sided:
            return jnp.zeros((), rows.dtype)
        return jnp.sum(jnp.where(self.is_hinge, jnp.where(rows > 0, self.high, self.low) * rows, 0))

    def violations(self, rows: Array) -> Array:
        excess = jnp.where(jnp.isfinite(self.low), jnp.maximum(rows, 0), jnp.abs(rows))
        return jnp.where(self.is_hinge, 0, excess)

    def duality_gap(self, rows: Array, multipliers: Array) -> Array:
        """What these multipliers leave of the Lagrangian's distance from the objective."""
        limit = jnp.where(self.is_hinge, jnp.where(rows > 0, self.high, self.low), 0)
        return jnp.sum(jnp.abs((limit - multipliers) * rows))

    def face(self, rows: Array, multipliers: Array, guess: Array) -> Face:
        """A row is active if `guess` is positive, not if negative, and else if it seems to be."""
        weight = jnp.where(self.is_live, jnp.minimum(self.high - self.low, 1), 1)
        trial = multipliers + weight * rows
        inside = jnp.minimum(trial - self.low, self.high - trial)
        active = (jnp.where(guess == 0, inside, guess) > 0) | jnp.isinf(self.low)
        active = active & self.is_live
        upper = self.is_hinge & (trial - self.low > self.high - trial)
        limit = jnp.where(upper, self.high, self.low)
        stiffness = active.astype(rows.dtype)
        return Face(
            Frame(None, stiffness, 1 - stiffness),
            jnp.where(active, jnp.clip(multipliers, self.low, self.high), limit),
            stiffness * rows,
            jnp.where(self.is_live, jnp.abs(inside) / weight, jnp.inf),
            upper.astype(rows.dtype),
        )

    def complementarity(self, face: Face, rows: Array, multipliers: Array) -> Array:
        """Zero on the face, and with the frame's coefficients as its derivatives."""
        active = face.frame.stiffness > 0
        limit = jnp.where(active, 0, jnp.where(face.norms > 0, self.high, self.low))
        return jnp.where(active, rows, limit - multipliers)

    def central_face(self, rows: Array, multipliers: Array, mu: Array) -> Face:
        """The equations of the central path at mu, linearised near it. `margins` is their scale."""
        width, stiffness, spread = self._factors(multipliers)
        compliance = jnp.abs(rows * spread) + jnp.where(self.is_hinge, 2 * mu, 0)
        is_paired = self.paired[0]
        norms = jnp.where(is_paired, stiffness + compliance, 1)
        stiffness = jnp.where(is_paired, stiffness / norms, self.is_live.astype(rows.dtype))
        frame = Frame(None, stiffness, jnp.where(is_paired, compliance / norms, 1 - stiffness))
        return Face(frame, multipliers, rows, jnp.where(is_paired, mu * width / norms, 1), norms)

    def off_centre(self, face: Face, rows: Array, multipliers: Array, mu: Array) -> Array:
        """Zero on the central path, and with the frame's coefficients as its derivatives.

        There `c = mu / (high - y) - mu / (y - low)`, and this clears the denominators.
        """
        _, product, spread = self._factors(multipliers)
        otherwise = jnp.where(
            self.is_live, rows, jnp.where(self.is_live, 0, self.low) - multipliers
        )
        return jnp.where(self.paired[0], (rows * product + mu * spread) / face.norms, otherwise)

    def _factors(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """The sum, the product and the difference of the distances to the limits of a hinge."""
        below = multipliers - jnp.where(jnp.isfinite(self.low), self.low, 0)
        above = jnp.where(self.is_hinge, self.high, 0) - multipliers
        sums, differences = (jnp.where(self.is_hinge, above + s * below, 1) for s in _SIGNS)
        return sums, below * jnp.where(self.is_hinge, above, 1), differences

    def _sides(self, pair: Pair) -> Any:
        return zip(self.paired, pair.slack, pair.dual, strict=True)
