"""The special functions, each by its turning points, its derivative and its rounding error.

The errors are not proved. They follow the sizes of the terms that cancel, and are several times
the largest that were measured against mpmath. Formulas are from the DLMF, chapters 5 to 10.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from nsjax.calculus.intervals.monotone import Monotone

# The error allowed, in units of `eps`, relative to the value or to the terms that cancel in it.
_ULPS = 32
# The same for the exponent of a density, whose terms are large and each good to a few units.
_EXPONENT_ULPS = 8
# Terms of the series and of the continued fraction for E_n, enough at x = 1 where they meet.
_SERIES_TERMS = 20
_FRACTION_TERMS = {4: 32, 8: 128}

_POSITIVE = (0.0, math.inf)
_UNIT = (0.0, 1.0)


def _relative(value: Array, *_: Array) -> Array:
    """Values near the least number may be flushed to zero on the way."""
    info = jnp.finfo(value.dtype)
    return _ULPS * (jnp.abs(value) + float(info.tiny) / float(info.eps))


def _absolute(value: Array, *_: Array) -> Array:
    return _ULPS * (jnp.abs(value) + 1)


def _x_log_x(x: Array) -> Array:
    """About the size of log Gamma(x), and of its rounding error."""
    return (x + 1) * jnp.abs(jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))) + x + 4


# The gamma function and its relatives


def _zeta_error(value: Array, s: Array, x: Array) -> Array:
    """It is computed as a multiple of x**-s, which underflows before the value does."""
    info = jnp.finfo(x.dtype)
    lost = jnp.minimum(x * float(info.tiny), float(info.tiny) ** 0.5) / float(info.eps)
    return _relative(value) * (1 + s / 4) + 8 * lost


_lgamma: Monotone = Monotone(
    "lgamma",
    lax.lgamma,
    lambda x: _digamma(x),
    _absolute,
    _POSITIVE,
    turns=lambda: [1.4616321449683623],
)
_digamma: Monotone = Monotone(
    "digamma",
    lambda x: jnp.where(x > 0, jnp.where(x < jnp.inf, lax.digamma(x), x), -jnp.inf),
    lambda x: _zeta(2, x),
    _absolute,
    _POSITIVE,
)
_zeta: Monotone = Monotone(
    "zeta",
    lambda s, x: jnp.where(x > 0, jnp.where(x < jnp.inf, lax.zeta(s, x), 0), jnp.inf),
    lambda s, x: -s * _zeta(s + 1, x),
    _zeta_error,
    _POSITIVE,
    limits=_POSITIVE,
)


def _reflected(function: Callable[[Array], Array], sign: Any, x: Array) -> Array:
    """A derivative of log Gamma, continued from positive x. `sign` is 1 for the even ones."""
    arguments = jnp.stack([jnp.where(x > 0, x, x % 1), -x % 1, 1 - x])
    first, second, mirrored = function(arguments)
    return jnp.where(x > 0, first, first + sign * (second - mirrored))


def _polygamma(n: Array, x: Array) -> Array:
    sign = jnp.where(n % 2 == 1, 1, -1).astype(x.dtype)
    factorial = jnp.round(jnp.exp(lax.lgamma(n + 1)))
    higher = sign * factorial * _reflected(functools.partial(_zeta, jnp.maximum(n, 1) + 1), sign, x)
    return jnp.where(n == 0, _reflected(_digamma, -1, x), higher)


def _gamma_sign(x: Array) -> Array:
    return jnp.where((x < 0) & (jnp.sin(math.pi * x) < 0), -1, 1).astype(x.dtype)


# Distribution functions


def _tail_error(value: Array, is_direct: Array, of_shape: Array, of_x: Array) -> Array:
    """One tail is an exponential of terms of these sizes, and the other is 1 less it."""
    eps = float(jnp.finfo(value.dtype).eps)
    tail = jnp.abs(jnp.where(is_direct, value, 1 - value))
    growth = jnp.expm1(eps * (_ULPS + _EXPONENT_ULPS * (of_shape + of_x))) / eps
    # Far out the tail vanishes, whatever the error of its exponent.
    error = (
        jnp.where(tail == 0, 0, jnp.where(is_direct, tail, tail + eps) * growth)
        + _relative(value) / 8
    )
    return jnp.where(eps * _EXPONENT_ULPS * of_shape < 1, error, jnp.inf)


def _gamma_error(is_lower: bool, value: Array, a: Array, x: Array) -> Array:
    is_direct = (x == a) | (((x < 1) | (x < a)) == is_lower)
    return _tail_error(value, is_direct, _x_log_x(a), a * jnp.abs(jnp.log(x)) + x)


def _beta_error(value: Array, a: Array, b: Array, x: Array) -> Array:
    of_shape = _x_log_x(a) + _x_log_x(b) + _x_log_x(a + b)
    # The continued fraction gathers rounding errors for as long as any entry needs more terms.
    of_x = -a * jnp.log(x) - b * jnp.log1p(-x) + 12 * x.dtype.itemsize
    return _tail_error(value, x < (a + 1) / (a + b + 2), of_shape, of_x)


_gamma_density: Monotone = Monotone(
    "gamma_density",
    lambda a, x: jnp.exp((a - 1) * jnp.log(x) - x - _lgamma(a)),
    domain=_POSITIVE,
    turns=lambda a: [a - 1],
)
_beta_density: Monotone = Monotone(
    "beta_density",
    lambda a, b, x: jnp.exp((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - _log_beta(a, b)),
    domain=_UNIT,
    turns=lambda a, b: [(a - 1) / (a + b - 2)],
)


def _log_beta(a: Array, b: Array) -> Array:
    first, second, both = _lgamma(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return first + second - both


_gammainc: Monotone = Monotone(
    "gammainc",
    lax.igamma,
    _gamma_density,
    functools.partial(_gamma_error, True),
    _POSITIVE,
    limits=_UNIT,
    trends=(-1,),
)
_gammaincc: Monotone = Monotone(
    "gammaincc",
    lax.igammac,
    lambda a, x: -_gamma_density(a, x),
    functools.partial(_gamma_error, False),
    _POSITIVE,
    limits=_UNIT,
    trends=(-1,),
    rises=False,
)
_betainc: Monotone = Monotone(
    "betainc", lax.betainc, _beta_density, _beta_error, _UNIT, limits=_UNIT, trends=(-1, 1)
)


def _ndtr(x: Array) -> Array:
    return lax.erfc(x * -math.sqrt(0.5)) / 2


def _hazard_formula(x: Array) -> Array:
    """The quotient cancels far to the left, where Mills' inequalities hold it tightly."""
    quotient = jnp.exp(-(x**2) / 2 - _log_ndtr(x)) / math.sqrt(math.tau)
    return jnp.where(x < -1, jnp.clip(quotient, -x, -x - 1 / x), quotient)


