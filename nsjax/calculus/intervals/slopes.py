"""The rule table that derives linear bounding functions.

Slopes are anchored at the start of the line, as in Krawczyk and Neumaier's slope arithmetic: they
bound difference quotients from there, which is about twice as tight as bounding the derivative.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from nsjax.calculus import primitives
from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals import cone, lines, ranges, tables
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.elementary import FUNCTIONS, real_power_derivative
from nsjax.calculus.intervals.library import is_table_search
from nsjax.calculus.intervals.lines import Line, horizon_of, nearest, slope_of
from nsjax.calculus.intervals.monotone import monotone_of
from nsjax.calculus.intervals.rewrites import (
    RewritingDomain,
    input_avals,
    output_avals,
)
from nsjax.calculus.program import Program
from nsjax.calculus.walker import bind, walk_scan
from nsjax.runtime.fusion import once

# Longer arrays gain more from being fused and vectorised than they lose by being computed again.
_LARGEST_KEPT = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Slopes(RewritingDomain):
    """Carries a `Line` for each value.

    Attributes:
        length: How far t goes.
        direction: The slope of the variable itself, 1 or -1.
        continuous: Whether a positive horizon must also prove continuity at the start. If not,
            a switch that rounding leaves undecided there is bounded by the hull of its cases.
        bridge: Whether a `where` that may switch gets a slope that covers both cases, in place of
            a horizon.
        in_search: Whether to compute each small result `once`. XLA then runs and compiles far
            fewer copies of them, but the bounds have no derivatives.
        in_loop: Whether all lines must have one structure, as the carry of a scan does.
    """

    length: Array
    direction: Array
    continuous: bool = True
    bridge: bool = False
    in_search: bool = False
    in_loop: bool = False
    kind = Line

    def lift(self, constant: Any) -> Line:
        return self._complete(lines.fixed(jnp.asarray(constant)))

    def read(self, program: Program, start: Interval, span: Interval | None = None) -> list[Line]:
        """Bound the results of a program as its argument moves from any point of `start`."""
        if span is None:
            span = ia.hull(start, ia.add(start, ia.point(self.direction * self.length)))
        results = program.read(self, [Line(start, span, ia.point(self.direction))])
        return [x if self.owns(x) else lines.fixed(jnp.asarray(x)) for x in results]

    def enter(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        results = super().enter(eqn, inputs)
        if cone.is_sqrt_derivative(eqn) and all(map(self.owns, inputs)):
            return [cone.sharpen(results[0], inputs[0], inputs[1], self.direction, self.length)]
        return results

    def interpolate(self, eqn: JaxprEqn, x: Any, knots: Array, heights: Array) -> Sequence[Any]:
        line = tables.Interpolation.of(eqn).along(x, knots, heights, self.length)
        line = once(line) if self.in_search else line
        return [self._complete(line) if self.in_loop else line]

    def scan(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        inputs = [self._complete(x) if self.owns(x) else x for x in inputs]
        return walk_scan(dataclasses.replace(self, in_loop=True), eqn, inputs)

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if ranges.compares_with_itself(eqn, inputs):
            return ranges.Ranges().rule(eqn, inputs)
        operands = [
            value if self.owns(value) else lines.fixed(jnp.asarray(value, aval.dtype))
            for value, aval in zip(inputs, input_avals(eqn), strict=True)
        ]
        if eqn.primitive.name in primitives.COMPARISONS:
            operands = [x._replace(start=ia.snap(x.start)) if x.slope else x for x in operands]
        starts = ranges.bound(eqn, [x.start for x in operands])
        spans = ranges.bound(eqn, [x.span for x in operands])
        results = [Line(start, span) for start, span in zip(starts, spans, strict=True)]
        if eqn.primitive.name in ranges.MOVES | primitives.SUMS:
            results = self._linear(eqn, operands, results)
        else:
            results = [_broadcast(self._single(eqn, operands, results[0]))]
            if self.in_search and _is_worth_keeping(eqn):
                results = once(results)
        return [self._complete(line) for line in results] if self.in_loop else results

    def _complete(self, line: Line) -> Line:
        slope = slope_of(line) if ia.is_real(line.start.lo) else None
        return Line(line.start, line.span, slope, horizon_of(line, self.length))

    def _single(self, eqn: JaxprEqn, operands: list[Line], result: Line) -> Line:
        name = eqn.primitive.name
        if name == "select_n":
            return self._select(operands[0], operands[1:], result)
        if name in ranges.PRODUCTS:
            horizon = nearest(*(jnp.min(x.horizon) for x in operands if x.horizon is not None))
        elif name in ("max", "min") and ia.is_real(result.start.lo):
            rivals = operands if name == "max" else [lines.negate(x) for x in operands]
            horizon = lines.horizon_of_max(*rivals)
        else:
            horizon = nearest(*(x.horizon for x in operands))
        result = result._replace(horizon=horizon)
        if name in ranges.STAIRCASES or not ia.is_real(result.start.lo):
            return self._discrete(eqn, operands, result)
        if all(x.slope is None for x in operands):
            return result
        result = result._replace(
            slope=_slope(eqn, operands, result, self.length), root_rate=_root_rate(eqn, operands)
        )
        has_pole = name in ("tan", "pow") or (name == "div" and operands[1].slope is not None)
        if has_pole and self.continuous:
            # A bounded function of a pole, such as atan(1 / x), jumps.
            at_pole = jnp.where(ia.is_bounded(result.start), jnp.inf, jnp.zeros_like(self.length))
            result = result._replace(horizon=nearest(horizon, at_pole))
        both_vary = sum(x.slope is not None for x in operands) > 1
        if (both_vary and name not in ("max", "min")) or name in ranges.PRODUCTS:
            return lines.tighten(result, self.length)
        return result

    def _discrete(self, eqn: JaxprEqn, operands: list[Line], result: Line) -> Line:
        """A value that is constant until an operand crosses a threshold."""
        horizon = result.horizon
        if any(x.slope is not None for x in operands):
            switch = _time_to_switch(eqn, operands, result).astype(self.length.dtype)
            horizon = nearest(horizon, switch)
        if horizon is None:
            return result
        undecided = result.start.lo != result.start.hi
        if self.continuous:
            horizon = jnp.where(undecided, 0, horizon)
        elif result.start.lo.dtype == bool:
            horizon = jnp.where(undecided, jnp.inf, horizon)
        span = ia.where(horizon > self.length, result.start, result.span)
        return Line(result.start, span, None, jnp.where(span.lo == span.hi, jnp.inf, horizon))

    def _select(self, index: Line, cases: list[Line], result: Line) -> Line:
        if any(case.slope is not None for case in cases):
            result = result._replace(slope=ia.choose(index.start, list(map(slope_of, cases))))
        horizon = None
        if any(case.horizon is not None for case in cases):
            horizons = [ia.point(horizon_of(case, self.length)) for case in cases]
            horizon = ia.choose(index.start, horizons).lo
        if index.horizon is None or not (self.bridge and ia.is_real(result.start.lo)):
            return result._replace(horizon=nearest(horizon, index.horizon))
        result = result._replace(horizon=horizon)
        jumps = [lines.across_jump(result.start, c, index.horizon, self.length) for c in cases]
        bridged = ia.hull(slope_of(result), ia.choose(index.span, jumps))
        return result._replace(
            slope=ia.where(index.horizon > self.length, slope_of(result), bridged)
        )

    def _linear(self, eqn: JaxprEqn, operands: list[Line], results: list[Line]) -> list[Line]:
        """Data movement and sums do to slopes what they do to values."""
        name, places = eqn.primitive.name, ranges.index_positions(eqn)
        data = [x for place, x in enumerate(operands) if place not in places]

        def carry(field: list[Interval]) -> list[Interval]:
            arguments = list(field)
            for place in places:
                arguments.insert(place, operands[place].start)
            return ranges.bound(_with_zero_fill(eqn), arguments)

        def replace(key: str, values: Sequence[Any]) -> list[Line]:
            return [r._replace(**{key: v}) for r, v in zip(results, values, strict=True)]

        if any(x.slope is not None for x in data):
            results = replace("slope", carry([slope_of(x) for x in data]))
        if not places and any(x.root_rate is not None for x in data):
            rates = carry([ia.point(_rate_of(x)) for x in data])
            results = replace("root_rate", [rate.hi for rate in rates])
        if any(x.horizon is not None for x in operands):
            if name in primitives.SUMS or places:
                horizon = self._mixed_horizon(eqn, operands)
                horizons = [jnp.broadcast_to(horizon, results[0].start.lo.shape)]
            else:
                horizons = bind(eqn, *(horizon_of(x, self.length) for x in data))
            results = replace("horizon", horizons)
        if name in primitives.SUMS:
            return [lines.tighten(results[0], self.length)]
        return results

    def _mixed_horizon(self, eqn: JaxprEqn, operands: list[Line]) -> Array:
        axes = eqn.params["axes"] if eqn.primitive.name == "reduce_sum" else None
        return functools.reduce(
            jnp.minimum,
            (jnp.min(x.horizon, axes, initial=jnp.inf) for x in operands if x.horizon is not None),
        )


def _is_worth_keeping(eqn: JaxprEqn) -> bool:
    (result,) = output_avals(eqn)
    is_trivial = eqn.primitive.name in ("neg", "convert_element_type") or not ia.is_real(result)
    return not is_trivial and result.size <= _LARGEST_KEPT


def _with_zero_fill(eqn: JaxprEqn) -> JaxprEqn:
    """What a gather fetches from out of bounds is a constant, whose slope is zero."""
    is_gather = eqn.primitive.name == "gather"
    return eqn.replace(params={**eqn.params, "fill_value": 0}) if is_gather else eqn


def _broadcast(line: Line) -> Line:
    def full(x: Any) -> Any:
        return None if x is None else jnp.broadcast_to(x, line.start.lo.shape)

    slope = None if line.slope is None else ia.each(full, line.slope)
    return Line(line.start, line.span, slope, full(line.horizon), full(line.root_rate))


def _total(*slopes: Interval | None) -> Interval:
    return functools.reduce(ia.add, (slope for slope in slopes if slope is not None))


def _slope(eqn: JaxprEqn, operands: list[Line], result: Line, length: Array) -> Interval:
    """The slope of a real result of which some operand varies."""
    name, u, v = eqn.primitive.name, operands[0], operands[-1]
    if name in ("add", "sub"):
        return _total(u.slope, (lines.negate(v) if name == "sub" else v).slope)
    # Up to the horizon, a value without a slope keeps its start.
    v_span = v.start if v.slope is None else v.span
    if name == "mul" or name in ranges.PRODUCTS:
        return _total(
            u.slope and ranges.bound(eqn, [u.slope, v_span])[0],
            v.slope and ranges.bound(eqn, [u.start, v.slope])[0],
        )
    if name == "div":
        return ia.div(_total(u.slope, v.slope and ia.neg(ia.mul(result.start, v.slope))), v_span)
    if name in ("max", "abs"):
        return lines.slope_of_max(u, v if name == "max" else lines.negate(u), length)
    if name == "min":
        return ia.neg(lines.slope_of_max(lines.negate(u), lines.negate(v), length))
    if function := monotone_of(eqn):
        return function.slope(ranges.Ranges(), operands)
    slope = slope_of(u)
    if name in ("neg", "convert_element_type"):
        return ranges.bound(eqn, [slope])[0]
    if name == "sqrt":
        quotient = ia.div(slope, ia.add(result.start, result.span))
        if u.root_rate is None:
            return quotient
        steepest = ia.up(jnp.sqrt(u.root_rate), 2)
        return ia.meet(Interval(-steepest, steepest), quotient)
    if name == "integer_pow":
        return ia.mul(slope, _power_quotient(u, eqn.params["y"]))
    if name == "pow":
        derivative = real_power_derivative(u.span, v.span.lo.astype(slope.lo.dtype))
    else:
        derivative = FUNCTIONS[name].derivative(u.span)
    if name in ("pow", "tan"):
        # The mean value theorem does not reach across a pole.
        derivative = ia.where(ia.is_bounded(result.span), derivative, ia.everything(slope.lo))
    return ia.mul(slope, derivative)


def _power_quotient(u: Line, exponent: int) -> Interval:
    """Bounds on (x**n - a**n) / (x - a), for a in the start and x in the span."""
    if exponent == 0:
        return ia.point(jnp.zeros_like(u.start.lo))
    if exponent == 2:
        return ia.add(u.start, u.span)
    return ia.scale(ia.power(u.span, exponent - 1), exponent)


def _rate_of(line: Line) -> Array:
    if line.root_rate is not None:
        return line.root_rate
    is_square = (line.span.lo >= 0) & (line.slope is None)
    return jnp.where(is_square, jnp.zeros_like(line.span.lo), jnp.inf)


def _root_rate(eqn: JaxprEqn, operands: list[Line]) -> Array | None:
    """By the triangle inequality, a norm moves no faster than the norm of its entries' slopes."""
    name, u, v = eqn.primitive.name, operands[0], operands[-1]
    if name == "integer_pow" and eqn.params["y"] == 2:
        return ia.up(ia.magnitude(slope_of(u)) ** 2)
    if u.root_rate is None and v.root_rate is None:
        return None
    if name == "add":
        return ia.up(_rate_of(u) + _rate_of(v))
    if name == "mul" and u.slope is None:
        u, v = v, u
    if name in ("mul", "div") and v.slope is None:
        factor = v.span if name == "mul" else ia.reciprocal(v.span)
        return jnp.where(factor.lo > 0, ia.up(_rate_of(u) * factor.hi), jnp.inf)
    return None


