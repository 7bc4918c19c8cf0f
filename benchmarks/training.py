"""Quantile regression in an optax loop: where Adam and L-BFGS stand when our methods finish."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes

import nsjax
from benchmarks.timing import measure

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


def main() -> None:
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
