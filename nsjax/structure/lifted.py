"""A problem in its lifted form: smooth functions of the variables and a few new ones.

    minimise  smooth(z) + sum of max(low * c, high * c) over the scalar rows c(z),

with the other rows in second-order and semidefinite cones. An inequality is a scalar row with the
limits (0, inf), and an equality one with (-inf, inf). The multiplier of a row lies between them.
"""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.program import Program, trace
from nsjax.calculus.terms import vectorised
from nsjax.core.bounds import Floor
from nsjax.core.layout import Shaped
from nsjax.core.symmetric import packing
from nsjax.runtime.placement import neutral_mesh
from nsjax.runtime.staging import full_precision
from nsjax.structure.curvature import Effect
from nsjax.structure.leftovers import Leftover, Reason
from nsjax.structure.model import Model, kept_by_structure
from nsjax.structure.reading import Reading, read
from nsjax.structure.tape import Tape


class Rows(NamedTuple):
    """How many rows there are of each kind, in their order.

    Attributes:
        hinges: The kinks in which the objective is linear.
        epigraphs: The inequalities that tie the new variables to the other kinks.
        constraints: The user's inequalities.
        equalities: The user's equalities.
        cuts: The equalities that define new variables.
        bounds: The lower bounds, and then the upper ones unless they are a `Floor`.
        norms: The number and the length of the second-order cones, for each length.
        matrices: The number and the order of the semidefinite cones, for each order.
    """

    hinges: int
    epigraphs: int
    constraints: int
    equalities: int
    cuts: int
    bounds: int
    norms: tuple[tuple[int, int], ...]
    matrices: tuple[tuple[int, int], ...]

    @property
    def scalars(self) -> int:
        return sum(self[:6])  # type: ignore[arg-type]

    @property
    def groups(self) -> list[tuple[int, int]]:
        """The number of cones of each kind, and the rows in each."""
        return [*self.norms, *((count, math.comb(n + 1, 2)) for count, n in self.matrices)]

    @property
    def total(self) -> int:
        return self.scalars + sum(map(math.prod, self.groups))

    def span(self, kind: str) -> slice:
        """Where the scalar rows of one kind stand."""
        start = sum(self[: self._fields.index(kind)])  # type: ignore[arg-type]
        return slice(start, start + getattr(self, kind))

    def mask(self, *kinds: str) -> Array:
        """Which of all the rows are of these scalar kinds."""
        index, found = jnp.arange(self.total), jnp.zeros(self.total, bool)
        for span in map(self.span, kinds):
            if span.stop > span.start:
                found = found | ((index >= span.start) & (index < span.stop))
        return found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Lifted:
    """The lifted form. Its leaves are differentiable functions of the problem's parameters.

    Attributes:
        terms: From z to the smooth term and the rows. Minus a cone's rows must lie in the cone.
        extend: From x to z, with each new variable at the value that it stands for.
        low: The lower limit of each scalar row's multiplier.
        high: The upper limit. A hinge with `low > high` has turned out to be concave.
        bounds: Those on x.
        rows: The kinds of the rows.
        faithful: `terms` and `extend` for the check and the derivative, where they need more. An
            atom adds what it has left out, and the smooth term gains any asymmetry of the cones.
    """

    terms: Program
    extend: Program
    low: Array
    high: Array
    bounds: tuple[Array, Array] | None
    rows: Rows = dataclasses.field(metadata={"static": True})
    faithful: tuple[Program, Program] | None = None


class Summary(NamedTuple):
    """What a reading found.

    Attributes:
        atoms: How many there are of each kind.
        leftovers: What it did not read.
        is_nonnegative: Whether the objective's operations keep it from being negative.
        costly_rows: The rows of those atoms that are large when lifted, and have a cheap prox.
        is_partial: Whether some atom holds only over a range. A lifted form without a feasible
            point then proves nothing.
        is_curved: Whether some kink takes a curved function.
        is_bilinear: Whether a kink or a loss takes a product of variables, as in a factorisation.
    """

    atoms: tuple[tuple[str, int], ...]
    leftovers: tuple[Leftover, ...]
    is_nonnegative: bool = False
    costly_rows: int = 0
    is_partial: bool = False
    is_curved: bool = False
    is_bilinear: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether the lifted form shows Newton's method all of the problem."""
        return all(leftover.reason is Reason.CONCAVE for leftover in self.leftovers)


def read_model(model: Model, like: Shaped, cut: bool = False, by_values: bool = False) -> Reading:
    """`reading.read` for a model. It computes constants, so call it inside a trace."""
    given = zip(model[:3], (Effect.RAISES, Effect.RAISES, Effect.EITHER), strict=True)
    programs, effects = zip(*(pair for pair in given if pair[0] is not None), strict=True)
    is_free = model.bounds is None and model.constraints is None
    return read(list(map(vectorised, programs)), effects, like, cut, by_values, is_free)


def _on_types(function: Callable[[Model], Any], model: Model) -> Program:
    """Trace a function of a model, as one of its leaves."""
    leaves, structure = jax.tree.flatten(model)
    types = [
        jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
        for t in map(jax.typeof, leaves)
    ]
    with full_precision(), jax.sharding.use_abstract_mesh(neutral_mesh()):
        return trace(lambda *leaves: function(jax.tree.unflatten(structure, leaves)), *types)


