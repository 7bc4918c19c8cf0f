"""Atoms for functions of one array that are written with `where`, `sign` or several kinks.

The pinball and Huber losses are usually written so. Such a function is a continuously
differentiable one plus a hinge at each breakpoint, weighted by the jump of the slope there. The
breakpoints and the jumps are found at run time, as they depend on the parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus import primitives
from nsjax.structure.atoms.maxima import orientation
from nsjax.structure.atoms.smooth import is_guard
from nsjax.structure.curvature import NONLINEAR, Context, Effect, degree_of
from nsjax.structure.graph import Node, ancestors
from nsjax.structure.tape import Atom, Proviso, Tape

_TESTS = frozenset({"ge", "gt", "le", "lt", "sign"})
_SWITCHING = _TESTS | {"abs", "max", "min"}
_ELEMENTWISE = (
    primitives.SMOOTH_ELEMENTWISE
    | primitives.ROOTS
    | _SWITCHING
    | {"and", "not", "or", "xor", "convert_element_type", "copy", "select_n"}
)
# `select` and `piecewise` stack their tests along a new first axis, and look for one that holds.
_ALONG_FIRST_AXIS: dict[str, Callable[[Node], bool]] = {
    "argmax": lambda node: tuple(node.params["axes"]) == (0,),
    "broadcast_in_dim": lambda node: node.shape == (1, *node.inputs[0].shape),
    "clamp": lambda node: True,
    "concatenate": lambda node: node.params["dimension"] == 0,
    "cumsum": lambda node: node.params["axis"] == 0,
    "stack": lambda node: node.params["axis"] == 0,
}
# Each nested kink can double the breakpoints, and each costs a row of the Newton system.
_BREAKPOINTS_PER_SWITCH = 3
# Values or slopes that differ by fewer units of rounding than this are taken to agree.
_ROUNDING_UNITS = 64


def piecewise(node: Node, context: Context) -> Atom | None:
    """The node as an atom, if it ends such a function and the plain atoms would not do."""
    effects = context.effects
    if not node.is_real or Effect.EITHER in effects[node] or not math.prod(node.shape):
        return None
    base, chain = _chain(node)
    switches = list(filter(_is_switch, chain))
    hidden = any(link.name in _TESTS or Effect.EITHER in effects[link] for link in switches)
    mixed = len(switches) > 1 and not all(effects[s].favours(orientation(s)) for s in switches)
    if not (hidden or mixed) or not base.is_real or base.shape != node.shape:
        return None
    degrees = _degrees(base, chain)
    if any(link in context.guards or is_guard(link) for link in chain):
        return None
    if any(degrees[x] > 1 for link in switches for x in link.moving):
        return None
    points = _breakpoints(base, switches)
    if points is None:
        return None
    insides = _insides(points)
    jumps, intercept, slope = _jumps(base, chain, points, insides)

    def lift(tape: Tape, values: Array) -> Array:
        offsets = (values[None] - points).astype(node.aval.dtype)
        kinks = jnp.sum(jumps * tape.hinge(offsets), 0)
        if degrees[node] <= 1:
            return intercept + slope * values.astype(slope.dtype) + kinks
        passed = lax.stop_gradient(offsets) > 0
        inside = jnp.max(jnp.where(passed, insides[1:], insides[:1]), 0)
        smooth = _frozen(base, chain, values, inside)[node]
        return smooth - jnp.sum(jnp.where(passed, jumps * offsets, 0), 0) + kinks

    count, is_curved = node.aval.size, degrees[node] > 1
    return Atom("piecewise function", (base,), lift, count, is_curved, proviso=Proviso.WEIGHTS)


def interpolation(node: Node, context: Context) -> Atom | None:
    """`jnp.interp` of a constant table.

    By default it is flat beyond its ends, where a rising tariff then has a concave kink. Such an
    end is left out, and the last piece goes on. A solution out there fails the test on the user's
    own function.
    """
    if node.name != "interp" or not node.is_real or Effect.EITHER in context.effects[node]:
        return None
    base, dtype, table = node.inputs[0], node.aval.dtype, [x.value for x in node.inputs[1:]]
    count = node.inputs[1].shape[-1]
    # Under `vmap` each entry may have a table of its own.
    is_plain = all(x.shape in ((count,), (*node.shape, count)) for x in node.inputs[1:3])
    if not (
        is_plain and count > 1 and base.is_real and base.shape == node.shape and base.aval.size
    ):
        return None
    knots, heights = (
        jnp.moveaxis(jnp.broadcast_to(jnp.asarray(column, dtype), (*node.shape, count)), -1, 0)
        for column in table[:2]
    )
    widths = jnp.diff(knots, axis=0)
    slopes = jnp.diff(heights, axis=0) / jnp.where(widths > 0, widths, jnp.nan)
    ends, tops, inner = (jnp.stack([a[0], a[-1]]) for a in (knots, heights, slopes))
    outward = np.array([-1, 1], dtype).reshape(2, *(1,) * len(node.shape))

    # Beyond an end it is flat, or goes on, or jumps to some constant.
    beyond = lax.stop_gradient(ends + outward * (ends[1:] - ends[:1])).astype(base.aval.dtype)
    is_flat = jax.vmap(lambda x: node.apply(x, *table))(beyond) == tops
    usual = -1 if Effect.LOWERS in context.effects[node] else 1
    bend = jnp.where(inner[1:] == inner[:1], usual, inner[1:] - inner[:1])
    first, last = jnp.where(is_flat & (-outward * inner * bend >= 0), 0, inner)
    rises = jnp.diff(jnp.concatenate([first[None], slopes, last[None]]), axis=0)
    # Slopes are quotients of differences, so collinear knots give a rise of rounding errors.
    doubt = (jnp.abs(heights).max(0)[None] + jnp.abs(knots).max(0)[None] * jnp.abs(slopes)) / widths
    doubt = _ROUNDING_UNITS * jnp.finfo(dtype).eps * doubt.max(0)[None]
    jumps = _zeroed(rises, (rises * bend < 0) & (jnp.abs(rises) <= doubt))

    def lift(tape: Tape, x: Array) -> Array:
        offsets = x.astype(dtype)[None] - knots
        kinks = jnp.sum(jumps * tape.hinge(offsets), 0)
        value = heights[0] + first * offsets[0] + kinks
        if tape.wants_rest():
            true, before, after = node.apply(x, *table), offsets[0], offsets[-1]
            value += jnp.where(before < 0, true - heights[0] - first * before, 0)
            value += jnp.where(after > 0, true - heights[-1] - last * after, 0)
        return value

    return Atom("piecewise function", (base,), lift, node.aval.size, proviso=Proviso.RANGE)


def _zeroed(jumps: Array, is_rounding: Array) -> Array:
    """Zero in place of a rounding error. The derivative stays, as a parameter may open the kink."""
    return jumps - lax.stop_gradient(jnp.where(is_rounding, jumps, 0))


def _is_switch(node: Node) -> bool:
    return node.name in _SWITCHING and node.inputs[0].is_real


def _is_link(node: Node, shape: tuple[int, ...]) -> bool:
    """Whether each entry of an array of this shape goes through the node on its own."""
    if node.rounds or any(x.aval.dtype.kind == "c" for x in (node, *node.inputs)):
        return False
    if not any(x.is_real for x in (node, *node.inputs)) and node.name in _ALONG_FIRST_AXIS:
        stacked = node.inputs[0] if node.name == "argmax" else node
        return _ALONG_FIRST_AXIS[node.name](node) and (
            node.name == "clamp" or (len(stacked.shape) > 0 and stacked.shape[1:] == shape)
        )
    is_whole = node.name == "convert_element_type" and node.inputs[0].is_real and not node.is_real
    is_alike = all(x.shape == node.shape for x in node.moving)
    is_case = node.name == "eq" and not node.inputs[0].is_real
    return (node.name in _ELEMENTWISE or is_case) and is_alike and not is_whole


def _moving(node: Node) -> list[Node]:
    """The varying inputs. Under `vmap`, a `switch` stops the gradient in the unused branches."""
    if node.name != "select_n":
        return node.moving
    stopped, *others = node.inputs[1:]
    if stopped.varies and stopped.name == "stop_gradient" and list(stopped.inputs) == others:
        return others
    return node.moving


def _chain(node: Node) -> tuple[Node, list[Node]]:
    """The latest array of which the node is an elementwise function, below all its switches."""
    base, length, switched = node, 0, False
    frontier, chain = {node}, []
    while _is_link(latest := max(frontier, key=lambda x: x.order), node.shape):
        frontier = (frontier - {latest}) | set(_moving(latest))
        chain.append(latest)
        switched = switched or _is_switch(latest)
        if len(frontier) == 1 and switched:
            base, length, switched = next(iter(frontier)), len(chain), False
    return base, chain[:length][::-1]


def _degrees(base: Node, chain: Sequence[Node]) -> dict[Node, int]:
    """The degree of each node between breakpoints."""
    degrees = {base: 1}
    for node in chain:
        given = max(degrees[x] for x in _moving(node))
        if node.name in _TESTS or given == 0:
            degrees[node] = 0
        elif node.name in _SWITCHING or node.name == "select_n":
            degrees[node] = given
        else:
            degrees[node] = min(degree_of(node, degrees), NONLINEAR)
    return degrees


def _frozen(base: Node, chain: Sequence[Node], values: Array, inside: Array) -> dict[Node, Any]:
    """The chain at `values`, on the branches that it takes at `inside`."""
    here: dict[Node, Any] = {base: values}
    there = {base: inside}
    for node in chain:
        if _moving(node) != node.moving:
            here[node], there[node] = here[node.inputs[2]], there[node.inputs[2]]
            continue
        a, b = ([known[x] if x.varies else x.value for x in node.inputs] for known in (here, there))
        there[node] = node.apply(*b)
        if node.name in _TESTS or not any(x.is_real for x in node.inputs):
            here[node] = there[node]
        elif node.name == "abs":
            here[node] = jnp.where(b[0] >= 0, 1, -1).astype(a[0].dtype) * a[0]
        elif node.name in ("max", "min"):
            here[node] = jnp.where(orientation(node) * (b[0] - b[1]) >= 0, *a)
        else:
            here[node] = node.apply(*a)
    return here


def _breakpoints(base: Node, switches: Sequence[Node]) -> Array | None:
    """Where the switches change sign, ascending along a new first axis. Some may repeat."""
    paths = {s: ancestors(s.moving, lambda x: () if x is base else _moving(x)) for s in switches}
    paths = {s: [link for link in path if link is not base] for s, path in paths.items()}
    counts: dict[Node, int] = {}
    for node, path in paths.items():  # one root in each interval that the switches below it make
        counts[node] = 1 + sum(counts.get(link, 0) for link in path)
    if sum(counts.values()) > _BREAKPOINTS_PER_SWITCH * len(switches):
        return None
    zero = jnp.zeros(base.shape, base.aval.dtype)
    roots: dict[Node, Array] = {}
    for node, path in paths.items():
        root = functools.partial(_root, base, path, node, roots[switches[0]][0] if roots else zero)
        below = [roots[link] for link in path if link in roots]
        roots[node] = jax.vmap(root)(_insides(_ascending(below))) if below else root(zero)[None]
    return _ascending(list(roots.values()))


def _ascending(parts: Sequence[Array]) -> Array:
    points = jnp.concatenate(parts)
    return jnp.sort(points, 0) if len(points) > 1 else points


def _root(base: Node, below: Sequence[Node], node: Node, otherwise: Array, inside: Array) -> Array:
    """Where a switch would vanish, on the branches that the chain below it takes at `inside`."""
    zero = jnp.zeros(base.shape, base.aval.dtype)

    def switch(values: Array) -> Array:
        known = _frozen(base, below, values, inside)
        first, *rest = (known[x] if x.varies else x.value for x in node.inputs)
        return jnp.broadcast_to(first - sum(rest), zero.shape).astype(zero.dtype)

    value, slope = jax.jvp(switch, (zero,), (zero + 1,))
    exists = (slope != 0) & jnp.isfinite(value)
    return jnp.where(exists, -jnp.where(exists, value, 0) / jnp.where(exists, slope, 1), otherwise)


def _insides(points: Array) -> Array:
    """A point inside each interval. An empty interval takes that of the next one."""
    points = lax.stop_gradient(points)
    left, right, first, last = points[:-1], points[1:], points[:1], points[-1:]
    middles = jnp.where(left < right, (left + right) / 2, jnp.inf)
    following = jnp.concatenate([middles, last + 1 + jnp.abs(last)])
    if len(points) > 1:
        following = lax.cummin(following, reverse=True)
    return jnp.concatenate([first - 1 - jnp.abs(first), following])


def _jumps(base: Node, chain: Sequence[Node], points: Array, insides: Array) -> list[Array]:
    """The change of slope at each breakpoint, and the first piece's value and slope at zero.

    The change is NaN where the function itself jumps.
    """

    def limit(point: Array, inside: Array) -> tuple[Array, Array]:
        branch = lambda values: _frozen(base, chain, values, inside)[chain[-1]]  # noqa: E731
        return jax.jvp(branch, (point,), (jnp.ones_like(point),))

    # Next to a large offset, the rounding of a breakpoint matters. So perturb it as well.
    rounding = _ROUNDING_UNITS * float(jnp.finfo(points.dtype).eps)
    nudged, sides = points * (1 + rounding), [insides[:-1], insides[1:]]
    values, slopes = jax.vmap(limit)(
        jnp.concatenate([points, points, nudged, nudged, jnp.zeros_like(points[:1])]),
        jnp.concatenate([*sides, *sides, insides[:1]]),
    )
    left, right, _, _ = jnp.split(values[:-1], 4)
    before, after, *beside = jnp.split(slopes[:-1], 4)
    bend = jnp.abs(beside[0] - before) + jnp.abs(beside[1] - after)
    steepness = jnp.abs(before) + jnp.abs(after)
    size = jnp.abs(left) + jnp.abs(right) + steepness * jnp.abs(points).astype(slopes.dtype)
    jumps = _zeroed(after - before, jnp.abs(after - before) <= rounding * steepness + bend)
    return [
        jnp.where(jnp.abs(right - left) <= rounding * size, jumps, jnp.nan),
        values[-1],
        slopes[-1],
    ]
