"""What people run on a nonconvex problem: L-BFGS-B or SLSQP, and Adam at three rates.

All get JAX's gradient, compiled. Their times include that compilation.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from scipy import optimize, sparse

from benchmarks.timing import timed

RATES = 1e-1, 1e-2, 1e-3
# Adam gets constraints as a penalty with this weight. A point may miss them by the second number.
PENALTY, FEASIBLE = 10.0, 1e-6


class Result(NamedTuple):
    """The objective, which is infinite at an infeasible point, and the seconds."""

    value: float
    seconds: float


def _for_jax(data):
    return BCOO.from_scipy_sparse(data) if sparse.issparse(data) else data


class Flat:
    """A case, as functions of one vector."""

    def __init__(self, case):
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), case.x0)
        self.x0, self.unravel = ravel_pytree(start)
        case = case._replace(args=tuple(map(_for_jax, case.args)))
        self.case, (lower, upper) = case, case.bounds or (None, None)
        self.bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper

    def fun(self, x, *args):
        return self.case.fun(self.unravel(x), *args)

    def rows(self, kind, x):
        function = getattr(self.case, kind)
        return jnp.ravel(function(self.unravel(x))) if function else jnp.zeros(0)

    def violations(self, x):
        inequalities, equalities = (self.rows(kind, x) for kind in ("constraints", "equalities"))
        return jnp.concatenate([jnp.maximum(inequalities, 0), jnp.abs(equalities)])

    def scored(self, solve) -> Result:
        seconds, x = timed(solve)
        x = jnp.asarray(x).ravel()
        value = float(self.fun(x, *self.case.args))
        is_feasible = np.max(self.violations(x), initial=0) <= FEASIBLE and np.isfinite(value)
        return Result(value if is_feasible else np.inf, seconds)


def by_scipy(flat: Flat):
    both, args, rows = jax.jit(jax.value_and_grad(flat.fun)), jax.device_put(flat.case.args), []
    for kind, name in (("constraints", "ineq"), ("equalities", "eq")):
        if getattr(flat.case, kind):
            slack = jax.jit(lambda x, kind=kind: -flat.rows(kind, x))
            rows.append({"type": name, "fun": slack, "jac": jax.jit(jax.jacobian(slack))})
    with warnings.catch_warnings(action="ignore"):
        return optimize.minimize(
            lambda x: tuple(np.array(part, float) for part in both(x, *args)),
            flat.x0,
            jac=True,
            method="SLSQP" if rows else "L-BFGS-B",
            bounds=flat.case.bounds and optimize.Bounds(*flat.bounds),
            constraints=rows,
            options={"maxiter": 2000},
        ).x


def adam(flat: Flat, steps: int):
    """A function from the first rate, which falls as a cosine, to the last point."""

    def loss(x, args):
        return flat.fun(x, *args) + PENALTY * flat.violations(x).sum()

    @jax.jit
    def run(rate, args):
        schedule = optax.cosine_decay_schedule(1.0, steps)
        rule = optax.adam(lambda count: rate * schedule(count))

        def step(_, carry):
            updates, state = rule.update(jax.grad(loss)(carry[0], args), carry[1])
            return jnp.clip(carry[0] + updates, *flat.bounds), state

        return jax.lax.fori_loop(0, steps, step, (flat.x0, rule.init(flat.x0)))[0]

    return lambda rate: run(rate, flat.case.args)


def general_peers(flat: Flat, steps: int) -> dict[str, Result]:
    """The result of each."""
    is_free, run = not (flat.case.constraints or flat.case.equalities), adam(flat, steps)
    found = {"L-BFGS-B" if is_free else "SLSQP": flat.scored(lambda: by_scipy(flat))}
    return found | {f"Adam {rate:g}": flat.scored(lambda rate=rate: run(rate)) for rate in RATES}
