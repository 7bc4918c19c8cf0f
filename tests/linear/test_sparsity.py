"""The pattern read from a program is that of its derivatives at a generic point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR

from nsjax.calculus.program import trace
from nsjax.structure.model import trace_model
from nsjax.structure.sparsity import analyse

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(5, 6)) * (RNG.random((5, 6)) < 0.3)
COO, CSR = BCOO.fromdense(MATRIX, nse=20), BCSR.fromdense(MATRIX)
TO, FROM = np.array([0, 3, 3, 1, 9, -1]), np.array([11, 2, 2, 5, -3, 0])

MAPS = {
    "BCOO times a vector": lambda x: COO @ x[:6],
    "a vector times BCOO": lambda x: x[:5] @ COO,
    "BCOO times a matrix": lambda x: COO @ x.reshape(6, 2),
    "a matrix times BCOO": lambda x: x[:10].reshape(2, 5) @ COO,
    "transposed BCOO": lambda x: COO.T @ x[:10].reshape(5, 2),
    "BCSR times a vector": lambda x: CSR @ x[6:],
    "BCSR times a matrix": lambda x: CSR @ x.reshape(6, 2),
    "BCOO of variables": lambda x: BCOO((x[:3], COO.indices[:3]), shape=(5, 6)) @ x[6:],
    "segment sum": lambda x: jax.ops.segment_sum(x[FROM], TO, 4),
    "rows of a segment sum": lambda x: jax.ops.segment_sum(x.reshape(6, 2), TO, 4),
    "scatter into columns": lambda x: jnp.zeros((2, 4)).at[:, TO].subtract(x.reshape(2, 6)),
    "clipped scatter": lambda x: x[:4].at[TO].add(x[6:], mode="clip"),
    "filled gather": lambda x: x[:4].at[TO].get(mode="fill", fill_value=0),
    "gather of columns": lambda x: x.reshape(3, 4)[:, TO[:4]],
    "overwriting": lambda x: x[:4].at[TO[:2]].set(x[6:8]),
    "bfloat16": lambda x: jnp.diff(x.astype(jnp.bfloat16)).astype(x.dtype),
    "a guard": lambda x: jnp.where(x[::-1] > -9, x, 0) + jax.lax.stop_gradient(x.sum()),
}


def read(fun, x):
    program = trace_model(jnp.sum, x, (), [fun]).constraints
    return analyse(trace(lambda x: (x[0], program(x)), x), x)[1]()


@pytest.mark.parametrize("name", MAPS)
def test_the_rows(name):
    x = jnp.asarray(RNG.normal(size=12))
    labels, sets = read(MAPS[name], x).rows
    expected = jax.jit(jax.jacfwd(lambda x: MAPS[name](x).ravel()))(x) != 0
    np.testing.assert_array_equal(sets[labels].toarray(), expected)


def test_the_hessian():
    def fun(x):
        return x[:5] @ (COO @ x[6:]) + jnp.exp(x[FROM] + x[TO]).sum() + x[4] * x[7]

    x = jnp.asarray(RNG.normal(size=12))
    np.testing.assert_array_equal(read(fun, x).hessian.toarray(), jax.jit(jax.hessian(fun))(x) != 0)
