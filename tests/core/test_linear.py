import jax
import numpy as np
import pytest

from nsjax.core.linear import cholesky, cholesky_solve, matmul


@pytest.mark.parametrize("size", [1, 7, 70])
def test_factors_agree_with_numpy(size):
    rng = np.random.default_rng(size)
    rows, vector = rng.normal(size=(size, size + 3)), rng.normal(size=size)
    matrix = jax.jit(matmul)(rows, rows.T)
    upper = jax.jit(cholesky)(matrix)
    np.testing.assert_allclose(upper.T, np.linalg.cholesky(rows @ rows.T), atol=1e-11)
    found = jax.jit(cholesky_solve)(upper, vector)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector), atol=1e-9)
    assert np.isnan(jax.jit(cholesky_solve)(jax.jit(cholesky)(-matrix), vector)).all()
