"""Derivatives of a root or an extremum in the parameters, by the implicit function theorem.

The theorem needs a simple root, a strict minimum or a single kink. Each rule samples the function
just outside the solution's rounding error, on both sides and at two distances: what is smooth
changes in proportion to the distance, and what jumps does not. The searches know no active set, so
there are no equations to hand to `core.implicit`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxprs_in_params

from nsjax.calculus.derivatives import clarke, grad
from nsjax.calculus.program import Program
from nsjax.core.rules import nan_unless
from nsjax.core.solution import Solution

# The far samples lie this many times as far out as the near ones.
_FAR = 8
_OFFSETS = (-_FAR, -1, 1, _FAR)
# The near samples lie this many errors from a root, whose error is only an estimate, and from an
# extremum, whose error is a bracket.
_ROOT_CLEARANCE = 4
_EXTREMUM_CLEARANCE = 2
# A trial change of the parameters moves a kink well beyond the samples: by this many near steps.
_TRIAL_SHIFT = 4 * _FAR
# After it the slopes on either side must be the same, to this share of their jump.
_SLOPE_MATCH = 1 / 8


class Family(NamedTuple):
    """A function of x and of all perturbed parameters as one vector.

    Attributes:
        is_reversible: Whether it has reverse derivatives, which a `while_loop` rules out.
    """

    function: Callable[[Array, Array], Array]
    is_reversible: bool

    def grad(self, argnums: Any) -> Callable[[Array, Array], Any]:
        """The derivatives by the calculus, in the cheaper mode that works."""
        if self.is_reversible:
            return grad(self.function, argnums)
        return jax.jacfwd(clarke(self.function), argnums)


class Sensitivity(NamedTuple):
    """The gradient of a result in the parameters, and whether it has one."""

    gradient: Array
    exists: Array


Rule = Callable[[Family, Array, Array, Array], tuple[Sensitivity, Sensitivity]]


def root(
    program: Program, x: Array, value: Array, noise: Array, success: Array
) -> tuple[Array, Array]:
    """Give a root and its value, found with frozen parameters, their derivatives in `program`.

    `noise` is the rounding error of the function there.
    """
    return _solved(_root_rule, program, x, value, noise, success)


def extremum(
    program: Program, x: Array, value: Array, error: Array, success: Array
) -> tuple[Array, Array]:
    """The same for an extremum, of which `error` is the error in x."""
    return _solved(_extremum_rule, program, x, value, error, success)


def minimum_on_interval(
    program: Program, lower: Array, upper: Array, solution: Solution, error: Array, slope: Any
) -> Solution:
    """The derivatives of an extremum, or of the end that holds the solution by a nonzero slope."""
    x = solution.x
    inside_x, inside_value = extremum(program, x, solution.value, error, solution.success)
    is_held = solution.success if slope is None else solution.success & (slope != 0)
    at_lower, at_upper = is_held & (x == lower), is_held & (x == upper)
    end = jnp.where(at_lower, lower, jnp.where(at_upper, upper, x))
    at_end = at_lower | at_upper
    return dataclasses.replace(
        solution,
        x=jnp.where(at_end, end, inside_x),
        value=jnp.where(at_end, known_value(program, end, solution.value), inside_value),
    )


@jax.custom_jvp
def known_value(program: Program, x: Array, value: Array) -> Array:
    """`program(x)`, evaluated only for its derivatives."""
    return value


@known_value.defjvp
def _known_value_jvp(primals: ArrayTree, tangents: ArrayTree) -> tuple[Array, Array]:
    apply = clarke(lambda program, x: program(x))
    return known_value(*primals), jax.jvp(apply, primals[:2], tangents[:2])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(
    rule: Rule, program: Program, x: Array, value: Array, error: Array, success: Array
) -> tuple[Array, Array]:
    return x, value


@functools.partial(_solved.defjvp, symbolic_zeros=True)
def _solved_jvp(rule: Rule, primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    program, _, _, error, success = primals
    x, value = _solved(rule, *primals)
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents[0].consts)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moving:
        return (x, value), (jnp.zeros_like(x), jnp.zeros_like(value))
    ends = np.cumsum([tangent.size for tangent in moving.values()])

    def flatten(leaves: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    def function(x: Array, parameters: Array) -> Array:
        consts = list(program.consts)
        for place, part in zip(moving, jnp.split(parameters, ends[:-1]), strict=True):
            consts[place] = part.reshape(consts[place].shape).astype(consts[place].dtype)
        return dataclasses.replace(program, consts=consts)(x)

    def push(sensitivity: Sensitivity) -> Array:
        exists = success & sensitivity.exists & jnp.all(jnp.isfinite(sensitivity.gradient))
        gradient = jnp.where(exists, sensitivity.gradient, 0)
        return nan_unless(exists, jnp.sum(gradient * flatten(moving.values())))

    parameters = flatten(program.consts[place] for place in moving)
    family = Family(function, not _has_loop(program.jaxpr))
    return (x, value), tuple(map(push, rule(family, x, parameters, error)))


def _has_loop(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name == "while" or any(map(_has_loop, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


class _Partials(NamedTuple):
    """Partial derivatives at the four `_OFFSETS`, one a row."""

    in_x: Array
    in_parameters: Array


def _partials(family: Family, x: Array, parameters: Array, step: Array) -> _Partials:
    points = x + lax.stop_gradient(step) * jnp.asarray(_OFFSETS, x.dtype)
    return _Partials(*jax.vmap(family.grad((0, 1)), (0, None))(points, parameters))


def _limits(rows: Array) -> tuple[Array, Array]:
    """The limits from the left and from the right, by linear extrapolation."""
    return rows[1] + (rows[1] - rows[0]) / (_FAR - 1), rows[2] + (rows[2] - rows[3]) / (_FAR - 1)


def _is_continuous(rows: Array) -> Array:
    near, far = jnp.abs(rows[2] - rows[1]), jnp.abs(rows[3] - rows[0])
    eps = float(jnp.finfo(rows.dtype).eps)
    return jnp.all((near <= far / 2) | (near <= eps**0.5 * jnp.max(jnp.abs(rows))))


def _is_steady(near: Array, far: Array) -> Array:
    """Whether a one-sided limit is neither zero nor infinite."""
    return jnp.abs(far - near) < jnp.abs(near) / 2


def _crossing(partials: _Partials) -> Sensitivity:
    """For a zero of a function f, dx = -f_p / f_x. Both sides must give the same."""
    slopes = partials.in_x
    is_simple = (
        _is_steady(slopes[1], slopes[0])
        & _is_steady(slopes[2], slopes[3])
        & ((slopes[1] > 0) == (slopes[2] > 0))
    )
    rows = -partials.in_parameters / jnp.where(slopes == 0, 1, slopes)[:, None]
    left, right = _limits(rows)
    return Sensitivity((left + right) / 2, is_simple & _is_continuous(rows))


def _resolution(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    return float(info.eps) * jnp.abs(x) + float(info.tiny) ** 0.5


def _root_rule(
    family: Family, x: Array, parameters: Array, noise: Array
) -> tuple[Sensitivity, Sensitivity]:
    """The derivatives of a root, and of the value there, which stays zero."""
    value, slope = family.function(x, parameters), family.grad(0)(x, parameters)
    error = (noise + jnp.abs(value)) / jnp.where(slope == 0, 1, jnp.abs(slope))
    step = _ROOT_CLEARANCE * (error + _resolution(x))
    point = _crossing(_partials(family, x, parameters, step))
    return point, Sensitivity(jnp.zeros_like(parameters), point.exists)


def _extremum_rule(
    family: Family, x: Array, parameters: Array, error: Array
) -> tuple[Sensitivity, Sensitivity]:
    """The derivatives of an extremum and of its value."""
    step = _EXTREMUM_CLEARANCE * (error + _resolution(x))
    partials = _partials(family, x, parameters, step)
    is_smooth = _is_continuous(partials.in_x)
    stationary = _crossing(_partials(family._replace(function=family.grad(0)), x, parameters, step))

    # At a kink the pieces on either side stay equal.
    slope_left, slope_right = _limits(partials.in_x)
    left, right = _limits(partials.in_parameters)
    drift = -(right - left) / jnp.where(is_smooth, 1, slope_right - slope_left)
    is_sharp = jnp.all(jnp.abs(partials.in_x[1:3]) > jnp.abs(partials.in_x[::3]) / 2)
    holds = is_sharp & _kink_follows(family, x, parameters, step, drift, partials.in_x[1:3])

    point = Sensitivity(
        jnp.where(is_smooth, stationary.gradient, drift),
        jnp.where(is_smooth, stationary.exists, holds),
    )
    value = Sensitivity(
        jnp.where(is_smooth, (left + right) / 2, right + slope_right * drift),
        jnp.where(is_smooth, _is_continuous(partials.in_parameters), holds),
    )
    return point, value


def _kink_follows(
    family: Family, x: Array, parameters: Array, step: Array, drift: Array, slopes: Array
) -> Array:
    """Whether a small generic change of the parameters moves the whole kink as predicted.

    It does not where separate kinks happen to coincide, or where the function jumps.
    """
    x, parameters, step, drift = lax.stop_gradient((x, parameters, step, drift))
    # Unequal weights of alternating sign, so that no two parameters move alike.
    weights = 1 + jnp.sin(jnp.arange(len(parameters), dtype=x.dtype) + 1) / 2
    weights = weights * jnp.where(jnp.arange(len(parameters)) % 2 == 0, 1, -1).astype(x.dtype)
    small = float(jnp.finfo(x.dtype).eps) ** 0.5 * (1 + jnp.abs(parameters)) / 4
    moved = parameters + weights * jnp.minimum(_TRIAL_SHIFT * step / jnp.sum(jnp.abs(drift)), small)
    centre = x + jnp.sum(drift * (moved - parameters))
    after = _partials(family, centre, moved, step).in_x[1:3]
    jump = jnp.abs(slopes[1] - slopes[0])
    return jnp.all(jnp.abs(after - slopes) < _SLOPE_MATCH * jump)
