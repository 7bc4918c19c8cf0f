"""What a gradient through `minimize` costs, and the evaluations that the exact finish saves."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure

METHOD = nsjax.QuasiNewton()


def lasso(beta, design, response):
    return jnp.sum((design @ beta - response) ** 2) / 2 + 5 * jnp.abs(beta).sum()


def deviations(beta, design, response):
    return jnp.abs(design @ beta - response).sum()


def evaluations_to(gap: float, polish: bool) -> list[float]:
    """For each small problem, the evaluations after which the gap is first reached."""
    counts = []
    for problem in nsjax.problems.SMALL:
        history = nsjax.minimize(
            problem.fun, problem.x0, (), METHOD, history=True, polish=polish
        ).history
        errors = np.abs(np.asarray(history.value) - problem.fstar) / (1 + abs(problem.fstar))
        counts.append(np.where(errors <= gap, history.num_evals, np.inf).min())
    return counts


def savings() -> None:
    """On the small problems, with `QuasiNewton`, whose finish is not the interior point's."""
    reports = (nsjax.explain(problem.fun, problem.x0) for problem in nsjax.problems.SMALL)
    print(
        f"The interior point reads {sum(not r.leftovers for r in reports)} small problems in full"
    )
    finished, plain = evaluations_to(1e-8, True), evaluations_to(1e-8, False)
    print(f"To 1e-8: {np.isfinite(finished).sum()} with the finish, ", end="")
    print(f"{np.isfinite(plain).sum()} without")
    print(f"Median evaluations to 1e-8: {np.median(finished):.0f} with the finish, ", end="")
    print(
        f"{np.median(plain):.0f} without; median ratio {np.median(np.divide(finished, plain)):.2f}"
    )


def gradient_cost() -> None:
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
            f"{name:16} solve {1e3 * solve.warm:.2f} ms, "
            f"gradient {gradient.warm / solve.warm:.2f}x; "
            f"first calls {solve.first:.0f} and {gradient.first:.0f} s"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", action="store_true")
    (savings if parser.parse_args().evaluations else gradient_cost)()
