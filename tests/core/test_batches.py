"""Reductions over the members of a batch."""

import jax
import jax.numpy as jnp
import pytest

from nsjax.core.batches import any_member, batch_maximum


@pytest.mark.parametrize("flags", [[], [False, False], [False, True]])
def test_any_member_is_one_answer_for_the_whole_batch(flags):
    assert jax.vmap(any_member, out_axes=None)(jnp.array(flags, bool)) == any(flags)


def test_the_maximum_passes_over_nan():
    assert jax.vmap(batch_maximum, out_axes=None)(jnp.array([-3.0, jnp.nan, -2.0])) == -2
