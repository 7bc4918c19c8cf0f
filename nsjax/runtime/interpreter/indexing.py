"""Rules for slices, gathers and scatters at indices that are operands.

As in XLA, a slice that would reach outside its array is moved back inside, unless the operation's
mode says to fill its result or to drop its update.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nsjax.runtime.interpreter.table import Function, for_last_array, operand, result, rule


def _window(starts: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    window = []
    for start, size, length in zip(starts, sizes, shape, strict=True):
        start = min(max(int(start), 0), length - size)
        window.append(slice(start, start + size))
    return tuple(window)


@rule("dynamic_slice")
def _dynamic_slice(eqn: Any) -> Function:
    sizes, shape = result(eqn).shape, operand(eqn).shape
    return lambda x, *starts: x[_window(starts, sizes, shape)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(eqn: Any) -> Function:
    sizes, shape = operand(eqn, 1).shape, operand(eqn).shape

    def updated(x: Any, update: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(starts, sizes, shape)] = update
        return x

    return updated


class _Windows(NamedTuple):
    """How a gather's result, or a scatter's updates, lie in the array that is indexed.

    Attributes:
        shape: That of the array.
        sizes: That of one window in it.
        indexed: The array's axes along which the indices give a window's start.
        batched: Pairs of an axis of the array and the axis of the indices that runs along it.
        kept: The array's axes that a window keeps.
        window_axes: Where those stand among the axes of the result or the updates.
    """

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    indexed: tuple[int, ...]
    batched: tuple[tuple[int, int], ...]
    kept: tuple[int, ...]
    window_axes: tuple[int, ...]

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The flat place of each entry, and unless there are none, those whose window was moved."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        batch = indices.shape[:-1]
        places, outside = np.zeros(batch, np.intp), np.zeros(batch, bool)
        for component, axis in enumerate(self.indexed):
            given = indices[..., component].astype(np.intp)
            start = np.minimum(np.maximum(given, 0), self.shape[axis] - self.sizes[axis])
            places, outside = places + strides[axis] * start, outside | (start != given)
        for axis, along in self.batched:
            steps = strides[axis] * np.arange(batch[along])
            places = places + steps.reshape(-1, *[1] * (len(batch) - along - 1))
        places = np.expand_dims(places, self.window_axes)
        for axis, along in zip(self.kept, self.window_axes, strict=True):
            steps = strides[axis] * np.arange(self.sizes[axis])
            places = places + steps.reshape(-1, *[1] * (places.ndim - along - 1))
        if not outside.any():
            return places, None
        return places, np.broadcast_to(np.expand_dims(outside, self.window_axes), places.shape)


def _kept(rank: int, *dropped: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis for axis in range(rank) if not any(axis in axes for axes in dropped))


@rule("gather")
def _gather(eqn: Any) -> Function | None:
    numbers, shape, mode = eqn.params["dimension_numbers"], operand(eqn).shape, eqn.params["mode"]
    if mode.name == "ONE_HOT" or not math.prod(shape):
        return None
    windows = _Windows(
        shape,
        tuple(eqn.params["slice_sizes"]),
        numbers.start_index_map,
        tuple(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
        _kept(len(shape), numbers.collapsed_slice_dims, numbers.operand_batching_dims),
        tuple(numbers.offset_dims),
    )
    locate, fills = for_last_array(windows.locate), mode.name == "FILL_OR_DROP"
    fill = np.array(eqn.params["fill_value"] if fills else 0).astype(result(eqn).dtype)

    def gather(x: Any, indices: Any) -> Any:
        places, outside = locate(indices)
        found = x.take(places)
        return np.where(outside, fill, found) if fills and outside is not None else found

    return gather


_COMBINATIONS: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-max": np.maximum,
    "scatter-min": np.minimum,
    "scatter-mul": np.multiply,
    "scatter-sub": np.subtract,
}


@rule(" ".join(["scatter", *_COMBINATIONS]))
def _scatter(eqn: Any) -> Function | None:
    name, numbers, shape = eqn.primitive.name, eqn.params["dimension_numbers"], operand(eqn).shape
    applies_function = name == "scatter" and eqn.params["update_jaxpr"] is not None
    is_plain = name in ("scatter", "scatter-add") or result(eqn).dtype.kind in "fiu"
    if applies_function or not is_plain or not math.prod(shape):
        return None
    kept = _kept(len(shape), numbers.inserted_window_dims, numbers.operand_batching_dims)
    lengths = (operand(eqn, 2).shape[axis] for axis in numbers.update_window_dims)
    sizes = dict(zip(kept, lengths, strict=True))
    pairs = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    windows = _Windows(
        shape,
        tuple(sizes.get(axis, 1) for axis in range(len(shape))),
        numbers.scatter_dims_to_operand_dims,
        tuple(pairs),
        kept,
        tuple(numbers.update_window_dims),
    )
    locate, drops = for_last_array(windows.locate), eqn.params["mode"].name != "CLIP"

    def scatter(x: Any, indices: Any, updates: Any) -> Any:
        (places, outside), flat = locate(indices), x.flatten()
        if drops and outside is not None:
            places, updates = places[~outside], updates[~outside]
        if name == "scatter":
            flat[places.ravel()] = updates.ravel()
        else:
            _COMBINATIONS[name].at(flat, places.ravel(), updates.ravel())
        return flat.reshape(shape)

    return scatter