def _time_to_switch(eqn: JaxprEqn, operands: list[Line], result: Line) -> Array:
    """The distance before which a comparison or a staircase keeps its starting value."""
    name, u = eqn.primitive.name.removesuffix("_to"), operands[0]
    if name in primitives.COMPARISONS or (
        name == "convert_element_type" and output_avals(eqn)[0].dtype == bool
    ):
        v = operands[1] if len(operands) > 1 else lines.fixed(jnp.zeros_like(u.start.lo))
        gap, slope = ia.sub(u.start, v.start), _total(u.slope, lines.negate(v).slope)
        falls, rises = (
            lines.time_to_close(gap.lo, -slope.lo),
            lines.time_to_close(-gap.hi, slope.hi),
        )
        if name in ("gt", "ge", "lt", "le"):
            return jnp.where(result.start.lo == (name in ("gt", "ge")), falls, rises)
        return jnp.where(gap.lo > 0, falls, jnp.where(gap.hi < 0, rises, jnp.minimum(falls, rises)))
    if is_table_search(eqn):
        if u.start.lo.ndim > 1:  # a table for each entry, under `vmap`
            return jnp.zeros_like(result.start.lo)
        infinity = jnp.full(1, jnp.inf, u.start.lo.dtype)
        knots = jnp.concatenate([-infinity, u.start.lo, infinity])
        cell = Interval(knots[result.start.lo], knots[result.start.hi + 1])
        return lines.time_to_leave(operands[1], cell)
    if name == "is_finite":
        return jnp.zeros_like(u.start.lo)
    lo, hi = (end.astype(u.start.lo.dtype) for end in result.start)
    if name == "convert_element_type":
        cell = Interval(jnp.where(lo > 0, lo, lo - 1), jnp.where(hi < 0, hi, hi + 1))
    else:
        below = {"floor": 0.0, "round": 0.5, "ceil": 1.0}[name]
        cell = Interval(lo - below, hi + (1 - below))
    return lines.time_to_leave(u, cell)
