import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import nsjax
from nsjax import GillMurray, MurrayOverton, Status
from nsjax.problems import murray_overton as table

FOUR = [MurrayOverton(*pair) for pair in itertools.product(("high", "low"), (True, False))]
BOTH = [MurrayOverton(), MurrayOverton(derivatives=False)]


def label(method):
    return f"{getattr(method, 'overhead', 'smooth')}-{method.derivatives}"


@pytest.mark.parametrize(
    ("case", "ends"), [("a", (0.100, 0.103, -0.200)), ("b", (0.0, -0.020, -0.020))]
)
def test_table_one(case, ends):
    for eta, count, end in zip(table.ETAS, table.EVALUATIONS[case], ends, strict=True):
        found = nsjax.line_search(table.fun, table.START, 1.0, (table.SHIFTS[case],), eta)
        assert found.success and found.num_evals == count
        assert table.START + float(found.x) == pytest.approx(end, abs=5e-4)


def summed(x, centres, weights, wave):
    """A weighted median, plus case (a) or (b) of the table if `wave` is not zero."""
    return weights @ jnp.abs(x - centres) + jnp.abs(wave) * 10 * table.fun(x, wave)


def envelope(x, slopes, heights, curve):
    return jnp.max(slopes * x + heights + curve * jnp.exp(x - slopes))


def search(method, fun, bounds, *args):
    return nsjax.minimize_scalar(fun, bounds, args, method, history=60)


def assert_superlinear(solution, answer, method):
    """From 1e-2 a linear method needs tens of steps; the slowest order here, 1.32, needs six."""
    floor = 1e-10 if method.derivatives else 1e-7
    errors = np.abs(np.asarray(solution.history.x) - answer)
    assert solution.success and abs(solution.x - answer) < floor
    assert np.sum((errors < 1e-2) & (errors > floor)) <= (3 if method.derivatives else 6)
    assert solution.num_evals <= (11 if method.derivatives else 17)


@pytest.mark.parametrize("method", FOUR, ids=label)
class TestFourAlgorithms:
    @pytest.mark.parametrize("case", "ab")
    def test_order_for_a_sum(self, method, case):
        found = search(
            method, summed, (-1.2, 2.0), np.full(9, 5.0), np.zeros(9), table.SHIFTS[case]
        )
        assert_superlinear(found, table.MINIMIZERS[case], method)

    def test_a_median_of_enough_points_to_be_sorted(self, method):
        centres = np.random.default_rng(0).exponential(size=101).round(1)
        found = search(method, summed, (-1.0, 9.0), centres, np.ones(101), 0.0)
        assert found.success and found.x == pytest.approx(np.median(centres), abs=1e-10)

    def test_order_for_a_maximum(self, method):
        slopes, heights = np.resize([-2.0, 1, 3], 9), np.resize([0.0, -1, -9], 9)
        kink = brentq(lambda x: (np.exp(x + 2) - np.exp(x - 1)) / 99 - 3 * x + 1, 0, 1, xtol=1e-15)
        for curve, answer in ((1 / 99, kink), (1.0, np.log(2) - 2)):
            found = search(method, envelope, (-3.0, 4.0), slopes, heights, curve)
            assert_superlinear(found, answer, method)

    @settings(max_examples=150)
    @given(seed=st.integers(0, 10**6))
    def test_weighted_medians(self, method, seed):
        rng = np.random.default_rng(seed)
        centres, weights = rng.integers(-4, 5, 9) / 3, 1.0 * rng.integers(0, 4, 9)
        bounds = np.sort(rng.uniform(-2, 2, 2))
        found = search(method, summed, bounds, centres, weights, 0.0)
        candidates = np.clip(np.append(centres, bounds), *bounds)
        best = (np.abs(candidates[:, None] - centres) @ weights).min()
        assert found.success and found.value == pytest.approx(best, abs=1e-10)
        assert found.num_evals <= 25

    @settings(max_examples=150)
    @given(seed=st.integers(0, 10**6))
    def test_upper_envelopes(self, method, seed):
        slopes, heights = 1.0 * np.random.default_rng(seed).integers(-3, 4, (2, 9))
        found = search(method, envelope, (-3.3, 4.1), slopes, heights, 0.0)
        with np.errstate(all="ignore"):
            crossings = (heights[:, None] - heights) / (slopes - slopes[:, None])
        candidates = np.clip(np.append(np.nan_to_num(crossings), [-9, 9]), -3.3, 4.1)
        best = (candidates[:, None] * slopes + heights).max(axis=1).min()
        assert found.success and found.value == pytest.approx(best, abs=1e-10)
        assert found.num_evals <= 25


