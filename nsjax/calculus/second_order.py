"""Second derivatives of functions whose gradient has kinks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from nsjax.calculus.capture import capture_objective
from nsjax.calculus.derivatives import jvp
from nsjax.calculus.program import Program
from nsjax.core.inputs import as_point, check_function
from nsjax.core.trees import TreeLike
from nsjax.runtime.staging import staged


def dini_second_derivative(
    fun: Callable[..., Any], x: TreeLike, direction: TreeLike, args: tuple[Any, ...] = ()
) -> Array:
    """The one-sided second derivative of `fun(x, *args)` along a direction d.

    This is the limit of `(f'(x + h * d; d) - f'(x; d)) / h` as h falls to 0. It is `d' H d` where
    there is a Hessian H. It is meant for functions with a continuous gradient, such as the Huber
    loss or `relu(x)**2`. At a kink it gives the curvature of the piece that d enters.

    Args:
        fun: A function that returns a real scalar.
        x: The point, an array or a pytree of arrays.
        direction: Shaped like x. It is not normalised.
        args: More arguments for `fun`.

    Examples:
        >>> import jax, nsjax
        >>> f = lambda x: jax.nn.relu(x) ** 2
        >>> [float(nsjax.dini_second_derivative(f, 0.0, d)) for d in (-1.0, 1.0)]
        [0.0, 2.0]
    """
    check_function(fun, args)
    x, direction = as_point(x, "x"), as_point(direction, "direction")
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (x, direction)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"direction must be shaped like x, {shapes[0]}, but is {shapes[1]}.")
    return _second_derivative(capture_objective(fun, x, args), x, direction)


@staged
def _second_derivative(program: Program, x: ArrayTree, direction: ArrayTree) -> Array:
    direction = jax.tree.map(lambda d, like: d.astype(like.dtype), direction, x)
    return jvp(lambda x: jvp(program, (x,), (direction,))[1], (x,), (direction,))[1]
