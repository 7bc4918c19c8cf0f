"""Examples 5.1 to 5.4 of Śmietański (2008), with the results printed in his Tables 1 to 4."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.solution import Solution
from nsjax.univariate import baselines
from nsjax.univariate.nearest import nearest_extremum

# The paper's stopping tolerance. It needs float64.
TOLERANCE = 1e-10


class Row(NamedTuple):
    """A published result: the number of steps, and the last iterate."""

    num_steps: int
    x: float


class Example(NamedTuple):
    """A search for the nearest minimum.

    Attributes:
        name: Its number in the paper.
        fun: The function.
        x0: The start of Newton's method and of the paper's algorithm, UOA.
        direction: The direction of UOA.
        interval: The start of the other methods.
        minimizer: The nearest minimum, to full precision.
        stationary_points: How many of them UOA meets, the minimum included.
        table: The published row of each method, or None where it did not converge.
    """

    name: str
    fun: Callable[[Array], Array]
    x0: float
    direction: int
    interval: tuple[float, float]
    minimizer: float
    stationary_points: int
    table: Mapping[str, Row | None]


METHODS = ("dichotomous search", "golden section", "regula falsi", "generalized Newton", "UOA")


def two_sines(x: Array) -> Array:
    """Example 5.1. Leftward from 2, a maximum comes before the first minimum."""
    return jnp.sin(x) + jnp.sin(2 * x / 3)


def quartic(x: Array) -> Array:
    """Example 5.2."""
    return x**4 - 8.5 * x**3 - 31.0625 * x**2 - 7.5 * x + 45


def log_antiderivative(x: Array) -> Array:
    """Example 5.3: the antiderivative of log(|x| + 0.1).

    The printed formula takes the logarithm of a negative number for x < 0, and jumps at 0.
    """
    size = jnp.abs(x)
    return jnp.sign(x) * ((size + 0.1) * jnp.log(size + 0.1) - size - 0.1 * math.log(0.1))


def rectified_sine(x: Array) -> Array:
    """Example 5.4. The paper calls its answer global; the global minimum is at 1.4237334362316."""
    return 0.25 * (jnp.abs(x - 1.5) - jnp.abs(jnp.sin(10 * x)) + 3)


def _table(*rows: tuple[int, float] | None) -> dict[str, Row | None]:
    return {name: row and Row(*row) for name, row in zip(METHODS, rows, strict=True)}


EXAMPLES = (
    Example(
        name="5.1",
        fun=two_sines,
        x0=2.0,
        direction=-1,
        interval=(-2.0, 6.0),
        minimizer=-1.810356973936999,
        stationary_points=2,
        table=_table(
            (36, 5.3622462787),
            (53, 5.3622475449),
            (10, 1.8103569739),
            (4, 1.8103569739),
            (6, -1.8103569739),
        ),
    ),
    Example(
        name="5.2",
        fun=quartic,
        x0=8.5,
        direction=-1,
        interval=(8.0, 9.0),
        minimizer=8.27846234384512,
        stationary_points=1,
        table=_table(
            (33, 8.2784638583),
            (48, 8.2784623010),
            (6, 8.2784623438),
            (5, 8.2784623438),
            (8, 8.2784623438),
        ),
    ),
    Example(
        name="5.3",
        fun=log_antiderivative,
        x0=2.0,
        direction=-1,
        interval=(-1.0, 4.0),
        minimizer=0.9,
        stationary_points=1,
        table=_table(
            (36, 0.899999904146962),
            (52, 0.900000000019380),
            None,
            (7, 0.900000000000021),
            (11, 0.9000000000000815),
        ),
    ),
    Example(
        name="5.4",
        fun=rectified_sine,
        x0=1.6,
        direction=1,
        interval=(0.2, 3.0),
        minimizer=1.71785921735823,
        stationary_points=1,
        table=_table(
            (36, 2.66033697635430),
            (51, 0.2),
            (41, 11.30973355296672),
            (6, 2.66033701343517),
            (8, 1.71785921737004),
        ),
    ),
)


def reproduce(example: Example, history: bool = False) -> dict[str, Solution]:
    """Run the methods of an example's table, in float64 and with the paper's tolerance."""
    fun, x0, interval = example.fun, example.x0, example.interval
    with jax.enable_x64(True):
        solutions = (
            baselines.dichotomous_search(fun, interval, tol=TOLERANCE, history=history),
            baselines.golden_section(fun, interval, tol=TOLERANCE, history=history),
            baselines.regula_falsi(fun, interval, tol=TOLERANCE, history=history),
            baselines.generalized_newton(fun, x0, tol=TOLERANCE, history=history),
            nearest_extremum(fun, x0, direction=example.direction, tol=TOLERANCE, history=history),
        )
    return dict(zip(METHODS, solutions, strict=True))
