"""Degenerate and badly scaled problems, which the interior point must solve with no fallback."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import nsjax

METHOD = nsjax.InteriorPoint()


def test_an_unstable_plant_with_saturated_inputs():
    """The states grow by orders of magnitude along the horizon."""
    rng = np.random.default_rng(3)
    a, b = np.eye(6) + 0.2 * rng.normal(size=(6, 6)), rng.normal(size=(6, 2))
    start = 5 * rng.normal(size=6)

    def dynamics(plan):
        before = jnp.concatenate([start[None], plan["x"][:-1]])
        return plan["x"] - before @ a.T - plan["u"] @ b.T

    found = nsjax.minimize(
        lambda plan: jnp.sum(plan["x"] ** 2) + jnp.sum(plan["u"] ** 2),
        {"x": np.zeros((50, 6)), "u": np.zeros((50, 2))},
        method=METHOD,
        constraints=lambda plan: jnp.abs(plan["u"]).max(1) - 1,
        equalities=dynamics,
    )
    powers = [np.linalg.matrix_power(a, k) for k in range(51)]
    effects = np.block([[powers[abs(i - j)] @ b * (j <= i) for j in range(50)] for i in range(50)])
    drift = np.concatenate([power @ start for power in powers[1:]])
    fit = optimize.lsq_linear(
        np.vstack([effects, np.eye(100)]), np.pad(-drift, (0, 100)), (-1, 1), "bvls", 1e-14
    )
    assert found.success and found.value == pytest.approx(2 * fit.cost, rel=1e-8)


@pytest.mark.parametrize("norm", [jnp.max, jnp.sum])
def test_a_hilbert_matrix(norm):
    hilbert = linalg.hilbert(50)
    found = nsjax.minimize(lambda x: norm(jnp.abs(hilbert @ x)), np.ones(50), method=METHOD)
    assert found.success and found.value < 1e-8


def program(x, cost, matrix, right):
    return cost @ x


def planes(x, cost, matrix, right):
    return matrix @ x - right


@given(st.integers(0, 10**6))
def test_degenerate_programs_in_any_units(seed):
    """Both solutions have zeros to spare, a row is repeated, and the rows' sizes span 1e8."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (30, 70)) * (rng.random((30, 70)) < 0.3)
    matrix[-1] = matrix[0]
    kind = rng.choice(3, 70)
    x, reduced = ((kind == k) * 10 ** rng.uniform(-2, 2, 70) for k in (0, 1))
    cost, right = rng.normal(size=30) @ matrix + reduced, matrix @ x
    rows, columns = 10 ** rng.uniform(-4, 4, 30), 10 ** rng.uniform(-4, 4, 70)
    args = cost * columns, rows[:, None] * matrix * columns, rows * right
    found = nsjax.minimize(program, np.zeros(70), args, METHOD, (), planes, (0, None))
    assert found.success and found.value == pytest.approx(cost @ x, rel=1e-7, abs=1e-7)


def test_a_solution_far_beyond_what_the_start_shows():
    """Each stage may double the stock, so the last is a million times the first."""
    found = nsjax.minimize(
        lambda x: 1e-3 * x[0] ** 2 - x[-1],
        np.zeros(21),
        method=METHOD,
        constraints=lambda x: [x[1:] - 2 * x[:-1], x[0] - 1],
    )
    assert found.success and found.value == pytest.approx(1e-3 - 2.0**20, rel=1e-9)


def test_many_small_semidefinite_blocks():
    rng = np.random.default_rng(0)
    used, maps = rng.integers(40, size=(60, 3)), rng.normal(size=(60, 3, 3, 3))
    maps, cost, y = maps + maps.swapaxes(2, 3), rng.normal(size=40), cp.Variable(40)

    def tops(x):
        return jnp.linalg.eigvalsh(jnp.einsum("bk,bkij->bij", x[used], maps))[:, -1] - 1

    found = nsjax.minimize(lambda x: cost @ x, np.zeros(40), (), METHOD, tops, bounds=(-9, 9))
    blocks = [
        sum(y[k] * m for k, m in zip(*own, strict=True)) for own in zip(used, maps, strict=True)
    ]
    limits = [cp.abs(y) <= 9, *(block << np.eye(3) for block in blocks)]
    best = cp.Problem(cp.Minimize(cost @ y), limits).solve(cp.CLARABEL)
    assert found.success and found.value == pytest.approx(best, rel=1e-6)
