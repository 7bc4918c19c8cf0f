"""Newton's method on the optimality conditions, for the finish and for the derivatives.

A solution is a stationary point of the augmented Lagrangian in the variables and the multipliers
together, once the variables that lie on a bound or a whole kink are put there. The Hessian is
symmetric, and singular where the multipliers are not unique. MINRES solves with it by products.
Its preconditioner is that of Greif and Schötzau (2006), with the quasi-Newton metric for the block
of the variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nsjax.core.implicit import Equations, finite_or_one, implicit_root
from nsjax.core.rules import nan_unless
from nsjax.core.trees import ravel, tree_where
from nsjax.lagrangian.function import Function, Multipliers, Widths, function_of
from nsjax.lagrangian.metric import Metric
from nsjax.linear.krylov import minres, solve_for_derivative, tree_inner
from nsjax.structure.model import Model

# The finish takes at most this many steps. Each must cut the residual to the second number.
_STEPS, _PROGRESS = 3, 0.5
# In a step MINRES stops at a relative residual of eps to this power.
_STEP_DIGITS = 0.4

Unknown = tuple[Array, Multipliers]


class Active(NamedTuple):
    """A point, and what stays fixed while Newton's method moves it."""

    x: Array
    y: Multipliers
    widths: Widths
    is_held: Array | None
    metric: Metric

    @property
    def unknown(self) -> Unknown:
        return self.x, self.y

    def placed(self, function: Function, x: Array) -> Array:
        """The variables, with the held ones where the problem puts them."""
        if self.is_held is None:
            return x
        centres, bounds = function.faces.centres, function.faces.bounds
        held = jnp.zeros_like(x) if centres is None else centres
        for bound in bounds or ():
            held = jnp.where(self.x == bound, bound, held)
        return jnp.where(self.is_held, held, x)

    def lagrangian(self, function: Function, at: Unknown, probes: Any = None) -> Array:
        x = self.placed(function, at[0])
        return function.augmented(x, at[1], self.widths, (probes, []), has_slopes=True)[0]

    def linearised(self, function: Function, at: Unknown) -> tuple[Unknown, Any, Any]:
        """The gradient, the product with the Hessian, and the preconditioner."""
        lagrangian = function.differentiable(lambda *at: self.lagrangian(function, *at))
        gradient, product, weights = jax.linearize(
            lambda at: jax.grad(lagrangian, (0, 1))(at, function.probes), at, has_aux=True
        )
        kinks = [
            jnp.abs(w).reshape(w.shape + (1,) * (y.ndim - w.ndim)) * mu.astype(y.dtype)
            for w, y, mu in zip(weights, self.y.kinks, self.widths.kinks, strict=True)
        ]
        sizes = Multipliers(kinks, self.widths.rows)
        scales = jax.tree.map(lambda size: jnp.where(size > 0, 1 / size, 0), sizes)

        def free(vector: Array) -> Array:
            return vector if self.is_held is None else jnp.where(self.is_held, 0, vector)

        def precondition(vector: Unknown) -> Unknown:
            own = free(self.metric.times(free(vector[0])))
            return own, jax.tree.map(jnp.multiply, scales, vector[1])

        return gradient, product, precondition


class _Steps(NamedTuple):
    best: Unknown
    trial: Unknown
    residual: Array
    taken: Array
    products: Array
    goes_on: Array


def finish(
    function: Function, active: Active, inside: Callable[[Array], Array], most: Array
) -> tuple[Array, Multipliers, Array, Array]:
    """The new variables and multipliers, whether any step has helped, and the products.

    `inside` stops variables at their kinks and bounds. If `most` is zero it does nothing.
    """
    accuracy = float(jnp.finfo(active.x.dtype).eps) ** _STEP_DIGITS

    def step(last: _Steps) -> _Steps:
        gradient, product, precondition = active.linearised(function, last.trial)
        residual = tree_inner(gradient, precondition(gradient)).astype(active.x.dtype)
        helps = residual <= _PROGRESS**2 * last.residual
        goes_on = helps & (last.taken + 1 < _STEPS) & (last.products < most) & (residual > 0)
        left = jnp.where(goes_on, most - last.products, 0)
        move, _, products = minres(product, precondition, gradient, accuracy, left)
        x, y = jax.tree.map(jnp.subtract, last.trial, move)
        best, residual = tree_where(helps, (last.trial, residual), (last.best, last.residual))
        taken, products = last.taken + helps.astype(jnp.int32), last.products + products + 1
        return _Steps(best, (inside(x), y), residual, taken, products, goes_on)

    first, infinite = active.unknown, jnp.full((), jnp.inf, active.x.dtype)
    start = _Steps(first, first, infinite, jnp.int32(-1), jnp.int32(0), most > 0)
    end = lax.while_loop(lambda last: last.goes_on, step, start)
    return *end.best, (end.taken > 0) | (end.residual == 0), end.products


class _Site(NamedTuple):
    frozen: Model
    active: Active
    success: Array


def _gradient(model: Model, site: _Site, flat: Array) -> Array:
    function, unravel = function_of(model, site.active.x)[0], ravel(site.active.unknown)[1]
    lagrangian = function.differentiable(lambda at: site.active.lagrangian(function, unravel(at)))
    return jax.grad(lagrangian)(flat)


def _solve(site: _Site, right: Array) -> Array:
    active = site.active
    function, unravel = function_of(site.frozen, active.x)[0], ravel(active.unknown)[1]
    _, product, precondition = active.linearised(function, active.unknown)
    return ravel(solve_for_derivative(product, precondition, unravel(right), site.success))[0]


@jax.custom_jvp
def attach(model: Model, active: Active, value: Array, success: Array) -> tuple[Array, Array]:
    """The point and its value, as differentiable functions of the model."""
    return active.x, value


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    """The value's derivative is the Lagrangian's in the model, so it needs no solve."""
    model, active, _, success = primals
    active = lax.stop_gradient(finite_or_one(active))
    site = _Site(lax.stop_gradient(model), active, success)
    known, unravel = ravel(active.unknown)

    def root(model: Model) -> Array:
        return implicit_root(Equations(_gradient, _solve, _solve), model, site, known)

    def ends(model: Model, flat: Array) -> tuple[Array, Array]:
        function = function_of(model, active.x)[0]
        return active.placed(function, unravel(flat)[0]), active.lagrangian(function, unravel(flat))

    flat, move = jax.jvp(root, (model,), (tangents[0],))
    shift, change = jax.jvp(lambda model: ends(model, flat), (model,), (tangents[0],))[1]
    changes = shift + move[: len(shift)], change
    return attach(*primals), tuple(nan_unless(success, part) for part in changes)
