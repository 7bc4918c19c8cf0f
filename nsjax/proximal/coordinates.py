"""The global proximal point of a sum over coordinates, which need not be convex.

The knots of the formula cut each coordinate's line into smooth pieces. A minimum lies on a knot or
inside a piece. So the search goes downhill from both sides of every knot, and from the centre, to
the first zero of the derivative, and keeps the lowest of the points at which it stops. That finds
the outermost minima of each piece. A formula that could have more gets a grid as well.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from nsjax.calculus.program import Program
from nsjax.core.rules import nan_unless, with_zeros
from nsjax.proximal.first_root import first_root
from nsjax.structure.separable import CELLS, Separable

# The smallest normal number to this power has a square that is still normal, with digits to spare.
_TINY_POWER = 0.4
# A point this many roundings from a knot is on the piece beside it.
_CLEARANCE = 16
# A change of this many times what the slope and rounding explain is a jump.
_JUMP = 64
# The first grid shows how low the formula goes, and so how wide the second must be.
_GRIDS = 2


class Coordinates(NamedTuple):
    """Minimise `formula(y) + stiffness * (y - centre)**2 / 2` in each coordinate, within bounds."""

    reading: Separable
    centre: Array
    stiffness: Array
    bounds: tuple[Array, Array] | None

    def at(self, program: Program, y: Array) -> Array:
        """The formula or a switch. One that all coordinates share may be taken at a single y."""
        if not program.jaxpr.invars[0].aval.shape:
            return jax.vmap(program)(y)
        return program(jnp.broadcast_to(y, self.centre.shape))

    def expansion(self, y: Array) -> tuple[Array, Array, Array]:
        """The formula and its first two derivatives."""
        formula = functools.partial(self.at, self.reading.formula)
        (value, slope), (_, curvature) = _with_slope(lambda y: _with_slope(formula, y), y)
        return value, slope, curvature

    def residual(self, y: Array, expansion: tuple[Array, ...] | None = None) -> tuple[Array, Array]:
        """The derivative of the objective as a length, NaN outside the domain, and its slope."""
        value, slope, curvature = expansion or self.expansion(y)
        residual = slope / self.stiffness + (y - self.centre)
        return jnp.where(value < jnp.inf, residual, jnp.nan), curvature / self.stiffness + 1

    def cost(self, y: Array, value: Array) -> Array:
        """The objective, less what the bounds force on it."""
        nearest = self.clipped(self.centre)
        forced = 0 if self.bounds is None else 2 * (nearest - self.centre)
        return value + self.stiffness * (y - nearest) * (y - nearest + forced) / 2

    def clipped(self, y: Array) -> Array:
        if self.bounds is None:
            return y
        lower, upper = self.bounds
        return jnp.where(y < lower, lower, jnp.where(y > upper, upper, y))


def _with_slope(function: Callable[[Array], ArrayTree], y: Array) -> tuple[ArrayTree, ArrayTree]:
    return jax.jvp(function, (y,), (jnp.ones_like(y),))


def _clearance(y: Array) -> Array:
    info = jnp.finfo(y.dtype)
    return _CLEARANCE * info.eps * jnp.abs(y) + float(info.tiny) ** _TINY_POWER


def _far(y: Array) -> float:
    """It stands for the end of the line."""
    return float(jnp.finfo(y.dtype).max) / _CLEARANCE


def _next(knots: list[Array], y: Array, side: Array | int) -> Array:
    """The far end of the piece that starts at y, just short of a knot."""
    ahead = (jnp.where(side * (knot - y) > 0, side * knot, _far(y)) for knot in knots)
    end = functools.reduce(jnp.minimum, ahead)
    return side * jnp.maximum(jnp.where(end < _far(y), end - _clearance(end), end), side * y)


def _knots(problem: Coordinates) -> list[Array]:
    """The zeros of the switches, zero, and the bounds. Spare knots do no harm."""
    zero = jnp.zeros(1, problem.centre.dtype)
    found: list[list[Array]] = []
    for switch in problem.reading.switches:
        earlier = [knot for i in switch.after or () for knot in found[i]]
        starts = [(knot, jnp.where(knot < 0, -1, 1)) for knot in (zero, *earlier)]
        starts += [] if switch.after is None else [(zero, jnp.array(-1))]
        root = functools.partial(
            _zero_of, problem, switch.values, switch.is_affine, [zero, *earlier]
        )
        found.append([root(*lax.stop_gradient(start)) for start in starts])
    knots = [*(knot for knots in found for knot in knots), zero, *(problem.bounds or ())]
    return [problem.clipped(jnp.where(jnp.isfinite(knot), knot, 0)) for knot in knots]


def _zero_of(
    problem: Coordinates,
    switch: Program,
    is_affine: bool,
    knots: list[Array],
    knot: Array,
    side: Array,
) -> Array:
    """The zero of a switch on the piece beside a knot. It is differentiable, by a Newton step."""
    values = functools.partial(problem.at, lax.stop_gradient(switch))
    y = knot + side * _clearance(knot)
    value, slope = _with_slope(values, y)
    if is_affine:
        y = y - value / slope
    else:
        sign = -side * jnp.sign(value)

        def rising(y: Array) -> tuple[Array, Array]:
            return jax.tree.map(lambda part: sign * part, _with_slope(values, y))

        y = first_root(rising, y, _next(lax.stop_gradient(knots), y, side), rising(y))
        slope = _with_slope(values, y)[1]
    exists = jnp.isfinite(y) & (slope != 0) & jnp.isfinite(slope)
    y = jnp.where(exists, y, 1)
    return jnp.where(exists, y - problem.at(switch, y) / jnp.where(exists, slope, 1), 0)


class _Best(NamedTuple):
    y: Array
    cost: Array

    def offered(self, y: Array, cost: Array, is_candidate: Array | bool = True) -> "_Best":
        """The first candidate is taken even if its cost has overflowed."""
        is_better = (cost < self.cost) | (jnp.isnan(self.y) & ~jnp.isnan(cost))
        is_better &= is_candidate & ~jnp.isnan(y)
        return _Best(jnp.where(is_better, y, self.y), jnp.where(is_better, cost, self.cost))


def _jump(value: Array, beside: tuple[Array, ...], distance: Array) -> Array:
    """The sign of the jump from this value to the point beside, or zero if there is none."""
    rise = jnp.where(value < jnp.inf, beside[0] - value, -jnp.inf)
    rounding = jnp.finfo(rise.dtype).eps * jnp.minimum(jnp.abs(beside[0]), jnp.abs(value))
    return jnp.where(
        jnp.abs(rise) <= _JUMP * (jnp.abs(beside[1]) * distance + rounding), 0, jnp.sign(rise)
    )


def _from_knot(
    problem: Coordinates, knots: list[Array], best: _Best, start: tuple[Array, Array]
) -> tuple[_Best, None]:
    """Offer the minima that a start leads to. `start` has a flag for whether it is a knot.

    Near a minimum the values differ only by rounding. So a point from which the objective falls is
    no candidate, unless the formula jumps there.
    """
    reading, (knot, is_knot) = problem.reading, start
    value, distance = problem.at(reading.formula, knot), is_knot * _clearance(knot)
    # Most coordinates need a search on one side only, which is then the same one for all.
    outward = 1 if reading.is_quadratic else jnp.where(problem.centre < 0, -1, 1).astype(knot.dtype)
    is_held, offers = value < jnp.inf, []
    for side in (outward, -outward):
        y = knot + side * distance
        end, beside = problem.clipped(_next(knots, y, side)), problem.expansion(y)
        is_piece, jump = side * (end - y) > 0, _jump(value, beside, distance)
        known = problem.residual(y, beside)
        falls = is_piece & (side * known[0] < 0)
        is_held &= ~falls | (jump > 0)
        is_edge = is_piece & ~falls & (jump < 0) & (beside[0] < jnp.inf)
        if reading.is_quadratic:
            root, height = _vertex(problem, y, beside)
            is_root = falls & (known[1] > 0) & (side * (end - root) >= -2 * _clearance(end))
            root = jnp.where(is_root, problem.clipped(root), jnp.nan)
            runs_off = is_piece & ((known[1] < 0) | (falls & (known[1] == 0)))
        else:
            start = jnp.where(falls, known[0], 0), known[1]
            root = first_root(problem.residual, y, end, start, jnp.abs(problem.centre))
            height, runs_off = problem.at(reading.formula, root), falls & jnp.isnan(root)
        runs_off &= jnp.abs(end) >= _far(y)
        point, height = jnp.where(is_edge, y, root), jnp.where(is_edge, beside[0], height)
        cost = jnp.where(runs_off, -jnp.inf, problem.cost(point, height))
        offers.append((jnp.where(runs_off, side * jnp.inf, point), cost))
    best = best.offered(knot, problem.cost(knot, value), is_held)
    return best.offered(*offers[0]).offered(*offers[1]), None


def _vertex(problem: Coordinates, y: Array, expansion: tuple[Array, ...]) -> tuple[Array, Array]:
    """The stationary point if the formula is quadratic, and the formula's value there."""
    value, slope, curvature = expansion
    pull, stiffness = slope - curvature * y, problem.stiffness
    root = (problem.centre - pull / stiffness) / (curvature / stiffness + 1)
    return root, value + (root - y) * (slope + curvature * (root - y) / 2)


