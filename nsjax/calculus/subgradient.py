"""The shortest vector in the Clarke gradient, or in the hull of the gradients within a radius."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.calculus import smearing
from nsjax.calculus.capture import capture_objective
from nsjax.calculus.derivatives import value_and_grad
from nsjax.calculus.program import Program, trace_objective
from nsjax.calculus.tangents.passes import freeze, probe
from nsjax.core.inputs import as_point, as_scalar, check_function, is_traced
from nsjax.core.linear import inner, norm
from nsjax.core.trees import TreeLike, ravel, tree_where
from nsjax.runtime.staging import staged


def min_norm_subgradient(
    fun: Callable[..., Any], x: TreeLike, args: tuple[Any, ...] = (), radius: Numeric = 0.0
) -> Any:
    """The shortest subgradient of `fun(x, *args)`. It is zero at a stationary point.

    At radius 0 the result is exact for sums and maxima of smooth pieces, and for convex
    functions; its negative is then the direction of steepest descent. For other functions it is
    an element v of the Clarke gradient, perhaps not the shortest, that is zero or has
    `f'(x; -v) <= -|v|**2`. Beyond 1000 variables the search has limited memory, and its result
    may be a little too long.

    Args:
        fun: A function that returns a real scalar.
        x: The point, an array or a pytree of arrays.
        args: More arguments for `fun`.
        radius: If positive, gradients within this distance of x count too. They are found by a
            search, so the result is an upper bound on the shortest. Use a radius at a computed
            minimum, which lies near its kinks and not on them.

    Returns:
        A pytree like x. It is NaN if the value of `fun` is.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> print(nsjax.min_norm_subgradient(jnp.max, jnp.array([1.0, 1.0, 0.0])).round(4))
        [0.5 0.5 0. ]
    """
    check_function(fun, args)
    x, radius = as_point(x, "x"), as_scalar(radius, "radius")
    if not is_traced(radius) and not 0 <= float(radius) < float("inf"):
        raise ValueError(f"radius must be finite and not negative, but is {radius}.")
    program = capture_objective(fun, x, args)
    return _shortest(program, x, radius if is_traced(radius) or float(radius) > 0 else None)


@staged
def _shortest(objective: Program, x: ArrayTree, radius: Array | None) -> Any:
    flat, unravel = ravel(x)
    program = trace_objective(lambda flat: objective(unravel(flat)), flat)
    program, flat = lax.stop_gradient((program, flat))
    shortest = _at_point(program, flat)
    if radius is not None:
        smeared = lax.cond(
            radius > 0,
            lambda: smearing.shortest_vector(value_and_grad(program), flat, radius),
            lambda: shortest,
        )
        shortest = jnp.where(norm(smeared) < norm(shortest), smeared, shortest)
        shortest = jnp.where(radius >= 0, shortest, jnp.nan)
    return unravel(jnp.where(jnp.isnan(program(flat)), jnp.nan, shortest))


# Only a safeguard: the search ends as soon as a round does not shorten the vector.
_MAX_ROUNDS = 20_000


class _Search(NamedTuple):
    hull: smearing.Hull
    unfinished: Array
    rounds: Array


def _at_point(program: Program, x: Array) -> Array:
    """Wolfe's (1976) method. The piece that -v enters has the gradient that best shortens v."""
    eps = float(jnp.finfo(x.dtype).eps)
    (generic,) = probe([x])
    zero = jnp.zeros_like(x)

    def gradient(direction: Array) -> Array:
        frozen = freeze(program, [x], [direction])
        return jax.grad(lambda x: frozen([x])[0])(x)

    def extend(search: _Search) -> _Search:
        shortest = search.hull.shortest
        # A slight tilt keeps the direction off every kink. A concave kink is met along +v.
        heading = shortest / jnp.max(jnp.abs(shortest))
        pair = jax.vmap(gradient)(eps**0.75 * generic + jnp.stack([-heading, heading]))
        products = inner(pair, shortest[None])
        best = jnp.where(products[1] < products[0], pair[1], pair[0])
        noise = 4 * eps * (search.hull.magnitude + norm(best))
        cuts = inner(shortest - best, shortest) > noise * norm(shortest)
        hull = smearing.extend(search.hull, smearing.Sample(zero, zero[0], best), zero, zero[0])
        hull = tree_where(cuts, hull, search.hull)
        # A gradient that the program cannot use would be offered for ever.
        changed = jnp.any(hull.shortest != shortest)
        return _Search(hull, changed & (norm(hull.shortest) > noise), search.rounds + 1)

    def unfinished(search: _Search) -> Array:
        return search.unfinished & (search.rounds < _MAX_ROUNDS)

    hull = smearing.hull_of(smearing.Sample(zero, zero[0], gradient(generic)), exact_up_to=1000)
    start = _Search(hull, norm(hull.shortest) > 0, jnp.int32(0))
    return lax.while_loop(unfinished, extend, start).hull.shortest
