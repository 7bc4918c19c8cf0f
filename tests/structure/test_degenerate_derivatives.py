"""Derivatives of solutions at equal or zero weights and at repeated eigenvalues, in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax.runtime.staging import Policy, compiling, staged

INTERIOR, DESCENT = nsjax.InteriorPoint(), nsjax.QuasiNewton()
eigvalsh, svdvals = jnp.linalg.eigvalsh, jnp.linalg.svdvals
POINT, KNOTS = np.array([3.0, 1, -1]), np.array([-10.0, 0, 1, 10])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
SWAP = 1 - np.eye(2)


def turned(values):
    return TURN @ np.diag(np.array(values, float)) @ TURN.T


def slopes(penalty, centre, at, along, method, dtype="float64"):
    """Those of the proximal point and its value, after checking that both modes agree."""
    centre, at, along = (np.asarray(array, dtype) for array in (centre, at, along))

    def solve(p):
        def fun(x):
            return penalty(x, p) + jnp.sum((x - centre) ** 2) / 2

        found = nsjax.minimize(fun, 0 * centre, (), method)
        return jnp.append(found.x, found.value)

    with jax.enable_x64(dtype == "float64"), compiling(Policy.NEVER):
        result, push = jax.linearize(solve, at)
        forward, weights = np.asarray(push(along)), np.cos(np.arange(len(result), dtype=dtype))
        (pulled,) = jax.linear_transpose(push, at)(weights)
    np.testing.assert_allclose(np.vdot(pulled, along), weights @ forward, rtol=1e-3, atol=1e-5)
    return forward[:-1].reshape(centre.shape), forward[-1]


# The penalty, the centre, the parameter and its change; the slopes of x and of the value.
WEIGHTS = {
    "equal weights on a sort": (
        (lambda x, w: jnp.sort(x) @ w, POINT, np.ones(3) / 3, [0, 1, 3]),
        ([-3, -1, 0], 2 / 3 + 8),
    ),
    "weights equal to rounding": (
        (lambda x, w: jnp.sort(x) @ w, POINT, [0.3, 0.1 + 0.2, 0.5], [0, 1, 3]),
        ([-3, -1, 0], 0.7 + 7.5),
    ),
    "zero weights on the smallest sizes": (
        (lambda x, w: jnp.sort(abs(x)) @ w, [4, 2, -1], [0, 0, 1], [1, 2, 3]),
        ([-3, -2, 1], 1 + 4 + 9),
    ),
    "equal weights on eigenvalues": (
        (lambda x, w: eigvalsh(x) @ w, turned(POINT), np.ones(3) / 3, [0, 1, 3]),
        (turned([-3, -1, 0]), 2 / 3 + 8),
    ),
    "no weight on a maximum": ((lambda x, w: w * x.max(), POINT, 0, 1), ([-1, 0, 0], 3)),
    "no weight on a nuclear norm": (
        (lambda x, w: w * svdvals(x).sum(), turned(POINT), 0, 1),
        (turned([-1, -1, 1]), 5),
    ),
    "equal slopes": ((lambda x, t: jnp.where(x > 0, t * x, x).sum(), [3], 1, 1), ([-1], 2)),
    "collinear knots": (
        (lambda x, h: jnp.interp(x, KNOTS, h).sum(), POINT, KNOTS / 2, [0, 0, 0, 9]),
        ([-1, 0, 0], 1.5),
    ),
    "a zero weight under a root": (
        (lambda x, w: jnp.sqrt(w @ x**2), [3, 1], [1, 0], [0, 1]),
        ([1 / 8, -1 / 2], 1 / 4),
    ),
    "a zero under a root": (
        (lambda x, c: jnp.sqrt(c + x @ x), [3, 4], 0, 1),
        (np.array([0.6, 0.8]) / 32, 1 / 8),
    ),
    "another parameter beside a zero weight": (
        (lambda x, t: t * jnp.sqrt(jnp.sum(np.array([1.0, 0]) * x**2)), [3, 1], 1, 1),
        ([-1, 0], 2),
    ),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_that_switches_a_kink_off(name):
    problem, expected = WEIGHTS[name]
    for found, right in zip(slopes(*problem, INTERIOR), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-7)


def test_equal_weights_in_float32():
    problem, expected = WEIGHTS["equal weights on a sort"]
    for found, right in zip(slopes(*problem, INTERIOR, "float32"), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-4)


@pytest.mark.parametrize(
    ("term", "method", "expected"),
    [
        (lambda x: -jnp.log(eigvalsh(x)).sum(), None, (5 + 5**0.5) / 10),
        (lambda x: jax.nn.logsumexp(eigvalsh(x)), None, 2 / 3),
        (lambda x: jnp.sum(svdvals(x) ** 3), None, 13**-0.5),
        (lambda x: jnp.exp(eigvalsh(x)).sum(), INTERIOR, 1 / 2),
        (lambda x: eigvalsh(x).max(), DESCENT, np.nan),
    ],
    ids=["logarithms", "logsumexp", "singular values", "a zero matrix", "a kink is refused"],
)
def test_a_function_of_repeated_eigenvalues(term, method, expected):
    def solve(centre):
        fun = lambda x: term(x) + jnp.sum((x - centre) ** 2) / 2  # noqa: E731
        return nsjax.minimize(fun, np.eye(2), (), method).x

    with compiling(Policy.NEVER):
        found = jax.jvp(solve, (np.eye(2),), (SWAP,))[1]
    np.testing.assert_allclose(found, expected * SWAP, atol=1e-6)


def test_a_solution_that_is_the_first_iterate():
    moves, _ = slopes(lambda x, c: abs(x[:2]).sum() - c * x.sum(), [0, 0, 0], 0, 1, INTERIOR)
    np.testing.assert_allclose(moves, [0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("size", [abs, lambda y: jnp.linalg.norm(y[:, None], axis=1)])
def test_a_constraint_with_no_weight(size):
    def project(w):
        return nsjax.project(np.array([3.0, -4]), lambda y: w * size(y) - 1)

    found, moves = staged(lambda w: jax.jvp(project, (w,), (np.ones(2),)))(np.array([0, 0.5]))
    np.testing.assert_allclose([found, moves], [[3, -2], [0, 4]], atol=1e-7)
