"""The options with which XLA compiles a solver."""

import functools
import os
from typing import Any

import jax


@functools.cache
def is_on_cpu() -> bool:
    """Whether the CPU is JAX's default platform."""
    return jax.default_backend() == "cpu"


def quick_options() -> dict[str, Any] | None:
    """Options that halve the time to compile for the CPU, and leave the solver as fast.

    A solver is a lot of code on short arrays, which suits LLVM's lighter pipeline and the older
    emitters that JAX 0.10 still has. An option that the user has set in `XLA_FLAGS` stands.
    """
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: options[name] for name in options if name not in chosen} if is_on_cpu() else None
