"""The steps of a warm start, from the previous solution in a sequence, and of a cold one."""

import argparse
import statistics
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import nsjax

METHOD = nsjax.InteriorPoint()
LENGTH = 30  # problems in each sequence

Pairs = Iterator[tuple[nsjax.Solution, nsjax.Solution]]


def receding(advance: Callable, start, cost: Callable, horizon: int, limits: dict) -> Pairs:
    """Model-predictive control of a disturbed plant. The warm start is the last plan, shifted."""

    def dynamics(plan, now):
        before = jnp.concatenate([now[None], plan["state"][:-1]])
        return plan["state"] - jax.vmap(advance)(before, plan["input"])

    def objective(plan, _):
        return cost(plan["state"], plan["input"])

    def solve(plan, now):
        bounds = jax.tree.map(np.negative, limits), limits
        return nsjax.minimize(objective, plan, (now,), METHOD, (), dynamics, bounds)

    cold = {name: np.zeros((horizon, len(limit))) for name, limit in limits.items()}
    rng, now = np.random.default_rng(0), np.asarray(start, float)
    last = solve(cold, now)
    for _ in range(LENGTH):
        now = np.asarray(last.x["state"][0]) + 2e-3 * rng.normal(size=len(now))
        shifted = jax.tree.map(lambda rows: np.concatenate([rows[1:], rows[-1:]]), last.x)
        last = solve(shifted, now)
        yield last, solve(cold, now)


def quadratic(states, inputs):
    return jnp.sum(states**2) + jnp.sum(inputs**2) / 10


def cart(cost: Callable = quadratic) -> Pairs:
    """A double integrator that runs at its speed limit for most of the way."""

    def advance(state, force):
        return state + 0.1 * jnp.array([state[1] + 0.05 * force[0], force[0]])

    limits = {"state": np.array([np.inf, 1.0]), "input": np.ones(1)}
    return receding(advance, [4, 0], cost, 40, limits)


def masses() -> Pairs:
    """Four masses between springs, pushed by two limited forces, with limited displacements."""
    springs = np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4)
    rates = np.zeros((10, 10))
    rates[:4, 4:8], rates[4:8, :4], rates[[4, 7], [8, 9]] = np.eye(4), springs, 1
    step = linalg.expm(0.25 * rates)[:8]
    limits = {"state": np.repeat([1.5, np.inf], 4), "input": np.full(2, 0.5)}
    start = [1, -1, 1, 0.5, 0, 0, 0.3, 1]
    return receding(lambda x, u: step @ jnp.concatenate([x, u]), start, quadratic, 30, limits)


def pendulum() -> Pairs:
    """An inverted pendulum with limited torque and speed."""

    def advance(state, torque):
        speed = state[1] + 0.05 * (torque[0] + jnp.sin(state[0]))
        return jnp.array([state[0] + 0.05 * speed, speed])

    limits = {"state": np.array([np.inf, 0.7]), "input": np.array([1.5])}
    return receding(advance, [1.2, 0], quadratic, 50, limits)


def path(loss: Callable) -> Pairs:
    """Regression with an L1 penalty that falls by a tenth at each step."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 30))
    response = design[:, :8] @ rng.normal(size=8) + rng.normal(size=100)

    def objective(beta, weight):
        return loss(design @ beta - response) + weight * jnp.abs(beta).sum()

    def solve(start, weight):
        return nsjax.minimize(objective, start, (weight,), METHOD)

    last = solve(np.zeros(30), 30.0)
    for weight in 30 * 0.9 ** np.arange(1, LENGTH + 1):
        last = solve(last.x, float(weight))
        yield last, solve(np.zeros(30), float(weight))


SEQUENCES: dict[str, Callable[[], Pairs]] = {
    "cart": cart,
    "cart_fuel": lambda: cart(lambda x, u: jnp.sum(x**2) + jnp.abs(u).sum()),
    "masses": masses,
    "pendulum": pendulum,
    "lasso": lambda: path(lambda r: r @ r / 2),
    "logistic": lambda: path(lambda r: jnp.logaddexp(r, -r).sum()),
    "median": lambda: path(lambda r: jnp.abs(r).sum()),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SEQUENCES)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names:
        pairs = list(SEQUENCES[name]())
        warm, cold = ([int(pair[i].num_steps) for pair in pairs] for i in (0, 1))
        agree = sum(
            a.status == b.status and np.isclose(a.value, b.value, 1e-8)
            for a, b in pairs
            if a.success
        )
        print(
            f"{name:10} mean steps {statistics.mean(warm):.1f} warm, {statistics.mean(cold):.1f} "
            f"cold; halved in {sum(2 * a <= b for a, b in zip(warm, cold, strict=True))} of "
            f"{len(pairs)}; {agree} succeed both ways with equal values",
            flush=True,
        )


if __name__ == "__main__":
    main()
