"""The default route on functions of the eigenvalues of matrices that are not symmetric."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsjax
from benchmarks.stability import by_bfgs, plant
from nsjax import Status

pytestmark = pytest.mark.long

ZERO = np.zeros((3, 4))


def abscissa(gain, a, b, c):
    return jnp.linalg.eigvals(a + b @ gain @ c).real.max()


def by_numpy(gain, a, b, c):
    return np.linalg.eigvals(a + b @ np.asarray(gain) @ c).real.max()


def test_random_plants_end_lower_than_by_bfgs_and_soon():
    solutions = [nsjax.minimize(abscissa, ZERO, plant(seed)) for seed in range(6)]
    for seed, solution in enumerate(solutions):
        assert solution.status == Status.STALLED and solution.num_evals < 10_000
        assert_allclose(solution.value, by_numpy(solution.x, *plant(seed)), atol=1e-5)
    assert sum(s.value <= by_bfgs(seed)[0] + 1e-3 for seed, s in enumerate(solutions)) >= 5


def test_a_sparse_gain_meets_the_margin_wherever_the_abscissa_does():
    def size(gain, *_):
        return jnp.abs(gain).sum()

    def margin(gain, *matrices):
        return abscissa(gain, *matrices) + 0.05

    reached = 0
    for matrices in map(plant, range(6)):
        free = nsjax.minimize(abscissa, ZERO, matrices)
        if free.value < -0.05:
            sparse = nsjax.minimize(size, ZERO, matrices, constraints=margin)
            assert by_numpy(sparse.x, *matrices) < -0.05 + 1e-6
            assert sparse.info["violation"] < 1e-8 and sparse.value < size(free.x)
            reached += 1
    assert reached >= 3


def test_a_defective_start_with_bounds_and_a_history(float32):
    """The roots of s**2 + k1 s + k0 within these bounds lie furthest left at the double root -1."""

    def rightmost(k):
        return jnp.linalg.eigvals(jnp.array([[0, 1], [-k[0], -k[1]]])).real.max()

    solution = nsjax.minimize(rightmost, [0, 0], bounds=(-1, [1, 5]), history=True, max_steps=400)
    assert -1 - 1e-3 <= solution.value < -0.99 and solution.num_steps <= 400
    values = solution.history.value[: solution.num_steps + 1]
    assert values[0] == 0 and values[-1] == solution.value and np.isfinite(values).all()
    assert np.isnan(solution.history.value[solution.num_steps + 1 :]).all()


def test_a_peak_gain_over_a_grid():
    """A mass on a spring, with the damping k. At rest the gain is 1, and k is charged for."""
    frequencies = np.linspace(0, 2, 9)

    def gains(k):
        return 1 / abs(1 - frequencies**2 + 1j * frequencies * k)

    def margin(k):
        return jnp.linalg.eigvals(jnp.array([[0, 1], [-1, -k]])).real.max() + 0.05

    def cost(k):
        return gains(k).max() + k / 2

    solution = nsjax.minimize(cost, -1.0, constraints=margin)
    grid = np.linspace(0.1, 3, 29_001)
    best = min(map(cost, grid))
    assert solution.success and solution.value == pytest.approx(best, abs=1e-5)
    assert nsjax.minimize(cost, np.nan, constraints=margin).status == Status.NON_FINITE
