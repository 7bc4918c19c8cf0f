"""The exact routes, against formulas, cvxpy and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.isotonic import isotonic_regression

import nsjax
from nsjax import Status
from nsjax.proximal.prox import zero
from nsjax.runtime.staging import staged

WEIGHTS = np.array([2.0, 1.5, 1.5, 0.5, 0.25, 0])
SHIFT = np.array([0.3, -1, 0, 2, 0.5, 0.5])
SIMPLEX = {"equalities": lambda y: y.sum() - 1, "bounds": (0, None)}
ONTO_SIMPLEX = jax.jit(optax.projections.projection_simplex)
ONTO_L1_BALL = jax.jit(optax.projections.projection_l1_ball)


def l1(y):
    return jnp.abs(y).sum()


def sorted_l1(y, weights=WEIGHTS):
    return weights @ jnp.sort(jnp.abs(y))[::-1]


def square(y):
    return y.reshape(2, 3)


def cvx_square(y):
    return cp.reshape(y, (2, 3), order="C")


@st.composite
def points(draw):
    """Half of them have ties and zeros."""
    x = 2 * np.random.default_rng(draw(st.integers(0, 10**6))).normal(size=6)
    return np.round(x) if draw(st.booleans()) else x


def reference(x, cost, limits=lambda y: []):
    y = cp.Variable(x.shape)
    problem = cp.Problem(cp.Minimize(cost(y) + cp.sum_squares(y - x) / 2), limits(y))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return y.value


def assert_exact(found, expected):
    """An interior point is right to half its digits where a multiplier is zero."""
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=3e-5)


TERMS = {
    "2 largest": (lambda y: jax.lax.top_k(y, 2)[0].sum(), lambda y: cp.sum_largest(y, 2)),
    "scaled and shifted": (
        lambda y: jnp.abs(3 * (SHIFT - y))[1:].max() + y[0] + y @ y / 4,
        lambda y: cp.norm_inf(3 * (SHIFT - y)[1:]) + y[0] + cp.sum_squares(y) / 4,
    ),
    "minima of columns": (
        lambda y: -square(y).min(0).sum(),
        lambda y: -cp.sum(cp.min(cvx_square(y), 0)),
    ),
    "longest row": (
        lambda y: jnp.linalg.norm(square(y), axis=1).max(),
        lambda y: cp.max(cp.norm(cvx_square(y), axis=1)),
    ),
    "spectral norm": (
        lambda y: jnp.linalg.norm(square(y), 2),
        lambda y: cp.sigma_max(cvx_square(y)),
    ),
    "fused lasso": (lambda y: l1(jnp.diff(y)) + l1(y) / 2, lambda y: cp.tv(y) + cp.norm1(y) / 2),
    "falls": (
        lambda y: WEIGHTS[1:] @ jax.nn.relu(y[:-1] - y[1:] - SHIFT[1:]),
        lambda y: WEIGHTS[1:] @ cp.pos(y[:-1] - y[1:] - SHIFT[1:]),
    ),
}


@pytest.mark.parametrize("name", TERMS)
@settings(max_examples=8)
@given(x=points(), step=st.sampled_from([0.1, 1.0, 20.0]))
def test_terms(name, x, step):
    fun, cost = TERMS[name]
    found = nsjax.solve_prox(fun, x, step=step)
    assert_exact(found, reference(x, lambda y: step * cost(y)))
    assert found.num_steps == 0


SETS = {
    "simplex by constraints": (
        {"constraints": jnp.negative, "equalities": SIMPLEX["equalities"]},
        lambda y: [y >= 0, cp.sum(y) == 1],
    ),
    "rows on capped simplices": (
        {"equalities": lambda y: square(y).sum(1) - 1, "bounds": (0, 0.5)},
        lambda y: [y >= 0, y <= 0.5, cp.sum(cvx_square(y), 1) == 1],
    ),
    "weighted L1 ball": (
        {"constraints": lambda y: WEIGHTS @ jnp.abs(y - SHIFT) - 2},
        lambda y: [WEIGHTS @ cp.abs(y - SHIFT) <= 2],
    ),
    "box": (
        {"constraints": [lambda y: jnp.abs(2 * y[:4] - 1) - 1, lambda y: 1 - 3 * y[2:]]},
        lambda y: [cp.abs(2 * y[:4] - 1) <= 1, 3 * y[2:] >= 1],
    ),
    "increasing": ({"constraints": lambda y: -jnp.diff(y)}, lambda y: [cp.diff(y) >= 0]),
}


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=8)
@given(x=points())
def test_sets(name, x):
    limits, model = SETS[name]
    found = nsjax.solve_prox(zero, x, **limits)
    assert_exact(found, reference(x, lambda y: 0, model))
    assert found.info["violation"] < 1e-14


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, 1e-2, 1.0, 1e6]))
def test_the_simplex_and_the_l1_ball_agree_with_optax(seed, scale):
    x = scale * np.random.default_rng(seed).normal(size=300)
    for found, expected in [
        (nsjax.project(x, **SIMPLEX), ONTO_SIMPLEX(x)),
        (nsjax.project(x, lambda y: l1(y) - 1), ONTO_L1_BALL(x)),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-14 * max(scale, 1))
        np.testing.assert_array_equal(found == 0, expected == 0)


@given(seed=st.integers(0, 10**6), step=st.sampled_from([0.01, 0.5, 3.0]))
def test_sorted_l1_has_exact_zeros_and_ties(seed, step):
    rng = np.random.default_rng(seed)
    x, weights = np.round(rng.normal(size=200), 2), np.sort(rng.random(200))[::-1]
    order, expected = np.argsort(-np.abs(x)), np.empty(200)
    expected[order] = isotonic_regression(abs(x[order]) - step * weights, y_min=0, increasing=False)
    found = np.asarray(nsjax.prox(sorted_l1, x, (weights,), step))
    np.testing.assert_allclose(found, np.sign(x) * expected, atol=1e-14)
    assert len(np.unique(np.abs(found))) == len(np.unique(expected))


def test_single_precision(float32):
    x = np.random.default_rng(0).normal(size=5000).astype(np.float32)
    found = np.asarray(nsjax.prox(lambda y: l1(jnp.diff(y)), x, step=5.0), np.float64)
    multipliers, jumps = np.cumsum(found - x)[:-1] / 5, np.sign(np.diff(found))
    assert (
        np.abs(multipliers).max() < 1.001 and np.abs(multipliers - jumps)[jumps != 0].max() < 1e-3
    )
    expected = ONTO_SIMPLEX(x)
    np.testing.assert_allclose(nsjax.project(x, **SIMPLEX), expected, atol=1e-6)


def nuclear(y, weight):
    return weight * jnp.linalg.norm(y.reshape(4, 3), "nuc")


LOW_RANK = np.outer([1, 2, -1, 0.5], [1, -1, 2]).ravel()
DIFFERENTIATED = {
    "sorted": (lambda z: nsjax.prox(sorted_l1, z[:6], (z[6:],)), [3, -3.1, 0, 0, 1.9, 5, *WEIGHTS]),
    "largest": (lambda z: nsjax.prox(jnp.max, z[:5], step=z[5]), [3, 2.8, 0, 0, 1, 1.0]),
    "low rank": (lambda z: nsjax.prox(nuclear, z[:12], (z[12],)), [*LOW_RANK, 0.7]),
    "repeated": (lambda z: nsjax.prox(nuclear, z[:12], (z[12],)), [*np.eye(4, 3).ravel(), 0.7]),
    "simplex": (
        lambda z: nsjax.project(z[:4], (), lambda y: y.sum() - z[4], (z[5], None)),
        [1, 0.8, -1, 0, 1.5, 0.1],
    ),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_match_differences(name):
    point, z = DIFFERENTIATED[name]
    z = np.array(z, float)
    shifted = [np.subtract(point(z + h), point(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))]
    np.testing.assert_allclose(staged(jax.jacrev(point))(z), np.transpose(shifted), atol=1e-7)


def test_a_ball_from_far_away():
    found = nsjax.project([3e9, 4e9], lambda y: y @ y - 1)
    np.testing.assert_allclose(found, [0.6, 0.8], rtol=1e-14)


def test_the_semidefinite_cone():
    x = np.random.default_rng(0).normal(size=(4, 4))
    values, vectors = np.linalg.eigh((x + x.T) / 2)
    found = nsjax.project(x, lambda y: -jnp.linalg.eigvalsh(y)[0])
    expected = vectors * np.maximum(values, 0) @ vectors.T + (x - x.T) / 2
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_complex_variables():
    z = np.array([3 + 4j, 0.3j])
    found = nsjax.prox(l1, z)
    np.testing.assert_allclose(found, [2.4 + 3.2j, 0], atol=1e-15)
    assert found[1] == 0
    np.testing.assert_allclose(nsjax.project(z, lambda z: abs(z) - 1), [0.6 + 0.8j, 0.3j])


def test_an_infinite_value_is_a_constraint_or_a_failure():
    found = nsjax.solve_prox(lambda y: jnp.where(y @ y <= 1, 0, jnp.inf), [3, 4])
    np.testing.assert_allclose([*found.x, found.value], [0.6, 0.8, 8])
    positive = nsjax.prox(lambda y: jnp.where(jnp.any(y < 0), jnp.inf, y.sum()), [3, -4])
    assert positive.tolist() == [2, 0]
    gapped = nsjax.prox(lambda y: jnp.where((y <= 1) | (y >= 9), 0, jnp.inf).sum(), [3, 6])
    assert gapped.tolist() == [1, 9]
    with pytest.raises(RuntimeError, match="`constraints`"):
        nsjax.prox(lambda y: jnp.where((y.prod() < 1) | (y.sum() > 9), 0, jnp.inf), [3, 4])


def test_an_empty_set_is_reported_for_its_member_of_a_batch():
    def solve(cap):
        return nsjax.solve_prox(l1, SHIFT, equalities=SIMPLEX["equalities"], bounds=(0, cap))

    found = jax.vmap(solve)(np.array([0.1, 1 / 6, 1, -1]))
    endings = [Status.INFEASIBLE, Status.SUCCESS, Status.SUCCESS, Status.INVALID_INPUT]
    assert found.status.tolist() == endings
    np.testing.assert_allclose(found.x[1], 1 / 6)


def test_the_envelope_of_a_set_is_half_the_squared_distance():
    def distance(x, radius):
        return nsjax.moreau_envelope(lambda y: 0.0, constraints=lambda y: y @ y - radius**2)(x)

    value, slopes = jax.jit(jax.value_and_grad(distance, (0, 1)))(np.array([3.0, 4.0]), 1.0)
    np.testing.assert_allclose([value, *slopes[0], slopes[1]], [8, 2.4, 3.2, -4])


def test_projection_and_the_group_lasso_in_a_chain():
    params = {"bias": jnp.ones(2), "kernel": jnp.array([[3.0, 0.3], [4.0, 0.4]])}

    def columns(params):
        return jnp.linalg.norm(params["kernel"], axis=0)

    for link, expected in [
        (nsjax.optim.proximal(lambda p: columns(p).sum(), 1.0), [[2.4, 0], [3.2, 0]]),
        (nsjax.optim.projection(lambda p, cap: columns(p) - cap), [[0.6, 0.3], [0.8, 0.4]]),
    ]:
        updates, _ = link.update(optax.tree.zeros_like(params), link.init(params), params, cap=1.0)
        np.testing.assert_allclose(params["kernel"] + updates["kernel"], expected, atol=1e-14)
        assert not updates["bias"].any()
