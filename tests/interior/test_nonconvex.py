"""The interior point on nonconvex problems. Optima are those of Hock and Schittkowski (1981)."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import nsjax
from nsjax import Status
from nsjax.interior import line_search

METHOD = nsjax.InteriorPoint()


def hs71(limit, x0=(1.0, 5, 5, 1)):
    return nsjax.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        np.array(x0),
        method=METHOD,
        constraints=lambda x: limit[0] - x.prod(),
        equalities=lambda x: x @ x - limit[1],
        bounds=(1, 5),
    )


def test_multipliers_are_the_slopes_of_the_optimal_value():
    limits = np.array([25.0, 40])
    found = hs71(limits)
    multipliers = found.info["multipliers"]
    assert found.success and found.value == pytest.approx(17.0140173, abs=1e-7) and found.x[0] == 1
    slopes = [(hs71(limits + h).value - hs71(limits - h).value) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(
        slopes, [*multipliers["constraints"], *-multipliers["equalities"]], atol=1e-7
    )
    assert multipliers["lower"][0] > 1 and not multipliers["upper"].any()
    assert hs71(limits + 0.5, found.x).num_steps <= found.num_steps / 2


def test_an_empty_feasible_set_is_found_by_restoration():
    found = hs71(np.array([25.0, 200]))
    assert found.status == Status.INFEASIBLE and found.info["violation"] == pytest.approx(
        100, rel=1e-3
    )


def test_a_concave_quadratic_from_a_vertex():
    rows = np.array(
        [[1, 2, 0, 0], [4, 1, 0, 0], [3, 4, 0, 0], [0, 0, 2, 1], [0, 0, 1, 2], [0, 0, 1, 1]]
    )
    found = nsjax.minimize(
        lambda x: x[0] - x[1] - x[2] - x[0] * x[2] + x[0] * x[3] + x[1] * x[2] - x[1] * x[3],
        np.zeros(4),
        constraints=lambda x: rows @ x - np.array([8, 12, 12, 8, 8, 5]),
        bounds=(0, None),
    )
    assert found.success and min(abs(found.value + 15), abs(found.value + 13)) < 1e-10  # HS44


@pytest.mark.parametrize("radius", [0.01, 30.0])
@pytest.mark.parametrize("start", [0, 1], ids=["centre", "far pole"])
def test_neither_a_flat_constraint_nor_a_maximum_ends_the_run(radius, start):
    slope = 1e6 * np.array([2.0, 3, 6]) / 7
    x0 = start * radius * slope / 1e6
    found = nsjax.minimize(lambda x: slope @ x, x0, (), METHOD, (), lambda x: x @ x - radius**2)
    assert found.success and found.value == pytest.approx(-1e6 * radius, rel=1e-10)


def test_a_start_on_a_bound_with_no_multiplier_is_no_minimum():
    found = nsjax.minimize(lambda x: -((x - 1) ** 2), 1.0, method=METHOD, bounds=(1, 3))
    assert found.success and found.x == 3


def test_a_step_into_nan_is_taken_back():
    found = nsjax.minimize(lambda x: x[0] - jnp.log(x[0]) + abs(x[1]), [30.0, 1], method=METHOD)
    assert found.success
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-12)


def test_a_pendulum_swings_up_with_little_torque():
    steps, dt, limit = 200, 0.05, 0.7

    def dynamics(plan, start):
        angle, speed = jnp.concatenate([start[None], plan["state"][:-1]]).T
        speed = speed + dt * (plan["torque"] - jnp.sin(angle))
        return plan["state"] - jnp.stack([angle + dt * speed, speed], 1), plan["state"][-1] - top

    def effort(plan, start):
        return dt * jnp.abs(plan["torque"]).sum()

    top, rest = np.array([np.pi, 0]), np.zeros(2)
    x0 = {"state": np.linspace(rest, top, steps), "torque": np.zeros(steps)}
    bounds = {"state": None, "torque": -limit}, {"state": None, "torque": limit}
    problem = {"args": (rest,), "equalities": dynamics, "bounds": bounds}
    assert nsjax.explain(effort, x0, **problem).factorisation.startswith("banded")
    found = nsjax.minimize(effort, x0, method=METHOD, **problem)
    angle = speed = 0.0
    for torque in np.asarray(found.x["torque"]):
        speed += dt * (torque - np.sin(angle))
        angle += dt * speed
    assert found.success and np.allclose([angle, speed], top, atol=1e-7)
    assert np.isin(found.x["torque"], [-limit, 0, limit]).mean() > 0.9  # bang, off, bang


def test_five_circles_in_a_square():
    first, second = np.triu_indices(5, 1)

    def crowding(p):
        return -jnp.linalg.norm(p[first] - p[second], axis=1).min()

    def gaps(v):
        p = v[1:].reshape(5, 2)
        return np.linalg.norm(p[first] - p[second], axis=1) + v[0]

    rng, values = np.random.default_rng(0), []
    for centres in rng.random((8, 5, 2)):
        found = nsjax.minimize(crowding, centres, (), METHOD, bounds=(0, 1))
        nearby = np.append(found.value, found.x + 1e-4 * rng.normal(size=(5, 2)))
        limits = {"constraints": {"type": "ineq", "fun": gaps}, "bounds": [(-2, 0), *[(0, 1)] * 10]}
        peer = optimize.minimize(lambda v: v[0], nearby, tol=1e-12, **limits)
        assert found.success and found.value <= peer.fun + 1e-8
        values.append(found.value)
    assert min(values) == pytest.approx(-(0.5**0.5), abs=1e-12)


def test_a_sparse_orthogonal_dictionary_is_recovered():
    rng = np.random.default_rng(0)
    truth = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    codes = rng.normal(size=(4, 150)) * (rng.random((4, 150)) < 0.3)
    found = nsjax.minimize(
        lambda u: jnp.abs(u.T @ (truth @ codes)).mean(),
        np.eye(4),
        method=METHOD,
        equalities=lambda u: u.T @ u - np.eye(4),
    )
    assert found.success and found.value == pytest.approx(np.abs(codes).mean(), rel=1e-10)


def test_a_robust_exponential_under_constraints():
    t = np.linspace(0, 4, 60)
    y = 2 * np.exp(-1.3 * t) + 0.5 + 3.0 * (np.arange(60) % 9 == 4)

    def loss(p):
        return jnp.abs(p[0] * jnp.exp(-p[1] * t) + p[2] - y).sum()

    def solve(peak):
        return nsjax.minimize(
            loss, np.ones(3), (), METHOD, lambda p: p[0] + p[2] - peak, bounds=(0, None)
        )

    np.testing.assert_allclose(solve(3.0).x, [2, 1.3, 0.5], atol=1e-10)
    found = solve(2.2)
    simplex = optimize.minimize(
        lambda q: np.abs(q[0] * np.exp(-q[1] * t) + 2.2 - q[0] - y).sum(),
        found.x[:2],
        method="Nelder-Mead",
    )
    assert found.success and found.value <= simplex.fun + 1e-10


@pytest.mark.parametrize(
    "slope, rise, whole", [(-1e-20, 1e-13, True), (-1e-20, 1e-3, False), (-1e-6, 1e-13, False)]
)
def test_only_a_step_too_small_to_judge_is_forgiven_a_rise_by_noise(slope, rise, whole):
    zero, one, no = jnp.zeros(()), jnp.ones(()), jnp.bool_(False)
    direction = line_search.Direction(one, (), one, one, slope * one)
    found = line_search.search(
        lambda _: direction,
        lambda _, length: (line_search.Merit(zero, 1 + rise * length), zero),
        direction,
        zero,
        line_search.Merit(zero, one),
        line_search.empty_filter(zero),
        noise=2e-15 * one,
        skip=no,
        force=no,
    )
    assert (found.accepted and found.length == 1) == whole


def test_a_minimax_fit_goes_on_from_a_saddle_point():
    """Equal starts keep the three exponentials equal, until the curvature shows a way down."""
    t = np.linspace(-0.5, 0.5, 101)

    def errors(v):
        misfit = jnp.exp(t[:, None] * v[None, 4:]) @ v[1:4] - 1 / (1 + t)
        return misfit - v[0], -misfit - v[0]

    found = nsjax.minimize(lambda v: v[0], np.zeros(7), (), METHOD, errors)
    # By Chebyshev's theorem the best fit with six parameters has seven alternating extremes.
    misfit = np.asarray(errors(found.x)[0]) + found.value
    extremes = misfit[np.abs(misfit) > (1 - 1e-5) * found.value]
    assert found.success and np.count_nonzero(np.diff(np.sign(extremes))) >= 6
