"""`nearest_root`. Many cases share one compiled search, through `lax.switch` and `args`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import nsjax
from nsjax import Status

DTYPES = [np.float32, np.float64]
INF = math.inf
AXIS = np.array([3, 4], np.float32)

SHAPES = {
    "parabola": lambda t, a, b: a * (t - b) * (t - 4),
    "square": lambda t, a, b: a * t**2 - b,
    "expanded": lambda t, a, b: t * t - a * t + b,
    "dip": lambda t, a, b: 1 - 2 * jnp.exp(-(((t - a) / b) ** 2)),
    "tail": lambda t, a, b: a * jnp.exp(-t),
    "tan": lambda t, a, b: jnp.tan(t),
    "ratio": lambda t, a, b: (t - a) / jnp.abs(t - a) + b,
    "jump": lambda t, a, b: jnp.where(t < a, 1.0, b * (3 - t)),
    "bend": lambda t, a, b: jax.nn.leaky_relu(t - a),
    "sign": lambda t, a, b: jnp.sign(t - a),
    "edge": lambda t, a, b: jnp.sqrt(a - t * t) + b,
    "hollow": lambda t, a, b: b - jnp.linalg.norm((t - a) * AXIS) / 5,
    "saw": lambda t, a, b: jnp.abs(t % 2 - 1) + a - t / b,
}


def shape(t, number, a, b):
    return lax.switch(number, list(SHAPES.values()), t, a, b)


def solve(dtype, name, a, b, x0, limit):
    args = np.array(list(SHAPES).index(name)), dtype(a), dtype(b)
    return nsjax.nearest_root(shape, dtype(x0), args, 1 if limit >= x0 else -1, dtype(limit))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "a", "b", "x0", "limit", "root"),
    [
        ("parabola", 1, 3, 0, INF, 3),
        ("parabola", -1, 3, 9, -INF, 4),
        ("parabola", 1, 3, 3.5, -INF, 3),
        ("parabola", 1e-14, 3, 0, INF, 3),
        ("parabola", 1, 3, 3, INF, 3),
        ("parabola", 1, 3, 0, 3, 3),
        ("parabola", 1, 4, 0, INF, 4),
        ("parabola", 1, 3.999, -1e6, INF, 3.999),
        ("square", 1e28, 2, 0, 1e-13, 2**0.5 * 1e-14),
        ("square", 1e28, 2, 0, INF, 2**0.5 * 1e-14),
        ("square", 1, 2, 2**0.5, INF, 2**0.5),
        ("square", 1, 0, -1.3, INF, 0),
        ("square", 1, 1e30, 0, INF, 1e15),
        ("dip", 77, 1e-4, 0, INF, 77 - 1e-4 * math.log(2) ** 0.5),
        ("tan", 0, 0, 2, INF, math.pi),
        ("jump", 1.3, 2, 0, INF, 3),
        ("bend", 1.1, 0, 0, INF, 1.1),
        ("bend", 1.1, 0, 5, -INF, 1.1),
        ("edge", 2, 0, 0, INF, 2**0.5),
        ("hollow", 1, 3, 0, INF, 4),
        ("hollow", 1, 3, 1, -INF, -2),
        ("saw", 3, 3, 0, INF, 9),
    ],
)
def test_the_first_root_is_found_to_rounding(dtype, name, a, b, x0, limit, root):
    solution = solve(dtype, name, a, b, x0, limit)
    eps = np.finfo(dtype).eps
    assert solution.success and solution.x.dtype == dtype
    assert abs(solution.x - root) <= 8 * eps * abs(root) + 8 * eps**2 * abs(x0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_double_root_hidden_by_cancellation_is_found(dtype):
    solution = solve(dtype, "expanded", 2, 1, -3.3, INF)
    assert solution.success and abs(solution.x - 1) < 4 * np.finfo(dtype).eps ** 0.5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "a", "b", "x0", "limit", "status", "end"),
    [
        ("parabola", 1, 3, 0, 2.5, Status.NO_ROOT, 2.5),
        ("parabola", 1, 3, 0, 0, Status.NO_ROOT, 0),
        ("expanded", 2, 1.0001, -3, 9, Status.NO_ROOT, 9),
        ("square", 1, -1e-20, -3, 9, Status.NO_ROOT, 9),
        ("square", 1, -1, -3, INF, Status.NO_ROOT, None),
        ("tan", 0, 0, 1, INF, Status.DISCONTINUITY, math.pi / 2),
        ("ratio", 1.1, 0.5, 0, 9, Status.DISCONTINUITY, 1.1),
        ("jump", 1.3, -1, 0, 9, Status.DISCONTINUITY, 1.3),
        ("sign", 1, 0, 0, 9, Status.DISCONTINUITY, 1),
        ("edge", 2, 1, 0, INF, Status.NON_FINITE, 2**0.5),
        ("edge", 2, 1, 5, INF, Status.NON_FINITE, 5),
        ("tail", 0.1, 0, 0, INF, Status.ROUNDING, None),
    ],
)
def test_what_is_no_root_has_its_own_status(dtype, name, a, b, x0, limit, status, end):
    solution = solve(dtype, name, a, b, x0, limit)
    assert solution.status == status and not solution.success
    if end is not None:
        np.testing.assert_allclose(solution.x, end, rtol=256 * np.finfo(dtype).eps)


NO_ROOTS = {
    "a quotient that overflows": lambda t: (t * t + 1) / (t * t + 2),
    "a difference that cancels": lambda t: jax.nn.relu(t) - t + 1,
    "a function that saturates": lambda t: 1 - jnp.tanh(t),
    "a tail that underflows": lambda t: (t + 1) * jnp.exp(-t * t),
    "an algebraic tail": lambda t: t / (t + 1) - 1,
    "an exponential that overflows": lambda t: jnp.log(1 + jnp.exp(t)) - t + 0.5,
    "a wave": lambda t: 2 + jnp.sin(t),
}


def rootless(t, number):
    return lax.switch(number, list(NO_ROOTS.values()), t)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", NO_ROOTS)
def test_no_root_is_claimed_on_an_empty_half_line(dtype, name):
    solution = nsjax.nearest_root(rootless, dtype(0), (np.array(list(NO_ROOTS).index(name)),))
    assert solution.status in (Status.NO_ROOT, Status.ROUNDING) and solution.x > 3


def test_a_root_of_a_power_with_a_negative_base_is_not_skipped():
    solution = nsjax.nearest_root(lambda t: t ** jnp.where(t > 0, 2.0, 3.0) + 1, 1.0, direction=-1)
    assert solution.success and abs(solution.x + 1) < 1e-14


def test_scaling_changes_nothing():
    plain, scaled = (solve(np.float64, "parabola", a, 3, 0, INF) for a in (1, 1e-14))
    assert (plain.x, plain.num_steps) == (scaled.x, scaled.num_steps)
    assert plain.x == 3 and plain.num_steps <= 10


def wiggle(xp, t, c):
    waves = c[0] * xp.sin(20 * c[1] * t + c[2]) - xp.abs(c[3] * xp.sin(9 * c[4] * t))
    return waves + xp.minimum(xp.abs(t - 3 * c[5]), 1 + c[6] * t**2) + c[7]


@jax.jit
@jax.vmap
def first_wiggle_root(c, direction):
    x0 = jnp.zeros((), c.dtype)
    return nsjax.nearest_root(lambda t: wiggle(jnp, t, c), x0, (), direction, 4 * direction)


@pytest.mark.parametrize("dtype", DTYPES)
@given(seed=st.integers(0, 2**32 - 1))
def test_no_root_is_skipped(dtype, seed):
    rng = np.random.default_rng(seed)
    c, direction = rng.uniform(-1, 1, (40, 8)).astype(dtype), rng.choice([-1, 1], 40)
    solution = first_wiggle_root(c, direction)
    x, found = np.asarray(solution.x, float), np.asarray(solution.success)
    values = wiggle(np, np.linspace(0, 1, 8001)[:, None] * x, c.T.astype(float))
    noise = 500 * np.finfo(dtype).eps
    assert np.all(values * np.sign(values[0]) > -noise)
    assert np.all(np.abs(values[-1, found]) < noise)
    assert np.all(np.asarray(solution.status)[~found] == Status.NO_ROOT)
    assert np.all(np.abs(x[~found]) == 4)


def test_each_member_of_a_batch_has_its_own_ending(float32):
    def search(a, x0, limit):
        return nsjax.nearest_root(lambda t: t * t - a, x0, limit=limit)

    batch = np.array([[4, 0, 9], [4, 0, 1], [4, 0, -1], [4, np.nan, 9], [np.nan, 0, 9]], "f4").T
    with jax.numpy_dtype_promotion("strict"):
        solution = jax.vmap(search)(*batch)
    endings = ["SUCCESS", "NO_ROOT", "INVALID_INPUT", "NON_FINITE", "NON_FINITE"]
    assert [Status(int(code)).name for code in solution.status] == endings
    assert solution.x[0] == 2


def test_options_steer_the_search():
    def fun(t):
        return 1000 - t**3

    def search(**options):
        options = {"tol": 0.0, **options}
        return nsjax.nearest_root(fun, 0, max_steps=12, history=True, **options)

    np.testing.assert_allclose(search(initial_radius=0.5, growth=3).history.x[:3], [0, 0.5, 2])
    rough, full = search(tol=1e-3), search()
    assert rough.success and rough.stationarity <= 1e-3 and abs(rough.x - 10) < 1e-2
    assert rough.num_steps < full.num_steps and full.history.x[full.num_steps] == full.x == 10
    assert search(initial_radius=1e-30, growth=1.1).status == Status.MAX_STEPS


def unreadable_cosine(t, level):
    return jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), t.dtype), t) - level


def test_a_lipschitz_constant_serves_for_an_unreadable_function():
    with pytest.raises(NotImplementedError, match=r"pure_callback.*lipschitz"):
        nsjax.nearest_root(unreadable_cosine, 0.0, (0.5,))
    solution = nsjax.nearest_root(unreadable_cosine, 0.0, (0.5,), lipschitz=1)
    assert solution.success and abs(solution.x - math.pi / 3) < 1e-14
    assert not nsjax.nearest_root(unreadable_cosine, 0.0, (0.5,), lipschitz=0.3).success


def test_a_hand_made_slope_converges_superlinearly():
    def slope(x, delta, level):
        return -jnp.sin(x) - jnp.abs(delta) / 2, -jnp.sin(x) + jnp.abs(delta) / 2

    solution = nsjax.nearest_root(unreadable_cosine, 0.0, (0.5,), -1, slope=slope)
    assert solution.success and abs(solution.x + math.pi / 3) < 1e-14 and solution.num_steps < 10


def test_it_lowers_for_cuda_without_a_callback():
    search = jax.jit(lambda x: nsjax.nearest_root(jnp.cos, x).x)
    assert "custom_call" not in jax.export.export(search, platforms=["cuda"])(0.0).mlir_module()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"direction": 0}, ValueError, "direction"),
        ({"limit": -1.0}, ValueError, "direction=-1"),
        ({"limit": math.nan}, ValueError, "limit"),
        ({"growth": 1.0}, ValueError, "growth"),
        ({"initial_radius": 0}, ValueError, "initial_radius"),
        ({"lipschitz": -1}, ValueError, "lipschitz"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"lipschitz": 1, "slope": max}, ValueError, "not both"),
        ({"slope": lambda x, delta: -1.0}, TypeError, "two scalars"),
        ({"skip_start": "yes"}, ValueError, "skip_start"),
        ({"x0": [0.0, 1.0]}, ValueError, "vmap"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        nsjax.nearest_root(jnp.cos, **{"x0": 0.0, **options})
