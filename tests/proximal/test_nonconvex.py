"""Proxes that split into one variable, one length or one singular value, against a fine grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.numpy.linalg import matrix_rank, norm, svdvals

import nsjax
from nsjax import Status
from nsjax.calculus.program import trace_objective
from nsjax.core.driver import Controls
from nsjax.proximal.checks import no_worse
from nsjax.proximal.exact import finished
from nsjax.proximal.problem import Options, Proximal
from nsjax.runtime.staging import Policy, compiling, staged

pytestmark = pytest.mark.filterwarnings("error::nsjax.structure.audit.MisreadWarning")


def mcp(y, c, xp=jnp):
    return xp.where(abs(y) <= 3 * c, c * abs(y) - y**2 / 6, 1.5 * c**2)


def scad(y, c, xp=jnp):
    middle = (7.4 * c * abs(y) - y * y - c**2) / 5.4
    return xp.where(abs(y) <= c, c * abs(y), xp.where(abs(y) < 3.7 * c, middle, 2.35 * c**2))


LEVELS = np.array([-1.5, 0.25, 2])
# Each entry's penalty, with a parameter c, in NumPy or in JAX.
PENALTIES = {
    "square root": lambda y, c, xp: xp.sqrt(abs(y)),
    "power": lambda y, c, xp: abs(y) ** (c / (1 + c)),
    "shifted root": lambda y, c, xp: abs((y - c) / 3) ** 0.2,
    "log1p": lambda y, c, xp: xp.log1p(abs(y) / c),
    "capped L1": lambda y, c, xp: xp.minimum(abs(y), c),
    "capped root": lambda y, c, xp: xp.minimum(xp.sqrt(abs(y)), c),
    "capped square": lambda y, c, xp: xp.minimum(y**2, c),
    "MCP": mcp,
    "MCP by a hinge": lambda y, c, xp: 1 - xp.maximum(1 - abs(y) / c, 0) ** 2,
    "SCAD": scad,
    "count": lambda y, c, xp: y != 0,
    "count and elastic net": lambda y, c, xp: c * (abs(y) > 0) + 0.1 * abs(y) + y * y / 9,
    "step": lambda y, c, xp: xp.where(y >= c, 1.0, 0.0),
    "Cauchy": lambda y, c, xp: xp.log(1 + (y / c) ** 2),
    "Geman and McClure": lambda y, c, xp: y**2 / (c**2 + y**2),
    "exponential": lambda y, c, xp: 1 - xp.exp(-abs(y) / c),
    "two wells": lambda y, c, xp: (y**2 - c) ** 2,
    "a ring": lambda y, c, xp: -(y**2) * xp.exp(-(y**2) / c),
    "levels": lambda y, c, xp: c * abs(y[..., None] - LEVELS[(None,) * y.ndim]).min(-1),
    "waves": lambda y, c, xp: xp.cos(5 * y) + c * abs(y) / 5,
}


@functools.cache
def total(name):
    return lambda y, c: PENALTIES[name](y, c, jnp).sum()


def assert_on_grid(name, found, x, c, stiffness, bounds=(-np.inf, np.inf), tolerance=1e-10):
    def cost(y, i=...):
        return PENALTIES[name](y, c, np) + stiffness[i] * (y - x[i]) ** 2 / 2

    reach = np.abs(x).max() + 6
    grid = np.clip(np.append(np.linspace(-reach, reach, 20001), [0, c, *LEVELS]), *bounds)
    points = np.concatenate([np.tile(grid, (len(x), 1)), np.clip(x, *bounds)[:, None]], 1)
    least, found = cost(points, (..., None)).min(1), np.asarray(found, float)
    assert np.all((bounds[0] <= found) & (found <= bounds[1]))
    np.testing.assert_array_less(cost(found), least + tolerance * (1 + np.abs(least)))


def draw(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=24) * 10 ** rng.uniform(-1, 0.7, 24)
    x[0] = 0
    return rng, x, 10 ** rng.uniform(-1.3, 0.5), 10 ** rng.uniform(-2, 1.5)


@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_no_point_of_a_fine_grid_is_better(name, seed):
    _, x, c, step = draw(seed)
    has_grid = name in ("a ring", "levels", "waves")  # which takes long to interpret
    with compiling(Policy.ALWAYS if has_grid else Policy.WHEN_IT_PAYS):
        found = nsjax.prox(total(name), x, (c,), step)
    assert_on_grid(name, found, x, c, np.full(24, 1 / step))


@pytest.mark.parametrize("name", ["square root", "log1p", "SCAD", "count"])
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_nor_with_bounds_and_a_metric_in_single_precision(name, seed):
    rng, x, c, step = draw(seed)
    x, metric = x.astype(np.float32), 10 ** rng.uniform(-1, 1, 24)
    bounds = tuple(np.sort(2 * rng.normal(size=2)).astype(np.float32))
    with jax.enable_x64(False):
        found = nsjax.prox(total(name), x, (c,), step, metric, bounds)
    assert_on_grid(name, found, x, c, metric / step, bounds, 1e-5)


def half(x, step):
    """The formula of Xu, Chang, Xu and Zhang (2012)."""
    size = np.maximum(np.abs(x), limit := 1.5 * step ** (2 / 3))
    angle = np.arccos(step / 4 * (size / 3) ** -1.5)
    return np.where(size > limit, 2 / 3 * x * (1 + np.cos(2 / 3 * (np.pi - angle))), 0)


def firm(x, step, c=1.0):
    """The prox of MCP, for a step below 3."""
    return np.where(abs(x) > 3 * c, x, (x - np.clip(x, -step * c, step * c)) / (1 - step / 3))


def hard(x, step):
    return x * (x**2 > 2 * step)


def root(y):
    return jnp.sqrt(jnp.abs(y)).sum()


X = np.array([[3.0, -0.2, 1.2, 0], [-1.6, 0.1, 2.5, -40], [0.3, 0.2, -0.1, 0.4]])
WEIGHTS = np.linspace(0, 2, 12).reshape(3, 4)
SPELLINGS = {
    "a root": (root, half),
    "a fourth root": (lambda y: ((y * y) ** 0.25).sum(), half),
    "a norm's power": (lambda y: norm(y.ravel(), 0.5) ** 0.5, half),
    "in pieces": (lambda y: root(y.T[:1]) + 12 * jnp.mean(jnp.abs(y[:, 1:]) ** 0.5) * 0.75, half),
    "MCP": (lambda y: mcp(y, 1.0).sum(), firm),
    "MCP by a clip": (lambda y: jnp.sum((z := abs(jnp.clip(y, -3, 3))) - z**2 / 6), firm),
    "count_nonzero": (jnp.count_nonzero, hard),
    "the zero norm": (lambda y: norm(y.ravel(), 0), hard),
    "signs": (lambda y: jnp.abs(jnp.sign(y)).sum(), hard),
    "weights": (lambda y: jnp.vdot(WEIGHTS, y != 0), lambda x, step: hard(x, step * WEIGHTS)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_agree_with_the_formulas(name):
    fun, formula = SPELLINGS[name]
    found, expected = np.asarray(nsjax.prox(fun, X, step=0.9)), formula(X, 0.9)
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert np.all(found[expected == X] == X[expected == X])


def test_a_short_step_moves_a_large_entry_a_little():
    np.testing.assert_allclose(nsjax.prox(root, [100.0], step=1e-6), [99.99999995], rtol=1e-14)
    with jax.enable_x64(False):
        x = np.float32([100, 1, 1e-3, 1e-5, 1e-30, -1e30])
        np.testing.assert_allclose(nsjax.prox(root, x, step=1e-6), half(np.float64(x), 1e-6), 3e-7)


def by_rows(formula):
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    return X * formula(lengths, 1.2) / lengths


def by_spectrum(formula):
    left, values, right = np.linalg.svd(X, full_matrices=False)
    return left * formula(values, 1.2) @ right


REDUCED = {
    "roots of rows": (lambda w: root(norm(w, axis=1)), by_rows(half)),
    "MCP of rows": (lambda w: mcp(norm(w, axis=1), 1.0).sum(), by_rows(firm)),
    "with weight decay": (
        lambda w: root(norm(w, axis=1)) + jnp.sum(w**2) / 1.2,
        by_rows(lambda lengths, step: half(lengths / 3, step / 3)),
    ),
    "nonzero rows": (lambda w: jnp.any(w != 0, axis=1).sum(), by_rows(hard)),
    "nonzero lengths": (lambda w: jnp.count_nonzero((w.T**2).sum(0)), by_rows(hard)),
    "Schatten": (lambda w: jnp.sqrt(svdvals(w)).sum(), by_spectrum(half)),
    "MCP of singular values": (lambda w: mcp(svdvals(w), 1.0).sum(), by_spectrum(firm)),
    "rank": (matrix_rank, by_spectrum(hard)),
    "a stack": (lambda w: jnp.sqrt(svdvals(w[:, None])).sum(), by_rows(half)),
}


@pytest.mark.parametrize("name", REDUCED)
def test_lengths_and_singular_values(name):
    fun, expected = REDUCED[name]
    found = np.asarray(nsjax.prox(fun, X, step=1.2))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert np.all(found[expected == 0] == 0)


def test_a_model_under_vmap_where_one_member_fails():
    def solve(x):
        return nsjax.prox(lambda p: root(p[0]) + jnp.count_nonzero(p[1]), (x, x), step=1.2)

    found = staged(jax.vmap(solve))(X * np.array([[1], [np.nan], [1]]))
    np.testing.assert_allclose(np.array(found)[:, ::2], [half(X[::2], 1.2), hard(X[::2], 1.2)])
    assert np.isnan(np.array(found)[:, 1]).all()


@pytest.mark.parametrize("name", ["shifted root", "SCAD", "count", "step"])
def test_derivatives_match_differences(name):
    def point(z):
        bounds = (z[7], None) if name in ("SCAD", "count") else None
        return nsjax.prox(total(name), z[:5], (z[5],), z[6], bounds=bounds)

    z = np.array([0.3, 1.2, 2.4, 6, -5, 0.8, 0.7, -2])
    shifted = [np.subtract(point(z + h), point(z - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(staged(jax.jacrev(point))(z), np.transpose(shifted), atol=1e-7)


def test_an_objective_without_a_minimum_is_reported():
    for fun in (lambda y: jnp.minimum(-(y**2), 1).sum(), lambda y: -jnp.exp(y).sum()):
        assert nsjax.solve_prox(fun, [0.5, 2.0]).status == Status.UNBOUNDED


@pytest.mark.parametrize(
    ("y", "floor", "kept", "success"),
    [(0.0, 0.0, 100, False), (100 + 1e-9, 0.0, 100, True), (101.0, 101.0, 101, True)],
    ids=["far and worse", "near and worse", "the input is infeasible"],
)
def test_no_success_of_the_general_route_is_worse_than_a_feasible_input(y, floor, kept, success):
    x, y, ends = np.array([100.0]), jnp.array([y]), (np.array([floor]), np.array([np.inf]))
    problem = Proximal(trace_objective(root, x), x, np.array(1e6), ends)
    claimed = finished(
        y, problem.objective(y), jnp.int32(Status.SUCCESS), Options(None, Controls())
    )
    found = staged(no_worse)(problem, claimed)
    assert (found.x[0], found.success) == (kept, success)


@pytest.mark.parametrize(
    ("name", "threshold", "weight"), [("square root", half, 0.1), ("MCP", firm, 1.0)]
)
def test_a_regression_reaches_the_value_of_coordinate_descent(name, threshold, weight):
    rng, c = np.random.default_rng(0), 0.2
    matrix = rng.normal(size=(100, 40))
    matrix /= np.sqrt(np.mean(matrix**2, 0))
    target = matrix[:, :5] @ [3, -2, 1.5, 1, -1] + 0.3 * rng.normal(size=100)
    threshold = functools.partial(threshold, c=c) if name == "MCP" else threshold

    def value(w):
        return np.mean((matrix @ w - target) ** 2) / 2 + weight * PENALTIES[name](w, c, np).sum()

    by_coordinates, w = np.zeros(40), np.zeros(40)
    for j in list(range(40)) * 50:
        pull = matrix[:, j] @ (target - matrix @ by_coordinates) / 100
        by_coordinates[j] = threshold(by_coordinates[j] + pull, weight)
    rate = 100 / np.linalg.norm(matrix, 2) ** 2
    for _ in range(60):
        moved = w + rate * matrix.T @ (target - matrix @ w) / 100
        w = np.asarray(nsjax.prox(total(name), moved, (c,), rate * weight))
    assert value(w) <= value(by_coordinates) + 1e-9
    assert np.count_nonzero(w) == 5
