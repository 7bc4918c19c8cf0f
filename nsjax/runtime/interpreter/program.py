"""A traced function that is run by the interpreter, with an account of what that has wasted."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nsjax.runtime.interpreter import costs
from nsjax.runtime.interpreter.evaluator import Evaluator


class Interpreted:
    """Takes and returns JAX's arrays, as the compiled function would."""

    def __init__(self, traced: Any) -> None:
        self._jaxpr = (traced.lojax if traced.jaxpr.jaxpr.is_high else traced).jaxpr
        self._structure = jax.tree.structure(traced.out_info)
        self._evaluate = Evaluator(self._jaxpr)
        self._waste = 0.0
        self.is_too_large = costs.is_too_large(self._jaxpr)

    @property
    def is_worth_compiling(self) -> bool:
        """Whether the calls so far have wasted as much time as compiling would take."""
        return self._waste >= self._evaluate.cost

    def __call__(self, operands: Sequence[Any], compiles_loops: bool) -> Any:
        meter = costs.Meter(self._evaluate.cost if compiles_loops else math.inf)
        results = self._evaluate(*operands, meter=meter)
        # Waste that has justified compiling a loop does not count toward compiling the whole.
        self._waste += max(meter.waste - meter.spent, 0) + costs.TRANSFER * len(results)
        results = list(map(_own, results, self._jaxpr.out_avals))
        return jax.tree.unflatten(self._structure, jax.device_put(results))


def _own(value: Any, aval: Any) -> Any:
    """A copy, since JAX may keep the memory, and a result may be a view of the user's array."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    is_number = aval.weak_type and not aval.shape and jax.typeof(value.item()).dtype == aval.dtype
    return value.item() if is_number else np.array(value, order="C")
