"""What interpreting wastes and what compiling costs, counted from a jaxpr and never timed.

The unit is about a microsecond. Only the ratios matter, as `benchmarks.repeats` shows. To compile
once the waste equals the cost takes at most twice as long as the best choice in hindsight.
"""

import dataclasses
import math
import weakref
from typing import Any

from jax.extend.core import jaxprs_in_params

# Calling NumPy for one equation, and for one whose result is a scalar.
_CALL, _SCALAR_CALL = 2.5, 0.6
# Starting on the body of a loop or a branch.
ENTRY_TO_BLOCK = 5.0
# Writing an entry to memory and reading it back, which XLA's fusion mostly saves.
_ENTRY = 5e-4
# XLA takes this much longer than SciPy for each entry of a sparse matrix in a product.
_SPARSE_ENTRY = 4e-3
# Passing one array to XLA or back.
TRANSFER = 25.0
# Lowering and compiling: any program, and each equation on scalars, on arrays, or for a routine.
_COMPILER_START = 30_000.0
_COMPILED_SCALAR, _COMPILED_ARRAY, _COMPILED_ROUTINE = 500.0, 2500.0, 50_000.0
# Compiling a program under `vmap` costs this many times as much.
BATCH_FACTOR = 2.0
# A solve takes about this many turns. Their waste is predicted if an input has so many entries.
_TURNS, _LARGE_INPUT = 15, 100_000
# These give views, so that their size costs nothing.
_VIEWS = frozenset(
    {"broadcast_in_dim", "dynamic_slice", "reshape", "rev", "slice", "split", "squeeze"}
    | {"transpose", "unstack"}
)
# These call LAPACK for each matrix of a batch, and waste this much on each.
_BY_MATRIX, _MATRIX_CALL = frozenset({"eigh", "lu", "svd", "triangular_solve"}), 10.0

_costs: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()


@dataclasses.dataclass
class Meter:
    """The account of one run.

    Attributes:
        whole: The cost of compiling the whole program. If infinite, no part is compiled either.
        waste: That of the run so far.
        spent: The cost of the loops that it has compiled.
        by_loop: What compiling each loop would have saved, in all the times that it was entered.
    """

    whole: float
    waste: float = 0.0
    spent: float = 0.0
    by_loop: dict[Any, float] = dataclasses.field(default_factory=dict)


def waste_of(eqn: Any) -> float:
    """The time that compiling would save in one evaluation of an equation with a rule."""
    entries = max((getattr(v.aval, "size", 0) for v in (*eqn.outvars, *eqn.invars[:1])), default=0)
    if eqn.primitive.name == "bcoo_dot_general":
        return _CALL - _SPARSE_ENTRY * eqn.invars[0].aval.size
    if eqn.primitive.name in _VIEWS or eqn.primitive.name == "dot_general":
        return _CALL
    if eqn.primitive.name in _BY_MATRIX:
        return _MATRIX_CALL * math.prod(eqn.invars[0].aval.shape[:-2])
    return _CALL + _ENTRY * entries if entries > 1 else _SCALAR_CALL


def is_too_large(jaxpr: Any) -> bool:
    """Whether the usual turns of its loops would waste more than compiling all of it costs.

    XLA also needs less memory for such a program, as it fuses away most of the large arrays.
    """
    has_large_input = any(getattr(aval, "size", 0) > _LARGE_INPUT for aval in jaxpr.in_avals)
    return has_large_input and _TURNS * _waste_of_one_turn(jaxpr) > compile_cost(jaxpr)


def _waste_of_one_turn(jaxpr: Any) -> float:
    return sum(
        sum(map(_waste_of_one_turn, jaxprs_in_params(eqn.params))) or waste_of(eqn)
        for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def dispatch_cost(eqn: Any) -> float:
    """The time that it takes to have XLA evaluate an equation that it has compiled."""
    return TRANSFER * (1 + len(eqn.invars) + len(eqn.outvars))


def compile_cost(*jaxprs: Any) -> float:
    """The time that XLA takes over these jaxprs together."""
    return _COMPILER_START + sum(map(_cost_of_jaxpr, jaxprs))


def _cost_of_jaxpr(jaxpr: Any) -> float:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    if (cost := _costs.get(jaxpr)) is None:
        cost = _costs[jaxpr] = sum(map(_cost_of_equation, jaxpr.eqns))
    return cost


def _cost_of_equation(eqn: Any) -> float:
    if eqn.primitive.name == "nsjax_routine":
        return _COMPILED_ROUTINE if eqn.params["on_host"] else 0.0
    is_scalar = not any(getattr(atom.aval, "shape", ()) for atom in eqn.invars)
    own = _COMPILED_SCALAR if is_scalar else _COMPILED_ARRAY
    return sum(map(_cost_of_jaxpr, jaxprs_in_params(eqn.params))) or own
