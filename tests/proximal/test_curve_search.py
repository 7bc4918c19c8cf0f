import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsjax
from nsjax import CurveSearch, problems
from nsjax.proximal.curve_search import first_direction

pytestmark = pytest.mark.long


def test_fewer_steps_than_the_proximal_point_method():
    problem, steps = problems.get("Shor"), {}
    for directions in ("newton", "paper", "proximal"):
        method = CurveSearch(directions)
        solution = nsjax.minimize(problem.fun, problem.x0, method=method, polish=False)
        assert solution.success and problem.gap(solution.value) < 1e-8
        steps[directions] = solution.num_steps
    assert steps["newton"] < steps["proximal"] / 2


@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0.01, 0.99))
def test_lemma_6_4(seed, alpha, rho):
    gradient, *earlier = np.random.default_rng(seed).normal(size=(4, 5))
    s = jax.jit(first_direction)(
        gradient, np.array(earlier), np.ones(3, bool), np.array(alpha), rho
    )
    assert gradient @ s <= -(1 - rho) * gradient @ gradient + 1e-12


def test_too_many_variables():
    with pytest.raises(ValueError, match="QuasiNewton"):
        nsjax.minimize(jnp.sum, np.zeros(5000), method=CurveSearch())
