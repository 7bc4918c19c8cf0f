"""Whether a lifted form is exact whatever values its traced parameters take."""

import jax
import jax.numpy as jnp
import numpy as np

from nsjax.calculus.program import trace
from nsjax.core.layout import Shaped
from nsjax.structure.curvature import Effect
from nsjax.structure.graph import graph_of
from nsjax.structure.lifted import lift, read_model
from nsjax.structure.model import Model
from nsjax.structure.reading import Reading
from nsjax.structure.tape import Proviso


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

    def ordered(_: jax.Array) -> jax.Array:
        lifted = lift(*model, like)
        return jnp.all(lifted.low <= lifted.high)

    _, ((result,),) = graph_of([trace(ordered, like)], like)
    return result.static is not None and bool(np.all(result.static))
