"""Derivatives of a minimiser and its value in everything that the model depends on.

They come from the optimality system of the active options, so nothing is unrolled, and nothing is
traced unless a derivative is asked for.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.derivatives import jvp
from nsjax.calculus.tangents.passes import probe
from nsjax.core.implicit import Equations, finite_or_one, implicit_root
from nsjax.core.linear import cholesky, matvec, norm, over_rows, vecmat
from nsjax.core.precision import few_digits
from nsjax.core.rules import nan_unless
from nsjax.core.solution import Solution
from nsjax.descent import stopping
from nsjax.descent.finish import newton
from nsjax.descent.finish.landing import Landing, land
from nsjax.descent.finish.system import System
from nsjax.descent.problem import Point, Problem
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.model import Model
from nsjax.structure.repeats import with_parted_spectra

# A dense Hessian of this order takes 800 MB in double precision.
_LARGEST = 10_000
# A tie whose weight is within this many units of rounding of zero is only weakly active.
_WEAK = 64
# Each pass gains about half the digits if the system is well conditioned, and fewer if not.
_REFINEMENTS = 5


class _Result(NamedTuple):
    x: Array
    value: Array
    success: Array
    variation: Array
    tol: Array


class _Face(NamedTuple):
    """The active set at a solution, and the factorised system."""

    leaders: Array
    tied: Array
    base: Array
    hessian: Array
    factor: newton.Factor
    sizes: Array

    def split(self, flat: Array) -> list[Array]:
        """The part for the variables, and the part for the options."""
        return jnp.split(flat, [len(self.hessian)])


def attach(model: Model, problem: Problem, solution: Solution, variation: Array) -> Solution:
    """Give a flat solution its derivatives.

    Where a multiplier is on its limit, the derivative is that of one of the faces that meet there.
    That of x is NaN if the minimiser is not unique.
    """
    result = _Result(solution.x, solution.value, solution.success, variation, problem.tol)
    x, value = _solved(problem.eps, model, result)
    return dataclasses.replace(solution, x=x, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(eps: float, model: Model, result: _Result) -> tuple[Array, Array]:
    return result.x, result.value


@_solved.defjvp
def _solved_jvp(eps: float, primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    model, result = primals[0], lax.stop_gradient(primals[1])
    if len(result.x) > _LARGEST:
        raise ValueError(
            f"The derivative of a solution needs a dense matrix, and is limited to {_LARGEST} "
            "variables. Wrap the solution in jax.lax.stop_gradient if it is not wanted."
        )
    frozen, size = lax.stop_gradient(model), len(result.x)
    problem, reach = Problem(frozen.objective, eps, result.tol), newton.reach(result.x, result.tol)

    def study() -> tuple[Landing, tuple[_Face, Array]]:
        landing = land(frozen, problem, result.x, result.variation, reach, bool(model.constraints))
        return landing, _examine(frozen, landing, size)

    landing, (face, unique) = one_kernel(study)
    found = landing.found
    moved = jnp.abs(found.x[:size] - result.x) / stopping.lengths(result.x)
    stayed = jnp.max(moved) < few_digits(result.tol)
    certified = result.success & (found.stationarity <= result.tol) & stayed
    face = finite_or_one(face)
    start = jnp.concatenate([found.x, jnp.where(face.tied, found.weights, 0)])

    def root(model: Model) -> list[Array]:
        equations = Equations(_residual, _forward, _reverse)
        parted = with_parted_spectra(model, found.x)
        return face.split(implicit_root(equations, parted, face, start))

    model, change = jax.jvp(landing.rewrite, (model,), (tangents[0],))
    point, (x, _) = jax.jvp(root, (model,), (change,))
    # By stationarity the Lagrangian moves with the model alone, even if x is not unique.
    value = jax.jvp(lambda model: _lagrangian(model, face, *point)[0], (model,), (change,))[1]
    changes = nan_unless(certified & unique, x[:size]), nan_unless(certified, value)
    return _solved(eps, *primals), changes


def response(
    model: Model, problem: Problem, x: Array, variation: Array
) -> tuple[newton.Finish, Array]:
    """Finish from x, and give the derivative of the solution in a force added to -gradient."""
    landing = land(model, problem, x, variation, newton.reach(x, problem.tol), False)
    face = _examine(model, landing, len(x))[0]

    def column(force: Array) -> Array:
        return _solve(face, force, jnp.zeros_like(face.sizes))[0]

    return landing.found, over_rows(column, jnp.eye(len(x), dtype=x.dtype))


def _examine(model: Model, landing: Landing, size: int) -> tuple[_Face, Array]:
    """The face of ties with nonzero multipliers, and whether its first `size` variables are
    unique."""
    found, variation = landing.found, landing.lifting.variation
    model = landing.rewrite(model)
    system = System(with_parted_spectra(model, found.x), found.x)
    x, small = found.x, float(jnp.finfo(found.x.dtype).eps) ** 0.5
    local = system.linearise(x, found.weights, jnp.bool_(False))
    ties = newton.ties_at(system, x, local, found.active, found.weights)
    is_leader = ties.leaders == jnp.arange(system.size, dtype=jnp.int32)
    tied, lengths = found.active & ~is_leader, stopping.lengths(x)
    scale = stopping.value_scale(Point(x, found.value, x, jnp.bool_(True)), variation)
    scale = scale + jnp.max(newton.magnitude(local) * lengths)
    # A tie with a zero multiplier does not fix x, which may move along a flat edge from there.
    pull = jnp.where(system.is_limit, found.weights * ties.sizes / scale, found.weights)
    tied &= system.is_equality | (pull >= _WEAK * small**2)
    factor = newton.factorise(x, local.hessian, ties, tied, scale)
    face = _Face(ties.leaders, tied, is_leader.astype(x.dtype), local.hessian, factor, ties.sizes)

    # A generic force can be balanced only if the solution is isolated.
    force = jnp.where(jnp.arange(len(x)) < size, scale * probe([x])[0] / lengths, 0)
    step, multipliers = _solve(face, force, jnp.zeros_like(ties.gaps))
    left = force - matvec(local.hessian, step) - vecmat(multipliers, ties.normals)
    unique = norm(left * lengths) < small**0.5 * scale
    if landing.tips:  # a norm that is about to leave its tip is held there only by curvature
        is_curved = jnp.isfinite(cholesky(local.hessian - jnp.diag(small * scale / lengths**2)))
        unique &= (landing.dual_norm < 1 - small) | jnp.all(is_curved)
    if system.model is not model:
        # A tie of repeated eigenvalues also fixes their coupling, which the options do not show.
        # Its normal then depends on the choice of eigenvectors.
        move = probe([x])[0] * lengths
        rates = jvp(lambda x: System(model, x).terms(x).options, (x,), (move,))[1]
        errors = jnp.abs(rates - rates[ties.leaders] - matvec(ties.normals, move))
        unique &= jnp.all(~tied | (errors <= small**0.5 * ties.sizes))
    return face, unique


def _lagrangian(model: Model, face: _Face, x: Array, multipliers: Array) -> tuple[Array, Array]:
    """The Lagrangian, and the gaps of the tied options."""
    system, multipliers = System(model, x), jnp.where(face.tied, multipliers, 0)
    weights = multipliers + face.base * (1 - system.by_row(jnp.sum, multipliers))
    value, (terms, _) = system.lagrangian(x, lambda _: weights)
    return value, jnp.where(face.tied, terms.options - terms.options[face.leaders], 0)


def _residual(model: Model, face: _Face, point: Array) -> Array:
    x, multipliers = face.split(point)
    gradient, gaps = jax.grad(lambda x: _lagrangian(model, face, x, multipliers), has_aux=True)(x)
    return jnp.concatenate([gradient, gaps])


def _forward(face: _Face, right: Array) -> Array:
    """NaN if redundant ties would part, since that is a kink of the solution."""
    force, gaps = face.split(right)
    step, multipliers = _solve(face, force, gaps)
    sizes = jnp.where(face.tied & (face.sizes > 0), face.sizes, jnp.inf)
    gaps = jnp.where(face.tied, gaps, 0)
    parting = jnp.max(jnp.abs(matvec(face.factor.normals, step) - gaps) / sizes, initial=0)
    motion = jnp.max(jnp.abs(gaps) / sizes, initial=0)
    allowed = few_digits(float(jnp.finfo(step.dtype).eps)) * (motion + jnp.max(jnp.abs(step)))
    parts = (motion > 0) & (parting > allowed)
    return jnp.concatenate([jnp.where(parts, jnp.nan, step), multipliers])


def _reverse(face: _Face, right: Array) -> Array:
    return jnp.concatenate(_solve(face, *face.split(right)))


def _solve(face: _Face, force: Array, gaps: Array) -> tuple[Array, Array]:
    """Solve the linearised system, which is symmetric, by refinement."""
    normals, gaps = face.factor.normals, jnp.where(face.tied, gaps, 0)

    def refine(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        step, multipliers = found
        gradient = matvec(face.hessian, step) + vecmat(multipliers, normals) - force
        return jax.tree.map(
            jnp.add, found, face.factor.solve(gradient, matvec(normals, step) - gaps)
        )

    zero = jnp.zeros_like(force), jnp.zeros_like(gaps)
    return one_kernel(lambda: lax.fori_loop(0, _REFINEMENTS, refine, zero))