def _log_ndtr_error(value: Array, x: Array) -> Array:
    """Older JAX takes the logarithm of a number near 1, and ends its series at the fourth term."""
    truncation = jnp.where(x <= -20, 512 * x**-8 / float(jnp.finfo(x.dtype).eps), 0)
    return (
        _relative(value) * (1 + jnp.clip(x, 0, 40) ** 2) + 4 * (x <= 8).astype(x.dtype) + truncation
    )


_log_ndtr: Monotone = Monotone(
    "log_ndtr", special.log_ndtr, lambda x: _hazard(x), _log_ndtr_error, limits=(-math.inf, 0)
)
_hazard: Monotone = Monotone("hazard", _hazard_formula, lambda x: -_hazard(x) * (x + _hazard(x)))
_erfcx: Monotone = Monotone(
    "erfcx",
    special.erfcx,
    Monotone(
        "erfcx_slope", lambda x: 2 * x * _erfcx(x) - 2 / math.sqrt(math.pi), limits=(-math.inf, 0)
    ),
    lambda value, x: _relative(value) * (1 + jnp.clip(x, -30, 30) ** 2 / 8),
    limits=_POSITIVE,
)
_ndtri: Monotone = Monotone(
    "ndtri",
    special.ndtri,
    lambda p: math.sqrt(math.tau) * jnp.exp(_ndtri(p) ** 2 / 2),
    _relative,
    _UNIT,
)
_erfinv: Monotone = Monotone(
    "erfinv",
    lax.erf_inv,
    lambda x: math.sqrt(math.pi) / 2 * jnp.exp(_erfinv(x) ** 2),
    # XLA takes the logarithm of 1 - x * x, after the square has been rounded.
    lambda value, x: _relative(value) + 2 * x**2 / (1 - jnp.abs(x)) / (1 + jnp.abs(value)),
    (-1.0, 1.0),
)


# Modified Bessel functions. All but i0, i1 and i1e take x >= 0.


def _i2e_over_x(x: Array) -> Array:
    return jnp.clip((_i0e(x) - 2 * _i1e_over_x(x)) / x, 0, x / 8)


