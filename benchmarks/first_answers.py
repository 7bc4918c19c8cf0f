"""The time to the first answer on the field problems, in a new process each, beside cvxpy.

Each problem is pickled, so that its script imports only what a user's would.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import cloudpickle
import jax
import numpy as np

from benchmarks import field_problems
from benchmarks.field import value_at

SCRIPTS = {
    "nsjax": """
import jax, nsjax
jax.config.update("jax_enable_x64", True)
fun, shape, data, options = pickle.load(open(sys.argv[1], "rb"))
start = clock()
found = nsjax.minimize(fun, np.zeros(shape), data, **options)
x, status = np.asarray(found.x), nsjax.Status(int(found.status)).name
""",
    "cvxpy": """
import cvxpy as cp
model, shape = pickle.load(open(sys.argv[1], "rb"))
start = clock()
parts = model(variable := cp.Variable(shape))
objective, *constraints = parts if isinstance(parts, tuple) else (parts,)
(problem := cp.Problem(cp.Minimize(objective), constraints)).solve(cp.CLARABEL)
x, status = variable.value, problem.status
""",
}
OPENING = "import json, pickle, sys, numpy as np\nfrom time import perf_counter as clock"
CLOSING = "print(json.dumps([clock() - start, status, x.tolist()]))"


def run_script(solver: str, payload: tuple) -> tuple[float, float, str, np.ndarray]:
    """The seconds for the whole script and for its call, and the status and the point."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "problem.pickle").write_bytes(cloudpickle.dumps(payload))
        command = [sys.executable, "-W", "ignore", "-c", OPENING + SCRIPTS[solver] + CLOSING, path]
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        start = time.perf_counter()
        output = subprocess.check_output(command, env=environment)
    call, status, x = json.loads(output.splitlines()[-1])
    return time.perf_counter() - start, call, status, np.array(x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(field_problems.CASES)}")
    names = parser.parse_args().names or field_problems.CASES
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    cloudpickle.register_pickle_by_value(field_problems)
    print(f"{'problem':20} {'status':9} {'gap':>7}   call s  cvxpy s  ratio  script s  cvxpy s")
    calls, scripts = [], []
    for name in names:
        case = field_problems.CASES[name]()
        whole, call, status, x = run_script(
            "nsjax", (case.fun, case.shape, case.data, case.options)
        )
        their_whole, their_call, _, their_x = run_script("cvxpy", (case.model, case.shape))
        gap = value_at(case, x) / value_at(case, their_x) - 1
        calls.append(call / their_call)
        scripts.append(whole / their_whole)
        print(
            f"{name:20} {status:9} {gap:7.0e} {call:8.2f} {their_call:8.3f} {calls[-1]:6.1f}"
            f" {whole:9.2f} {their_whole:8.2f}",
            flush=True,
        )
    print(f"First call over cvxpy's, geometric mean: {statistics.geometric_mean(calls):.1f}")
    print(f"Whole script over cvxpy's, median: {statistics.median(scripts):.2f}")


if __name__ == "__main__":
    main()
