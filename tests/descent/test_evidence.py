"""Problems on which a descent method could be misled, and what a solve reports and compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import entr
from scipy.optimize import linprog

import nsjax
from nsjax import Bundle, QuasiNewton
from nsjax.calculus.tangents.survey import equations


def deviation(w, t, y):
    return jnp.abs(w[0] + w[1] * t - y).mean()


@pytest.mark.parametrize("polish", [False, True])
def test_dates_and_tiny_units_are_solved_or_not_claimed(polish, float32):
    k = np.arange(21.0)
    y = k / 2 + np.sin(7 * k)
    least = -linprog(-y, A_eq=[k**0, k], b_eq=[0, 0], bounds=(-1, 1)).fun / 21
    for t, solvable in [(740000 + k, False), (2000 + k, True), (1e-9 * k, True), (1e9 * k, True)]:
        args = np.float32(t), np.float32(y)
        found = nsjax.minimize(deviation, np.zeros(2), args, QuasiNewton(), polish=polish)
        assert found.success or not solvable
        # At these dates the rounding error of one residual is about 0.03.
        assert not found.success or found.value == pytest.approx(
            least, abs=1e-3 if solvable else 0.05
        )


def test_an_infinite_slope_at_a_bound_is_not_taken_for_a_minimum(float32):
    v = np.float32([1, 0, -1])
    for x0 in (np.full(3, 1 / 3), np.zeros(3), np.array([1.0, 0, 0])):
        found = nsjax.minimize(
            lambda x: -0.2 * entr(x).sum() - v @ x,
            x0,
            method=QuasiNewton(),
            equalities=lambda x: x.sum() - 1,
            bounds=(0, None),
        )
        assert found.success
        # The curvature is 30, so a value within 2e-5 leaves x open by 1e-3.
        np.testing.assert_allclose(found.x, np.exp(5 * v) / np.exp(5 * v).sum(), atol=1e-3)


def test_a_start_beside_a_smooth_minimum_is_not_taken_for_a_weak_variable(float32):
    def solve(x0):
        def fun(x):
            return jnp.abs(x[0] - 1) + x[1] ** 2 + jnp.cosh(x[2])

        return nsjax.minimize(fun, x0, method=QuasiNewton(), polish=False)

    offsets = 10.0 ** -np.arange(2, 22, 2)
    starts = np.array([[x, a, b] for x in (1, 4) for a in offsets for b in (0, 1, *offsets)], "f")
    found = jax.jit(jax.vmap(solve))(starts)
    assert found.success.all()
    np.testing.assert_allclose(found.value, 1, atol=1e-4)


def test_hock_schittkowski_44():
    def cost(x):
        return x[0] - x[1] - x[2] - x[0] * x[2] + x[0] * x[3] + x[1] * x[2] - x[1] * x[3]

    rows = np.array(
        [[1.0, 2, 0, 0], [4, 1, 0, 0], [3, 4, 0, 0], [0, 0, 2, 1], [0, 0, 1, 2], [0, 0, 1, 1]]
    )
    limits = np.array([8.0, 12, 12, 8, 8, 5])
    found = nsjax.minimize(
        cost, np.zeros(4), (), Bundle(), lambda x: rows @ x - limits, bounds=(0, None), polish=False
    )
    assert found.success and min(abs(found.value + 15), abs(found.value + 13)) < 1e-7


def test_bundle_finds_its_way_into_thin_ellipsoids():
    def solve(centre, axes):
        def outside(x):
            return jnp.linalg.norm(axes @ (x - centre), axis=1) ** 2 - 1

        return nsjax.minimize(
            jnp.sum, np.zeros(8), (), Bundle(), outside, polish=False, max_steps=300
        )

    rng = np.random.default_rng(0)
    rotations = np.linalg.qr(rng.normal(size=(20, 3, 8, 8)))[0]
    axes = np.logspace(-2, 3, 8)[:, None] * rotations
    found = jax.jit(jax.vmap(solve))(30 * rng.normal(size=(20, 8)), axes)
    assert np.all(found.info["violation"] == 0) and np.isfinite(found.value).all()


def test_the_finish_stands_aside_where_there_is_no_second_derivative():
    a, b, c = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0], [1]]), np.array([[0.0, 1]])

    def abscissa(gain):
        return jnp.linalg.eigvals(a + b @ gain @ c).real.max()

    found = nsjax.minimize(abscissa, np.zeros((1, 1)), method=QuasiNewton(), polish=True)
    assert found.value == pytest.approx(-1, abs=1e-4)  # critical damping


def test_a_custom_vjp_does_not_stop_the_finish_from_being_asked_for():
    @jax.custom_vjp
    def square(x):
        return x @ x

    square.defvjp(lambda x: (square(x), x), lambda x, change: (2 * change * x,))
    solve = jax.jit(lambda x: nsjax.minimize(square, x, method=QuasiNewton(), polish=True))
    assert "while" in solve.lower(np.ones(2)).as_text()


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def test_multipliers_under_strict_settings():
    # x = (0.3, 0.5, 0.2, 0), where x - target + 0.1 + multipliers = 0.
    target, upper = np.array([1.0, 1.0, 0.3, -1.0]), np.array([np.inf, 0.5, 9, 9])
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        found = nsjax.minimize(
            distance,
            np.ones(4),
            (target,),
            QuasiNewton(),
            constraints=lambda x, _: jnp.array([jnp.abs(x[0]) - 0.3, x[2] - 5]),
            equalities=lambda x, _: x.sum() - 1,
            bounds=(0, upper),
        )
    expected = {
        "constraints": [0.6, 0],
        "equalities": [0.1],
        "lower": [0, 0, 0, 1.1],
        "upper": [0, 0.4, 0, 0],
    }
    assert found.info["polished"] and set(found.info["multipliers"]) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found.info["multipliers"][name], values, atol=1e-10)


def test_multipliers_that_are_not_certified_are_nan():
    def solve(target):
        return nsjax.minimize(distance, 1.0, (target,), QuasiNewton(), bounds=(0, 2))

    multipliers = jax.vmap(solve)(np.array([-3.0, np.nan])).info["multipliers"]
    np.testing.assert_allclose(multipliers["lower"], [3, np.nan])
    assert set(multipliers) == {"lower", "upper"}


@pytest.mark.parametrize("method", [QuasiNewton(), Bundle()], ids=["QuasiNewton", "Bundle"])
def test_copies_of_the_objective(method):
    def fun(x):
        return jnp.tanh(x).sum()

    def copies(function):
        jaxpr = jax.make_jaxpr(function)(np.ones(3))
        return sum(eqn.primitive.name == "tanh" for eqn in equations(jaxpr))

    def solver(**options):
        return lambda x: nsjax.minimize(fun, x, (), method, polish=False, **options)

    gradient = copies(nsjax.value_and_grad(fun))
    # The judge evaluates the result, and then its neighbours.
    assert copies(solver()) == gradient + 2
    # With constraints, the end of a round takes one more gradient.
    assert copies(solver(equalities=jnp.sum)) == 2 * gradient + 2
