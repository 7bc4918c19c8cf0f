"""Checks and conversions of what users pass in. Each error names the argument and a remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric

from nsjax.core.trees import TreeLike

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


def is_traced(tree: ArrayTree) -> bool:
    """Whether some value in the tree is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_number_list(node: Any) -> bool:
    """Whether this is a list, possibly nested, of Python or NumPy numbers: it means an array."""
    return isinstance(node, list) and all(
        isinstance(item, numbers.Number) or is_number_list(item) for item in node
    )


def as_real(value: Any, name: str) -> Any:
    """One real floating array. Integers get JAX's default float; NumPy input stays on the host."""
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(
                f"{name} is a ragged list. Pass an array, or a tuple or dict of arrays."
            ) from error
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real arrays.")
    if jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool:
        return value.astype(jax.dtypes.canonicalize_dtype(float))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not values of dtype {value.dtype}.")
    if getattr(value, "weak_type", False):
        return value.astype(value.dtype)
    return value


def as_point(x: TreeLike, name: str = "x0") -> Any:
    """A pytree of float32 or float64 arrays with at least one entry."""
    if isinstance(x, jax.Array) and x.dtype in _FLOATS and x.size and not x.weak_type:
        return x  # the usual case, for which the rest would take longer than a small solve
    point = jax.tree.map(lambda leaf: as_real(leaf, name), x, is_leaf=is_number_list)
    leaves = jax.tree.leaves(point)
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name} is empty. There must be at least one variable.")
    for leaf in leaves:
        if leaf.dtype.itemsize < 4:
            raise TypeError(f"{name} has dtype {leaf.dtype}. Cast it to float32 or float64.")
    return point


def as_scalar(x: Numeric, name: str) -> Any:
    """One real number."""
    value = as_point(as_real(x, name), name)
    if value.shape != ():
        raise ValueError(
            f"{name} must be a scalar, but has shape {value.shape}. Use jax.vmap for a batch."
        )
    return value


def check_function(fun: Any, args: Any = (), name: str = "fun") -> None:
    """Check a function together with the extra arguments that it will be given."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function, not {type(fun).__name__}.")
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. For one argument write args=(a,)."
        )


def as_functions(functions: Any, name: str) -> tuple[Any, ...]:
    """The constraints or the equalities: None, one function or several."""
    if functions is None:
        return ()
    functions = tuple(functions) if isinstance(functions, (list, tuple)) else (functions,)
    for function in functions:
        if isinstance(function, dict):
            raise TypeError(
                f"{name} takes functions, not SciPy's dicts. Pass h as `constraints` for h <= 0 "
                "(the opposite sign to SciPy's), or as `equalities` for h == 0."
            )
        check_function(function, name=f"Each of {name}")
    return functions


def check_method(method: Any, *classes: type) -> None:
    """Check that `method` is an instance of one of the classes."""
    if not isinstance(method, classes):
        choices = ", ".join(f"nsjax.{cls.__name__}()" for cls in classes)
        raise TypeError(f"method must be one of the objects {choices}, not {method!r}.")


def check_range(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> None:
    """Check that a number lies strictly between two others. A traced number passes unchecked."""
    if is_traced((value, low, high)):
        return
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not (is_number and low < float(value) < high):
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}), not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Check a static integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Check an option that takes one of a few values."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
