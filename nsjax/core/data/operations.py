"""What pandas and SciPy mean by an operation on data, for operands that are traced."""

import dataclasses
import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsjax.core.data.foreign import is_jax_sparse
from nsjax.core.data.labels import Labelled, Ledger, arranged, entrywise, label_of, plain

_SYMBOLS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**", "matmul": "@"}
_REDUCTIONS = frozenset({"all", "any", "max", "mean", "median", "min", "prod", "std", "sum", "var"})
_ARITHMETIC = {
    **{name: name for name in ("add", "sub", "mul", "truediv", "pow")},
    **{"subtract": "sub", "multiply": "mul", "div": "truediv", "divide": "truediv"},
}
_AXES = {"index": 0, "rows": 0, "columns": 1}


@dataclasses.dataclass(frozen=True)
class Indexer:
    """`loc` or `iloc`."""

    pick: Callable[[Any], Any]

    def __getitem__(self, key: Any) -> Any:
        return self.pick(key)


def operate(name: str, ledger: Ledger, *operands: Any) -> Any:
    """The function of `operator` with this name."""
    if name == "getitem":
        return _pick(operands[0], None, operands[1])
    is_matrix = [getattr(x, "is_matrix", False) for x in operands]
    has_scalar = not all(getattr(plain(x), "ndim", isinstance(x, list)) for x in operands)
    if name == "matmul" or (name == "mul" and any(is_matrix) and not has_scalar):
        return _product(ledger, *operands)
    if name == "pow" and is_matrix[0]:
        raise TypeError(
            "`**` of a numpy.matrix or a SciPy matrix is a matrix power, which cannot be traced. "
            "Write `A @ A` for that, and `jnp.square(A)` or `A.multiply(A)` to square the entries."
        )
    return entrywise(_SYMBOLS.get(name, name), ledger, getattr(operator, name), *operands)


def _product(ledger: Ledger, left: Any, right: Any) -> Labelled:
    ranks = [len(getattr(x, "axes", ())) for x in (left, right)]
    inner = -max(ranks[1], 1)
    order = ledger.common("@", label_of(left, -1), label_of(right, inner))
    array = plain(arranged(left, -1, order)) @ plain(arranged(right, inner, order))
    axes = [label_of(left, -2)] * (np.ndim(plain(left)) == 2)
    axes += [label_of(right, -1)] * (np.ndim(plain(right)) == 2)
    labelled = [x for x in (left, right) if isinstance(x, Labelled)]
    # A sparse matrix times a plain array is a plain array.
    kept = (x for x in labelled if is_jax_sparse(x.array) == is_jax_sparse(array))
    return Labelled(
        array,
        tuple(axes) if 2 in ranks and len(axes) == array.ndim else (),
        any(x.has_gaps for x in labelled),
        any(x.is_matrix for x in kept) and array.ndim == 2,
    )


def _pick(data: Labelled, how: str | None, key: Any) -> Any:
    """Index by `[]`, `loc` or `iloc`. pandas says which entries, by picking from their places."""
    is_leaf = lambda node: isinstance(node, Labelled)  # noqa: E731
    places = jax.tree.map(plain, key, is_leaf=is_leaf)
    if not data.axes:
        return data.derived(data.array[places])
    key = jax.tree.map(lambda k: k.source if is_leaf(k) and k.source is not None else plain(k), key)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(key)):
        return _pick_by_traced(data, how, places)
    source = _places_of(data) if data.source is None else data.source
    try:
        picked = (source if how is None else getattr(source, how))[key]
    except Exception:
        if how or any(isinstance(leaf, str) for leaf in jax.tree.leaves(key)):
            raise
        return data.array[places]  # such as `frame[:, 0]`, which can only mean positions
    if data.source is not None:
        return picked
    return data.derived(data.array.ravel()[np.asarray(picked)], getattr(picked, "axes", ()))


def _places_of(data: Labelled) -> Any:
    pandas, places = sys.modules["pandas"], np.arange(data.array.size).reshape(data.array.shape)
    return (pandas.Series if places.ndim == 1 else pandas.DataFrame)(places, *data.axes)


def _pick_by_traced(data: Labelled, how: str | None, key: Any) -> Any:
    labels = data.axes[0 if how == "loc" else -1]
    may_be_labels = labels is not None and labels.dtype.kind in "iu" and type(key) is not tuple
    is_counted = may_be_labels and np.array_equal(labels, np.arange(len(labels)))
    if how == "loc" or (not how and may_be_labels and not (is_counted and len(data.axes) == 1)):
        raise TypeError(
            f"`{'.loc' * bool(how)}[]` of a pandas object looks up labels, which a traced index "
            "cannot do. For positions use `.iloc[]`."
        )
    array = data.array[key]
    if not (how or is_counted) or array.ndim != len(data.axes):
        return array
    keeps_columns = array.ndim == 2 and type(key) is not tuple
    return data.derived(array, (None, data.axes[1]) if keeps_columns else [None] * array.ndim)


