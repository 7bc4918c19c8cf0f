"""A problem as the methods see it: functions of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus.derivatives import value_and_grad
from nsjax.core.trees import coarsest_eps


class Point(NamedTuple):
    """One evaluation: of the objective where x is feasible, and of the constraint elsewhere."""

    x: Array
    value: Array
    gradient: Array
    feasible: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` where `constraint` is not positive.

    Attributes:
        objective: A scalar function of a vector, of the vector's dtype.
        eps: The machine epsilon of the coarsest dtype among the user's variables.
        tol: The tolerance of the stopping test.
        constraint: Mifflin's h, also a scalar. Only `Bundle` reads it.
    """

    objective: Callable[[Array], Array]
    eps: float
    tol: Any
    constraint: Callable[[Array], Array] | None = None

    @functools.cached_property
    def evaluate(self) -> Callable[[Array], Point]:
        """Mifflin's oracle g. It is traced once, however many places call it."""

        def evaluate(x: Array) -> Point:
            if self.constraint is None:
                return Point(x, *value_and_grad(self.objective)(x), jnp.bool_(True))
            excess, normal = value_and_grad(self.constraint)(x)
            feasible = excess <= 0
            value, gradient = lax.cond(
                feasible, value_and_grad(self.objective), lambda _: (excess, normal), x
            )
            return Point(x, value, gradient, feasible)

        return jax.jit(evaluate)


class Method(Protocol):
    """What `minimize` and the optax wrappers need. The state is one that the driver can read."""

    def default_tol(self, eps: float) -> float: ...
    def default_steps(self, dimension: int) -> int: ...
    def init(self, problem: Problem, x: Array) -> Any: ...
    def step(self, problem: Problem, state: Any) -> Any: ...
    def info(self, state: Any) -> dict[str, Any]: ...


def make_problem(
    method: Method,
    objective: Callable[[Array], Array],
    variables: Any,
    tol: Any = None,
    constraint: Callable[[Array], Array] | None = None,
) -> Problem:
    """A problem whose default tolerance suits the dtypes in the pytree `variables`."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(variables)]
    eps = coarsest_eps(variables)
    if tol is None:
        tol = method.default_tol(eps)
    widest = max(dtypes, key=lambda dtype: dtype.itemsize)
    return Problem(objective, eps, jnp.asarray(tol, widest), constraint)
