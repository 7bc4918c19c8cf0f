"""Claims that a method's own test would get wrong, against closed forms and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import Bundle, InteriorPoint, QuasiNewton, Status, minimize
from nsjax.core.status import Cause
from nsjax.judge.candidate import Candidate, Certificate
from nsjax.judge.verdict import judge
from nsjax.problems.scalable import mxhilb
from nsjax.runtime.staging import staged
from nsjax.structure.model import trace_model

KNOTS, HEIGHTS = np.array([0, 50, 100.0]), np.array([0, 50, 150.0])


def tariff(x):
    return jnp.interp(x, KNOTS, HEIGHTS)


def concave_at_zero(x):
    return jnp.sum(x**2 + x - abs(x))


# The objective, the limits, and the minimiser. Each starts at 0.
TIES = {
    "the end of a table": (
        lambda x: tariff(x) + 3 * jax.nn.relu(100 - x) - x / 2,
        {"bounds": (0, 200)},
        200,
    ),
    "a table as a limit": (
        lambda x: -x,
        {"constraints": lambda x: tariff(x) - 150, "bounds": (0, 200)},
        200,
    ),
    "a maximum": (lambda x: x**2 - jnp.maximum(0, x), {"constraints": lambda x: x - 9}, 0.5),
    "an absolute value": (concave_at_zero, {}, -1),
    "a minimum as a limit": (
        lambda x: -x,
        {"constraints": lambda x: jnp.minimum(x, 2) - 2, "bounds": (0, 10)},
        10,
    ),
}


@pytest.mark.parametrize("name", TIES)
def test_the_default_goes_on_from_the_other_side_of_a_tie(name):
    fun, limits, best = TIES[name]
    found = minimize(fun, 0.0, **limits)
    assert found.success and found.x == pytest.approx(best) and found.info["reason"] == Cause.NONE


def test_many_ties_beside_convex_kinks_are_left_at_once():
    def fun(x):
        return concave_at_zero(x[:15]) + 9 * abs(x[15:]).sum()

    found = minimize(fun, np.zeros(30), (), QuasiNewton())
    assert found.success and found.value == pytest.approx(-15)


def test_the_interior_point_alone_returns_the_lower_point_and_no_claim():
    fun, limits, _ = TIES["a minimum as a limit"]
    found = minimize(fun, 0.0, (), InteriorPoint(), **limits)
    assert found.status == Status.ROUNDING and found.value < -2.1
    assert found.info["reason"] == Cause.LOWER_NEARBY and "lower feasible" in found.message


def test_a_batch_goes_on_only_where_it_must_and_keeps_one_history():
    def solve(x0):
        return minimize(concave_at_zero, x0, (), Bundle(), history=40, polish=False)

    found = jax.vmap(solve)(np.array([0.0, -1.0]))
    assert found.success.all() and found.num_steps[1] < found.num_steps[0]
    np.testing.assert_allclose(found.history.value[[0, 1], found.num_steps], -1)
    assert found.history.x[0, 0] == 0


@pytest.mark.parametrize(("size", "bounds"), [(1e-15, None), (1e-15, (0, None)), (1e-9, None)])
def test_a_tiny_variable_is_tried_at_its_own_scale(size, bounds):
    t = np.arange(1.0, 5)

    def misfit(p, y):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

    found = minimize(misfit, np.array([2 * size, 1]), (3 * size * np.exp(-t / 2),), bounds=bounds)
    assert found.success
    np.testing.assert_allclose(found.x, [3 * size, 0.5], rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_dates_beside_an_intercept_give_the_minimum_or_no_claim(seed, float32):
    rng, t, weights = np.random.default_rng(seed), np.arange(60), np.linspace(0.01, 0.1, 4)
    design = np.c_[np.ones(60), 45000 + t, rng.normal(size=(60, 4))]
    y = 1000 + t / 10 + 0.1 * rng.normal(size=60)

    def cost(b, design, y):
        return ((design @ b - y) ** 2).sum() + jnp.sort(abs(b[2:])) @ weights

    found = minimize(cost, np.zeros(6, np.float32), (design, y), max_steps=300)
    plain = np.linalg.lstsq(design, y)[0]
    assert not found.success or found.value < 1.05 * cost(plain, design, y)


def test_columns_that_are_exactly_dependent_cast_no_doubt(float32):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(50), np.eye(4)[rng.integers(0, 4, 50)], rng.normal(size=50)]
    y = rng.normal(size=50)
    found = minimize(lambda b: ((design @ b - y) ** 2).sum(), np.zeros(6), (), QuasiNewton())
    least = ((design @ np.linalg.lstsq(design, y)[0] - y) ** 2).sum()
    assert found.success and found.value == pytest.approx(least, rel=1e-4)


def test_a_small_slope_over_a_long_way_is_no_success():
    found = minimize(mxhilb, np.ones(100))
    assert found.success and found.value < 1e-8


TIMES = np.arange(10.0)
POINTS = np.random.default_rng(0).normal(size=(40, 3)) + 0.5
CAUSES = {
    "a step's place": (
        lambda: minimize(
            lambda p: jnp.sum((jnp.where(p[0] > TIMES, p[1], p[2]) - (TIMES > 6)) ** 2),
            [3.5, 0, 0],
        ),
        (Status.ROUNDING, Cause.JUMP, "only through a jump"),
    ),
    "a count": (
        lambda: minimize(
            lambda w: w @ w, np.ones(3), constraints=lambda w: 0.9 - (POINTS @ w > 0).mean()
        ),
        (Status.ROUNDING, Cause.JUMP, "only through a jump"),
    ),
    "a weight": (
        lambda: minimize(lambda x, w: w * abs(x) + x**2, 1.0, (-1.0,), InteriorPoint()),
        (Status.INVALID_INPUT, Cause.CONCAVE_WEIGHT, "concave"),
    ),
    "knots": (
        lambda: minimize(lambda x: jnp.interp(x, KNOTS[::-1], HEIGHTS), 1.0, (), InteriorPoint()),
        (Status.NON_FINITE, Cause.DESCENDING_KNOTS, "Sort the table"),
    ),
    "a plateau": (
        lambda: minimize(jnp.square, 0.0, (), QuasiNewton(), lambda x: 1 - jax.nn.relu(x - 3)),
        (Status.INFEASIBLE, Cause.PLATEAU, "flat"),
    ),
    "a logarithm of zero": (
        lambda: minimize(lambda x: jnp.log((1e20 + x) - 1e20 + jax.nn.relu(x)), 1.0),
        (Status.NON_FINITE, Cause.MINUS_INFINITY, "minus infinity"),
    ),
}


@pytest.mark.parametrize("name", CAUSES)
def test_the_reason_picks_the_message(name):
    solve, (status, cause, words) = CAUSES[name]
    found = solve()
    assert (found.status, found.info["reason"]) == (status, cause)
    assert words in found.message and "float64" not in found.message


def test_an_overflow_after_a_long_fall_is_a_ray():
    assert minimize(lambda x: -jnp.exp(x), 0.0).status == Status.UNBOUNDED


@staged
def judged(model, x, status, far, level):
    count, zero = jnp.int32(0), jnp.zeros(())
    solution = nsjax.Solution(x, zero, status == 0, status, count, count, zero)
    candidate = Candidate(solution, zero + 1e-9, Certificate(level=level), far, is_regular=True)
    return judge(model, candidate, jnp.zeros(2), np.finfo(float).eps.item()).solution


# Minimise x[0] subject to x[1] <= 1: the claim, its point, its far point, its value, and its truth.
PROPOSALS = [
    (Status.SUCCESS, [0, 1], [0, 1], 0, True),
    (Status.SUCCESS, [0, 1 + 1e-6], [0, 1], 0, False),
    (Status.SUCCESS, [0, 1], [0, 1], -1e-6, False),
    (Status.INFEASIBLE, [0, 2], [0, 2], 0, True),
    (Status.INFEASIBLE, [0, 1], [0, 1], 0, False),
    (Status.UNBOUNDED, [0, 0], [-1e6, 0], 0, True),
    (Status.UNBOUNDED, [0, 0], [-1e6, 1e3], 0, False),
    (Status.UNBOUNDED, [0, 0], [1e6, 0], 0, False),
    (Status.UNBOUNDED, [0, 2], [-1e6, 0], 0, False),
]


@pytest.mark.parametrize(("claim", "x", "far", "level", "stands"), PROPOSALS)
def test_a_proposal_must_hold_on_the_functions(claim, x, far, level, stands):
    model = trace_model(lambda x: x[0], np.zeros(2), (), [lambda x: x[1] - 1])
    found = judged(
        model, np.array(x, float), np.array(claim, np.int32), np.float64(far), 1.0 * level
    )
    expected = (claim, Cause.NONE) if stands else (Status.ROUNDING, Cause.FAILED_CHECK)
    assert (found.status, found.info["reason"]) == expected


def test_krylov_steps_follow_a_small_slope_in_many_variables():
    size = 20_000
    soft = np.ones(size) / size**0.5

    def fun(x):
        return jnp.sum((x - (1 - 1e-6) * soft * (soft @ x) - 1e-3 * soft) ** 2) / 2

    @staged
    def verdict(model, x):
        count, slopes = jnp.int32(0), jax.grad(model.objective)
        solution = nsjax.Solution(x, x[0], count == 0, count, count, count, x[0])
        certificate = Certificate(gradient=slopes(x), curvature=jax.linearize(slopes, x)[1])
        candidate = Candidate(solution, x[0] + 1e-9, certificate, is_regular=True)
        return judge(model, candidate, x, np.finfo(float).eps.item()).solution

    x = np.zeros(size)
    found = verdict(trace_model(fun, x, ()), x)
    assert np.linalg.norm(jax.grad(fun)(x)) < 2e-9
    assert found.info["reason"] == Cause.LOWER_NEARBY and found.value < 1e-3 * fun(x)
