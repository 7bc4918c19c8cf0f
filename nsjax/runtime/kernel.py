"""Compile a small solve into one CPU kernel.

XLA's CPU backend launches a kernel for each group of fused operations. A solver on a few variables
is hundreds of those, and spends its time, and its compile time, between them. XLA can emit a whole
call as one native function, and does so for a loop that it finds small enough. Here we ask for
that. Under `vmap` the members then run one after another inside the kernel, so that none waits for
the slowest. Those of a search may run in blocks instead. Other platforms, several devices and
larger programs are lowered as written.
"""

import enum
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from nsjax.runtime.blocks import Batches, batch_shape, block_by_block, for_block
from nsjax.runtime.calls import jvp_of
from nsjax.runtime.reductions import in_lone_call
from nsjax.runtime.routines import for_interpreter, jaxpr_of

T = TypeVar("T")

# The request is no documented interface, so it is made only of the versions that it was tried on.
AVAILABLE = jax.__version_info__ < (0, 13) and os.environ.get("NSJAX_ONE_KERNEL") != "0"

# What needs no library, sort or scatter, none of which such a kernel may call.
_NATIVE = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call clz concatenate cond
    convert_element_type copy cos cosh cummax cummin cumsum custom_jvp_call custom_vmap_call digamma
    div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor
    gather ge gt igamma igammac integer_pow iota is_finite jit le le_to lgamma log log1p log2
    logistic lt lt_to max min mul ne neg nextafter not nsjax_kernel nsjax_scale one_minus_square
    optimization_barrier or pad platform_index pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum regularized_incomplete_beta rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stage stop_gradient sub tan tanh tile transpose unstack while xor
