"""Derivatives of solutions that sit on ties, against differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import nsjax
from benchmarks.layer_problems import LAYERS, control, portfolio
from nsjax.calculus.tangents.survey import equations
from nsjax.runtime.staging import staged

METHOD = nsjax.InteriorPoint()
RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0.01, 0.05, (60, 5))
SIMPLEX = {"method": METHOD, "equalities": lambda w: w.sum() - 1, "bounds": (0, None)}


def cvar(returns):
    return nsjax.minimize(lambda w: lax.top_k(-returns @ w, 6)[0].mean(), np.zeros(5), **SIMPLEX)


def drawdown(returns):
    def excess(w):
        wealth = jnp.cumsum(returns @ w)
        return jnp.max(lax.cummax(wealth) - wealth) - 0.06

    return nsjax.minimize(
        lambda w: -(returns @ w).mean(), np.zeros(5), constraints=excess, **SIMPLEX
    )


def tips_in_a_constraint(target):
    def ball(x):
        return jnp.linalg.norm(x, axis=1).sum() - 0.1

    return nsjax.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * RETURNS[:6], (), METHOD, ball)


def triple_eigenvalue(target):
    def cost(x):
        return jnp.sum((x - target) ** 2) / 2 + 2 * jnp.linalg.eigvalsh(x + x.T)[-1]

    return nsjax.minimize(cost, np.zeros((5, 5)), method=METHOD)


SPECTRUM = np.diag([3.0, 2.5, 2, -1, -3]) + RETURNS[:5]
CASES = [
    (cvar, RETURNS),
    (drawdown, RETURNS),
    (tips_in_a_constraint, RETURNS[:6]),
    (triple_eigenvalue, SPECTRUM),
]


@pytest.mark.parametrize(("problem", "data"), CASES, ids=lambda case: getattr(case, "__name__", ""))
def test_both_modes_against_differences(problem, data):
    def solve(data):
        found = problem(data)
        return jnp.append(found.x, found.value)

    @staged
    def both(data, direction):
        result, push = jax.linearize(solve, data)
        weights = jnp.cos(jnp.arange(len(result), dtype=float))
        (pulled,) = jax.linear_transpose(push, data)(weights)
        return result, push(direction), jnp.vdot(pulled, direction), weights

    direction = np.random.default_rng(1).normal(size=data.shape)
    result, forward, reverse, weights = both(data, direction)
    ahead, behind = (both(data + h * direction, direction)[0] for h in (1e-7, -1e-7))
    np.testing.assert_allclose(forward, (ahead - behind) / 2e-7, rtol=1e-6, atol=1e-6)
    assert np.isclose(reverse, weights @ forward, rtol=1e-8) and np.abs(forward[:-1]).max() > 0.1
    if problem is triple_eigenvalue:
        x = np.reshape(result[:-1], (5, 5))
        assert np.ptp(np.linalg.eigvalsh(x + x.T)[-3:]) < 1e-12
    if problem is tips_in_a_constraint:
        assert 0 < np.count_nonzero(result[:-1]) < 30


def test_an_entropy_next_to_its_bounds():
    def solve(v):
        cost = lambda x: -0.1 * jax.scipy.special.entr(x).sum() - v @ x  # noqa: E731
        return nsjax.minimize(cost, np.full(3, 1 / 3), **SIMPLEX).x

    v = np.array([1.0, 0.8, -1])
    expected = jax.jacobian(lambda v: jax.nn.softmax(10 * v))(v)
    np.testing.assert_allclose(staged(jax.jacrev(solve))(v), expected, rtol=1e-6, atol=1e-12)


def test_a_speed_near_its_soft_limit_in_float32(float32):
    def first_input(q):
        return control(jnp.concatenate([q, np.float32([-2.710487, 0.84494977])])).x[0]

    np.testing.assert_allclose(jax.grad(first_input)(jnp.array([1, 0.5])), [0.9867, -0.4704], 2e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_cost_of_trading_with_infinite_curvature_at_zero(dtype):
    with jax.enable_x64(dtype == "float64"):
        returns = np.array([3, 0.2, -0.1], dtype)
        x, pull = jax.vjp(lambda returns: portfolio(returns).x, returns)
        jacobian = [pull(row)[0] for row in np.eye(3, dtype=dtype)]
    assert x[0] == pytest.approx(1, 1e-5) and not np.any(x[1:])
    np.testing.assert_allclose(jacobian, np.diag([4 / 7, 0, 0]), atol=1e-5)


def test_a_parameter_inside_the_power():
    def total(depth):
        def cost(z):
            impact = (abs(z) * jnp.exp(-depth)) ** 1.5
            return jnp.sum((z - np.array([3, 0.1])) ** 2 / 2 + abs(z) / 2 + impact)

        return nsjax.minimize(cost, np.zeros(2), (), METHOD).x.sum()

    assert jax.grad(total)(0.0) == pytest.approx(9 / 7)


def closest(target, **limits):
    return nsjax.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, **limits).x


TIES = {
    "a bound": (lambda t: closest(t, bounds=(0, None)), [0.0, 1.0]),
    "a row": (lambda t: closest(t, constraints=lambda x: x.sum() - 1), [0.25, 0.75]),
    "a kink": (
        lambda t: nsjax.minimize(lambda x: (abs(x) + (x - t) ** 2 / 2).sum(), t).x,
        [1.0, 3.0],
    ),
    "a ball": (lambda t: closest(t, constraints=lambda x: jnp.linalg.norm(x) - 1), [0.6, 0.8]),
    "a tip": (
        lambda t: nsjax.minimize(lambda x: jnp.linalg.norm(x) + (x - t) @ (x - t) / 2, t).x,
        [0.6, 0.8],
    ),
}


@pytest.mark.parametrize("name", TIES)
def test_at_a_tie_the_derivative_is_that_of_one_side(name):
    solve, at = TIES[name]
    jacobian, across = staged(jax.jacrev(solve)), np.array([1e-6, 0])
    sides = [jacobian(np.array(at) + sign * across) for sign in (-1, 1)]
    assert np.abs(sides[0] - sides[1]).max() > 0.3
    assert min(np.abs(jacobian(np.array(at)) - side).max() for side in sides) < 1e-4


@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]], ids=["cold", "on a vertex"])
def test_a_minimiser_that_is_not_unique_has_no_derivative(start):
    def solve(total):
        limits = {"constraints": lambda x: total - x.sum(), "bounds": (0, None)}
        found = nsjax.minimize(jnp.sum, start, **limits)
        return found.x[0], found.value

    x, value = jax.jvp(solve, (1.0,), (1.0,))[1]
    assert np.isnan(x) and value == pytest.approx(1)


@pytest.mark.parametrize("name", LAYERS)
def test_float32_gradients_of_random_layers_match_float64_differences(name):
    solve, draw = LAYERS[name]
    gradient = staged(jax.grad(lambda p: solve(p, METHOD).x[0]))

    @settings(max_examples=5)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        rng = np.random.default_rng(seed)
        (point,) = draw(rng, 1).astype(np.float32)
        direction = rng.normal(size=point.shape) / len(point) ** 0.5
        ahead, behind = (solve(point + h * direction, METHOD).x[0] for h in (1e-6, -1e-6))
        with jax.enable_x64(False):
            slope = np.asarray(gradient(point)) @ direction
        assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=1e-2, abs=1e-3)

    check()


def test_a_fallback_is_traced_only_for_a_weight_of_unknown_sign():
    def solve(target, weight, method=None):
        cost = lambda x: jnp.sum((x - target) ** 2 / 2 + weight * abs(x))  # noqa: E731
        return nsjax.minimize(cost, np.zeros(2), (), method, bounds=(-9, 9))

    def size(function):
        return len(list(equations(jax.make_jaxpr(function)(np.ones(2)))))

    assert size(lambda t: solve(t, 0.5).x) < 1.05 * size(lambda t: solve(t, 0.5, METHOD).x)
    found = staged(solve)(np.array([1.0, -2.0]), -0.5)
    assert found.success
    np.testing.assert_allclose(found.x, [1.5, -2.5])


@pytest.mark.parametrize("margin", [1e-4, 2e-4, 3.5e-4, 5e-4])
def test_a_holding_just_above_zero_leaves_the_other_derivatives_right(margin):
    returns = np.array([2.001, 1.378, 0.094, 1.071, -0.5 - margin, -0.958])
    x, slopes = jax.jvp(lambda m: portfolio(m, METHOD).x, (returns,), (np.ones(6),))
    roots = np.sqrt(np.abs(x))
    np.testing.assert_allclose(slopes, roots / (roots + 0.75), atol=1e-3)


@pytest.mark.parametrize(
    "p",
    [
        [1.8108593, 0.6253366, 2.5495167, -0.80058694],
        [1.707479, 0.76637125, 2.6219018, -0.60051835],
    ],
)
def test_a_bound_that_nearly_meets_a_kink_is_released_in_float32(p):
    """An input ends within 6e-3 of its bound, and the iteration takes both to be active."""

    def total(p):
        return control(p, METHOD).x @ jnp.cos(jnp.arange(10.0))

    steps = 1e-6 * np.eye(4)
    slopes = [(total(p + step) - total(p - step)) / 2e-6 for step in steps]
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.grad(total)(jnp.array(p)), slopes, rtol=1e-3)
