import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsjax
from nsjax import Status
from nsjax.calculus.program import trace_objective
from nsjax.runtime.staging import staged
from nsjax.structure.blocks import of_lengths
from nsjax.structure.separable import read_separable

RNG = np.random.default_rng(0)
W, A, B = RNG.uniform(0, 2, 6), RNG.normal(size=(9, 6)), RNG.normal(size=9)
GROUPS = np.array([[0, 3], [1, 4], [2, 5]])


def soft(x, t):
    return x - np.clip(x, -t, t)


def shrunk(x, t):
    return x * (1 - t / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), t))


def simplex(x):
    ranked = np.sort(x)[::-1]
    return np.maximum(x - np.max((np.cumsum(ranked) - 1) / np.arange(1, len(x) + 1)), 0)


def l1(y):
    return jnp.abs(y).sum()


def variation(y):
    return l1(jnp.diff(y))


CLOSED_FORMS = {
    "l1": (l1, soft),
    "weighted l1": (lambda y: W @ jnp.abs(y), lambda x, t: soft(x, t * W)),
    "shifted l1": (lambda y: l1(y - W), lambda x, t: W + soft(x - W, t)),
    "elastic net": (lambda y: l1(y) + y @ y, lambda x, t: soft(x, t) / (1 + 2 * t)),
    "huber": (
        lambda y: optax.huber_loss(y).sum(),
        lambda x, t: x - t * np.clip(x / (1 + t), -1, 1),
    ),
    "hinge": (lambda y: jax.nn.relu(1 - y).sum(), lambda x, t: x + np.clip(1 - x, 0, t)),
    "2-norm": (jnp.linalg.norm, shrunk),
    "group lasso": (
        lambda y: jnp.linalg.norm(y.reshape(3, 2), axis=1).sum(),
        lambda x, t: shrunk(x.reshape(3, 2), t).ravel(),
    ),
    "sparse group lasso": (
        lambda y: jnp.linalg.norm(y.reshape(3, 2), axis=1).sum() + l1(y) / 2,
        lambda x, t: shrunk(soft(x, t / 2).reshape(3, 2), t).ravel(),
    ),
    "groups by index": (
        lambda y: sum(jnp.sqrt(jnp.sum(y[group] ** 2)) for group in GROUPS),
        lambda x, t: shrunk(x[GROUPS], t).T.ravel(),
    ),
    "max": (jnp.max, lambda x, t: x - t * simplex(x / t)),
    "infinity norm": (
        lambda y: jnp.abs(y).max(),
        lambda x, t: (x - t * np.sign(x) * simplex(np.abs(x) / t)) * (np.abs(x).sum() > t),
    ),
    "quadratic": (
        lambda y: jnp.sum((A @ y) ** 2) / 2,
        lambda x, t: np.linalg.solve(np.eye(6) + t * A.T @ A, x),
    ),
    "maxima of blocks": (
        lambda y: y[:2].max() + y[2:].max(),
        lambda x, t: x - t * np.append(simplex(x[:2] / t), simplex(x[2:] / t)),
    ),
}
points = st.integers(0, 10**6).map(lambda seed: np.random.default_rng(seed).normal(size=6) * 2)


@pytest.mark.parametrize("case", CLOSED_FORMS)
@given(x=points, step=st.sampled_from([0.01, 0.7, 3.0, 30.0]))
def test_closed_forms(case, x, step):
    fun, formula = CLOSED_FORMS[case]
    found, expected = np.asarray(nsjax.prox(fun, x, step=step)), formula(x, step)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert np.all(found[expected == 0] == 0)


@pytest.mark.parametrize(
    ("fun", "model", "shape"),
    [
        (variation, cp.tv, (6,)),
        (lambda y: l1(A @ y - B), lambda y: cp.norm1(A @ y - B), (6,)),
    ],
)
def test_against_an_interior_point_solver(fun, model, shape):
    x, y = 3 * RNG.normal(size=shape), cp.Variable(shape)
    problem = cp.Problem(cp.Minimize(model(y) + cp.sum_squares(y - x) / 2))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    np.testing.assert_allclose(nsjax.prox(fun, x), y.value, atol=1e-7)


def test_nuclear_norm():
    x = RNG.normal(size=(4, 3))
    left, values, right = np.linalg.svd(x, full_matrices=False)
    found = nsjax.prox(lambda y: jnp.linalg.norm(y, "nuc"), x, step=values[1])
    np.testing.assert_allclose(found, left * soft(values, values[1]) @ right, atol=1e-12)


