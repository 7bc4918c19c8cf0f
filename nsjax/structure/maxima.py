"""The former name of `atoms.maxima`."""

from nsjax.structure.atoms import maxima
from nsjax.structure.curvature import Effect, assuming
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom

orientation = maxima.orientation


def maximum(node: Node, effect: Effect) -> Atom | None:
    return maxima.maximum(node, assuming(effect))
