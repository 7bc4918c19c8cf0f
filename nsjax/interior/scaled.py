"""A lifted problem in its automatic units, and the test of optimality on it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from chex import Numeric
from jax import Array

from nsjax.core.linear import inner
from nsjax.interior.blocks import Blocks, joined
from nsjax.interior.plan import Plan
from nsjax.interior.units import Local, Units, by_cone, conic_units, local_units
from nsjax.linear.indexing import fetch
from nsjax.linear.system import Hessian, Jacobian
from nsjax.structure.lifted import Lifted

# An error of this many units of rounding in the data is not held against a point.
_NOISE = 4
# No status is claimed if the Jacobian's relative error is larger than this.
LARGEST_DOUBT = 2e-4
# A ray or Farkas multipliers need a Jacobian that is this much better still.
_RAY_MARGIN = 20
# The gradient of the Lagrangian must be this much smaller than `tol`: the distance to a minimum,
# which turns it into a loss of value, is only estimated.
_DUAL_MARGIN = 10
# The scale of the objective is 1 + |f|, with the 1 replaced by this share of a smaller variation.
_VARIATION_SHARE = 1 / 30


class Errors(NamedTuple):
    """The three parts of the test, each to be compared with `tol`, and what they rest on.

    Attributes:
        gap: The duality gap.
        primal: The violation of the constraints.
        dual: The gradient of the Lagrangian.
        scale: The scale of the objective.
        noise: The rounding error of each row.
        credit: That of the objective, as far as it is allowed for.
        residual: The gradient of the Lagrangian.
        typical: What each entry of that is compared with.
    """

    gap: Array
    primal: Array
    dual: Array
    scale: Array
    noise: Array
    credit: Array
    residual: Array
    typical: Array

    @property
    def worst(self) -> Array:
        worst = jnp.maximum(jnp.maximum(self.gap, self.primal), self.dual)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _expand(
    lifted: Lifted, plan: Plan, wanted: tuple[str, ...], z: Array, weight: Array, multipliers: Array
) -> Local:
    """The derivatives at z in the problem's own units. Matrices that are not `wanted` are None.

    It is traced once, however many places call it.
    """
    ordering, largest = plan.ordering, plan.degrees.largest

    def slopes(z: Array) -> tuple[tuple[Array, Array], Any]:
        (value, rows), pull = jax.vjp(lifted.terms, z)
        own, whole = (pull((weight, given))[0] for given in (jnp.zeros_like(rows), multipliers))
        return (whole, rows), (value, own)

    jacobian: Any = None
    hessian = None
    if wanted:
        (_, rows), push, (value, gradient) = jax.linearize(slopes, z, has_aux=True)
    else:
        (_, rows), (value, gradient) = slopes(z)
    if "jacobian" in wanted:
        jacobian = ordering.jacobian(lambda v: push(v)[1], z, largest)
    if "hessian" in wanted and not plan.is_linear:
        hessian = ordering.hessian(lambda v: push(v)[0], z, largest)
    return Local(value, fetch(gradient, ordering.order), rows, jacobian, hessian)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Scaled:
    """Points z are in the problem's own units and order. Everything else is in `units`.

    Attributes:
        lifted: The problem.
        units: Its units.
        low: The lower limits of the scalar rows' multipliers.
        high: The upper limits.
        first: The derivatives at the start, of which those that are constant serve everywhere.
        plan: The structure.
        eps: The machine epsilon of the coarsest of the user's variables.
        smoothing: The barrier parameter at which to stop, in the problem's own units, or None.
    """

    lifted: Lifted
    units: Units
    low: Array
    high: Array
    first: Local
    plan: Plan = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})
    smoothing: Array | None = None

    @property
    def least_mu(self) -> Array | None:
        """`smoothing` in these units."""
        return None if self.smoothing is None else self.smoothing / self.units.objective

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.plan.rows, self.low, self.high)

    @property
    def is_resolved(self) -> Array:
        """Whether the columns are distinct enough for any certificate, a ray included."""
        return self.units.rounding < LARGEST_DOUBT / _RAY_MARGIN

    def constant(self, number: float) -> Array:
        return jnp.asarray(number, self.low.dtype)

    def moved(self, z: Array, step: Array) -> Array:
        return z + fetch(self.units.stretched(step), self.plan.ordering.places)

    def within_bounds(self, z: Array) -> Array:
        if self.lifted.bounds is None:
            return z
        return jnp.concatenate(
            [jnp.clip(z[: self.plan.size], *self.lifted.bounds), z[self.plan.size :]]
        )

    def magnitude(self, z: Array) -> Array:
        return self.units.magnitude(fetch(z, self.plan.ordering.order))

    def values(self, z: Array) -> tuple[Array, Array]:
        """The smooth term and the rows."""
        value, rows = self.lifted.terms(z)
        return value / self.units.objective, _present(rows) / self.units.rows

    def linearise(self, z: Array, multipliers: Array, weight: Numeric = 1) -> Local:
        """The derivatives at z, for the Lagrangian with this weight on the smooth term."""
        plan, units = self.plan, self.units
        chex.assert_shape([z, multipliers], [(plan.ordering.size,), (plan.rows.total,)])
        wanted = ["jacobian"] * (plan.degrees.rows > 1) + ["hessian"] * (not plan.is_conic)
        own = multipliers * units.objective / units.rows
        raw = _expand(self.lifted, plan, tuple(wanted), z, jnp.full((), weight, z.dtype), own)
        return Local(
            raw.value / units.objective,
            units.force(raw.gradient),
            _present(raw.rows) / units.rows,
            units.jacobian(raw.jacobian) if raw.jacobian else self.first.jacobian,
            units.hessian(raw.hessian) if raw.hessian else self.first.hessian,
        )

    def errors(self, z: Array, local: Local, multipliers: Array, residual: Array) -> Errors:
        """Test a point, given `residual`, the gradient of the Lagrangian there.

        Rounding is credited only while it is small, so a point whose value cannot be computed to
        half the digits does not pass.
        """
        blocks, units, eps = self.blocks, self.units, self.eps
        size, weights = self.magnitude(z), jnp.abs(multipliers)
        sizes: Jacobian = jax.tree.map(jnp.abs, local.jacobian)
        noise = _NOISE * eps * sizes.push(size)
        value = jnp.abs(local.value + blocks.cost(local.rows))
        variation, one = blocks.degree + len(z), 1 / units.objective
        usual = value + jnp.minimum(one, _VARIATION_SHARE * variation)
        if self.plan.is_conic:  # the solution may lie many units away
            variation += jnp.abs(local.value - self.first.value)
        scale = jnp.minimum(usual, variation)

        credit = jnp.minimum(inner(weights, noise) + _NOISE * eps * value, eps**0.5 * usual)
        gap = (blocks.duality_gap(local.rows, multipliers) - credit) / scale
        if (mu := self.least_mu) is not None:
            gap = self._off_centre(local.rows, multipliers, noise, mu)
        excess = blocks.violations(local.rows) - jnp.minimum(noise, eps**0.5)
        primal = jnp.max(excess * jnp.maximum(units.rows, 1), initial=0)

        # The entries of a cone's multiplier depend on its axes, so each counts as the largest.
        terms = jnp.abs(local.gradient) + sizes.pull(by_cone(blocks, weights))
        bends: Hessian = jax.tree.map(jnp.abs, local.hessian)
        harmless = scale / (1 + size)  # the slope that changes f by its scale over such a move
        if not self.plan.is_conic:
            # These units are the user's, in which a variable with a weak effect may have to go far.
            effects = sizes.pull(jnp.where(blocks.rows.mask("bounds"), 0, jnp.ones_like(weights)))
            effects = jnp.minimum(effects + bends.push(jnp.ones_like(z)), 1)
            harmless = (
                jnp.where(local.gradient == 0, 1, effects) * scale / (1 / units.variables + size)
            )
        typical, unresolved = terms + harmless, units.rounding * terms
        if local.hessian is not None:
            typical += jnp.sqrt(scale * bends.diagonal)
            unresolved += jnp.minimum(eps * bends.push(size), eps**0.5 * typical)
        dual = _DUAL_MARGIN * jnp.max(
            (jnp.abs(residual) - _NOISE * unresolved) / typical, initial=0
        )
        dual = jnp.where(units.rounding <= LARGEST_DOUBT, dual, jnp.maximum(dual, units.rounding))
        return Errors(jnp.maximum(gap, 0), primal, dual, scale, noise, credit, residual, typical)

    def _off_centre(self, rows: Array, multipliers: Array, noise: Array, mu: Array) -> Array:
        """The largest relative distance from the central path at mu, less its rounding error."""
        faces = self.blocks.central_faces(rows, multipliers, mu=mu)
        gaps = self.blocks.off_centre(faces, rows, multipliers, mu=mu)
        stiffness, compliance = (joined(face.frame[i] for face in faces) for i in (1, 2))
        limits = jnp.pad(
            jnp.where(jnp.isfinite(self.low), self.low, 0), (0, len(rows) - len(self.low))
        )
        sizes = stiffness * (1 + jnp.abs(rows)) + compliance * (
            jnp.abs(multipliers) + jnp.abs(limits)
        )
        if self.plan.rows.groups:  # whose frames mix the rows
            noise, sizes = jnp.max(noise), jnp.max(sizes + jnp.abs(multipliers))
        excess = jnp.abs(gaps) - stiffness * noise - _NOISE**2 * self.eps * sizes
        return jnp.max(excess / jnp.minimum(joined(face.margins for face in faces), 1), initial=0)


def _present(rows: Array) -> Array:
    """A row of minus infinity, as in `x - inf`, is switched off."""
    return jnp.where(rows == -jnp.inf, 0, rows)


def scale(lifted: Lifted, plan: Plan, z: Array, eps: float) -> Scaled:
    """Choose the units at the start z."""
    rows = plan.rows
    one, none = jnp.ones((), z.dtype), jnp.zeros(rows.total, z.dtype)
    raw = _expand(lifted, plan, ("jacobian", "hessian"), z, one, none)
    absent = raw.rows[: rows.scalars] == -jnp.inf
    low, high = (jnp.where(absent, 0, limit) for limit in (lifted.low, lifted.high))
    raw, blocks = raw._replace(rows=_present(raw.rows)), Blocks(rows, low, high)
    point = fetch(z, plan.ordering.order)
    if plan.is_conic:
        units = conic_units(raw, blocks, point)
    else:
        lower, upper = lifted.bounds or (z[:0], z[:0])
        widths = jnp.pad(upper - lower, (0, len(z) - len(lower)))
        units = local_units(raw, blocks, point, fetch(widths, plan.ordering.order))
    ratio = units.rows[: rows.scalars] / units.objective
    return Scaled(lifted, units, low * ratio, high * ratio, units.local(raw), plan, eps)
