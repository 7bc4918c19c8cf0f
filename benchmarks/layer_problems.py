"""Solves that stand inside a network. Each maps a vector of parameters to a `Solution`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import nsjax


class Layer(NamedTuple):
    """`solve(parameters, method)`, and `draw(rng, count)` for a batch of parameters."""

    solve: Callable[..., nsjax.Solution]
    draw: Callable[[np.random.Generator, int], np.ndarray]


VARIABLES, ROWS = 8, 12


def qp_data(p):
    """The Hessian, the linear term, and the rows G z <= h, which zero satisfies."""
    root, q, rows, h = jnp.split(p, np.cumsum([VARIABLES**2, VARIABLES, ROWS * VARIABLES]))
    root = root.reshape(VARIABLES, VARIABLES)
    hessian = root @ root.T / VARIABLES + 0.1 * jnp.eye(VARIABLES)
    return hessian, 2 * q, rows.reshape(ROWS, VARIABLES), 0.1 + h**2


def qp(p, method=None):
    hessian, q, rows, h = qp_data(p)
    cost, limits = lambda z: z @ hessian @ z / 2 + q @ z, lambda z: rows @ z - h
    return nsjax.minimize(cost, jnp.zeros_like(q), (), method, limits)


def control(p, method=None):
    """Ten stages of a cart with a soft speed limit: two weights, a position and a speed."""

    def cost(u):
        speed = p[3] + 0.1 * jnp.cumsum(u)
        position = p[2] + jnp.cumsum(0.1 * speed - 0.005 * u)
        over = jnp.maximum(jnp.abs(speed) - 1, 0)
        return jnp.sum(p[0] * position**2 + p[1] * speed**2 + 0.1 * u**2 + 100 * over)

    return nsjax.minimize(cost, jnp.zeros(10, p.dtype), (), method, bounds=(-2, 2))


def portfolio(returns, method=None):
    def cost(z):
        return z @ z / 2 - returns @ z + 0.5 * jnp.abs(z).sum() + (jnp.abs(z) ** 1.5).sum()

    return nsjax.minimize(cost, jnp.zeros_like(returns), (), method, bounds=(-5, 5))


def cone(point, method=None):
    cost, inside = lambda z: jnp.sum((z - point) ** 2) / 2, lambda z: jnp.linalg.norm(z[1:]) - z[0]
    return nsjax.minimize(cost, jnp.zeros_like(point), (), method, inside)


LAYERS = {
    "qp": Layer(qp, lambda rng, n: rng.normal(size=(n, (VARIABLES + ROWS) * (VARIABLES + 1)))),
    "control": Layer(control, lambda rng, n: rng.uniform((0.5, 0.2, -3, -1), (2, 1, 3, 1), (n, 4))),
    "portfolio": Layer(portfolio, lambda rng, n: 2 * rng.normal(size=(n, 6))),
    "cone": Layer(cone, lambda rng, n: rng.normal(size=(n, 4)) * (2, 1, 1, 1)),
}
