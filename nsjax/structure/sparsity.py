"""Which variables each row depends on, which pairs have curvature, and what is affine."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from nsjax.calculus.program import Program
from nsjax.core.layout import Shaped
from nsjax.structure.curvature import PRODUCTS, degree_of, is_linear, is_square
from nsjax.structure.dependence import Dependence, dependence, independent, marks
from nsjax.structure.graph import Node, ancestors, graph_of

# A Hessian with more entries than this counts as dense.
_MOST_ENTRIES = 20_000_000


class Sparsity(NamedTuple):
    """The pattern of the rows, and that of the Lagrangian's Hessian, which is None if dense."""

    rows: Dependence
    hessian: Any


class Degrees(NamedTuple):
    """The degrees of the smooth term and the rows, and the entries of the largest array and all."""

    smooth: int
    rows: int
    largest: int
    volume: int

    @property
    def is_conic(self) -> bool:
        """Whether the rows are affine and the smooth term at most quadratic."""
        return self.rows <= 1 and self.smooth <= 2


def analyse(terms: Program, like: Shaped) -> tuple[Degrees, Callable[[], Sparsity]]:
    """The degrees of a lifted problem's `terms`, and a function that finds their sparsity."""
    with jax.ensure_compile_time_eval():
        variable, ((smooth, rows),) = graph_of([terms], like)
    nodes = [node for node in ancestors([smooth, rows]) if node.varies]
    degrees: dict[Node, int] = {}
    for node in nodes:
        degrees[node] = degree_of(node, degrees)
    sizes = [node.aval.size for node in nodes]

    def find() -> Sparsity:
        found, size = dependence(variable, nodes, of_derivatives=True), variable.aval.size
        hessian = _hessian(_products(nodes, found), size)
        return Sparsity(found.get(rows) or independent(rows.shape, size), hessian)

    own = degrees.get(smooth, 0), degrees.get(rows, 0)
    return Degrees(*own, max(sizes, default=0), sum(sizes)), find


def _products(
    nodes: Sequence[Node], found: dict[Node, Dependence]
) -> Iterator[tuple[Dependence, Dependence]]:
    """Pairs of arrays whose derivatives are multiplied, entry by entry, in a second derivative."""
    for node in nodes:
        if node not in found or node.eqn is None or is_linear(node) or node.name == "select_n":
            continue
        factors = [found[x] for x in node.inputs if x in found]
        is_product = node.name in PRODUCTS and len(factors) == 2 and not is_square(node)
        is_inner = not node.shape and all(len(x.shape) == 1 for x in node.inputs)
        if is_product and (node.name == "mul" or (node.name == "dot_general" and is_inner)):
            yield factors[0], factors[1]
        else:
            yield found[node], found[node]


def _hessian(products: Iterator[tuple[Dependence, Dependence]], size: int) -> Any:
    total = sparse.csr_array((size, size), dtype=bool)
    for a, b in products:
        left, right = (labels.ravel() for labels in np.broadcast_arrays(a.labels, b.labels))
        meets = marks(left, right, a.sets.shape[0], b.sets.shape[0])
        counts = [np.diff(found.sets.indptr).astype(float) for found in (a, b)]
        if min(counts[0] @ (meets @ counts[1]), size**2) > _MOST_ENTRIES:
            return None
        total = total + a.sets.T @ (meets @ b.sets)
    return sparse.csr_array(total + total.T)
