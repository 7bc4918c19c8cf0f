"""A proximal step or a projection as the last link of a chain."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from nsjax.core.bounds import as_bounds
from nsjax.core.driver import Controls
from nsjax.core.inputs import as_functions, check_function, check_range, is_traced
from nsjax.core.status import first_status
from nsjax.core.trees import TreeLike
from nsjax.optim.loss import FORMAT_VERSION
from nsjax.optim.updates import update_to, widened
from nsjax.optim.wrapping import Function, with_keywords
from nsjax.proximal.prox import zero
from nsjax.proximal.request import make_request, solve_request


class ProximalState(NamedTuple):
    """The format of this state, the updates made, and the `Status` of the last proximal solve."""

    version: Array
    count: Array  # type: ignore[assignment]  # optax's name for it hides tuple.count
    status: Array


def proximal(
    regularizer: Callable[..., Any], step: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Turn the updates into those of a proximal gradient step.

    The new parameters are `nsjax.prox(regularizer, params + updates, step=step)`. After
    `optax.sgd(step)` this minimises the loss plus the regulariser, also with minibatches. After
    Adam or the like, the regulariser acts as decoupled weight decay does, and is not scaled with
    each coordinate's gradient; `regularized` minimises the sum with any rule. If the solve fails,
    the updates are zero and the status says why.

    Args:
        regularizer: A convex function of the parameters. It receives those extra keyword arguments
            of `update` that it can take.
        step: The learning rate that precedes it: a number or a schedule.

    Examples:
        >>> import jax.numpy as jnp, nsjax, optax
        >>> lasso = nsjax.optim.proximal(lambda params: jnp.abs(params).sum(), 0.5)
        >>> optimizer, params = optax.chain(optax.sgd(0.5), lasso), jnp.array([0.75, 3.0])
        >>> updates, _ = optimizer.update(jnp.ones(2), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0. 2.]
    """
    check_function(regularizer, name="regularizer")
    # `optax.inject_hyperparams` passes each value of a schedule, which may be zero.
    if not callable(step) and (is_traced(step) or jnp.ndim(step) or step != 0):
        check_range("step", step)
    return _chained(regularizer, step, (), (), None)


def projection(
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn the updates into those of a projected gradient step.

    The new parameters are `nsjax.project(params + updates, constraints, equalities, bounds)`. Each
    function receives those extra keyword arguments of `update` that it can take. If the solve
    fails, the updates are zero and the status says why.

    Examples:
        >>> import jax.numpy as jnp, nsjax, optax
        >>> simplex = nsjax.optim.projection(equalities=lambda w: w.sum() - 1, bounds=(0, None))
        >>> optimizer, params = optax.chain(optax.sgd(0.5), simplex), jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([0.0, 1.0]), optimizer.init(params), params)
        >>> print(*(f"{entry:.2f}" for entry in optax.apply_updates(params, updates)))
        0.75 0.25
    """
    limits = as_functions(constraints, "constraints"), as_functions(equalities, "equalities")
    return _chained(zero, 1.0, *limits, bounds)


def _chained(
    regularizer: Function,
    step: optax.ScalarOrSchedule,
    constraints: Sequence[Function],
    equalities: Sequence[Function],
    bounds: tuple[ArrayTree | None, ArrayTree | None] | None,
) -> optax.GradientTransformationExtraArgs:
    def init(params: ArrayTree) -> ProximalState:
        return ProximalState(jnp.int32(FORMAT_VERSION), jnp.int32(0), first_status())

    def update(
        updates: ArrayTree, state: Any, params: ArrayTree | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        if params is None:
            raise TypeError("The parameters are needed: call update(updates, state, params).")
        if not jax.tree.leaves(params):  # as for a label of optax.partition that is not used
            return updates, state

        rate = widened(jnp.asarray(step(state.count) if callable(step) else step))
        moved = optax.apply_updates(*widened((params, updates)))
        # A schedule may start or end at zero, where the prox is the identity.
        idle = rate == 0
        (fun,), *limits = (
            with_keywords(f, extra) for f in ([regularizer], constraints, equalities)
        )
        request, embedding = make_request(
            fun, moved, (), jnp.where(idle, 1, rate), None, bounds, *limits
        )
        found = solve_request(
            request, embedding, request.options(None, Controls(), needs_value=False)
        )

        def change(old: Array, moved: Array, new: Array, *sides: Array) -> Array:
            new = jnp.where(idle, moved, new)
            return jnp.where(found.success, update_to(new, old, new - moved, sides or None), 0)

        count = jnp.asarray(optax.safe_increment(state.count))
        updates = jax.tree.map(change, params, moved, found.x, *(as_bounds(bounds, moved) or ()))
        return updates, state._replace(count=count, status=found.status)

    return optax.GradientTransformationExtraArgs(init, update)
