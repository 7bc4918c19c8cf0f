"""What the checks of readings and of results add to a call."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import in_turn, timed
from nsjax.judge import verdict
from nsjax.proximal import checks
from nsjax.splitting import methods
from nsjax.structure import audit, check

RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.normal(size=(200, 300)), RNG.normal(size=200)


def slope(x: Any) -> Any:
    penalty = np.linspace(20, 40, 300) @ jnp.sort(jnp.abs(x))
    return jnp.sum((DESIGN @ x - TARGET) ** 2) / 2 + penalty


def lasso(x: Any) -> Any:
    return jnp.sum((DESIGN @ x - TARGET) ** 2) / 2 + 10 * jnp.abs(x).sum()


PROXES: dict[str, Callable[[Any], Any]] = {
    "L1": lambda x: nsjax.prox(lambda y: jnp.abs(y).sum(), x),
    "group lasso": lambda x: nsjax.prox(
        lambda y: jnp.linalg.norm(y.reshape(-1, 10), axis=1).sum(), x
    ),
    "total variation": lambda x: nsjax.prox(lambda y: jnp.abs(jnp.diff(y)).sum(), x),
    "softplus": lambda x: nsjax.prox(lambda y: jax.nn.softplus(y).sum(), x),
    "simplex": lambda x: nsjax.project(x, equalities=lambda y: y.sum() - 1, bounds=(0, None)),
}


def _unjudged(model: Any, candidate: Any, start: Any, eps: float) -> verdict.Verdict:
    solution = candidate.solution
    merit = verdict.Merit(solution.value, 0 * solution.value, 0 * solution.value)
    return verdict.Verdict(solution, merit, jnp.bool_(False), jnp.ones_like(start))


# Each check, and what stands in for it when it is switched off.
CHECKS: list[tuple[Any, str, Callable[..., Any]]] = [
    (audit, "_is_refuted", lambda *_: False),
    (checks, "is_feasible", lambda *_: jnp.bool_(True)),
    (check._Trial, "run", lambda *_: (True, None)),
    (verdict, "_judge", _unjudged),
    (methods, "_is_confirmed", lambda *_: jnp.bool_(True)),
]


def first_call(solve: Callable[[Any], Any], x: Any) -> tuple[float, float]:
    """The seconds that it takes, and those of trying the readings and tracing the other checks."""
    spent = []

    def clocked(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            seconds, result = timed(lambda: check(*arguments))
            spent.append(seconds)
            return result

        return call

    with contextlib.ExitStack() as stack:
        for module, name, _ in CHECKS:
            stack.enter_context(mock.patch.object(module, name, clocked(getattr(module, name))))
        return timed(lambda: solve(x))[0], sum(spent)


def compiled(solve: Callable[[Any], Any], x: Any, is_checked: bool) -> Callable[[], Any]:
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for module, name, stand_in in [] if is_checked else CHECKS:
            stack.enter_context(mock.patch.object(module, name, stand_in))
        return functools.partial(jax.jit(lambda x: solve(x)).lower(x).compile(), x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 1_000_000])
    cases = [(name, solve, n) for n in parser.parse_args().sizes for name, solve in PROXES.items()]
    cases.append(("SLOPE by proximal gradient", lambda x: nsjax.minimize(slope, x).x, 300))
    cases.append(("A lasso by the interior point", lambda x: nsjax.minimize(lasso, x).x, 300))
    nsjax.prox(jnp.max, np.ones(3))  # JAX's own first use is no part of either
    inputs = [jnp.asarray(RNG.normal(size=size)) for _, _, size in cases]
    firsts = [first_call(case[1], x) for case, x in zip(cases, inputs, strict=True)]
    for (name, solve, size), x, (first, spent) in zip(cases, inputs, firsts, strict=True):
        warm, bare = in_turn([compiled(solve, x, is_checked) for is_checked in (True, False)])
        print(
            f"{name}, n = {size}: first call {first:.2f} s, of which {spent:.3f} s for checks; "
            f"under jit {1e3 * warm:.3f} ms, and {1e3 * bare:.3f} ms without them",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
