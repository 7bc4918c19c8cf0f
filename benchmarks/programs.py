"""Compare all that nsjax reads from random programs with the programs themselves.

Every program has its lifted form compared with its values, and its exact prox, if it has one, with
an independent answer. The sparsity and the degrees are compared once for each structure. A share is
also solved in full, by `minimize` and by a splitting method. No success may have a lower feasible
neighbour, or differ from cvxpy's answer. Its derivatives are compared with differences.
"""

import argparse
import collections
import concurrent.futures
import dataclasses
import functools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

import nsjax
from benchmarks.random_answers import LEVELS, Answer, compare_derivatives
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
from nsjax.structure.model import read_problem
from nsjax.structure.sparsity import analyse

# The few solves that need more steps than this would take most of the time.
MOST_STEPS = 200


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


def _comparisons(
    case: Case, is_first: bool, in_full: bool, method: str | None
) -> Iterator[tuple[str, str | None]]:
    x, limits = case.centre.astype(case.dtype), case.limits()
    request, _ = make_request(case.fun, x, (), 1.0, case.metric, **limits)
    model, like = request.model, jax.ShapeDtypeStruct(x.shape, x.dtype)
    answer, summary = Answer(case, model), check.outline_of(model, like)
    if summary.is_whole:
        yield "lifted forms", check.disagreement(model, like)
    if summary.is_whole and is_first:
        lifts = lifting(model, like)
        leaves = evaluate(ClosedJaxpr(lifts.jaxpr, lifts.consts), *jax.tree.leaves(model))
        errors = _structure_errors(
            lifts.out_tree.unflatten(leaves), x, answer.level, not summary.leftovers
        )
        yield "patterns and degrees", next(errors, None)
    if found := exact_solution(request, request.options(None, Controls())):
        is_refused = answer.least is not None and not (found.success or case.is_rounded)
        is_refused = is_refused and np.isfinite(answer.at(case.centre[None])[0][0])
        yield "exact proxes", Status(int(found.status)).name if is_refused else answer.error(found)
    if not in_full:
        return
    if method is None:
        model = read_problem(case.objective, x, (), **limits)[0]
        if splitting := methods.splitting_method(model, like):
            found = solve_model(model, x, splitting, None, Controls(MOST_STEPS), None)
            yield "splitting solves", answer.error(found, float(found.info["tol"]))

    def solve(case: Case) -> nsjax.Solution:
        named = method and getattr(nsjax, method)()
        found = nsjax.minimize(**case.problem(), method=named, max_steps=MOST_STEPS)
        return found if case.units is None else dataclasses.replace(found, x=found.x / case.units)

    try:
        found = solve(case)
    except ValueError as error:
        if method is None or method not in str(error):
            raise
        yield "refusals", None
        return
    error = answer.error(found, float(found.info.get("tol", 0)) if method else 0.0)
    yield f"solves that {'claim' if found.success else 'do not claim'} success", error
    if found.success and not (error or case.is_rounded):
        yield compare_derivatives(solve, case, found)


def compare(
    seed: int, share: float = 0.0, entries: Sequence[Entry] = ENTRIES, method: str | None = None
) -> Outcome:
    """Make all comparisons for one program.

    A `share` of the structures is solved in full, by the default or by the `method` of this name.
    """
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
            for kind, error in _comparisons(case, seed % VARIANTS == 0, in_full, method):
                outcome.made.append(kind)
                outcome.failed.extend([f"{kind}: {error}"] if error else [])
        except Exception as error:
            outcome.failed.append(f"{type(error).__name__}: {str(error)[:200]}")
    return outcome._replace(failed=[f"seed {seed}, {what}\n    {case}" for what in outcome.failed])


def _batch(seeds: range, share: float, method: str | None) -> list[Outcome]:
    outcomes = [compare(seed, share, method=method) for seed in seeds]
    jax.clear_caches()
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=0.05, help="of programs solved in full")
    names = [name for name in nsjax.__all__ if hasattr(getattr(nsjax, name), "default_tol")]
    parser.add_argument("--method", choices=names, help="for those solves, in place of the default")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    options, start, size = parser.parse_args(), time.perf_counter(), 10 * VARIANTS
    seeds = range(options.first_seed, options.first_seed + options.count)
    batches = [seeds[i : i + size] for i in range(0, len(seeds), size)]
    made: collections.Counter[str] = collections.Counter()
    count = failures = 0
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.jobs, context) as pool:
        run = pool.map if options.jobs > 1 else map
        for outcomes in run(
            functools.partial(_batch, share=options.share, method=options.method), batches
        ):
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
