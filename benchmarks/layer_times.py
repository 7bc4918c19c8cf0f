"""The time of a solve as a layer: float32, under `jit(vmap(grad))`. Each row has a new process.

The peers are qpax and cvxpylayers. The latter runs outside `jit`.
"""

import argparse
import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.layer_problems import LAYERS, VARIABLES, qp, qp_data
from benchmarks.timing import in_turn, measure

RNG = np.random.default_rng(0)
QP_BATCH, ROUTE_BATCH, SMOOTHING = 256, 32, 0.03


def layer(solve):
    return jax.jit(jax.vmap(jax.grad(lambda p: solve(p)[0])))


def quadratic(solver: str):
    def by_qpax(p):
        import qpax

        hessian, q, rows, h = qp_data(p)
        return qpax.solve_qp_primal(hessian, q, jnp.zeros((0, VARIABLES)), jnp.zeros(0), rows, h)

    solve = by_qpax if solver == "qpax" else lambda p: qp(p).x
    return layer(solve), LAYERS["qp"].draw(RNG, QP_BATCH)


def horizon(spelling: str):
    """The cart of `layer_problems.control`, with its stages as `cumsum` or as a Python loop."""
    kind, count = spelling.split()

    def stage_costs(p, position, speed, u):
        over = jax.nn.relu(jnp.abs(speed) - 1)
        return p[0] * position**2 + p[1] * speed**2 + 0.1 * u**2 + 100 * over

    def by_cumsum(u, p):
        speed = p[3] + 0.1 * jnp.cumsum(u)
        return stage_costs(p, p[2] + jnp.cumsum(0.1 * speed - 0.005 * u), speed, u).sum()

    def by_loop(u, p):
        position, speed, total = p[2], p[3], 0.0
        for force in u:
            position, speed = position + 0.1 * speed + 0.005 * force, speed + 0.1 * force
            total += stage_costs(p, position, speed, force)
        return total

    cost, start = by_loop if kind == "loop" else by_cumsum, jnp.zeros(int(count))
    points = LAYERS["control"].draw(RNG, ROUTE_BATCH)
    return layer(lambda p: nsjax.minimize(cost, start, (p,), bounds=(-2, 2)).x), points


def route(solver: str):
    """The shortest path of the notebook `8-decisions`. Each solver smooths it in its own way."""
    corners = np.arange(25).reshape(5, 5)
    tails = np.r_[corners[:, :-1].ravel(), corners[:-1].ravel()]
    heads = np.r_[corners[:, 1:].ravel(), corners[1:].ravel()]
    net, supply = (np.eye(25)[tails] - np.eye(25)[heads]).T[:24], np.eye(24)[0]
    costs = RNG.uniform(0.5, 1.5, (ROUTE_BATCH, 40))

    def by_nsjax(c):
        options = {"equalities": lambda x: net @ x - supply, "bounds": (0, None)}
        method = nsjax.InteriorPoint(smoothing=SMOOTHING)
        return nsjax.minimize(lambda x: c @ x, jnp.zeros(40), (), method, **options).x

    def by_qpax(c):
        import qpax

        data = SMOOTHING * jnp.eye(40), c, jnp.array(net), jnp.array(supply), -jnp.eye(40), 0 * c
        return qpax.solve_qp_primal(*data, target_kappa=SMOOTHING)

    if solver != "cvxpylayers":
        return layer(by_nsjax if solver == "nsjax" else by_qpax), costs
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, c = cp.Variable(40), cp.Parameter(40)
    objective = cp.Minimize(c @ x - SMOOTHING * cp.sum(cp.log(x)))
    solve = CvxpyLayer(cp.Problem(objective, [net @ x == supply]), [c], [x])
    return jax.grad(lambda costs: solve(costs)[0][:, 0].sum()), costs


PARTS = {
    "quadratic": ("nsjax", "qpax"),
    "horizon": ("cumsum 10", "loop 10", "loop 30"),
    "route": ("nsjax", "qpax", "cvxpylayers"),
}


def call_of(part: str, row: str):
    gradient, points = globals()[part](row)
    return functools.partial(gradient, jnp.asarray(points, np.float32))


def in_new_process(part: str, row: str) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.layer_times", "--run", part, row]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=1, help="the median of so many is shown")
    parser.add_argument(
        "--in-turn", action="store_true", help="take the warm times in one process, in turns"
    )
    parser.add_argument("--run", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        jax.block_until_ready(jax.jit(jnp.sin)(1.0))  # every solver would pay for starting XLA
        timing = measure(call_of(*options.run), repeats=200, budget=3)
        print(json.dumps([timing.first, timing.warm, int(np.isnan(timing.result).any(1).sum())]))
        return
    print(f"{'':24} first s  warm ms  NaN gradients")
    for part in options.parts:
        rounds = [[in_new_process(part, row) for row in PARTS[part]] for _ in range(options.rounds)]
        table = np.median(rounds, 0)
        if options.in_turn:
            calls = [call_of(part, row) for row in PARTS[part]]
            jax.block_until_ready([call() for call in calls])
            table[:, 1] = in_turn(calls, budget=10)
        for row, (first, warm, lost) in zip(PARTS[part], table, strict=True):
            print(f"{part:10} {row:13} {first:7.1f} {1e3 * warm:8.2f} {lost:6.0f}", flush=True)


if __name__ == "__main__":
    main()
