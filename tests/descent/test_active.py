"""The Newton finish, and the derivatives of solutions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import problems
from nsjax.runtime.staging import staged

DESIGN, RESPONSE = problems.stack_loss()
minimize = functools.partial(nsjax.minimize, method=nsjax.QuasiNewton())


def test_soft_thresholding_and_its_derivatives():
    def solve(a):
        found = minimize(lambda x: jnp.abs(x) + (x - a) ** 2 / 2, 3.0)
        return jnp.stack([found.x, found.value])

    slopes = jax.jit(jax.vmap(jax.jacrev(solve)))(np.array([0.5, 2, 1, np.nan]))
    side = np.round(slopes[2, 0])  # at the threshold, that of either side
    assert side in (0, 1)
    np.testing.assert_allclose(slopes, [[0, 0.5], [1, 1], [side, 1], [np.nan] * 2], atol=1e-12)


def test_second_derivatives():
    def solve(a):
        return minimize(lambda x: jnp.abs(x) + x**4 / 4 - a * x, 3.0).x

    assert staged(jax.hessian(solve))(9.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3))


def test_lasso():
    rng = np.random.default_rng(0)
    design, response = rng.normal(size=(30, 12)), rng.normal(size=30)

    def solve(weight):
        def loss(beta):
            return jnp.sum((design @ beta - response) ** 2) / 2 + weight * jnp.abs(beta).sum()

        return minimize(loss, np.zeros(12)).x

    beta, slope = map(np.asarray, staged(lambda w: jax.jvp(solve, (w,), (1.0,)))(3.0))
    support = np.abs(beta) > 1e-8
    columns, signs = design[:, support], np.sign(beta[support])
    inverse = np.linalg.inv(columns.T @ columns)
    assert 0 < support.sum() < 12 and np.abs(beta[~support]).max() < 1e-15
    assert np.abs(design.T @ (design @ beta - response)).max() <= 3 + 1e-12
    np.testing.assert_allclose(
        beta[support], inverse @ (columns.T @ response - 3 * signs), atol=1e-12
    )
    np.testing.assert_allclose(slope[support], -inverse @ signs, atol=1e-12)
    np.testing.assert_allclose(slope[~support], 0, atol=1e-12)


def deviations(beta, design, response):
    return jnp.abs(design @ beta - response).sum()


def test_stack_loss_with_every_row_repeated():
    def fit(response):
        return minimize(deviations, np.zeros(4), (np.tile(DESIGN, (2, 1)), response)).x

    @staged
    def derivatives(response):
        beta, push = jax.linearize(fit, jnp.tile(response, 2))
        pull = jax.vmap(jax.linear_transpose(push, np.zeros(42)))(np.eye(4))[0]
        return beta, jax.vmap(push)(np.tile(np.eye(21), 2)).T, pull, jax.vmap(push)(np.eye(42))

    beta, forward, reverse, one_copy = map(np.asarray, derivatives(RESPONSE))
    rows = np.abs(DESIGN @ beta - RESPONSE) < 1e-12
    expected = np.zeros((4, 21))
    expected[:, rows] = np.linalg.inv(DESIGN[rows])
    np.testing.assert_allclose(forward, expected, atol=1e-10)
    np.testing.assert_allclose(reverse[:, :21] + reverse[:, 21:], expected, atol=1e-10)
    assert np.isnan(one_copy[:21, 0]).tolist() == rows.tolist()  # parting two copies is a kink


def minimax(data):
    return minimize(
        lambda beta: jnp.abs(np.vander(np.arange(6.0), 2) @ beta - data).max(), np.zeros(2)
    )


def constrained(data):
    return minimize(
        lambda x: jnp.sum((x - data[:4] / 10) ** 2) + jnp.abs(x[0]),
        np.zeros(4),
        method=nsjax.Bundle(),
        constraints=lambda x: x @ x - data[4] / 2,
        equalities=lambda x: x[1] - x[0] / 2,
        bounds=(None, jnp.array([9, 9, data[5] / 20, np.inf])),
    )


@pytest.mark.parametrize("problem", [minimax, constrained])
def test_against_differences(problem):
    def solve(data):
        found = problem(data)
        return jnp.append(found.x, found.value), found.info["polished"]

    both = staged(lambda data, direction: jax.jvp(solve, (data,), (direction,), has_aux=True))
    data, direction = RESPONSE[:6] + np.sin(np.arange(6)), np.cos(np.arange(6))
    _, slope, polished = both(data, direction)
    ahead, behind = (both(data + h * direction, direction)[0] for h in (1e-5, -1e-5))
    assert polished
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-7)


def test_a_sparse_group_lasso_lands_on_the_tips_of_its_norms():
    def solve(target, weight):
        def loss(x):
            penalty = weight * jnp.linalg.norm(x, axis=1).sum() + jnp.abs(x).sum() / 4
            return jnp.sum((x - target) ** 2) / 2 + penalty

        return minimize(loss, jnp.ones_like(target)).x

    both = staged(lambda target: jax.jvp(lambda weight: solve(target, weight), (1.2,), (1.0,)))
    for seed in range(10):
        target = np.random.default_rng(seed).normal(size=(4, 3))
        soft = target - np.clip(target, -0.25, 0.25)
        lengths = np.linalg.norm(soft, axis=1, keepdims=True)
        units = (lengths > 1.2) * soft / np.maximum(lengths, 1.2)
        x, slope = both(target)
        np.testing.assert_allclose(x, (lengths - 1.2) * units, atol=1e-13)
        np.testing.assert_allclose(slope, -units, atol=1e-10)


def test_a_squared_norm_has_no_tip():
    def solve(a):
        return minimize(lambda x: jnp.linalg.norm(x - a) ** 2, np.zeros(2)).x

    np.testing.assert_allclose(staged(jax.jacfwd(solve))(np.ones(2)), np.eye(2), atol=1e-12)


def test_a_facility_on_a_customer_follows_it():
    def place(customers, pull):
        def cost(x):
            east, north = (x[None] - customers).T
            return jnp.array([pull, 1, 1]) @ jnp.sqrt(east**2 + north**2)

        return minimize(cost, np.array([5.0, 5.0])).x

    customers, follow = np.array([[1.0, 2], [4, 2], [1, 7]]), staged(jax.jacrev(place))
    np.testing.assert_allclose(follow(customers, 1.5)[:, 0], np.eye(2), atol=1e-10)
    assert np.abs(follow(customers, 1.4)[:, 1]).max() > 1e-3  # the others pull with sqrt(2)


def projection(target, radius, method):
    def ball(x):
        return jnp.abs(x).sum() - radius

    found = minimize(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, method=method, constraints=ball
    )
    return found.x, found.info["polished"]


@pytest.mark.parametrize("method", [nsjax.Bundle(), nsjax.QuasiNewton()], ids=["kept", "penalty"])
def test_projection_on_the_kinks_of_an_l1_ball(method):
    @staged
    def solve(target, radius):
        return jax.jvp(lambda r: projection(target, r, method), (radius,), (1.0,), has_aux=True)

    for seed in range(10):
        target = np.random.default_rng(seed).normal(size=6)
        kept = np.abs(target) > np.median(np.abs(target))
        expected = kept * (target - np.sign(target) * np.median(np.abs(target)))
        x, slope, polished = solve(target, np.abs(expected).sum())
        assert polished
        np.testing.assert_allclose(x, expected, atol=1e-13)
        np.testing.assert_allclose(slope, np.sign(expected) / 3, atol=1e-10)
    x, slope, _ = solve(kept * target, 99.0)  # on the kinks of a constraint that is slack
    np.testing.assert_allclose([x, slope], [kept * target, 0 * target], atol=1e-10)


def test_a_minimiser_that_is_not_unique_has_no_derivative():
    def solve(a, start):
        found = minimize(lambda x: jnp.abs(x) + jnp.abs(x - a), start)
        return found.x, found.value

    slopes = staged(jax.jacfwd(solve))
    for start in (0.4, 0.0, 1.0, -3.0):  # inside the flat edge, and at its ends
        x, value = slopes(1.0, start)
        assert np.isnan(x) and value == pytest.approx(1)


@pytest.mark.parametrize("name", ["Mifflin1", "HS78", "Maxl"])
def test_lands_to_rounding(name):
    problem = problems.get(name)
    solution = minimize(problem.fun, problem.x0)
    assert solution.success and solution.info["polished"]
    assert problem.gap(solution.value) < 1e-13


def test_more_kinks_than_the_bundle_holds_are_certified_while_bfgs_still_crawls():
    problem = problems.large(300)[2]
    solution = minimize(problem.fun, problem.x0, max_steps=1500)
    assert solution.success and solution.info["polished"]
    assert solution.value == pytest.approx(-299 * 2**0.5, rel=1e-14)
