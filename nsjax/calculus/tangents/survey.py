"""What the rules must know about a program before it runs."""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.tangents.dual import is_inexact
from nsjax.calculus.walker import body_of

POLYNOMIAL = frozenset({"mul", "square", "integer_pow"})
LINEAR = frozenset({"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex"})
PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})

# Elementwise operations whose value or derivative can be infinite or NaN at a finite point.
SINGULAR = (primitives.SMOOTH_ELEMENTWISE | primitives.ROOTS) - (
    POLYNOMIAL | LINEAR | {"sin", "cos", "tanh", "logistic", "atan", "erf", "erfc"}
)

# Functions of jax.nn that are written with `where` and known not to jump.
CONTINUOUS = frozenset({"celu", "elu", "hard_tanh", "leaky_relu", "selu", "sparse_plus"})
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep


class Survey(NamedTuple):
    """Facts about a program. Equations are named by their `id`.

    Attributes:
        under_root: The equations whose germ may reach a root.
        under_select: The equations whose result a `where` may discard.
        may_discard_nan: Whether some branch that is not taken might be infinite or NaN.
    """

    under_root: frozenset[int]
    under_select: frozenset[int]
    may_discard_nan: bool


def survey(jaxpr: Any, outputs_under_root: bool = False) -> Survey:
    """Survey a jaxpr, open or closed."""
    under_root = _upstream(jaxpr, _is_root, _passes_germ, outputs_under_root)
    under_select = _upstream(jaxpr, _is_select, lambda eqn: True, False)
    singular = any(map(is_singular, equations(jaxpr)))
    return Survey(under_root, under_select, singular or bool(under_select))


def equations(jaxpr: Any, into_rules: bool = True) -> Iterator[JaxprEqn]:
    """All equations at any depth, or only those outside functions with a custom rule."""
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield eqn
        if into_rules or eqn.primitive.name not in _CUSTOM_RULES:
            for body in jaxprs_in_params(eqn.params):
                yield from equations(body, into_rules)


def names_in(jaxpr: Any, into_rules: bool = True) -> set[str]:
    """The primitives that a jaxpr uses."""
    return {eqn.primitive.name for eqn in equations(jaxpr, into_rules)}


def is_singular(eqn: JaxprEqn) -> bool:
    """Whether the equation can make a value or a derivative that is not finite."""
    if eqn.primitive.name == "integer_pow":
        return eqn.params["y"] < 0
    if eqn.primitive.name == "div" and isinstance(eqn.invars[1], Literal):
        return False
    return eqn.primitive.name in SINGULAR


def origin(body: Any) -> tuple[str, bool]:
    """The name of the function that was traced, and whether it is one of JAX's own."""
    name, _, place = (getattr(body, "jaxpr", body).debug_info.func_src_info or "").partition(" at ")
    return name, place.startswith(_JAX_SOURCE)


def is_transparent(eqn: JaxprEqn) -> bool:
    """Whether this is a call that means no more than its body does."""
    kind = eqn.primitive.name
    if kind not in primitives.CALLS or kind in ("remat2", "checkpoint", "call_hi_primitive"):
        return False
    name, is_jax = origin(body_of(eqn))
    if kind in _CUSTOM_RULES:
        return name in (("relu", "relu6") if is_jax else ("nsjax_guarded", "nsjax_clarke"))
    return not (is_jax and (name == "hypot" or name in CONTINUOUS))


def product_cost(jaxpr: Any) -> int:
    """A lower estimate of the multiplications in matrix products and convolutions."""
    sizes = (
        [math.prod(atom.aval.shape) for atom in (*eqn.invars, *eqn.outvars)]  # type: ignore[attr-defined]
        for eqn in equations(jaxpr)
        if eqn.primitive.name in PRODUCTS
    )
    return sum(max(*three, math.isqrt(math.prod(three))) for three in sizes)


def _is_root(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "pow":
        exponent = eqn.invars[1]
        return not (isinstance(exponent, Literal) and np.all(exponent.val >= 1))
    return eqn.primitive.name in ("sqrt", "cbrt")


def _is_select(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "select_n" and is_inexact(eqn.outvars[0].aval)


def _passes_germ(eqn: JaxprEqn) -> bool:
    """A power or a product starts a germ afresh, so the cost stays next to the root."""
    if eqn.primitive.name == "mul":
        return eqn.invars[0] is not eqn.invars[1]
    if eqn.primitive.name == "dot_general":
        (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
        ranks = [len(atom.aval.shape) for atom in eqn.invars]  # type: ignore[attr-defined]
        return min(ranks) == len(contracted) + len(batch)
    return eqn.primitive.name not in ("square", "integer_pow", "conv_general_dilated")


def _upstream(
    jaxpr: Any,
    starts: Callable[[JaxprEqn], bool],
    passes: Callable[[JaxprEqn], bool],
    from_outputs: bool,
) -> frozenset[int]:
    """The equations that feed one that `starts`, through equations that `passes` accepts."""
    found: set[int] = set()

    def visit(jaxpr: Any, outputs: list[bool]) -> list[bool]:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        wanted = {id(atom) for atom, want in zip(jaxpr.outvars, outputs, strict=True) if want}
        for eqn in reversed(jaxpr.eqns):
            results = [id(var) in wanted for var in eqn.outvars]
            bodies = list(jaxprs_in_params(eqn.params))
            if eqn.primitive.name in primitives.CALLS and len(bodies) == 1:
                name, is_jax = origin(bodies[0])
                # The selections inside these functions hide no NaN of the caller's.
                if is_jax and (name in CONTINUOUS or name == "_var") and not any(results):
                    continue
                operands = visit(bodies[0], results)
            else:
                inside = any(starts(inner) for body in bodies for inner in equations(body))
                feeds = starts(eqn) or inside or (any(results) and passes(eqn))
                operands = [feeds] * len(eqn.invars)
                results.append(inside)
            if any(results):
                found.add(id(eqn))
            wanted.update(id(a) for a, want in zip(eqn.invars, operands, strict=False) if want)
        return [id(var) in wanted for var in jaxpr.invars]

    visit(jaxpr, [from_outputs] * len(getattr(jaxpr, "jaxpr", jaxpr).outvars))
    return frozenset(found)
