"""Problems solved, false flags, evaluations and time beside other solvers, with a profile."""

import argparse
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers import SOLVERS
from benchmarks.timing import measure
from nsjax import problems

SETS = {
    "small": problems.SMALL,
    "convex": [p for p in problems.SMALL if p.convex],
    "50": problems.large(50),
    "1000": problems.large(1000),
}
DEFAULT_SOLVERS = [name for name in SOLVERS if not name.startswith("nsjax-")]


class Run(NamedTuple):
    gap: float
    success: bool | None
    num_evals: int
    first: float
    warm: float


def run(solver: str, problem: problems.Problem) -> Run:
    call = SOLVERS[solver](problem.fun, jnp.asarray(problem.x0))
    timing = measure(call, budget=0.2, longest=25.0)
    value, success, num_evals = timing.result
    success = None if success is None else bool(success)
    return Run(problem.gap(value), success, int(num_evals), timing.first, timing.warm)


def summarise(results: dict[str, list[Run]], levels: tuple[float, ...]) -> None:
    """A false success misses the first level; a false failure reaches the last."""
    print(f"\n{'solver':18}{'solved':>14}  false success  false failure  evals  warm ms  first s")
    for solver, runs in results.items():
        solved = "/".join(str(sum(r.gap <= level for r in runs)) for level in levels)
        false = sum(r.success is True and r.gap > levels[0] for r in runs)
        missed = sum(r.success is False and r.gap <= levels[-1] for r in runs)
        evals, first, warm = np.median([r[2:] for r in runs], axis=0)
        print(
            f"{solver:18}{solved:>14}{false:15}{missed:15}{evals:7.0f}{1e3 * warm:9.2f}{first:9.2f}"
        )
    print(
        f"solved: gap at most {', '.join(f'{level:g}' for level in levels)}; the rest are medians"
    )
    for peer, field in (("bare-bfgs", "warm"), ("optimistix-bfgs", "first")):
        if "nsjax" in results and peer in results:
            pairs = zip(results["nsjax"], results[peer], strict=True)
            ratio = statistics.median(getattr(a, field) / getattr(b, field) for a, b in pairs)
            print(f"median ratio of {field} time, nsjax / {peer}: {ratio:.2f}")


def draw_profile(results: dict[str, list[Run]], level: float, path: str) -> None:
    """Dolan and Moré's performance profile of warm time."""
    from matplotlib.figure import Figure

    times = np.array(
        [[r.warm if r.gap <= level else np.inf for r in rs] for rs in results.values()]
    )
    ratios = times / np.where(np.isfinite(times.min(axis=0)), times.min(axis=0), 1)
    grid = np.logspace(0, 3, 300)
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for solver, row in zip(results, ratios, strict=True):
        ax.semilogx(grid, np.mean(row[:, None] <= grid, axis=0), label=solver)
    ax.set(
        xlabel="warm time / fastest solver's", ylabel=f"share solved to {level:g}", ylim=(0, 1.02)
    )
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=["small", "50"])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=DEFAULT_SOLVERS)
    parser.add_argument("--problems", nargs="+", help="only the problems with these names")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--profile", default="profile.png", help="where to draw the profile")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    levels = (1e-3,) if options.float32 else (1e-4, 1e-6, 1e-8)

    everything: dict[str, list[Run]] = {solver: [] for solver in options.solvers}
    for name in options.sets:
        print(f"\nSet {name}: gap, claim, evaluations and warm ms of {', '.join(options.solvers)}")
        results: dict[str, list[Run]] = {solver: [] for solver in options.solvers}
        for problem in SETS[name]:
            if options.problems and problem.name not in options.problems:
                continue
            line = f"{problem.name:18}"
            for solver in options.solvers:
                found = run(solver, problem)
                results[solver].append(found)
                everything[solver].append(found)
                claim = {True: "yes", False: "no", None: "-"}[found.success]
                line += f" |{found.gap:6.0e} {claim:3}{found.num_evals:6}{1e3 * found.warm:9.2f}"
            print(line, flush=True)
        summarise(results, levels)
    draw_profile(everything, levels[-1], options.profile)


if __name__ == "__main__":
    main()