def _on_grid(problem: Coordinates, knots: list[Array], cells: int, best: _Best) -> _Best:
    """Offer a minimum from each cell across which the derivative turns positive."""
    x, formula = (
        problem.clipped(problem.centre),
        functools.partial(problem.at, problem.reading.formula),
    )

    def sweep(_: Array, state: tuple[_Best, Array, Array]) -> tuple[_Best, Array, Array]:
        best, lowest, radius = state
        left, right = problem.clipped(x - radius), problem.clipped(x + radius)

        def cell(i: Array, state: ArrayTree) -> ArrayTree:
            best, lowest, y, known = state
            end = problem.clipped(left + (right - left) * (i / cells).astype(x.dtype))
            expansion = problem.expansion(end)
            ahead = problem.residual(end, expansion)
            start = jnp.where(ahead[0] < 0, 0, known[0]), known[1]
            root = first_root(problem.residual, y, end, start, jnp.abs(problem.centre))
            cost = problem.cost(root, formula(root))
            is_new = ~(jnp.abs(root - best.y) <= _clearance(root) + _clearance(x))
            lowest = jnp.fmin(lowest, jnp.where(expansion[0] > -jnp.inf, expansion[0], jnp.nan))
            return best.offered(root, cost, is_new), lowest, end, ahead

        first = best, lowest, left, (jnp.zeros_like(x), jnp.zeros_like(x))
        best, lowest = lax.fori_loop(0, cells + 1, cell, first)[:2]
        # Further out than this, the distance alone costs more than the best point does.
        reach = jnp.sqrt(2 * (best.cost - lowest) / problem.stiffness)
        return best, lowest, jnp.where(jnp.isfinite(reach), 2 * reach, 2 * radius)

    lowest = formula(best.y)
    span = functools.reduce(jnp.maximum, (jnp.abs(knot - x) for knot in knots))
    radius = span + 2 * jnp.sqrt((1 + jnp.nan_to_num(jnp.abs(lowest))) / problem.stiffness)
    return lax.fori_loop(0, _GRIDS, sweep, (best, lowest, radius))[0]


