"""Rules that rearrange, reduce and sort arrays."""

import math
import operator
from typing import Any

import numpy as np

from nsjax.runtime.interpreter.elementwise import total_order
from nsjax.runtime.interpreter.table import Function, operand, result, rule

# Up to this size it is quicker to fill a new array than to make a broadcast view.
_FILLED = 2048
# NumPy takes some 20 ns to start each row of a reduction. Shorter rows are better taken by columns.
_SHORT_ROW = 24
# Along leading axes NumPy adds in order. More terms than this are then added in double precision.
_LONG_SUM = 64


@rule("broadcast_in_dim")
def _broadcast(eqn: Any) -> Function:
    shape, dtype, given = result(eqn).shape, result(eqn).dtype, operand(eqn).shape
    lengths = dict(zip(eqn.params["broadcast_dimensions"], given, strict=True))
    padded = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
    axes = np.argsort(eqn.params["broadcast_dimensions"]) if len(given) > 1 else None
    if axes is not None and np.any(np.diff(axes) < 0):
        return lambda x: np.broadcast_to(x.transpose(axes).reshape(padded), shape)
    if padded == shape:
        return lambda x: x.reshape(shape)
    if math.prod(shape) > _FILLED:
        return lambda x: np.broadcast_to(x.reshape(padded), shape)

    def filled(x: Any) -> Any:
        whole = np.empty(shape, dtype)
        whole[...] = x.reshape(padded) if given else x
        return whole

    return filled


@rule("reshape squeeze")
def _reshape(eqn: Any) -> Function:
    shape = result(eqn).shape
    if eqn.primitive.name == "reshape" and (axes := eqn.params["dimensions"]) is not None:
        return lambda x: x.transpose(axes).reshape(shape)
    return (lambda x: x.reshape(shape)) if shape else lambda x: x.flat[0]


@rule("transpose")
def _transpose(eqn: Any) -> Function:
    return operator.methodcaller("transpose", eqn.params["permutation"])


@rule("rev")
def _reverse(eqn: Any) -> Function:
    axes, rank = eqn.params["dimensions"], result(eqn).ndim
    return operator.itemgetter(
        tuple(slice(None, None, -1 if a in axes else 1) for a in range(rank))
    )


@rule("slice")
def _slice(eqn: Any) -> Function:
    starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
    strides = eqn.params["strides"] or [1] * len(starts)
    return operator.itemgetter(tuple(map(slice, starts, limits, strides)))


@rule("concatenate")
def _concatenate(eqn: Any) -> Function:
    axis = eqn.params["dimension"]
    return lambda *parts: np.concatenate(parts, axis)


@rule("stack")
def _stack(eqn: Any) -> Function:
    axis = eqn.params["axis"]
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


@rule("split")
def _split(eqn: Any) -> Function:
    ends, before = (
        np.cumsum([0, *eqn.params["sizes"]]).tolist(),
        (slice(None),) * eqn.params["axis"],
    )
    places = [(*before, part) for part in map(slice, ends[:-1], ends[1:])]
    return lambda x: [x[place] for place in places]


@rule("unstack")
def _unstack(eqn: Any) -> Function:
    before = (slice(None),) * eqn.params["axis"]
    places = [(*before, row) for row in range(len(eqn.outvars))]
    return lambda x: [x[place] for place in places]


@rule("tile")
def _tile(eqn: Any) -> Function:
    repeats = eqn.params["reps"]
    return lambda x: np.tile(x, repeats)


@rule("iota")
def _iota(eqn: Any) -> Function:
    shape, dtype, axis = result(eqn).shape, result(eqn).dtype, eqn.params["dimension"]
    along = (-1, *[1] * (len(shape) - axis - 1))
    return lambda: np.broadcast_to(np.arange(shape[axis]).astype(dtype).reshape(along), shape)


