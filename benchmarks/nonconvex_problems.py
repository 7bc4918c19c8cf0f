"""Nonconvex problems with kinks, as people write them. Each takes a generator of random numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import nsjax


class Case(NamedTuple):
    fun: Any
    x0: Any
    constraints: Any = ()
    equalities: Any = ()
    bounds: Any = None
    args: Any = ()
    specialist: Any = None

    def solve(self, method=None, **options):
        return nsjax.minimize(self.fun, self.x0, self.args, method, *self[2:5], **options)


def corrupted(rng, values, share=0.1, size=5.0, noise=0.01):
    outliers = (rng.random(values.shape) < share) * size * rng.normal(size=values.shape)
    return values + outliers + noise * rng.normal(size=values.shape)


def sparse_regression(rng, rows, columns, count):
    X, truth = rng.normal(size=(rows, columns)), np.zeros(columns)
    truth[:count] = rng.choice([-1, 1], count) * rng.uniform(0.5, 2, count)
    return X, X @ truth + 0.3 * rng.normal(size=rows)


def clusters(rng, count, k, dimension):
    centres = 4 * rng.normal(size=(k, dimension))
    points = centres[rng.integers(k, size=count)] + rng.normal(size=(count, dimension))
    return points, points[rng.choice(count, k, replace=False)]


def layers(rng, *widths):
    pairs = zip(widths[:-1], widths[1:], strict=True)
    return [(rng.normal(size=(m, n)) * (2 / m) ** 0.5, np.zeros(n)) for m, n in pairs]


def network(params, inputs):
    for weights, bias in params[:-1]:
        inputs = jax.nn.relu(inputs @ weights + bias[None])
    return inputs @ params[-1][0] + params[-1][1][None]


def phase_retrieval(rng):
    A, truth = rng.normal(size=(400, 50)), rng.normal(size=50)
    b = corrupted(rng, (A @ truth) ** 2, size=50)
    return Case(lambda x: jnp.abs((A @ x) ** 2 - b).mean(), truth + 0.5 * rng.normal(size=50))


def amplitudes(rng):
    A = rng.normal(size=(300, 30)) + 1j * rng.normal(size=(300, 30))
    truth = rng.normal(size=30)
    b = corrupted(rng, np.abs(A @ truth))
    return Case(lambda x: jnp.abs(jnp.abs(A @ x) - b).mean(), truth + 0.5 * rng.normal(size=30))


def bilinear_sensing(rng):
    (L, R), (u, v) = rng.normal(size=(2, 400, 25)), rng.normal(size=(2, 25))
    b, start = corrupted(rng, (L @ u) * (R @ v), size=20), np.stack([u, v])
    fun = lambda p: jnp.abs((L @ p[0]) * (R @ p[1]) - b).mean()  # noqa: E731
    return Case(fun, start + 0.5 * rng.normal(size=(2, 25)))


def blind_deconvolution(rng):
    kernel = np.exp(-np.arange(8) / 2) * np.cos(np.arange(8))
    spikes = (rng.random(200) < 0.05) * rng.normal(size=200) * 3
    y = np.convolve(spikes, kernel) + 0.02 * rng.normal(size=207)

    def fun(p):
        misfit = ((jnp.convolve(p["x"], p["k"]) - y) ** 2).sum() / 2
        return misfit + 0.1 * jnp.abs(p["x"]).sum() + (p["k"] ** 2).sum() / 2

    return Case(fun, {"x": np.zeros(200), "k": kernel + 0.2 * rng.normal(size=8)})


def robust_factors(rng, rows=60, columns=50, rank=3):
    M = corrupted(rng, rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)))
    start = 0.3 * rng.normal(size=(rows, rank)), 0.3 * rng.normal(size=(rank, columns))
    return Case(lambda p: jnp.abs(p[0] @ p[1] - M).mean(), start)


def nonnegative_factors(rng):
    M = np.abs(corrupted(rng, rng.exponential(size=(40, 3)) @ rng.exponential(size=(3, 30))))
    start = rng.random((40, 3)), rng.random((3, 30))
    return Case(lambda p: jnp.abs(p[0] @ p[1] - M).mean(), start, bounds=(0, None))


def sparse_nonnegative_factors(rng):
    M = rng.exponential(size=(50, 4)) @ (rng.random((4, 40)) * (rng.random((4, 40)) < 0.5))
    M = M + 0.05 * rng.random(M.shape)

    def fun(p):
        return ((p[0] @ p[1] - M) ** 2).sum() + 0.5 * jnp.abs(p[1]).sum() + (p[0] ** 2).sum() / 4

    return Case(fun, (rng.random((50, 4)), rng.random((4, 40))), bounds=(0, None))


def robust_completion(rng):
    M = corrupted(rng, rng.normal(size=(50, 2)) @ rng.normal(size=(2, 40)), 0.05)
    rows, columns = np.nonzero(rng.random(M.shape) < 0.4)

    def fun(p):
        misfit = jnp.abs((p[0][rows] * p[1][columns]).sum(1) - M[rows, columns]).sum()
        return misfit + ((p[0] ** 2).sum() + (p[1] ** 2).sum()) / 2

    return Case(fun, (0.3 * rng.normal(size=(50, 2)), 0.3 * rng.normal(size=(40, 2))))


def k_means(rng, count=600, k=6, dimension=2):
    points, start = clusters(rng, count, k, dimension)
    return Case(lambda c: ((points[:, None] - c[None]) ** 2).sum(2).min(1).mean(), start)


def k_medians(rng):
    points, start = clusters(rng, 300, 4, 3)
    return Case(lambda c: jnp.abs(points[:, None] - c[None]).sum(2).min(1).mean(), start)


def depots(rng):
    (towns, start), demand = clusters(rng, 120, 5, 2), rng.exponential(size=120)
    return Case(lambda c: demand @ jnp.linalg.norm(towns[:, None] - c[None], axis=2).min(1), start)


def k_centres(rng):
    towns, start = clusters(rng, 60, 3, 2)
    return Case(lambda c: jnp.linalg.norm(towns[:, None] - c[None], axis=2).min(1).max(), start)


def free_breakpoints(rng):
    t = np.linspace(0, 10, 200)
    y = np.interp(t, [0, 2.5, 5.5, 8, 10], [0, 4, 1, 3, 2]) + 0.2 * rng.normal(size=200)

    def fun(p):
        fit = p["a"] + p["b"] * t + jnp.maximum(t[:, None] - p["knots"][None], 0) @ p["c"]
        return ((fit - y) ** 2).mean()

    return Case(
        fun, {"a": 0.0, "b": 1.0, "c": np.array([-1.0, 1, -1]), "knots": np.array([3.0, 5, 7])}
    )


def max_affine(rng):
    X = rng.normal(size=(200, 3))
    y = (X**2).sum(1) + 0.1 * rng.normal(size=200)
    fun = lambda p: (((X @ p[0] + p[1][None]).max(1) - y) ** 2).mean()  # noqa: E731
    return Case(fun, (rng.normal(size=(3, 6)), np.zeros(6)))


def censored_regression(rng):
    X = np.column_stack([np.ones(300), rng.normal(size=(300, 7))])
    y = np.maximum(X @ rng.normal(size=8) + rng.standard_t(3, 300), 0)
    start = np.linalg.lstsq(X, y)[0]
    return Case(lambda b: jnp.abs(y - jnp.maximum(X @ b, 0)).mean(), start)


def trimmed_regression(rng):
    X = rng.normal(size=(200, 6))
    y = corrupted(rng, X @ rng.normal(size=6), 0.2, 10, 0.3)
    return Case(lambda b: jnp.sort((X @ b - y) ** 2)[:150].mean(), np.linalg.lstsq(X, y)[0])


def median_of_squares(rng):
    X = rng.normal(size=(101, 3))
    y = corrupted(rng, X @ rng.normal(size=3), 0.3, 10, 0.3)
    return Case(lambda b: jnp.median((X @ b - y) ** 2), np.linalg.lstsq(X, y)[0])


def ramp_loss(rng):
    X = rng.normal(size=(300, 10))
    y = np.sign(X @ rng.normal(size=10)) * np.where(rng.random(300) < 0.1, -1, 1)
    return Case(lambda w: jnp.clip(1 - y * (X @ w), 0, 2).mean() + 0.01 * w @ w, np.zeros(10))


def mcp(rng):
    (X, y), weight, width = sparse_regression(rng, 100, 200, 8), 0.15, 3.0

    def fun(b):
        size = jnp.minimum(jnp.abs(b), width * weight)
        return ((X @ b - y) ** 2).mean() / 2 + (weight * size - size**2 / (2 * width)).sum()

    return Case(fun, np.zeros(200))


def capped_l1(rng, rows=200, columns=500):
    X, y = sparse_regression(rng, rows, columns, 12)
    fun = lambda b: ((X @ b - y) ** 2).mean() / 2 + 0.1 * jnp.minimum(abs(b), 0.3).sum()  # noqa: E731
    return Case(fun, np.zeros(columns))


def sensors(rng):
    places, anchors = rng.random((20, 2)), np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    every = np.vstack([places, anchors])
    true = np.linalg.norm(every[:, None] - every[None], axis=2)
    i, j = np.nonzero(np.triu(true < 0.6, 1)[:20])
    d = corrupted(rng, true[i, j], 0.1, 0.2, 0.005)

    def fun(x):
        every = jnp.vstack([x, anchors])
        return jnp.abs(jnp.linalg.norm(every[i] - every[j], axis=1) - d).sum()

    return Case(fun, places + 0.1 * rng.normal(size=(20, 2)))


def relu_regression(rng):
    X = rng.uniform(-2, 2, (100, 2))
    y = np.sin(X[:, :1]) * X[:, 1:] + 0.1 * rng.normal(size=(100, 1))

    def fun(p):
        return ((network(p, X) - y) ** 2).mean() + 1e-3 * sum((w**2).sum() for w, _ in p)

    return Case(fun, layers(rng, 2, 12, 1))


def adversarial_input(rng):
    params, x = layers(rng, 30, 40, 40, 5), rng.random((1, 30))
    label = int(np.argmax(network(params, x)))

    def margin(change):
        scores = network(params, x + change)[0]
        return scores[label] - jnp.delete(scores, label).max()

    return Case(margin, np.zeros((1, 30)), bounds=(-0.1, 0.1))


def sparse_direction(rng):
    mixing = np.linalg.qr(rng.normal(size=(15, 15)))[0]
    Y = (rng.normal(size=(500, 15)) * (rng.random((500, 15)) < 0.3)) @ mixing
    start = rng.normal(size=15)
    return Case(
        lambda q: jnp.abs(Y @ q).mean(), start / np.linalg.norm(start), (), lambda q: q @ q - 1
    )


def sparse_component(rng):
    X = rng.normal(size=(80, 60)) + 2 * np.outer(rng.normal(size=80), np.arange(60) < 6)
    C = X.T @ X / 80
    fun = lambda v: -v @ C @ v + 3 * jnp.abs(v).sum()  # noqa: E731
    return Case(fun, np.linalg.eigh(C)[1][:, -1], lambda v: jnp.linalg.norm(v) - 1)


def packing(rng):
    i, j = np.triu_indices(12, 1)
    fun = lambda x: -jnp.linalg.norm(x[i] - x[j], axis=1).min()  # noqa: E731
    return Case(fun, rng.random((12, 2)), bounds=(0, 1))


def obstacles(rng):
    boxes = np.array([[3.0, 2.6], [6.5, 7.2]]) + 0.2 * rng.normal(size=(2, 2))
    ends = np.array([[0.0, 0], [10, 10]])

    def length(x):
        return (jnp.diff(jnp.vstack([ends[:1], x, ends[1:]]), axis=0) ** 2).sum()

    outside = lambda x: 1 - jnp.abs(x[:, None] - boxes[None]).max(2)  # noqa: E731
    return Case(length, np.linspace(*ends, 22)[1:-1], outside)


def saturated_control(rng):
    target = np.sin(np.arange(40) / 4) + 0.1 * rng.normal(size=40)

    def fun(forces):
        def step(state, row):
            speed = jnp.clip(0.9 * state[1] + row[0] - 0.3 * jnp.sin(state[0]), -0.2, 0.2)
            return (state[0] + speed, speed), jnp.abs(state[0] + speed - row[1])

        start = jnp.zeros((), forces.dtype)
        return lax.scan(step, (start, start), (forces, target))[1].sum() + 5 * forces @ forces

    return Case(fun, np.zeros(40))


def rational_minimax(rng):
    t = np.linspace(-1, 1, 200)
    y = np.exp(t) * np.sqrt(rng.uniform(1.1, 1.3) + t)
    fun = lambda p: jnp.abs(jnp.polyval(p[:3], t) / (1 + t * jnp.polyval(p[3:], t)) - y).max()  # noqa: E731
    return Case(fun, np.array([0.5, 1, 1, 0, 0]))


def exponential_minimax(rng):
    t = np.linspace(0, 4, 100)
    y = 1 / (1 + rng.uniform(0.8, 1.2) * t)
    fun = lambda p: jnp.abs(jnp.exp(-t[:, None] * p[1][None]) @ p[0] - y).max()  # noqa: E731
    return Case(fun, np.array([[0.5, 0.5], [0.3, 2]]))


def value_at_risk(rng):
    returns = 0.01 * rng.standard_t(4, (250, 10)) * rng.uniform(0.5, 2, 10) + 0.001
    returns += 0.005 * rng.normal(size=(250, 1))
    fun = lambda w: jnp.quantile(-returns @ w, 0.95)  # noqa: E731
    return Case(fun, np.full(10, 0.1), (), lambda w: w.sum() - 1, (0, None))


def shortfall_limit(rng):
    returns = 0.01 * rng.normal(size=(200, 8)) * np.linspace(0.5, 3, 8) + np.linspace(0, 0.004, 8)
    fun = lambda w: -(returns @ w).mean() + 0.002 * jnp.minimum(w, 0.1).sum()  # noqa: E731
    risk = lambda w: lax.top_k(-returns @ w, 20)[0].mean() - 0.015  # noqa: E731
    return Case(fun, np.full(8, 0.125), risk, lambda w: w.sum() - 1, (0, None))


# The method's numbers were chosen on the first of each pair.
PAIRS = (
    (phase_retrieval, amplitudes),
    (blind_deconvolution, bilinear_sensing),
    (robust_factors, robust_completion),
    (nonnegative_factors, sparse_nonnegative_factors),
    (k_means, k_medians),
    (depots, k_centres),
    (free_breakpoints, max_affine),
    (trimmed_regression, median_of_squares),
    (censored_regression, ramp_loss),
    (capped_l1, mcp),
    (relu_regression, adversarial_input),
    (sparse_direction, sparse_component),
    (packing, sensors),
    (obstacles, saturated_control),
    (rational_minimax, exponential_minimax),
    (value_at_risk, shortfall_limit),
)
TUNED, HELD_OUT = zip(*PAIRS, strict=True)
