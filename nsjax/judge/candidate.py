"""What a method hands to the judge."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from nsjax.core.solution import Solution
from nsjax.core.status import Cause


class Certificate(NamedTuple):
    """The evidence for a success, in the user's units. A method gives the parts that it has.

    Attributes:
        gap: By how much the objective at x exceeds the Lagrangian at the method's multipliers.
        level: In place of `gap`, the value that the method's reading gives the objective at x.
        resolution: The error in the value that the method's own test allows.
        row_sizes: How much each constraint and equality changes over the method's own scale of x.
        slope_error: The relative error that it leaves in the slopes. By default that of rounding.
        gradient: The Lagrangian's gradient, with the bounds' multipliers: a combination of the
            gradients at or near x, which should vanish.
        magnitude: The same combination of their absolute values.
        curvature: The product of a vector with the Lagrangian's Hessian, in which the active kinks
            and constraints should be stiff. With `gradient`, it shows where a small slope leads.
    """

    gap: Array | None = None
    level: Array | None = None
    resolution: Array | float = 0.0
    row_sizes: Array | float = 0.0
    slope_error: Array | None = None
    gradient: Array | None = None
    magnitude: Array | None = None
    curvature: Callable[[Array], Array] | None = None


class Candidate(NamedTuple):
    """The end of a run, on flat vectors and without derivatives.

    Attributes:
        solution: The point, the counts and the method's `info`, with any "multipliers". Its status
            says why the method stopped: SUCCESS, INFEASIBLE and UNBOUNDED are only proposals.
        tol: The tolerance of the method's test.
        certificate: The evidence for a success.
        far: For UNBOUNDED, a distant point on a ray from x. By default x itself is that point.
        cause: What the method knows about a failure.
        is_regular: Whether the test covers every side of every kink, as it does when all are
            convex. Otherwise the judge tries the other sides.
        stays_inside: Whether the objective may be evaluated only where the inequalities hold.
        is_final: Whether no other method should take over, if the judge accepts the status.
        onward: Where another method should start. By default at x, unless that has drifted off.
        site: The arrays that the method needs to differentiate the solution.
    """

    solution: Solution
    tol: Array
    certificate: Certificate = Certificate()
    far: Array | None = None
    cause: Array | Cause = Cause.NONE
    is_regular: bool = False
    stays_inside: bool = False
    is_final: Array | bool = False
    onward: Array | None = None
    site: Any = None