def _growing(scaled: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jnp.exp(jnp.abs(x)) * scaled(x)


_i0e: Monotone = Monotone(
    "i0e", lax.bessel_i0e, lambda x: -_i0e_fall(x), _relative, _POSITIVE, limits=_UNIT
)
_i0e_fall: Monotone = Monotone(
    "i0e_fall",
    lambda x: _i0e(x) - _i1e(x),
    lambda x: _i1e_over_x(x) - 2 * _i0e_fall(x),
    limits=_UNIT,
)
_i1e: Monotone = Monotone(
    "i1e",
    lax.bessel_i1e,
    lambda x: _i0e_fall(jnp.abs(x)) - _i1e_over_x(jnp.abs(x)),
    _relative,
    turns=lambda: [-1.5451272391713167, 1.5451272391713167],
)
_i1e_over_x: Monotone = Monotone(
    "i1e_over_x",
    lambda x: jnp.where(x < jnp.finfo(x.dtype).eps, 0.5, lax.bessel_i1e(x) / x),
    lambda x: _i2e_over_x(x) - _i1e_over_x(x),
    _relative,
    _POSITIVE,
)
_i0: Monotone = Monotone(
    "i0",
    _growing(lambda x: _i0e(jnp.abs(x))),
    lambda x: _i1(x),
    turns=lambda: [0],
    limits=(1, math.inf),
)
_i1: Monotone = Monotone("i1", _growing(_i1e), lambda x: _i1_slope(x))
_i1_slope: Monotone = Monotone(
    "i1_slope",
    _growing(lambda x: _i0e(jnp.abs(x)) - _i1e_over_x(jnp.abs(x))),
    lambda x: _i1_bend(x),
    turns=lambda: [0],
    limits=(0.5, math.inf),
)
_i1_bend: Monotone = Monotone(
    "i1_bend", _growing(lambda x: _i1e(x) - jnp.sign(x) * _i2e_over_x(jnp.abs(x)))
)


# Exponential integrals


def _expn_formula(n: Array, x: Array) -> Array:
    """E_n for whole n, by DLMF 8.19.8 and 8.19.17. JAX's loops can run for ever in a batch."""
    terms = _FRACTION_TERMS[max(x.dtype.itemsize, 4)]

    def deepen(tail: Array, k: Array) -> tuple[Array, None]:
        return k * (n + k - 1) / (x + n + 2 * k - tail), None

    def add_term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        total, power = state
        weight = jnp.where(k == n - 1, logarithm, 1 / (n - 1 - k))
        return (total + jnp.where(power == 0, 0, power * weight), power * -x / (k + 1)), None

    zeros, logarithm = jnp.zeros_like(x), lax.digamma(jnp.maximum(n, 1)) - jnp.log(x)
    tail, _ = lax.scan(deepen, zeros, jnp.arange(terms, 0, -1, x.dtype))
    (series, _), _ = lax.scan(
        add_term, (zeros, zeros + 1), jnp.arange(_SERIES_TERMS, dtype=x.dtype)
    )
    value = jnp.where(x > 1, jnp.exp(-x) / (x + n - tail), series)
    # The first two derivatives of E_0 have the orders -1 and -2.
    value = jnp.where(n < 1, jnp.exp(-x) / x * (1 - n / x * (1 - (n + 1) / x)), value)
    value = jnp.where((x == 0) & (n < 2), jnp.inf, value)
    return jnp.where((n == jnp.round(n)) & (n >= -2), value, jnp.nan)


_expn: Monotone = Monotone(
    "expn",
    _expn_formula,
    lambda n, x: -_expn(n - 1, x),
    lambda value, *_: 2 * _relative(value),
    _POSITIVE,
    limits=_POSITIVE,
)
_expi: Monotone = Monotone(
    "expi",
    lambda x: jnp.where(x > 0, jnp.where(x < jnp.inf, special.expi(x), x), -jnp.inf),
    Monotone("expi_slope", lambda x: jnp.exp(x) / x, domain=_POSITIVE, turns=lambda: [1]),
    _absolute,
    _POSITIVE,
)


def _gamma(x: Array) -> Array:
    return _gamma_sign(x) * jnp.exp(lax.lgamma(x))


PRIMITIVES: dict[str, Callable[..., Array]] = {
    "bessel_i0e": lambda x: _i0e(jnp.abs(x)),
    "bessel_i1e": _i1e,
    "digamma": functools.partial(_reflected, _digamma, -1),
    "erf_inv": _erfinv,
    "igamma": _gammainc,
    "igammac": _gammaincc,
    "lgamma": functools.partial(_reflected, _lgamma, 1),
    "polygamma": _polygamma,
    "regularized_incomplete_beta": _betainc,
}
# By the names of JAX's functions, less leading underscores.
LIBRARY: dict[str, Callable[..., Array]] = {
    "betaln": lambda a, b: lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b),
    "erfcx": _erfcx,
    "expi": lambda x: jnp.where(x > 0, _expi(x), -_expn(1, -x)),
    "expn": _expn,
    "gamma_real": _gamma,
    "gammasgn": _gamma_sign,
    "i0": _i0,
    "i0_impl": _i0,
    "i1": _i1,
    "log_ndtr": _log_ndtr,
    "logit": lambda p: jnp.log(p) - jnp.log1p(-p),
    "ndtr": _ndtr,
    "ndtri": _ndtri,
}
