"""The rounds of the method: descend, take the new multipliers, and narrow the slow envelopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.linear import inner, norm, positive, waves
from nsjax.core.precision import few_digits, most_digits
from nsjax.core.status import Status, first_status
from nsjax.core.trees import tree_where
from nsjax.lagrangian.descent import search
from nsjax.lagrangian.function import Function, Multipliers, Pass, Point, Widths
from nsjax.lagrangian.metric import Metric, first_metric
from nsjax.structure.envelope import Envelope
from nsjax.structure.model import Model

# A step of the driver is at most this many iterations, and one look at the user's own functions.
_ITERATIONS = 32
# A round ends when the slope has fallen to this share, or after this many iterations.
_SLOPE_FALL, _LONGEST_ROUND = 0.05, 256
# The first width, over the mean size of a kink's operand.
_FIRST_WIDTH = 0.3
# A width shrinks by the second factor in each round in which its gap keeps more than the first.
_GAP_FALL, _SHRINK = 0.3, 1 / 3
# At first the objective's gradient can push a row this share of the way that x has to go.
_FIRST_GIVE = 0.1
# A round that takes a row this many times that way outside is repeated, this much stiffer.
_ASTRAY = 10
# The method gives up after this many rounds without a lower error.
_PATIENCE = 12


class Descent(NamedTuple):
    """The minimisation of one round.

    Attributes:
        point: The present one.
        metric: The curvature, which is kept from round to round.
        direction: The next one.
        opening: The slope at the start of the round.
        seen: The largest size of each entry of the slope.
        age: The iterations of this round, or -1 if the point is still to be evaluated.
        failures: The searches in a row that found no lower point.
        num_evals: The evaluations of all rounds.
    """

    point: Point
    metric: Metric
    direction: Array
    opening: Array
    seen: Array
    age: Array
    failures: Array
    num_evals: Array


class Seen(NamedTuple):
    """A point, the user's objective there, and the largest distance to a constraint."""

    x: Array
    value: Array
    distance: Array


class State(NamedTuple):
    """The state between steps.

    Attributes:
        descent: The present round.
        y: The multipliers.
        shares: The width of each array of kinks over its size, and then the rows' over the first.
        sizes: The largest size that each array of kinks has had.
        gaps: Those at the end of the last round, and then the rows' residual.
        anchor: The start of the round.
        here: The present point.
        best: The lowest point among the feasible ones, or else the most nearly feasible.
        stationarity: The relative error.
        least: Its lowest value at the end of a round.
        idle: The rounds since then.
        status: Why the method has stopped.
    """

    descent: Descent
    y: Multipliers
    shares: Array
    sizes: Array
    gaps: Array
    anchor: Array
    here: Seen
    best: Seen
    stationarity: Array
    least: Array
    idle: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.here.x

    @property
    def value(self) -> Array:
        return self.here.value

    @property
    def num_evals(self) -> Array:
        return self.descent.num_evals


class Units(NamedTuple):
    """The length of each row's gradient, how far x may have to go, and the objective's slope."""

    rows: Array
    way: Array
    force: Array


def units_of(function: Function, model: Model, x: Array, start: Pass) -> Units:
    """Measured beside x, where a slope that happens to vanish at x does not."""
    if not len(start.rows):
        return Units(start.rows, positive(norm(x)), jnp.ones((), x.dtype))

    def squared_slopes(direction: Array) -> tuple[Array, Array]:
        beside = model.project(x + _FIRST_GIVE * positive(jnp.mean(jnp.abs(x))) * direction[::-1])
        slopes = jax.jvp(
            lambda x: function.run(x, Envelope(), (), True)[:2], (beside,), (direction,)
        )
        return jax.tree.map(lambda s: jnp.where(jnp.isfinite(s), 2 * s**2, 0), slopes[1])

    force, rows = (
        positive(jnp.sqrt(jnp.mean(s, 0))) for s in lax.map(squared_slopes, waves(len(x), x.dtype))
    )
    distances = jnp.where(jnp.isfinite(start.rows), start.rows / rows, 0)
    is_slack = (jnp.arange(len(rows)) < function.inequalities) & (distances < 0)
    way = jnp.maximum(norm(jnp.where(is_slack, 0, distances)), norm(x))
    return Units(rows, positive(jnp.where(way > 0, way, jnp.mean(jnp.abs(distances)))), force)


