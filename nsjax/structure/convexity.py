"""What the values of the weights say about the kinks, which a reading takes to be convex."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import trace
from nsjax.core.layout import Shaped
from nsjax.core.precision import most_digits
from nsjax.runtime.interpreter.evaluator import evaluate
from nsjax.structure.curvature import Effect
from nsjax.structure.graph import Node, graph_of
from nsjax.structure.lifted import lift, read_model
from nsjax.structure.model import Model
from nsjax.structure.reading import Reading
from nsjax.structure.tape import Atom, Proviso, Tape


def is_certainly_convex(model: Model, like: Shaped) -> bool:
    """Whether all kinks are read, and are convex for every value of the model's traced leaves.

    The concrete leaves count with the values that they have. It says nothing of the smooth part.
    """
    found: list[Reading] = []
    jax.eval_shape(lambda: found.append(read_model(model, like, by_values=True)))
    (reading,) = found
    provisos = {node: atom.proviso for node, atom in reading.atoms.items() if atom.kind}
    if reading.leftovers or any(Effect.ASSUMED in reading.context.effects[x] for x in provisos):
        return False
    doubtful = [node for node, proviso in provisos.items() if proviso is not Proviso.NONE]
    if not all(node in reading.outer and provisos[node] is Proviso.WEIGHTS for node in doubtful):
        return False
    return not doubtful or _has_convex_hinges(model._replace(bounds=None), like)


def _has_convex_hinges(model: Model, like: Shaped) -> bool:
    """Whether the weights of the objective's hinges are concrete, and none is negative."""

    def ordered(_: Array) -> Array:
        lifted = lift(*model, like)
        return jnp.all(lifted.low <= lifted.high)

    _, ((result,),) = graph_of([trace(ordered, like)], like)
    return result.static is not None and bool(np.all(result.static))


def concave_atoms(model: Model, x: Array) -> dict[Node, Atom]:
    """The atoms that the concrete weights make concave, in the objective or the constraints.

    A new variable lies above the kink that it stands for. So its rise must lower nothing at x.
    """
    atoms: dict[Node, Atom] = {}

    def verdicts(model: Model, x: Array) -> list[Array]:
        reading = read_model(model, x)
        atoms.update(
            (node, atom)
            for node, atom in reversed(reading.atoms.items())
            if atom.kind and atom.proviso is not Proviso.LOSS
        )

        def totals(bumps: list[Array]) -> tuple[Array, list[Any]]:
            operands: list[Any] = [None] * len(atoms)

            def bumped(place: int, atom: Atom, _: Tape, *values: Any) -> Array:
                operands[place] = values
                return atom.lift(Tape(), *values) + bumps[place]

            changed = {
                node: atom._replace(lift=functools.partial(bumped, place, atom))
                for place, (node, atom) in enumerate(atoms.items())
            }
            results = dataclasses.replace(reading, atoms=reading.atoms | changed).evaluate(
                x, Tape()
            )
            sums = map(jnp.sum, results[: 1 + (model.constraints is not None)])
            return jnp.stack([total.astype(x.dtype) for total in sums]), operands

        zeros = [jnp.zeros(node.shape, node.aval.dtype) for node in atoms]
        weights, operands = jax.jacrev(totals, has_aux=True)(zeros)
        return list(map(_has_negative_weight, atoms.values(), operands, weights))

    found = evaluate(jax.make_jaxpr(verdicts)(model, x), *jax.tree.leaves(model), x)
    return {node: atoms[node] for node, is_concave in zip(atoms, found, strict=True) if is_concave}


def _has_negative_weight(atom: Atom, operands: tuple[Any, ...], weights: Array) -> Array:
    """Whether a new variable of the atom lowers its sum, with some row of these weights."""
    atom.lift(tape := Tape(), *operands)
    extra = jnp.concatenate([jnp.zeros(0, weights.dtype), *map(jnp.ravel, tape.variables)])
    pull = jax.vjp(lambda extra: atom.lift(Tape(extra), *operands).astype(weights.dtype), extra)[1]
    (slopes,) = jax.vmap(pull)(weights)
    rounding = most_digits(float(jnp.finfo(slopes.dtype).eps))
    return jnp.any(slopes < -rounding * jnp.max(jnp.abs(slopes), -1, keepdims=True, initial=0))
