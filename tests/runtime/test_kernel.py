import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsjax
from nsjax.runtime import kernel
from nsjax.runtime.fusion import once
from nsjax.runtime.kernel import one_kernel
from nsjax.runtime.staging import Policy, compiling, staged

RNG = np.random.default_rng(0)


def is_marked(function, *args, platform="cpu"):
    exported = jax.export.export(jax.jit(function), platforms=[platform])(*args)
    return "xla_cpu_small_call" in exported.mlir_module()


def iterated(step):
    return lambda matrix, x: lax.fori_loop(0, 3, lambda _, x: jnp.tanh(step(matrix, x)), x)


STEPS = {
    "sum": lambda a, x: jnp.sum(a * a) * x,
    "row maxima": lambda a, x: jnp.max(a * x[None], axis=1),
    "column sums": lambda a, x: jnp.sum(a * x[None], axis=0),
    "matrix by vector": lambda a, x: x @ a + a @ jnp.ones_like(x),
    "inner product": lambda a, x: jnp.vdot(a, a * x[None]) * x,
    "row products": lambda a, x: jnp.einsum("ij,ij->i", a * x[None], a),
    "outer product": lambda a, x: jnp.einsum("i,j->ij", x, x)[1] + a[0],
    "matrix by matrix": lambda a, x: ((a * x[None]) @ a)[0],
    "running sum": lambda a, x: jnp.cumsum(a * x[None], axis=1)[1],
    "sort": lambda a, x: jnp.sort(a @ x),
    "scatter": lambda a, x: x.at[jnp.argmax(a * x[None], axis=0)].add(1),
    "solve": lambda a, x: jnp.linalg.solve(a + jnp.eye(len(x)), x),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("size", [63, 64, 181])
def test_any_program_compiles_on_either_side_of_the_limits(name, size):
    plain, args = iterated(STEPS[name]), (RNG.random((size, size)) / size, RNG.random(size))
    found = jax.jit(lambda *args: one_kernel(lambda: plain(*args)))(*args)
    np.testing.assert_allclose(found, jax.jit(plain)(*args), rtol=1e-12)


@pytest.mark.parametrize("shape", [(2, 4), (3, 9), (1, 0)])
def test_reductions_that_are_written_out_agree_with_numpy(shape):
    def reductions(x, library):
        names = ("max", "min", "argmax", "argmin") if x.size else ()
        found = [getattr(library, name)(x, axis) for name in names for axis in (0, 1, None)]
        return [*found, x.sum(), x.sum(1), (x > 0).all(0), (x > 0).any(1), (x > 0).sum(1)]

    run = staged(lambda x: one_kernel(lambda: reductions(x, jnp)))
    for _ in range(20):
        x = RNG.choice([-np.inf, -1, 0, 2, 2, 2, 3, np.nan], shape)
        with compiling(Policy.ALWAYS):
            np.testing.assert_equal(jax.device_get(run(x)), reductions(x, np))


def test_operands_that_are_unused_constant_or_empty():
    def function(x, nothing):
        count, idle = jnp.int32(3) + 1, jnp.cos(x)
        return one_kernel(lambda: (count * x + 0 * idle.astype(int) + nothing.sum(), nothing, x))

    assert jax.tree.leaves(jax.jit(function)(2.0, np.zeros(0)))[::2] == [8, 2]


def halvings(x, floor):
    def count():
        return lax.while_loop(lambda c: c[0] > floor, lambda c: (c[0] / 2, c[1] + 1), (x, 0))[1]

    return one_kernel(count)


@pytest.mark.parametrize("rows", [0, 5, 300_000])
def test_nested_batches(rows):
    x, floors = RNG.uniform(8, 99, rows), np.array([1.0, 2, 7])
    found = jax.jit(jax.vmap(jax.vmap(halvings, (None, 0)), (0, None)))(x, floors)
    np.testing.assert_array_equal(found, np.ceil(np.log2(x[:, None] / floors)))


@pytest.mark.skipif(not kernel.AVAILABLE, reason="this JAX gets no request for a kernel")
def test_a_small_solve_is_one_kernel_on_the_cpu_only():
    def solve(a):
        return nsjax.minimize_scalar(lambda x: abs(x - a), (0, 1)).x

    assert is_marked(jax.vmap(solve), np.zeros(3))
    assert not is_marked(jax.vmap(solve), np.zeros(3), platform="cuda")


def test_a_solve_can_be_read_as_part_of_an_objective():
    def shrunk(a):
        return abs(nsjax.minimize_scalar(lambda x: abs(x) + (x - a) ** 2 / 2, (-9, 9)).x)

    assert jax.jit(nsjax.grad(shrunk))(-3.0) == pytest.approx(-1)
    with jax.disable_jit():
        assert halvings(8.0, 1.0) == 3


def test_derivatives_pass_through():
    def function(x, count):
        return one_kernel(lambda: count * jnp.sin(x))

    assert jax.jit(jax.grad(function))(1.0, 3) == pytest.approx(3 * np.cos(1))


def test_once_keeps_every_bit():
    tree = np.array([-0.0, np.nan, -np.inf]), np.float32([1, 2, 3]), np.bool_(True), np.zeros(0)
    for found, given in zip(jax.jit(once)(tree), tree, strict=True):
        assert np.asarray(found).tobytes() == given.tobytes()
