"""The user's functions at a point, the rounding errors in them, and the test of feasibility."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array, lax

from nsjax.core.linear import wave
from nsjax.core.precision import rounding
from nsjax.core.trees import tree_where
from nsjax.structure.model import Model

# The user's functions may miss a method's test by this factor, as their scales are only estimated.
MARGIN = 10
# Every point gets the first number of probes. One that seems infeasible gets up to the second, in
# case the terms of some row have cancelled in each so far.
_FEWEST_PROBES, _MOST_PROBES = 3, 16


class Standing(NamedTuple):
    """A point, as the user's functions see it.

    Attributes:
        x: The point.
        value: The objective.
        violations: Those of the constraints, and then of the equalities.
        noise: The rounding error of the value.
        row_noise: That of each row.
        sizes: How much each row changes, to first order, when x moves by 1 + |x|.
    """

    x: Array
    value: Array
    violations: Array
    noise: Array
    row_noise: Array
    sizes: Array

    def holds(self, tol: Array) -> Array:
        """Which rows are satisfied."""
        return self.violations <= allowed_violation(tol, self.sizes, self.row_noise)


class Lowest(NamedTuple):
    """A point that has been evaluated, and the units in which a method should go on from it."""

    x: Array
    value: Array
    violations: Array
    units: Array


def allowed_violation(tol: Numeric, sizes: Array, noise: Array) -> Array:
    """The violation that counts as none, in rows with these sizes and rounding errors."""
    return MARGIN * tol * jnp.minimum(sizes, 1) + noise


def short_step(eps: float) -> float:
    """A relative move that is far longer than rounding errors, and still shows only slopes."""
    return eps**0.4


@dataclasses.dataclass(frozen=True, eq=False)
class Examiner:
    """Evaluates a frozen model. If it `stays_inside`, the objective is NaN outside the set.

    The rows' sizes count as at least `row_sizes`, since a solution may lie far beyond 1 + |x|.
    """

    model: Model
    eps: float
    tol: Array
    stays_inside: bool
    row_sizes: Array | float

    @functools.cached_property
    def evaluate(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        """From a point, and whether the objective is known to be safe there, to it and the rows."""
        model = self.model

        def evaluate(x: Array, is_safe: Array) -> tuple[Array, Array]:
            parts = [program(x) for program in model[1:3] if program is not None]
            rows = jnp.concatenate(parts) if parts else jnp.zeros(0, x.dtype)
            if not self.stays_inside:
                return model.objective(x), rows
            is_safe = is_safe | jnp.all(parts[0] <= 0)
            unknown = jnp.full((), jnp.nan, x.dtype)
            return lax.cond(is_safe, model.objective, lambda _: unknown, x), rows

        return jax.jit(evaluate)

    def violations(self, rows: Array) -> Array:
        """How far each row is from being satisfied."""
        constraints = self.model.constraints
        count = 0 if constraints is None else constraints.jaxpr.outvars[0].aval.size
        return jnp.where(jnp.arange(len(rows)) < count, jnp.maximum(rows, 0), jnp.abs(rows))

    def blank(self, x: Array) -> tuple[Standing, Lowest]:
        """What `examine` returns, with zeros for all that it finds."""
        count = sum(p.jaxpr.outvars[0].aval.size for p in self.model[1:3] if p is not None)
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros(count, x.dtype)
        return Standing(x, zero, zeros, zero, zeros, zeros), Lowest(
            x, zero, zeros, jnp.ones_like(x)
        )

    def examine(self, x: Array, start: Array, is_safe: Array) -> tuple[Standing, Lowest]:
        """The standing of x, and the values at `start`. The program is compiled in once.

        A rounding error is measured: it is the change when x moves by its own rounding error.
        """
        tiny, short = rounding(self.eps), short_step(self.eps)

        def probe(state: tuple[Array, Standing, Array, Lowest]) -> tuple:
            count, found, rows, first = state  # x is probe -2, and the start is probe -1
            is_sizing = count % 3 == 2 if len(rows) else False
            signs = jnp.where(
                count == 0, -jnp.sign(x), wave(len(x), x.dtype, count.astype(x.dtype))
            )
            move = jnp.where(is_sizing, short * (1 + jnp.abs(x)), tiny * jnp.abs(x)) * signs
            trial = jnp.where(count >= 0, self.model.project(x + move), x)
            value, moved = self.evaluate(
                jnp.where(count == -1, start, trial), is_safe & (count == -2)
            )
            rows = jnp.where(count == -2, moved, rows)
            level = jnp.where(count == -2, value, found.value)

            def larger(known: Array, change: Array, counts: Array) -> Array:
                counts = counts & (count >= 0) & jnp.isfinite(change)
                return jnp.where(counts, jnp.maximum(known, jnp.abs(change)), known)

            is_tiny = ~jnp.asarray(is_sizing)
            found = Standing(
                x,
                level,
                self.violations(rows),
                larger(found.noise, value - level, is_tiny),
                larger(found.row_noise, moved - rows, is_tiny),
                larger(found.sizes, (moved - rows) / short, ~is_tiny),
            )
            seen = first._replace(value=value, violations=self.violations(moved))
            return count + 1, found, rows, tree_where(count == -1, seen, first)

        def goes_on(state: tuple[Array, Standing, Array, Lowest]) -> Array:
            most = jnp.where(jnp.all(state[1].holds(self.tol)), _FEWEST_PROBES, _MOST_PROBES)
            return state[0] < most

        blank, first = self.blank(start)
        blank = blank._replace(sizes=blank.sizes + self.row_sizes)
        _, found, _, first = lax.while_loop(
            goes_on, probe, (jnp.int32(-2), blank, blank.sizes, first)
        )
        own = jnp.where(jnp.isfinite(found.value), rounding(self.eps, jnp.abs(found.value)), 0)
        return found._replace(noise=found.noise + own), first
