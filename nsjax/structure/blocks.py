"""The symmetries that reduce a prox to a smaller one.

A function may be a sum over blocks of variables, may see each block only through its length, or may
see a matrix only through its singular values.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.atoms import lengths
from nsjax.structure.atoms.ranks import Of, ranked
from nsjax.structure.audit import Trial, audited
from nsjax.structure.curvature import is_linear
from nsjax.structure.dependence import Dependence, dependence, marks
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of
from nsjax.structure.picks import AffineGraph, affine_map

# A function of singular values with one of these operations depends on their order.
_POSITIONAL = frozenset({"dot_general", "dynamic_slice", "gather", "slice"})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """The block of each variable, and whether f sees every larger block only through its length."""

    labels: np.ndarray
    is_radial: bool = False

    def agrees(self, program: Program, trial: Trial) -> bool:
        """Two points may swap some of their blocks, and a radial block may turn onto an axis."""
        x, other, labels = trial.x, trial.other, self.labels
        here, there = trial.run(program, x), trial.run(program, other)
        for is_swapped in trial.halves(labels):
            mixed = [np.where(is_swapped, *pair) for pair in ((x, other), (other, x))]
            if not trial.adds_up(here, [-there, *(trial.run(program, point) for point in mixed)]):
                return False
        if not self.is_radial or labels.max() + 1 == len(labels):
            return True
        turned, first = np.zeros_like(x), np.unique(labels, return_index=True)[1]
        turned[first] = np.sign(x[first]) * np.sqrt(np.bincount(labels, x * x))
        return trial.adds_up(here, [there, -there, trial.run(program, turned)])


@audited(Partition.agrees)
def partition_of(program: Program, like: Shaped) -> Partition:
    """The finest blocks that can be read from a scalar program of a vector."""
    graph = AffineGraph(program, like)
    labels = _components(graph.variable, [graph.output])[0]
    return Partition(labels, labels.max() + 1 == len(labels) or _is_radial(graph, labels))


def _components(
    variable: Node, outputs: Sequence[Node]
) -> tuple[np.ndarray, dict[Node, Dependence]]:
    """Variables share a block if they meet in a nonlinear entry, or in one of a later output."""
    nodes, size = [node for node in ancestors(outputs) if node.varies], variable.aval.size
    found, meetings = dependence(variable, nodes), []
    for node in nodes[1:]:
        if node in outputs[1:] or not is_linear(dataclasses.replace(node, rounds=False)):
            labels, sets = (node not in outputs[1:] and _of_products(node, found)) or found[node]
            joins = np.bincount(labels.ravel(), minlength=sets.shape[0]) * (
                np.diff(sets.indptr) > 1
            )
            meetings += [sets[np.flatnonzero(joins)]] if joins.any() else []
    if not meetings:
        return np.arange(size), found
    rows = sparse.vstack(meetings, format="csr")
    leaders = np.repeat(rows.indices[rows.indptr[:-1]], np.diff(rows.indptr))
    links = marks(leaders, rows.indices, size, size)
    return csgraph.connected_components(links, directed=False)[1], found


def _of_products(node: Node, found: dict[Node, Dependence]) -> Dependence | None:
    """The dependence of each term of an inner product of two vectors, before they are added."""
    if node.name != "dot_general" or node.shape or any(len(x.shape) != 1 for x in node.inputs):
        return None
    a, b = (found[x].sets[found[x].labels] for x in (node.moving[0], node.moving[-1]))
    return Dependence(np.arange(a.shape[0]), a + b)


def _is_radial(graph: AffineGraph, labels: np.ndarray) -> bool:
    """Whether the variables of larger blocks appear only in sums of squares of whole blocks."""
    first = np.unique(labels, return_index=True)[1]

    def sums_whole_blocks(node: Node) -> bool:
        found = lengths.vectors(node) or (node.is_real and lengths.squares(node))
        if not found or any(x.varies and x not in graph.affine for x in found.operands):
            return False

        def roots(x: Array) -> Array:
            return found.roots(dict(zip(found.operands, map(graph.at(x), found.operands))))  # noqa: B905

        picks = affine_map(roots, graph.like)[1]
        if picks is None or picks.is_shifted or not picks.is_selection:
            return False
        rows = np.full(len(labels), -1)
        rows[picks.first.ravel()] = np.arange(picks.first.size) // picks.first.shape[-1]
        return np.array_equal(rows, rows[first[labels]])

    whole: set[Node] = set()

    def visit(node: Node) -> Sequence[Node]:
        if node not in graph.affine and sums_whole_blocks(node):
            whole.add(node)
        return () if node in whole else node.moving

    rest = [node for node in ancestors([graph.output], visit) if node not in whole]
    found = dependence(graph.variable, rest).get(graph.output)
    seen = [] if found is None else found.sets[found.labels.ravel()].indices
    return bool(np.all(np.bincount(labels)[labels[seen]] == 1))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Owners:
    """The block of each variable, and the different block of each constraint."""

    partition: Partition
    blocks: np.ndarray

    def agrees(self, programs: tuple[Program, Program], trial: Trial) -> bool:
        here = trial.run(programs[1], trial.x)
        for is_kept in trial.halves(self.partition.labels):
            mixed = trial.run(programs[1], np.where(is_kept, trial.x, trial.other))
            stays = np.isin(self.blocks, self.partition.labels[is_kept])
            if not trial.are_close(mixed[stays], here[stays]):
                return False
        return self.partition.agrees(programs[0], trial)


@audited(_Owners.agrees)
def _owners(programs: tuple[Program, Program], like: Shaped) -> _Owners | None:
    variable, ((objective,), (constraints,)) = graph_of(programs, like)
    labels, found = _components(variable, [objective, constraints])
    if not constraints.varies:
        return None
    rows = found[constraints].sets[found[constraints].labels]
    if not np.diff(rows.indptr).all():
        return None
    blocks = labels[rows.indices[rows.indptr[:-1]]]
    return _Owners(Partition(labels), blocks) if len(np.unique(blocks)) == len(blocks) else None


def are_apart(objective: Program, constraints: Program, like: Shaped) -> bool:
    """Whether each constraint has a block of the objective and the constraints to itself."""
    return _owners((objective, constraints), like) is not None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """The variable at each entry of a matrix. Every variable has one place."""

    indices: np.ndarray

    def matrix(self, x: Array) -> Array:
        return x.reshape(self.indices.shape) if self._is_in_order else x[self.indices]

    def flat(self, matrices: Array) -> Array:
        """The way back. Leading axes are kept."""
        rows = matrices.reshape(*matrices.shape[:-2], -1)
        return rows if self._is_in_order else rows[..., np.argsort(self.indices.ravel())]

    @property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.indices.ravel(), np.arange(self.indices.size))


def _spectrum_agrees(reading: tuple[Places, Program], program: Program, trial: Trial) -> bool:
    values = np.linalg.svd(trial.x[reading[0].indices], compute_uv=False)
    there = trial.run(program, trial.other)
    return trial.adds_up(
        trial.run(program, trial.x), [there, -there, trial.run(reading[1], values)]
    )


@audited(_spectrum_agrees)
def of_singular_values(program: Program, like: Shaped) -> tuple[Places, Program] | None:
    """A matrix of all variables, and the program as a function of its singular values alone."""
    graph = AffineGraph(program, like)
    spectra = {
        node: found.source
        for node in graph.nodes
        if node.name == "svd" and (found := ranked(node)) and found.of is Of.SINGULAR_VALUES
    }
    rest = ancestors([graph.output], lambda node: () if node in spectra else node.moving)
    if len(matrices := set(spectra.values())) != 1 or graph.variable in rest:
        return None
    picks = graph.picks(*matrices)
    if picks is None or picks.is_shifted or picks.factor not in (1, -1) or not picks.is_selection:
        return None
    if picks.first.ndim != 2 or picks.first.size < like.size:
        return None

    def reduced(values: Array) -> Array:
        values = jnp.abs(values)
        if any(node.name in _POSITIONAL for node in rest):
            values = -jnp.sort(-values)
        given = {node: values.astype(node.aval.dtype) for node in spectra}
        return evaluate([graph.output], graph.constants | given)[0]

    return Places(picks.first), trace(reduced, jnp.zeros(min(picks.first.shape), like.dtype))
