"""Ordinary spellings are read and solved, and their near misses are not misread."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy import linalg, stats
from scipy.special import digamma

import nsjax
from nsjax.runtime.staging import staged
from nsjax.structure.lifted import lift
from nsjax.structure.model import trace_model

RNG = np.random.default_rng(3)
N = 9
TARGET, RISING = 2 * RNG.normal(size=N), np.sort(RNG.uniform(0.1, 1, N))
SEEN = np.arange(N) % 4 != 1
DATA = np.where(SEEN, RNG.normal(size=N), np.nan)
ROWS = np.where(SEEN[:, None], RNG.normal(size=(N, N)), np.nan)
IDS, COUNTS = np.array([2, 0, 0, 2, 2, 2, 4, 0, 2]), np.array([0.0, 3, 1, 0, 0, 7, 2, 1, 0])
GROUPS = [np.flatnonzero(group == IDS) for group in (0, 2, 4)]
KNOTS, COSTS = np.array([-9.0, -1, 0, 0.5, 1, 9]), np.array([17.0, 1, 0, 0.25, 0.5, 24.5])
STEPS = np.tril(0.9 ** np.subtract.outer(np.arange(N), np.arange(N)))
eigvalsh, svdvals, relu = jnp.linalg.eigvalsh, jnp.linalg.svdvals, jax.nn.relu


def matrix(x):
    return x.reshape((3, 3), order="C")


def symmetric(x):
    return (matrix(x) + matrix(x).T) / 2


def tariff(x):
    lines = zip(np.diff(COSTS) / np.diff(KNOTS), KNOTS, COSTS, strict=False)
    return cp.sum(cp.maximum(*(cost + slope * (x - knot) for slope, knot, cost in lines)))


def steps(x, count=12):
    """A sum of hinges, by `select`."""
    edges = np.linspace(-2, 2, count - 1)
    lines = [k * x - edges[:k].sum() for k in range(count)]
    return jnp.select([x < edge for edge in edges], lines[:-1], lines[-1]).sum() / count


def rollout(x, reverse=False):
    return lax.scan(lambda s, u: (0.9 * s + u,) * 2, 0.0, x, reverse=reverse)[1]


def queue(x):
    total, waiting = 0, 0
    for i in range(N):
        waiting = cp.pos(waiting + x[i])
        total += waiting**2
    return total


def discounted(x):
    def step(i, carry):
        return 0.9 * carry[0], carry[1] + carry[0] * abs(x[i] - x[i - 1])

    return lax.fori_loop(1, N, step, (1.0, 0.0))[1]


def pinball(x):
    r = x - jnp.quantile(x, 1 / 3)
    return jnp.maximum(r / 3, -2 * r / 3).sum()


# Each is a convex function in jax.numpy and in cvxpy.
CONVEX = {
    "diag": (lambda x: abs(jnp.diag(matrix(x))).sum(), lambda x: cp.norm1(cp.diag(matrix(x)))),
    "nansum": (lambda x: jnp.nansum(abs(x - DATA)), lambda x: cp.norm1(x[SEEN] - DATA[SEEN])),
    "nanmean of rows": (
        lambda x: jnp.nanmean(abs(ROWS @ x - 1)),
        lambda x: cp.norm1(ROWS[SEEN] @ x - 1) / SEEN.sum(),
    ),
    "nanmax": (lambda x: jnp.nanmax(abs(x - DATA)), lambda x: cp.norm_inf(x[SEEN] - DATA[SEEN])),
    "nanstd": (lambda x: jnp.nanstd(x - DATA), lambda x: cp.std(x[SEEN] - DATA[SEEN])),
    "nan_to_num": (
        lambda x: abs(jnp.nan_to_num(x * DATA - 1)).sum(),
        lambda x: cp.norm1(cp.multiply(x[SEEN], DATA[SEEN]) - 1),
    ),
    "mask": (
        lambda x: jnp.sqrt(jnp.where(SEEN, (x - DATA) ** 2, 0).sum()),
        lambda x: cp.norm(x[SEEN] - DATA[SEEN]),
    ),
    "weighted norm": (
        lambda x: jnp.sqrt(RISING @ x**2),
        lambda x: cp.norm(cp.multiply(RISING**0.5, x)),
    ),
    "interp": (lambda x: jnp.interp(x, KNOTS, COSTS).sum(), tariff),
    "concave interp": (lambda x: -jnp.interp(x, KNOTS, -COSTS).sum(), tariff),
    "select": (steps, lambda x: sum(cp.sum(cp.pos(x - e)) for e in np.linspace(-2, 2, 11)) / 12),
    "piecewise": (
        lambda x: jnp.piecewise(x, [x < 0, x > 1], [lambda x: -x, lambda x: x * x - 1, 0.0]).sum(),
        lambda x: cp.sum(cp.neg(x) + cp.pos(cp.pos(x) ** 2 - 1)),
    ),
    "segment_max": (
        lambda x: jax.ops.segment_max(x, IDS // 2, 3).sum(),
        lambda x: sum(cp.max(x[group]) for group in GROUPS),
    ),
    "at max": (
        lambda x: jnp.zeros(4).at[IDS].max(x).sum(),  # one group is dropped, and two are empty
        lambda x: sum(cp.pos(cp.max(x[group])) for group in GROUPS[:2]),
    ),
    "segment norms": (
        lambda x: jnp.sqrt(jax.ops.segment_sum(x**2, IDS, 5)).sum(),
        lambda x: sum(cp.norm(x[group]) for group in GROUPS),
    ),
    "sorted weights": (
        lambda x: jnp.sort(x) @ (RISING - 0.5),
        lambda x: cp.dotsort(x, RISING - 0.5),
    ),
    "weights on a few": (
        lambda x: jnp.sum(RISING[:-4:-1] * lax.top_k(abs(x), 3)[0]),
        lambda x: cp.dotsort(cp.abs(x), RISING[-3:]),
    ),
    "median": (
        lambda x: abs(x - jnp.median(x)).sum(),
        lambda x: cp.sum_largest(x, 4) - cp.sum_smallest(x, 4),
    ),
    "quantile": (pinball, lambda x: cp.sum(x) / 3 - cp.sum_smallest(x, 3)),
    "two eigenvalues": (
        lambda x: eigvalsh(matrix(x))[-2:].sum(),
        lambda x: cp.lambda_sum_largest(symmetric(x), 2),
    ),
    "nuclear norm": (
        lambda x: jnp.linalg.norm(matrix(x)[:2], "nuc"),
        lambda x: cp.normNuc(matrix(x)[:2]),
    ),
    "moduli of eigenvalues": (
        lambda x: abs(eigvalsh(matrix(x))).sum(),
        lambda x: cp.normNuc(symmetric(x)),
    ),
    "rollout": (lambda x: abs(rollout(x)).sum(), lambda x: cp.norm1(STEPS @ x)),
    "backward rollout": (lambda x: abs(rollout(x, True)).max(), lambda x: cp.norm_inf(STEPS.T @ x)),
    "queue": (
        lambda x: lax.scan(lambda q, u: (relu(q + u), relu(q + u) ** 2), 0.0, x)[1].sum(),
        queue,
    ),
    "fori_loop": (discounted, lambda x: 0.9 ** np.arange(N - 1) @ cp.abs(cp.diff(x))),
    "map": (
        lambda x: lax.map(jnp.linalg.norm, matrix(x)).sum(),
        lambda x: cp.mixed_norm(matrix(x), 2, 1),
    ),
}


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


def nearest(atom, weight=0.0, limits=lambda x: []):
    x = cp.Variable(N)
    cost = cp.sum_squares(x - TARGET) / 2 + (weight and weight * atom(x))
    value = cp.Problem(cp.Minimize(cost), limits(x)).solve(solver=cp.CLARABEL)
    return value, x.value


def solved(fun, x0=None, **more):
    x0 = np.zeros(N) if x0 is None else x0
    solution = nsjax.minimize(fun, x0, method=nsjax.InteriorPoint(), **more)
    assert solution.success, solution.status
    return solution


# Tracing the solver takes longer than solving, so several atoms share a problem, a row of x each.
TEAMS = [list(CONVEX)[start : start + 7] for start in range(0, len(CONVEX), 7)]


def terms(names, x):
    return jnp.stack([CONVEX[name][0](row) for name, row in zip(names, x, strict=True)])


@pytest.mark.parametrize("names", TEAMS, ids=", ".join)
def test_atoms_in_the_objective_give_solutions_with_derivatives(names):
    def values(p, x):
        return jax.vmap(distance, (0, None))(x, TARGET + p[0] * RISING) + p[1] * terms(
            names, p[2] * x
        )

    def solve(p):
        start, method = np.zeros((len(names), N)), nsjax.InteriorPoint()
        return nsjax.minimize(lambda x: values(p, x).sum(), start, method=method).x

    point = np.array([0, 0.7, 1])
    expected = [nearest(CONVEX[name][1], 0.7)[0] for name in names]
    np.testing.assert_allclose(jax.jit(values)(point, solve(point)), expected, 1e-7, 1e-7)
    point, step = np.array([0.1, 0.7, 0.9]), 1e-6 * np.array([1.0, -0.6, 0.8])
    change = staged(lambda p, step: jax.jvp(solve, (p,), (step,))[1])(point, step)
    np.testing.assert_allclose(change, (solve(point + step) - solve(point - step)) / 2, atol=1e-10)


@pytest.mark.parametrize("names", TEAMS, ids=", ".join)
def test_atoms_in_constraints(names):
    levels, expected = [], 0
    for atom in (CONVEX[name][1] for name in names):
        levels.append(float(atom(cp.Constant(nearest(atom, 0.4)[1])).value) + 0.01)
        expected += nearest(None, limits=lambda x, atom=atom: [atom(x) <= levels[-1]])[0]
    solution = solved(
        lambda x: jax.vmap(distance)(x).sum(),
        np.zeros((len(names), N)),
        constraints=lambda x: terms(names, x) - np.array(levels),
    )
    np.testing.assert_allclose(solution.value, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("limit", "low", "high"),
    [
        (lambda values: values - 0.5, -np.inf, 0.5),
        (lambda values: -values, 0, np.inf),
        (lambda values: (0.2 - values, 2 * values - 2), 0.2, 1),
        (lambda values: abs(values) - 1, -1, 1),
    ],
)
def test_all_eigenvalues_as_a_constraint(limit, low, high):
    values, vectors = np.linalg.eigh(symmetric(TARGET))
    clipped = vectors * np.clip(values, low, high) @ vectors.T
    solution = solved(distance, constraints=lambda x: limit(eigvalsh(matrix(x))))
    np.testing.assert_allclose(symmetric(solution.x), clipped, atol=1e-7)


def test_all_singular_values_as_a_constraint():
    left, values, right = np.linalg.svd(matrix(TARGET))
    solution = solved(distance, constraints=lambda x: svdvals(matrix(x)) - 2)
    np.testing.assert_allclose(matrix(solution.x), left * np.minimum(values, 2) @ right, atol=1e-7)


@pytest.mark.parametrize(
    "loss", [lambda x: special.kl_div(COUNTS, x), lambda x: x - special.xlogy(COUNTS, x)]
)
def test_a_poisson_likelihood_reaches_zero_where_nothing_was_counted(loss):
    solution = solved(lambda x: jnp.sum(loss(x) + abs(x)), np.ones(N), bounds=(0, None))
    np.testing.assert_allclose(solution.x, COUNTS / 2, atol=1e-8)


def test_the_domain_of_kl_div_holds_without_bounds():
    solution = solved(lambda x: special.kl_div(COUNTS, x).sum() + abs(x - 9).sum() / 2, np.ones(N))
    np.testing.assert_allclose(solution.x, np.minimum(2 * COUNTS, 9), atol=1e-7)


@pytest.mark.parametrize(
    ("barrier", "power"),
    [
        (lambda m: jnp.trace(jnp.linalg.inv(m)), 1 / 2),
        (lambda m: jnp.trace(jnp.linalg.solve(m, np.eye(4))), 1 / 2),
        (lambda m: -jnp.log(jnp.linalg.det(m)), 1),
        (lambda m: jnp.sum(1 / eigvalsh(m)), 1 / 2),
        (lambda m: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(m))).sum(), 1),
    ],
)
def test_pivots_are_not_kinks(barrier, power):
    turn, prices = np.linalg.qr(RNG.normal(size=(4, 4)))[0], np.array([0.5, 1, 2, 4])
    fun = lambda x: prices @ x + barrier(turn @ jnp.diag(x) @ turn.T)  # noqa: E731
    np.testing.assert_allclose(solved(fun, np.ones(4), bounds=(0, None)).x, prices**-power, 1e-7)


@pytest.mark.parametrize("values", [[2.0, 2, 2], [1.0, 1, 3], [0.5, 1, 3]])
def test_an_entropy_of_eigenvalues_has_its_hessian_where_they_repeat(values):
    turn = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
    point, direction = (turn * values @ turn.T).ravel(), symmetric(TARGET).ravel()
    model = trace_model(lambda x: special.entr(eigvalsh(matrix(x))).sum(), point, ())

    def bend(x):
        return jax.jvp(jax.grad(lambda x: lift(*model, x).terms(x)[0]), (x,), (direction,))[1]

    ahead, behind = (linalg.logm(matrix(point + step * direction)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(matrix(staged(bend)(point)), (behind - ahead) / 2e-5, atol=1e-7)


def test_a_long_rollout_has_a_sparse_system():
    def cost(u):
        return lax.scan(lambda s, v: (1.05 * s + v, s**2 + abs(v)), 1.0, u)[1].sum()

    assert not nsjax.explain(cost, np.zeros(400)).factorisation.startswith("dense")
    # One push leaves a state s, which saves s and costs s * s * growth.
    growth = np.sum(1.05 ** (2 * np.arange(99)))
    np.testing.assert_allclose(solved(cost, np.zeros(100)).value, 2.05 - 1 / (4 * growth), 1e-9)


def test_groups_may_be_an_argument():
    def fun(x, ids):
        return distance(x) + 0.7 * jnp.sqrt(jax.ops.segment_sum(x**2, ids, 5)).sum()

    value, _ = nearest(CONVEX["segment norms"][1], 0.7)
    np.testing.assert_allclose(solved(fun, args=(jnp.asarray(IDS),)).value, value, rtol=1e-7)


def test_groups_of_very_different_sizes_are_padded_apart():
    ids = RNG.permutation(np.repeat(np.arange(21), [60] + [2] * 20))
    target = RNG.normal(size=100)
    lengths = np.sqrt(np.bincount(ids, target**2))[ids]

    def fun(x):
        return distance(x, target) + jnp.sqrt(jax.ops.segment_sum(x * x, ids, 21)).sum()

    expected = np.maximum(1 - 1 / lengths, 0) * target
    np.testing.assert_allclose(solved(fun, np.zeros(100)).x, expected, atol=1e-8)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: distance(x) + jnp.sort(x) @ RISING[::-1],
        lambda x: distance(x) + jnp.interp(x, KNOTS[1:-1], COSTS[1:-1]).sum(),
        lambda x: distance(x) + relu(x - jnp.median(x)).sum(),
    ],
)
def test_a_relaxation_that_is_not_tight_makes_no_claim(fun):
    assert not nsjax.minimize(fun, np.zeros(N), method=nsjax.InteriorPoint()).success


@pytest.mark.usefixtures("float32")
def test_atoms_in_float32():
    target, ids = np.float32([3, 4, -2, 0.25, 2, -1]), np.array([0, 0, 1, 2, 2, 2])
    gaps, knots = np.float32([0, np.nan, 0, 0, np.nan, 0]), np.float32([-9, 0, 9])

    def fun(x):
        norms = jnp.sqrt(jax.ops.segment_sum(x[0] ** 2, ids, 3)).sum()
        loop = lax.scan(lambda total, u: (total + abs(u), None), 0.0, x[1])[0]
        others = jnp.nansum(abs(x[2] - gaps)) + jnp.interp(x[3], knots, abs(knots)).sum()
        return jnp.sum((x - target[None]) ** 2) / 2 + norms + loop + others

    grouped = (1 - np.bincount(ids, target**2)[ids] ** -0.5) * target
    shrunk = target - np.clip(target, -1, 1)
    expected = [grouped, shrunk, np.where(np.isnan(gaps), target, shrunk), shrunk]
    np.testing.assert_allclose(solved(fun, np.zeros((4, 6))).x, expected, atol=1e-4)


def test_special_functions_that_cvxpy_only_approximates():
    targets = np.linspace(0.2, 3, 300)

    def cost(x):
        return jnp.sum((x - targets) ** 2 / 2 + special.gammaln(x) - special.log_ndtr(x - 2))

    found = nsjax.minimize(cost, np.ones(300), (), nsjax.InteriorPoint(), bounds=(0, None))
    x = np.asarray(found.x)
    slopes = x - targets + digamma(x) - stats.norm.pdf(x - 2) / stats.norm.cdf(x - 2)
    assert found.success and np.abs(slopes).max() < 1e-9
