"""A bounded cache, and keys for calls whose arguments mix arrays with functions and options."""

import dataclasses
import enum
import functools
import gc
import itertools
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_OPERANDS = (jax.Array, np.ndarray, np.floating, float)
_VALUES = (int, float, complex, str, bytes, type(None), enum.Enum, np.generic, np.dtype, range)
_JITTED = type(jax.jit(abs))
_KNOWN_BY_IDENTITY = (
    *(types.FunctionType, _JITTED, jax.custom_jvp, jax.custom_vjp, jax.numpy.ufunc),
    *(type, types.ModuleType, jax.Array),
)
# The bytes of a NumPy array inside a static leaf that are cheaper to compare than to trace again.
_LARGEST_IN_KEY = 2**16

_WHOLE: Sequence[str] = []


class Interned:
    """Immutable, and made once for each value. So it is a key as it stands."""


class _MutableError(Exception):
    """An argument may have changed since the last call, and there is no telling."""


class Call:
    """Arguments, split into operands (arrays and floats) and the static rest.

    Attributes:
        operands: The leaves that are traced.
        key: Equal for calls that differ only in their operands. It holds no function, and it is
            None if a static leaf is mutable, such as a plain dataclass or a bound method.
        functions: The static leaves that the key names by identity.
    """

    def __init__(self, arguments: Any) -> None:
        self._structure: Any
        self._leaves, self._structure = jax.tree_util.tree_flatten(arguments)
        self.operands: list[Any] = []
        self.functions: list[Any] = []
        self._static: dict[int, Any] = {}
        for place, leaf in enumerate(self._leaves):
            kind: Any = type(leaf)
            if is_operand(kind):
                self.operands.append(leaf)
            else:
                self._static[place] = leaf
        self.key: Hashable | None
        try:
            self.key = (self._structure, *self._static, self._names(self._static.values()))
        except _MutableError:
            self.key = None

    def _names(self, leaves: Iterable[Any]) -> Hashable:
        """This runs at every call, so all that depends on a leaf's type is looked up at once."""
        names: list[Hashable] = []
        for leaf in leaves:
            kind: Any = type(leaf)
            fields = _fields_of(kind)
            if fields is _WHOLE:
                names += kind, leaf  # the type keeps 1 and True apart
            elif fields is None:
                names.append(self._name(leaf))
            else:
                names += kind, self._names([getattr(leaf, name) for name in fields])
        return tuple(names)

    def _name(self, leaf: Any) -> Hashable:
        kind: Any = type(leaf)
        if isinstance(leaf, _KNOWN_BY_IDENTITY) or _is_builtin_function(leaf):
            self.functions.append(leaf)
            return id(leaf)
        if kind in (tuple, list):
            return kind, self._names(leaf)
        if kind is np.ndarray and leaf.nbytes <= _LARGEST_IN_KEY and leaf.dtype != object:
            return leaf.dtype, leaf.shape, leaf.tobytes()
        if kind is functools.partial:
            self.functions.append(leaf)
            return id(leaf), self._names((leaf.func, leaf.args, tuple(leaf.keywords.items())))
        raise _MutableError

    def assembler(self) -> Callable[[Sequence[Any]], Any]:
        """The way from operands back to arguments. It works while the functions are alive."""
        structure, count = self._structure, len(self._leaves)
        named = set(map(id, self.functions))
        weak = {i: weakref.ref(leaf) for i, leaf in self._static.items() if id(leaf) in named}
        strong = {i: leaf for i, leaf in self._static.items() if i not in weak}

        def assemble(operands: Sequence[Any]) -> Any:
            static, rest = strong | {i: ref() for i, ref in weak.items()}, iter(operands)
            return structure.unflatten(
                static[i] if i in static else next(rest) for i in range(count)
            )

        return assemble


@functools.lru_cache(maxsize=256)
def is_operand(kind: Any) -> bool:
    """Whether leaves of this type are traced."""
    return issubclass(kind, (*_OPERANDS, jax.core.Tracer))


def _is_builtin_function(leaf: Any) -> bool:
    return isinstance(leaf, types.BuiltinFunctionType) and isinstance(
        leaf.__self__, types.ModuleType
    )


@functools.lru_cache(maxsize=256)
def _fields_of(kind: Any) -> Sequence[str] | None:
    """`_WHOLE` for a value, the fields of a frozen dataclass, and otherwise None."""
    if issubclass(kind, (Interned, *_VALUES)):
        return _WHOLE
    if not (dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen):  # type: ignore[union-attr]
        return None
    return tuple(field.name for field in dataclasses.fields(kind))


@dataclasses.dataclass
class _Entry:
    """`watchers` remove the entry before the id of an object in its key can pass to another."""

    value: Any
    watchers: list[Any]
    last_use: int


class Cache(Generic[T]):
    """Keeps the most recently used values, each until one of the objects put with it dies."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._clock = capacity, itertools.count()
        self._entries: dict[Hashable, _Entry] = {}

    def get(self, key: Hashable, objects: Sequence[Any] = ()) -> T | None:
        """The value stored for this key, if any."""
        if (entry := self._entries.get(key)) is None:
            return None
        entry.last_use = next(self._clock)
        return entry.value

    def put(self, key: Hashable, objects: Sequence[Any], value: T) -> None:
        """Store a value for as long as the objects live."""

        def forget(_: Any, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
            if not is_finalizing():  # by then the modules that hash a key are gone
                self._entries.pop(key, None)

        watchers = [
            weakref.ref(item, forget) if type(item).__weakrefoffset__ else item for item in objects
        ]
        self._entries[key] = _Entry(value, watchers, next(self._clock))
        if len(self._entries) > self._capacity:
            entries = self._entries.copy()  # the collector or another thread may change them
            self._entries.pop(min(entries.items(), key=lambda item: item[1].last_use)[0], None)


def forget_library_traces() -> None:
    """Clear the jitted functions of JAX and of nsjax, and leave the user's alone.

    JAX keeps a function's trace for every shape until the function dies, which these never do.
    """
    functions: list[Any] = [item for item in gc.get_objects() if type(item) is _JITTED]
    for function in functions:
        name = f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '<')}"
        if name.startswith(("jax.", "nsjax.")) and "<locals>" not in name:
            function.clear_cache()
