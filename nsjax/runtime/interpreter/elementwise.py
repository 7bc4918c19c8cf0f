"""Rules for operations that work entry by entry. Their functions take arrays of any shape."""

import functools
import operator
from typing import Any

import numpy as np

from nsjax.runtime.interpreter.table import RULES, Function, operand, result, rule


def maximum(a: Any, b: Any) -> Any:
    """XLA puts 0 above -0, where NumPy takes either."""
    if not (a.ndim or b.ndim):
        return a if a > b else b if b > a or (a == b and a) else a + b
    return _with_ordered_zeros(np.maximum, np.bitwise_and, a, b)


def minimum(a: Any, b: Any) -> Any:
    """The counterpart of `maximum`."""
    if not (a.ndim or b.ndim):
        return a if a < b else b if b < a or (a == b and a) else -(-a - b)
    return _with_ordered_zeros(np.minimum, np.bitwise_or, a, b)


def _with_ordered_zeros(pick: np.ufunc, merge: np.ufunc, a: Any, b: Any) -> Any:
    """At a tie the bits of the operands differ at most in the sign of a zero."""
    picked = pick(a, b)
    if np.count_nonzero(ties := a == b):
        bits = f"i{picked.itemsize}"
        np.copyto(picked.view(bits), merge(a.view(bits), b.view(bits)), where=ties)
    return picked


# On NumPy's scalars an operator is ten times faster than the function behind it.
_ANY_DTYPE: dict[str, Function] = {
    "abs": operator.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "conj": np.conj,
    "eq": operator.eq,
    "imag": np.imag,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "real": np.real,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
_NOT_COMPLEX: dict[str, Function] = {
    "acos": np.arccos,
    "acosh": np.arccosh,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": operator.lt,
    "nextafter": np.nextafter,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": lambda x: select(x == 0, np.sign(x), x),  # which keeps the sign of zero
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}


@rule(" ".join(_ANY_DTYPE))
def _plain(eqn: Any) -> Function | None:
    return None if eqn.params.get("out_dtype") else _ANY_DTYPE[eqn.primitive.name]


@rule(" ".join(_NOT_COMPLEX))
def _real(eqn: Any) -> Function | None:
    return None if operand(eqn).dtype.kind == "c" else _NOT_COMPLEX[eqn.primitive.name]


@rule("clamp max min")
def _limit(eqn: Any) -> Function | None:
    kind = result(eqn).dtype.kind
    larger, smaller = (maximum, minimum) if kind == "f" else (np.maximum, np.minimum)
    if kind == "c":
        return None
    if eqn.primitive.name == "clamp":
        return lambda low, x, high: smaller(larger(x, low), high)
    return larger if eqn.primitive.name == "max" else smaller


def total_order(x: Any) -> Any:
    """Integers that order floats by their bits, so that NaN and the two zeros have their places."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


@rule("le_to lt_to")
def _compare_totally(eqn: Any) -> Function | None:
    compare = _NOT_COMPLEX[eqn.primitive.name[:2]]
    if operand(eqn).dtype.kind == "c":
        return None
    return lambda a, b: compare(total_order(a), total_order(b))


def select(condition: Any, if_false: Any, if_true: Any) -> Any:
    """`select_n` with two cases."""
    if condition.ndim:
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


@rule("select_n")
def _select(eqn: Any) -> Function:
    if len(eqn.invars) == 3 and operand(eqn).dtype == bool:
        return select

    def among(index: Any, first: Any, *others: Any) -> Any:
        for place, case in enumerate(others, 1):
            first = select(index >= place, first, case)
        return first

    return among


@rule("div")
def _divide(eqn: Any) -> Function:
    def truncated(a: Any, b: Any) -> Any:
        """XLA rounds toward zero, and sets every bit on division by zero."""
        return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)

    return truncated if result(eqn).dtype.kind in "iu" else operator.truediv


@rule("rem")
def _remainder(eqn: Any) -> Function:
    if result(eqn).dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


@rule("pow")
def _power(eqn: Any) -> Function | None:
    dtype = result(eqn).dtype

    def power(x: Any, y: Any) -> Any:
        # Given a scalar exponent of a half NumPy takes a root, which differs at minus infinity.
        return np.power(x, np.full(np.broadcast_shapes(x.shape, y.shape) or 1, y, dtype)).reshape(
            np.broadcast_shapes(x.shape, y.shape)
        )

    return power if dtype.kind == "f" else None


@rule("integer_pow")
def _integer_power(eqn: Any) -> Function:
    def power(x: Any, exponent: int) -> Any:
        if exponent < 0:
            return 1 / power(x, -exponent)
        if exponent < 2:
            return x if exponent else np.ones_like(x)
        rest = power(x * x, exponent // 2)
        return x * rest if exponent % 2 else rest

    exponent = eqn.params["y"]
    return _ANY_DTYPE["square"] if exponent == 2 else lambda x: power(x, exponent)


@rule("round")
def _round(eqn: Any) -> Function:
    def away_from_zero(x: Any) -> Any:
        whole = np.trunc(x)
        return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)

    return np.rint if eqn.params["rounding_method"].name == "TO_NEAREST_EVEN" else away_from_zero


@rule("complex")
def _complex(eqn: Any) -> Function:
    dtype = result(eqn).dtype

    def joined(real: Any, imaginary: Any) -> Any:
        z = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), dtype)
        z.real, z.imag = real, imaginary
        return z

    return joined


@rule("convert_element_type")
def _convert(eqn: Any) -> Function | None:
    old, new = operand(eqn).dtype, result(eqn).dtype
    if old.kind == "c" and new.kind != "c":
        return (lambda z: z.real.astype(new)) if new.kind == "f" else None
    if old.kind == "f" and new.kind in "iu":
        return functools.partial(_saturated, np.iinfo(new))
    return lambda x: x.astype(new)


def _saturated(limits: np.iinfo, x: Any) -> Any:
    """XLA takes a float that is out of range to the nearest integer in range, and NaN to zero."""
    low, high = x <= float(limits.min), x >= float(limits.max)
    inside = np.where(low | high | (x != x), 0, x).astype(limits.dtype)
    return np.where(low, limits.min, np.where(high, limits.max, inside))


@rule("bitcast_convert_type")
def _bitcast(eqn: Any) -> Function | None:
    new = result(eqn).dtype
    return (lambda x: x.view(new)) if new.itemsize == operand(eqn).dtype.itemsize else None


@rule("nsjax_scale")
def _scale(eqn: Any) -> Function:
    return lambda change, slope: change * np.where((change == 0) & ~np.isfinite(slope), 0, slope)


ELEMENTWISE = frozenset(name for name, made in RULES.items() if made.__module__ == __name__)
