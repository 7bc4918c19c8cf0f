"""Every convex atom of cvxpy as an objective and as a constraint, and some models, against cvxpy.

    python -m benchmarks.atoms [--quick] [part of a name ...]

A row passes if it is read, succeeds in at most 100 steps, and is within 1e-7 of cvxpy's value at a
tight tolerance. The peer's time is its whole call, with Clarabel at its defaults, or SCS
where that fails. `--quick` solves
each problem once, and measures no warm time.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import nsjax
from benchmarks.atom_problems import ATOMS, MODELS, Problem, solve_with_cvxpy, with_atom
from benchmarks.timing import measure, timed
from nsjax.runtime.staging import Policy, compiling

_MOST_STEPS, _ACCURACY = 100, 1e-7
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def problems() -> Iterator[tuple[str, Callable[[], Problem]]]:
    for name, make in MODELS.items():
        yield name, functools.partial(make, np.random.default_rng(1))
    for row in ATOMS:
        for letter, spelling in zip("ab", row[4:], strict=False):
            name = f"{row[0]} ({letter})" if len(row) > 5 else row[0]
            yield f"{name}, objective", functools.partial(with_atom, row, spelling, False)
            yield f"{name}, constraint", functools.partial(with_atom, row, spelling, True)


def run(name: str, problem: Problem, is_quick: bool) -> tuple[list[str], float]:
    """Print one row. Returns the ways in which it fails, and cvxpy's time over ours."""

    def peer(**options: float) -> float:
        return solve_with_cvxpy(problem.peer(), **options)

    solve = functools.partial(nsjax.minimize, **problem.arguments)
    first, solution = timed(solve)
    theirs, value = timed(peer)
    warm = np.nan
    if not is_quick:
        with compiling(Policy.ALWAYS):
            warm = measure(solve, repeats=5).warm
        theirs = min(theirs, measure(peer, repeats=3, longest=1).warm)
    if abs(solution.value - value) > _ACCURACY * (1 + abs(value)):
        value = peer(**_TIGHT)
    error = abs(solution.value - value) / (1 + abs(value))
    report = nsjax.explain(**problem.arguments)
    faults = [f"not read: {found.what}" for found in report.leftovers]
    faults += [nsjax.Status(int(solution.status)).name] * (not solution.success)
    faults += ["many steps"] * (int(solution.num_steps) > _MOST_STEPS)
    faults += ["inaccurate"] * (not error <= _ACCURACY)
    method = type(report.method).__name__
    print(
        f"{name:38}{method:17}{int(solution.num_steps):6}{error:9.0e}{first:8.2f}"
        f"{1e3 * warm:9.1f}{1e3 * theirs:9.1f}  {', '.join(faults)}",
        flush=True,
    )
    return faults, theirs / warm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    print(f"{'':38}{'method':17} steps    error first s  warm ms cvxpy ms")
    results = {}
    for name, make in problems():
        if any(part in name for part in options.names or [""]):
            results[name] = run(name, make(), options.quick)
            jax.clear_caches()
    failed = [name for name, (faults, _) in results.items() if faults]
    print(f"\n{len(results) - len(failed)} of {len(results)} pass. The others: {'; '.join(failed)}")
    if not options.quick:
        ratios = {name: ratio for name, (_, ratio) in results.items()}
        slow = [f"{name} ({1 / ratio:.1f})" for name, ratio in ratios.items() if ratio < 1 / 5]
        mean = statistics.geometric_mean(ratios.values())
        print(f"cvxpy takes {mean:.1f} times as long, in the geometric mean.")
        print(f"More than 5 times slower than cvxpy: {'; '.join(slow) or 'none'}")


if __name__ == "__main__":
    main()
