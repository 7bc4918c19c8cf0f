"""Explicit mesh axes and `shard_map`, on four CPU devices in a process of their own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import nsjax

pytestmark = pytest.mark.long

TARGETS = np.linspace(-2, 2, 8)
SHRUNK = TARGETS - np.clip(TARGETS, -1, 1)
# Cheap to compile. The types that are under test reach every method in the same way.
PLAIN = {"polish": False, "method": nsjax.QuasiNewton()}
EXACT = {"method": nsjax.InteriorPoint()}


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, P("rows")))


def loss(x, a):
    return jnp.sum(jax.nn.relu(x) + jax.nn.relu(-x) + (x - a) ** 2 / 2)


def sharded_data(mesh):
    data = split(np.array([0.0, 1, 2, 3, 3, 7, 8, 9]), mesh)
    found = nsjax.minimize(lambda x, data: jnp.abs(data - x).mean(), 0.5, (data,), **PLAIN)
    assert found.success and abs(found.x - 3) < 1e-6
    with jax.set_mesh(mesh):
        found = nsjax.minimize(lambda x: jax.nn.relu(data - x).sum() + 4 * x, 0.5, **PLAIN)
    assert found.success and abs(found.x - 3) < 1e-6


def sharded_batch(mesh):
    solve = jax.vmap(lambda a: nsjax.minimize(loss, 1.0, (a,), **PLAIN).x)
    found = jax.jit(solve)(split(TARGETS, mesh))
    assert found.sharding.spec == P("rows")
    np.testing.assert_allclose(found, SHRUNK, atol=1e-5)


def sharded_parameters(mesh):
    def train(optimizer, gradient, steps):
        def step(_, carry):
            params, state = carry
            grads = gradient(params)
            updates, state = optimizer.update(grads, state, params, value_fn=loss, a=TARGETS)
            return optax.apply_updates(params, updates), state

        params = split(np.ones(8), mesh)
        found = jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]
        assert found.sharding.spec == P("rows")
        np.testing.assert_allclose(found, SHRUNK, atol=1e-4)

    lasso = nsjax.optim.proximal(lambda params: jnp.abs(params).sum(), 1.0)
    with jax.set_mesh(mesh):
        train(nsjax.optim.quasi_newton(), lambda params: None, 200)
        train(optax.chain(optax.sgd(1.0), lasso), lambda params: params - TARGETS, 1)
        rule = nsjax.optim.regularized(optax.sgd(0.5, 0.1), lambda params: jnp.abs(params).sum())
        rule = nsjax.optim.lagrangian(rule, lambda params, a: jnp.mean(params - a) - 100)
        train(rule, lambda params: params - TARGETS, 300)


def a_solve_on_each_device(mesh):
    def solve(a, weight):
        return nsjax.minimize(lambda x: loss(x, weight * a), jnp.ones(2), **EXACT).x

    def total(weight):
        sharded = jax.shard_map(solve, mesh=mesh, in_specs=(P("rows"), P()), out_specs=P("rows"))
        found = sharded(split(TARGETS, mesh), weight)
        return jnp.sum(found**2) / 2, found

    with jax.set_mesh(mesh):
        slope, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    np.testing.assert_allclose(found, SHRUNK, atol=1e-8)
    np.testing.assert_allclose(slope, SHRUNK @ TARGETS, atol=1e-8)


def a_scalar_solve_on_each_device(mesh):
    solve = jax.vmap(lambda a: nsjax.minimize_scalar(loss, (-3.0, 3.0), (a,)).x)
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    np.testing.assert_allclose(jax.jit(sharded)(split(TARGETS, mesh)), SHRUNK, atol=1e-6)


def one_solve_over_all_devices(mesh):
    def solve(data):
        return nsjax.minimize(lambda x: jax.lax.psum(abs(data - x).sum(), "rows"), 0.5).x

    sharded = jax.shard_map(solve, mesh=mesh, in_specs=P("rows"), out_specs=P())
    assert abs(jax.jit(sharded)(split(np.array([0.0, 1, 2, 3, 3, 7, 8, 9]), mesh)) - 3) < 1e-6


CASES = [
    sharded_data,
    sharded_batch,
    sharded_parameters,
    a_solve_on_each_device,
    a_scalar_solve_on_each_device,
    one_solve_over_all_devices,
]


def test_every_case():
    subprocess.run([sys.executable, __file__], check=True, timeout=900)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    for case in CASES:
        case(jax.make_mesh((4,), ("rows",)))
