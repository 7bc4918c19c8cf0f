"""The lifted form has the value of the program, however a kink is spelled. Nothing is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import sparse

import nsjax
from nsjax.interior.plan import plan_of
from nsjax.runtime.staging import staged
from nsjax.structure.model import trace_model

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(7, 6)), RNG.normal(size=7)
KNOTS = np.array([-30.0, -1, 0.5, 30]) + B[:, None]
WAVES = np.exp(1j * A)
PIECEWISE, TWO, NORM = "piecewise function", "maximum of two", "Euclidean norm"
TOP = "sum of the 3 largest"

# Functions of the residuals, and the atoms that each should be read as.
SPELLINGS = {
    "abs": (lambda r: jnp.abs(r).mean(), {"abs": 7}),
    "relu": (lambda r: jax.nn.relu(r) @ np.arange(7.0), {TWO: 7}),
    "minimum": (lambda r: -jnp.minimum(r, 2 * r).sum(), {TWO: 7}),
    "clip": (lambda r: jnp.clip(r, 0, None).sum(), {TWO: 7}),
    "where": (lambda r: jnp.where(r > 0, 0.3 * r, -0.7 * r).sum(), {PIECEWISE: 7}),
    "indicator": (lambda r: jnp.sum(r * (0.3 - (r < 0))), {PIECEWISE: 7}),
    "sign": (lambda r: jnp.sum(r * jnp.sign(r)), {PIECEWISE: 7}),
    "leaky relu": (lambda r: jax.nn.leaky_relu(r).sum(), {PIECEWISE: 7}),
    "larger of two": (lambda r: jnp.where(r[0] > r[1], r[0], r[1]), None),
    "huber": (lambda r: optax.huber_loss(r, delta=0.8).sum(), {PIECEWISE: 7}),
    "huber by where": (
        lambda r: jnp.where(jnp.abs(r) <= 1, r**2 / 2, jnp.abs(r) - 0.5).sum(),
        {PIECEWISE: 7},
    ),
    "nested": (lambda r: jax.nn.relu(jnp.abs(r) - 1).sum(), {"abs": 7, TWO: 7}),
    "squared hinge": (lambda r: jnp.sum(jnp.maximum(r, 0) ** 2), {TWO: 7}),
    "chebyshev": (lambda r: jnp.abs(r).max(), {"maximum of 7": 1}),
    "by rows": (lambda r: -jnp.min(r[:6].reshape(2, 3), 1).sum(), {"maximum of 3": 2}),
    "norm": (lambda r: jnp.linalg.norm(r), {NORM: 1}),
    "root of a product": (lambda r: jnp.sqrt(r @ r), {NORM: 1}),
    "root mean square": (lambda r: jnp.mean(r**2) ** 0.5, {NORM: 1}),
    "std": (lambda r: jnp.std(r), {NORM: 1}),
    "hypot": (lambda r: jnp.hypot(r[:3], r[3:6]).sum(), {NORM: 3}),
    "modulus": (lambda r: jnp.abs(r @ WAVES).sum(), {NORM: 6}),
    "top_k": (lambda r: lax.top_k(r, 3)[0].sum(), {TOP: 1}),
    "sort": (lambda r: jnp.sort(r)[-3:].mean(), {TOP: 1}),
    "descending": (lambda r: jnp.sort(r, descending=True)[:3].sum(), {TOP: 1}),
    "negated": (lambda r: -jnp.sort(-r)[:3].sum(), {TOP: 1}),
    "smallest": (lambda r: -0.5 * jnp.sort(r)[:3].sum(), {TOP: 1}),
    "partition": (lambda r: jnp.partition(r, 3)[4:].sum(), {TOP: 1}),
    "argsort": (lambda r: r[jnp.argsort(r)[-3:]].sum(), {TOP: 1}),
    "spelled out": (lambda r: jnp.sort(r)[-1] + jnp.sort(r)[-3] + jnp.sort(r)[-2], {TOP: 1}),
    "gini": (lambda r: 2 * jnp.arange(1, 8) @ jnp.sort(r) - 8 * jnp.sort(r).sum(), None),
    "weighted moduli": (lambda r: jnp.linalg.norm(B * abs(r)), {"abs": 7, NORM: 1}),
    "trading cost": (lambda r: jnp.sum((abs(r) / np.abs(B)) ** 1.5), {"abs": 7}),
    "a table each": (lambda r: jax.vmap(jnp.interp)(r, KNOTS, KNOTS**2).sum(), {PIECEWISE: 7}),
    "table of a kink": (lambda r: jnp.interp(abs(r), KNOTS[0], KNOTS[0] ** 2).sum(), None),
    "sorted spectrum": (lambda r: lax.top_k(jnp.linalg.svdvals(r[:, None] * A), 2)[0].sum(), None),
    "cummax": (lambda r: jnp.sum(lax.cummax(r) - r), {"running maximum": 7}),
    "accumulate": (lambda r: jnp.maximum.accumulate(r).sum(), {"running maximum": 7}),
    "eigenvalue": (lambda r: jnp.linalg.eigvalsh(A.T @ (r[:, None] * A))[-1], None),
    "least eigenvalue": (lambda r: -jnp.linalg.eigvalsh(A.T @ (r[:, None] * A)).min(), None),
    "spectral norm": (lambda r: jnp.linalg.norm(r[:6].reshape(2, 3), 2), None),
    "squared norm": (lambda r: jnp.linalg.norm(r) ** 2 + jnp.sum(jnp.abs(r) ** 2), {}),
    "logsumexp": (lambda r: jax.nn.logsumexp(r) + jax.nn.softplus(r).sum(), {}),
    "entropy": (lambda r: -jax.scipy.special.entr(r**2).sum(), {}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_lifted_form_is_tight_and_feasible_at_the_point_itself(name):
    outer, atoms = SPELLINGS[name]
    model = trace_model(lambda x: outer(A @ x - B), np.zeros(6), ())
    plan = plan_of(model, np.zeros(6))
    assert not plan.summary.leftovers
    assert dict(plan.summary.atoms) == atoms if atoms is not None else plan.summary.atoms

    def both(x):
        lifted = plan.lift(model, x)
        smooth, rows = lifted.terms(lifted.extend(x))
        kinks, limits = (rows[plan.rows.span(kind)] for kind in ("hinges", "epigraphs"))
        low, high = lifted.low[: len(kinks)], lifted.high[: len(kinks)]
        value = smooth + jnp.maximum(low * kinks, high * kinks).sum()
        return value, outer(A @ x - B), limits.max(initial=0), (high - low).min(initial=0)

    lifted, plain, excess, weight = staged(jax.vmap(both))(RNG.normal(size=(20, 6)))
    np.testing.assert_allclose(lifted, plain, rtol=1e-12, atol=1e-12)
    assert excess.max() <= 1e-14 and weight.min() >= 0


def median(x):
    return jnp.sort(x)[3]


@pytest.mark.parametrize(
    ("fun", "reason", "operation"),
    [
        (median, "unread kink", "sort"),
        (lambda x: jnp.sin(jnp.abs(x).sum()), "unread kink", "abs"),
        (lambda x: x @ x - jnp.abs(x).sum(), "concave kink", "abs"),
        (lambda x: jnp.linalg.eigvals(x.reshape(3, 3)).real.max(), "no second derivative", "eig"),
    ],
)
def test_explain_names_the_line_that_forces_a_descent_method(fun, reason, operation):
    report = nsjax.explain(fun, np.ones(9))
    assert report.method == nsjax.QuasiNewton()
    (found,) = report.leftovers
    assert (found.reason, found.operation) == (reason, operation)
    assert "test_lifted.py:" in str(report) and found.advice in str(report)


RISING = np.arange(1.0, 5)
# Each is convex for a positive s, and has a concave kink for a negative one.
SIGNED = {
    "a number": lambda x, s: s / 2 * jnp.abs(x).sum(),
    "a divisor": lambda x, s: jnp.abs(x).sum() / s,
    "one of many": lambda x, s: jnp.abs(x) @ jnp.array([1, 0, s, 2]),
    "a minimum": lambda x, s: -s * jnp.minimum(x, 2).sum(),
    "a norm": lambda x, s: s * jnp.linalg.norm(x),
    "sorted weights": lambda x, s: jnp.sort(x) @ (9 + s * RISING),
    "an eigenvalue": lambda x, s: s * jnp.linalg.eigvalsh(x.reshape(2, 2))[-1],
    "slopes": lambda x, s: jnp.where(x > 0, (2 + s) * x, 2 * x).sum(),
    "a table": lambda x, s: jnp.interp(x, RISING, jnp.array([0, 5, 10 + s, 15 + 2 * s])).sum(),
    "within a kink": lambda x, s: jnp.maximum(5 + s * x.max(), 0),
}


@pytest.mark.parametrize("name", SIGNED)
def test_explain_sees_the_sign_of_a_weight(name):
    def fun(x, s):
        return x @ x + SIGNED[name](x, s)

    assert not nsjax.explain(fun, np.zeros(4), (1.0,)).leftovers
    report = nsjax.explain(fun, np.zeros(4), (-1.0,))
    (found,) = report.leftovers
    assert found.reason == "concave kink" and "test_lifted.py:" in found.place
    assert report.method == nsjax.QuasiNewton()


def test_explain_sees_the_sign_of_a_weight_in_a_constraint():
    def report(s):
        return nsjax.explain(jnp.sum, np.zeros(4), constraints=lambda x: s * abs(x).sum() - 1)

    assert report(0.5).atoms == {"abs": 4} and not report(0.5).leftovers
    assert not report(-0.5).atoms and "a concave kink ('abs')" in str(report(-0.5))
    jax.eval_shape(lambda s: report(s).variables, 0.5)


def test_an_unread_kink_is_refused_by_name():
    with pytest.raises(ValueError, match=r"a median .* at .*test_lifted.py.* sort\(x\) @ w"):
        nsjax.minimize(median, np.ones(9), method=nsjax.InteriorPoint())


N = 300
SHUFFLE, WIDE = RNG.permutation(N), RNG.normal(size=(10, N))
DIFFERENCES = sparse.BCOO.fromdense(np.diff(np.eye(N), axis=0))
CHAIN = "banded with bandwidth 1, of order 300"


@pytest.mark.parametrize(
    ("fun", "factorisation"),
    [
        (lambda x: jnp.abs(jnp.diff(x[SHUFFLE])).sum(), CHAIN),
        (lambda x: jnp.abs(jnp.convolve(x, np.array([1.0, -1]), "valid")).sum(), CHAIN),
        (lambda x: jnp.abs(DIFFERENCES @ x).sum(), CHAIN),
        (lambda x: jnp.abs(x.at[1:].add(-x[:-1])).sum(), CHAIN),
        (lambda x: jnp.abs(x[1:] - x[0]).sum(), "diagonal, of order 299, bordered by 1 dense"),
        (
            lambda x: jnp.sum((WIDE @ x) ** 2) + jnp.abs(x).sum(),
            "diagonal, of order 310, plus rank 10",
        ),
        (lambda x: jnp.abs(jnp.cumsum(x)).sum(), "dense, of order 300"),
    ],
)
def test_the_factorisation_follows_the_sparsity(fun, factorisation):
    assert nsjax.explain(lambda x: x @ x + fun(x), np.zeros(N)).factorisation.startswith(
        factorisation
    )


def test_a_factorisation_too_large_to_hold_is_never_allocated():
    fun, x0 = lambda x: jnp.abs(jnp.cumsum(x)).sum(), np.zeros(100_000)
    assert not isinstance(nsjax.explain(fun, x0).method, nsjax.InteriorPoint)
    with pytest.raises(ValueError, match=r"dense, of order 100000.* GB"):
        nsjax.minimize(fun, x0, method=nsjax.InteriorPoint())


def test_explain_names_the_line_inside_a_long_python_loop():
    def fun(x):
        return sum(jnp.sin(abs(x[i]) + abs(x[i + 1])) for i in range(150))

    (place,) = {leftover.place for leftover in nsjax.explain(fun, np.ones(151)).leftovers}
    assert f"test_lifted.py:{fun.__code__.co_firstlineno + 1}:" in place
