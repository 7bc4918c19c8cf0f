"""Recognise the nonlinear operations of which a term can be made."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.splitting.forms import Form, Hinge, Norm, Ranked, Square
from nsjax.structure import lengths, maxima, piecewise
from nsjax.structure.curvature import Effect, is_linear, is_square
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom, Tape

_SPECTRA = {("svd", 0): "singular values", ("eigh", 1): "eigenvalues"}
_REARRANGEMENTS = frozenset({"reshape", "rev", "slice", "squeeze", "transpose"})
_EITHER_SIGN = Effect.RAISES | Effect.ASSUMED  # a form takes weights of any sign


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


def atom_of(node: Node, effects: Mapping[Node, Effect] | None) -> Atom | None:
    """The node as an atom for a `Slot`. With `effects`, kinks written with `where` count too."""
    if not node.is_real or not math.prod(node.shape):
        return None
    if is_linear(node):
        return piecewise.piecewise(node, effects) if effects else None
    found = _square(node) or _ranked(node) or (effects and piecewise.piecewise(node, effects))
    if found or node.name.startswith(("reduce", "cum")):
        return found or None
    return (
        lengths.norm(node, Effect.RAISES)
        or _against_zero(node)
        or maxima.maximum(node, _EITHER_SIGN)
    )


def _against_zero(node: Node) -> Atom | None:
    """`maximum(u, 0)`, whose operand is seen to have no shift."""
    if node.name not in ("max", "min") or not any(x.number == 0 for x in node.inputs):
        return None
    (operand,), sign = node.moving, maxima.orientation(node)
    if operand.shape != node.shape:
        return None
    return Atom("hinge", (operand,), lambda slot, u: sign * slot.hinge(u if sign > 0 else -u))


def _vectors(node: Node) -> tuple[tuple[Node, ...], Callable[..., Array]] | None:
    """The vectors whose lengths the node holds, as a function of some operands."""
    if node.name == "abs" and node.inputs[0].is_real:
        return node.inputs, lambda u: u[..., None]
    if node.name in _REARRANGEMENTS and (inner := _vectors(node.inputs[0])):
        return inner[0], lambda *values: jax.vmap(node.apply, -1, -1)(inner[1](*values))
    atom = lengths.norm(node, Effect.RAISES)
    if atom is None:
        return None

    def vectors(*values: Any) -> Array:
        atom.lift(slot := Slot(), *values)
        return slot.operand if slot.operand.ndim > len(node.shape) else slot.operand[..., None]

    return atom.operands, vectors


def _square(node: Node) -> Atom | None:
    if not (is_square(node) or node.name == "dot_general"):
        return None
    is_of_norm = is_square(node) and lengths.is_root(node.inputs[0])
    found = _vectors(
        node.inputs[0] if is_of_norm else Node("sqrt", node.aval, True, inputs=(node,))
    )
    if found is None:
        return None
    operands, vectors = found
    return Atom("square", operands, lambda slot, *u: slot.fill(vectors(*u), node.shape, Square))


def _ranked(node: Node) -> Atom | None:
    """A maximum, a sort, the largest few or a spectrum, as part of a descending array."""
    if (node.name, node.position) in _SPECTRA:
        return _spectrum(node, lambda ranked: ranked if node.name == "svd" else ranked[..., ::-1])
    if node.name == "max" and any(x.number == 0 for x in node.inputs):
        (peak,) = node.moving  # `jnp.linalg.norm` starts its maximum at zero
        is_norm = peak.name == "reduce_max" and (
            peak.inputs[0].name == "svd" or _vectors(peak.inputs[0])
        )
        return _ranked(peak) if is_norm and peak.shape == node.shape else None
    if node.name in ("reduce_max", "reduce_min"):
        axes = tuple(node.params["axes"])
    elif node.name in ("sort", "top_k") and node.position == 0 and len(node.moving) == 1:
        axes = (node.params.get("dimension", node.params.get("axis", -1)) % len(node.shape),)
    else:
        return None
    source, sign = node.inputs[0], 1
    while source.name == "neg":
        source, sign = source.inputs[0], -sign

    def result(ranked: Array) -> Array:
        ranked = ranked if sign > 0 else -ranked[..., ::-1]
        if node.name.startswith("reduce"):
            return ranked[..., 0 if node.name == "reduce_max" else -1]
        part = ranked[..., ::-1] if node.name == "sort" else ranked[..., : node.params["k"]]
        return jnp.moveaxis(part, -1, axes[0])

    if (source.name, source.position) in _SPECTRA:
        return _spectrum(source, result) if axes == (len(source.shape) - 1,) else None
    of_lengths = _vectors(source) if source.varies else None
    operands, values = of_lengths or ((source,), lambda u: u)
    kept = [axis for axis in range(len(source.shape)) if axis not in axes]
    shape = (*(source.shape[a] for a in kept), math.prod(source.shape[a] for a in axes))

    def lift(slot: Slot, *inputs: Any) -> Array:
        u = values(*inputs)
        vector = range(len(source.shape), u.ndim)
        u = lax.transpose(u, (*kept, *axes, *vector)).reshape(*shape, *u.shape[len(source.shape) :])
        return result(slot.fill(u, shape, lambda w: Ranked(w, "lengths" if vector else "entries")))

    return Atom("ranked", operands, lift)


def _spectrum(node: Node, result: Callable[[Array], Array]) -> Atom | None:
    if node.params.get("subset_by_index"):
        return None
    of = _SPECTRA[node.name, node.position]

    def lift(slot: Slot, matrices: Array) -> Array:
        is_complex = jnp.iscomplexobj(matrices)
        if node.name == "eigh" and node.inputs[0].name != "div":  # not symmetrised: one triangle
            half = jnp.tril(matrices, -1) if node.params["lower"] else jnp.triu(matrices, 1)
            matrices = half + jnp.conj(half).mT + jnp.triu(jnp.tril(matrices))
        u = jnp.stack([matrices.real, matrices.imag], -1) if is_complex else matrices
        return result(slot.fill(u, node.shape, lambda weights: Ranked(weights, of, is_complex)))

    return Atom("ranked", node.inputs, lift)
