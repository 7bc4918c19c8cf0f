"""Searches on an interval where rounding errors swamp the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import gamma, norm
from scipy import stats

import nsjax
from nsjax import Status
from nsjax.core.status import Cause

SAMPLES = np.stack([np.random.default_rng(seed).lognormal(12, 1, 200) for seed in range(20)])
POWERS = np.array([stats.boxcox_normmax(sample, method="mle") for sample in SAMPLES])


def box_cox(power, x):
    return 100 * jnp.log(jnp.var((x**power - 1) / power)) - (power - 1) * jnp.log(x).sum()


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-4)])
@pytest.mark.parametrize("reach", [5.0, 2.0])
def test_the_box_cox_power_is_found_past_a_hole_and_an_underflow(dtype, error, reach):
    with jax.enable_x64(dtype == "float64"):
        found = [
            nsjax.minimize_scalar(box_cox, (-reach, reach), (x,)) for x in SAMPLES.astype(dtype)
        ]
    assert float(found[0].x) == pytest.approx(POWERS[0], abs=error)
    # For a power next to the hole at 0 there may be no claim.
    rounding = max(error**2, 4 * float(np.finfo(dtype).eps))
    for solution, sample, power in zip(found, SAMPLES, POWERS, strict=True):
        most, reached = (stats.boxcox_llf(float(p), sample) for p in (power, solution.x))
        if solution.success:
            assert reached == pytest.approx(most, rel=rounding)
        else:
            assert solution.status == Status.ROUNDING and abs(power) < 100 * error


@pytest.mark.parametrize("rate", [3e4, 4e4, 5e4, 1e5])
def test_a_deep_dip_beside_a_hole_is_not_given_up(rate):
    def rippled(x):
        ripples = 3 * jnp.cos(rate * x + 2) * jnp.exp(-((rate * x / 20) ** 4))
        return jnp.log(x * x + 1e-3 / rate**2) * x / x + ripples

    found = nsjax.minimize_scalar(rippled, (-1.0, 1.0), history=True)
    assert found.value == pytest.approx(np.nanmin(found.history.value), rel=1e-12)


def underflowing(x):
    return jnp.log(jnp.exp(-1000 * x**2)) + 1001 * x**2


@pytest.mark.parametrize("method", [nsjax.MurrayOverton(), nsjax.BranchAndBound()])
def test_an_underflow_is_no_evidence_of_a_pole(method):
    found = nsjax.minimize_scalar(underflowing, (-1.0, 1.5), method=method)
    assert found.status in (Status.SUCCESS, Status.ROUNDING)
    assert abs(found.x) < 1e-6


@pytest.mark.parametrize("bounds", [(-1.0, 1.0), (0.0, 3.0), (-2.0, 0.0)])
def test_a_pole_is_still_reported(bounds):
    found = nsjax.minimize_scalar(lambda x: jnp.log(jnp.abs(x)), bounds)
    assert (found.status, found.x, found.value) == (Status.UNBOUNDED, 0, -np.inf)


def test_a_minimum_at_a_jump_is_confirmed():
    found = nsjax.minimize_scalar(lambda x: x % 1, (0.7, 1.6))
    assert found.success and float(found.x) == pytest.approx(1, abs=1e-10)


METHODS = [
    nsjax.MurrayOverton(),
    nsjax.GillMurray(),
    nsjax.GillMurray(False),
    nsjax.BranchAndBound(),
]


@pytest.mark.parametrize("method", METHODS)
def test_box_cox_with_no_finite_start_has_its_minimum_or_no_claim(method, float32):
    for seed in (0, 1, 2, 3, 4, 8, 12, 16, 20, 24, 28, 32, 36):
        sample = np.random.default_rng(seed).lognormal(11, [0.1, 0.3, 0.5, 1][seed % 4], 200)
        found = nsjax.minimize_scalar(box_cox, (-4.0, 4.0), (sample,), method)
        power = stats.boxcox_normmax(sample, method="mle")
        loss = stats.boxcox_llf(power, sample) - stats.boxcox_llf(float(found.x), sample)
        assert found.status in (Status.SUCCESS, Status.ROUNDING) and np.isfinite(found.value)
        assert loss < 0.01 or (not found.success and seed % 4 == 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.log(1 - jnp.tanh(x)),
        lambda x: jnp.log(jnp.exp(-(x**2))),
        lambda x: -jnp.exp(9 * x),
    ],
)
def test_a_fall_to_an_underflow_or_overflow_is_no_claim(fun, method):
    found = nsjax.minimize_scalar(fun, (0.0, 100.0), method=method)
    assert (found.status, found.info["reason"]) == (Status.ROUNDING, Cause.MINUS_INFINITY)
    assert -np.inf < found.value < -30


def test_a_line_search_steps_back_from_an_underflow_and_reports_a_pole_or_an_overflow():
    def search(fun):
        return nsjax.line_search(fun, 0.0, 1.0, eta=0.01, initial_step=1024.0)

    found = search(lambda x: jnp.log(jnp.exp(-x)) + x * x / 100)
    assert found.success and found.x == pytest.approx(50, abs=0.5)
    assert search(lambda x: jnp.log(1 - jnp.tanh(x))).status == Status.NON_FINITE
    assert search(lambda x: jnp.log(jnp.abs(1 - x))).status == Status.UNBOUNDED
    assert search(lambda x: -jnp.exp(x)).status == Status.UNBOUNDED


PLATEAUS = {
    "to the right": (lambda x: abs(gamma.cdf(x, 2.0) - 0.9), (0.0, 1e3), stats.gamma.ppf(0.9, 2)),
    "to the left": (
        lambda x: (norm.cdf(x - 1e3) - 0.1) ** 2,
        (0.0, 1.5e3),
        stats.norm.ppf(0.1, 1e3),
    ),
    "enclosed": (
        lambda x: abs(jax.nn.sigmoid(x) - 0.9) + jax.nn.relu(x - 1900),
        (-10.0, 2e3),
        np.log(9),
    ),
    "a quotient": (lambda x: abs(x / (1 + x) - 0.75), (0.0, 1e30), 3),
    "all around": (lambda x: 1 - jnp.exp(-((x - 100) ** 2)), (0.0, 1e3), 100),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PLATEAUS)
def test_the_minimum_is_found_beyond_a_plateau(name, method):
    fun, bounds, expected = PLATEAUS[name]
    found = nsjax.minimize_scalar(fun, bounds, method=method)
    assert found.success and found.x == pytest.approx(expected, rel=1e-6)


def test_a_batch_says_which_searches_stopped_on_a_plateau(float32):
    def search(width):
        well = lambda x: -jnp.exp(-(((x - 100) / width) ** 2))  # noqa: E731
        return nsjax.minimize_scalar(well, (0.0, 1e3))

    found = jax.jit(jax.vmap(search))(np.array([1e-3, 1, 300]))
    assert found.status.tolist() == [Status.ROUNDING, Status.SUCCESS, Status.SUCCESS]
    assert found.info["reason"].tolist() == [Cause.PLATEAU, Cause.NONE, Cause.NONE]
    np.testing.assert_allclose(found.x[1:], 100, rtol=1e-5)
    assert "plateau" in search(1e-3).message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: abs(x - 1) + abs(x - 3),
        lambda x: 0 * x + 2,
        lambda x: 2 + jax.nn.relu(jnp.exp(x) - 9),
    ],
)
def test_a_true_plateau_is_a_minimum(fun):
    found = nsjax.minimize_scalar(fun, (-9.0, 9.0))
    assert found.success and found.value == pytest.approx(2)
