"""Zhang and Tian's descent on the smeared gradient."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nsjax.calculus import smearing
from nsjax.calculus.smearing import Hull, Sample
from nsjax.core.inputs import check_choice, check_range
from nsjax.core.linear import norm
from nsjax.core.precision import is_double
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.descent import stopping
from nsjax.descent.problem import Method, Point, Problem

# A shortest vector is short only below this slope, however large the radius.
_STEEPEST_SHORT = 0.1
# Across the last ball f may change by this many times `tol`, in its own scale.
_LAST_FALL = 10
# Grid points tried after the segment, and when the grid is all there is.
_FEW_GRID_POINTS, _MANY_GRID_POINTS = 32, 10_000
# A step that still descends after this many lengthenings has left all scales behind.
_MAX_LENGTHENINGS = 60
# A step tries at most this many gradients for each place in the hull, and these few more.
_PASSES_PER_GRADIENT, _SPARE_PASSES = 10, 100


class SmearedState(NamedTuple):
    """The state of `SmearedGradient`.

    Attributes:
        point: The iterate x_i.
        hull: The set Y_s.
        pending: The next gradient to enter the hull.
        radius: The paper's epsilon.
        variation: The scale of the function's changes, by coordinate.
        origin: The size of the start.
        stationarity: The last result of the stopping test.
        num_evals: Evaluations.
        status: RUNNING, or why the run ended.
    """

    point: Point
    hull: Hull
    pending: Sample
    radius: Array
    variation: Array
    origin: Array
    stationarity: Array
    num_evals: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def value(self) -> Array:
        return self.point.value


class _Inner(NamedTuple):
    state: SmearedState
    descends: Array
    passes: Array


class _Stride(NamedTuple):
    best: Point
    factor: Array
    growing: Array
    bottomless: Array
    num_evals: Array


@dataclasses.dataclass(frozen=True)
class SmearedGradient(Method):
    """Steepest descent on the hull of the gradients within a shrinking radius.

    It assumes only that f is locally Lipschitz, and its result is easy to read: `info` holds the
    "radius" and the "shortest_vector" of the hull of gradients found within it. It has no metric,
    so it is slow on ill-conditioned problems; choose `QuasiNewton` for speed.

    Attributes:
        initial_radius: epsilon_0.
        shrink: The factor nu on the radius.
        sufficient_decrease: alpha in tests (3.1) and (3.2).
        cut_threshold: alpha-bar in test (3.3).
        step_factor: beta, the ratio of successive trial steps.
        search: Where to look for a new gradient when (3.1) fails: on the trial "segment" and then
            on the grid, or on the "grid" alone, which suits only a few variables.
        reset_radius: Whether the radius returns to epsilon_0 at every iterate, as in the paper.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> fun = lambda x: 1 + jnp.sum(jnp.abs(x) + x**2)
        >>> solution = nsjax.minimize(fun, [10, -24], method=nsjax.SmearedGradient())
        >>> print(solution.success, f"{solution.value:.2f}", solution.info["radius"] < 1e-3)
        True 1.00 True

    References:
        Zhang Lian-sheng and Tian Wei-wen, A globally convergent algorithm for a locally Lipschitz
        function (received 1988).

    Differences from the paper:
        It stops when the radius is below `tol` and the shortest vector is below the radius, each in
        the problem's own scale. The segment is searched before the grid, which is centred on x and
        enumerated lazily. Gradients that stay within the ball are kept from one iterate to the
        next. Rule (3.2) lengthens the step that passed (3.1).
    """

    initial_radius: float = 1.0
    shrink: float = 0.25
    sufficient_decrease: float = 0.1
    cut_threshold: float = 0.5
    step_factor: float = 0.5
    search: str = "segment"
    reset_radius: bool = False

    def __post_init__(self) -> None:
        check_range("initial_radius", self.initial_radius)
        for name in ("shrink", "cut_threshold", "step_factor"):
            check_range(name, getattr(self, name), 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, self.cut_threshold)
        check_choice("search", self.search, ("segment", "grid"))
        check_choice("reset_radius", self.reset_radius, (False, True))

    def default_tol(self, eps: float) -> float:
        """The tolerance unless the user sets one. It bounds a distance, not a change of value."""
        return 1e-7 if is_double(eps) else 2e-4

    def default_steps(self, dimension: int) -> int:
        """The step limit unless the user sets one."""
        return 20_000

    def start(self, problem: Problem, point: Point) -> SmearedState:
        """The state at the start."""
        x = point.x
        sample = Sample(x, point.value, point.gradient)
        return SmearedState(
            point=point,
            hull=smearing.hull_of(sample),
            pending=sample,
            radius=jnp.asarray(self.initial_radius, x.dtype),
            variation=stopping.observe(jnp.zeros_like(x), point),
            origin=jnp.max(stopping.lengths(x)),
            stationarity=jnp.full_like(point.value, jnp.inf),
            num_evals=jnp.int32(1),
            status=first_status((~point.finite, Status.NON_FINITE)),
        )

    def step(self, problem: Problem, state: SmearedState) -> SmearedState:
        """Enlarge the hull and shrink the radius until test (3.1) passes; then move."""

        def searching(inner: _Inner) -> Array:
            running = inner.state.status == Status.RUNNING
            limit = _PASSES_PER_GRADIENT * len(state.hull.valid) + _SPARE_PASSES
            return running & ~inner.descends & (inner.passes < limit)

        start = _Inner(state, jnp.bool_(False), jnp.int32(0))
        state, descends, _ = lax.while_loop(searching, lambda s: self._refine(problem, s), start)
        point, _, _, bottomless, num_evals = self._stride(problem, state, descends)
        # Without growth, one narrow passage would leave every later step short.
        grows = descends & (state.radius == start.state.radius)
        radius = jnp.where(grows, 2 * state.radius, state.radius)
        if self.reset_radius:  # step 1
            radius = jnp.where(descends, self.initial_radius, radius)
        falls_forever = bottomless | stopping.has_run_off(problem, point, state.origin)
        return state._replace(
            point=point,
            pending=tree_where(descends, Sample(*point[:3]), state.pending),
            radius=radius,
            variation=stopping.observe(state.variation, point),
            num_evals=state.num_evals + num_evals,
            status=jnp.where(falls_forever, jnp.int32(Status.UNBOUNDED), state.status),
        )

    def info(self, state: SmearedState) -> dict[str, Any]:
        """The method's entries in `Solution.info`."""
        return {"radius": state.radius, "shortest_vector": state.hull.shortest}

    def _refine(self, problem: Problem, inner: _Inner) -> _Inner:
        """One pass through steps 3 to 9."""
        state = inner.state
        point, radius = state.point, state.radius
        centre = Sample(point.x, point.value, point.gradient)
        hull = smearing.extend(state.hull, state.pending, point.x, radius)

        # Step 4 compares a gradient with a distance, so we measure each in its own scale.
        size = jnp.max(stopping.lengths(point.x))
        scale = stopping.value_scale(point, state.variation)
        noise = stopping.GRADIENT_NOISE * problem.eps * hull.magnitude
        slope = jnp.maximum(norm(hull.shortest) - noise, 0) * size / scale
        if len(hull.valid) > len(point.x):  # it takes n + 1 gradients to cancel to rounding
            weight = stopping.slope_weight(problem) * self.default_tol(problem.eps)
            weight = weight / stopping.default_tol(problem.eps)
            slope = jnp.where(radius / size <= problem.tol, weight * slope, slope)
        short = slope < jnp.minimum(radius / size, _STEEPEST_SHORT)
        finest = radius * self.shrink < 2 * problem.eps * jnp.max(jnp.abs(point.x)) + problem.eps**2
        # Across the ball a steep function can still fall by far more than the radius.
        fall = jnp.where(finest, 0, radius * hull.magnitude / (_LAST_FALL * scale))
        stationarity = jnp.maximum(jnp.maximum(radius / size, slope), fall)

        segment = self.search == "segment"
        found = smearing.examine(
            lambda x: problem.evaluate(x)[1:3],
            centre,
            hull.shortest,
            radius,
            decrease=self.sufficient_decrease,
            cut=self.cut_threshold,
            noise=stopping.value_noise(problem, point, jnp.abs(point.gradient)),
            segment=segment,
            grid_points=_FEW_GRID_POINTS if segment else _MANY_GRID_POINTS,
            skip=short,
        )
        last = Point(*found.sample, point.feasible)
        repeated = jnp.all(hull.shortest == state.hull.shortest) & jnp.any(
            state.pending.x != point.x
        )
        shrinks = ~found.descends & (~found.cuts | repeated)
        state = state._replace(
            hull=hull,
            pending=tree_where(shrinks, centre, found.sample),
            radius=jnp.where(shrinks & (stationarity > problem.tol), self.shrink * radius, radius),
            variation=stopping.observe(state.variation, last),
            stationarity=stationarity,
            num_evals=state.num_evals + found.num_evals,
            status=first_status(
                (shrinks & (stationarity <= problem.tol), Status.SUCCESS),
                (shrinks & finest & ~last.finite, Status.NON_FINITE),
                (shrinks & finest, Status.ROUNDING),
            ),
        )
        return _Inner(state, found.descends, inner.passes + 1)

    def _stride(self, problem: Problem, state: SmearedState, descends: Array) -> _Stride:
        """Rule (3.2): lengthen the step that passed (3.1) while it passes and f keeps falling."""
        origin, step = state.point, state.pending.x - state.point.x
        wanted = self.sufficient_decrease * state.radius * norm(state.hull.shortest)

        def lengthen(last: _Stride) -> _Stride:
            factor = last.factor / self.step_factor
            trial = problem.evaluate(origin.x + factor * step)
            better = trial.finite & (
                trial.value < jnp.minimum(last.best.value, origin.value - factor * wanted)
            )
            best, factor = tree_where(better, (trial, factor), (last.best, last.factor))
            return _Stride(
                best,
                factor,
                better & (last.num_evals < _MAX_LENGTHENINGS),
                trial.value == -jnp.inf,
                last.num_evals + 1,
            )

        first = tree_where(descends, Point(*state.pending, origin.feasible), origin)
        start = _Stride(first, jnp.ones_like(wanted), descends, jnp.bool_(False), jnp.int32(0))
        return lax.while_loop(lambda last: last.growing, lengthen, start)