AWKWARD = {
    "cubic": (lambda x: x**3 - 3 * x, (-3, 2), -3),
    "end point": (lambda x: jnp.sqrt(2 - x), (0, 2), 2),
    "plateau": (lambda x: jnp.minimum(x - 1, 0), (0, 10), 0),
    "plateau on the left": (lambda x: jnp.minimum(9 - x, 0), (0, 10), 10),
    "maximum in the middle": (
        lambda x: x**4 - x**2 + 9 * jnp.minimum(x, 0) ** 2,
        (-2, 2),
        0.5**0.5,
    ),
    "NaN on the left": (lambda x: x - jnp.log(x), (-9, 3), 1),
    "infinite on the right": (lambda x: jnp.where(x > 1, jnp.inf, (x - 0.9) ** 2), (0, 50), 0.9),
    "cancellation": (lambda x: x * x - 2.2 * x + 1.21, (0, 5), 1.1),
    "no width": (jnp.sin, (2, 2), 2),
    "far and wide": (lambda x: jnp.abs(x - 3e8), (-1e12, 1e12), 3e8),
    "all NaN": (jnp.log, (-3, -1), Status.NON_FINITE),
    "domain ends": (lambda x: jnp.where(x > 1, jnp.nan, -x), (0, 5), Status.NON_FINITE),
    "bottomless": (jnp.log, (0, 1), Status.UNBOUNDED),
}


def awkward(x, index, lower, upper):
    value = jax.lax.switch(index, [case[0] for case in AWKWARD.values()], x)
    return jnp.where((lower <= x) & (x <= upper), value, -jnp.inf)  # leaving would be noticed


@pytest.mark.parametrize("method", [GillMurray(), GillMurray(False)], ids=label)
@pytest.mark.parametrize("case", AWKWARD)
def test_safeguards(method, case):
    _, bounds, expected = AWKWARD[case]
    args = (np.array(list(AWKWARD).index(case)), *map(float, bounds))
    found = nsjax.minimize_scalar(awkward, bounds, args, method)
    if isinstance(expected, Status):
        assert found.status == expected
    else:
        assert found.success
        assert found.x == pytest.approx(expected, rel=1e-10 if method.derivatives else 1e-7)


@pytest.mark.parametrize("case", ["plateau", "NaN on the left"])
def test_safeguards_with_pieces(case):
    fun, bounds, expected = AWKWARD[case]
    found = nsjax.minimize_scalar(lambda x: fun(x) + jnp.maximum(x - 11, 0), bounds)
    assert found.success and found.x == pytest.approx(expected, abs=1e-10)


def test_pieces_from_a_callback():
    points = []

    def residuals(x):
        points.append(float(x))
        return np.exp(np.asarray(x)) - np.array([1.5, 2, 7])

    def fun(x):
        return jnp.abs(jax.pure_callback(residuals, jax.ShapeDtypeStruct((3,), x.dtype), x)).sum()

    found = nsjax.minimize_scalar(fun, (-1, 3), method=MurrayOverton(derivatives=False))
    assert found.success and found.x == pytest.approx(np.log(2), abs=1e-8)
    assert len(points) == found.num_evals <= 14
    assert min(points) >= -1 and max(points) <= 3


