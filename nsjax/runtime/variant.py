"""How one call runs: interpreted, compiled, or as part of the transformation around it."""

import contextlib
import contextvars
import dataclasses
import enum
import gc
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from nsjax.runtime.caching import Cache
from nsjax.runtime.compiler import is_on_cpu, quick_options
from nsjax.runtime.derivatives import differentiable
from nsjax.runtime.internals import Level, eager_levels, outside_transformations
from nsjax.runtime.interpreter import costs
from nsjax.runtime.interpreter.evaluator import may_fail
from nsjax.runtime.interpreter.program import Interpreted
from nsjax.runtime.interrupts import Interruptible
from nsjax.runtime.members import Batch, on_batch
from nsjax.runtime.reductions import is_lone_call
from nsjax.runtime.routines import for_interpreter

# How many shapes of batch one variant keeps an account of, and later an executable.
_KEPT_BATCHES = 8


class Policy(enum.Enum):
    """When a call outside `jit` is compiled."""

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


@dataclasses.dataclass
class _Account:
    """What running batches of one shape member by member has wasted, and the way out of that."""

    compiled: Callable[..., Any]
    waste: float = 0.0
    is_compiled: bool = False


class Variant:
    """A function of arrays. It starts out interpreted, and is compiled when that pays."""

    def __init__(self, run: Callable[..., Any]) -> None:
        # JAX accepts compiler options only outside every transformation.
        self._nested, self._outermost = jax.jit(run), jax.jit(run, compiler_options=quick_options())
        self._interpreted: dict[Any, Interpreted] = {}
        self._large: dict[Interpreted, Interruptible] = {}
        self._batches: Cache[_Account] = Cache(_KEPT_BATCHES)
        self._is_compiled = False
        self._differentiable = differentiable(run, self._undifferentiated, Variant)

    def __call__(self, *operands: Any) -> Any:
        levels = eager_levels()
        if levels == []:
            return self._alone(operands)
        if levels is None or _policy.get() is Policy.ALWAYS or not _is_on_one_cpu(operands):
            with _without_collection():
                return self._nested(*operands)
        if Level.DERIVATIVE in levels and _is_traced(operands):
            return self._differentiable(*operands)
        return self._undifferentiated(*operands)

    def _undifferentiated(self, *operands: Any) -> Any:
        if eager_levels() is None:  # a rule may be traced long after the call that made it
            return self._nested(*operands)
        if _is_traced(operands):
            types = [_type_of(x) for x in operands]
            return on_batch(lambda batch: self._batch(batch, types), operands)
        with outside_transformations():
            return self._alone(operands)

    def _alone(self, operands: Sequence[Any]) -> Any:
        policy = _policy.get()
        is_compiled = policy is Policy.ALWAYS or (self._is_compiled and policy is not Policy.NEVER)
        if is_compiled or not _is_on_one_cpu(operands):
            return _run_compiled(self._outermost, operands)
        program = self._program(operands)
        if policy is Policy.NEVER:
            return program(operands, compiles_loops=False)
        if program.is_too_large:
            if program not in self._large:
                self._large[program] = Interruptible(self._nested, *operands)
            return self._large[program](*operands)
        if not program.is_worth_compiling:
            with may_fail():
                return program(operands, compiles_loops=True)
        self._is_compiled, self._interpreted = True, {}
        return _run_compiled(self._outermost, operands)

    def _program(self, operands: Sequence[Any]) -> Interpreted:
        with for_interpreter(True), _without_collection():
            traced = self._nested.trace(*operands)
            if (program := self._interpreted.get(traced.jaxpr)) is None:
                program = self._interpreted[traced.jaxpr] = Interpreted(traced)
        return program

    def _batch(self, batch: Batch, types: Sequence[Any]) -> Any:
        """The members in turn, until it pays to compile the batch. `types` are a member's."""
        if not batch.shape:
            return self._alone(batch.operands)
        key = batch.shape, batch.axes, *types
        if (account := self._batches.get(key)) is None:
            whole = jax.jit(batch.mapped(self._nested), compiler_options=quick_options())
            self._batches.put(key, (), account := _Account(whole))
        may_compile = _policy.get() is not Policy.NEVER
        if not (account.is_compiled and may_compile):
            program = self._program(types)
            with may_fail() if may_compile else contextlib.nullcontext():
                if results := self._in_turn(batch, program, account, may_compile):
                    return batch.stacked(results)
        account.is_compiled = True
        return _run_compiled(account.compiled, batch.operands)

    def _in_turn(
        self, batch: Batch, program: Interpreted, account: _Account, may_compile: bool
    ) -> list[Any] | None:
        """The result of each member, or None as soon as compiling looks the quicker way."""
        cost = costs.BATCH_FACTOR * program.cost if may_compile else math.inf
        if program.watches_batch or account.waste >= cost or (may_compile and program.is_too_large):
            return None
        results, count, waste = [], math.prod(batch.shape), 0.0
        for member in batch.members():
            if self._is_compiled and may_compile:
                result = jax.device_get(_run_compiled(self._outermost, member))
                waste += costs.TRANSFER * (len(member) + len(jax.tree.leaves(result)))
            else:
                result, wasted = program.on_host(member, compiles_loops=may_compile)
                waste += wasted
            results.append(result)
            if waste / len(results) * (count - len(results)) >= cost:
                return None
        account.waste += waste
        return results


def _run_compiled(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    token = is_lone_call.set(True)
    try:
        result = function(*operands)
    finally:
        is_lone_call.reset(token)
    # XLA may read a NumPy array where it lies, and the caller may change it once we return.
    is_shared = any(isinstance(x, np.ndarray) for x in operands)
    return jax.block_until_ready(result) if is_shared else result


def _is_traced(operands: Sequence[Any]) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in operands)


def _type_of(x: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(x)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_on_one_cpu(operands: Sequence[Any]) -> bool:
    config: Any = jax.config
    if not is_on_cpu() or not jax.sharding.get_abstract_mesh().empty or config.jax_disable_jit:
        return False
    if _is_traced(operands):  # which hide their devices
        return jax.device_count() == 1
    home = {jax.local_devices()[0]}
    return all(x.devices() == home for x in operands if isinstance(x, jax.Array))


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
