"""Batches of monotone equations, beside compiled bisection, SciPy and optimistix.

Run `python -m benchmarks.roots`. Warm times are multiples of bisection's, which halves its bracket
three more times than the precision has bits. Errors are multiples of its error too, as root mean
squares. `Bisection` is the only solver of optimistix that keeps a bracket.
"""

import argparse
import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import lax
from scipy.optimize import elementwise

import nsjax
from benchmarks.root_problems import FAMILIES, JAX, NUMPY, alefeld_potra_shi
from benchmarks.timing import in_turn, timed

OURS = ("root_scalar", "nearest_root")


def halvings(like):
    return jnp.finfo(like.dtype).nmant + 3


def by_bisection(fun, lower, upper, *args):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        is_above = fun(middle, *args) > 0
        return jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])

    return sum(lax.fori_loop(0, halvings(lower), halve, (lower, upper))) / 2


def by_root_scalar(fun, lower, upper, *args):
    solution = nsjax.root_scalar(fun, (lower, upper), args)
    return jnp.where(solution.success, solution.x, jnp.nan)


def by_nearest_root(fun, lower, upper, *args):
    solution = nsjax.nearest_root(fun, lower, args, limit=upper)
    return jnp.where(solution.success, solution.x, jnp.nan)


def by_optimistix(fun, lower, upper, *args):
    eps = float(jnp.finfo(lower.dtype).eps)
    return optx.root_find(
        lambda x, args: fun(x, *args),
        optx.Bisection(rtol=eps, atol=eps, flip=False),
        jnp.asarray(upper),
        args,
        {"lower": lower, "upper": upper},
        max_steps=halvings(lower),
        throw=False,
    ).value


COMPILED = {
    "bisection": by_bisection,
    "root_scalar": by_root_scalar,
    "nearest_root": by_nearest_root,
    "optimistix": by_optimistix,
}


def compare(family, count, dtype):
    """By solver, the seconds of the first call and of a warm one, and the error."""
    roots, args = family.draw(count, dtype)
    ends, on_device = tuple(map(dtype, family.bracket)), jax.device_put(args)
    calls = {}
    for name, solve in COMPILED.items():
        batch = jax.jit(jax.vmap(functools.partial(solve, family.residual(JAX), *ends)))
        calls[name] = functools.partial(batch, *on_device)
    calls["SciPy"] = lambda: elementwise.find_root(family.residual(NUMPY), ends, args=args).x
    firsts = {name: timed(call) for name, call in calls.items()}
    warm = dict(zip(calls, in_turn(list(calls.values()), 7, budget=0.7), strict=True))
    first = {name: seconds for name, (seconds, _) in firsts.items()}
    return first, warm, {name: np.linalg.norm(x - roots) for name, (_, x) in firsts.items()}


def table(count, dtype):
    others = (*OURS, "SciPy", "optimistix")
    print(
        f"\n{count} members in {dtype.__name__}. Pairs are of `root_scalar` and `nearest_root`.\n"
    )
    print(f"| Family | Bisection, ms | {' | '.join(others)} | First calls, s | Errors |")
    print("|---" * (len(others) + 4) + "|")
    rows = []
    for title, family in FAMILIES.items():
        first, warm, error = compare(family, count, dtype)
        rows.append([warm[name] / warm["bisection"] for name in others])
        cells = [
            f"{1e3 * warm['bisection']:.1f}",
            *(f"{ratio:.2f}" for ratio in rows[-1]),
            ", ".join(f"{first[name]:.1f}" for name in OURS),
            ", ".join(f"{error[name] / error['bisection']:.1f}" for name in OURS),
        ]
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
    means = (f"{statistics.geometric_mean(column):.2f}" for column in zip(*rows, strict=True))
    print(f"| Geometric mean | | {' | '.join(means)} | | |")


def standard_set():
    ours = theirs = solved = total = 0
    for fun, cases in alefeld_potra_shi():
        compiled = jax.jit(fun)
        for lower, upper, *args in cases:
            solution = nsjax.root_scalar(fun, (lower, upper), tuple(args))
            _, found = scipy.optimize.brentq(compiled, lower, upper, tuple(args), full_output=True)
            ours, theirs = ours + int(solution.num_evals), theirs + found.function_calls
            solved, total = solved + int(solution.success), total + 1
    print(
        f"\nAlefeld, Potra and Shi: {solved} of {total} solved in {ours} evaluations. "
        f"brentq takes {theirs}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=32_768)
    parser.add_argument("--bits", type=int, choices=(32, 64), help="one precision only")
    options = parser.parse_args()
    if options.bits != 64:
        table(options.count, np.float32)
    if options.bits != 32:
        jax.config.update("jax_enable_x64", True)
        table(options.count, np.float64)
        standard_set()


if __name__ == "__main__":
    main()
