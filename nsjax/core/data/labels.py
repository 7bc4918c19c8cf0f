"""Arrays with the labels of pandas, and the rule by which two of them are aligned."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

CURE = "Align the data before the call, as by `b.reindex(a.index)`, or use `.to_numpy()`."


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers for JAX, with what their library knows of them.

    Attributes:
        array: A traced array, dense or sparse.
        axes: For pandas, the labels of each axis, or None where they are not known. Else empty.
        has_gaps: Whether values are missing, which pandas would leave out of a sum.
        is_matrix: Whether `*` and `**` mean matrix products, as for `scipy.sparse.csr_matrix`.
        source: The library's own object, unless the numbers depend on a traced value.
    """

    array: Any
    axes: tuple[Any, ...] = ()
    has_gaps: bool = False
    is_matrix: bool = False
    source: Any = None

    def derived(self, array: Any, axes: Sequence[Any] | None = None) -> "Labelled":
        """A result of the same kind, by default with the same labels."""
        axes = self.axes if axes is None else tuple(axes)
        return Labelled(array, axes, self.has_gaps, self.is_matrix and array.ndim == 2)


def plain(value: Any) -> Any:
    """The value without labels."""
    return value.array if isinstance(value, Labelled) else value


class Ledger:
    """The labelled data of one trace. JAX's functions go by position, and leave no other sign.

    Attributes:
        remarks: What to add to an error that the user's function may run into later.
    """

    def __init__(self) -> None:
        self.remarks: set[str] = set()
        self._orders: list[tuple[Any, list[np.ndarray]]] = []
        self._aligned: list[Any] = []

    def enter(self, numbers: np.ndarray, axes: Sequence[Any]) -> None:
        """Note that these numbers may become a constant of the trace."""
        for axis in axes:
            arrays = next((arrays for known, arrays in self._orders if known.equals(axis)), None)
            if arrays is None:
                self._orders.append((axis, arrays := []))
            arrays.append(numbers)

    def common(self, name: str, left: Any, right: Any) -> Any:
        """The labels of an axis of the result, in the order that pandas gives them."""
        if left is None or right is None or left.equals(right):
            return right if left is None else left
        if not _is_reordered(left, right):
            raise ValueError(
                f"`{name}` aligns pandas objects by their labels, and these differ: "
                f"{_some(left)} and {_some(right)}. {CURE}"
            )
        self._aligned += left, right
        return left.join(right, how="outer")

    def check(self, constants: Sequence[Any]) -> None:
        """Refuse a trace that uses the same labels in two orders, and has not aligned them."""
        for pair in itertools.combinations(self._orders, 2):
            (left, _), (right, _) = pair
            if not _is_reordered(left, right):
                continue
            is_aligned = all(any(map(axis.equals, self._aligned)) for axis in (left, right))
            if not is_aligned and all(_is_used(arrays, constants) for _, arrays in pair):
                raise ValueError(
                    f"pandas objects in `args` have the same labels in two orders, {_some(left)} "
                    f"and {_some(right)}, and are used by position, as the functions of jax.numpy "
                    f"do. Only operators such as `-` and `@` align labels. {CURE}"
                )


def _is_reordered(left: Any, right: Any) -> bool:
    if len(left) != len(right) or not (left.is_unique and right.is_unique):
        return False
    return left.nlevels == right.nlevels and bool(left.isin(right).all())


def _some(axis: Any) -> str:
    return f"[{', '.join(map(repr, axis[:3].tolist()))}{', ...' * (len(axis) > 3)}]"


def _is_used(arrays: Sequence[np.ndarray], constants: Sequence[Any]) -> bool:
    return any(
        np.array_equal(constant, array.astype(constant.dtype), equal_nan=True)
        for array, constant in itertools.product(arrays, constants)
        if isinstance(constant, np.ndarray) and constant.shape == array.shape
    )


def arranged(value: Any, axis: int, order: Any) -> Any:
    """An operand with the entries along one axis, counted from the end, in the given order."""
    own = label_of(value, axis)
    if own is None or own.equals(order):
        return value
    return value.derived(jnp.take(value.array, own.get_indexer(order), axis))


def label_of(value: Any, axis: int) -> Any:
    """The labels along an axis, counted from the end, if there are any."""
    return value.axes[axis] if len(getattr(value, "axes", ())) >= -axis else None


def entrywise(name: str, ledger: Ledger, function: Callable[..., Any], *operands: Any) -> Labelled:
    """Broadcast by labels. A Series runs along the columns of a frame."""
    labelled = [x for x in operands if isinstance(x, Labelled)]
    axes = []
    for axis in range(-max(len(x.axes) for x in labelled), 0):
        orders = [label_of(x, axis) for x in labelled]
        axes.append(functools.reduce(functools.partial(ledger.common, name), orders))
        operands = tuple(arranged(x, axis, axes[-1]) for x in operands)
    array = function(*map(plain, operands))
    keeps_shape = any(x.axes and x.array.shape == array.shape for x in labelled)
    return Labelled(
        array,
        tuple(axes) if keeps_shape else (),  # pandas would have refused to broadcast
        any(x.has_gaps for x in labelled),
        any(x.is_matrix for x in labelled) and array.ndim == 2,
    )
