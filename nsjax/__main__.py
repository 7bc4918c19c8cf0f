"""The demonstration: a trend filter, two robust fits, and an example for each paper."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from nsjax import problems
from nsjax.problems import murray_overton, smietanski


def _status(solution: nsjax.Solution) -> str:
    return nsjax.Status(int(solution.status)).name


def _trend() -> None:
    print("A robust trend through 5000 noisy points, by the interior point (9998 kinks)")
    corners, levels = [0, 1200, 3000, 5000], [0, 30, -10, 20]
    truth = np.interp(np.arange(5000), corners, levels)
    data = truth + np.random.default_rng(0).standard_cauchy(5000)

    def loss(x: Any) -> Any:
        return jnp.abs(x - data).sum() + 2000 * jnp.abs(jnp.diff(x, 2)).sum()

    fit = nsjax.minimize(loss, np.zeros(5000))
    error = np.abs(np.asarray(fit.x) - truth).mean()
    print(f"  mean error {error:.3f} after {fit.num_steps} steps  {_status(fit)}")


def _stack_loss() -> None:
    print("Stack loss, by Mifflin's bundle method (intercept, air flow, temperature, acid)")
    design, response = problems.stack_loss()

    def loss(beta: Any, minimax: Any) -> Any:
        errors = jnp.abs(design @ beta - response)
        return jnp.where(minimax, errors.max(), errors.sum())

    for name, minimax in (("least absolute deviations", False), ("minimax", True)):
        fit = nsjax.minimize(loss, np.zeros(4), (np.array(minimax),), nsjax.Bundle())
        coefficients = ", ".join(f"{b:.6f}" for b in fit.x.tolist())
        print(f"  {name:26}({coefficients})  objective {fit.value:.10f}  {_status(fit)}")


def _murray_overton() -> None:
    print("Murray and Overton, Table I: evaluations for eta = 1e-6, 0.1 and 0.5")
    for case, shift in murray_overton.SHIFTS.items():
        counts = tuple(
            int(
                nsjax.line_search(
                    murray_overton.fun, murray_overton.START, 1.0, (shift,), eta
                ).num_evals
            )
            for eta in murray_overton.ETAS
        )
        print(f"  case ({case})  {counts}  published {murray_overton.EVALUATIONS[case]}")


def _smietanski() -> None:
    print("Smietanski: the nearest minimum")
    for example in smietanski.EXAMPLES:
        found = nsjax.nearest_extremum(example.fun, example.x0, direction=example.direction)
        row = example.table["UOA"]
        assert row is not None
        print(
            f"  Example {example.name}  {found.x:13.10f} in {found.num_steps:2} steps  "
            f"published {row.x:13.10f} in {row.num_steps:2}  {_status(found)}"
        )


def _zhang_tian() -> None:
    print("Zhang and Tian: descent on the smeared gradient")
    for problem, value, steps in problems.ZHANG_TIAN:
        found = nsjax.minimize(problem.fun, problem.x0, (), nsjax.SmearedGradient(), polish=False)
        print(
            f"  {problem.name:24} {found.value:9.6f} in {found.num_steps:2} steps  "
            f"published {value:9.6f} in {steps}  {_status(found)}"
        )


def _curve_search() -> None:
    print("Duranovic-Milicic and Gardasevic-Filipovic: curve search (the paper has no example)")
    problem = problems.get("CB2")
    found = nsjax.minimize(problem.fun, problem.x0, (), nsjax.CurveSearch(), polish=False)
    print(
        f"  {problem.name}  {found.value:.10f} in {found.num_steps} steps  "
        f"known minimum {problem.fstar:.10f}  {_status(found)}"
    )


def main() -> None:
    """Print each part as it is solved."""
    with jax.enable_x64(True):
        for part in (_trend, _stack_loss, _murray_overton, _smietanski, _zhang_tian, _curve_search):
            part()
            print(flush=True)


if __name__ == "__main__":
    main()
