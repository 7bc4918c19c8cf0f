"""Primitives and JAX library functions restated in terms of simpler ones.

A rewrite is plain `jax.numpy` with the same value, so one serves every table: ranges, slopes and
derivatives need rules only for what remains.
"""

import abc
import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus.intervals import special, tables
from nsjax.calculus.intervals.arithmetic import is_real
from nsjax.calculus.intervals.library import Unsupported, is_table_search, library_name, outlined
from nsjax.calculus.intervals.monotone import monotone_of
from nsjax.calculus.walker import Domain, walk, walk_scan

# Shorter sums are written out: they fuse with their neighbours and get a tighter error bound.
_SHORT_SUM = 4
# Whole powers up to this one become products, whose error grows with the exponent.
_LONGEST_POWER = 64

Rewrite = Callable[..., Any]


class RewritingDomain(Domain):
    """A domain that rewrites what it can, and enters loops and custom derivative rules."""

    needs_derivatives: ClassVar[bool] = True

    @abc.abstractmethod
    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        """The outputs of an equation that has no rewrite."""

    def scan(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        """The outputs of a scan."""
        return walk_scan(self, eqn, inputs)

    def interpolate(self, eqn: JaxprEqn, x: Any, knots: Array, heights: Array) -> Sequence[Any]:
        """The output of `jnp.interp` on a constant table, in one dtype and with no end values."""
        return super().enter(eqn, [x, knots, heights])

    def equations(self, jaxpr: Any) -> Sequence[JaxprEqn]:
        return outlined(jaxpr)

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.enter(eqn, inputs)
        if name in ("debug_callback", "debug_print"):
            return []
        with _naming(eqn):
            if name == "scan":
                return self.scan(eqn, inputs)
            if any(jnp.issubdtype(aval.dtype, jnp.complexfloating) for aval in output_avals(eqn)):
                raise Unsupported("a complex result")
            if is_table_search(eqn) and self.owns(inputs[0]):
                raise Unsupported("a search in a table that depends on the variable")
            rewrite = _primitive_rewrite(eqn, inputs, self.owns)
            return self.rule(eqn, inputs) if rewrite is None else self._follow(rewrite, eqn, inputs)

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, function = library_name(eqn), monotone_of(eqn)
        with _naming(eqn):
            has_order = function and function.error and not function.trends
            if has_order and any(map(self.owns, inputs[:-1])):
                raise Unsupported("an order that depends on the variable")
            if function and (function.derivative or not self.needs_derivatives):
                return self.rule(eqn, inputs)
            if name == "searchsorted" and not self.owns(inputs[0]):
                return self.rule(eqn, inputs)
            if name == "interp" and tables.is_one_table(eqn):
                if any(map(self.owns, inputs[1:3])):
                    return super().enter(eqn, inputs)
                if not tables.is_plain(eqn):
                    return self._follow(functools.partial(tables.in_plain_terms, eqn), eqn, inputs)
                return self.interpolate(eqn, inputs[0], *map(jnp.asarray, inputs[1:]))
            if rewrite := _library_rewrite(eqn):
                return self._follow(rewrite, eqn, inputs)
            return super().enter(eqn, inputs)

    def _follow(self, rewrite: Rewrite, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in input_avals(eqn)]
        with jax.numpy_rank_promotion("allow"), jax.disable_jit(False):
            jaxpr = jax.make_jaxpr(lambda *args: rewrite(*args))(*shapes)
        return walk(self, jaxpr, inputs)


@contextlib.contextmanager
def _naming(eqn: JaxprEqn) -> Iterator[None]:
    try:
        yield
    except Unsupported as error:
        error.place(eqn)
        raise


def input_avals(eqn: JaxprEqn) -> list[Any]:
    """The shapes and dtypes of an equation's operands."""
    return [atom.aval for atom in eqn.invars]


def output_avals(eqn: JaxprEqn) -> list[Any]:
    """The shapes and dtypes of an equation's results."""
    return [var.aval for var in eqn.outvars]


def _library_rewrite(eqn: JaxprEqn) -> Rewrite | None:
    name, avals = library_name(eqn), input_avals(eqn)
    if name not in _LIBRARY or len(eqn.outvars) > 1:
        return None
    (result,) = output_avals(eqn)
    # A custom rule takes its constants first. One of two arguments shows in the `jit` within.
    is_custom = eqn.primitive.name == "custom_jvp_call"
    if is_custom and (name not in special.LIBRARY or name in ("betaln", "expn")):
        return None
    # `expn` maps itself over its arguments, whose axes then need not line up.
    if name == "expn" and any(aval.shape not in ((), result.shape) for aval in avals):
        return None
    first = len(avals) - 1 if is_custom else 0
    dtype = avals[0].dtype if name == "signbit" else result.dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return None
    return lambda *args: _LIBRARY[name](*(arg.astype(dtype) for arg in args[first:]))


def _primitive_rewrite(
    eqn: JaxprEqn, inputs: list[Any], varies: Callable[[Any], bool]
) -> Rewrite | None:
    name, params, avals = eqn.primitive.name, eqn.params, input_avals(eqn)
    if name in _ELEMENTWISE and (name != "rem" or is_real(avals[0])):
        return _ELEMENTWISE[name]
    if name in _FOLDS and avals[0].size:
        count = math.prod(avals[0].shape[axis] for axis in params["axes"])
        if name != "reduce_sum" or count <= _SHORT_SUM:
            return functools.partial(_reduce, _FOLDS[name], params["axes"])
    if name in _PREFIXES:
        options = {"reverse": params["reverse"], "axis": params["axis"]}
        return functools.partial(lax.associative_scan, _PREFIXES[name], **options)
    if name in ("argmax", "argmin"):
        return functools.partial(_argmax, name == "argmax", params["axes"], params["index_dtype"])
    if name == "sort" and len(inputs) == 1:
        return functools.partial(_sort, params["dimension"])
    if name == "scatter" and params["update_jaxpr"] is not None and _reads_target(eqn):
        raise Unsupported("an update by a function, as in .at[].apply")
    if name == "cond":
        return functools.partial(_every_branch, params["branches"])
    if name == "mul" and inputs[0] is inputs[1]:
        return lambda x, _: lax.integer_pow(x, 2)
    if name == "integer_pow" and params["y"] < 0:
        return lambda x: 1 / lax.integer_pow(x, -params["y"])
    if name == "pow":
        return _power(inputs[1], varies(inputs[1]), avals[1])
    if name == "dot_general" and all(aval.ndim == 1 for aval in avals):
        (contracted, _), _ = params["dimension_numbers"]
        dtype = output_avals(eqn)[0].dtype
        if contracted and all(aval.dtype == dtype for aval in avals):
            return lambda a, b: jnp.sum(a * b)
    return None


def _reads_target(eqn: JaxprEqn) -> bool:
    """Whether a scatter does anything but overwrite."""
    update = eqn.params["update_jaxpr"]
    return bool(update.eqns) or update.outvars[0] is not update.invars[1]


def _power(exponent: Any, varies: bool, aval: Any) -> Rewrite | None:
    if varies:
        return _varying_power
    if isinstance(exponent, jax.core.Tracer) or aval.shape:
        return None
    number = float(np.asarray(exponent))
    if number == 0.5:
        return lambda x, _: jnp.sqrt(x)
    if number.is_integer() and abs(number) <= _LONGEST_POWER:
        return lambda x, _: lax.integer_pow(x, int(number))
    return None


def _varying_power(x: Array, y: Array) -> Array:
    """A negative base is in the domain where y is whole, and cos(pi y) then gives the sign."""
    y = y.astype(x.dtype)
    size = jnp.exp(y * jnp.log(jnp.abs(x)))
    return jnp.where((x < 0) & (jnp.cos(math.pi * y) < 0), -size, size)


def _fold(combine: Callable[[Any, Any], Any], rows: Any) -> Any:
    """Combine neighbours along the first axis of a tree of arrays until one row is left."""

    def take(start: int, stop: int, stride: int = 1) -> Any:
        return jax.tree.map(lambda x: lax.slice_in_dim(x, start, stop, stride), rows)

    while (count := len(jax.tree.leaves(rows)[0])) > _SHORT_SUM:
        even = count - count % 2
        pairs = combine(take(0, even, 2), take(1, even, 2))
        if count > even:
            pairs = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), pairs, take(even, count))
        rows = pairs
    row_list = [jax.tree.map(lambda x: x.squeeze(0), take(i, i + 1)) for i in range(count)]
    return functools.reduce(combine, row_list)


