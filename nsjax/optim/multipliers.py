"""Constraints that depend on the batch, by a multiplier for each around any optax rule.

The inner rule descends the Lagrangian. Each multiplier is set by proportional and integral control
of its constraint's value, as in an augmented Lagrangian. Its unit is the multiplier at which the
constraint would pull as hard as the loss does, so no scale of either matters.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import clarke
from nsjax.calculus.program import Program
from nsjax.core.inputs import as_functions, check_count, check_range
from nsjax.core.status import Status, first_status
from nsjax.optim.loss import FORMAT_VERSION
from nsjax.optim.updates import narrowed, squared_length, widened
from nsjax.optim.wrapping import (
    Function,
    as_rule,
    check_keywords,
    missing_keywords,
    running,
    tilted,
    trained,
    with_keywords,
)
from nsjax.runtime.placement import sharded_like
from nsjax.runtime.staging import staged

# The room in the state if `init` cannot count the constraints, for want of a batch.
_ROOM = 64
# Sizes, and the violation that is shown, are means over this many updates.
_LONG_MEMORY = 100
# The proportional term follows a mean over this many. A longer lag would make it oscillate.
_SHORT_MEMORY = 10
# The integral term gains as much as the proportional term holds in this many updates.
_INTEGRAL_TIME = 50
# The proportional term removes at most this share of a violation in one update.
_FASTEST = 0.5
# A violation that a relative change of this size in the parameters would remove is small. With no
# such floor the multipliers would chase the last digits once a schedule has stopped the inner rule.
_NEGLIGIBLE = 1e-4
# Up to this many constraints, the gradient of each is computed. More share a random direction.
_FEW = 4


class LagrangianState(NamedTuple):
    """The state of `lagrangian`. Its vectors list the constraints, then the equalities, then zeros.

    Attributes:
        version: The format of this state.
        status: SUCCESS, or NON_FINITE if the last batch was skipped.
        inner_state: The state of the inner rule.
        multipliers: The estimates of the Lagrange multipliers.
        violation: How far the mean of each constraint over the last 100 batches is from holding.
        means: The running means that the control needs.
    """

    version: Array
    status: Array
    inner_state: optax.OptState
    multipliers: Array
    violation: Array
    means: "Means"


class Means(NamedTuple):
    """Running means. Each size is a mean square: of a value, a gradient's length or an update's."""

    samples: Array
    last_value: Array
    recent_value: Array
    value: Array
    value_size: Array
    noise_size: Array
    normal_size: Array
    loss_size: Array
    residual_size: Array
    update_size: Array


def lagrangian(
    inner: optax.GradientTransformation,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    *,
    gain: Numeric = 0.5,
    size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minimise the loss, with any optax rule, subject to constraints on the mean over batches.

    Call it as `update(grads, state, params, **extra)` with the gradient of the loss alone. Each
    function receives the parameters, and those keywords of `update` that it can take, such as the
    batch. It may have kinks. The constraints hold in the limit, as the learning rate decays.

    Args:
        inner: The whole rule, with its learning rate. It may be `regularized(...)`.
        constraints: One or more array-valued functions whose means must not be positive.
        equalities: One or more array-valued functions whose means must be zero.
        gain: How hard a typical violation pulls at once, as a share of the pull of the loss.
        size: The number of values that the functions return. If they need keywords, `init` cannot
            count them, and by default leaves room for 64.

    Examples:
        >>> import jax, jax.numpy as jnp, nsjax, optax
        >>> loss = lambda w: jnp.sum((w - 3) ** 2)
        >>> optimizer = nsjax.optim.lagrangian(optax.adam(0.02), lambda w, cost: cost @ w - 2)
        >>> def step(_, carry):
        ...     w, state = carry
        ...     updates, state = optimizer.update(jax.grad(loss)(w), state, w, cost=jnp.ones(2))
        ...     return optax.apply_updates(w, updates), state
        >>> w = jnp.zeros(2)
        >>> w, state = jax.lax.fori_loop(0, 3000, step, (w, optimizer.init(w)))
        >>> print(f"{w[0]:.2f} {state.multipliers[0]:.1f}")
        1.00 4.0
    """
    rule = as_rule(inner)
    check_range("gain", gain)
    if size is not None:
        check_count("size", size)
    groups = as_functions(constraints, "constraints"), as_functions(equalities, "equalities")
    functions = sum(groups, ())

    def program_for(params: ArrayTree, extra: dict[str, Any]) -> Program:
        bound = tuple(with_keywords(group, extra) for group in groups)
        return capture(_values, params, bound, "A constraint")

    def init(params: ArrayTree, **extra: Any) -> LagrangianState:
        params, room = widened(params), size
        if room is None and (missing_keywords(functions, extra) or not jax.tree.leaves(params)):
            room = _ROOM
        if room is None:
            try:
                room = sum(_counts(program_for(params, extra)))
            except Exception:  # a default may stand in for a keyword, and `update` reports a fault
                room = _ROOM
        dtype = jnp.finfo(jnp.result_type(jnp.float32, *jax.tree.leaves(params))).dtype
        vector, scalar = (functools.partial(jnp.zeros, shape, dtype) for shape in ((room,), ()))
        means = Means(jnp.int32(0), *(vector() for _ in range(6)), *(scalar() for _ in range(3)))
        version = jnp.int32(FORMAT_VERSION)
        return LagrangianState(
            version, first_status(), rule.init(params), vector(), vector(), means
        )

    def update(
        grads: ArrayTree, state: Any, params: ArrayTree | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        given = trained(params, grads)
        if not jax.tree.leaves(given):  # as for a label of optax.partition that is not used
            return grads, state
        check_keywords(functions, extra)
        params, grads = widened((given, grads))
        program = program_for(params, extra)
        if (count := sum(_counts(program))) > len(state.multipliers):
            raise ValueError(
                f"The constraints have {count} values, and the state has room for "
                f"{len(state.multipliers)}. Pass size={count} to lagrangian."
            )
        own = state._replace(inner_state=None)
        pull, new, is_finite = _controlled(program, params, grads, own, gain)
        pull = sharded_like(pull, params)
        residual = jax.tree.map(lambda g, p: jnp.where(is_finite, g + p, 0), grads, pull)
        updates, inner_state = rule.update(
            residual, state.inner_state, params, **tilted(extra, params, pull)
        )
        new = new._replace(inner_state=inner_state, means=_with_rate(new.means, residual, updates))
        return narrowed(jax.tree.map(lambda u: jnp.where(is_finite, u, 0), updates), given), new

    return optax.GradientTransformationExtraArgs(init, update)


def _values(params: ArrayTree, *groups: Sequence[Function]) -> list[Array]:
    """The constraints as one vector, and the equalities as another."""
    vectors = []
    for name, functions in zip(("constraints", "equalities"), groups, strict=True):
        values = [function(params) for function in functions]
        leaves = list(map(jnp.ravel, map(jnp.asarray, jax.tree.leaves(values))))
        is_real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        if not is_real or any(value is None for value in values):
            raise TypeError(
                f"{name} must return real floating values, since a comparison or a count has no "
                "gradient. For a <= b or a == b, return a - b. Give a count to `regularized`."
            )
        vectors.append(jnp.concatenate(widened(leaves)) if leaves else jnp.zeros(0, jnp.float32))
    return vectors


def _counts(program: Program) -> list[int]:
    return [variable.aval.size for variable in program.jaxpr.outvars]


def _size_of(tree: ArrayTree) -> Array:
    return functools.reduce(jnp.add, map(squared_length, jax.tree.leaves(tree)))


@staged
def _controlled(
    program: Program, params: ArrayTree, grads: ArrayTree, state: LagrangianState, gain: Numeric
) -> tuple[Any, LagrangianState, Array]:
    """The constraints' share of the gradient, the next state, and whether the batch is finite."""
    means, dtype, (inequalities, equalities) = state.means, state.violation.dtype, _counts(program)
    count, room = inequalities + equalities, len(state.multipliers)
    lowest = jnp.where(jnp.arange(room) < inequalities, 0, -jnp.inf).astype(dtype)

    def constraints(params: ArrayTree) -> Array:
        return jnp.concatenate([part.astype(dtype) for part in program(params)])

    values, pull_back = jax.vjp(clarke(constraints), params)
    values = jnp.pad(values, (0, room - count))
    # The more of a value is noise, the more its weight comes from earlier batches alone: this
    # batch's noise would correlate with its gradient. Without noise, a lag would cause oscillation.
    signal = jnp.where(
        means.value_size > means.noise_size, 1 - means.noise_size / means.value_size, 0
    )
    estimate = means.recent_value + signal**2 * (values - means.recent_value)
    weights = jnp.maximum(state.multipliers + _stiffness(means, gain) * estimate, lowest)
    pull, normals = _gradients(pull_back, params, weights[:count], means.samples)
    normals = jnp.pad(normals, (0, room - count))
    floor = _NEGLIGIBLE**2 * normals * _size_of(params)
    change = jnp.where(means.samples > 0, values - means.last_value, values)
    mean = functools.partial(running, count=means.samples, length=_LONG_MEMORY)
    means = means._replace(
        samples=jnp.asarray(optax.safe_increment(means.samples)),
        last_value=values,
        recent_value=running(means.recent_value, values, means.samples, _SHORT_MEMORY),
        value=mean(means.value, values),
        value_size=mean(means.value_size, values**2 + floor),
        noise_size=mean(means.noise_size, change**2 / 2),
        normal_size=mean(means.normal_size, normals),
        loss_size=mean(means.loss_size, _size_of(grads)),
    )
    new = state._replace(
        multipliers=jnp.maximum(
            state.multipliers + _stiffness(means, gain) * values / _INTEGRAL_TIME, lowest
        ),
        violation=jnp.abs(jnp.maximum(means.value, lowest)),
        means=means,
    )
    is_finite = jnp.isfinite(sum(map(jnp.sum, means[1:])))
    status = first_status((is_finite, Status.SUCCESS), (True, Status.NON_FINITE))
    new = jax.tree.map(functools.partial(jnp.where, is_finite), new, state)
    return pull, new._replace(status=status), is_finite


def _stiffness(means: Means, gain: Numeric) -> Array:
    """The multiplier that one unit of violation adds: the augmented Lagrangian's penalty."""
    normal = jnp.sqrt(means.normal_size)
    # Without a loss any unit will do.
    unit = jnp.where(means.loss_size > 0, jnp.sqrt(means.loss_size) / normal, 1)
    stiffness = jnp.asarray(gain, unit.dtype) * unit / jnp.sqrt(means.value_size)
    # Without noise the values vanish, and only the inner rule's rate limits the stiffness.
    stable = _FASTEST * jnp.sqrt(means.residual_size / means.update_size) / means.normal_size
    stiffness = jnp.where(stable > 0, jnp.minimum(stiffness, stable), stiffness)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(stiffness), stiffness, 0))


