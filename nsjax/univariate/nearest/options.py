"""The options that the searches share: their checks, and the march that they describe."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program
from nsjax.core.inputs import as_scalar, check_choice, check_function, check_range, is_traced
from nsjax.univariate.nearest import bounds
from nsjax.univariate.nearest.march import March


class Options(NamedTuple):
    """The keywords of `nearest_root`. Once checked, `slope` is a Program of `(x, delta)`."""

    direction: Numeric = 1
    limit: Numeric | None = None
    initial_radius: Numeric | None = None
    growth: Numeric = 2.0
    tol: Numeric | None = None
    lipschitz: Numeric | None = None
    slope: Any = None

    @property
    def reads_program(self) -> bool:
        """Whether the bounds are derived, and not supplied."""
        return self.lipschitz is None and self.slope is None


def checked(options: Options, x0: Numeric, args: tuple[Any, ...]) -> Options:
    """Raise an error for what is known to be wrong, and make the options fit for `staged`."""
    numbers = {
        name: as_scalar(value, name)
        for name, value in options._asdict().items()
        if name != "slope" and value is not None
    }
    options = options._replace(**numbers)
    if options.initial_radius is not None:
        check_range("initial_radius", options.initial_radius)
    check_range("growth", options.growth, low=1)
    if options.lipschitz is not None:
        check_range("lipschitz", options.lipschitz)
    if options.tol is not None and not is_traced(options.tol) and float(options.tol) != 0:
        check_range("tol", options.tol)
    if not is_traced(options.direction):
        check_choice("direction", float(options.direction), (1, -1))
    if options.limit is not None and not is_traced((x0, options.direction, options.limit)):
        start, end = float(x0), float(options.limit)
        if math.isnan(end) or float(options.direction) * (x0.dtype.type(end) - start) < 0:
            raise ValueError(
                f"limit must lie in the search direction from x0, but x0={start:g}, "
                f"limit={end:g} and direction={float(options.direction):g}. "
                "Pass direction=-1 to search leftward."
            )
    if options.slope is None:
        return options
    check_function(options.slope, name="slope")
    if options.lipschitz is not None:
        raise ValueError("Pass either slope or lipschitz, not both.")
    return options._replace(slope=capture(_slopes, (x0, x0), (options.slope, args), "slope"))


def _slopes(at: tuple[Array, Array], slope: Callable[..., Any], args: Any) -> tuple[Array, Array]:
    pair = slope(*at, *args)
    if not isinstance(pair, (tuple, list)) or [jnp.shape(end) for end in pair] != [(), ()]:
        raise TypeError("slope must return two scalars (lo, hi), as nsjax.linear_bounds does.")
    return jnp.asarray(pair[0], at[0].dtype), jnp.asarray(pair[1], at[0].dtype)


def march_for(target: Program, x0: Array, options: Options, continuous: bool) -> March:
    """The march toward a zero of `target`, a frozen program. The options are frozen here."""
    x0, options = lax.stop_gradient((x0, options))

    def number(value: Any, default: Any = None) -> Array:
        return jnp.asarray(default if value is None else value, x0.dtype)

    direction = number(options.direction)
    limit = number(options.limit, direction * jnp.inf)
    if options.lipschitz is not None:
        steepest = number(options.lipschitz)
        source = bounds.from_slopes(target, lambda x, delta: (-steepest, steepest), x0)
        limit = jnp.where(steepest > 0, limit, jnp.nan)  # reported as INVALID_INPUT
    elif options.slope is not None:
        source = bounds.from_slopes(target, options.slope, x0)
    else:
        source = bounds.from_program(target, continuous)
    radius, growth = number(options.initial_radius, 1), number(options.growth)
    tol, widens = number(options.tol, 0), options.initial_radius is None
    return March(source, x0, direction, limit, radius, growth, tol, widens)
