"""A user's function, traced once, with everything that it closes over made explicit."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax.extend.core import ClosedJaxpr

from nsjax.calculus.fingerprint import fingerprint
from nsjax.calculus.operands import without_values
from nsjax.calculus.plain_types import communicates
from nsjax.calculus.walker import Domain, walk
from nsjax.core.data.foreign import foreign_cause
from nsjax.runtime.internals import eager_levels, forget_conversions


class Code:
    """The static part of a Program. It hashes and compares by structure."""

    def __init__(self, jaxpr: Any, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree

    def __hash__(self) -> int:
        return hash(fingerprint(self.jaxpr))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Code) or self.out_tree != other.out_tree:
            return False
        return self.jaxpr is other.jaxpr or fingerprint(self.jaxpr) is fingerprint(other.jaxpr)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A callable pytree whose leaves are the extra arguments and closed-over values.

    So `lax.stop_gradient(program)` is the same function with frozen parameters, and a custom
    derivative rule that takes a Program sees the tangents of all of them.
    """

    consts: list[Any]
    jaxpr: Any
    out_tree: Any

    @functools.cached_property
    def code(self) -> Code:
        """All but the leaves, as a key for whatever depends only on the structure."""
        return Code(self.jaxpr, self.out_tree)

    @property
    def communicates(self) -> bool:
        """Whether it has a collective, such as `psum`, of the `shard_map` around it."""
        return bool(jax.sharding.get_abstract_mesh().manual_axes) and communicates(self.jaxpr)

    def __call__(self, *args: Any) -> Any:
        return self.out_tree.unflatten(map(jnp.asarray, self.read(None, jax.tree.leaves(args))))

    def read(self, domain: Domain | None, inputs: Sequence[Any]) -> list[Any]:
        """The flat outputs for flat inputs, which may be values of `domain`."""
        return walk(domain, self.jaxpr, inputs, self.consts)


jax.tree_util.register_pytree_node(
    Program,
    lambda program: (program.consts, program.code),
    lambda code, consts: Program(list(consts), code.jaxpr, code.out_tree),
)


def trace(fun: Callable[..., Any], *examples: Any, name: str = "fun") -> Program:
    """Trace `fun` on arguments shaped like `examples`. Entry points use `capture` instead."""
    closed, out_tree = trace_closed(fun, examples, name)
    return Program(list(closed.consts), without_values(closed.jaxpr, len(closed.consts)), out_tree)


def trace_closed(fun: Callable[..., Any], examples: Sequence[Any], name: str) -> tuple[Any, Any]:
    """The closed jaxpr and the structure of the result, or an error that gives the remedy."""
    try:
        return _trace_afresh(fun, examples)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} applies a Python `if`, `while`, `max` or `min` to a traced value. "
            "Use jnp.where, jnp.maximum, jnp.minimum or jax.lax.cond."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as float() and the math module do. "
            "Use jax.numpy functions, and close over values that must stay concrete."
        ) from error
    except (TypeError, ValueError) as error:
        if kind := foreign_cause(error):
            is_sparse = kind.startswith("scipy")
            way = "jax.experimental.sparse.BCOO.from_scipy_sparse" if is_sparse else "numpy.asarray"
            raise TypeError(
                f"{name} computes with a {kind}, which JAX cannot trace. Pass it in `args`, where "
                f"it is converted, or convert it with {way} before the function uses it."
            ) from error
        if isinstance(error, jax.errors.TracerArrayConversionError):
            raise TypeError(
                f"{name} passes a traced value to NumPy. Use jax.numpy in place of numpy, also for "
                "an array that is indexed by a traced value."
            ) from error
        raise


def _trace_afresh(fun: Callable[..., Any], examples: Sequence[Any], again: bool = True) -> Any:
    """Trace with the values that closed-over NumPy arrays have now."""
    # A fresh lambda keeps JAX from reusing a trace whose closed-over values are stale.
    # Rules recognise functions such as `hypot` by their `jit`, which `disable_jit` inlines.
    with jax.disable_jit(False):
        closed, shapes = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    may_be_copies = not jax.enable_x64.value and eager_levels() is not None
    if may_be_copies and (copies := forget_conversions(closed.consts)):
        closed = ClosedJaxpr(closed.jaxpr, list(map(_new_view, closed.consts)))
        # A copy that outlives this trace belongs to an earlier one, and may be out of date.
        if again and any(copy() is not None for copy in copies):
            return _trace_afresh(fun, examples, again=False)
    return closed, jax.tree.structure(shapes)


def _new_view(value: Any) -> Any:
    return np.asarray(value).view(type(value)) if isinstance(value, np.ndarray) else value


def trace_objective(fun: Callable[..., Any], x: ArrayTree, name: str = "fun") -> Program:
    """Trace a function of `x` that must return a real scalar. It is cast to the dtype of `x`."""
    return trace(lambda x: as_objective(fun(x), x, name), x, name=name)


def as_objective(value: Any, x: ArrayTree, name: str) -> Any:
    """Check that a function's result is a real scalar, and cast it to the precision of `x`."""
    if not hasattr(value, "dtype") and not isinstance(value, (int, float, complex)):
        raise TypeError(f"{name} must return a real scalar, not {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, but its result has shape {jnp.shape(value)}. "
            "Reduce it, for example with jnp.sum or jnp.max."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real scalar, but its result is complex.")
    dtype = max(map(jnp.result_type, jax.tree.leaves(x)), key=lambda dtype: dtype.itemsize)
    return jnp.asarray(value, dtype)
