"""Every interval rule, against dense samples of the program itself in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.scipy import special

from nsjax.calculus import primitives
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines, ranges, rewrites
from nsjax.calculus.intervals.derivative import derivative
from nsjax.calculus.intervals.elementary import FUNCTIONS
from nsjax.calculus.intervals.slopes import Slopes
from nsjax.calculus.program import trace
from nsjax.runtime.kernel import one_kernel

V = np.array([0.5, -1.0, 2.0, 0.25, -0.75, 1.5], np.float32)
W = np.random.default_rng(2).normal(size=(6, 6)).astype(np.float32)


def whole(x):
    return jnp.floor(2 * x).astype(jnp.int32)


def recurrence(x):
    def step(carry, weight):
        return jnp.maximum(0.5 * carry + weight * x, -0.25), carry

    last, trail = lax.scan(step, jnp.zeros_like(x), V)
    return last + trail[3]


def moved(x):
    first, second = jnp.split(jnp.pad(V * x, 1, constant_values=3), 2)
    block = jnp.concatenate([first[::-1], jnp.tile(second[:2], 2)]).reshape(2, 4).T
    return jnp.stack(jnp.unstack(block))[1, 0] + jnp.copy(block)[0, 1]


def logic(x):
    a, b = x > 0.5, x <= -0.25
    return (
        ((a | b) & ~(x >= 1) ^ (x < -1)) * x + jnp.isfinite(x) + (whole(x) == 1) * (whole(x) != 2)
    )


def integers(x):
    n = whole(x)
    return (
        abs(n) * n - n**2 + -n + (n & 3) + (n | 1) + (n ^ 2) + ~n + lax.rem(n, np.int32(3)) + n // 2
    ) * x


def elementary(x):
    return jnp.stack([getattr(lax, name)(x + 2 if name == "acosh" else x) for name in FUNCTIONS])


CASES = {
    "elementary": elementary,
    "arithmetic": lambda x: (x * (x - 1) + -x) / (x + 0.25) + x**-2 + jnp.square(x) + x**3,
    "roots": lambda x: jnp.sqrt(x + 1) + lax.rsqrt(x + 1.25) + jnp.log2(x + 2),
    "kinks": lambda x: jnp.abs(x) + jnp.minimum(x, 1 - x) + lax.clamp(-x * x, x, x * 0 + 1),
    "norm": lambda x: jnp.linalg.norm(V[:3] * (x - 0.5)) + jnp.hypot(x * x - 1, jnp.sin(x - 1)),
    "fixed powers": lambda x: jnp.abs(x) ** 1.75 + x**3.0 + jnp.sum(x ** np.float32([2, 5, -1])),
    "varying base and exponent": lambda x: 2.0**x + (x + 1) ** x,
    "negative base": lambda x: (x - 2) ** jnp.floor(2 * x) + x ** jnp.where(x > 0, 2.0, 3.0),
    "staircases": lambda x: jnp.round(x) + jnp.ceil(x) + x.astype(int) + jnp.sign(x) * x,
    "remainders": lambda x: x % 0.75 + lax.rem(x, x * 0 + 0.625) + x // 0.875,
    "restated": lambda x: jnp.sinc(x) + special.ndtr(x) + jnp.copysign(x + 1, x - 0.125),
    "sign bit": lambda x: jnp.where(jnp.signbit(x - 0.125), x, 2 * x),
    "angle": lambda x: jnp.arctan2(x - 1, x) + jnp.polyval(V, x),
    "logic": logic,
    "integers": integers,
    "integer sum": lambda x: jnp.cumsum(whole(x) * np.int32([2**29, 2**29, 2**29]))[2] / 2**29,
    "reductions": lambda x: jnp.max(V * x - W[0]) + jnp.min(V * x) + jnp.prod(V[:2] + x),
    "truth": lambda x: x * jnp.any(V[:2] * x > 0.5) + jnp.all(V[:2] * x < 0.5),
    "prefixes": lambda x: (lax.cummax(V * x) + lax.cummin(V * x) + lax.cumprod(V + x))[3],
    "products": lambda x: jnp.sum(jax.nn.relu(W @ (V * x + 1)) @ W) + jnp.convolve(V * x, V)[4],
    "window": lambda x: lax.reduce_window(V * x, 0.0, lax.add, (2,), (1,), "VALID")[1],
    "moves": moved,
    "updates": lambda x: jnp.cumsum((V * x).at[2].set(x**2).at[np.array([0, 2])].add(x))[4],
    "argmax": lambda x: (V * x)[jnp.argmax(V[:2] * x - W[1, :2])] + jnp.argmin(V[:3] * x + 1),
    "moving slice": lambda x: lax.dynamic_update_slice(V * x, x[None] ** 2, (whole(x),))[1],
    "moving scatter": lambda x: (V * x).at[whole(x)].set(7.0)[1],
    "fixed fill": lambda x: (V * x).at[np.array([1, 9])].get(mode="fill", fill_value=7).sum(),
    "moving fill": lambda x: jnp.take(V[:2] * x, whole(x), mode="fill", fill_value=-7),
    "sort": lambda x: jnp.sort(V * x + W[2])[2],
    "searchsorted": lambda x: x * jnp.searchsorted(np.sort(V), x),
    "scan": recurrence,
    "cond": lambda x: lax.cond(x > 0.5, jnp.log, lambda x: 2 * x, x),
}

# Primitives that only other devices, other JAX versions or JAX's own derivatives produce.
ELSEWHERE = """
    add_any all_gather all_gather_invariant all_to_all device_put eq_to fma fmuladd le_to log2 lt_to
    layout_constraint name one_minus_square optimization_barrier pbroadcast polynomial ppermute psum
    psum_invariant pvary ragged_all_to_all reduce_scatter reshard sharding_constraint stack stage
    stop_gradient tile unstack cospi sinpi tanpi
