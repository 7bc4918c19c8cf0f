"""The sets that have a closed form: their spellings, their near misses, and models of them."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.numpy.linalg import eigvalsh, matrix_rank, norm, svdvals

import nsjax
from nsjax import Status
from nsjax.calculus.program import trace
from nsjax.proximal.prox import zero
from nsjax.runtime.staging import staged
from nsjax.structure.limits import read_limit
from nsjax.structure.plain import plainly

pytestmark = pytest.mark.filterwarnings("error::nsjax.structure.audit.MisreadWarning")

RNG = np.random.default_rng(0)
TALL, SQUARE = RNG.normal(size=(2, 6, 4))[0], RNG.normal(size=(4, 4))
EYE, GRAM = np.eye(4), SQUARE @ SQUARE.T + np.eye(4)
count = jnp.count_nonzero


def largest(x, k, sizes=None, axis=-1):
    sizes = np.abs(x) if sizes is None else sizes
    return x * (np.argsort(np.argsort(-sizes, axis, kind="stable"), axis) < k)


def top(x, k):
    return largest(x.ravel(), k).reshape(x.shape)


def with_singular_values(x, change):
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return left * change(values) @ right


def with_eigenvalues(x, lower, upper):
    values, vectors = np.linalg.eigh((x + x.T) / 2)
    return vectors * np.clip(values, lower, upper) @ vectors.T + (x - x.T) / 2


def with_rows(x, lower, upper):
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    return x * np.clip(lengths, lower, upper) / lengths


def polar(x):
    return with_singular_values(x, np.ones_like)


def capped(x, cap=2):
    return with_singular_values(x, lambda s: np.minimum(s, cap))


def at_most(*functions):
    return {"constraints": functions}


def equal(*functions):
    return {"equalities": functions}


ROOT = np.linalg.cholesky(GRAM)
# For each set: a point, its projection, and the spellings.
SETS = {
    "five nonzeros": (
        TALL,
        top(TALL, 5),
        at_most(lambda w: count(w) - 5),
        at_most(lambda w: (w != 0).sum() - 5.5),
        at_most(lambda w: jnp.mean(jnp.abs(w) > 0, dtype=w.dtype) - 5 / 24),
        at_most(lambda w: norm(w.ravel(), 0) / 5 - 1),
        at_most(lambda w: 19 - jnp.sum(w == 0)),
        at_most(lambda w: jnp.where(w != 0, 1.0, 0.0).sum() - 5),
        at_most(lambda w: count(w[:2]) + count(w[2:]) - 5),
        at_most(lambda w: jnp.sort(jnp.abs(w.ravel()))[-6]),
        equal(lambda w: count(w) - 5),
        equal(lambda w: jax.lax.top_k(jnp.abs(w.ravel()), 6)[0][-1]),
    ),
    "two in each row": (TALL, largest(TALL, 2), at_most(lambda w: count(w, axis=1) - 2)),
    "a number for each column": (
        TALL,
        largest(TALL, np.arange(4), axis=0),
        at_most(lambda w: count(w, axis=0) - np.arange(4)),
    ),
    "two rows": (
        TALL,
        largest(TALL, 2, np.linalg.norm(TALL, axis=1, keepdims=True), 0),
        at_most(lambda w: count(norm(w, axis=1)) - 2),
        at_most(lambda w: jnp.any(w != 0, axis=1).sum() - 2),
        at_most(lambda w: jnp.sum(jnp.abs(w).sum(1) > 0) - 2),
    ),
    "five above a cutoff": (
        TALL,
        np.where(top(TALL, 5), TALL, np.clip(TALL, -0.1, 0.1)),
        at_most(lambda w: jnp.sum(jnp.abs(w) > 0.1) - 5),
    ),
    "rank two": (
        TALL,
        with_singular_values(TALL, lambda s: s * (np.arange(4) < 2)),
        at_most(lambda w: matrix_rank(w) - 2),
        at_most(lambda w: count(svdvals(w.T)) - 2),
        at_most(lambda w: jnp.sum(svdvals(w) > 1e-14) - 2),
        at_most(lambda w: jnp.linalg.svd(w)[1][2]),
        at_most(lambda w: svdvals(w)[2:].sum()),
        equal(lambda w: svdvals(w)[2:]),
    ),
    "orthonormal columns": (
        TALL,
        polar(TALL),
        equal(lambda w: w.T @ w - jnp.eye(4)),
        equal(lambda w: EYE - jnp.einsum("ij,ik->jk", w, w)),
        equal(lambda w: jnp.triu(w.T @ w - jnp.eye(4))),
        equal(lambda w: (w.T @ w - jnp.eye(4))[jnp.triu_indices(4)]),
        equal(lambda w: norm(w.T @ w - jnp.eye(4))),
        equal(lambda w: svdvals(w) - 1),
        at_most(lambda w: jnp.mean((w.T @ w - EYE) ** 2)),
    ),
    "orthogonal rows": (TALL.T, 2 * polar(TALL.T), equal(lambda w: w @ w.T / 4 - jnp.eye(4))),
    "another Gram matrix": (TALL, polar(TALL @ ROOT) @ ROOT.T, equal(lambda w: w.T @ w - GRAM)),
    "spectral cap": (
        TALL,
        capped(TALL),
        at_most(lambda w: norm(w, 2) - 2),
        at_most(lambda w: norm(w / 2, 2) ** 2 - 1),
        at_most(lambda w: svdvals(w) - 2),
        at_most(lambda w: -3.0 * (2 - svdvals(w)[0])),
        at_most(lambda w: eigvalsh(w @ w.T).max() - 4),
        equal(lambda w: jax.nn.relu(norm(w, 2) - 2)),
    ),
    "rank and cap": (
        TALL,
        with_singular_values(TALL, lambda s: np.minimum(s, [2, 2, 0, 0])),
        at_most(lambda w: matrix_rank(w) - 2, lambda w: norm(w, 2) - 2),
    ),
    "eigenvalues": (
        SQUARE,
        with_eigenvalues(SQUARE, -0.5, 0.5),
        at_most(lambda w: eigvalsh(w) - 0.5, lambda w: -0.5 - eigvalsh(w).min()),
        at_most(lambda w: jnp.abs(jnp.linalg.eigh(w)[0]).max() - 0.5),
    ),
    "semidefinite": (
        SQUARE,
        with_eigenvalues(SQUARE, 0, None),
        at_most(lambda w: -eigvalsh(0.5 * (w.T + w))),
        at_most(lambda w: -1.0 * eigvalsh((w + w.T) / 2)[0]),
    ),
    "sparse unit rows": (
        TALL,
        with_rows(largest(TALL, 2), 1, 1),
        at_most(lambda w: count(w, axis=1) - 2) | equal(lambda w: norm(w, axis=1) - 1),
    ),
    "complex entries": (
        TALL + 1j * TALL[::-1] ** 2,
        top(TALL + 1j * TALL[::-1] ** 2, 5),
        at_most(lambda z: count(z) - 5),
    ),
    "unit rows": (
        TALL,
        with_rows(TALL, 1, 1),
        equal(lambda w: norm(w, axis=1) - 1),
        equal(lambda w: 1 - jnp.sum(w * w, 1, keepdims=True)),
        equal(lambda w: jnp.einsum("ij,ij->i", w, w) - 1),
        equal(lambda w: jnp.diag(w @ w.T) - 1),
        equal(lambda w: jax.vmap(norm)(w) ** 2 - 1),
    ),
    "rows in a shell": (
        TALL,
        with_rows(TALL, 1.5, 2),
        at_most(lambda w: jnp.abs(norm(w, axis=1) - 1.75) - 0.25),
        at_most(lambda w: norm(w, axis=1).max() - 2, lambda w: 1.5 - norm(w, axis=1)),
    ),
}
SPELLINGS = [(name, i) for name, case in SETS.items() for i in range(len(case) - 2)]


def assert_closed_form(found, expected, atol=1e-12):
    assert found.success and found.num_steps == 0 and "an exact prox" in repr(found)
    for leaf, wanted in zip(*map(jax.tree.leaves, (found.x, expected)), strict=True):
        np.testing.assert_allclose(leaf, wanted, atol=atol)
        assert np.all(np.asarray(leaf)[wanted == 0] == 0)


@pytest.mark.parametrize(("name", "i"), SPELLINGS)
def test_spellings(name, i):
    x, expected, *spellings = SETS[name]
    assert_closed_form(nsjax.solve_prox(zero, x, **spellings[i]), expected)


NEAR_MISSES = {
    "positive entries": (lambda w: jnp.sum(w > 0) - 5.0, False),
    "a weighted count": (lambda w: jnp.sum(TALL * (w != 0)) - 5, False),
    "counts of unequal weight": (lambda w: count(w[:2]) + 2 * count(w[2:]) - 5.0, False),
    "rows without a zero": (lambda w: jnp.all(w != 0, axis=1).sum() - 2.0, False),
    "a count from below": (lambda w: 5.0 - count(w), False),
    "a coarse rank": (lambda w: jnp.sum(svdvals(w) > svdvals(w)[0] / 10) - 2.0, False),
    "a tail that is small": (lambda w: svdvals(w)[2:].sum() - 0.1, False),
    "a Gram matrix from above": (lambda w: w.T @ w - EYE, False),
    "nearly orthonormal": (lambda w: norm(w.T @ w - EYE) - 0.1, False),
    "only orthogonal": (lambda w: jnp.triu(w.T @ w, 1), True),
    "two different factors": (lambda w: w.T @ w[::-1] - EYE, True),
    "a square": (lambda w: w[:4] @ w[:4] - EYE, True),
    "a sum of lengths": (lambda w: norm(w, axis=1).sum() - 1, False),
    "some long row": (lambda w: jnp.exp(norm(w, axis=1)).max() - 9, True),
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_misses_are_not_read(name):
    function, is_equality = NEAR_MISSES[name]
    x, found = TALL.ravel(), []
    program = trace(lambda y: function(y.reshape(6, 4)), x)
    jax.eval_shape(lambda: found.append(read_limit(plainly(program, x), x, is_equality)))
    assert found == [None]


def test_sets_that_are_empty_or_break_an_assumption():
    def status(x, **limits):
        return staged(lambda x, c: nsjax.solve_prox(zero, x, (c,), **limits).status)(x, -1.0)

    assert status(TALL.T, equalities=lambda w, c: w.T @ w - jnp.eye(6)) == Status.INFEASIBLE
    assert status(TALL, constraints=lambda w, c: count(w) - c) == Status.INFEASIBLE
    assert status(TALL, constraints=lambda w, c: svdvals(w) - c) == Status.INFEASIBLE
    assert status(TALL, constraints=lambda w, c: c * norm(w, 2) + 9) == Status.ROUNDING
    assert status(TALL, equalities=lambda w, c: w.T @ w - c * EYE) == Status.ROUNDING
    assert status(0 * TALL, equalities=lambda w, c: count(w) - 1) == Status.ROUNDING
    broken = np.where(top(TALL, 1), np.nan, TALL)
    assert status(broken, constraints=lambda w, c: count(w) - 1) == Status.NON_FINITE


def test_a_count_without_an_exact_route_is_refused():
    with pytest.raises(TypeError, match="no exact route"):
        nsjax.project(TALL, lambda w: count(w) - 3, lambda w: w.sum() - 1)


def at_most_k(y, k):
    return count(y) - k


@given(seed=st.integers(0, 10**6), k=st.integers(0, 400), digits=st.integers(0, 3))
def test_exactly_k_stay_whatever_the_ties(seed, k, digits):
    x = np.round(np.random.default_rng(seed).normal(size=300), digits)
    np.testing.assert_array_equal(nsjax.project(x, at_most_k, args=(np.array(k),)), top(x, k))
    np.testing.assert_array_equal(nsjax.project(x, lambda y: count(y) - 3), top(x, 3))


@given(seed=st.integers(0, 10**6))
def test_a_count_with_a_lasso_a_metric_and_bounds_against_every_support(seed):
    rng = np.random.default_rng(seed)
    x, metric, lower = 2 * rng.normal(size=6), rng.uniform(0.2, 5, 6), -rng.random(6)
    lower[0] = 0.1
    found = nsjax.prox(
        lambda y: jnp.abs(y).sum(), x, (), 0.5, metric, (lower, 2), lambda y: count(y) - 3
    )
    free = np.clip(x - np.clip(x, -0.5 / metric, 0.5 / metric), lower, 2)
    supports = [np.isin(range(6), (0, *s)) for s in itertools.combinations(range(1, 6), 2)]
    best = min((free * s for s in supports), key=lambda y: abs(y).sum() + metric @ (y - x) ** 2)
    np.testing.assert_allclose(found, best, atol=1e-14)


def test_unit_rows_from_zero_and_without_negative_entries():
    x, rows = np.array([[0, 0], [-3, 4], [-2, -1.0]]), lambda w: norm(w, axis=1) - 1
    np.testing.assert_allclose(nsjax.project(x, (), rows)[:2], [[1, 0], [-0.6, 0.8]])
    np.testing.assert_allclose(nsjax.project(x, (), rows, (0, None)), [[1, 0], [0, 1], [0, 1]])


def test_each_leaf_of_a_model_has_its_own_set_penalty_metric_and_bounds():
    model = {"a": TALL, "b": TALL + 1, "c": SQUARE, "d": TALL[0], "e": TALL[1], "f": TALL[2]}
    found = nsjax.solve_prox(
        lambda p: jnp.abs(p["d"]).sum() + norm(p["c"], "nuc"),
        model,
        metric=dict.fromkeys(model, 1.0) | {"c": 2.0, "d": np.full(4, 4.0)},
        bounds=(dict.fromkeys(model) | {"e": 0}, None),
        constraints=lambda p: count(p["b"]) - 3,
        equalities=lambda p: p["a"].T @ p["a"] - EYE,
    )
    expected = {
        "a": polar(TALL),
        "b": top(TALL + 1, 3),
        "c": with_singular_values(SQUARE, lambda s: np.maximum(s - 0.5, 0)),
        "d": TALL[0] - np.clip(TALL[0], -0.25, 0.25),
        "e": np.maximum(TALL[1], 0),
        "f": TALL[2],
    }
    assert_closed_form(found, expected)


BOTH = top(np.concatenate([TALL, SQUARE]), 7)
MODELS = {
    "each": (lambda p: jax.tree.map(lambda w: count(w) - 3, p), (top(TALL, 3), top(SQUARE, 3))),
    "stacked": (lambda p: jnp.array([norm(w, 2) for w in p]) - 2, (capped(TALL), capped(SQUARE))),
    "in all": (lambda p: sum(map(count, p)) - 7, (BOTH[:6], BOTH[6:])),
    "raveled": (lambda p: count(jnp.concatenate([w.ravel() for w in p])) - 7, (BOTH[:6], BOTH[6:])),
}


@pytest.mark.parametrize("name", MODELS)
def test_constraints_across_a_model(name):
    limit, expected = MODELS[name]
    assert_closed_form(nsjax.solve_prox(zero, (TALL, SQUARE), constraints=limit), expected)


@pytest.mark.parametrize(
    "name", ["five nonzeros", "rank two", "orthonormal columns", "spectral cap", "unit rows"]
)
def test_derivatives_match_differences(name):
    x, _, limits, *_ = SETS[name]
    direction = np.random.default_rng(1).normal(size=x.shape)
    ends = [nsjax.project(x + h * direction, **limits) for h in (1e-6, -1e-6)]
    jacobian = staged(jax.jacrev(lambda x: nsjax.project(x, **limits)))(x)
    np.testing.assert_allclose(
        np.tensordot(jacobian, direction), np.subtract(*ends) / 2e-6, atol=1e-7
    )


def sparse_groups(w, weights):
    return weights @ norm(w, axis=1) + 0.2 * jnp.abs(w).sum()


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6), spread=st.sampled_from([0.3, 2]), floor=st.sampled_from([0, None])
)
def test_a_group_norm_in_a_diagonal_metric(seed, spread, floor):
    rng, y = np.random.default_rng(seed), cp.Variable((6, 4))
    x, metric = rng.normal(size=(6, 4)), 10 ** rng.uniform(-spread, spread, (6, 4))
    weights = np.array([0, 0.1, 1, 2, 5, 1000])
    cost = weights @ cp.norm(y, axis=1) + 0.2 * cp.sum(cp.abs(y))
    cost += cp.sum(cp.multiply(metric, (y - x) ** 2)) / 2
    problem = cp.Problem(cp.Minimize(cost), [] if floor is None else [y >= 0])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    found = nsjax.solve_prox(sparse_groups, x, (weights,), 1.0, metric, (floor, None))
    assert found.success and found.num_steps == 0 and not found.x[-1].any()
    np.testing.assert_allclose(found.x, y.value, atol=1e-3)
    assert found.value <= problem.value + 1e-8


def test_its_derivative_in_the_point_and_the_metric():
    def point(z):
        return nsjax.prox(lambda w: norm(w.reshape(2, 2), axis=1).sum(), z[:4], metric=z[4:])

    z = np.array([3, -1, 0.1, 0.2, 1, 5, 2, 0.5])
    shifted = [np.subtract(point(z + h), point(z - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(staged(jax.jacrev(point))(z), np.transpose(shifted), atol=1e-7)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_computed_in_single_and_kept(dtype, float32):
    model = {"kernel": jnp.asarray(TALL, dtype), "bias": np.ones(2, np.float32)}
    found = nsjax.project(model, equalities=lambda p: p["kernel"].T @ p["kernel"] - jnp.eye(4))
    assert (found["kernel"].dtype, found["bias"].dtype) == (dtype, np.float32)
    expected = polar(np.asarray(model["kernel"], float))
    np.testing.assert_allclose(
        np.float32(found["kernel"]), expected, rtol=float(jnp.finfo(dtype).eps)
    )

    x = jnp.array([-1, 0.2, 5], dtype)
    bounded = np.float64(nsjax.prox(lambda y: jnp.abs(y).sum(), x, bounds=(1e-8, 0.3)))
    assert bounded.min() >= 1e-8 and 0.297 < bounded.max() <= 0.3
    coupled = nsjax.prox(lambda y: jnp.abs(y.sum()), x)
    assert coupled.dtype == dtype
    np.testing.assert_allclose(np.float32(coupled), [-2, -0.8, 4], atol=0.01)
