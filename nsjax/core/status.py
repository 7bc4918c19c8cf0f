"""The ways in which a solve can end."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """Why a solver stopped. Compare with `Solution.status`, also under `jit`.

    The numbers are stored in optimizer states, so they never change.
    """

    SUCCESS = 0
    RUNNING = 1
    MAX_STEPS = 2
    UNBOUNDED = 3
    INFEASIBLE = 4
    NON_FINITE = 5
    NO_ROOT = 6
    ROUNDING = 7
    NOT_DESCENT = 8
    DISCONTINUITY = 9
    INVALID_INPUT = 10
    TOO_MANY_ROOTS = 11
    QUEUE_FULL = 12
    STALLED = 13
    TIME_LIMIT = 14

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The stationarity test passed.",
    Status.RUNNING: "The method has not finished. Take more steps.",
    Status.MAX_STEPS: (
        "The step limit was reached before the stationarity test passed. "
        "Raise max_steps, or start again from the returned point."
    ),
    Status.UNBOUNDED: (
        "The objective appears to be unbounded below. Check its sign, or add bounds or constraints."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: the violation cannot be reduced near the returned point. "
        "Check that the constraints are consistent, or start elsewhere."
    ),
    Status.NON_FINITE: (
        "The function or its derivative is NaN or infinite at the start or just beyond the "
        "returned point. Start inside its domain, or describe the domain with bounds."
    ),
    Status.NO_ROOT: (
        "There is no root (or extremum) between the start and the limit, or no change of sign "
        "between the ends of the bracket. Move the ends, or search in the other direction."
    ),
    Status.ROUNDING: (
        "Rounding errors stopped progress before the stationarity test passed. "
        "The point may be accurate all the same: use float64, or a larger tol."
    ),
    Status.NOT_DESCENT: (
        "The function does not decrease along the direction. "
        "Reverse it, or use the negative of nsjax.min_norm_subgradient."
    ),
    Status.DISCONTINUITY: (
        "The search cannot pass a pole or a jump at the returned point, which is no solution. "
        "Start again beyond it."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is invalid: crossed bounds, a step that is not positive, or a metric "
        "that is not positive definite. Call outside jit and vmap for an error that names it."
    ),
    Status.TOO_MANY_ROOTS: (
        "There are more than max_roots roots, and only the first ones are returned. "
        "Raise max_roots, or split the interval."
    ),
    Status.QUEUE_FULL: (
        "The queue was too small to search the whole interval, so the minimum is not proved, "
        "though the lower bound holds. Raise queue_size or tol, or split the interval."
    ),
    Status.STALLED: (
        "Restarts no longer lower the objective, but the stationarity test did not pass. This is "
        "the usual end where eigenvalues merge, since the slope is unbounded there. The best point "
        "is returned: check its violation, and try other starts."
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached before the stationarity test passed. "
        "Raise time_limit, or start again from the returned point."
    ),
}


class Cause(enum.IntEnum):
    """What tells apart the endings of `minimize` that share a status, as `info["reason"]`."""

    NONE = 0
    JUMP = 1
    CONCAVE_WEIGHT = 2
    DESCENDING_KNOTS = 3
    PLATEAU = 4
    FAILED_CHECK = 5
    LOWER_NEARBY = 6
    PARALLEL_COLUMNS = 7
    MINUS_INFINITY = 8


def first_cause(*cases: tuple[ArrayLike, Cause | Array]) -> Array:
    """The cause of the first case whose condition holds."""
    cause = jnp.int32(Cause.NONE)
    for condition, found in reversed(cases):
        cause = jnp.where(condition, jnp.int32(found), cause)
    return cause


def first_status(*cases: tuple[ArrayLike, Status | Array]) -> Array:
    """The status of the first case whose condition holds, and RUNNING if none does."""
    status = jnp.int32(Status.RUNNING)
    for condition, ending in reversed(cases):
        status = jnp.where(condition, jnp.int32(ending), status)
    return status
