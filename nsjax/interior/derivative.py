"""Derivatives of a solution and its value, from the Newton system of the face that it lies on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.tangents.passes import probe
from nsjax.core.implicit import Equations, finite_or_one, implicit_root
from nsjax.core.linear import inner, norm
from nsjax.core.precision import few_digits, most_digits
from nsjax.core.rules import nan_unless
from nsjax.interior import finish
from nsjax.interior.blocks import Blocks, joined
from nsjax.interior.iterate import Candidate
from nsjax.interior.scalar_rows import Face
from nsjax.interior.scaled import Scaled
from nsjax.linear import newton
from nsjax.linear.indexing import fetch
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.lifted import Lifted

# A row within this many units of rounding of changing sides is only weakly active.
_WEAK = 256


class Verdict(NamedTuple):
    """A solve's result, the lifted point behind it, and whether the finish has landed there."""

    x: Array
    value: Array
    success: Array
    found: Candidate
    landed: Array
    tol: Array


class _Site(NamedTuple):
    """A solution, its face, and the factorised system there."""

    problem: Scaled
    z: Array
    faces: tuple[Face, ...]
    system: newton.System
    factors: newton.Factors

    def split(self, flat: Array) -> list[Array]:
        """The part for the variables, and the part for the rows."""
        return jnp.split(flat, [len(self.z)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    polished: bool, strict: bool, lifted: Lifted, problem: Scaled, result: Verdict
) -> tuple[Array, Array]:
    """The result's x and value, as functions of `lifted`.

    Args:
        polished: Whether the finish has been tried already.
        strict: Whether a row that is about to change sides gives NaN, or else one side's answer.
        lifted: The problem, with its tangents.
        problem: A frozen copy, in its units.
        result: The frozen result.
    """
    return result.x, result.value


@differentiable.defjvp
def _jvp(polished: bool, strict: bool, primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    lifted, (problem, result) = primals[0], lax.stop_gradient(primals[1:])

    def study() -> tuple[_Site, Array, Array]:
        found, landed = result.found, result.landed
        if not polished:
            exact = finish.finish(problem, result.tol, found, problem.constant(1)).found
            found, landed = found.or_better(exact), exact.error <= result.tol
        site, multipliers, exists = _examine(problem, found, strict)
        return site, jnp.where(landed, multipliers, found.multipliers), exists & landed

    site, multipliers, exists = one_kernel(study)
    site = _Site(problem, *finite_or_one(site[1:]))
    start = joined([jnp.zeros_like(site.z), finite_or_one(multipliers)])

    def root(lifted: Lifted) -> list[Array]:
        equations = Equations(_residual, _forward, _reverse)
        return site.split(implicit_root(equations, lifted, site, start))

    point, (step, _) = jax.jvp(root, (lifted,), (tangents[0],))
    x = problem.moved(jnp.zeros_like(site.z), step)[: len(result.x)]
    # By stationarity the Lagrangian moves with the problem alone, even if x is not unique.
    value = jax.jvp(lambda lifted: _lagrangian(lifted, site, *point), (lifted,), (tangents[0],))[1]
    changes = nan_unless(result.success & exists, x), nan_unless(result.success, value)
    return differentiable(polished, strict, *primals), changes


def _examine(problem: Scaled, found: Candidate, strict: bool) -> tuple[_Site, Array, Array]:
    """The site, its multipliers, and whether x is isolated and stays on this face."""
    blocks, eps, scalars = problem.blocks, problem.eps, problem.plan.rows.scalars
    local = problem.linearise(found.z, found.multipliers)
    faces = blocks.faces(local.rows, found.multipliers, 0 * found.guess)
    weak = joined(face.margins for face in faces) < _WEAK * eps
    if strict:
        guess = jnp.where(weak[:scalars], -1, 0 * found.guess)
        faces = (
            blocks.scalars.face(local.rows[:scalars], found.multipliers[:scalars], guess),
            *faces[1:],
        )
    site = _Site(problem, found.z, faces, *finish.factorise_face(problem, local, faces))

    # A generic force on x can be balanced only if x is isolated.
    order, units = problem.plan.ordering.order, problem.units
    generic = jnp.pad(probe([found.z[: problem.plan.size]])[0], (0, len(order) - problem.plan.size))
    force = units.force(fetch(generic, order) * units.objective / units.variables)
    step, change, moved = _solve(site, force, 0 * local.rows)
    left = force - site.system.curvature(step) - site.system.jacobian.pull(change)
    exists = site.factors.ok & (norm(left) < few_digits(eps) * norm(force))
    if strict:  # a weak row does no harm if the others already hold it
        opens = jnp.abs(moved) > eps**0.5 * (norm(step) + norm(force))
        exists = exists & ~jnp.any((weak & opens)[:scalars]) & ~jnp.any(weak[scalars:])
    return site, joined(face.multipliers for face in faces), exists


def _terms(lifted: Lifted, site: _Site, step: Array) -> tuple[Array, Array, Blocks]:
    problem = site.problem
    value, rows = dataclasses.replace(problem, lifted=lifted).values(problem.moved(site.z, step))
    ratio = problem.units.rows[: lifted.rows.scalars] / problem.units.objective
    hinges = lifted.rows.mask("hinges")[: lifted.rows.scalars]
    low, high = (
        jnp.where(hinges, ratio * jnp.where(hinges, moving, 0), fixed)
        for moving, fixed in ((lifted.low, problem.low), (lifted.high, problem.high))
    )
    return value, rows, Blocks(lifted.rows, low, high)


def _lagrangian(lifted: Lifted, site: _Site, step: Array, multipliers: Array) -> Array:
    """In the problem's own units. The multiplier of a hinge that is not active is its weight."""
    value, rows, blocks = _terms(lifted, site, step)
    face, scalars = site.faces[0], lifted.rows.scalars
    drift = blocks.scalars.complementarity(face, 0 * rows[:scalars], multipliers[:scalars])
    total = (
        value + inner(multipliers, rows) + inner(drift - lax.stop_gradient(drift), rows[:scalars])
    )
    return site.problem.units.objective * total


def _residual(lifted: Lifted, site: _Site, point: Array) -> Array:
    step, multipliers = site.split(point)

    def lagrangian(step: Array) -> tuple[Array, Array]:
        value, rows, blocks = _terms(lifted, site, step)
        gaps = blocks.vector("complementarity", site.faces, rows, multipliers)
        return value + inner(multipliers, rows), gaps

    return jnp.concatenate(jax.grad(lagrangian, has_aux=True)(step))


def _solve(site: _Site, force: Array, gaps: Array) -> tuple[Array, Array, Array]:
    accuracy = most_digits(site.problem.eps)
    return one_kernel(
        lambda: newton.solve(
            site.system, site.factors, force, gaps, finish.PASSES, accuracy, proximal=True
        )
    )


def _forward(site: _Site, right: Array) -> Array:
    """NaN if redundant active rows would part, since that is a kink of the solution."""
    force, gaps = site.split(right)
    system, frames = site.system, [face.frame for face in site.faces]
    step, change, moved = _solve(site, force, gaps)
    unmet = gaps - system.stiffness * moved + system.compliance * change
    parts = norm(unmet) > few_digits(site.problem.eps) * (norm(gaps) + norm(step) + norm(force))
    return joined(
        [jnp.where(parts, jnp.nan, step), site.problem.blocks.vector("backward", frames, change)]
    )


def _reverse(site: _Site, right: Array) -> Array:
    """The transposed system is the same one, for the stiffness times its second unknown."""
    force, gaps = site.split(right)
    gaps = site.problem.blocks.vector("forward", [face.frame for face in site.faces], gaps)
    step, change, moved = _solve(site, force, site.system.stiffness * gaps)
    return joined([step, change + jnp.where(site.system.compliance > 0, moved - gaps, 0)])
