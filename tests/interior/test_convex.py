"""The interior point on convex problems, against HiGHS, cvxpy and closed forms."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsjax
from benchmarks import polyhedra, warm_starts
from nsjax import Status
from nsjax.interior.plan import plan_of
from nsjax.structure.model import read_problem

METHOD = nsjax.InteriorPoint()
seeds = st.integers(0, 10**6)


def least(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@pytest.mark.parametrize(("dtype", "share"), [("float64", 0.98), ("float32", 0.8)])
def test_polyhedral_problems_get_their_status_or_no_claim(dtype, share):
    found = polyhedra.verdicts("all", range(300), dtype, METHOD)
    assert not set(found) & set(polyhedra.WRONG)
    assert len(found["right"]) >= share * 300


def test_a_vertex_of_the_box_is_no_minimum_for_being_one():
    found = nsjax.minimize(lambda x: 2 * abs(x[0] - x[1]) - x[0], [0, 0], bounds=(0, 10))
    assert found.success and found.x.tolist() == [10, 10]
    np.testing.assert_allclose(found.info["multipliers"]["upper"].sum(), 1, atol=1e-9)


def test_a_ray_along_an_equality():
    def solve(x0, upper):
        plane = lambda x: x[0] + x[1] - x[2] + 2  # noqa: E731
        return nsjax.minimize(lambda x: x[0] - x[2], x0, equalities=plane, bounds=(0, upper))

    assert solve([0, 0, 2], 10.0).value == pytest.approx(-10, abs=1e-12)
    assert solve([1, 1, 1], np.inf).status == Status.UNBOUNDED


def line(w, t, y):
    return jnp.abs(w[0] + w[1] * t - y).mean()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (740000, 1), (0, 1e-9), (1.7e9, 3600)])
def test_dates_and_small_units(dtype, offset, unit):
    k = np.arange(21)
    t, y, w = (
        (offset + unit * k).astype(dtype),
        (k / 2 + np.sin(7 * k)).astype(dtype),
        cp.Variable(2),
    )
    best = least(cp.norm1(w[0] + w[1] * k - y) / 21)
    found = nsjax.minimize(line, np.zeros(2, dtype), (t, y), METHOD)
    error = line(np.asarray(found.x, float), t.astype(float), y) - best
    if dtype == np.float32 and offset:  # one unit of rounding in w[0] is 0.03
        assert error < 0.03 and (error < 1e-3 or not found.success)
    else:
        assert found.success and abs(error) < 1e-5


@pytest.mark.parametrize("seed", [104, 615, 752, 1818])
def test_nothing_is_claimed_on_columns_that_float32_cannot_tell_apart(seed):
    case = polyhedra.draw("free", seed)
    x0, data = jax.tree.map(np.float32, (case.x0, case.data))
    found = nsjax.minimize(polyhedra.objective, x0, (data,))
    assert polyhedra.verdict(case, found.status, found.x, "float32") not in polyhedra.WRONG


def test_dummies_beside_an_intercept_are_no_obstacle_in_float32():
    rng = np.random.default_rng(0)
    groups, y = rng.integers(6, size=300), rng.normal(size=300)
    design = np.column_stack([np.ones(300), np.eye(6)[groups]]).astype(np.float32)
    found = nsjax.minimize(
        lambda w: jnp.abs(design @ w - y.astype(np.float32)).sum(), 0 * design[0], (), METHOD
    )
    best = sum(np.abs(y[groups == g] - np.median(y[groups == g])).sum() for g in range(6))
    assert found.success and found.value == pytest.approx(best, rel=1e-5)


def lasso(x, design, response, weight):
    return jnp.sum((design @ x - response) ** 2) / 2 + weight * jnp.abs(x).sum()


@given(seeds)
def test_a_wide_lasso_has_exact_zeros(seed):
    rng = np.random.default_rng(seed)
    design, response = (
        rng.normal(size=(15, 200)) * 10 ** rng.uniform(-1, 1, 200),
        rng.normal(size=15),
    )
    found = nsjax.minimize(lasso, np.zeros(200), (design, response, 1.0))
    x = np.asarray(found.x)
    slopes = design.T @ (response - design @ x)
    assert found.success and np.count_nonzero(x) <= 15 and np.abs(slopes).max() <= 1 + 1e-9
    np.testing.assert_allclose(slopes[x != 0], np.sign(x[x != 0]), atol=1e-9)


def test_a_penalty_path_takes_half_the_steps_from_warm_starts():
    rng = np.random.default_rng(0)
    data, x = (rng.normal(size=(15, 200)), rng.normal(size=15)), np.zeros(200)
    cold, warm = [], []
    for weight in 6 * 0.95 ** np.arange(12):
        fresh, found = (nsjax.minimize(lasso, x0, (*data, weight)) for x0 in (0 * x, x))
        np.testing.assert_allclose(found.x, fresh.x, atol=1e-10)
        x, cold, warm = np.asarray(found.x), [*cold, fresh.num_steps], [*warm, found.num_steps]
    assert sum(warm[1:]) <= sum(cold[1:]) / 2


def test_a_monotone_trend_is_banded():
    y, x = np.cumsum(np.random.default_rng(0).normal(0.2, 1, 400)), cp.Variable(400)
    found = nsjax.minimize(
        lambda x: jnp.abs(x - y).sum() + 5 * jnp.abs(jnp.diff(x, 2)).sum(),
        np.zeros(400),
        constraints=lambda x: -jnp.diff(x),
        history=True,
    )
    best = least(cp.norm1(x - y) + 5 * cp.norm1(cp.diff(x, 2)), cp.diff(x) >= 0)
    assert found.success and found.value == pytest.approx(best, rel=1e-9) and found.num_steps < 30
    assert found.history.value[found.num_steps] == pytest.approx(best, rel=1e-7)


def test_norms_and_a_huber_loss_with_redundant_equalities():
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(size=(40, 6)), 3 * rng.normal(size=40), cp.Variable(6)
    found = nsjax.minimize(
        lambda x: (
            optax.huber_loss(a @ x - b).sum() + 4 * jnp.linalg.norm(x.reshape(3, 2), axis=1).sum()
        ),
        np.full(6, 1e3),
        method=METHOD,
        equalities=lambda x: jnp.array([1, 2]) * (x.sum() - 1),
    )
    lengths = cp.norm(cp.reshape(x, (3, 2), order="C"), axis=1)
    best = least(cp.sum(cp.huber(a @ x - b)) / 2 + 4 * cp.sum(lengths), cp.sum(x) == 1)
    assert found.success and found.value == pytest.approx(best, rel=1e-9)


def test_the_lovasz_number_of_the_petersen_graph():
    pairs = list(itertools.combinations(range(5), 2))
    rows, columns = np.triu([[not set(p) & set(q) for q in pairs] for p in pairs]).nonzero()

    def top(x):
        upper = jnp.zeros((10, 10)).at[rows, columns].set(x)
        return jnp.linalg.eigvalsh(1 + upper + upper.T)[-1]

    found = nsjax.minimize(top, np.zeros(15))
    assert found.success and found.value == pytest.approx(4, abs=1e-10)


def test_an_entropy_in_single_precision(float32):
    v = np.array([1.0, 0, -1])
    found = nsjax.minimize(
        lambda x: -0.2 * jax.scipy.special.entr(x).sum() - v @ x,
        np.full(3, 1 / 3),
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    assert found.success
    np.testing.assert_allclose(found.x, jax.nn.softmax(5 * v), rtol=1e-3)


def test_a_weight_that_turns_a_kink_concave_falls_back_with_its_derivative():
    def solve(weight):
        found = nsjax.minimize(lambda x: (x - 1) ** 2 / 2 + weight * jnp.abs(x), 3.0)
        return found.x, found.success

    slopes, success = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([0.5, -0.5, 2]))
    assert success.all()
    np.testing.assert_allclose(slopes, [-1, -1, 0], atol=1e-9)


def test_predictive_control_takes_half_the_steps_from_warm_starts():
    """A disturbance drives free states and inputs across their bounds, which must then hold."""
    warm, cold = zip(*warm_starts.cart(), strict=True)
    assert all(found.success for found in warm + cold)
    np.testing.assert_allclose([s.value for s in warm], [s.value for s in cold], rtol=1e-10)
    halved = [2 * a.num_steps <= b.num_steps for a, b in zip(warm, cold, strict=True)]
    assert np.mean(halved) >= 0.9


def test_bounds_without_an_upper_side_have_half_the_rows_and_the_same_result():
    target = np.array([2.0, -1, 0.5])

    def solve(upper):
        fun = lambda x: jnp.sum((x - target) ** 2) / 2  # noqa: E731
        model, start, _ = read_problem(fun, np.zeros(3), (), (), (), (0, upper))
        return plan_of(model, start).rows.bounds, nsjax.minimize(fun, start, bounds=(0, upper))

    for upper, rows in ((None, 3), (np.full(3, np.inf), 3), ([9, None, None], 6)):
        count, solution = solve(upper)
        assert count == rows
        np.testing.assert_allclose(solution.x, [2, 0, 0.5], atol=1e-12)
        multipliers = solution.info["multipliers"]
        np.testing.assert_allclose(multipliers["lower"], [0, 1, 0], atol=1e-12)
        np.testing.assert_array_equal(multipliers["upper"], [0, 0, 0])
