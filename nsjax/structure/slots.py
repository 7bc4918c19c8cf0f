"""The atoms that have a prox, run on a tape that keeps them whole."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.structure.atoms import lengths, maxima, piecewise
from nsjax.structure.atoms.lengths import Ball, Norm, Square
from nsjax.structure.atoms.maxima import Hinge
from nsjax.structure.atoms.ranks import Of, ranked
from nsjax.structure.atoms.sorts import Sorted
from nsjax.structure.atoms.spectra import Spectral, decomposed
from nsjax.structure.curvature import Context, Effect, assuming, is_linear, is_square
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape

# What a term applies to its operand: a pytree of weights. Its `prox(u, step)` is the global
# minimiser whatever their signs. `dual(v, step)` is the prox of the conjugate, for a convex form.
Form = Hinge | Norm | Square | Ball | Sorted | Spectral

_REARRANGEMENTS = frozenset({"reshape", "rev", "slice", "squeeze", "transpose"})
_EITHER_SIGN = assuming(Effect.RAISES | Effect.ASSUMED)


@dataclasses.dataclass
class Slot(Tape):
    """The tape of one atom. It takes the operand, and gives a stand-in for the nonlinear result.

    Attributes:
        stand_in: That result; zero if None.
        operand: What the atom passed in.
        form: Makes the atom's form from the weights of the stand-in.
    """

    stand_in: Any = None
    operand: Any = None
    form: Any = None

    def fill(self, operand: Array, shape: tuple[int, ...], form: Callable[[Array], Form]) -> Array:
        self.operand, self.form = operand, form
        if self.stand_in is None:
            self.stand_in = jnp.zeros(shape, operand.dtype)
        return self.stand_in

    def hinge(self, switch: Array, low: float = 0.0) -> Array:
        return self.fill(switch, switch.shape, lambda weights: Hinge(low * weights, weights))

    def norm(self, vectors: Array) -> Array:
        if vectors.shape[-1] == 1:
            return self.hinge(vectors[..., 0], -1.0)
        return self.fill(vectors, vectors.shape[:-1], Norm)


def atom_of(node: Node, context: Context | None) -> Atom | None:
    """The node as an atom for a `Slot`. With a context, kinks written with `where` count too.

    The atom is `curved` if it leaves a smooth part that is not affine.
    """
    if not node.is_real or not node.aval.size:
        return None
    found = None if is_linear(node) else _square(node) or in_order(node)
    found = found or (piecewise.piecewise(node, context) if context else None)
    if found or is_linear(node):
        return found
    if norm := lengths.norm(node, _EITHER_SIGN):
        return norm._replace(curved=False)
    if node.name in ("abs", "max", "min", "select_n"):
        return _against_zero(node) or maxima.maximum(node, _EITHER_SIGN)
    return None


def _against_zero(node: Node) -> Atom | None:
    """`maximum(u, 0)`, whose operand is seen to have no shift."""
    if node.name not in ("max", "min") or not any(x.number == 0 for x in node.inputs):
        return None
    (operand,), sign = node.moving, maxima.orientation(node)
    if operand.shape != node.shape:
        return None
    return Atom("hinge", (operand,), lambda slot, u: sign * slot.hinge(u if sign > 0 else -u))


def vectors_of(node: Node) -> lengths.Squares | None:
    """The vectors whose lengths the node holds."""
    if node.name == "abs" and node.inputs[0].is_real:
        return lengths.Squares(node.inputs, lambda values: values[node.inputs[0]][..., None])
    if node.name in _REARRANGEMENTS and (inner := vectors_of(node.inputs[0])):
        return inner._replace(
            roots=lambda values: jax.vmap(node.apply, -1, -1)(inner.roots(values))
        )
    return lengths.vectors(node)


def _by_node(operands: tuple[Node, ...], values: tuple[Any, ...]) -> Mapping[Node, Any]:
    return dict(zip(operands, values, strict=True))


def _square(node: Node) -> Atom | None:
    if not (is_square(node) or node.name == "dot_general"):
        return None
    is_of_norm = is_square(node) and lengths.is_root(node.inputs[0])
    found = lengths.squares(node.inputs[0].inputs[0] if is_of_norm else node)
    if found is None:
        return None

    def lift(slot: Slot, *values: Any) -> Array:
        return slot.fill(found.roots(_by_node(found.operands, values)), node.shape, Square)

    return Atom("square", found.operands, lift)


def in_order(node: Node) -> Atom | None:
    """A maximum, a sort or a spectrum, as a part of the array of all in descending order."""
    if node.name == "max" and any(x.number == 0 for x in node.inputs):
        (peak,) = node.moving  # `jnp.linalg.norm` starts its maximum at zero
        below = peak.inputs[0] if peak.name == "reduce_max" and peak.shape == node.shape else None
        return in_order(peak) if below and (below.name == "svd" or vectors_of(below)) else None
    found, reduces = ranked(node), node.name in ("reduce_max", "reduce_min")
    if reduces:
        source, axes, sign = node.inputs[0], tuple(node.params["axes"]), 1
        ranks = np.array(
            [0 if node.name == "reduce_max" else source.aval.size // node.aval.size - 1]
        )
    elif found and found.of is not Of.POSITIONS and len(node.shape) > found.axis:
        source = found.source if found.of is Of.ENTRIES else found.maker
        axes, ranks, sign = (found.axis,), found.ranks, found.sign
    else:
        return None
    total = math.prod(source.shape[axis] for axis in axes)
    while source.name == "neg":
        source, ranks, sign = source.inputs[0], total - 1 - ranks, -sign
    descending = _spectrum(source, axes) or _sorted(source, axes)

    def lift(slot: Slot, *values: Any) -> Array:
        part = _take(descending.lift(slot, *values), ranks)
        return sign * (part[..., 0] if reduces else jnp.moveaxis(part, -1, axes[0]))

    return descending._replace(lift=lift) if source.varies and total else None


def _take(values: Array, places: np.ndarray) -> Array:
    """`values[..., places]`, by a slice if they are a run."""
    run = values[..., places.min() : places.max() + 1]
    for step in (1, -1):
        if np.all(np.diff(places) == step):
            return run[..., ::step]
    return values[..., places]


def _sorted(source: Node, axes: tuple[int, ...]) -> Atom:
    """The entries along some axes, in descending order along a last one."""
    vectors = vectors_of(source) if source.varies else None
    operands, roots = vectors or ((source,), lambda values: values[source])
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    shape = (*(source.shape[a] for a in kept), math.prod(source.shape[a] for a in axes))

    def lift(slot: Slot, *values: Any) -> Array:
        u, rank = roots(_by_node(operands, values)), len(source.shape)
        u = lax.transpose(u, (*kept, *axes, *range(rank, u.ndim))).reshape(*shape, *u.shape[rank:])
        return slot.fill(u, shape, lambda weights: Sorted(weights, vectors is not None))

    return Atom("sorted entries", operands, lift)


def _spectrum(node: Node, axes: tuple[int, ...]) -> Atom | None:
    """The values of a decomposition in descending order, if it is those that the axes hold."""
    found = ranked(node) if node.name in ("eigh", "svd") else None
    if found is None or axes != (found.axis,):
        return None
    is_twice = node.name == "eigh" and _is_symmetrised(inner := unsymmetrised(found.source))
    source = inner if is_twice else found.source

    def lift(slot: Slot, matrices: Array) -> Array:
        is_hermitian, is_complex = found.of is Of.EIGENVALUES, jnp.iscomplexobj(matrices)
        matrices = matrices if _is_symmetrised(source) else decomposed(node, matrices)
        u = jnp.stack([matrices.real, matrices.imag], -1) if is_complex else matrices
        return slot.fill(u, node.shape, lambda w: Spectral(w, is_hermitian, is_complex))

    return Atom("spectrum", (source,), lift)


def _is_symmetrised(node: Node) -> bool:
    """Whether the node is a multiple of `M + M'`, of which either triangle gives the whole."""
    if node.name in ("div", "mul") and len(node.moving) == 1:
        is_scaled = all(x.varies or x.aval.size == 1 for x in node.inputs)
        return is_scaled and _is_symmetrised(node.moving[0])
    if node.name != "add" or not node.is_real:
        return False
    rank = len(node.shape)
    return any(
        mirrored.name == "transpose"
        and mirrored.inputs[0] is matrices
        and tuple(mirrored.params["permutation"]) == (*range(rank - 2), rank - 1, rank - 2)
        for matrices, mirrored in (node.inputs, node.inputs[::-1])
    )


def unsymmetrised(node: Node) -> Node:
    """M, if the node is the mean of M and its transpose, and otherwise the node."""
    is_half = node.name == "div" and node.inputs[1].number == 2 and node.inputs[0].name == "add"
    return node.inputs[0].inputs[0] if is_half and _is_symmetrised(node) else node