def _to_front(x: Array, axes: Sequence[int]) -> Array:
    """Merge some axes into a leading one."""
    x = jnp.moveaxis(x, tuple(axes), tuple(range(len(axes))))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def _reduce(combine: Callable[[Any, Any], Any], axes: Sequence[int], x: Array) -> Array:
    return _fold(combine, _to_front(x, axes))


def _argmax(largest: bool, axes: Sequence[int], dtype: Any, x: Array) -> Array:
    def first_best(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        (value_a, index_a), (value_b, index_b) = a, b
        keep = value_a >= value_b if largest else value_a <= value_b
        best = (lax.max if largest else lax.min)(value_a, value_b)
        return best, lax.select(keep, index_a, index_b)

    x = _to_front(x, axes)
    return _fold(first_best, (x, lax.broadcasted_iota(dtype, x.shape, 0)))[1]


def _sort(axis: int, x: Array) -> Array:
    """Odd-even transposition: a sort made of `min` and `max` alone."""
    x = jnp.moveaxis(x, axis, 0)
    count = len(x)
    own = np.arange(count)
    partners = np.array([np.clip(((own + k) ^ 1) - k, 0, count - 1) for k in own])
    lower = (own < partners).reshape(count, count, *[1] * (x.ndim - 1))

    def exchange(x: Array, stage: Any) -> tuple[Array, None]:
        partner, is_lower = stage
        return jnp.where(is_lower, lax.min(x, x[partner]), lax.max(x, x[partner])), None

    return jnp.moveaxis(lax.scan(exchange, x, (partners, lower))[0], 0, axis)


def _every_branch(branches: Sequence[Any], index: Array, *operands: Array) -> list[Array]:
    results = [walk(None, branch, operands) for branch in branches]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _sign(x: Array) -> Array:
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)


