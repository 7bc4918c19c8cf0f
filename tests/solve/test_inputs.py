import math

import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import Bundle, QuasiNewton, SmearedGradient, Status


def l1(x):
    return jnp.abs(x).sum()


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fun": jnp.abs}, ValueError, r"scalar.*shape \(2,\)"),
        ({"fun": lambda x: (l1(x), 1)}, TypeError, "scalar, not tuple"),
        ({"fun": lambda x: 1j * l1(x)}, TypeError, "complex"),
        ({"fun": lambda x: np.linalg.norm(x)}, TypeError, "jax.numpy"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
        ({"fun": lambda x: math.exp(x[0])}, TypeError, "math module"),
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": "start"}, TypeError, "x0 must hold real numbers"),
        ({"x0": [[1], [1, 2]]}, ValueError, "ragged"),
        ({"x0": np.ones(2, np.float16)}, TypeError, "float16"),
        ({"args": 3.0}, TypeError, "args must be a tuple"),
        ({"method": "bundle"}, TypeError, r"nsjax.Bundle\(\)"),
        ({"method": Bundle}, TypeError, r"nsjax.Bundle\(\)"),
        ({"bounds": (1, 0)}, ValueError, "crossed"),
        ({"bounds": ([0, 2], [1, 1])}, ValueError, "crossed"),
        ({"bounds": (np.zeros(3), None)}, ValueError, r"lower entry of bounds has shape \(3,\)"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "one pair"),
        ({"constraints": lambda x: x <= 1}, TypeError, "return a - b"),
        ({"constraints": {"type": "ineq"}}, TypeError, "not SciPy.s dicts"),
        ({"equalities": [3]}, TypeError, "equalities must be a function"),
        ({"bounds": [(0, 1), (2, 3)]}, ValueError, "as in SciPy"),
        ({"bounds": ((0, None), (0, None))}, ValueError, "as in SciPy"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_steps": 1.5}, ValueError, "max_steps"),
        ({"history": "all"}, ValueError, "history"),
    ],
)
def test_a_mistake_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        nsjax.minimize(**{"fun": l1, "x0": [1, 2], **changes})


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        (Bundle, "metric", "dense"),
        (Bundle, "alpha", 1),
        (Bundle, "bundle_size", 1),
        (Bundle, "sufficient_decrease", 0.9),
        (QuasiNewton, "memory", 0),
        (QuasiNewton, "curvature", 1.0),
        (SmearedGradient, "shrink", 2),
        (SmearedGradient, "search", "random"),
    ],
)
def test_a_bad_option_is_named(method, option, value):
    with pytest.raises(ValueError, match=option):
        method(**{option: value})


@pytest.mark.parametrize("x0", [3.3, 7, np.float64(-1), np.array(2)])
def test_scalar_starts(x0):
    solution = nsjax.minimize(distance_from_two, x0)
    assert solution.success and solution.x.shape == ()
    assert solution.x == pytest.approx(2, abs=1e-9)


def distance_from_two(x):
    return abs(x - 2)


def test_the_step_limit():
    problem = nsjax.problems.get("Rosenbrock")
    solution = nsjax.minimize(problem.fun, problem.x0, max_steps=3, history=True)
    assert solution.status == Status.MAX_STEPS and not solution.success
    assert solution.num_steps == 3 and solution.history.x.shape == (4, 2)
    assert solution.value < problem.fun(problem.x0)
    assert "max_steps" in solution.message
