"""Derivatives with the least compilation, for programs that a test runs once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import nsjax

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

quick_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)


def slopes(functions, x):
    """The left slope, right slope and gradient of each function, a row each."""

    def row(fun, x):
        left, right = (nsjax.jvp(fun, (x,), (d * jnp.ones_like(x),))[1] for d in (-1, 1))
        return jnp.stack([-left, right, nsjax.grad(fun)(x)])

    return np.asarray(quick_jit(lambda x: jnp.stack([row(fun, x) for fun in functions]))(x))
