"""A batch of searches beside SciPy and optimistix, and one search of many pieces."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import elementwise

import nsjax
from benchmarks.timing import measure
from nsjax.problems.murray_overton import fun

LOWER, UPPER, TOL = -1.2, 2.0, 1e-10


def batch(size: int) -> None:
    """Case (a) of Table I, with its kink moved about."""
    shifts = -np.random.default_rng(0).uniform(0.05, 0.5, size)
    on_device = jnp.asarray(shifts)

    def ours(shift):
        found = nsjax.minimize_scalar(fun, (LOWER, UPPER), (shift,), tol=TOL / 4)
        return found.x, found.num_evals

    def golden(shift):
        # Its first point assumes an interval that starts at 0, so it gets the shifted one.
        solver = optimistix.GoldenSearch(0.0, TOL)
        options = {"lower": 0.0, "upper": UPPER - LOWER}
        found = optimistix.minimise(
            lambda t, shift: fun(LOWER + t, shift),
            solver,
            jnp.ones(()),
            shift,
            options,
            throw=False,
        )
        return LOWER + found.value, found.stats["num_steps"]

    def with_numpy(x, shift):
        return (
            -np.cos(x) + np.maximum(4 * (x - 1), 0) + np.maximum(-10 * np.sin((x + shift) / 2), 0)
        )

    def scipy_search():
        tolerances = {"xatol": TOL, "xrtol": 0, "fatol": 0, "frtol": 0}
        bracket = LOWER, (LOWER + UPPER) / 2, UPPER
        found = elementwise.find_minimum(with_numpy, bracket, args=(shifts,), tolerances=tolerances)
        return found.x, found.nfev

    ours, golden = jax.jit(jax.vmap(ours)), jax.jit(jax.vmap(golden))
    timings = {
        "nsjax": measure(lambda: ours(on_device)),
        "scipy find_minimum": measure(scipy_search),
        "optimistix GoldenSearch": measure(lambda: golden(on_device)),
    }
    print(f"{size} searches")
    for name, (first, warm, (x, evals)) in timings.items():
        print(
            f"{name:24} {1e3 * warm:8.1f} ms  {warm / timings['nsjax'].warm:5.1f}x  first call "
            f"{first:.1f} s  {np.mean(evals):4.1f} evals  error {np.abs(x + shifts).max():.0e}"
        )


def many_pieces(sizes: list[int]) -> None:
    def deviation(t, data):
        return jnp.abs(data - jnp.sinh(t)).sum()

    for size in sizes:
        data = jnp.asarray(np.random.default_rng(0).exponential(size=size + 1))
        timing = measure(lambda data=data: nsjax.minimize_scalar(deviation, (-3, 5), (data,)))
        found = timing.result
        step = timing.warm / found.num_steps
        print(
            f"m = {size:8}  {found.num_steps:2} steps  {1e3 * step:7.2f} ms a step  "
            f"{1e9 * step / (size * np.log2(size)):5.1f} ns / (m log2 m)  "
            f"error {abs(found.x - np.arcsinh(np.median(data))):.0e}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    batch(100 if quick else 100_000)
    many_pieces([100] if quick else [10**4, 10**5, 10**6])
