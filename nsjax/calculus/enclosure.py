"""Guaranteed bounds on a function: over a box, and between two lines."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.calculus.capture import capture
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import lines
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.lines import Line
from nsjax.calculus.intervals.ranges import Ranges
from nsjax.calculus.intervals.slopes import Slopes
from nsjax.calculus.program import Program
from nsjax.core.inputs import as_point, as_scalar, check_function, is_traced
from nsjax.core.trees import TreeLike
from nsjax.runtime.staging import staged


def enclose(
    fun: Callable[..., Any], lower: TreeLike, upper: TreeLike, args: tuple[Any, ...] = ()
) -> tuple[Any, Any]:
    """Bound a function over a box, by interval arithmetic on its program.

    The bounds hold at every point of the box at which `fun` is defined, rounding included. They
    are tight where each variable is used once, and otherwise tighten as the box shrinks.

    Args:
        fun: Called as `fun(x, *args)`. It may return any pytree of real arrays.
        lower: The lower corner of the box, a pytree of real arrays.
        upper: The upper corner, with the same structure. Entries may be infinite.
        args: Further arguments of `fun`.

    Returns:
        `(lo, hi)`, each shaped like the result of `fun`. An end without a finite bound is
        infinite. If traced corners cross or are NaN, both are NaN.

    Raises:
        NotImplementedError: If `fun` uses a primitive that has no interval rule.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> lo, hi = nsjax.enclose(lambda x: jnp.abs(x - 1) + 2, 0.0, 4.0)
        >>> print(f"{lo:.4f} {hi:.4f}")
        2.0000 5.0000
    """
    check_function(fun, args)
    lower, upper = as_point(lower, "lower"), as_point(upper, "upper")
    if len({jax.tree.structure(lower), jax.tree.structure(upper)}) > 1:
        raise ValueError("lower and upper must be pytrees of the same structure.")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        if () not in (low.shape, high.shape) and low.shape != high.shape:
            raise ValueError(f"lower has shape {low.shape} where upper has shape {high.shape}.")
        if not is_traced((low, high)) and not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError("lower must not exceed upper, and neither may be NaN.")
    corner = jax.tree.map(_common_type, lower, upper)
    return _enclose(capture(fun, corner, args), lower, upper)


def _common_type(low: Any, high: Any) -> jax.ShapeDtypeStruct:
    dtype = max(jax.typeof(low).dtype, jax.typeof(high).dtype, key=lambda dtype: dtype.itemsize)
    return jax.ShapeDtypeStruct(low.shape or high.shape, dtype)


@staged
def _enclose(program: Program, lower: ArrayTree, upper: ArrayTree) -> tuple[Any, Any]:
    def side(low: Array, high: Array) -> Interval:
        dtype = _common_type(low, high).dtype
        return Interval(*jnp.broadcast_arrays(low.astype(dtype), high.astype(dtype)))

    box, domain = list(map(side, jax.tree.leaves(lower), jax.tree.leaves(upper))), Ranges()
    valid = jnp.all(jnp.stack([jnp.all(x.lo <= x.hi) for x in box]))

    def checked(result: Any) -> Interval:
        result = result if domain.owns(result) else domain.lift(result)
        return _unless_invalid(valid, result) if ia.is_real(result.lo) else result

    return _unflatten(program, [checked(result) for result in program.read(domain, box)])


def linear_bounds(
    fun: Callable[..., Any], x: TreeLike, delta: Numeric, args: tuple[Any, ...] = ()
) -> tuple[Any, Any]:
    """Bound a function of one variable between two lines through `(x, fun(x))`.

    These are the linear bounding functions of Śmietański (2008), derived from the program. As
    `delta` shrinks, both slopes tend to the one-sided derivative on that side.

    Args:
        fun: Called as `fun(x, *args)`. It may return any pytree of real arrays.
        x: A real scalar.
        delta: How far the bounds must hold: to the right if positive, to the left if negative.
        args: Further arguments of `fun`.

    Returns:
        Slopes `lo <= hi`, such that `fun(x + t) - fun(x)` lies between `lo * t` and `hi * t` for
        every `t` between 0 and `delta`. A slope without a finite bound is infinite.

    Raises:
        NotImplementedError: If `fun` uses a primitive that has no interval rule.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> lo, hi = nsjax.linear_bounds(jnp.abs, -1.0, 4.0)
        >>> print(f"{lo:.4f} {hi:.4f}")
        -1.0000 0.5000
    """
    check_function(fun, args)
    x, delta = as_scalar(x, "x"), as_scalar(delta, "delta")
    return _linear_bounds(capture(fun, x, args), x, delta)


@staged
def _linear_bounds(program: Program, x: Array, delta: Array) -> tuple[Any, Any]:
    length = ia.up(jnp.abs(delta).astype(x.dtype))
    direction = jnp.where(delta < 0, -1, 1).astype(x.dtype)
    valid = ~jnp.isnan(x) & ~jnp.isnan(delta)

    def slope(line: Line) -> Interval:
        if not ia.is_real(line.start.lo):
            raise TypeError(f"fun must return real numbers, not dtype {line.start.lo.dtype}.")
        outward = lines.whole_slope(line, length)
        return _unless_invalid(valid, ia.where(delta < 0, ia.neg(outward), outward))

    results = Slopes(length, direction, bridge=True).read(program, ia.point(x))
    return _unflatten(program, [slope(line) for line in results])


def _unless_invalid(valid: Array, x: Interval) -> Interval:
    return ia.each(lambda end: jnp.where(valid, end, jnp.nan), ia.known(x))


def _unflatten(program: Program, results: list[Interval]) -> tuple[Any, Any]:
    unflatten = program.out_tree.unflatten
    return unflatten(x.lo for x in results), unflatten(x.hi for x in results)
