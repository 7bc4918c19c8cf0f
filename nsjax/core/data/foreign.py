"""Which arrays JAX cannot take as they are, and their numbers."""

import re
import sys
import traceback
from typing import Any

import jax
import numpy as np
from scipy import sparse

_OWN = (np.ndarray, np.generic, jax.Array, jax.core.Tracer, type)
_LIBRARIES = ("pandas", "polars", "scipy.sparse", "xarray")
_NAMED = re.compile(rf"<class '((?:{'|'.join(map(re.escape, _LIBRARIES))})\.[\w.]+)'>")
_WIDEST = np.iinfo(np.int32).max


def is_foreign(leaf: Any) -> bool:
    """Whether this holds an array in a form that JAX cannot compute with."""
    return not isinstance(leaf, _OWN) and (sparse.issparse(leaf) or hasattr(leaf, "__array__"))


def is_pandas(leaf: Any) -> bool:
    """Whether it is a Series or a DataFrame. pandas is not imported for the sake of asking."""
    pandas: Any = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def is_helper(leaf: Any) -> bool:
    """Whether it is a library's way to more data, as `frame.loc` or a `groupby` is."""
    is_theirs = type(leaf).__module__.startswith(_LIBRARIES) and hasattr(leaf, "__getitem__")
    return is_theirs and not is_foreign(leaf)


def is_jax_sparse(value: Any) -> bool:
    """Whether it is one of JAX's sparse matrices, whose module is slow to import."""
    module: Any = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


def is_misread(leaf: Any) -> bool:
    """Whether JAX would take this without complaint, and compute something else with it."""
    return isinstance(leaf, np.matrix) or is_wide(leaf)


def is_wide(leaf: Any) -> bool:
    """Whether it has integers that JAX narrows to 32 bits, where a square or a sum would wrap."""
    if not isinstance(leaf, np.ndarray | np.integer):
        if not is_pandas(leaf) or jax.enable_x64.value:
            return False
        columns = [column for _, column in leaf.items()] if leaf.ndim == 2 else [leaf]
        return any(is_wide(np.asarray(c.dropna())) for c in columns if c.dtype.kind in "iu")
    if leaf.dtype.kind not in "iu" or leaf.itemsize < 8 or jax.enable_x64.value:
        return False
    largest = _largest(leaf)
    return largest * max(largest, leaf.size) > _WIDEST


def _largest(integers: Any) -> int:
    return max(int(integers.max(initial=0)), -int(integers.min(initial=0)))


def fitted(numbers: Any) -> Any:
    """The same numbers, as floats if they are integers that JAX's would not hold."""
    is_lost = is_wide(numbers) and _largest(numbers) > _WIDEST
    return numbers.astype(float) if is_lost else numbers


def as_bcoo(matrix: Any) -> Any:
    """A sparse matrix of SciPy as one of JAX."""
    from jax.experimental.sparse import BCOO

    entries = sparse.coo_array(matrix)
    places: Any = np.stack(entries.coords, 1).astype(np.int32)
    values = entries.data.astype(float if entries.dtype.kind in "biu" else entries.dtype)
    return BCOO((values, places), shape=entries.shape)


def numbers_of(leaf: Any) -> np.ndarray:
    """A dense array as NumPy's. A column that is not numeric is refused by name."""
    if is_pandas(leaf) and (whole := leaf.to_numpy()).dtype.kind in "biufc":
        return whole
    if hasattr(leaf, "columns"):
        items = leaf.items() if is_pandas(leaf) else ((name, leaf[name]) for name in leaf.columns)
        if columns := [_numbers(column, f"The column {name!r}") for name, column in items]:
            return np.stack(columns, 1)
    name = getattr(leaf, "name", None)
    return _numbers(leaf, f"The column {name!r}" if name else f"The {type(leaf).__name__}")


def _numbers(column: Any, name: str) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return array
    if getattr(getattr(column, "dtype", None), "kind", "O") in "biuf":  # with missing values
        return column.to_numpy(float, na_value=np.nan)
    raise TypeError(
        f"{name} in args is not numeric: its dtype is {getattr(column, 'dtype', array.dtype)}. "
        "Drop it, or encode it as numbers, for example with pandas.get_dummies."
    )


def foreign_cause(error: Exception) -> str | None:
    """The class of the foreign array that met a traced value and so raised this error, if any."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        owner = frame.f_locals.get("self")
        if type(owner).__module__.startswith(_LIBRARIES) and is_foreign(owner):
            return _public_name(f"{type(owner).__module__}.{type(owner).__name__}")
    named = _NAMED.search(str(error))
    return named and _public_name(named[1])


def _public_name(path: str) -> str:
    library = next(name for name in _LIBRARIES if path.startswith(name))
    return f"{library}.{path.rpartition('.')[2]}"
