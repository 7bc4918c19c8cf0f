"""The barrier problem for one mu, as the line search sees it from one iterate."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner
from nsjax.interior.blocks import Blocks, Frames, Pairs, advanced
from nsjax.interior.line_search import Direction, Merit
from nsjax.interior.scalar_rows import Pair
from nsjax.interior.scaled import Scaled
from nsjax.interior.units import Local
from nsjax.linear import newton

_TO_BOUNDARY = 0.99  # tau_min of Wächter and Biegler
# Passes of iterative refinement, which remove the regularisation of the equalities.
_PASSES = 6
# No trial moves a variable by more than this many times 1 + its size.
_LONGEST_MOVE = 100.0
# A row has room to spare if it leaves at least this share of its slack.
_ROOM = 0.1
# The paper's allowance for rounding in the barrier objective, in units of eps.
_ROUNDING = 10


def absorbed(blocks: Blocks, rows: Array, pairs: Pairs, restoring: Array) -> Pairs:
    """Give each inequality that holds with room to spare that room as its slack.

    Otherwise the curvature of a row that is far from active counts as a violation, and the filter
    cuts the steps short. Compare the slack reset of Byrd, Hribar and Nocedal (1999).
    """
    if not blocks.rows.epigraphs + blocks.rows.constraints:
        return pairs
    ((slack, *upper), dual), *cones = pairs
    scalars, room = blocks.scalars, -rows[: blocks.rows.scalars]
    is_clear = scalars.paired[0] & ~scalars.is_hinge & (room > _ROOM * slack) & ~restoring
    return Pair((jnp.where(is_clear, room, slack), *upper), dual), *cones


@dataclasses.dataclass(frozen=True, eq=False)
class Subproblem:
    """An iterate with its derivatives.

    While `restoring`, the objective is the sum of the squared violations of the user's constraints.
    Each of those is then `soft`: its residual should equal its multiplier, and not zero.
    """

    problem: Scaled
    blocks: Blocks
    z: Array
    pairs: Pairs
    local: Local
    restoring: Array

    @property
    def soft(self) -> Array:
        return self.restoring & self.problem.plan.rows.mask("constraints", "equalities")

    @property
    def weight(self) -> Array:
        """That of the user's objective."""
        return jnp.where(self.restoring, 0, 1).astype(self.z.dtype)

    def residual(self, rows: Array, pairs: Pairs) -> Array:
        """What a Newton step must cancel in the rows."""
        multipliers = self.blocks.multipliers(self.pairs)
        return self.blocks.residual(pairs, rows) - jnp.where(self.soft, multipliers, 0)

    def merit(self, mu: Array, value: Array, rows: Array, pairs: Pairs) -> Merit:
        unmet, slacks = self.blocks.residual(pairs, rows), [pair.slack for pair in pairs]
        barrier = self.blocks.barrier(slacks, mu=mu, weight=self.weight)
        squares = jnp.sum(jnp.where(self.soft, unmet, 0) ** 2) / 2
        violation = jnp.sum(jnp.where(self.soft, 0, jnp.abs(unmet)))
        return Merit(violation, jnp.where(self.restoring, squares, value) + barrier)

    def noise(self, merit: Merit) -> Array:
        """The rounding error of the barrier objective."""
        moves = inner(jnp.abs(self.local.gradient), self.problem.magnitude(self.z))
        return _ROUNDING * self.problem.eps * (jnp.abs(merit.objective) + moves)

    def reached(self, direction: Direction, length: Array) -> tuple[Array, Pairs]:
        z = self.problem.within_bounds(self.problem.moved(self.z, length * direction.step))
        return z, advanced(self.pairs, direction.change, length, direction.dual_length)

    def evaluate(self, mu: Array, direction: Direction, length: Array) -> tuple[Merit, Array]:
        z, pairs = self.reached(direction, length)
        value, rows = self.problem.values(z)
        pairs = absorbed(self.blocks, rows, pairs, self.restoring)
        return self.merit(mu, value, rows, pairs), self.residual(rows, pairs)

    def direction(
        self,
        mu: Array,
        frames: Frames,
        factored: tuple[newton.System, newton.Factors],
        force: Array,
        estimating: Array,
        residual: Array,
    ) -> Direction:
        """The Newton direction. When `estimating` multipliers, it leaves the rows and z alone."""
        problem, blocks, pairs, local = self.problem, self.blocks, self.pairs, self.local

        def solve(gaps: Array) -> tuple[Array, Array, Array]:
            gaps = jnp.where(estimating, 0, gaps)
            return newton.solve(*factored, force, gaps, _PASSES, problem.eps**0.5)

        nothing = jax.tree.map(jnp.zeros_like, pairs)
        targets = blocks.centring(pairs, frames, nothing, mu=mu, trust=0 * mu)
        step, moved, change = blocks.newton_direction(
            pairs, frames, targets, residual, local.jacobian, solve
        )
        fraction = jnp.clip(1 - mu, _TO_BOUNDARY, 1 - problem.eps**0.5)
        if blocks.rows.groups:  # a curved boundary is hard to leave again
            fraction = problem.constant(_TO_BOUNDARY)
        longest, dual_length = blocks.step_lengths(pairs, frames, change, fraction)
        reach = jnp.max(jnp.abs(step) / (1 / problem.units.variables + problem.magnitude(self.z)))
        longest = jnp.minimum(longest, _LONGEST_MOVE / jnp.maximum(reach, 1))
        here, rates = (local.value, local.rows, pairs), (inner(local.gradient, step), moved, change)
        slope = jax.jvp(lambda *at: self.merit(mu, *at).objective, here, rates)[1]
        return Direction(step, change, jnp.where(estimating, 0, longest), dual_length, slope)
