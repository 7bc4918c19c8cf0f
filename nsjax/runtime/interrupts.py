"""Run a compiled program in such a way that Ctrl-C stops it.

XLA heeds no signal, so another thread compiles and runs while the caller waits. The program's loops
ask the host at each step whether the caller has given up.
"""

import concurrent.futures
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from nsjax.runtime.compiler import quick_options

_tracing = jax.make_user_context(default_value=None)


def compiled(lowered: Any) -> Any:
    """The executable. After an interrupt the compiler goes on, but nothing waits for it."""
    return _in_thread(lambda: lowered.compile(quick_options()))


def _in_thread(job: Callable[[], Any]) -> Any:
    pool = concurrent.futures.ThreadPoolExecutor(1)
    try:
        return pool.submit(job).result()
    finally:
        pool.shutdown(wait=False)


class _Flag:
    """Tells the callback of the run that holds the lock whether that run is still wanted."""

    def __init__(self) -> None:
        self.lock, self.abandoned = threading.Lock(), threading.Event()

    def __call__(self, _: np.ndarray) -> np.ndarray:
        return np.asarray(self.abandoned.is_set())


def is_interruptible() -> bool:
    """Whether the program that is being traced should call `is_abandoned` in its loops."""
    return _tracing.value is not None


def is_abandoned(after: Array) -> Array:
    """Whether the caller has been interrupted. It is asked once `after` is known."""
    return jax.pure_callback(_tracing.value, jax.ShapeDtypeStruct((), bool), after)


class Interruptible:
    """A jitted function, compiled for the types of some operands."""

    def __init__(self, function: Any, *operands: Any) -> None:
        self._flag = _Flag()
        with _tracing(self._flag):
            lowered = function.lower(*operands)
        self._run, self._is_double = compiled(lowered), jax.enable_x64.value

    def __call__(self, *operands: Any) -> Any:
        abandoned = threading.Event()

        def job() -> Any:
            with self._flag.lock, jax.enable_x64(self._is_double):
                self._flag.abandoned = abandoned
                return jax.block_until_ready(self._run(*operands))

        try:
            return _in_thread(job)
        finally:
            abandoned.set()
