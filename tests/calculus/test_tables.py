"""Bounds on `interp` and on tables looked up by `searchsorted`, against NumPy and dense samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import Status

OPTIONS = [
    {},
    {"left": "extrapolate"},
    {"right": "extrapolate", "left": -3.0},
    {"right": 4.0},
    {"period": 7.0},
]


def spellings(x, knots, heights):
    return jnp.stack([jnp.interp(x, knots, heights, **options) for options in OPTIONS])


@jax.jit
def bounds(x, end, *table):
    def one(x, end):
        box = nsjax.enclose(spellings, jnp.minimum(x, end), jnp.maximum(x, end), table)
        return box, nsjax.linear_bounds(spellings, x, end - x, table)

    return jax.vmap(one)(x, end)


def draw(kind, rng):
    """A table and stretches of it, all of whose numbers are exact in float32."""
    knots = np.sort(rng.choice(np.arange(-40, 41), 13, replace=kind == "steps")) / 8
    if kind == "steps":
        knots[[1, 6, 11]] = knots[[0, 5, 12]]
    if kind == "unsorted":
        knots[3:9] = rng.permutation(knots[3:9])
    if kind == "descending":
        knots = knots[::-1]
    x, end = rng.integers(-48, 49, (2, 400)) / 8 + rng.choice([0, 1 / 64], (2, 400))
    return knots, rng.integers(-9, 10, 13) / 4, x, np.where(x == end, end + 1 / 32, end)


@pytest.mark.parametrize("kind", ["sorted", "steps", "unsorted", "descending"])
@pytest.mark.parametrize("seed", range(3))
def test_interpolation_is_bounded_with_every_option(kind, seed):
    knots, heights, x, end = draw(kind, np.random.default_rng(seed))
    with jax.enable_x64(False):
        (lo, hi), (least, most) = np.array(bounds(x, end, knots, heights))
    inner = np.clip(knots[:, None], np.minimum(x, end), np.maximum(x, end))
    points = np.concatenate([np.linspace(x, end, 65), inner])
    values = np.moveaxis(np.asarray(jax.jit(spellings)(points, knots, heights)), 0, -1)
    assert np.all(lo <= values + 1e-12) and np.all(values - 1e-12 <= hi)
    with np.errstate(invalid="ignore"):
        chords = (values - values[0]) / (points - x)[..., None]
    assert not np.any((chords + 1e-9 < least) | (chords - 1e-9 > most))
    if kind == "sorted":
        exact = np.interp(points, knots, heights)
        np.testing.assert_allclose([lo[:, 0], hi[:, 0]], [exact.min(0), exact.max(0)], atol=1e-5)
        slopes = np.pad(np.diff(heights) / np.diff(knots), 1)
        first = np.searchsorted(knots, np.minimum(x, end), "right")
        last = np.searchsorted(knots, np.maximum(x, end), "right")
        # Rounding takes the far end of a stretch just past a knot.
        for i in np.flatnonzero(~np.isin(end, knots) & (x < end)):
            met = slopes[first[i] : last[i] + 1]
            np.testing.assert_allclose([least[i, 0], most[i, 0]], [met.min(), met.max()], 1e-5)


def test_a_long_table_is_inverted_in_a_few_steps():
    knots = np.linspace(0, 10, 5001)
    heights = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 5001))
    for level in (17.0, 2345.6, heights[4000]):
        found = nsjax.nearest_root(lambda x, y: jnp.interp(x, knots, heights) - y, 0.0, (level,))
        assert found.success and found.num_steps < 20
        assert found.x == pytest.approx(np.interp(level, heights, knots), rel=1e-14)


def test_a_repeated_knot_is_a_jump_and_no_root():
    def fun(x, level):
        return jnp.interp(x, np.array([0, 1, 1, 2]), np.array([0, 1, 3, 4])) - level

    across, beyond = (nsjax.nearest_root(fun, 0.0, (level,)) for level in (2.0, 3.5))
    assert across.status == Status.DISCONTINUITY and across.x == pytest.approx(1)
    assert beyond.success and beyond.x == pytest.approx(1.5)


@pytest.mark.parametrize("count", [1, 37, 128, 129, 9000])
def test_each_lookup_is_bounded_by_the_entries_that_it_can_reach(count):
    rng = np.random.default_rng(1)
    knots, rates = np.sort(rng.uniform(0, 1, count - 1)), rng.normal(size=count)
    lower, upper = np.sort(rng.uniform(-0.1, 1.1, (2, 200)), 0)

    def fun(x):
        return jnp.asarray(rates)[jnp.searchsorted(knots, x)]

    ends = np.searchsorted(knots, [lower, upper]).T
    exact = np.array([(rates[i : j + 1].min(), rates[i : j + 1].max()) for i, j in ends]).T
    np.testing.assert_array_equal(nsjax.enclose(fun, lower, upper), exact)
    np.testing.assert_array_equal(nsjax.enclose(fun, lower[0], upper[0]), exact[:, 0])


def test_a_table_for_each_entry_and_a_derivative_are_read_through_their_programs():
    knots = np.array([[0.0, 1.0, 2.0], [0.0, 3.0, 4.0]])

    def fun(x):
        own = jax.vmap(lambda row: jnp.interp(x, row, row**2))(knots).sum()
        return own + jax.grad(lambda x: jnp.interp(x, knots[0], knots[1]))(x)

    np.testing.assert_allclose(nsjax.linear_bounds(fun, 1.25, 0.5), 6)
    np.testing.assert_allclose(nsjax.enclose(fun, 1.5, 1.5), 8)
