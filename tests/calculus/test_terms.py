"""Objectives written as Python loops."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nsjax
from nsjax.calculus.program import trace
from nsjax.calculus.tangents.survey import equations
from nsjax.calculus.terms import vectorised
from tests.calculus.quick import quick_jit

RANDOM = np.random.default_rng(0)
ROWS, TARGETS = RANDOM.normal(size=(300, 20)), RANDOM.normal(size=300)


def deviations(x, count):
    return sum(abs(ROWS[i] @ x - TARGETS[i]) for i in range(count))


def huber(x, count):
    total = 0.0
    for row, target in zip(ROWS[:count], TARGETS, strict=False):
        error = row @ x - float(target)
        total -= jnp.where(abs(error) < 1, error * error / 2, abs(error) - 0.5)
    return total


def chain(x, count):
    return sum(
        jnp.maximum(x[i % 20] ** 2, x[7 * i % 20]) + i * jax.nn.relu(x[0] - x[i % 19])
        for i in range(count)
    )


def farthest(x, count):
    distances = [jnp.linalg.norm(x[i % 3 : i % 3 + 2] - ROWS[i, :2]) for i in range(count)]
    return functools.reduce(jnp.maximum, distances) + jnp.median(jnp.array(distances[::-1]))


def partial_sums(x, count):
    total, kept = x[0], []
    for i in range(count):
        total = total + jnp.hypot(x[1], i) * jnp.exp(-(abs(i - x[2]) ** 1.5) / x[3] ** 2)
        kept += [total] if i == 17 else []
    return total * kept[0]


def rollout(x, count):
    position, speed, total, peak = x[0], x[1], 0.0, 0.0
    for i in range(count):
        position, speed = position + 0.1 * speed, jnp.tanh(speed) + 0.1 * x[i % 20]
        total += position**2 + 3 * speed**2 + jax.nn.relu(abs(speed) - 0.2)
        peak = jnp.maximum(abs(position - TARGETS[i]), peak)
    return total + peak


LOOPS = [deviations, huber, chain, farthest, partial_sums, rollout]


@pytest.mark.parametrize("fun", LOOPS)
def test_values_and_gradients_are_kept(fun):
    x, direction = np.random.default_rng(1).normal(size=(2, 20))
    value, gradient = quick_jit(nsjax.value_and_grad(lambda x: fun(x, 40)))(x)
    assert_allclose(value, fun(x, 40), rtol=1e-13)
    difference = (fun(x + 1e-6 * direction, 40) - fun(x - 1e-6 * direction, 40)) / 2e-6
    assert_allclose(gradient @ direction, difference, rtol=1e-6)


def test_the_kinks_of_a_recurrence_are_gathered():
    program = vectorised(trace(lambda x: rollout(x, 40), np.ones(20)))
    names = [eqn.primitive.name for eqn in equations(program.jaxpr)]
    assert names.count("tanh") == 40
    assert names.count("abs") == 3  # the sum in the first stage counts as the start of the total


def test_kinks_are_kept():
    def fun(x):
        kinks = (jax.nn.relu(x[i]) - jax.nn.relu(-x[i]) + jnp.hypot(x[i], x[i]) for i in range(20))
        return sum(kinks) + sum(jnp.sqrt(x[i] * x[i]) for i in range(20))

    assert len(vectorised(trace(fun, np.zeros(20))).jaxpr.eqns) < 40
    assert_allclose(quick_jit(nsjax.grad(fun))(np.zeros(20)), 2 + 2**0.5)


@pytest.mark.parametrize("fun", [deviations, huber, chain])
def test_the_gradient_of_a_long_loop_is_shorter_than_the_loop(fun):
    program = trace(lambda x: fun(x, 100), np.ones(20))
    derivative = jax.make_jaxpr(nsjax.value_and_grad(program))(np.ones(20))
    assert len(list(equations(derivative))) < 1.5 * len(list(equations(program.jaxpr)))
