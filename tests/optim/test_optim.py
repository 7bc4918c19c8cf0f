import json
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes

import nsjax
from nsjax import Status, optim
from nsjax.optim.methods import _blank

OPTIMIZERS = {
    "quasi_newton": optim.quasi_newton,
    "bundle": optim.bundle,
    "smeared_gradient": optim.smeared_gradient,
    "curve_search": optim.curve_search,
    "weak_wolfe": lambda **options: optax.lbfgs(
        linesearch=optim.scale_by_weak_wolfe_linesearch(**options)
    ),
    "murray_overton": lambda **options: optax.chain(
        optax.sgd(1.0), optim.scale_by_murray_overton_linesearch(**options)
    ),
}
START = {"bias": np.float32(0), "weights": np.float32([3, -1])}


def loss_with_aux(params, target):
    """A float64 loss of float32 parameters."""
    errors = jnp.append(params["weights"], params["bias"]).astype(float) - target
    return jnp.abs(errors[0]) + errors @ errors, errors


def layout(tree):
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_training_loop(name):
    optimizer, traces = OPTIMIZERS[name](has_aux=True), []
    evaluate = optim.value_and_grad_from_state(loss_with_aux, has_aux=True)

    @jax.jit
    def step(params, state, target):
        traces.append(None)
        (value, _), grad = evaluate(params, target=target, state=state)
        updates, state = optimizer.update(
            grad,
            state,
            params,
            value=value,
            grad=grad,
            value_fn=loss_with_aux,
            target=target,
            unused=1,
        )
        return optax.apply_updates(params, updates), state

    def train(params, state, steps):
        for _ in range(steps):
            params, state = step(params, state, np.float64(1.5))
        return params, state

    start = jax.tree.map(jnp.asarray, START)
    early = train(start, optimizer.init(start), 2)
    params, state = train(*early, 60)
    np.testing.assert_allclose(jnp.append(params["weights"], params["bias"]), 1.5, atol=5e-3)
    assert layout(state) == layout(optimizer.init(start))

    saved = serialization.from_bytes(early, serialization.to_bytes(early))
    resumed = train(*jax.tree.map(jnp.asarray, saved), 60)
    jax.tree.map(np.testing.assert_array_equal, resumed, (params, state))

    unharmed, flagged = step(*early, np.float64(np.nan))
    jax.tree.map(np.testing.assert_array_equal, unharmed, early[0])
    assert optax.tree.get(flagged, "status") == Status.NON_FINITE
    if isinstance(state, optim.MethodState):
        jax.tree.map(np.testing.assert_array_equal, flagged.model, early[1].model)
        jax.tree.map(np.testing.assert_array_equal, train(unharmed, flagged, 60)[0], params)
        assert state.status == Status.SUCCESS and state.stationarity < 1e-3
        jax.tree.map(np.testing.assert_array_equal, train(params, state, 1)[0], params)
        assert (
            step(params, state, np.float64(9))[0]["bias"] != params["bias"]
            or name == "curve_search"
        )
    assert len(traces) == 1


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_lowers_for_cuda(name):
    optimizer = OPTIMIZERS[name]()

    def step(x):
        return optimizer.update(x, optimizer.init(x), x, value_fn=lambda y: jnp.abs(y).sum())[0]

    text = jax.export.export(jax.jit(step), platforms=["cuda"])(np.ones(2)).mlir_module()
    assert "while" in text and "callback" not in text


