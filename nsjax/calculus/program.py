"""A user's function, traced once, with everything that it closes over made explicit."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nsjax.calculus.walker import Domain, walk


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A callable pytree whose leaves are the extra arguments and closed-over values.

    So `lax.stop_gradient(program)` is the same function with frozen parameters, and a custom
    derivative rule that takes a Program sees the tangents of all of them.
    """

    consts: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    out_tree: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        return self.out_tree.unflatten(map(jnp.asarray, self.read(None, jax.tree.leaves(args))))

    def read(self, domain: Domain | None, inputs: Sequence[Any]) -> list[Any]:
        """The flat outputs for flat inputs, which may be values of `domain`."""
        return walk(domain, self.jaxpr, inputs, self.consts)


def trace(fun: Callable[..., Any], *examples: Any, name: str = "fun") -> Program:
    """Trace `fun` on arguments shaped like `examples`."""
    try:
        # A fresh lambda keeps JAX from reusing a trace whose closed-over values are stale.
        closed, shapes = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced value to NumPy. Use jax.numpy in place of numpy, also for "
            "an array that is indexed by a traced value."
        ) from error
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
    return Program(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def trace_objective(fun: Callable[..., Any], x: Any, name: str = "fun") -> Program:
    """Trace a function of `x` that must return a real scalar. It is cast to the dtype of `x`."""
    dtype = max(map(jnp.result_type, jax.tree.leaves(x)), key=lambda dtype: dtype.itemsize)

    def checked(x: Any) -> Any:
        value = fun(x)
        if not hasattr(value, "dtype") and not isinstance(value, (int, float, complex)):
            raise TypeError(f"{name} must return a real scalar, not {type(value).__name__}.")
        if jnp.shape(value) != ():
            raise ValueError(
                f"{name} must return a scalar, but its result has shape {jnp.shape(value)}. "
                "Reduce it, for example with jnp.sum or jnp.max."
            )
        if jnp.iscomplexobj(value):
            raise TypeError(f"{name} must return a real scalar, but its result is complex.")
        return jnp.asarray(value, dtype)

    return trace(checked, x, name=name)
