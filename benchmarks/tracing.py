"""What a warm solve outside `jit` pays for tracing the user's functions at every call."""

import argparse
import functools
import statistics
import warnings
from typing import Any

import jax
import numpy as np

from benchmarks.field import by_nsjax
from benchmarks.field_problems import CASES, Case
from benchmarks.timing import measure, timed
from nsjax.structure.model import read_problem

# The quickest field problems, on which the tracing shows most, and two of middle size.
NAMES = ("square_root_lasso", "transport", "isotonic", "svm", "basis_pursuit", "huber")


def read(case: Case, x0: Any, data: Any) -> None:
    parts = (case.options.get(name) for name in ("constraints", "equalities", "bounds"))
    hash(jax.tree.structure(read_problem(case.fun, x0, data, *parts)[0]))


def tracing_time(case: Case) -> float:
    call = functools.partial(read, case, *jax.device_put((np.zeros(case.shape), case.data)))
    return min(timed(call)[0] for _ in range(30))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("| Problem | Tracing, ms | Warm solve, ms | Share |\n|---|---|---|---|")
    shares = []
    for name in parser.parse_args().names or NAMES:
        case = CASES[name]()
        tracing, warm = tracing_time(case), measure(by_nsjax(case)).warm
        shares.append(tracing / warm)
        print(
            f"| `{name}` | {1e3 * tracing:.1f} | {1e3 * warm:.1f} | {shares[-1]:.0%} |", flush=True
        )
    print(f"\nMean share {statistics.mean(shares):.0%}")


if __name__ == "__main__":
    main()
