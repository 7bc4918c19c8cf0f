"""Near misses of the patterns that the exact routes read, against formulas and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsjax
from nsjax import Status
from nsjax.proximal.prox import zero

pytestmark = pytest.mark.filterwarnings("error::nsjax.structure.audit.MisreadWarning")

X = np.array([3.0, -4.0, 0.5, 2.0, -1.0, 1.5])


def by_cvxpy(x, cost):
    y = cp.Variable(x.shape)
    problem = cp.Problem(cp.Minimize(cost(y) + cp.sum_squares(y - x) / 2))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return y.value


def test_a_norm_of_unequally_scaled_variables():
    found = nsjax.prox(lambda y: jnp.linalg.norm(jnp.stack([y[0], 3 * y[1]])), [3, 4])
    np.testing.assert_allclose(found, [2.493, 1.414], atol=1e-3)


UNEQUAL = {
    "joined": (lambda y: jnp.concatenate([y[:2], 3 * y[2:]]), np.diag([1, 1, 3, 3, 3, 3])),
    "repeated": (lambda y: y[np.array([0, 0, 1, 2])], np.eye(6)[[0, 0, 1, 2]]),
    "paired": (lambda y: y[:3] + y[3:], np.hstack([np.eye(3), np.eye(3)])),
}


@pytest.mark.parametrize("name", UNEQUAL)
def test_a_function_of_such_a_norm_is_not_radial(name):
    function, matrix = UNEQUAL[name]
    found = nsjax.prox(lambda y: jnp.exp(jnp.linalg.norm(function(y)) / 4), X)
    expected = by_cvxpy(X, lambda y: cp.exp(cp.norm(matrix @ y) / 4))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    "outside",
    [lambda y: 1 - abs(y), lambda y: -1.0 * abs(y) + 1, lambda y: (abs(y) - 1) / -2.0],
    ids=["stated", "a factor", "a divisor"],
)
def test_an_absolute_value_that_is_bounded_from_below(outside):
    np.testing.assert_allclose(nsjax.project([0.3, -2, 5], outside), [1, -2, 5], atol=1e-8)


def test_under_jit_such_a_bound_is_met_or_not_claimed():
    def solve(x, factor):
        return nsjax.solve_prox(zero, x, constraints=lambda y: factor * (abs(y) - 1))

    found = jax.vmap(solve, (None, 0))(np.array([0.3, -2, 5]), np.array([1.0, -1.0, 0.0]))
    assert found.status.tolist() == [Status.SUCCESS, Status.ROUNDING, Status.SUCCESS]
    np.testing.assert_allclose(np.asarray(found.x)[::2], [[0.3, -1, 1], [0.3, -2, 5]])


def test_bounds_that_cross_by_rounding_leave_a_point():
    found = nsjax.solve_prox(
        zero, [1.0], constraints=[lambda y: y - 0.1, lambda y: 0.1 * 3 - 3 * y]
    )
    assert found.success and found.x[0] == pytest.approx(0.1)


def test_a_concave_kink_beside_a_bound():
    found = nsjax.prox(lambda y: -abs(y).sum(), [0.1], bounds=(None, -0.5))
    np.testing.assert_allclose(found, [-0.9])


def bent(y, weights, gain, shift):
    return weights @ jnp.abs(gain * y - shift)


@given(seed=st.integers(0, 10**6))
def test_kinks_of_either_sign_within_bounds_have_their_global_minimum(seed):
    rng = np.random.default_rng(seed)
    x, weights, shift, metric = *rng.normal(size=(3, 20)), rng.uniform(0.5, 2, 20)
    gain, (lower, upper) = rng.normal(), np.sort(2 * rng.normal(size=(2, 20)), 0)
    found = nsjax.prox(bent, x, (weights, gain, shift), 1.0, metric, (lower, upper))
    options = [x - weights * gain / metric, x + weights * gain / metric, shift / gain]
    options = np.clip(options, lower, upper)
    costs = weights * np.abs(gain * options - shift) + metric * (options - x) ** 2 / 2
    np.testing.assert_allclose(found, options[costs.argmin(0), np.arange(20)], atol=1e-12)


MATRICES = {
    "by columns": lambda y: y.ravel(order="F").reshape(2, 3),
    "transposed": lambda y: y.T,
    "of another shape": lambda y: y.reshape(3, 2),
}


@pytest.mark.parametrize("name", MATRICES)
def test_singular_values_of_a_rearranged_matrix(name):
    arrange, x = MATRICES[name], X.reshape(2, 3)
    found = nsjax.prox(lambda y: jnp.sum(jnp.linalg.svdvals(arrange(y)) ** 3) / 3, x)
    left, values, right = np.linalg.svd(arrange(x), full_matrices=False)
    expected = left * (np.sqrt(1 + 4 * values) - 1) / 2 @ right
    np.testing.assert_allclose(arrange(np.asarray(found)), expected, atol=1e-12)


def test_eigenvalues_of_one_triangle():
    def largest(y):
        return jnp.linalg.eigvalsh(y / 2, UPLO="L", symmetrize_input=False)[-1]

    x = np.array([[0.0, 5.0], [3.0, 0.0]])
    lower = lambda y: cp.bmat([[y[0, 0], y[1, 0]], [y[1, 0], y[1, 1]]])  # noqa: E731
    expected = by_cvxpy(x, lambda y: cp.lambda_max(lower(y)) / 2)
    np.testing.assert_allclose(nsjax.prox(largest, x), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_cast_to_a_narrower_float_does_not_round_the_result(dtype):
    x = np.array([100.3, -0.2, -7.77])
    found = nsjax.prox(lambda y: jnp.abs(y.astype(dtype).astype(y.dtype)).sum(), x)
    np.testing.assert_allclose(found, [99.3, 0, -6.77], atol=1e-6)


def test_a_cast_to_integers_is_not_seen_through():
    found = nsjax.solve_prox(lambda y: jnp.sum(y.astype(int).astype(float) ** 2) ** 2, [1.5, 0.5])
    assert not found.success or np.allclose(found.x, [1.5, 0.5])


CHECKED = [
    (lambda y, shift: jnp.abs(y - shift).sum(), {}),
    (lambda y, shift: jnp.abs(jnp.diff(y - shift)).sum(), {}),
    (lambda y, shift: jnp.linalg.norm((y - shift).reshape(-1, 5), axis=1).sum(), {}),
    (zero, {"equalities": lambda y, shift: (y - shift).sum()}),
    (zero, {"constraints": lambda y, shift: jnp.diff(shift - y)}),
    (zero, {"constraints": lambda y, shift: 3 * (y - shift)}),
]


def test_a_distance_whose_square_overflows_is_no_failure(float32):
    assert nsjax.project([1e25, -1e25], bounds=(0, 1)).tolist() == [1, 0]


@given(seed=st.integers(0, 10**6), power=st.integers(-6, 6), offset=st.sampled_from([0, 1e4]))
def test_the_checks_raise_no_false_alarm_in_single_precision(seed, power, offset):
    rng, scale = np.random.default_rng(seed), 10.0**power
    x, shift = (scale * (offset + rng.normal(size=(2, 500)))).astype(np.float32)
    with jax.enable_x64(False):
        for fun, limits in CHECKED:
            found = nsjax.solve_prox(fun, x, (shift,), scale, **limits)
            assert found.success and "an exact prox" in repr(found)


def test_a_multiplier_does_not_certify_the_kink_that_it_makes_in_a_concave_function():
    """Without the constraint it is unbounded. With it, each entry runs to a corner of the ball."""
    shift, x = np.array([0.8, -0.5]), np.array([0.6, -0.7])
    found = nsjax.solve_prox(
        lambda y: jnp.sum(jnp.maximum(y + shift, 0) - y**2 - 1e-3 * jnp.tanh(y)),
        x,
        constraints=lambda y: jnp.abs(y).sum() - 5,
    )
    assert not found.success or np.abs(found.x).sum() == pytest.approx(5)
