"""What the rules must know about a program before it runs."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.tangents import signs
from nsjax.calculus.tangents.callees import CONTINUOUS, CUSTOM_RULES, is_hypot, origin
from nsjax.calculus.tangents.dual import is_inexact
from nsjax.calculus.walker import body_of, equations_of, shape_of

POLYNOMIAL = frozenset({"mul", "square", "integer_pow"})
LINEAR = frozenset({"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex"})
PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})

# Elementwise operations whose value or derivative can be infinite or NaN at a finite point.
SINGULAR = (primitives.SMOOTH_ELEMENTWISE | primitives.ROOTS) - (
    POLYNOMIAL | LINEAR | {"sin", "cos", "tanh", "logistic", "atan", "erf", "erfc"}
)


Test = Callable[[JaxprEqn], bool]


class Survey(NamedTuple):
    """Facts about a program. Equations are named by their `id`.

    Attributes:
        under_root: The equations whose germ may reach a root.
        cancelling: The roots that are not of a sum of powers, so that terms under them may cancel.
        curved: The equations under those, whose germ must be the whole second-order term.
        after_steep: The equations that may be given an infinite tangent.
        under_exponential: The equations through which a logarithm may reach an exponential.
        under_select: The equations whose result a `where` may discard.
        scalings: The products and quotients by a fixed scalar that no `where` may discard.
        may_discard_nan: Whether some branch that is not taken might be infinite or NaN.
    """

    under_root: frozenset[int]
    cancelling: frozenset[int]
    curved: frozenset[int]
    after_steep: frozenset[int]
    under_exponential: frozenset[int]
    under_select: frozenset[int]
    scalings: frozenset[int]
    may_discard_nan: bool


def survey(jaxpr: Any) -> Survey:
    """Survey a whole program, open or closed."""
    return _survey(jaxpr, under_root=False, curved=False, after_steep=False)


def survey_inside(eqn: JaxprEqn, outer: Survey, germs_cross: bool) -> Survey:
    """Survey the bodies of a loop or a branch."""
    curved, after_steep = germs_cross and id(eqn) in outer.curved, id(eqn) in outer.after_steep
    parts = [
        _survey(body, germs_cross, curved, after_steep) for body in jaxprs_in_params(eqn.params)
    ]
    merged = {
        name: frozenset().union(*(getattr(part, name) for part in parts))
        for name in Survey._fields[:-1]
    }
    return Survey(**merged, may_discard_nan=outer.may_discard_nan)


def _survey(jaxpr: Any, under_root: bool, curved: bool, after_steep: bool) -> Survey:
    every = list(equations(jaxpr))
    risks = signs.risks(jaxpr, after_steep)

    def upstream(starts: Test, passes: Test, from_outputs: bool = False) -> frozenset[int]:
        is_needed = from_outputs or any(map(starts, every))
        return _upstream(jaxpr, starts, passes, from_outputs) if is_needed else frozenset()

    whole = upstream(lambda eqn: id(eqn) in risks.other_roots, _passes_tangent, curved)
    local = upstream(lambda eqn: id(eqn) in risks.roots_of_powers, _passes_germ, under_root)
    under_select = upstream(_is_select, lambda eqn: True)
    scalings = frozenset(risks.scalings - under_select)
    singular = any(is_singular(eqn) and id(eqn) not in scalings for eqn in every)
    return Survey(
        under_root=whole | local,
        cancelling=frozenset(risks.other_roots),
        curved=whole,
        after_steep=frozenset(risks.after_steep),
        under_exponential=upstream(is_exponential, passes_logarithm)
        if risks.after_steep
        else frozenset(),
        under_select=under_select,
        scalings=scalings,
        may_discard_nan=singular or bool(under_select),
    )


def equations(jaxpr: Any, into_rules: bool = True) -> Iterator[JaxprEqn]:
    """All equations at any depth, or only those outside functions with a custom rule."""
    for eqn in equations_of(jaxpr):
        yield eqn
        if into_rules or eqn.primitive.name not in CUSTOM_RULES:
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


def product_cost(jaxpr: Any) -> int:
    """A lower estimate of the multiplications in matrix products and convolutions."""
    sizes = (
        [_least_size(shape_of(atom)) for atom in (*eqn.invars, *eqn.outvars)]
        for eqn in equations(jaxpr)
        if eqn.primitive.name in PRODUCTS
    )
    return sum(max(*three, math.isqrt(math.prod(three))) for three in sizes)


def operations(jaxpr: Any) -> int:
    """About how many one evaluation takes, if each loop runs once."""
    shapes = (shape_of(atom) for eqn in equations(jaxpr) for atom in eqn.outvars)
    stored = (
        eqn.invars[0] for eqn in equations(jaxpr) if eqn.primitive.name.endswith("_dot_general")
    )
    return sum(map(_least_size, (*shapes, *map(shape_of, stored)))) + product_cost(jaxpr)


def _least_size(shape: tuple[Any, ...]) -> int:
    return math.prod(length for length in shape if isinstance(length, int))


def is_exponential(eqn: JaxprEqn) -> bool:
    """Whether the equation can undo a logarithm."""
    if eqn.primitive.name == "custom_jvp_call":
        return origin(body_of(eqn)) == ("logaddexp", True)
    return eqn.primitive.name in ("exp", "logistic")


def passes_logarithm(eqn: JaxprEqn) -> bool:
    """Whether a logarithm plus an offset stays one."""
    name = eqn.primitive.name
    return name in primitives.DATA_MOVEMENT or name in ("add", "sub", "select_n")


def _passes_tangent(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name != "stop_gradient"


def _is_select(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "select_n" and is_inexact(eqn.outvars[0].aval)


def _passes_germ(eqn: JaxprEqn) -> bool:
    """A power or a product starts a germ afresh, so the cost stays next to the root."""
    if eqn.primitive.name == "mul":
        return eqn.invars[0] is not eqn.invars[1]
    if eqn.primitive.name == "dot_general":
        (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
        ranks = [len(shape_of(atom)) for atom in eqn.invars]
        return min(ranks) == len(contracted) + len(batch)
    return eqn.primitive.name not in ("square", "integer_pow", "conv_general_dilated")


def _upstream(jaxpr: Any, starts: Test, passes: Test, from_outputs: bool) -> frozenset[int]:
    """The equations that feed one that `starts`, through equations that `passes` accepts."""
    found: set[int] = set()

    def visit(jaxpr: Any, outputs: list[bool]) -> list[bool]:
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        wanted = {id(atom) for atom, want in zip(jaxpr.outvars, outputs, strict=True) if want}
        for eqn in reversed(equations_of(jaxpr)):
            results = [id(var) in wanted for var in eqn.outvars]
            bodies = [] if is_hypot(eqn) else list(jaxprs_in_params(eqn.params))
            if eqn.primitive.name in primitives.CALLS and len(bodies) == 1 and not starts(eqn):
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
