"""Derivatives of solutions that sit on ties, against differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsjax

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

    @jax.jit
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
    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(v), expected, rtol=1e-6, atol=1e-12)
