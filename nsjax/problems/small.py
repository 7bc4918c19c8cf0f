"""Problems of fixed size.

`SMALL` follows the collections of Lukšan and Vlček (2000) and Mäkelä and Neittaanmäki (1992),
without TR48. Minima that have no closed form were recomputed to 12 digits or more. Colville1 and
HS78 are unbounded below, and are listed with their customary local minima.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.problems import scalable
from nsjax.problems.problem import Problem


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _cb2(x: Array) -> Array:
    u, v = x
    return jnp.max(jnp.array([u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u)]))


def _dem(x: Array) -> Array:
    u, v = x
    return jnp.max(jnp.array([v + 5 * u, v - 5 * u, u**2 + v**2 + 4 * v]))


def _ql(x: Array) -> Array:
    u, v = x
    return x @ x + 10 * jnp.max(jnp.array([0, 4 - 4 * u - v, 6 - u - 2 * v]))


def _mifflin1(x: Array) -> Array:
    return 20 * jnp.maximum(x[0] ** 2 + x[1] ** 2 - 1, 0) - x[0]


def _wolfe(x: Array) -> Array:
    u, v = x
    outside = 9 * u + 16 * jnp.abs(v) - jnp.minimum(u, 0) ** 9
    return jnp.where(u > jnp.abs(v), 5 * jnp.linalg.norm(jnp.array([3 * u, 4 * v])), outside)


def _rosen_suzuki_cost(x: Array) -> Array:
    return x**2 @ np.array([1.0, 1, 2, 1]) + x @ np.array([-5.0, -5, -21, 7])


def _rosen_suzuki_limits(x: Array) -> Array:
    squares = np.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    slopes = np.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return squares @ x**2 + slopes @ x - np.array([8.0, 10, 5])


def _rosen_suzuki(x: Array) -> Array:
    return _rosen_suzuki_cost(x) + 10 * jnp.maximum(_rosen_suzuki_limits(x).max(), 0)


def _shor(x: Array) -> Array:
    centres = np.array(
        [
            [0.0, 2, 1, 1, 3, 0, 1, 1, 0, 1],
            [0, 1, 2, 4, 2, 2, 1, 0, 0, 1],
            [0, 1, 1, 1, 1, 1, 1, 1, 2, 2],
            [0, 1, 1, 2, 0, 0, 1, 2, 1, 0],
            [0, 3, 2, 2, 1, 1, 1, 1, 0, 0],
        ]
    )
    weights = np.array([1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5])
    return jnp.max(weights * ((x[:, None] - centres) ** 2).sum(axis=0))


# Colville1 and ShellDual are a primal and its dual, each under an exact penalty.
_NORMALS = np.array(
    [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ]
)
_LEVELS = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_QUADRATIC = np.array(
    [
        [30.0, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_CUBIC = np.array([4.0, 8, 10, 6, 2])
_LINEAR = np.array([-15.0, -27, -36, -18, -12])


def _colville1(x: Array) -> Array:
    cost = x @ (_LINEAR + _QUADRATIC @ x + _CUBIC * x**2)
    return cost + 50 * jnp.maximum(jnp.max(_LEVELS - x @ _NORMALS), 0)


def _shell_dual(x: Array) -> Array:
    prices, y = x[:10], x[10:]
    cost = 2 * jnp.abs(_CUBIC @ y**3) + y @ _QUADRATIC @ y - _LEVELS @ prices
    slope = _LINEAR + 2 * _QUADRATIC @ y + 3 * _CUBIC * y**2
    return cost + 100 * (jnp.maximum(_NORMALS @ prices - slope, 0).sum() - jnp.minimum(x, 0).sum())


def _hs78(x: Array) -> Array:
    misses = jnp.array([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1])
    return x[0] * x[1] * x[2] * x[3] * x[4] + 10 * jnp.abs(misses).sum()


def _el_attar(x: Array) -> Array:
    t = np.linspace(0, 5, 51)
    decays = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    waves = 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    height, damping, frequency, phase, drift, rate = x
    fit = height * jnp.exp(-damping * t) * jnp.cos(frequency * t + phase)
    return jnp.abs(fit + drift * jnp.exp(-rate * t) - (decays + waves)).sum()


def _maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    coupling = (i != j) * np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k)
    dominant = i * np.abs(np.sin(k)) / 10 + np.abs(coupling).sum(axis=2, keepdims=True)
    linear = (np.exp(i / k) * np.sin(i * k))[..., 0]
    return jnp.max(((coupling + (i == j) * dominant) @ x - linear) @ x)


def _gill(x: Array) -> Array:
    basis = np.vander(np.arange(1, 30) / 29, 10, increasing=True)
    watson = (basis[:, :-1] * np.arange(1, 10)) @ x[1:] - (basis @ x) ** 2 - 1
    pieces = [
        ((x - 1) ** 2).sum() + (x @ x - 0.25) ** 2 / 1000,
        watson @ watson + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2,
        (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum(),
    ]
    return jnp.max(jnp.array(pieces))


# A trunk line runs from the first town to the last, with a spur to each town between.
_TOWNS = np.array([[0, 0, 2, 3, 4, 5, 6, 5.5], [0, 2, 3, -1, -0.5, 2, 2, -1]])


def _steiner2(x: Array) -> Array:
    junctions = x.reshape(2, 6)
    trunk = jnp.diff(jnp.hstack([_TOWNS[:, :1], junctions, _TOWNS[:, -1:]]))
    lengths = jnp.linalg.norm(jnp.hstack([trunk, junctions - _TOWNS[:, 1:-1]]), axis=0)
    return lengths @ np.array([1.0, 1, 1, 2, 3, 2, 1, 2, 1, 1, 5, 1, 1])


def _steiner2_start() -> np.ndarray:
    points = _TOWNS.copy()
    for j in range(1, 7):
        points[:, j] = points[:, j - 1 : j + 2].sum(axis=1) / 3
    return points[:, 1:-1].ravel()


def _zhang_tian(x: Array) -> Array:
    return 1 + jnp.sum(jnp.abs(x) + np.arange(1.0, 6) * x**2)


SMALL = (
    Problem("Rosenbrock", _rosenbrock, [-1.2, 1], 0, False),
    Problem("Crescent", scalable.chained_crescent_1, [-1.5, 2], 0, False),
    Problem("CB2", _cb2, [1, -0.1], 1.95222449387066, True),
    Problem("CB3", scalable.chained_cb3_1, [2, 2], 2, True),
    Problem("DEM", _dem, [1, 1], -3, True),
    Problem("QL", _ql, [-1, 5], 7.2, True),
    Problem("LQ", scalable.chained_lq, [-0.5, -0.5], -math.sqrt(2), True),
    Problem("Mifflin1", _mifflin1, [0.8, 0.6], -1, True),
    Problem("Mifflin2", scalable.chained_mifflin2, [-1, -1], -1, True),
    Problem("Wolfe", _wolfe, [3, 2], -8, True),
    Problem("RosenSuzuki", _rosen_suzuki, [0] * 4, -44, True),
    Problem("Shor", _shor, [0, 0, 0, 0, 1], 22.6001620957709, True),
    Problem("Colville1", _colville1, [0, 0, 0, 0, 1], -32.3486789657227, False),
    Problem("HS78", _hs78, [-2, 1.5, 2, -1, -1], -2.9197004089637, False),
    Problem("ElAttar", _el_attar, [2, 2, 7, 0, -2, 1], 0.5598130653607, False),
    Problem("Maxquad", _maxquad, [1] * 10, -0.8414083345964, True),
    Problem("Gill", _gill, [-0.1] * 10, 9.78577208082, False),
    Problem("Steiner2", _steiner2, _steiner2_start(), 16.703837553679, True),
    Problem("Maxq", scalable.maxq, scalable.signed_ramp(20), 0, True),
    Problem("Maxl", lambda x: jnp.abs(x).max(), scalable.signed_ramp(20), 0, True),
    Problem("Goffin", lambda x: len(x) * x.max() - x.sum(), np.arange(-24.5, 25), 0, True),
    Problem("MXHILB", scalable.mxhilb, [1] * 50, 0, True),
    Problem("L1HILB", lambda x: jnp.abs(scalable.hilbert_product(x)).sum(), [1] * 50, 0, True),
    Problem("ShellDual", _shell_dual, [1e-4] * 6 + [60] + [1e-4] * 8, 32.3486789657227, False),
)

ROSEN_SUZUKI_CONSTRAINED = Problem(
    "RosenSuzukiConstrained", _rosen_suzuki_cost, [0] * 4, -44, True, (_rosen_suzuki_limits,)
)

# The three runs in Zhang and Tian's section 4, each with the value and the steps that it reports.
ZHANG_TIAN = (
    (Problem("Example 1, first start", _zhang_tian, [10] * 5, 1, True), 1.000904, 25),
    (
        Problem("Example 1, second start", _zhang_tian, [10, -24, 35, 18, -54], 1, True),
        1.000709,
        20,
    ),
    (Problem("Example 2", _wolfe, [1.4, 0.8], -8, True), -7.999951, 26),
)
