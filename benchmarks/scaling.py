"""The default solver on transformed problems, and its time a step and memory as n grows."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure
from nsjax import problems

LARGE = ("ChainedLQ", "ChainedCB3II", "ChainedCrescentI")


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


def large() -> None:
    """Three problems at sizes where only limited memory is possible."""
    for n in (10_000, 30_000, 100_000):
        for problem in (p for p in problems.large(n) if p.name in LARGE):
            x0 = jnp.asarray(problem.x0)
            solve = jax.jit(lambda x, p=problem: nsjax.minimize(p.fun, x)).lower(x0).compile()
            timing = measure(lambda solve=solve, x0=x0: solve(x0), repeats=1, longest=0.0)
            found = timing.result
            print(
                f"{problem.name:17} n = {n:6}  gap {problem.gap(found.value):.0e}  "
                f"{nsjax.Status(int(found.status)).name:9} {found.num_steps:5} steps  "
                f"{1e3 * timing.warm / found.num_steps:6.2f} ms a step  "
                f"{solve.memory_analysis().temp_size_in_bytes / (8 * n):4.0f} vectors",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["transformed", "large"])
    jax.config.update("jax_enable_x64", True)
    {"transformed": transformed, "large": large}[parser.parse_args().part]()
