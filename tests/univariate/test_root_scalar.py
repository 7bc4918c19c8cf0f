"""`root_scalar`. Many cases share one compiled search, through `lax.switch` and `args`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import nsjax
from benchmarks.root_problems import alefeld_potra_shi
from nsjax import Status
from nsjax.runtime.staging import Policy, compiling

DTYPES = [np.float32, np.float64]
INF = math.inf

SHAPES = {
    "line": lambda x, a, b: b * (x - a),
    "square": lambda x, a, b: x * x - a,
    "power": lambda x, a, b: jnp.sign(x - a) * jnp.abs(x - a) ** b,
    "kink": lambda x, a, b: jnp.where(x > a, b * jnp.expm1(x - a), jnp.sin(x - a)),
    "log": lambda x, a, b: jnp.log(x / a),
    "entropy": lambda x, a, b: x * jnp.log(x) - a,
    "steep": lambda x, a, b: jnp.tanh(b * (x - a)) - 0.3,
    "ramp": lambda x, a, b: jax.nn.relu(a - x),
    "sinc": lambda x, a, b: jnp.sin(x) / x + b * (x - a) - jnp.sin(a) / a,
    "overflow": lambda x, a, b: jnp.exp(x) - jnp.exp(x / 2) * a,
    "cancelling": lambda x, a, b: jnp.exp(x) - 1 - a,
    "expanded": lambda x, a, b: ((x - 3) * x + 3) * x - 1 - a,
    "jump": lambda x, a, b: x - a + jnp.where(x > a, b, -b),
    "cliff": lambda x, a, b: jnp.where(x > a, jnp.exp(b * x), -1),
    "stairs": lambda x, a, b: jnp.floor(x) - a,
    "pole": lambda x, a, b: b / (x - a),
    "half a pole": lambda x, a, b: jnp.where(x > a, 1 / (x - a), -1),
    "tan": lambda x, a, b: jnp.tan(x),
    "tail": lambda x, a, b: jnp.exp(-x),
    "saturating": lambda x, a, b: 1 - jnp.tanh(x),
    "edge": lambda x, a, b: jnp.sqrt(a - x) + b,
}


@jax.jit
def _solve(number, a, b, bracket):
    return nsjax.root_scalar(lambda x: lax.switch(number, list(SHAPES.values()), x, a, b), bracket)


def solve(dtype, name, a, b, bracket):
    return _solve(list(SHAPES).index(name), dtype(a), dtype(b), np.array(bracket, dtype))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "a", "b", "bracket", "root", "most_evals"),
    [
        ("square", 2, 0, (0, 2), 2**0.5, 10),
        ("square", 2, 0, (2, 0), 2**0.5, 10),
        ("square", 2, 0, (-INF, 0), -(2**0.5), 11),
        ("square", 2, 0, (0, 1e30), 2**0.5, 30),
        ("square", 1e30, 0, (1, INF), 1e15, 30),
        ("square", 1e-28, 0, (0, 1), 1e-14, 26),
        ("square", 4, 0, (2, 5), 2, 2),
        ("square", 4, 0, (0, 2), 2, 2),
        ("square", 4, 0, (2, 2), 2, 2),
        ("line", 1e-14, 1, (-1, 1), 1e-14, 8),
        ("line", 0.3, 1e-25, (-1, 1), 0.3, 6),
        ("line", 0.3, -1e30, (-1, 1), 0.3, 6),
        ("line", 5, 1, (-1e6, INF), 5, 9),
        ("line", 0, 1, (-1, 2), 0, 25),
        ("power", 0.3, 1 / 3, (0, 1), 0.3, 60),
        ("power", 0, 1 / 3, (-1, 2), 0, 40),
        ("power", 0.3, 3, (0, 1), 0.3, 80),
        ("kink", 0.3, 2, (0, 1), 0.3, 16),
        ("kink", 0.3, 1000, (0, 1), 0.3, 16),
        ("kink", 0.3, 0.001, (0, 1), 0.3, 16),
        ("log", 1e-14, 0, (0, 1), 1e-14, 26),
        ("log", 0.7, 0, (-5, 1), 0.7, 16),
        ("log", 1e-14, 0, (-5, 1), 1e-14, 40),
        ("power", 9, 1, (1, INF), 9, 10),
        ("log", 1e9, 0, (0, INF), 1e9, 26),
        ("entropy", math.e, 0, (0, 9), math.e, 12),
        ("steep", 1, 1e5, (0, 3), 1 + math.atanh(0.3) / 1e5, 30),
        ("ramp", 1.7, 0, (0, INF), 1.7, 60),
        ("sinc", 0.7, 9, (-1, 1), 0.7, 12),
        ("overflow", math.exp(20), 0, (0, INF), 40, 30),
    ],
)
def test_the_root_is_found_to_its_own_rounding(dtype, name, a, b, bracket, root, most_evals):
    solution, info = solve(dtype, name, a, b, bracket), np.finfo(dtype)
    assert solution.success and solution.x.dtype == dtype and solution.num_evals <= most_evals
    assert abs(solution.x - root) <= 3 * info.eps * abs(root) + 2 * info.tiny


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "a", "b", "bracket", "status", "end"),
    [
        ("square", -1, 0, (-1, 3), Status.NO_ROOT, -1),
        ("square", 1, 0, (-3, 2), Status.NO_ROOT, 2),
        ("square", -1, 0, (0, INF), Status.NO_ROOT, None),
        ("tail", 0, 0, (0, INF), Status.NO_ROOT, None),
        ("saturating", 0, 0, (0, INF), Status.NO_ROOT, None),
        ("jump", 0.3, 1, (0, 1), Status.DISCONTINUITY, 0.3),
        ("jump", 0.3, 0.01, (0, 1), Status.DISCONTINUITY, 0.3),
        ("jump", 0.3, 1, (-1e12, 1e12), Status.DISCONTINUITY, 0.3),
        ("jump", 0.3, 1, (0, INF), Status.DISCONTINUITY, 0.3),
        ("jump", 0, 1, (-1, 1), Status.DISCONTINUITY, 0),
        ("cliff", 0.3, 50, (0, 1.5), Status.DISCONTINUITY, 0.3),
        ("stairs", 2.01, 0, (0, 100), Status.DISCONTINUITY, 3),
        ("pole", 1, 1, (0, 3), Status.DISCONTINUITY, 1),
        ("pole", 0, 1e-20, (-1, 1), Status.DISCONTINUITY, 0),
        ("half a pole", 1, 0, (0, 3), Status.DISCONTINUITY, 1),
        ("tan", 0, 0, (1, 2), Status.DISCONTINUITY, math.pi / 2),
        ("edge", 2, 1, (0, 5), Status.NON_FINITE, 2),
        ("edge", 2, 1, (3, 5), Status.NON_FINITE, None),
        ("line", 1, 1, (0, math.nan), Status.INVALID_INPUT, None),
        ("line", 1, 1, (-INF, INF), Status.INVALID_INPUT, None),
    ],
)
def test_what_is_no_root_has_its_own_status(dtype, name, a, b, bracket, status, end):
    solution, info = solve(dtype, name, a, b, bracket), np.finfo(dtype)
    assert solution.status == status and not solution.success and solution.num_evals < 100
    if end is not None:
        np.testing.assert_allclose(solution.x, end, rtol=4 * info.eps, atol=4 * info.tiny)


@pytest.mark.parametrize("dtype", DTYPES)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_steps_of_rounding_are_no_jumps(dtype, seed):
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    a, bracket = eps * rng.uniform(0.1, 30), (-rng.uniform(0.1, 2), rng.uniform(1.5, 4))
    small, triple = (solve(dtype, name, a, 0, bracket) for name in ("cancelling", "expanded"))
    assert small.success and abs(small.x - a) < 2 * eps
    assert triple.success and abs(triple.x - 1) < 4 * eps ** (1 / 3)


@given(seed=st.integers(0, 2**32 - 1))
def test_it_is_never_much_slower_than_bisection(seed):
    rng = np.random.default_rng(seed)
    root, power = rng.uniform(0.1, 0.9), np.exp(rng.uniform(-2, 2.5))
    solution = solve(np.float64, "power", root, power, (0, 1))
    assert solution.success and abs(solution.x - root) < 1e-15
    assert solution.num_steps <= 1.4 * np.log2(1 / np.spacing(root)) + 8


def test_the_set_of_alefeld_potra_and_shi_takes_fewer_evaluations_than_brentq():
    ours = theirs = 0
    for fun, cases in alefeld_potra_shi():
        compiled = jax.jit(fun)
        for a, b, *args in cases:
            with compiling(Policy.NEVER):
                solution = nsjax.root_scalar(fun, (a, b), tuple(args))
            root, result = scipy.optimize.brentq(compiled, a, b, tuple(args), full_output=True)
            ours, theirs = ours + int(solution.num_evals), theirs + result.function_calls
            assert solution.success and (solution.value == 0 or abs(solution.x - root) < 3e-12)
    assert ours < 0.8 * theirs


def test_a_tolerance_saves_steps_and_still_tells_a_jump():
    def search(jump, **options):
        return nsjax.root_scalar(SHAPES["jump"], (0, 1), (0.3, jump), **options)

    rough, full = (nsjax.root_scalar(lambda x: (x - 0.3) ** 3, (0, 1), tol=t) for t in (1e-3, 0))
    assert rough.success and rough.stationarity <= 1e-3 and abs(rough.x - 0.3) < 3e-4
    assert rough.num_steps < full.num_steps / 2 and full.success
    assert search(0.5, tol=1e-3).status == Status.DISCONTINUITY
    stopped = search(0.5, max_steps=5)
    assert (stopped.status, stopped.num_steps) == (Status.MAX_STEPS, 5)
    assert abs(stopped.x - 0.3) < 0.1


def gamma_quantile(p, shape):
    return nsjax.root_scalar(lambda x: jax.scipy.special.gammainc(shape, x) - p, (0, INF)).x


def test_the_derivatives_of_a_quantile():
    x, (in_p, in_shape) = jax.jit(jax.value_and_grad(gamma_quantile, (0, 1)))(0.9, 2.0)
    ppf = scipy.stats.gamma.ppf
    assert x == pytest.approx(ppf(0.9, 2), rel=1e-14)
    assert in_p == pytest.approx(1 / scipy.stats.gamma.pdf(x, 2), rel=1e-10)
    assert in_shape == pytest.approx((ppf(0.9, 2 + 1e-5) - ppf(0.9, 2 - 1e-5)) / 2e-5, rel=1e-7)


def test_derivatives_at_a_kink_of_second_order_and_of_a_failure():
    def root(a, name):
        return nsjax.root_scalar(SHAPES[name], (0, 3), (a, 5.0)).x

    assert jax.grad(root)(0.7, "kink") == pytest.approx(1)
    assert jax.jit(jax.hessian(root), static_argnums=1)(4.0, "square") == pytest.approx(-1 / 32)
    assert np.isnan(jax.grad(root)(0.7, "jump"))


def test_it_takes_loops_and_callbacks():
    def newton_sqrt(x):
        return lax.while_loop(lambda y: y * y - x > 1e-14 * x, lambda y: (y + x / y) / 2, x + 1)

    def square(a):
        return nsjax.root_scalar(lambda x: newton_sqrt(x) - a, (1, INF)).x

    def bessel(x):
        return jax.pure_callback(scipy.special.j0, jax.ShapeDtypeStruct((), x.dtype), x)

    assert jax.value_and_grad(square)(3.0) == pytest.approx((9, 6))
    assert nsjax.root_scalar(bessel, (1, 4)).x == pytest.approx(scipy.special.jn_zeros(0, 1)[0])


def test_each_member_of_a_batch_has_its_own_ending(float32):
    def search(a, upper):
        return nsjax.root_scalar(lambda x: x * x - a, (0, upper))

    rows = np.array([[4, 9], [4, 1], [np.nan, 9], [4, np.nan], [1e-20, INF]], "f4")
    with jax.numpy_dtype_promotion("strict"):
        solution = jax.jit(jax.vmap(search))(*np.tile(rows, (50, 1)).T)
    endings = ["SUCCESS", "NO_ROOT", "NON_FINITE", "INVALID_INPUT", "SUCCESS"]
    assert [Status(int(code)).name for code in solution.status] == 50 * endings
    np.testing.assert_allclose(solution.x[::5], 2, rtol=2e-7)
    assert solution.num_steps[1] == 0 and solution.num_steps[0] < solution.num_steps[4]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bracket": (-INF, INF)}, "finite end"),
        ({"bracket": (0, math.nan)}, "NaN"),
        ({"bracket": 1.0}, "bracket must be a pair"),
        ({"bracket": (0, [1.0, 2.0])}, "vmap"),
        ({"tol": -1.0}, "tol"),
        ({"max_steps": 2.5}, "max_steps"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nsjax.root_scalar(jnp.cos, **{"bracket": (0, 2), **options})
