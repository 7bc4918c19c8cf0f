"""Bounds and zeros hold after `optax.apply_updates`, in every precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from nsjax import optim

pytestmark = pytest.mark.usefixtures("float32")

DTYPES = ["float32", "bfloat16", "float16"]
SGD = optax.sgd(1.0)


def stepped(optimizer, params, grads):
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    assert updates.dtype == params.dtype
    return optax.apply_updates(params, updates)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "wrap",
    [
        lambda bounds: optax.chain(SGD, optim.projection(bounds=bounds)),
        lambda bounds: optim.regularized(SGD, bounds=bounds),
    ],
    ids=["projection", "regularized"],
)
def test_bounds_hold_from_inside_and_from_outside(wrap, dtype):
    rng = np.random.default_rng(0)
    lower = np.float32(rng.choice([-1, 0, 1], 2000) * 10 ** rng.uniform(-9, 1, 2000))
    upper = lower + np.float32(0.5)
    params, grads = jnp.asarray(rng.normal(size=(2, 2000)) * [[2], [5]], dtype)
    found = np.float32(jax.jit(functools.partial(stepped, wrap((lower, upper))))(params, grads))
    assert np.all((lower <= found) & (found <= upper))
    is_inside = (lower <= params) & (params <= upper)
    expected = np.clip(np.float32(params) - np.float32(grads), lower, upper)
    np.testing.assert_allclose(
        found[is_inside], expected[is_inside], atol=8 * float(jnp.finfo(dtype).eps)
    )


@pytest.mark.parametrize("limit", [{"bounds": (1e-8, None)}, {"constraints": lambda w: 1e-8 - w}])
def test_a_bound_that_no_update_can_reach(limit):
    for optimizer in (optax.chain(SGD, optim.projection(**limit)), optim.regularized(SGD, **limit)):
        assert 1e-8 <= stepped(optimizer, jnp.ones(1), jnp.full(1, 5.0)) < 1e-7


@pytest.mark.parametrize("dtype", DTYPES[1:])
def test_half_precision_gives_exact_zeros(dtype):
    def penalty(w):
        return jnp.abs(w).sum()

    params, grads = jnp.asarray([[0.3, 1e-6, 3.0], [0.1, 0.0, 0.5]], dtype)
    for optimizer in (
        optax.chain(SGD, optim.proximal(penalty, 1.0)),
        optim.lagrangian(optim.regularized(SGD, penalty), lambda w: w - 5),
    ):
        found = jax.jit(functools.partial(stepped, optimizer))(params, grads)
        np.testing.assert_array_equal(np.float32(found), [0, 0, 1.5])


@pytest.mark.parametrize("factory", [optim.quasi_newton, optim.scale_by_weak_wolfe_linesearch])
def test_a_method_or_a_search_keeps_half_precision(factory):
    def loss(w):
        return jnp.abs(w - jnp.array([2.0, -0.75])).sum()

    def after(steps, dtype):
        optimizer, params = factory(), jnp.zeros(2, dtype)
        state = optimizer.init(params)
        for _ in range(steps):
            updates, state = optimizer.update(-jax.grad(loss)(params), state, params, value_fn=loss)
            params = params + updates
        assert params.dtype == dtype
        return np.float32(params)

    np.testing.assert_allclose(after(30, jnp.bfloat16), after(30, jnp.float32), atol=0.02)


def test_an_injected_step_may_reach_zero_outside_jit():
    inject = optax.inject_hyperparams(optim.proximal, static_args="regularizer")
    optimizer, params = inject(jnp.abs, optax.linear_schedule(0.25, 0, 1)), jnp.ones(())
    state = optimizer.init(params)
    for expected in (-0.25, 0):
        updates, state = optimizer.update(jnp.zeros(()), state, params)
        assert updates == expected
    with pytest.raises(ValueError, match="step"):
        optim.proximal(jnp.abs, -1.0)
