"""Bounds on the special functions against mpmath, and the quantiles of `jax.scipy.stats`."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import special, stats

import nsjax
from nsjax import Status

COUNT = 24


def lower_gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def scaled(order):
    return lambda x: mp.besseli(order, x) * mp.exp(-abs(x))


def log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


# A function of x and of its parameters, the same in mpmath, the range of x, and their number.
# Those of the first group are monotone or nearly so, and their bounds must be tight.
TIGHT = {
    "gammainc": (lambda x, a: special.gammainc(a, x), lambda x, a: lower_gamma(a, x), 0, 60, 1),
    "gammaincc": (lambda x, a: special.gammaincc(a, x), lambda x, a: upper_gamma(a, x), 0, 60, 1),
    "betainc": (lambda x, a, b: special.betainc(a, b, x), lambda x, a, b: beta(a, b, x), 0, 1, 2),
    "gamma's shape": (special.gammaincc, upper_gamma, 0, 40, 1),
    "beta's first shape": (
        lambda a, b: special.betainc(a, b, 0.75),
        lambda a, b: beta(a, b, 0.75),
        0,
        40,
        1,
    ),
    "gammaln": (special.gammaln, mp.loggamma, 0, 9, 0),
    "digamma": (special.digamma, mp.digamma, 0, 50, 0),
    "erfinv": (special.erfinv, mp.erfinv, -1, 1, 0),
    "erfcx": (special.erfcx, lambda x: mp.erfc(x) * mp.exp(x * x), -5, 30, 0),
    "ndtri": (special.ndtri, lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1), 0, 1, 0),
    "ndtr": (special.ndtr, mp.ncdf, -12, 6, 0),
    "log_ndtr": (special.log_ndtr, log_ndtr, -40, 9, 0),
    "logit": (special.logit, lambda p: mp.log(p / (1 - p)), 0, 1, 0),
    "i0": (special.i0, lambda x: mp.besseli(0, x), -20, 20, 0),
    "i1": (special.i1, lambda x: mp.besseli(1, x), -20, 20, 0),
    "i0e": (special.i0e, scaled(0), -20, 20, 0),
    "i1e": (special.i1e, scaled(1), -6, 6, 0),
    "exp1": (special.exp1, mp.e1, 0, 6, 0),
    "expn": (lambda x: special.expn(4, x), lambda x: mp.expint(4, x), 0, 30, 0),
}
LOOSE = {
    "expi": (special.expi, mp.ei, -9, 9, 0),
    "gamma": (special.gamma, mp.gamma, -4, 4, 0),
    "trigamma": (lambda x: special.polygamma(1, x), lambda x: mp.psi(1, x), -3, 3, 0),
    "reflected digamma": (special.digamma, mp.digamma, -5, 1, 0),
    "all of beta's arguments": (
        lambda x: special.betainc(x, 9 - x, x / 16),
        lambda x: beta(x, 9 - x, x / 16),
        0,
        9,
        0,
    ),
}
CASES = TIGHT | LOOSE


def mostly_long(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.long) for name in names]


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "name", mostly_long(CASES, "gammainc", "betainc", "gammaln", "erfinv", "ndtri", "i1", "exp1")
)
def test_values_and_slopes_are_bounded_on_drawn_intervals(name, dtype):
    fun, exact, low, high, num_parameters = CASES[name]
    rng = np.random.default_rng(list(CASES).index(name))
    x = low + (high - low) * rng.uniform(0.01, 0.999, COUNT) ** rng.choice([1, 3], COUNT)
    share = np.geomspace(1e-3, 0.99, COUNT)
    end = x + share * (rng.choice([low, high], COUNT) - x)
    parameters = tuple(10 ** rng.uniform(-1, 1.7, (num_parameters, COUNT)).astype(dtype))
    x, end = x.astype(dtype), end.astype(dtype)
    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("strict"):
        lo, hi = np.array(nsjax.enclose(fun, np.minimum(x, end), np.maximum(x, end), parameters))
        slopes = jax.vmap(lambda x, end, *p: nsjax.linear_bounds(fun, x, end - x, p))
        least, most = np.array(slopes(x, end, *parameters), float)
    excess, spread = [], []
    with mp.workdps(40):
        for i in range(COUNT):
            points = mp.linspace(float(x[i]), float(end[i]), 5)
            values = [exact(t, *(float(p[i]) for p in parameters)) for t in points]
            chords = [
                (v - values[0]) / (t - points[0])
                for t, v in zip(points[1:], values[1:], strict=True)
            ]
            assert float(lo[i]) <= min(values) and max(values) <= float(hi[i]), (x[i], end[i])
            assert least[i] - 1e-30 <= min(chords) and max(chords) <= most[i] + 1e-30, (
                x[i],
                end[i],
            )
            width = float(hi[i]) - float(lo[i])
            excess.append(float((width - (max(values) - min(values))) / max(map(abs, values))))
            spread.append((most[i] - least[i]) / float(max(map(abs, chords)) + 1e-30))
    assert np.median(spread[: COUNT // 3]) < 0.7
    if name in TIGHT:
        assert np.quantile(excess, 0.75) < 1e4 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("fun", "lower", "upper", "expected"),
    [
        (stats.norm.ppf, 0.1, 0.2, scipy.stats.norm.ppf([0.1, 0.2])),
        (stats.norm.ppf, -1.0, 0.5, (-np.inf, 0)),
        (lambda x: stats.gamma.cdf(x, 0.5), -np.inf, np.inf, (0, 1)),
        (special.gammaln, 1.0, 3.0, (-0.1214862905358496, np.log(2))),
        (special.gammaln, 2.0, np.inf, (0, np.inf)),
        (special.digamma, -0.5, 0.5, (-np.inf, np.inf)),
        (special.i1e, -np.inf, np.inf, (-0.21909148, 0.21909148)),
        (jnp.i0, -1.0, np.inf, (1, np.inf)),
        (special.exp1, 0.0, np.inf, (0, np.inf)),
        (special.expi, -1.0, 1.0, (-np.inf, 1.8951178163559368)),
        # A derivative has the same name and source as the function.
        (jax.grad(special.i0), 1.0, 1.0, [0.5651591039924851] * 2),
    ],
)
def test_turning_points_poles_and_the_ends_of_domains(fun, lower, upper, expected):
    np.testing.assert_allclose(nsjax.enclose(fun, lower, upper), expected, atol=1e-6)


SHAPES = {"beta": (2.0, 0.5), "chi2": (1.0,), "gamma": (7.5,), "gennorm": (1.5,), "pareto": (3.0,)}
SHAPES |= {"truncnorm": (-1.0, 2.0), "poisson": (4.0,), "bernoulli": (0.3,)}
DISTRIBUTIONS = [name for name in dir(stats) if hasattr(getattr(stats, name), "cdf")]


@pytest.mark.parametrize("name", mostly_long(DISTRIBUTIONS, "beta", "gamma", "norm", "poisson"))
def test_every_distribution_function_is_inverted(name):
    cdf, shapes = getattr(stats, name).cdf, SHAPES.get(name, ())
    found = nsjax.nearest_root(lambda x: cdf(x, *shapes) - 0.9, -2.0)
    is_discrete = name in ("bernoulli", "poisson")
    assert found.status == (Status.DISCONTINUITY if is_discrete else Status.SUCCESS)
    assert found.x == pytest.approx(getattr(scipy.stats, name).ppf(0.9, *shapes), rel=1e-11)


@pytest.mark.long
def test_a_batch_of_quantiles_in_float32_and_a_shape_parameter():
    shapes = np.geomspace(0.2, 500, 9)

    def quantile(a):
        return nsjax.nearest_root(lambda x: stats.gamma.cdf(x, a) - 0.05, 0.0)

    with jax.enable_x64(False):
        found = jax.vmap(quantile)(shapes)
    assert np.all(found.success)
    np.testing.assert_allclose(found.x, scipy.stats.gamma.ppf(0.05, shapes), rtol=1e-4)
    found = nsjax.nearest_root(lambda a: stats.gamma.cdf(30.0, a) - 1e-3, 1.0)
    assert found.success and scipy.stats.gamma.cdf(30, float(found.x)) == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("fun", "exact", "start"),
    [
        (special.gammaln, mp.loggamma, 0.5),
        (special.i1e, scaled(1), -3.0),
        (lambda x: special.i1(x) - 2 * x, lambda x: mp.besseli(1, x) - 2 * x, -1.0),
        (
            lambda x: special.expi(x) + 3 * special.exp1(x / 2),
            lambda x: mp.ei(x) + 3 * mp.e1(x / 2),
            0.1,
        ),
        (lambda x: special.gammainc(3.0, x) - x / 8, lambda x: lower_gamma(3, x) - x / 8, 0.0),
        (lambda x: 3 * x - special.log_ndtr(x), lambda x: 3 * x - log_ndtr(x), -9.0),
    ],
)
@pytest.mark.long
def test_extrema_are_found_through_the_derivatives(fun, exact, start):
    found = nsjax.nearest_extremum(fun, start)
    assert found.success and abs(mp.diff(exact, float(found.x))) < 1e-9


def test_an_error_names_what_the_user_called_and_where():
    def mantissa(x):
        return jnp.frexp(x)[0]

    with pytest.raises(NotImplementedError, match=r"`frexp`, used in `.*mantissa` at .*special.py"):
        nsjax.nearest_root(lambda x: jax.jit(mantissa)(x) - 0.7, 1.0)
    with pytest.raises(NotImplementedError, match=r"`hyp1f1`, used in"):
        nsjax.nearest_extremum(lambda x: special.hyp1f1(1.0, 2.0, x), 1.0)
    with pytest.raises(NotImplementedError, match=r"`expn` \(an order that depends"):
        nsjax.enclose(lambda x: special.expn(jnp.floor(x), 2.0), 1.0, 3.0)
