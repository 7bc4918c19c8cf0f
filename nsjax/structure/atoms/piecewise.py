"""Atoms for functions of one array that are written with `where`, `sign` or several kinks.

The pinball and Huber losses are usually written so. Such a function is a continuously
differentiable one plus a hinge at each breakpoint, weighted by the jump of the slope there. The
breakpoints and the jumps are found at run time, as they depend on the parameters.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus import primitives
from nsjax.structure.atoms.maxima import orientation
from nsjax.structure.curvature import NONLINEAR, Context, Effect, degree_of
from nsjax.structure.graph import Node, ancestors
from nsjax.structure.tape import Atom, Tape

_TESTS = frozenset({"ge", "gt", "le", "lt", "sign"})
_SWITCHING = _TESTS | {"abs", "max", "min"}
_LOGIC = frozenset({"and", "not", "or", "xor"})
_ELEMENTWISE = (
    primitives.SMOOTH_ELEMENTWISE
    | primitives.ROOTS
    | _SWITCHING
    | _LOGIC
    | {"convert_element_type", "select_n"}
)
# Each nested kink can double the breakpoints, and each costs a row of the Newton system.
_MOST_BREAKPOINTS = 8
# Values or slopes that differ by fewer units of rounding than this are taken to agree.
_ROUNDING_UNITS = 64


def piecewise(node: Node, context: Context) -> Atom | None:
    """The node as an atom, if it ends such a function and the plain atoms would not do."""
    effects = context.effects
    if not node.is_real or Effect.EITHER in effects[node] or not math.prod(node.shape):
        return None
    base, chain = _chain(node)
    switches = [link for link in chain if link.name in _SWITCHING]
    hidden = any(link.name in _TESTS or Effect.EITHER in effects[link] for link in switches)
    mixed = len(switches) > 1 and not all(effects[s].favours(orientation(s)) for s in switches)
    if not (hidden or mixed) or any(map(is_domain_guard, chain)) or not base.is_real:
        return None
    degrees = _degrees(base, chain)
    if any(degrees[x] > 1 for link in switches for x in link.moving):
        return None
    points = _breakpoints(base, chain)
    if points is None:
        return None
    insides = _insides(points)
    jumps = _jumps(base, chain, points, insides)

    def lift(tape: Tape, values: Array) -> Array:
        offsets = values[None] - points
        kinks = jnp.sum(jumps * tape.hinge(offsets), 0)
        if degrees[node] <= 1:
            return _frozen(base, chain, values, insides[0])[node] + kinks
        passed, inside = lax.stop_gradient(offsets) > 0, insides[0]
        for beyond, following in zip(passed, insides[1:], strict=True):
            inside = jnp.where(beyond, following, inside)
        smooth = _frozen(base, chain, values, inside)[node]
        return smooth - jnp.sum(jnp.where(passed, jumps * offsets, 0), 0) + kinks

    return Atom("piecewise function", (base,), lift, math.prod(node.shape), degrees[node] > 1)


def is_domain_guard(node: Node) -> bool:
    """Whether this is like `where(x < 0, -inf, ...)`, which marks a domain and has no kink."""
    if node.name != "select_n" or node.inputs[0].name not in _TESTS:
        return False
    outside = any(x.number is not None and not math.isfinite(x.number) for x in node.inputs[1:])
    return outside and any(x.number == 0 for x in node.inputs[0].inputs)


def _is_link(node: Node) -> bool:
    plain = all(x.aval.dtype.kind != "c" and x.shape == node.shape for x in node.moving)
    is_whole = node.name == "convert_element_type" and node.inputs[0].is_real and not node.is_real
    return node.name in _ELEMENTWISE and plain and not is_whole


def _chain(node: Node) -> tuple[Node, list[Node]]:
    """The latest array of which the node is an elementwise function, below all its switches."""
    found: tuple[Node, list[Node]] = node, []
    frontier, chain, switched = {node}, [], False
    while _is_link(latest := max(frontier, key=lambda x: x.order)):
        frontier = (frontier - {latest}) | set(latest.moving)
        chain.append(latest)
        switched = switched or latest.name in _SWITCHING
        if len(frontier) > _MOST_BREAKPOINTS:
            break
        if len(frontier) == 1 and switched:
            found, switched = (next(iter(frontier)), chain[::-1]), False
    return found


def _degrees(base: Node, chain: Sequence[Node]) -> dict[Node, int]:
    """The degree of each node between breakpoints."""
    degrees = {base: 1}
    for node in chain:
        given = max(degrees[x] for x in node.moving)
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


def _breakpoints(base: Node, chain: Sequence[Node]) -> Array | None:
    """Where the switches change sign, ascending along a new first axis. Some may repeat."""
    zero = jnp.zeros(base.shape, base.aval.dtype)
    points: list[Array] = []
    for node in (link for link in chain if link.name in _SWITCHING):
        below = ancestors(node.moving, lambda x: () if x is base else x.moving)
        below = [link for link in below if link is not base]
        root = functools.partial(_root, base, below, node, points[0] if points else zero)
        if any(link.name in _SWITCHING for link in below):
            points += list(jax.vmap(root)(_insides(jnp.sort(jnp.stack(points), 0))))
        else:
            points.append(root(zero))
        if len(points) > _MOST_BREAKPOINTS:
            return None
    return jnp.sort(jnp.stack(points), 0) if len(points) > 1 else points[0][None]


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
    found = [points[-1] + 1 + jnp.abs(points[-1])]
    for left, right in zip(points[-2::-1][: len(points) - 1], points[:0:-1], strict=True):
        found.append(jnp.where(left < right, (left + right) / 2, found[-1]))
    return jnp.stack([points[0] - 1 - jnp.abs(points[0]), *found[::-1]])


def _jumps(base: Node, chain: Sequence[Node], points: Array, insides: Array) -> Array:
    """The change of slope at each breakpoint; NaN where the function itself jumps."""

    def limit(point: Array, inside: Array) -> tuple[Array, Array]:
        branch = lambda values: _frozen(base, chain, values, inside)[chain[-1]]  # noqa: E731
        return jax.jvp(branch, (point,), (jnp.ones_like(point),))

    values, slopes = jax.vmap(limit)(
        jnp.concatenate([points, points]), jnp.concatenate([insides[:-1], insides[1:]])
    )
    (left, right), (before, after) = jnp.split(values, 2), jnp.split(slopes, 2)
    rounding = _ROUNDING_UNITS * jnp.finfo(values.dtype).eps
    # The breakpoint is itself rounded, which matters next to a large offset.
    bend = jnp.abs(jax.vmap(limit)(points * (1 + rounding), insides[1:])[1] - after)
    bend += jnp.abs(jax.vmap(limit)(points * (1 + rounding), insides[:-1])[1] - before)
    steepness = jnp.abs(before) + jnp.abs(after)
    size = jnp.abs(left) + jnp.abs(right) + steepness * jnp.abs(points)
    jumps = jnp.where(jnp.abs(after - before) <= rounding * steepness + bend, 0, after - before)
    return jnp.where(jnp.abs(right - left) <= rounding * size, jumps, jnp.nan)
