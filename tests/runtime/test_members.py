"""`vmap` outside `jit`: members run in turn, and the batch is compiled when that pays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsjax
from nsjax.core import clock
from nsjax.runtime.members import holds_anywhere
from nsjax.runtime.staging import staged

SAMPLES = np.random.default_rng(0).normal(size=(4, 5)) * 2
SHRUNK = SAMPLES - np.clip(SAMPLES, -1, 1)


def shrunk(a):
    return nsjax.minimize(lambda x: abs(x).sum() + ((x - a) ** 2).sum() / 2, np.zeros(5)).x


FIRST_CALLS = {
    "minimize": (shrunk, SHRUNK),
    "prox": (lambda a: nsjax.prox(lambda y: abs(y).sum(), a), SHRUNK),
    "search": (
        lambda a: nsjax.minimize_scalar(lambda t: abs(t - a).sum(), (-9, 9)).x,
        np.median(SAMPLES, 1),
    ),
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_small_batch_compiles_nothing(name, compilations):
    member, expected = FIRST_CALLS[name]
    found = jax.vmap(member)(SAMPLES)
    assert not compilations and isinstance(found, jax.Array)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_failure_leaves_the_other_members_alone():
    samples = np.where(np.arange(4)[:, None] == 1, np.nan, SAMPLES)
    found = jax.vmap(FIRST_CALLS["prox"][0])(samples)
    np.testing.assert_allclose(found, np.where(np.isnan(samples), np.nan, SHRUNK))


def test_derivatives_of_a_batch_of_solves():
    inside = jax.vmap(jax.grad(lambda a: shrunk(a).sum()))(SAMPLES)
    outside = jax.grad(lambda a: jax.vmap(shrunk)(a).sum())(SAMPLES)
    np.testing.assert_allclose([inside, outside], [abs(SAMPLES) > 1] * 2, atol=1e-14)


def formula(x, y):
    return {"wave": jnp.sin(x) * y.sum(), "sign": x > 0, "constant": 2.0}


def total(f):
    return lambda x, y: f(x, y)["wave"].sum()


TRANSFORMATIONS = {
    "other axes": lambda f: jax.vmap(f, (1, None)),
    "nested": lambda f: jax.vmap(jax.vmap(f, (0, None)), (1, 1)),
    "crossed": lambda f: jax.vmap(jax.vmap(f, (None, 1)), (0, None)),
    "empty": lambda f: lambda x, y: jax.vmap(f)(x[:0], y[:0]),
    "grad inside": lambda f: jax.vmap(jax.grad(total(f), (0, 1)), (0, None)),
    "grad outside": lambda f: jax.grad(total(jax.vmap(f, (1, None))), (0, 1)),
    "jvp outside": lambda f: lambda *xs: jax.jvp(total(jax.vmap(f)), xs, xs),
    "hessian outside": lambda f: jax.hessian(total(jax.vmap(f)), 1),
    "hessian inside": lambda f: jax.vmap(jax.hessian(total(f))),
    "pulled back in jit": lambda f: lambda *xs: jax.jit(jax.vjp(total(jax.vmap(f)), *xs)[1])(1.0),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_agree_with_plain_jax(name):
    given = SAMPLES[:2, :3], SAMPLES[2:, :3]
    found = TRANSFORMATIONS[name](staged(formula))(*given)
    expected = jax.jit(TRANSFORMATIONS[name](formula))(*given)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, strict=True), found, expected)


def test_keys_and_weak_types_reach_each_member():
    def draw(key, scale):
        return scale * jax.random.normal(key, (), np.float32), jax.random.fold_in(key, 1)

    given = jax.random.split(jax.random.key(0), 3), jnp.full(3, 2.0)
    (found, keys), (expected, others) = (jax.vmap(f)(*given) for f in (staged(draw), draw))
    np.testing.assert_allclose(found, expected, 1e-6, strict=True)
    assert np.all(keys == others)


def test_members_that_exchange_values_stay_together():
    share = staged(lambda x: x / lax.psum(x, "rows"))
    np.testing.assert_allclose(jax.vmap(share, axis_name="rows")(np.array([1.0, 3])), [0.25, 0.75])


@pytest.mark.parametrize(("size", "is_at_once"), [(500, False), (100_000, True)])
def test_a_batch_is_compiled_once_when_that_pays(size, is_at_once, compilations):
    wave, x, counts = jax.vmap(staged(lambda x: jnp.sin(x) + 1)), np.arange(size) / size, []
    for _ in range(40):
        np.testing.assert_allclose(wave(x), np.sin(x) + 1)
        counts.append(len(compilations))
    assert (counts[0], counts[-1]) == (is_at_once, 1)


def test_a_time_limit_counts_for_the_whole_batch():
    shapes = []

    def stamp(x):
        shapes.append(x.shape)
        return clock._milliseconds(x)

    now = staged(lambda x: jax.pure_callback(stamp, x, x, vmap_method="broadcast_all"))
    assert len(set(np.asarray(jax.vmap(now)(np.arange(3, dtype=np.int32))))) == 1
    assert shapes == [(3,)]


def test_a_condition_is_known_for_a_batch_but_not_inside_jit():
    seen = []
    for flags in ([False, False], [False, True]):
        jax.vmap(lambda flag: seen.append(holds_anywhere(flag)))(np.array(flags))
    jax.eval_shape(jax.vmap(lambda flag: seen.append(holds_anywhere(flag))), np.array([False]))
    assert seen == [False, True, None]
