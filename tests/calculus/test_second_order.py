"""One-sided second derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nsjax
from tests.calculus.quick import quick_jit

norm = jnp.linalg.norm


def test_the_two_sides_of_a_scalar_function():
    table = {
        lambda x: jax.nn.relu(x) ** 2: (0, 2),
        lambda x: optax.huber_loss(x + 1): (1, 0),
        lambda x: jnp.where(abs(x + 1) <= 1, (x + 1) ** 2 / 2, abs(x + 1) - 0.5): (1, 0),
        lambda x: x * x * jnp.sign(x): (-2, 2),
        lambda x: jnp.maximum(x * x, 2 * x * x): (4, 4),
        lambda x: jnp.max(x * x * jnp.arange(6.0)): (10, 10),
        lambda x: abs(x) ** 1.5: (np.inf, np.inf),
        lambda x: abs(x) + jnp.cos(x): (-1, -1),
        jax.nn.elu: (1, 0),
    }
    row = quick_jit(
        lambda d: jnp.stack([nsjax.dini_second_derivative(fun, 0.0, d) for fun in table])
    )
    assert_allclose(np.transpose([row(-1.0), row(1.0)]), list(table.values()))


def test_several_variables():
    def fun(x, weight):
        spectral = jnp.sum(jax.nn.relu(jnp.linalg.eigvalsh(x["matrix"])) ** 2)
        cones = norm(x["vector"]) * norm(2 * x["vector"]) + jnp.hypot(*x["vector"]) ** 2
        return spectral + weight * cones

    x = {"matrix": np.zeros((2, 2)), "vector": np.zeros(2)}
    direction = {"matrix": [[0, 3], [3, 0]], "vector": [3, 4]}
    assert_allclose(nsjax.dini_second_derivative(fun, x, direction, (2.0,)), 18 + 300)


def test_the_direction_must_match():
    with pytest.raises(ValueError, match="direction"):
        nsjax.dini_second_derivative(jnp.sum, [0.0, 0.0], 1.0)
