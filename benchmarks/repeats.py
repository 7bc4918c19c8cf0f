"""What it costs that nsjax decides by itself when to compile. Each figure has a new process.

The total time of repeated solves, and of one long run, is compared with the better of always
interpreting and always compiling. The last two rows are first calls that users often make.
"""

import argparse
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from nsjax.runtime.staging import Policy, compiling

RNG = np.random.default_rng(0)
# Interpreting more solves than this is never the better way, so that time is extrapolated.
MOST_INTERPRETED = 100


def lasso(x, design, target):
    return jnp.sum((design @ x - target) ** 2) / 2 + 5 * jnp.abs(x).sum()


def solves(count: int) -> None:
    design = RNG.normal(size=(50, 10))
    for _ in range(count):
        assert nsjax.minimize(lasso, np.zeros(10), (design, RNG.normal(size=50))).success


def descent(count: int) -> None:
    def valley(x):  # Nesterov's Chebyshev-Rosenbrock function, which keeps every method busy
        return (x[0] - 1) ** 2 / 4 + jnp.sum((x[1:] - 2 * x[:-1] ** 2 + 1) ** 2)

    start = np.cos(np.arccos(-0.9) * 2.0 ** np.arange(14))  # on the floor of the valley
    found = nsjax.minimize(valley, start, method=nsjax.QuasiNewton(), tol=1e-14, max_steps=count)
    assert found.num_steps == count


def folds(count: int) -> None:
    design, target = RNG.normal(size=(200, 30)), RNG.normal(size=200)
    for rows in range(160, 160 + count):
        assert nsjax.minimize(lasso, np.zeros(30), (design[:rows], target[:rows])).success


def readme(_: int) -> None:
    with jax.enable_x64(False):
        design, target = nsjax.problems.stack_loss()
        loss = lambda beta: jnp.abs(design @ beta - target).sum()  # noqa: E731
        assert nsjax.minimize(loss, jnp.zeros(4), bounds=([None, 0, 0, 0], None)).success


def seconds(task: str, count: int, policy: Policy) -> float:
    if task == "solves" and policy is Policy.NEVER and count > MOST_INTERPRETED:
        one, many = (seconds(task, n, policy) for n in (1, MOST_INTERPRETED))
        return one + (many - one) * (count - 1) / (MOST_INTERPRETED - 1)
    command = [sys.executable, "-m", "benchmarks.repeats", "--run", task, str(count), policy.name]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output(command, env=environment))


def main(names: list[str]) -> None:
    tasks = [("solves", n) for n in (1, 10, 100, 10_000)]
    print(f"{'seconds':16} default  interpreted  compiled  default over the better")
    for task, count in (*tasks, ("descent", 20_000), ("folds", 5), ("readme", 1)):
        if names and task not in names:
            continue
        own, never, always = (
            seconds(task, count, policy)
            for policy in (Policy.WHEN_IT_PAYS, Policy.NEVER, Policy.ALWAYS)
        )
        ratio = own / min(never, always)
        print(f"{task:8}{count:7} {own:8.2f} {never:12.2f} {always:9.2f} {ratio:8.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("names", nargs="*", help="any of solves, descent, folds and readme")
    options = parser.parse_args()
    if run := options.run:
        jax.config.update("jax_enable_x64", True)
        begun = time.perf_counter()
        with compiling(Policy[run[2]]):
            globals()[run[0]](int(run[1]))
        print(time.perf_counter() - begun)
    else:
        main(options.names)
