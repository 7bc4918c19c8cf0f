"""The global minimum on an interval, by branch and bound on linear bounding functions.

A step takes a piece of the interval from a queue, and evaluates its middle. From there it marches
one step of Algorithm UOA each way, on the function less a cutoff just below the best value seen.
What the march crosses holds nothing better. What is left of each half returns to the queue.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.slopes import Slopes
from nsjax.calculus.program import Program
from nsjax.core.inputs import check_count
from nsjax.core.status import Status, first_status
from nsjax.core.trees import set_row, tree_where
from nsjax.runtime.fusion import once

# Two values cannot be told apart within this many widths of the bounds on one of them.
_ROUNDING_WIDTHS = 4
# A piece this many numbers wide is not split.
_LEAST_PIECE_ULPS = 2
# Within this many rounding errors of a jump, no bound can tell its sides apart. Such a piece holds
# at most twice as many numbers, and is sampled at that many points.
_JUMP_ULPS = 16
# A piece with a NaN in its middle is given up once it is this share of the interval.
_UNDEFINED_SHARE = 2.0**-10


@dataclasses.dataclass(frozen=True)
class BranchAndBound:
    """The global minimum on an interval, with a proved lower bound, for `minimize_scalar`.

    Choose it when there may be several minima, however narrow. The function must be one that
    `nsjax.enclose` can bound. `info["lower_bound"]` is at most the true minimum whatever the
    status, and success means that the value is within `tol` of it, apart from rounding.

    Attributes:
        queue_size: How many pieces of the interval can wait to be searched. Each step reads
            them all, so a longer queue is slower.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> fun = lambda x: jnp.sin(x) + jnp.sin(10 * x / 3)
        >>> solution = nsjax.minimize_scalar(fun, (-3, 8), method=nsjax.BranchAndBound())
        >>> print(f"{solution.x:.4f} {solution.value:.4f} {solution.info['lower_bound']:.4f}")
        5.1457 -1.8996 -1.8996

    References:
        The linear bounding functions are those of Śmietański (2008); see `nearest_root`. The
        search is finished by `MurrayOverton`. See docs/global-search.md.
    """

    queue_size: int = 64

    def __post_init__(self) -> None:
        check_count("queue_size", self.queue_size)


class Piece(NamedTuple):
    """A part of the interval, and a lower bound of the function on it. The queue holds many."""

    lower: Array
    upper: Array
    bound: Array


class GivenUp(NamedTuple):
    """The least bound of the pieces that left the queue without being ruled out, by cause.

    Attributes:
        rounding: Only the rounding of x or of the function kept the bound below the cutoff.
        pole: The piece could not be split, and has no finite bound.
        undefined: The function is NaN in the piece.
        no_room: The queue was full.
    """

    rounding: Array
    pole: Array
    undefined: Array
    no_room: Array


class GlobalState(NamedTuple):
    """The best point seen, the highest finite value seen, and what is left to search."""

    x: Array
    value: Array
    stationarity: Array
    num_evals: Array
    status: Array
    highest: Array
    queue: Piece
    given_up: GivenUp


class _Half(NamedTuple):
    """What is left of one half of a piece, and what its bounds say besides."""

    piece: Piece
    rounding: Array
    is_continuous: Array
    may_jump_at_once: Array
    steepest: Array


@dataclasses.dataclass(frozen=True, eq=False)
class GlobalSearch:
    """`BranchAndBound` on one problem."""

    function: Program
    lower: Array
    upper: Array
    tol: Array
    queue_size: int

    @property
    def eps(self) -> float:
        """The precision of the search."""
        return float(jnp.finfo(self.lower.dtype).eps)

    def init(self) -> GlobalState:
        """Evaluate the ends, and queue the whole interval."""
        endless = jnp.full_like(self.lower, jnp.inf)
        empty = Piece(*jnp.full((3, self.queue_size), endless))
        state = GlobalState(
            x=self.lower,
            value=endless,
            stationarity=endless,
            num_evals=jnp.int32(0),
            status=first_status(),
            highest=-endless,
            queue=set_row(empty, 0, Piece(self.lower, self.upper, -endless)),
            given_up=GivenUp(endless, endless, endless, endless),
        )
        ends = jnp.stack([self.lower, self.upper])
        for x, value in zip(ends, lax.map(self.function, ends), strict=True):
            state = _with_point(state, x, value)
        is_valid = jnp.all(jnp.isfinite(ends)) & (self.lower <= self.upper) & (self.tol > 0)
        state = self.judge(state)
        status = first_status((~is_valid, Status.INVALID_INPUT), (True, state.status))
        return state._replace(status=status)

    def step(self, state: GlobalState) -> GlobalState:
        """Split one piece."""
        slot = self._next_slot(state)
        piece = _piece_at(state.queue, slot)
        middle = jnp.clip(piece.lower / 2 + piece.upper / 2, piece.lower, piece.upper)
        value = self.function(middle)
        state = _with_point(state, middle, value)
        cutoff = self.cutoff(state)
        ends = jnp.stack([piece.lower, piece.upper])
        halves = lax.map(lambda end: self._prune(middle, end, piece.bound, cutoff), ends)
        state, halves, is_swept = self._sweep(state, piece, halves)
        pieces, given_up = self._give_up(state, piece, value, halves, is_swept)

        # The lower half takes the piece's own slot, so that among equal bounds the search dives.
        left, right = _piece_at(pieces, 0), _piece_at(pieces, 1)
        first, second = tree_where(left.bound <= right.bound, (left, right), (right, left))
        queue, evicted = _push(set_row(state.queue, slot, first), second)
        given_up = given_up._replace(no_room=jnp.minimum(given_up.no_room, evicted))
        return self.judge(state._replace(queue=queue, given_up=given_up))

    def cutoff(self, state: GlobalState) -> Array:
        """What a piece must be able to beat. It never rises, so what was ruled out stays so."""
        is_finite = jnp.isfinite(state.value)
        return jnp.where(is_finite, state.value - self.tol * _scale(state), state.value)

    def lower_bound(self, state: GlobalState) -> Array:
        """A value that the function is nowhere below."""
        least = jnp.minimum(jnp.min(state.queue.bound), jnp.min(jnp.stack(state.given_up)))
        return jnp.minimum(least, self.cutoff(state))

    def judge(self, state: GlobalState) -> GlobalState:
        """Go on while a piece in the queue can beat the cutoff. Then see what was given up."""
        cutoff, given_up = self.cutoff(state), state.given_up
        # Rounding excuses a gap only if it leaves half the digits of the values seen.
        excused = self.eps**0.5 * (jnp.abs(state.value) + state.highest - state.value)
        status = first_status(
            (state.value == -jnp.inf, Status.UNBOUNDED),
            (jnp.min(state.queue.bound) < cutoff, Status.RUNNING),
            ((state.value == jnp.inf) | (given_up.undefined < cutoff), Status.NON_FINITE),
            (given_up.no_room < cutoff, Status.QUEUE_FULL),
            (given_up.pole < cutoff, Status.DISCONTINUITY),
            (given_up.rounding < cutoff - excused, Status.ROUNDING),
            (True, Status.SUCCESS),
        )
        gap = (state.value - self.lower_bound(state)) / _scale(state)
        gap = jnp.where(status == Status.SUCCESS, self.tol, jnp.where(gap >= 0, gap, jnp.inf))
        return state._replace(status=status, stationarity=gap)

    def _next_slot(self, state: GlobalState) -> Array:
        """The least bound first. In a crowded queue the narrowest piece, which soon makes room."""
        queue = state.queue
        is_open = queue.bound < self.cutoff(state)
        is_crowded = 2 * jnp.sum(is_open, dtype=jnp.int32) > self.queue_size
        widths = jnp.where(is_open, queue.upper / 2 - queue.lower / 2, jnp.inf)
        return lax.argmin(jnp.where(is_crowded, widths, queue.bound), 0, jnp.int32)

    def _prune(self, middle: Array, end: Array, inherited: Array, cutoff: Array) -> _Half:
        """Bound the half from `middle` to `end`, and cut off where its lower line is too high."""
        rightward = end > middle
        direction = jnp.where(rightward, 1, -1).astype(middle.dtype)
        length = ia.up(jnp.abs(end - middle))
        span = ia.hull(ia.point(middle), ia.point(end))
        domain = Slopes(length, direction, in_search=True)
        (line,) = domain.read(self.function, ia.point(middle), span)
        slope, horizon = lines.slope_of(line), lines.horizon_of(line, length)
        start, values, slope, horizon = once(
            (line.start, lines.tighten(line, length).span, slope, horizon)
        )
        height = ia.down(start.lo - cutoff)
        reach = jnp.minimum(lines.time_to_close(height, -slope.lo), horizon)
        reach = jnp.where(height >= 0, jnp.minimum(reach, length), 0)
        # Rounding must not move the cut into the part that the line does not vouch for.
        around = ia.widen(ia.point(middle + direction * reach))
        cut = jnp.clip(jnp.where(rightward, around.lo, around.hi), span.lo, span.hi)
        rest = ia.where(rightward, Interval(cut, end), Interval(end, cut))
        bound = ia.either_larger(values.lo, inherited)
        is_continuous = (horizon > length) & ia.is_bounded(values)
        return _Half(
            Piece(*rest, bound),
            start.hi - start.lo,
            is_continuous,
            horizon == 0,
            ia.magnitude(slope),
        )

    def _is_least(self, piece: Piece) -> Array:
        """Whether it is too narrow to split."""
        extent = self.upper / 2 - self.lower / 2
        size = jnp.maximum(jnp.maximum(-piece.lower, piece.upper), self.eps * extent)
        least = _LEAST_PIECE_ULPS * self.eps * size + jnp.finfo(size.dtype).tiny
        return piece.upper - piece.lower <= least

    def _sweep(
        self, state: GlobalState, piece: Piece, halves: _Half
    ) -> tuple[GlobalState, _Half, Array]:
        """Bound the last sliver around a jump by the values in it.

        Its interval bound covers values between the two sides, which the function never takes.
        That would leave a gap even where the jumps cancel, as in `(x - round(x))**2`.
        """
        lower, upper, bound = piece.lower, piece.upper, halves.piece.bound
        # Where rounding hides the side of the middle, the jump's argument has a scale of its own.
        is_hidden = jnp.all(halves.may_jump_at_once)
        size = jnp.maximum(-lower, upper) + jnp.where(
            is_hidden, jnp.minimum(self.upper - self.lower, 1), 0
        )
        is_sliver = self._is_least(piece) | (upper - lower <= _JUMP_ULPS * self.eps * size)
        is_open = ~halves.is_continuous & (bound < self.cutoff(state))
        is_swept = is_sliver & jnp.any(is_open) & jnp.all(bound > -jnp.inf)
        cells = 2 * _JUMP_ULPS

        def sample(k: Array, lowest: tuple[Array, Array]) -> tuple[Array, Array]:
            x = jnp.where(k > cells, 0, lower + (upper - lower) * (k.astype(lower.dtype) / cells))
            x = jnp.clip(x, lower, upper)
            value = self.function(x)
            return tree_where(value < lowest[1], (x, value), lowest)

        count = jnp.where(is_swept, jnp.int32(cells + 2), 0)
        x, value = lax.fori_loop(
            jnp.int32(0), count, sample, (lower, jnp.full_like(lower, jnp.inf))
        )
        state = _with_point(state, x, value)._replace(num_evals=state.num_evals + count)
        between = _JUMP_ULPS * self.eps * jnp.abs(value) + jnp.max(halves.steepest) * (
            upper - lower
        )
        bound = jnp.where(is_swept, ia.either_larger(value - between, bound), bound)
        return state, halves._replace(piece=halves.piece._replace(bound=bound)), is_swept

    def _give_up(
        self, state: GlobalState, piece: Piece, value: Array, halves: _Half, is_swept: Array
    ) -> tuple[Piece, GivenUp]:
        """Take out the halves that splitting cannot improve, and keep their bounds."""
        bound, width = halves.piece.bound, piece.upper - piece.lower
        extent, is_least = self.upper / 2 - self.lower / 2, self._is_least(piece)
        noise = _ROUNDING_WIDTHS * halves.rounding
        is_noise = (value - noise <= state.value) & (state.value - noise <= bound)
        causes = GivenUp(
            rounding=(is_least & (bound > -jnp.inf)) | is_swept | (halves.is_continuous & is_noise),
            pole=is_least & (bound == -jnp.inf),
            undefined=jnp.isnan(value) & (is_least | (width <= _UNDEFINED_SHARE * extent)),
            no_room=jnp.zeros_like(is_noise),
        )
        given_up = GivenUp(
            *(
                jnp.minimum(least, jnp.min(jnp.where(cause, bound, jnp.inf)))
                for least, cause in zip(state.given_up, causes, strict=True)
            )
        )
        is_out = causes.rounding | causes.pole | causes.undefined
        return halves.piece._replace(bound=jnp.where(is_out, jnp.inf, bound)), given_up


def _with_point(state: GlobalState, x: Array, value: Array) -> GlobalState:
    """Enter an evaluation."""
    is_best = value < state.value
    is_highest = jnp.isfinite(value) & (value > state.highest)
    return state._replace(
        x=jnp.where(is_best, x, state.x),
        value=jnp.where(is_best, value, state.value),
        highest=jnp.where(is_highest, value, state.highest),
        num_evals=state.num_evals + 1,
    )


def _scale(state: GlobalState) -> Array:
    """1 + |f|, or less if the values seen vary by less than 1. So scaling f down buys nothing."""
    variation = jnp.minimum(state.highest - state.value, 1)
    return jnp.abs(state.value) + variation + jnp.finfo(variation.dtype).tiny


def _piece_at(pieces: Piece, slot: Array | int) -> Piece:
    return Piece(*(lax.dynamic_index_in_dim(rows, slot, keepdims=False) for rows in pieces))


def _push(queue: Piece, piece: Piece) -> tuple[Piece, Array]:
    """Put a piece in place of the one with the highest bound. Also return the bound lost."""
    slot = lax.argmax(queue.bound, 0, jnp.int32)
    highest = _piece_at(queue, slot)
    kept, lost = tree_where(piece.bound < highest.bound, (piece, highest), (highest, piece))
    return set_row(queue, slot, kept), lost.bound
