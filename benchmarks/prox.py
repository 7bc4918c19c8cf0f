"""The automatic prox beside a hand-written soft threshold, and beside cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure

RNG = np.random.default_rng(0)


def soft_threshold(size: int = 1_000_000) -> None:
    x = jnp.asarray(RNG.normal(size=size))
    ours = jax.jit(lambda x: nsjax.prox(lambda y: jnp.abs(y).sum(), x, step=0.5)).lower(x).compile()
    by_hand = jax.jit(lambda x: jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.5, 0))
    mine, theirs = measure(lambda: ours(x), 50), measure(lambda: by_hand(x), 50)
    print(
        f"L1, n = {size}: {1e3 * mine.warm:.2f} ms, {mine.warm / theirs.warm:.1f}x by hand, "
        f"{ours.memory_analysis().temp_size_in_bytes / x.nbytes:.0f} vectors of memory, "
        f"error {np.abs(mine.result - theirs.result).max():.0e}"
    )


def general(size: int = 50) -> None:
    matrix, target = RNG.normal(size=(30, size)) / size**0.5, RNG.normal(size=30)
    for name, fun, model in (
        ("total variation", lambda y: jnp.abs(jnp.diff(y)).sum(), cp.tv),
        (
            "|A y - b|",
            lambda y: jnp.abs(matrix @ y - target).sum(),
            lambda y: cp.norm1(matrix @ y - target),
        ),
    ):
        x, centre, y = RNG.normal(size=size), cp.Parameter(size), cp.Variable(size)
        problem = cp.Problem(cp.Minimize(model(y) + cp.sum_squares(y - centre) / 2))

        def with_cvxpy(x=x, centre=centre, y=y, problem=problem):
            centre.value = x
            problem.solve(solver=cp.CLARABEL)
            return y.value

        ours = jax.jit(lambda x, fun=fun: nsjax.prox(fun, x))
        mine, theirs = measure(lambda x=x, ours=ours: ours(x)), measure(with_cvxpy)
        print(
            f"{name}, n = {size}: {1e3 * mine.warm:.2f} ms; "
            f"cvxpy takes {theirs.warm / mine.warm:.1f}x that; "
            f"they differ by {np.abs(mine.result - theirs.result).max():.0e}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    soft_threshold()
    general()
