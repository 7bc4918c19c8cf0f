"""Generalised conjugate residuals in JAX, for the solves that plain refinement cannot finish."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, matvec, norm, vecmat
from nsjax.core.trees import set_row
from nsjax.linear.refinement import LENIENCE

# How many earlier directions are kept. Each takes the memory of two solutions.
_KEPT = 8


class _Pass(NamedTuple):
    found: Array
    residual: Array
    directions: Array
    effects: Array
    passes: Array


def minimise_residual(
    product: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    right: Array,
    found: Array,
    passes: Array | int,
    allowed: Array,
) -> Array:
    """As `refinement.minimise_residual`, with room for only the latest directions."""

    def improve(last: _Pass) -> _Pass:
        more = solve(last.residual * allowed)
        effect = product(more) / allowed
        overlaps = matvec(last.effects, effect)
        more = more - vecmat(overlaps, last.directions)
        effect = effect - vecmat(overlaps, last.effects)
        length = norm(effect)
        is_usable = (length > 0) & jnp.isfinite(length)
        more, effect = (jnp.where(is_usable, vector / length, 0) for vector in (more, effect))
        share = inner(effect, last.residual)
        return _Pass(
            last.found + share * more,
            last.residual - share * effect,
            *set_row((last.directions, last.effects), last.passes % _KEPT, (more, effect)),
            last.passes + 1,
        )

    def unfinished(last: _Pass) -> Array:
        level = LENIENCE ** last.passes.astype(found.dtype)
        return (last.passes < passes) & (jnp.max(jnp.abs(last.residual)) > level)

    blank = jnp.zeros((_KEPT, len(found)), found.dtype)
    start = _Pass(found, (right - product(found)) / allowed, blank, blank, jnp.int32(0))
    return lax.while_loop(unfinished, improve, start).found
