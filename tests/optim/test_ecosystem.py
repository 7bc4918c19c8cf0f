"""The wrappers with other libraries' models, optax's own wrappers, and checkpoints."""

import functools
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, serialization

import nsjax
from nsjax import optim

pytestmark = pytest.mark.usefixtures("float32")

INPUTS = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)
START = {"kernel": np.float32([[1.0], [0.005], [-1.0]]), "bias": np.float32([0.5])}


def kernel_of(params):
    return next(leaf for leaf in jax.tree.leaves(params) if leaf.ndim == 2)


def wrapped():
    lasso = optim.regularized(optax.sgd(0.1), lambda params: jnp.abs(kernel_of(params)).sum())
    return optim.lagrangian(
        lasso, lambda params, x: jnp.mean((x @ kernel_of(params).ravel()) ** 2) - 0.1
    )


def loss(outputs):
    return jnp.mean((outputs.ravel() - INPUTS[:, 0]) ** 2)


def plain_loss(params):
    return loss(INPUTS @ params["kernel"] + params["bias"][0])


def stepper(optimizer, gradient):
    @jax.jit
    def step(params, state):
        updates, state = optimizer.update(gradient(params), state, params, x=INPUTS)
        return optax.apply_updates(params, updates), state

    return step


def run(optimizer, gradient, params, steps=4):
    step, carry = stepper(optimizer, gradient), (params, optimizer.init(params))
    for _ in range(steps):
        carry = step(*carry)
    return carry[0]


@functools.cache
def expected():
    found = run(wrapped(), jax.grad(plain_loss), START)
    assert found["kernel"][1] == 0
    return found["kernel"].ravel()


def with_linen():
    gradient = jax.grad(lambda variables: loss(linen.Dense(1).apply(variables, INPUTS)))
    return run(wrapped(), gradient, {"params": START})


def with_nnx():
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    nnx.update(model, jax.tree.map(jnp.asarray, START))
    optimizer = nnx.Optimizer(model, wrapped(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: loss(model(INPUTS)))(model), x=INPUTS)

    for _ in range(4):
        step(model, optimizer)
    return model


def with_equinox():
    model = eqx.nn.MLP(3, 1, 1, 0, key=jax.random.key(0))
    model = eqx.tree_at(
        lambda m: (m.layers[0].weight, m.layers[0].bias),
        model,
        (jnp.asarray(START["kernel"].T), jnp.asarray(START["bias"])),
    )
    optimizer = wrapped()

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda model: loss(jax.vmap(model)(INPUTS)))(model)
        updates, state = optimizer.update(grads, state, model, x=INPUTS)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(4):
        model, state = step(model, state)
    return model.layers[0].weight


def with_multi_steps():
    return run(optax.MultiSteps(wrapped(), 2), jax.grad(plain_loss), START, 8)


def with_partition():
    rules = {"ours": wrapped(), "unused": wrapped(), "other": optax.adam(0.1)}
    optimizer = optax.partition(rules, {"model": "ours", "other": "other"})
    params = {"model": START, "other": jnp.ones(2)}
    return run(optimizer, jax.grad(lambda p: plain_loss(p["model"]) + p["other"].sum()), params)


@pytest.mark.parametrize(
    "train", [with_linen, with_nnx, with_equinox, with_multi_steps, with_partition]
)
def test_the_iterates_are_those_of_a_plain_loop(train):
    np.testing.assert_allclose(kernel_of(train()).ravel(), expected(), rtol=1e-4)


def test_a_checkpoint_resumes_exactly_and_a_bad_batch_is_skipped():
    optimizer = wrapped()
    step, fresh = stepper(optimizer, jax.grad(plain_loss)), (START, optimizer.init(START))
    saved = step(*step(*fresh))
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, fresh)
    for restored in (
        serialization.from_bytes(fresh, serialization.to_bytes(saved)),
        pickle.loads(pickle.dumps(jax.device_get(saved))),
    ):
        chex.assert_trees_all_equal(step(*restored), step(*saved))

    for rule in (optimizer, optim.regularized(optax.adam(0.1), lambda p: abs(p["bias"]).sum())):
        grads = START | {"kernel": np.nan * START["kernel"]}
        updates, state = rule.update(grads, rule.init(START), START, x=INPUTS)
        assert state.status == nsjax.Status.NON_FINITE
        assert not any(leaf.any() for leaf in jax.tree.leaves(updates))
        chex.assert_tree_all_finite(state)


def test_the_wrappers_lower_for_cuda_and_take_injected_hyperparameters():
    optimizer = optax.inject_hyperparams(lambda rate: optax.chain(wrapped(), optax.scale(rate)))(
        1.0
    )
    step = stepper(optimizer, jax.grad(plain_loss))
    assert step.trace(START, optimizer.init(START)).lower(lowering_platforms=("cuda",)).as_text()
