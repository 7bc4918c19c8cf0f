"""The test of stationarity: how much lower the objective can still go from a point.

A certificate shows that a combination of gradients is small. That is not enough where a small
slope leads far, where a variable is tiny, or at a tie of a concave kink, whose other side the
combination does not see. So each of these gives directions, and the objective is tried along them.
Only a feasible point that is really lower refutes a success.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.program import trace
from nsjax.calculus.tangents.passes import freeze, probe
from nsjax.core.linear import inner, positive
from nsjax.core.precision import few_digits, is_double, rounding
from nsjax.core.trees import tree_where
from nsjax.judge.candidate import Candidate, Certificate
from nsjax.judge.feasibility import MARGIN, Examiner, Lowest, Standing, short_step

# Up to this many variables each is tried by itself. Beyond, one-sided gradients pick those to try.
_FEW_VARIABLES = 12
# Conjugate gradients take this many steps. Each nearly parallel pair of columns needs about three.
_KRYLOV_STEPS = 12
# A line is followed in at most so many steps, each this much longer than the last.
_MOST_STEPS, _GROWTH = 12, 4
# So many of the first may leave the value unchanged.
_PATIENCE = 4
# Two falls in a row are a trend. One can be an error of rounding that the probes have missed.
_TREND = 2


def resolution(here: Standing, first: Array, tol: Array, eps: float) -> Array:
    """The least decrease that matters. `first` is the value at the start.

    The scale is 1 + |f|, with the 1 replaced by the change that f has shown, if that is less.
    """
    change = jnp.fmax(jnp.abs(first - here.value), here.noise / rounding(eps))
    return MARGIN * tol * (jnp.abs(here.value) + jnp.minimum(change, 1)) + here.noise


def is_tight(certificate: Certificate, value: Array, least: Array) -> Array:
    """Whether the certificate is about the user's objective, which has this value."""
    gap = certificate.gap if certificate.level is None else jnp.abs(value - certificate.level)
    if gap is None:
        return jnp.bool_(True)
    return gap <= jnp.maximum(least, MARGIN * certificate.resolution)


def lowest_nearby(
    examiner: Examiner,
    candidate: Candidate,
    here: Standing,
    first: Lowest,
    weakest: Array | None,
    least: Array,
    due: Array,
) -> Lowest:
    """Search from a point if that is `due`. A move counts if it gains more than `least`.

    `first` is the start, and `weakest` the direction in which the variables' effects cancel most.
    """
    x, short, certificate = here.x, short_step(examiner.eps), candidate.certificate
    lowest = Lowest(x, here.value, here.violations, jnp.ones_like(x))
    sizes = jnp.maximum(jnp.abs(x), jnp.abs(first.x))
    is_tiny, was_tiny = (
        (s > 0) & (s < few_digits(examiner.eps)) for s in (sizes, jnp.abs(first.x))
    )
    # A method that took a tiny start for zero may have left it for something worse.
    is_lost = due & jnp.any(was_tiny) & (first.value < here.value - least)
    is_lost &= jnp.all(first.violations <= here.violations)
    first = first._replace(units=jnp.where(was_tiny, jnp.abs(first.x), 1))
    lowest, due = tree_where(is_lost, first, lowest), due & ~is_lost
    # In single precision the usual step can overshoot a steep variable's minimum.
    finest = 0 if is_double(examiner.eps) else rounding(examiner.eps, sizes)
    usual, own = short * (1 + jnp.abs(x)), jnp.where(is_tiny, short * sizes, finest)

    steps: list[Array] = []
    if certificate.gradient is not None and certificate.curvature is not None:
        steps.append(_newton_step(certificate, x, due) / _GROWTH**_TREND)
    if certificate.gradient is not None:
        steps.append(-own * jnp.sign(certificate.gradient))
    axes = 0
    if not candidate.is_regular:
        steps += [usual * sign * probe([x])[0] for sign in (1, -1)]
        steps += (
            [] if weakest is None else [rounding(examiner.eps, side * weakest) for side in (1, -1)]
        )
        if len(x) <= _FEW_VARIABLES:
            axes = len(x)
        else:
            downhill, jumps = _downhill_sides(examiner, candidate, x)
            steps += [jnp.where(jumps, usual * downhill, 0), own * downhill]
    if not steps:
        return lowest
    table = jnp.stack(steps)

    def try_line(state: tuple[Array, Lowest]) -> tuple[Array, Lowest]:
        """The steps in the table, and then each axis: both ways, at the usual and its own scale."""
        index, lowest = state
        step = table[jnp.minimum(index, len(table) - 1)]
        if axes:
            turn = index - len(table)
            along = jnp.where(turn % 4 < 2, usual, own) * jnp.where(turn % 2 == 0, 1, -1).astype(
                x.dtype
            )
            is_axis = jnp.arange(axes, dtype=jnp.int32) == turn // 4
            step = jnp.where(turn < 0, step, jnp.where(is_axis, along, 0))
        found, falls = _follow(examiner, here, lowest, step)
        is_slight = jnp.all(jnp.abs(step) <= own)
        found = found._replace(units=jnp.where(is_slight & is_tiny, sizes, lowest.units))
        gains = (falls >= _TREND) & (found.value < lowest.value - least)
        return index + 1, tree_where(gains, found, lowest)

    count = jnp.where(due, len(table) + 4 * axes, 0)
    return lax.while_loop(lambda state: state[0] < count, try_line, (jnp.int32(0), lowest))[1]


