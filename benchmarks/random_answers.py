"""What a solution of a random program must agree with: cvxpy, its neighbours, and differences."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import nsjax
from benchmarks.random_programs import Case
from nsjax import Status
from nsjax.runtime.staging import staged
from nsjax.structure.model import Model

# A success may be this far above the least value, or outside the set, for each unit of size.
LEVELS = {"float64": 1e-6, "float32": 2e-3}
# The same for a program that rounds to bfloat16, which has three digits.
ROUNDED = 5e-2
# How far away the neighbours are, and the shares of that way at which the value must have fallen.
RADII, SHARES = np.array([1e-5, 1e-3, 1e-2, 1e-1]), np.array([1 / 256, 1 / 16, 1 / 4, 1])
# The step of a difference, and the error that it may have.
DIFFERENCES = {"float64": (1e-5, 1e-3), "float32": (1e-2, 5e-2)}


@staged
def _evaluate(programs: tuple[Any, ...], points: Any) -> list[Any]:
    return [program and jax.vmap(program)(points) for program in programs]


@functools.cache
def _directions(size: int) -> np.ndarray:
    """Single variables and pairs keep most ties, and the others break them all."""
    units, rng = np.eye(size), np.random.default_rng(0)
    pairs = [a + sign * b for a, b in itertools.combinations(units, 2) for sign in (-1, 1)]
    some = rng.integers(-1, 2, (20, size))
    return np.vstack([units, *pairs, np.ones(size), some, rng.normal(size=(20, size))])


class Answer:
    """The independent answer to one problem, whose terms and limits are the model's."""

    def __init__(self, case: Case, model: Model) -> None:
        self.case, self.programs = case, model[:3]
        self.level = ROUNDED if case.is_rounded else LEVELS[case.dtype]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the violation at each point."""
        case, away = self.case, points - self.case.centre
        values, constraints, equalities = _evaluate(self.programs, points.astype(case.dtype))
        parts = [np.zeros((len(points), 1))]
        parts += [] if constraints is None else [constraints]
        parts += [] if equalities is None else [np.abs(equalities)]
        parts += [case.bounds[0] - points, points - case.bounds[1]] if case.bounds else []
        squares = np.sum(away @ case.stiffness * away, 1)
        return np.asarray(values) + squares / 2, np.max(np.hstack(parts), 1)

    @functools.cached_property
    def least(self) -> float | None:
        """cvxpy's value, if the problem is convex and cvxpy is sure."""
        if not self.case.is_convex:
            return None
        problem = self.case.twin()
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        return problem.value if problem.status == cp.OPTIMAL else None

    def error(self, found: nsjax.Solution, tol: float = 0.0) -> str | None:
        """What is wrong with the claim of a solution."""
        status, y = Status(int(found.status)), np.asarray(found.x, float)
        if status is not Status.SUCCESS:
            is_false = self.case.is_convex and status in (Status.INFEASIBLE, Status.UNBOUNDED)
            return f"false {status.name}" if is_false else None
        paths, level = self.paths(y), max(self.level, 10 * tol)
        values, violations = self.at(np.vstack([y, paths.reshape(-1, len(y))]))
        value, violation = values[0], violations[0]
        allowed = level * (1 + abs(value) + self.case.centre @ self.case.centre)
        if not violation <= level * (1 + np.abs(y).max()):
            return f"a violation of {violation:.1e}"
        if not abs(value - float(found.value)) <= allowed:
            return f"the value {found.value}, where it is {value}"
        if self.least is not None and not abs(value - self.least) <= allowed:
            return f"{value}, not {self.least}"
        # A fall must begin at once and with a slope. So it is no saddle's, and crosses no ridge.
        falls = (value - values[1:]).reshape(paths.shape[:2])
        stays = violations[1:] <= violation + 4 * np.finfo(self.case.dtype).eps
        counts = np.all(stays.reshape(falls.shape) & (falls >= SHARES * falls[:, -1:] / 2), 1)
        fall = np.max(falls[counts, -1], initial=0)
        is_lower = fall > level * (1 + abs(value)) and not self.case.is_rounded
        return f"a neighbour is lower by {fall:.1e}" if is_lower else None

    def paths(self, y: np.ndarray) -> np.ndarray:
        """The points on the way to each neighbour, within the equalities and the bounds."""
        directions = np.vstack([_directions(len(y)), y, self.case.centre - y])
        if self.case.equalities:
            rows = np.asarray(_evaluate(self.programs, np.eye(len(y) + 1, len(y)))[2], float)
            normals = (rows[:-1] - rows[-1]).T
            directions = directions - directions @ np.linalg.pinv(normals) @ normals
        steps = np.vstack([radius * directions for radius in (*RADII, *-RADII)])
        return np.clip(y + SHARES[:, None] * steps[:, None], *(self.case.bounds or (None, np.inf)))


def compare_derivatives(
    solve: Callable[[Case], nsjax.Solution], case: Case, found: nsjax.Solution
) -> tuple[str, str | None]:
    """The kind of comparison and its error, for the slopes of x and the value along one line.

    Where the two sides differ, the solution has a kink or a jump, and there is nothing to compare.
    """

    def result(case: Case) -> Any:
        found = solve(case)
        return (found.x, found.value), found.success

    def difference(t: float) -> np.ndarray:
        there, success = result(case.moved(t)._replace(start=np.asarray(found.x, float)))
        return (np.append(*there) - np.append(found.x, found.value)) / (t if success else np.nan)

    def agree(a: np.ndarray, b: np.ndarray, share: float = 1.0) -> np.ndarray:
        errors = np.abs(a - b) / (1 + np.abs(a) + np.abs(b)) / (share * allowed)
        return np.array([errors[:-1].max() <= 1, errors[-1] <= 1 + abs(float(found.value)) / 10])

    (step, allowed), zero = DIFFERENCES[case.dtype], np.zeros((), case.dtype)
    slopes = np.append(*jax.jvp(lambda t: result(case.moved(t))[0], (zero,), (zero + 1,))[1])
    ahead = difference(step)
    if np.all(is_right := agree(slopes, ahead)):
        return "derivatives", None
    behind = difference(-step)
    is_smooth = agree(ahead, behind, 1 / 4)
    is_given = np.isfinite([slopes[:-1].sum(), slopes[-1]])
    is_wrong = is_smooth & is_given & ~is_right
    # A solution with half its digits needs a longer step.
    if np.any(is_wrong) and np.any(is_wrong := is_wrong & ~agree(slopes, difference(step**0.6))):
        part = slice(-1) if is_wrong[0] else -1
        return "derivatives", f"{slopes[part].round(4)}, not {ahead[part].round(4)}"
    return "derivatives that are NaN" if np.any(
        is_smooth & ~is_given
    ) else "kinks of solutions", None