"""
# These have tests of their own, against mpmath.
SPECIAL = rewrites.special.PRIMITIVES.keys() | rewrites.special.LIBRARY.keys()


def names_in(jaxpr):
    for eqn in jaxpr.eqns:
        yield from (eqn.primitive.name, rewrites.library_name(eqn))
        for inner in jaxprs_in_params(eqn.params):
            yield from names_in(inner)


def test_the_cases_draw_on_every_rule():
    tables = (
        *(ranges._INTEGER, ranges.MOVES, ranges.PRODUCTS, ranges.STAIRCASES, FUNCTIONS),
        *(rewrites._ELEMENTWISE, rewrites._FOLDS, rewrites._PREFIXES, rewrites._LIBRARY),
        *(primitives.SUMS, primitives.COMPARISONS),
    )
    used = {name for fun in CASES.values() for name in names_in(trace(fun, np.float32(1)).jaxpr)}
    assert set().union(*tables) - used - set(ELSEWHERE.split()) <= SPECIAL


def on_batch(function):
    """Compiling is all the cost here, and one kernel that is not optimised compiles fastest."""
    batched = jax.vmap(lambda *args: one_kernel(lambda: function(*args)))
    return jax.jit(batched, compiler_options={"xla_backend_optimization_level": 0})


def bounds(program, x, end):
    """The range over the interval, and the range and the slopes by slope arithmetic."""
    span = ia.hull(ia.point(x), ia.point(end))
    length, direction = ia.up(jnp.abs(end - x)), jnp.sign(end - x)
    (line,) = Slopes(length, direction, bridge=True, in_search=True).read(program, ia.point(x))
    return program.read(ranges.Ranges(), [span])[0], line.span, lines.whole_slope(line, length)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=1)
@given(seed=st.integers(0, 2**32 - 1))
def test_bounds_in_float32_hold_and_tighten(name, seed):
    fun, rng = CASES[name], np.random.default_rng(seed)
    x = np.append(rng.integers(-6, 7, 200) / 4, rng.uniform(-1.5, 1.5, 800)).astype(np.float32)
    end = (x + rng.choice([-1, 1], 1000) * 10 ** rng.uniform(-4, 0.3, 1000)).astype(np.float32)
    t = (end.astype(float) - x)[:, None] * np.linspace(0, 1, 33)
    with jax.enable_x64(False):
        program = trace(fun, np.float32(1))
        found = on_batch(lambda x, end: bounds(program, x, end))(x, end)
    *spans, slope = jax.tree.map(lambda end: np.reshape(end, (1000, 1, -1)), found)

    # The values, and the derivative that `nearest_extremum` would bound, which needs a scalar.
    program = trace(lambda x: jnp.sum(fun(x)), np.float64(1))
    samples = on_batch(lambda x: (fun(x), derivative(program, x)))((x[:, None] + t).ravel())
    values, derivatives = (np.reshape(a, (*t.shape, -1)).astype(float) for a in samples)
    with np.errstate(invalid="ignore"):
        chords = (values[:, 1:] - values[:, :1]) / np.abs(t[:, 1:, None])
        for (lo, hi), exact in [*((span, values) for span in spans), (slope, chords)]:
            assert not np.any(((exact + 1e-8 < lo) | (exact - 1e-8 > hi)) & np.isfinite(exact))
        short, last = np.abs(t[:, -1]) < 1e-3, chords[:, -1]
        widths = (slope.hi - slope.lo)[:, 0] / (1 + np.abs(last))
        assert np.all(np.nanmedian(np.where(np.isfinite(last), widths, np.nan)[short], 0) < 0.1)
        secants = np.sum(last, 1) * np.sign(t[:, -1])
        agrees = np.isclose(derivatives[:, 16, 0], secants, rtol=1e-3, atol=1e-3)
        is_defined = np.all(np.isfinite(last), 1)
        assert np.mean(agrees[200:][(short & is_defined)[200:]]) > 0.95  # but across jumps


@on_batch
def norm_slope_bounds(x, length, direction, bend, height):
    norm = trace(lambda x: jnp.sqrt((3 * x + bend * x * x) ** 2 + (4 * x) ** 2 + height**2), x)
    program = trace(lambda x: derivative(norm, x), x)
    return Slopes(length, direction, False, in_search=True).read(program, ia.point(x))[0]


@given(seed=st.integers(0, 2**32 - 1))
def test_the_slope_of_a_norm_is_bounded_up_to_its_horizon(seed):
    def slope(x, bend):
        top = (3 * x + bend * x * x) * (3 + 2 * bend * x) + 16 * x
        return top / np.sqrt((3 * x + bend * x * x) ** 2 + 16 * x * x + height**2)

    rng = np.random.default_rng(seed)
    x = rng.choice([-1, 1], 300) * 10 ** rng.uniform(-9, 0, 300)
    length, direction = np.abs(x) * 10 ** rng.uniform(-1, 2, 300), rng.choice([-1.0, 1.0], 300)
    bend, height = rng.uniform(-3, 3, 300), rng.choice([0, 1e-9, 1e-3], 300)
    line = jax.tree.map(np.asarray, norm_slope_bounds(x, length, direction, bend, height))
    t = np.linspace(0, 1, 65)[1:, None] * np.minimum(length, line.horizon)
    values = slope(x + direction * t, bend)
    change, slack = values - slope(x, bend), 1e-13
    assert not np.any((change + slack < line.slope.lo * t) | (change - slack > line.slope.hi * t))
    values = slope(x + direction * np.linspace(0, 1, 65)[:, None] * length, bend)
    assert not np.any((values + slack < line.span.lo) | (values - slack > line.span.hi))
