"""Read `where(condition, value, inf)` in a function as a constraint."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program
from nsjax.core.layout import Shaped
from nsjax.runtime.caching import Cache
from nsjax.structure.graph import Node, ancestors, graph_of
from nsjax.structure.model import Model

_KEEPS_INFINITY = frozenset({"add", "broadcast_in_dim", "convert_element_type", "reduce_sum"})
_SIGNS = {"le": 1, "lt": 1, "ge": -1, "gt": -1}

# For each code, whether its domain gives constraints, and whether it gives equalities.
_domains: Cache[tuple[bool, bool]] = Cache(capacity=256)


def with_domain(model: Model, like: Shaped) -> Model:
    """The model with the objective's domain among the constraints and the equalities."""
    program = model.objective
    if (kinds := _domains.get(program.code, ())) is None:
        kinds = _kinds(program, like) if _mentions_infinity(program) else (False, False)
        _domains.put(program.code, (), kinds)
    if not any(kinds):
        return model
    constraints, equalities = (
        capture(_limits, like, (program, given, is_equality)) if exists else given
        for given, exists, is_equality in zip(model[1:3], kinds, (False, True), strict=True)
    )
    return Model(capture(_value, like, (program,)), constraints, equalities, model.bounds)


def _mentions_infinity(program: Program) -> bool:
    atoms = (atom for eqn in program.jaxpr.eqns for atom in eqn.invars)
    return any(
        isinstance(atom, Literal) and np.any(np.asarray(atom.val) == np.inf) for atom in atoms
    )


def _kinds(program: Program, like: Shaped) -> tuple[bool, bool]:
    tests: list[tuple[Node, bool]] = []
    jax.eval_shape(lambda: tests.extend(_Indicators(program, like).tests))
    are_equalities = {test.name in ("eq", "ne") for test, _ in tests}
    return False in are_equalities, True in are_equalities


def _value(x: Array, program: Program) -> Array:
    indicators = _Indicators(program, x)
    return indicators.evaluate(x)[indicators.output]


def _limits(x: Array, program: Program, given: Program | None, are_equalities: bool) -> Array:
    indicators = _Indicators(program, x)
    values, parts = indicators.evaluate(x), [] if given is None else [given(x)]
    for test, holds in indicators.tests:
        if (test.name in ("eq", "ne")) == are_equalities:
            left, right = (values[side] for side in test.inputs)
            is_upper = _SIGNS.get(test.name, 1) == (1 if holds else -1)
            parts.append(jnp.ravel(left - right if is_upper else right - left).astype(x.dtype))
    return jnp.concatenate(parts)


class _Indicators:
    """The selections that make a program infinite.

    Attributes:
        finite: The finite branch of each.
        tests: The comparisons that keep them finite, each with whether it must hold or fail.
    """

    def __init__(self, program: Program, like: Shaped) -> None:
        self.variable, ((self.output,),) = graph_of([program], like)
        self.finite: dict[Node, Node] = {}
        self.tests: list[tuple[Node, bool]] = []
        pending, seen = [self.output], set()
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                pending += self._visit(node)

    def _visit(self, node: Node) -> list[Node]:
        """Note a selection, and return the nodes whose infinity this one would pass on."""
        is_scaled = node.name == "mul" and len(node.moving) == 1
        if node.name in _KEEPS_INFINITY or (is_scaled and all(x.number != 0 for x in node.inputs)):
            return node.moving
        if node.name != "select_n" or len(node.inputs) != 3:
            return []
        condition, *cases = node.inputs
        is_infinite = [case.number == math.inf for case in cases]
        tests = list(_conjuncts(condition, holds=is_infinite[0]))
        if sum(is_infinite) != 1 or not all(_is_readable(*test) for test in tests):
            return []
        self.finite[node] = cases[is_infinite[0]]
        self.tests += tests
        return [self.finite[node]]

    def evaluate(self, x: Array) -> dict[Node, Any]:
        values = {self.variable: x}
        for node in ancestors([self.output]):
            if node in self.finite:
                values[node] = values[self.finite[node]]
            elif not node.varies:
                values[node] = node.value
            elif node is not self.variable:
                values[node] = node.apply(*(values[operand] for operand in node.inputs))
        return values


def _conjuncts(node: Node, holds: bool) -> Iterator[tuple[Node, bool]]:
    """The simplest conditions that together mean that this one holds, or fails."""
    joins = ("and", "reduce_and") if holds else ("or", "reduce_or")
    if node.name in (*joins, "broadcast_in_dim", "not", "reshape"):
        for operand in node.inputs:
            yield from _conjuncts(operand, holds != (node.name == "not"))
    else:
        yield node, holds


def _is_readable(test: Node, holds: bool) -> bool:
    is_comparison = test.name in (*_SIGNS, "eq" if holds else "ne")
    return is_comparison and test.varies and all(side.is_real for side in test.inputs)
