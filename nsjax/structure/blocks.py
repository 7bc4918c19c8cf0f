"""The symmetries that reduce a prox to a smaller one.

A function may be a sum over blocks of variables, may see each block only through its length, or may
see a matrix only through its singular values.
"""

import dataclasses
import functools
import math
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
from nsjax.structure.counts import counted, numerical_rank
from nsjax.structure.curvature import is_linear
from nsjax.structure.dependence import Dependence, dependence, marks
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of
from nsjax.structure.picks import AffineGraph, affine_map

# A function of singular values with one of these operations depends on their order.
_POSITIONAL = frozenset({"dot_general", "dynamic_slice", "gather", "slice"})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Partition:
    """The block of each variable."""

    labels: np.ndarray

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The first variable of each block."""
        first = np.zeros(self.labels.max() + 1, int)
        first[self.labels[::-1]] = np.arange(len(self.labels))[::-1]
        return first

    @functools.cached_property
    def _grid(self) -> tuple[int, int, int] | None:
        """A shape for the variables, if there is one in which the middle axis holds each block."""
        size, count = len(self.labels), len(self.first)
        after = int(np.argmax(self.labels[1:] == 0)) + 1 if size > count else 1
        if size % count or count % after:
            return None
        shape = count // after, size // count, after
        is_grid = np.all(self.labels.reshape(shape) == np.arange(count).reshape(-1, 1, after))
        return shape if is_grid else None

    def totals(self, x: Array) -> Array:
        """The sum over each block."""
        if self._grid is None:
            return jax.ops.segment_sum(x, self.labels, len(self.first))
        return x.reshape(self._grid).sum(1).ravel()

    def spread(self, values: Array) -> Array:
        """Each block's value at each of its variables."""
        if self._grid is None:
            return values[self.labels]
        return jnp.broadcast_to(values.reshape(-1, 1, self._grid[2]), self._grid).ravel()

    def agrees(self, program: Program, trial: Trial) -> bool:
        """Two points may swap some of their blocks."""
        x, other = trial.x, trial.other
        here, there = trial.run(program, x), trial.run(program, other)
        for is_swapped in trial.halves(self.labels):
            mixed = [np.where(is_swapped, *pair) for pair in ((x, other), (other, x))]
            if not trial.adds_up(here, [-there, *(trial.run(program, point) for point in mixed)]):
                return False
        return True


def _lengths_agree(reading: tuple[Partition, Program], program: Program, trial: Trial) -> bool:
    (blocks, reduced), x, there = reading, trial.x, trial.run(program, trial.other)
    signed = np.sign(x[blocks.first]) * np.sqrt(np.bincount(blocks.labels, x * x))
    parts = [there, -there, trial.run(reduced, signed.astype(x.dtype))]
    return trial.adds_up(trial.run(program, x), parts)


@audited(_lengths_agree)
def of_lengths(program: Program, like: Shaped) -> tuple[Partition, Program] | None:
    """Blocks, and the program as a function of their lengths. A lone variable keeps its sign."""
    graph = AffineGraph(program, like)
    blocks = Partition(_components(graph.variable, [graph.output])[0])
    owners: dict[Node, np.ndarray] = {}

    def visit(node: Node) -> Sequence[Node]:
        if node not in graph.affine and (found := _entries_of(node, graph, blocks)) is not None:
            owners[node] = found
        return () if node in owners else node.moving

    rest = [node for node in ancestors([graph.output], visit) if node not in owners]
    found = dependence(graph.variable, rest).get(graph.output) if graph.variable in rest else None
    seen = [] if found is None else found.sets[found.labels.ravel()].indices
    if not owners or np.any(np.bincount(blocks.labels)[blocks.labels[seen]] > 1):
        return None

    def on_axes(sizes: Array) -> Array:
        return jnp.zeros(like.shape, like.dtype).at[blocks.first].set(sizes, unique_indices=True)

    ones = jnp.ones(len(blocks.first), like.dtype)
    units = dict(zip(owners, map(graph.at(on_axes(ones)), owners), strict=True))

    def reduced(sizes: Array) -> Array:
        known = graph.constants | ({graph.variable: on_axes(sizes)} if found else {})
        for node, entries in owners.items():
            is_in_order = np.array_equal(entries, np.arange(len(sizes)))
            # All the node's vectors have one factor, which its first entry shows.
            unit, count = units[node].ravel()[0], np.count_nonzero(entries == 0)
            own = jnp.abs(sizes) if lengths.vectors(node) or not node.is_real else sizes**2
            own = own if is_in_order else jax.ops.segment_sum(own, entries, node.aval.size)
            own = own.reshape(node.shape)
            known[node] = (
                (unit / count * own).astype(unit.dtype) if node.is_real else (own != 0) == unit
            )
        return evaluate([graph.output], known)[0]

    return blocks, trace(reduced, ones)


