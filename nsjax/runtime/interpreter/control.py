"""Branches, loops and callbacks. A loop that has wasted its own cost of compiling moves to XLA."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nsjax.runtime.calls import scan_counts
from nsjax.runtime.interpreter import costs, handover
from nsjax.runtime.interpreter.costs import Meter
from nsjax.runtime.interpreter.elementwise import ELEMENTWISE
from nsjax.runtime.interpreter.table import Function, rule

# A loop that is entered many times is compiled alone only if it is at most this share of the
# program. Otherwise the loop around it would soon be compiled too.
_SMALL_SHARE = 0.1

# Makes a `Block` from a jaxpr and the known values of its leading inputs.
Prepare = Callable[[Any, Sequence[Any]], Any]


def function_of(eqn: Any, known: Sequence[Any], prepare: Prepare) -> Function | None:
    """For an equation with jaxprs inside, a function of a `Meter` and the operands."""
    make = _CONTROL.get(eqn.primitive.name)
    if make is None:
        return None
    return make(eqn, known, lambda *given: functools.cache(lambda: prepare(*given)))


def to_host(value: Any, aval: Any) -> Any:
    """A value as the rules take it. What NumPy cannot hold, such as a random key, stays."""
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not isinstance(aval, jax.core.ShapedArray):
        return value
    array = np.asarray(getattr(value, "val", value), dtype)
    return array[()]  # a new object, so that no rule takes it for one that it has seen


def _cond(eqn: Any, known: Sequence[Any], later: Prepare) -> Function:
    branches = [later(branch, known[1:]) for branch in eqn.params["branches"]]
    last = len(branches) - 1
    return lambda meter, index, *given: branches[min(max(int(index), 0), last)]()(meter, given)


def _is_due(meter: Meter, loop: Any, cost: Callable[[], float], waste: float) -> bool:
    """Whether to compile a loop, given the waste since it was last entered."""
    total = waste + meter.by_loop.get(loop, 0.0)
    if total < costs.compile_cost() or math.isinf(meter.whole):
        return False
    is_due = waste >= cost() or (total >= cost() and cost() <= _SMALL_SHARE * meter.whole)
    meter.spent += cost() * is_due
    return is_due


def _note_saving(meter: Meter, loop: Any, waste: float) -> None:
    saving = waste - costs.dispatch_cost(loop)
    meter.by_loop[loop] = meter.by_loop.get(loop, 0.0) + saving


def _while(eqn: Any, known: Sequence[Any], later: Prepare) -> Function:
    params = eqn.params
    compiled: list[Function] = []
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = later(params["cond_jaxpr"], known[:first])
    body = later(params["body_jaxpr"], known[first:second])
    cost = functools.cache(lambda: costs.compile_cost(params["cond_jaxpr"], params["body_jaxpr"]))
    is_batched = bool(params["cond_jaxpr"].out_avals[0].shape)

    def loop(meter: Meter, *operands: Any) -> Sequence[Any]:
        tested, fixed, carry = operands[:first], operands[first:second], list(operands[second:])
        start = meter.waste
        while (goes_on := test()(meter, (*tested, *carry))[0]).any():
            if not compiled and _is_due(meter, eqn, cost, meter.waste - start):
                compiled.append(handover.while_loop(eqn))
            if compiled:
                meter.waste += costs.dispatch_cost(eqn)
                carry = _on_host(eqn, compiled[0](operands[:second], carry))
                break
            following = body()(meter, (*fixed, *carry))
            if is_batched:  # a member that has ended keeps its state
                following = list(map(functools.partial(_where_rows, goes_on), following, carry))
            carry = following
        _note_saving(meter, eqn, meter.waste - start)
        return carry

    return loop


def _where_rows(condition: np.ndarray, new: Any, old: Any) -> Any:
    condition = condition.reshape(condition.shape + (1,) * (new.ndim - condition.ndim))
    if isinstance(new.dtype, np.dtype):
        return np.where(condition, new, old)
    with jax.ensure_compile_time_eval():  # random keys
        return jax.numpy.where(condition, new, old)


def _on_host(eqn: Any, results: Sequence[Any]) -> list[Any]:
    return [to_host(x, variable.aval) for x, variable in zip(results, eqn.outvars, strict=True)]


def _scan(eqn: Any, known: Sequence[Any], later: Prepare) -> Function | None:
    (fixed, carried), length = scan_counts(eqn), eqn.params["length"]
    compiled: list[Function] = []
    body, stacks = later(eqn.params["jaxpr"], known[:fixed]), eqn.outvars[carried:]
    cost = functools.cache(lambda: costs.compile_cost(eqn.params["jaxpr"]))
    rows = range(length)[:: -1 if eqn.params["reverse"] else 1]
    if not all(isinstance(variable.aval.dtype, np.dtype) for variable in stacks):
        return None

    def loop(meter: Meter, *operands: Any) -> Sequence[Any]:
        if not compiled and _is_due(meter, eqn, cost, length * body().waste):
            compiled.append(handover.equation(eqn))
        if compiled:
            meter.waste += costs.dispatch_cost(eqn)
            return _on_host(eqn, compiled[0](*operands))
        start, sliced = meter.waste, operands[fixed + carried :]
        constants, carry = operands[:fixed], operands[fixed : fixed + carried]
        stacked = [np.empty(variable.aval.shape, variable.aval.dtype) for variable in stacks]
        for row in rows:
            results = body()(meter, (*constants, *carry, *[x[row] for x in sliced]))
            carry = results[:carried]
            for stack, entry in zip(stacked, results[carried:], strict=True):
                stack[row] = entry
        _note_saving(meter, eqn, meter.waste - start)
        return [*carry, *stacked]

    return loop


def _linear_solve(eqn: Any, known: Sequence[Any], later: Prepare) -> Function:
    lengths, solve = eqn.params["const_lengths"], later(eqn.params["jaxprs"].solve, ())
    start = lengths.matvec + lengths.vecmat
    return lambda meter, *x: solve()(meter, x[start : start + lengths.solve] + x[sum(lengths) :])


def _reduce(eqn: Any, known: Sequence[Any], later: Prepare) -> Function | None:
    """Combine neighbours until one is left. The scalar function is applied to whole arrays."""
    jaxpr, axes, count = eqn.params["jaxpr"], eqn.params["dimensions"], len(eqn.outvars)
    if not _is_elementwise(jaxpr):
        return None
    combine, shape = later(jaxpr, ()), eqn.outvars[0].aval.shape
    length = math.prod(eqn.invars[0].aval.shape[axis] for axis in axes)

    def reduce(meter: Meter, *operands: Any) -> Sequence[Any]:
        starts = [np.full((1, *shape), start) for start in operands[count:]]
        arrays = [
            np.concatenate([start, np.moveaxis(x, axes, range(len(axes))).reshape(length, *shape)])
            for start, x in zip(starts, operands, strict=False)
        ]
        while (size := len(arrays[0])) > 1:
            even = size - size % 2
            found = combine()(meter, [x[side:even:2] for side in (0, 1) for x in arrays])
            arrays = [
                np.concatenate([np.broadcast_to(new, (even // 2, *shape)), old[even:]])
                for new, old in zip(found, arrays, strict=True)
            ]
        return [x[0] for x in arrays]

    return reduce


def _is_elementwise(jaxpr: Any) -> bool:
    return all(
        _is_elementwise(eqn.params["jaxpr"])
        if eqn.primitive.name == "jit"
        else eqn.primitive.name in ELEMENTWISE
        for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


_CONTROL: dict[str, Callable[[Any, Sequence[Any], Prepare], Function | None]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "reduce": _reduce,
    "scan": _scan,
    "while": _while,
}


@rule("platform_index")
def _platform(eqn: Any) -> Function:
    choices = enumerate(eqn.params["platforms"])
    index = np.int32(next(place for place, names in choices if names is None or "cpu" in names))
    return lambda: index


@rule("nsjax_routine")
def _routine(eqn: Any) -> Function:
    return eqn.params["on_host"]


@rule("pure_callback")
def _callback(eqn: Any) -> Function | None:
    """Our own callbacks take NumPy's arrays. A user's is promised JAX's, and XLA's checks."""
    callback = eqn.params["callback"]
    function = getattr(callback, "callback_func", None)
    if not str(getattr(getattr(function, "func", function), "__module__", "")).startswith("nsjax."):
        return None
    return lambda *operands: _on_host(eqn, callback(*operands))
