"""What is decided about a problem before it is run: its lifted form and its factorisation."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from nsjax.calculus.program import trace
from nsjax.core.layout import Shaped
from nsjax.linear.ordering import best_ordering, dense_ordering
from nsjax.linear.system import Ordering
from nsjax.runtime.caching import Interned
from nsjax.structure.lifted import Lifted, Rows, Summary, lift, summarise
from nsjax.structure.model import Model, kept_by_structure
from nsjax.structure.sparsity import Degrees, analyse

# Up to this many variables a dense matrix is as fast as any, so sparsity is not looked for.
_ALWAYS_DENSE = 40


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(Interned):
    """A reading of a model's structure, which holds for all values of its parameters.

    Attributes:
        size: The number of the user's variables.
        summary: The atoms and the leftovers.
        rows: The rows of the lifted form.
        degrees: What is affine or quadratic in it.
        ordering: The arrangement of the Newton system.
        cut: Whether long sums have variables of their own.
    """

    size: int
    summary: Summary
    rows: Rows
    degrees: Degrees
    ordering: Ordering
    cut: bool

    @property
    def is_conic(self) -> bool:
        """Whether the rows are affine and the smooth term at most quadratic."""
        return self.degrees.rows <= 1 and self.degrees.smooth <= 2

    @property
    def is_linear(self) -> bool:
        return self.degrees.rows <= 1 and self.degrees.smooth <= 1

    def lift(self, model: Model, like: Array) -> Lifted:
        return lift(*model, like, self.cut)


@kept_by_structure
def plan_of(model: Model, like: Shaped) -> Plan | Summary:
    """The plan for a model of vectors like `like`, or the summary that shows why there is none."""
    found: list[Plan | Summary] = []
    leaves, structure = jax.tree.flatten(model)

    def study(*leaves: Array) -> None:
        model, x = jax.tree.unflatten(structure, leaves), jnp.zeros(like.shape, like.dtype)
        summary = summarise(model.objective, model.constraints, model.equalities, x)
        if any(leftover.reason != "concave kink" for leftover in summary.leftovers):
            found.append(summary)
            return
        plans = [_study(model, x, summary, cut=False)]
        if plans[0].ordering.dense > _ALWAYS_DENSE and not plans[0].is_linear:
            plans.append(_study(model, x, summary, cut=True))
        found.append(min(plans, key=lambda plan: plan.ordering.work))

    types = map(jax.typeof, leaves)
    jax.eval_shape(
        study, *(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    )
    return found[0]


def _study(model: Model, x: Array, summary: Summary, cut: bool) -> Plan:
    found: list[Rows] = []

    def terms(x: Array, z: Array) -> tuple[Array, Array]:
        # Traced as a whole, the program shows how its constant indices are computed.
        lifted = lift(*model, x, cut)
        found.append(lifted.rows)
        return lifted.terms(z)

    z = jax.eval_shape(lambda x: lift(*model, x, cut).extend(x), x)
    degrees, sparsity = analyse(trace(lambda z: terms(x, z), z), z)
    (rows,), is_small = found, len(z) <= _ALWAYS_DENSE
    ordering = dense_ordering(len(z), rows) if is_small else best_ordering(sparsity(), rows)
    return Plan(len(x), summary, rows, degrees, ordering, cut)
