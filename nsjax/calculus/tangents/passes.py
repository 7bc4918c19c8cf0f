"""The two ways to run a program: along a given direction, and frozen to one smooth branch."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus import primitives
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.dual import Dual, is_inexact
from nsjax.calculus.tangents.forks import follow
from nsjax.calculus.tangents.reading import Decision, Reading
from nsjax.calculus.tangents.survey import names_in, product_cost, survey
from nsjax.calculus.tangents.table import apply_rule
from nsjax.calculus.terms import vectorised
from nsjax.core.inputs import is_traced
from nsjax.runtime.fusion import any_of

# A probe up to this size is a constant of the program. A larger one is computed as it is needed.
_STORED_PROBE = 2**17
# From this many multiplications in matrix products, looking for a tie is cheaper than probing.
_COSTLY = 2**17


def probe(leaves: Sequence[Any]) -> list[Any]:
    """A fixed generic direction: a hash of each position, between 1/2 and 3/2.

    It is positive, so that a kink of one variable gives its slope on the right.
    """
    directions, start = [], 1
    for leaf in leaves:
        shape, dtype = jnp.shape(leaf), jnp.result_type(leaf)
        size = math.prod(shape)
        direction = _hashed(start, size, dtype)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            direction = direction + 1j * _hashed(start + size, size, dtype)
        directions.append(jnp.zeros_like(leaf) + direction.reshape(shape))
        start += 2 * size
    return directions


def _hashed(start: Any, size: Any, dtype: Any) -> Any:
    is_known = isinstance(start + size, int)  # and not symbolic, as under `jax.export`
    arrays: Any = np if is_known and size <= _STORED_PROBE else jnp
    first = np.uint32(start % 2**32) if is_known else jnp.asarray(start).astype(np.uint32)
    bits = arrays.arange(size, dtype=np.uint32) + first
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> np.uint32(15))
    wide = np.float64 if np.dtype(dtype).itemsize >= 8 and dtype != np.complex64 else np.float32
    return (bits.astype(wide) * 2.0**-32 + 0.5).astype(dtype)


def along(program: Program, leaves: Sequence[Any], direction: Sequence[Any]) -> list[Dual]:
    """The flat outputs with their one-sided derivatives. A direction of None holds a leaf still."""
    program = vectorised(program)
    reading = Reading(apply_rule, survey(program.jaxpr), probing=False)
    return _follow(reading, program, leaves, direction)


def freeze(
    program: Program,
    leaves: Sequence[Any],
    direction: Sequence[Any] | None = None,
    pinned: bool = True,
) -> Callable[[Sequence[Any]], list[Any]]:
    """The program on the smooth branch that a direction enters from `leaves`; by default the probe.

    The result maps `leaves`, and no other point, to the flat outputs. JAX may differentiate it.
    `pinned` is that of `Reading`.
    """
    program = vectorised(program)
    reading = Reading(apply_rule, survey(program.jaxpr), probing=True, pinned=pinned)

    def run(reading: Reading, leaves: Sequence[Any]) -> list[Any]:
        heading = probe(leaves) if direction is None else lax.stop_gradient(list(direction))
        return [output.value for output in _follow(reading, program, leaves, heading)]

    if not _is_worth_a_test(program, leaves):
        return lambda leaves: run(reading, leaves)

    products: list[Any] = []

    def decisions() -> list[Decision]:
        record: list[Decision] = []
        run(Reading(apply_rule, reading.survey, True, record=record, products=products), leaves)
        return record

    choices = _choose(decisions)
    return lambda leaves: run(dataclasses.replace(reading, replay=iter(choices)), leaves)


def _is_worth_a_test(program: Program, leaves: Sequence[Any]) -> bool:
    """The test needs a second forward pass, which the compiler merges with the first."""
    if not is_traced(leaves) or program.jaxpr.effects or product_cost(program.jaxpr) < _COSTLY:
        return False
    return not names_in(program.jaxpr, into_rules=False) & (
        primitives.CONTROL_FLOW | {"eig", "remat2", "reduce_window_max", "reduce_window_min"}
    )


def _choose(decisions: Callable[[], list[Decision]]) -> list[Array]:
    """Every choice of branch. The tangents are computed only if some values tie."""
    record = decisions()
    if not record:
        return []
    tied = functools.reduce(operator.or_, (any_of(jnp.ravel(d.tied)) for d in record))
    return lax.cond(
        tied,
        lambda: [decision.choice for decision in decisions()],
        lambda: [decision.untied_choice for decision in record],
    )


def _follow(
    reading: Reading, program: Program, leaves: Sequence[Any], direction: Sequence[Any]
) -> list[Dual]:
    inputs = [
        Dual(jnp.asarray(leaf), heading) if heading is not None and is_inexact(leaf) else leaf
        for leaf, heading in zip(leaves, direction, strict=True)
    ]
    return follow(reading, program.jaxpr, inputs, program.consts)
