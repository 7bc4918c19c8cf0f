"""Times in an optax loop.

`steps`: a training step of a million parameters with `regularized`, beside one written by hand.
`quantile`: where Adam and L-BFGS stand on a quantile regression when our methods finish.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes

import nsjax
from benchmarks.timing import in_turn, measure, timed
from benchmarks.training_problems import layers, network_loss, shrunk, soft

LEVEL = 0.9
FEATURES, RESPONSE = load_diabetes(return_X_y=True)
DESIGN = np.column_stack([np.ones(len(RESPONSE)), FEATURES / FEATURES.std(axis=0)])


def pinball(beta):
    residuals = RESPONSE - DESIGN @ beta
    return jnp.sum(jnp.maximum(LEVEL * residuals, (LEVEL - 1) * residuals))


def trainer(make):
    """A compiled loop of up to `steps` updates. It returns the loss and the steps taken."""

    @jax.jit
    def train(steps, rate):
        optimizer = optax.with_extra_args_support(make(steps, rate))

        def step(carry):
            beta, state, count = carry
            value, grad = jax.value_and_grad(pinball)(beta)
            updates, state = optimizer.update(
                grad, state, beta, value=value, grad=grad, value_fn=pinball
            )
            return beta + updates, state, count + 1

        def running(carry):
            return (carry[2] < steps) & (getattr(carry[1], "status", 1) == nsjax.Status.RUNNING)

        start = jnp.zeros(DESIGN.shape[1])
        beta, _, count = jax.lax.while_loop(running, step, (start, optimizer.init(start), 0))
        return pinball(beta), count

    return train


def quantile() -> None:
    jax.config.update("jax_enable_x64", True)
    least = -linprog(-RESPONSE, A_eq=DESIGN.T, b_eq=np.zeros(11), bounds=(LEVEL - 1, LEVEL)).fun
    peers = {
        "Adam, best of 9 decaying rates": trainer(
            lambda n, r: optax.adam(lambda k: r * (1 - k / n) ** 2)
        ),
        "optax.lbfgs": trainer(lambda *_: optax.lbfgs()),
    }
    for factory in (nsjax.optim.quasi_newton, nsjax.optim.bundle):
        train = trainer(lambda *_, factory=factory: factory())
        ours = measure(lambda train=train: train(5000, 0.0))
        value, steps = ours.result
        print(
            f"{factory.__name__}: gap {value / least - 1:.0e}, {steps} steps, "
            f"{1e3 * ours.warm:.1f} ms, first call {ours.first:.1f} s"
        )
        for name, peer in peers.items():
            steps = 100
            for _ in range(3):  # the cost of a step may change as the run goes on
                steps = max(
                    1, int(steps * ours.warm / measure(lambda p=peer, n=steps: p(n, 1.0)).warm)
                )
            gap = min(peer(steps, float(rate))[0] for rate in np.logspace(-2, 2, 9)) / least - 1
            print(f"  {name}: gap {gap:.0e} after {steps} steps")


def keep_largest(w, _):
    return jnp.where(jnp.abs(w) >= jax.lax.top_k(jnp.abs(w).ravel(), w.size // 10)[0][-1], w, 0)


def with_singular_values(change):
    def project(w, _):
        left, values, right = jnp.linalg.svd(w, full_matrices=False)
        return left * change(values) @ right

    return project


# For each matrix: the keyword of `regularized`, the function, and the prox by hand.
TERMS = {
    "L1": ("regularizer", lambda w: 1e-5 * jnp.abs(w).sum(), lambda w, t: soft(w, 1e-5 * t)),
    "Groups": (
        "regularizer",
        lambda w: 1e-4 * jnp.linalg.norm(w, axis=1).sum(),
        lambda w, t: shrunk(w, 1e-4 * t.mean(1, keepdims=True)),
    ),
    "Top-k": ("constraints", lambda w: jnp.count_nonzero(w) - w.size // 10, keep_largest),
    "Orthonormal columns": (
        "equalities",
        lambda w: w.T @ w - jnp.eye(w.shape[1]),
        with_singular_values(jnp.ones_like),
    ),
    "Spectral cap": (
        "constraints",
        lambda w: jnp.linalg.norm(w, 2) - 1,
        with_singular_values(lambda values: jnp.minimum(values, 1)),
    ),
}
WIDTHS, BATCH, RATE = (1024, 768, 256, 10), 128, 1e-3


def training_steps(keyword, term, prox):
    """Ours and the hand-written step, as functions that each advance their own run."""
    rng, adam = np.random.default_rng(0), optax.adam(RATE)
    batch = (
        jnp.asarray(rng.normal(size=(BATCH, WIDTHS[0]))),
        jnp.asarray(rng.integers(0, 10, BATCH)),
    )
    terms = [lambda params, i=i: term(params[i]["w"]) for i in range(len(WIDTHS) - 1)]
    wrapped = nsjax.optim.regularized(adam, **{keyword: terms})

    def ours(params, state, batch):
        updates, state = wrapped.update(jax.grad(network_loss)(params, batch), state, params)
        return optax.apply_updates(params, updates), state

    def by_hand(params, state, batch):
        updates, state = adam.update(jax.grad(network_loss)(params, batch), state)
        params = optax.apply_updates(params, updates)
        for layer, square in zip(params, state[0].nu, strict=True):
            size = jnp.sqrt(square["w"] / (1 - 0.999 ** state[0].count)) + 1e-8
            layer["w"] = prox(layer["w"], RATE / size)
        return params, state

    def runner(step, optimizer):
        step, carry = jax.jit(step, donate_argnums=(0, 1)), []

        def advance():
            if not carry:  # the first call pays for `init` too
                params = jax.tree.map(jnp.asarray, layers(WIDTHS))
                carry[:] = params, optimizer.init(params)
            carry[:] = step(*carry, batch)
            return carry

        return advance

    return runner(ours, wrapped), runner(by_hand, adam)


def steps() -> None:
    print(f"Adam on a network of widths {WIDTHS}, with batches of {BATCH}.\n")
    print("| Term | Step, ms | By hand | Ratio | First call, s | By hand |\n" + "|---" * 6 + "|")
    for name, term in TERMS.items():
        runs = training_steps(*term)
        first = [timed(run)[0] for run in runs]
        ours, theirs = in_turn(runs)
        print(
            f"| {name} | {1e3 * ours:.1f} | {1e3 * theirs:.1f} | {ours / theirs:.2f} "
            f"| {first[0]:.1f} | {first[1]:.1f} |"
        )


if __name__ == "__main__":
    tables = {"steps": steps, "quantile": quantile}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=tables, default="quantile")
    tables[parser.parse_args().table]()
