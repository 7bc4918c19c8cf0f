"""The atoms that random programs are made of, and near misses of them, each with a twin in cvxpy.

An entry takes an array u, and weights w with as many entries, which neither fall nor are negative.
A function that is not convex, or that cvxpy cannot state, has no twin.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

norm, eigvalsh, svdvals, relu = (
    jnp.linalg.norm,
    jnp.linalg.eigvalsh,
    jnp.linalg.svdvals,
    jax.nn.relu,
)
KNOTS, COSTS = np.array([-200.0, -1, 0.5, 200]), np.array([398.0, 0, 0.75, 599.25])


class Takes(enum.Enum):
    VECTOR, MATRIX, SQUARE = range(3)


class Entry(NamedTuple):
    name: str
    takes: Takes
    ours: Callable[[Any, np.ndarray], Any]
    twin: Callable[[Any, np.ndarray], Any] | None = None


def _symmetric(u: Any) -> Any:
    return (u + u.T) / 2


def _definite(u: Any) -> Any:
    return _symmetric(u) / 8 + 4 * np.eye(u.shape[0])


def _positive(u: Any) -> Any:
    return 4 + u / 8


def _triangle(u: Any, keep: Callable[..., Any]) -> Any:
    """The symmetric matrix with this triangle of u."""
    mask = keep(np.ones(u.shape))
    return cp.multiply(mask, u) + cp.multiply(1 - mask, u.T)


def _groups(u: Any) -> np.ndarray:
    return np.minimum(np.arange(u.shape[0]), 1)


def _accumulated(combine: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda u, w: jnp.frompyfunc(combine, 2, 1).accumulate(u)


def _decaying_peak(u: Any, w: Any) -> Any:
    peaks = [u[0]]
    for i in range(1, u.size):
        peaks.append(cp.maximum(peaks[-1] / 2, u[i]))
    return cp.hstack(peaks)


def _rollout(u: Any, w: Any) -> Any:
    return lax.scan(lambda state, push: (state / 2 + push, abs(state / 2 + push)), 0 * u[0], u)[1]


def _queue(u: Any, w: Any) -> Any:
    return lax.scan(lambda length, new: (relu(length + new),) * 2, 0 * u[0], u)[1]


def _queue_twin(u: Any, w: Any) -> Any:
    lengths = [cp.pos(u[0])]
    for i in range(1, u.size):
        lengths.append(cp.pos(lengths[-1] + u[i]))
    return cp.hstack(lengths)


def _responses(size: int) -> np.ndarray:
    return np.tril(0.5 ** np.subtract.outer(np.arange(size), np.arange(size)))


def _looped(u: Any, w: Any) -> Any:
    return lax.fori_loop(0, len(u), lambda i, total: total + relu(u[i]), 0 * u[0])


def _with_gaps(w: np.ndarray) -> np.ndarray:
    return w + np.where(np.arange(len(w)) % 3 == 1, np.nan, 0)


def _tariff(u: Any, w: Any) -> Any:
    return cp.maximum(-2 * u - 2, u / 2 + 0.5, 3 * u - 0.75)


def _short_table(u: Any, w: Any) -> Any:
    """Convex within its knots, and flat beyond. Equal weights make the knots collinear."""
    return jnp.interp(u, np.arange(-1.0, 2), jnp.array([0, w[0], w[0] + w[-1]]))


def _wide_table(u: Any, w: Any) -> Any:
    return jnp.interp(u, np.array([-200.0, 0, 200]), 200 * jnp.array([-w[0], 0, w[-1]]))


def _two_slopes(u: Any, w: Any) -> Any:
    return cp.maximum(w[0] * u, w[-1] * u)


def _weighted_eigenvalues(u: Any, w: Any) -> Any:
    rises = np.diff(w[: u.shape[0]], prepend=0)[::-1]
    sums = [cp.lambda_sum_largest(_symmetric(u), k) for k in range(1, len(rises))]
    return rises @ cp.hstack([*sums, cp.trace(u)])


def _least_deviations(u: Any, w: Any) -> Any:
    half = u.size // 2
    return cp.sum_largest(u, half) - cp.sum_smallest(u, half)


_OF_VECTORS = [
    ("abs", lambda u, w: abs(u), lambda u, w: cp.abs(u)),
    ("sign", lambda u, w: u * jnp.sign(u), lambda u, w: cp.abs(u)),
    ("root of a square", lambda u, w: jnp.sqrt(u**2), lambda u, w: cp.abs(u)),
    ("relu", lambda u, w: relu(u), lambda u, w: cp.pos(u)),
    ("minimum", lambda u, w: -jnp.minimum(u, 0), lambda u, w: cp.neg(u)),
    ("maximum", jnp.maximum, cp.maximum),
    ("maximum of both", lambda u, w: jnp.maximum(u, u[::-1]), lambda u, w: cp.maximum(u, u[::-1])),
    ("larger by where", lambda u, w: jnp.where(u > w, u, w), cp.maximum),
    ("smaller by where", lambda u, w: jnp.where(u > w, w, u)),
    ("pinball", lambda u, w: jnp.where(u > 0, 2 * u, -u), lambda u, w: cp.scalene(u, 2, 1)),
    ("leaky", lambda u, w: jax.nn.leaky_relu(u, 0.2), lambda u, w: cp.maximum(u, u / 5)),
    ("Huber", lambda u, w: jnp.where(abs(u) < 1, u**2, 2 * abs(u) - 1), lambda u, w: cp.huber(u)),
    ("Huber with a jump", lambda u, w: jnp.where(abs(u) < 1, u**2, 2 * abs(u))),
    ("dead zone", lambda u, w: relu(abs(u) - w), lambda u, w: cp.pos(cp.abs(u) - w)),
    ("squared hinge", lambda u, w: relu(u) ** 2, lambda u, w: cp.pos(u) ** 2),
    ("capped", lambda u, w: jnp.minimum(abs(u), w)),
    ("ceiling", jnp.minimum),
    ("concave hinge", lambda u, w: u / 2 - relu(u)),
    ("falling slopes", lambda u, w: jnp.where(u > 0, w[0] * u, w[-1] * u)),
    ("rising slopes", lambda u, w: jnp.where(u > 0, w[-1] * u, w[0] * u), _two_slopes),
    ("wide table", _wide_table, _two_slopes),
    ("short table", _short_table),
    ("short table and a hinge", lambda u, w: _short_table(u, w) + 3 * relu(1 - u) - u / 2),
    ("clip", lambda u, w: jnp.clip(u, -1, 1)),
    ("interp", lambda u, w: jnp.interp(u, KNOTS, COSTS), _tariff),
    (
        "select",
        lambda u, w: jnp.select([u < -1, u < 0.5], [-2 * u - 2, u / 2 + 0.5], 3 * u - 0.75),
        _tariff,
    ),
    ("square", lambda u, w: u**2, lambda u, w: cp.square(u)),
    ("squared abs", lambda u, w: abs(u) ** 2, lambda u, w: cp.square(u)),
    ("inner product", lambda u, w: u @ u, lambda u, w: cp.sum_squares(u)),
    ("product", lambda u, w: u * u[::-1] / 20),
    ("power", lambda u, w: abs(u) ** 1.5, lambda u, w: cp.abs(u) ** 1.5),
    ("exp", lambda u, w: jnp.exp(u / 4), lambda u, w: cp.exp(u / 4)),
    ("softplus", lambda u, w: jax.nn.softplus(u), lambda u, w: cp.logistic(u)),
    ("logsumexp", lambda u, w: jax.nn.logsumexp(u), lambda u, w: cp.log_sum_exp(u)),
    ("log", lambda u, w: -jnp.log(_positive(u)), lambda u, w: -cp.log(_positive(u))),
    ("entropy", lambda u, w: -special.entr(_positive(u)), lambda u, w: -cp.entr(_positive(u))),
    (
        "kl_div",
        lambda u, w: special.kl_div(w, _positive(u)),
        lambda u, w: cp.kl_div(w, _positive(u)),
    ),
    (
        "xlogy",
        lambda u, w: -special.xlogy(w, _positive(u)),
        lambda u, w: -cp.multiply(w, cp.log(_positive(u))),
    ),
    ("queue", _queue, _queue_twin),
    (
        "nanmax",
        lambda u, w: jnp.nanmax(u - _with_gaps(w)),
        lambda u, w: cp.max((u - w)[~np.isnan(_with_gaps(w))]),
    ),
    (
        "scatter of maxima",
        lambda u, w: jnp.zeros(2).at[_groups(u)].max(u),
        lambda u, w: cp.pos(cp.hstack([u[0], cp.max(u[1:])])),
    ),
    (
        "running sums of a sort",
        lambda u, w: jnp.cumsum(jnp.sort(u)[::-1]),
        lambda u, w: cp.hstack([cp.sum_largest(u, k + 1) for k in range(u.size)]),
    ),
    ("signed integers", lambda u, w: abs(np.arange(-1, len(w) - 1) @ jnp.exp(u / 4))),
    ("norm", lambda u, w: norm(u), lambda u, w: cp.norm(u)),
    ("norm by a product", lambda u, w: jnp.sqrt(u @ u), lambda u, w: cp.norm(u)),
    ("squared norm", lambda u, w: norm(u) ** 2, lambda u, w: cp.sum_squares(u)),
    ("cubed norm", lambda u, w: norm(u) ** 3 / 9, lambda u, w: cp.norm(u) ** 3 / 9),
    ("norm in a logarithm", lambda u, w: jnp.log1p(norm(u))),
    (
        "weighted norm",
        lambda u, w: jnp.sqrt(w @ u**2),
        lambda u, w: cp.norm(cp.multiply(w**0.5, u)),
    ),
    ("smoothed norm", lambda u, w: jnp.sqrt(1 + u @ u), lambda u, w: cp.norm(cp.hstack([u, 1]))),
    ("root of fourth powers", lambda u, w: jnp.sqrt(jnp.sum(u**4))),
    ("3-norm", lambda u, w: norm(u, 3), lambda u, w: cp.pnorm(u, 3)),
    ("std", lambda u, w: jnp.std(u), lambda u, w: cp.std(u)),
    ("hypot", lambda u, w: jnp.hypot(u[0], u[1]), lambda u, w: cp.norm(u[:2])),
    ("modulus", lambda u, w: abs(lax.complex(u[0], u[1])), lambda u, w: cp.norm(u[:2])),
    ("max", lambda u, w: u.max(), lambda u, w: cp.max(u)),
    ("min", lambda u, w: -u.min(), lambda u, w: -cp.min(u)),
    ("max from zero", lambda u, w: u.max(initial=0), lambda u, w: cp.pos(cp.max(u))),
    ("infinity norm", lambda u, w: norm(u, np.inf), lambda u, w: cp.norm_inf(u)),
    ("least abs", lambda u, w: abs(u).min()),
    ("range", lambda u, w: jnp.ptp(u), lambda u, w: cp.ptp(u)),
    ("cummax", lambda u, w: lax.cummax(u), lambda u, w: cp.cummax(u)),
    (
        "from the end",
        lambda u, w: lax.cummax(u, reverse=True),
        lambda u, w: cp.cummax(u[::-1])[::-1],
    ),
    ("accumulate", lambda u, w: jnp.maximum.accumulate(u), lambda u, w: cp.cummax(u)),
    ("decaying peak", _accumulated(lambda peak, u: jnp.maximum(peak / 2, u)), _decaying_peak),
    (
        "running logaddexp",
        lambda u, w: jnp.logaddexp.accumulate(u),
        lambda u, w: cp.hstack([cp.log_sum_exp(u[: i + 1]) for i in range(u.size)]),
    ),
    ("top_k", lambda u, w: lax.top_k(u, 2)[0].sum(), lambda u, w: cp.sum_largest(u, 2)),
    ("smallest", lambda u, w: -jnp.sort(u)[:2].sum(), lambda u, w: -cp.sum_smallest(u, 2)),
    ("argsort", lambda u, w: u[jnp.argsort(u)[-2:]].sum(), lambda u, w: cp.sum_largest(u, 2)),
    ("second largest", lambda u, w: jnp.sort(u)[-2]),
    ("rising weights", lambda u, w: jnp.sort(u) @ w, cp.dotsort),
    ("falling weights", lambda u, w: jnp.sort(u)[::-1] @ w),
    ("SLOPE", lambda u, w: -jnp.sort(-abs(u)) @ w[::-1], lambda u, w: cp.dotsort(cp.abs(u), w)),
    ("about the median", lambda u, w: abs(u - jnp.median(u)).sum(), _least_deviations),
    ("squares about the median", lambda u, w: jnp.sum((u - jnp.median(u)) ** 2)),
    (
        "segment_max",
        lambda u, w: jax.ops.segment_max(u, _groups(u), 2),
        lambda u, w: cp.hstack([u[0], cp.max(u[1:])]),
    ),
    (
        "segment norms",
        lambda u, w: jnp.sqrt(jax.ops.segment_sum(u**2, _groups(u), 2)),
        lambda u, w: cp.hstack([cp.abs(u[0]), cp.norm(u[1:])]),
    ),
    (
        "nansum",
        lambda u, w: jnp.nansum(abs(u - _with_gaps(w))),
        lambda u, w: cp.norm1((u - w)[~np.isnan(_with_gaps(w))]),
    ),
    ("scan", _rollout, lambda u, w: cp.abs(_responses(u.size) @ u)),
    ("fori_loop", _looped, lambda u, w: cp.sum(cp.pos(u))),
]
_OF_MATRICES = [
    ("row norms", lambda u, w: norm(u, axis=1), lambda u, w: cp.norm(u, axis=1)),
    ("column norms", lambda u, w: norm(u, axis=0), lambda u, w: cp.norm(u, axis=0)),
    (
        "exp of row norms",
        lambda u, w: jnp.exp(norm(u, axis=1) / 4),
        lambda u, w: cp.exp(cp.norm(u, axis=1) / 4),
    ),
    ("longest row", lambda u, w: norm(u, axis=1).max(), lambda u, w: cp.max(cp.norm(u, axis=1))),
    ("row maxima", lambda u, w: u.max(1), lambda u, w: cp.max(u, 1)),
    ("column minima", lambda u, w: -u.min(0), lambda u, w: -cp.min(u, 0)),
    ("sorted columns", lambda u, w: jnp.sort(u, 0)[-1], lambda u, w: cp.max(u, 0)),
    (
        "abs by columns",
        lambda u, w: abs(u).ravel(order="F"),
        lambda u, w: cp.vec(cp.abs(u), order="F"),
    ),
    ("variation", lambda u, w: abs(jnp.diff(u, axis=0)), lambda u, w: cp.abs(cp.diff(u, axis=0))),
    ("nuclear norm", lambda u, w: norm(u, "nuc"), lambda u, w: cp.normNuc(u)),
    ("spectral norm", lambda u, w: norm(u, 2), lambda u, w: cp.sigma_max(u)),
    (
        "squared singular values",
        lambda u, w: jnp.sum(svdvals(u) ** 2),
        lambda u, w: cp.sum_squares(u),
    ),
    ("cubed singular values", lambda u, w: jnp.sum(svdvals(u) ** 3) / 20),
    ("all singular values", lambda u, w: svdvals(u)),
    ("least singular value", lambda u, w: svdvals(u)[-1]),
]
_OF_SQUARES = [
    ("largest eigenvalue", lambda u, w: eigvalsh(u)[-1], lambda u, w: cp.lambda_max(_symmetric(u))),
    (
        "least eigenvalue",
        lambda u, w: -eigvalsh(u).min(),
        lambda u, w: -cp.lambda_min(_symmetric(u)),
    ),
    (
        "lower triangle",
        lambda u, w: eigvalsh(u, UPLO="L", symmetrize_input=False)[-1],
        lambda u, w: cp.lambda_max(_triangle(u, np.tril)),
    ),
    (
        "upper triangle",
        lambda u, w: eigvalsh(u / 2, UPLO="U", symmetrize_input=False)[-1],
        lambda u, w: cp.lambda_max(_triangle(u, np.triu)) / 2,
    ),
    (
        "two eigenvalues",
        lambda u, w: eigvalsh(u)[-2:].sum(),
        lambda u, w: cp.lambda_sum_largest(_symmetric(u), 2),
    ),
    ("weighted eigenvalues", lambda u, w: eigvalsh(u) @ w[: len(u)], _weighted_eigenvalues),
    ("logsumexp of eigenvalues", lambda u, w: jax.nn.logsumexp(eigvalsh(u))),
    ("all eigenvalues", lambda u, w: eigvalsh(u)),
    (
        "abs of eigenvalues",
        lambda u, w: abs(eigvalsh(u)).sum(),
        lambda u, w: cp.normNuc(_symmetric(u)),
    ),
    ("diagonal", lambda u, w: abs(jnp.diag(u)), lambda u, w: cp.abs(cp.diag(u))),
    (
        "log det",
        lambda u, w: -jnp.log(jnp.linalg.det(_definite(u))),
        lambda u, w: -cp.log_det(_definite(u)),
    ),
    (
        "inverse",
        lambda u, w: jnp.trace(jnp.linalg.inv(_definite(u))),
        lambda u, w: cp.tr_inv(_definite(u)),
    ),
    (
        "logarithms of eigenvalues",
        lambda u, w: -jnp.log(jnp.linalg.eigvalsh(_definite(u))).sum(),
        lambda u, w: -cp.log_det(_definite(u)),
    ),
]

ENTRIES = [
    Entry(name, takes, *functions)
    for takes, table in zip(Takes, (_OF_VECTORS, _OF_MATRICES, _OF_SQUARES), strict=True)
    for name, *functions in table
]
