"""A minimum-cost flow and a total-variation fit on a random planar graph, with default options.

Each line gives the size of the factor and the predicted work of a step, beside the time and the
process's peak memory. The error is that of the test of optimality. A gradient in the data is
compared with a central difference along a random direction.
"""

import argparse
import resource
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, spatial

import nsjax
from benchmarks.timing import measure, timed
from nsjax.core.layout import layout_of
from nsjax.interior.plan import plan_of
from nsjax.runtime.staging import staged
from nsjax.structure.model import read_problem

# Both solutions are piecewise linear in the data, so a step need only be short of the next kink.
STEP = 1e-7


class Network(NamedTuple):
    """`minimize(fun, x0, (data,), **options)`, what to differentiate, and the model for cvxpy."""

    fun: Callable[..., Any]
    x0: np.ndarray
    data: np.ndarray
    options: dict[str, Any]
    outcome: Callable[[nsjax.Solution], Any]
    model: Callable[[Any, Any], tuple[Any, list[Any]]]


def planar(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Random points, the ends of the edges of their Delaunay triangles, and the incidence."""
    points = np.random.default_rng(0).random((nodes, 2))
    corners = np.sort(spatial.Delaunay(points).simplices)
    tails, heads = np.unique(corners[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=0).T
    identity = sparse.eye_array(nodes, format="csr")
    return points, tails, heads, identity[heads] - identity[tails]


def flow(nodes: int) -> Network:
    """Meet the demands, along edges that have a capacity and cost their length in either sense."""
    points, tails, heads, incidence = planar(nodes)
    lengths = np.linalg.norm(points[heads] - points[tails], axis=1) * nodes**0.5
    demands, capacity = np.random.default_rng(1).uniform(-1, 1, nodes), 2.0

    def balance(x: Any, demands: Any) -> Any:
        return jnp.zeros(nodes).at[heads].add(x).at[tails].subtract(x) - demands + demands.mean()

    def model(cp: Any, x: Any) -> tuple[Any, list[Any]]:
        met = incidence.T @ x == demands - demands.mean()
        return lengths @ cp.abs(x), [met, x >= -capacity, x <= capacity]

    options = {"equalities": balance, "bounds": (-capacity, capacity)}
    return Network(
        lambda x, _: lengths @ jnp.abs(x), 0 * lengths, demands, options, lambda s: s.value, model
    )


def total_variation(nodes: int) -> Network:
    """Recover a disc from noisy values at the nodes."""
    points, tails, heads, incidence = planar(nodes)
    truth = 1.0 * (np.linalg.norm(points - 0.5, axis=1) < 0.3)
    noisy = truth + 0.5 * np.random.default_rng(1).normal(size=nodes)

    def fun(x: Any, noisy: Any) -> Any:
        return jnp.sum((x - noisy) ** 2) + 0.3 * jnp.abs(x[heads] - x[tails]).sum()

    def model(cp: Any, x: Any) -> tuple[Any, list[Any]]:
        return cp.sum_squares(x - noisy) + 0.3 * cp.norm1(incidence @ x), []

    return Network(fun, 0 * noisy, noisy, {}, lambda s: jnp.sum((s.x - truth) ** 2), model)


NETWORKS = {"flow": flow, "total_variation": total_variation}


def by_cvxpy(network: Network) -> float:
    import cvxpy as cp

    objective, constraints = network.model(cp, cp.Variable(len(network.x0)))
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def report(name: str, nodes: int, options: argparse.Namespace) -> None:
    network = NETWORKS[name](nodes)
    fun, x0, data, given = network[:4]

    def solve(data: Any) -> nsjax.Solution:
        return nsjax.minimize(fun, x0, (data,), **given)

    timing = measure(lambda: solve(data), repeats=1, longest=0 if options.quick else np.inf)
    memory, found = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, timing.result
    model = read_problem(fun, x0, (data,), (), given.get("equalities", ()), given.get("bounds"))[0]
    ordering = plan_of(model, layout_of(x0).flat).ordering
    method = nsjax.explain(fun, x0, (data,), **given).method
    print(
        f"{name} {nodes}: {ordering}, work {ordering.work:.1e}\n  {type(method).__name__}"
        f" {nsjax.Status(int(found.status)).name} in {found.num_steps} steps,"
        f" error {found.stationarity:.0e}, first {timing.first:.1f} s, warm {timing.warm:.1f} s,"
        f" {memory:.1f} GB",
        flush=True,
    )
    if not options.no_peer:
        seconds, value = timed(lambda: by_cvxpy(network))
        print(f"  cvxpy {seconds:.1f} s, its value less ours {value / found.value - 1:.0e}")
    if not options.no_derivative:
        along = np.random.default_rng(2).normal(size=len(data))
        seconds, slopes = timed(lambda: staged(jax.grad(lambda d: network.outcome(solve(d))))(data))
        ends = [network.outcome(solve(data + step * along)) for step in (STEP, -STEP)]
        error = slopes @ along / ((ends[0] - ends[1]) / (2 * STEP)) - 1
        print(f"  gradient {seconds:.1f} s, off a difference by {error:.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--nodes", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--quick", action="store_true", help="make only the first call")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--no-derivative", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for nodes in options.nodes:
        for name in options.names:
            report(name, nodes, options)


if __name__ == "__main__":
    main()
