"""Trace the user's function outside `jit`, into a Program that equal functions share code by."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from nsjax.calculus.operands import with_operands
from nsjax.calculus.plain_types import with_plain_types
from nsjax.calculus.program import Program, as_objective, trace_closed
from nsjax.core.data import converted, is_foreign
from nsjax.core.inputs import is_traced
from nsjax.runtime.caching import Cache, Call
from nsjax.runtime.placement import neutral_mesh
from nsjax.runtime.staging import full_precision


class _Template(NamedTuple):
    """A Program that still lacks the operands of a call, of which it needs those in `used`."""

    program: Program
    used: list[int]


# Functions that die take their traces with them, so this only limits those that a user keeps.
_traces: Cache[_Template] = Cache(capacity=256)


def capture(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...] = (), name: str = "fun"
) -> Program:
    """The Program of `x -> fun(x, *args)`, for a `staged` function to take.

    The arrays and floats in `args`, and those that `fun` closes over or spells out, become its
    leaves. `args` may hold further functions. The trace is skipped if the same function objects
    were last seen with the same types, so `fun` should not be a closure made for this call.

    Args:
        fun: A function that returns a pytree of arrays.
        x: A pytree of arrays or `jax.ShapeDtypeStruct`, of which only the types count.
        args: Anything. Frames and sparse matrices are converted if `fun` fails on them.
        name: What error messages call the function.
    """
    call = Call((fun, args))
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    key = call.key, structure, *map(_type, leaves + call.operands), _settings()
    template = _traces.get(key, call.functions)
    if template is None:
        try:
            template = _trace(call, x, name)
        except Exception:
            # Convert only after a failure, since a function may want the frame itself.
            if not any(map(is_foreign, jax.tree.leaves(args))):
                raise
            template = None
        if template is None:
            return capture(fun, x, jax.tree.map(converted, args), name)
        if call.key is not None and not is_traced(template.program.consts):
            template = _on_device(template)
            _traces.put(key, call.functions, template)
    program, used = template
    if not used:
        return program
    consts = program.consts + [call.operands[i] for i in used]
    return Program(consts, program.jaxpr, program.out_tree)


def capture_objective(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...] = (), name: str = "fun"
) -> Program:
    """`capture` for a function that must return a real scalar. It is cast to the dtype of `x`."""
    return capture(_objective, x, (fun, args, name), name)


def _objective(x: ArrayTree, fun: Callable[..., Any], args: tuple[Any, ...], name: str) -> Any:
    return as_objective(fun(x, *args), x, name)


def _type(leaf: Any) -> Hashable:
    """What tells one input's type from another's. `jax.typeof` is slow for all but JAX's arrays."""
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype
    return leaf if type(leaf) in (jax.ShapeDtypeStruct, jax.core.ShapedArray) else jax.typeof(leaf)


def _settings() -> Hashable:
    """The settings of JAX that change what a trace records."""
    config: Any = jax.config
    return (
        config.jax_enable_x64,
        config.jax_default_matmul_precision,
        config.jax_numpy_dtype_promotion,
        config.jax_numpy_rank_promotion,
        jax.sharding.get_abstract_mesh(),
    )


def _trace(call: Call, x: ArrayTree, name: str) -> _Template:
    assemble = call.assembler()

    def applied(operands: list[Any], x: ArrayTree) -> Any:
        fun, args = assemble(operands)
        return fun(x, *args)

    with full_precision(), jax.disable_jit(False):
        closed, out_tree = trace_closed(applied, (call.operands, x), name)
        closed = with_plain_types(closed)
        with jax.sharding.use_abstract_mesh(neutral_mesh()):
            jaxpr, numbers, used = with_operands(closed, len(call.operands))
    return _Template(Program(numbers, jaxpr, out_tree), used)


def _on_device(template: _Template) -> _Template:
    """Copy the constants once, and not at every call."""
    if jax.device_count() > 1:  # the next call may be for other devices
        return template
    with jax.ensure_compile_time_eval():
        return template._replace(program=jax.device_put(template.program))
