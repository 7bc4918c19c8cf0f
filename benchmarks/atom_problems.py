"""Each convex or concave atom of cvxpy, and some whole models, in `jax.numpy` and in cvxpy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special

N, ORDER = 300, 18
_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(N, 30)) / 30**0.5, _rng.normal(size=N)
POSITIVE, RISING = _rng.uniform(0.5, 2, N), np.sort(_rng.uniform(0, 1, N))
ROOT, VECTOR = _rng.normal(size=(N, N)) / N**0.5, _rng.normal(size=ORDER)
COVARIANCE = ROOT.T @ ROOT
KNOTS, COSTS = np.array([-20.0, -1, 0, 1, 2, 20]), np.array([39.0, 1, 0, 0.5, 2, 56])


class Problem(NamedTuple):
    """The arguments of `nsjax.minimize`, and a function that builds the same for cvxpy."""

    arguments: dict[str, Any]
    peer: Callable[[], cp.Problem]


class Space(NamedTuple):
    """Where an atom's argument comes from: the point to stay near, a start, and the two maps."""

    target: np.ndarray
    start: np.ndarray
    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]
    lower: float | None = None


def _residuals(x: Any) -> Any:
    return A @ x - B


def _same(x: Any) -> Any:
    return x


def _symmetric(x: Any) -> Any:
    return (x + x.T) / 2


_square = _rng.normal(size=(ORDER, ORDER))
_definite = _square @ _square.T / ORDER + 0.2 * np.eye(ORDER)
ROWS = Space(3 * _rng.normal(size=30), np.zeros(30), _residuals, _residuals)
FREE = Space(2 * _rng.normal(size=N), np.zeros(N), _same, _same)
ORTHANT = Space(_rng.uniform(0.2, 3, N), np.ones(N), _same, _same, 0.0)
MATRIX = Space(2 * _rng.normal(size=(20, 15)), np.zeros((20, 15)), _same, _same)
SYMMETRIC = Space(2 * _square, np.zeros((ORDER, ORDER)), _symmetric, _symmetric)
DEFINITE = Space(_definite, np.eye(ORDER), _symmetric, _symmetric)

norm, eigvalsh, relu = jnp.linalg.norm, jnp.linalg.eigvalsh, jax.nn.relu


def _huber(u: Any) -> Any:
    return jnp.where(abs(u) <= 1, u**2, 2 * abs(u) - 1).sum()


def _variation(u: Any) -> Any:
    return jnp.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]).sum()


def _cvar(u: Any) -> Any:
    level = jnp.quantile(u, 0.9)
    return level + relu(u - level).mean() / 0.1


def _tariff(u: Any) -> Any:
    slopes = np.diff(COSTS) / np.diff(KNOTS)
    lines = zip(slopes, KNOTS, COSTS, strict=False)
    return cp.sum(cp.maximum(*(cost + slope * (u - knot) for slope, knot, cost in lines)))


def _selected(u: Any) -> Any:
    pieces = [-2 * u - 1, -u, u / 2, 1.5 * u - 1]
    return jnp.select([u < -1, u < 0, u < 1, u < 2], pieces, 3 * u - 4).sum()


def _pieced(u: Any) -> Any:
    pieces = [lambda u: -2 * u - 1, lambda u: -u, lambda u: u / 2, lambda u: 1.5 * u - 1]
    tests = [u < -1, u >= -1, u >= 0, u >= 1, u >= 2]
    return jnp.piecewise(u, tests, [*pieces, lambda u: 3 * u - 4]).sum()


