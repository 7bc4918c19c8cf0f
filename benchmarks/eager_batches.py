"""`jax.vmap` outside `jit`: its first call beside a Python loop, and its later ones beside `jit`.

Each first call has a new process.
"""

import argparse
import functools
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nsjax

RNG = np.random.default_rng(0)
TIMES = np.linspace(0, 1, 40)
LINE = np.stack([np.ones(40), TIMES], 1), 1 + 2 * TIMES + RNG.laplace(size=40) / 5
DESIGN, TARGET = RNG.normal(size=(50, 10)), RNG.normal(size=50)
# A batch counts as warm once a call has not traced or compiled, and has been this much quicker.
SPEED_UP, MOST_CALLS = 3, 30


def line_fit(weights: Any) -> Any:
    return nsjax.minimize(lambda b: (weights * abs(LINE[0] @ b - LINE[1])).sum(), np.zeros(2)).x


def lasso(weight: Any) -> Any:
    def loss(x: Any) -> Any:
        return jnp.sum((DESIGN @ x - TARGET) ** 2) / 2 + weight * jnp.abs(x).sum()

    return nsjax.minimize(loss, np.zeros(10)).x


def denoised(signal: Any) -> Any:
    return nsjax.prox(lambda y: jnp.abs(jnp.diff(y)).sum(), signal)


def median(sample: Any) -> Any:
    return nsjax.minimize_scalar(lambda t: jnp.abs(t - sample).sum(), (-5.0, 5.0)).x


def kepler(mean: Any) -> Any:
    return nsjax.nearest_root(lambda e: e - jnp.sin(e) / 2 - mean, 0.0).x


CASES: dict[str, tuple[Callable[[Any], Any], np.ndarray]] = {
    "bootstrap": (line_fit, RNG.multinomial(40, np.full(40, 1 / 40), 50).astype(float)),
    "lasso path": (lasso, np.geomspace(0.1, 20, 40)),
    "prox": (denoised, RNG.normal(size=(100, 30))),
    "medians": (median, RNG.normal(size=(100, 21))),
    "roots": (kepler, np.linspace(0.1, 3, 1000)),
}


def seconds(call: Callable[[], Any], clock: Callable[[], float]) -> float:
    start = clock()
    jax.block_until_ready(call())
    return clock() - start


def run(name: str, way: str, clock: Callable[[], float]) -> list[float]:
    """The first call. For a batch also the warm call, and that of `jit`."""
    member, batch = CASES[name]
    jax.block_until_ready(jax.device_put(0.0))
    if way == "loop":
        return [seconds(lambda: [member(row) for row in batch], clock)]
    eager, jitted = (functools.partial(f(jax.vmap(member)), batch) for f in (lambda f: f, jax.jit))
    first, second = seconds(eager, clock), seconds(eager, clock)
    if way == "first":
        return [first]
    for _ in range(MOST_CALLS):
        if seconds(eager, clock) < second / SPEED_UP:
            break
    return [first, *(min(seconds(call, clock) for _ in range(10)) for call in (eager, jitted))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--first", action="store_true", help="time only first calls")
    parser.add_argument("--way", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.way:
        clock = time.process_time if options.cpu_time else time.perf_counter
        print(*run(options.names[0], options.way, clock))
        return
    print("| Batch | Members | Loop, s | First `vmap`, s | Ratio | Repeated, ms | In `jit`, ms |")
    print("|---|---|---|---|---|---|---|")
    for name in options.names or CASES:
        command = [sys.executable, "-m", __spec__.name, name, *["--cpu-time"] * options.cpu_time]
        loop, first, *warm = (
            float(figure)
            for way in ("loop", "first" if options.first else "all")
            for figure in subprocess.check_output([*command, "--way", way]).split()
        )
        cells = [name, len(CASES[name][1]), *(f"{s:.2f}" for s in (loop, first, first / loop))]
        cells += [f"{1e3 * s:.1f}" for s in warm] or ["", ""]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
