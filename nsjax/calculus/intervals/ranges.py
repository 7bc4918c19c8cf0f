"""The rule table that bounds each value of a program over a box."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus import primitives
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import tables
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.elementary import FUNCTIONS, real_power
from nsjax.calculus.intervals.library import Unsupported, is_table_search, no_rule
from nsjax.calculus.intervals.monotone import monotone_of
from nsjax.calculus.intervals.rewrites import (
    RewritingDomain,
    input_avals,
    output_avals,
)
from nsjax.calculus.walker import bind

MOVES = primitives.DATA_MOVEMENT - {"convert_element_type", "reduce_precision"}
PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})
STAIRCASES = frozenset({"floor", "ceil", "round"})

# The share of an integer type's range within which a float32 estimate rules out overflow.
_SAFE_SHARE = 0.99

# Which operands are indices. The others hold data.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


class Ranges(RewritingDomain):
    """Carries an `Interval` for each value."""

    kind = Interval
    needs_derivatives = False

    def lift(self, constant: Any) -> Interval:
        return ia.point(jnp.asarray(constant))

    def interpolate(self, eqn: JaxprEqn, x: Any, knots: Array, heights: Array) -> Sequence[Any]:
        return [tables.Interpolation.of(eqn).over(x, knots, heights).values]

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Interval]:
        if compares_with_itself(eqn, inputs):
            return bind(eqn, *(jnp.zeros(aval.shape, aval.dtype) for aval in input_avals(eqn)))
        operands = [
            value if self.owns(value) else ia.point(jnp.asarray(value, aval.dtype))
            for value, aval in zip(inputs, input_avals(eqn), strict=True)
        ]
        return bound(eqn, operands)


def compares_with_itself(eqn: JaxprEqn, inputs: list[Any]) -> bool:
    """Whether this is a test such as `isnan`, which is constant inside the domain."""
    return eqn.primitive.name in primitives.COMPARISONS and inputs[0] is inputs[1]


def index_positions(eqn: JaxprEqn) -> range:
    """The operands that say where data goes."""
    return range(len(eqn.invars))[_INDICES.get(eqn.primitive.name, slice(0))]


def bound(eqn: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    """Bounds on the results of an equation, from bounds on its operands."""
    name = eqn.primitive.name
    if not eqn.outvars:
        raise no_rule(eqn)
    if name in MOVES or name in primitives.SUMS:
        return _linear(eqn, operands)
    result = _single(eqn, operands)
    shape = output_avals(eqn)[0].shape
    return [ia.each(lambda end: jnp.broadcast_to(end, shape), result)]


def _single(eqn: JaxprEqn, operands: list[Interval]) -> Interval:
    name, x = eqn.primitive.name, operands[0]
    dtype = output_avals(eqn)[0].dtype

    def exact(*values: Array) -> Array:
        return bind(eqn, *values)[0]

    if name == "max":
        return Interval(ia.either_larger(x.lo, operands[1].lo), exact(x.hi, operands[1].hi))
    if name == "min":
        return Interval(exact(x.lo, operands[1].lo), ia.either_smaller(x.hi, operands[1].hi))
    if name in STAIRCASES or (name in ("and", "or") and dtype == jnp.bool_):
        return ia.each(exact, *operands)
    if is_table_search(eqn):
        return ia.each(exact, *operands)
    if name in primitives.COMPARISONS or (name == "xor" and dtype == jnp.bool_):
        return _compare("ne" if name == "xor" else name.removesuffix("_to"), *operands)
    if name == "not" and dtype == jnp.bool_:
        return Interval(~x.hi, ~x.lo)
    if name == "is_finite":
        return Interval(ia.is_bounded(x), jnp.ones(x.lo.shape, bool))
    if name == "select_n":
        return ia.choose(x, operands[1:])
    if name == "convert_element_type":
        return _convert(exact, x, dtype)
    if name in PRODUCTS:
        return ia.bilinear(_accurate(eqn), _terms(eqn), *operands)
    if name in _INTEGER and jnp.issubdtype(dtype, jnp.integer):
        return _integer(name, exact, operands)
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    if name == "integer_pow":
        return ia.power(x, eqn.params["y"])
    if name == "pow":
        return real_power(x, operands[1].lo.astype(dtype))
    if function := monotone_of(eqn):
        return function.bound(Ranges(), operands)
    if name in FUNCTIONS:
        return FUNCTIONS[name].value(x)
    raise no_rule(eqn)


_ARITHMETIC: dict[str, Callable[..., Interval]] = {
    "abs": ia.absolute,
    "add": ia.add,
    "div": ia.div,
    "mul": ia.mul,
    "neg": ia.neg,
    "sqrt": ia.sqrt,
    "sub": ia.sub,
}
_INTEGER = _ARITHMETIC.keys() | {"and", "integer_pow", "not", "or", "rem", "xor"}


def _compare(name: str, a: Interval, b: Interval) -> Interval:
    if name in ("gt", "ge"):
        a, b = b, a
    if name in ("lt", "gt"):
        return Interval(a.hi < b.lo, ~(a.lo >= b.hi))
    if name in ("le", "ge"):
        return Interval(a.hi <= b.lo, ~(a.lo > b.hi))
    same, apart = (a.hi <= b.lo) & (b.hi <= a.lo), (a.hi < b.lo) | (b.hi < a.lo)
    return Interval(same, ~apart) if name == "eq" else Interval(apart, ~same)


def _convert(exact: Callable[[Array], Array], x: Interval, dtype: Any) -> Interval:
    source = x.lo.dtype
    if source in (dtype, jnp.bool_):
        return ia.each(exact, x)
    if dtype == jnp.bool_:
        return _compare("ne", x, ia.point(jnp.zeros_like(x.lo)))
    if jnp.issubdtype(dtype, jnp.floating):
        converted = ia.each(exact, x)
        if ia.is_real(x.lo):
            if dtype.itemsize > source.itemsize:
                return converted
            return ia.keep_signs(ia.widen(converted), x.lo < 0, x.hi > 0)
        small = ia.magnitude(converted) < 2.0 ** jnp.finfo(dtype).nmant
        return ia.where(small, converted, ia.widen(converted))
    if ia.is_real(x.lo):
        return ia.each(exact, ia.known(x))
    return _unless_wrapped(ia.each(exact, x), _approximately(x), x.lo == x.hi)


def _approximately(x: Interval) -> Interval:
    return ia.each(lambda end: end.astype(jnp.float32), x)


def _unless_wrapped(result: Interval, estimate: Interval, is_exact: Array) -> Interval:
    """An integer result if its floating estimate shows no overflow, and else any integer."""
    limits = jnp.iinfo(result.lo.dtype)
    fits = (estimate.lo >= _SAFE_SHARE * limits.min) & (estimate.hi <= _SAFE_SHARE * limits.max)
    least, most = (jnp.asarray(end, result.lo.dtype) for end in (limits.min, limits.max))
    return ia.where(is_exact | fits, result, Interval(least, most))


def _integer(name: str, exact: Callable[..., Array], operands: list[Interval]) -> Interval:
    """Integer arithmetic is bounded. Any other operation needs operands that are known exactly."""
    is_exact = functools.reduce(jnp.logical_and, (x.lo == x.hi for x in operands))
    result = ia.point(exact(*(x.lo for x in operands)))
    estimate = ia.point(jnp.float32(jnp.nan))
    if name in _ARITHMETIC and name != "div":
        result = ia.where(is_exact, result, _ARITHMETIC[name](*operands))
        estimate = _ARITHMETIC[name](*map(_approximately, operands))
    return _unless_wrapped(result, estimate, is_exact)


def _accurate(eqn: JaxprEqn) -> Callable[..., Array]:
    """The product at full precision, which accelerators do not give by default."""
    precise = eqn.replace(params={**eqn.params, "precision": (lax.Precision.HIGHEST,) * 2})
    return lambda a, b: bind(precise, a, b)[0]


def _terms(eqn: JaxprEqn) -> int:
    """The most terms that one entry of a sum or a product adds up."""
    name, params, avals = eqn.primitive.name, eqn.params, input_avals(eqn)
    if name == "dot_general":
        (axes, _), _ = params["dimension_numbers"]
    elif name == "reduce_sum":
        axes = params["axes"]
    elif name == "cumsum":
        axes = (params["axis"],)
    elif name == "conv_general_dilated":
        return avals[1].size
    else:
        return avals[-1].size + 1
    return math.prod(avals[0].shape[axis] for axis in axes)


def _linear(eqn: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    """Data movement and sums, which increase with their data while their indices stay fixed."""
    name, places = eqn.primitive.name, index_positions(eqn)
    data = [x for place, x in enumerate(operands) if place not in places]
    indices = [operands[place] for place in places]

    def move(*values: Array, corner: int = 0) -> list[Array]:
        arguments = list(values)
        for place, index in zip(places, indices, strict=True):
            arguments.insert(place, index[corner])
        return bind(eqn, *arguments)

    are_fixed = all(index.lo is index.hi for index in indices)
    if name in primitives.SUMS:
        if not are_fixed:
            raise Unsupported("a sum at an index that depends on the variable")
        return [_sum(lambda *values: move(*values)[0], _terms(eqn), data)]
    moved = ia.each(move, *data)
    results = [Interval(lo, hi) for lo, hi in zip(moved.lo, moved.hi, strict=True)]
    if are_fixed:
        return results
    if _is_lookup(eqn):
        lo, hi = (end.reshape(results[0].lo.shape) for end in indices[0])
        most = min(len(data[0].lo) - 1, jnp.iinfo(lo.dtype).max)
        first, last = (jnp.clip(end, 0, most).astype(jnp.int32) for end in (lo, hi))
        is_exact, reachable = lo == hi, tables.extremes(data[0], first, last + 1)
    else:
        is_exact = functools.reduce(jnp.logical_and, (jnp.all(i.lo == i.hi) for i in indices))
        reachable = _window(eqn, data[0], indices) if name == "dynamic_slice" else _overall(data)
    if name == "gather":
        # If some index can be out of bounds and fetch the fill value, the least or greatest does.
        reachable = ia.hull(reachable, ia.each(lambda end: move(end, corner=1)[0], data[0]))
    return [ia.where(is_exact, results[0], ia.hull(results[0], reachable))]


def _is_lookup(eqn: JaxprEqn) -> bool:
    """Whether it takes single entries from a real vector, as `table[index]` does."""
    table, index = input_avals(eqn)[:2]
    takes_entries = tuple(eqn.params.get("slice_sizes", ())) == (1,)
    return takes_entries and ia.is_real(table) and index.size == output_avals(eqn)[0].size


def _sum(total: Callable[..., Array], terms: int, data: list[Interval]) -> Interval:
    if ia.is_real(data[0].lo):
        return ia.summed(total, terms, *data)
    if data[0].lo.dtype == bool or not all(x.lo.size for x in data):
        return ia.each(total, *data)
    entries = ia.hull(_approximately(_overall(data)), ia.point(jnp.float32(0)))
    return _unless_wrapped(ia.each(total, *data), ia.scale(entries, terms), jnp.bool_(False))


def _overall(data: list[Interval]) -> Interval:
    return functools.reduce(ia.hull, (Interval(jnp.min(x.lo), jnp.max(x.hi)) for x in data))


def _window(eqn: JaxprEqn, x: Interval, starts: list[Interval]) -> Interval:
    """The hull of the entries that a slice with uncertain starts can hold."""
    inside = jnp.ones(x.lo.shape, bool)
    for axis, (start, size) in enumerate(zip(starts, eqn.params["slice_sizes"], strict=True)):
        first, last = (jnp.clip(end, 0, x.lo.shape[axis] - size) for end in start)
        position = lax.broadcasted_iota(first.dtype, x.lo.shape, axis)
        inside &= (first <= position) & (position < last + size)
    neutral = Interval(jnp.max(x.lo), jnp.min(x.hi))
    return _overall([ia.where(inside, x, neutral)])
