"""Draw docs/kinks.png: two smooth methods and nsjax on a valley whose floor is a kink."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from matplotlib.figure import Figure

import nsjax

START, MINIMUM = np.array([-1.0, 1.6]), np.ones(2)
ADAM_STEPS = 2000


def valley(x):
    return (1 - x[0]) ** 2 + 8 * jnp.abs(x[1] - x[0] ** 2)


def by_scipy() -> np.ndarray:
    path, oracle = [START], jax.jit(jax.value_and_grad(valley))
    scipy.optimize.minimize(oracle, START, jac=True, method="L-BFGS-B", callback=path.append)
    return np.array(path)


def by_adam() -> np.ndarray:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, ADAM_STEPS))

    def step(carry, _):
        x, state = carry
        update, state = optimizer.update(jax.grad(valley)(x), state)
        return (x + update, state), x

    return np.array(jax.lax.scan(step, (START, optimizer.init(START)), length=ADAM_STEPS)[1])


def by_nsjax() -> np.ndarray:
    found = nsjax.minimize(valley, START, history=True)
    return np.vstack([found.history.x[: found.num_steps + 1], found.x])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(8.4, 3.3), layout="constrained")
    plane, errors = figure.subplots(1, 2)
    grid = np.array(np.meshgrid(np.linspace(-1.5, 1.5, 400), np.linspace(-0.4, 1.9, 400)))
    plane.contour(*grid, valley(grid), 2.0 ** np.arange(-2, 5), colors="0.82", linewidths=0.7)
    for name, path in (
        ("Adam", by_adam()),
        ("SciPy's L-BFGS-B", by_scipy()),
        ("nsjax", by_nsjax()),
    ):
        (line,) = plane.plot(*path.T, linewidth=1.2)
        values = np.maximum(np.minimum.accumulate(valley(path.T)), 1e-16)
        errors.loglog(1 + np.arange(len(path)), values, label=name)
        for ax, end in ((plane, path[-1]), (errors, (len(path), values[-1]))):
            ax.plot(*end, "o", color=line.get_color())
    plane.plot(*MINIMUM, "k+", markersize=12)
    plane.set(title="(1 − x)² + 8 |y − x²|", xlabel="x", ylabel="y")
    errors.set(title="Height above the minimum", xlabel="steps")
    errors.legend(frameon=False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "kinks.png", dpi=100)


if __name__ == "__main__":
    main()
