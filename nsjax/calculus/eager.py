"""Derivatives outside `jit`.

The rules do several operations for each one of the user's, and dispatching them one by one would
be slow. So the function is traced at each call, as it runs at each call of `jax.grad`, and equal
programs share one executable.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Primitive, Var

from nsjax.calculus.operands import without_values
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.survey import equations
from nsjax.core.inputs import is_traced
from nsjax.runtime.staging import is_outermost, staged

R = TypeVar("R")

# The rules look for these among bounds and exponents. Any other number may change between calls.
_READ_BY_RULES = (0, 1, -1, 2, 0.5)


def compiled_if_eager(function: Callable[..., R]) -> Callable[..., R]:
    """Wrap a function whose first argument is a Program."""
    compiled = staged(function)

    def run(program: Program, *args: Any) -> R:
        if _is_eager() and not _must_interpret(program):
            return compiled(_with_numbers_as_operands(program), *args)
        return function(program, *args)

    return run


def _is_eager() -> bool:
    """Whether operations run at once, as they also do under a bare `vmap` or `grad`."""
    return is_outermost() or not is_traced(lax.iota(np.int32, 1))


def _must_interpret(program: Program) -> bool:
    """A backward rule may branch on values, and high-level rules are new at each trace."""
    return bool(program.jaxpr.effects) or any(
        eqn.primitive.name == "custom_vjp_call" or not isinstance(eqn.primitive, Primitive)
        for eqn in equations(program.jaxpr)
    )


def _with_numbers_as_operands(program: Program) -> Program:
    """Unlike `operands.with_operands` this needs no second trace, and leaves labels as data."""
    jaxpr, numbers = program.jaxpr, {}

    def operand(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        value = np.asarray(atom.val, aval.dtype)
        if not value.shape and (not np.isfinite(value) or value in _READ_BY_RULES):
            return atom
        variable = Var(aval.update(weak_type=False))
        numbers[variable] = value
        return variable

    eqns = [eqn.replace(invars=list(map(operand, eqn.invars))) for eqn in jaxpr.eqns]
    constants = [*jaxpr.constvars, *numbers]
    opened = Jaxpr(
        constants, jaxpr.invars, jaxpr.outvars, eqns, jaxpr.effects, jaxpr.debug_info, jaxpr.is_high
    )
    consts = [*program.consts, *numbers.values()]
    return Program(consts, without_values(opened, len(consts)), program.out_tree)