def _entries_of(node: Node, graph: AffineGraph, blocks: Partition) -> np.ndarray | None:
    """The entry that holds each block, or -1, if they are lengths, squares or tests for zero."""
    found = lengths.vectors(node) or (lengths.squares(node) if node.is_real else None)
    count = counted(node) if node.aval.dtype == bool else None
    if count and count.cutoff is None:
        found = lengths.Squares(count.operands, count.vectors)
    if not found or any(x.varies and x not in graph.affine for x in found.operands):
        return None

    def roots(x: Array) -> Array:
        return found.roots(dict(zip(found.operands, map(graph.at(x), found.operands), strict=True)))

    picks = affine_map(roots, graph.like)[1]
    if picks is None or picks.is_shifted or not picks.is_selection:
        return None
    entries = np.full(len(blocks.labels), -1)
    entries[picks.first.ravel()] = np.arange(picks.first.size) // picks.first.shape[-1]
    of_blocks = entries[blocks.first]
    return of_blocks if np.array_equal(entries, of_blocks[blocks.labels]) else None


def _components(
    variable: Node, outputs: Sequence[Node]
) -> tuple[np.ndarray, dict[Node, Dependence]]:
    """Variables share a block if they meet in a nonlinear entry, or in one of a later output."""
    nodes, size = [node for node in ancestors(outputs) if node.varies], variable.aval.size
    found, meetings = dependence(variable, nodes), []
    for node in nodes[1:]:
        if node in outputs[1:] or not is_linear(dataclasses.replace(node, rounds=False)):
            labels, sets = (node not in outputs[1:] and products_of(node, found)) or found[node]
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


def is_inner_product(node: Node) -> bool:
    """Whether the node is the inner product of two vectors."""
    is_of_vectors = all(len(x.shape) == 1 for x in node.inputs)
    return node.name == "dot_general" and not node.shape and is_of_vectors


def products_of(node: Node, found: dict[Node, Dependence]) -> Dependence | None:
    """The dependence of each term of an inner product of two vectors, before they are added."""
    if not is_inner_product(node):
        return None
    a, b = (found[x].sets[found[x].labels] for x in (node.moving[0], node.moving[-1]))
    return Dependence(np.arange(a.shape[0]), a + b)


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
    """The variable at each entry of a matrix, or of a stack. Every variable has one place."""

    indices: np.ndarray

    def matrix(self, x: Array) -> Array:
        return x.reshape(self.indices.shape) if self._is_in_order else x[self.indices]

    def flat(self, matrices: Array) -> Array:
        """The way back. Leading axes are kept."""
        rows = matrices.reshape(*matrices.shape[: -self.indices.ndim], -1)
        return rows if self._is_in_order else rows[..., np.argsort(self.indices.ravel())]

    @property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.indices.ravel(), np.arange(self.indices.size))


def _spectrum_agrees(reading: tuple[Places, Program], program: Program, trial: Trial) -> bool:
    values = np.linalg.svd(trial.x[reading[0].indices], compute_uv=False)
    there = trial.run(program, trial.other)
    return trial.adds_up(
        trial.run(program, trial.x), [there, -there, trial.run(reading[1], values.ravel())]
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
    ranks = set(filter(numerical_rank, graph.nodes))
    rest = ancestors([graph.output], lambda x: () if x in spectra or x in ranks else x.moving)
    if len(matrices := set(spectra.values())) != 1 or graph.variable in rest:
        return None
    picks = graph.picks(*matrices)
    if picks is None or picks.is_shifted or picks.factor not in (1, -1) or not picks.is_selection:
        return None
    if picks.first.size < like.size:
        return None

    shape = next(iter(spectra)).shape

    def reduced(values: Array) -> Array:
        values = jnp.abs(values).reshape(shape)
        if any(node.name in _POSITIONAL for node in rest):
            values = -jnp.sort(-values)
        given = {node: values.astype(node.aval.dtype) for node in spectra}
        return evaluate([graph.output], graph.constants | given | dict.fromkeys(ranks, values > 0))[
            0
        ]

    return Places(picks.first), trace(reduced, jnp.zeros(math.prod(shape), like.dtype))
