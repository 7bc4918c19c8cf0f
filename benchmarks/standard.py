"""Netlib, Maros-Meszaros, SDPLIB and PGLib: nsjax with default options, beside its peers.

A problem is solved if the solver claims so, its point is feasible, and its value is no more than
the reference, each to the set's tolerance. A claim that fails that test is wrong. The reference is
HiGHS's value for a linear program, PIQP's at tight tolerances for a quadratic one, and else the
least that any solver claims. The peers' times include building their model, except for Ipopt's.
"""

import argparse
import fnmatch
import json
import math
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nsjax
from benchmarks import standard_sets
from benchmarks.standard_sets import Answer
from benchmarks.timing import measure

TOLERANCES = {"Netlib": 1e-6, "Maros-Meszaros": 1e-6, "SDPLIB": 1e-5, "PGLib": 1e-5}
PEERS = {"Netlib": ["Clarabel", "PIQP"], "SDPLIB": ["Clarabel"], "PGLib": ["Ipopt"]}
PEERS["Maros-Meszaros"] = PEERS["Netlib"]
# A peer's call that takes longer than this many seconds is made only once.
LONG = 2.0
# The same for nsjax, whose first call also traces and interprets.
OWN_LONG = 20.0
# A point must be this feasible for its value to be held against others.
FEASIBLE = 1e-8

Record = dict[str, Any]


def by_nsjax(problem: Any) -> Callable[[], Answer]:
    fun, x0, options = problem.for_nsjax()

    def solve() -> Answer:
        found = nsjax.minimize(fun, x0, **options)
        status, steps = nsjax.Status(int(found.status)), int(found.num_steps)
        if status in (nsjax.Status.INFEASIBLE, nsjax.Status.UNBOUNDED):
            return Answer(status.name.lower(), True, steps)
        return Answer(np.asarray(found.x), bool(found.success), steps)

    return solve


def run(path: Path, solver: str, is_quick: bool) -> Record:
    """One solver's result on one problem."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    problem = standard_sets.read(path)
    if solver == "reference":
        timing = measure(lambda: problem.reference() or Answer(None, False), longest=0)
    elif solver == "nsjax":
        timing = measure(by_nsjax(problem), longest=0 if is_quick else OWN_LONG)
    else:
        timing = measure(problem.peers()[solver], repeats=3, budget=0.3, longest=LONG)
    x, claimed, steps = timing.result
    record = {"claimed": bool(claimed), "steps": steps, "first": timing.first, "warm": timing.warm}
    if isinstance(x, np.ndarray):
        return record | {"value": float(problem.value(x)), "violation": float(problem.violation(x))}
    return record | {"proof": x}


class Worker:
    """Runs calls in another process, which is replaced when it overruns the time cap."""

    def __init__(self, cap: float) -> None:
        self.cap, self.pool = cap, None

    def __call__(self, *arguments: Any) -> Record:
        self.pool = self.pool or multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=40)
        try:
            return self.pool.apply_async(run, arguments).get(self.cap)
        except multiprocessing.TimeoutError:
            self.close()
            return {"claimed": False, "fault": "time cap"}
        except Exception as error:
            return {"claimed": False, "fault": f"{type(error).__name__}: {error}"[:200]}

    def close(self) -> None:
        if self.pool is not None:
            self.pool.terminate()
        self.pool = None


def best_known(records: dict[str, Record]) -> Record:
    """The reference solver's record, or else the least value claimed at a feasible point."""
    if records["reference"]["claimed"]:
        return records["reference"]
    feasible = [r for r in records.values() if r["claimed"] and r.get("violation", 1) <= FEASIBLE]
    return min(feasible, key=lambda record: record["value"], default={})


def verdict(record: Record, reference: Record, tolerance: float) -> tuple[str, float]:
    """Whether it is solved, wrong or open, and the relative excess of the value."""
    value, least = record.get("value", math.nan), reference.get("value", math.nan)
    excess = (value - least) / (1 + abs(least))
    if not record["claimed"]:
        return "open", excess
    if "proof" in record:
        is_right = "value" not in reference
    else:
        is_right = record["violation"] <= tolerance and not excess > tolerance
    return "solved" if is_right else "WRONG", excess


def results(
    paths: list[Path], options: argparse.Namespace
) -> Iterator[tuple[Path, dict[str, Record]]]:
    """The records of all solvers on each problem. Those of the peers may come from the cache."""
    cache, worker = options.cache, Worker(options.cap)
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    try:
        for path in paths:
            if path.name not in known:
                solvers = ["reference", *PEERS[standard_sets.set_of(path)]]
                known[path.name] = {solver: worker(path, solver, False) for solver in solvers}
                if cache:
                    cache.write_text(json.dumps(known))
            ours = {} if options.peers_only else {"nsjax": worker(path, "nsjax", options.quick)}
            yield path, ours | known[path.name]
    finally:
        worker.close()


def report(name: str, paths: list[Path], options: argparse.Namespace) -> None:
    print(f"\n{name}: each solver's verdict, excess of the value, steps, and warm time")
    table: list[dict[str, Record]] = []
    for path, records in results(paths, options):
        reference, line = best_known(records), f"{path.name.split('.')[0][-18:]:18}"
        del records["reference"]
        for solver, record in records.items():
            record["verdict"], excess = verdict(record, reference, TOLERANCES[name])
            if "fault" in record:
                line += f" | {solver} {record['fault']}"
                continue
            line += f" | {solver} {record['verdict']:6} {excess:6.0e} {record['steps']:4}"
            line += f" {1e3 * record['warm']:7.1f} ms"
            line += f" (first {record['first']:4.1f} s)" * (solver == "nsjax")
        print(line, flush=True)
        table.append(records)
    for solver in table[0]:
        verdicts = [records[solver]["verdict"] for records in table]
        line = f"{solver}: {verdicts.count('solved')} of {len(table)} solved"
        line += f", {verdicts.count('WRONG')} wrong"
        pairs = [(records.get("nsjax", {}), records[solver]) for records in table]
        pairs = [(a, b) for a, b in pairs if a.get("verdict") == b["verdict"] == "solved"]
        if pairs and solver != "nsjax":
            ratio = statistics.geometric_mean(a["warm"] / b["warm"] for a, b in pairs)
            first = statistics.geometric_mean(a["first"] / b["warm"] for a, b in pairs)
            line += f"; where both succeed, nsjax takes {ratio:.2f} of its time ({first:.0f} first)"
        print(line)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds files of any of the four sets")
    parser.add_argument("patterns", nargs="*", default=["*"], help="of file names, as 'Q*.mat'")
    parser.add_argument("--largest", type=float, default=math.inf, help="file size in kilobytes")
    parser.add_argument("--cap", type=float, default=200, help="seconds for all calls of a solver")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the peers' results")
    parser.add_argument("--quick", action="store_true", help="make only nsjax's first call")
    parser.add_argument("--peers-only", action="store_true")
    options = parser.parse_intermixed_args()
    paths = [
        path
        for path in sorted(options.folder.iterdir(), key=lambda path: path.stat().st_size)
        if any(fnmatch.fnmatch(path.name, pattern) for pattern in options.patterns)
        and path.stat().st_size <= 1000 * options.largest
    ]
    if not any(map(standard_sets.set_of, paths)):
        parser.error(
            f"no matching file in {options.folder} ends in one of {list(standard_sets.SETS)}"
        )
    for name in TOLERANCES:
        if members := [path for path in paths if standard_sets.set_of(path) == name]:
            report(name, members, options)


if __name__ == "__main__":
    main()