@pytest.mark.parametrize(
    ("fun", "is_separable", "labels"),
    [
        (lambda y: l1(y) + y @ y, True, None),
        (lambda y: l1(y) ** 2, False, None),
        (variation, False, None),
        (lambda y: jnp.linalg.norm(y[:3]) + l1(y[3]) + y @ y, False, [0, 0, 0, 1]),
        (lambda y: jnp.linalg.norm(y[:3]) + l1(y), False, None),
        (lambda y: jnp.linalg.norm(y[:3]) + jnp.linalg.norm(y[2:]), False, None),
        (lambda y: jnp.linalg.norm(W[:4] * y), False, None),
        (lambda y: l1(y[:2] + y[2:]), False, None),
        (lambda y: jnp.any(y.reshape(2, 2) != 0, axis=0).sum(dtype=float), False, [0, 1, 0, 1]),
        (lambda y: jnp.all(y.reshape(2, 2) != 0, axis=0).sum(dtype=float), False, None),
    ],
)
def test_the_blocks_that_are_read(fun, is_separable, labels):
    program, x = trace_objective(fun, np.zeros(4)), np.zeros(4)
    assert (jax.eval_shape(lambda: read_separable(program, x)) is not None) == is_separable
    found = jax.eval_shape(lambda: of_lengths(program, x))
    assert is_separable or (found and found[0].labels.tolist()) == labels


def test_pytrees_metrics_and_bounds():
    def fun(y):
        return jnp.abs(y[0]) + 2 * jnp.abs(y[1])

    assert nsjax.prox(fun, (3, -3)) == (2, -1)
    assert nsjax.prox(fun, (3, -3), metric=(2, 4), bounds=(-1.5, None)) == (2.5, -1.5)
    dense = np.array([[2.0, 1], [1, 2]])
    expected = np.array([3, -3]) - np.linalg.solve(dense, [1, -2])
    np.testing.assert_allclose(nsjax.prox(fun, (3, -3), metric=dense), expected, atol=1e-12)


def test_a_domain_with_an_edge():
    x = np.array([-3.0, 0.0, 2.0])
    found = nsjax.prox(lambda y: -jnp.log(y).sum(), x, bounds=(0, None))
    np.testing.assert_allclose(found, (x + np.sqrt(x**2 + 4)) / 2, rtol=1e-13)


def test_failure_is_loud():
    x = np.array([1.0, np.nan, 3, 4, 5, 6])
    with pytest.raises(RuntimeError, match="NaN"):
        nsjax.prox(l1, x, step=1.0)
    assert np.all(np.isnan(jax.jit(lambda x: nsjax.prox(l1, x))(x)))
    assert jax.jit(lambda t: nsjax.solve_prox(l1, W, step=t).status)(-1.0) == Status.INVALID_INPUT
    for bad in ({"step": 0}, {"metric": -W}, {"metric": np.ones((6, 6)) - np.eye(6)}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            nsjax.prox(l1, W, **bad)


@pytest.mark.parametrize(
    "fun",
    [
        lambda y, a: a * l1(y - a) + y @ y,
        lambda y, a: a * jnp.linalg.norm(y.reshape(3, 2), axis=1).sum(),
        lambda y, a: a * variation(y),
    ],
    ids=["coordinates", "radial", "general"],
)
def test_derivatives_match_differences(fun):
    def point(z):
        return nsjax.prox(fun, z[:6], (z[6],), z[7])

    z = np.array([3.1, 2.9, 0.4, -0.2, -4, 2.2, 0.9, 1.1])
    shifted = [np.subtract(point(z + h), point(z - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(staged(jax.jacrev(point))(z), np.transpose(shifted), atol=1e-7)


def test_the_envelope_of_abs_is_one_sided():
    huber = nsjax.moreau_envelope(jnp.abs)
    for x, direction, expected in [(1, 1.0, 0), (1, -1.0, 1), (0.3, 2.0, 4), (-1, 1.0, 1)]:
        assert nsjax.dini_second_derivative(huber, x, direction) == pytest.approx(expected)
    assert jax.vmap(jax.hessian(huber))(np.array([0.5, 2])).tolist() == [1, 0]


def test_the_envelope_moves_with_its_parameters():
    def envelope(x, a, step):
        return nsjax.moreau_envelope(lambda y, a: jnp.abs(y - a), step)(x, a)

    found = jax.jit(jax.grad(envelope, (0, 1, 2)))(1.0, 0.5, 2.0)
    np.testing.assert_allclose(found, [0.25, -0.25, -1 / 32], atol=1e-14)


ENVELOPE = jax.jit(jax.value_and_grad(nsjax.moreau_envelope(variation, metric=W)))


@given(points, points)
def test_the_papers_inequalities(first, second):
    (_, g1), (_, g2) = ENVELOPE(first), ENVELOPE(second)
    change, apart = np.asarray(g1 - g2), first - second
    moved = apart - change / W
    assert change @ change <= W.max() * change @ apart + 1e-12  # (3.3)
    assert moved @ (W * moved) <= (W * apart) @ moved + 1e-12  # (3.6)


@given(points, st.booleans())
def test_lemma_3_1(x, flat):
    x = np.full(6, x[0]) if flat else x
    value, gradient = ENVELOPE(x)
    assert (np.abs(gradient).max() < 1e-12) == flat
    assert (abs(value - np.abs(np.diff(x)).sum()) < 1e-12) == flat
