"""`enclose` and `linear_bounds`, against extended precision, mpmath and dense samples."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

import nsjax
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.derivative import derivative
from nsjax.calculus.intervals.elementary import FUNCTIONS
from nsjax.calculus.program import trace

DTYPES = [np.float32, np.float64]

# Each takes an array module, so that NumPy can evaluate the same program in extended precision.
OPERATIONS = [
    lambda xp, a, b: a + b,
    lambda xp, a, b: a - 0.75 * b,
    lambda xp, a, b: a * b,
    lambda xp, a, b: a / (1.5 + xp.sin(b)),
    lambda xp, a, b: a / b,
    lambda xp, a, b: xp.maximum(a, b),
    lambda xp, a, b: xp.minimum(a, 1 - b),
    lambda xp, a, b: xp.abs(a - 0.5),
    lambda xp, a, b: xp.where(a > b, a * 0.5, b + 1),
    lambda xp, a, b: xp.sqrt(a**2 + b**2),
    lambda xp, a, b: xp.cos(3 * a),
    lambda xp, a, b: xp.exp(-(a**2)),
    lambda xp, a, b: xp.log(1 + xp.abs(a)),
    lambda xp, a, b: xp.tanh(a) - b**3,
    lambda xp, a, b: xp.floor(a) + b,
    lambda xp, a, b: xp.mod(a, 1.5),
]


def random_programs(xp, dtype, x):
    """Every intermediate of a few random programs. Each precision gets half of the operations."""
    rng, results = np.random.default_rng(0), []
    programs = rng.permutation(len(OPERATIONS)).reshape(2, -1, 4)[DTYPES.index(dtype)]
    for operations in programs:
        values = [x, 2 * x - 1]
        for number in operations:
            values.append(OPERATIONS[number](xp, values[-1], values[rng.integers(len(values) - 1)]))
        results += values[2:]
    return results


def both_bounds(fun):
    def bounds(x, delta):
        end = x + delta
        box = nsjax.enclose(fun, jnp.minimum(x, end), jnp.maximum(x, end))
        return box, nsjax.linear_bounds(fun, x, end - x)

    return jax.jit(jax.vmap(bounds))


@functools.cache
def random_bounds(dtype):
    return both_bounds(functools.partial(random_programs, jnp, dtype))


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="needs extended precision")
@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_bounds_contain_random_programs(dtype, seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.uniform(-3, 3, 1500), rng.integers(-6, 7, 500) / 2]).astype(dtype)
    delta = (rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-6, 0.7, 2000)).astype(dtype)
    (lo, hi), (least, most) = np.array(random_bounds(dtype)(x, delta))[..., None]
    start = x.astype(np.longdouble)[:, None]
    t = ((x + delta)[:, None] - start) * (np.arange(1, 17) / 16)
    with np.errstate(all="ignore"):
        values, first = (np.array(random_programs(np, dtype, x)) for x in (start + t, start))
        slopes = (values - first) / t
        defined = np.isfinite(slopes)
        slack = 64 * np.finfo(np.longdouble).eps * (1 + np.abs(values) + np.abs(first))
        assert np.all(((lo <= values + slack) & (values - slack <= hi))[defined])
        slack = slack / np.abs(t)
        assert np.all(((least <= slopes + slack) & (slopes - slack <= most))[defined])
    short = np.abs(delta) < 1e-4
    assert np.median((hi - lo)[:, short]) < 1e-3 and np.median((most - least)[:, short]) < 1e-3


ELEMENTARY = {
    "exp": (mpmath.exp, -80, 80),
    "exp2": (lambda x: 2**x, -100, 100),
    "expm1": (mpmath.expm1, -20, 20),
    "log": (mpmath.log, 0, 50),
    "log1p": (mpmath.log1p, -1, 2),
    "cbrt": (mpmath.cbrt, 0, 1e6),
    "sin": (mpmath.sin, -1e4, 1e4),
    "cos": (mpmath.cos, -30, 30),
    "tan": (mpmath.tan, -30, 30),
    "asin": (mpmath.asin, -1, 1),
    "acos": (mpmath.acos, -1, 1),
    "atan": (mpmath.atan, -20, 20),
    "sinh": (mpmath.sinh, -80, 80),
    "cosh": (mpmath.cosh, -80, 80),
    "tanh": (mpmath.tanh, -20, 20),
    "asinh": (mpmath.asinh, -5, 5),
    "acosh": (mpmath.acosh, 1, 9),
    "atanh": (mpmath.atanh, -1, 1),
    "logistic": (lambda x: 1 / (1 + mpmath.exp(-x)), -60, 60),
    "erf": (mpmath.erf, -6, 6),
    "erfc": (mpmath.erfc, -6, 9),
}


@pytest.mark.parametrize("dtype", DTYPES)
def test_elementary_functions_and_derivatives_are_within_their_allowance(dtype):
    assert ELEMENTARY.keys() == FUNCTIONS.keys()
    rng = np.random.default_rng(1)
    points = {
        name: np.append(rng.uniform(low, high, 200), max(low, 0) + rng.random(100) ** 4 + 1e-6)
        for name, (_, low, high) in ELEMENTARY.items()
    }
    points = {name: x.astype(dtype) for name, x in points.items()}

    @jax.jit
    def bounds(points):
        thin = {name: Interval(x, x) for name, x in points.items()}
        return {name: [bound(x) for bound in FUNCTIONS[name]] for name, x in thin.items()}

    with mpmath.workdps(70):
        for name, (value, slope) in jax.tree.map(lambda a: a.tolist(), bounds(points)).items():
            exact, step = ELEMENTARY[name][0], mpmath.mpf(10) ** -25
            for i, x in enumerate(map(mpmath.mpf, points[name].tolist())):
                assert value.lo[i] <= exact(x) <= value.hi[i], (name, x)
                assert slope.lo[i] <= (exact(x + step) - exact(x)) / step <= slope.hi[i], (name, x)


@pytest.mark.parametrize("dtype", DTYPES)
def test_widening_survives_constant_folding_and_fusion(dtype):
    big = 4 / float(np.finfo(dtype).eps)

    def fun(x):
        return jnp.stack([(x + big) - big, x * 3.0 / 3.0, x * x - x * x + x, jnp.exp(-1e4 * x)])

    lo, hi = jax.jit(lambda: nsjax.enclose(fun, dtype(1.1), dtype(1.1)))()
    assert lo.dtype == dtype
    assert np.all(lo[:3] < dtype(1.1)) and np.all(hi[:3] > dtype(1.1))
    assert lo[3] == 0 < hi[3]


V = np.array([0.5, -1.0, 2.0, 0.25, -0.75, 1.5])
W = np.random.default_rng(2).normal(size=(6, 6))


def recurrence(x):
    def step(carry, weight):
        return jnp.maximum(0.5 * carry + weight * x, -0.2), carry

    last, trail = lax.scan(step, 0.3, V)
    return last + trail[3]


STRUCTURED = {
    "reductions": lambda x: jnp.max(V * x - W[0]) + jnp.prod(V[:2] + x),
    "products": lambda x: jnp.sum(jax.nn.relu(W @ (V * x + 1)) @ W) + jnp.convolve(V * x, V)[4],
    "indexing": lambda x: jnp.cumsum((V * x).at[2].set(x**2).at[np.array([0, 2])].add(x))[4],
    "argmax": lambda x: (V * x)[jnp.argmax(V[:2] * x - W[1, :2])],
    "sort": lambda x: jnp.sort(V * x + W[2])[2],
    "searchsorted": lambda x: x * jnp.searchsorted(np.sort(V), x),
    "scan": recurrence,
    "cond": lambda x: lax.cond(x > 0.5, jnp.log, lambda x: 2 * x, x),
    "powers": lambda x: jnp.abs(x) ** 1.7 + x**3.0 + 2.0**x,
    "jumps": lambda x: jnp.round(x) + x.astype(int) + jnp.tan(x),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_bounds_contain_structured_programs_and_tend_to_the_derivative(name):
    fun, rng = STRUCTURED[name], np.random.default_rng(3)
    x = rng.uniform(-1.5, 1.5, 300)
    delta = rng.choice([-1, 1], 300) * np.append(rng.uniform(0, 1.5, 200), np.full(100, 1e-7))
    t = delta[:, None] * np.linspace(0, 1, 41)

    @jax.jit
    def run(x, delta, t):
        exact = jax.vmap(lambda x: derivative(trace(fun, x), x))(x)
        return both_bounds(fun)(x, delta), exact, jax.vmap(jax.vmap(fun))(x[:, None] + t)

    ((lo, hi), (least, most)), exact, values = jax.tree.map(np.asarray, run(x, delta, t))
    slopes = (values[:, 1:] - values[:, :1]) / t[:, 1:]
    slack = 1e-12 * (1 + np.abs(values).max(1)) / np.abs(t[:, 1])
    assert np.all(lo <= values.min(1)) and np.all(hi >= values.max(1))
    assert np.all(least <= slopes.min(1) + slack) and np.all(most >= slopes.max(1) - slack)
    for end in (least, most, exact):
        np.testing.assert_allclose(end[200:], slopes[200:, -1], rtol=1e-3, atol=1e-4)


def test_library_functions_that_are_restated_keep_their_values():
    def fun(x):
        guarded = [jnp.sinc(x), jnp.arctan2(x - 1, x), jnp.hypot(x, 1.0), special.ndtr(x)]
        return [*guarded, jnp.fmod(x, 0.7), x // 0.7, jnp.polyval(V, x)]

    x = np.random.default_rng(4).uniform(-2, 2, 100)
    (lo, hi), values = jax.jit(lambda x: (nsjax.enclose(fun, x, x), fun(x)))(x)
    assert np.all(np.array(lo) <= values) and np.all(np.array(hi) >= values)
    np.testing.assert_allclose(lo, hi, atol=1e-12)


def test_slopes_at_kinks_are_one_sided_and_finite():
    def fun(x):
        norm = jnp.linalg.norm(x * np.array([3.0, 4.0]))
        return jnp.stack([jnp.abs(x), jax.nn.relu(x), jax.nn.leaky_relu(x, 0.1), norm])

    lo, hi = jax.vmap(lambda delta: nsjax.linear_bounds(fun, 0.0, delta))(np.array([2.0, -2.0]))
    np.testing.assert_allclose(lo[:, :2], [[1, 1], [-1, 0]], atol=1e-12)
    np.testing.assert_allclose(hi[:, :2], [[1, 1], [-1, 0]], atol=1e-12)
    assert 0.099 < lo[1, 2] <= 0.1 <= hi[1, 2] < 1.01
    assert -5.01 < lo[1, 3] <= -5 and 5 <= hi[0, 3] < 5.01


def test_enclose_takes_pytrees_arguments_and_infinite_boxes():
    def fun(p, scale):
        return {"dot": scale * p["v"] @ np.array([1.0, -2.0]), "wave": jnp.sin(p["t"]), "one": 1.0}

    lower, upper = {"v": [0.0, 1.0], "t": -np.inf}, {"v": [2.0, 3.0], "t": np.inf}
    lo, hi = nsjax.enclose(fun, lower, upper, args=(2.0,))
    np.testing.assert_allclose([lo["dot"], hi["dot"]], [-12, 0], atol=1e-12)
    assert (lo["wave"], hi["wave"], lo["one"], hi["one"]) == (-1, 1, 1, 1)


def test_poles_are_unbounded_and_undefined_parts_are_left_out():
    lo, hi = nsjax.enclose(lambda x: jnp.stack([1 / x, jnp.sqrt(x), jnp.log(x)]), -1.0, 4.0)
    np.testing.assert_allclose(lo, [-np.inf, 0, -np.inf])
    np.testing.assert_allclose(hi, [np.inf, 2, np.log(4)])


def test_overflow_and_underflow_are_not_mistaken_for_bounds(float32):
    def fun(x):
        huge, tiny = jnp.exp(x), 1e-30 * x
        large = [jnp.log(1 + huge), jnp.sqrt(huge), (x * 2e36) / (x * 3e36), huge * 1e-30]
        return jnp.stack([*large, jnp.log(tiny * tiny), jnp.log(tiny * 1e-30), tiny**2.5 * 1e38])

    lo, hi = (np.asarray(end, float) for end in nsjax.enclose(fun, 100.0, 101.0))
    for x in (100, 101):
        large = [x, np.exp(x / 2), 2 / 3, np.exp(x) * 1e-30]
        exact = [*large, 2 * np.log(1e-30 * x), np.log(1e-60 * x), (1e-30 * x) ** 2.5 * 1e38]
        assert np.all(lo <= exact) and np.all(hi >= exact)
    assert lo[0] > 88


def test_a_varying_exponent_covers_negative_bases():
    lo, hi = nsjax.enclose(lambda x: x ** jnp.where(x > 0, 2.0, 3.0), -2.0, 1.0)
    assert -8.001 < lo <= -8 and hi >= 1


def test_integer_overflow_is_not_mistaken_for_a_bound():
    lo, hi = nsjax.enclose(lambda x: (x.astype(jnp.int8) * 2).astype(x.dtype), 10.0, 100.0)
    assert lo <= -128 and hi >= 126


def test_a_users_function_is_not_taken_for_its_namesake_in_jax():
    @jax.jit
    def hypot(x, y):
        return x - y

    np.testing.assert_allclose(nsjax.enclose(lambda x: hypot(x, 4.0), 3.0, 3.0), [-1, -1])


@pytest.mark.parametrize(
    ("fun", "name"),
    [
        (lambda x: special.zeta(x, 1.0), "zeta"),
        (lambda x: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x), "while"),
        (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x), "callback"),
        (lambda x: jnp.abs(x * 1j), "complex"),
        (lambda x: (V * x).at[1].apply(jnp.sin), "apply"),
    ],
)
def test_a_primitive_without_a_rule_is_named(fun, name):
    for bound in (nsjax.enclose, nsjax.linear_bounds):
        with pytest.raises(NotImplementedError, match=name):
            bound(fun, 1.0, 2.0)


def test_bad_boxes_are_refused():
    with pytest.raises(ValueError, match="must not exceed"):
        nsjax.enclose(jnp.sin, 2.0, 1.0)
    with pytest.raises(ValueError, match="shape"):
        nsjax.enclose(jnp.sin, np.zeros(2), np.ones(3))
    with pytest.raises(ValueError, match="structure"):
        nsjax.enclose(jnp.sin, {"a": 0.0}, 1.0)
    assert np.isnan(jax.jit(lambda a: nsjax.enclose(jnp.sin, a, 1.0))(2.0)).all()
