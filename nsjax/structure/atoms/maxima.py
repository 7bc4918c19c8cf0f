"""Atoms for abs, maxima of two, maxima along axes and running maxima. Minima are their mirror."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.structure.curvature import Context, is_square
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape

_GREATER = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


def orientation(node: Node) -> int:
    """1 for abs or some kind of maximum, -1 for a minimum, and 0 for anything else."""
    if not node.is_real or not all(x.is_real for x in node.inputs):
        return 0
    if node.name in ("abs", "max", "reduce_max", "cummax"):
        return 1
    return -1 if node.name in ("min", "reduce_min", "cummin") else 0


def without_kink(node: Node, context: Context) -> Atom | None:
    """An abs or a `maximum(u, 0)` whose operand is never negative, or an abs that is squared."""
    if node.name == "max" and any(x.number is not None and x.number <= 0 for x in node.inputs):
        (operand,) = node.moving
        if operand in context.nonnegative and operand.shape == node.shape:
            return Atom("", (operand,), lambda _, value: value)
    if node.name == "abs" and node.is_real and node.inputs[0] in context.nonnegative:
        return Atom("", node.inputs, lambda _, value: value)
    if is_square(node) and node.inputs[0].name == "abs":
        square = lambda _, z: jnp.real(z) ** 2 + jnp.imag(z) ** 2  # noqa: E731
        is_real = node.inputs[0].inputs[0].is_real
        return Atom("", node.inputs[0].inputs, (lambda _, x: x**2) if is_real else square, 0, True)
    return None


def maximum(node: Node, context: Context) -> Atom | None:
    """The node as an atom, if it is a maximum or a minimum that may be convex."""
    count, sign, operands = math.prod(node.shape), orientation(node), node.inputs
    if node.name == "select_n" and node.is_real:
        sign, operands = _chooses(node), node.inputs[1:]
    is_convex = sign and context.effects[node].favours(sign)
    if not (is_convex and all(math.prod(x.shape) for x in operands)):
        return None
    if node.name == "abs":
        return Atom("abs", operands, lambda tape, value: tape.hinge(value, -1.0), count)
    if node.name.startswith("reduce"):
        return _along_axes(node, sign)
    if node.name.startswith("cum"):
        return Atom("running maximum", operands, _running(node, sign), count)
    first, second = sorted(operands, key=lambda x: not x.varies)
    return Atom("maximum of two", (first, second), _of_two(sign, second), count)


def _chooses(node: Node) -> int:
    """The orientation of `where(a > b, a, b)` and the like."""
    test, *cases = node.inputs
    if test.name not in _GREATER or len(cases) != 2 or set(cases) != set(test.inputs):
        return 0
    return _GREATER[test.name] * (1 if cases[1] is test.inputs[0] else -1)


def _of_two(sign: int, other: Node) -> Callable[..., Array]:
    def lift(tape: Tape, first: Array, second: Array) -> Array:
        if other.number == 0 and other.shape in ((), first.shape):
            return tape.hinge(first) if sign > 0 else -tape.hinge(-first)
        if other.varies or math.isfinite(math.inf if other.number is None else other.number):
            return second + sign * tape.hinge(sign * (first - second))
        absent = sign * jnp.asarray(second) == -jnp.inf  # as in clip(x, -inf, inf)
        second = jnp.where(absent, 0, second)
        excess = tape.hinge(sign * (first - second))
        return jnp.where(absent, first, second + sign * excess)

    return lift


def _along_axes(node: Node, sign: int) -> Atom:
    (operand,), axes, count = node.inputs, tuple(node.params["axes"]), math.prod(node.shape)
    kind = f"maximum of {math.prod(operand.shape) // count}"
    if sign > 0 and operand.name == "abs" and operand.inputs[0].is_real:
        return Atom(kind, operand.inputs, lambda tape, x: tape.peak([x, -x], axes), count)
    if sign > 0 and operand.name == "select_n" and not operand.inputs[0].varies:
        (mask, *cases), size = operand.inputs, operand.moving[0]
        if len(operand.moving) == 1 and size.name == "abs" and size.inputs[0].is_real:

            def masked(tape: Tape, x: Array) -> Array:
                both = ([u if c is size else c.value for c in cases] for u in (x, -x))
                return tape.peak([operand.apply(mask.value, *side) for side in both], axes)

            return Atom(kind, size.inputs, masked, count)
    return Atom(kind, node.inputs, lambda tape, x: sign * tape.peak([sign * x], axes), count)


def _running(node: Node, sign: int) -> Callable[..., Array]:
    axis, reverse = node.params.get("axis", 0), node.params.get("reverse", False)

    def lift(tape: Tape, values: Array) -> Array:
        values = sign * values
        level = tape.variable(values.shape, values.dtype, lambda: lax.cummax(values, axis, reverse))
        rises = jnp.diff(level, axis=axis)
        tape.inequalities += [values - level, rises if reverse else -rises]
        return sign * level

    return lift


def doubling(node: Node) -> Atom:
    """A running extremum as maxima of two, over windows that double. It needs no variable."""
    sign, axis = orientation(node), node.params.get("axis", 0)
    order = -1 if node.params.get("reverse") else 1

    def lift(tape: Tape, values: Array) -> Array:
        values, window = sign * jnp.moveaxis(values, axis, 0)[::order], 1
        while window < len(values):
            later = values[:-window] + tape.hinge(values[window:] - values[:-window])
            values, window = jnp.concatenate([values[:window], later]), 2 * window
        return sign * jnp.moveaxis(values[::order], 0, axis)

    return Atom("running maximum", node.inputs, lift, node.aval.size)


def branch_in_force(node: Node) -> Atom | None:
    """A concave kink, with the derivatives of one branch where JAX would average a tie."""
    sign = orientation(node)
    if node.name in ("max", "min"):
        return Atom("", node.inputs, lambda _, a, b: jnp.where(sign * (a - b) >= 0, a, b), 0, True)
    if node.name not in ("reduce_max", "reduce_min"):
        return None

    def winner(_: Tape, values: Array) -> Array:
        axes = node.params["axes"]
        rows = jnp.moveaxis(values, axes, range(-len(axes), 0)).reshape(*node.shape, -1)
        index = jnp.argmax(lax.stop_gradient(sign * rows), -1, keepdims=True)
        places = lax.broadcasted_iota(index.dtype, rows.shape, rows.ndim - 1)
        return jnp.sum(jnp.where(places == index, rows, 0), -1)

    return Atom("", node.inputs, winner, 0, True)


class Hinge(NamedTuple):
    """Linear on each side of zero, with these slopes. An infinite one forbids that side."""

    low: Array
    high: Array

    @property
    def is_convex(self) -> Array:
        return jnp.all(self.low <= self.high)

    def value(self, u: Array) -> Array:
        return jnp.sum(u * jnp.where(u > 0, _finite(self.high), _finite(self.low)))

    def prox(self, u: Array, step: Array, ends: tuple[Array, Array] | None = None) -> Array:
        """If u is confined between `ends`, the result is still to be clipped to them."""
        right, left = u - step * _finite(self.high), u - step * _finite(self.low)
        goes_right = (right >= 0) & jnp.isfinite(self.high)
        goes_left = (left <= 0) & jnp.isfinite(self.low)
        # A concave kink is the lesser of two lines, and offers the minimum on each.
        advantage = right**2 - left**2
        if ends is not None:
            near, far = jnp.minimum(*ends), jnp.maximum(*ends)
            for sign, point in ((-1, right), (1, left)):
                advantage += sign * (point - jnp.clip(point, near, far)) ** 2
        is_concave = self.low > self.high
        goes_right = jnp.where(is_concave, advantage >= 0, goes_right)
        return jnp.where(
            goes_right, right, jnp.where(goes_left | is_concave | jnp.isnan(left), left, 0)
        )

    def dual(self, v: Array, step: Array) -> Array:
        return jnp.where(v <= self.low, self.low, jnp.where(v >= self.high, self.high, v))

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)

    def violations(self, u: Array) -> Array:
        return jnp.where(jnp.isinf(jnp.where(u > 0, self.high, self.low)), jnp.abs(u), 0)

    def multipliers(self, y: Array) -> Array:
        return y


def _finite(slopes: Array) -> Array:
    return jnp.where(jnp.isinf(slopes), 0, slopes)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Interval:
    """The multipliers of `max(low * u, u)`."""

    low: float

    def total(self, entries: Array) -> Array:
        return entries

    def support(self, u: Array) -> Array:
        return jnp.maximum(self.low * u, u)

    def centred(self, u: Array) -> Array:
        return u

    def nearest(self, v: Array) -> Array:
        return jnp.where(v <= self.low, self.low, jnp.where(v >= 1, 1, v))

    def centre(self, like: Array) -> Array:
        return jnp.full_like(like, (self.low + 1) / 2)


class Simplex(NamedTuple):
    """The multipliers of a maximum along the last axis."""

    def total(self, entries: Array) -> Array:
        return jnp.sum(entries, -1)

    def support(self, u: Array) -> Array:
        return jnp.max(u, -1)

    def centred(self, u: Array) -> Array:
        return u - lax.stop_gradient(jnp.max(u, -1, keepdims=True))

    def nearest(self, v: Array) -> Array:
        """By Michelot's method (1986), which drops entries until all the rest are above a level."""
        fixed = lax.stop_gradient(v)

        def level(values: Array, kept: Array) -> Array:
            excess = jnp.sum(jnp.where(kept, values, 0), -1, keepdims=True) - 1
            return excess / jnp.sum(kept, -1, keepdims=True, dtype=v.dtype)

        def lift(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            raised = jnp.maximum(level(fixed, fixed > carry[0]), carry[0])
            return raised, jnp.any(raised > carry[0])

        start = jnp.max(fixed, -1, keepdims=True) - 1, jnp.bool_(True)
        kept = fixed > lax.while_loop(lambda carry: carry[1], lift, start)[0]
        return jnp.where(kept, v - level(v, kept), 0)

    def centre(self, like: Array) -> Array:
        return jnp.full_like(like, 1 / like.shape[-1])
