"""Timing that keeps compilation apart from running."""

import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from nsjax.runtime.staging import Policy, compiling


class Timing(NamedTuple):
    """Seconds for the first call, the median over warm calls, and what the call returned."""

    first: float
    warm: float
    result: Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def in_turn(
    calls: Sequence[Callable[[], Any]], rounds: int = 200, budget: float = 3.0
) -> list[float]:
    """The median seconds of warm calls that take turns, so that a slow spell meets them all."""
    rows: list[list[float]] = []
    while len(rows) < rounds and sum(map(sum, rows)) < budget:
        rows.append([timed(call)[0] for call in calls])
    return list(map(statistics.median, zip(*rows, strict=True)))


def measure(
    call: Callable[[], Any], repeats: int = 15, budget: float = 1.0, longest: float = math.inf
) -> Timing:
    """Time a first call, and then `repeats` warm ones or as many as fit in `budget` seconds.

    nsjax moves a repeated call to compiled code by itself. Here it is made to do so before the
    warm calls. A first call of over `longest` seconds is not repeated, and is the warm time too.
    """
    first, result = timed(call)
    if first > longest:
        return Timing(first, first, result)
    with compiling(Policy.ALWAYS):
        timed(call)
        times = [timed(call)[0]]
        while len(times) < repeats and sum(times) < budget:
            times.append(timed(call)[0])
    return Timing(first, statistics.median(times), result)
