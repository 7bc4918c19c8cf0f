"""What the checks of the prox routes and the splitting methods add to a call."""

import argparse
import contextlib
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from nsjax.proximal import checks
from nsjax.runtime.caching import Cache
from nsjax.runtime.staging import Policy, compiling
from nsjax.splitting import methods
from nsjax.structure import audit

RNG = np.random.default_rng(0)
DESIGN, TARGET = RNG.normal(size=(200, 300)), RNG.normal(size=200)


def slope(x: Any) -> Any:
    penalty = np.linspace(20, 40, 300) @ jnp.sort(jnp.abs(x))
    return jnp.sum((DESIGN @ x - TARGET) ** 2) / 2 + penalty


PROXES: dict[str, Callable[[Any], Any]] = {
    "L1": lambda x: nsjax.prox(lambda y: jnp.abs(y).sum(), x),
    "group lasso": lambda x: nsjax.prox(
        lambda y: jnp.linalg.norm(y.reshape(-1, 10), axis=1).sum(), x
    ),
    "total variation": lambda x: nsjax.prox(lambda y: jnp.abs(jnp.diff(y)).sum(), x),
    "softplus": lambda x: nsjax.prox(lambda y: jax.nn.softplus(y).sum(), x),
    "simplex": lambda x: nsjax.project(x, equalities=lambda y: y.sum() - 1, bounds=(0, None)),
}


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    with (
        mock.patch.object(audit, "_is_refuted", lambda *_: False),
        mock.patch.object(
            checks, "lowest", lambda problem, links, y, _: (y.sum(), jnp.bool_(True))
        ),
        mock.patch.object(checks, "feasibility", lambda _, y: (y[0], jnp.bool_(True))),
        mock.patch.object(methods, "_is_confirmed", lambda *_: jnp.bool_(True)),
    ):
        yield


def seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - start


def times(solve: Callable[[Any], Any], x: Any) -> tuple[float, float]:
    """The processor's time for a first call, and for a compiled one. Each is the least of some."""
    firsts = []
    for _ in range(3):
        jax.clear_caches()
        for cache in [item for item in gc.get_objects() if type(item) is Cache]:
            cache._entries.clear()
        with compiling(Policy.WHEN_IT_PAYS):
            firsts.append(seconds(lambda: solve(x)))
    compiled = jax.jit(lambda x: solve(x))
    return min(firsts), min(seconds(lambda: compiled(x)) for _ in range(12))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 1_000_000])
    cases = [(name, solve, n) for n in parser.parse_args().sizes for name, solve in PROXES.items()]
    cases.append(("SLOPE by proximal gradient", lambda x: nsjax.minimize(slope, x).x, 300))
    for name, solve, size in cases:
        x = jnp.asarray(RNG.normal(size=size))
        first, warm = times(solve, x)
        with unchecked():
            bare_first, bare_warm = times(solve, x)
        print(
            f"{name}, n = {size}: first call {first:.2f} s ({first / bare_first - 1:+.0%}), "
            f"warm {1e3 * warm:.3f} ms ({warm / bare_warm - 1:+.0%})",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
