import jax
import numpy as np
import pytest

from nsjax import problems

# Values at the customary starts, from a separate transcription of the formulas.
START_VALUES = {
    "Rosenbrock": 24.2,
    "Crescent": 4.25,
    "CB2": 5.41,
    "CB3": 20.0,
    "DEM": 6.0,
    "QL": 56.0,
    "LQ": 1.0,
    "Mifflin1": -0.8,
    "Mifflin2": 4.75,
    "Wolfe": 60.207972894,
    "RosenSuzuki": 0.0,
    "Shor": 80.0,
    "Colville1": 20.0,
    "HS78": 72.75,
    "ElAttar": 24.25441596,
    "Maxquad": 5337.0664293,
    "Gill": 189.02251757,
    "Steiner2": 25.732703447,
    "Maxq": 400.0,
    "Maxl": 20.0,
    "Goffin": 1225.0,
    "MXHILB": 4.4992053383,
    "L1HILB": 68.817217931,
    "ShellDual": 2400.0105255,
}


def test_start_values():
    assert [p.name for p in problems.SMALL] == list(START_VALUES)
    values = jax.jit(lambda starts: [p.fun(x) for p, x in zip(problems.SMALL, starts, strict=True)])
    found = values([p.x0 for p in problems.SMALL])
    np.testing.assert_allclose(found, list(START_VALUES.values()), rtol=1e-9)


def test_scalable_minima_in_closed_form():
    where = {"ChainedLQ": 0.5**0.5, "ChainedCB3I": 1.0, "ChainedCB3II": 1.0}
    for problem in problems.large(7):
        if problem.name == "ChainedMifflin2":
            assert problem.gap(0.0) == np.inf  # not tabulated for this size
        else:
            x = np.full(7, where.get(problem.name, 0.0))
            assert problem.gap(jax.jit(problem.fun)(x)) < 1e-14


def test_stack_loss_table():
    design, response = problems.stack_loss()
    assert design.shape == (21, 4) and response.sum() == 368
    least_squares = np.linalg.lstsq(design, response)[0]
    np.testing.assert_allclose(least_squares, [-39.9197, 0.7156, 1.2953, -0.1521], atol=1e-4)


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="Rosenbrock"):
        problems.get("rosen")
