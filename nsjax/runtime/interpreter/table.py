"""The table of rules. A rule turns one equation into a function of NumPy arrays.

That function has XLA's meaning and the equation's dtypes. It never writes to an operand, and it may
be given NumPy scalars. A rule returns None for parameters that it does not cover, and the equation
then goes to XLA by itself.
"""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Function = Callable[..., Any]
Rule = Callable[[Any], Function | None]

RULES: dict[str, Rule] = {}


def rule(names: str) -> Callable[[Rule], Rule]:
    """Enter a rule for the primitives with these names."""

    def enter(made: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), made))
        return made

    return enter


def operand(eqn: Any, place: int = 0) -> Any:
    """The shape and dtype of an operand."""
    return eqn.invars[place].aval


def result(eqn: Any, place: int = 0) -> Any:
    """The shape and dtype of a result."""
    return eqn.outvars[place].aval


def for_last_array(prepare: Callable[[np.ndarray], T]) -> Callable[[np.ndarray], T]:
    """Repeat no work while the argument is the same object, as constant indices are in a loop."""
    kept: list[tuple[Any, T]] = []

    def prepared(array: np.ndarray) -> T:
        for reference, value in kept[:]:
            if reference() is array:
                return value
        value = prepare(array)
        kept[:] = [(weakref.ref(array, lambda _: kept.clear()), value)]
        return value

    return prepared
