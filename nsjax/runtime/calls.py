"""How to evaluate an equation, and how to open one that holds a jaxpr, in any version of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.interpreters import ad

# Calls that only wrap a body, and the parameter that holds it.
PLAIN_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "composite": "jaxpr",
    "custom_vmap_call": "call",
    "call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}


def bind(eqn: JaxprEqn, *inputs: Any) -> list[Any]:
    """Evaluate an equation on arrays, forwarding its parameters unread."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def body_of(eqn: JaxprEqn) -> Any:
    """The jaxpr that a plain call or a custom derivative rule wraps."""
    return eqn.params[PLAIN_CALLS.get(eqn.primitive.name, "call_jaxpr")]


def equations_in(jaxpr: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, open or closed, at any depth."""
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield eqn
        for body in jaxprs_in_params(eqn.params):
            yield from equations_in(body)


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    consts, carry, _ = eqn.params["ft_in"].unpack()
    return len(consts), len(carry)


def jvp_of(implementation: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive that is differentiated as the function that implements it."""

    def rule(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

        def restricted(rows: dict[int, Any]) -> Any:
            return implementation(*(rows.get(i, x) for i, x in enumerate(operands)), **params)

        return jax.jvp(restricted, ({i: operands[i] for i in moving},), (moving,))

    return rule
