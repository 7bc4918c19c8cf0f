"""`jit` for functions whose arguments mix arrays with programs, functions and options."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from nsjax.runtime.caching import Cache, Call, forget_library_traces
from nsjax.runtime.internals import eager_levels
from nsjax.runtime.placement import on_plain_types
from nsjax.runtime.variant import Policy as Policy
from nsjax.runtime.variant import Variant
from nsjax.runtime.variant import compiling as compiling

P = ParamSpec("P")
R = TypeVar("R")

# How many variants of one staged function stay compiled. Each holds a few megabytes of code.
_CAPACITY = 64
# A new variant leaves about a megabyte of traces with JAX, which are dropped after this many.
_VARIANTS_PER_SWEEP = 128
_new_variants = itertools.count(1)


def is_outermost() -> bool:
    """Whether no transformation is in progress, so that results are concrete."""
    return eager_levels() == []


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products at the highest precision, unless the user has chosen one.

    A GPU's default keeps about three digits, which is too few for any stopping test.
    """
    config: Any = jax.config
    return jax.default_matmul_precision(config.jax_default_matmul_precision or "highest")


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
    """Trace `function` in the arrays and floats among its arguments, and run the jaxpr.

    On one CPU and outside `jit` it is interpreted, until compiling it pays.

    Every other leaf (a method object, an int, a string) is static. So new values reuse the
    trace, while an int can still serve as a shape or an exponent. A `Program` counts by its
    structure, and a function by its identity. A mutable object is traced anew at each call, so
    pass what comes from the user through `calculus.capture` first.
    """
    cache: Cache[Variant] = Cache(_CAPACITY)

    def variant_for(call: Call) -> Variant:
        assemble = call.assembler()

        def apply(operands: Sequence[Any]) -> R:
            args, kwargs = assemble(operands)
            return function(*args, **kwargs)

        def run(*operands: Any) -> R:
            # The user's rule on broadcasting held when their function was captured.
            with full_precision(), jax.numpy_rank_promotion("allow"):
                return on_plain_types(apply, operands, _communicates(assemble(operands)))

        run.__name__ = function.__name__.lstrip("_")
        return Variant(run)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = Call((args, kwargs))
        key = call.key and (call.key, *(getattr(x, "shape", ()) for x in call.operands))
        known = cache.get(key)
        variant = known or variant_for(call)
        # JAX may hold an earlier copy of a NumPy array, but knows nothing of a new view.
        operands = [x.view() if type(x) is np.ndarray else x for x in call.operands]
        result = _unchecked(variant, operands)
        if known is None and key is not None:
            cache.put(key, call.functions, variant)
            if next(_new_variants) % _VARIANTS_PER_SWEEP == 0:
                forget_library_traces()
        return result

    return wrapper
