"""A search on an interval that looks beyond a plateau.

A distribution function rounds to 1 long before it gets there, and the minimum may lie just past
the edge of the plateau that this makes. So a search that ends on such a plateau finds its edges
by bisection, and goes on from the first lower sample. If the plateau reaches both ends of the
interval, or no value has been finite, it tries a grid.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from nsjax.calculus.program import Program
from nsjax.calculus.walker import Domain, bind
from nsjax.core.status import Cause, Status, first_cause, first_status
from nsjax.core.trees import tree_where
from nsjax.univariate.bracket import noise_of
from nsjax.univariate.confirmation import Confirmed, ConfirmedState, confirming_distance
from nsjax.univariate.evaluation import Evaluation

# The grid has 2**7 cells, and is visited from coarse to fine.
_GRID_BITS = 7
# Before it come a sample near x on each side, and the two ends.
_NEAR, _ENDS = 2, 4
# A value is off the plateau if it is higher by this many rounding errors of the first values.
_CANCELLATION_ULPS = 8

# The functions that level off, and the values that they tend to. A quotient can level off too.
_LIMITS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(["exp", "exp2", "pow", "rsqrt"], (0,)),
    **dict.fromkeys(["logistic", "igamma", "igammac", "regularized_incomplete_beta"], (0, 1)),
    **dict.fromkeys(["tanh", "erf"], (-1, 1)),
    "atan": (-np.pi / 2, np.pi / 2),
    "erfc": (0, 2),
    "expm1": (-1,),
}


class _Survey(NamedTuple):
    """What is known of a plateau. `level` and `higher` hold a point for each side, left first.

    Attributes:
        taken: The number of samples.
        level: The farthest points known to lie on it.
        higher: The nearest ones known to lie higher, or NaN.
        is_pit: Whether the value there is minus infinity.
        is_wide: Whether a sample near x lay on it, and rounding may have made it.
        sample: The latest sample.
        is_lower: Whether that lies below the plateau.
    """

    taken: Array
    level: Array
    higher: Array
    is_pit: Array
    is_wide: Array
    sample: Evaluation
    is_lower: Array


class SurveyedState(NamedTuple):
    """A confirmed search, and the `Cause` of its ending.

    Its point is the best finite one, and its status UNBOUNDED only says that it ended next to minus
    infinity.
    """

    inner: ConfirmedState
    reason: Array

    @property
    def x(self) -> Array:
        return self.inner.search.x

    @property
    def value(self) -> Array:
        return self.inner.search.value

    @property
    def stationarity(self) -> Array:
        return self.inner.stationarity

    @property
    def num_evals(self) -> Array:
        return self.inner.num_evals

    @property
    def status(self) -> Array:
        return self.inner.status


@dataclasses.dataclass(frozen=True, eq=False)
class Surveyed:
    """`search`, which goes on from a plateau or from a start with no finite value if it can."""

    search: Confirmed

    def init(self, inner: Array) -> SurveyedState:
        """A start with no finite value is left to the first step."""
        state = self.search.init(inner)
        is_lost = (state.search.value == jnp.inf) & (state.status != Status.INVALID_INPUT)
        status = first_status((is_lost, Status.RUNNING), (True, state.status))
        state = state._replace(search=state.search._replace(status=status))
        return SurveyedState(state, first_cause())

    def step(self, state: SurveyedState) -> SurveyedState:
        """A step of the search, and a survey if that ends it on a plateau."""
        inner = self.search.step(state.inner)
        is_lost = inner.search.value == jnp.inf
        # On a plateau a survey takes the place of the samples that would confirm the claim.
        is_new = (inner.status == Status.SUCCESS) | (inner.side == 1)
        is_flat = is_new & (inner.claim == Status.SUCCESS) & self._may_be_flat(inner)
        survey = self._survey(inner, is_flat | is_lost)

        is_plateau = is_flat & survey.is_wide & ~survey.is_lower
        is_blind = is_plateau & jnp.all(jnp.isnan(survey.higher))
        ends_in_pit = is_plateau & jnp.any(survey.is_pit)
        edge = jnp.where(survey.is_pit[0], survey.higher[0], survey.higher[1])
        pit = jnp.where(ends_in_pit, edge, inner.pit)
        status = first_status(
            (ends_in_pit | (is_lost & ~jnp.isnan(pit)), Status.UNBOUNDED),
            (is_lost, Status.NON_FINITE),
            (is_blind, Status.ROUNDING),
            (is_plateau, Status.SUCCESS),
            (True, inner.status),
        )
        search = inner.search._replace(status=status, num_evals=inner.num_evals + survey.taken)
        inner = inner._replace(search=search, pit=pit)
        inner = tree_where(survey.is_lower, self._resumed(inner, survey.sample), inner)
        return SurveyedState(inner, first_cause((is_plateau, Cause.PLATEAU)))

    def _may_be_flat(self, state: ConfirmedState) -> Array:
        """Whether the two lowest points are level, and not as they are at a smooth minimum."""
        x, w = state.search.bracket.x, state.search.bracket.w
        is_level = (w.total.value - x.total.value <= noise_of(x)) & (w.t != x.t)
        if x.total.slope is None:
            return is_level
        is_far = jnp.abs(w.t - x.t) > confirming_distance(x.t, self.search.lower, self.search.upper)
        return is_level & (is_far | ((x.total.slope == 0) & (w.total.slope == 0)))

    def _survey(self, state: ConfirmedState, is_wanted: Array) -> _Survey:
        """Sample until a value is lower, or both edges are found, or the grid is used up."""
        task, lower, upper = self.search.task, self.search.lower, self.search.upper
        x, eps = state.search.bracket.x, float(jnp.finfo(lower.dtype).eps)
        value, is_lost = x.total.value, x.total.value == jnp.inf
        ceiling = value + noise_of(x) + _CANCELLATION_ULPS * eps * state.search.scale
        near = x.t + jnp.array([-1, 1], lower.dtype) * confirming_distance(x.t, lower, upper)
        first = jnp.append(jnp.clip(near, lower, upper), jnp.stack([lower, upper]))

        def has_gap(survey: _Survey) -> Array:
            finest = eps**0.5 / 4 * jnp.abs(survey.level) + task.absolute
            return jnp.abs(survey.higher - survey.level) > finest

        def goes_on(survey: _Survey) -> Array:
            has_grid = jnp.all(jnp.isnan(survey.higher)) & (
                survey.taken < _ENDS + 2**_GRID_BITS - 1
            )
            has_more = (survey.taken < _ENDS) | jnp.any(has_gap(survey)) | has_grid
            is_worth_it = (survey.taken < _NEAR) | ((survey.is_wide | is_lost) & has_more)
            return is_wanted & is_worth_it & ~survey.is_lower

        def advance(survey: _Survey) -> _Survey:
            gaps, middles = has_gap(survey), survey.level / 2 + survey.higher / 2
            share = _mirrored_bits(survey.taken - _ENDS + 1).astype(lower.dtype)
            t = jnp.clip((1 - share) * lower + share * upper, lower, upper)
            t = jnp.where(gaps[0], middles[0], jnp.where(gaps[1], middles[1], t))
            opening = lax.dynamic_index_in_dim(first, survey.taken, keepdims=False)
            t = jnp.where(survey.taken < _ENDS, opening, t)
            u = task.evaluator.evaluate(t, jnp.where(t == upper, -1, 1).astype(t.dtype))

            is_saturated = _is_saturated(task.evaluator.program, x.t)
            is_finite = jnp.isfinite(u.total.value)
            is_higher = ~is_lost & ~(is_finite & (u.total.value <= ceiling))
            # A sample beyond a higher one says nothing of the edge.
            is_within = ~(jnp.abs(t - x.t) > jnp.abs(survey.higher - x.t))
            side = jnp.stack([t < x.t, t > x.t]) & is_within
            return _Survey(
                taken=survey.taken + 1,
                level=jnp.where(side & gaps & ~is_higher, t, survey.level),
                higher=jnp.where(side & is_higher, t, survey.higher),
                is_pit=jnp.where(side & is_higher, u.total.value == -jnp.inf, survey.is_pit),
                is_wide=survey.is_wide | ((t != x.t) & ~is_higher & is_saturated),
                sample=u,
                is_lower=is_finite & (u.total.value < value - noise_of(x)),
            )

        no, both = jnp.bool_(False), jnp.stack([x.t, x.t])
        start = _Survey(
            jnp.int32(0), both, jnp.full_like(both, jnp.nan), jnp.stack([no, no]), no, x, no
        )
        return lax.while_loop(goes_on, advance, start)

    def _resumed(self, state: ConfirmedState, u: Evaluation) -> ConfirmedState:
        """The search from a lower sample, with the whole interval open again."""
        bracket, endless = state.search.bracket, jnp.full_like(u.t, jnp.inf)
        a, b = (
            u._replace(
                t=t, total=u.total._replace(value=jnp.where(t == u.t, u.total.value, endless))
            )
            for t in (self.search.lower, self.search.upper)
        )
        if u.total.slope is not None:
            a, b = tree_where(u.total.slope <= 0, (u, b), (a, u))
        bracket = bracket._replace(a=a, b=b, x=u, w=bracket.x, last=endless, before_last=endless)
        scale = jnp.maximum(state.search.scale, jnp.abs(u.total.value))
        search = state.search._replace(bracket=bracket, scale=scale, status=first_status())
        return state._replace(search=search, side=jnp.zeros_like(u.t), stationarity=endless)


def _mirrored_bits(number: Array) -> Array:
    """Van der Corput's sequence: 1/2, 1/4, 3/4, 1/8 and so on."""
    bits = (jnp.where(number & 2**k != 0, np.float32(0.5 / 2**k), 0) for k in range(_GRID_BITS))
    return sum(bits, jnp.float32(0))


