"""Which of two points is better."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Merit(NamedTuple):
    """What a comparison needs to know of a point.

    Attributes:
        value: The objective.
        violation: The largest violation, or zero if it counts as none.
        credit: How much higher than another it may be, for having a certificate.
    """

    value: Array
    violation: Array
    credit: Array | float = 0.0


def is_better(new: Merit, old: Merit) -> Array:
    """Feasibility counts first, and then the value. NaN is worst, and a tie goes to `new`."""
    is_lower = (new.value - new.credit <= old.value - old.credit) | jnp.isnan(old.value)
    is_nearer = (new.violation <= old.violation) | jnp.isnan(old.violation)
    return jnp.where((new.violation == 0) & (old.violation == 0), is_lower, is_nearer)
