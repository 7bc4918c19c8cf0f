"""What the user's function gets in place of data, and how an operation on that is routed."""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from nsjax.core.data import foreign, operations
from nsjax.core.data.labels import Labelled, Ledger
from nsjax.runtime.internals import attribute_for_jax, copy_as, is_jax_file

_BINARY = ("add", "and_", "floordiv", "matmul", "mod", "mul", "or_", "pow", "sub", "truediv", "xor")
_ONE_WAY = ("abs", "eq", "ge", "getitem", "gt", "invert", "le", "lt", "ne", "neg", "pos")
_UFUNCS: dict[Any, str] = {
    **{np.add: "add", np.subtract: "sub", np.multiply: "mul", np.true_divide: "truediv"},
    **{np.power: "pow", np.matmul: "matmul", np.remainder: "mod", np.floor_divide: "floordiv"},
    **{np.less: "lt", np.less_equal: "le", np.greater: "gt", np.greater_equal: "ge"},
    **{np.equal: "eq", np.not_equal: "ne", np.bitwise_and: "and_", np.bitwise_or: "or_"},
}
# The library is not asked for these. Its dtype may be one that JAX lacks, and a key may be traced.
_NEVER_ASKED = frozenset({"at", "dtype", "iloc", "loc", "ndim", "shape"})


class StandIn:
    """Data, or a traced result that keeps their labels. To JAX's own code it is a plain array."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]
    __pandas_priority__ = 5000  # above a frame's, which then leaves its operators to us
    _held: Labelled
    _ledger: Ledger

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return object.__getattribute__(self, name)
        held, ledger = self._held, self._ledger
        if held.array is not None and is_jax_file((caller := sys._getframe(1)).f_code.co_filename):
            return attribute_for_jax(held.array, name, caller)
        is_asked = held.array is None or name not in _NEVER_ASKED
        if not (is_asked and held.source is not None and hasattr(held.source, name)):
            return self._by_jax(name)
        found = getattr(held.source, name)
        if not callable(found) or hasattr(found, "__getitem__"):
            return _stand_in_for_result(found, [self], ledger)

        def method(*args: Any, **kwargs: Any) -> Any:
            return self._routed(found, args, kwargs, lambda: self._by_jax(name)(*args, **kwargs))

        return method

    def __getattr__(self, name: str) -> Any:
        """A tracer's own would hide the error that names the cure."""
        if name.startswith("_"):
            return object.__getattribute__(self, name)
        return self._by_jax(name)

    def _by_jax(self, name: str) -> Any:
        if self._held.array is None and not hasattr(jax.Array, name):
            return getattr(self._held.source, name)
        held = _unwrapped(self, self._ledger)
        return _wrapped(operations.attribute(name, self._ledger, held), self._ledger)

    def _routed(self, function: Any, args: Any, kwargs: Any, by_jax: Any = None) -> Any:
        """The library's `function` if all is concrete. JAX's way serves where that is refused."""
        structure: Any
        leaves, structure = jax.tree.flatten((args, kwargs), _is_whole)
        given = list(map(_concrete, leaves))
        if by_jax and any(
            isinstance(x, jax.core.Tracer) or foreign.is_jax_sparse(x) for x in given
        ):
            return by_jax()
        args, kwargs = structure.unflatten(given)
        try:
            found = function(*args, **kwargs)
        except Exception as refusal:  # as of `frame[:, 0]`
            if by_jax is None:
                raise
            try:
                return by_jax()
            except Exception:
                raise refusal from None
        return _stand_in_for_result(found, [self, *leaves], self._ledger)

    def _operate(self, name: str, *operands: Any) -> Any:
        def by_jax() -> Any:
            held = _unwrapped(operands, self._ledger)
            return _wrapped(operations.operate(name, self._ledger, *held), self._ledger)

        return self._routed(getattr(operator, name), operands, {}, by_jax)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(_concrete(self), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, how: str, *operands: Any, **kwargs: Any) -> Any:
        if how == "__call__" and ufunc in _UFUNCS and not kwargs and not self._held.is_matrix:
            return self._operate(_UFUNCS[ufunc], *operands)
        return self._routed(getattr(ufunc, how), operands, kwargs)

    def __iter__(self) -> Iterator[Any]:
        held = self._held
        if held.source is not None and hasattr(held.source, "__iter__"):
            return (_stand_in_for_result(item, [self], self._ledger) for item in held.source)
        return iter(self.columns if len(held.axes) == 2 else held.array)

    def __len__(self) -> int:
        return len(self._held.source if self._held.array is None else self._held.array)

    def __contains__(self, item: Any) -> bool:
        return item in _concrete(self)

    def __setitem__(self, key: Any, value: Any) -> None:
        raise TypeError(
            "Assignment with `[]` cannot change data in `args` that meet traced values. Prepare "
            "the data before the call, or use `.assign(...)` or `.at[...].set(...)`."
        )

    def __repr__(self) -> str:
        return repr(_concrete(self))


