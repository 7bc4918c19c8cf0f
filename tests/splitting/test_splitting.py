"""The methods without a factorisation, against cvxpy and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import nsjax
from nsjax import Status
from nsjax.core.driver import Controls
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import methods
from nsjax.splitting.primal_dual import PrimalDual
from nsjax.splitting.proximal_gradient import ProximalGradient
from nsjax.structure.model import trace_model

RNG = np.random.default_rng(0)
SIDE = 6
SIZE = SIDE**2
PICTURE = np.kron(RNG.random((2, 2)), np.ones((3, 3))).ravel() + RNG.normal(size=SIZE) / 20
DESIGN = RNG.normal(size=(20, SIZE)) * (RNG.random((20, SIZE)) < 0.4)
TARGET = DESIGN @ PICTURE
WEIGHTS = np.linspace(1, 0.2, SIZE)


def solve(fun, args=(), tol=None, dtype=np.float64, max_steps=None, **limits):
    x = np.zeros(SIZE, dtype)
    model = trace_model(fun, x, args, **limits)
    method = methods.splitting_method(model, x)
    return method, solve_model(model, x, method, tol, Controls(max_steps), None)


def least(cost, limits=lambda x: []):
    x = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(cost(x)), limits(x))
    problem.solve(solver=cp.CLARABEL)
    return problem


def variation(x):
    u = x.reshape(SIDE, SIDE)
    return jnp.sqrt((u[1:, :-1] - u[:-1, :-1]) ** 2 + (u[:-1, 1:] - u[:-1, :-1]) ** 2).sum()


def cvx_matrix(x):
    return cp.reshape(x, (SIDE, SIDE), order="C")


def denoising(x, weight=0.1):
    return jnp.sum((x - PICTURE) ** 2) / 2 + weight * variation(x)


def slope(x, weight=1.0):
    return jnp.sum((DESIGN @ x - TARGET) ** 2) / 2 + weight * WEIGHTS @ jnp.sort(jnp.abs(x))[::-1]


FOURIER = np.fft.fft(np.eye(SIZE))
MATRIX = sparse.BCOO.fromdense(DESIGN)
CASES = {
    "denoising": (
        PrimalDual,
        denoising,
        lambda x: cp.sum_squares(x - PICTURE) / 2 + 0.1 * cp.tv(cvx_matrix(x)),
    ),
    "a sparse matrix and an FFT": (
        PrimalDual,
        lambda x: jnp.abs(MATRIX @ x - TARGET).sum() + jnp.abs(jnp.fft.fft(x)).sum() / 9,
        lambda x: (
            cp.norm1(DESIGN @ x - TARGET)
            + cp.sum(cp.norm(cp.vstack([FOURIER.real @ x, FOURIER.imag @ x]), axis=0)) / 9
        ),
    ),
    "the Huber loss": (
        PrimalDual,
        lambda x: optax.huber_loss(DESIGN @ x, TARGET, delta=0.1).sum() + variation(x) + x @ x / 9,
        lambda x: (
            cp.sum(cp.huber(DESIGN @ x - TARGET, 0.1)) / 2
            + cp.tv(cvx_matrix(x))
            + cp.sum_squares(x) / 9
        ),
    ),
    "SLOPE": (
        ProximalGradient,
        slope,
        lambda x: cp.sum_squares(DESIGN @ x - TARGET) / 2 + cp.dotsort(cp.abs(x), WEIGHTS),
    ),
    "the nuclear norm": (
        ProximalGradient,
        lambda x: (
            jax.nn.softplus(DESIGN @ x - TARGET).sum()
            + jnp.linalg.norm(x.reshape(SIDE, SIDE), "nuc")
        ),
        lambda x: cp.sum(cp.logistic(DESIGN @ x - TARGET)) + cp.normNuc(cvx_matrix(x)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_within_the_tolerance(name):
    kind, fun, cost = CASES[name]
    method, found = solve(fun, tol=1e-7)
    assert isinstance(method, kind) and found.success
    assert float(found.value) == pytest.approx(least(cost).value, rel=2e-7)


def test_constraints_bounds_and_their_multipliers():
    _, found = solve(
        variation,
        tol=1e-8,
        constraints=[lambda x: jnp.linalg.norm(DESIGN @ x - TARGET) - 3],
        equalities=[lambda x: x[0] - 0.3],
        bounds=(0.2, 0.7),
    )
    problem = least(
        lambda x: cp.tv(cvx_matrix(x)),
        lambda x: [cp.norm(DESIGN @ x - TARGET) <= 3, x[0] == 0.3, x >= 0.2, x <= 0.7],
    )
    assert found.success and found.info["violation"] < 1e-6
    assert float(found.value) == pytest.approx(problem.value, rel=1e-6)
    for name, limit in zip(
        ("constraints", "equalities", "lower", "upper"), problem.constraints, strict=True
    ):
        total = found.info["multipliers"][name].sum()  # within a flat region only this is unique
        np.testing.assert_allclose(total, np.sum(limit.dual_value), atol=2e-3)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_a_success_meets_the_stated_tolerance_whatever_the_size_of_the_constraints(scale):
    _, found = solve(variation, equalities=[lambda x: scale * (DESIGN @ x - TARGET)])
    assert found.success and found.info["tol"] == 1e-5
    assert found.info["violation"] <= 10 * found.info["tol"] * min(scale, 1)


@pytest.mark.parametrize("fun", [denoising, slope])
def test_derivatives_match_differences(fun):
    @jax.jit
    @jax.value_and_grad
    def summary(weight):
        return WEIGHTS @ solve(fun, (weight,), 1e-11)[1].x ** 2

    (above, _), (below, _), (_, found) = map(summary, (0.03 + 1e-5, 0.03 - 1e-5, 0.03))
    assert float(found) == pytest.approx(float(above - below) / 2e-5, rel=1e-3)


@pytest.mark.parametrize(("name", "fun"), [("denoising", denoising), ("SLOPE", slope)])
def test_single_precision(name, fun, float32):
    _, found = solve(fun, dtype=np.float32)
    assert found.success and found.x.dtype == np.float32
    assert float(found.value) == pytest.approx(least(CASES[name][2]).value, rel=2e-5)


def test_no_success_without_a_solution():
    def fun(x, weight, slope, shift):
        return weight * jnp.abs(DESIGN @ x - shift * TARGET).sum() + slope * x.sum()

    def status(*args):
        return solve(fun, args, max_steps=50)[1].status

    assert status(1.0, 1.0, 1.0) == Status.MAX_STEPS  # unbounded
    assert status(-1.0, 0.0, 1.0) not in (Status.SUCCESS, Status.MAX_STEPS)
    assert status(1.0, 0.0, np.nan) == Status.NON_FINITE
    far = solve(fun, (1.0, 0.0, 1e9), max_steps=50)[1]
    assert not far.success or far.value < 1e3


def test_minimize_chooses_these_methods():
    def big(u):
        return jnp.sum((u - 1) ** 2) + jnp.hypot(jnp.diff(u, axis=0)[:, 1:], jnp.diff(u)[1:]).sum()

    assert isinstance(nsjax.explain(big, np.zeros((128, 128))).method, PrimalDual)
    assert isinstance(nsjax.explain(big, np.zeros((16, 16))).method, nsjax.InteriorPoint)
    assert isinstance(nsjax.explain(slope, PICTURE).method, ProximalGradient)
    found = nsjax.minimize(slope, PICTURE)
    assert found.success and len(np.unique(np.abs(found.x))) <= len(DESIGN) + 1


def test_nested_kinks_are_left_to_other_methods():
    model = trace_model(lambda x: jnp.abs(jnp.abs(x) - 1).max() + x @ x, PICTURE, ())
    assert methods.splitting_method(model, PICTURE) is None
