"""Random nested programs, at points where many of their kinks meet."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.optimize import nnls

import nsjax
from tests.calculus.quick import quick_jit

# Each maps two values to one. Most are 0 at (0, 0) and have a kink there.
OPERATIONS = [
    jnp.maximum,
    jnp.minimum,
    lambda a, b: abs(a) - b,
    lambda a, b: jax.nn.relu(a) - 2 * jax.nn.relu(-b),
    lambda a, b: jnp.sin(a) + a * b - b,
    lambda a, b: jnp.where(a > b, 2 * a - b, a),
    lambda a, b: a * jnp.sign(a) + jax.nn.elu(b, 0.5),
    lambda a, b: jnp.median(jnp.stack([a, b, -a])),
    lambda a, b: jnp.max(jnp.stack([a, b, -a, a - b, 0.0])),
    lambda a, b: jnp.clip(a, -abs(b), abs(b)),
    lambda a, b: jnp.linalg.norm(jnp.stack([a, b])) - a,
    lambda a, b: lax.cond(a < b, lambda: a, lambda: 3 * b - 2 * a),
]


def random_program(seed):
    generator = np.random.default_rng(seed)
    steps = [(generator.integers(len(OPERATIONS)), generator.integers(3 + i)) for i in range(5)]

    def program(x):
        values = list(x)
        for operation, other in steps:
            values.append(OPERATIONS[operation](values[-1] - values[other] / 2, values[other - 1]))
        return values[-1] - values[-3] / 2

    return program


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_derivatives_agree_with_nearby_values(seed):
    fun, generator = random_program(seed), np.random.default_rng(seed)
    points = np.array([[0.0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 1, 1], [0, -1, 0], [2, 1, 0.5]])
    directions = generator.normal(size=(len(points), 20, 3))

    def derivatives(x, directions):
        return jax.vmap(lambda d: nsjax.jvp(fun, (x,), (d,))[1])(directions), nsjax.grad(fun)(x)

    slopes, gradients = quick_jit(jax.vmap(derivatives))(points, directions)
    batched = quick_jit(jnp.vectorize(fun, signature="(n)->()"))
    nearby = points[:, None] + 1e-5 * generator.normal(size=(len(points), 2000, 3))
    stencil = 1e-10 * np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    samples = [
        points[:, None],
        points[:, None] + 1e-8 * directions,
        (nearby[:, :, None] + stencil).reshape(len(points), -1, 3),
    ]
    centre, ahead, around = np.split(np.asarray(batched(np.concatenate(samples, 1))), [1, 21], 1)
    np.testing.assert_allclose(slopes, (ahead - centre) / 1e-8, atol=1e-5, rtol=1e-5)

    for gradient, values in zip(gradients, around.reshape(len(points), -1, 7), strict=True):
        right, left = (
            (values[:, 1:4] - values[:, :1]) / 1e-10,
            (values[:, :1] - values[:, 4:]) / 1e-10,
        )
        corners = right[np.all(np.abs(right - left) < 1e-3, axis=1)]
        _, distance = nnls(np.vstack([corners.T, np.ones(len(corners))]), np.append(gradient, 1))
        assert distance < 5e-3  # the sampled hull of a norm's sphere of gradients falls this short
