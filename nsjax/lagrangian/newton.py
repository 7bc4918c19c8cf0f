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
from nsjax.core.linear import inner
from nsjax.core.rules import nan_unless
from nsjax.core.trees import ravel, tree_where
from nsjax.lagrangian.function import Function, Multipliers, Widths, function_of
from nsjax.lagrangian.metric import Metric
from nsjax.linear.krylov import minres
from nsjax.structure.model import Model

# The finish takes at most this many steps. Each must cut the residual to the second number.
_STEPS, _PROGRESS = 3, 0.5
# MINRES stops at a relative residual of eps to these powers: in a step, and for a derivative.
_STEP_DIGITS, _DERIVATIVE_DIGITS = 0.4, 0.6
_MOST_PRODUCTS = 4000
# The system comes from a point that is right to a few digits, so it may be slightly inconsistent.
# A relative residual beyond this means that there is no derivative to speak of.
_LARGEST_RESIDUAL = 1e-2


class Active(NamedTuple):
    """A point, and what stays fixed while Newton's method moves it."""

    x: Array
    y: Multipliers
    widths: Widths
    is_held: Array | None
    metric: Metric

    @property
    def flat(self) -> Array:
        return ravel((self.x, self.y))[0]

    def split(self, function: Function, flat: Array) -> tuple[Array, Multipliers]:
        """The variables, with the held ones where the problem puts them, and the multipliers."""
        x, y = ravel((self.x, self.y))[1](flat)
        if self.is_held is None:
            return x, y
        centres, bounds = function.faces.centres, function.faces.bounds
        held = jnp.zeros_like(x) if centres is None else centres
        for bound in bounds or ():
            held = jnp.where(self.x == bound, bound, held)
        return jnp.where(self.is_held, held, x), y

    def lagrangian(self, function: Function, flat: Array, probes: Any = None) -> Array:
        x, y = self.split(function, flat)
        return function.augmented(x, y, self.widths, (probes, []), has_slopes=True)[0]

    def linearised(self, function: Function, flat: Array) -> tuple[Array, Any, Any]:
        """The gradient, the product with the Hessian, and the preconditioner."""
        lagrangian = function.differentiable(lambda *at: self.lagrangian(function, *at))
        gradient, product, weights = jax.linearize(
            lambda flat: jax.grad(lagrangian, (0, 1))(flat, function.probes), flat, has_aux=True
        )
        kinks = [
            jnp.broadcast_to(jnp.abs(w).reshape(w.shape + (1,) * (y.ndim - w.ndim)) * mu, y.shape)
            for w, y, mu in zip(weights, self.y.kinks, self.widths.kinks, strict=True)
        ]
        sizes = ravel((self.x[:0], kinks, self.widths.rows))[0]
        scales = jnp.where(sizes > 0, 1 / sizes, 0)

        def free(vector: Array) -> Array:
            return vector if self.is_held is None else jnp.where(self.is_held, 0, vector)

        def precondition(vector: Array) -> Array:
            own, others = jnp.split(vector, [len(self.x)])
            return jnp.concatenate([free(self.metric.times(free(own))), scales * others])

        return gradient, product, precondition


class _Steps(NamedTuple):
    best: Array
    trial: Array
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
    count, accuracy = len(active.x), float(jnp.finfo(active.x.dtype).eps) ** _STEP_DIGITS

    def step(last: _Steps) -> _Steps:
        gradient, product, precondition = active.linearised(function, last.trial)
        residual = inner(gradient, precondition(gradient))
        helps = residual <= _PROGRESS**2 * last.residual
        goes_on = helps & (last.taken + 1 < _STEPS) & (last.products < most) & (residual > 0)
        left = jnp.where(goes_on, most - last.products, 0)
        move, _, products = minres(product, precondition, -gradient, accuracy, left)
        x, y = jnp.split(last.trial + move, [count])
        trial, products = jnp.concatenate([inside(x), y]), last.products + products + 1
        best, residual = tree_where(helps, (last.trial, residual), (last.best, last.residual))
        return _Steps(
            best, trial, residual, last.taken + helps.astype(jnp.int32), products, goes_on
        )

    flat, unknown = active.flat, jnp.full((), jnp.inf, active.x.dtype)
    start = _Steps(flat, flat, unknown, jnp.int32(-1), jnp.int32(0), most > 0)
    end = lax.while_loop(lambda last: last.goes_on, step, start)
    x, y = ravel((active.x, active.y))[1](end.best)
    return x, y, (end.taken > 0) | (end.residual == 0), end.products


class _Site(NamedTuple):
    frozen: Model
    active: Active
    success: Array


def _gradient(model: Model, site: _Site, flat: Array) -> Array:
    function = function_of(model, site.active.x)[0]
    return jax.grad(function.differentiable(lambda at: site.active.lagrangian(function, at)))(flat)


def _solve(site: _Site, right: Array) -> Array:
    active, eps = site.active, float(jnp.finfo(right.dtype).eps)
    function = function_of(site.frozen, active.x)[0]
    _, product, precondition = active.linearised(function, active.flat)
    most = jnp.where(site.success, _MOST_PRODUCTS, 0)
    found, residual, _ = minres(product, precondition, right, eps**_DERIVATIVE_DIGITS, most)
    return jnp.where(site.success & ~(residual <= _LARGEST_RESIDUAL), jnp.nan, found)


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

    def root(model: Model) -> Array:
        return implicit_root(Equations(_gradient, _solve, _solve), model, site, active.flat)

    def ends(model: Model, flat: Array) -> tuple[Array, Array]:
        function = function_of(model, active.x)[0]
        return active.split(function, flat)[0], active.lagrangian(function, flat)

    flat, move = jax.jvp(root, (model,), (tangents[0],))
    shift, change = jax.jvp(lambda model: ends(model, flat), (model,), (tangents[0],))[1]
    changes = shift + move[: len(shift)], change
    return attach(*primals), tuple(nan_unless(success, part) for part in changes)
