"""Other solvers behind one interface: `make(fun, x0)` gives a call that returns an `Outcome`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import lax

import nsjax

MAX_STEPS = 10_000


class Outcome(NamedTuple):
    """The final value, the solver's claim of success (None if it makes none), its evaluations."""

    value: Any
    success: Any
    num_evals: Any


Runner = Callable[[], Outcome]


def ours(method: Any = None, **options: Any) -> Callable[..., Runner]:
    """`nsjax.minimize`, called as a user would, with no `jit` around it."""

    def make(fun: Any, x0: Any) -> Runner:
        def run() -> Outcome:
            solution = nsjax.minimize(fun, x0, method=method, **options)
            return Outcome(solution.value, solution.success, solution.num_evals)

        return run

    return make


def from_scipy(method: str) -> Callable[..., Runner]:
    """A SciPy method on a compiled value and gradient."""

    def make(fun: Any, x0: Any) -> Runner:
        oracle = jax.jit(nsjax.value_and_grad(fun))

        def run() -> Outcome:
            result = scipy.optimize.minimize(
                lambda x: jax.device_get(oracle(x)),
                np.asarray(x0),
                jac=True,
                method=method,
                options={"maxiter": MAX_STEPS if len(x0) <= 50 or method != "BFGS" else 100},
            )
            return Outcome(result.fun, result.success, result.nfev)

        return run

    return make


def _compiled(solve: Callable[..., Outcome]) -> Callable[..., Runner]:
    def make(fun: Any, x0: Any) -> Runner:
        # Every peer gets our gradients, since under jit JAX's own are wrong on some problems.
        run = jax.jit(lambda x: solve(nsjax.clarke(fun), x))
        return lambda: run(x0)

    return make


@_compiled
def optimistix_bfgs(fun: Any, x0: Any) -> Outcome:
    solver = optimistix.BFGS(rtol=1e-10, atol=1e-10)
    found = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=MAX_STEPS, throw=False)
    success = found.result == optimistix.RESULTS.successful
    return Outcome(fun(found.value), success, found.stats["num_steps"])


@_compiled
def optax_lbfgs(fun: Any, x0: Any) -> Outcome:
    optimizer, oracle = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, best, _, steps, evals = carry
        value, grad = oracle(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        evals += optax.tree.get(state, "num_linesearch_steps")
        return x + updates, state, jnp.fmin(best, value), jnp.linalg.norm(grad), steps + 1, evals

    start = (x0, optimizer.init(x0), fun(x0), jnp.asarray(jnp.inf, x0.dtype), 0, 1)
    end = lax.while_loop(lambda carry: (carry[3] > 1e-8) & (carry[4] < 2000), step, start)
    return Outcome(end[2], end[3] <= 1e-8, end[5])


@_compiled
def bare_bfgs(fun: Any, x0: Any) -> Outcome:
    """Lewis and Overton's method, with doubling and bisection, run until it breaks down."""
    oracle = jax.value_and_grad(fun)

    def step(carry: Any) -> Any:
        x, value, grad, inverse, steps, evals, _ = carry
        direction = -inverse @ grad
        slope = grad @ direction

        def trial(search: Any) -> Any:
            low, high, _, _, _, count, _ = search
            t = jnp.where(jnp.isinf(high), jnp.maximum(2 * low, 1), (low + high) / 2)
            new_value, new_grad = oracle(x + t * direction)
            armijo = new_value < value + 1e-4 * t * slope
            wolfe = armijo & (new_grad @ direction > 0.5 * slope)
            low, high = jnp.where(armijo, t, low), jnp.where(armijo, high, t)
            return low, high, t, new_value, new_grad, count + 1, wolfe

        zero = jnp.zeros_like(value)
        _, _, t, new_value, new_grad, count, found = lax.while_loop(
            lambda search: ~search[6] & (search[5] < 60) & (slope < 0),
            trial,
            (zero, zero + jnp.inf, zero, value, grad, 0, False),
        )
        s, y = t * direction, new_grad - grad
        image = inverse @ y / (s @ y)
        inverse += jnp.outer(s, (1 + y @ image) / (s @ y) * s - image) - jnp.outer(image, s)
        value = jnp.where(found, new_value, value)
        return x + s, value, new_grad, inverse, steps + 1, evals + count, found

    start = (x0, *oracle(x0), jnp.eye(len(x0), dtype=x0.dtype), 0, 1, True)
    end = lax.while_loop(lambda carry: carry[6] & (carry[4] < MAX_STEPS), step, start)
    return Outcome(end[1], None, end[5])


def interior_point(fun: Any, x0: Any) -> Runner:
    """`InteriorPoint` alone. A problem that it cannot read counts as a failure."""
    solve = ours(nsjax.InteriorPoint())(fun, x0)

    def run() -> Outcome:
        try:
            return solve()
        except ValueError:
            return Outcome(np.inf, False, 0)

    return run


SOLVERS = {
    "nsjax": ours(),
    "nsjax-interior": interior_point,
    "nsjax-unpolished": ours(polish=False),
    "nsjax-bundle": ours(nsjax.Bundle(), polish=False),
    "nsjax-smeared": ours(nsjax.SmearedGradient(), polish=False),
    "nsjax-curve": ours(nsjax.CurveSearch(), polish=False),
    "bare-bfgs": bare_bfgs,
    "scipy-bfgs": from_scipy("BFGS"),
    "scipy-lbfgsb": from_scipy("L-BFGS-B"),
    "optimistix-bfgs": optimistix_bfgs,
    "optax-lbfgs": optax_lbfgs,
}
