"""`jit` for functions whose arguments mix arrays with programs, functions and options."""

import contextlib
import contextvars
import enum
import functools
import gc
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from nsjax.runtime.caching import Cache, Call
from nsjax.runtime.compiler import is_on_cpu, quick_options
from nsjax.runtime.derivatives import differentiable
from nsjax.runtime.internals import Level, eager_levels, outside_transformations
from nsjax.runtime.interpreter.program import Interpreted
from nsjax.runtime.interrupts import Interruptible
from nsjax.runtime.placement import on_plain_types
from nsjax.runtime.reductions import is_lone_call
from nsjax.runtime.routines import for_interpreter

P = ParamSpec("P")
R = TypeVar("R")

# How many variants of one staged function stay compiled. Each holds a few megabytes of code.
_CAPACITY = 64


class Policy(enum.Enum):
    """When a call outside every transformation is compiled."""

    WHEN_IT_PAYS = enum.auto()
    ALWAYS = enum.auto()
    NEVER = enum.auto()


_policy = contextvars.ContextVar(
    "policy",
    default=Policy.ALWAYS if os.environ.get("NSJAX_INTERPRET") == "0" else Policy.WHEN_IT_PAYS,
)


@contextlib.contextmanager
def compiling(policy: Policy) -> Iterator[None]:
    """Follow another policy for a while, as tests and benchmarks must."""
    token = _policy.set(policy)
    try:
        yield
    finally:
        _policy.reset(token)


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


def _is_on_one_cpu(operands: Sequence[Any]) -> bool:
    config: Any = jax.config
    if not is_on_cpu() or not jax.sharding.get_abstract_mesh().empty or config.jax_disable_jit:
        return False
    home = {jax.local_devices()[0]}
    if any(isinstance(x, jax.core.Tracer) for x in operands):  # which hide their devices
        return jax.device_count() == 1
    return all(x.devices() == home for x in operands if isinstance(x, jax.Array))


class _Variant:
    """A staged function for one value of its static arguments. It starts out interpreted."""

    def __init__(self, run: Callable[..., Any]) -> None:
        # JAX accepts compiler options only outside every transformation.
        self._nested, self._outermost = jax.jit(run), jax.jit(run, compiler_options=quick_options())
        self._interpreted: dict[Any, Interpreted] = {}
        self._large: dict[Interpreted, Interruptible] = {}
        self._is_compiled = False
        self._differentiable = differentiable(run, self, _Variant)

    def __call__(self, *operands: Any) -> Any:
        policy, levels = _policy.get(), eager_levels()
        if levels != []:
            is_eager = policy is not Policy.ALWAYS and levels and Level.BATCH not in levels
            if not (is_eager and _is_on_one_cpu(operands)):
                with _without_collection():
                    return self._nested(*operands)
            if any(isinstance(x, jax.core.Tracer) for x in operands):
                return self._differentiable(*operands)
            with outside_transformations():
                return self(*operands)
        is_compiled = policy is Policy.ALWAYS or (self._is_compiled and policy is not Policy.NEVER)
        if is_compiled or not _is_on_one_cpu(operands):
            return self._compiled(operands)
        with for_interpreter(True), _without_collection():
            traced = self._nested.trace(*operands)
            if (program := self._interpreted.get(traced.jaxpr)) is None:
                program = self._interpreted[traced.jaxpr] = Interpreted(traced)
        if program.is_too_large and policy is Policy.WHEN_IT_PAYS:
            if program not in self._large:
                self._large[program] = Interruptible(self._nested, *operands)
            return self._large[program](*operands)
        if program.is_worth_compiling and policy is Policy.WHEN_IT_PAYS:
            self._is_compiled, self._interpreted = True, {}
            return self._compiled(operands)
        return program(operands, compiles_loops=policy is Policy.WHEN_IT_PAYS)

    def _compiled(self, operands: Sequence[Any]) -> Any:
        token = is_lone_call.set(True)
        try:
            result = self._outermost(*operands)
        finally:
            is_lone_call.reset(token)
        # XLA may read a NumPy array where it lies, and the caller may change it once we return.
        is_shared = any(isinstance(x, np.ndarray) for x in operands)
        return jax.block_until_ready(result) if is_shared else result


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so Python's collector only slows it down."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Trace `function` in the arrays and floats among its arguments, and run the jaxpr.

    On one CPU and outside every transformation it is interpreted, until compiling it pays.

    Every other leaf (a method object, an int, a string) is static. So new values reuse the
    trace, while an int can still serve as a shape or an exponent. A `Program` counts by its
    structure, and a function by its identity. A mutable object is traced anew at each call, so
    pass what comes from the user through `calculus.capture` first.
    """
    cache: Cache[_Variant] = Cache(_CAPACITY)

    def variant_for(call: Call) -> _Variant:
        assemble = call.assembler()

        def apply(operands: Sequence[Any]) -> R:
            args, kwargs = assemble(operands)
            return function(*args, **kwargs)

        def run(*operands: Any) -> R:
            # The user's rule on broadcasting held when their function was captured.
            with full_precision(), jax.numpy_rank_promotion("allow"):
                return on_plain_types(apply, operands, _communicates(assemble(operands)))

        run.__name__ = function.__name__.lstrip("_")
        return _Variant(run)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = Call((args, kwargs))
        known = cache.get(call.key)
        variant = known or variant_for(call)
        # JAX may hold an earlier copy of a NumPy array, but knows nothing of a new view.
        operands = [x.view() if type(x) is np.ndarray else x for x in call.operands]
        result = _unchecked(variant, operands)
        if known is None and call.key is not None:
            cache.put(call.key, call.functions, variant)
        return result

    return wrapper
