"""A regulariser and constraints on the parameters, around any optax rule.

With g the gradient of the loss, and s a subgradient of the regulariser that the state keeps:

    u = inner(g + s)     v = x + u + D s     x' = prox of v with step D     s' = (v - x') / D

At a fixed point the inner rule rests, so g + s averages zero, and s is a subgradient at x. That
holds for any D > 0 and any metric of the inner rule. Where x sits in a kink, s' = s + u / D. So a D
of k times the inner rule's rate makes s the mean of -g over k batches, so that zeros hold.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric
from jax import Array

from nsjax.calculus.capture import capture
from nsjax.calculus.derivatives import grad
from nsjax.calculus.program import as_objective
from nsjax.core.bounds import as_bounds
from nsjax.core.inputs import as_functions, check_range, is_traced
from nsjax.core.status import Status, first_status
from nsjax.core.trees import TreeLike
from nsjax.optim.loss import FORMAT_VERSION
from nsjax.optim.pace import NO_STEP, LeafState, blank, observed, pace_of
from nsjax.optim.turns import Bounds, Plan, plan_of
from nsjax.optim.updates import narrowed, squared_length, update_to, widened
from nsjax.optim.wrapping import (
    Function,
    as_rule,
    check_keywords,
    missing_keywords,
    tilted,
    trained,
    with_keywords,
)
from nsjax.runtime.fusion import once
from nsjax.runtime.placement import sharded_like
from nsjax.runtime.staging import staged

# A rule such as Lion keeps its pace as g + s vanishes. So that its rate stays finite, and D s does
# not drown u in rounding, g + s counts as at least this many rounding errors of g.
_LEAST_RESIDUAL = 1000


class RegularizedState(NamedTuple):
    """The state of `regularized`.

    Attributes:
        version: The format of this state.
        status: SUCCESS, or why the last update left some parameters as they were.
        inner_state: The state of the inner rule.
        leaves: The subgradients and running sizes, for each leaf of the parameters.
    """

    version: Array
    status: Array
    inner_state: optax.OptState
    leaves: tuple[LeafState, ...]


def regularized(
    inner: optax.GradientTransformation,
    regularizer: Function | Sequence[Function] | None = None,
    *,
    constraints: Function | Sequence[Function] = (),
    equalities: Function | Sequence[Function] = (),
    bounds: tuple[TreeLike | None, TreeLike | None] | None = None,
    memory: Numeric = 300,
) -> optax.GradientTransformationExtraArgs:
    """Minimise the loss plus a regulariser, over a set, with any optax rule.

    Call it as `update(grads, state, params, **extra)` with the gradient of the loss alone. Zeros
    are exact and hold under minibatch noise. Each function receives the parameters, and those
    keywords of `update` that it can take.

    Args:
        inner: The whole rule, with its learning rate, such as `optax.adam(1e-3)`.
        regularizer: A function that returns a scalar, or several to be added. Terms may overlap.
        constraints: One or more array-valued functions that must not be positive. For those that
            depend on the batch, use `lagrangian`.
        equalities: One or more array-valued functions that must be zero.
        bounds: `(lower, upper)`, each a scalar, a pytree like the parameters or None.
        memory: The number of batches over which the gradient is averaged before a zero is released.

    Examples:
        >>> import jax, jax.numpy as jnp, nsjax, optax
        >>> loss = lambda w: jnp.sum((w - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> optimizer = nsjax.optim.regularized(optax.adam(0.1), lambda w: jnp.abs(w).sum())
        >>> def step(_, carry):
        ...     w, state = carry
        ...     updates, state = optimizer.update(jax.grad(loss)(w), state, w)
        ...     return optax.apply_updates(w, updates), state
        >>> w, _ = jax.lax.fori_loop(0, 300, step, (jnp.ones(2), optimizer.init(jnp.ones(2))))
        >>> print(f"{w[0]:.2f}", w[1] == 0)
        2.00 True
    """
    rule = as_rule(inner)
    check_range("memory", memory)
    groups = (
        as_functions(regularizer, "regularizer"),
        as_functions(constraints, "constraints"),
        as_functions(equalities, "equalities"),
    )
    functions = sum(groups, ())

    def plan_for(params: ArrayTree, limits: Bounds, extra: dict[str, Any]) -> Plan:
        penalties, *sets = (with_keywords(group, extra) for group in groups)
        programs = [capture(_total, params, (penalties,), "regularizer")]
        for name, group in zip(("constraints", "equalities"), sets, strict=True):
            programs.append(capture(_values, params, (group, name), name))
        return plan_of(programs, limits, jax.tree.leaves(params))

    def init(params: ArrayTree, **extra: Any) -> RegularizedState:
        params = jax.tree.map(jnp.asarray, widened(params))
        leaves, limits = jax.tree.leaves(params), _leaf_bounds(bounds, params)
        needs: list[tuple[int, bool]] = []

        def survey() -> None:
            guesses = dict.fromkeys(missing_keywords(functions, extra), 1.0)
            plan = plan_for(params, limits, extra | guesses)
            for i in range(len(leaves)):
                turns = [turn for turn in plan.turns if i in turn.places]
                needs.append((len(turns), not all(turn.is_convex for turn in turns)))

        try:
            jax.eval_shape(survey)
        except Exception:
            # The functions may need arrays that only `update` gets. That reports any real fault.
            # Leave room for groups by rows and by columns in each term.
            room = len(groups[0]) + len(functions) + (bounds is not None)
            needs = [(room, True)] * len(leaves)
        states = tuple(blank(leaf, *need) for leaf, need in zip(leaves, needs, strict=True))
        return RegularizedState(
            jnp.int32(FORMAT_VERSION), first_status(), rule.init(params), states
        )

    def update(
        grads: ArrayTree, state: Any, params: ArrayTree | None = None, **extra: Any
    ) -> tuple[Any, Any]:
        given = jax.tree.map(jnp.asarray, trained(params, grads))
        if not jax.tree.leaves(given):  # as for a label of optax.partition that is not used
            return grads, state
        check_keywords(functions, extra)
        structure: Any
        params, (slopes, structure) = widened(given), jax.tree.flatten(widened(grads))
        limits = _leaf_bounds(bounds, params)
        plan = plan_for(params, limits, extra)
        _check_room(plan, state.leaves)
        residuals, sizes, is_finite = _residuals(
            plan, jax.tree.leaves(params), slopes, state.leaves
        )
        residuals = sharded_like(residuals, slopes)
        if "value_fn" in extra:
            added = structure.unflatten(map(jnp.subtract, residuals, slopes))
            extra = tilted(extra, params, added)
        moves, inner_state = rule.update(
            structure.unflatten(residuals), state.inner_state, params, **extra
        )
        leaves = jax.tree.leaves(given)
        batch = _Batch(slopes, jax.tree.leaves(moves), sizes, is_finite)
        updates, states, status = _step(plan, limits, memory, leaves, batch, state.leaves)
        return structure.unflatten(sharded_like(updates, leaves)), state._replace(
            status=status, inner_state=inner_state, leaves=sharded_like(states, state.leaves)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _total(params: ArrayTree, functions: Sequence[Function]) -> Array:
    real = [jnp.real(leaf) for leaf in jax.tree.leaves(params)]
    values = [as_objective(function(params), real, "regularizer") for function in functions]
    return functools.reduce(jnp.add, values) if values else jnp.zeros(())


def _values(params: ArrayTree, functions: Sequence[Function], name: str) -> list[Array]:
    values = [function(params) for function in functions]
    leaves = list(map(jnp.asarray, jax.tree.leaves(values)))
    if any(value is None for value in values) or any(leaf.dtype == bool for leaf in leaves):
        raise TypeError(f"{name} must return numbers. For a <= b or a == b, return a - b.")
    return leaves


def _leaf_bounds(bounds: Any, params: ArrayTree) -> Bounds:
    if (sides := as_bounds(bounds, params)) is None:
        return [None] * len(jax.tree.leaves(params))
    return [
        pair if is_traced(pair) or any(np.isfinite(side).any() for side in pair) else None
        for pair in zip(*map(jax.tree.leaves, sides), strict=True)
    ]


def _check_room(plan: Plan, states: Sequence[LeafState]) -> None:
    for i, state in enumerate(states):
        if (count := sum(i in turn.places for turn in plan.turns)) > len(state.subgradients):
            raise ValueError(
                f"{count} overlapping terms act on one leaf, and the state has room for "
                f"{len(state.subgradients)}. Give init the keywords that update gets, or give "
                "the terms as a list of functions."
            )


@staged
def _residuals(
    plan: Plan, leaves: list[Array], slopes: list[Array], states: Sequence[LeafState]
) -> tuple[list[Array], list[Array], Array]:
    """g + s, its squared lengths, and whether it is finite. If not, it is replaced by zeros."""
    parts = [
        list(state.subgradients[: sum(i in turn.places for turn in plan.turns)])
        for i, state in enumerate(states)
    ]
    for turn in plan.smooth:
        assert turn.penalty is not None
        pulls = grad(turn.penalty)([leaves[i] for i in turn.places])
        for i, slope in zip(turn.places, pulls, strict=True):
            parts[i].append(jnp.conj(slope))
    residuals = [sum(part, g) for part, g in zip(parts, slopes, strict=True)]
    sizes = list(map(squared_length, residuals))
    for i, (part, g) in enumerate(zip(parts, slopes, strict=True)):
        if part:
            sizes[i] += (_LEAST_RESIDUAL * jnp.finfo(g.dtype).eps) ** 2 * squared_length(g)
    sizes, is_finite = once(jax.lax.stop_gradient((sizes, jnp.isfinite(sum(sizes)))))
    return [jnp.where(is_finite, residual, 0) for residual in residuals], sizes, is_finite


class _Batch(NamedTuple):
    """For each leaf g, u and the squared length of g + s."""

    slopes: list[Array]
    moves: list[Array]
    residual_sizes: list[Array]
    is_finite: Array


@staged
def _step(
    plan: Plan,
    limits: Bounds,
    memory: Numeric,
    given: list[Array],
    batch: _Batch,
    old: Sequence[LeafState],
) -> tuple[list[Array], tuple[LeafState, ...], Array]:
    """The updates, the leaves' states and the status."""
    slopes, moves, residual_sizes, is_finite = batch
    starts = [
        leaf if pair is None else jnp.clip(leaf, *(jnp.asarray(b, leaf.dtype) for b in pair))
        for leaf, pair in zip(widened(given), limits, strict=True)
    ]
    sizes = list(
        zip(map(squared_length, jax.lax.stop_gradient(moves)), residual_sizes, strict=True)
    )
    is_finite &= jnp.isfinite(sum(move for move, _ in sizes))
    states = [
        observed(state, size, x, g, memory, is_finite)
        for state, size, x, g in zip(old, sizes, starts, slopes, strict=True)
    ]
    points = [x + u.astype(x.dtype) for x, u in zip(starts, moves, strict=True)]
    visits: list[list[_Visit]] = [[] for _ in given]
    failures: list[Any] = [(~is_finite, Status.NON_FINITE)]
    is_kept = [is_finite] * len(given)
    for turn in plan.turns:
        kept = [old[i].subgradients[len(visits[i])] for i in turn.places]
        pace = pace_of(turn, [(old[i], states[i], sizes[i]) for i in turn.places], memory)
        pace = once(jax.lax.stop_gradient(pace))
        reach = jnp.where(pace.moves, pace.step, 0)
        centre = [points[i] + reach * s for i, s in zip(turn.places, kept, strict=True)]
        found = turn.solve(centre, pace.step)
        has_failed, learns = once(
            (~found.success & (pace.moves | pace.learns), pace.learns & found.success & is_finite)
        )
        failures.append((has_failed, found.status))
        for i, v, y, s in zip(turn.places, centre, found.x, kept, strict=True):
            learnt = jnp.where(learns, (v - y) / pace.step, s)
            points[i] = jnp.where(pace.moves, y, points[i] if visits[i] else starts[i])
            visits[i].append(_Visit(points[i], y - v, learnt.astype(s.dtype), pace.moves))
            is_kept[i] &= ~has_failed
    points = _with_all_zeros(plan, points, visits)

    updates = narrowed([jnp.where(is_finite, move, 0) for move in moves], given)
    for i, seen in enumerate(visits):
        if seen:
            update = update_to(points[i], given[i], seen[-1].push, limits[i])
            updates[i] = jnp.where(is_kept[i], update, 0)
            learnt_now = tuple(visit.subgradient for visit in seen)
            states[i] = states[i]._replace(
                subgradients=learnt_now + old[i].subgradients[len(seen) :]
            )
    return updates, tuple(states), first_status(*failures, (True, Status.SUCCESS))


class _Visit(NamedTuple):
    """What one turn did to one leaf."""

    point: Array
    push: Array
    subgradient: Array
    has_moved: Array


def _with_all_zeros(plan: Plan, points: list[Array], visits: list[list[_Visit]]) -> list[Array]:
    """Restore the zeros that a later turn has moved. At a fixed point all turns agree anyway."""
    points = list(points)
    for i, seen in enumerate(visits):
        for visit in seen[:-1]:
            points[i] = jnp.where((visit.point == 0) & visit.has_moved, 0, points[i])
    for turn in plan.turns:
        if turn.has_set and any(len(visits[i]) > 1 for i in turn.places):
            found = turn.solve([points[i] for i in turn.places], NO_STEP)
            for i, y in zip(turn.places, found.x, strict=True):
                points[i] = jnp.where(found.success, y, points[i])
    return points
