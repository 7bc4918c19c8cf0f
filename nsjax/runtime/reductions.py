"""Lower short reductions to plain arithmetic.

In XLA each reduction has a computation of its own, and every call of the executable allocates the
buffers of all of them. A small solve has hundreds, which take longer to allocate than it runs.
"""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import mlir

# Written out, a reduction of more entries than this would take longer to compile.
_LONGEST = 8

# Set while a staged function is called outside every transformation.
is_lone_call = contextvars.ContextVar("is_lone_call", default=False)


def _terms(x: Array, axes: Sequence[int]) -> Iterator[Array]:
    sizes = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    for start in np.ndindex(*(n if axis in axes else 1 for axis, n in enumerate(x.shape))):
        yield lax.squeeze(lax.slice(x, start, np.add(start, sizes).tolist()), axes)


def _fold(combine: Callable[..., Array], x: Array, axes: Sequence[int], **_: Any) -> Array:
    return functools.reduce(combine, _terms(x, axes))


def _winner(beats: Callable[..., Array], x: Array, axes: Sequence[int], index_dtype: Any) -> Array:
    """The first of equal entries wins, and so does the first NaN."""
    best, *others = _terms(x, axes)
    index = jnp.zeros(best.shape, index_dtype)
    for place, term in enumerate(others, 1):
        wins = beats(term, best) | ((term != term) & (best == best))
        best, index = lax.select(wins, term, best), jnp.where(wins, place, index)
    return index


def _rule(primitive: Any, written_out: Callable[..., Array]) -> Callable[..., Any]:
    def lower(context: Any, x: Any, **params: Any) -> Any:
        if 0 < math.prod(context.avals_in[0].shape[axis] for axis in params["axes"]) <= _LONGEST:
            return mlir.lower_fun(written_out, multiple_results=False)(context, x, **params)
        return mlir.lower_fun(primitive.bind, multiple_results=False)(
            _with_rules(context, None), x, **params
        )

    return lower


_RULES = tuple(
    (primitive, _rule(primitive, functools.partial(method, operation)))
    for primitive, method, operation in (
        (lax.reduce_sum_p, _fold, lax.add),
        (lax.reduce_max_p, _fold, lax.max),
        (lax.reduce_min_p, _fold, lax.min),
        (lax.reduce_and_p, _fold, lax.bitwise_and),
        (lax.reduce_or_p, _fold, lax.bitwise_or),
        (lax.argmax_p, _winner, lax.gt),
        (lax.argmin_p, _winner, lax.lt),
    )
)


def _with_rules(context: Any, rules: Any) -> Any:
    module = context.module_context
    parameters = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
    return context.replace(module_context=module.replace(lowering_parameters=parameters))


def in_lone_call(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel's lowering rule, which writes reductions out if its executable is one solve.

    A batch or a user's loop allocates once for many solves, and runs faster with XLA's reductions.
    """

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        if is_lone_call.get():
            context = _with_rules(context, _RULES)
        return rule(context, *operands, **params)

    return lower
