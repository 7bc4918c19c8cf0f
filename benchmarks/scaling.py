"""The default solver on transformed problems, and its time a step and memory as n grows."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure
from nsjax import problems

LARGE = ("ChainedLQ", "ChainedCB3II", "ChainedCrescentI")
SIZES = (10_000, 30_000, 100_000)


def transformed() -> None:
    """Each convex small problem, rotated, shifted, started elsewhere and scaled."""
    rng, gaps, claims = np.random.default_rng(0), [], []
    for problem in (p for p in problems.SMALL if p.convex):

        def fun(x, rotation, shift, scale, problem=problem):
            return scale * problem.fun(rotation @ (x - shift))

        n = len(problem.x0)
        for scale in (1e-3, 1.0, 1e3):
            rotation, shift = np.linalg.qr(rng.normal(size=(n, n)))[0], 5 * rng.normal(size=n)
            start = rotation.T @ (problem.x0 + rng.normal(size=n)) + shift
            solution = nsjax.minimize(fun, start, (rotation, shift, scale))
            gaps.append(problem.gap(solution.value / scale))
            claims.append(bool(solution.success))
        print(f"{problem.name:12} worst gap {max(gaps[-3:]):.0e}, {sum(claims[-3:])} successes")
    print(
        f"{np.sum(np.array(gaps) <= 1e-6)} of {len(gaps)} reach 1e-6; {sum(claims)} claim success"
    )


def step_time(steps: int = 200) -> None:
    """The same number of limited-memory steps on Chained LQ, at each size."""
    for n in SIZES:
        problem = next(p for p in problems.large(n) if p.name == "ChainedLQ")
        x0 = jnp.asarray(problem.x0)
        solve = jax.jit(lambda x, p=problem: nsjax.minimize(p.fun, x, max_steps=steps))
        compiled = solve.lower(x0).compile()
        timing = measure(lambda compiled=compiled, x0=x0: compiled(x0), repeats=3, budget=5.0)
        print(
            f"n = {n:6}  {1e3 * timing.warm / timing.result.num_steps:5.2f} ms a step  "
            f"{compiled.memory_analysis().temp_size_in_bytes / x0.nbytes:4.0f} vectors of memory"
        )


def large() -> None:
    """Three problems at a size where only limited memory is possible."""
    for problem in (p for p in problems.large(SIZES[-1]) if p.name in LARGE):
        seconds, _, found = measure(lambda p=problem: nsjax.minimize(p.fun, p.x0), longest=0.0)
        print(
            f"{problem.name:17} gap {problem.gap(found.value):.0e}  "
            f"{nsjax.Status(int(found.status)).name:9} {found.num_steps:5} steps  "
            f"{seconds:.0f} s with compilation",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"transformed": transformed, "steps": step_time, "large": large}
    parser.add_argument("part", choices=parts)
    jax.config.update("jax_enable_x64", True)
    parts[parser.parse_args().part]()
