"""The first hit of many rays on a nonsmooth implicit surface, and the cost of its gradient.

Run `python -m benchmarks.rays`. The reference is exact: every part of the scene meets a ray in an
interval that has a closed form.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax

import nsjax
from benchmarks.timing import measure

EYE = np.array([2.4, 1.7, 3.1])
FAR = 8.0
CUBE, HOLLOW, PLATE = 0.8, 1.0, np.array([1.5, 0.02, 1.5])
MOON, MOON_RADIUS = np.array([-0.9, 0.9, 1.2]), 0.35
PLATE_CENTRE = np.array([0.0, -1.0, 0.0])
AGREEMENT = 1e-5


def scene(t, ray, hollow=HOLLOW):
    """A cube with a ball cut out of it, a thin plate and a moon, along a ray from the eye."""
    p = EYE + t * ray
    cage = jnp.maximum(jnp.max(jnp.abs(p)) - CUBE, hollow - jnp.linalg.norm(p))
    plate = jnp.max(jnp.abs(p - PLATE_CENTRE) - PLATE)
    return jnp.minimum(jnp.minimum(cage, plate), jnp.linalg.norm(p - MOON) - MOON_RADIUS)


def make_rays(count):
    targets = np.random.default_rng(0).uniform(-1.2, 1.2, (count, 3))
    return (targets - EYE) / np.linalg.norm(targets - EYE, axis=1, keepdims=True)


def exact_hits(rays):
    """For each ray the first hit (inf for none), and how long it then stays inside."""

    def box(centre, half):
        ends = np.stack([(centre - half - EYE) / rays, (centre + half - EYE) / rays])
        return ends.min(0).max(1), ends.max(0).min(1)

    def ball(centre, radius):
        middle = rays @ (centre - EYE)
        square = radius**2 - np.sum((centre - EYE) ** 2) + middle**2
        half = np.sqrt(np.maximum(square, 0))
        return np.where(square > 0, [middle - half, middle + half], np.inf)

    (enter, leave), (hollow_in, hollow_out) = box(0, CUBE), ball(0, HOLLOW)
    parts = [
        (enter, np.minimum(leave, hollow_in)),
        (np.maximum(enter, hollow_out), leave),
        box(PLATE_CENTRE, PLATE),
        ball(MOON, MOON_RADIUS),
    ]
    starts, stops = np.array(parts).transpose(1, 0, 2)
    starts = np.where(starts < stops, starts, np.inf)
    first = starts.argmin(0), np.arange(len(rays))
    hit = np.isfinite(starts[first])
    return starts[first], stops[first][hit] - starts[first][hit]


def by_nsjax(ray, hollow=HOLLOW):
    solution = nsjax.nearest_root(scene, 0.0, (ray, hollow), limit=FAR)
    return jnp.where(solution.success, solution.x, jnp.inf)


def by_grid(ray, cells):
    """Scan for the first point inside, then bisect its cell."""
    width = FAR / cells

    def scan(index, first):
        t = (index + 1) * width
        return jnp.minimum(first, jnp.where(scene(t, ray) <= 0, t, jnp.inf))

    def halve(_, bracket):
        middle = (bracket[0] + bracket[1]) / 2
        outside = scene(middle, ray) > 0
        return jnp.where(outside, middle, bracket[0]), jnp.where(outside, bracket[1], middle)

    first = lax.fori_loop(0, cells, scan, jnp.inf)
    return lax.fori_loop(0, 40, halve, (first - width, first))[1]


def by_bisection(ray):
    solver = optx.Bisection(rtol=1e-12, atol=1e-12, flip=True)
    bracket = {"lower": 0.0, "upper": FAR}
    found = optx.root_find(scene, solver, FAR / 2, ray, bracket, max_steps=50, throw=False).value
    return jnp.where(jnp.abs(scene(found, ray)) < AGREEMENT, found, jnp.inf)


def coarsest_grid(hits, chords):
    """The least power of two of cells for which a grid point falls inside every first hit."""
    starts = hits[np.isfinite(hits)]
    for cells in (2**k for k in range(4, 40)):
        if np.all(np.ceil(starts * cells / FAR) * FAR / cells <= starts + chords):
            return cells
    raise ValueError("Some ray only touches the surface.")


def count_wrong(found, hits):
    return int(np.sum(~np.isclose(found, hits, rtol=0, atol=AGREEMENT)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a few rays")
    count = 300 if parser.parse_args().quick else 100_000
    jax.config.update("jax_enable_x64", True)
    rays = make_rays(count)
    hits, chords = exact_hits(rays)
    cells = coarsest_grid(hits, chords)
    print(f"{count} rays in float64: {len(chords)} hit, the thinnest for {chords.min():.1e}.")
    print(f"A grid needs {cells} cells to miss none.\n")
    print(f"{'method':34}{'first call':>11}{'warm':>10}{'/ nsjax':>9}  not the first hit")

    def report(name, cast, sample=count, baseline=None):
        compiled, batch = jax.jit(jax.vmap(cast)), jnp.asarray(rays[:sample])
        timing = measure(lambda: compiled(batch), repeats=5, budget=3.0)
        warm = timing.warm * count / sample
        wrong = count_wrong(timing.result, hits[:sample])
        ratio = warm / (baseline or warm)
        print(f"{name:34}{timing.first:10.2f}s{warm:9.3f}s{ratio:9.2f}  {wrong} of {sample}")
        return timing._replace(warm=warm)

    ours = report("nsjax.nearest_root", by_nsjax).warm
    # The scan does the same work for every ray, so a sample is timed and scaled up.
    sample = min(count, math.ceil(3e8 / cells))
    report("grid and bisection (scaled up)", lambda ray: by_grid(ray, cells), sample, ours)
    report("grid of 1024 and bisection", lambda ray: by_grid(ray, 1024), baseline=ours)
    found = report("optimistix.Bisection", by_bisection, baseline=ours).result
    later = np.sum(np.isfinite(found) & (found > hits + AGREEMENT))
    print(f"\nBisection returned a later root {later} times; its other errors found no root.")

    def depth(hollow, rays):
        t = jax.vmap(by_nsjax, (0, None))(rays, hollow)
        return jnp.sum(jnp.where(jnp.isfinite(t), t, 0))

    gradient, batch = jax.jit(jax.grad(depth)), jnp.asarray(rays)
    timing = measure(lambda: gradient(HOLLOW, batch), repeats=5, budget=3.0)
    print(f"The gradient of the total depth, {timing.result:.6g}, costs {timing.warm / ours:.2f}x.")


if __name__ == "__main__":
    main()
