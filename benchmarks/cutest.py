"""The constrained and bounded CUTEst problems of `sif2jax`, by nsjax, Ipopt and SLSQP.

A problem is solved if the solver reports success at a point that is feasible to 1e-6, and within
1e-6 of the least value that any of them found at such a point. A claim is wrong if the point fails
a check of the optimality conditions that finds its own multipliers. Each solver has one setting for
all problems, and the peers get exact derivatives, compiled by JAX.
"""

import argparse
import ast
import importlib
import importlib.util
import json
import math
import pathlib
import random
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import nsjax
from benchmarks.timing import measure

FAMILIES = ("_bounded_minimisation", "_constrained_minimisation", "_quadratic_problems")
LARGEST = 100
LEVEL = 1e-6
STEPS = 1000  # the peers' limit
# The check of a claim allows this relative residual, with constraints this near counted as active.
CHECK = 1e-5
DIFFERENCE = 1e-6  # by which the constraints are moved, to measure the slope of the optimal value


class Problem(NamedTuple):
    """Functions of a flat vector. The inequalities must not be positive."""

    name: str
    x0: np.ndarray
    objective: Callable[..., Any]
    inequalities: Callable[..., Any]
    equalities: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray


def catalogue() -> dict[str, str]:
    """The module of each problem. Importing the packages themselves would load every problem."""
    found = {}
    for package in ("sif2jax", "sif2jax.cutest", *(f"sif2jax.cutest.{name}" for name in FAMILIES)):
        spec: Any = importlib.util.find_spec(package)
        sys.modules[package] = importlib.util.module_from_spec(spec)
        for line in ast.parse(pathlib.Path(spec.origin).read_text()).body:
            if package.endswith(FAMILIES) and isinstance(line, ast.ImportFrom) and line.level == 1:
                found |= {alias.name: f"{package}.{line.module}" for alias in line.names}
    bases = vars(importlib.import_module("sif2jax._problem"))  # which some problems import
    vars(sys.modules["sif2jax"]).update({k: v for k, v in bases.items() if "Abstract" in k})
    return {name: module for name, module in sorted(found.items()) if name[0].isupper()}


def load(name: str, module: str) -> Problem | None:
    """The problem, if it is small enough."""
    source = getattr(importlib.import_module(module), name)()
    if sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: source.y0))) > LARGEST:
        return None
    x0, unravel = ravel_pytree(source.y0)

    def rows(x: Any, side: int) -> Any:
        given = source.constraint(unravel(x))[side] if hasattr(source, "constraint") else None
        return ravel_pytree(given)[0].astype(x.dtype)

    sides = source.bounds or (jnp.full(len(x0), -np.inf), jnp.full(len(x0), np.inf))
    return Problem(
        name,
        np.asarray(x0, float),
        lambda x: source.objective(unravel(x), source.args),
        lambda x: -rows(x, 1),
        lambda x: rows(x, 0),
        *(np.asarray(ravel_pytree(side)[0], float) for side in sides),
    )


class Derivatives:
    """The callbacks that cyipopt names. Equalities come before inequalities."""

    def __init__(self, problem: Problem) -> None:
        def rows(x: Any) -> Any:
            return jnp.concatenate([problem.equalities(x), problem.inequalities(x)])

        def lagrangian(x: Any, multipliers: Any, weight: Any) -> Any:
            return weight * problem.objective(x) + multipliers @ rows(x)

        def on_host(function: Any) -> Any:
            compiled = jax.jit(function)
            return lambda *args: np.array(compiled(*args))

        lower = np.tril_indices(len(problem.x0))
        self.objective, self.gradient = map(
            on_host, (problem.objective, jax.grad(problem.objective))
        )
        self.constraints, self.jacobian = on_host(rows), on_host(jax.jacfwd(rows))
        self.hessian = on_host(lambda *args: jax.hessian(lagrangian)(*args)[lower])
        self.moved = Moved(problem)
        self.equal = len(jax.eval_shape(problem.equalities, problem.x0))
        self.count, self.steps = len(jax.eval_shape(rows, problem.x0)), 0

    def intermediate(self, _mode: int, count: int, *_: Any) -> None:
        self.steps = count


class Moved:
    """The problem's functions with one more argument, which is added to the rows."""

    def __init__(self, problem: Problem) -> None:
        self.objective = lambda x, _: problem.objective(x)
        self.inequalities = lambda x, shifts: problem.inequalities(x) + shifts[1]
        self.equalities = lambda x, shifts: problem.equalities(x) + shifts[0]