def scan_training(optimizer, loss, params, steps, **extra):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(None, state, params, value_fn=loss, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


@pytest.mark.parametrize("factory", [optim.bundle, optim.quasi_newton])
def test_quantile_regression_reaches_the_linear_program(factory):
    features, response = load_diabetes(return_X_y=True)
    design, levels = np.column_stack([np.ones(len(response)), features]), np.array([0.25, 0.9])
    optimizer = optax.chain(optax.inject_hyperparams(factory)(tol=1e-8), optax.identity())

    def pinball(beta, **extra):
        residuals = response - design @ beta
        return jnp.sum(jnp.maximum(extra["level"] * residuals, (extra["level"] - 1) * residuals))

    def fit(level):
        beta, state = scan_training(optimizer, pinball, jnp.zeros(11), 1000, level=level)
        return pinball(beta, level=level), optax.tree.get(state, "status")

    values, statuses = jax.jit(jax.vmap(fit))(levels)
    duals = [
        linprog(-response, A_eq=design.T, b_eq=np.zeros(11), bounds=(q - 1, q)) for q in levels
    ]
    np.testing.assert_allclose(values, [-dual.fun for dual in duals], rtol=1e-7)
    assert statuses.tolist() == [Status.SUCCESS] * 2


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(1, name="out")(nn.relu(nn.Dense(8, name="hidden")(x)))[:, 0]


def train_network(optimizer, steps):
    """Minibatches of a function of the first two of five features."""
    inputs = np.random.default_rng(0).normal(size=(steps, 64, 5)).astype(np.float32)

    def loss(params, batch):
        return jnp.mean((Network().apply(params, batch) - jnp.abs(batch[:, 0]) - batch[:, 1]) ** 2)

    def step(carry, batch):
        params, state = carry
        value, grad = nsjax.value_and_grad(loss)(params, batch)
        updates, state = optimizer.update(grad, state, params, value_fn=loss, batch=batch)
        return (optax.apply_updates(params, updates), state), value

    @jax.jit
    def train():
        params = Network().init(jax.random.key(0), inputs[0])
        (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), inputs)
        return params["params"]["hidden"]["kernel"], losses

    return train()


def test_a_network_trains_with_a_line_search(float32):
    search = optim.scale_by_murray_overton_linesearch()
    _, losses = train_network(optax.chain(optax.sgd(1.0), search), 200)
    assert losses[-20:].mean() < losses[0] / 100


def test_group_sparsity_ends_in_exact_zeros(float32):
    def groups(params):
        return 0.05 * jnp.linalg.norm(params["params"]["hidden"]["kernel"], axis=1).sum()

    rate = optax.warmup_constant_schedule(0.0, 0.05, 10)
    kernel, losses = train_network(optax.chain(optax.sgd(rate), optim.proximal(groups, rate)), 1500)
    assert np.any(kernel != 0, axis=1).tolist() == [True, True, False, False, False]
    assert losses[-20:].mean() < 0.02


def test_a_missing_loss_is_named():
    optimizer = optim.bundle()
    with pytest.raises(TypeError, match="value_fn"):
        optimizer.update(START, optimizer.init(START), START)


def stored_formats():
    """Each state's arrays, with the fields of the methods' own states in their order."""

    def listing(state):
        leaves = jax.tree_util.tree_leaves_with_path(state)
        return " ".join(f"{jax.tree_util.keystr(p)}:{a.dtype}{list(a.shape)}" for p, a in leaves)

    methods = [nsjax.QuasiNewton(), nsjax.QuasiNewton(memory=4), nsjax.Bundle()]
    methods += [nsjax.Bundle(metric="variable"), nsjax.SmearedGradient(), nsjax.CurveSearch()]
    states = {f"{type(m).__name__} {i}": _blank(m, START) for i, m in enumerate(methods)}
    states["method"] = optim.bundle().init(START)._replace(model=())
    states["line search"] = optim.scale_by_weak_wolfe_linesearch().init(START)
    states["proximal"] = optim.proximal(jnp.sum, 1.0).init(START)
    return {name: listing(state) for name, state in states.items()}


def test_the_stored_format_is_still_version_1():
    """If this fails, checkpoints no longer open: raise FORMAT_VERSION and add a migration."""
    assert optim.bundle().init(START).version == 1
    assert stored_formats() == json.loads(Path(__file__).with_name("format_1.json").read_text())
