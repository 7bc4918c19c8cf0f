import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsjax.core import simplex_qp

SIZE, DIMENSION = 24, 12
solve = jax.jit(simplex_qp.solve)
KINDS = ["random", "shifted", "duplicates", "low rank", "rows scaled", "hilbert", "signs", "zero"]


def instance(kind, seed, offset_scale):
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(SIZE, DIMENSION))
    hilbert = 1 / (np.arange(SIZE)[:, None] + np.arange(DIMENSION) + 1)
    vectors = {
        "random": g,
        "shifted": g + 1,
        "duplicates": g[rng.integers(5, size=SIZE)],
        "low rank": g[:, :3] @ g[:3] + rng.integers(2) * g[3],
        "rows scaled": g * 10.0 ** rng.uniform(-6, 6, (SIZE, 1)),
        "hilbert": hilbert * np.sign(g[:, :1]),
        "signs": np.sign(g) * (np.arange(DIMENSION) < 4),
        "zero": 0 * g,
    }[kind]
    return vectors, offset_scale * rng.uniform(size=SIZE)


def assert_optimal(vectors, offsets, result, eps):
    """The optimality conditions, to the rounding error of each price."""
    weights, vector = np.float64(result.face.weights), np.float64(result.vector)
    lengths = np.linalg.norm(vectors, axis=1)
    typical = weights @ lengths
    assert result.converged
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 10 * eps
    assert np.linalg.norm(weights @ vectors - vector) <= 500 * eps * typical
    prices = vectors @ vector + offsets
    slack = 500 * eps * ((lengths + typical) * typical + offsets + weights @ offsets)
    assert np.all(prices >= weights @ prices - slack)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=300)
@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.sampled_from([0, 1e-12, 1e-4, 1, 100]))
def test_optimality_conditions(dtype, kind, seed, offset_scale):
    vectors, offsets = (a.astype(dtype) for a in instance(kind, seed, offset_scale))
    assert_optimal(vectors, offsets, solve(vectors, offsets), np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "rows scaled"])
@pytest.mark.parametrize("offset_scale", [0, 1])
def test_agrees_with_an_interior_point_solver(kind, offset_scale):
    vectors, offsets = instance(kind, 0, offset_scale)
    w = cp.Variable(SIZE, nonneg=True)
    objective = cp.Minimize(cp.sum_squares(vectors.T @ w) / 2 + offsets @ w)
    expected = cp.Problem(objective, [cp.sum(w) == 1]).solve(solver=cp.CLARABEL)
    weights = np.asarray(solve(vectors, offsets).face.weights)
    assert np.sum((weights @ vectors) ** 2) / 2 + weights @ offsets == pytest.approx(
        expected, abs=1e-7
    )


def test_a_short_vector_among_long_ones_keeps_its_digits():
    vectors = np.array([[1, 1e-12], [-3, 1e-12], [2, 1.0]])
    np.testing.assert_allclose(solve(vectors).vector, [0, 1e-12], atol=1e-15, rtol=1e-9)


@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_warm_starts(kind, seed):
    vectors, offsets = instance(kind, seed, 1)
    valid = np.arange(SIZE) < SIZE // 2
    first = solve(vectors, offsets, valid)
    assert not np.any(first.face.weights[SIZE // 2 :])
    everything = np.ones(SIZE, bool)
    spread = simplex_qp.face_at(jnp.full(SIZE, 1 / SIZE), DIMENSION)
    for start in (first.face, spread):
        result = solve(vectors, offsets[::-1], everything, start)
        assert_optimal(vectors, offsets[::-1], result, 2.3e-16)


def test_a_released_vector_may_change():
    vectors, offsets = instance("random", 1, 1)
    face = solve(vectors, offsets).face
    index = int(np.argmax(face.weights))
    vectors[index] = 3.0
    result = solve(vectors, offsets, np.ones(SIZE, bool), simplex_qp.release(face, index))
    assert_optimal(vectors, offsets, result, 2.3e-16)
