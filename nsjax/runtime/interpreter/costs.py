"""What interpreting wastes and what compiling costs, counted from a jaxpr and never timed.

The unit is about a microsecond. Only the ratios matter, as `benchmarks.repeats` shows. To compile
once the waste equals the cost takes at most twice as long as the best choice in hindsight.
"""

import dataclasses
import weakref
from typing import Any

from jax.extend.core import jaxprs_in_params

# Calling NumPy for one equation, and for one whose result is a scalar.
_CALL, _SCALAR_CALL = 1.5, 0.4
# Writing an entry to memory and reading it back, which XLA's fusion mostly saves.
_ENTRY = 5e-4
# Calling XLA for one equation or loop.
DISPATCH = 50.0
# Lowering and compiling: for any program, and for each equation in it.
_COMPILER_START, _COMPILED_EQUATION = 30_000.0, 900.0
# A routine stands for about this many equations.
_ROUTINE = 20
# These give views, so that their size costs nothing.
_VIEWS = frozenset(
    {"broadcast_in_dim", "dynamic_slice", "reshape", "rev", "slice", "split", "squeeze"}
    | {"transpose", "unstack"}
)

_counts: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


@dataclasses.dataclass
class Meter:
    """The account of one run.

    Attributes:
        whole: The cost of compiling the whole program. If infinite, no part is compiled either.
        waste: That of the run so far.
        spent: The cost of the loops that it has compiled.
        by_loop: The waste in each loop, over all the times that the run has entered it.
    """

    whole: float
    waste: float = 0.0
    spent: float = 0.0
    by_loop: dict[Any, float] = dataclasses.field(default_factory=dict)


def waste_of(eqn: Any) -> float:
    """The time that compiling would save in one evaluation of an equation with a rule."""
    entries = max((getattr(v.aval, "size", 0) for v in (*eqn.outvars, *eqn.invars[:1])), default=0)
    if eqn.primitive.name in _VIEWS or eqn.primitive.name == "dot_general":
        return _CALL
    return _CALL + _ENTRY * entries if entries > 1 else _SCALAR_CALL


def compile_cost(*jaxprs: Any) -> float:
    """The time that XLA takes over these jaxprs together."""
    return _COMPILER_START + _COMPILED_EQUATION * sum(map(_count, jaxprs))


def _count(jaxpr: Any) -> int:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    if (count := _counts.get(jaxpr)) is None:
        count = _counts[jaxpr] = sum(
            _ROUTINE
            if eqn.primitive.name == "nsjax_routine"
            else sum(map(_count, jaxprs_in_params(eqn.params))) or 1
            for eqn in jaxpr.eqns
        )
    return count
