"""The augmented Lagrangian, against closed forms, HiGHS and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import optimize, sparse

import nsjax
from benchmarks import nonconvex_problems, polyhedra
from nsjax import Status

solve = functools.partial(nsjax.minimize, method=nsjax.AugmentedLagrangian())
A = np.array([3.0, -0.5, 1.5, -2.0])


def near(x, a=A):
    return ((x - a) ** 2).sum() / 2


def running(x):
    return lax.scan(lambda peak, entry: (jnp.maximum(peak, entry), 0), x[0], x)[0]


def matrix(x):
    return jnp.diag(x)


SHRUNK, CAPPED = [2, 0, 0.5, -1], [2, -0.5, 1.5, -2]
# Each penalty, and the minimiser of it plus `near`.
ATOMS = {
    "abs": (lambda x: jnp.abs(x).sum(), SHRUNK),
    "relu": (lambda x: jax.nn.relu(x - 1).sum(), [2, -0.5, 1, -2]),
    "max": (lambda x: 2 * x.max(), [1.25, -0.5, 1.25, -2]),
    "norm": (jnp.linalg.norm, A * (1 - 1 / np.linalg.norm(A))),
    "groups": (lambda x: 2.8 * jnp.linalg.norm(x.reshape(2, 2), axis=1).sum(), None),
    "differences": (lambda x: jnp.abs(jnp.diff(x)).sum(), [2, 0.5, 0.5, -1]),
    "two largest": (lambda x: 3 * jnp.sort(x)[-2:].sum(), [0, -1, -1, -2]),
    "median": (lambda x: jnp.median(x), [3, -1, 1, -2]),
    "running maximum": (lambda x: lax.cummax(x)[-1], CAPPED),
    "scan": (lambda x: 2 * running(x), [1.25, -0.5, 1.25, -2]),
    "eigenvalue": (lambda x: 2 * jnp.linalg.eigvalsh(matrix(x))[-1], [1.25, -0.5, 1.25, -2]),
    "nuclear norm": (lambda x: jnp.linalg.norm(matrix(x), "nuc"), SHRUNK),
    "capped": (lambda x: jnp.minimum(jnp.abs(x), 0.8).sum(), [3, 0, 1.5, -2]),
    "concave": (lambda x: -jnp.abs(x).sum(), A + np.sign(A)),
    "nested": (lambda x: jnp.abs(jnp.abs(x) - 1).sum(), [2, -1, 1, -1]),
    "table": (lambda x: jnp.interp(x, np.array([-9, 0, 9.0]), np.array([9, 0, 9.0])).sum(), SHRUNK),
}


@pytest.mark.parametrize("name", ATOMS)
def test_each_atom_lands_on_its_kink(name):
    penalty, expected = ATOMS[name]
    if expected is None:
        expected = np.append(A[:2] * (1 - 2.8 / np.linalg.norm(A[:2])), [0, 0])
    found = solve(lambda x: penalty(x) + near(x), A)
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=1e-8)


def test_zeros_and_bounds_are_exact():
    rng = np.random.default_rng(0)
    X, y = nonconvex_problems.sparse_regression(rng, 40, 120, 5)
    found = solve(
        lambda b: near(X @ b, y) + 8 * jnp.abs(b).sum(), np.ones(120), bounds=(-0.7, None)
    )
    b = np.asarray(found.x)
    slopes, is_free = (y - X @ b) @ X, (b != 0) & (b != -0.7)
    assert found.success and np.sum(b == 0) > 90 and np.any(b == -0.7)
    np.testing.assert_allclose(slopes[is_free], 8 * np.sign(b[is_free]), rtol=1e-7)
    assert np.all(np.abs(slopes[b == 0]) <= 8) and np.all(slopes[b == -0.7] <= -8)
    np.testing.assert_allclose(found.info["multipliers"]["lower"], (-8 - slopes) * (b == -0.7))


def test_multipliers_of_constraints():
    cost, budget = lambda x: jnp.abs(x - np.array([3, 1])).sum(), lambda x: x @ x - 5
    found = solve(cost, [0, 0], constraints=budget)
    np.testing.assert_allclose([*found.x, *found.info["multipliers"]["constraints"]], [2, 1, 0.25])


@settings(max_examples=20)
@given(st.sampled_from(["free", "all"]), st.integers(0, 10**4))
def test_no_false_claim_on_polyhedra(family, seed):
    verdicts = polyhedra.verdicts(
        family, range(seed, seed + 8), "float64", solve.keywords["method"]
    )
    assert not set(verdicts) & set(polyhedra.WRONG) and len(verdicts["right"]) >= 5


def test_other_endings():
    assert solve(lambda x: x[0] + jnp.abs(x[1]), [1, 1]).status == Status.UNBOUNDED
    apart = solve(jnp.sum, [0, 0], constraints=lambda x: jnp.array([x @ x - 1, 3 - x[0]]))
    assert apart.status == Status.INFEASIBLE
    assert solve(lambda x: jnp.log(x).sum(), [-1.0]).status == Status.NON_FINITE


def test_a_good_start_is_not_left_for_a_higher_minimum():
    def fun(x):
        return jnp.minimum(100 * jnp.abs(x - 5).sum() - 1, (x**2).sum() / 50)

    found = solve(fun, [5.001, 5.0])
    assert found.success and found.value == pytest.approx(-1)


def test_history_and_step_limit_keep_the_best_point():
    case = nonconvex_problems.censored_regression(np.random.default_rng(0))
    found = solve(case.fun, case.x0, max_steps=2, history=True)
    assert found.status == Status.MAX_STEPS and found.value <= case.fun(case.x0)
    assert found.history.value[-1] == found.value == pytest.approx(case.fun(found.x))
    assert solve(case.fun, case.x0, time_limit=1e-9).status == Status.TIME_LIMIT


def test_what_is_not_read_keeps_its_clarke_gradient():
    def fun(x):
        count, y = lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, 0.5))
        return near(jnp.sort(x), np.sort(A)) + y * jnp.abs(x).sum() / count

    found = solve(fun, A)
    assert found.success
    np.testing.assert_allclose(found.x, SHRUNK, atol=1e-7)


DIFFERENTIATED = {
    "fit": lambda t: {"fun": lambda x: jnp.abs(jnp.abs(np.tri(4) @ x) - t).sum() + near(x, t)},
    "whole": lambda t: {"fun": lambda x: t[2] * jnp.abs(x - t[1]).sum() + jnp.cosh(x - t).sum()},
    "limits": lambda t: {
        "fun": lambda x: x.max() + near(x, t),
        "constraints": lambda x: jnp.linalg.norm(x) - t[0] + 1.1,
        "equalities": lambda x: x.sum() - t[1] * t[3] / 4,
        "bounds": (t[3] / 2, None),
    },
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_match_differences(name):
    def result(t):
        found = solve(x0=np.ones(4), **DIFFERENTIATED[name](t))
        return jnp.append(found.x, found.value)

    direction, weights = np.sin(np.arange(1.0, 5)), np.cos(np.arange(5.0))
    t = A + direction / 7  # A itself lies where the fit changes its kinks
    expected = np.array(result(t + 1e-4 * direction) - result(t - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(jax.jvp(result, (t,), (direction,))[1], expected, atol=1e-6)
    gradient = jax.grad(lambda t: weights @ result(t))(t)
    np.testing.assert_allclose(gradient @ direction, weights @ expected, atol=1e-6)


def test_a_failed_solve_has_no_derivative():
    slope = jax.grad(lambda a: solve(lambda x: a * x[0] + jnp.abs(x[1]), [1, 1]).value)(1.0)
    assert np.isnan(slope)


@pytest.mark.parametrize("name", ["k_means", "capped_l1", "nonnegative_factors"])
def test_the_default_takes_it_for_nonconvex_problems(name, float32):
    case = getattr(nonconvex_problems, name)(np.random.default_rng(5))
    found, rng = case.solve(), np.random.default_rng(0)
    assert found.success and "AugmentedLagrangian" in repr(found)
    for _ in range(5):
        moved = jax.tree.map(lambda x: np.abs(x + 1e-2 * rng.normal(size=x.shape)), found.x)
        assert case.fun(moved) > found.value


def test_a_large_sparse_problem_is_not_planned(monkeypatch):
    monkeypatch.setattr("nsjax.solve.choice.plan_of", None)
    rng = np.random.default_rng(0)
    X = sparse.random_array((3000, 4000), density=0.005, rng=rng, format="csr")
    y = rng.choice([-1.0, 1.0], 3000)
    found = nsjax.minimize(
        lambda w, X: jnp.maximum(1 - y * (X @ w), 0).sum() + w @ w / 2, np.zeros(4000), (X,)
    )

    def dual(a):
        w = (a * y) @ X
        return w @ w / 2 - a.sum(), y * (X @ w) - 1

    best = optimize.minimize(dual, 0 * y, jac=True, bounds=[(0, 1)] * 3000, tol=1e-13)
    assert found.success and "AugmentedLagrangian" in repr(found)
    assert found.value == pytest.approx(-best.fun, rel=1e-6)


def test_a_banded_matrix_is_still_factorised():
    X = sparse.diags_array([1.0] * 11, offsets=range(11), shape=(2990, 3000), format="csr")
    report = nsjax.explain(lambda w, X: jnp.abs(X @ w).sum() + near(w, 1), np.zeros(3000), (X,))
    assert isinstance(report.method, nsjax.InteriorPoint)
