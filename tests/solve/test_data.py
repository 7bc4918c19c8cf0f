"""Frames and sparse matrices as data, and sparsity that shows only in the values of arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import nsjax
from nsjax.calculus.tangents.survey import names_in
from nsjax.structure.model import trace_model

DESIGN, RESPONSE = nsjax.problems.stack_loss()
FRAME = pd.DataFrame(DESIGN, columns=["one", "air", "heat", "acid"]).astype({"air": "Int64"})
LEAST = 42.0811594203


def deviations(beta, design, response):
    return jnp.abs(design @ beta - response).sum()


class Holder:
    def __array__(self, dtype=None, copy=None):
        return np.asarray(DESIGN)


@pytest.mark.parametrize(
    "design",
    [
        FRAME,
        FRAME.assign(one=True),
        Holder(),
        sparse.csr_matrix(DESIGN),
        sparse.coo_array(DESIGN),
        sparse.csc_array(np.rint(DESIGN).astype(int)),
    ],
    ids=lambda design: type(design).__name__,
)
def test_data_in_args_are_converted(design):
    found = nsjax.minimize(deviations, np.zeros(4), (design, pd.Series(RESPONSE)))
    assert found.success and found.value == pytest.approx(LEAST)


def test_every_entry_point_converts():
    data = ({"y": pd.Series([1.0, 2.0, 7.0], index=list("abc"))},)

    def spread(t, data):
        return jnp.abs(t - data["y"]).sum()

    assert nsjax.minimize_scalar(spread, (-9, 9), data).x == pytest.approx(2)
    np.testing.assert_allclose(nsjax.prox(spread, np.zeros(3), data), 1)
    assert nsjax.explain(spread, 0.0, data).atoms == {"abs": 3}


def test_a_missing_value_becomes_nan():
    column = pd.Series([1, None, 3, 4], dtype="Int64")
    found = nsjax.minimize_scalar(lambda t, y: jnp.nansum(abs(t - y)), (0, 9), (column,))
    assert found.x == pytest.approx(3)


def test_a_function_that_reads_the_frame_itself_still_gets_it():
    def loss(t, frame):
        return abs(t - frame["y"].to_numpy()).sum()

    frame = pd.DataFrame({"y": [1.0, 2.0, 7.0], "town": list("abc")})
    assert nsjax.minimize(loss, 0.0, (frame,)).x == pytest.approx(2)


@pytest.mark.parametrize("column", ["x", pd.Timestamp(2020, 1, 1), pd.Categorical(["a"] * 21)])
def test_a_column_that_is_not_numeric_is_named(column):
    with pytest.raises(TypeError, match="column 'plant' in args is not numeric"):
        nsjax.minimize(deviations, np.zeros(5), (FRAME.assign(plant=column), RESPONSE))


@pytest.mark.parametrize(
    ("fun", "kind"),
    [
        (lambda b: deviations(b, FRAME, RESPONSE), "pandas.DataFrame"),
        (lambda b: jnp.dot(FRAME, b).sum(), "pandas.DataFrame"),
        (lambda b: deviations(b, DESIGN, pd.Series(RESPONSE)), "pandas.Series"),
        (lambda b: deviations(b, sparse.csr_array(DESIGN), RESPONSE), "scipy.sparse.csr_array"),
        (lambda b: (b @ sparse.csr_matrix(DESIGN.T)).sum(), "scipy.sparse.cs._matrix"),
    ],
)
def test_data_that_are_closed_over_are_named(fun, kind):
    with pytest.raises(TypeError, match=f"{kind}, which JAX cannot trace. Pass it in `args`"):
        nsjax.minimize(fun, np.zeros(4))


SIZE = 200
SIGNAL = np.random.default_rng(0).normal(size=SIZE).cumsum()
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)
CHAIN = np.arange(SIZE - 1), np.arange(1, SIZE)


def fused(differences):
    return lambda x, *args: ((x - SIGNAL) ** 2).sum() / 2 + abs(differences(x, *args)).sum()


SPELLINGS = {
    "dense, closed over": (lambda x: DIFFERENCES @ x, ()),
    "dense, in args": (lambda x, d: x @ d.T, (DIFFERENCES,)),
    "dense, computed": (lambda x: jnp.diff(jnp.eye(SIZE), axis=0) @ x, ()),
    "indices": (lambda x, a, b: x[b] - jnp.take(x, a), CHAIN),
    "BCOO": (lambda x, d: d @ x, (BCOO.from_scipy_sparse(sparse.coo_array(DIFFERENCES)),)),
    "BCSR": (lambda x, d: d @ x, (BCSR.from_scipy_sparse(sparse.csr_array(DIFFERENCES)),)),
    "SciPy": (lambda x, d: d @ x, (sparse.csr_array(DIFFERENCES),)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_sparsity_is_seen_in_values(name):
    differences, args = SPELLINGS[name]
    assert "bandwidth 1" in nsjax.explain(fused(differences), SIGNAL, args).factorisation
    exact = nsjax.prox(lambda y: abs(jnp.diff(y)).sum(), SIGNAL)
    found = nsjax.minimize(fused(differences), np.zeros(SIZE), args)
    np.testing.assert_allclose(found.x, exact, atol=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.sampled_from([np.asarray, jnp.asarray]))
def test_each_pattern_gives_its_own_program(seed, array):
    def fun(x, a, i):
        x = x.reshape(64, 2)
        return jnp.sin(a @ x).sum() + jnp.cos(x.T @ a.T)[0].sum() + (x[i] ** 3).sum()

    rng = np.random.default_rng(seed)
    x, a, i = rng.normal(size=128), np.zeros((70, 64)), np.zeros(5, int)
    for share in (0.01, 0.02, 0.5):  # NumPy's arrays change in place
        a[:], i[:] = (
            rng.normal(size=a.shape) * (rng.random(a.shape) < share),
            rng.integers(64, size=5),
        )
        program = trace_model(fun, x, (array(a), array(i))).objective
        assert ("dot_general" in names_in(program.jaxpr)) == (share == 0.5)
        assert program(x) == pytest.approx(fun(x, a, i))


def test_a_derivative_in_the_matrix_reaches_its_zeros():
    def value(matrix):
        return trace_model(lambda x, d: ((d @ x) ** 2).sum(), SIGNAL, (matrix,)).objective(SIGNAL)

    value(DIFFERENCES)
    expected = 2 * np.outer(np.diff(SIGNAL), SIGNAL)
    np.testing.assert_allclose(jax.grad(value)(DIFFERENCES), expected)
