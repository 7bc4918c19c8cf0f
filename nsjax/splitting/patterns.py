"""Which variables the entries of an affine map take, if it only picks, adds pairs and scales."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from nsjax.calculus.program import Program
from nsjax.calculus.walker import Domain
from nsjax.structure.blocks import MOVES, move_indices

_SAME = frozenset({"convert_element_type", "copy", "sharding_constraint", "stage"})
_JOINS = frozenset({"concatenate", "stack"})


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The array `factor * (x[first] + sign * x[second]) + shift`.

    Attributes:
        first: Indices into x.
        second: None if each entry takes one variable.
        sign: 1 or -1.
        factor: 1 or -1, a token that stands for some scalar, or None if it varies by entry.
        is_shifted: Whether there is a shift.
    """

    first: np.ndarray
    second: np.ndarray | None = None
    sign: int = 1
    factor: Any = 1
    is_shifted: bool = False

    @property
    def is_selection(self) -> bool:
        """Whether it is a multiple of distinct variables, plus a shift."""
        return self.second is None and self.factor is not None and are_distinct(self.first)


@dataclasses.dataclass(frozen=True, eq=False)
class _Complex(Pattern):
    """A complex array. Its imaginary part has the indices `second`."""


class _NoPatternError(Exception):
    pass


def pattern_of(operand: Program, size: int) -> Pattern | None:
    """The pattern of an affine program of a vector, if it has one."""
    found: list[Any] = []
    try:
        jax.eval_shape(lambda: found.extend(operand.read(_Picking(), [Pattern(np.arange(size))])))
    except _NoPatternError:
        return None
    return found[0] if isinstance(found[0], Pattern) else None


def are_distinct(*indices: np.ndarray) -> bool:
    """Whether no index occurs twice."""
    return bool(np.bincount(np.concatenate([i.ravel() for i in indices])).max(initial=0) <= 1)


class _Picking(Domain):
    kind = Pattern

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name, owned = eqn.primitive.name, [x for x in inputs if self.owns(x)]
        pattern, is_complex = owned[0], isinstance(owned[0], _Complex)
        result: Any = eqn.outvars[0].aval
        if name in MOVES:
            return _moved(eqn, inputs)
        if name in ("add", "sub") and len(owned) == 2:
            return [_paired(inputs[0], inputs[1], sign=1 if name == "add" else -1)]
        if name == "complex" and len(owned) == 2:
            pair = _paired(inputs[0], inputs[1], sign=1)
            return [_Complex(**vars(pair if pair.sign > 0 else _refuse()))]
        if len(owned) > 1 or pattern.first.shape != result.shape:
            _refuse()
        if name in ("real", "imag") and is_complex:
            indices: Any = pattern.first if name == "real" else pattern.second
            return [Pattern(indices, None, 1, pattern.factor, pattern.is_shifted)]
        if name in _SAME and is_complex == jnp.issubdtype(result.dtype, jnp.complexfloating):
            return [pattern]
        negates = name == "neg" or (name == "sub" and pattern is inputs[1])
        if name in ("add", "sub", "neg"):
            is_known = isinstance(pattern.factor, int)
            factor = (-pattern.factor if is_known else _new(pattern)) if negates else pattern.factor
            shifted = pattern.is_shifted or name != "neg"
            return [dataclasses.replace(pattern, factor=factor, is_shifted=shifted)]
        if name in ("mul", "div") and not is_complex:
            is_scalar = all(self.owns(x) or np.size(x) == 1 for x in inputs)
            return [dataclasses.replace(pattern, factor=_new(pattern) if is_scalar else None)]
        return _refuse()


def _refuse() -> Any:
    raise _NoPatternError


def _new(pattern: Pattern) -> Any:
    return None if pattern.factor is None else object()


def _paired(a: Pattern, b: Pattern, sign: int) -> Pattern:
    if a.second is not None or b.second is not None or a.first.shape != b.first.shape:
        _refuse()
    if isinstance(a.factor, int) and isinstance(b.factor, int):
        sign *= a.factor * b.factor
    elif a.factor is None or a.factor is not b.factor:
        _refuse()
    return Pattern(a.first, b.first, sign, a.factor, a.is_shifted or b.is_shifted)


def _moved(eqn: JaxprEqn, inputs: list[Any]) -> list[Pattern]:
    count = len(inputs) if eqn.primitive.name in _JOINS else 1
    data, places = inputs[:count], inputs[count:]
    if any(isinstance(place, (Pattern, jax.core.Tracer)) for place in places):
        _refuse()
    if any(type(x) is not type(data[0]) for x in data):
        _refuse()
    if len({(x.second is None, x.sign) for x in data}) > 1:
        _refuse()
    factor = data[0].factor if len({x.factor for x in data}) == 1 else None
    firsts = move_indices(eqn, [x.first for x in data], places)
    seconds: list[Any] = [None] * len(firsts)
    if data[0].second is not None:
        seconds = move_indices(eqn, [x.second for x in data], places)
    if any(np.any(first < 0) for first in firsts):
        _refuse()
    shifted = any(x.is_shifted for x in data)
    return [
        type(data[0])(first, second, data[0].sign, factor, shifted)
        for first, second in zip(firsts, seconds, strict=True)
    ]