def summarise(
    objective: Program, constraints: Program | None, equalities: Program | None, like: Shaped
) -> Summary:
    """Count the atoms of a problem on vectors shaped like `like`. It computes nothing."""
    found: list[Reading] = []
    model = Model(objective, constraints, equalities)
    _on_types(lambda model: found.append(read_model(model, like)), model)
    atoms = found[0].atoms.values()
    counts: Counter[str] = Counter()
    for atom in reversed(atoms):
        counts[atom.kind] += atom.count
    return Summary(
        tuple((+counts).items()),
        tuple(dict.fromkeys(found[0].leftovers)),
        found[0].outputs[0] in found[0].context.nonnegative,
        sum(atom.costly_rows for atom in atoms),
        any(atom.is_partial for atom in atoms),
        *found[0].bends(),
    )


def lift(
    objective: Program,
    constraints: Program | None,
    equalities: Program | None,
    bounds: tuple[Array, Array] | None,
    like: Shaped,
    cut: bool = False,
) -> Lifted:
    """Read a problem on vectors shaped like `like`. `cut` is that of `reading.read`."""
    model = Model(objective, constraints, equalities, bounds)
    return lifting(model, like, cut)(model)


def lifting(model: Model, like: Shaped, cut: bool = False) -> Program:
    """The program from a model's leaves to its `Lifted`, traced once for each structure."""
    traced = _liftings(model, like)
    if cut not in traced:
        traced[cut] = _on_types(functools.partial(_lift, like=like, cut=cut), model)
    return traced[cut]


@kept_by_structure
def _liftings(model: Model, like: Shaped) -> dict[bool, Program]:
    return {}


def _lift(model: Model, like: Shaped, cut: bool) -> Lifted:
    like = jax.ShapeDtypeStruct(like.shape, like.dtype)
    reading, (_, constraints, equalities, bounds) = read_model(model, like, cut), model
    size, dtype = like.size, like.dtype
    tapes: list[Tape] = []
    kinds: list[Rows] = []

    def flat(arrays: list[Any]) -> Array:
        parts = [jnp.ravel(jnp.asarray(array, dtype)) for array in arrays if jnp.size(array)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def extend(x: Array, is_faithful: bool = False) -> Array:
        tapes.append(Tape(is_faithful=is_faithful))
        reading.evaluate(x, tapes[-1])
        return flat([x, *tapes[-1].variables])

    def terms(z: Array, is_faithful: bool = False) -> tuple[Array, Array]:
        x, tape = z[:size], Tape(z[size:], is_faithful=is_faithful)
        smooth, *limits = reading.evaluate(x, tape)
        own = [[limits.pop(0)] if program else [] for program in (constraints, equalities)]
        hinges = [switch for switch, _ in tape.hinges]
        scalars = [hinges, tape.inequalities, *own, tape.equalities, _bound_rows(bounds, x)]
        norms, matrices = _by_size(tape.norms), _by_size(tape.matrices)
        counts = [sum(map(jnp.size, arrays)) for arrays in scalars]
        kinds.append(
            Rows._make([*counts, *(tuple(a.shape[:2] for a in c) for c in (norms, matrices))])
        )
        if is_faithful:  # packing reads one triangle
            smooth += sum(jnp.abs(m - m.mT).sum() for m in matrices)
        cones = [-array for array in (*norms, *(packing(m.shape[1]).pack(m) for m in matrices))]
        return jnp.asarray(smooth, dtype), flat([*itertools.chain(*scalars), *cones])

    extension = trace(extend, like)
    extra = sum(variable.size for variable in tapes[0].variables)
    z = jax.ShapeDtypeStruct((size + extra,), dtype)
    program, faithful = trace(terms, z), None
    if kinds[0].matrices or tapes[0].has_rest:
        faithful = trace(lambda z: terms(z, True), z), trace(lambda x: extend(x, True), like)
    rows, weights = kinds[0], _weights(reading, tapes[0], jnp.zeros(extra, dtype))
    slopes = [slope for _, slope in tapes[0].hinges]
    inequalities, equations = rows.epigraphs + rows.constraints, rows.equalities + rows.cuts
    low = [
        *map(jnp.multiply, slopes, weights),
        jnp.zeros(inequalities),
        jnp.full(equations, -np.inf),
    ]
    high = [*weights, jnp.full(inequalities + equations, np.inf)]
    if bounds is not None:
        lower, upper = bounds
        fixed = lower == upper  # has no interior, so it is one equality
        low.append(jnp.where(fixed, -np.inf, 0))
        high.append(jnp.where(jnp.isinf(lower), 0, np.inf))
        if not isinstance(bounds, Floor):
            low.append(jnp.zeros(size))
            high.append(jnp.where(jnp.isinf(upper) | fixed, 0, np.inf))
    return Lifted(program, extension, flat(low), flat(high), bounds, rows, faithful)


def _weights(reading: Reading, tape: Tape, extra: Array) -> list[Array]:
    """The factor on each hinge in the objective. It does not depend on the point."""
    if not tape.hinges:
        return []
    zeros = [jnp.zeros(switch.shape, switch.dtype) for switch, _ in tape.hinges]
    return jax.grad(lambda values: reading.outer_part(Tape(extra, values, is_outer=True)))(zeros)


def _bound_rows(bounds: tuple[Array, Array] | None, x: Array) -> list[Array]:
    if bounds is None:
        return []
    lower, upper = (jnp.where(jnp.isinf(bound), 0, bound) for bound in bounds)
    return [lower - x] if isinstance(bounds, Floor) else [lower - x, x - upper]


def _by_size(arrays: list[Array]) -> list[Array]:
    sizes = sorted({array.shape[1] for array in arrays})
    return [jnp.concatenate([a for a in arrays if a.shape[1] == size]) for size in sizes]
