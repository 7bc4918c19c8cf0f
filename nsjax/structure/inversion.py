"""From the range that an operation's result must lie in, the ranges of its inputs.

Each rule is exact: the inputs are within their ranges just when the result is within its own.
"""

from collections.abc import Callable, Set
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nsjax.core.inputs import is_traced
from nsjax.structure.curvature import exponent, is_square
from nsjax.structure.dependence import rearranged
from nsjax.structure.graph import Node

_SAME = frozenset({"convert_element_type", "copy", "sharding_constraint"})
_JOINS = frozenset({"concatenate", "stack"})
_MOVES = _JOINS | {"broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev", "slice"}
_MOVES |= {"split", "squeeze", "transpose", "unstack"}


class Range(NamedTuple):
    """Bounds on an array, each a scalar or of its shape. They stay in NumPy while they can.

    Attributes:
        lower: None if there is no such bound.
        upper: The same.
        is_zero: Whether the program states that the upper bound is zero, on all entries.
        is_equality: Whether it states that the bounds are equal, on the covered entries.
        covered: The entries that have bounds. The others have infinite ones.
    """

    lower: Any
    upper: Any
    is_zero: bool = False
    is_equality: bool = False
    covered: Any = True

    @property
    def ends(self) -> tuple[Any, Any]:
        lower, upper = self.lower, self.upper
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def changed(self, change: Callable[[Any], Any], reverses: bool = False) -> "Range":
        """The image under a monotone function."""
        lower, upper = (None if end is None else change(end) for end in (self.lower, self.upper))
        lower, upper = (upper, lower) if reverses else (lower, upper)
        return self._replace(lower=lower, upper=upper, is_zero=False)


class Step(NamedTuple):
    """The range of each input, provided that all of `is_sound` holds."""

    ranges: list[tuple[Node, Range]]
    is_sound: Any = True


def inverted(node: Node, wanted: Range, nonnegative: Set[Node]) -> Step | None:
    """What the range means for the node's inputs, if that is a range for each."""
    name, source = node.name, node.moving[0]
    if name in _SAME:
        return Step([(source, wanted)]) if source.is_real and not node.rounds else None
    if name in _MOVES:
        return _moved(node, wanted)
    if name == "select_n":
        return _masked(node, wanted)
    is_vanishing = wanted.is_zero and all(x in nonnegative for x in node.inputs)
    if (
        name in ("add", "reduce_sum")
        and is_vanishing
        and all(map(_is_variable_or_zero, node.inputs))
    ):
        return Step([(x, Range(None, wanted.upper, is_zero=True)) for x in node.moving])
    if name in ("max", "min", "reduce_max", "reduce_min"):
        return _extreme(node, wanted, node in nonnegative)
    power = 2 if is_square(node) else {"abs": 1, "sqrt": 0.5}.get(name, exponent(node))
    if power and power > 0 and source.is_real and source.shape == node.shape:
        return _power(node, wanted, power, source in nonnegative)
    if len(node.moving) == 1 and source.shape == node.shape:
        return _affine(node, wanted, source in nonnegative)
    return None


def _is_variable_or_zero(node: Node) -> bool:
    return node.varies or node.number == 0


def _arrays(*values: Any) -> Any:
    return jnp if is_traced(values) else np


def _constant(node: Node) -> Any:
    """A scalar if the program repeats one."""
    while node.name == "broadcast_in_dim" and node.inputs[0].aval.size == 1:
        node = node.inputs[0]
    value = node.value if node.static is None else node.static
    return value.reshape(()) if value.size == 1 else value


def _affine(node: Node, wanted: Range, is_size: bool) -> Step | None:
    name, (source,) = node.name, node.moving
    keeps_zero = wanted.is_zero and wanted.is_equality
    if name == "neg":
        return Step([(source, wanted.changed(lambda end: -end, True)._replace(is_zero=keeps_zero))])
    is_first = source is node.inputs[0]
    if name not in ("add", "mul", "sub") and not (name == "div" and is_first):
        return None
    other = node.inputs[is_first]
    value = _constant(other)
    if name in ("add", "sub"):
        if name == "sub" and not is_first:
            found = wanted.changed(lambda end: value - end, True)
        else:
            found = wanted.changed(lambda end: end - value if name == "add" else end + value)
            keeps_zero = wanted.is_zero
        return Step([(source, found._replace(is_zero=keeps_zero and other.number == 0))])
    if not is_traced(value) and np.any(value == 0):
        return _under_mask(source, wanted, value != 0, value) if name == "mul" else None

    def undo(end: Any) -> Any:
        return end / value if name == "mul" else end * value

    if wanted.is_equality and not np.ndim(wanted.covered):
        return Step([(source, wanted.changed(undo)._replace(is_zero=keeps_zero))], value != 0)
    is_known = not is_traced(value) and (np.all(value > 0) or np.all(value < 0))
    if is_size and not is_known and name == "mul" and wanted.lower is None and not wanted.is_zero:
        is_off = (value == 0) & (wanted.ends[1] >= 0)  # a weight of zero lifts the limit
        limit = jnp.where(is_off, np.inf, wanted.ends[1] / jnp.where(value == 0, 1, value))
        return Step([(source, wanted._replace(upper=limit))], (value > 0) | is_off)
    if is_known or is_size:  # a factor on a length or a count is taken to be positive
        reverses = bool(is_known and np.all(value < 0))
        found = wanted.changed(undo, reverses)._replace(is_zero=wanted.is_zero and not reverses)
        return Step([(source, found)], value < 0 if reverses else value > 0)
    ends = [undo(end) for end in wanted.ends]
    lower, upper = jnp.where(value > 0, *ends), jnp.where(value < 0, *ends)
    return Step([(source, wanted._replace(lower=lower, upper=upper, is_zero=False))], value != 0)


