"""Narrow the evidence of infeasibility down to rows of which none can be spared.

The multipliers that minimise the largest violation are a certificate of infeasibility. With generic
weights on the rows they are a vertex of the polyhedron of all certificates, and the rows of a
vertex are an irreducible infeasible set (Gleeson and Ryan, 1990).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program
from nsjax.core.solution import Solution
from nsjax.descent.stopping import scale_of
from nsjax.runtime.staging import staged
from nsjax.structure.model import Model


def least_conflict(
    model: Model, x: np.ndarray, solve: Callable[[Model, np.ndarray], Solution]
) -> dict[str, np.ndarray] | None:
    """Flat masks like the multipliers, or None if the solve for them fails. x is a start."""
    constraints, equalities = (p.jaxpr.outvars[0].aval.size if p else 0 for p in model[1:3])
    weights = np.asarray(_scales(model, x))
    weights = weights * np.random.default_rng(0).uniform(1, 2, len(weights)).astype(x.dtype)
    start = np.append(x, x.dtype.type(0))
    bounds: Any = model.bounds and tuple(
        np.append(bound, x.dtype.type(free))
        for bound, free in zip(model.bounds, (-1, np.inf), strict=True)
    )
    rows = capture(_excesses, start, (model.constraints, model.equalities, weights))
    found = solve(Model(capture(_level, start), rows, None, bounds), start)
    if not (found.success and found.value > 0):
        return None
    multipliers = jax.device_get(found.info["multipliers"])
    shares = multipliers.pop("constraints") * weights
    marks = shares > np.finfo(x.dtype).eps ** (0.75 if found.info["polished"] else 0.25)
    own, above, below = np.split(marks, [constraints, constraints + equalities])
    conflict = {"constraints": own, "equalities": above | below}
    # A bound's multiplier counts if it is more than the rounding of the forces on its variable.
    forces = np.asarray(_forces(rows, found.x, np.where(marks, shares / weights, 0)))
    for side, values in multipliers.items():
        conflict[side] = ((values > np.finfo(x.dtype).eps ** 0.5 * forces) & (forces > 0))[:-1]
    return {kind: mask for kind, mask in conflict.items() if mask.size}


def _rows(x: Array, constraints: Program | None, equalities: Program | None) -> Array:
    parts = [] if constraints is None else [constraints(x)]
    if equalities is not None:
        parts += [values := equalities(x), -values]
    return jnp.concatenate(parts)


def _excesses(point: Array, constraints: Any, equalities: Any, weights: Array) -> Array:
    return _rows(point[:-1], constraints, equalities) - weights * point[-1]


def _level(point: Array) -> Array:
    return point[-1]


@staged
def _scales(model: Model, x: Any) -> Array:
    return scale_of(capture(_rows, x, model[1:3]), x)


@staged
def _forces(rows: Program, point: Array, multipliers: Any) -> Array:
    """About the size of the terms that make up each variable's share of the certificate."""
    pull = jax.vjp(rows, point)[1]
    signs = np.random.default_rng(0).normal(size=(2, len(multipliers))).astype(point.dtype)
    return sum((jnp.abs(pull(multipliers * row)[0]) for row in signs), jnp.zeros_like(point))
