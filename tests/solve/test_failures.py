"""What a solve says when it fails: conflicts, the source of a NaN, what was not read, and time."""

import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import nsjax
from nsjax import Status
from nsjax.core import clock
from nsjax.runtime.staging import staged


def portfolio(floor):
    return nsjax.minimize(
        lambda w: jnp.sum((w - jnp.arange(8) / 20) ** 2),
        np.zeros(8),
        constraints=[lambda w: w[5:].sum() - 0.4, lambda w: floor - w[:3].sum()],
        equalities=lambda w: w.sum() - 1,
        bounds=(0, np.array([0.15] * 3 + [0.5] * 5)),
    )


def marked(solution):
    return {kind: np.flatnonzero(mask).tolist() for kind, mask in solution.info["conflict"].items()}


@pytest.mark.parametrize("solve", [portfolio, staged(portfolio)], ids=["eager", "traced"])
def test_a_floor_and_three_caps_conflict(solve):
    found = solve(0.5)
    assert found.status == Status.INFEASIBLE
    assert marked(found) == {"constraints": [1], "equalities": [], "lower": [], "upper": [0, 1, 2]}
    assert "constraints[1], upper[0], upper[1], upper[2]." in found.message
    assert "start" not in found.message
    found = solve(0.4)
    assert found.success and not any(marked(found).values())
    shapes = [jax.tree.map(np.shape, found.info[key]) for key in ("conflict", "multipliers")]
    assert shapes[0] == shapes[1]


def linear_program(c, a, b, e, d, lower, upper):
    cost, below, level = lambda x: c @ x, lambda x: a @ x - b, lambda x: e @ x - d
    return nsjax.minimize(cost, np.zeros(5), (), None, below, level, (lower, upper))


def is_feasible(masks, a, b, e, d, lower, upper):
    rows, levels = masks["constraints"], masks["equalities"]
    box = np.where(masks["lower"], lower, -np.inf), np.where(masks["upper"], upper, np.inf)
    status = linprog(np.zeros(5), a[rows], b[rows], e[levels], d[levels], np.transpose(box)).status
    assert status in (0, 2)
    return status == 0


TRACED = staged(lambda *data: linear_program(*data[:7]).info["conflict"])


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1))
@example(1335601)  # whose first solve drifts to 1e9
def test_conflicts_are_infeasible_and_irreducible_by_highs(seed):
    rng = np.random.default_rng(seed)
    a, e = (rng.normal(size=(rows, 5)) * (rng.random((rows, 5)) < 0.6) for rows in (9, 2))
    sizes = 10.0 ** rng.integers(-2, 3, 9)
    lower, upper = (np.where(rng.random(5) < 0.7, s * rng.random(5), s * np.inf) for s in (-1, 1))
    data = a * sizes[:, None], rng.normal(size=9) * sizes, e, rng.normal(size=2), lower, upper
    found = linear_program(c := rng.normal(size=5), *data)
    masks = jax.tree.map(np.array, found.info["conflict"])
    if is_feasible(jax.tree.map(np.ones_like, masks), *data):
        assert not any(marked(found).values())
        return
    assert found.status == Status.INFEASIBLE and not is_feasible(masks, *data)
    assert not is_feasible(jax.device_get(TRACED(c, *data)), *data)
    for kind, rows in marked(found).items():
        for row in rows:
            spared = masks | {kind: masks[kind] & (np.arange(len(masks[kind])) != row)}
            assert is_feasible(spared, *data)


def test_a_conflict_of_curved_constraints_names_the_leaves_of_a_tree():
    found = nsjax.minimize(
        lambda x: x["point"].sum() + x["other"] ** 2,
        {"point": np.zeros(2), "other": 0.0},
        constraints=[lambda x: x["other"] - 5, lambda x: x["point"] @ x["point"] - 1],
        bounds=({"point": [-3, 2], "other": -1}, None),
    )
    assert found.status == Status.INFEASIBLE
    assert "constraints[1], lower['point'][1]." in found.message
    assert found.info["conflict"]["lower"]["other"].dtype == bool


def line():
    return f"test_failures.py:{inspect.currentframe().f_back.f_lineno}"


GAP = np.array([1.0, np.nan])
FAULTS = {
    "`log` at .*{}.* gives NaN": (lambda x: jnp.sum(abs(x) + jnp.log(x - 1)), line()),
    "`div` at .*{}.* gives infinity": (lambda x: jnp.sum(abs(x) + 1 / x), line()),
    "data that `sub` at .*{}.* is given": (lambda x: jnp.sum(abs(x - GAP)), line()),
    "`sqrt` at .*{}": (lambda x: (jnp.where(x > 1, 1 / x, 0) + jnp.sqrt(x - 1)).sum(), line()),
}


