"""Bounds on a function that is monotone between known turning points, from its values there."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from nsjax.calculus.intervals import arithmetic as ia
from nsjax.calculus.intervals.arithmetic import Interval
from nsjax.calculus.intervals.lines import Line
from nsjax.calculus.walker import Domain, walk

# A secant in a parameter is at least as long as for a stretch of this many rounding errors.
_SECANT_ULPS = 64

_BY_NAME: dict[str, "Monotone"] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Monotone:
    """A function `formula(*parameters, x)`. Calling it leaves a mark that `monotone_of` finds.

    Attributes:
        name: That of the mark.
        formula: Computes it.
        derivative: Its derivative in x, in terms that intervals bound well. None takes that of
            the formula.
        error: `error(value, *parameters, x)` bounds the formula's rounding error, in units of
            `eps`. None reads the formula by interval arithmetic, at single points.
        domain: The range of x.
        turns: The turning points, from the parameters.
        limits: The range of its values.
        trends: For a distribution function, 1 for each shape parameter that moves it the way
            that x does, and -1 for the others. The parameters of other functions with an `error`
            must be constant.
        rises: Whether a distribution function rises with x.
    """

    name: str
    formula: Callable[..., Array]
    derivative: Callable[..., Array] | None = None
    error: Callable[..., Array] | None = None
    domain: tuple[float, float] = (-jnp.inf, jnp.inf)
    turns: Callable[..., Sequence[Any]] = lambda *_: ()
    limits: tuple[float, float] = (-jnp.inf, jnp.inf)
    trends: tuple[int, ...] = ()
    rises: bool = True

    def __post_init__(self) -> None:
        _BY_NAME[f"nsjax_{self.name}"] = self

    @functools.cached_property
    def _marked(self) -> Callable[..., Array]:
        def marked(*operands: Array) -> Array:
            with jax.numpy_rank_promotion("allow"):
                return self.formula(*operands)

        marked.__name__ = f"nsjax_{self.name}"
        return jax.jit(marked)

    def __call__(self, *operands: Any) -> Array:
        return self._marked(*(jnp.asarray(x, operands[-1].dtype) for x in operands))

    @jax.numpy_rank_promotion("allow")
    def bound(self, ranges: Domain, operands: Sequence[Interval]) -> Interval:
        """The hull of its values at the ends of x and at the turning points between them."""
        *parameters, x = operands
        shape = jnp.broadcast_shapes(*(each.lo.shape for each in operands))
        x = ia.each(lambda end: jnp.broadcast_to(end, shape), x)
        x = ia.meet(Interval(*(jnp.full_like(x.lo, edge) for edge in self.domain)), x)
        turns = [
            ia.each(lambda end: jnp.clip(end, *x), ia.known(turn))
            for turn in _read(ranges, lambda *p: self._turns(x.lo.dtype, p), parameters)
        ]
        points = ia.each(lambda *ends: jnp.stack(ends), ia.point(x.lo), ia.point(x.hi), *turns)
        if self.error is None:
            # At an infinite argument, the terms of a formula would cancel.
            largest = jnp.finfo(x.lo.dtype).max / 4
            points = ia.each(lambda end: jnp.clip(end, -largest, largest), points)
            (values,) = _read(ranges, self.formula, [*parameters, points])
        else:
            values = self._computed(parameters, points.lo)
        hull = Interval(
            functools.reduce(jnp.minimum, values.lo), functools.reduce(jnp.maximum, values.hi)
        )
        return ia.each(lambda end: jnp.clip(end, *self.limits), hull)

    def _turns(self, dtype: Any, parameters: Sequence[Array]) -> list[Array]:
        return [jnp.asarray(turn, dtype) for turn in self.turns(*parameters)]

    def _computed(self, parameters: Sequence[Interval], points: Array) -> Interval:
        corners = [p.lo for p in parameters]
        for place, trend in enumerate(self.trends):
            if (p := parameters[place]).lo is not p.hi:
                ends = [jnp.broadcast_to(end, points.shape[1:]) for end in ia.at_least(p, 0)]
                corners[place] = jnp.stack(ends[::trend])
        arguments = jnp.broadcast_arrays(*corners, points)
        value, info = self.formula(*arguments), jnp.finfo(points.dtype)
        assert self.error is not None
        margin = ia.select(jnp.isinf(value), 0, float(info.eps) * self.error(value, *arguments))
        return ia.widen(Interval(value - margin, value + margin))

    @jax.numpy_rank_promotion("allow")
    def slope(self, ranges: Domain, operands: Sequence[Line]) -> Interval:
        """By the mean value theorem, as first the parameters move and then x."""
        *parameters, x = operands
        spans = [p.start if p.slope is None else p.span for p in parameters]
        terms = [
            ia.mul(p.slope, self._in_shape(ranges, [*spans, x.start], place))
            for place, p in enumerate(parameters)
            if p.slope is not None
        ]
        if x.slope is not None:
            constants = [p.lo if p.lo is p.hi else p for p in spans]
            assert self.derivative is not None
            terms.append(ia.mul(x.slope, _read(ranges, self.derivative, [*constants, x.span])[0]))
        return functools.reduce(ia.add, terms)

    def _in_shape(self, ranges: Domain, operands: Sequence[Interval], place: int) -> Interval:
        """Bounds on the derivative of a gamma or beta distribution function F in a parameter a.

        Log F is concave or convex in a, so its derivative lies between the secants on either side
        of the stretch. The derivative of F is also the covariance of an indicator with a logarithm
        whose variance is under 1 / a + 1 / a**2, which bounds it where F underflows.
        """
        shape = jnp.broadcast_shapes(*(each.lo.shape for each in operands))
        a = ia.each(lambda end: jnp.broadcast_to(end, shape), ia.at_least(operands[place], 0))
        width = sum(p.hi - p.lo for p in operands[:-1])
        step = jnp.sqrt((width + _SECANT_ULPS * float(jnp.finfo(a.lo.dtype).eps) * a.hi) * a.hi)
        nodes = jnp.stack([jnp.maximum(a.lo - step, a.lo / 2), a.lo, a.hi, a.hi + step])
        values = self.bound(ranges, [*operands[:place], ia.point(nodes), *operands[place + 1 :]])
        (secants,) = _read(ranges, _logarithmic_secants, [ia.point(nodes), values])
        inner = Interval(jnp.min(values.lo[1:3], 0), jnp.max(values.hi[1:3], 0))
        found = ia.mul(inner, Interval(jnp.minimum(*secants.lo), jnp.maximum(*secants.hi)))
        steepest = ia.up(jnp.sqrt(jnp.minimum(inner.hi, 1 - inner.lo) * (a.lo + 1)) / a.lo, 4)
        rising = Interval(jnp.zeros_like(steepest), steepest)
        return ia.meet(rising if (self.trends[place] > 0) == self.rises else ia.neg(rising), found)


def monotone_of(eqn: JaxprEqn) -> Monotone | None:
    """The function that an equation calls, if it is one of these."""
    return _BY_NAME.get(eqn.params["name"]) if eqn.primitive.name in ("jit", "pjit") else None


def _logarithmic_secants(nodes: Array, values: Array) -> Array:
    return jnp.diff(jnp.log(values), axis=0)[::2] / jnp.diff(nodes, axis=0)[::2]


def _read(ranges: Domain, function: Callable[..., Any], operands: Sequence[Any]) -> list[Interval]:
    """Bounds on the results of a function of intervals and constants."""
    arrays = [x.lo if ranges.owns(x) else x for x in operands]
    with jax.disable_jit(False):
        jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays))
    return [x if ranges.owns(x) else ranges.lift(x) for x in walk(ranges, jaxpr, operands)]
