"""`BranchAndBound`, against published minima and a refined grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import nsjax
from benchmarks.global_minimum import zoomed_minimum
from nsjax import Status
from nsjax.problems.hansen_jaumard_lu import PROBLEMS
from nsjax.problems.smietanski import rectified_sine

GLOBAL = nsjax.BranchAndBound()


def test_the_test_set_has_its_published_minima():
    for problem in PROBLEMS:
        least = zoomed_minimum(lambda x, problem=problem: problem.fun(x, np), *problem.bounds)
        assert least == pytest.approx(problem.minimum, rel=3e-6)


def test_the_problem_of_hansen_jaumard_and_lu_with_most_cancellation():
    """`python -m benchmarks.global_minimum` runs all 20."""
    fun, bounds, _ = PROBLEMS[0]
    solution = nsjax.minimize_scalar(fun, bounds, (jnp,), GLOBAL)
    least = zoomed_minimum(lambda x: fun(x, np), *bounds)
    assert solution.success and abs(solution.value - least) < 1e-9
    assert 0 <= least - solution.info["lower_bound"] < 3e-12 * (1 + abs(least))


def test_smietanskis_example():
    solution = nsjax.minimize_scalar(rectified_sine, (0.2, 3), method=GLOBAL, history=True)
    assert solution.success and abs(solution.x - 1.4237334362316) < 1e-11
    assert solution.history.x[solution.num_steps] == solution.x


def wiggle(xp, t, c):
    waves = c[0] * xp.sin(20 * c[1] * t + c[2]) + c[3] * xp.abs(xp.sin(9 * c[4] * t)) + c[5] * t / 4
    return waves - c[6] * xp.exp(-(((t - 2 - 2 * c[7]) * 1e6) ** 2))


@jax.jit
@jax.vmap
def solve(c):
    bounds = jnp.zeros((), c.dtype), 4
    return nsjax.minimize_scalar(lambda t: wiggle(jnp, t, c), bounds, method=GLOBAL)


def random_problems(seed, dtype, depth):
    batch = np.random.default_rng(seed).uniform(-1, 1, (10, 8)).astype(dtype)
    batch[:, 6] = depth
    least = []
    for c in batch.astype(float):
        ranges = (0, 4), (2 + 2 * c[7] - 1e-5, 2 + 2 * c[7] + 1e-5)
        least.append(min(zoomed_minimum(lambda t, c=c: wiggle(np, t, c), *ends) for ends in ranges))
    return batch, np.array(least)


@pytest.mark.parametrize(
    ("dtype", "depth", "tolerance"),
    [(np.float64, 0, 1e-9), (np.float64, 3, 1e-9), (np.float32, 0, 1e-4)],
)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_minimum_is_global_even_in_a_narrow_well(dtype, depth, tolerance, seed):
    batch, least = random_problems(seed, dtype, depth)
    solution = solve(batch)
    assert np.all(solution.success) and np.all(np.asarray(solution.info["lower_bound"]) <= least)
    np.testing.assert_allclose(solution.value, least, rtol=0, atol=tolerance)


def test_a_full_queue_is_reported_and_the_bound_still_holds():
    def fun(x, tilt):
        return x * x * (x * x - 2) + tilt * x

    statuses = set()
    for tilt in np.linspace(-1, 1, 21):
        solution = nsjax.minimize_scalar(fun, (-2, 3), (tilt,), nsjax.BranchAndBound(1))
        least = fun(np.roots([4, 0, -4, tilt]).real, tilt).min()
        assert solution.info["lower_bound"] <= least
        statuses.add(int(solution.status))
    assert statuses == {Status.QUEUE_FULL}


SHAPES = {
    "pole": lambda x: 1 / x,
    "logarithm": jnp.log,
    "saw": lambda x: x % 1 + x / 8,
    "barrier": lambda x: jnp.where(x > 1.25, x, jnp.inf),
    "tiny": lambda x: 1e-30 * (x * x - 1) ** 2 + 1e-31 * x,
}


def shape(x, number):
    return lax.switch(number, list(SHAPES.values()), x)


@pytest.mark.parametrize(
    ("name", "bounds", "status", "least"),
    [
        ("pole", (-1, 2), Status.DISCONTINUITY, -np.inf),
        ("pole", (1, 2), Status.SUCCESS, 0.5),
        ("pole", (2, 2), Status.SUCCESS, 0.5),
        ("logarithm", (0, 1), Status.UNBOUNDED, -np.inf),
        ("logarithm", (-2, -1), Status.NON_FINITE, np.inf),
        ("saw", (0.5, 4), Status.SUCCESS, 0.125),
        ("barrier", (0, 2), Status.SUCCESS, 1.25),
        ("barrier", (0, 1), Status.NON_FINITE, np.inf),
        ("tiny", (-1.5, 3.5), Status.SUCCESS, -1.00617e-31),
    ],
)
def test_each_ending_keeps_a_true_bound(name, bounds, status, least):
    solution = nsjax.minimize_scalar(shape, bounds, (np.array(list(SHAPES).index(name)),), GLOBAL)
    assert solution.status == status and solution.info["lower_bound"] <= least
    assert not solution.success or solution.value == pytest.approx(least, rel=1e-5, abs=0)


def quantisation_error(scale, weights, xp=jnp):
    levels = xp.clip(xp.round(weights / scale), -8, 7)
    return xp.mean((weights - scale * levels) ** 2, axis=-1)


def least_quantisation_error(weights, lower, upper):
    """Between its jumps the error is a parabola, and no parabola lies below the function."""
    jumps = np.unique(np.clip(np.abs(weights)[:, None] / np.arange(0.5, 8), lower, upper))
    levels = np.clip(np.round(weights / (jumps[1:, None] + jumps[:-1, None]) * 2), -8, 7)
    scales = np.clip(levels @ weights / (levels**2).sum(1), lower, upper)
    return quantisation_error(scales[:, None], weights, np).min()


@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 1e-5), (np.float64, 1e-11)])
def test_the_scale_of_a_quantiser_is_certified(dtype, gap):
    weights = np.random.default_rng(0).normal(size=64).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        found = nsjax.minimize_scalar(quantisation_error, (0.01, 2.0), (weights,), GLOBAL)
    least = least_quantisation_error(weights.astype(float), 0.01, 2.0)
    assert found.success and least - gap <= float(found.info["lower_bound"]) <= least
    assert float(found.value) == pytest.approx(least, abs=gap / 100)


def table(x):
    heights, cell = jnp.array([3, 1, 2, 0.5, 4, 2, 5]), jnp.floor(x).astype(int)
    return heights[cell] * (1 - x % 1) + heights[cell + 1] * (x % 1)


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: abs(x - jnp.round(x)) + (x - 2.2) ** 2 / 100, 4e-4),
        (lambda x: 1 - abs((x + 1) % 1 - 0.5) + x * x / 100, 0.5),
        (lambda x: (x > 0) * (1 + x) + (x <= 0) * (1 - 2 * x), 1),
        (lambda x: table(abs(x)), 0.5),
        (lambda x: jnp.sign(x) ** 2 + (x - 1) ** 2 / 10, 0.1),
        (lambda x: (jnp.floor(3 * x) - 4.25) ** 2, 0.0625),
    ],
)
def test_jumps_leave_no_gap_whether_they_cancel_or_not(fun, least):
    found = nsjax.minimize_scalar(fun, (-0.7, 5.9), method=GLOBAL)
    assert found.success and least - 1e-11 <= found.info["lower_bound"] <= least
    assert found.value == pytest.approx(least, abs=1e-11)


def test_the_minimum_is_differentiable_inside_and_at_an_end(float32):
    def results(p):
        fun = lambda x: jnp.minimum((x - p[0]) ** 2, (x + 2) ** 2 + 3) + p[0]  # noqa: E731
        solution = nsjax.minimize_scalar(fun, (-3, p[1]), method=GLOBAL)
        return jnp.stack([solution.x, solution.value])

    with jax.numpy_dtype_promotion("strict"):
        inside, at_end = jax.vmap(jax.jacrev(results))(jnp.array([[1.0, 4.0], [1.0, 0.5]]))
    np.testing.assert_allclose(inside, [[1, 0], [1, 0]], atol=1e-4)
    np.testing.assert_allclose(at_end, [[0, 1], [2, -1]], atol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="queue_size"):
        nsjax.BranchAndBound(0)
    with pytest.raises(TypeError, match="method"):
        nsjax.line_search(jnp.abs, 1.0, -1.0, method=GLOBAL)