def solve(problem: Problem, calls: Derivatives, x0: Any, shift: Any, method: Any = None) -> Any:
    """By nsjax, with `shift` added to the equalities and then the inequalities."""
    bounds = (
        (problem.lower, problem.upper)
        if np.isfinite([problem.lower, problem.upper]).any()
        else None
    )
    moved, args = calls.moved, (np.split(shift, [calls.equal]),)
    return nsjax.minimize(
        moved.objective, x0, args, method, moved.inequalities, moved.equalities, bounds
    )


def slope_error(problem: Problem, calls: Derivatives, record: dict[str, Any]) -> float:
    """How far the multipliers are from a central difference of the optimal value."""
    direction, multipliers = np.cos(np.arange(calls.count)), np.array(record["multipliers"])
    x, step = np.array(record["x"]), DIFFERENCE * direction
    ahead, behind = (solve(problem, calls, x, side * step).value for side in (1, -1))
    error = (ahead - behind) / (2 * DIFFERENCE) - multipliers @ direction
    return float(abs(error) / (1 + abs(multipliers).max()))


def by_nsjax(problem: Problem, calls: Derivatives, method: Any = None) -> dict[str, Any]:
    found = solve(problem, calls, problem.x0, np.zeros(calls.count), method)
    known = found.info.get("multipliers", {})
    multipliers = np.concatenate([known.get(kind, []) for kind in ("equalities", "constraints")])
    status = nsjax.Status(int(found.status)).name
    return {
        "x": found.x,
        "status": status,
        "steps": int(found.num_steps),
        "multipliers": multipliers,
    }


def by_ipopt(problem: Problem, calls: Derivatives) -> dict[str, Any]:
    import cyipopt

    lowest = np.where(np.arange(calls.count) < calls.equal, 0, -np.inf)
    solver = cyipopt.Problem(
        len(problem.x0), calls.count, calls, *problem[-2:], lowest, np.zeros(calls.count)
    )
    for option in (
        ("print_level", 0),
        ("sb", "yes"),
        ("max_iter", STEPS),
        ("bound_relax_factor", 0.0),
    ):
        solver.add_option(*option)
    x, info = solver.solve(problem.x0)
    status = {0: "SUCCESS", 1: "SUCCESS", 2: "INFEASIBLE"}.get(info["status"], "FAILED")
    return {"x": x, "status": status, "steps": calls.steps, "multipliers": info["mult_g"]}


def by_slsqp(problem: Problem, calls: Derivatives) -> dict[str, Any]:
    parts = {"eq": slice(calls.equal), "ineq": slice(calls.equal, None)}
    constraints = [
        {
            "type": kind,
            "fun": lambda x, s=s: -calls.constraints(x)[s],
            "jac": lambda x, s=s: -calls.jacobian(x)[s],
        }
        for kind, s in parts.items()
        if range(calls.count)[s]
    ]
    found = optimize.minimize(
        calls.objective,
        np.clip(problem.x0, *problem[-2:]),
        jac=calls.gradient,
        method="SLSQP",
        bounds=optimize.Bounds(*problem[-2:]),
        constraints=constraints,
        options={"maxiter": STEPS, "ftol": 1e-10},
    )
    return {
        "x": found.x,
        "status": "SUCCESS" if found.success else "FAILED",
        "steps": found.get("nit", 0),
    }


SOLVERS = {
    "nsjax": by_nsjax,
    "interior": lambda problem, calls: by_nsjax(problem, calls, nsjax.InteriorPoint()),
    "ipopt": by_ipopt,
    "slsqp": by_slsqp,
}


def examine(problem: Problem, calls: Derivatives, x: np.ndarray) -> dict[str, Any]:
    """The value, the violation, the least residual of the optimality conditions, and uniqueness."""
    rows = np.concatenate([calls.constraints(x), problem.lower - x, x - problem.upper])
    normals = np.vstack([calls.jacobian(x), -np.eye(len(x)), np.eye(len(x))]) * (1 + abs(x))
    is_equality, sizes = np.arange(len(rows)) < calls.equal, np.linalg.norm(normals, axis=1)
    value, gradient = float(calls.objective(x)), calls.gradient(x) * (1 + abs(x))
    active = is_equality | (rows > -CHECK * np.maximum(sizes, 1))
    columns = (normals[active] / np.maximum(sizes[active], 1e-300)[:, None]).T
    residual, unique = np.inf, False
    if np.isfinite(columns).all() and np.isfinite(gradient).all():
        both = np.hstack([columns, -columns[:, is_equality[active]], 0 * x[:, None]])
        residual = optimize.nnls(both, -gradient, maxiter=100 * both.shape[1])[1]
        residual /= 1 + abs(value) + np.linalg.norm(gradient)
        unique = not active.any() or np.linalg.matrix_rank(columns, 1e-4) == active.sum()
    violation = float(np.where(is_equality, abs(rows), rows).max(initial=0))
    return {"value": value, "violation": violation, "residual": residual, "unique": bool(unique)}