def _gradients(
    pull_back: Function, params: ArrayTree, weights: Array, seed: Array
) -> tuple[Any, Array]:
    """The weighted sum of the constraints' gradients, and the squared length of each."""
    if len(weights) <= _FEW:
        rows = [pull_back(unit)[0] for unit in jnp.eye(len(weights), dtype=weights.dtype)]

        def combined(leaf: Array, *parts: Array) -> Array:
            terms = (w.astype(part.dtype) * part for w, part in zip(weights, parts, strict=True))
            return sum(terms, jnp.zeros_like(leaf))

        pull = jax.tree.map(combined, params, *rows)
        normals = jnp.array(list(map(_size_of, rows)), weights.dtype)
    else:
        (pull,), push_forward = jax.vjp(pull_back, weights)
        direction = optax.tree.random_like(jax.random.key(seed), params, _signs)
        normals = push_forward((direction,))[0] ** 2
    return jax.tree.map(jnp.conj, pull), normals


def _signs(key: Array, shape: Any, dtype: Any) -> Array:
    return jax.random.rademacher(key, shape).astype(dtype)


@staged
def _with_rate(means: Means, residual: ArrayTree, updates: ArrayTree) -> Means:
    """Note the sizes of the inner rule's input and output."""
    mean = functools.partial(running, count=jnp.maximum(means.samples - 1, 0), length=_SHORT_MEMORY)
    return means._replace(
        residual_size=mean(means.residual_size, _size_of(residual)),
        update_size=mean(means.update_size, _size_of(updates)),
    )
