"""Functions that have a twin on the host, which the interpreter calls in their place.

A factorisation that goes row by row suits XLA, and would crawl in the interpreter. While a solver
is traced for the interpreter such a function is recorded as one equation. Its JAX code is traced
only if that equation is transformed, or a loop around it is compiled.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nsjax.runtime.calls import jvp_of

# True while a trace is made for the interpreter. JAX keeps the traces of the two kinds apart.
for_interpreter = jax.make_user_context(default_value=False)

_routine_p = Primitive("nsjax_routine")
_routine_p.multiple_results = True

Several = Callable[..., Sequence[Any]]


def routine(
    in_jax: Several, on_host: Several | None, results: Sequence[Any], *operands: Array
) -> Sequence[Array]:
    """`in_jax(*operands)`.

    Args:
        in_jax: A function of arrays alone that returns a list of them. It closes over no tracer.
        on_host: The same function for NumPy's arrays, or None if it returns its operands.
        results: Has the shape and dtype of each result.
        *operands: The arrays.
    """
    if not for_interpreter.value:
        return in_jax(*operands)
    types = tuple(jax.core.ShapedArray(like.shape, like.dtype) for like in results)
    return _routine_p.bind(*operands, in_jax=in_jax, on_host=on_host, types=types)


def _in_jax(*operands: Array, in_jax: Several, **_: Any) -> Sequence[Array]:
    with for_interpreter(False), jax.numpy_rank_promotion("allow"):
        return list(in_jax(*operands))


def jaxpr_of(eqn: Any) -> Any:
    """The JAX code of a routine's equation."""
    avals = [atom.aval for atom in eqn.invars]
    return jax.make_jaxpr(functools.partial(_in_jax, **eqn.params))(*avals).jaxpr


def _batch(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    if params["on_host"] is None:
        return routine(params["in_jax"], None, operands, *operands), list(axes)
    results = jax.vmap(functools.partial(_in_jax, **params), list(axes))(*operands)
    return results, [0] * len(results)


_routine_p.def_impl(_in_jax)
_routine_p.def_abstract_eval(lambda *_, types, **__: types)
ad.primitive_jvps[_routine_p] = jvp_of(_in_jax)
batching.primitive_batchers[_routine_p] = _batch
mlir.register_lowering(_routine_p, mlir.lower_fun(_in_jax))