# The name in cvxpy, the space, a weight that makes the atom matter, cvxpy's form, and our
# spellings. A concave atom is negated.
ATOMS: list[tuple[Any, ...]] = [
    ("abs", ROWS, 0.2, lambda u: cp.sum(cp.abs(u)), lambda u: abs(u).sum()),
    ("norm1", FREE, 1, cp.norm1, lambda u: norm(u, 1)),
    ("norm2", ROWS, 3, cp.norm2, norm, lambda u: jnp.sqrt(u @ u)),
    ("norm_inf", ROWS, 10, cp.norm_inf, lambda u: norm(u, np.inf), lambda u: abs(u).max()),
    ("pnorm 3", ROWS, 5, lambda u: cp.pnorm(u, 3), lambda u: norm(u, 3)),
    ("pnorm 1.5", ROWS, 1, lambda u: cp.pnorm(u, 1.5), lambda u: norm(u, 1.5)),
    (
        "pnorm 0.5",
        ORTHANT,
        1 / N,
        lambda u: -cp.pnorm(u, 0.5, approx=False),
        lambda u: -(jnp.sqrt(u).sum() ** 2),
    ),
    ("mixed_norm", MATRIX, 6, lambda u: cp.mixed_norm(u, 2, 1), lambda u: norm(u, axis=1).sum()),
    ("norm fro", MATRIX, 10, lambda u: cp.norm(u, "fro"), norm),
    ("norm 1 of a matrix", MATRIX, 10, lambda u: cp.norm(u, 1), lambda u: norm(u, 1)),
    ("max", ROWS, 10, cp.max, jnp.max),
    ("min", ROWS, 10, lambda u: -cp.min(u), lambda u: -u.min()),
    ("ptp", ROWS, 5, cp.ptp, jnp.ptp),
    ("maximum", ROWS, 0.3, lambda u: cp.sum(cp.maximum(u, B)), lambda u: jnp.maximum(u, B).sum()),
    ("minimum", ROWS, 0.3, lambda u: -cp.sum(cp.minimum(u, B)), lambda u: -jnp.minimum(u, B).sum()),
    ("pos", ROWS, 0.3, lambda u: cp.sum(cp.pos(u)), lambda u: relu(u).sum()),
    ("neg", ROWS, 0.3, lambda u: cp.sum(cp.neg(u)), lambda u: -jnp.clip(u, None, 0).sum()),
    (
        "scalene",
        ROWS,
        0.1,
        lambda u: cp.sum(cp.scalene(u, 2, 3)),
        lambda u: jnp.where(u > 0, 2 * u, -3 * u).sum(),
    ),
    ("huber", ROWS, 0.1, lambda u: cp.sum(cp.huber(u)), _huber),
    ("piecewise linear", FREE, 0.5, _tariff, lambda u: jnp.interp(u, KNOTS, COSTS).sum()),
    ("piecewise by cases", FREE, 0.5, _tariff, _selected, _pieced),
    (
        "cummax",
        FREE,
        0.1,
        lambda u: cp.sum(cp.cummax(u)),
        lambda u: lax.cummax(u).sum(),
        lambda u: jnp.maximum.accumulate(u).sum(),
    ),
    ("tv", FREE, 1, cp.tv, lambda u: abs(jnp.diff(u)).sum()),
    ("tv of a matrix", MATRIX, 0.5, cp.tv, _variation),
    (
        "sum_largest",
        ROWS,
        1,
        lambda u: cp.sum_largest(u, 20),
        lambda u: jnp.sort(u)[-20:].sum(),
        lambda u: lax.top_k(u, 20)[0].sum(),
    ),
    ("sum_smallest", ROWS, 1, lambda u: -cp.sum_smallest(u, 20), lambda u: -jnp.sort(u)[:20].sum()),
    ("cvar", ROWS, 20, lambda u: cp.cvar(u, 0.9), lambda u: jnp.sort(u)[-30:].mean(), _cvar),
    ("dotsort", ROWS, 0.5, lambda u: cp.dotsort(u, RISING), lambda u: jnp.sort(u) @ RISING),
    ("std", ROWS, 50, cp.std, jnp.std),
    ("var", ROWS, 10, cp.var, jnp.var),
    ("sum_squares", ROWS, 0.1, cp.sum_squares, lambda u: jnp.sum(u**2), lambda u: norm(u) ** 2),
    (
        "quad_form",
        FREE,
        1,
        lambda u: cp.quad_form(u, COVARIANCE, True),
        lambda u: u @ COVARIANCE @ u,
    ),
    (
        "quad_over_lin",
        ORTHANT,
        1,
        lambda u: cp.quad_over_lin(u[1:], u[0]),
        lambda u: jnp.sum(u[1:] ** 2) / u[0],
    ),
    ("power 4", ROWS, 0.01, lambda u: cp.sum(cp.power(u, 4)), lambda u: jnp.sum(u**4)),
    ("power 1.5", FREE, 1, lambda u: cp.sum(cp.abs(u) ** 1.5), lambda u: jnp.sum(abs(u) ** 1.5)),
    ("sqrt", ORTHANT, 1, lambda u: -cp.sum(cp.sqrt(u)), lambda u: -jnp.sqrt(u).sum()),
    ("inv_pos", ORTHANT, 1, lambda u: cp.sum(cp.inv_pos(u)), lambda u: jnp.sum(1 / u)),
    (
        "inv_prod",
        ORTHANT,
        1,
        lambda u: sum(cp.inv_prod(u[i : i + 3]) for i in range(0, N, 3)),
        lambda u: jnp.sum(1 / jnp.prod(u.reshape(-1, 3), 1)),
    ),
    (
        "geo_mean",
        ORTHANT,
        N,
        lambda u: -cp.geo_mean(u, approx=False),
        lambda u: -jnp.exp(jnp.log(u).mean()),
    ),
    ("harmonic_mean", ORTHANT, N, lambda u: -cp.harmonic_mean(u), lambda u: -1 / jnp.mean(1 / u)),
    ("exp", ROWS, 0.1, lambda u: cp.sum(cp.exp(u)), lambda u: jnp.exp(u).sum()),
    ("xexp", ORTHANT, 0.1, lambda u: cp.sum(cp.xexp(u)), lambda u: u @ jnp.exp(u)),
    ("log", ORTHANT, 1, lambda u: -cp.sum(cp.log(u)), lambda u: -jnp.log(u).sum()),
    ("log1p", ORTHANT, 1, lambda u: -cp.sum(cp.log1p(u)), lambda u: -jnp.log1p(u).sum()),
    ("log_sum_exp", ROWS, 10, cp.log_sum_exp, jax.nn.logsumexp),
    (
        "logistic",
        ROWS,
        0.3,
        lambda u: cp.sum(cp.logistic(u)),
        lambda u: jax.nn.softplus(u).sum(),
        lambda u: jnp.logaddexp(0, u).sum(),
    ),
    (
        "entr",
        ORTHANT,
        1,
        lambda u: -cp.sum(cp.entr(u)),
        lambda u: -special.entr(u).sum(),
        lambda u: special.xlogy(u, u).sum(),
    ),
    (
        "kl_div",
        ORTHANT,
        1,
        lambda u: cp.sum(cp.kl_div(POSITIVE, u)),
        lambda u: special.kl_div(POSITIVE, u).sum(),
    ),
    (
        "rel_entr",
        ORTHANT,
        1,
        lambda u: cp.sum(cp.rel_entr(u[1:], u[:-1])),
        lambda u: special.rel_entr(u[1:], u[:-1]).sum(),
    ),
    (
        "lambda_max",
        SYMMETRIC,
        10,
        cp.lambda_max,
        lambda u: eigvalsh(u)[-1],
        lambda u: eigvalsh(u).max(),
    ),
    ("lambda_min", SYMMETRIC, 10, lambda u: -cp.lambda_min(u), lambda u: -eigvalsh(u)[0]),
    (
        "lambda_sum_largest",
        SYMMETRIC,
        4,
        lambda u: cp.lambda_sum_largest(u, 4),
        lambda u: eigvalsh(u)[-4:].sum(),
    ),
    (
        "lambda_sum_smallest",
        SYMMETRIC,
        4,
        lambda u: -cp.lambda_sum_smallest(u, 4),
        lambda u: -eigvalsh(u)[:4].sum(),
    ),
    ("sigma_max", MATRIX, 10, cp.sigma_max, lambda u: norm(u, 2)),
    (
        "normNuc",
        MATRIX,
        6,
        cp.normNuc,
        lambda u: norm(u, "nuc"),
        lambda u: jnp.linalg.svdvals(u).sum(),
    ),
    (
        "log_det",
        DEFINITE,
        1,
        lambda u: -cp.log_det(u),
        lambda u: -jnp.linalg.slogdet(u)[1],
        lambda u: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(u))).sum(),
    ),
    ("tr_inv", DEFINITE, 1, cp.tr_inv, lambda u: jnp.trace(jnp.linalg.inv(u))),
    (
        "matrix_frac",
        DEFINITE,
        0.02,
        lambda u: cp.matrix_frac(VECTOR, u),
        lambda u: VECTOR @ linalg.solve(u, VECTOR, assume_a="pos"),
    ),
    (
        "von_neumann_entr",
        DEFINITE,
        1,
        lambda u: -cp.von_neumann_entr(cp.symmetric_wrap(u)),
        lambda u: -special.entr(eigvalsh(u)).sum(),
    ),
]