@pytest.mark.parametrize("expected", FAULTS)
def test_a_nan_is_traced_to_its_operation_and_line(expected):
    fun, place = FAULTS[expected]
    found = nsjax.minimize(fun, np.zeros(2))
    assert found.status == Status.NON_FINITE and re.search(expected.format(place), found.message)
    assert pickle.loads(pickle.dumps(found)).message == found.message


def test_a_nan_in_a_constraint_of_a_complex_problem():
    found = nsjax.minimize(lambda z: abs(z) ** 2, 0j, constraints=lambda z: jnp.log(z.real - 1))
    assert "A constraint is not finite" in found.message


def test_a_failed_descent_run_says_what_was_not_read():
    fun, place = lambda x: jnp.sum(abs(x - 3) + jnp.floor(x) * 1e-9), line()
    found = nsjax.minimize(fun, np.zeros(3), max_steps=0)
    assert found.status == Status.MAX_STEPS and re.search(f"Not read.*{place}", found.message)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float64_is_advised_only_if_it_is_off(dtype):
    value, zero = dtype(0), np.int32(0)
    solution = nsjax.Solution(value, value, False, np.int32(Status.ROUNDING), zero, zero, value)
    assert ("float64" in solution.message) == (dtype == np.float32)


def test_the_method_and_the_violation_are_shown():
    found = portfolio(0.5)
    for text in (repr(found), found._repr_html_()):
        assert re.search(r"method\b.*InteriorPoint.*violation\b.*0\.\d", text)
    found = staged(
        lambda w: nsjax.minimize(lambda x: w * abs(x) + (x - 1) ** 2, 0.0, bounds=(0, 9))
    )
    assert "method=InteriorPoint" in repr(found(1.0))
    assert "method=QuasiNewton" in repr(found(-1.0))  # a concave kink, so the fallback's result


@pytest.fixture
def slow_clock(monkeypatch):
    """Each reading of the clock takes a second. The count starts where 32 bits wrap around."""
    readings = iter(range((2**31 - 1500) * 10**6, 2**62, 10**9))
    monkeypatch.setattr(clock, "monotonic_ns", lambda: next(readings))


DESIGN, RESPONSE = nsjax.problems.stack_loss()
PLANT = np.random.default_rng(0).normal(size=(4, 4))


def deviations(beta):
    return jnp.abs(DESIGN @ beta - RESPONSE).sum()


ROUTES = {
    "interior point": (deviations, None),
    "nonlinear": (lambda x: deviations(jnp.sinh(x)), nsjax.InteriorPoint()),
    "bundle": (deviations, nsjax.Bundle()),
    "restarts": (lambda k: jnp.linalg.eigvals(PLANT + jnp.outer(PLANT[0], k)).real.max(), None),
}


@pytest.mark.parametrize("name", ROUTES)
def test_a_time_limit_returns_the_best_point(name, slow_clock):
    fun, method = ROUTES[name]
    found = nsjax.minimize(fun, np.zeros(4), (), method, time_limit=5)
    assert found.status == Status.TIME_LIMIT and "time_limit" in found.message
    assert 0 < found.num_steps <= 4 and not found.success
    assert found.value == pytest.approx(fun(found.x)) and found.value <= fun(np.zeros(4))


def test_a_time_limit_in_compiled_code(slow_clock):
    def solve(limit):
        return nsjax.minimize(deviations, np.zeros(4), (), nsjax.InteriorPoint(), time_limit=limit)

    found = jax.jit(jax.vmap(solve))(np.array([3.0, 1e3]))
    assert found.status.tolist() == [Status.TIME_LIMIT, Status.SUCCESS] and found.num_steps[0] == 2


def test_the_fallback_shares_the_time_limit(slow_clock):
    def concave(x, weight):
        return deviations(x) + weight * abs(x).sum()

    found = nsjax.minimize(concave, np.zeros(4), (-0.1,), time_limit=9.0)
    assert found.status == Status.TIME_LIMIT and 0 < found.num_steps < 9


def test_a_generous_limit_changes_nothing_and_keeps_the_derivative():
    def shrunk(a):
        return nsjax.minimize(lambda x: abs(x) + (x - a) ** 2 / 2, 0.0, time_limit=np.inf).x

    assert staged(jax.value_and_grad(shrunk))(3.0) == pytest.approx((2, 1))


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "1s"])
def test_a_bad_time_limit_is_named(limit):
    with pytest.raises(ValueError, match="time_limit must be a number"):
        nsjax.minimize(abs, 1.0, time_limit=limit)


def test_a_conflict_beside_a_kink_with_a_variable_of_its_own():
    def cost(w):
        return jax.lax.top_k(w, 2)[0].sum()

    found = nsjax.minimize(cost, np.zeros(3), equalities=lambda w: w.sum() - 1, bounds=(0, 0.2))
    assert marked(found) == {"equalities": [0], "lower": [], "upper": [0, 1, 2]}
