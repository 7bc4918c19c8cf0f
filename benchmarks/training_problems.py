"""Problems for `regularized` and `lagrangian`. The defaults were chosen on those marked `tuned`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets


class Problem(NamedTuple):
    """`loss(params, batch)` over the rows of `data`, and what is added to it."""

    name: str
    tuned: bool
    data: tuple[np.ndarray, ...]
    start: Any
    loss: Callable[..., Any]
    penalty: Any = None
    prox: Any = None
    # The means of `measure(params, batch)` must not exceed `limits`, or must equal them.
    measure: Any = None
    limits: Any = None
    is_equality: bool = False


def train(optimizer, loss, start, data, steps, batch_size=32, seed=0):
    """The parameters and the state after so many minibatches. Size 0 means all rows."""
    optimizer, data = optax.with_extra_args_support(optimizer), jax.tree.map(jnp.asarray, data)
    start = jax.tree.map(jnp.asarray, start)
    rng = np.random.default_rng(seed)
    epochs = [rng.permutation(len(data[0])) for _ in range(steps * batch_size // len(data[0]) + 1)]
    order = np.concatenate(epochs)[: steps * batch_size].reshape(steps, batch_size)

    def step(carry, rows):
        params, state = carry
        batch = tuple(column[rows] for column in data) if batch_size else data
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params, batch=batch)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), order)[0]


def soft(x, threshold):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - threshold, 0)


def shrunk(x, threshold, axis=-1):
    lengths = jnp.linalg.norm(x, axis=axis, keepdims=True)
    return x * jnp.maximum(1 - threshold / jnp.maximum(lengths, 1e-30), 0)


def squares(w, batch):
    return jnp.sum((batch[0] @ w - batch[1]) ** 2) / (2 * len(batch[0]))


def logistic(w, batch):
    return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()


def entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def standard(columns):
    return (columns - columns.mean(0)) / np.maximum(columns.std(0), 1e-9)


def regression(seed, shape, active, correlation=0.0, group=1):
    """Correlated features, and a response to a few groups of them."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(2000, shape[0]))
    for j in range(1, shape[0]):
        features[:, j] *= np.sqrt(1 - correlation**2)
        features[:, j] += correlation * features[:, j - 1]
    is_active = np.repeat(rng.permutation(shape[0] // group) < active, group)
    truth = (rng.uniform(0.3, 2, shape) * rng.choice([-1, 1], shape)).T * is_active
    response = features @ truth.T
    return features, response + 0.5 * rng.normal(size=response.shape)


def digits():
    features, labels = datasets.load_digits(return_X_y=True)
    return features / 16, labels


def cancer():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return standard(features), labels.astype(float)


def diabetes():
    return tuple(map(standard, datasets.load_diabetes(return_X_y=True)))


def lasso(name, tuned, data, weight, loss=squares):
    def penalty(w):
        return weight * jnp.abs(w).sum()

    start = np.zeros(data[0].shape[1])
    return Problem(name, tuned, data, start, loss, penalty, lambda w, t: soft(w, t * weight))


def group_lasso(name, tuned, data, shape, size, weight, loss=squares):
    def penalty(w):
        return weight * jnp.linalg.norm(w.reshape(-1, size), axis=1).sum()

    def prox(w, step):
        return shrunk(w.reshape(-1, size), step * weight).reshape(shape)

    return Problem(name, tuned, data, np.zeros(shape), loss, penalty, prox)


def sparse_regressions():
    def multinomial(w, batch):
        return entropy(batch[0] @ w, batch[1])

    pixels, labels = digits()
    features, response = regression(4, (80,), 10)
    uneven = features * np.logspace(-0.5, 0.2, 80), response
    return [
        lasso("Lasso, 150 variables", True, regression(0, (150,), 8), 0.1),
        lasso("Lasso, correlated", True, regression(1, (100,), 10, 0.7), 0.05),
        group_lasso("Groups of 5", True, regression(2, (150,), 4, 0.3, 5), (150,), 5, 0.2),
        lasso("Logistic lasso, breast cancer", True, cancer(), 0.03, logistic),
        lasso("Lasso, diabetes", False, diabetes(), 0.05),
        lasso("Lasso, uneven scales", False, uneven, 0.05),
        group_lasso("Six tasks", False, regression(5, (60, 6), 7, 0.5), (60, 6), 6, 0.3),
        group_lasso(
            "Pixels of digits", False, (standard(pixels), labels), (64, 10), 10, 0.08, multinomial
        ),
    ]


def layers(widths, seed=0):
    rng = np.random.default_rng(seed)
    return [
        {"w": rng.normal(size=(m, n)) * np.sqrt(2 / m), "b": np.zeros(n)}
        for m, n in zip(widths, widths[1:], strict=False)
    ]


def network(params, x):
    for layer in params[:-1]:
        x = jax.nn.relu(x @ layer["w"] + layer["b"][None])
    return x @ params[-1]["w"] + params[-1]["b"][None]


def network_loss(params, batch):
    return entropy(network(params, batch[0]), batch[1])


def sparse_networks():
    """Here `prox(w, steps)` acts on one matrix, with a step for each entry."""

    def problem(name, tuned, widths, weight, is_grouped):
        def penalty(params):
            size = (lambda w: jnp.linalg.norm(w, axis=1)) if is_grouped else jnp.abs
            return weight * sum(size(layer["w"]).sum() for layer in params)

        def prox(w, steps):
            if is_grouped:
                return shrunk(w, weight / (1 / steps).mean(1, keepdims=True))
            return soft(w, weight * steps)

        return Problem(name, tuned, digits(), layers(widths), network_loss, penalty, prox)

    return [
        problem("Digits, 64 units, L1", True, (64, 64, 10), 1e-3, False),
        problem("Digits, 64 units, rows", True, (64, 64, 10), 3e-3, True),
        problem("Digits, 48 and 32 units, L1", False, (64, 48, 32, 10), 3e-4, False),
        problem("Digits, 48 and 32 units, rows", False, (64, 48, 32, 10), 1e-3, True),
    ]


def constrained():
    rng = np.random.default_rng(0)
    group = rng.choice([-1.0, 1.0], 4000)
    features = rng.normal(size=(4000, 10)) + np.outer(group, rng.uniform(0, 0.7, 10))
    outcome = 1.0 * (features @ rng.uniform(-0.3, 1, 10) + rng.logistic(size=4000) > 0)
    returns = 0.3 * rng.normal(size=(4000, 3)) @ rng.normal(size=(3, 12))
    returns += rng.normal(size=(4000, 12)) * rng.uniform(0.3, 1, 12) + rng.uniform(0, 0.4, 12)
    pixels, labels = digits()

    def parity(w, batch):
        gap = jnp.mean(batch[2] * jax.nn.sigmoid(batch[0] @ w))
        return jnp.stack([gap, -gap])

    def misses(w, batch):
        return jnp.mean(batch[1] * jax.nn.relu(1 - batch[0] @ w))

    def false_alarms(w, batch):
        return jnp.mean((1 - batch[1]) * jax.nn.softplus(batch[0] @ w)) + 0.01 * w @ w

    def size(w, batch):
        return jnp.abs(batch[0] @ w).mean()

    def shortfall(w, batch):
        return jax.nn.relu(-batch[0] @ w).mean()

    def profit(w, batch):
        return 0.05 * w @ w - jnp.mean(batch[0] @ w)

    def multinomial(w, batch):
        return entropy(batch[0] @ w, batch[1]) + 0.005 * jnp.sum(w**2)

    def shares(w, batch):
        return jax.nn.softmax(batch[0] @ w).mean(0)[:6]

    def moments(w, batch):
        return batch[0][:, :2].T @ (batch[0] @ w) / len(batch[0])

    def problem(name, tuned, data, loss, measure, limits, shape=None, is_equality=False):
        start, limits = np.zeros(shape or data[0].shape[1]), np.asarray(limits)
        return Problem(name, tuned, data, start, loss, None, None, measure, limits, is_equality)

    quotas = np.linspace(0.05, 0.08, 6)
    return [
        problem(
            "Demographic parity", True, (features, outcome, group), logistic, parity, [0.05] * 2
        ),
        problem("Missed cases, breast cancer", True, cancer(), false_alarms, misses, 0.05),
        problem("Mean absolute prediction", True, regression(6, (20,), 8), squares, size, 1.5),
        problem("Portfolio shortfall", False, (returns,), profit, shortfall, 0.1),
        problem(
            "Six quotas, digits", False, (pixels, labels), multinomial, shares, quotas, (64, 10)
        ),
        problem(
            "Two moments, diabetes", False, diabetes(), squares, moments, [0.4, -0.2], None, True
        ),
    ]
