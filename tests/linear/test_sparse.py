"""The sparse factorisation inside a solve, against HiGHS, differences and the dense one."""

import concurrent.futures
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import nsjax
from nsjax import Status
from nsjax.linear import host, newton
from nsjax.linear.colouring import colour, colour_symmetric
from nsjax.linear.ordering import dense_ordering
from nsjax.linear.sparse import sparse_ordering
from nsjax.runtime.staging import staged
from nsjax.structure.dependence import Dependence
from nsjax.structure.lifted import Rows
from nsjax.structure.sparsity import Sparsity

NODES, RNG = 500, np.random.default_rng(0)
# A random tree with a few more edges has no narrow band.
HEADS = np.append(np.arange(1, NODES), RNG.integers(1, NODES, 60))
TAILS = RNG.integers(0, HEADS)
COSTS, DEMANDS = RNG.uniform(1, 2, len(HEADS)), RNG.normal(size=NODES)
DEMANDS -= DEMANDS.mean()
SIGNAL = RNG.normal(size=NODES)


def flow(costs, demands, limit=100.0):
    def balance(x, costs, demands):
        return demands.at[HEADS].add(-x).at[TAILS].add(x)

    x0, args = jnp.zeros_like(costs), (jnp.asarray(costs), jnp.asarray(demands))
    method, bounds = nsjax.InteriorPoint(), (-limit, limit)
    return nsjax.minimize(lambda x, c, _: c @ abs(x), x0, args, method, (), balance, bounds)


def by_highs(costs):
    edges, ones = np.arange(len(HEADS)), np.ones(len(HEADS))
    matrix = sparse.csr_array((np.r_[ones, -ones], (np.r_[HEADS, TAILS], np.r_[edges, edges])))
    both = sparse.hstack([matrix, -matrix])
    return optimize.linprog(np.tile(costs, 2), A_eq=both, b_eq=DEMANDS, bounds=(0, 100)).fun


def roughness(x, signal):
    return jnp.sum((x - signal) ** 2) + jnp.abs(x[HEADS] - x[TAILS]).sum() / 4


def smoothed(signal):
    return nsjax.minimize(roughness, jnp.zeros_like(signal), (signal,), nsjax.InteriorPoint())


def test_explain_names_the_choice():
    report = nsjax.explain(roughness, np.zeros(NODES), (SIGNAL,))
    assert report.factorisation.startswith("sparse, with a factor of")


def test_a_flow_with_a_redundant_balance_from_several_threads():
    costs = [COSTS**power for power in (1, 2, 3)]
    found = [flow(costs[0], DEMANDS)]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        found += pool.map(lambda c: flow(c, DEMANDS), costs)
    assert all(solution.success for solution in found)
    np.testing.assert_array_equal(found[0].x, found[1].x)
    np.testing.assert_allclose([s.value for s in found[1:]], list(map(by_highs, costs)), rtol=1e-9)


def test_failures_are_statuses():
    assert flow(COSTS, DEMANDS + 1).status == Status.INFEASIBLE
    assert flow(COSTS, DEMANDS, 0.01).status == Status.INFEASIBLE
    assert flow(COSTS, DEMANDS * np.nan).status == Status.NON_FINITE


def test_single_precision(float32):
    found = flow(np.float32(COSTS), np.float32(DEMANDS))
    assert found.success and found.value == pytest.approx(by_highs(COSTS), rel=1e-4)


def test_the_inertia_leads_off_a_saddle_point():
    """Zero is stationary, and the least value has opposite signs at the ends of each tree edge."""
    heads, tails = HEADS[: NODES - 1], TAILS[: NODES - 1]
    found = nsjax.minimize(lambda x: x[heads] @ x[tails], np.zeros(NODES), bounds=(-1, 1))
    assert found.success and found.value < -0.8 * len(heads)


def test_a_gradient_matches_differences():
    def loss(signal):
        return jnp.sin(smoothed(signal).x).sum()

    along = RNG.normal(size=NODES)
    slope = (loss(SIGNAL + 1e-7 * along) - loss(SIGNAL - 1e-7 * along)) / 2e-7
    assert staged(jax.grad(loss))(SIGNAL) @ along == pytest.approx(float(slope), rel=1e-6)


