"""A problem as the methods see it: functions of one flat vector."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.calculus.derivatives import value_and_grad
from nsjax.core.driver import State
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
    """Minimise `objective`.

    Attributes:
        objective: A scalar function of a vector, of the vector's dtype.
        eps: The machine epsilon of the coarsest dtype among the user's variables.
        tol: The tolerance of the stopping test.
        oracle: Evaluates the problem, if that takes more than the objective's gradient.
        has_constraint: Whether the oracle gives Mifflin's h at some points. Only for a method that
            keeps constraints.
        bounds: The lower and upper bounds. Only for a method that keeps bounds.
        fixed_units: Whether the variables are known to be in fit units, as in a proximal problem.
    """

    objective: Callable[[Array], Array]
    eps: float
    tol: Numeric
    oracle: Callable[[Array], Point] | None = None
    has_constraint: bool = False
    bounds: tuple[Array, Array] | None = None
    fixed_units: bool = False

    @functools.cached_property
    def evaluate(self) -> Callable[[Array], Point]:
        """Mifflin's oracle g. It is traced once, however many places call it."""

        def evaluate(x: Array) -> Point:
            return Point(x, *value_and_grad(self.objective)(x), jnp.bool_(True))

        return jax.jit(self.oracle or evaluate)


class MethodState(State, Protocol):
    """What a solve reads from a method's state, beyond what the driver does.

    `x` and `value` are the best point so far, and `point` is the iterate. `variation` is the
    largest change of f that each coordinate has shown, as `stopping.observe` records it.
    """

    @property
    def point(self) -> Point: ...
    @property
    def variation(self) -> Array: ...


class Method(Protocol):
    """A descent method, as `minimize` and the optax wrappers need it.

    It is a frozen dataclass of options. Its state is a NamedTuple of fixed shapes that follows
    `MethodState`. What it does not keep itself, it is given as an exact penalty.
    """

    keeps_constraints: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool] = False

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one."""

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one."""

    def start(self, problem: Problem, point: Point) -> Any:
        """The state at a start that has been evaluated."""

    def step(self, problem: Problem, state: Any) -> Any:
        """The next state. Its status is SUCCESS only if the stopping test has passed."""

    def init(self, problem: Problem, x: Array) -> Any:
        """The state at the start x."""
        return self.start(problem, problem.evaluate(x))

    def info(self, state: Any) -> dict[str, Any]:
        """The method's entries in `Solution.info`."""
        return {}


def make_problem(
    method: Method,
    objective: Callable[[Array], Array],
    variables: ArrayTree,
    tol: Numeric | None = None,
) -> Problem:
    """A problem whose default tolerance suits the dtypes in the pytree `variables`."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(variables)]
    eps = coarsest_eps(variables)
    if tol is None:
        tol = method.default_tol(eps)
    widest = max(dtypes, key=lambda dtype: dtype.itemsize)
    return Problem(objective, eps, jnp.asarray(tol, widest))
