"""Bounds on a table that is looked up or interpolated, at a cost logarithmic in its length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.lines import Line
from nsjax.calculus.walker import body_of

# Two differences of the table, one of the argument, a quotient and a product.
_PIECE_ULPS = 4
# A block has 2**6 rows. Larger blocks take more memory, and smaller ones more lookups.
_BLOCK_BITS = 6


def _take(rows: Array, index: Array) -> Array:
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def extremes(rows: Interval, first: Array, stop: Array) -> Interval:
    """The hull of `rows[first:stop]` for arrays of indices. That of no rows is (inf, -inf).

    A sparse table holds the hulls of all runs of 2**k rows, and a range is the union of two runs.
    It stops at runs of one block, and the whole blocks of a longer range are the rows of another
    such table. A batch of ranges shares the tables.
    """
    runs, block = jnp.stack([rows.lo, -rows.hi], 1), 2**_BLOCK_BITS
    least = jnp.full((*first.shape, *runs.shape[1:]), jnp.inf, runs.dtype)
    while count := len(runs):
        levels = [runs]
        for k in range(min(count.bit_length() - 1, _BLOCK_BITS)):
            levels.append(jnp.minimum(levels[-1][: -(2**k)], levels[-1][2**k :]))
        table = jnp.concatenate([*levels, jnp.full_like(runs[:1], jnp.inf)])
        fits = (stop - first >= 2**k for k in range(1, len(levels)))
        level = sum((fit.astype(first.dtype) for fit in fits), jnp.zeros_like(first))
        size = 1 << level
        offset = level * (count + 1) - size + 1
        for start in (first, stop - size):
            row = jnp.where(first < stop, offset + start, len(table) - 1)
            least = jnp.minimum(least, _take(table, row))
        runs = levels[-1][::block] if count > 2 * block else runs[:0]
        first, stop = (lax.div(end, end.dtype.type(block)) for end in (first + block - 1, stop))
    lo, hi = jnp.moveaxis(least, first.ndim, 0)
    return Interval(lo, -hi)


class Stretch(NamedTuple):
    """Bounds over a stretch of a table: on its values, on its slopes, and on where it jumps."""

    values: Interval
    slopes: Interval
    jumps: Interval


class Interpolation(NamedTuple):
    """How a call of `jnp.interp` reads its table.

    Attributes:
        extends: For each end, whether the last piece goes on beyond it.
        narrowest: A piece no wider than this is a step. JAX's versions differ in it.
    """

    extends: tuple[bool, bool]
    narrowest: float

    @classmethod
    def of(cls, eqn: JaxprEqn) -> "Interpolation":
        """The options are static arguments, which show only in the comparisons of the body."""
        against: dict[tuple[str, bool], Any] = {
            (inner.primitive.name, isinstance(inner.invars[1], Literal)): inner.invars[1]
            for inner in body_of(eqn).eqns
            if len(inner.invars) == 2 and ia.is_real(inner.invars[1].aval)
        }
        narrowest = float(against["le", True].val) if ("le", True) in against else 0.0
        return cls((("lt", False) not in against, ("gt", False) not in against), narrowest)

    def over(self, x: Interval, knots: Array, heights: Array) -> Stretch:
        """Bounds between the ends of x. Piece k ends at knot k, and one more lies beyond them."""
        count, dtype = len(knots), x.lo.dtype
        widths, rises = jnp.diff(knots), jnp.diff(heights)
        is_step = widths <= self.narrowest
        # Knots that descend make the search for a piece jump somewhere between them.
        is_jump = jnp.pad((widths < 0) | (is_step & (rises != 0)), (1, 0))
        before = jnp.pad(knots, (1, 0), mode="edge")
        jumps = Interval(
            jnp.where(is_jump, knots, jnp.inf),
            jnp.where(is_jump, jnp.maximum(knots, before[:-1]), -jnp.inf),
        )
        widths, rises = jnp.where(is_step, 1, widths), jnp.where(is_step, 0, rises)
        left, right = (
            jnp.where(is_step[end], jnp.nan, rises[end]) if extends else jnp.zeros((), dtype)
            for end, extends in zip((0, -1), self.extends, strict=True)
        )
        widths, rises = jnp.pad(widths, 1, mode="edge"), jnp.hstack([left, rises, right])
        pieces = jnp.stack([before, jnp.pad(heights, (1, 0), mode="edge"), widths, rises], 1)

        ends = jnp.stack(ia.known(x))
        index = jnp.searchsorted(knots, ends, side="right").astype(jnp.int32)
        if not self.extends[0]:
            index = jnp.where(ends < knots[0], 0, index)
        if not self.extends[1]:
            index = jnp.where(ends > knots[-1], count, index)
        # On a last knot that is a step, JAX's versions differ too. Both values are covered.
        is_on_step = (ends[0] == knots[-1]) & is_step[-1]
        first = jnp.where(is_on_step, jnp.minimum(index[0], count - 1), index[0])
        knot, height, width, rise = jnp.unstack(
            _take(pieces, jnp.stack([first, index[1]])), axis=-1
        )
        change = ia.point(jnp.where(rise == 0, 0, (ends - knot) / width * rise))
        at_ends = ia.add(ia.point(height), ia.widen(change, _PIECE_ULPS))

        columns = ia.each(
            lambda *ends: jnp.stack(ends, 1),
            ia.point(heights),
            _slope(rises[:-1], widths[:-1]),
            jumps,
        )
        inner = extremes(columns, first, index[1])
        values, slopes, jumps = (ia.each(lambda end, k=k: end[..., k], inner) for k in range(3))
        # A stretch that ends on a knot has none of the slope beyond it.
        only_touches = (ends[1] == knot[1]) & (first < index[1])
        return Stretch(
            ia.hull(values, Interval(jnp.minimum(*at_ends.lo), jnp.maximum(*at_ends.hi))),
            ia.where(only_touches, slopes, ia.hull(slopes, _slope(rise[1], width[1]))),
            jumps,
        )

    def along(self, u: Line, knots: Array, heights: Array, length: Array) -> Line:
        """The line of the interpolated value. Only a jump limits its horizon, and no knot."""
        both = self.over(ia.each(lambda *ends: jnp.stack(ends), u.start, u.span), knots, heights)
        start, span = (jax.tree.map(lambda rows, k=k: rows[k], both) for k in range(2))
        if u.slope is None:
            return Line(start.values, span.values, None, u.horizon)
        is_ahead, is_behind = span.jumps.lo > u.start.hi, span.jumps.hi < u.start.lo
        cell = Interval(
            jnp.where(is_behind, span.jumps.hi, -jnp.inf),
            jnp.where(is_ahead, span.jumps.lo, jnp.inf),
        )
        horizon = jnp.where(is_ahead | is_behind, lines.time_to_leave(u, cell), 0)
        horizon = jnp.where(span.jumps.lo > span.jumps.hi, jnp.inf, horizon).astype(length.dtype)
        slope = ia.mul(u.slope, span.slopes)
        return Line(start.values, span.values, slope, lines.nearest(horizon, u.horizon))


def is_one_table(eqn: JaxprEqn) -> bool:
    """Whether a call of `jnp.interp` has one real table, which under `vmap` it may not."""
    avals: list[Any] = [atom.aval for atom in (*eqn.outvars, *eqn.invars)]
    result, _, knots, heights, *options = avals
    is_flat = knots.ndim == heights.ndim == 1 and not any(option.ndim for option in options)
    return is_flat and knots.size > 1 and ia.is_real(result)


def is_plain(eqn: JaxprEqn) -> bool:
    """Whether it has one dtype, no period, and no values of its own beyond the ends."""
    avals: list[Any] = [atom.aval for atom in (*eqn.outvars, *eqn.invars)]
    return len(eqn.invars) == 3 and len({aval.dtype for aval in avals}) == 1


def in_plain_terms(eqn: JaxprEqn, *operands: Array) -> Array:
    """Any call of `jnp.interp` on one table, in terms of a plain one."""
    result: Any = eqn.outvars[0].aval
    x, knots, heights, *rest = (operand.astype(result.dtype) for operand in operands)
    body = getattr(body_of(eqn), "jaxpr", body_of(eqn))
    options = dict(zip(body.debug_info.arg_names[3:], rest, strict=True))
    if "period" in options:
        period = jnp.abs(options["period"])
        knots, heights = lax.sort_key_val(knots % period, heights)
        knots = jnp.hstack([knots[-1] - period, knots, knots[0] + period])
        return jnp.interp(x % period, knots, jnp.pad(heights, 1, mode="wrap"))
    left, right = ("extrapolate" if extends else None for extends in Interpolation.of(eqn).extends)
    value = jnp.interp(x, knots, heights, left, right)
    if "left" in options:
        value = jnp.where(x < knots[0], options["left"], value)
    return jnp.where(x > knots[-1], options["right"], value) if "right" in options else value


def _slope(rise: Array, width: Array) -> Interval:
    return ia.keep_signs(ia.widen(ia.point(rise / width), _PIECE_ULPS), rise < 0, rise > 0)
