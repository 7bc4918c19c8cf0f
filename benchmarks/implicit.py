"""What a reverse-mode gradient through `minimize` costs, as a multiple of the solve."""

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure


def lasso(beta, design, response):
    return jnp.sum((design @ beta - response) ** 2) / 2 + 5 * jnp.abs(beta).sum()


def deviations(beta, design, response):
    return jnp.abs(design @ beta - response).sum()


def main() -> None:
    rng = np.random.default_rng(0)
    random = rng.normal(size=(200, 50)), rng.normal(size=200)
    for name, loss, (design, response) in (
        ("stack loss, L1", deviations, nsjax.problems.stack_loss()),
        ("lasso, 200 x 50", lasso, random),
    ):

        def size(response, loss=loss, design=design):
            return jnp.sum(
                nsjax.minimize(loss, np.zeros(design.shape[1]), (design, response)).x ** 2
            )

        data = jnp.asarray(response)
        solve, gradient = (
            measure(lambda f=f, y=data: f(y), 50) for f in map(jax.jit, (size, jax.grad(size)))
        )
        assert np.all(np.isfinite(gradient.result))
        print(
            f"{name:16} solve {1e3 * solve.warm:.2f} ms, gradient {gradient.warm / solve.warm:.2f}x"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
