"""`regularized` against closed forms and other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import nsjax
from benchmarks import training_problems as problems
from nsjax import optim

pytestmark = pytest.mark.usefixtures("float32")

STEPS = 1500
DATA = problems.regression(7, (30,), 5, 0.5)
TARGET = np.random.default_rng(0).normal(size=(6, 4)) * np.outer(
    [2, 1, 0.1, 2, 0.1, 1], [1, 1, 0.1, 1]
)


def decay(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


def l1(w):
    return 0.1 * jnp.abs(w).sum()


def fitted(optimizer, batch_size=32):
    return problems.train(optimizer, problems.squares, np.zeros(30), DATA, STEPS, batch_size)[0]


def nearest(target, start=None, **terms):
    """The minimum of the terms plus half the squared distance to the target, by Adam."""

    def loss(params, _):
        return optax.tree.norm(optax.tree.sub(params, target), squared=True) / 2

    start = jax.tree.map(np.ones_like, target) if start is None else start
    optimizer = optim.regularized(optax.adam(decay(0.05)), **terms)
    found, state = problems.train(optimizer, loss, start, (np.zeros(1),), STEPS, 0)
    assert state.status == nsjax.Status.SUCCESS
    return found


@pytest.mark.parametrize(
    "rule",
    [
        optax.adam(decay(0.03)),
        optax.lion(decay(0.01), weight_decay=0.0),
        optax.chain(
            optax.clip_by_global_norm(5.0),
            optax.sgd(optax.warmup_cosine_decay_schedule(0, 0.01, 50, STEPS), 0.9),
        ),
        optax.MultiSteps(optax.sgd(optax.cosine_decay_schedule(0.1, STEPS // 2)), 2),
    ],
    ids=["adam", "lion", "chain", "accumulated"],
)
def test_a_lasso_on_minibatches_has_the_exact_support(rule):
    expected = Lasso(0.1, fit_intercept=False, tol=1e-10).fit(*DATA).coef_
    found = fitted(optim.regularized(rule, l1))
    np.testing.assert_array_equal(found != 0, expected != 0)
    np.testing.assert_allclose(found, expected, atol=1e-2)


def test_groups_by_rows_and_by_columns_both_give_zeros():
    def penalty(w):
        return 0.5 * (jnp.linalg.norm(w, axis=0).sum() + jnp.linalg.norm(w, axis=1).sum())

    expected, parts = TARGET, [0, 0]
    for axis in [0, 1] * 100:  # Dykstra's method
        centre = expected + parts[axis]
        expected = problems.shrunk(centre, 0.5, axis)
        parts[axis] = centre - expected
    found = nearest(TARGET, regularizer=penalty)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert not found[[2, 4], :].any()
    assert not found[:, 2].any()


def test_each_leaf_has_its_own_terms_sets_and_bounds():
    target = dict.fromkeys(["sparse", "frame", "rows", "boxed", "free"], TARGET)
    found = nearest(
        target,
        jax.tree.map(lambda w: w + np.eye(6, 4), target),
        regularizer=lambda p: 2 * jnp.stack([l1(p["sparse"]), l1(p["boxed"])]).sum() + 1,
        equalities=lambda p: [p["frame"].T @ p["frame"] - jnp.eye(4), (p["rows"] ** 2).sum(1) - 1],
        bounds=(dict.fromkeys(target) | {"boxed": 1e-8}, None),
    )
    left, _, right = np.linalg.svd(TARGET, full_matrices=False)
    expected = {
        "sparse": problems.soft(TARGET, 0.2),
        "frame": left @ right,
        "rows": TARGET / np.linalg.norm(TARGET, axis=1, keepdims=True),
        "boxed": np.maximum(TARGET - 0.2, 0),
        "free": TARGET,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=2e-3, err_msg=name)
    assert found["boxed"].min() >= 1e-8


def test_a_penalty_and_a_set_on_one_leaf():
    def penalty(w):
        return 0.5 * jnp.linalg.norm(w, axis=1).sum()

    found = nearest(
        TARGET, regularizer=penalty, constraints=lambda w: (w**2).sum() - 1, bounds=(0, None)
    )
    expected = problems.shrunk(np.maximum(TARGET, 0), 0.5)
    np.testing.assert_allclose(found, expected / np.linalg.norm(expected), atol=2e-3)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_a_smooth_term_without_a_prox_joins_the_gradient():
    mixing = np.random.default_rng(1).normal(size=(3, 6))
    found = nearest(TARGET, regularizer=lambda w: jnp.sum((mixing @ w) ** 2) / 2)
    expected = np.linalg.solve(np.eye(6) + mixing.T @ mixing, TARGET)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_at_most_k_weights_are_the_right_ones():
    support = Lasso(0.1, fit_intercept=False).fit(*DATA).coef_ != 0
    optimizer = optim.regularized(
        optax.adam(decay(0.03)), constraints=lambda w: jnp.count_nonzero(w) - 5
    )
    found = fitted(optimizer)
    np.testing.assert_array_equal(found != 0, support)
    np.testing.assert_allclose(
        found[support], np.linalg.lstsq(DATA[0][:, support], DATA[1])[0], atol=1e-2
    )


def test_keywords_reach_the_regulariser_and_act_without_a_gradient():
    def penalty(params, weights):
        return jnp.abs(weights["w"] * params).sum()

    optimizer, params = optim.regularized(optax.sgd(0.25), penalty), jnp.ones(2)
    state = optimizer.init(params)
    for _ in range(6):
        updates, state = optimizer.update(
            jnp.zeros(2), state, params, weights={"w": jnp.array([1.0, 0.0])}, unused=3
        )
        params = optax.apply_updates(params, updates)
    np.testing.assert_array_equal(params, [0, 1])
    with pytest.raises(TypeError, match="needs `weights`"):
        optimizer.update(params, state, params)


def test_a_frozen_leaf_stays_still():
    rule = optax.selective_transform(optax.sgd(0.1), freeze_mask={"a": True, "b": False})
    optimizer = optim.regularized(rule, lambda p: l1(p["a"]) + l1(p["b"]))
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}
    updates, _ = optimizer.update(params, optimizer.init(params), params)
    np.testing.assert_array_equal(updates["a"], 0)
    np.testing.assert_allclose(updates["b"], -0.11, rtol=1e-5)


def test_lion_at_rest_does_not_overflow():
    optimizer = optim.regularized(optax.lion(0.01, weight_decay=0.0), lambda w: 100 * l1(w))
    np.testing.assert_array_equal(fitted(optimizer, 0), 0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"inner": optax.adam}, TypeError, "inner must be"),
        ({"regularizer": 0.1}, TypeError, "regularizer must be a function"),
        ({"regularizer": jnp.abs}, ValueError, "regularizer must return a scalar"),
        ({"constraints": lambda w: w <= 1}, TypeError, "return a - b"),
        ({"bounds": (1, 0)}, ValueError, "crossed"),
        ({"memory": 0}, ValueError, "memory"),
    ],
)
def test_bad_input_is_named(options, error, message):
    def step(params):
        optimizer = optim.regularized(**{"inner": optax.sgd(0.1)} | options)
        optimizer.update(params, optimizer.init(params), params)

    with pytest.raises(error, match=message):
        step(jnp.ones(2))


def root_penalty(w):
    return 0.05 * jnp.sqrt(jnp.abs(w))


def minimax_concave(w):
    return jnp.where(jnp.abs(w) < 0.3, 0.1 * jnp.abs(w) - w**2 / 6, 0.015)


@pytest.mark.parametrize(
    ("penalty", "rule", "batch_size"),
    [(root_penalty, optax.sgd(0.1), 0), (minimax_concave, optax.adam(decay(0.03)), 32)],
    ids=["root", "MCP"],
)
def test_a_nonconvex_penalty_reaches_the_value_of_coordinate_descent(penalty, rule, batch_size):
    gram, moments = (DATA[0].T @ part / len(part) for part in DATA)
    grid, expected = np.arange(-6000, 6001) / 2000, np.zeros(30)
    costs = np.asarray(penalty(grid))
    for j in list(range(30)) * 20:
        expected[j] = 0
        slope = gram[j] @ expected - moments[j]
        expected[j] = grid[np.argmin(gram[j, j] * grid**2 / 2 + slope * grid + costs)]
    found = fitted(optim.regularized(rule, lambda w: penalty(w).sum()), batch_size)
    ours, theirs = (problems.squares(w, DATA) + penalty(w).sum() for w in (found, expected))
    assert ours <= 1.001 * theirs
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_groups_by_index_share_as_few_turns_as_they_can():
    def penalty(w):
        return sum(jnp.linalg.norm(w[np.arange(i, i + 4)]) for i in (0, 2, 4, 6))

    state = optim.regularized(optax.sgd(0.1), penalty).init(jnp.ones(10))
    assert len(state.leaves[0].subgradients) == 2
