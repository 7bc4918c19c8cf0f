"""Derivatives of a solution and its value, from the Newton system of the face that it lies on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.passes import probe
from nsjax.core.implicit import Equations, finite_or_one, implicit_root
from nsjax.core.linear import inner, norm
from nsjax.core.precision import few_digits, most_digits
from nsjax.core.rules import nan_unless
from nsjax.core.trees import tree_where
from nsjax.interior import finish
from nsjax.interior.blocks import Blocks, joined
from nsjax.interior.iterate import Tested
from nsjax.interior.scalar_rows import WEAK, Face
from nsjax.interior.scaled import Scaled
from nsjax.interior.units import by_cone
from nsjax.linear import newton
from nsjax.linear.indexing import fetch
from nsjax.runtime.kernel import one_kernel
from nsjax.structure.lifted import Lifted


class Data(NamedTuple):
    """What a solution depends on: the problem, and the barrier parameter at which to stop."""

    lifted: Lifted
    smoothing: Array | None


class Verdict(NamedTuple):
    """A solve's result, and the lifted point behind it."""

    x: Array
    value: Array
    success: Array
    found: Tested
    tol: Array


class _Site(NamedTuple):
    """A solution, its face, and the factorised system there.

    A new variable is `idle` if its atom has no weight, so that no row holds it at the atom's value.
    A change of the weight acts through that value all the same. So such a variable is replaced by
    the atom, to first order: `slopes` takes a step in x to the step in every new variable.
    """

    problem: Scaled
    z: Array
    faces: tuple[Face, ...]
    system: newton.System
    factors: newton.Factors
    idle: Array | None = None
    slopes: Program | None = None

    def split(self, flat: Array) -> list[Array]:
        """The part for the variables, and the part for the rows."""
        return jnp.split(flat, [len(self.z)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    polished: bool, data: Data, problem: Scaled, result: Verdict
) -> tuple[Array, Array]:
    """The result's x and value, as functions of `data`.

    Args:
        polished: Whether the finish has been tried already.
        data: The problem, with its tangents.
        problem: A frozen copy, in its units.
        result: The frozen result.
    """
    return result.x, result.value


@differentiable.defjvp
def _jvp(polished: bool, primals: ArrayTree, tangents: ArrayTree) -> tuple[Any, Any]:
    data, (problem, result) = primals[0], lax.stop_gradient(primals[1:])

    def study() -> tuple[_Site, Array, Array]:
        found = result.found
        if not polished and data.smoothing is None:
            exact = finish.finish(problem, result.tol, found, problem.constant(1)).found
            found = tree_where(exact.error <= result.tol, exact, found)
        return _examine(problem, found)

    site, multipliers, is_unique = one_kernel(study)
    site = _with_slopes(_Site(problem, *finite_or_one(site[1:])))
    start = joined([jnp.zeros_like(site.z), finite_or_one(multipliers)])

    def root(data: Data) -> list[Array]:
        equations = Equations(_residual, _forward, _reverse)
        return site.split(implicit_root(equations, data, site, start))

    point, (step, _) = jax.jvp(root, (data,), (tangents[0],))
    x = problem.moved(jnp.zeros_like(site.z), step)[: len(result.x)]
    # By stationarity the Lagrangian moves with the problem alone, even if x is not unique.
    value = jax.jvp(lambda data: _lagrangian(data, site, *point)[0], (data,), (tangents[0],))[1]
    value *= problem.units.objective
    changes = nan_unless(result.success & is_unique, x), nan_unless(result.success, value)
    return differentiable(polished, *primals), changes


def _examine(problem: Scaled, found: Tested) -> tuple[_Site, Array, Array]:
    """The site, its multipliers, and whether x is isolated.

    A row that is about to change sides counts as inactive, which gives the derivative of that side.
    Where the finish has not landed, the iteration's last system says which rows are active.
    """
    blocks, eps, scalars = problem.blocks, problem.eps, problem.plan.rows.scalars
    local = finish.linearise_face(problem, found.z, found.multipliers)
    if (mu := problem.least_mu) is not None:
        faces = blocks.central_faces(local.rows, found.multipliers, mu=mu)
    else:
        face = blocks.scalars.face(local.rows[:scalars], found.multipliers[:scalars], found.guess)
        guess = jnp.where(face.margins < WEAK * eps, -1, found.guess)
        faces = blocks.faces(local.rows, found.multipliers, guess)
    # At exactly zero a power such as 3/2 would multiply its infinite curvature by zero.
    is_new = jnp.arange(len(found.z)) >= problem.plan.size
    z = jnp.where(is_new & (found.z == 0), eps**3, found.z)
    site = _Site(problem, z, faces, *finish.factorise_face(problem, local, faces))
    multipliers, small = joined(face.multipliers for face in faces), few_digits(eps)
    if mu is not None or len(z) == problem.plan.size + problem.plan.rows.cuts:
        return site, multipliers, site.factors.ok & (_unbalanced(site, ~is_new)[0] < small)
    weightless = is_new & _is_weightless(problem, z, multipliers)
    shares, motions = lax.map(lambda on: _unbalanced(site, on), jnp.stack([~is_new, weightless]))
    site = site._replace(idle=weightless & (jnp.abs(motions[1]) > small))
    return site, multipliers, site.factors.ok & (shares[0] < small)


def _unbalanced(site: _Site, pushed: Array) -> tuple[Array, Array]:
    """Of a generic force on some variables, the share that nothing resists, and where it leads.

    The share is zero only if those variables are isolated.
    """
    ordering, units = site.problem.plan.ordering, site.problem.units
    generic = fetch(jnp.where(pushed, probe([site.z])[0], 0), ordering.order)
    force = units.force(generic * units.objective / units.variables)
    step, change, _ = _solve(site, force, jnp.zeros_like(site.system.stiffness))
    left = force - site.system.curvature(step) - site.system.jacobian.pull(change)
    return norm(left) / norm(force), fetch(units.stretched(left) / units.variables, ordering.places)


def _is_weightless(problem: Scaled, z: Array, multipliers: Array) -> Array:
    """Whether each variable stands only in rows whose multipliers are zero, to half the digits."""
    generic = by_cone(problem.blocks, jnp.abs(multipliers)) * probe([multipliers])[0]
    (pull,) = jax.vjp(lambda z: problem.values(z)[1], z)[1](generic)
    unit = fetch(problem.units.variables, problem.plan.ordering.places)
    return jnp.abs(pull) * unit < problem.eps**0.5


@clarke
def _extended(extend: Program, x: Array) -> Array:
    return extend(x)


def _with_slopes(site: _Site) -> _Site:
    """Tie the idle variables to x. That decides the side of each hinge that has no weight."""
    if site.idle is None:
        return site
    problem, x = site.problem, site.z[: site.problem.plan.size]
    z, slopes = jax.linearize(functools.partial(_extended, problem.lifted.extend), x)
    face, *cones = site.faces
    rows = problem.values(jnp.where(site.idle, z, site.z))[1][: len(face.norms)]
    is_light = problem.blocks.scalars.is_hinge & (problem.high - problem.low < problem.eps**0.5)
    face = face._replace(norms=jnp.where(is_light, rows > 0, face.norms))
    return site._replace(faces=(face, *cones), slopes=trace(slopes, x))


def _terms(lifted: Lifted, site: _Site, step: Array) -> tuple[Array, Array, Blocks]:
    problem, z = site.problem, site.problem.moved(site.z, step)
    if site.idle is not None and site.slopes is not None:
        x = site.z[: problem.plan.size]
        z = jnp.where(site.idle, _extended(lifted.extend, x) + site.slopes(z[: len(x)] - x), z)
    if lifted.faithful is not None:
        lifted = dataclasses.replace(lifted, terms=lifted.faithful[0])
    value, rows = dataclasses.replace(problem, lifted=lifted).values(z)
    ratio = problem.units.rows[: lifted.rows.scalars] / problem.units.objective
    hinges = lifted.rows.mask("hinges")[: lifted.rows.scalars]
    low, high = (
        jnp.where(hinges, ratio * jnp.where(hinges, moving, 0), fixed)
        for moving, fixed in ((lifted.low, problem.low), (lifted.high, problem.high))
    )
    return value, rows, Blocks(lifted.rows, low, high)


def _lagrangian(data: Data, site: _Site, step: Array, multipliers: Array) -> tuple[Array, Array]:
    """The Lagrangian, and the gaps that vanish on the face or on the central path."""
    value, rows, blocks = _terms(data.lifted, site, step)
    value, problem = value + inner(multipliers, rows), site.problem
    if data.smoothing is not None:
        mu = data.smoothing / problem.units.objective
        return value, blocks.off_centre(site.faces, rows, multipliers, mu=mu)
    # The multiplier of a hinge that is not active is its weight, and moves with it.
    face, scalars = site.faces[0], rows[: len(problem.low)]
    zero = jnp.zeros_like(scalars)
    now, before = (b.scalars.complementarity(face, zero, zero) for b in (blocks, problem.blocks))
    gaps = problem.blocks.complementarity(site.faces, rows, multipliers)
    return value + inner(now - before, scalars), gaps


def _residual(data: Data, site: _Site, point: Array) -> Array:
    gradient = jax.grad(functools.partial(_lagrangian, data, site), has_aux=True)
    return jnp.concatenate(gradient(*site.split(point)))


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
    return joined([jnp.where(parts, jnp.nan, step), site.problem.blocks.backward(frames, change)])


def _reverse(site: _Site, right: Array) -> Array:
    """The transposed system is the same one, for the stiffness times its second unknown."""
    force, gaps = site.split(right)
    gaps = site.problem.blocks.forward([face.frame for face in site.faces], gaps)
    step, change, moved = _solve(site, force, site.system.stiffness * gaps)
    return joined([step, change + jnp.where(site.system.compliance > 0, moved - gaps, 0)])
