"""`jit` for functions whose arguments mix arrays with programs, functions and options."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.extend.core import find_top_trace

from nsjax.runtime.caching import Cache, Call
from nsjax.runtime.placement import on_plain_types

P = ParamSpec("P")
R = TypeVar("R")

# How many variants of one staged function stay compiled. Each holds a few megabytes of code.
_CAPACITY = 64

# A solver is a lot of code on short arrays. LLVM's lighter pipeline, and the older emitters that
# JAX 0.10 still has, compile it for the CPU in half the time, and it runs as fast.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    _QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False
_QUICK_TO_COMPILE = {
    name: value
    for name, value in _QUICK_TO_COMPILE.items()
    if name not in os.environ.get("XLA_FLAGS", "")  # the user's own choice stands
}


class _Compiled(NamedTuple):
    """JAX accepts compiler options only outside every transformation."""

    outermost: Callable[..., Any]
    nested: Callable[..., Any]


def is_outermost() -> bool:
    """Whether no transformation is in progress, so that results are concrete."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products at the highest precision, unless the user has chosen one.

    A GPU's default keeps about three digits, which is too few for any stopping test.
    """
    config: Any = jax.config
    return jax.default_matmul_precision(config.jax_default_matmul_precision or "highest")


@functools.cache
def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _communicates(arguments: Any) -> bool:
    """Whether a Program among the arguments has a collective of the `shard_map` around it."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: hasattr(node, "communicates"))
    return any(getattr(node, "communicates", False) for node in nodes)


def _unchecked(compiled: Callable[..., R], operands: Sequence[Any]) -> R:
    """Solvers mark with NaN and infinity what they have not seen, and report faults by status."""
    config: Any = jax.config
    if not (config.jax_debug_nans or config.jax_debug_infs):
        return compiled(*operands)
    with jax.debug_nans(False), jax.debug_infs(False):
        return compiled(*operands)


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function`, tracing the arrays and floats among its arguments.

    Every other leaf (a method object, an int, a string) is static. So new values reuse the
    executable, while an int can still serve as a shape or an exponent. A `Program` counts by its
    structure, and a function by its identity. A mutable object is compiled anew at each call, so
    pass what comes from the user through `calculus.capture` first.
    """
    cache: Cache[_Compiled] = Cache(_CAPACITY)

    def compile_for(call: Call) -> _Compiled:
        assemble = call.assembler()

        def apply(operands: Sequence[Any]) -> R:
            args, kwargs = assemble(operands)
            return function(*args, **kwargs)

        def run(*operands: Any) -> R:
            # The user's rule on broadcasting held when their function was captured.
            with full_precision(), jax.numpy_rank_promotion("allow"):
                return on_plain_types(apply, operands, _communicates(assemble(operands)))

        run.__name__ = function.__name__.lstrip("_")
        options = _QUICK_TO_COMPILE if _is_on_cpu() else None
        return _Compiled(jax.jit(run, compiler_options=options), jax.jit(run))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = Call((args, kwargs))
        known = cache.get(call.key, call.functions)
        compiled = known or compile_for(call)
        result = _unchecked(
            compiled.outermost if is_outermost() else compiled.nested, call.operands
        )
        if known is None and call.key is not None:
            cache.put(call.key, call.functions, compiled)
        return result

    return wrapper
