"""Models of Flax's nnx keep their state, as they do under nnx's own transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import nsjax

INPUTS = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32)


class Model(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.linear, self.norm = nnx.Linear(3, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs)
        self.tied, self.dropout = self.linear, nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, x):
        return self.tied(self.dropout(nnx.relu(self.norm(self.linear(x)))))


def loss(model, x):
    return jnp.sum(model(x) ** 2)


def trained(derivative, transform):
    model = Model()
    optimizer = nnx.Optimizer(model, optax.sgd(0.01), wrt=nnx.Param)

    @transform
    def step(model, optimizer):
        value, grads = derivative(model, INPUTS)
        optimizer.update(model, grads)
        return value

    values = [step(model, optimizer) for _ in range(2)]
    return values, jax.tree.leaves(nnx.state(model, nnx.Not(nnx.RngKey)))


@pytest.fixture(scope="module")
def expected():
    with jax.enable_x64(False):
        return trained(nnx.value_and_grad(loss), nnx.jit)


@pytest.mark.parametrize(
    ("derivative", "transform"),
    [
        (nnx.value_and_grad(nsjax.clarke(loss)), nnx.jit),
        (nsjax.value_and_grad(loss), nnx.jit),
        (nsjax.value_and_grad(loss), lambda step: step),
    ],
    ids=["clarke", "value_and_grad", "eager"],
)
def test_statistics_and_masks_move_as_under_nnx(derivative, transform, expected, float32):
    chex.assert_trees_all_close(trained(derivative, transform), expected, rtol=1e-4, atol=1e-5)


def test_a_model_that_is_not_differentiated_moves_too(float32):
    model = Model()
    nsjax.grad(lambda x, model: loss(model, x))(INPUTS, model=model)
    assert model.dropout.rngs.count[...] == 1
    mean = (INPUTS @ model.linear.kernel[...]).mean(0)
    np.testing.assert_allclose(model.norm.mean[...], 0.01 * mean, rtol=1e-4)
