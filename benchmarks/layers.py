"""Gradients through random solves under `jit` and `vmap`: how many are NaN, and how many wrong.

Each is the gradient of a fixed combination of x, taken along one direction. It is compared with
one-sided differences in float64. Where those two disagree the active set changes within the step,
and the gradient must match one of them, or the float64 derivative at the point or at an end.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.layer_problems import LAYERS, Layer

BATCH = 1000
STEP = 1e-5
# A gradient is right within this share of its size plus one.
LEVELS = {"float64": 1e-3, "float32": 2e-2}


def slopes(layer: Layer, method, dtype: str):
    """A function from parameters and directions to the result, its slope, and the status."""

    def one(p, direction):
        def result(p):
            found = layer.solve(p, method)
            return found.x @ jnp.cos(jnp.arange(len(found.x), dtype=dtype)), found

        (value, found), gradient = jax.value_and_grad(result, has_aux=True)(p)
        return value, gradient @ direction, found.status, found.info["polished"]

    compiled = jax.jit(jax.vmap(one))

    def run(points, directions):
        with jax.enable_x64(dtype == "float64"):
            parts = zip(
                *(a.astype(dtype).reshape(-1, BATCH, a.shape[1]) for a in (points, directions)),
                strict=True,
            )
            return [
                np.concatenate(column)
                for column in zip(*(compiled(*part) for part in parts), strict=True)
            ]

    return run


def compare(name: str, count: int, method) -> dict[str, np.ndarray]:
    """Print a line for each precision, and return the parameters of the faulty cases."""
    layer, rng = LAYERS[name], np.random.default_rng(0)
    points = layer.draw(rng, count).astype(np.float32).astype(float)
    directions = rng.normal(size=points.shape) / points.shape[1] ** 0.5
    runs = {
        dtype: functools.partial(slopes(layer, method, dtype), directions=directions)
        for dtype in LEVELS
    }
    behind, exact, ahead = (
        runs["float64"](points + side * STEP * directions) for side in (-1, 0, 1)
    )
    sides = np.array([exact[0] - behind[0], ahead[0] - exact[0]]) / STEP
    is_tie = np.ptp(sides, axis=0) > LEVELS["float64"] * (1 + np.abs(sides[0]))
    allowed = np.r_[sides, np.where(is_tie, [behind[1], ahead[1]], sides)]
    faulty = {}
    for dtype, level in LEVELS.items():
        _, slope, status, landed = exact if dtype == "float64" else runs[dtype](points)
        solved = status == nsjax.Status.SUCCESS
        error = np.min(np.abs(slope - allowed) / (1 + np.abs(allowed)), axis=0)
        lost, wrong = solved & np.isnan(slope), solved & (error > level)
        print(
            f"{name:10} {dtype} {np.sum(~solved):7} {np.sum(solved & ~landed):11} {lost.sum():6}"
            f" {wrong.sum():6} {is_tie.sum():6} {np.nanmedian(error):13.0e}",
            flush=True,
        )
        faulty[dtype] = points[~solved], points[lost], points[wrong]
    return faulty


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(LAYERS)}")
    parser.add_argument("--count", type=int, default=100_000, help=f"a multiple of {BATCH}")
    options = parser.parse_args()
    print(f"{'':18} failed  not landed    NaN  wrong   ties  median error")
    for name in options.names or LAYERS:
        compare(name, options.count, None)


if __name__ == "__main__":
    main()
