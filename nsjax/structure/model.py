"""The user's problem, traced and flattened."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program, as_objective
from nsjax.calculus.tangents.survey import operations
from nsjax.core.bounds import as_bounds, flat_bounds
from nsjax.core.inputs import as_functions, check_function, is_traced
from nsjax.core.layout import Layout, Shaped, layout_of
from nsjax.core.trees import TreeLike
from nsjax.core.variables import IDENTITY, Embedding, as_variables
from nsjax.runtime.caching import Cache
from nsjax.structure.known import with_known_sparsity

T = TypeVar("T")
Function = Callable[..., Any]

# Enough for a notebook's worth of problems. A reading holds index arrays, and no data.
_KEPT_READINGS = 64


class Model(NamedTuple):
    """A pytree whose leaves are everything that a solution can depend on. None means absent.

    Attributes:
        objective: From a flat vector to a scalar.
        constraints: From a flat vector to a vector that must not be positive.
        equalities: From a flat vector to a vector that must be zero.
        bounds: The lower and the upper bounds as flat vectors, infinite where there is none.
    """

    objective: Program
    constraints: Program | None = None
    equalities: Program | None = None
    bounds: tuple[Array, Array] | None = None

    @property
    def communicates(self) -> bool:
        """Whether some function has a collective of the `shard_map` around the solve."""
        return any(program.communicates for program in self[:3] if program is not None)

    @property
    def spans_processes(self) -> bool:
        """Whether some data are known to lie partly in another process."""
        if jax.process_count() == 1:
            return False
        arrays = (x for x in jax.tree.leaves(self) if isinstance(x, Array) and not is_traced(x))
        return not all(x.is_fully_addressable for x in arrays)

    @property
    def work(self) -> int:
        """About how many operations one evaluation of all functions takes."""
        return 1 + sum(operations(program.jaxpr) for program in self[:3] if program is not None)

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds. Leading axes are kept."""
        if self.bounds is None:
            return x
        lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in self.bounds)
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def no_multipliers(self, x: Array) -> dict[str, Array]:
        """Zeros for each kind of row that there is, as in `info["multipliers"]`."""
        rows = {"constraints": self.constraints, "equalities": self.equalities}
        sizes = {kind: p.jaxpr.outvars[0].aval.size for kind, p in rows.items() if p is not None}
        sizes |= {} if self.bounds is None else dict.fromkeys(("lower", "upper"), len(x))
        return {kind: jnp.zeros(size, x.dtype) for kind, size in sizes.items()}

    def violations(self, x: Array) -> Array:
        """How far x is from satisfying each constraint, and then each equality."""
        parts = [jnp.zeros(0, x.dtype)]
        if self.constraints is not None:
            parts.append(jnp.maximum(self.constraints(x), 0))
        if self.equalities is not None:
            parts.append(jnp.abs(self.equalities(x)))
        return jnp.concatenate(parts)


def kept_by_structure(read: Callable[[Model, Shaped], T]) -> Callable[[Model, Shaped], T]:
    """Share a reading of a model, on vectors like the second argument, among equal structures.

    The reading must not depend on the values of the model's leaves, nor hold them.
    """
    readings: Cache[T] = Cache(_KEPT_READINGS)

    @functools.wraps(read)
    def kept(model: Model, like: Shaped) -> T:
        # The code of a program holds the types of its leaves.
        key = jax.tree.structure(model), like.shape, like.dtype, jax.enable_x64.value
        if (reading := readings.get(key, ())) is None:
            readings.put(key, (), reading := read(model, like))
        return reading

    return kept


def read_problem(
    fun: Function,
    x0: TreeLike,
    args: tuple[Any, ...],
    constraints: Function | Sequence[Function],
    equalities: Function | Sequence[Function],
    bounds: tuple[TreeLike | None, TreeLike | None] | None,
) -> tuple[Model, ArrayTree, Embedding]:
    """Check and trace the arguments of `minimize`. The model acts on the real variables."""
    check_function(fun, args)
    x0, embedding = as_variables(x0)
    functions = as_functions(constraints, "constraints"), as_functions(equalities, "equalities")
    return trace_model(fun, x0, args, *functions, as_bounds(bounds, x0), embedding), x0, embedding


def trace_model(
    fun: Callable[..., Any],
    x: ArrayTree,
    args: tuple[Any, ...],
    constraints: Sequence[Callable[..., Any]] = (),
    equalities: Sequence[Callable[..., Any]] = (),
    bounds: tuple[ArrayTree, ArrayTree] | None = None,
    embedding: Embedding = IDENTITY,
) -> Model:
    """Trace the functions on the flattened `x`. `bounds` comes from `core.bounds.as_bounds`.

    Call it outside `jit`. It computes nothing.
    """
    layout = layout_of(x)
    embedding.check_bounds(bounds)

    def stacked(functions: Sequence[Callable[..., Any]], name: str) -> Program | None:
        if not functions:
            return None
        functions = [embedding.compose(function) for function in functions]
        program = capture(_stacked, layout.flat, (layout, functions, args, name), name)
        has_rows = program.jaxpr.outvars[0].aval.size
        return with_known_sparsity(program, layout.flat) if has_rows else None

    objective = capture(_objective, layout.flat, (layout, embedding.compose(fun), args))
    return Model(
        with_known_sparsity(objective, layout.flat),
        stacked(constraints, "constraints"),
        stacked(equalities, "equalities"),
        bounds and flat_bounds(bounds, layout),
    )


def _objective(flat: Array, layout: Layout, fun: Callable[..., Any], args: Any) -> Array:
    return as_objective(fun(layout.unravel(flat), *args), flat, "fun")


def _stacked(flat: Array, layout: Layout, functions: Sequence[Any], args: Any, name: str) -> Array:
    leaves = jax.tree.leaves([function(layout.unravel(flat), *args) for function in functions])
    if name == "equalities":
        leaves = [_real_and_imaginary(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]
    if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves):
        raise TypeError(
            f"{name} must return real floating values, not a comparison or a complex "
            "number. For a <= b or a == b, return a - b."
        )
    if len(leaves) < len(functions):
        raise TypeError(f"A function in {name} returns nothing.")
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, flat.dtype)) for leaf in leaves])


def _real_and_imaginary(values: Array) -> Array:
    return jnp.stack([jnp.real(values), jnp.imag(values)], axis=-1)
