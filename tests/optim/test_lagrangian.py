"""`lagrangian` against SciPy's full-batch optima and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

from benchmarks import training_problems as problems
from nsjax import optim

STEPS = 3000
ADAM = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
DATA = problems.regression(8, (8,), 4, 0.3)


def test_a_kinked_constraint_on_minibatches_at_any_scale(float32):
    def excess(w, batch, scale=1):
        return scale * (abs(batch[0] @ w).mean() - 1)

    @jax.jit
    def run(loss_scale, scale):
        def loss(w, batch):
            return loss_scale * problems.squares(w, batch)

        optimizer = optim.lagrangian(ADAM, functools.partial(excess, scale=scale))
        return problems.train(optimizer, loss, np.zeros(8), DATA, STEPS)

    limit = {"type": "ineq", "fun": lambda w: -excess(w, DATA)}
    best = minimize(
        lambda w: np.mean((DATA[0] @ w - DATA[1]) ** 2) / 2, np.ones(8), constraints=limit
    )
    for scales in [(1.0, 1.0), (1e3, 1.0), (1.0, 1e3), (1e-3, 1.0)]:
        found, state = run(*scales)
        assert problems.squares(found, DATA) == pytest.approx(best.fun, rel=0.01)
        assert abs(excess(found, DATA)) < 0.01
        assert state.violation[0] < 0.05 * scales[1]
        np.testing.assert_array_equal(state.multipliers[1:], 0)


@pytest.mark.parametrize("is_outside", [True, False])
def test_it_nests_with_a_regulariser_and_finds_the_multipliers(is_outside):
    target = np.array([3.0, 2.0, 0.5, 0.2, -2.0, 4.0])
    wrappers = [
        lambda rule: optim.regularized(rule, lambda w: jnp.abs(w).sum()),
        lambda rule: optim.lagrangian(rule, lambda w: w[:5] - 1.5, lambda w: w[5] - 5),
    ]
    inner, outer = wrappers if is_outside else wrappers[::-1]
    found, state = problems.train(
        outer(inner(ADAM)), lambda w, _: jnp.sum((w - target) ** 2) / 2, np.zeros(6), DATA, STEPS, 0
    )
    np.testing.assert_allclose(found, [1.5, 1, 0, 0, -1, 5], atol=1e-2)
    np.testing.assert_array_equal(found[2:4], 0)
    np.testing.assert_allclose(
        optax.tree.get(state, "multipliers"), [0.5, 0, 0, 0, 0, -2], atol=2e-2
    )


def test_many_constraints_on_a_softmax(float32):
    def excess(w):
        return jax.nn.softmax(np.eye(6) @ w) - 0.2

    target = np.arange(6.0) / 2
    found, _ = problems.train(
        optim.lagrangian(ADAM, excess), lambda w, _: jnp.sum((w - target) ** 2), target, DATA, STEPS
    )
    assert excess(found).max() == pytest.approx(0, abs=2e-3)


def test_too_many_constraints_for_the_state_name_the_remedy():
    params = jnp.ones(70)
    optimizer = optim.lagrangian(optax.sgd(0.1), lambda w, cap: w - cap)
    with pytest.raises(ValueError, match="size=70"):
        optimizer.update(params, optimizer.init(params), params, cap=1.0)
    assert optimizer.init(params, cap=1.0).multipliers.shape == (70,)


def test_a_count_is_refused():
    optimizer, params = optim.lagrangian(optax.sgd(0.1), lambda w: (w > 0).sum() - 1), jnp.ones(2)
    with pytest.raises(TypeError, match="no gradient"):
        optimizer.update(params, optimizer.init(params), params)
