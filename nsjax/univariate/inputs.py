"""Checks of the arguments that only functions of one variable take."""

import math
from typing import Any

from nsjax.core.inputs import as_scalar, is_traced


def as_ends(pair: Any, name: str) -> tuple[Any, Any]:
    """Two numbers, in one precision. A Python number takes the precision of the other."""
    if not hasattr(pair, "__len__") or len(pair) != 2 or any(end is None for end in pair):
        raise ValueError(f"{name} must be a pair of numbers (lower, upper), not {pair!r}.")
    lower, upper = (as_scalar(end, f"Each of {name}") for end in pair)
    typed = [
        end.dtype for end, raw in zip((lower, upper), pair, strict=True) if hasattr(raw, "dtype")
    ]
    dtype = max(typed or [lower.dtype], key=lambda dtype: dtype.itemsize)
    return lower.astype(dtype), upper.astype(dtype)


def as_interval(bounds: Any, remedy: str = "") -> tuple[Any, Any]:
    """The ends of a finite interval. `remedy` is for ends that are infinite."""
    lower, upper = as_ends(bounds, "bounds")
    if not is_traced((lower, upper)) and not -math.inf < float(lower) <= float(upper) < math.inf:
        raise ValueError(
            f"bounds must be finite and not crossed, but are ({lower}, {upper}). {remedy}".strip()
        )
    return lower, upper