def test_a_deep_network_converges_through_the_safeguards():
    layers = np.random.default_rng(0).normal(size=(4, 8, 8)) / 2

    def fun(t, xp=jnp):
        hidden = t * layers[0, 0] + layers[0, 1]
        for layer in layers[1:]:
            hidden = xp.maximum(layer @ hidden + 0.3, 0)
        return xp.abs(hidden - 1).sum() + t**2 / 10

    found = nsjax.minimize_scalar(fun, (-5, 5))
    x = float(found.x)
    assert found.success and min(fun(x - 1e-7, np), fun(x + 1e-7, np)) > fun(x, np)


def ray(x, kink, quadratic, wall):
    return jnp.where(x > wall, jnp.nan, jnp.abs(x - kink) + quadratic * x**2)


@pytest.mark.parametrize("method", BOTH, ids=label)
class TestSteplength:
    def step(self, method, direction=1.0, kink=3.0, quadratic=0.0, wall=np.inf, **options):
        args = (kink, quadratic, wall)
        return nsjax.line_search(ray, 0.0, direction, args, method=method, **options)

    @pytest.mark.parametrize("first", [1e-4, 1.0, 1e4])
    def test_exact_from_any_first_step(self, method, first):
        found = self.step(method, eta=1e-9, initial_step=first, wall=4.0)
        assert found.success and found.x == pytest.approx(3, abs=1e-7)

    def test_the_slope_test(self, method):
        found = self.step(method, quadratic=0.25, eta=0.1, initial_step=0.3)
        assert found.success and found.x == pytest.approx(2, abs=0.2)

    def test_halving_restores_sufficient_decrease(self, method):
        def fading(x):
            return jnp.exp(-x)

        found = nsjax.line_search(fading, 0.0, 1.0, initial_step=1e5, method=method)
        assert found.success and found.x == 1e5 / 16  # the first halving with 1 - f >= 1e-4 t

    def test_failures(self, method):
        assert self.step(method, direction=-1.0).status == Status.NOT_DESCENT
        assert self.step(method, kink=0.0).status == Status.NOT_DESCENT
        assert self.step(method, quadratic=-1.0, kink=3.0).status == Status.UNBOUNDED
        assert self.step(method, wall=-1.0).status == Status.NON_FINITE
        blocked = self.step(method, wall=1.0, eta=0.01)
        assert blocked.status == Status.NON_FINITE and blocked.x == pytest.approx(1)


def test_implicit_derivatives():
    def solve(parameters):
        a, kink, upper = parameters
        found = nsjax.minimize_scalar(lambda x: abs(x - kink) + (x - a) ** 2 / 2, (-5, upper))
        return jnp.stack([found.x, found.value])

    points = np.array([[0.5, 0, 5], [2, 0, 5], [4, 0, 2], [np.nan, 0, 5]])
    expected = [[[0, 1, 0], [0.5, -0.5, 0]], [[1, 0, 0], [1, -1, 0]], [[0, 0, 1], [2, -1, -1]]]
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(mode(solve)))(points)
        np.testing.assert_allclose(found[:3], expected, atol=1e-9)
        assert np.all(np.isnan(found[3, :, 0]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nsjax.minimize_scalar(abs, (1, 0)), "crossed"),
        (lambda: nsjax.minimize_scalar(abs, (0, np.inf)), "finite"),
        (lambda: nsjax.minimize_scalar(abs, (0, None)), "pair"),
        (lambda: nsjax.minimize_scalar(abs, (0, 1), method="brent"), "MurrayOverton"),
        (lambda: nsjax.line_search(jnp.sum, [1, 2], [1]), "direction"),
        (lambda: nsjax.line_search(abs, 1, -1, eta=1), "eta"),
        (lambda: nsjax.line_search(abs, 1, -1, initial_step=0), "initial_step"),
        (lambda: MurrayOverton("medium"), "overhead"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
