"""The exact routes of prox and project, beside hand-written operators, optax and cvxpy.

The first table times each operator alone. The second times a step of SGD on a network, followed by
the operator on each of its matrices.
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.numpy.linalg import norm
from sklearn.isotonic import isotonic_regression

import nsjax
from benchmarks.timing import in_turn, timed

RNG = np.random.default_rng(0)
RATE, BATCH = 1e-4, 32


def header(title: str) -> None:
    print(f"\n| {title} | Size | Peer | First call, s | Peer's | Warm, ms | Ratio | Difference |")
    print("|---" * 8 + "|")


def compare(name, ours, peer_name, peer, x) -> None:
    compiled = jax.jit(ours)
    calls = lambda: compiled(x), lambda: peer(x)
    (first, mine), (peer_first, theirs) = map(timed, calls)
    warm, peer_warm = in_turn(calls, 100, 1.5)
    gap = max(jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(a - b).max(), mine, theirs)))
    print(
        f"| {name} | {optax.tree.size(x):,} | {peer_name} | {first:.1f} | {peer_first:.1f} "
        f"| {1e3 * warm:.2f} | {warm / peer_warm:.3g} | {gap:.0e} |"
    )


def l1(y):
    return jnp.abs(y).sum()


def soft(x, step):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)


def sorted_l1(x) -> None:
    weights = np.linspace(2, 0, len(x))

    def by_numpy(x):
        x = np.asarray(x)
        order, y = np.argsort(-np.abs(x)), np.empty(len(x))
        y[order] = isotonic_regression(np.abs(x[order]) - weights, y_min=0, increasing=False)
        return np.sign(x) * y

    def penalty(y):
        return weights @ jnp.sort(jnp.abs(y))[::-1]

    compare("Sorted L1", lambda x: nsjax.prox(penalty, x), "scikit-learn", by_numpy, x)


def beside_cvxpy(name, fun, model, x) -> None:
    def with_cvxpy(x):
        y = cp.Variable(len(x))
        problem = cp.Problem(cp.Minimize(model(y) + cp.sum_squares(y - np.asarray(x)) / 2))
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return y.value

    compare(name, lambda x: nsjax.prox(fun, x), "cvxpy", with_cvxpy, x)


def operators(size: int) -> None:
    header("Operator")
    x = jnp.asarray(RNG.normal(size=size))
    for dtype in ("float32", "float64"):
        by_hand = jax.jit(lambda x: soft(x, 1))
        compare(f"L1, {dtype}", lambda x: nsjax.prox(l1, x), "by hand", by_hand, x.astype(dtype))
    onto_simplex = jax.jit(optax.projections.projection_simplex)
    onto_ball = jax.jit(optax.projections.projection_l1_ball)
    simplex = {"equalities": lambda y: y.sum() - 1, "bounds": (0, None)}
    compare("Simplex", lambda x: nsjax.project(x, **simplex), "optax", onto_simplex, x)
    compare("L1 ball", lambda x: nsjax.project(x, lambda y: l1(y) - 1), "optax", onto_ball, x)
    sorted_l1(x)
    beside_cvxpy("Total variation", lambda y: l1(jnp.diff(y)), cp.tv, x[: size // 100])
    matrix, target = RNG.normal(size=(30, 50)) / 50**0.5, RNG.normal(size=30)
    deviations = lambda y: l1(matrix @ y - target), lambda y: cp.norm1(matrix @ y - target)
    beside_cvxpy("L1 of A y - b, by the general route", *deviations, x[:50])


def top(w, share):
    least = jax.lax.top_k(jnp.abs(w).ravel(), 1 + w.size // share)[0].min()
    return jnp.where(jnp.abs(w) >= least, w, 0)


def with_singular_values(w, change):
    left, values, right = jnp.linalg.svd(w, full_matrices=False)
    return left * change(values) @ right


def gram(w):
    return w.T @ w if w.shape[0] >= w.shape[1] else w @ w.T


def half_threshold(w):
    angle = jnp.arccos(RATE / 4 * (jnp.abs(w) / 3) ** -1.5)
    shrunk = 2 / 3 * w * (1 + jnp.cos(2 / 3 * (np.pi - angle)))
    return jnp.where(jnp.abs(w) > 1.5 * RATE ** (2 / 3), shrunk, 0)


# For each matrix: the keyword of `prox`, the function, and the operator by hand.
TERMS = {
    "L1": ("fun", l1, lambda w: soft(w, RATE)),
    "Group lasso": (
        "fun",
        lambda w: norm(w, axis=0).sum(),
        lambda w: w * jnp.maximum(1 - RATE / norm(w, axis=0), 0),
    ),
    "Top 10%": (
        "constraints",
        lambda w: jnp.count_nonzero(w) - 1 - w.size // 10,
        lambda w: top(w, 10),
    ),
    "Top 0.1%": (
        "constraints",
        lambda w: jnp.count_nonzero(w) - 1 - w.size // 1000,
        lambda w: top(w, 1000),
    ),
    "Orthonormal": (
        "equalities",
        lambda w: gram(w) - jnp.eye(min(w.shape)),
        lambda w: with_singular_values(w, jnp.ones_like),
    ),
    "Spectral cap": (
        "constraints",
        lambda w: norm(w, 2) - 1,
        lambda w: with_singular_values(w, lambda values: jnp.minimum(values, 1)),
    ),
    "MCP": (
        "fun",
        lambda w: jnp.where(abs(w) <= 0.03, 0.01 * abs(w) - w**2 / 6, 1.5e-4).sum(),
        lambda w: jnp.where(abs(w) <= 0.03, soft(w, 0.01 * RATE) / (1 - RATE / 3), w),
    ),
    "Square roots": ("fun", lambda w: jnp.sqrt(abs(w)).sum(), half_threshold),
}


def training_step(name: str, width: int) -> None:
    keyword, term, by_hand = TERMS[name]
    shapes = [(3 * width // 2, width), (width, 2 * width), (2 * width, width // 8)]
    params = [(jnp.asarray(RNG.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in shapes]
    batch = jnp.asarray(RNG.normal(size=(BATCH, shapes[0][0])))

    def loss(params):
        hidden = batch
        for w, bias in params:
            hidden = jnp.tanh(hidden @ w + bias)
        return jnp.mean(hidden**2)

    def moved(params):
        return jax.tree.map(lambda p, g: p - RATE * g, params, jax.grad(loss)(params))

    def on_model(params):
        values = [term(w) for w, _ in params]
        return sum(values) if keyword == "fun" else values

    def ours(params):
        return nsjax.prox(x=moved(params), step=RATE, **{"fun": lambda _: 0.0, keyword: on_model})

    theirs = jax.jit(lambda params: [(by_hand(w), bias) for w, bias in moved(params)])
    compare(name, ours, "by hand", theirs, params)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", type=int, default=1_000_000)
    size = parser.parse_args().large
    with jax.enable_x64(True):
        operators(size)
    header("Training step, float32")
    for name in TERMS:
        training_step(name, round(0.52 * size**0.5))
