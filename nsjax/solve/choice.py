"""The choice of method, from the structure of the problem alone."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nsjax.calculus.tangents.survey import equations, names_in, product_cost
from nsjax.calculus.walker import shape_of
from nsjax.core.layout import Shaped
from nsjax.descent.bundle import Bundle
from nsjax.descent.problem import Method
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.interior.interior_point import InteriorPoint
from nsjax.interior.plan import Plan, plan_of
from nsjax.lagrangian.method import AugmentedLagrangian
from nsjax.splitting.methods import (
    SplittingMethod,
    has_ranked_term,
    splitting_method,
)
from nsjax.splitting.primal_dual import PrimalDual
from nsjax.structure.check import outline_of, summary_of
from nsjax.structure.convexity import is_certainly_convex
from nsjax.structure.leftovers import Reason
from nsjax.structure.lifted import Summary
from nsjax.structure.matrices import least_work
from nsjax.structure.model import Model, kept_by_structure
from nsjax.structure.smoothed import Census, census_of

# The matrices are held in a few copies, so this many numbers take several gigabytes.
_MOST_ENTRIES = 250_000_000
# A step with more operations than this takes seconds, in which a descent method takes thousands.
_MOST_WORK = 2e11
# With fewer kinks than this on curved functions, the descent methods measure about as fast.
_MANY_KINKS = 200
# The same for kinks of affine functions.
_MANY_AFFINE_KINKS = 10
# From this work a solve takes the interior point seconds. A method without a factorisation is then
# preferred if a Newton step also costs as much as this many products with the program's maps.
_SLOW_WORK, _MANY_PRODUCTS = 2e8, 5000
# From this work in one matrix, there is no need to plan to know that.
_PLAINLY_SLOW = 2e9
# From this many multipliers, the augmented Lagrangian finds lower minima than the descent methods
# do, and sooner. With this many for each variable it also beats Newton steps on curved kinks.
_MANY_MULTIPLIERS, _MULTIPLIERS_EACH = 60, 4
# An entry that is gathered or scattered, as on a graph, costs this many of an image's differences.
_INDEXED = 5
# Sorted weights and sums over a spectrum take many rows when lifted. From the first number even
# planning for them takes longer than a solve by their prox, and the second is never planned.
_MANY_ROWS, _MOST_ROWS = 2**18, 2**22
# Up to the first number of variables the descent methods reach more digits than those that use
# products. Beyond the second they have limited memory, and the augmented Lagrangian does better.
FEW_VARIABLES, MANY_VARIABLES = 100, 2000
# The atoms on which the finish of the descent methods can land.
_PLAIN_ATOMS = ("abs", "maximum of", "Euclidean norm")

AnyMethod = Method | InteriorPoint | AugmentedLagrangian | SplittingMethod


class Choice(NamedTuple):
    """The method to run, why, and what was read. There is a plan if the kinks allow one."""

    method: AnyMethod
    reason: str
    summary: Summary
    plan: Plan | None = None
    restarts: bool = False


def descent_method(model: Model) -> Method:
    """The default among the methods that need only gradients."""
    return QuasiNewton() if model.constraints is None else Bundle()


def has_general_eigenvalues(model: Model) -> bool:
    """Whether the objective or a constraint calls `eigvals`, and so may not be Lipschitz."""
    return any("eig" in names_in(program.jaxpr) for program in model[:3] if program is not None)


@dataclasses.dataclass
class _Case:
    """What the table may ask about a problem. Each answer is worked out when it is first needed."""

    model: Model
    like: Shaped

    @functools.cached_property
    def outline(self) -> Summary:
        return outline_of(self.model, self.like)

    @functools.cached_property
    def summary(self) -> Summary:
        return summary_of(self.model, self.like)

    @functools.cached_property
    def plan(self) -> Plan:
        plan = plan_of(self.model, self.like)
        assert isinstance(plan, Plan)
        return plan

    @functools.cached_property
    def splitting(self) -> SplittingMethod | None:
        return splitting_method(self.model, self.like)

    @functools.cached_property
    def census(self) -> Census:
        return census_of(self.model, self.like)

    def is_plainly_large(self) -> bool:
        """Whether a factorisation is slow, as the program shows without a plan."""
        limit = _MOST_WORK if self.has_constraints() else _PLAINLY_SLOW
        return self.outline.costly_rows > _MOST_ROWS or least_work(self.model, self.like) > limit

    def has_many_multipliers(self) -> bool:
        """Whether all kinks can be smoothed or met exactly, and they are many."""
        census = self.census
        return not census.unread and census.smoothed + census.whole >= _MANY_MULTIPLIERS

    def is_irregular(self) -> bool:
        """Whether there are many kinks, and they are concave, nested, or part of a curved fit."""
        if self.outline.leftovers:
            return self.has_many_multipliers()
        if self.has_constraints() or not (self.outline.is_curved or self.outline.is_bilinear):
            return False
        is_fit = self.census.smoothed >= _MULTIPLIERS_EACH * self.like.size
        return (self.outline.is_bilinear or is_fit) and self.has_many_multipliers()

    def has_cheap_prox(self) -> bool:
        """Whether a sorted or spectral term is better left whole than lifted."""
        is_whole, rows = self.outline.is_whole, self.outline.costly_rows
        if (is_whole and not rows) or not has_ranked_term(self.model, self.like):
            return False
        if isinstance(self.splitting, PrimalDual):
            return self.like.size > FEW_VARIABLES and (not is_whole or rows > _MANY_ROWS)
        return self.splitting is not None

    def is_too_large(self) -> bool:
        return self.plan.ordering.entries > _MOST_ENTRIES or self.plan.ordering.work > _MOST_WORK

    def has_cheap_products(self) -> bool:
        plan, programs = self.plan, [program for program in self.model[:3] if program is not None]
        product = plan.rows.total + plan.size + sum(product_cost(p.jaxpr) for p in programs)
        product += _INDEXED * sum(_indexed_entries(p.jaxpr) for p in programs)
        is_slow = plan.ordering.work > max(_SLOW_WORK, _MANY_PRODUCTS * product)
        # The primal-dual method is slow to make a point feasible for a linear or quadratic program.
        is_slow &= bool(plan.rows.groups) or not self.has_constraints()
        return is_slow or self.is_too_large()

    def has_constraints(self) -> bool:
        return self.model.constraints is not None or self.model.equalities is not None

    def suits_newton(self) -> bool:
        """Whether the problem is conic or has bounds, or its kinks are many or not plain ones."""
        plan, rows = self.plan, self.plan.rows
        kinks = rows.total - rows.constraints - rows.equalities - rows.cuts - rows.bounds
        are_many = kinks >= (_MANY_AFFINE_KINKS if plan.degrees.rows <= 1 else _MANY_KINKS)
        are_plain = all(kind.startswith(_PLAIN_ATOMS) for kind, _ in self.summary.atoms)
        return plan.is_conic or self.model.bounds is not None or are_many or not are_plain


def _indexed_entries(jaxpr: Any) -> int:
    moves = (e for e in equations(jaxpr) if e.primitive.name.startswith(("gather", "scatter")))
    return sum(math.prod(shape_of(eqn.invars[1])) for eqn in moves)


def _descent(case: _Case) -> Method:
    return descent_method(case.model)


def _interior(case: _Case) -> InteriorPoint:
    return InteriorPoint()


def _by_products(case: _Case) -> AnyMethod:
    return _descent(case) if case.census.unread else AugmentedLagrangian()


def _splitting(case: _Case) -> AnyMethod:
    assert case.splitting is not None
    return case.splitting


def _without_factors(case: _Case) -> AnyMethod:
    """On a conic problem with kinks of linear maps, such as an image's, splitting is faster."""
    suits = case.plan.is_conic and not case.summary.leftovers and case.census.smoothed
    return (suits and case.splitting) or _by_products(case)