def solve_with_cvxpy(problem: cp.Problem, **options: float) -> float:
    """The optimal value from Clarabel, or from SCS at a like accuracy if Clarabel fails."""
    try:
        return problem.solve(solver=cp.CLARABEL, **options)
    except cp.SolverError:
        return problem.solve(solver=cp.SCS, eps=1e-9, max_iters=20_000)


def _nearest(space: Space, atom: Callable[[Any], Any], weight: float, level: float | None) -> Any:
    x = cp.Variable(space.start.shape, nonneg=space.lower == 0)
    term, distance = atom(space.theirs(x)), cp.sum_squares(x - space.target) / 2
    if level is None:
        return cp.Problem(cp.Minimize(distance + weight * term))
    return cp.Problem(cp.Minimize(distance), [term <= level])


def with_atom(row: tuple[Any, ...], spelling: Callable[[Any], Any], is_limit: bool) -> Problem:
    """Stay near a point, with the atom as a penalty or else as an active constraint."""
    _, space, weight, atom = row[:4]

    def distance(x: Any) -> Any:
        return jnp.sum((x - space.target) ** 2) / 2

    def term(x: Any) -> Any:
        return spelling(space.ours(x))

    arguments: dict[str, Any] = {"x0": space.start}
    if space.lower is not None:
        arguments["bounds"] = space.lower, None
    level = None
    if is_limit:  # between its values at the point itself and at the penalised solution
        penalised = _nearest(space, atom, weight, None)
        solve_with_cvxpy(penalised)
        ends = (space.target, penalised.variables()[0].value)
        level = float(np.mean([atom(cp.Constant(space.theirs(x))).value for x in ends]))
        arguments |= {"fun": distance, "constraints": lambda x: term(x) - level}
    else:
        arguments["fun"] = lambda x: distance(x) + weight * term(x)
    return Problem(arguments, functools.partial(_nearest, space, atom, weight, level))


