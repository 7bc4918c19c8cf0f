"""First derivatives that agree with JAX's where a function is smooth, and are right at kinks."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.custom_derivatives import SymbolicZero

from nsjax.calculus.capture import capture
from nsjax.calculus.eager import compiled_if_eager
from nsjax.calculus.modules import Modules
from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.dual import is_inexact, no_tangent
from nsjax.calculus.tangents.passes import along, freeze
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.inputs import as_scalar, check_function, is_traced
from nsjax.runtime.staging import staged


def jvp(
    fun: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any], has_aux: bool = False
) -> tuple[Any, ...]:
    """The value of a function, and its one-sided derivative along a direction.

    The derivative is the limit of `(f(x + h * d) - f(x)) / h` as h falls to 0. At a kink it is
    not linear in d.

    Args:
        fun: A function of arrays or pytrees of arrays.
        primals: A tuple or list of the arguments x.
        tangents: The direction d, with the structure, shapes and dtypes of `primals`.
        has_aux: Whether `fun` returns a pair, whose second item is passed through.

    Returns:
        `(value, derivative)`, followed by the auxiliary data if `has_aux`.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> _, slope = nsjax.jvp(jnp.linalg.norm, (jnp.zeros(3),), (jnp.array([2.0, 3.0, 6.0]),))
        >>> print(slope)
        7.0
    """
    check_function(fun)
    jax.jvp(lambda *_: None, primals, tangents)  # raises JAX's errors for a mismatch
    program, restore = _trace(lambda primals: fun(*primals), tuple(primals), has_aux)
    value, slope = _directional(
        program,
        jax.tree.leaves(primals),
        [t if is_inexact(t) else None for t in jax.tree.leaves(tangents)],
    )
    value = restore(value)
    return (value[0], slope, value[1]) if has_aux else (value, slope)


@compiled_if_eager
def _directional(program: Program, leaves: list[Any], direction: list[Any]) -> tuple[Any, Any]:
    """The result of a program from `_trace`, and the one-sided derivative of its first item."""
    outputs = along(program, leaves, [t if t is None else jnp.asarray(t) for t in direction])
    slopes = [no_tangent(o.value) if o.tangent is None else o.tangent for o in outputs]
    return _as_result(program, [o.value for o in outputs]), _as_result(program, slopes)[0]


def value_and_grad(
    fun: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Callable[..., tuple[Any, Any]]:
    """A function that returns the value of `fun` and an element of its Clarke gradient.

    The arguments are those of `grad`. With `has_aux` the result is `((value, aux), gradient)`.

    Examples:
        >>> import jax, nsjax
        >>> value, slope = nsjax.value_and_grad(lambda x: jax.nn.relu(x) - jax.nn.relu(-x))(0.0)
        >>> print(value, slope)
        0.0 1.0
    """
    return _transform(fun, argnums, has_aux, is_scalar=True, with_value=True)


def grad(
    fun: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Callable[..., Any]:
    """A function that returns an element of the Clarke gradient of `fun`.

    At a kink this is the gradient of one smooth piece that meets there, always the same one.
    A Flax nnx module among the arguments has its statistics and random streams updated, and its
    gradient is a module too.

    Args:
        fun: A function that returns a real scalar.
        argnums: The position of the argument to differentiate in, or several positions.
        has_aux: Whether `fun` returns a pair. The result is then `(gradient, aux)`.

    Examples:
        >>> import nsjax
        >>> print(nsjax.grad(lambda x: abs(x) - abs(-x))(0.0))
        0.0
    """
    return _transform(fun, argnums, has_aux, is_scalar=True)


def jacobian(
    fun: Callable[..., Any], argnums: int | Sequence[int] = 0, has_aux: bool = False
) -> Callable[..., Any]:
    """A function that returns an element of the Clarke Jacobian of `fun`.

    All rows belong to the same smooth piece. The arguments are those of `grad`. The mode is
    reverse, as in `jax.jacobian`, or forward if `fun` has a `while_loop`.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> print(nsjax.jacobian(lambda x: jnp.maximum(x, 0) + jnp.minimum(x, 0))(jnp.zeros(2)))
        [[1. 0.]
         [0. 1.]]
    """
    return _transform(fun, argnums, has_aux, is_scalar=False)


def clarke(fun: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, but such that JAX's own transformations find Clarke derivatives.

    `jax.grad(clarke(f))` is `nsjax.grad(f)`. Use it to hand a function to a library that calls
    `jax.grad` itself, or to take `jax.hessian` of the smooth piece that `nsjax.grad` picks.

    Examples:
        >>> import jax, jax.numpy as jnp, nsjax
        >>> print(jax.grad(nsjax.clarke(lambda x: jnp.linalg.norm(x) ** 2))(jnp.zeros(2)))
        [0. 0.]
    """
    check_function(fun)

    @functools.wraps(fun, updated=())
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        structure: Any
        modules = Modules(args, kwargs)
        leaves, structure = jax.tree.flatten((modules.args, modules.kwargs))
        traced = {i: x for i, x in enumerate(leaves) if is_traced(x)}

        def restricted(traced: dict[int, Any]) -> Any:
            args, kwargs = structure.unflatten(traced.get(i, x) for i, x in enumerate(leaves))
            return None, modules.call(fun, args, kwargs)

        program, restore = _trace(restricted, traced, has_aux=True)
        result, changes = restore(_as_result(program, _with_clarke_rule(program, traced)))[1]
        modules.update(changes)
        return result

    return wrapped