@rule("pad")
def _pad(eqn: Any) -> Function:
    shape, dtype, taken, placed = result(eqn).shape, result(eqn).dtype, [], []
    for (low, high, gap), length in zip(
        eqn.params["padding_config"], operand(eqn).shape, strict=True
    ):
        stride = gap + 1
        first, dropped = (max(-(edge // stride), 0) for edge in (low, high))  # by negative padding
        count, start = max(length - first - dropped, 0), low + first * stride
        taken.append(slice(first, first + count))
        placed.append(slice(start, start + count * stride, stride))
    source, target = tuple(taken), tuple(placed)

    def padded(x: Any, value: Any) -> Any:
        whole = np.empty(shape, dtype)
        whole[...] = value
        whole[target] = x[source]
        return whole

    return padded


def _extreme(dtype: np.dtype, sign: int) -> Any:
    """The greatest value of a dtype, or for a negative sign the least."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign > 0 if dtype.kind == "b" else sign * np.inf


_FOLDS: dict[str, np.ufunc] = {
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.bitwise_or,
    "prod": np.multiply,
    "sum": np.add,
    "xor": np.bitwise_xor,
}


@rule(" ".join(f"reduce_{name}" for name in _FOLDS))
def _reduce(eqn: Any) -> Function | None:
    name, axes = eqn.primitive.name.removeprefix("reduce_"), tuple(eqn.params["axes"])
    fold, shape, dtype = _FOLDS[name].reduce, operand(eqn).shape, result(eqn).dtype
    length = math.prod(shape[axis] for axis in axes)
    if name in ("max", "min") and dtype.kind == "c":
        return None
    if name in ("max", "min") and not length:
        return lambda x: fold(x, axes, initial=_extreme(dtype, 1 if name == "min" else -1))
    if name == "sum" and dtype == np.float32 and length > _LONG_SUM and len(shape) > 1:
        return lambda x: fold(x, axes, np.float64).astype(dtype)
    if name in ("max", "min") and dtype.kind == "f":
        fold = _with_ordered_zeros(fold)
    if axes == (len(shape) - 1,) and length <= _SHORT_ROW < result(eqn).size // _SHORT_ROW:
        return lambda x: fold(np.ascontiguousarray(np.moveaxis(x, -1, 0)), 0, dtype)
    return lambda x: fold(x, axes, dtype)


def _with_ordered_zeros(fold: Any) -> Any:
    """Where the extreme is a zero, the bits as integers tell whether XLA gives it a sign."""

    def ordered(x: Any, axes: Any, dtype: np.dtype) -> Any:
        found = fold(x, axes)
        if np.count_nonzero(found) == found.size:
            return found
        bits = fold(x.view(f"i{dtype.itemsize}"), axes)
        return np.where(found == 0, np.copysign(found, np.sign(bits).astype(dtype)), found)[()]

    return ordered


@rule("cummax cummin cumprod cumsum")
def _accumulate(eqn: Any) -> Function | None:
    name, axis, dtype = eqn.primitive.name[3:], eqn.params["axis"], result(eqn).dtype
    if name in ("max", "min") and dtype.kind == "c":
        return None
    is_long = name == "sum" and dtype == np.float32 and result(eqn).shape[axis] > _LONG_SUM
    fold, working = _FOLDS[name].accumulate, np.dtype(np.float64) if is_long else dtype
    order = (*[slice(None)] * axis, slice(None, None, -1 if eqn.params["reverse"] else 1))
    return lambda x: fold(x[order], axis, working)[order].astype(dtype, copy=False)


@rule("argmax argmin")
def _position(eqn: Any) -> Function:
    (axis,), dtype = eqn.params["axes"], result(eqn).dtype
    find = operator.methodcaller(eqn.primitive.name, axis)
    return lambda x: find(x).astype(dtype)


@rule("sort")
def _sort(eqn: Any) -> Function | None:
    """Always stable. As in JAX, NaN comes last and the two zeros are equal."""
    axis, count = eqn.params["dimension"], eqn.params["num_keys"]
    if any(atom.aval.dtype.kind == "c" for atom in eqn.invars[:count]):
        return None
    if len(eqn.invars) == 1:
        return lambda x: [np.sort(x, axis, kind="stable")]

    def together(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[count - 1 :: -1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return together


@rule("top_k")
def _top(eqn: Any) -> Function:
    """XLA orders floats by their bits here, and takes the first of equal entries."""
    axis = eqn.params.get("axis", -1) % result(eqn).ndim
    first = (*[slice(None)] * axis, slice(eqn.params["k"]))

    def largest(x: Any) -> list[Any]:
        order = np.argsort(~total_order(x), axis, kind="stable")[first]
        return [np.take_along_axis(x, order, axis), order.astype(np.int32)]

    return largest
