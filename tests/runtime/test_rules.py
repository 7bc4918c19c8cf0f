"""Every rule of the interpreter against XLA, on drawn inputs with ties, infinities and NaN."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import sparse

from nsjax.calculus.tangents.guards import scale
from nsjax.calculus.tangents.survey import names_in
from nsjax.core import linear
from nsjax.linear import banded, bridge
from nsjax.runtime.interpreter import evaluator
from nsjax.runtime.interpreter.costs import Meter
from nsjax.runtime.interpreter.table import RULES
from nsjax.runtime.routines import for_interpreter

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -1.5, 3e9, -3e9, np.inf, -np.inf, np.nan]
INDICES = [0, 1, 2, 3, 4, 5, -1, -2, -7, 9, np.iinfo(np.int32).min, np.iinfo(np.int32).max]
UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor is_finite
log log1p logistic neg rsqrt sign sin sinh sqrt square tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne nextafter pow rem sub"
MODES = ("clip", "fill")


def tame(x):
    """Finite and of moderate size, so that no result is all rounding."""
    return jnp.clip(jnp.nan_to_num(x), -3, 3)


def definite(x):
    return tame(x) @ tame(x).T + jnp.eye(len(x))


def complex_of(x, y):
    return lax.complex(tame(x), tame(y))


def without_zero(x):
    """XLA flushes the neighbours of zero."""
    return jnp.where(x == 0, 1, x)


def largest_with_place(x):
    def better(a, b):
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    places = lax.broadcasted_iota(np.int32, x.shape, 1)
    return lax.reduce((x, places), (x.dtype.type(-np.inf), np.int32(9)), better, (1,))


def halvings(x):
    return lax.while_loop(lambda c: c[0] > 0.3, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def draws(limit):
    def step(carry):
        key, other = jax.random.split(carry[0])
        return key, carry[1] + jax.random.uniform(other, (), limit.dtype)

    start = jax.random.key(0), jnp.zeros_like(limit)
    return lax.while_loop(lambda carry: carry[1] < limit, step, start)[1]


def solved_band(x, y):
    rows = tame(x).T[:, :3].at[:, 0].add(20).at[-1, 1:].set(0).at[-2, 2].set(0)
    return banded.factorise(rows).solve(tame(y))


def rebuilt(left, values, right):
    return values, left[:, : len(values)] * values[None] @ right[: len(values)]


def eigen(matrix, triangle):
    values, vectors = jnp.linalg.eigh(matrix, triangle, symmetrize_input=False)
    return rebuilt(vectors, values, vectors.conj().T)


def as_sparse(x, i):
    return sparse.BCOO((tame(x[0]), jnp.stack([i[0], i[1]], 1) % 6), shape=(4, 5))


# Each is a function of two float arrays and two integer arrays, all of shape (4, 5).
CASES = {
    "unary": lambda x, y, i, j: [getattr(lax, name)(x) for name in UNARY.split()],
    "binary": lambda x, y, i, j: [
        getattr(lax, name)(without_zero(x) if name == "nextafter" else x, y)
        for name in BINARY.split()
    ],
    "scalars": lambda x, y, i, j: [
        *(getattr(lax, name)(x[0, 0]) for name in UNARY.split()),
        *(getattr(lax, name)(without_zero(x[0, 0]), y[0, 0]) for name in BINARY.split()),
        lax.div(i[0, 0], j[0, 0]),
        x[0, 0].astype(np.int32),
    ],
    "newer unary": lambda x, y, i, j: (jnp.log2(x), jax.jvp(jnp.tanh, (tame(x),), (tame(y),))),
    "signed zeros": lambda x, y, i, j: (1 / lax.sign(x), 1 / lax.round(x), 1 / -x),
    "ties of zeros": lambda x, y, i, j: [
        jnp.signbit(f(*(jnp.copysign(0 * tame(a), tame(a)) for a in pair)))
        for pair in ((x, y), (x[0, 0], y[0, 0]), (x, y[0, 0]), (x[0, 1], y[:2]))
        for f in (
            *(lax.max, lax.min, lambda a, b: lax.clamp(a.ravel()[0], b, b + 1)),
            *(lambda a, b: jnp.append(a, -1).max(), lambda a, b: jnp.atleast_1d(b).min(0)),
        )
    ],
    "rounding": lambda x, y, i, j: (lax.round(x), jnp.round(x), lax.clamp(x, y, x + 1)),
    "powers": lambda x, y, i, j: ([x**n for n in (-3, -1, 0, 1, 2, 5)], i**3, lax.pow(x, i % 5)),
    "integers": lambda x, y, i, j: (lax.div(i, j), lax.rem(i, j), i * j, i + j, -i, abs(i)),
    "unsigned": lambda x, y, i, j: lax.div(i.astype(np.uint32), j.astype(np.uint32)),
    "logic": lambda x, y, i, j: (i & j, i | j, i ^ j, ~i, ~(x > 0) & (y > 0), jnp.sign(i)),
    "casts": lambda x, y, i, j: (
        [x.astype(dtype) for dtype in (np.int32, np.uint8, bool, np.float32, jnp.bfloat16)],
        [i.astype(dtype) for dtype in (np.int8, np.uint32, bool, np.float32)],
        lax.bitcast_convert_type(tame(x), f"int{8 * x.dtype.itemsize}"),
    ),
    "complex": lambda x, y, i, j: [
        f(complex_of(x, y)) for f in (jnp.abs, jnp.conj, jnp.real, jnp.imag, jnp.square, jnp.sum)
    ],
    "select": lambda x, y, i, j: (
        jnp.where(i > j, x, y),
        lax.select(i[0, 0] > 0, x, y),
        lax.select_n(i % 3, x, y, -x),
    ),
    "scale": lambda x, y, i, j: (scale(x, y), jax.grad(lambda x: (x * x).sum() + x[0, 0])(tame(x))),
    "shapes": lambda x, y, i, j: (
        lax.reshape(x, (10, 2), (1, 0)),
        x.T[::-1, 1::2],
        jnp.concatenate([x, y], 1),
        (jnp.stack([x, y], 1), jnp.stack([x, y]), jnp.unstack(x, axis=1)),
        (jnp.split(x, [1, 1, 3], 1), jnp.tile(x, (2, 3)), x[:1, :1].reshape(())),
        (jnp.broadcast_to(x[:, None], (4, 3, 5)), jnp.broadcast_to(x[0], (500, 5))),
        lax.broadcasted_iota(x.dtype, (2, 3, 4), 1),
    ),
    "pad": lambda x, y, i, j: [
        lax.pad(x, y[0, 0], padding)
        for padding in ([(1, 2, 0), (0, 1, 2)], [(-1, 2, 1), (3, -4, 2)], [(-4, 2, 0), (-3, -1, 1)])
    ],
    "reductions": lambda x, y, i, j: [
        [f(x, axis) for f in (jnp.max, jnp.min, jnp.any, jnp.all, jnp.argmax, jnp.argmin)]
        + [jnp.sum(tame(x), axis), jnp.prod(tame(x), axis), lax.reduce_xor(i, (0,))]
        for axis in (0, 1, None)
    ],
    "long and empty reductions": lambda x, y, i, j: (
        [f(jnp.tile(abs(tame(x)), (200, 1)), axis) for f in (jnp.sum, jnp.max) for axis in (0, 1)],
        (lax.reduce_max(x[:0], (0,)), lax.reduce_min(i[:0], (0,)), x[:0].sum(0)),
    ),
    "own reduction": lambda x, y, i, j: largest_with_place(jnp.nan_to_num(x)),
    "running": lambda x, y, i, j: [
        (lax.cumsum(tame(x), 1, back), lax.cumprod(tame(x), 0, back))
        + (lax.cummax(x, 1, back), lax.cummin(x, 0, back), lax.cumsum(i, 0, back))
        for back in (False, True)
    ],
    "sort": lambda x, y, i, j: (
        jnp.sort(x, 0),
        jnp.argsort(x),
        lax.sort((i % 2, x, y), num_keys=2),
    ),
    "search": lambda x, y, i, j: [
        jnp.searchsorted(jnp.sort(x[0]), y, side, method="compare_all")
        for side in ("left", "right")
    ],
    "top": lambda x, y, i, j: (lax.top_k(x, 3), lax.top_k(i, 2)),
    "dynamic": lambda x, y, i, j: (
        lax.dynamic_slice(x, (i[0, 0], i[0, 1]), (2, 3)),
        lax.dynamic_update_slice(x, y[:2, :3], (i[0, 0], i[0, 1])),
    ),
    "gather": lambda x, y, i, j: [
        (x.at[i, j].get(mode=mode), x.at[:, i[0]].get(mode=mode), i.at[j[0]].get(mode=mode))
        + (jnp.take_along_axis(x, i, 1, mode=mode),)
        for mode in MODES
    ],
    "windows": lambda x, y, i, j: (
        jax.vmap(lambda a, b: lax.dynamic_slice(x, (a, b), (2, 3)))(i[0], j[0]),
        jax.vmap(lambda a, b: lax.dynamic_update_slice(a, y[0, :2], (b,)))(x, i[:, 0]),
    ),
    "scatter": lambda x, y, i, j: [
        [
            getattr(tame(x).at[i, j], name)(tame(y), mode=mode)
            for name in ("add", "subtract", "multiply", "max", "min")
        ]
        + [x.at[i[0]].max(y[0, 0], mode=mode), x.at[1:3, i[0, :1]].set(y[:2, :1], mode=mode)]
        for mode in MODES
    ],
    "products": lambda x, y, i, j: (
        [jnp.einsum(f, tame(x), tame(y)) for f in ("ij,kj", "ij,ik", "ij,ij->i", "ij,ij", "ij,kl")],
        (tame(x) @ tame(y[0]), (i % 9) @ (j % 9).T, complex_of(x, y) @ tame(y).T),
        lax.dot_general(tame(x), tame(y), (((0,), (0,)), ((1,), (1,)))),
    ),
    "sparse": lambda x, y, i, j: (
        as_sparse(x, i) @ tame(y[0]),
        as_sparse(x, i) @ tame(y.T),
        tame(y.T) @ as_sparse(x, i),
    ),
    "cholesky": lambda x, y, i, j: jnp.linalg.cholesky(jnp.stack([definite(x), -definite(y)])),
    "eigh": lambda x, y, i, j: (
        eigen(tame(x[:, :4]), "L"),
        eigen(complex_of(x, y)[:, :4] * (1 - jnp.eye(4)), "U"),
        jnp.linalg.eigvalsh(jnp.stack([definite(x), jnp.nan * definite(y)])),
    ),
    "svd": lambda x, y, i, j: (
        rebuilt(*jnp.linalg.svd(tame(x))),
        rebuilt(*jnp.linalg.svd(complex_of(x, y).T, full_matrices=False)),
        jnp.linalg.svdvals(jnp.stack([tame(x), jnp.nan * y])),
    ),
    "solve": lambda x, y, i, j: (
        jnp.linalg.solve(definite(x)[::-1], tame(y)),
        [
            lax.linalg.triangular_solve(
                complex_of(x, y)[:, :4] / 4 + 3 * jnp.eye(4),
                complex_of(y, x)[:, :4],
                left_side=a,
                lower=b,
                transpose_a=c,
                conjugate_a=a != b,
                unit_diagonal=b != c,
            )
            for a, b, c in np.ndindex(2, 2, 2)
            for a, b, c in [(bool(a), bool(b), bool(c))]
        ],
    ),
    "routines": lambda x, y, i, j: (
        linear.cholesky_solve(linear.cholesky(definite(x)), tame(y[:, 0])),
        linear.cholesky(-definite(x))[-1, -1],
        linear.matmul(tame(x), tame(y).T),
        solved_band(x, y),
    ),
    "branches": lambda x, y, i, j: (
        lax.switch(i[0, 0], [jnp.sin, jnp.cos, jnp.abs], tame(x)),
        jnp.diagonal(x[:, :4]),
        jax.checkpoint(jax.nn.relu)(x),
    ),
    "loops": lambda x, y, i, j: (
        halvings(tame(x[0, 0])),
        jax.vmap(halvings)(tame(x[0])),
        jax.vmap(draws)(tame(x[0])),
        lax.scan(lambda c, row: (c / 2 + row, c), tame(y[0]), tame(x), reverse=True),
    ),
    "no rule": lambda x, y, i, j: (
        lax.erf(x),
        jax.random.uniform(jax.random.fold_in(jax.random.key(0), i[0, 0]), (3,)),
        jax.pure_callback(lambda x: x.at[0].set(0), jax.ShapeDtypeStruct(x.shape, x.dtype), x),
        bridge.call(lambda x: -x, lambda x: -x, x, x),
    ),
}


def inputs(seed, dtype):
    rng = np.random.default_rng(seed)
    floats = np.where(
        rng.random((2, 4, 5)) < rng.random(),
        rng.choice(AWKWARD, (2, 4, 5)),
        rng.normal(size=(2, 4, 5)) * 2,
    )
    return *floats.astype(dtype), *rng.choice(INDICES, (2, 4, 5)).astype(np.int32)


@functools.cache
def traced(name, dtype):
    with for_interpreter(True):
        return jax.jit(CASES[name]).trace(*inputs(0, dtype)).lojax.jaxpr


def interpreted(jaxpr, *operands):
    return evaluator.Evaluator(jaxpr).interpret(operands, Meter(np.inf))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_the_interpreter_agrees_with_xla(name, dtype):
    compiled, rounding = jax.jit(CASES[name]), 200 * np.finfo(dtype).eps

    @settings(max_examples=15)
    @given(st.integers(0, 2**32 - 1))
    def check(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            found = interpreted(traced(name, dtype), *inputs(seed, dtype))
        pairs = zip(found, jax.tree.leaves(compiled(*inputs(seed, dtype))), strict=True)
        for place, (ours, theirs) in enumerate(pairs):
            assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), place
            if ours.dtype.kind in "fc":
                np.testing.assert_allclose(ours, theirs, rounding, rounding, err_msg=f"{place}")
            else:
                np.testing.assert_array_equal(*(np.float64(a) for a in (ours, theirs)), f"{place}")

    with jax.enable_x64(dtype == "float64"):
        check()


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_factorisations_pick_the_signs_that_xla_picks(dtype):
    def vectors(square, tall):
        found = jnp.linalg.eigh(square), *(jnp.linalg.svd(x, False) for x in (square, tall, tall.T))
        return jax.tree.leaves(found)

    rng, compiled = np.random.default_rng(0), jax.jit(vectors)
    squares = [[[1, 1, 1], [1, 1, 2], [1, 2, 1]], *rng.integers(3, size=(20, 3, 3))]
    jaxpr = compiled.trace(np.zeros((3, 3), dtype), np.zeros((9, 3), dtype)).jaxpr
    for square in np.array(squares, dtype):
        given = square, rng.integers(3, size=(9, 3)).astype(dtype)
        for ours, theirs in zip(interpreted(jaxpr, *given), compiled(*given), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_every_rule_is_among_the_cases():
    used = set().union(*(names_in(traced(name, "float64")) for name in CASES))
    newer = {"log2", "one_minus_square"} if jax.__version_info__ < (0, 12) else set()
    assert sorted(set(RULES) - used - newer) == []


def test_one_equation_inside_a_trace():
    (eqn,) = jax.make_jaxpr(lax.erf)(np.zeros(2)).eqns
    found = []
    jax.eval_shape(lambda: found.extend(evaluator.apply(eqn, np.array([0.0, 9.0]))))
    np.testing.assert_allclose(found, [[0, 1]])
