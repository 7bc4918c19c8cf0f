"""Functions that differ only in a custom derivative rule must not share compiled code."""

import functools

import jax
import jax.numpy as jnp
import pytest

import nsjax


def by_defjvps(factor, body=lambda x: x):
    rule = jax.custom_jvp(body)
    rule.defjvps(lambda tangent, _, x: factor * tangent)
    return rule


def by_jvp_of_another_function(factor):
    rule = jax.custom_jvp(jnp.sin)
    rule.defjvp(functools.partial(jax.jvp, lambda x: factor * x))
    return rule


def by_custom_gradient(factor):
    return jax.custom_gradient(lambda x: (x, lambda cotangent: factor * cotangent))


@pytest.mark.parametrize(
    "make",
    [
        by_defjvps,
        functools.partial(by_defjvps, body=jnp.sin),
        by_jvp_of_another_function,
        by_custom_gradient,
    ],
)
def test_a_rule_that_jax_wraps_keeps_its_closed_over_factor(make):
    for factor in (2.0, 3.0, 5.0):
        assert nsjax.grad(make(factor))(1.0) == factor