def _problem(objective: Any, *constraints: Any) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(constraints))


def correlation(rng: np.random.Generator) -> Problem:
    """The nearest correlation matrix of order 30."""
    given = _symmetric(rng.uniform(-1, 1, (30, 30)))

    def peer() -> cp.Problem:
        x = cp.Variable((30, 30), PSD=True)
        return _problem(cp.sum_squares(x - given), cp.diag(x) == 1)

    arguments = {
        "fun": lambda x: jnp.sum((x - given) ** 2),
        "x0": np.eye(30),
        "constraints": lambda x: -eigvalsh(x),
        "equalities": lambda x: jnp.diag(x) - 1,
    }
    return Problem(arguments, peer)


def gaps(rng: np.random.Generator) -> Problem:
    """An L1 trend through 1,500 points, of which a fifth are missing."""
    y = np.cumsum(rng.normal(size=1500)) + rng.laplace(size=1500)
    y[rng.uniform(size=1500) < 0.2] = np.nan
    (seen,) = np.nonzero(~np.isnan(y))

    def fun(x: Any) -> Any:
        return jnp.nansum(abs(x - y)) + 10 * abs(jnp.diff(x, 2)).sum()

    def peer() -> cp.Problem:
        x = cp.Variable(1500)
        return _problem(cp.norm1(x[seen] - y[seen]) + 10 * cp.norm1(cp.diff(x, 2)))

    return Problem({"fun": fun, "x0": np.zeros(1500)}, peer)


