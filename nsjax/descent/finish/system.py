"""The optimality system of a model whose kinks have been read.

Every kink is a row of options, of which the function takes the largest. A constraint h <= 0 is the
row (0, h). With a weight on each option, the Lagrangian is the smooth term plus the weighted sum of
all options. A solution makes its gradient vanish, and ties the active options of each row.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.derivatives import clarke
from nsjax.calculus.tangents.survey import equations, names_in
from nsjax.core.linear import over_rows
from nsjax.structure.model import Model
from nsjax.structure.pieces import pieces_at, weights_of

_MOST_VARIABLES = 1500  # a round factorises a dense matrix
_MOST_ENTRIES = 20_000_000  # in one copy of the largest array for each variable
# The finish compiles several derivatives of every equation, which a long program cannot afford.
_MOST_EQUATIONS = 300


class Terms(NamedTuple):
    """The objective, its smooth term, the options, those now in force, and those that can tie."""

    value: Array
    smooth: Array
    options: Array
    in_force: Array
    convex: Array


class Limits(NamedTuple):
    """A number for each inequality, with the lower and upper bounds last, and for each equality."""

    inequalities: Array
    equalities: Array


class Linearisation(NamedTuple):
    """The terms, the options' Jacobian, and the Lagrangian's weights, gradient and Hessian."""

    terms: Terms
    jacobian: Array
    weights: Array
    gradient: Array
    hessian: Array


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A model near the point `like`, of which only the shape and dtype matter."""

    model: Model
    like: Array

    def limits(self, x: Array) -> Limits:
        """The values of the constraints."""
        model, nothing = self.model, jnp.zeros(0, x.dtype)
        parts = [model.constraints(x) if model.constraints else nothing]
        if model.bounds is not None:
            lower, upper = model.bounds
            parts.append(jnp.where(jnp.isinf(lower), -1, jnp.where(jnp.isinf(lower), 0, lower) - x))
            parts.append(jnp.where(jnp.isinf(upper), -1, x - jnp.where(jnp.isinf(upper), 0, upper)))
        return Limits(jnp.concatenate(parts), model.equalities(x) if model.equalities else nothing)

    def terms(self, x: Array) -> Terms:
        """Evaluate everything once."""
        pieces, factors = pieces_at(self.model.objective, x), weights_of(self.model.objective, x)
        switch, high, low = pieces.forks
        options = [factors.forks[:, None] * jnp.stack([low, high], axis=1)]
        in_force = [jnp.stack([~(switch > 0), switch > 0], axis=1)]
        convex = [factors.forks * jnp.sign(high - low) * jnp.sign(switch) >= 0]
        for rows, peak in zip(factors.peaks, pieces.peaks, strict=True):
            options.append(rows[:, None] * peak)
            in_force.append(jnp.arange(peak.shape[1])[None] == jnp.argmax(peak, axis=1)[:, None])
            convex.append(rows > 0)
        limits = jnp.concatenate(self.limits(x))
        options.append(jnp.stack([jnp.zeros_like(limits), limits], axis=1))
        in_force.append(jnp.tile(jnp.array([True, False]), (len(limits), 1)))
        convex.append(jnp.ones(len(limits), bool))
        convex = [
            jnp.broadcast_to(c[:, None], o.shape) for c, o in zip(convex, options, strict=True)
        ]
        flat = (jnp.concatenate([a.ravel() for a in rows]) for rows in (options, in_force, convex))
        return Terms(pieces.value, pieces.smooth, *flat)

    @functools.cached_property
    def _shapes(self) -> tuple[list[tuple[int, ...]], int]:
        """The shape of each block of rows, and how many of the last rows are equalities."""
        pieces, (inequalities, equalities) = jax.eval_shape(
            lambda x: (pieces_at(self.model.objective, x), self.limits(x)), self.like
        )
        limits = (len(inequalities) + len(equalities), 2)
        blocks = [(len(pieces.forks.switch), 2), *(peak.shape for peak in pieces.peaks), limits]
        return blocks, len(equalities)

    @property
    def size(self) -> int:
        """The number of options."""
        return sum(rows * columns for rows, columns in self._shapes[0])

    def _last_rows(self, count: int, column: int) -> np.ndarray:
        index = np.arange(self.size) - (self.size - 2 * count)
        return (index >= 0) & (index % 2 == column)

    @property
    def is_zero(self) -> np.ndarray:
        """The option 0 of each constraint, which always leads its row."""
        return self._last_rows(self._shapes[0][-1][0], 0)

    @property
    def is_limit(self) -> np.ndarray:
        """The constraints, bounds and equalities."""
        return self._last_rows(self._shapes[0][-1][0], 1)

    @property
    def is_equality(self) -> np.ndarray:
        return self._last_rows(self._shapes[1], 1)

    def multipliers(self, weights: Array) -> Limits:
        """The weights of the constraints."""
        limits = weights[self.size - 2 * self._shapes[0][-1][0] :][1::2]
        return Limits(*jnp.split(limits, [len(limits) - self._shapes[1]]))

    def by_row(self, reduce: Callable[..., Array], flat: Array) -> Array:
        """Reduce each row, and give the result to each of its options."""
        parts, start = [], 0
        for rows, columns in self._shapes[0]:
            block = flat[start : start + rows * columns].reshape(rows, columns)
            parts.append(jnp.repeat(reduce(block, axis=1), columns))
            start += rows * columns
        return jnp.concatenate(parts)

    def leaders(self, active: Array, weights: Array) -> Array:
        """For each option, the index of the heaviest active option of its row."""
        score = jnp.where(self.is_zero, jnp.inf, jnp.where(active, weights, -jnp.inf))
        index = jnp.arange(self.size, dtype=jnp.int32)
        return self.by_row(jnp.max, jnp.where(score == self.by_row(jnp.max, score), index, 0))

    def lagrangian(self, x: Array, choose: Callable[[Terms], Array]) -> tuple[Array, Any]:
        """The Lagrangian for the weights that `choose` gives; also the terms and those weights."""
        terms = clarke(self.terms)(x)
        weights = choose(terms)
        options = jnp.where(jnp.isfinite(terms.options), terms.options, 0)
        return terms.smooth + jnp.sum(weights * options), (terms, weights)

    @functools.cached_property
    def linearise(self) -> Callable[[Array, Array, Array], Linearisation]:
        """Derivatives at x for given weights. Rows marked `free` take the option in force."""

        def linearise(x: Array, weights: Array, free: Array) -> Linearisation:
            def choose(terms: Terms) -> Array:
                alone = self.by_row(jnp.max, weights) == 1
                follows = (free | (alone & ~terms.convex)) & ~self.is_limit
                return lax.stop_gradient(
                    jnp.where(follows, terms.in_force.astype(x.dtype), weights)
                )

            def first_order(x: Array) -> Any:
                gradient, (terms, used) = jax.grad(self.lagrangian, has_aux=True)(x, choose)
                return (gradient, terms.options), (gradient, terms, used)

            _, push, (gradient, terms, used) = jax.linearize(first_order, x, has_aux=True)
            rows = over_rows(push, jnp.eye(len(x), dtype=x.dtype))
            hessian, jacobian = (matrix.T for matrix in rows)
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
            return Linearisation(terms, jacobian, used, gradient, hessian)

        return jax.jit(linearise)


def is_cheap(model: Model, size: int) -> bool:
    """Whether second derivatives are likely to exist, and are cheap to compile and to hold."""
    programs = [p.jaxpr for p in (model.objective, model.constraints, model.equalities) if p]
    opaque = primitives.REFUSED | {"while", "custom_vjp_call", "debug_callback", "debug_print"}
    if size > _MOST_VARIABLES or any(names_in(jaxpr) & opaque for jaxpr in programs):
        return False
    if sum(1 for jaxpr in programs for _ in equations(jaxpr)) > _MOST_EQUATIONS:
        return False
    return size * max(map(_largest_array, programs)) <= _MOST_ENTRIES


def _largest_array(jaxpr: Any) -> int:
    """The size of the largest array that depends on the variable."""
    varying, largest = {id(variable) for variable in jaxpr.invars}, 0
    for eqn in jaxpr.eqns:
        if any(id(variable) in varying for variable in eqn.invars):
            varying.update(map(id, eqn.outvars))
            inner = [e for body in jaxprs_in_params(eqn.params) for e in equations(body)]
            outputs = [variable for e in (eqn, *inner) for variable in e.outvars]
            largest = max([largest, *(getattr(variable.aval, "size", 0) for variable in outputs)])
    return largest
