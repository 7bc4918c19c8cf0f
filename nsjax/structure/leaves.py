"""The groups of a pytree's leaves that no term and no constraint joins to the others."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.core.layout import Shaped
from nsjax.structure.audit import Trial, audited
from nsjax.structure.graph import Node, ancestors, evaluate, graph_of
from nsjax.structure.picks import linear_inputs
from nsjax.structure.sums import pieces_of

# The objective, the constraints and the equalities. None means absent.
Programs = tuple[Program, Program | None, Program | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Some leaves, and the programs on the vector of those alone. The objective may be None too."""

    programs: tuple[Program | None, ...]
    leaves: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    places: tuple[tuple[int, int], ...] = dataclasses.field(metadata={"static": True})


def _adds_up(groups: list[Group], programs: Programs, trial: Trial) -> bool:
    parts = [trial.run(programs[0], trial.other)]
    for group in groups:
        for sign, x in ((1, trial.x), (-1, trial.other)) if group.programs[0] else ():
            own = np.concatenate([x[start:stop] for start, stop in group.places])
            parts.append(sign * trial.run(group.programs[0], own))  # type: ignore[arg-type]
    return trial.adds_up(trial.run(programs[0], trial.x), parts)


@audited(_adds_up)
def groups_of(programs: Programs, like: Shaped, sizes: tuple[int, ...]) -> list[Group] | None:
    """The groups, if there are several. The vector holds leaves of these sizes."""
    given = [program for program in programs if program is not None]
    variable, outputs = graph_of(given, like)
    results = iter(output for (output,) in outputs)
    objective = next(results)
    limits = [[] if program is None else pieces_of(next(results)) for program in programs[1:]]
    nodes = ancestors([objective, *limits[0], *limits[1]])

    uses: dict[Node, frozenset[int]] = {}
    parts = {node: node.position for node in nodes if variable in node.inputs}
    if any(node.name != "split" or tuple(node.params["sizes"]) != sizes for node in parts):
        return None
    for node in (node for node in nodes if node.varies and node is not variable):
        own = [parts[node]] if node in parts else []
        uses[node] = frozenset(own).union(*(uses.get(x, ()) for x in node.moving))

    sums = ancestors([objective], lambda node: () if node in parts else linear_inputs(node))
    terms = [node for node in sums if node.varies and (node in parts or not linear_inputs(node))]
    labels = np.arange(len(sizes))
    for node in (*terms, *limits[0], *limits[1]):
        joined = labels[list(uses.get(node, ()))]
        labels[np.isin(labels, joined)] = joined.min(initial=len(sizes))
    if not labels.any():
        return None

    def group(leaves: list[int]) -> Group:
        def is_own(node: Node) -> bool:
            return bool(uses[node] & set(leaves)) if node.varies else 0 in leaves

        def on_leaves(nodes: Sequence[Node], is_objective: bool) -> Program:
            def values(x: Array) -> Array:
                segments = jnp.split(x, ends[:-1]) if len(leaves) > 1 else [x]
                own = dict(zip(leaves, segments, strict=True))
                known: dict[Node, Any] = {n: own[i] for n, i in parts.items() if i in own}
                if is_objective:
                    return _without(objective, known, lambda node: not is_own(node))
                return jnp.concatenate(
                    [jnp.ravel(v).astype(x.dtype) for v in evaluate(nodes, known)]
                )

            return trace(values, jax.ShapeDtypeStruct((ends[-1],), like.dtype))

        ends = np.cumsum([sizes[i] for i in leaves]).tolist()
        has_terms = objective.varies and is_own(objective)
        kept = [list(filter(is_own, nodes)) for nodes in limits]
        found = (
            on_leaves((), True) if has_terms else None,
            *(on_leaves(nodes, False) if nodes else None for nodes in kept),
        )
        places = tuple((sum(sizes[:i]), sum(sizes[: i + 1])) for i in leaves)
        return Group(found, tuple(leaves), places)

    return [group(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)]


def _without(output: Node, known: dict[Node, Any], is_foreign: Callable[[Node], bool]) -> Array:
    """A sum without its foreign terms. Equal terms on other leaves then give equal programs."""

    def inputs(node: Node) -> Sequence[Node]:
        return () if node in known or is_foreign(node) else linear_inputs(node)

    nodes = ancestors([output], inputs)
    for node in filter(inputs, nodes):
        others = [x for x in node.moving if is_foreign(x)]
        rest = [x for x in node.inputs if x not in others and x.number != 0]
        if node.name == "add" and len(rest) == 1 and rest[0].shape == node.shape:
            known[node] = evaluate(rest, known)[0]
        else:
            known |= {x: jnp.zeros(x.shape, x.aval.dtype) for x in others}
            evaluate([node], known)
    return evaluate([output], known)[0]
