"""The former name of `atoms.piecewise`."""

from collections.abc import Mapping

from nsjax.structure import atoms
from nsjax.structure.atoms import table  # noqa: F401
from nsjax.structure.curvature import Context, Effect
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom


def piecewise(node: Node, effects: Mapping[Node, Effect]) -> Atom | None:
    return atoms.piecewise.piecewise(node, Context(effects))
