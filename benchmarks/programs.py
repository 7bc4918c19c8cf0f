"""Compare all that nsjax reads from random programs with the programs themselves.

Every program has its lifted form compared with its values, and its exact prox, if it has one, with
an independent answer. The sparsity and the degrees are compared once for each structure. A share is
also solved in full, by `minimize` and by a splitting method. The independent answer is cvxpy's
for a convex problem. For any other, no feasible neighbour may be lower.
"""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

import nsjax
from benchmarks.random_atoms import ENTRIES, Entry
from benchmarks.random_programs import VARIANTS, Case, draw
from nsjax import Status
from nsjax.calculus.program import Program
from nsjax.core.driver import Controls
from nsjax.proximal.request import exact_solution, make_request
from nsjax.runtime.interpreter.evaluator import Evaluator, evaluate
from nsjax.runtime.staging import Policy, compiling
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import methods
from nsjax.structure import check
from nsjax.structure.audit import MisreadWarning
from nsjax.structure.lifted import Lifted, lifting
from nsjax.structure.model import Model, read_problem
from nsjax.structure.sparsity import analyse

# A success may be this far above the least value, or outside the set, for each unit of size.
LEVELS = {"float64": 1e-6, "float32": 2e-3}
# The same for a program that rounds to bfloat16, which has three digits.
ROUNDED = 5e-2
# A neighbour is this far away. At a stationary point it is lower by the square of that at most.
NEAR = 1e-5


class Outcome(NamedTuple):
    """The comparisons that were made, and those that failed."""

    made: list[str]
    failed: list[str]


def _on_host(program: Program) -> Callable[[np.ndarray], list[Any]]:
    return Evaluator(ClosedJaxpr(program.jaxpr, program.consts))


def _structure_errors(
    lifted: Lifted, x: np.ndarray, level: float, is_smooth: bool
) -> Iterator[str]:
    """Differences of the lifted form must vanish where its sparsity and its degrees say so."""
    rng, terms = np.random.default_rng(0), _on_host(lifted.terms)
    (z,) = _on_host(lifted.extend)(x)
    z, moves = z + rng.uniform(-0.1, 0.1, len(z)), np.diag(rng.uniform(0.2, 0.4, len(z)))
    degrees, find = analyse(lifted.terms, jax.ShapeDtypeStruct(z.shape, x.dtype))
    (labels, sets), hessian = find()

    def values(step: Any) -> np.ndarray:
        return np.append(*terms(z + step))

    def vanish(difference: np.ndarray, level: float = level) -> np.ndarray:
        return ~(np.abs(difference) > level * (1 + np.abs(here) + np.abs(z).max()))

    here, depends = values(0), sets[labels].toarray()
    changes = np.stack([values(move) for move in moves], 1) - here[:, None]
    if not np.all(depends | vanish(changes.T, LEVELS[x.dtype.name]).T[1:]):
        yield "a row depends on a variable outside its pattern"
    along = np.stack(
        [values(k * moves.sum(0) * np.sin(np.arange(len(z)) + 1)) for k in range(-1, 3)]
    )
    for degree, part in ((degrees.smooth, slice(1)), (degrees.rows, slice(1, None))):
        if degree <= 2 and not vanish(np.diff(along, degree + 1, 0)[0])[part].all():
            yield "a degree is too low"
    for i, row in enumerate(
        hessian.toarray()[: len(x)] if is_smooth and hessian is not None else []
    ):
        others = moves[~row].sum(0)
        if not vanish(values(moves[i] + others) - values(others) - changes[:, i]).all():
            yield "there is curvature outside the Hessian's pattern"
            return


class Judge:
    """The independent answer to one problem."""

    def __init__(self, case: Case, model: Model) -> None:
        self.case, self.level = case, ROUNDED if case.is_rounded else LEVELS[case.dtype]
        self.fun, self.constraints, self.equalities = (p and _on_host(p) for p in model[:3])

    def value(self, y: np.ndarray) -> float:
        away = y - self.case.centre
        return float(self.fun(y)[0]) + away @ self.case.stiffness @ away / 2

    def violation(self, y: np.ndarray) -> float:
        parts = [self.constraints(y)[0]] if self.constraints else []
        parts += [np.abs(self.equalities(y)[0])] if self.equalities else []
        parts += [self.case.bounds[0] - y, y - self.case.bounds[1]] if self.case.bounds else []
        return float(np.max(np.concatenate([[0], *parts])))

    @functools.cached_property
    def least(self) -> float | None:
        """cvxpy's value, if the problem is convex and cvxpy is sure."""
        if not self.case.is_convex:
            return None
        problem = self.case.twin()
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        return problem.value if problem.status == cp.OPTIMAL else None

    def error(self, found: nsjax.Solution, tol: float = 0.0) -> str | None:
        """What is wrong with the claim of a solution."""
        status, y = Status(int(found.status)), np.asarray(found.x, float)
        if status is not Status.SUCCESS:
            is_false = self.case.is_convex and status in (Status.INFEASIBLE, Status.UNBOUNDED)
            return f"false {status.name}" if is_false else None
        value, violation, level = self.value(y), self.violation(y), max(self.level, 10 * tol)
        allowed = level * (1 + abs(value) + self.case.centre @ self.case.centre)
        if not violation <= level * (1 + np.abs(y).max()):
            return f"a violation of {violation:.1e}"
        if not abs(value - float(found.value)) <= allowed:
            return f"the value {found.value}, where it is {value}"
        if self.least is not None:
            return None if abs(value - self.least) <= allowed else f"{value}, not {self.least}"
        if level > LEVELS["float64"]:
            return None
        mixed = np.random.default_rng(0).normal(size=(20, len(y)))
        steps = NEAR * np.vstack([np.eye(len(y)), y, self.case.centre - y, mixed])
        for z in y + np.vstack([steps, -steps]):
            if (
                value - self.value(z) > 1000 * NEAR**2 * (1 + abs(value)) >= 0
                and self.violation(z) <= violation
            ):
                return f"a neighbour is lower by {value - self.value(z):.1e}"
        return None


