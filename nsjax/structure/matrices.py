"""What the matrices of a program show of the cost of a factorisation, before anything is lifted."""

import math

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from nsjax.core.layout import Shaped
from nsjax.structure.graph import Node, ancestors, graph_of
from nsjax.structure.model import Model

# With fewer columns than this, even a dense factor is quick.
_FEWEST_COLUMNS = 2000
# Rows and columns with fewer entries than this are eliminated with little fill.
_CORE_DEGREE = 8
# Minimum degree puts a row or a column last if it has this many roots of the order in entries.
DENSE_DEGREE = 10
_MOST_PEELS = 10


def least_work(model: Model, like: Shaped) -> float:
    """The operations that the costliest fixed matrix adds to a Newton step. It errs downward."""
    if like.size < _FEWEST_COLUMNS:
        return 0
    programs = [program for program in model[:3] if program is not None]
    found = [0.0]

    def study(programs: list) -> None:
        nodes = ancestors([node for outputs in graph_of(programs, like)[1] for node in outputs])
        found.extend(_work(node) for node in nodes if len(node.moving) == 1)

    jax.eval_shape(study, programs)
    return max(found)


def _work(node: Node) -> float:
    if node.name not in ("dot_general", "bcoo_dot_general"):
        return 0
    contracted, batch = node.params["dimension_numbers"]
    if batch[0] or math.prod(node.moving[0].shape) < _FEWEST_COLUMNS:
        return 0
    if node.name == "dot_general":
        side = int(node.inputs[0].varies)
        shape = node.inputs[side].shape
        columns = math.prod(shape[axis] for axis in contracted[side])
        rows = math.prod(shape) // max(columns, 1)
        return rows * columns * min(rows, columns) * (columns >= _FEWEST_COLUMNS)
    places, shape = node.inputs[1].static, node.params["lhs_spinfo"].shape
    if places is None or places.ndim != 2 or places.shape[1] != 2 or len(shape) != 2:
        return 0
    rows, columns = places[np.all((places >= 0) & (places < shape), 1)].T
    return _work_on_core(rows, columns, shape)


def _work_on_core(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> float:
    """That of a band around the part of a pattern in which every line has many entries.

    Such a core has no small separator unless it has a narrow band, so it fills whatever the order.
    """
    order, columns = sum(shape), columns + shape[0]
    for _ in range(_MOST_PEELS):
        degrees = np.bincount(rows, minlength=order) + np.bincount(columns, minlength=order)
        stays = (degrees >= _CORE_DEGREE) & (degrees < DENSE_DEGREE * order**0.5)
        if (kept := stays[rows] & stays[columns]).all():
            break
        rows, columns = rows[kept], columns[kept]
    if not len(rows):
        return 0
    graph = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (order, order))
    turns = np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
    width = float(np.median(np.abs(turns[rows] - turns[columns])))
    return min(len(np.unique(side)) for side in (rows, columns)) * width**2