def _masked(node: Node, wanted: Range) -> Step | None:
    """`where(mask, u, 0)` for a mask that the program states, as in `triu`."""
    mask, *cases = node.inputs
    if len(cases) != 2 or mask.static is None or sorted(x.number == 0 for x in cases) != [0, 1]:
        return None
    return _under_mask(node.moving[0], wanted, mask.static.astype(bool) == cases[1].varies, 1)


def _under_mask(source: Node, wanted: Range, mask: np.ndarray, factor: Any) -> Step | None:
    if not wanted.is_zero or np.any(factor < 0):
        return None
    mask, dtype = np.broadcast_to(mask, source.shape), source.aval.dtype
    lower = None if wanted.lower is None else np.where(mask, 0, -np.inf).astype(dtype)
    upper = np.where(mask, 0, np.inf).astype(dtype)
    return Step([(source, Range(lower, upper, False, wanted.is_equality, mask))])


def _power(node: Node, wanted: Range, power: float, is_monotone: bool) -> Step | None:
    source = node.inputs[0]

    def root(end: Any) -> Any:
        arrays = _arrays(end)
        return arrays.sign(end) * arrays.abs(arrays.where(end == 0, 1, end)) ** (1 / power)

    if wanted.is_zero and (is_monotone or node.name == "abs" or power % 2 == 0):
        zero = wanted.upper
        found = Range(None, zero, True) if is_monotone else Range(zero, zero, True, True)
        return Step([(source, found)])
    found = wanted if power == 1 else wanted.changed(root)
    if is_monotone:
        return Step([(source, found)])
    if wanted.lower is not None or not (node.name == "abs" or power % 2 == 0):
        return None
    return Step([(source, found._replace(lower=-found.upper))])


def _extreme(node: Node, wanted: Range, is_nonnegative: bool) -> Step | None:
    """A maximum is below a bound if all its entries are, and likewise for a minimum."""
    is_max = node.name.endswith("max")
    if is_max and is_nonnegative and wanted.is_zero:
        wanted = Range(None, wanted.upper, is_zero=True)
    end = wanted.upper if is_max else wanted.lower
    if (wanted.lower if is_max else wanted.upper) is not None:
        return None
    if node.name in ("max", "min"):
        if any(x.shape != node.shape for x in node.moving):
            return None
        is_sound: Any = True
        for value in (_constant(x) for x in node.inputs if not x.varies):
            is_sound = value <= end if is_max else value >= end
        return Step([(x, wanted) for x in node.moving], is_sound)
    (source,), axes = node.inputs, tuple(node.params["axes"])

    def spread(end: Any) -> Any:
        if not np.ndim(end):
            return end
        arrays = _arrays(end)
        whole = arrays.expand_dims(arrays.broadcast_to(end, node.shape), axes)
        return arrays.broadcast_to(whole, source.shape)

    found = wanted.changed(spread)._replace(is_zero=wanted.is_zero, covered=spread(wanted.covered))
    return Step([(source, found)])


def _moved(node: Node, wanted: Range) -> Step | None:
    sources = node.inputs if node.name in _JOINS else node.inputs[:1]
    places = [x.static for x in node.inputs[len(sources) :]]
    if any(place is None for place in places) or not all(x.varies for x in sources):
        return None
    starts = np.cumsum([0, *(x.aval.size for x in sources)])
    labels = [start + np.arange(x.aval.size).reshape(x.shape) for x, start in zip(sources, starts)]  # noqa: B905
    taken = rearranged(node, [*labels, *places], fill=-1).ravel()
    if np.any(taken < 0):
        return None
    uses = np.bincount(taken, minlength=starts[-1])
    if uses.all() and not any(map(np.ndim, (*wanted.ends, wanted.covered))):
        return Step([(x, wanted) for x in sources])
    if uses.max() > 1:
        return None
    origin = np.zeros(len(uses), int)
    origin[taken] = np.arange(len(taken))

    def placed(values: Any, fill: Any, i: int) -> Any:
        part, arrays = slice(starts[i], starts[i + 1]), _arrays(values)
        if values is None:
            return None
        values = arrays.broadcast_to(values, node.shape).ravel()[origin[part]]
        return arrays.where(uses[part] > 0, values, fill).reshape(sources[i].shape)

    fields = (wanted.lower, -np.inf), (wanted.upper, np.inf), (wanted.covered, False)
    found = []
    for i, source in enumerate(sources):
        lower, upper, covered = (placed(values, fill, i) for values, fill in fields)
        found.append((source, Range(lower, upper, False, wanted.is_equality, covered)))
    return Step(found)
