"""The one loop that runs every method."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core import progress
from nsjax.core.batches import any_member
from nsjax.core.clock import Deadline
from nsjax.core.inputs import check_choice, check_count
from nsjax.core.solution import History, Solution
from nsjax.core.status import Status
from nsjax.core.trees import set_row
from nsjax.runtime import interrupts

# Rows are laid out before the first step, and default step limits are far above the usual run.
_MOST_HISTORY_ENTRIES = 2**22


class State(Protocol):
    """What the driver reads from a method's state, as fields or as properties."""

    @property
    def x(self) -> Array: ...
    @property
    def value(self) -> Array: ...
    @property
    def stationarity(self) -> Array: ...
    @property
    def num_evals(self) -> Array: ...
    @property
    def status(self) -> Array: ...


S = TypeVar("S", bound=State)


@dataclasses.dataclass(frozen=True)
class Controls:
    """The static keywords that every solver takes.

    Attributes:
        max_steps: The step limit; None leaves it to the method.
        history: True keeps a row for each step, and an integer that many rows. When they run out,
            the last row is overwritten, so it always ends with the latest iterate.
        progress: Whether to show a progress bar.
        deadline: The time limit, if any. It is traced, so a staged function adds it itself.
    """

    max_steps: int | None = None
    history: bool | int = False
    progress: bool = False
    deadline: Deadline | None = None

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps, least=0)
        if not isinstance(self.history, bool):
            check_count("history", self.history, least=0)
        check_choice("progress", self.progress, (False, True))

    @property
    def watched(self) -> bool:
        """Whether the user asked to see the steps, so that no shortcut may skip the loop."""
        return bool(self.history or self.progress)

    def history_rows(self, default_steps: int, size: int) -> int:
        """The rows for iterates of this size. Only the user's step limit is met in full."""
        if self.history is not True:
            return int(self.history)
        if self.max_steps is not None:
            return int(self.max_steps) + 1
        return min(default_steps, max(_MOST_HISTORY_ENTRIES // size, 1)) + 1


class _Carry(NamedTuple, Generic[S]):
    state: S
    num_steps: Array
    history: History | None
    is_late: Array | None


def run(
    step: Callable[[S], S],
    state: S,
    controls: Controls,
    default_steps: int,
    is_starting: Callable[[S], Array] | None = None,
) -> tuple[Solution, S]:
    """Apply `step` until the state's status is no longer RUNNING, or a limit is reached.

    Under `vmap` a member that has ended keeps its state while the others go on. Where
    `is_starting` holds, the next call only evaluates a start, and is not counted as a step.
    """
    max_steps = default_steps if controls.max_steps is None else int(controls.max_steps)
    rows = controls.history_rows(default_steps, jnp.size(state.x))
    bar = progress.Bar(max_steps) if controls.progress else None

    def is_late(num_steps: Array) -> Array | None:
        late = controls.deadline and controls.deadline.has_passed(num_steps)
        if not interrupts.is_interruptible():
            return late
        is_abandoned = interrupts.is_abandoned(any_member(num_steps > 0))
        return is_abandoned if late is None else late | is_abandoned

    def running(carry: _Carry[S]) -> Array:
        allowed = carry.num_steps < max_steps
        if carry.is_late is not None:
            allowed = allowed & ~carry.is_late
        if is_starting:
            allowed = allowed | is_starting(carry.state)
        return (carry.state.status == Status.RUNNING) & allowed

    def advance(carry: _Carry[S]) -> _Carry[S]:
        state, num_steps = step(carry.state), carry.num_steps + 1
        if is_starting:
            num_steps = jnp.where(is_starting(carry.state), carry.num_steps, num_steps)
        if bar:
            bar.update(num_steps, state.value, state.stationarity)
        return _Carry(
            state, num_steps, _record(carry.history, state, num_steps), is_late(num_steps)
        )

    history = _record(_blank_history(state, rows), state, jnp.int32(0))
    state, num_steps, history, was_late = lax.while_loop(
        running, advance, _Carry(state, jnp.int32(0), history, is_late(jnp.int32(-1)))
    )
    if bar:
        bar.close(num_steps, state.value, state.stationarity)
    limit = jnp.int32(Status.MAX_STEPS)
    if was_late is not None:
        limit = jnp.where(was_late, jnp.int32(Status.TIME_LIMIT), limit)
    status = jnp.where(state.status == Status.RUNNING, limit, state.status)
    solution = Solution(
        x=state.x,
        value=state.value,
        success=status == Status.SUCCESS,
        status=status,
        num_steps=num_steps,
        num_evals=state.num_evals,
        stationarity=state.stationarity,
        history=history,
    )
    return solution, state


def map_points(function: Callable[[Array], Any], solution: Solution) -> Solution:
    """Take the result and the history from the method's coordinates to the user's."""
    history = solution.history
    if history is not None:
        history = history._replace(x=function(history.x))
    return dataclasses.replace(solution, x=function(solution.x), history=history)


def _row(state: State) -> History:
    return History(state.x, state.value, state.stationarity, state.num_evals)


def _blank_history(state: State, rows: int) -> History | None:
    def blank(entry: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else -1
        return jnp.full((rows, *entry.shape), fill, entry.dtype)

    return jax.tree.map(blank, _row(state)) if rows else None


def _record(history: History | None, state: State, index: Array) -> History | None:
    if history is None:
        return None
    index = jnp.minimum(index, len(history.value) - 1)
    return set_row(history, index, _row(state))
