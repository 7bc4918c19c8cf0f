"""A batch of searches runs block by block on one CPU, and whole elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nsjax.runtime.kernel import one_search

RNG = np.random.default_rng(0)
FORMS = {"in turn": (False, False), "in step": (True, False), "no kernel": (False, True)}


def halvings(x, floors, form):
    in_step, sorts = FORMS[form]

    def count():
        floor = jnp.sort(floors)[0] if sorts else jnp.min(floors)
        return lax.while_loop(lambda c: c[0] > floor, lambda c: (c[0] / 2, c[1] + 1), (x, 0))

    return one_search(count, in_step)[1]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [0, 5, 50, 1001])
def test_every_member_of_nested_batches_gets_its_own_result(form, rows):
    x, floors = RNG.uniform(8, 99, (rows, 3)), RNG.uniform(1, 7, (3, 2))
    inner = jax.vmap(lambda x, floors: halvings(x, floors, form))
    found = jax.jit(jax.vmap(inner, (0, None)))(x, floors)
    np.testing.assert_array_equal(found, np.ceil(np.log2(x / floors.min(1))))


@pytest.mark.parametrize("form", FORMS)
def test_the_batch_is_split_on_the_cpu_alone(form):
    search = jax.jit(jax.vmap(lambda x: halvings(x, jnp.ones(2), form)))

    def loops(platform):
        exported = jax.export.export(search, platforms=[platform])(np.ones(5000))
        return exported.mlir_module().count("stablehlo.while")

    assert (loops("cpu"), loops("cuda")) == (2, 1)


@pytest.mark.parametrize("form", FORMS)
def test_a_batch_of_unknown_length_is_exported(form):
    search = jax.jit(jax.vmap(lambda x: halvings(x, jnp.ones(2), form)))
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float64)
    assert jax.export.export(search)(rows).call(np.array([3.0, 9.0])).tolist() == [2, 4]