class _Varying(NamedTuple):
    value: Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Saturation(Domain):
    """Notes whether each function that can level off has done so, to half its digits."""

    found: list[Any]
    kind = _Varying

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.enter(eqn, inputs)
        outputs = bind(eqn, *(x.value if self.owns(x) else x for x in inputs))
        can_level = name in _LIMITS or (name == "div" and self.owns(inputs[1]))
        if can_level and jnp.issubdtype(outputs[0].dtype, jnp.floating):
            value = 1 / inputs[1].value if name == "div" else outputs[0]
            gaps = jnp.stack([jnp.abs(value - limit) for limit in _LIMITS.get(name, (0,))])
            self.found.append(jnp.any(gaps <= jnp.finfo(gaps.dtype).eps ** 0.5))
        elif _may_saturate(eqn):
            self.found.append(True)
        return [_Varying(x) for x in outputs]


def _may_saturate(eqn: JaxprEqn) -> bool:
    """For a callback or a loop, whose values cannot be seen."""
    inner = (inner for body in jaxprs_in_params(eqn.params) for inner in body.eqns)
    return eqn.primitive.name in (*_LIMITS, "pure_callback") or any(map(_may_saturate, inner))


def _is_saturated(program: Program, x: Array) -> Array:
    """Whether rounding may have made a plateau at x. Any other plateau is a true minimum."""
    domain = _Saturation([False])
    program.read(domain, [_Varying(x)])
    if any(found is True for found in domain.found):
        return jnp.bool_(True)
    return jnp.any(jnp.array(domain.found))
