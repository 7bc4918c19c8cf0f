"""Limited-memory BFGS over a diagonal matrix, as a few products of small matrices.

References:
    R. Byrd, J. Nocedal and R. Schnabel, Representations of quasi-Newton matrices and their use in
    limited memory methods, Mathematical Programming 63 (1994). J. Gilbert and C. Lemarechal, Some
    numerical experiments with variable-storage quasi-Newton algorithms, Mathematical Programming 45
    (1989), equation 4.9, for the diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nsjax.core.linear import inner, matvec, vecmat
from nsjax.core.trees import set_row

# As many pairs are kept as fit in this many numbers, within the two limits.
_ROOM, _FEWEST_PAIRS, _MOST_PAIRS = 2**18, 10, 50


class Metric(NamedTuple):
    """An estimate of the inverse Hessian.

    Attributes:
        diagonal: The matrix that the pairs correct.
        steps: The last steps s, in a ring.
        changes: The changes y of the gradient. Each pair is scaled so that s . y is 1.
        inverse: That of the matrix of all s . y in which s is no later than y.
        count: The pairs so far.
    """

    diagonal: Array
    steps: Array
    changes: Array
    inverse: Array
    count: Array  # type: ignore[assignment]

    def times(self, vector: Array) -> Array:
        """The two-loop recursion, with each loop as one product."""
        first = matvec(self.inverse, matvec(self.steps, vector))
        middle = self.diagonal * (vector - vecmat(first, self.changes))
        second = vecmat(first - matvec(self.changes, middle), self.inverse)
        return middle + vecmat(second, self.steps)

    def updated(self, step: Array, change: Array) -> "Metric":
        """With one more pair, unless it shows no curvature."""
        curvature, eps = inner(step, change), jnp.finfo(step.dtype).eps
        along, across = inner(step, step / self.diagonal), inner(change, change * self.diagonal)
        is_useful = (curvature > eps * jnp.sqrt(along) * jnp.sqrt(across)) & jnp.isfinite(across)
        is_useful &= jnp.isfinite(along / curvature)
        unit = jnp.where(is_useful, 1 / jnp.sqrt(curvature), 0)
        step, change = (jnp.where(is_useful, vector * unit, 0) for vector in (step, change))
        share = (step / self.diagonal) * step * (curvature / along)
        bends = (across / curvature) * jnp.maximum(1 - share, eps) / self.diagonal + change**2

        place = self.count % len(self.steps)
        is_new = jnp.arange(len(self.steps), dtype=jnp.int32) == place
        steps, changes = set_row((self.steps, self.changes), place, (step, change))
        inverse = jnp.where(is_new[:, None] | is_new[None], 0, self.inverse)
        column = jnp.where(
            is_new, is_useful.astype(step.dtype), -matvec(inverse, matvec(steps, change))
        )
        return Metric(
            jnp.where(is_useful, 1 / bends, self.diagonal),
            steps,
            changes,
            jnp.where(is_new[None], column[:, None], inverse),
            self.count + is_useful.astype(jnp.int32),
        )

    def forgetting(self, condition: Array) -> "Metric":
        """Without its pairs, if the condition holds."""
        return self._replace(inverse=jnp.where(condition, 0, self.inverse))


def first_metric(diagonal: Array) -> Metric:
    """The metric without pairs."""
    pairs = min(max(_ROOM // len(diagonal), _FEWEST_PAIRS), _MOST_PAIRS, 2 * len(diagonal) + 3)
    rows, blank = (jnp.zeros((pairs, n), diagonal.dtype) for n in (len(diagonal), pairs))
    return Metric(diagonal, rows, rows, blank, jnp.int32(0))
