"""The ten problems of any dimension collected by Haarala, Miettinen and Mäkelä (2004)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.core.inputs import check_count
from nsjax.problems.problem import Problem

# Chained Mifflin 2 has no closed form. Primal points and dual bounds agree on these digits.
_MIFFLIN2_MINIMA = {
    2: -1.0,
    10: -6.5146142106776,
    20: -13.583117869198,
    50: -34.795181409548,
    100: -70.150187781119,
    200: -140.86070717287,
    500: -352.99264859465,
    1000: -706.54600858290,
    2000: -1413.6527745359,
    5000: -3534.9731089774,
    10000: -7070.5070118744,
}


def hilbert_product(x: Array) -> Array:
    """The Hilbert matrix times x."""
    index = np.arange(1, len(x) + 1)
    return jnp.asarray(1 / np.add.outer(index, index - 1), x.dtype) @ x


def signed_ramp(n: int) -> np.ndarray:
    """1, 2, ..., n with the second half negated."""
    ramp = np.arange(1, n + 1)
    ramp[n // 2 :] *= -1
    return ramp


def maxq(x: Array) -> Array:
    return jnp.max(x**2)


def mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(hilbert_product(x)))


def _circle(x: Array) -> Array:
    return x[:-1] ** 2 + x[1:] ** 2 - 1


def chained_lq(x: Array) -> Array:
    linear = -x[:-1] - x[1:]
    return jnp.sum(jnp.maximum(linear, linear + _circle(x)))


def _cb3(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.stack([u**4 + v**2, (2 - u) ** 2 + (2 - v) ** 2, 2 * jnp.exp(v - u)])


def chained_cb3_1(x: Array) -> Array:
    return _cb3(x).max(axis=0).sum()


def chained_cb3_2(x: Array) -> Array:
    return _cb3(x).sum(axis=1).max()


def active_faces(x: Array) -> Array:
    return jnp.max(jnp.log1p(jnp.abs(jnp.append(x, -x.sum()))))


def brown2(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    return jnp.sum(jnp.abs(u) ** (1 + v**2) + jnp.abs(v) ** (1 + u**2))


def chained_mifflin2(x: Array) -> Array:
    return jnp.sum(2 * _circle(x) + 1.75 * jnp.abs(_circle(x)) - x[:-1])


def _crescent(x: Array) -> Array:
    u, v = x[:-1], x[1:]
    bulge = u**2 + (v - 1) ** 2 - 1
    return jnp.stack([v + bulge, v - bulge])


def chained_crescent_1(x: Array) -> Array:
    return _crescent(x).sum(axis=1).max()


def chained_crescent_2(x: Array) -> Array:
    return _crescent(x).max(axis=0).sum()


def large(n: int) -> list[Problem]:
    """The ten problems in n variables. ChainedMifflin2's `fstar` is NaN unless n is tabulated."""
    check_count("n", n, least=2)
    links, mifflin2 = n - 1, _MIFFLIN2_MINIMA.get(n, math.nan)
    return [
        Problem("GenMAXQ", maxq, signed_ramp(n), 0, True),
        Problem("GenMXHILB", mxhilb, np.ones(n), 0, True),
        Problem("ChainedLQ", chained_lq, np.full(n, -0.5), -links * math.sqrt(2), True),
        Problem("ChainedCB3I", chained_cb3_1, np.full(n, 2), 2 * links, True),
        Problem("ChainedCB3II", chained_cb3_2, np.full(n, 2), 2 * links, True),
        Problem("ActiveFaces", active_faces, np.ones(n), 0, False),
        Problem("Brown2", brown2, np.resize([-1, 1], n), 0, False),
        Problem("ChainedMifflin2", chained_mifflin2, np.full(n, -1), mifflin2, True),
        Problem("ChainedCrescentI", chained_crescent_1, np.resize([-1.5, 2], n), 0, False),
        Problem("ChainedCrescentII", chained_crescent_2, np.resize([-1.5, 2], n), 0, False),
    ]
