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
from nsjax.structure.check import summary_of
from nsjax.structure.lifted import Lifted, Rows, Summary, lifting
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
        return self.degrees.is_conic

    @property
    def is_linear(self) -> bool:
        return self.degrees.rows <= 1 and self.degrees.smooth <= 1

    def by_side(self, values: Array) -> Array:
        """Of values for the rows, those for the lower and the upper bounds; zero without a row."""
        own = values[self.rows.span("bounds")]
        return jnp.pad(own, (0, 2 * self.size - len(own))).reshape(2, -1)

    def lift(self, model: Model, like: Array) -> Lifted:
        return lifting(model, like, self.cut)(model)


@kept_by_structure
def plan_of(model: Model, like: Shaped) -> Plan | Summary:
    """The plan for a model of vectors like `like`, or the summary that shows why there is none."""
    summary = summary_of(model, like)
    if not summary.is_whole:
        return summary
    plain = _study(model, like, summary, cut=False)
    assert plain is not None
    # Only a long sum that is used nonlinearly is cut, and it shows as dense variables.
    dense = getattr(plain.ordering, "portable", plain.ordering).dense
    if dense <= _ALWAYS_DENSE or plain.is_linear:
        return plain
    other = _study(model, like, summary, cut=True, unless=plain.rows)
    return other if other and other.ordering.work < plain.ordering.work else plain


def _study(
    model: Model, like: Shaped, summary: Summary, cut: bool, unless: Rows | None = None
) -> Plan | None:
    """The plan for one lifted form, or None if that has the rows `unless`."""
    found: list[Plan] = []
    leaves, structure = jax.tree.flatten(model)

    def study(*leaves: Array) -> None:
        model, x = jax.tree.unflatten(structure, leaves), jnp.zeros(like.shape, like.dtype)
        lifts = lifting(model, x, cut)
        lifted = lifts(model)
        if (rows := lifted.rows) == unless:
            return
        z = jax.eval_shape(lifted.extend, x)
        # Traced as a whole, the program shows how its constant indices are computed.
        degrees, sparsity = analyse(trace(lambda z: lifts(model).terms(z), z), z)
        if len(z) <= _ALWAYS_DENSE:
            ordering: Ordering = dense_ordering(len(z), rows)
        else:
            ordering = best_ordering(sparsity(), rows, degrees)
        found.append(Plan(len(x), summary, rows, degrees, ordering, cut))

    types = map(jax.typeof, leaves)
    jax.eval_shape(
        study, *(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    )
    return found[0] if found else None
