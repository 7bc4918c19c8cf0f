"""Each method as a stage: it proposes a candidate, and then differentiates the judged one."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.core.driver import Controls, run
from nsjax.core.rules import nan_unless
from nsjax.core.solution import Solution
from nsjax.core.status import Cause, Status, first_cause
from nsjax.descent import solve as descent
from nsjax.descent.finish.implicit import attach
from nsjax.descent.finish.system import is_cheap
from nsjax.descent.problem import Method, Problem
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.restarts import Restarts
from nsjax.interior import interior_point
from nsjax.interior.interior_point import InteriorPoint
from nsjax.interior.plan import Plan
from nsjax.judge.candidate import Candidate
from nsjax.lagrangian import method as lagrangian
from nsjax.lagrangian import newton
from nsjax.lagrangian.method import AugmentedLagrangian
from nsjax.solve.choice import FEW_VARIABLES, MANY_VARIABLES
from nsjax.splitting import methods as splitting
from nsjax.structure.model import Model


class Task(NamedTuple):
    """What a stage is asked to do.

    Attributes:
        tol: The user's tolerance, or None.
        eps: The machine epsilon of the coarsest of the user's variables.
        controls: The limits, with a deadline that has begun to count.
        polish: The user's choice, or None.
        units: The size of each variable that the judge has found too small for 1 + |x|, else 1.
        is_fallback: Whether another stage came before.
    """

    tol: Array | None
    eps: float
    controls: Controls
    polish: bool | None
    units: Array
    is_fallback: bool

    def tol_or(self, default: Numeric) -> Array:
        """The tolerance as an array."""
        return jnp.asarray(default if self.tol is None else self.tol, self.units.dtype)


class Stage(Protocol):
    """A method, ready to run. It is a NamedTuple, so floats in it are traced and the rest static.

    Attributes:
        method: The options object, whose class names the solution.
        resumes: Whether it runs again from a lower point that the judge has found.
    """

    @property
    def method(self) -> Any: ...
    @property
    def resumes(self) -> bool: ...

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        """Run from the flat start x. No argument has a tangent."""

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        """Make `x` and `value` of the judged solution differentiable in the model."""


class Interior(NamedTuple):
    """The interior point on a plan."""

    method: InteriorPoint
    plan: Plan
    smoothing: Numeric | None = None
    resumes: bool = False

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        tol = task.tol_or(self.method.default_tol(task.eps))
        options = self._options(task, lax.stop_gradient(self.smoothing))
        found = interior_point.propose(model, self.plan, x, tol, task.eps, options)
        status, stationarity = found.solution.status, found.solution.stationarity
        is_final = jnp.bool_(False)
        if self.plan.is_conic:  # these come from certificates
            is_final = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        if len(x) > (FEW_VARIABLES if x.dtype == jnp.float32 else MANY_VARIABLES):
            is_final |= stationarity**2 < tol
        return found._replace(is_final=is_final)

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        return interior_point.attach(model, solution, site, self._options(task, self.smoothing))

    def _options(self, task: Task, smoothing: Numeric | None) -> interior_point.Options:
        is_exact = smoothing is None
        return interior_point.Options(
            task.controls,
            task.polish is not False and is_exact,
            None if is_exact else jnp.asarray(smoothing, task.units.dtype),
            task.tol is None and is_exact,
        )


class Split(NamedTuple):
    """Proximal gradient or the primal-dual method."""

    method: splitting.SplittingMethod
    resumes: bool = False

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        found = splitting.propose(self.method, model, x, task.tol, task.eps, task.controls)
        # A term that has turned out to be concave stops the method before its first step.
        is_refused = (found.solution.status == Status.ROUNDING) & (found.solution.num_steps == 0)
        return found._replace(
            cause=first_cause((is_refused, Cause.CONCAVE_WEIGHT), (True, found.cause)),
            is_final=~is_refused & (len(x) > FEW_VARIABLES),
        )

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        return splitting.attach(self.method, model, solution, site)


class Multiplying(NamedTuple):
    """The augmented Lagrangian."""

    method: AugmentedLagrangian = AugmentedLagrangian()
    resumes: bool = True

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        return lagrangian.propose(model, x, task.tol, task.eps, task.controls, task.polish)

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        x, value = newton.attach(
            model, site._replace(x=solution.x), solution.value, solution.success
        )
        return dataclasses.replace(solution, x=x, value=value)


class Descent(NamedTuple):
    """A method that needs only gradients. As a fallback it has a derivative only if cheap."""

    method: Method
    resumes: bool = True

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        polish = is_cheap(model, len(x)) if task.polish is None else task.polish
        problem = _problem(self.method, model, task)
        return descent.propose(model, self.method, problem, x, task.controls, polish, task.units)

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        if task.is_fallback and not is_cheap(model, len(solution.x)):
            x, value = _without_derivative(model, solution.x, solution.value)
            return dataclasses.replace(solution, x=x, value=value)
        return attach(model, _problem(self.method, model, task), solution, site)


class Search(NamedTuple):
    """BFGS with restarts, for the eigenvalues of matrices that are not symmetric.

    It claims nothing. The next stage can certify its point unless eigenvalues have merged there.
    """

    method: QuasiNewton = QuasiNewton()
    resumes: bool = False

    def propose(self, model: Model, x: Array, task: Task) -> Candidate:
        problem = _problem(self.method, model, task)
        search = Restarts(model, self.method, problem, x)
        steps = self.method.default_steps(len(x))
        found, state = run(search.step, search.init(), task.controls, steps)
        ran_off = found.status == Status.UNBOUNDED  # only the next stage can find a ray
        info: dict[str, Any] = {"polished": jnp.bool_(False)}
        if unknown := jax.tree.map(lambda zeros: zeros + jnp.nan, model.no_multipliers(x)):
            info["multipliers"] = unknown
        status = jnp.where(ran_off, jnp.int32(Status.STALLED), found.status)
        return Candidate(
            dataclasses.replace(found, status=status, info=info),
            jnp.asarray(problem.tol),
            is_regular=True,
            is_final=state.is_sharp & ~ran_off & (model.equalities is None),
            onward=jnp.where(ran_off, x, found.x),
        )

    def attach(self, model: Model, solution: Solution, site: Any, task: Task) -> Solution:
        x, value = _without_derivative(model, solution.x, solution.value)
        return dataclasses.replace(solution, x=x, value=value)


def _problem(method: Method, model: Model, task: Task) -> Problem:
    tol = task.tol_or(method.default_tol(task.eps))
    return Problem(lax.stop_gradient(model.objective), task.eps, tol)


@jax.custom_jvp
def _without_derivative(model: Model, x: Array, value: Array) -> tuple[Array, Array]:
    return x, value


@_without_derivative.defjvp
def _nan_if_used(primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    _, x, value = primals
    moving = [t for t in jax.tree.leaves(tangents[0]) if t.dtype != jax.dtypes.float0]
    change = nan_unless(jnp.bool_(False), jnp.sum(jnp.array(list(map(jnp.sum, moving)), x.dtype)))
    return _without_derivative(*primals), (jnp.broadcast_to(change, x.shape), change)
