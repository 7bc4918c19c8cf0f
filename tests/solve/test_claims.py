"""What the descent methods claim on random polyhedral problems, against HiGHS."""

import jax
import numpy as np
import pytest

from benchmarks import polyhedra
from benchmarks.polyhedra import SIZE, Case, Data
from nsjax import Bundle, CurveSearch, InteriorPoint, QuasiNewton, SmearedGradient, Status, minimize
from nsjax.interior import interior_point


def boxed(cost, x0, upper, minimiser, fit=(0, 0, 0, 0), plane=(0, 0, 0, 0), offset=0):
    """A problem in the generator's form, with at most one kink and one equality."""

    def padded(row, count):
        return np.vstack([row, np.zeros((count - 1, SIZE))])

    kinks = padded(fit, 6), np.zeros(6), np.zeros((3, SIZE)), np.zeros(3)
    rows = np.zeros((4, SIZE)), np.ones(4), padded(plane, 2), np.array([offset, 0.0])
    data = Data(np.array(cost, float), *kinks, *rows, np.zeros(SIZE), np.full(SIZE, upper))
    status = Status.UNBOUNDED if minimiser is None else Status.SUCCESS
    return Case(data, np.array(x0, float), status, np.array(minimiser or x0), "vertex", "plain")


# Clipping x to the box makes each of these stationary at a point that is no minimiser.
ALONG_A_KINK = boxed([-1, 0, 0, 0], [0, 0, 0, 0], 10.0, [10, 10, 0, 0], fit=[2, -2, 0, 0])
PLANE = {"plane": [1, 1, -1, 0], "offset": -2}
TRAPS = {
    "free": [],
    "bounds": [ALONG_A_KINK],
    "all": [
        ALONG_A_KINK,
        boxed([1, 0, -1, 0], [0, 0, 2, 0], 10.0, [0, 8, 10, 0], **PLANE),
        boxed([1, 0, -1, 0], [1, 1, 1, 0], np.inf, None, **PLANE),
    ],
}
# The method, the family, the dtype, the finish, the problems, and the share that must be right.
RUNS = [
    (QuasiNewton(), "all", "float64", True, 400, 0.99),
    (QuasiNewton(), "all", "float32", False, 400, 0.95),
    (QuasiNewton(), "free", "float32", True, 300, 0.9),
    (Bundle(), "all", "float64", False, 400, 0.99),
    (Bundle(), "all", "float32", True, 400, 0.95),
    (SmearedGradient(), "all", "float64", False, 60, 0.9),
    (SmearedGradient(), "bounds", "float32", True, 60, 0.85),
    (CurveSearch(), "all", "float64", False, 30, 0.8),
    (CurveSearch(), "free", "float32", True, 80, 0.7),
]


def is_resolvable(case, dtype):
    """Whether the columns are so far from parallel that rounded gradients tell them apart."""
    data = case.data
    rows = np.vstack([data.cost, data.fit, data.pieces, data.normals, data.planes])
    rows = rows[:, rows.any(axis=0)]
    angles = np.linalg.svd(rows / np.abs(rows).max(axis=0), compute_uv=False)
    return not np.any((angles > 1e-13) & (angles < 1000 * np.finfo(dtype).eps))


class TooFewRight(AssertionError):
    pass


def case_of(run):
    name = f"{type(run[0]).__name__}-{run[1]}-{run[2]}-{run[3]}"
    reason = "in float32 the judge refuses nearly parallel columns, also where the point is right"
    refuses = pytest.mark.xfail(name in REFUSING, reason=reason, raises=TooFewRight, strict=True)
    return pytest.param(*run, id=name, marks=refuses)


REFUSING = (
    "QuasiNewton-all-float32-False",
    "QuasiNewton-free-float32-True",
    "Bundle-all-float32-True",
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "family", "dtype", "polish", "count", "share"), list(map(case_of, RUNS))
)
def test_no_claim_is_wrong(method, family, dtype, polish, count, share):
    cases = TRAPS[family] + [polyhedra.draw(family, seed) for seed in range(count)]
    with jax.enable_x64(dtype == "float64"):
        found = polyhedra.solver(family, method, polish)(*polyhedra.stacked(cases, dtype))
    found = jax.device_get(found)
    verdicts = [
        polyhedra.verdict(*member, dtype)
        for member in zip(cases, found.status, found.x, strict=True)
    ]
    wrong = {i: verdict for i, verdict in enumerate(verdicts) if verdict in polyhedra.WRONG}
    assert not {i: verdict for i, verdict in wrong.items() if is_resolvable(cases[i], dtype)}
    assert len(wrong) <= 0.01 * count + 1
    assert set(verdicts[: len(TRAPS[family])]) <= {"right"}
    assert np.isfinite(found.value[found.success]).all()
    if verdicts.count("right") < share * len(cases):
        raise TooFewRight(f"{verdicts.count('right')} of {len(cases)}")


def test_the_generator_covers_every_kind():
    cases = [polyhedra.draw("all", seed) for seed in range(400)]
    statuses = {Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED}
    for units in polyhedra.UNITS:
        assert {case.status for case in cases if case.units == units} == statuses
        assert {case.start for case in cases if case.units == units} == set(polyhedra.STARTS)


# In float32 each of these was once claimed wrongly: by a slope below the tolerance, by a point so
# large that rounding hid a violation, or by the descent method that took over.
SHIFTED = {
    "inequalities": (486, 1180, 1349, 2496),
    "equalities": (2039, 3781),
    "all": (1153, 1571, 1671),
}


@pytest.mark.parametrize("family", SHIFTED)
def test_the_default_makes_no_wrong_claim_on_a_shifted_column(family, float32):
    parts = polyhedra.FAMILIES[family]
    for case in (polyhedra.draw(family, seed) for seed in SHIFTED[family]):
        x0, data = jax.tree.map(np.float32, (case.x0, case.data))
        found = minimize(
            polyhedra.objective,
            x0,
            (data,),
            constraints=polyhedra.inequalities if "i" in parts else (),
            equalities=polyhedra.equalities if "e" in parts else (),
            bounds=(data.lower, data.upper),
        )
        assert polyhedra.verdict(case, found.status, found.x, "float32") not in polyhedra.WRONG


def test_multipliers_that_cancel_prove_nothing(monkeypatch):
    """An equality is written as two inequalities, and the test is handed huge multipliers."""
    propose = interior_point.candidate_of

    def inflated(found):
        huge = 1e15 * (np.arange(len(found.multipliers)) < 2)
        return found._replace(multipliers=found.multipliers + huge, typical=found.typical + 1e15)

    def propose_inflated(problem, tol, outcome, may_settle):
        changed = outcome._replace(best=inflated(outcome.best), landed=inflated(outcome.landed))
        return propose(problem, tol, changed, may_settle)

    def solve(size):
        rows = [lambda x: x.sum() - 1, lambda x: 1 - x.sum()]
        return minimize(lambda x: x @ x, np.zeros(size), (), InteriorPoint(), rows)

    assert solve(5).value == pytest.approx(1 / 5)
    monkeypatch.setattr(interior_point, "candidate_of", propose_inflated)
    assert solve(7).status == Status.ROUNDING


def test_a_ray_is_reported_though_the_interior_point_has_run_further_along_it():
    case = polyhedra.draw("free", 752)
    assert minimize(polyhedra.objective, case.x0, (case.data,)).status == Status.UNBOUNDED
