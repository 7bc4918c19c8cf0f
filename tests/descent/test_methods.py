"""Each method on problems with known answers, without the Newton finish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy.optimize import linprog

import nsjax
from nsjax import Bundle, QuasiNewton, SmearedGradient, Status, problems
from nsjax.runtime.staging import Policy, compiling

PLANAR = [p for p in problems.SMALL if len(p.x0) == 2] + [
    problems.Problem(
        "valley", lambda x: jnp.abs(x[0] - 1) + 10 * jnp.abs(x[1] - x[0] ** 2), [-1, 1], 0, False
    ),
    problems.Problem("steep quartic", lambda x: 1e12 * jnp.sum((x - 1) ** 4), [0, 0], 0, True),
    problems.ZHANG_TIAN[2][0],
]
TROUBLE = {
    "linear": (lambda x: x[0] + jnp.abs(x[1]), Status.UNBOUNDED),
    "valley": (lambda x: 2 * jnp.abs(x[1] - x[0]) - x[0], Status.UNBOUNDED),
    "concave": (lambda x: -jnp.exp(x[0]), Status.UNBOUNDED),
    "NaN start": (lambda x: jnp.log(x[0] - 5), Status.NON_FINITE),
    "NaN wall": (lambda x: jnp.where(x[0] > 3, jnp.nan, -x[0]), Status.NON_FINITE),
    "NaN beyond the minimum": (lambda x: 20 * x[0] - jnp.log(x[0]), Status.SUCCESS),
}
FUNCTIONS = [p.fun for p in PLANAR] + [fun for fun, _ in TROUBLE.values()]
DEFAULTS = [QuasiNewton(), Bundle(), SmearedGradient()]


def planar(x, index, rotation, shift, scale):
    """All the planar functions in one, so that each method is compiled once."""
    return scale * jax.lax.switch(index, FUNCTIONS, rotation @ (x - shift))


def solve_planar(method, index, x0, angle=0.0, shift=(0, 0), scale=1.0):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    args = (np.array(index), rotation, np.array(shift, float), scale)
    start = rotation.T @ np.array(x0, float) + shift
    return nsjax.minimize(planar, start, args, method, history=40, polish=False)


def name(value):
    return value.name if isinstance(value, problems.Problem) else None


@pytest.mark.parametrize("method", DEFAULTS, ids=lambda method: type(method).__name__)
@pytest.mark.long
class TestPlanar:
    @pytest.fixture(autouse=True)
    def _compiled_once_for_all(self):
        with compiling(Policy.ALWAYS):
            yield

    @pytest.mark.parametrize("problem", PLANAR, ids=name)
    def test_reaches_the_minimum(self, method, problem):
        solution = solve_planar(method, PLANAR.index(problem), problem.x0)
        assert solution.success
        assert problem.gap(solution.value) < (1e-8 if method == QuasiNewton() else 1e-6)
        assert solution.value == pytest.approx(
            float(problem.fun(np.asarray(solution.x))), abs=1e-13
        )

    @given(
        problem=st.sampled_from([p for p in PLANAR[:10] if p.convex]),
        angle=st.floats(0, 7),
        shift=st.tuples(st.floats(-50, 50), st.floats(-50, 50)),
        start=st.tuples(st.floats(-3, 3), st.floats(-3, 3)),
        exponent=st.integers(-12, 6),
    )
    @example(
        problem=next(p for p in PLANAR if p.name == "CB2"),
        angle=3.6905656301019407,
        shift=(42.26056802181115, -49.441150258721734),
        start=(1.6500153846118426, 0.729183440045543),
        exponent=-8,
    )
    def test_is_indifferent_to_position_and_scale(
        self, method, problem, angle, shift, start, exponent
    ):
        assume(not 0 < max(map(abs, start)) < 1e-150)  # see the test of a norm that underflows
        scale = 10.0**exponent
        solution = solve_planar(method, PLANAR.index(problem), start, angle, shift, scale)
        assert solution.success
        assert problem.gap(solution.value / scale) < (1e-4 if method == DEFAULTS[2] else 1e-6)

    @pytest.mark.parametrize("case", TROUBLE)
    def test_names_the_trouble_and_keeps_the_best_point(self, method, case):
        fun, expected = TROUBLE[case]
        solution = solve_planar(method, FUNCTIONS.index(fun), [0.5, 1])
        assert Status(int(solution.status)) == expected
        assert solution.success == (expected == Status.SUCCESS)
        if case == "NaN start":
            np.testing.assert_array_equal(solution.x, [0.5, 1])
        else:
            assert -np.inf < solution.value < fun(np.array([0.5, 1]))
        if case == "NaN wall":
            assert solution.x[0] == pytest.approx(3, abs=1e-6)

    def test_a_start_at_the_minimum_stays_there(self, method):
        for index, x in [(0, [1, 1]), (3, [1, 1]), (4, [0, -3])]:
            solution = solve_planar(method, index, x)
            assert solution.success
            np.testing.assert_allclose(solution.x, x, atol=1e-12)

    def test_history_descends_from_the_start(self, method):
        solution = solve_planar(method, 2, [1, -0.1])
        rows = min(int(solution.num_steps) + 1, 40)
        history = jax.tree.map(np.asarray, solution.history)
        np.testing.assert_array_equal(history.x[0], [1, -0.1])
        np.testing.assert_array_equal(history.x[rows - 1], solution.x)
        assert np.all(np.diff(history.value[:rows]) <= 1e-14)
        assert np.all(np.isnan(history.value[rows:]))


def regression(beta, design, response, minimax):
    residuals = jnp.abs(design @ beta - response)
    return jnp.where(minimax, residuals.max(), residuals.sum())


def fit(method, design, response, minimax):
    args = (design, response, np.array(minimax))
    return nsjax.minimize(regression, np.zeros(4), args, method, polish=False)


@pytest.mark.parametrize(
    "method",
    [
        QuasiNewton(),
        Bundle(),
        Bundle(metric="variable", alpha="convex"),
        Bundle(alpha="gradient"),
    ],
    ids=["QuasiNewton", "Bundle", "variable-convex", "gradient"],
)
def test_stack_loss(method):
    l1, minimax = (fit(method, *problems.stack_loss(), kind) for kind in (False, True))
    assert l1.success and minimax.success
    assert l1.value == pytest.approx(42.0811594203, abs=1e-8)
    assert minimax.value == pytest.approx(4.7436206066, abs=1e-8)
    np.testing.assert_allclose(l1.x, [-39.689855, 0.831884, 0.573913, -0.060870], atol=2e-6)


@pytest.mark.parametrize("method", [QuasiNewton(), Bundle()], ids=["QuasiNewton", "Bundle"])
@given(seed=st.integers(0, 10**6))
def test_raw_columns_match_linear_programming(method, seed):
    rng = np.random.default_rng(seed)
    plain = rng.normal(size=(21, 4))
    response = plain @ rng.normal(size=4) + rng.standard_cauchy(21)
    dual = linprog(-response, A_eq=plain.T, b_eq=np.zeros(4), bounds=(-1, 1))
    solution = fit(method, plain * [1e-2, 1, 1e2, 1e4], response, False)
    assert solution.success
    assert solution.value == pytest.approx(-dual.fun, rel=1e-8)


def test_a_small_bundle_aggregates():
    problem = problems.get("Maxquad")
    method = Bundle(bundle_size=4)
    solution = nsjax.minimize(problem.fun, problem.x0, method=method, tol=1e-6, polish=False)
    assert problem.gap(solution.value) < 1e-5


@pytest.mark.parametrize("problem", [problems.get("Gill"), problems.get("ShellDual")], ids=name)
def test_curved_kinks_on_which_bfgs_crawls(problem):
    assert (
        problem.gap(
            nsjax.minimize(problem.fun, problem.x0, method=QuasiNewton(), polish=False).value
        )
        < 1e-8
    )


def test_limited_memory_needs_no_matrix():
    problem = problems.large(30_000)[4]
    solution = nsjax.minimize(problem.fun, problem.x0, method=QuasiNewton())
    assert solution.success and problem.gap(solution.value) < 1e-8


@pytest.mark.parametrize("method", [QuasiNewton(memory="dense"), Bundle(metric="variable")])
def test_a_dense_metric_that_cannot_be_held_is_refused(method):
    with pytest.raises(ValueError, match="dense metric for 100000 variables needs 80 GB"):
        nsjax.minimize(jnp.sum, np.zeros(100_000), method=method)


@pytest.mark.parametrize(("problem", "published", "steps"), problems.ZHANG_TIAN, ids=name)
def test_smeared_gradient_beats_the_paper(problem, published, steps):
    method = SmearedGradient()
    if len(problem.x0) == 2:
        solution = solve_planar(method, PLANAR.index(problem), problem.x0)
    else:
        solution = nsjax.minimize(problem.fun, problem.x0, method=method, history=40, polish=False)
    assert np.nanmin(solution.history.value[: steps + 1]) < published
    assert solution.success and solution.value - problem.fstar < 1e-6
    assert np.linalg.norm(solution.info["shortest_vector"]) < 1e-6
    assert solution.info["radius"] < 1e-6


def test_smeared_gradient_as_printed():
    problem, published, _ = problems.ZHANG_TIAN[2]
    method = SmearedGradient(search="grid", reset_radius=True)
    solution = nsjax.minimize(problem.fun, problem.x0, method=method, polish=False)
    assert solution.success and solution.value < published


@pytest.mark.xfail(strict=True, reason="the squares underflow, so the norm has no finite slope")
def test_a_start_at_which_a_norm_underflows():
    wolfe = next(problem for problem in PLANAR if problem.name == "Wolfe")
    assert nsjax.minimize(wolfe.fun, [2.6e-238, 0.0], method=nsjax.QuasiNewton()).success
