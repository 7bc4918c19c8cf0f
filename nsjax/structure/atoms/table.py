"""The one table of atoms. The first reader that accepts a node is used."""

from collections.abc import Callable

from nsjax.structure.atoms import lengths, maxima, piecewise, segments, smooth, sorts, spectra
from nsjax.structure.curvature import Context
from nsjax.structure.graph import Node
from nsjax.structure.tape import Atom

READERS: tuple[Callable[[Node, Context], Atom | None], ...] = (
    maxima.without_kink,
    lengths.squared_norm,
    smooth.weighted_logarithm,
    smooth.relative_entropy,
    spectra.spectral_function,
    spectra.smooth_trace,
    sorts.order_statistic,
    sorts.centre,
    piecewise.interpolation,
    piecewise.piecewise,
    lengths.norm,
    segments.segment_norm,
    segments.segment_maximum,
    maxima.maximum,
)


def atom_at(node: Node, context: Context) -> Atom | None:
    """The atom that ends at the node, if there is one."""
    if node.eqn is None:
        return None
    return next(filter(None, (reader(node, context) for reader in READERS)), None)