def _enter_operators() -> None:
    def forward(name: str) -> Callable[..., Any]:
        return lambda self, *other: self._operate(name, self, *other)

    def reflected(name: str) -> Callable[..., Any]:
        return lambda self, other: self._operate(name, other, self)

    for name in (*_BINARY, *_ONE_WAY):
        setattr(StandIn, f"__{name.rstrip('_')}__", forward(name))
    for name in _BINARY:
        setattr(StandIn, f"__r{name.rstrip('_')}__", reflected(name))
    for cast in (bool, float, int, operator.index):
        setattr(StandIn, f"__{cast.__name__}__", lambda self, cast=cast: cast(_concrete(self)))


_enter_operators()


def _is_whole(node: Any) -> bool:
    return isinstance(node, StandIn) or foreign.is_jax_sparse(node)


def _concrete(value: Any) -> Any:
    """The library's own object, if there is one."""
    if isinstance(value, StandIn):
        return value._held.array if value._held.source is None else value._held.source
    is_known = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return np.asarray(value) if is_known else value


class _WithoutNumbers(StandIn):
    """A frame with text in it, or a helper of its library, such as a `groupby`."""


def _refuse(data: StandIn) -> Any:
    if foreign.is_foreign(data._held.source):
        foreign.numbers_of(data._held.source)  # which names the column
    raise TypeError(
        f"A {type(data._held.source).__name__} cannot be traced, nor take a traced value. Take the "
        "numeric columns first."
    )


jax.tree_util.register_pytree_node(_WithoutNumbers, _refuse, lambda *_: None)  # type: ignore[arg-type,return-value]


@functools.cache
def _kind_like(base: type) -> type:
    """The class of a stand-in that is also an array of this class, so that all of JAX takes it.

    In `x * data` Python asks the subclass first. `jnp.asarray` finds the plain array.
    """
    if issubclass(base, jax.core.Tracer):
        hooks: dict[str, Any] = {"__jax_array__": lambda self: self._held.array}
        return type(base)("Data", (StandIn, base), hooks)  # type: ignore[misc]

    def flatten(data: StandIn) -> Any:
        return [data._held.array], data._held.is_matrix

    def unflatten(is_matrix: bool, arrays: Any) -> Any:
        (array,) = arrays
        is_kept = is_matrix and type(array) is base
        return _holding(Labelled(array, is_matrix=True), Ledger()) if is_kept else array

    # SciPy's and NumPy's operators would take it for an array of objects.
    kind = type(base)("Data", (StandIn, base), {"__array_ufunc__": None})  # type: ignore[misc]
    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


def _holding(held: Labelled, ledger: Ledger) -> StandIn:
    base: Any = type(held.array)
    data = _WithoutNumbers() if held.array is None else copy_as(_kind_like(base), held.array)
    data._held, data._ledger = held, ledger
    return data


def stand_in(source: Any, ledger: Ledger, array: Any = None) -> Any:
    """What a function that is being traced is given for an object. Most stay as they are.

    `array` may hold the same numbers, as an input of the trace.
    """
    if array is not None:
        return _holding(Labelled(array, (), False, isinstance(source, np.matrix), source), ledger)
    if sparse.issparse(source):
        is_matrix = sparse.isspmatrix(source)
        return _holding(Labelled(foreign.as_bcoo(source), (), False, is_matrix, source), ledger)
    if foreign.is_helper(source):
        return _holding(Labelled(None, source=source), ledger)
    if not (foreign.is_foreign(source) or foreign.is_misread(source)):
        return source
    try:
        numbers = foreign.fitted(foreign.numbers_of(source))
    except TypeError:
        return _holding(Labelled(None, source=source), ledger)
    if not foreign.is_pandas(source):
        return stand_in(source, ledger, jnp.asarray(numbers))
    ledger.enter(numbers, source.axes)
    has_gaps = bool(np.isnan(numbers).any())
    return _holding(
        Labelled(jnp.asarray(numbers), (*source.axes,), has_gaps, False, source), ledger
    )


def _stand_in_for_result(found: Any, operands: list[Any], ledger: Ledger) -> Any:
    """Labels stay the library's. What comes of NumPy's arrays may be used as JAX's would be."""
    if type(found) in (tuple, list):
        return type(found)(_stand_in_for_result(item, operands, ledger) for item in found)
    sources = (x._held.source for x in operands if isinstance(x, StandIn))
    is_of_numpy = type(found) is np.ndarray and any(type(x) is np.ndarray for x in sources)
    if is_of_numpy and found.dtype.kind in "iufc":
        return stand_in(found, ledger, jnp.asarray(foreign.fitted(found)))
    return found if hasattr(found, "get_indexer") else stand_in(found, ledger)


def _unwrapped(values: Any, ledger: Ledger) -> Any:
    def held(value: Any) -> Any:
        value = value if _is_whole(value) else stand_in(value, ledger)
        if not isinstance(value, StandIn):
            return value
        return _refuse(value) if value._held.array is None else value._held

    return jax.tree.map(held, values, is_leaf=_is_whole)


def _wrapped(found: Any, ledger: Ledger) -> Any:
    if isinstance(found, operations.Indexer):
        return operations.Indexer(_wrapped(found.pick, ledger))
    if isinstance(found, Labelled):
        return _holding(found, ledger) if found.axes or found.is_matrix else found.array
    if not callable(found):
        return _stand_in_for_result(found, [], ledger)

    def method(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = _unwrapped((args, kwargs), ledger)
        return _wrapped(found(*args, **kwargs), ledger)

    return method
