"""Large learning problems. Each takes a generator and a factor on its rows of data.

A problem comes with the specialist that a user would run, if there is one: a function that returns
its answer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from benchmarks import nonconvex_problems as small


def case(fun, x0, args=(), bounds=None, specialist=None):
    return small.Case(fun, x0, (), (), bounds, args, specialist)


def words(rng, documents, vocabulary=40_000, length=45):
    """Documents of unit length, whose words follow Zipf's law, and their labels."""
    frequencies = 1 / (10 + np.arange(vocabulary))
    chosen = rng.choice(vocabulary, documents * length, p=frequencies / frequencies.sum())
    places = np.repeat(np.arange(documents, dtype=np.int32), length), chosen.astype(np.int32)
    X = sparse.csr_array((np.log(10.0 + chosen), places), (documents, vocabulary))
    X = sparse.csr_array(sparse.diags_array(1 / sparse.linalg.norm(X, axis=1)) @ X)
    scores = X @ (rng.normal(size=vocabulary) * (rng.random(vocabulary) < 0.1))
    return X, np.where(scores + 0.05 * rng.normal(size=documents) > np.median(scores), 1.0, -1.0)


def hinge_loss(rng, scale=1):
    from sklearn.svm import LinearSVC

    X, y = words(rng, int(20_000 * scale))
    peer = LinearSVC(loss="hinge", fit_intercept=False, max_iter=10_000)
    fun = lambda w, X, y: jnp.maximum(1 - y * (X @ w), 0).sum() + w @ w / 2  # noqa: E731
    return case(fun, np.zeros(X.shape[1]), (X, y), None, lambda: peer.fit(X, y).coef_[0])


def l1_logistic(rng, scale=1):
    from sklearn.linear_model import LogisticRegression

    X, y = words(rng, int(20_000 * scale))
    peer = LogisticRegression(l1_ratio=1, solver="liblinear", fit_intercept=False)
    fun = lambda w, X, y: jax.nn.softplus(-y * (X @ w)).sum() + jnp.abs(w).sum()  # noqa: E731
    return case(fun, np.zeros(X.shape[1]), (X, y), None, lambda: peer.fit(X, y).coef_[0])


def nonnegative_least_squares(rng, scale=1):
    rows = int(3000 * scale)
    A, x0 = rng.normal(size=(rows, 6000)) + 0.1, np.zeros(6000)
    b = A @ (rng.random(6000) * (rng.random(6000) < 0.05)) + rng.normal(size=rows)

    def both(x):
        residual = A @ x - b
        return residual @ residual / 2, residual @ A

    peer = lambda: optimize.minimize(both, x0, jac=True, bounds=[(0, None)] * 6000).x  # noqa: E731
    return case(lambda x, A, b: ((A @ x - b) ** 2).sum() / 2, x0, (A, b), (0, None), peer)


def lasso(rng, scale=1):
    from sklearn.linear_model import Lasso

    X, y = small.sparse_regression(rng, int(500 * scale), 20_000, 30)
    weight = 0.1 * np.abs(y @ X).max() / len(y)
    peer = Lasso(weight, fit_intercept=False, tol=1e-6)
    fun = lambda b, X, y: ((X @ b - y) ** 2).mean() / 2 + weight * jnp.abs(b).sum()  # noqa: E731
    return case(fun, np.zeros(20_000), (X, y), None, lambda: peer.fit(X, y).coef_)


def group_lasso(rng, scale=1):
    X, y = small.sparse_regression(rng, int(1000 * scale), 10_000, 100)

    def fun(b, X, y):
        return ((X @ b - y) ** 2).mean() / 2 + jnp.linalg.norm(b.reshape(-1, 10), axis=1).sum() / 2

    return case(fun, np.full(10_000, 1e-3), (X, y))


def robust_factors(rng, scale=1):
    return case(*small.robust_factors(rng, int(600 * scale), 500, 8)[:2])


def nonnegative_factors(rng, scale=1):
    rows = int(1000 * scale)
    M = rng.exponential(size=(rows, 10)) @ (rng.random((10, 400)) * (rng.random((10, 400)) < 0.4))

    def fun(p, M):
        return ((p[0] @ p[1] - M) ** 2).sum() + 10 * jnp.abs(p[1]).sum() + (p[0] ** 2).sum() / 4

    start = rng.random((rows, 10)), rng.random((10, 400))
    return case(fun, start, (M + 0.1 * rng.random(M.shape),), (0, None))


def relu_network(rng, scale=1):
    from sklearn.datasets import load_digits

    X, labels = load_digits(return_X_y=True)
    chosen = rng.choice(len(X), int(1000 * scale))
    X, labels = (
        X[chosen] / 16 + 0.02 * rng.normal(size=(len(chosen), 64)),
        np.eye(10)[labels[chosen]],
    )

    def fun(p, X, labels):
        loss = -(labels * jax.nn.log_softmax(small.network(p, X))).sum(1).mean()
        return loss + 1e-3 * sum(jnp.abs(w).sum() for w, _ in p)

    return case(fun, small.layers(rng, 64, 100, 10), (X, labels))


def capped_l1(rng, scale=1):
    return case(*small.capped_l1(rng, int(1000 * scale), 5000)[:2])


def k_means(rng, scale=1):
    from sklearn.cluster import KMeans

    points, start = small.clusters(rng, int(50_000 * scale), 10, 8)
    peer = KMeans(10, init=start, n_init=1, tol=0)
    fun = lambda c, points: ((points[:, None] - c[None]) ** 2).sum(2).min(1).mean()  # noqa: E731
    return case(fun, start, (points,), None, lambda: peer.fit(points).cluster_centers_)


def phase_retrieval(rng, scale=1):
    from skimage import data

    image = data.camera()[64:448:4, 64:448:4] / 255
    masks = rng.choice([1, -1, 1j, -1j], (int(6 * scale), 96, 96))
    sizes = small.corrupted(rng, np.abs(np.fft.fft2(masks * image)) / 96, 0.05, 1.0)

    def fun(x, masks, sizes):
        return jnp.abs(jnp.abs(jnp.fft.fft2(masks * x[None])) / 96 - sizes).mean()

    return case(fun, np.full((96, 96), 0.5), (masks, sizes))


def quantile_regression(rng, scale=1):
    X, y = words(rng, int(20_000 * scale))

    def fun(w, X, y):
        residual = y - X @ w
        return jnp.maximum(0.8 * residual, -0.2 * residual).sum() + w @ w

    return case(fun, np.zeros(X.shape[1]), (X, y + rng.normal(size=len(y))))


# The method's numbers were chosen on the first of each pair.
PAIRS = (
    (hinge_loss, quantile_regression),
    (lasso, l1_logistic),
    (nonnegative_least_squares, group_lasso),
    (robust_factors, nonnegative_factors),
    (relu_network, capped_l1),
    (k_means, phase_retrieval),
)
TUNED, HELD_OUT = zip(*PAIRS, strict=True)
