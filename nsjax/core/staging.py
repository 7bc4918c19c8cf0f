"""`jit` for entry points whose arguments mix arrays with functions and options."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import find_top_trace

P = ParamSpec("P")
R = TypeVar("R")

_TRACED = (jax.Array, np.ndarray, np.floating, float)

# A solver is a lot of code on short arrays. LLVM's lighter pipeline, and the older emitters that
# JAX 0.10 still has, compile it for the CPU in half the time, and it runs as fast.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    _QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False


class _ByIdentity:
    """Lets an unhashable object, such as a dataclass with `__call__`, be a static argument."""

    def __init__(self, wrapped: Any) -> None:
        self.wrapped = wrapped

    def __hash__(self) -> int:
        return id(self.wrapped)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.wrapped is self.wrapped


def _freeze(leaf: Any) -> tuple[type, Any]:
    """A hashable stand-in. The type keeps 1 and True apart."""
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity, _ByIdentity(leaf)
    return type(leaf), leaf


def _thaw(kind: type, value: Any) -> Any:
    return value.wrapped if kind is _ByIdentity else value


@functools.cache
def _is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def staged(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function`, tracing the arrays and floats among its arguments.

    Every other leaf (a function, a method object, an int, a string) is static. So new values
    reuse the executable, while an int can still serve as a shape or an exponent.
    """

    def call(structure: Any, static: tuple[Any, ...], arrays: list[Any]) -> R:
        remaining = iter(arrays)
        args, kwargs = structure.unflatten(
            next(remaining) if leaf is None else _thaw(*leaf) for leaf in static
        )
        return function(*args, **kwargs)

    call.__name__ = function.__name__.lstrip("_")
    nested = jax.jit(call, static_argnums=(0, 1))
    outermost = jax.jit(call, static_argnums=(0, 1), compiler_options=_QUICK_TO_COMPILE)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        static = tuple(None if isinstance(leaf, _TRACED) else _freeze(leaf) for leaf in leaves)
        arrays = [leaf for leaf, fixed in zip(leaves, static, strict=True) if fixed is None]
        # JAX accepts compiler options only outside every transformation.
        is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
        compiled = outermost if is_outermost and _is_on_cpu() else nested
        return compiled(structure, static, arrays)

    return wrapper