class Rounds(NamedTuple):
    """A problem, and the method's steps on it."""

    model: Model
    function: Function
    units: Units
    first: Seen
    tol: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.tol.dtype).eps)

    def look(self, x: Array) -> Seen:
        distances = self.model.violations(x) / self.units.rows
        return Seen(x, self.model.objective(x), jnp.max(distances, initial=0))

    def widths(self, state: State) -> Widths:
        rows, way, force = self.units
        give = _FIRST_GIVE * way / force * state.shares[-1]
        return Widths(_FIRST_WIDTH * state.shares[:-1] * positive(state.sizes), give * rows**2)

    def init(self, start: Pass) -> State:
        x, zero, count = self.first.x, jnp.zeros_like(self.tol), jnp.int32(0)
        y = Multipliers([site.multipliers for site in start.sites], jnp.zeros_like(start.rows))
        sizes, ones = _sizes(start, x), jnp.ones(len(start.sites) + 1, x.dtype)
        face = self.function.faces.at(x, 0 * x, self.function.faces.probes())
        point, blank = Point(x, zero, face, 0 * sizes, zero), jnp.zeros_like(x)
        descent = Descent(
            point, first_metric(blank + 1), blank, blank, blank, count - 1, count, count
        )
        status = first_status((~jnp.isfinite(self.first.value), Status.NON_FINITE))
        unknown, first = zero + jnp.inf, self.first
        return State(
            descent,
            y,
            ones,
            sizes,
            ones * unknown,
            x,
            first,
            first,
            unknown,
            unknown,
            count,
            status,
        )

    def noise(self, descent: Descent) -> Array:
        """The change of the value that rounding can explain."""
        x, value = descent.point.x, descent.point.value
        return most_digits(self.eps) * jnp.abs(value) + self.eps * inner(descent.seen, jnp.abs(x))

    def allowed(self, descent: Descent) -> Array:
        """The error that the value may have. Where it falls to zero, its past gives the scale."""
        value = descent.point.value
        scale = jnp.abs(value) + few_digits(self.eps) * jnp.abs(self.first.value - value)
        return self.tol * scale + self.eps * inner(descent.seen, jnp.abs(descent.point.x))

    def slope_error(self, descent: Descent) -> Array:
        """Over what is allowed: the decrease that the metric predicts, and the slope itself."""
        slope, diagonal = descent.point.face.slope, descent.metric.diagonal
        decrease = jnp.abs(inner(slope, descent.direction))
        squares, seen = inner(slope, diagonal * slope), inner(descent.seen, diagonal * descent.seen)
        return jnp.maximum(
            _ratio(decrease, self.allowed(descent) * 0.01), _ratio(squares, self.tol * 0.01 * seen)
        )

    def is_done(self, descent: Descent) -> Array:
        """Whether a round has met its goal."""
        slope, opening, diagonal = (
            descent.point.face.slope,
            descent.opening,
            descent.metric.diagonal,
        )
        fallen = _SLOPE_FALL**2 * inner(opening, diagonal * opening)
        return (inner(slope, diagonal * slope) <= fallen) | (self.slope_error(descent) <= 1)

    def is_over(self, descent: Descent) -> Array:
        is_spent = (descent.failures > 1) | (descent.age >= _LONGEST_ROUND)
        is_broken = ~jnp.isfinite(descent.point.value + norm(descent.point.face.slope))
        is_done = self.is_done(descent) & (descent.age > 0)
        return (descent.age >= 0) & (is_done | is_spent | is_broken)

    def iterate(self, old: Descent, y: Multipliers, widths: Widths) -> Descent:
        faces, is_stale = self.function.faces, old.age < 0
        point, has_moved, count = search(
            lambda x: self.function.at(x, y, widths),
            faces,
            old.point,
            old.direction,
            self.noise(old),
            is_stale,
        )
        x, face, step = point.x, point.face, point.x - old.point.x
        change = face.slope - old.point.face.slope
        if face.is_held is not None:  # a variable that has stopped says nothing of the others
            is_stopped = (step == 0) | face.is_held
            step, change = (jnp.where(is_stopped, 0, v) for v in (step, change))
        has_failed = ~(has_moved | is_stale)
        metric = old.metric.updated(step, change).forgetting(has_failed)
        steepness = norm(face.slope)
        reach = jnp.where(norm(x) > 0, _FIRST_GIVE * norm(x), jnp.abs(point.value) / steepness)
        diagonal = jnp.where(
            metric.count == 0, positive(positive(reach) / steepness), metric.diagonal
        )
        metric = metric._replace(diagonal=diagonal)
        return Descent(
            point,
            metric,
            faces.direction(x, face, metric),
            jnp.where(is_stale, face.slope, old.opening),
            jnp.fmax(old.seen, jnp.abs(face.slope)),
            old.age + 1,
            jnp.where(has_failed, old.failures + 1, 0),
            old.num_evals + count,
        )

    def step(self, state: State) -> State:
        function, widths, way = self.function, self.widths(state), self.units.way
        far = (norm(state.anchor) + way) / few_digits(self.eps)

        def goes_on(carry: tuple[Descent, Array]) -> Array:
            is_near = (norm(carry[0].point.x - state.anchor) < far) | (carry[1] == 0)
            return ~self.is_over(carry[0]) & (carry[1] < _ITERATIONS) & is_near

        descent, _ = lax.while_loop(
            goes_on,
            lambda carry: (self.iterate(carry[0], state.y, widths), carry[1] + 1),
            (state.descent, jnp.int32(0)),
        )
        point, is_over = descent.point, self.is_over(descent)
        here, found = self.look(point.x), function.run(point.x, function.tape(state.y, widths))
        rows = function.row_multipliers(found.rows, state.y, widths)
        z = Multipliers([site.multipliers for site in found.sites], rows)
        residual = jnp.max(jnp.abs(rows - state.y.rows) * widths.rows / self.units.rows, initial=0)

        allowed, reach = self.allowed(descent), self.reach(point.x)
        misfit = jnp.maximum(point.misfit, jnp.abs(here.value - found.objective))
        errors = _ratio(misfit, allowed), _ratio(here.distance, reach), self.slope_error(descent)
        error = jnp.max(jnp.stack(errors))
        is_broken = ~jnp.isfinite(point.value + here.value + norm(point.face.slope))
        is_astray = is_broken | ~(here.distance <= _ASTRAY * way)
        best = tree_where(~is_broken & self.is_better(here, state.best), here, state.best)

        gaps = jnp.append(point.gaps, residual)
        matters = jnp.append(
            point.gaps > 0.1 * jnp.maximum(allowed / len(gaps), jnp.max(point.gaps, initial=0)),
            residual > reach,
        )
        # An envelope that hides a kink from the next one has no weight, and so no gap.
        is_hidden = (misfit > 2 * point.misfit) & (misfit > allowed)
        is_hidden |= here.distance > 2 * jnp.maximum(residual, reach)
        is_slow = (matters & (gaps > _GAP_FALL * state.gaps)) | is_hidden
        is_closer = error < 0.9 * state.least
        renewed = state._replace(
            y=z,
            shares=state.shares * jnp.where(is_slow & (descent.age < _LONGEST_ROUND), _SHRINK, 1),
            sizes=jnp.fmax(state.sizes, _sizes(found, point.x)),
            gaps=gaps,
            anchor=point.x,
            least=jnp.fmin(error, state.least),
            idle=jnp.where(is_closer | (point.value < descent.point.value), 0, state.idle + 1),
        )
        undone = state._replace(shares=state.shares / _ASTRAY, idle=state.idle + 1)
        kept = state._replace(descent=None)  # type: ignore[arg-type]
        new = tree_where(is_over, renewed._replace(descent=None), kept)  # type: ignore[arg-type]
        new = tree_where(is_astray, undone._replace(descent=None), new)  # type: ignore[arg-type]
        descent = descent._replace(
            point=point._replace(x=jnp.where(is_astray, state.anchor, point.x)),
            metric=descent.metric.forgetting(is_astray),
            age=jnp.where(is_over | is_astray, -1, descent.age),
        )
        is_far = norm(point.x) * self.eps > norm(self.first.x) + way
        status = first_status(
            (~is_astray & (error <= 1), Status.SUCCESS),
            (~is_astray & is_far, Status.UNBOUNDED),
            (new.idle >= _PATIENCE, Status.ROUNDING),
        )
        return new._replace(
            descent=descent,
            here=tree_where(is_astray, state.here, here),
            best=best,
            stationarity=error * self.tol,
            status=status,
        )

    def reach(self, x: Array) -> Array:
        """The distance to a constraint that counts as none."""
        return self.tol * (jnp.max(jnp.abs(x)) + few_digits(self.eps) * self.units.way)

    def is_better(self, new: Seen, old: Seen) -> Array:
        is_feasible, was_feasible = (p.distance <= self.reach(p.x) for p in (new, old))
        return jnp.where(
            was_feasible, is_feasible & (new.value <= old.value), new.distance <= old.distance
        )


def _sizes(found: Pass, x: Array) -> Array:
    return jnp.array([site.size for site in found.sites], x.dtype)


def _ratio(size: Array, scale: Array) -> Array:
    return jnp.where(size == 0, 0, size / scale)
