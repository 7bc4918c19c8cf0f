"""The state of one pass over a program, as the rules see it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus.tangents.dual import Dual, lift, zero_germ
from nsjax.calculus.tangents.survey import Survey
from nsjax.calculus.walker import Domain
from nsjax.core.inputs import is_traced
from nsjax.runtime.fusion import once


class Decision(NamedTuple):
    """The branch that the direction enters, and what the values alone say about it."""

    choice: Array
    untied_choice: Array
    tied: Array | bool


Rule = Callable[["Reading", JaxprEqn, list[Any]], Sequence[Any]]


@dataclasses.dataclass
class Reading(Domain):
    """One pass that carries duals.

    Attributes:
        rules: Applies the rule table.
        survey: Facts about the program.
        probing: Whether the tangents serve only to choose branches, and so carry no derivative.
        pinned: Whether a probe's choices are stored, so that XLA cannot compute one twice.
        in_limit: Whether a comparison or a rounding gives its limit along the direction, or
            else its result at the point.
        germs_cross: Whether germs are kept between the turns of a loop, or out of a branch.
        jumped: Whether some operation has been given its limit.
        record: A list that collects the decisions, if any.
        replay: Choices that an earlier pass has made, if any.
        products: If not None, the matrix products that passes at this point share, in order.
        position: Counts the products that this pass has reached.
    """

    kind = Dual

    rules: Rule
    survey: Survey
    probing: bool
    _: dataclasses.KW_ONLY
    pinned: bool = True
    in_limit: bool = True
    germs_cross: bool = False
    jumped: bool = False
    record: list[Decision] | None = None
    replay: Iterator[Array] | None = None
    products: list[Any] | None = None
    position: Iterator[int] = dataclasses.field(default_factory=itertools.count)

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        return self.rules(self, eqn, inputs)

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        return self.apply(eqn, inputs)

    def lift(self, constant: Any) -> Dual:
        return lift(constant)

    def uniform(self, dual: Dual) -> Dual:
        if dual.tangent is None or not self.germs_cross:
            return Dual(dual.value, dual.tangent)
        if dual.germ is not None and dual.germ.is_quadratic:
            return Dual(dual.value, dual.tangent, dual.germ)
        return Dual(dual.value, dual.tangent, zero_germ(dual.value))

    def steady(self, value: Any) -> Any:
        """A value for use in a tangent. JAX need not differentiate a tangent that only probes."""
        return lax.stop_gradient(value) if self.probing else value

    def product(self, compute: Callable[[], list[Any]]) -> list[Any]:
        """The result of a costly operation, from an earlier pass if there is one."""
        if self.products is None:
            return compute()
        index = next(self.position)
        if index == len(self.products):
            self.products.append(compute())
        return self.products[index]

    def decide(self, choice: Array, untied: Callable[[], tuple[Any, Any]]) -> Array:
        """The branch to follow. `untied` gives the choice by values, and where that falls short."""
        if self.replay is not None:
            return next(self.replay)
        if self.record is not None:
            self.record.append(Decision(choice, *untied()))
        elif self.probing and self.pinned and choice.dtype.itemsize == 1 and is_traced(choice):
            # Were the comparison repeated with other fused multiply-adds, then within rounding of
            # a tie one entry of a gradient could come from each branch.
            return once(choice)
        return choice
