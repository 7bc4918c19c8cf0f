"""`minimize` with its defaults on nonconvex problems, beside the lowest of four local methods."""

import argparse
import statistics

import jax
import numpy as np

import nsjax
from benchmarks import nonconvex_problems as problems
from benchmarks.local_peers import Flat, general_peers
from benchmarks.timing import timed

HALVES = {"tuned": problems.TUNED, "held-out": problems.HELD_OUT}
ADAM_STEPS, NEAR = 5000, 1e-3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--halves", nargs="+", choices=HALVES, default=list(HALVES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--method", help="the name of one, such as AugmentedLagrangian")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    method = options.method and getattr(nsjax, options.method)()

    for half in options.halves:
        print("| Problem | Method | Status | Over the lowest peer | First call | Peers together |")
        print("|---|---|---|---|---|---|")
        rows = []
        for make, seed in ((make, seed) for make in HALVES[half] for seed in options.seeds):
            case = make(np.random.default_rng(seed))
            first, found = timed(lambda case=case: case.solve(method))
            values, times = zip(*general_peers(Flat(case), ADAM_STEPS).values(), strict=True)
            lowest = min(values)
            excess = (float(found.value) - lowest) / abs(lowest) if np.isfinite(lowest) else -1
            rows.append((bool(found.success), excess <= NEAR, first / sum(times)))
            shown = found._summary()
            print(
                f"| {make.__name__} | {shown['method']} | {shown['status']} | {excess:+.0e} "
                f"| {first:.1f} s | {sum(times):.1f} s |",
                flush=True,
            )
        certified, near, ratios = zip(*rows, strict=True)
        print(
            f"\n{half}: of {len(rows)}, {sum(certified)} certified, {sum(near)} within {NEAR:g}; "
            f"the first call takes {statistics.geometric_mean(ratios):.2f} of the peers' time\n"
        )


if __name__ == "__main__":
    main()
