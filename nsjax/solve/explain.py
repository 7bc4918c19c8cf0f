"""A report on what `minimize` reads in a problem, and on what it will do."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from nsjax.core.layout import layout_of
from nsjax.core.trees import TreeLike, ravel
from nsjax.interior.interior_point import InteriorPoint
from nsjax.solve.choice import AnyMethod, choose, fallback
from nsjax.splitting.methods import SplittingMethod
from nsjax.structure.audit import was_misread
from nsjax.structure.convexity import concave_atoms
from nsjax.structure.leftovers import Leftover, Reason, concave_kink, misreading, obstacles
from nsjax.structure.lifted import summarise
from nsjax.structure.model import Function, read_problem

_DEGREES = ("constant", "affine", "quadratic", "nonlinear")
# The weights are not looked at if that takes a lifted form with more rows than this.
_MOST_ROWS = 2**22


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. Print it to read it.

    Attributes:
        variables: How many there are.
        atoms: The number of kinks of each kind that were read.
        form: The degrees of the functions that remain, if all kinks were read.
        sparsity: How many entries of the Newton system are stored, and of how many.
        factorisation: The shape of that system, if the method uses it.
        method: The method that `minimize` relies on.
        reason: Why.
        leftovers: What was not read, each with a `reason`, an `operation` and a `place`, and with
            `what` it is in the user's terms and `advice` on a spelling that would be read.
    """

    variables: int
    atoms: dict[str, int]
    form: str | None
    sparsity: str | None
    factorisation: str | None
    method: AnyMethod
    reason: str
    leftovers: tuple[Leftover, ...]

    def __repr__(self) -> str:
        atoms = ", ".join(f"{count} x {kind}" for kind, count in self.atoms.items())
        rows = [
            ("Variables", self.variables),
            ("Atoms", atoms or "none"),
            ("Form", self.form),
            ("Sparsity", self.sparsity),
            ("Method", f"{type(self.method).__name__}, since {self.reason}"),
            ("Factorisation", self.factorisation),
            *(("Not read", str(leftover)) for leftover in self.leftovers),
        ]
        return "\n".join(f"{name + ':':15}{text}" for name, text in rows if text is not None)


def explain(
    fun: Function,
    x0: TreeLike,
    args: tuple[Any, ...] = (),
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
) -> Explanation:
    """Say how `minimize` would solve a problem, without solving it.

    The arguments are those of `minimize`. The report names the kinks that were read, the sparsity,
    the method and its factorisation, and the source line of whatever forces a slower route.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> trend = lambda x: jnp.sum((x - 1) ** 2) + jnp.abs(jnp.diff(x, 2)).sum()
        >>> print(nsjax.explain(trend, jnp.zeros(1000)))
        Variables:     1000
        Atoms:         998 x abs
        Form:          a quadratic term, and affine functions in the atoms and constraints
        Sparsity:      a band of 3000 entries, in a matrix of order 1000
        Method:        InteriorPoint, since the kinks are read, and a factorisation is cheap
        Factorisation: banded with bandwidth 2, of order 1000
    """
    model, start, _ = read_problem(fun, x0, args, constraints, equalities, bounds)
    like = layout_of(start).flat
    choice = choose(model, like)
    summary = choice.summary
    misread = [found for found in summary.leftovers if found.reason is Reason.MISREAD]
    if any(program is not None and was_misread(program) for program in model[:3]):
        misread.append(misreading("the terms that have a prox, since the program contradicts them"))
    # The cached choice may be that of an equal program elsewhere, with other source lines.
    with contextlib.suppress(Exception):  # then the choice has the reason
        summary = summarise(model.objective, model.constraints, model.equalities, like)
    atoms, leftovers, concave = Counter(dict(summary.atoms)), [*misread, *summary.leftovers], {}
    with contextlib.suppress(Exception):  # traced weights have no sign yet
        if atoms and summary.costly_rows <= _MOST_ROWS:
            concave = concave_atoms(model, ravel(start)[0])
    for node, atom in concave.items():
        atoms -= Counter({atom.kind: atom.count})
        leftovers.append(concave_kink(node, node.name if obstacles(node) else atom.kind))
    if concave and isinstance(choice.method, InteriorPoint | SplittingMethod):
        reason = f"a weight makes a kink concave, which stops {type(choice.method).__name__}"
        choice = choice._replace(method=fallback(model, like), reason=reason)
    form = sparsity = factorisation = None
    if (plan := choice.plan) is not None:
        smooth, rows = _DEGREES[plan.degrees.smooth], _DEGREES[max(plan.degrees.rows, 1)]
        form = f"{'an' if smooth == 'affine' else 'a'} {smooth} term"
        form += f", and {rows} functions in the atoms and constraints" * (plan.rows.total > 0)
        ordering = plan.ordering
        sparsity = ordering.sparsity
        factorisation = str(ordering) if isinstance(choice.method, InteriorPoint) else None
    return Explanation(
        like.size,
        dict(atoms),
        form,
        sparsity,
        factorisation,
        choice.method,
        choice.reason,
        tuple(dict.fromkeys(leftovers)),
    )