def _mod(x: Array, period: Array) -> Array:
    remainder = x - period * jnp.floor(x / period)
    return jnp.clip(remainder, jnp.minimum(period, 0), jnp.maximum(period, 0))


def _rem(x: Array, period: Array) -> Array:
    size = _mod(jnp.abs(x), jnp.abs(period))
    return jnp.where(x < 0, -size, size)


def _atan2(y: Array, x: Array) -> Array:
    half_turn = jnp.where(y < 0, -1, 1).astype(x.dtype) * math.pi
    flat = jnp.arctan(y / x) + jnp.where(x < 0, half_turn, 0)
    return jnp.where(jnp.abs(y) < jnp.abs(x), flat, half_turn / 2 - jnp.arctan(x / y))


def _horner(x: Array, *coefficients: Array) -> Array:
    total = functools.reduce(lambda total, c: total * x + c, reversed(coefficients))
    return jnp.broadcast_to(total, jnp.broadcast_shapes(x.shape, total.shape))


def _sinc(x: Array) -> Array:
    """Near zero the quotient has no useful bound, and the series is exact to rounding."""
    angle = math.pi * x
    series = _horner(angle**2, *(jnp.asarray(c, x.dtype) for c in _SINC_SERIES))
    return jnp.where(jnp.abs(angle) < 0.5, series, jnp.sin(angle) / angle)


_SINC_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]

_ELEMENTWISE: dict[str, Rewrite] = {
    **special.PRIMITIVES,
    "add_any": lax.add,
    "atan2": _atan2,
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "cospi": lambda x: jnp.cos(math.pi * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "one_minus_square": lambda x: 1 - x**2,
    "polynomial": _horner,
    "rem": _rem,
    "rsqrt": lambda x: 1 / jnp.sqrt(x),
    "sign": _sign,
    "sinpi": lambda x: jnp.sin(math.pi * x),
    "square": lambda x: lax.integer_pow(x, 2),
    "stop_gradient": lambda x: x,
    "tanpi": lambda x: jnp.tan(math.pi * x),
}
_FOLDS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
_PREFIXES = {"cummax": lax.max, "cummin": lax.min, "cumprod": lax.mul}

# JAX computes these with guards and bit tricks that intervals cannot see through.
_LIBRARY: dict[Any, Rewrite] = {
    **special.LIBRARY,
    "copysign": lambda x, y: jnp.where(y < 0, -jnp.abs(x), jnp.abs(x)),
    "floor_divide": lambda x, y: jnp.floor(x / y),
    "hypot": lambda x, y: jnp.sqrt(x**2 + y**2),
    "remainder": _mod,
    "signbit": lambda x: x < 0,
    "sinc": _sinc,
}