def horizon(rng: np.random.Generator, growth: float = 1.0, by_index: bool = False) -> Problem:
    """A cost with kinks over 300 stages, in a `scan` or a `fori_loop`."""
    dynamics, push = growth * np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
    start, wanted = np.array([-3.0, 0.5]), np.sin(np.arange(300) / 20) + rng.normal(size=300) / 10

    def stage(state: Any, u: Any, goal: Any) -> tuple[Any, Any]:
        state = dynamics @ state + push * u
        return state, (state[0] - goal) ** 2 + abs(u) / 10 + 10 * relu(abs(state[1]) - 1)

    def scanned(u: Any) -> Any:
        return lax.scan(lambda state, row: stage(state, *row), start, (u, wanted))[1].sum()

    def looped(u: Any) -> Any:
        def step(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, cost = stage(carry[0], u[i], jnp.asarray(wanted)[i])
            return state, carry[1] + cost

        return lax.fori_loop(0, 300, step, (start, 0.0))[1]

    def peer() -> cp.Problem:
        u, s = cp.Variable(300), cp.Variable((301, 2))
        cost = cp.sum_squares(s[1:, 0] - wanted) + cp.norm1(u) / 10
        cost += 10 * cp.sum(cp.pos(cp.abs(s[1:, 1]) - 1))
        steps = s[1:] == s[:-1] @ dynamics.T + cp.outer(u, push)
        return _problem(cost, steps, s[0] == start, cp.abs(u) <= 4)

    fun = looped if by_index else scanned
    return Problem({"fun": fun, "x0": np.zeros(300), "bounds": (-4, 4)}, peer)


def tariff(rng: np.random.Generator) -> Problem:
    """Shift a load over 500 periods, under a tariff of 12 pieces."""
    knots, slopes = np.linspace(0, 12, 13), np.cumsum(rng.uniform(0.1, 1, 12))
    costs, load = np.concatenate([[0], np.cumsum(slopes)]), rng.uniform(1, 11, 500)

    def peer() -> cp.Problem:
        x = cp.Variable(500)
        lines = [c + s * (x - k) for s, k, c in zip(slopes, knots, costs, strict=False)]
        cost = cp.sum(cp.maximum(*lines)) + cp.sum_squares(x - load) / 2
        return _problem(cost, cp.sum(x) == load.sum(), x >= 0, x <= 12)

    arguments = {
        "fun": lambda x: jnp.interp(x, knots, costs).sum() + jnp.sum((x - load) ** 2) / 2,
        "x0": load,
        "equalities": lambda x: x.sum() - load.sum(),
        "bounds": (0, 12),
    }
    return Problem(arguments, peer)


def groups(rng: np.random.Generator, by_norm: bool = True) -> Problem:
    """A fit with a norm, or a maximum, of each of 80 groups of unequal size."""
    ids = np.repeat(np.arange(80), rng.integers(1, 9, 80))
    data = rng.normal(size=(150, len(ids)))
    y = data @ (rng.normal(size=len(ids)) * (ids % 8 == 0)) + rng.normal(size=150)

    def fun(x: Any) -> Any:
        if by_norm:
            sizes = jnp.sqrt(jax.ops.segment_sum(x**2, ids, 80))
        else:
            sizes = jax.ops.segment_max(abs(x), ids, 80)
        return jnp.sum((data @ x - y) ** 2) / 2 + 40 * sizes.sum()

    def peer() -> cp.Problem:
        x = cp.Variable(len(ids))
        sizes = [cp.norm(x[ids == group], 2 if by_norm else "inf") for group in range(80)]
        return _problem(cp.sum_squares(data @ x - y) / 2 + 40 * cp.sum(cp.hstack(sizes)))

    return Problem({"fun": fun, "x0": np.zeros(len(ids))}, peer)


def portfolio(rng: np.random.Generator, by_gini: bool = True) -> Problem:
    """30 assets in 300 scenarios, by the Gini mean difference or deviations about the median."""
    returns = rng.normal(size=(300, 30)) * rng.uniform(0.5, 2, 30) + rng.uniform(0, 0.3, 30)
    weights, mean = (2 * np.arange(1, 301) - 301) / 300**2, returns.mean(0)

    def fun(x: Any) -> Any:
        r = returns @ x
        return (jnp.sort(r) @ weights if by_gini else abs(r - jnp.median(r)).mean()) - mean @ x

    def peer() -> cp.Problem:
        x, r = cp.Variable(30), cp.Variable(300)
        risk = cp.dotsort(r, weights) if by_gini else cp.norm1(r - cp.Variable()) / 300
        return _problem(risk - mean @ x, r == returns @ x, cp.sum(x) == 1, x >= 0)

    arguments = {"fun": fun, "x0": np.full(30, 1 / 30), "equalities": lambda x: x.sum() - 1}
    return Problem(arguments | {"bounds": (0, None)}, peer)


def poisson(rng: np.random.Generator, by_xlogy: bool = False) -> Problem:
    """Total-variation denoising of 1,000 counts, with runs of zeros."""
    counts = rng.poisson(np.repeat([5, 0.2, 20, 2, 0, 9, 1, 40], 125)).astype(float)
    offset = float(np.sum(counts * np.log(np.maximum(counts, 1)) - counts))

    def fun(x: Any) -> Any:
        if by_xlogy:
            return jnp.sum(x - special.xlogy(counts, x)) + offset + 2 * abs(jnp.diff(x)).sum()
        return special.kl_div(counts, x).sum() + 2 * abs(jnp.diff(x)).sum()

    def peer() -> cp.Problem:
        x = cp.Variable(1000)
        return _problem(cp.sum(cp.kl_div(counts, x)) + 2 * cp.tv(x))

    return Problem({"fun": fun, "x0": counts + 1, "bounds": (0, None)}, peer)


def design(rng: np.random.Generator, by_trace: bool = True) -> Problem:
    """An A-optimal or a D-optimal design on 300 points."""
    points = rng.normal(size=(300, 6))

    def fun(w: Any) -> Any:
        information = points.T @ (w[:, None] * points)
        if by_trace:
            return jnp.trace(jnp.linalg.inv(information))
        return -jnp.log(jnp.linalg.det(information))

    def peer() -> cp.Problem:
        w = cp.Variable(300, nonneg=True)
        information = points.T @ cp.diag(w) @ points
        cost = cp.tr_inv(information) if by_trace else -cp.log_det(information)
        return _problem(cost, cp.sum(w) == 1)

    arguments = {"fun": fun, "x0": np.full(300, 1 / 300), "equalities": lambda w: w.sum() - 1}
    return Problem(arguments | {"bounds": (0, None)}, peer)


MODELS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "nearest correlation matrix": correlation,
    "trend with gaps": gaps,
    "horizon by scan": horizon,
    "horizon by fori_loop": functools.partial(horizon, by_index=True),
    "unstable horizon": functools.partial(horizon, growth=1.03),
    "tariff": tariff,
    "groups by norm": groups,
    "groups by maximum": functools.partial(groups, by_norm=False),
    "Gini portfolio": portfolio,
    "median portfolio": functools.partial(portfolio, by_gini=False),
    "Poisson by kl_div": poisson,
    "Poisson by xlogy": functools.partial(poisson, by_xlogy=True),
    "A-optimal design": design,
    "D-optimal design": functools.partial(design, by_trace=False),
}
