"""Equations in one unknown: families to solve in batches, and a standard set of single ones.

Each family is written for a `Library`, so that SciPy gets the same formula in NumPy. There x is a
vector, and a sum over terms runs along a new last axis.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special


class Library(NamedTuple):
    xp: Any
    special: Any


JAX, NUMPY = Library(jnp, jax.scipy.special), Library(np, scipy.special)


class Family(NamedTuple):
    """The equation `curve(library, x, *parameters) == level`, whose curve rises on the bracket.

    `roots` and each of `parameters` are the ranges from which the members are drawn.
    """

    curve: Callable[..., Any]
    bracket: tuple[float, float]
    roots: tuple[float, float]
    parameters: tuple[tuple[float, float], ...] = ()

    def residual(self, library: Library) -> Callable[..., Any]:
        return lambda x, level, *parameters: self.curve(library, x, *parameters) - level

    def draw(self, count: int, dtype: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The roots, and the arguments of `residual` that have them."""
        rng = np.random.default_rng(0)
        roots = rng.uniform(*self.roots, count)
        parameters = [rng.uniform(*ends, count).astype(dtype) for ends in self.parameters]
        level = self.curve(NUMPY, roots, *(p.astype(float) for p in parameters))
        return roots, (level.astype(dtype), *parameters)


def call_price(library, volatility, strike, years):
    spread = volatility * library.xp.sqrt(years)
    d = -library.xp.log(strike) / spread + spread / 2
    return library.special.ndtr(d) - strike * library.special.ndtr(d - spread)


def mixture(library, x, weight):
    ndtr = library.special.ndtr
    return weight * ndtr((x + 2) / 0.7) + (1 - weight) * (0.6 * ndtr(x) + 0.4 * ndtr((x - 3) / 1.5))


_KNOTS = np.linspace(0, 10, 64)
_TABLE = np.cumsum(np.random.default_rng(1).exponential(size=64))
_FLOORS = np.random.default_rng(2).uniform(0, 4, 32)
_YEARS = np.arange(1.0, 21)


def table(library, x):
    return library.xp.interp(x, _KNOTS.astype(x.dtype), _TABLE.astype(x.dtype))


def water(library, level, tilt):
    floors = tilt[..., None] * _FLOORS.astype(level.dtype)
    return library.xp.maximum(level[..., None] - floors, 0).sum(-1)


def bond(library, rate, coupon):
    discounts = (1 + rate[..., None]) ** -_YEARS.astype(rate.dtype)
    return -coupon * discounts.sum(-1) - discounts[..., -1]


def kepler(library, anomaly, eccentricity):
    return anomaly - eccentricity * library.xp.sin(anomaly)


def gamma(library, x, shape):
    return library.special.gammainc(shape, x)


def colebrook(library, x, roughness, log_reynolds):
    """x is the inverse square root of a pipe's friction factor."""
    return x + 2 * library.xp.log10(roughness / 3.7 + 2.51 * x * library.xp.exp(-log_reynolds))


def diode(library, voltage, resistance):
    return 1e-9 * library.xp.expm1(voltage / 0.04) + voltage / resistance


FAMILIES = {
    "Implied volatility": Family(call_price, (0.01, 3), (0.15, 0.8), ((0.8, 1.25), (0.25, 2))),
    "A mixture's quantile": Family(mixture, (-10, 10), (-3, 5), ((0.1, 0.6),)),
    "A table, by `interp`": Family(table, (0, 10), (0.1, 9.9)),
    "A water level": Family(water, (0, 10), (0.5, 6), ((0.5, 1.5),)),
    "A bond's yield": Family(bond, (0, 1), (0.005, 0.15), ((0.01, 0.1),)),
    "Kepler's equation": Family(kepler, (0, math.pi), (0.05, 3.1), ((0, 0.95),)),
    "A gamma quantile": Family(gamma, (0, 50), (1, 8), ((2, 6),)),
    "Colebrook's equation": Family(colebrook, (1, 20), (4, 10), ((1e-5, 1e-2), (9, 16))),
    "A diode's voltage": Family(diode, (0, 2), (0.1, 0.8), ((100, 1e4),)),
}


def _poles(x):
    i = np.arange(1.0, 21)
    return -2 * jnp.sum((2 * i - 5) ** 2 / (x - i**2) ** 3)


def _flat(x):
    return x * jnp.exp(-1 / x**2)


def _ramp(x, n):
    return jnp.exp(jnp.clip(500 * (n + 1) * x, 0, 1)) - 1.859


def alefeld_potra_shi() -> Iterator[tuple[Callable[..., Any], list[tuple[Any, ...]]]]:
    """The 15 functions of Algorithm 748 (1995), each with its cases `(lower, upper, *args)`."""
    pi = math.pi

    def on(lower, upper, *numbers):
        return [(lower, upper, float(n)) for n in numbers]

    yield lambda x: jnp.sin(x) - x / 2, [(pi / 2, pi)]
    yield _poles, [(n**2 + 1e-9, (n + 1) ** 2 - 1e-9) for n in range(1, 11)]
    yield (
        lambda x, a, b: a * x * jnp.exp(b * x),
        [(-9, 31, a, b) for a, b in ((-40.0, -1.0), (-100.0, -2.0), (-200.0, -3.0))],
    )
    yield (
        lambda x, a, n: x**n - a,
        [(0, 5, a, float(n)) for a in (0.2, 1.0) for n in range(4, 13, 2)]
        + [(-0.95, 4.05, 1.0, float(n)) for n in range(8, 15, 2)],
    )
    yield lambda x: jnp.sin(x) - 0.5, [(0, 1.5)]
    yield (
        lambda x, n: 2 * x * jnp.exp(-n) - 2 * jnp.exp(-n * x) + 1,
        on(0, 1, *range(1, 6), *range(20, 101, 20)),
    )
    yield lambda x, n: (1 + (1 - n) ** 2) * x - (1 - n * x) ** 2, on(0, 1, 5, 10, 20)
    yield lambda x, n: x**2 - (1 - x) ** n, on(0, 1, 2, 5, 10, 15, 20)
    yield lambda x, n: (1 + (1 - n) ** 4) * x - (1 - n * x) ** 4, on(0, 1, 1, 2, 4, 5, 8, 15, 20)
    yield lambda x, n: jnp.exp(-n * x) * (x - 1) + x**n, on(0, 1, 1, 5, 10, 15, 20)
    yield lambda x, n: (n * x - 1) / ((n - 1) * x), on(0.01, 1, 2, 5, 15, 20)
    yield lambda x, n: x ** (1 / n) - n ** (1 / n), on(1, 100, *range(2, 7), *range(7, 34, 2))
    yield _flat, [(-1, 4)]
    yield (
        lambda x, n: n / 20 * jnp.where(x > 0, x / 1.5 + jnp.sin(x) - 1, -1),
        on(-1e4, pi / 2, *range(1, 41)),
    )
    yield _ramp, on(-1e4, 1e-4, *range(20, 41), *range(100, 1001, 100))
