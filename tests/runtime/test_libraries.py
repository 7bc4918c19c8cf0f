"""The interpreter on whole programs of other libraries, and what happens where it fails."""

import logging

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax import lax

import nsjax
from nsjax.runtime.interpreter import evaluator
from nsjax.runtime.interpreter.table import RULES
from nsjax.runtime.staging import Policy, compiling, staged

TIMES = np.linspace(0, 2, 6)
INPUTS = np.random.default_rng(0).normal(size=(2, 4, 4))
KEY = jax.random.key(0)


def decay(rate):
    term, at = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term, diffrax.Euler(), 0, 2, 0.1, 1.0, rate, saveat=at, max_steps=32
    ).ys


def equinox_model(scale):
    cell = eqx.nn.GRUCell(4, 4, key=KEY)
    head = eqx.nn.Sequential([eqx.nn.LayerNorm(4), eqx.nn.MLP(4, "scalar", 5, 2, key=KEY)])
    state = lax.scan(lambda h, row: (cell(row, h), None), jnp.zeros(4), scale * INPUTS[0])[0]
    return head(eqx.error_if(state, scale < 0, "The scale is negative."))


class Attentive(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.Dropout(0.3, deterministic=False)(nn.gelu(nn.Conv(4, 3)(x)))
        return nn.max_pool(nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(x)), (2,)).sum()


def linen_model(scale):
    return Attentive().init_with_output({"params": KEY, "dropout": KEY}, scale * INPUTS)[0]


def nnx_model(scale):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(4, 3, rngs=rngs), nnx.LayerNorm(3, rngs=rngs), nnx.relu)
    return model(scale * INPUTS).sum()


def training(rate):
    rule = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate / 10))

    def loss(w):
        return optax.softmax_cross_entropy_with_integer_labels(INPUTS[0] @ w, np.arange(4)).mean()

    def step(carry, _):
        updates, state = rule.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return loss(lax.scan(step, (INPUTS[1], rule.init(INPUTS[1])), length=5)[0][0])


def counts(rate):
    return rate * jax.vmap(jax.random.poisson)(jax.random.split(KEY, 2), np.array([2.0, 30])).sum()


@pytest.mark.long
@pytest.mark.parametrize("fun", [equinox_model, linen_model, nnx_model, training, counts])
def test_a_value_and_its_gradient_agree_with_xla(fun):
    both = jax.value_and_grad(fun)
    with compiling(Policy.NEVER), jax.numpy_rank_promotion("allow"):
        np.testing.assert_allclose(staged(both)(0.7), jax.jit(both)(0.7), 1e-5)


@pytest.mark.long
def test_a_rate_is_fitted_through_an_ode_solver():
    observed = (1 - 0.7 * 0.1) ** (TIMES / 0.1) + (np.arange(6) == 3)
    with jax.numpy_rank_promotion("allow"):
        found = nsjax.minimize(lambda rate: abs(decay(rate) - observed).sum(), 0.3)
    assert found.success and found.x == pytest.approx(0.7, 1e-5)


@pytest.fixture
def broken_sine(monkeypatch):
    """A rule that fails, in a process where that is no error."""
    monkeypatch.setitem(RULES, "sin", lambda eqn: lambda x: x.at)
    monkeypatch.setattr(logging.getLogger("nsjax.interpreter"), "handlers", [])


def test_what_the_interpreter_fails_on_is_compiled(broken_sine, caplog):
    x, wave = np.arange(3.0), staged(lambda x: jnp.sin(x))
    found = wave(x), wave(x), jax.vmap(staged(lambda x: jnp.sin(x)))(x)
    found += (*evaluator.evaluate(jax.make_jaxpr(jnp.sin)(x), x),)
    np.testing.assert_allclose(found, [np.sin(x)] * 4)
    assert len(caplog.records) == 3


def test_an_error_of_the_users_is_still_raised(broken_sine):
    def refuse(x):
        raise ValueError("Out of range.")

    with pytest.raises(Exception, match="Out of range"):
        jax.block_until_ready(staged(lambda x: jax.pure_callback(refuse, x, x))(np.zeros(2)))