def one_sided_derivatives(
    fun: Callable[..., Any], x: ArrayTree, args: tuple[Any, ...] = ()
) -> tuple[Array, Array]:
    """The slopes of `fun(x, *args)` to the left and to the right of a scalar x.

    Examples:
        >>> import nsjax
        >>> left, right = nsjax.one_sided_derivatives(abs, 0.0)
        >>> print(left, right)
        -1.0 1.0
    """
    check_function(fun, args)
    x = as_scalar(x, "x")
    return _both_sides(capture(fun, x, args), x)


@staged
def _both_sides(program: Program, x: Array) -> tuple[Array, Array]:
    def slope(side: Array) -> Any:
        derivative = jvp(program, (x,), (side,))[1]
        if not all(map(is_inexact, jax.tree.leaves(derivative))):
            raise TypeError("fun must return floating-point values, not integers or booleans.")
        return derivative

    slopes = jax.vmap(slope)(jnp.array([-1, 1], x.dtype))
    return jax.tree.map(lambda s: 0 - s[0], slopes), jax.tree.map(lambda s: s[1], slopes)


def _trace(
    fun: Callable[[Any], Any], x: ArrayTree, has_aux: bool
) -> tuple[Program, Callable[[Any], Any]]:
    """A program for the value and the auxiliary arrays, and the way from those to the result."""
    seen: list[Any] = []

    def arrays(x: ArrayTree) -> tuple[Any, list[Any]]:
        value, aux = _with_aux(fun(x), has_aux)
        # Auxiliary data may hold anything, such as a string.
        leaves, structure = jax.tree.flatten(aux)
        seen[:] = structure, [None if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        return value, [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

    def restore(result: Any) -> Any:
        value, rest = result[0], iter(result[1])
        aux = seen[0].unflatten(next(rest) if leaf is None else leaf for leaf in seen[1])
        return (value, aux) if has_aux else value

    return trace(arrays, x), restore


def _with_aux(result: Any, has_aux: bool) -> Any:
    if has_aux and not (isinstance(result, (tuple, list)) and len(result) == 2):
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    return result if has_aux else (result, None)


def _as_result(program: Program, outputs: Sequence[Any]) -> Any:
    return program.out_tree.unflatten(map(_as_array, outputs))


def _as_array(value: Any) -> Any:
    return value if getattr(value, "dtype", None) == jax.dtypes.float0 else jnp.asarray(value)


def _transform(
    fun: Callable[..., Any],
    argnums: int | Sequence[int],
    has_aux: bool,
    is_scalar: bool,
    with_value: bool = False,
) -> Callable[..., Any]:
    """`grad`, `value_and_grad` or `jacobian`."""
    check_function(fun)
    is_single = not isinstance(argnums, Sequence)
    positions = [
        operator.index(i) for i in (argnums if isinstance(argnums, Sequence) else [argnums])
    ]

    @functools.wraps(fun, updated=())
    def transformed(*args: Any, **kwargs: Any) -> Any:
        if not all(-len(args) <= position < len(args) for position in positions):
            raise TypeError(f"argnums={argnums} needs more than {len(args)} positional arguments.")
        if len({position % len(args) for position in positions}) < len(positions):
            raise ValueError(f"argnums={argnums} names an argument twice.")

        modules = Modules(args, kwargs)
        args = modules.args

        def restricted(x: ArrayTree) -> Any:
            full = list(args)
            for position, value in zip(positions, [x] if is_single else x, strict=True):
                full[position] = value
            result, changes = modules.call(fun, full, modules.kwargs)
            value, aux = _with_aux(result, has_aux)
            return value, (aux, changes)

        x = args[positions[0]] if is_single else tuple(args[position] for position in positions)
        program, restore = _trace(restricted, x, has_aux=True)
        derivative, result = _derivative(program, x, is_scalar)
        derivative, (value, (aux, changes)) = modules.like_modules(derivative), restore(result)
        modules.update(changes)
        if with_value:
            return ((value, aux) if has_aux else value), derivative
        return (derivative, aux) if has_aux else derivative

    return transformed


@compiled_if_eager
def _derivative(program: Program, x: ArrayTree, is_scalar: bool) -> tuple[Any, Any]:
    """JAX's derivative of the smooth branch that the probe picks, and the program's result."""
    frozen = freeze(program, jax.tree.leaves(x))

    def branch(x: ArrayTree) -> tuple[Any, Any]:
        result = _as_result(program, frozen(jax.tree.leaves(x)))
        return result[0], result

    if is_scalar:
        return jax.grad(branch, has_aux=True)(x)
    names = names_in(program.jaxpr, into_rules=False)
    is_forward = "while" in names and "custom_vjp_call" not in names
    return (jax.jacfwd if is_forward else jax.jacrev)(branch, has_aux=True)(x)


def _with_clarke_rule(program: Program, x: ArrayTree) -> list[Any]:
    """Run a program. Its rule probes just the arguments and closed-over values that JAX moves."""
    structure: Any
    leaves, structure = jax.tree.flatten((x, program))

    def run(values: Sequence[Any]) -> list[Any]:
        x, program = structure.unflatten(values)
        return [_as_array(output) for output in program.read(None, jax.tree.leaves(x))]

    @jax.custom_jvp
    def nsjax_clarke(*values: Any) -> list[Any]:
        return run(values)

    def rule(values: Sequence[Any], changes: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        moving = [i for i in moving if is_inexact(values[i])]

        def restricted(x: list[Any]) -> list[Any]:
            replaced = dict(zip(moving, x, strict=True))
            return run([replaced.get(i, value) for i, value in enumerate(values)])

        x = [values[i] for i in moving]
        frozen = freeze(trace(restricted, x), x)
        return jax.jvp(
            lambda x: list(map(jnp.asarray, frozen(x))), (x,), ([changes[i] for i in moving],)
        )

    nsjax_clarke.defjvp(rule, symbolic_zeros=True)
    return nsjax_clarke(*leaves)
