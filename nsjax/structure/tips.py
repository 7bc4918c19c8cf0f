"""The Euclidean norms of a program, for a finish that holds some of them at their tips."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program
from nsjax.structure.atoms import lengths
from nsjax.structure.curvature import Effect, assuming
from nsjax.structure.graph import ancestors, evaluate, graph_of


class Tips(NamedTuple):
    """Which entries of an array of norms to cut out, and the values that stand in for them."""

    chosen: Array
    values: Array


def norms_at(
    program: Program, x: Array, tips: Sequence[Tips] | None = None
) -> tuple[Array, list[Array]]:
    """A program's one result, with any `tips` cut out, and the vectors whose norms it takes.

    A root with a constant under it may have no tip, and is left as it is.
    """
    variable, ((output,),) = graph_of([program], x)
    context, known, found = assuming(Effect.RAISES), {variable: x}, []
    squared = {
        node: atom.operands
        for node in ancestors([output])
        if node.varies and node.eqn and (atom := lengths.squared_norm(node, context))
    }
    for node in ancestors([output], lambda node: squared.get(node, node.moving)):
        if node in squared:
            (known[node],) = evaluate(squared[node], known)
        elif (vectors := lengths.vectors(node)) and all(x.varies for x in vectors.operands):
            evaluate(vectors.operands, known)
            found.append(vectors.roots(known).astype(node.aval.dtype))
            if tips is not None:
                chosen, values = tips[len(found) - 1]
                pairs = zip(node.inputs, evaluate(node.inputs, known), strict=True)
                away = (jnp.where(chosen, 1, value) if n.varies else value for n, value in pairs)
                known[node] = jnp.where(chosen, values, node.apply(*away))
    return jnp.asarray(evaluate([output], known)[0]), found
