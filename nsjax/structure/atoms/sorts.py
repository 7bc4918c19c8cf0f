"""Atoms of sorted entries: the largest few, rising weights, and deviations about a quantile.

The sum of the k largest is the least `k * t + relu(x - t).sum()` over t, after Ogryczak and Tamir.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus import primitives
from nsjax.core.chain import fuse
from nsjax.structure.atoms import ranks
from nsjax.structure.atoms.lengths import length_ratio, lengths_of, positive_part, sign_of
from nsjax.structure.atoms.ranks import Of, Ranks
from nsjax.structure.curvature import Context, is_linear
from nsjax.structure.graph import Node, ancestors, replay
from nsjax.structure.tape import Atom, Proviso, Tape

_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")


def order_statistic(node: Node, context: Context) -> Atom | None:
    """A convex function of sorted entries."""
    return ranks.atom_of(_SORTS, node, context)


def _sums(tape: Tape, found: Ranks, values: Array, side: int, counts: Sequence[int]) -> Array:
    values = side * jnp.moveaxis(values, found.axis, -1)
    parts, proper = [], np.array([k for k in counts if k < found.total], np.int32)
    if list(proper) == [1]:
        parts.append(tape.peak([values], (values.ndim - 1,))[..., None])
    elif proper.size:
        # Each entry appears in one row for every k. Giving it a variable keeps those rows sparse.
        entries = tape.define(values) if proper.size > 1 else values
        shape = (*values.shape[:-1], proper.size)
        level = tape.variable(shape, values.dtype, lambda: jnp.sort(values)[..., -proper])
        excess = tape.hinge(entries[..., None, :] - level[..., None])
        parts.append(np.broadcast_to(proper.astype(values.dtype), shape) * level + excess.sum(-1))
    if found.total in counts:
        parts.append(jnp.sum(values, -1, keepdims=True))
    return jnp.moveaxis(jnp.concatenate(parts, -1), -1, found.axis)


_SORTS = ranks.Family(
    (Of.ENTRIES,),
    lambda _, k: f"sum of the {k} largest",
    lambda found: found.source.aval.size,
    _sums,
)


def centre(node: Node, context: Context) -> Atom | None:
    """A median or a quantile of u that is used as in `abs(u - centre)`, as a free variable.

    The median makes the absolute deviations least, and a quantile does so for the pinball loss and
    for Rockafellar and Uryasev's formula. With any other loss the lifted value is too low, which
    the test on the user's own function then shows.
    """
    if not node.is_real or node.name in _RESHAPES or not is_linear(node):
        return None
    centred = {x for sub in _differences(node, context) for x in sub.inputs}
    if not centred:
        return None
    linear = ancestors([node], lambda x: x.moving if x.eqn is not None and is_linear(x) else ())
    ends = [x for x in linear if x.eqn is None or not is_linear(x)]
    if len(ends) != 1 or ends[0].name != "sort" or ends[0].position or len(ends[0].moving) > 1:
        return None
    source, axis = ends[0].inputs[0], ends[0].params["dimension"]
    is_one_each = node.aval.size * source.shape[axis] == source.aval.size
    if not is_one_each or not centred & {source, *source.inputs[: source.name == "reshape"]}:
        return None

    def lift(tape: Tape, values: Array) -> Array:
        return tape.variable(node.shape, node.aval.dtype, lambda: replay(node, {source: values}))

    return Atom("centre of deviations", (source,), lift, node.aval.size, proviso=Proviso.LOSS)


def _differences(node: Node, context: Context) -> Iterator[Node]:
    """The differences with the node that go into a kink."""
    for user in context.users.get(node, ()):
        if user.name in _RESHAPES:
            yield from _differences(user, context)
        elif user.name == "sub" and _meets_kink(user, context):
            yield user


def _meets_kink(node: Node, context: Context) -> bool:
    return any(
        user.name in primitives.COMPARISONS | {"abs", "max", "min"}
        or (user.name in ("div", "mul", "neg") and is_linear(user) and _meets_kink(user, context))
        for user in context.users.get(node, ())
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sorted:
    """The sum of the weights times some numbers in descending order along the last axis.

    Attributes:
        weights: The first belongs to the largest number.
        of_lengths: Whether the numbers are the lengths of the operand's vectors, or its entries.
    """

    weights: Array
    of_lengths: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_convex(self) -> Array:
        falls = jnp.all(self.weights[..., 1:] <= self.weights[..., :-1])
        return falls & jnp.all(self.weights >= 0) if self.of_lengths else falls

    def value(self, u: Array) -> Array:
        return jnp.sum(self.weights * self.descending(u))

    def descending(self, u: Array) -> Array:
        return -jnp.sort(-(lengths_of(u) if self.of_lengths else u))

    def prox(self, u: Array, step: Array) -> Array:
        """The order is kept, by the rearrangement inequality."""
        old = lengths_of(u) if self.of_lengths else u
        order = jnp.argsort(-lax.stop_gradient(old), stable=False)
        pooled = self.pool(jnp.take_along_axis(old, order, -1), step)
        new = jnp.put_along_axis(jnp.zeros_like(old), order, pooled, -1, inplace=False)
        if not self.of_lengths:
            return new
        if u.shape[-1] == 1:
            return jnp.where(new == 0, new, sign_of(u[..., 0]) * new)[..., None]
        is_identity = jnp.all(self.weights == 0, -1, keepdims=True)
        return u * length_ratio(new, old, is_identity)[..., None]

    def pool(self, descending: Array, step: Array) -> Array:
        """The prox of numbers that are in order already: an isotonic regression."""
        zero = jnp.zeros((), descending.dtype)
        pooled = fuse(descending - step * self.weights, zero, zero + jnp.inf)
        return positive_part(pooled) if self.of_lengths else pooled

    def dual(self, v: Array, step: Array) -> Array:
        return v - self.prox(v, jnp.ones_like(step))  # Moreau's identity for a homogeneous function

    def conjugate(self, y: Array) -> Array:
        return jnp.zeros((), self.weights.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Permutahedron:
    """The multipliers of a convex `Sorted` or `Spectral`, whose last `rank` axes make one kink.

    For the sum of the k largest this is the capped simplex, or its like among matrices.
    """

    form: Any
    rank: int = dataclasses.field(metadata={"static": True})

    def total(self, entries: Array) -> Array:
        return jnp.sum(entries, tuple(range(-self.rank, 0)))

    def support(self, u: Array) -> Array:
        return jnp.sum(self.form.weights * self.form.descending(u), -1)

    def centred(self, u: Array) -> Array:
        return u

    @jax.jit  # which is then traced once for all its uses in a solver
    def nearest(self, v: Array) -> Array:
        return self.form.dual(v, jnp.ones((), v.dtype))

    def centre(self, like: Array) -> Array:
        return self.nearest(jnp.zeros_like(like))
