"""The `bounds` argument, checked and flattened."""

from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from nsjax.core.inputs import as_real, is_number_list, is_traced
from nsjax.core.layout import Layout


class Floor(NamedTuple):
    """Flat bounds whose upper side is known to be infinite, which then needs no rows.

    The type carries that knowledge in a pytree's structure, through every trace.
    """

    lower: Any
    upper: Any


def flat_bounds(bounds: tuple[Any, Any], layout: Layout) -> tuple[Any, Any]:
    """The result of `as_bounds` as two vectors."""
    lower, upper = map(layout.spread, bounds)
    limits = jax.tree.leaves(bounds[1])
    is_floor = not is_traced(limits) and all(np.all(np.asarray(x) == np.inf) for x in limits)
    return Floor(lower, upper) if is_floor else (lower, upper)


def as_bounds(bounds: Any, x: ArrayTree) -> tuple[Any, Any] | None:
    """Both bounds as trees like `x` whose leaves broadcast to those of `x`, or None."""
    if bounds is None:
        return None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise ValueError(
            "bounds must be one pair (lower, upper), each a scalar, a pytree like x or None. "
            "For a list of pairs as in SciPy, pass tuple(np.transpose(pairs))."
        )
    if getattr(x, "shape", None) == (2,) and all(map(_could_be_an_interval, bounds)):
        raise ValueError(
            f"bounds={bounds!r} could be one pair a variable, as in SciPy, but here it means "
            "(lower, upper). Pass those two as lists or arrays."
        )
    lower, upper = _side(bounds[0], x, "lower", -np.inf), _side(bounds[1], x, "upper", np.inf)
    if not is_traced((lower, upper)):
        for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
            if not np.all(np.asarray(low) <= np.asarray(high)):
                raise ValueError("bounds are crossed or NaN: lower must not exceed upper.")
    return None if bounds[0] is None and bounds[1] is None else (lower, upper)


def _could_be_an_interval(pair: Any) -> bool:
    if not isinstance(pair, tuple) or len(pair) != 2 or is_traced(pair):
        return False
    return any(end is None for end in pair) or bool(pair[0] < pair[1])


def _side(bound: Any, x: ArrayTree, side: str, default: float) -> Any:
    name = f"The {side} entry of bounds"

    def convert(limit: Any, leaf: Any) -> Any:
        if isinstance(limit, (list, tuple)):
            limit = [default if item is None else item for item in limit]
        limit = as_real(default if limit is None else limit, name)
        padded = (1,) * (leaf.ndim - limit.ndim) + limit.shape
        if len(padded) != leaf.ndim or any(
            have not in (1, want) for have, want in zip(padded, leaf.shape, strict=True)
        ):
            raise ValueError(f"{name} has shape {limit.shape}, but x has shape {leaf.shape}.")
        return limit

    def fill(limit: Any, subtree: ArrayTree) -> Any:
        return jax.tree.map(lambda leaf: convert(limit, leaf), subtree)

    if hasattr(x, "shape"):
        return convert(bound, x)
    try:
        return jax.tree.map(fill, bound, x, is_leaf=lambda b: b is None or is_number_list(b))
    except ValueError as error:
        raise ValueError(f"{name} must be a scalar, None or a pytree like x. {error}") from error
