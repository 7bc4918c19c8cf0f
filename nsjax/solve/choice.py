"""The choice of method, from the structure of the problem alone."""

from typing import NamedTuple

from nsjax.calculus.tangents.survey import product_cost
from nsjax.core.layout import Shaped
from nsjax.descent.bundle import Bundle
from nsjax.descent.problem import Method
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.interior.interior_point import InteriorPoint
from nsjax.interior.plan import Plan, plan_of
from nsjax.solve.stability import has_general_eigenvalues
from nsjax.splitting.methods import (
    SplittingMethod,
    has_ranked_term,
    splitting_method,
)
from nsjax.splitting.primal_dual import PrimalDual
from nsjax.structure.lifted import Summary
from nsjax.structure.model import Model, kept_by_structure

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
_SLOW_WORK, _MANY_PRODUCTS = 5e8, 5000
# Up to this many variables the descent methods reach more digits than the primal-dual method.
FEW_VARIABLES = 100
# The atoms on which the finish of the descent methods can land.
_PLAIN_ATOMS = ("abs", "maximum of", "Euclidean norm")

AnyMethod = Method | InteriorPoint | SplittingMethod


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


@kept_by_structure
def choose(model: Model, like: Shaped) -> Choice:
    """The default for a model of vectors like `like`."""
    if has_general_eigenvalues(model):
        reason = "eigenvalues may merge, so it restarts"
        return Choice(QuasiNewton(), reason, Summary((), ()), restarts=True)
    try:
        plan = plan_of(model, like)
        if splitting := _without_factorisation(model, like, plan):
            return splitting
    except Exception as error:  # reading is a speed-up, and must not cost a solvable problem
        reason = f"the structure could not be read ({type(error).__name__}: {error})"
        return Choice(descent_method(model), reason, Summary((), ()))
    if isinstance(plan, Summary):
        return Choice(descent_method(model), "Newton steps cannot see the whole function", plan)
    is_structured, reason = _weigh(model, plan)
    return Choice(
        InteriorPoint() if is_structured else descent_method(model), reason, plan.summary, plan
    )


def _without_factorisation(model: Model, like: Shaped, plan: Plan | Summary) -> Choice | None:
    """Proximal gradient or the primal-dual method, where one of them is the better choice."""
    if isinstance(plan, Summary):
        method = splitting_method(model, like) if has_ranked_term(model, like) else None
        if method is None or (isinstance(method, PrimalDual) and like.size <= FEW_VARIABLES):
            return None
        return Choice(method, "a sorted or spectral term has a cheap prox", plan)
    programs = [program for program in model[:3] if program is not None]
    product = plan.rows.total + plan.size + sum(product_cost(p.jaxpr) for p in programs)
    is_slow = plan.ordering.work > min(max(_SLOW_WORK, _MANY_PRODUCTS * product), _MOST_WORK)
    if not (is_slow or plan.ordering.entries > _MOST_ENTRIES) or plan.summary.leftovers:
        return None
    method = splitting_method(model, like)
    reason = "products with the linear maps cost far less than a factorisation"
    return None if method is None else Choice(method, reason, plan.summary, plan)


def _weigh(model: Model, plan: Plan) -> tuple[bool, str]:
    """Whether the interior point is the better method, and why."""
    rows, ordering = plan.rows, plan.ordering
    kinks = rows.total - rows.constraints - rows.equalities - rows.cuts - rows.bounds
    if ordering.entries > _MOST_ENTRIES or ordering.work > _MOST_WORK:
        return False, "the Newton system is too large"
    if model.constraints is not None or model.equalities is not None:
        return True, "there are constraints, and the kinks are read"
    if plan.summary.leftovers:
        return False, "there are concave kinks"
    if plan.is_conic:
        return True, "the problem is quadratic apart from its kinks"
    if model.bounds is not None:
        return True, "there are bounds, and the kinks are read"
    if kinks >= (_MANY_AFFINE_KINKS if plan.degrees.rows <= 1 else _MANY_KINKS):
        return True, "there are many kinks, and all are read"
    if not all(kind.startswith(_PLAIN_ATOMS) for kind, _ in plan.summary.atoms):
        return True, "only its finish lands on these kinks"
    return False, "there are few kinks"


def insist(model: Model, like: Shaped) -> Plan:
    """The plan for an `InteriorPoint` that the user asked for, or an error that says why not."""
    plan = plan_of(model, like)
    if isinstance(plan, Summary):
        found = next(item for item in plan.leftovers if item.reason != "concave kink")
        raise ValueError(
            f"InteriorPoint cannot solve this problem: {found.reason} in '{found.operation}' at "
            f"{found.place}. Leave out `method`, and see nsjax.explain."
        )
    if plan.ordering.entries > _MOST_ENTRIES:
        gigabytes = plan.ordering.entries * like.dtype.itemsize / 1e9
        raise ValueError(
            f"The Newton system ({plan.ordering}) would need more than {gigabytes:.0f} GB of "
            "memory. Leave out `method` to take another route."
        )
    return plan
