"""Data as people hold it: pandas frames, SciPy's sparse matrices, and whatever has `__array__`."""

import re
import traceback
from typing import Any

import jax
import numpy as np
from scipy import sparse

_OWN = (np.ndarray, np.generic, jax.Array, jax.core.Tracer, type)
_LIBRARIES = ("pandas", "polars", "scipy.sparse", "xarray")
_NAMED = re.compile(rf"<class '((?:{'|'.join(map(re.escape, _LIBRARIES))})\.[\w.]+)'>")


def is_foreign(leaf: Any) -> bool:
    """Whether this holds an array in a form that JAX cannot compute with."""
    return not isinstance(leaf, _OWN) and (sparse.issparse(leaf) or hasattr(leaf, "__array__"))


def converted(leaf: Any) -> Any:
    """A foreign array as NumPy's, or as a sparse one of JAX. Anything else stays as it is."""
    if not is_foreign(leaf):
        return leaf
    if sparse.issparse(leaf):
        from jax.experimental.sparse import BCOO

        entries = sparse.coo_array(leaf)
        places = np.stack(entries.coords, 1).astype(np.int32)
        values = entries.data.astype(float) if entries.dtype.kind in "biu" else entries.data
        with jax.ensure_compile_time_eval():  # the places stay known inside `jit`
            return BCOO(jax.device_put((values, places)), shape=entries.shape)
    if hasattr(leaf, "columns"):
        columns = [_numbers(leaf[name], f"The column {name!r}") for name in leaf.columns]
        if columns and all(column.ndim == 1 for column in columns):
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
