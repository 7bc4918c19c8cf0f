import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from nsjax import Status, optim


@pytest.mark.parametrize(
    "search", [optim.scale_by_weak_wolfe_linesearch, optim.scale_by_murray_overton_linesearch]
)
def test_a_line_search_that_turns_leaves_a_frozen_parameter_still(search):
    def loss(params):
        return jnp.abs(params["free"] - 1).sum() + (params["frozen"] - 3) ** 2

    params = {"free": jnp.array([0.0, 2.5]), "frozen": jnp.array(0.0)}
    optimizer = optax.chain(optax.freeze({"free": False, "frozen": True}), search())
    uphill = {"free": jnp.array([-1.0, 1.0]), "frozen": jnp.array(-1.0)}
    updates, _ = optimizer.update(uphill, optimizer.init(params), params, value_fn=loss)
    np.testing.assert_array_equal(updates["frozen"], 0)
    assert loss(optax.apply_updates(params, updates)) < loss(params)


def coupled(params):
    return jnp.abs(params["free"] - params["frozen"] - 1) + (params["frozen"] - 3) ** 2


def test_a_method_minimises_over_the_leaves_that_are_not_frozen():
    optimizer = optim.quasi_newton(frozen={"free": False, "frozen": True})
    params = {"free": jnp.array(0.0), "frozen": jnp.array(0.5)}
    state = optimizer.init(params)
    while state.status == Status.RUNNING:
        updates, state = optimizer.update(None, state, params, value_fn=coupled)
        params = optax.apply_updates(params, updates)
    assert state.status == Status.SUCCESS
    assert params["frozen"] == 0.5
    np.testing.assert_allclose(params["free"], 1.5, atol=1e-6)


@pytest.mark.parametrize(
    "link", [optax.freeze({"free": False, "frozen": True}), optax.add_decayed_weights(0.1)]
)
def test_a_method_warns_of_the_links_that_it_ignores(link):
    def trace(optimizer):
        params = {"free": jnp.array(0.0), "frozen": jnp.array(0.5)}
        jax.eval_shape(
            lambda: optimizer.update(params, optimizer.init(params), params, value_fn=coupled)
        )

    with pytest.warns(UserWarning, match="frozen=mask"):
        trace(optax.chain(link, optim.quasi_newton()))
    with warnings.catch_warnings(action="error"):
        trace(optax.chain(optim.quasi_newton(), link))
