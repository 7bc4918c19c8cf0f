"""Compile one loop of an interpreted run, in such a way that Ctrl-C still stops the run."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from nsjax.runtime.calls import bind
from nsjax.runtime.interrupts import compiled
from nsjax.runtime.kernel import one_kernel, takes_single_entries

# A compiled loop returns to Python about this often, in seconds. That changes no result.
_STRETCH = 0.25
# The next stretch has at most this many times the turns of the last.
_GROWTH = 8


def while_loop(eqn: Any) -> Callable[[Sequence[Any], Sequence[Any]], Sequence[Array]]:
    """A function that takes the constants and the carry of a `while` to the loop's end."""
    params, first = eqn.params, eqn.params["cond_nconsts"]
    test, body = jaxpr_as_fun(params["cond_jaxpr"]), jaxpr_as_fun(params["body_jaxpr"])
    count = first + params["body_nconsts"]
    if params["cond_jaxpr"].out_avals[0].shape:  # a batch of loops, which only JAX can write
        whole = equation(eqn)
        return lambda constants, carry: whole(*constants, *carry)

    def stretch(turns: Array, constants: list[Array], carry: list[Array]) -> Any:
        def loop() -> Any:
            return lax.while_loop(
                lambda state: (state[0] > 0) & test(*constants[:first], *state[1])[0],
                lambda state: (state[0] - 1, body(*constants[first:], *state[1])),
                (turns, carry),
            )

        return one_kernel(loop, takes_single_entries(params["body_jaxpr"]))

    types = _types(eqn)
    run = _compiled(stretch, jax.ShapeDtypeStruct((), np.int32), types[:count], types[count:])

    turns = 1

    def finish(constants: Sequence[Any], carry: Sequence[Any]) -> Sequence[Array]:
        nonlocal turns
        with jax.ensure_compile_time_eval():
            constants = list(constants)
            while True:
                start = time.perf_counter()
                left, carry = run(np.int32(turns), constants, list(carry))
                if int(left):
                    return carry
                constants = jax.device_put(constants)
                growth = _STRETCH / max(time.perf_counter() - start, _STRETCH / _GROWTH)
                turns = min(max(int(turns * growth), 1), np.iinfo(np.int32).max)

    return finish


def equation(eqn: Any) -> Callable[..., Sequence[Array]]:
    """The equation as a compiled function of its operands."""

    def compute(*operands: Array) -> Sequence[Array]:
        is_scalar = "jaxpr" in eqn.params and takes_single_entries(eqn.params["jaxpr"])
        return one_kernel(lambda: bind(eqn, *operands), is_scalar)

    run = _compiled(compute, *_types(eqn))

    def apply(*operands: Any) -> Sequence[Array]:
        with jax.ensure_compile_time_eval():
            return run(*operands)

    return apply


def _types(eqn: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]


def _compiled(function: Callable[..., Any], *types: Any) -> Callable[..., Any]:
    return compiled(jax.jit(function).lower(*types))