@jax.custom_jvp
def minimiser(problem: Coordinates) -> Array:
    """The solution: infinite where the objective is unbounded, and NaN where it is never finite."""
    reading, x, knots = problem.reading, problem.centre, _knots(problem)
    starts = knots if reading.is_quadratic else [*knots, problem.clipped(x)]
    are_knots = jnp.arange(len(starts)) < len(knots)
    best = _Best(jnp.full_like(x, jnp.nan), jnp.full_like(x, jnp.inf))
    step = functools.partial(_from_knot, problem, starts)
    best = lax.scan(step, best, (jnp.stack(jnp.broadcast_arrays(*starts)), are_knots))[0]
    # A bound may cut off the better of two mirrored minima, which is the one that a knot leads to.
    if cells := reading.cells or CELLS * (problem.bounds is not None and not reading.is_quadratic):
        best = _on_grid(problem, knots, cells, best)
    return jnp.where(jnp.isfinite(x), best.y, jnp.nan)


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
def _minimiser_jvp(primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    """A solution inside a piece keeps its residual at zero, and one on a knot moves with it."""
    (problem,), change = primals, with_zeros(tangents[0])
    y = minimiser(problem)
    frozen, point = lax.stop_gradient((problem, y))
    near, value = 2 * _clearance(point), frozen.at(frozen.reading.formula, point)
    noise = _clearance(jnp.abs(frozen.centre) + jnp.abs(point))
    residual, slope = frozen.residual(point)
    slope = jnp.where(jnp.isfinite(slope), jnp.abs(slope), 1)
    is_held = ~jnp.isfinite(residual)
    for side in (-1, 1):
        beside = frozen.expansion(point + side * near)
        is_held |= (
            side * frozen.residual(point + side * near, beside)[0] > _JUMP * near * slope + noise
        )
        is_held |= jnp.abs(_jump(value, beside, near)) > 0
    if problem.bounds is not None:
        is_held |= jnp.abs(residual) > _JUMP * near * slope + noise

    free = jnp.where(is_held, point + near, y)
    (_, slope), (push, _) = jax.jvp(lambda problem: problem.residual(free), (problem,), (change,))
    motion = jnp.where(is_held, 0, -push / jnp.where(is_held, 1, slope))
    # An unread kink may move with the parameters.
    moving = jax.tree.leaves(tangents[0].reading)
    exists = ~is_held | all(isinstance(tangent, SymbolicZero) for tangent in moving)
    # Of equal knots the first counts, since a later switch may itself have a kink there.
    for knot, shift in reversed(list(zip(*jax.jvp(_knots, (problem,), (change,)), strict=True))):
        follows = is_held & (jnp.abs(knot - point) <= near)
        motion, exists = jnp.where(follows, shift, motion), exists | follows
    return y, nan_unless(exists, motion)