def run(problem: Problem, solver: str, calls: Derivatives, is_quick: bool) -> dict[str, Any]:
    longest = 0 if is_quick and solver not in ("ipopt", "slsqp") else math.inf
    timing = measure(lambda: SOLVERS[solver](problem, calls), repeats=1, longest=longest)
    found = {key: np.asarray(value).tolist() for key, value in timing.result.items()}
    record = {"name": problem.name, "solver": solver, "first": timing.first, "warm": timing.warm}
    record |= found | examine(problem, calls, np.array(found["x"]))
    if solver == "nsjax" and record["status"] == "SUCCESS" and record["unique"] and calls.count:
        record["slope_error"] = slope_error(problem, calls, record)
    return record


def report(records: list[dict[str, Any]]) -> None:
    """Count over the problems on which some solver found a feasible point."""
    table = {(r["name"], r["solver"]): r for r in records}
    best: dict[str, float] = {}
    for r in table.values():
        if r["violation"] <= LEVEL and np.isfinite(r["value"]):
            best[r["name"]] = min(best.get(r["name"], np.inf), r["value"])
    print(f"{len({name for name, _ in table})} problems, {len(best)} with a feasible point")
    for solver in dict.fromkeys(solver for _, solver in table):
        runs = [r for r in table.values() if r["solver"] == solver and r["name"] in best]
        claims = [r for r in runs if r["status"] == "SUCCESS"]
        right = [r for r in claims if r["violation"] <= LEVEL]
        solved = [r for r in right if r["value"] - best[r["name"]] <= LEVEL * (1 + abs(r["value"]))]
        wrong = [r["name"] for r in claims if r not in right or not r["residual"] <= CHECK]
        infeasible = [r["name"] for r in runs if r["status"] == "INFEASIBLE"]
        steps, warm, first = (
            statistics.median(r[key] for r in runs) for key in ("steps", "warm", "first")
        )
        print(f"{solver}: solved {len(solved)} of {len(runs)}")
        print(f"  medians: {steps} steps, {1e3 * warm:.2f} ms warm, {first:.1f} s first call")
        print("  wrong claims:", *wrong)
        print("  called infeasible:", *infeasible)
        print("  other minima:", *(r["name"] for r in right if r not in solved))
        print("  no claim:", *(r["name"] for r in runs if r not in claims))
    slopes = {r["name"]: r["slope_error"] for r in table.values() if "slope_error" in r}
    for reference, errors in (("Ipopt's", dict(_multiplier_errors(table))), ("the slope", slopes)):
        apart = [name for name, error in errors.items() if not error <= LEVEL]
        agree = len(errors) - len(apart)
        print(f"Unique multipliers are within {LEVEL} of {reference} in {agree} of {len(errors)}")
        print("  apart:", *apart)


def _multiplier_errors(table: dict[Any, dict[str, Any]]) -> Iterator[tuple[str, float]]:
    for (name, solver), ours in table.items():
        theirs = table.get((name, "ipopt"))
        if solver != "nsjax" or not theirs or not ours["multipliers"] or not ours["unique"]:
            continue
        if ours["status"] == theirs["status"] == "SUCCESS" and np.allclose(
            ours["x"], theirs["x"], LEVEL, LEVEL
        ):
            a, b = np.array(ours["multipliers"]), np.array(theirs["multipliers"])
            yield name, abs(a - b).max() / (1 + abs(b).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--sample", type=int, help="only this many, drawn at random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, default=["nsjax", "ipopt", "slsqp"]
    )
    parser.add_argument(
        "--log", type=pathlib.Path, help="keep the runs here, and skip those it has"
    )
    parser.add_argument("--quick", action="store_true", help="make only nsjax's first call")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    modules = catalogue()
    names = options.names or random.Random(options.seed).sample(list(modules), len(modules))
    kept = options.log.read_text().splitlines() if options.log and options.log.exists() else []
    records, taken = [json.loads(line) for line in kept], []
    for name in names:
        if len(taken) == options.sample:
            break
        done = {r["solver"] for r in records if r["name"] == name}
        missing = [solver for solver in options.solvers if solver not in done]
        problem = load(name, modules[name]) if missing else None
        taken += [name] * bool(problem or done)
        calls = problem and Derivatives(problem)
        if problem and len(taken) % 20 == 0:  # Linux limits how many executables can be mapped
            jax.clear_caches()
        for solver in missing if problem and calls else ():
            records.append(r := run(problem, solver, calls, options.quick))
            print(
                f"{name:10} {solver:9} {r['status']:10} {r['value']:.8g} in {r['steps']} steps",
                flush=True,
            )
            if options.log:
                with options.log.open("a") as log:
                    print(json.dumps(r), file=log)
    report([r for r in records if r["name"] in taken])


if __name__ == "__main__":
    main()
