import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsjax
from nsjax import Bundle, QuasiNewton, SmearedGradient, Status, problems

ROSEN_SUZUKI = problems.ROSEN_SUZUKI_CONSTRAINED


def limits(x, scales, slack):
    return scales * (ROSEN_SUZUKI.constraints[0](x) - slack)


def cost(x, scales, slack):
    return ROSEN_SUZUKI.fun(x)


def cost_inside_only(x, scales, slack):
    return jnp.where(jnp.all(limits(x, scales, slack) <= 1e-12), ROSEN_SUZUKI.fun(x), jnp.nan)


def rosen_suzuki(method, x0, scales=(1, 1, 1), slack=0.0):
    fun = cost_inside_only if method == Bundle() else cost
    args = (np.array(scales, float), slack)
    return nsjax.minimize(fun, x0, args, method, limits, history=300, polish=False)


@pytest.mark.parametrize("method", [Bundle(), QuasiNewton()], ids=["Bundle", "QuasiNewton"])
class TestRosenSuzuki:
    @pytest.mark.parametrize("x0", [[0, 0, 0, 0], [5, -4, 3, 9]], ids=["feasible", "infeasible"])
    @pytest.mark.parametrize("scales", [(1, 1, 1), (1e-6, 1, 1e5)])
    def test_solution(self, method, x0, scales):
        solution = rosen_suzuki(method, x0, scales)
        assert solution.success
        assert solution.value == pytest.approx(-44, abs=1e-7)
        np.testing.assert_allclose(solution.x, [0, 1, 2, -1], atol=1e-3)

    def test_an_empty_feasible_set(self, method):
        solution = rosen_suzuki(method, [0, 0, 0, 0], slack=-100.0)
        assert solution.status == Status.INFEASIBLE and not solution.success
        assert solution.info["violation"] > 90


def test_bundle_iterates_stay_feasible():
    solution = rosen_suzuki(Bundle(), [0, 0, 0, 0])
    path = np.asarray(solution.history.x)[: solution.num_steps + 1]
    assert max(ROSEN_SUZUKI.constraints[0](x).max() for x in path) <= 1e-14


def boxed(x, target, lower, upper):
    inside = jnp.all((lower <= x) & (x <= upper))
    return jnp.where(inside, jnp.sum(jnp.abs(x - target) + (x - target) ** 2), jnp.nan)


def solve_boxed(method, x0, target, lower, upper):
    args = (target, lower, upper)
    return nsjax.minimize(boxed, x0, args, method, bounds=(lower, upper), polish=False)


@pytest.mark.parametrize("method", [QuasiNewton(), Bundle(), SmearedGradient()], ids=type)
@given(seed=st.integers(0, 10**6))
def test_bounds_are_never_left(method, seed):
    x0, target, lower, width = np.random.default_rng(seed).normal(size=(4, 5)) * 2
    upper = lower + np.abs(width) * [0, 1, 1, 1, np.inf]  # one variable is fixed
    solution = solve_boxed(method, x0, target, lower, upper)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.clip(target, lower, upper), atol=1e-4)
    assert np.all((lower <= solution.x) & (solution.x <= upper))


def test_crossed_bounds_spoil_only_their_own_member():
    def solve(upper):
        return nsjax.minimize(lambda x: jnp.abs(x - 5), 0.0, (), QuasiNewton(), bounds=(0, upper))

    solution = jax.vmap(solve)(jnp.array([2.0, -1.0]))
    assert solution.status.tolist() == [Status.SUCCESS, Status.INVALID_INPUT]
    assert solution.x[0] == pytest.approx(2, abs=1e-8)


def on_sphere(method, slope, radius_squared):
    args = (jnp.asarray(slope, float), radius_squared)
    return nsjax.minimize(linear, np.zeros(3), args, method, equalities=sphere, polish=False)


def linear(x, slope, radius_squared):
    return slope @ x


def sphere(x, slope, radius_squared):
    return x @ x - radius_squared


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("radius", [0.01, 1.0, 30.0])
def test_the_penalty_adapts_to_the_multiplier(scale, radius):
    solution = on_sphere(QuasiNewton(), scale * np.array([2, 3, 6]), radius**2)
    assert solution.success
    assert solution.value == pytest.approx(-7 * scale * radius, rel=1e-4)
    assert solution.info["violation"] < 1e-8


@pytest.mark.parametrize("method", [None, QuasiNewton()], ids=["default", "QuasiNewton"])
def test_a_tiny_sphere_is_certified_and_not_at_its_far_pole(method):
    slopes = 1e6 * np.random.default_rng(0).normal(size=(500, 3))
    found = jax.vmap(lambda slope: on_sphere(method, slope, 1e-4))(slopes)
    assert found.success.all()
    errors = np.abs(found.value / (0.01 * np.linalg.norm(slopes, axis=1)) + 1)
    assert errors.max() < 1e-8
    assert np.quantile(errors, 0.8) < 1e-9


@pytest.mark.parametrize("method", [None, QuasiNewton()], ids=["default", "QuasiNewton"])
def test_an_impossible_equality_is_no_success(method):
    assert on_sphere(method, [2, 3, 6], -1.0).status == Status.INFEASIBLE


def test_a_weak_penalty_is_not_mistaken_for_an_unbounded_problem():
    # The two lines meet at so small an angle that the multipliers are large.
    solution = nsjax.minimize(
        lambda x: x[0],
        [0, 0],
        method=QuasiNewton(),
        equalities=lambda x: jnp.array([x[1], x[1] - (x[0] - 1) / 100]),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-6)


def test_constraints_equalities_and_bounds_together():
    # The point of the simplex nearest to (1, 0.8, -1) whose first entry is at most 0.3.
    solution = nsjax.minimize(
        lambda x: jnp.sum((x - jnp.array([1, 0.8, -1])) ** 2),
        [2, 2, 2],
        method=Bundle(),
        constraints=[lambda x: x[0] - 0.3],
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.3, 0.7, 0], atol=1e-7)
