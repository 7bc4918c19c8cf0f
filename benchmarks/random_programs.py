"""Random proximal problems: atoms of affine maps, in an objective and in constraints.

A map is a few steps that NumPy can take as well as JAX. So its matrix comes from NumPy alone, and
gives a convex problem its twin in cvxpy. Half of the programs round their numbers to halves, so
that starts and solutions lie on ties and at the ends of tables, and weights are zero or equal.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.random_atoms import ENTRIES, Entry, Takes
from nsjax.runtime.interpreter.evaluator import evaluate

SIZES = (4, 6, 6, 9)
# This many successive seeds differ only in their numbers and signs, and so share their traces.
VARIANTS = 20
Step = Callable[[Any, Any], Any]  # of an array, and of the module numpy or jax.numpy


class _Numbers(np.random.Generator):
    """A generator whose real numbers may be rounded to halves."""

    is_coarse = False

    def normal(self, *args: Any, **options: Any) -> Any:
        return self._rounded(super().normal(*args, **options))

    def uniform(self, *args: Any, **options: Any) -> Any:
        return self._rounded(super().uniform(*args, **options))

    def _rounded(self, numbers: Any) -> Any:
        return np.round(2 * numbers) / 2 + 0.0 if self.is_coarse else numbers


class _Dice(NamedTuple):
    """Two generators: for what the program states, and for the numbers that become its leaves."""

    code: np.random.Generator
    data: np.random.Generator


def _steps(dice: _Dice, size: int) -> dict[str, Step]:
    """The affine steps from a vector of this size."""
    (code, data), half = dice, size // 2
    factor, shift = float(data.choice([-3, -0.5, 0.25, 2])), data.normal(size=size)
    factors = data.uniform(0.3, 2, size) * data.choice([-1, 1], size)
    matrix, integers = (
        data.normal(size=(size, size)) / size**0.5,
        data.integers(-2, 3, (size, size)),
    )
    order, repeats = code.permutation(size), code.integers(-size, size, size)
    mask = code.random(size) < 0.7

    def rows(u: Any) -> Any:
        return u[: 2 * half].reshape(2, half) if size % 3 else u.reshape(3, -1)

    def added(u: Any, xp: Any) -> Any:
        return u.at[order[:2]].add(u[:2]) if xp is jnp else u + np.eye(size)[order[:2]].T @ u[:2]

    return {
        "scale": lambda u, xp: factor * u,
        "divide": lambda u, xp: u / factor,
        "scale each": lambda u, xp: factors * u,
        "negate": lambda u, xp: -u,
        "shift": lambda u, xp: u + shift,
        "subtract from": lambda u, xp: factor - u,
        "slice": lambda u, xp: u[1:],
        "stride": lambda u, xp: u[::2],
        "reverse": lambda u, xp: u[::-1],
        "permute": lambda u, xp: u[order],
        "repeat": lambda u, xp: u[repeats],
        "roll": lambda u, xp: xp.roll(u, 2),
        "by columns": lambda u, xp: rows(u).ravel(order="F"),
        "transpose": lambda u, xp: rows(u).T.ravel(),
        "join": lambda u, xp: xp.concatenate([u[half:], u[:half]]),
        "join scaled": lambda u, xp: xp.concatenate([u[:half], factor * u[half:]]),
        "join negated": lambda u, xp: xp.concatenate([-u[:half], u[half:]]),
        "stack": lambda u, xp: xp.stack([u[:half], factor * u[-half:]], 1).ravel(),
        "pad": lambda u, xp: xp.pad(u, (1, 0), constant_values=0.5),
        "difference": lambda u, xp: xp.diff(u),
        "fall": lambda u, xp: u[:-1] - u[1:],
        "unequal difference": lambda u, xp: u[1:] - factor * u[:-1],
        "neighbours": lambda u, xp: u[1:] + u[:-1],
        "cumsum": lambda u, xp: xp.cumsum(u) / 2,
        "matrix": lambda u, xp: matrix @ u,
        "integer matrix": lambda u, xp: integers @ u / 2,
        "mask": lambda u, xp: xp.where(mask, u, 0),
        "scatter": added,
        "through complex": lambda u, xp: (u + 0j).real,
        "cast": lambda u, xp: u.astype(jnp.bfloat16).astype(u.dtype) if xp is jnp else u,
    }


class Operand(NamedTuple):
    """An affine map from the variables to an array, by its steps."""

    steps: dict[str, Step]

    def __call__(self, x: Any, xp: Any = jnp) -> Any:
        for step in self.steps.values():
            x = step(x, xp)
        return x

    def twin(self, x: Any) -> Any:
        shift = self(np.zeros(x.size), np)
        matrix = np.stack([(self(unit, np) - shift).ravel() for unit in np.eye(x.size)], 1)
        return cp.reshape(matrix @ x + shift.ravel(), shift.shape, order="C")


def _operand(dice: _Dice, size: int, takes: Takes) -> Operand:
    rng = dice.code
    operand, least = Operand({}), 2 if takes is Takes.VECTOR else 4
    for _ in range(rng.choice(4, p=[0.3, 0.35, 0.25, 0.1])):
        u = operand(np.zeros(size), np)
        steps = _steps(dice, len(u))
        name = str(rng.choice(list(steps)))
        if name not in operand.steps and len(steps[name](u, np)) >= least:
            operand.steps[name] = steps[name]
    if takes is not Takes.VECTOR:
        count, order = len(operand(np.zeros(size), np)), str(rng.choice(["C", "C", "F"]))
        height = math.isqrt(count)
        shape = height, height if takes is Takes.SQUARE else count // height
        operand.steps[f"{shape} in order {order}"] = lambda u, xp: u[: math.prod(shape)].reshape(
            shape, order=order
        )
    return operand


class Piece(NamedTuple):
    """`weight * entry(operand(x))`, flat, which is summed or else taken less `level`."""

    entry: Entry
    operand: Operand
    rising: np.ndarray
    weight: Any
    is_summed: bool
    level: Any = 0.0

    @property
    def is_convex(self) -> bool:
        return self.entry.twin is not None and bool(np.all(self.weight >= 0))

    def __call__(self, x: Any) -> Any:
        values = self.entry.ours(self.operand(x), self.rising).ravel()
        values = (
            -values
            if self.weight is _NEGATED
            else values
            if self.weight is _ONE
            else self.weight * values
        )
        return values.sum() if self.is_summed else values

    def twin(self, x: Any) -> Any:
        assert self.entry.twin is not None
        values = cp.vec(self.entry.twin(self.operand.twin(x), self.rising), order="C")
        values = cp.multiply(self.weight, values)
        return cp.sum(values) if self.is_summed else values

    def moved(self, t: Any, rng: np.random.Generator) -> "Piece":
        """The piece with other numbers. It stays convex for a positive t."""
        rising = self.rising + t * np.sort(rng.random(len(self.rising)))
        weight = self.weight
        if weight is not _ONE and weight is not _NEGATED:
            weight = weight + t * rng.random(np.shape(weight))
        return self._replace(rising=rising, weight=weight, level=self.level + t * rng.random())

    def __str__(self) -> str:
        weight = "weights" if np.ndim(self.weight) else f"{self.weight:.3g}"
        steps = ", ".join(self.operand.steps)
        return f"{'sum of ' * self.is_summed}{weight} * {self.entry.name}({steps})"


# These two weights are stated by the program, where any other is one of its leaves.
_ONE, _NEGATED = np.float64(1), np.float64(-1)
_AFFINE = Entry("affine", Takes.VECTOR, lambda u, w: u, lambda u, w: u)
# Programs with the exact routes' atoms are drawn more often, so that their sums are tried too.
_COMMON = {"abs", "relu", "square", "norm", "row norms", "variation", "abs by columns"}


def _piece(dice: _Dice, size: int, entry: Entry, is_summed: bool) -> Piece:
    (code, data), operand = dice, _operand(dice, size, entry.takes)
    shape = operand(np.zeros(size), np).shape
    rising, kind = np.sort(data.uniform(0, 2, math.prod(shape))), code.random()
    rising = rising if data.random() < 0.85 else np.full_like(rising, rising[0])
    weight: Any = _ONE if kind < 0.35 else _NEGATED
    if kind > 0.42:
        count = _count(entry, shape) if kind > 0.83 else None
        weight = data.uniform(0.2, 2, count) * (data.random(count) < 0.9)
        weight = weight * data.choice([1, -0.25, -1], p=[0.8, 0.12, 0.08])
    return Piece(entry, operand, rising, weight, is_summed)


@functools.cache
def _count(entry: Entry, shape: tuple[int, ...]) -> int:
    rising = np.ones(math.prod(shape))
    return jax.eval_shape(lambda u: entry.ours(u, rising), np.zeros(shape)).size


class Case(NamedTuple):
    """Minimise the terms plus half the squared distance from `centre` in `metric`, over a set.

    `minimize` begins at `start`. If there are `units`, its variables are these times the others.
    """

    terms: list[Piece]
    constraints: list[Piece]
    equalities: list[Piece]
    bounds: tuple[np.ndarray, np.ndarray] | None
    centre: np.ndarray
    metric: np.ndarray | None
    dtype: str
    start: np.ndarray
    units: np.ndarray | None

    @property
    def pieces(self) -> list[Piece]:
        return self.terms + self.constraints + self.equalities

    @property
    def is_convex(self) -> bool:
        return all(piece.is_convex for piece in self.terms + self.constraints)

    @property
    def is_rounded(self) -> bool:
        return any("cast" in piece.operand.steps for piece in self.pieces)

    @property
    def stiffness(self) -> np.ndarray:
        metric = np.ones(len(self.centre)) if self.metric is None else self.metric
        return np.diag(metric) if metric.ndim == 1 else metric

    def fun(self, x: Any) -> Any:
        return sum((term(x) for term in self.terms[1:]), self.terms[0](x)) if self.terms else 0.0

    def objective(self, x: Any) -> Any:
        away = x - self.centre
        square = away @ away if self.metric is None else away @ self.stiffness @ away
        return self.fun(x) + square / 2

    def limits(self, units: np.ndarray | None = None) -> dict[str, Any]:
        """The keywords that give the set."""

        def excess(piece: Piece) -> Callable[[Any], Any]:
            return lambda x: piece(x if units is None else x / units) - piece.level

        is_plain = units is None or self.bounds is None
        return {
            "constraints": list(map(excess, self.constraints)),
            "equalities": list(map(excess, self.equalities)),
            "bounds": self.bounds if is_plain else tuple(units * side for side in self.bounds),
        }

    def problem(self) -> dict[str, Any]:
        """The keywords for `minimize`."""
        if (units := self.units) is None:
            return {"fun": self.objective, "x0": self.start.astype(self.dtype), **self.limits()}
        x0 = (units * self.start).astype(self.dtype)
        return {"fun": lambda x: self.objective(x / units), "x0": x0, **self.limits(units)}

    def moved(self, t: Any) -> "Case":
        """The case with its centre, weights, levels and bounds moved along a fixed line."""
        rng, size = np.random.default_rng(0), len(self.centre)
        pieces = {
            name: [piece.moved(t, rng) for piece in getattr(self, name)]
            for name in ("terms", "constraints", "equalities")
        }
        shift, centre = t * rng.normal(size=size), self.centre + t * rng.normal(size=size)
        bounds = self.bounds and (self.bounds[0] + shift, self.bounds[1] + shift)
        return self._replace(centre=centre, bounds=bounds, **pieces)

    def twin(self) -> cp.Problem:
        x = cp.Variable(len(self.centre))
        cost = cp.sum_squares(np.linalg.cholesky(self.stiffness).T @ (x - self.centre)) / 2
        limits = [piece.twin(x) <= piece.level for piece in self.constraints]
        limits += [piece.twin(x) == piece.level for piece in self.equalities]
        for sign, bound in zip((-1, 1), self.bounds or (), strict=False):
            limits += [sign * (x[i] - bound[i]) <= 0 for i in np.flatnonzero(np.isfinite(bound))]
        return cp.Problem(cp.Minimize(cost + sum(term.twin(x) for term in self.terms)), limits)

    def __str__(self) -> str:
        parts = [" + ".join(map(str, self.terms)) or "0"]
        parts += [f"{piece} <= level" for piece in self.constraints]
        parts += [f"{piece} == level" for piece in self.equalities]
        parts += ["bounds"] * (self.bounds is not None)
        parts += [] if self.metric is None else [f"a metric of shape {self.metric.shape}"]
        if self.units is not None:
            parts += [f"units from {self.units.min():.0e} to {self.units.max():.0e}"]
        return f"{len(self.centre)} of {self.dtype}: {'; '.join(parts)}"


def draw(seed: int, entries: Sequence[Entry] = ENTRIES) -> Case:
    """The feasible problem of this seed. Successive structures go through the entries."""
    structure = seed // VARIANTS
    code, data = dice = _Dice(
        np.random.default_rng([structure, 0]), _Numbers(np.random.PCG64([seed, 1]))
    )
    data.is_coarse = data.random() < 0.5
    size, common = int(code.choice(SIZES)), [e for e in ENTRIES if e.name in _COMMON] + [_AFFINE]
    inside, centre = data.normal(size=size), 2 * data.normal(size=size)
    if data.is_coarse:
        centre = np.where(
            data.random(size) < data.choice([0, 0.5, 1]), data.choice([0, 0, 1]), centre
        )

    def limit(entry: Entry, is_equality: bool = False) -> Piece:
        piece = _piece(dice, size, entry, is_equality or code.random() < 0.4)
        (value,) = evaluate(jax.make_jaxpr(piece)(inside), inside)
        level = value + (0 if is_equality else data.uniform(0.3, 1))
        return piece._replace(level=level if code.random() < 0.5 else float(np.max(level)))

    def other() -> Entry:
        choices = common if code.random() < 0.8 else ENTRIES
        return choices[code.integers(len(choices))]

    is_limit, entry = code.random() < 0.3, entries[structure % len(entries)]
    terms = [] if is_limit else [_piece(dice, size, entry, True)]
    terms += [_piece(dice, size, other(), True) for _ in range(code.choice(3, p=[0.6, 0.35, 0.05]))]
    constraints = [limit(entry)] if is_limit else []
    constraints += [limit(other())] if code.random() < 0.15 else []
    equalities = [limit(_AFFINE, True)] if code.random() < 0.1 else []
    bounds, metric = None, None
    if code.random() < 0.25:
        gaps = np.where(data.random((2, size)) < 0.7, data.uniform(0.05, 1.5, (2, size)), np.inf)
        bounds = inside - gaps[0], inside + gaps[1]
    if (kind := code.random()) < 0.2:
        root = data.normal(size=(size, size)) / size
        metric = data.uniform(0.5, 2, size) if kind < 0.17 else np.eye(size) + root @ root.T
    dtype = "float32" if code.random() < 0.15 else "float64"
    start, units = [centre, centre, np.zeros(size), inside][data.integers(4)], None
    if code.random() < 0.25:
        units = np.ones(size) * 10.0 ** data.integers(-15, 16, size if data.random() < 0.5 else 1)
    return Case(terms, constraints, equalities, bounds, centre, metric, dtype, start, units)
