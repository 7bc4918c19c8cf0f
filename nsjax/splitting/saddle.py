"""A problem as a saddle point, and the duality gap that certifies a pair of points.

    min over x, max over y of   g(x) + smooth(x) + sum of y_j . u_j(x) - conjugate_j(y_j)

Here u_j is the operand of a term, and g holds the bounds, the diagonal squares and what is affine.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from nsjax.calculus.program import Program
from nsjax.core.linear import inner, norm, wave
from nsjax.core.trees import ravel
from nsjax.splitting import direct
from nsjax.splitting.direct import Quadratic
from nsjax.structure.sums import Splitting, Term, in_blocks

# As in the other methods, a constraint of any size may be violated by this many times `tol`.
_VIOLATION = 10
# The rounding error of a constraint, in units of eps times the numbers that it compares.
_ROUNDING = 16


class PrimalAndDual(NamedTuple):
    """Something for the variables, and the like for the multipliers of each term."""

    x: Array
    y: tuple[Array, ...]


def moved(start: ArrayTree, step: Array, direction: ArrayTree) -> Any:
    """`start + step * direction` for an array or its blocks."""
    return jax.tree.map(lambda a, b: a + step * b, start, direction)


class Measures(NamedTuple):
    """Three errors, or the scales against which they count.

    Attributes:
        gap: How far the objective may lie above its minimum.
        residual: The length of the Lagrangian's gradient where nothing confines x.
        violation: The largest violation of each limit.
    """

    gap: Array
    residual: Array
    violation: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Saddle:
    """The last `num_limits` terms are the constraints and the equalities."""

    quadratic: Quadratic
    bounds: tuple[Array, Array] | None
    smooth: Program | None
    terms: tuple[Term, ...]
    num_limits: int = dataclasses.field(metadata={"static": True})

    def operands(self, x: Array) -> tuple[Array, ...]:
        return tuple(term.operand(x) for term in self.terms)

    def gradient(self, pair: PrimalAndDual) -> Array:
        """That of the Lagrangian in x, without g."""
        (force,) = jax.vjp(self.operands, pair.x)[1](pair.y)
        return force if self.smooth is None else force + jax.grad(self.smooth)(pair.x)

    def project(self, x: Array) -> Array:
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def primal_prox(self, x: Array, step: Array) -> Array:
        curvature, slope = self.quadratic
        return self.project((x - step * slope) * (1 / (1 + step * curvature)))

    def dual_prox(self, y: tuple[Array, ...], steps: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(t.form.dual(v, step) for t, v, step in zip(self.terms, y, steps, strict=True))

    def net_force(self, pair: PrimalAndDual) -> Array:
        """The gradient of the Lagrangian in x, which only the bounds may hold at a solution."""
        return self.gradient(pair) + self.quadratic.curvature * pair.x + self.quadratic.slope

    def measure(
        self, pair: PrimalAndDual, norms: Array, squares: Array
    ) -> tuple[Measures, Measures]:
        """The errors of a pair, and their scales. `squares` is the value of the diagonal squares.

        The dual value is the least of the Lagrangian over x, with the smooth part linearised. A
        coordinate with neither curvature nor a bound is let move by the size of the largest.
        """
        (x, y), (curvature, slope) = pair, self.quadratic
        force, operands = self.net_force(pair), self.operands(x)
        reach = jnp.where(curvature > 0, jnp.inf, jnp.max(jnp.abs(x)))
        ideal = jnp.where(force == 0, 0, -force / jnp.maximum(curvature, 0))
        move = self.project(x + ideal) - x
        loose = jnp.where(jnp.isinf(move), force, 0)
        move = jnp.where(jnp.isinf(move), jnp.sign(move) * reach, move)
        gap = -inner(move, force + curvature * move / 2)

        size = squares if self.smooth is None else squares + jnp.abs(self.smooth(x))
        size += jnp.abs(inner(jnp.where(curvature == 0, slope, 0), x))
        for term, u, multiplier in zip(self.terms, operands, y, strict=True):
            value = term.form.value(u)
            gap += jnp.abs(value + term.form.conjugate(multiplier) - _dot(multiplier, u))
            size += jnp.abs(value)
        forces = norm(slope) + inner(norms, lengths_of(y))
        limits = range(len(self.terms) - self.num_limits, len(self.terms))
        violations = [jnp.max(self.terms[j].form.violations(operands[j])) for j in limits]
        ranges = [range_of(self.terms[j], x) for j in limits]
        errors = Measures(gap, norm(loose), jnp.array(violations, x.dtype))
        return errors, Measures(size, forces, jnp.array(ranges, x.dtype))


def saddle_of(problem: Splitting, x: Array) -> Saddle:
    """The saddle problem. `x` gives the type."""
    objective = problem.objective
    squares = [term for term in objective.terms if direct.is_diagonal(term)]
    others = tuple(term for term in objective.terms if not direct.is_diagonal(term))
    affine, smooth = (objective.smooth, None) if objective.is_affine else (None, objective.smooth)
    quadratic = direct.quadratic_of(squares, affine, x)
    terms = tuple(in_blocks(term, x) for term in others + problem.limits)
    return Saddle(quadratic, problem.bounds, smooth, terms, len(problem.limits))


def allowed_violation(tol: Array, sizes: Array) -> Array:
    """The violation that counts as none, in limits that compare numbers of these sizes."""
    return tol * jnp.minimum(sizes, _VIOLATION) + _ROUNDING * jnp.finfo(sizes.dtype).eps * sizes


def lengths_of(arrays: tuple[Array, ...]) -> Array:
    """The Euclidean length of each array."""
    return jnp.stack([jnp.sqrt(_dot(array, array)) for array in arrays])


def _dot(a: ArrayTree, b: ArrayTree) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda a, b: jnp.sum(a * b), a, b))


def range_of(limit: Term, x: Array) -> Array:
    """The size of the numbers that a limit compares."""
    shift = ravel(limit.operand(jnp.zeros_like(x)))[0]
    signs = jnp.where(wave(len(x), x.dtype) > 0, x, -x)
    size = jnp.max(jnp.abs(ravel(limit.operand(signs))[0] - shift)) + jnp.max(jnp.abs(shift))
    return size * jnp.max(jnp.abs(getattr(limit.form, "weights", jnp.ones_like(size))))
