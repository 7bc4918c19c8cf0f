"""The finish on a whole model: rewrite what Newton's method cannot read, run it, and check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.precision import rounding
from nsjax.descent.finish import newton
from nsjax.descent.finish.lifting import Lifting, lift
from nsjax.descent.finish.system import System
from nsjax.descent.finish.tips import dual_norm, held_at, tips_near
from nsjax.descent.problem import Problem
from nsjax.descent.stopping import scale_of
from nsjax.structure.model import Model
from nsjax.structure.tips import Tips


class Landing(NamedTuple):
    """The finish of the rewritten model, whose first variables are those of the real one.

    Attributes:
        lifting: The new variables for kinks in constraints.
        tips: The norms that are held at zero.
        found: The result. Its stationarity is infinite if it does not carry over.
        dual_norm: That of the tips' multipliers. It is below 1 if the norms would stay at zero.
    """

    lifting: Lifting
    tips: tuple[Tips, ...]
    found: newton.Finish
    dual_norm: Array

    def rewrite(self, model: Model) -> Model:
        """That model, for any parameters."""
        return held_at(self.tips, self.lifting.apply(model), self.found.x)

    def multipliers(self, model: Model, size: int) -> dict[str, Array]:
        """Those of the real model, which has `size` variables, for each kind of row that it has."""
        rows, found = self.found.multipliers, {}
        inequalities = len(rows.inequalities) - 2 * len(self.found.x) * (model.bounds is not None)
        if model.constraints is not None:
            found["constraints"] = rows.inequalities[: _size_of(model.constraints)]
        if model.equalities is not None:
            found["equalities"] = rows.equalities[: _size_of(model.equalities)]
        if model.bounds is not None:
            found["lower"], found["upper"] = rows.inequalities[inequalities:].reshape(2, -1)[
                :, :size
            ]
        return found


def _size_of(program: Program) -> int:
    return program.jaxpr.outvars[0].aval.size


def try_to_trace(function: Callable[..., Any], *examples: Any) -> Program | None:
    """The program of a function that takes second derivatives, or None if JAX has none to give."""
    try:
        program = trace(function, *examples)
    except Exception:  # a missing rule may raise anything, and a user's own rule too
        return None
    # Forward mode through a `custom_vjp` traces, and fails only when it is compiled.
    return None if "custom_lin" in names_in(program.jaxpr) else program


def land(
    model: Model, problem: Problem, x: Array, variation: Array, radius: Array, stay_inside: bool
) -> Landing:
    """Solve for what is active within the relative distance `radius` of x, as `newton.finish`."""
    lifting = lift(model, x, variation, radius)
    lifted, start = lifting.apply(model), lifting.point
    tips = tips_near(lifted, start, radius)
    system = System(held_at(tips, lifted, start), start)
    found = newton.finish(system, problem, start, lifting.variation, radius, stay_inside)

    ratio = dual_norm(tips, lifted, found)
    valid = ratio <= 1 + problem.tol
    if lifting.signs and model.constraints is not None:
        # A kink that two constraints use with opposite signs has been relaxed too far.
        x, noise = found.x[: len(x)], 0 if stay_inside else rounding(problem.eps, len(x))
        valid = valid & jnp.all(model.constraints(x) <= noise * scale_of(model.constraints, x))
    found = found._replace(stationarity=jnp.where(valid, found.stationarity, jnp.inf))
    return Landing(lifting, tips, found, ratio)
