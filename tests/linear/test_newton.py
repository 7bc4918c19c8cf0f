"""Every ordering solves the same system as NumPy does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from nsjax.linear import newton
from nsjax.linear.ordering import condensed_orderings
from nsjax.linear.sparse import sparse_ordering
from nsjax.structure.dependence import Dependence
from nsjax.structure.lifted import Rows
from nsjax.structure.sparsity import Sparsity

SIZE = 200


@functools.cache
def structure(is_sparse, bandwidth, wide, dense):
    """The masks of a shuffled Jacobian and Hessian, and the compiled solve."""
    offsets = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
    rows = np.vstack([(offsets >= 0) & (offsets <= bandwidth), np.ones((wide, SIZE), bool)])
    curved = abs(offsets) <= bandwidth
    rows[:, :dense] = curved[:, :dense] = curved[:dense] = True
    shuffle = np.random.default_rng(0).permutation(SIZE)
    rows, curved = rows[:, shuffle], curved[np.ix_(shuffle, shuffle)]
    pattern = Dependence(np.arange(len(rows)), sparse.csr_array(rows))
    kinds = Rows(len(rows), 0, 0, 0, 0, 0, (), ())
    sparsity = Sparsity(pattern, sparse.csr_array(curved))
    ordering = min(condensed_orderings(*sparsity, kinds), key=lambda ordering: ordering.work)
    if is_sparse:
        ordering = sparse_ordering(sparsity, pattern, kinds, ordering, np.inf)

    @jax.jit
    def solve(hessian, jacobian, stiffness, compliance, force, gaps):
        system = newton.System(
            ordering.hessian(lambda v: hessian @ v, force, SIZE),
            ordering.jacobian(lambda v: jacobian @ v, force, SIZE),
            stiffness,
            compliance,
            jnp.array(1e-8),
        )
        factors = newton.factorise(system, jnp.zeros(()), jnp.zeros(()))
        step, change, _ = newton.solve(system, factors, force[ordering.order], gaps, 10, 1e-14)
        return step[ordering.places], change, factors.shift

    return rows, curved, ordering, solve


@pytest.mark.parametrize("shape", [(0, 3, 0), (2, 0, 0), (1, 2, 2), (SIZE, 0, 0)], ids=str)
@pytest.mark.parametrize("is_sparse", [False, True])
@given(seed=st.integers(0, 10**6), convex=st.booleans())
def test_against_numpy(is_sparse, shape, seed, convex):
    rows, curved, ordering, solve = structure(is_sparse, *shape)
    if shape[0] < SIZE and not is_sparse:
        assert (ordering.bandwidth, len(ordering.wide), ordering.dense) == shape
    rng = np.random.default_rng(seed)
    jacobian, hessian = rows * rng.normal(size=rows.shape), curved * rng.normal(size=curved.shape)
    hessian = hessian + hessian.T
    hessian += (0.1 - np.linalg.eigvalsh(hessian)[0] if convex else -1) * np.eye(SIZE)
    kind = rng.choice(3, len(rows), p=[0.1, 0.3, 0.6])  # equalities, fixed multipliers, the rest
    stiffness, compliance = 1.0 * (kind != 1), (kind != 0) * 10 ** rng.uniform(-3, 3, len(rows))
    force, gaps = rng.normal(size=SIZE), rng.normal(size=len(rows))
    step, change, shift = map(
        np.asarray, solve(hessian, jacobian, stiffness, compliance, force, gaps)
    )

    assert (shift == 0) == convex
    upper = [hessian + shift * np.eye(SIZE), jacobian.T]
    matrix = np.block([upper, [stiffness[:, None] * jacobian, -np.diag(compliance)]])
    found = np.append(step, change)
    assert np.all(
        abs(matrix @ found - np.append(force, gaps)) <= 1e-7 * (1 + abs(matrix) @ abs(found))
    )
