import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import nsjax
from nsjax import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_function_marks_kinks_iterates_and_bounds(ax):
    def fun(x):
        return jnp.abs(x * x - 2) - 1

    root = nsjax.nearest_root(fun, 0.0, history=True)
    assert plot.function(fun, (-2, 2), solution=root, bounding_lines=True, ax=ax) is ax
    np.testing.assert_allclose(drawn(ax, "kinks")[:, 0], [-(2**0.5), 2**0.5], atol=1e-4)
    np.testing.assert_allclose(drawn(ax, "result"), [[1, 0]], atol=1e-9)
    assert drawn(ax, "linear bounds")[0].tolist() == [0, 1]


def test_contour_and_convergence(ax):
    problem = nsjax.problems.get("DEM")
    solution = nsjax.minimize(problem.fun, problem.x0, history=True, polish=False)
    path = drawn(plot.contour(problem.fun, (-2, 2), (-4, 2), solution=solution, ax=ax), "iterates")
    np.testing.assert_allclose(path[[0, -1]], [[1, 1], [0, -3]], atol=1e-8)
    errors = drawn(plot.convergence({"DEM": solution}, -3, Figure().subplots()), "DEM")
    assert errors[0].tolist() == [1, 9] and errors[-1, 1] < 1e-8
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(nsjax.solve_prox(jnp.abs, 1.0))


def test_gradient_set_of_the_l1_norm_is_a_square(ax):
    plot.gradient_set(lambda x: jnp.abs(x).sum(), [0, 0], ax=ax)
    assert set(map(tuple, ax.patches[0].get_xy())) == {(1, 1), (1, -1), (-1, 1), (-1, -1)}


def test_envelope_of_abs_is_huber(ax):
    x, y = drawn(plot.envelope(jnp.abs, (-3, 3), ax=ax), "envelope, step 1").T
    np.testing.assert_allclose(y, np.where(np.abs(x) < 1, x**2 / 2, np.abs(x) - 0.5), atol=1e-12)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra `plot`"):
        plot.function(jnp.abs, (0, 1))
