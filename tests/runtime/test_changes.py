"""A call outside `jit` sees data, globals and objects as they are at that moment."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsjax
from nsjax.calculus.capture import capture
from nsjax.runtime.staging import Policy, compiling

BOTH_PRECISIONS = pytest.mark.parametrize("double", [False, True])
WEIGHT = 1.0


def weighted(x):
    return WEIGHT * abs(x)


def aligned(values, offset):
    """An array at a given distance from a multiple of 64 bytes, where XLA would share it."""
    memory = np.zeros(len(values) + 16)
    start = (offset - memory.ctypes.data) % 64 // 8
    memory[start : start + len(values)] = values
    return memory[start : start + len(values)]


def shrunk(target, weight):
    return target - np.clip(target, -weight, weight)


@BOTH_PRECISIONS
@pytest.mark.parametrize("offsets", [(0, 0), (0, 8), (8, 0)])
def test_arrays_that_change_in_place(double, offsets):
    a, b = aligned([3, -2], offsets[0]), aligned([1, 1], offsets[1])

    def fun(x):
        return (b * abs(x)).sum() + ((x - a) ** 2).sum() / 2

    with jax.enable_x64(double):
        np.testing.assert_allclose(nsjax.minimize(fun, np.zeros(2)).x, [2, -1], rtol=1e-6)
        a *= 10
        b *= 5
        np.testing.assert_allclose(nsjax.minimize(fun, np.zeros(2)).x, [25, -15], rtol=1e-6)


@pytest.mark.parametrize("policy", [Policy.NEVER, Policy.ALWAYS])
def test_a_copy_that_the_users_own_jit_keeps_is_not_used(policy, float32):
    weights = np.array([1.0, 2.0])

    def fun(y):
        return (weights * abs(y)).sum()

    def with_args(y, weights):
        return (weights * abs(y)).sum()

    jax.jit(fun)(np.zeros(2))
    with compiling(policy):
        for scale in (2, 4):
            weights *= 2
            expected = [10 - scale, 10 - 2 * scale]
            np.testing.assert_allclose(nsjax.prox(with_args, [10, 10], (weights,)), expected)
            np.testing.assert_allclose(nsjax.prox(fun, [10, 10]), expected)
            np.testing.assert_allclose(nsjax.grad(fun)(np.ones(2)), weights)


@BOTH_PRECISIONS
def test_a_mask_and_indices_that_are_refilled(double):
    data, mask, rows = np.array([1.0, 5.0, 9.0]), np.zeros(3, bool), np.zeros(1, np.int32)

    def fun(t):
        return jnp.where(mask, abs(t - data), 0).sum() + abs(t - data)[rows].sum()

    with jax.enable_x64(double):
        for fold in (0, 2, 0):
            mask[:], rows[:] = np.arange(3) == fold, fold
            assert nsjax.minimize_scalar(fun, (0, 10)).x == pytest.approx(data[fold], 1e-5)


def test_a_program_keeps_the_indices_that_it_was_made_with():
    rows = np.array([0], np.int32)
    program = capture(lambda x: x[rows], np.zeros(2))
    rows[:] = 1
    assert program(np.array([3.0, 4.0])) == 3


@BOTH_PRECISIONS
def test_data_in_a_custom_rule(double):
    slopes, rule = np.ones(2), jax.custom_jvp(lambda x: jax.lax.stop_gradient(x))
    rule.defjvp(lambda x, t: (x[0], slopes * t[0]))
    with jax.enable_x64(double):
        for slopes[:] in (2, 3):
            found = nsjax.one_sided_derivatives(lambda t: rule(t * np.ones(2)).sum(), 1.0)
            assert found[1] == slopes.sum()


def test_a_setting_that_changes_random_numbers():
    def fun(t):
        return abs(t - jax.random.uniform(jax.random.key(0), (3,))[1])

    found = []
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            found.append(float(nsjax.minimize_scalar(fun, (0, 1)).x))
            assert fun(found[-1]) < 1e-7
    assert abs(found[0] - found[1]) > 1e-3


def test_a_callback_that_is_made_in_each_call_keeps_its_program():
    def family(factor, log):
        def fun(x):
            jax.debug.callback(lambda x: log.append(x), x)
            return jax.pure_callback(lambda x: factor * x, x, x)

        return capture(fun, 1.0).code

    log = []
    assert family(2, log) == family(2, log)
    assert len({family(2, log), family(3, log), family(2, [])}) == 3


class World:
    """One weight and one target, each of which a function can reach in many ways."""

    def __init__(self):
        self.module, self.target = types.ModuleType("elsewhere"), np.zeros(2)
        self.table = {"target": [self.target]}
        exec("def penalty(x): return WEIGHT * abs(x)", vars(self.module))
        self.weight, self.weights = 1.0, np.ones(2)
        in_list, mapped = [weighted], jax.vmap(weighted)
        penalties = [
            functools.partial(weighted),
            mapped,
            lambda x: in_list[0](x),
            lambda x: self.module.penalty(x),
            lambda x: self.weights * abs(x),
            self.penalty,
        ]
        self.functions = [
            self._objective(penalty, target)
            for penalty in penalties
            for target in (lambda: self.target, lambda: self.table["target"][0])
        ]

    @staticmethod
    def _objective(penalty, target):
        return lambda x: penalty(x).sum() + ((x - target()) ** 2).sum() / 2

    def penalty(self, x):
        return self.weight * abs(x)

    def change(self, weight, target, in_place):
        global WEIGHT
        WEIGHT = self.module.WEIGHT = self.weight = weight
        if in_place:
            self.weights[:], self.target[:] = weight, target
        else:
            self.weights, self.target = np.full(2, weight), np.array(target)
            self.table["target"][0] = self.target


NUMBERS = st.integers(-40, 40).map(lambda k: k / 4)
CHANGES = st.tuples(NUMBERS.map(abs), st.tuples(NUMBERS, NUMBERS), st.booleans())


@BOTH_PRECISIONS
@settings(max_examples=12)
@given(st.integers(0, 11), st.lists(CHANGES, min_size=2, max_size=3))
def test_each_answer_is_that_of_a_fresh_function(double, way, changes):
    world = World()
    for weight, target, in_place in changes:
        world.change(weight, target, in_place)

        def fresh(x, weight=weight, target=target):
            return (weight * abs(x)).sum() + ((x - np.array(target)) ** 2).sum() / 2

        with jax.enable_x64(double):
            old, new = (nsjax.minimize(f, np.ones(2)) for f in (world.functions[way], fresh))
        np.testing.assert_allclose([*old.x, old.value], [*new.x, new.value], 1e-5, 1e-5)
        np.testing.assert_allclose(old.x, shrunk(np.array(target), weight), atol=1e-2)