def _follow(
    examiner: Examiner, here: Standing, origin: Lowest, step: Array
) -> tuple[Lowest, Array]:
    """Take ever longer steps while the objective falls and no violation grows, and count the falls.

    The first few steps may be too short to show more than rounding, and then only must not rise.
    """

    def advance(state: tuple[Lowest, Array, Array]) -> tuple[Lowest, Array, Array]:
        last, count, falls = state
        x = examiner.model.project(origin.x + _GROWTH ** count.astype(step.dtype) * step)
        value, rows = examiner.evaluate(x, jnp.bool_(False))
        found = Lowest(x, value, examiner.violations(rows), origin.units)
        is_allowed = jnp.isfinite(value) & jnp.all(found.violations <= limits)
        fell = is_allowed & (value < last.value)
        is_level = is_allowed & (value <= last.value + here.noise) & jnp.any(x != last.x)
        count = jnp.where(fell | (is_level & (count < _PATIENCE)), count + 1, _MOST_STEPS)
        return tree_where(fell, found, last), count, falls + fell.astype(jnp.int32)

    limits = here.violations + here.row_noise
    first = jnp.where(jnp.any(step != 0), 0, _MOST_STEPS).astype(jnp.int32)
    found, _, falls = lax.while_loop(
        lambda state: state[1] < _MOST_STEPS, advance, (origin, first, jnp.int32(0))
    )
    return found, falls


def _downhill_sides(examiner: Examiner, candidate: Candidate, x: Array) -> tuple[Array, Array]:
    """The side on which each variable lowers the Lagrangian, and where its slope jumps down."""
    model, known = examiner.model, candidate.solution.info.get("multipliers", {})

    def lagrangian(x: Array) -> Array:
        value = model.objective(x)
        for kind in {"constraints", "equalities"} & set(known):
            weights = jnp.where(jnp.isfinite(known[kind]), known[kind], 0)
            value = value + inner(weights, getattr(model, kind)(x))
        return value

    program = trace(lagrangian, x)

    def slopes(direction: Array) -> Array:
        return jax.grad(lambda x: freeze(program, [x], [direction])([x])[0])(x)

    right, left = lax.map(slopes, jnp.array([[1], [-1]], x.dtype) * probe([x])[0])
    downhill = jnp.where(right < jnp.minimum(-left, 0), 1, jnp.where(left > 0, -1, 0))
    return downhill.astype(x.dtype), right < left


def _newton_step(certificate: Certificate, x: Array, due: Array) -> Array:
    """A few steps of conjugate gradients, in units that give all variables the same magnitude."""
    product: Callable[[Array], Array] = certificate.curvature  # type: ignore[assignment]
    gradient: Any = certificate.gradient
    magnitude = certificate.magnitude
    metric = (1 + jnp.abs(x)) ** 2 if magnitude is None else 1 / positive(magnitude) ** 2

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, step, residual, direction = state
        effect, size = product(direction), inner(residual, metric * residual)
        length = size / inner(direction, effect)
        is_curved = (length > 0) & jnp.isfinite(length)
        residual = residual - length * effect
        following = metric * residual + inner(residual, metric * residual) / size * direction
        step = jnp.where(is_curved, step + length * direction, step)
        return jnp.where(is_curved, count + 1, _KRYLOV_STEPS), step, residual, following

    first = jnp.where(due, 0, _KRYLOV_STEPS).astype(jnp.int32)
    start = first, jnp.zeros_like(x), -gradient, -metric * gradient
    return lax.while_loop(lambda state: state[0] < _KRYLOV_STEPS, advance, start)[1]
