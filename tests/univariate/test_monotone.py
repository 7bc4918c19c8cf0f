"""`nearest_root` finishes on plain values, and still finds the first root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import nsjax
from benchmarks.root_problems import FAMILIES, JAX, NUMPY
from nsjax import Status

DTYPES = [np.float32, np.float64]

# Each is positive at 0 and negative at 4, so the first look ahead finds a change of sign.
TRAPS = {
    "a dead zone": lambda t, a: jax.nn.relu(a - t) * (1 + a) - jax.nn.relu(t - 3),
    "a touch": lambda t, a: (t - a) ** 2 * (3 - t),
    "a notch": lambda t, a: jnp.minimum(3 - t, 1e4 * jnp.abs(t - a - 1e-4) - 1),
    "three crossings": lambda t, a: (a - t) * (2.5 - t) * (3 - t),
    "a jump back": lambda t, a: jnp.where(t < a + 0.01, a - t, 3 - t),
    "a jump across": lambda t, a: jnp.where(t < a, 3 - t, -t),
    "a pole": lambda t, a: 1 / (a - t),
}


@jax.jit
@jax.vmap
def first_root(number, a, direction):
    def fun(t):
        return lax.switch(number, list(TRAPS.values()), direction * t, a)

    return nsjax.nearest_root(fun, 0 * a, (), direction, 4 * direction)


@pytest.mark.parametrize("dtype", DTYPES)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_change_of_sign_ahead_hides_nothing_before_it(dtype, seed):
    rng, number = np.random.default_rng(seed), np.arange(70) % len(TRAPS)
    a, direction = rng.uniform(0.1, 2, 70).astype(dtype), rng.choice([-1, 1], 70).astype(dtype)
    solution = first_root(number, a, direction)
    expected = np.where(number < 5, Status.SUCCESS, Status.DISCONTINUITY)
    np.testing.assert_array_equal(solution.status, expected)
    ulps = np.abs(direction * solution.x / a - 1) / np.finfo(dtype).eps
    assert np.all(ulps < np.where(number < 5, 16, 256))


@pytest.mark.parametrize("name", ["A table, by `interp`", "A water level", "A gamma quantile"])
def test_a_monotone_function_takes_one_step(name):
    family = FAMILIES[name]
    roots, args = family.draw(1, np.float64)
    lower, upper = family.bracket
    member = tuple(column[0] for column in args)
    solution = nsjax.nearest_root(family.residual(JAX), lower, member, limit=upper)
    assert solution.success and solution.num_steps == 1
    assert solution.x == pytest.approx(roots[0], rel=1e-13)


def test_a_quantile_without_a_limit():
    solution = nsjax.nearest_root(lambda x: jax.scipy.stats.beta.cdf(x, 2.0, 5.0) - 0.99, 0.0)
    assert solution.success and solution.x == pytest.approx(scipy.stats.beta.ppf(0.99, 2, 5))


def test_a_root_is_as_good_as_the_values_where_the_bounds_are_much_wider():
    family = FAMILIES["Implied volatility"]
    strike, years = np.linspace(0.8, 0.82, 64, dtype="f4"), np.full(64, 0.25, "f4")
    price = family.curve(NUMPY, 0.16, strike.astype(float), 0.25).astype("f4")

    def search(*args):
        return nsjax.nearest_root(family.residual(JAX), np.float32(0.01), args, limit=3.0)

    found = jax.jit(jax.vmap(search))(price, strike, years)
    np.testing.assert_allclose(found.x[found.success], 0.16, atol=3e-5)
    # At the lowest strikes the function is nowhere clear of its bounds before the root.
    assert np.all(found.success | ((found.status == Status.ROUNDING) & (strike < 0.805)))
