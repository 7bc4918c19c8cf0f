"""The methods of `minimize`, one step to an update."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.core.inputs import as_point, check_range
from nsjax.core.status import Status, first_status
from nsjax.core.trees import ravel, tree_where, when
from nsjax.descent.bundle import Bundle
from nsjax.descent.problem import Method, make_problem
from nsjax.descent.quasi_newton import QuasiNewton
from nsjax.descent.smeared_gradient import SmearedGradient
from nsjax.optim.loss import FORMAT_VERSION, flat_loss, nothing_stored, transformation
from nsjax.proximal.curve_search import CurveSearch
from nsjax.runtime.kernel import one_kernel
from nsjax.runtime.staging import staged

# Beyond a kink the slope may be this many times the one that is stored.
_SLOPE_MARGIN = 4
_CHAINED = (
    "This method takes its gradients from value_fn, so it ignores what comes before it in "
    "optax.chain. In place of optax.freeze(mask) give it frozen=mask, and in place of "
    "add_decayed_weights add the penalty to value_fn."
)


class MethodState(NamedTuple):
    """The state of `bundle`, `quasi_newton`, `smeared_gradient` and `curve_search`.

    Attributes:
        version: The format of this state.
        status: A `Status`: RUNNING, SUCCESS, or what went wrong.
        stationarity: The last result of the stopping test.
        value: The loss after the last update; infinite before the first and after a NaN.
        grad: A Clarke gradient there.
        num_evals: Evaluations since the method last started.
        slack: How far rounding can have moved the parameters from the method's iterate.
        model: The arrays of the method's own state.
    """

    version: Array
    status: Array
    stationarity: Array
    value: Array
    grad: ArrayTree
    num_evals: Array
    slack: Array
    model: tuple[Array, ...]


def quasi_newton(
    tol: Numeric | None = None, has_aux: bool = False, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """`nsjax.QuasiNewton` as an optimizer for a fixed loss.

    Call it as `update(grads, state, params, value_fn=loss, **extra)`. It evaluates the loss and its
    Clarke gradients itself, so `grads`, `value` and `grad` are accepted but not needed. Updates
    are zero once `state.status` is no longer RUNNING. If the parameters or the loss are changed
    from outside, it starts again. Links before it in a chain have no effect, and it warns of them.

    Args:
        tol: The tolerance of the stopping test.
        has_aux: Whether the loss returns `(value, aux)`.
        **options: Those of `nsjax.QuasiNewton`, and `frozen`: a mask as for `optax.freeze`, or a
            function from the parameters to one.

    Examples:
        >>> import jax.numpy as jnp, nsjax, optax
        >>> loss = lambda params: jnp.abs(params - 2).sum()
        >>> optimizer, params = nsjax.optim.quasi_newton(), jnp.array([0.0, 5.0])
        >>> state = optimizer.init(params)
        >>> while state.status == nsjax.Status.RUNNING:
        ...     updates, state = optimizer.update(None, state, params, value_fn=loss)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [2. 2.]
    """
    return _wrap(QuasiNewton, tol, has_aux, options)


def bundle(
    tol: Numeric | None = None, has_aux: bool = False, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """`nsjax.Bundle` with these options, as an optimizer that is used like `quasi_newton`."""
    return _wrap(Bundle, tol, has_aux, options)


def smeared_gradient(
    tol: Numeric | None = None, has_aux: bool = False, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """`nsjax.SmearedGradient` with these options, used like `quasi_newton`."""
    return _wrap(SmearedGradient, tol, has_aux, options)


def curve_search(
    tol: Numeric | None = None, has_aux: bool = False, **options: Any
) -> optax.GradientTransformationExtraArgs:
    """`nsjax.CurveSearch` with these options, used like `quasi_newton`."""
    return _wrap(CurveSearch, tol, has_aux, options)


def _wrap(
    kind: Any, tol: Numeric | None, has_aux: bool, options: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    options = options.pop("options", {}) | options  # inject_hyperparams nests them
    frozen = options.pop("frozen", None)
    method = kind(**options)
    if tol is not None:
        check_range("tol", tol)

    def init(params: ArrayTree) -> MethodState:
        params = as_point(params, "params")
        shapes = jax.tree.leaves(_blank(method, params))
        value, grad = nothing_stored(params)
        return MethodState(
            version=jnp.int32(FORMAT_VERSION),
            status=first_status(),
            stationarity=jnp.full_like(value, jnp.inf),
            value=value,
            grad=grad,
            num_evals=jnp.int32(0),
            slack=jnp.zeros_like(value),
            model=tuple(jnp.zeros(shape.shape, shape.dtype) for shape in shapes),
        )

    def step(*arguments: Any) -> tuple[Any, MethodState]:
        _warn_if_chained()
        return _update(method, tol, has_aux, *arguments)

    return transformation(init, step, frozen)


def _warn_if_chained() -> None:
    """Warn if the caller is a later link of an optax chain.

    Only the call stack shows that while tracing. The incoming values would not tell a frozen leaf
    from a zero gradient, or from a placeholder.
    """
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("nsjax.", "optax.")):
        if "chain." in frame.f_code.co_qualname and frame.f_locals.get("new_state"):
            warnings.warn(_CHAINED, stacklevel=level + 1)
            return
        frame, level = frame.f_back, level + 1


def _blank(method: Method, params: ArrayTree) -> Any:
    """The shapes of the method's state, which do not depend on the loss."""
    types = jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, jnp.result_type(p)), params)
    return jax.eval_shape(
        lambda p: method.init(make_problem(method, jnp.sum, p), ravel(p)[0]), types
    )


@staged
def _update(
    method: Method,
    tol: Numeric | None,
    has_aux: bool,
    _updates: ArrayTree,
    state: MethodState,
    params: ArrayTree,
    given: Any,
    value_fn: Callable[..., Any],
    eps: float,
) -> tuple[Any, MethodState]:
    params, state, tol = lax.stop_gradient((params, state, tol))
    x, unravel = ravel(params)
    problem = make_problem(method, flat_loss(value_fn, params, has_aux), params, tol)
    old = jax.tree.unflatten(jax.tree.structure(_blank(method, params)), state.model)

    now = problem.objective(x)
    usable = jnp.isfinite(now) & (True if given is None else ~jnp.isnan(given))
    drift = state.slack * jnp.sum(jnp.abs(old.point.gradient))
    noise = problem.eps**0.5 * (jnp.abs(now) + jnp.max(old.variation)) + _SLOPE_MARGIN * drift
    known = (jnp.max(jnp.abs(x - old.point.x)) <= state.slack) & (
        jnp.abs(now - old.point.value) <= noise
    )

    def advance() -> tuple[Any, Array]:
        new = when(usable & ~(known & (old.num_evals > 0)), lambda _: method.init(problem, x), old)
        stepping = usable & (new.status == Status.RUNNING)
        return when(stepping, lambda inner: method.step(problem, inner), new), stepping

    new, stepping = one_kernel(advance)
    point = new.point
    slack = (
        2 * jnp.maximum(problem.eps, eps).astype(x.dtype) * jnp.max(jnp.abs(x) + jnp.abs(point.x))
    )
    value, grad = tree_where(usable, (point.value, unravel(point.gradient)), nothing_stored(params))
    return unravel(jnp.where(stepping, point.x - x, 0)), state._replace(
        status=jnp.where(usable, new.status, jnp.int32(Status.NON_FINITE)),
        stationarity=new.stationarity,
        value=value,
        grad=grad,
        num_evals=new.num_evals,
        slack=jnp.where(stepping, slack, state.slack),
        model=tuple(jax.tree.leaves(new)),
    )
