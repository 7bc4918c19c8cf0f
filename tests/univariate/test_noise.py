"""Searches on an interval where rounding errors swamp the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nsjax
from nsjax import Status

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
