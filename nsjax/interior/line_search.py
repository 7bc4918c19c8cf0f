"""The filter line search with second-order corrections of Wächter and Biegler (2006)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.core.precision import few_digits
from nsjax.core.trees import set_row, tree_where, when

# The filter forgets its oldest entry beyond this many. It is cleared whenever mu falls.
_ENTRIES = 32
# The paper's constants, under its names.
_MARGIN = 1e-5  # gamma_theta and gamma_phi
_ARMIJO = 1e-8  # eta_phi
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1  # s_phi and s_theta
_MOST_VIOLATION, _NEARLY_FEASIBLE = 1e4, 1e-4  # theta_max and theta_min, relative to the start
_CORRECTIONS, _CORRECTION_GAIN = 4, 0.99  # p_max and kappa_soc
_SHORTEST = 0.05  # gamma_alpha
# Enough to halve a step down to rounding.
_MOST_TRIALS = 60


class Merit(NamedTuple):
    """The violation theta and the barrier objective phi."""

    violation: Array
    objective: Array


class Filter(NamedTuple):
    """Earlier merits that a point must improve on, in a ring, and the violation at the start."""

    entries: Merit
    count: Array  # type: ignore[assignment]
    scale: Array

    def cleared(self, condition: Array) -> "Filter":
        return tree_where(condition, empty_filter(self.scale), self)

    def admits(self, merit: Merit) -> Array:
        better = (merit.violation < self.entries.violation) | (
            merit.objective < self.entries.objective
        )
        return jnp.all(better) & (merit.violation < _MOST_VIOLATION * self.scale)

    def extended(self, condition: Array, merit: Merit) -> "Filter":
        entries = set_row(self.entries, self.count % _ENTRIES, _beyond(merit))
        return tree_where(condition, Filter(entries, self.count + 1, self.scale), self)


def empty_filter(violation: Array) -> Filter:
    endless = jnp.full(_ENTRIES, jnp.inf, violation.dtype)
    return Filter(Merit(endless, endless), jnp.int32(0), jnp.maximum(violation, 1))


def _beyond(merit: Merit) -> Merit:
    return Merit((1 - _MARGIN) * merit.violation, merit.objective - _MARGIN * merit.violation)


class Direction(NamedTuple):
    """A Newton direction, the longest steps along it, and the barrier objective's slope."""

    step: Array
    change: ArrayTree
    longest: Array
    dual_length: Array
    slope: Array


class Search(NamedTuple):
    """The state of a search, and its result.

    Attributes:
        direction: The one that was tried last.
        length: The step length that was.
        accepted: Whether that point was accepted.
        by_armijo: Whether it was for its objective alone, so that the filter need not grow.
        trials: Evaluations made.
        plain: The direction without corrections.
        residual: What the next direction must cancel, if `solving`.
        solving: Whether the next trial needs a new direction.
        corrections: How many have been made; negative once they are given up.
        violation: That of the last trial.
    """

    direction: Direction
    length: Array
    accepted: Array
    by_armijo: Array
    trials: Array
    plain: Direction
    residual: Array
    solving: Array
    corrections: Array
    violation: Array


def search(
    direct: Callable[[Array], Direction],
    evaluate: Callable[[Direction, Array], tuple[Merit, Array]],
    blank: Direction,
    residual: Array,
    start: Merit,
    memory: Filter,
    noise: Array,
    skip: Array,
    force: Array,
) -> Search:
    """Backtrack until the filter accepts a point.

    Args:
        direct: The direction that cancels a residual of the rows.
        evaluate: The merit and the residual after a step.
        blank: Has the shapes of a direction.
        residual: That at the start.
        start: The merit there.
        memory: The filter.
        noise: The rounding error of the barrier objective.
        skip: Whether to do nothing.
        force: Whether to accept any finite point.
    """
    eps = float(jnp.finfo(noise.dtype).eps)

    def trial(last: Search) -> Search:
        first = last.trials == 0
        direction = when(last.solving, lambda _: direct(last.residual), last.plain)
        plain = tree_where(first, direction, last.plain)
        halved = jnp.where(last.corrections >= 0, plain.longest, last.length) / 2
        length = jnp.where(last.solving, direction.longest, halved)
        merit, unmet = evaluate(direction, length)

        judged = jnp.where(last.solving, plain.longest, length)
        descent = judged * jnp.maximum(-plain.slope, 0) ** _SLOPE_POWER
        by_armijo = (start.violation <= _NEARLY_FEASIBLE * memory.scale) & (
            descent > start.violation**_VIOLATION_POWER
        )
        # Cancellation inside f makes more noise than we can estimate. A step that promises less
        # than the estimate is therefore refused only for a clear rise.
        allowed = jnp.where(jnp.abs(plain.slope) <= noise, noise / few_digits(eps), noise)
        objective, wanted = merit.objective - allowed, _beyond(start)
        lower = objective <= start.objective + _ARMIJO * judged * plain.slope
        better = (merit.violation < wanted.violation) | (objective <= wanted.objective)
        admitted = memory.admits(merit._replace(objective=objective))
        finite = jnp.isfinite(merit.violation + merit.objective)
        accepted = finite & (force | (admitted & jnp.where(by_armijo, lower, better)))

        gains = jnp.where(
            first,
            merit.violation > start.violation,
            merit.violation < _CORRECTION_GAIN * last.violation,
        )
        corrects = last.solving & finite & gains & (last.corrections < _CORRECTIONS)
        return Search(
            direction=direction,
            length=length,
            accepted=accepted,
            by_armijo=by_armijo,
            trials=last.trials + 1,
            plain=plain,
            residual=jnp.where(corrects, length * last.residual + unmet, last.residual),
            solving=corrects,
            corrections=jnp.where(last.solving, last.corrections + 1, -1),
            violation=merit.violation,
        )

    def unfinished(last: Search) -> Array:
        fall = jnp.maximum(-last.plain.slope, eps)
        shortest = _SHORTEST * _MARGIN * jnp.minimum(start.violation / fall, 1)
        hopeless = (last.corrections < 0) & ~(last.length > shortest)
        return ~(skip | last.accepted | hopeless) & (last.trials < _MOST_TRIALS)

    no, zero = jnp.bool_(False), jnp.int32(0)
    state = Search(blank, blank.longest, no, no, zero, blank, residual, ~no, zero, start.violation)
    return lax.while_loop(unfinished, trial, state)
