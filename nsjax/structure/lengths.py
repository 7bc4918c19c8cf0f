"""The former name of `atoms.lengths`."""

from nsjax.structure.atoms import lengths
from nsjax.structure.curvature import Effect, assuming
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom

is_root = lengths.is_root


def norm(node: Node, effect: Effect) -> Atom | None:
    return lengths.norm(node, assuming(effect))