"""
_PRIMITIVES = frozenset(_NATIVE.split())
_REDUCTIONS = ("reduce", "cum")
_DTYPES = {"bool", "int8", "int32", "int64", "uint32", "uint64", "float32", "float64", "void"}

# XLA hands a reduction of more entries to a library, and a product of two matrices too.
_LARGEST_REDUCTION = 4095
_LARGEST_ARRAY = 2**15

# The members of a block inside a kernel come in whole rounds of the vector loop, up to a number
# that balances its overhead against the wait for the slowest. Outside, each launch needs more.
_VECTOR_ROUND = 32
_KERNEL_BLOCK = 128
_PLAIN_BLOCK = 1024


class _Order(enum.Enum):
    """How the CPU runs the members of a batch."""

    IN_TURN = enum.auto()
    IN_STEP = enum.auto()  # blocks inside the kernel, for its vector instructions
    NO_KERNEL = enum.auto()


_kernel_p = Primitive("nsjax_kernel")
_kernel_p.multiple_results = True


def one_kernel(compute: Callable[[], T], is_scalar: bool = False) -> T:
    """`compute()`, as one kernel where that is possible.

    A computation that `is_scalar` takes one entry at a time, so its arrays may be of any size.
    """
    limit = math.inf if is_scalar else _LARGEST_ARRAY
    return _call(compute, lambda jaxpr: _Order.IN_TURN if _is_kernel(jaxpr, limit) else None)


def one_search(compute: Callable[[], T], in_step: bool = False) -> T:
    """`one_kernel` for a search. If it can be no kernel, a batch still runs block by block.

    A search whose steps have few branches is faster with its members `in_step`.
    """

    def order(jaxpr: Any) -> _Order | None:
        if _is_kernel(jaxpr, _LARGEST_ARRAY):
            return _Order.IN_STEP if in_step else _Order.IN_TURN
        return None if jaxpr.effects else _Order.NO_KERNEL

    return _call(compute, order)


def _call(compute: Callable[[], T], choose: Callable[[Any], _Order | None]) -> T:
    if for_interpreter.value or not _is_local(()):
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    evaluate = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
    operands, order = list(traced.consts), choose(traced.jaxpr)
    if order and _is_local(operands) and not any(map(_is_void, operands)):
        body = jax.make_jaxpr(evaluate)(operands)
        outputs = _kernel_p.bind(*operands, body=body, batches=(), order=order)
    else:
        outputs = evaluate(operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def takes_single_entries(jaxpr: Any) -> bool:
    """Whether a loop's body only picks entries from its large arrays, and puts entries back."""
    return all(
        all(map(takes_single_entries, jaxprs_in_params(eqn.params)))
        if eqn.primitive.name == "jit"
        else eqn.primitive.name == "dynamic_update_slice"
        or all(math.prod(getattr(v.aval, "shape", ())) <= _LARGEST_ARRAY for v in eqn.outvars)
        for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def _is_local(operands: Sequence[Any]) -> bool:
    """Whether nothing can be sharded: a kernel cannot talk to other devices."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in operands)]
    return jax.device_count() == 1 and all(mesh.empty for mesh in meshes)


def _is_void(operand: Any) -> bool:
    return jax.typeof(operand).dtype == jax.dtypes.float0


def _is_kernel(jaxpr: Any, limit: float) -> bool:
    return AVAILABLE and _fits(jaxpr, limit)


def _fits(jaxpr: Any, limit: float) -> bool:
    return all(
        _is_native(eqn, limit) and all(_fits(body, limit) for body in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def _is_native(eqn: JaxprEqn, limit: float) -> bool:
    name = eqn.primitive.name
    if name == "nsjax_routine":
        return _fits(jaxpr_of(eqn), limit)
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if name not in _PRIMITIVES or not all(aval.dtype.name in _DTYPES for aval in avals):
        return False
    if not all(isinstance(length, int) for aval in avals for length in aval.shape):
        return False
    largest = max((aval.size for aval in avals), default=0)
    if name == "nsjax_kernel" and eqn.params["batches"]:
        return largest <= _LARGEST_REDUCTION and eqn.params["order"] is not _Order.NO_KERNEL
    if name == "dot_general":
        (contracted, _), (batch, _) = eqn.params["dimension_numbers"]
        free = [aval.ndim - len(contracted) - len(batch) for aval in avals[:2]]
        # With a batch, or a single result, the product may become a reduction.
        is_plain = not batch and avals[2].size > 1
        is_simple = min(free) == 0 or not contracted
        return is_simple and largest <= (_LARGEST_ARRAY if is_plain else _LARGEST_REDUCTION)
    reduces = name.startswith(_REDUCTIONS)
    return largest <= (_LARGEST_REDUCTION if reduces else limit)


def _as_written(*operands: Any, body: Any, batches: Batches, **_: Any) -> Any:
    function = jaxpr_as_fun(body)
    for mapped in batches:
        function = jax.vmap(function, [0 if is_mapped else None for is_mapped in mapped])
    return function(*operands)


def _on_cpu(*operands: Any, body: Any, batches: Batches, order: _Order) -> Any:
    count = math.prod(batch_shape(operands, batches))
    count = count if isinstance(count, int) else 0  # an exported length may be a symbol
    if order is _Order.NO_KERNEL:
        if count <= _PLAIN_BLOCK:
            return _as_written(*operands, body=body, batches=batches)
        block = for_block(body, batches, _PLAIN_BLOCK)
        return block_by_block(block, batches, _PLAIN_BLOCK)(*operands)
    size = min(count, _KERNEL_BLOCK, _LARGEST_REDUCTION // _longest_reduction(body))
    if order is _Order.IN_STEP and (size := size - size % _VECTOR_ROUND):
        block = for_block(body, batches, size)
        if _fits(block.jaxpr, _LARGEST_ARRAY):
            return _as_kernel(block_by_block(block, batches, size), operands)
    return _as_kernel(functools.reduce(_in_turn, batches, jaxpr_as_fun(body)), operands)


def _longest_reduction(jaxpr: Any) -> int:
    lengths = [1]
    for eqn in jaxpr.eqns:
        lengths += map(_longest_reduction, jaxprs_in_params(eqn.params))
        if eqn.primitive.name.startswith(_REDUCTIONS):
            lengths.append(eqn.invars[0].aval.size)
    return max(lengths)


def _as_kernel(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    # XLA aborts on a kernel that leaves an operand unused. So it gets no empty array, sees no
    # constant that it could copy inside, and returns its operands.
    @jax.jit
    def nsjax_kernel(passed: dict[int, Any]) -> Any:
        whole = (
            passed[i] if x.size else np.zeros(x.shape, x.dtype) for i, x in enumerate(operands)
        )
        return lax.optimization_barrier((function(*whole), passed))

    passed = {i: x for i, x in enumerate(operands) if x.size}
    results = nsjax_kernel(lax.optimization_barrier(passed))[0]
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _in_turn(function: Callable[..., Any], mapped: tuple[bool, ...]) -> Callable[..., Any]:
    def over_members(*operands: Any) -> Any:
        def member(rows: dict[int, Any]) -> Any:
            return function(*(rows.get(i, operand) for i, operand in enumerate(operands)))

        return lax.map(member, {i: x for i, x in enumerate(operands) if mapped[i]})

    return over_members


def _shapes(*operands: Any, body: Any, batches: Batches, **_: Any) -> list[Any]:
    sizes = batch_shape(operands, batches)
    return [
        jax.core.ShapedArray((*sizes, *aval.shape), aval.dtype, weak_type=aval.weak_type)
        for aval in body.out_avals
    ]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, batches: Batches, **params: Any) -> Any:
    pairs = zip(operands, axes, strict=True)
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    batches = (*batches, tuple(axis is not None for axis in axes))
    run = _kernel_p.bind if _is_local(operands) else _as_written
    outputs = run(*operands, batches=batches, **params)
    return outputs, [0] * len(outputs)


_kernel_p.def_impl(_as_written)
_kernel_p.def_abstract_eval(_shapes)
ad.primitive_jvps[_kernel_p] = jvp_of(_as_written)  # solves are given frozen operands
batching.primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, mlir.lower_fun(_as_written))
mlir.register_lowering(_kernel_p, in_lone_call(mlir.lower_fun(_on_cpu)), platform="cpu")
