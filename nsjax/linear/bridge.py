"""Call the host from a compiled program, or a stand-in where the program is exported.

`jax.export` cannot serialise a callback, and only the lowering knows whether it is at work.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from nsjax.runtime.interpreter.table import rule

_call_p = Primitive("nsjax_host_call")


def call(
    on_host: Callable[..., np.ndarray], portable: Callable[..., Array], like: Any, *operands: Any
) -> Array:
    """A pure function of arrays whose one result is floating, and is shaped like `like`.

    `on_host` takes NumPy's arrays, and `portable` is the same function in JAX. A batch is taken one
    member at a time. There is no derivative.
    """
    result = jax.core.ShapedArray(like.shape, like.dtype)
    operands = tuple(map(jnp.asarray, operands))
    return _call_p.bind(*operands, on_host=on_host, portable=portable, like=result)


# Results travel as 32-bit words, and so do the operands of `pure_callback`. JAX would round doubles
# on the thread that runs a callback, if they are enabled only by a context on the caller's.
def _as_words(array: Array) -> Array:
    return lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _from_words(words: Array, like: Any) -> Array:
    pairs = (2,) if like.dtype.itemsize == 8 else ()
    return lax.bitcast_convert_type(words.reshape(*like.shape, *pairs), like.dtype)


def _words(like: Any) -> Any:
    return jax.core.ShapedArray((like.size * like.dtype.itemsize // 4,), jnp.uint32)


def _returning_words(on_host: Callable[..., np.ndarray], *operands: np.ndarray) -> np.ndarray:
    return np.ravel(on_host(*operands)).view(np.uint32)


def _by_pure_callback(*operands: Array, on_host: Any, like: Any, **_: Any) -> Array:
    types = [(operand.dtype, operand.shape) for operand in operands]

    def unpacked(*words: Any) -> np.ndarray:
        pairs = zip(map(np.asarray, words), types, strict=True)
        return _returning_words(
            on_host, *(w.view(dtype).reshape(shape) for w, (dtype, shape) in pairs)
        )

    return _from_words(jax.pure_callback(unpacked, _words(like), *map(_as_words, operands)), like)


def _exported(*operands: Array, portable: Any, **_: Any) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return portable(*operands)


def _lower(context: Any, *operands: Any, **params: Any) -> Sequence[Any]:
    module = context.module_context
    if module.lowering_parameters.for_export or len(module.platforms) > 1:
        return mlir.lower_fun(_exported, multiple_results=False)(context, *operands, **params)
    if jax.device_count() > 1:
        return mlir.lower_fun(_by_pure_callback, multiple_results=False)(
            context, *operands, **params
        )

    # `pure_callback` would copy each operand to a JAX array, which costs more than a small solve.
    # With one core it would also wait for ever for the thread that copies a large one.
    def callback(*arrays: np.ndarray) -> tuple[np.ndarray]:
        return (_returning_words(params["on_host"], *arrays),)

    like = params["like"]
    calling = context.replace(avals_out=[_words(like)])
    given = calling, callback, None, list(operands), calling.avals_in, calling.avals_out
    words = mlir.emit_python_callback(*given, has_side_effect=False, returns_token=False)[0]
    unpack = mlir.lower_fun(lambda words: _from_words(words, like), multiple_results=False)
    return unpack(context.replace(avals_in=calling.avals_out), *words)


def _batch(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Array, int]:
    pairs = enumerate(zip(operands, axes, strict=True))
    mapped = {i: jnp.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None}

    def member(rows: dict[int, Array]) -> Array:
        return _call_p.bind(*(rows.get(i, x) for i, x in enumerate(operands)), **params)

    return lax.map(member, mapped), 0


_call_p.def_impl(_by_pure_callback)
_call_p.def_abstract_eval(lambda *_, like, **__: like)
rule(_call_p.name)(lambda eqn: eqn.params["on_host"])
batching.primitive_batchers[_call_p] = _batch
mlir.register_lowering(_call_p, _lower, cacheable=False)
