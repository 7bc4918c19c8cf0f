"""All that nsjax assumes of JAX beyond its documented interface.

`tests/runtime/test_internals.py` has a test for each assumption. Where one fails, the answer given
here is the cautious one: calls go to plain `jit`, and no function counts as JAX's own.
"""

import contextlib
import enum
import itertools
import os
import traceback
import types
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep


class Level(enum.Enum):
    """A transformation that is in progress."""

    DERIVATIVE = enum.auto()
    BATCH = enum.auto()


_EVALUATION = "EvalTrace"
_LEVELS = {
    "JVPTrace": Level.DERIVATIVE,
    "LinearizeTrace": Level.DERIVATIVE,
    "JaxprTrace": Level.DERIVATIVE,
    "BatchTrace": Level.BATCH,
}


def eager_levels() -> list[Level] | None:
    """The transformations in progress, the innermost first, if operations still run at once.

    Inside `jit` it is None. So it is under a `vmap` with an axis name, whose members may exchange
    values, and under any transformation that is not known here.
    """
    levels = []
    try:
        trace: Any = core.find_top_trace(())
        while (name := type(trace).__name__) != _EVALUATION:
            levels.append(_LEVELS[name])
            if levels[-1] is Level.BATCH and type(trace.axis_data.name) is not object:
                return None
            trace = trace.parent_trace
    except (AttributeError, KeyError):
        return None
    return levels


def outside_transformations() -> contextlib.AbstractContextManager[None]:
    """Leave the `eager_levels` for a while, to compute with values that they do not trace."""
    trace: Any = core.find_top_trace(())
    while type(trace).__name__ != _EVALUATION:
        trace = trace.parent_trace
    return core.set_current_trace(trace)


def place_of(traced: Any) -> str:
    """Where the function behind a jaxpr or a rule is written, as "name at file:line"."""
    info = getattr(getattr(traced, "jaxpr", traced), "debug_info", None)
    return getattr(info, "func_src_info", None) or ""


def file_of(traced: Any) -> str:
    """The file in `place_of`."""
    return place_of(traced).partition(" at ")[2].rsplit(":", 1)[0]


def is_from_jax(traced: Any) -> bool:
    """Whether a jaxpr or a rule comes from one of JAX's own functions."""
    return is_jax_file(file_of(traced))


def is_jax_file(path: str) -> bool:
    """Whether a source file is JAX's."""
    return path.startswith(_JAX_SOURCE)


def copy_as(kind: type, array: Any) -> Any:
    """A traced or sparse array as an instance of a subclass, which JAX takes for the same array."""
    copy: Any = object.__new__(kind)
    slots = (name for base in type(array).__mro__ for name in vars(base).get("__slots__", ()))
    for name in (*slots, *getattr(array, "__dict__", ())):
        if not name.startswith("__"):
            setattr(copy, name, getattr(array, name))
    return copy


def attribute_for_jax(array: Any, name: str, caller: types.FrameType) -> Any:
    """What a `copy_as` tells JAX. `jnp.asarray` calls `__jax_array__` only if it seems concrete."""
    if name == "to_concrete_value":
        callers = itertools.islice(traceback.walk_stack(caller), 3)
        if [frame.f_code.co_name for frame, _ in callers] == [name, "is_concrete", "array"]:
            return lambda: array
    return getattr(array, name)


def forget_conversions(constants: Iterable[Any]) -> list[weakref.ref[np.ndarray]]:
    """Make JAX read again the NumPy arrays that it converted to these constants of a trace.

    JAX reuses its float32 copy of a float64 array for as long as any jaxpr holds that copy, and
    so misses a change in place. It drops the copy when a weak reference calls back, which is done
    here, on the versions that this was tried on.

    Returns:
        A reference to each constant that JAX had remembered.
    """
    remembered = []
    for constant in constants if jax.__version_info__ < (0, 13) else ():
        for reference in weakref.getweakrefs(constant) if isinstance(constant, np.ndarray) else ():
            if type(reference.__callback__).__name__ == "nb_func":
                reference.__callback__(reference)
                remembered.append(weakref.ref(constant))
    return remembered
