"""`minimize` with its defaults on large problems, beside a specialist or a tuned Adam.

The best peer is the fastest of those that come within 1e-3 of the lowest value of all peers. Each
problem runs in a fresh process. `--growth` compares a step's cost at two sizes, ten times apart.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import warnings

import jax
import numpy as np

import nsjax
from benchmarks import large_problems as problems
from benchmarks.local_peers import RATES, Flat, adam
from benchmarks.timing import measure, timed

PROBLEMS = {make.__name__: make for make in (*problems.TUNED, *problems.HELD_OUT)}
ADAM_STEPS, NEAR = 1000, 1e-3


def compared(name: str, seed: int) -> tuple[str, bool, bool]:
    case = PROBLEMS[name](np.random.default_rng(seed))
    first, found = timed(case.solve)
    again = timed(case.solve)[0]
    flat = Flat(case)
    if case.specialist:
        peers = {"specialist": flat.scored(case.specialist)}
    else:
        run = adam(flat, ADAM_STEPS)
        peers = {f"Adam {rate:g}": flat.scored(lambda rate=rate: run(rate)) for rate in RATES}
    lowest = min(peer.value for peer in peers.values())
    near = (item for item in peers.items() if item[1].value <= lowest + NEAR * abs(lowest))
    peer, (_, seconds) = min(near, key=lambda item: item[1].seconds)
    shown = found._summary()
    row = (
        f"| {name} | {shown['method']} | {shown['status']} | {first:.1f} s | {again:.1f} s "
        f"| {peer}, {seconds:.2f} s | {(found.value - lowest) / abs(lowest):+.0e} |"
    )
    return row, bool(found.success), first <= 3 + 5 * seconds


def explained(name: str, seed: int) -> float:
    case = PROBLEMS[name](np.random.default_rng(seed))
    return timed(lambda: repr(nsjax.explain(case.fun, case.x0, case.args, bounds=case.bounds)))[0]


def step_cost(name: str, scale: float) -> tuple[float, float]:
    """The seconds for each evaluation, and the gigabytes beyond those of the imports."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    case = PROBLEMS[name](np.random.default_rng(0), scale)
    timing = measure(lambda: case.solve(nsjax.AugmentedLagrangian(), max_steps=3), repeats=2)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return timing.warm / int(timing.result.num_evals), grown / 1e6


def _prepared(function, *arguments):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    return function(*arguments)


def afresh(function, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_prepared, function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    if options.growth:
        for name in options.problems:
            time, memory = np.divide(*(afresh(step_cost, name, scale) for scale in (2, 0.2)))
            print(
                f"{name}: {time:.1f} times the time, and {memory:.1f} times the memory", flush=True
            )
        return
    print("| Problem | Method | Status | First call | Second | Best peer | Over it | `explain` |")
    print("|---|---|---|---|---|---|---|---|")
    verdicts = []
    for name in options.problems:
        row, *verdict = afresh(compared, name, options.seed)
        print(f"{row} {afresh(explained, name, options.seed):.1f} s |", flush=True)
        verdicts.append(verdict)
    certified, quick = np.sum(verdicts, 0)
    print(f"\nOf {len(verdicts)}, {certified} certified, {quick} within 3 s + 5 times the peer")


if __name__ == "__main__":
    main()