def attribute(name: str, ledger: Ledger, data: Labelled) -> Any:
    """A property of the data, or a method as a function of its arguments."""
    array = data.array
    if name == "T":
        return data.derived(array.T, data.axes[::-1])
    if name == "dot" and (data.axes or is_jax_sparse(array)):
        return functools.partial(_product, ledger, data)
    if data.axes:
        return _of_pandas(name, ledger, data)
    if is_jax_sparse(array) and name in ("multiply", "power"):
        return functools.partial(entrywise, name, ledger, getattr(operator, name[:3]), data)
    return _of_jax("todense" if name == "toarray" else name, array)


def _of_jax(name: str, array: Any) -> Any:
    if not hasattr(array, name):
        raise AttributeError(
            f"`.{name}` cannot be traced. Apply it to the data before they meet a traced value, or "
            "take `.to_numpy()` or `.toarray()` and use the functions of jax.numpy."
        )
    if not callable(found := getattr(array, name)):
        return found
    return lambda *args, **kwargs: found(*map(plain, args), **jax.tree.map(plain, kwargs))


def _of_pandas(name: str, ledger: Ledger, data: Labelled) -> Any:
    array, axes = data.array, data.axes
    if name in ("index", "columns")[: len(axes)]:
        return getattr(_places_of(data), name)
    if name in ("loc", "iloc"):
        return Indexer(functools.partial(_pick, data, name))
    if name in ("values", "to_numpy"):
        return array if name == "values" else lambda dtype=None: jnp.asarray(array, dtype)
    if name in _REDUCTIONS or name in ("cumsum", "cumprod"):
        return functools.partial(_reduce, name, ledger, data)
    if name in _ARITHMETIC:
        return functools.partial(_arithmetic, _ARITHMETIC[name], ledger, data)
    if name == "clip":
        return functools.partial(_clip, ledger, data)
    if name in ("abs", "astype", "copy", "round"):
        return lambda *args: data.derived(getattr(jnp, name)(array, *args))
    if name == "transpose":
        return lambda *args: array.transpose(*args) if args else attribute("T", ledger, data)
    if len(axes) == 2 and not hasattr(array, name) and axes[1] is not None and name in axes[1]:
        return _pick(data, None, name)
    return _of_jax(name, array)


def _clip(
    ledger: Ledger, data: Labelled, lower: Any = None, upper: Any = None, **named: Any
) -> Any:
    """Unlike an operator it keeps the order of the labels. JAX's names for the limits serve too."""
    limits = {"min": lower, "max": upper} | named
    found = entrywise("clip", ledger, jnp.clip, data, *limits.values())
    for axis in range(-len(found.axes), 0):
        if (order := label_of(data, axis)) is not None:
            found = data.derived(plain(arranged(found, axis, order)), found.axes)
    return data.derived(found.array) if found.axes else found.array


def _arithmetic(name: str, ledger: Ledger, data: Labelled, other: Any, axis: Any = 1) -> Labelled:
    is_by_rows = _AXES.get(axis, axis) == 0 and np.ndim(plain(other)) == 1
    if not is_by_rows:
        return operate(name, ledger, data, other)
    return attribute("T", ledger, operate(name, ledger, attribute("T", ledger, data), other))


def _reduce(name: str, ledger: Ledger, data: Labelled, *args: Any, **options: Any) -> Any:
    """By column, and with one degree of freedom fewer, unless the call says otherwise."""
    options = {key: value for key, value in options.items() if value is not None or key == "axis"}
    if len(args) > 1 or not options.keys() <= {"axis", "ddof", "skipna"}:  # which pandas refuses
        return _of_jax(name, data.array)(*args, **options)
    if options.pop("skipna", True) and data.has_gaps:
        raise ValueError(
            f"`.{name}()` of a pandas object skips missing values, which would leave NaN in the "
            "derivative. Drop or fill them first, with `dropna()` or `fillna()`."
        )
    if len(data.axes) == 2 and not args and "axis" not in options:
        ledger.remarks.add(
            f"As in pandas, `.{name}()` of a frame works column by column. For all entries write "
            f"jnp.{name}(...)."
        )
    axis = args[0] if args else options.pop("axis", 0)
    axis = _AXES.get(axis, axis)
    if name in ("std", "var"):
        options.setdefault("ddof", 1)
    array = getattr(jnp, name)(data.array, axis, **options)
    if array.ndim == len(data.axes) or not array.ndim:
        return data.derived(array) if array.ndim else array
    return data.derived(array, [data.axes[1 - axis % 2]] if isinstance(axis, int) else ())