# The first row whose condition holds gives the method and the reason, as in docs/choosing.md.
_TABLE: tuple[tuple[Callable[[_Case], bool], Callable[[_Case], AnyMethod], str], ...] = (
    (_Case.has_cheap_prox, _splitting, "a sorted or spectral term has a cheap prox"),
    (_Case.is_plainly_large, _by_products, "a factorisation would be slow"),
    (_Case.is_irregular, _by_products, "there are many kinks, and it may not be convex"),
    (lambda c: not c.summary.is_whole, _descent, "Newton steps cannot see the whole function"),
    (_Case.has_cheap_products, _without_factors, "a factorisation would be slow"),
    (_Case.has_constraints, _interior, "there are constraints, and the kinks are read"),
    (lambda c: bool(c.summary.leftovers), _descent, "there are concave kinks"),
    (_Case.suits_newton, _interior, "the kinks are read, and a factorisation is cheap"),
    (lambda c: True, _descent, "there are few kinks"),
)


@kept_by_structure
def choose(model: Model, like: Shaped) -> Choice:
    """The default for a model of vectors like `like`."""
    if has_general_eigenvalues(model):
        reason = "eigenvalues may merge, so it restarts"
        return Choice(QuasiNewton(), reason, Summary((), ()), restarts=True)
    case = _Case(model, like)
    try:
        method, reason = next((make(case), why) for fits, make, why in _TABLE if fits(case))
    except Exception as error:  # reading is a speed-up, and must not cost a solvable problem
        reason = f"the structure could not be read ({type(error).__name__}: {error})"
        return Choice(descent_method(model), reason, Summary((), ()))
    known = vars(case)
    return Choice(method, reason, known.get("summary", case.outline), known.get("plan"))


def fallback(model: Model, like: Shaped) -> Method | AugmentedLagrangian:
    """What takes over from the interior point or a splitting method.

    On convex kinks those fail by bad conditioning, with which a descent method copes better.
    """
    case = _Case(model, like)
    with contextlib.suppress(Exception):  # reading must not cost a solvable problem
        if like.size > MANY_VARIABLES and not case.census.unread:
            return AugmentedLagrangian()
        if case.has_many_multipliers() and not is_certainly_convex(model, like):
            return AugmentedLagrangian()
    return descent_method(model)


def insist(model: Model, like: Shaped) -> Plan:
    """The plan for an `InteriorPoint` that the user asked for, or an error that says why not."""
    case = _Case(model, like)
    if case.outline.costly_rows > _MOST_ROWS:
        raise ValueError(
            f"The lifted form would have {case.outline.costly_rows} rows. Leave out `method` to "
            "take another route."
        )
    for found in case.summary.leftovers:
        if found.reason is not Reason.CONCAVE:
            raise ValueError(
                f"InteriorPoint cannot read {found} Or leave out `method`, and see nsjax.explain."
            )
    plan = case.plan
    if plan.ordering.entries > _MOST_ENTRIES:
        gigabytes = plan.ordering.entries * like.dtype.itemsize / 1e9
        raise ValueError(
            f"The Newton system ({plan.ordering}) would need more than {gigabytes:.0f} GB of "
            "memory. Leave out `method` to take another route."
        )
    return plan
