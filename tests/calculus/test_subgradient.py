"""Shortest subgradients, against closed forms and bounded least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import nsjax
from tests.calculus.quick import quick_jit


def tilted_deviations(x, tilt, matrix):
    return tilt @ x + jnp.sum(jnp.abs(matrix @ x))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-4)])
def test_sums_of_kinks_match_bounded_least_squares(dtype, tolerance):
    generator = np.random.default_rng(0)
    shortest = quick_jit(lambda x, *args: nsjax.min_norm_subgradient(tilted_deviations, x, args))
    for size in np.geomspace(0.1, 20, 20):
        tilt, matrix = size * generator.normal(size=8), generator.normal(size=(12, 8))
        args = tilt.astype(dtype), matrix.astype(dtype)
        found = shortest(np.zeros(8, dtype), *args)
        weights = lsq_linear(matrix.T, -tilt, (-1, 1), method="bvls", tol=1e-14).x
        assert found.dtype == dtype
        assert_allclose(found, tilt + weights @ matrix, atol=tolerance * (1 + size))


def test_a_pytree_with_a_maximum_and_a_cone():
    def fun(x):
        cone = jnp.linalg.norm(x["cone"]) + x["cone"] @ np.array([3.0, 4.0])
        return jnp.max(x["max"]) + cone + x["smooth"] ** 2

    x = {"max": [1, 1, 0], "cone": [0, 0], "smooth": 2}
    found = quick_jit(lambda: nsjax.min_norm_subgradient(fun, x))()
    for name, expected in {"max": [0.5, 0.5, 0], "cone": [2.4, 3.2], "smooth": 4}.items():
        assert_allclose(found[name], expected, atol=1e-5)


def test_a_radius_takes_in_nearby_kinks_and_a_batch_survives_a_bad_member():
    def shortest(x, radius):
        return nsjax.min_norm_subgradient(lambda x: x / 2 - abs(x), x, radius=radius)

    x, radius = np.array([[0.1, 0], [0.1, 0.05], [0.1, 0.2], [0, 0], [np.nan, 0], [1, -1]]).T
    expected = [-0.5, -0.5, 0, 0, np.nan, np.nan]
    assert_allclose(quick_jit(jax.vmap(shortest))(x, radius), expected, atol=1e-14)


def test_bad_input():
    with pytest.raises(ValueError, match="radius"):
        nsjax.min_norm_subgradient(abs, 0.0, radius=-1)
    with pytest.raises(ValueError, match="scalar"):
        nsjax.min_norm_subgradient(abs, [0.0, 1.0])