def _comparisons(case: Case, is_first: bool, in_full: bool) -> Iterator[tuple[str, str | None]]:
    x, limits = case.centre.astype(case.dtype), case.limits()
    request, _ = make_request(case.fun, x, (), 1.0, case.metric, **limits)
    model, like = request.model, jax.ShapeDtypeStruct(x.shape, x.dtype)
    judge, summary = Judge(case, model), check.outline_of(model, like)
    if summary.is_whole:
        yield "lifted forms", check.disagreement(model, like)
    if summary.is_whole and is_first:
        lifts = lifting(model, like)
        leaves = evaluate(ClosedJaxpr(lifts.jaxpr, lifts.consts), *jax.tree.leaves(model))
        errors = _structure_errors(
            lifts.out_tree.unflatten(leaves), x, judge.level, not summary.leftovers
        )
        yield "patterns and degrees", next(errors, None)
    if found := exact_solution(request, request.options(None, Controls())):
        is_refused = judge.least is not None and not (found.success or case.is_rounded)
        is_refused &= np.isfinite(judge.value(case.centre))
        yield "exact proxes", Status(int(found.status)).name if is_refused else judge.error(found)
    if not in_full:
        return

    def objective(y: Any) -> Any:
        away = y - case.centre
        return (
            case.fun(y) + (away @ away if case.metric is None else away @ case.stiffness @ away) / 2
        )

    found = nsjax.minimize(objective, x, **limits)
    yield f"solves that {'claim' if found.success else 'do not claim'} success", judge.error(found)
    model = read_problem(objective, x, (), **limits)[0]
    if method := methods.splitting_method(model, like):
        found = solve_model(model, x, method, None, Controls(200), None)
        yield "splitting solves", judge.error(found, float(found.info["tol"]))


def compare(seed: int, share: float = 0.0, entries: Sequence[Entry] = ENTRIES) -> Outcome:
    """Make all comparisons for one program. A `share` of the structures is solved in full."""
    with jax.enable_x64(True):
        case, outcome = draw(seed, entries), Outcome([], [])
    in_full = np.random.default_rng([seed // VARIANTS, 2]).random() < share
    with (
        jax.enable_x64(case.dtype == "float64"),
        jax.numpy_rank_promotion("allow"),
        compiling(Policy.NEVER),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("error", MisreadWarning)
        try:
            for kind, error in _comparisons(case, seed % VARIANTS == 0, in_full):
                outcome.made.append(kind)
                outcome.failed.extend([f"{kind}: {error}"] if error else [])
        except Exception as error:
            outcome.failed.append(f"{type(error).__name__}: {str(error)[:200]}")
    return outcome._replace(failed=[f"seed {seed}, {what}\n    {case}" for what in outcome.failed])


def _batch(seeds: range, share: float) -> list[Outcome]:
    outcomes = [compare(seed, share) for seed in seeds]
    jax.clear_caches()
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=0.05, help="of programs solved in full")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    options, start, size = parser.parse_args(), time.perf_counter(), 250
    seeds = range(options.first_seed, options.first_seed + options.count)
    batches = [seeds[i : i + size] for i in range(0, len(seeds), size)]
    made: collections.Counter[str] = collections.Counter()
    count = failures = 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        run = pool.map if options.jobs > 1 else map
        for outcomes in run(functools.partial(_batch, share=options.share), batches):
            for outcome in outcomes:
                made.update(outcome.made)
                count, failures = count + 1, failures + bool(outcome.failed)
                print(*(f"{line}\n" for line in outcome.failed), sep="", end="")
            print(
                f"{count} programs in {time.perf_counter() - start:.0f} s, {failures} disagree",
                flush=True,
            )
    print("Compared:", ", ".join(f"{n} {kind}" for kind, n in made.most_common()))
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
