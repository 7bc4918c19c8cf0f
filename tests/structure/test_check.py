"""Programs that were once misread, and the test of each reading against its program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import nsjax
from nsjax.structure import check, graph
from nsjax.structure.atoms import spectra
from nsjax.structure.atoms.sorts import Sorted
from nsjax.structure.convexity import is_certainly_convex
from nsjax.structure.model import trace_model

INTEGERS = np.array([[1, -2, 0], [-3, 1, 1]])
peak = jnp.frompyfunc(lambda p, u: jnp.maximum(p / 2, u), 2, 1).accumulate


def lower_triangle(x):
    matrix = jnp.array([[0, x[1]], [x[0], 0]])
    return jnp.linalg.eigvalsh(matrix, UPLO="L", symmetrize_input=False)[-1] - 1


def test_a_decaying_peak_is_no_running_maximum():
    limits = lambda x: peak(x) - np.array([4.0, 2, 1])  # noqa: E731
    solution = nsjax.minimize(lambda x: ((x - 5) ** 2).sum(), np.zeros(3), constraints=limits)
    assert solution.success
    np.testing.assert_allclose(solution.x, [4, 2, 1], atol=1e-6)


def test_eigvalsh_reads_one_triangle():
    fun = lambda x: jnp.sum((x - np.array([1.5, 3])) ** 2)  # noqa: E731
    solution = nsjax.minimize(fun, np.zeros(2), constraints=lower_triangle)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 3], atol=1e-7)


@pytest.mark.usefixtures("float32")
def test_a_cast_to_bfloat16_is_not_linear():
    def fun(x):
        return abs(x.astype(jnp.bfloat16).astype(jnp.float32) - jnp.arange(1, 51)).sum()

    assert "nonlinear" in nsjax.explain(fun, np.zeros(50)).form
    assert nsjax.minimize(fun, np.zeros(50)).value == 0


def wrapped(x):
    index = jnp.argsort(x)[-2:]
    return x[jnp.where(index < 2, index + 1, index)].sum()


RISING = np.arange(1.0, 8)
NEAR_MISSES = {
    "decaying peak": lambda x: peak(x).sum(),
    "logaddexp": lambda x: jnp.logaddexp.accumulate(x).sum(),
    "peak of the last": lambda x: jnp.frompyfunc(lambda p, u: lax.max(p, p), 2, 1).accumulate(x)[2],
    "peak by rows": lambda x: jnp.maximum.accumulate(jnp.outer(x, np.array([1.0, -2])), 1).sum(),
    "integer signs": lambda x: abs(INTEGERS @ jnp.exp(x)).sum(),
    "negative fill": lambda x: abs(
        jnp.exp(x).at[np.array([0, 7])].get(mode="fill", fill_value=-2)
    ).sum(),
    "other positions": lambda x: x[lax.sort_key_val(x, jnp.array([2, 0, 1]))[1][-2:]].sum(),
    "shifted positions": wrapped,
    "truncated exponent": lambda x: jnp.sqrt(jnp.sum(abs(x) ** jnp.float64(2.5).astype(int))),
    "constant modulus": lambda x: jnp.sqrt(x @ x + abs(jnp.complex128(3 + 4j))),
    "column order": lambda x: jnp.sqrt(jnp.outer(x, x + 1).__pow__(2).ravel("F")[:4].sum()),
    "upper triangle": lambda x: jnp.linalg.eigvalsh(
        jnp.outer(x, np.arange(3.0)) * (1 + 2j), "U", symmetrize_input=False
    )[-2:].sum(),
    "complex nuclear norm": lambda x: jnp.linalg.svdvals(jnp.diag(x) + 1j * INTEGERS[:1]).sum(),
    "skipped updates": lambda x: lax.scan(
        lambda s, row: (jnp.where(jnp.isnan(row[1]), s, (s + row[0] - row[1]) / 2), abs(s)),
        1.0,
        (x, np.array([1.0, np.nan, 2])),
    )[1].sum(),
    "running total": lambda x: sum(map(jnp.sum, lax.scan(lambda c, u: (c + abs(u), c), 1.0, x))),
    "alternating total": lambda x: lax.scan(lambda c, u: (u - c, None), 1.0, x)[0] ** 2,
}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_near_miss_is_read_rightly_or_not_at_all(name):
    model = trace_model(NEAR_MISSES[name], np.zeros(3), ())
    assert check.disagreement(model, np.zeros(3)) is None


def misread(fun, **more):
    report = nsjax.explain(fun, np.zeros(5), **more)
    found = [leftover for leftover in report.leftovers if leftover.reason == "misreading"]
    return found and report.method != nsjax.InteriorPoint() and found[0].what in str(report)


def test_a_function_known_by_its_name_alone_is_caught(monkeypatch):
    monkeypatch.setattr(graph, "_running", lambda body: "cummax")
    assert misread(lambda x: x @ x, constraints=lambda x: peak(x) - 1)


def test_a_neglected_parameter_is_caught_also_under_jit(monkeypatch):
    monkeypatch.setattr(spectra, "decomposed", lambda node, matrices: (matrices + matrices.T) / 2)
    found = []

    def report(weight):
        found.append(misread(lambda x: weight * x @ x, constraints=lower_triangle))

    jax.eval_shape(report, 2.0)
    assert found[0]


def test_a_cone_that_is_not_symmetric_is_caught(monkeypatch):
    monkeypatch.setattr(spectra, "decomposed", lambda node, matrices: matrices)
    assert misread(lambda x: 3 * x @ x + x[0], constraints=lower_triangle)


def test_a_wrong_sign_is_caught_and_costs_only_time(monkeypatch):
    monkeypatch.setattr("nsjax.structure.curvature._data", lambda node: node.moving)
    fun = lambda x: abs(INTEGERS @ jnp.exp(x[:3])).sum() + x @ x  # noqa: E731
    assert misread(fun, bounds=(-1, 1))
    with pytest.raises(ValueError, match="lifted form and the program differ in the objective"):
        nsjax.minimize(fun, np.zeros(5), bounds=(-1, 1), method=nsjax.InteriorPoint())


def test_a_dropped_prox_is_explained(monkeypatch):
    monkeypatch.setattr(Sorted, "value", lambda form, u: u.sum())
    with pytest.warns(RuntimeWarning, match="misread"):
        assert "have a prox" in str(nsjax.explain(lambda x: x @ x + jnp.sort(x) @ RISING, RISING))


@given(st.integers(-8, 8), st.integers(0, 9), st.sampled_from([np.float32, np.float64]))
def test_rounding_raises_no_alarm(power, offset, dtype):
    data = (10.0**offset + 10.0**power * np.sin(np.arange(6))).astype(dtype)

    def fun(x):
        loss = jnp.where(
            abs(x - data) < data[0], (x - data) ** 2 / 2, data[0] * abs(x - data) - data[0] ** 2 / 2
        )
        return (
            loss.sum()
            + jnp.maximum(x, -data).sum()
            + jnp.std(x + data)
            + jnp.sort(x * data)[-2:].sum()
        )

    like = np.zeros(6, dtype)
    assert check.disagreement(trace_model(fun, like, ()), like) is None


def pinball(x, share):
    return jnp.where(x > 0, share * x, (share - 1) * x).sum()


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x, p: p * x @ x, True),
        (lambda x, p: x @ x + 100 * jax.nn.relu(abs(x - p) - 1) @ np.arange(3.0), True),
        (lambda x, p: jnp.exp(p) * jnp.linalg.norm(x) + p**2 * abs(x).max(), True),
        (lambda x, p: pinball(x - p, 0.3), True),
        (lambda x, p: jnp.sort(x + p) @ np.array([1.0, 2, 3]), True),
        (lambda x, p: jnp.sort(x + p) @ np.array([1.0, 3, 2]), False),
        (lambda x, p: pinball(x, p), False),
        (lambda x, p: p * abs(x).sum(), False),
        (lambda x, p: abs(x - p) @ np.array([1.0, -1, 1]), False),
        (lambda x, p: x @ x - abs(x).sum(), False),
    ],
)
def test_kinks_are_certainly_convex_only_if_no_traced_value_can_turn_them(fun, expected):
    found, like = [], np.zeros(3)
    ask = lambda p: found.append(is_certainly_convex(trace_model(fun, like, (p,)), like))  # noqa: E731
    jax.eval_shape(ask, 1.0)
    assert found == [expected]