def test_a_compiled_batch_calls_the_host_and_its_export_does_not():
    size = 30
    matrix = RNG.normal(size=(size, size)) * (RNG.random((size, size)) < 0.1)
    rows, zero = Rows(0, 0, size, 0, 0, 0, (), ()), jnp.zeros(())
    pattern = Dependence(np.arange(size), sparse.csr_array(matrix != 0))
    sparsity = Sparsity(pattern, sparse.csr_array((size, size), dtype=bool))
    ordering = sparse_ordering(sparsity, pattern, rows, dense_ordering(size, rows), np.inf)

    @jax.jit
    @jax.vmap
    def solve(force):
        jacobian = ordering.jacobian(lambda v: force[0] * matrix @ v, force, size)
        system = newton.System(None, jacobian, jnp.ones(size), jnp.ones(size), zero)
        return newton.solve(system, newton.factorise(system, zero + 1), force, 0 * force, 3, 0)[0]

    forces = RNG.normal(size=(3, size)) * np.array([[1], [np.nan], [1]])
    expected = [np.linalg.solve(np.eye(size) + f[0] ** 2 * matrix.T @ matrix, f) for f in forces]
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(forces)
    assert "callback" in solve.lower(forces).as_text() and "callback" not in exported.mlir_module()
    for function in (solve, exported.call):
        np.testing.assert_allclose(function(forces), expected, atol=1e-12)


def test_a_zero_pivot_fails_and_the_factors_go_with_their_pattern():
    matrix, zero = host.analyse(np.array([0]), np.array([1]), 1, 2, np.inf), np.zeros(())
    verdicts = [matrix.factorise(np.array(d), np.ones(1), zero) for d in ([1.0, 1], [1.0, -1]) * 2]
    assert verdicts == [0, 1, 0, 1]
    kept = len(host._cache.idle)
    del matrix
    gc.collect()
    assert len(host._cache.idle) < kept


def test_a_bound_is_eliminated_before_its_variable():
    """Each variable is in every dense row, and has no curvature but that of its bound."""
    rng, size, count = np.random.default_rng(0), 400, 2
    slopes = np.vstack([rng.uniform(1, 2, (count, size)), np.eye(size)])
    rows, columns = slopes.nonzero()
    matrix = host.analyse(columns, size + rows, size, 2 * size + count, np.inf)
    diagonal = np.concatenate([np.zeros(size), np.full(count, -1e-8), -rng.uniform(1, 2, size)])
    whole = np.diag(diagonal)
    whole[size:, :size], whole[:size, size:] = slopes, slopes.T
    values, right = (diagonal, slopes[rows, columns], np.zeros(())), rng.normal(size=len(whole))
    assert matrix.factorise(*values) == 1
    found = matrix.solve(0.0, *values, diagonal, right, 1, np.zeros(0))
    np.testing.assert_allclose(found, np.linalg.solve(whole, right), atol=1e-9)


def test_a_hopeless_pattern_is_given_up_early():
    first, second = np.sort(RNG.integers(0, 100_000, (2, 400_000)), 0)
    assert host.analyse(first, second + 1, 100_001, 100_001, 1e9) is None


@given(st.integers(0, 10**6))
def test_few_products_recover_a_matrix_with_dense_rows_and_columns(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(200, 200)) * (rng.random((200, 200)) < 0.005)
    matrix[rng.integers(200, size=rng.integers(3))] = 1.0
    matrix[:, rng.integers(200, size=rng.integers(3))] = 2.0
    for find, given_matrix in ((colour, matrix), (colour_symmetric, matrix + matrix.T)):
        places = tuple(np.indices(matrix.shape).reshape(2, -1))
        columns, rows, sources = find(sparse.csr_array(given_matrix != 0), *places)
        found = [given_matrix @ (columns == k) for k in range(columns.max() + 1)]
        found += [(rows == k) @ given_matrix for k in range(rows.max(initial=-1) + 1)]
        assert len(found) < 30
        np.testing.assert_array_equal(np.append(found, 0)[sources], given_matrix[places])


def test_many_small_cones_keep_their_accuracy():
    image = np.add.outer(np.arange(24) > 9, np.arange(24) > 13) / 2
    image = image + 0.1 * np.random.default_rng(0).normal(size=image.shape)

    def denoising(u):
        slopes = jnp.hypot(jnp.diff(u, axis=0)[:, 1:], jnp.diff(u)[1:])
        return jnp.sum((u - image) ** 2) / 2 + 0.3 * slopes.sum()

    assert nsjax.explain(denoising, image).factorisation.startswith("sparse")
    found = nsjax.minimize(denoising, image, method=nsjax.InteriorPoint())
    assert found.success and found.num_steps < 30
