"""`InteriorPoint(smoothing=mu)` against closed forms and the barrier's own equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsjax
from nsjax.runtime.staging import staged


def in_a_box(c, mu):
    method = nsjax.InteriorPoint(smoothing=mu)
    return nsjax.minimize(lambda x: c @ x, jnp.zeros_like(c), (), method, bounds=(-1, 1))


def in_a_ball(c, mu):
    method = nsjax.InteriorPoint(smoothing=mu)
    return nsjax.minimize(lambda x: c @ x, jnp.zeros_like(c), (), method, lambda x: x @ x - 1)


def against_abs(c, mu):
    method = nsjax.InteriorPoint(smoothing=mu)
    return nsjax.minimize(lambda x: 4 * abs(x).sum() - c @ x, jnp.zeros_like(c), (), method)


def against_a_norm(c, mu):
    method = nsjax.InteriorPoint(smoothing=mu)
    return nsjax.minimize(lambda x: 6 * jnp.linalg.norm(x) - c @ x, jnp.zeros_like(c), (), method)


CLOSED_FORMS = {
    in_a_box: lambda c, mu: -c / (mu + jnp.sqrt(mu**2 + c**2)),
    in_a_ball: lambda c, mu: -c / (mu + jnp.sqrt(mu**2 + c @ c)),
    against_abs: lambda c, mu: 2 * mu * c / (16 - c**2),
    against_a_norm: lambda c, mu: mu * c / (36 - c @ c),
}


def with_derivatives(function):
    return staged(lambda c, mu: (function(c, mu), jax.jacrev(function, (0, 1))(c, mu)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("problem", CLOSED_FORMS, ids=lambda problem: problem.__name__)
def test_the_point_and_its_derivatives_match_a_closed_form(problem, dtype):
    def point(c, mu):
        found = problem(c, mu)
        return jnp.where(found.success, found.x, jnp.nan)

    ours, exact = with_derivatives(point), with_derivatives(CLOSED_FORMS[problem])
    level = {"float64": 1e-7, "float32": 3e-3}[dtype]

    @settings(max_examples=12)
    @given(st.integers(0, 999), st.sampled_from([30.0, 1.0, 1e-1, 1e-2, 1e-3]))
    def check(seed, mu):
        c = np.random.default_rng(seed).uniform(-3, 3, 3).astype(dtype) * (np.arange(3) != seed % 5)
        for found, expected in zip(
            *(jax.tree.leaves(f(c, mu)) for f in (ours, exact)), strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=level * (1 + np.abs(expected).max()))

    with jax.enable_x64(dtype == "float64"):
        check()


def test_the_value_is_the_objective_with_its_whole_derivative():
    c, mu = np.array([1.0, -0.2]), 0.3
    ours = with_derivatives(lambda c, mu: in_a_box(c, mu).value)(c, mu)
    exact = with_derivatives(lambda c, mu: c @ CLOSED_FORMS[in_a_box](c, mu))(c, mu)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(ours)), np.hstack(jax.tree.leaves(exact)))


def test_a_maximum_an_equality_and_a_matrix_cone_follow_their_barriers():
    target, mu = np.random.default_rng(0).normal(size=(3, 3)), 0.2

    def smooth(x):
        return jnp.sum((x - target) ** 2) / 2

    found = nsjax.minimize(
        lambda x: smooth(x) + jnp.max(x[0]) + jnp.linalg.eigvalsh(x + x.T)[-1],
        np.zeros((3, 3)),
        method=nsjax.InteriorPoint(smoothing=mu),
        equalities=lambda x: x.sum() - 1,
    )
    x = np.asarray(found.x)

    def weights(values):
        """The multipliers mu / (t - values) of an epigraph variable t sum to one."""
        low, high = values.max(), values.max() + len(values) * mu
        for _ in range(60):
            t = (low + high) / 2
            low, high = (t, high) if np.sum(mu / (t - values)) > 1 else (low, t)
        return mu / (t - values)

    values, vectors = np.linalg.eigh(x + x.T)
    force = x - target + 2 * (vectors * weights(values)[None]) @ vectors.T
    force[0] += weights(x[0])
    assert found.success and x.sum() == pytest.approx(1)
    np.testing.assert_allclose(
        force + float(found.info["multipliers"]["equalities"][0]), 0, atol=1e-7
    )


def test_the_solution_and_its_derivative_tend_to_the_exact_ones():
    def shrunk(a, mu):
        cost = lambda x: ((x - a) ** 2).sum() / 2 + abs(x).sum()  # noqa: E731
        return nsjax.minimize(cost, 0 * a, (), nsjax.InteriorPoint(mu), bounds=(-2, 2)).x

    solve, a = with_derivatives(shrunk), np.array([0.5, -2.0, 7.0])
    for mu in (1e-2, 1e-4, 1e-6, 1e-8):
        x, (jacobian, _) = solve(a, mu)
        np.testing.assert_allclose(x, [0, -1, 2], atol=5 * mu)
        np.testing.assert_allclose(jacobian, np.diag([0, 1, 0]), atol=10 * mu)


def test_a_schedule_under_jit_and_vmap(float32):
    c, schedule = np.float32([1, -2]), np.float32([1, 0.1, -1])
    found = jax.jit(jax.vmap(in_a_box, (None, 0)))(c, schedule)
    assert found.status.tolist() == [0, 0, nsjax.Status.INVALID_INPUT]
    for x, mu in zip(found.x[:2], schedule, strict=False):
        np.testing.assert_allclose(x, CLOSED_FORMS[in_a_box](c, mu), atol=1e-4)


def test_no_feasible_point_and_no_lower_bound_are_still_reported():
    method = nsjax.InteriorPoint(smoothing=0.1)
    crossed = nsjax.minimize(jnp.sum, np.zeros(2), (), method, lambda x: 3 - x.sum(), bounds=(0, 1))
    falling = nsjax.minimize(jnp.sum, np.zeros(2), (), method, bounds=(None, 1))
    assert (crossed.status, falling.status) == (nsjax.Status.INFEASIBLE, nsjax.Status.UNBOUNDED)


@pytest.mark.parametrize("mu", [0.0, -1.0, np.inf, "small"])
def test_a_bad_parameter_is_named(mu):
    with pytest.raises(ValueError, match="smoothing must be a number"):
        nsjax.InteriorPoint(smoothing=mu)
