"""Data in `args` keep the meaning that their library gives to each operation.

The reference is the same formula, evaluated by that library at a NumPy point.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax  # noqa: F401
import pandas as pd
import pytest
from jax.experimental import sparse as jax_sparse  # noqa: F401
from scipy import sparse

import nsjax
from nsjax.calculus.capture import capture

RNG = np.random.default_rng(0)
POINT, ROWS = RNG.normal(size=3), [7, 2, 9, 4]
FRAME = pd.DataFrame(RNG.normal(size=(4, 3)), ROWS, ["u", "val", "w"])
DENSE = np.array([[1.0, -1, 0], [0, 1, -2], [0, 0, 3]])
DATA = {
    "X": FRAME,
    "y": pd.Series(RNG.normal(size=4), ROWS),
    "shuffled": pd.Series(RNG.normal(size=4), sorted(ROWS, reverse=True)),
    "other": pd.Series(RNG.normal(size=4), list("abcd")),
    "by_column": pd.Series([1.0, 2, 3], ["w", "u", "val"]),
    "gaps": pd.Series([1, None, 3, 4], ROWS, "Int64"),
    "table": FRAME.assign(town=list("abab"), group=[0, 2, 2, 1]),
    "rows": np.array([2, 0]),
    "A": sparse.csr_matrix(DENSE),
    "B": sparse.csc_array(DENSE),
    "M": np.asarray(DENSE).view(np.matrix),
    "v": np.array([3, 4, 5]) * 10**9,
    "stamps": np.array([0, 7, 19]) + 1_700_000_000_123_456_789,
    "price": np.array([3, 4, 5]) * 10**5,
    "count": np.array([1, 2, 3]) * 10**4,
    "big": pd.DataFrame({"n": np.array([3, 4, 5]) * 10**9, "f": 1.5}),
    "number": np.int64(6 * 10**9),
}


pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")


def traced(formula):
    """A term of its own makes the stand-ins come, whatever the formula does with its data."""
    code = compile(formula, "formula", "eval")

    def fun(x, data, trigger):
        trigger @ x
        return jnp.asarray(eval(code, {**globals(), **data, "x": x, "xp": jnp}))

    data = {name: DATA[name] for name in DATA if name in code.co_names}
    with jax.numpy_rank_promotion("allow"):
        return capture(fun, POINT, (data, FRAME))


AS_IN_THE_LIBRARY = """
shuffled - x[0] * y
x[0] * shuffled - y * x[1]
(X @ x - shuffled).abs().sum()
xp.abs(shuffled - X @ x).sum()
x[0] * y.std() + x[1] * X.max()
((X - X.mean()) / X.std()) @ x
np.log(abs(X)).var() * x
X["u"] - x[0] * X.val
table["u"] - x[0] * table.loc[:, "w"] + x[table["group"]]
x[0] * table.groupby("town")["u"].transform("mean") + shuffled
table[["u", "w"]] @ x[:2] - shuffled
(y - X @ x).std() + (y - X @ x).var(ddof=0) + np.std(y * x[0]) + (y * x[1]).median()
(X * x).sum() + (X * x).max() + (X * x).std()
(X * x).sum(axis=1) - shuffled
(X * x).cumsum()
(X * x - by_column).mean(axis="columns")
(X * x) @ by_column
shuffled @ (X * x)
x @ X.T - shuffled
np.ones((2, 4)) @ (X * x)
np.arange(4) * (X @ x) - shuffled
FRAME["u"].sort_index() - X @ x
(X @ x)[9] + (X @ x).loc[2] + (X @ x).iloc[2] + y[2]
(X * x)["w"][y > 0]
(X * x).iloc[1:, :2].T
X.iloc[rows] @ x - y.iloc[rows].std()
X.dot(x).clip(upper=shuffled)
X.sub(X @ x, axis=0)
(X @ x).to_numpy().std() + xp.asarray(X).std() + xp.asarray(X @ x).std() + (X @ x).values[0]
abs(x[0] - y).sum() + abs(x[1] - other).sum()
x[0] * gaps.mean() + x[1] * gaps.dropna()
xp.stack([x[0] * X[name].sum() for name in X])
A * x
x * A
A**2 * x
A.T * A * x
(2 * A + A.T).dot(x)
(x[0] * A) * x
A * xp.outer(x, x) * x
(A.multiply(A) @ x) + A.power(3) @ x + A.diagonal() * x
A.multiply(x) @ x
A[1:] * x
A.todense() @ xp.outer(x, x)
x[A.indices] * A.data / A.size
(B * x) @ x + B**2 @ x + (B.T * B) @ x
x @ B + B.sum(axis=1) + B.toarray() @ x
M * x[:, None]
M**2 * x[:, None]
"""
WIDE = """
x - v / 1e9
x * v / 1e9
x * (v % 7) + (v // 10**9)[rows[0]]
x * (stamps - stamps[0])
x * price**2 / 1e10
x * (price * count) / 1e9
x * v.sum() / 1e9
x * big["n"] / 1e9 + x * big["n"].to_numpy() / 1e9
(big / 1e9).T @ x
x * number / 1e9
"""


@pytest.mark.parametrize(
    ("formula", "double"),
    [(line, True) for line in AS_IN_THE_LIBRARY.strip().splitlines()]
    + [(line, False) for line in WIDE.strip().splitlines()],
)
def test_a_formula_means_what_the_library_means(formula, double):
    expected = eval(formula, {**globals(), **DATA, "x": POINT, "xp": np})
    with jax.enable_x64(double):
        found = jax.jit(lambda program: program(POINT))(traced(formula))
    np.testing.assert_allclose(found, expected, 1e-11 if double else 1e-5)
    assert found.shape == np.shape(expected)


@pytest.mark.parametrize(
    ("formula", "on_arrays"),
    [
        ("X[:, 0] * x[0] + y[:, None].ravel()", None),
        ("(X @ x)[:, None] * y", None),
        ("X[rows] @ x", None),
        ("(X * x).reshape(-1) + X.mean(keepdims=True)[0]", None),
        ("xp.linalg.norm(X @ x - y) + xp.sum(X) + xp.diff(y * x[0])", None),
        ("jax.nn.relu(X @ x) + jax.lax.abs(y) + optax.huber_loss(X @ x, y)", None),
        ("jax.vmap(lambda row: row @ x)(X) + jax.lax.map(xp.sin, y)", None),
        ("(X @ x).at[0].set(X.shape[0] + len(y))", None),
        ("jax.jit(lambda A: A * x)(A) + jax.jit(lambda B: B @ x)(B)", "2 * DENSE @ x"),
        (
            "jax_sparse.bcoo_dot_general(B, x, dimension_numbers=(([1], [0]), ([], [])))",
            "DENSE @ x",
        ),
    ],
)
def test_what_only_an_array_can_mean(formula, on_arrays):
    arrays = {name: jnp.asarray(np.asarray(DATA[name])) for name in ("X", "y", "rows")}
    with jax.numpy_rank_promotion("allow"):
        expected = eval(on_arrays or formula, {**globals(), **arrays, "x": POINT, "xp": jnp})
    np.testing.assert_allclose(jax.jit(lambda p: p(POINT))(traced(formula)), expected, 1e-11)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("other - x[0] * y", "`-` aligns pandas objects.*reindex"),
        ("(X @ x)[1:] - (X @ x)[:-1]", "`-` aligns pandas objects.*to_numpy"),
        ("xp.exp(x[0] * y) - shuffled", "same labels in two orders.*reindex"),
        ("xp.dot(X @ x, shuffled)", "same labels in two orders"),
        ("abs(gaps - x[0]).sum()", r"`.sum\(\)` .* skips missing values.*dropna"),
        ("(X @ x).rank()", "`.rank` cannot be traced.*to_numpy"),
        ("y[rows] * x[0]", "looks up labels.*iloc"),
        ("(x[0] * A) ** 2", r"`\*\*` .* matrix power.*A @ A"),
        ("xp.dot(table, x)", "column 'town' in args is not numeric"),
        ("X['typo'] * x[0]", "typo"),
    ],
)
def test_an_error_names_the_operation_and_its_cure(formula, message):
    with pytest.raises((ValueError, TypeError, AttributeError, KeyError), match=message):
        traced(formula)


def test_a_sum_of_a_frame_is_explained():
    with pytest.raises(ValueError, match=r"must return a scalar.*`.sum\(\)` of a frame.*jnp.sum"):
        nsjax.minimize(lambda x, frame: abs(frame - x).sum(), np.zeros((4, 3)), (FRAME,))


def test_wide_indices_stay_operands(float32):
    programs = [
        capture(lambda x, i: x[i], np.zeros(10**5), (np.array([k]),)) for k in (99_998, 99_999)
    ]
    assert programs[0].code == programs[1].code
    assert programs[1](np.arange(1e5)) == 99_999


def test_solves(float32):
    changes, target = sparse.csr_matrix([[1, -1, 0], [0, 1, -1]]), np.array([1.0, 2, 6])
    found = nsjax.minimize(
        lambda x, A: abs(A * x).sum() + ((x - target) ** 2).sum() / 2, np.zeros(3), (changes,)
    )
    np.testing.assert_allclose(found.x, [2, 2, 5], 1e-5)
    a, b = pd.Series([1, 2, 3], list("abc")), pd.Series([30, 20, 10], list("cba"))
    assert nsjax.minimize(lambda x, a, b: abs(b - x * a).sum(), 0.0, (a, b)).x == pytest.approx(10)
    found = nsjax.minimize(lambda x, v: abs(x - v / 1e9).sum(), 0.0, (DATA["v"],))
    assert found.x == pytest.approx(4)
