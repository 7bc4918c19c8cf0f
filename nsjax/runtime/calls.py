"""What the runtime's own call primitives share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.interpreters import ad


def jvp_of(implementation: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive that is differentiated as the function that implements it."""

    def rule(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

        def restricted(rows: dict[int, Any]) -> Any:
            return implementation(*(rows.get(i, x) for i, x in enumerate(operands)), **params)

        return jax.jvp(restricted, ({i: operands[i] for i in moving},), (moving,))

    return rule
