"""Trace the user's function outside `jit`, into a Program that equal functions share code by."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from nsjax.calculus.operands import with_operands
from nsjax.calculus.plain_types import with_plain_types
from nsjax.calculus.program import Program, as_objective, trace_closed
from nsjax.core.data.foreign import fitted, is_foreign, is_misread, is_wide
from nsjax.core.data.labels import Ledger
from nsjax.core.data.stand_ins import stand_in
from nsjax.runtime.caching import is_operand
from nsjax.runtime.placement import neutral_mesh
from nsjax.runtime.staging import full_precision


def capture(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...] = (), name: str = "fun"
) -> Program:
    """The Program of `x -> fun(x, *args)`, for a `staged` function to take.

    The arrays and floats in `args`, and those that `fun` closes over or spells out, become its
    leaves. `args` may hold further functions. `fun` is traced at every call, so that the Program
    has whatever it reads as that is now.

    Args:
        fun: A function that returns a pytree of arrays.
        x: A pytree of arrays or `jax.ShapeDtypeStruct`, of which only the types count.
        args: Anything. Frames and sparse matrices get stand-ins if `fun` fails on them.
        name: What error messages call the function.
    """
    leaves = jax.tree.leaves(args)
    if not any(map(is_misread, leaves)):
        try:
            return _trace((fun, args), x, name, None)
        except Exception:
            # Stand-ins come only after a failure, since a function may want the frame itself.
            if not any(map(is_foreign, leaves)):
                raise
    ledger = Ledger()
    try:
        return _trace((fun, args), x, name, ledger)
    except Exception as error:
        if ledger.remarks and len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (" ".join([*error.args, *sorted(ledger.remarks)]),)
        raise


def capture_objective(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...] = (), name: str = "fun"
) -> Program:
    """`capture` for a function that must return a real scalar. It is cast to the dtype of `x`."""
    return capture(_objective, x, (fun, args, name), name)


def _objective(x: ArrayTree, fun: Callable[..., Any], args: tuple[Any, ...], name: str) -> Any:
    return as_objective(fun(x, *args), x, name)


def _trace(call: Any, x: ArrayTree, name: str, ledger: Ledger | None) -> Program:
    structure: Any
    leaves, structure = jax.tree.flatten(call)
    places = [i for i, leaf in enumerate(leaves) if is_operand(type(leaf))]  # type: ignore[arg-type]
    operands = [_as_operand(leaves[i]) if ledger else leaves[i] for i in places]

    def applied(operands: list[Any], x: ArrayTree) -> Any:
        traced = dict(zip(places, operands, strict=True))
        if ledger:
            traced |= _stand_ins(leaves, traced, ledger)
        fun, args = structure.unflatten(traced.get(i, leaf) for i, leaf in enumerate(leaves))
        return fun(x, *args)

    with full_precision(), jax.disable_jit(False):
        closed, out_tree = trace_closed(applied, (operands, x), name)
        if ledger:
            ledger.check(closed.consts)
        closed = with_plain_types(closed)
        with jax.sharding.use_abstract_mesh(neutral_mesh()):
            jaxpr, consts = with_operands(closed, operands)
    return Program(consts, jaxpr, out_tree)


def _as_operand(leaf: Any) -> Any:
    return fitted(np.asarray(leaf)) if isinstance(leaf, np.ndarray) else leaf


def _stand_ins(leaves: list[Any], traced: dict[int, Any], ledger: Ledger) -> dict[int, Any]:
    """Beside wide integers all integers are left to NumPy, as their products may be wide too."""
    has_wide = any(map(is_wide, leaves))
    return {
        i: stand_in(leaf, ledger, traced.get(i))
        for i, leaf in enumerate(leaves)
        if i not in traced
        or is_misread(leaf)
        or (has_wide and isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu")
    }
