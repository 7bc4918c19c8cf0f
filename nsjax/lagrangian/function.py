"""The augmented Lagrangian of a problem: a continuously differentiable function of x.

A constraint is a kink too. Its multipliers are the numbers that are not negative, and those of an
equality are all numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.derivatives import clarke
from nsjax.core.linear import inner
from nsjax.lagrangian.faces import Face, Faces, faces_of
from nsjax.structure.envelope import Envelope, Site, Smoothing
from nsjax.structure.model import Model
from nsjax.structure.smoothed import Smoothed, smoothed


class Multipliers(NamedTuple):
    """One array for each array of kinks, and one vector for the constraints and equalities."""

    kinks: list[Array]
    rows: Array


class Widths(NamedTuple):
    """The mu of each array of kinks, and of each row. A row's penalty is the inverse."""

    kinks: Array
    rows: Array


class Point(NamedTuple):
    """The function at x.

    Attributes:
        x: The variables.
        value: The augmented Lagrangian.
        face: Its slope, and the kinks and bounds that are met exactly.
        gaps: For each array of kinks, how far its multipliers are from being slopes of it, in
            the units of the objective.
        misfit: That, and the same for the rows, in all.
    """

    x: Array
    value: Array
    face: Face
    gaps: Array
    misfit: Array


class Pass(NamedTuple):
    """What one evaluation meets: the smoothed objective, the rows, and the kinks."""

    objective: Array
    rows: Array
    sites: list[Site]


class Function(NamedTuple):
    """A reading, its faces, the number of inequalities, and zeros for the weights of the kinks."""

    reading: Smoothed
    faces: Faces
    inequalities: int
    probes: list[Array]

    def differentiable(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the program, in which what was not read has its Clarke gradient."""
        return clarke(function) if self.reading.unread else function

    def run(self, x: Array, tape: Envelope, *whole: Any) -> Pass:
        objective, *limits = self.reading.evaluate(x, tape, *whole)
        return Pass(objective, jnp.concatenate([x[:0], *limits]), tape.sites)

    def tape(self, y: Multipliers, widths: Widths, probes: list[Array] | None = None) -> Envelope:
        parts = zip(y.kinks, widths.kinks, self.probes if probes is None else probes, strict=True)
        return Envelope(smoothings=[Smoothing(*part) for part in parts])

    def row_multipliers(self, rows: Array, y: Multipliers, widths: Widths) -> Array:
        shifted = y.rows + rows / widths.rows
        return jnp.where((jnp.arange(len(rows)) < self.inequalities) & (shifted < 0), 0, shifted)

    def augmented(
        self,
        x: Array,
        y: Multipliers,
        widths: Widths,
        probes: tuple[list[Array] | None, list[Array]] = (None, []),
        has_slopes: bool = False,
    ) -> tuple[Array, Pass]:
        """The value. Its derivative leaves out the whole kinks, unless they `has_slopes`."""
        found = self.run(x, self.tape(y, widths, probes[0]), probes[1], has_slopes)
        if not len(y.rows):
            return found.objective, found
        is_slack = self.row_multipliers(found.rows, y, widths) == 0
        rows = jnp.where(is_slack, -y.rows * widths.rows, found.rows)
        return found.objective + inner(rows, y.rows + rows / (2 * widths.rows)), found

    def at(self, x: Array, y: Multipliers, widths: Widths) -> Point:
        def augmented(x: Array, probes: Any) -> tuple[Array, Any]:
            value, found = self.augmented(x, y, widths, probes)
            return value, (found.rows, [site.gaps for site in found.sites])

        both = jax.value_and_grad(self.differentiable(augmented), (0, 1), has_aux=True)
        (value, (rows, gaps)), (gradient, weights) = both(x, (self.probes, self.faces.probes()))
        pairs = zip(weights[0], gaps, strict=True)
        weighted = jnp.array([jnp.sum(jnp.abs(w * gap)) for w, gap in pairs], x.dtype)
        misfit = jnp.sum(weighted)
        if len(rows):
            z = self.row_multipliers(rows, y, widths)
            misfit += jnp.sum(jnp.abs(z * jnp.where(z == 0, 0, rows)))
        return Point(x, value, self.faces.at(x, gradient, weights[1]), weighted, misfit)


def function_of(model: Model, x: Array) -> tuple[Function, Pass]:
    """The function, and the pass at x in which no kink is smoothed."""
    reading = smoothed(model, x)
    faces = faces_of(list(reading.whole.values()), model.bounds, x)
    count = 0 if model.constraints is None else model.constraints.jaxpr.outvars[0].aval.size
    function = Function(reading, faces, count, [])
    plain = function.run(x, Envelope())
    return function._replace(probes=[jnp.zeros_like(site.gaps) for site in plain.sites]), plain
