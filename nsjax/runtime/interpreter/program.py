"""A traced function that is run by the interpreter, with an account of what that has wasted."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nsjax.runtime.interpreter import costs
from nsjax.runtime.interpreter.evaluator import Evaluator
from nsjax.runtime.members import watches_batch


class Interpreted:
    """Takes and returns JAX's arrays, as the compiled function would.

    Attributes:
        cost: That of compiling it.
        is_too_large: Whether it is better compiled from the start.
    """

    def __init__(self, traced: Any) -> None:
        self._jaxpr = (traced.lojax if traced.jaxpr.jaxpr.is_high else traced).jaxpr
        self._structure = jax.tree.structure(traced.out_info)
        self._evaluator = Evaluator(self._jaxpr)
        self._waste = 0.0
        self.cost = self._evaluator.cost
        self.is_too_large = costs.is_too_large(self._jaxpr)

    @property
    def is_worth_compiling(self) -> bool:
        """Whether the calls so far have wasted as much time as compiling would take."""
        return self._waste >= self.cost

    @functools.cached_property
    def watches_batch(self) -> bool:
        """Whether the members of a batch must run together."""
        return watches_batch(self._jaxpr)

    def __call__(self, operands: Sequence[Any], compiles_loops: bool) -> Any:
        results, waste = self._run(operands, compiles_loops)
        self._waste += waste + costs.TRANSFER * len(results)
        results = list(map(_own, results, self._jaxpr.out_avals))
        return jax.tree.unflatten(self._structure, jax.device_put(results))

    def on_host(self, operands: Sequence[Any], compiles_loops: bool) -> tuple[Any, float]:
        """The results as NumPy's arrays, and the waste, which the caller is to account for."""
        results, waste = self._run(operands, compiles_loops)
        return jax.tree.unflatten(self._structure, results), waste

    def _run(self, operands: Sequence[Any], compiles_loops: bool) -> tuple[list[Any], float]:
        meter = costs.Meter(self.cost if compiles_loops else math.inf)
        results = self._evaluator.interpret(operands, meter)
        # Waste that has justified compiling a loop does not count toward compiling the whole.
        return results, max(meter.waste - meter.spent, 0)


def _own(value: Any, aval: Any) -> Any:
    """A copy, since JAX may keep the memory, and a result may be a view of the user's array."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    is_number = aval.weak_type and not aval.shape and jax.typeof(value.item()).dtype == aval.dtype
    return value.item() if is_number else np.array(value, order="C")
