"""Test a reading against the program itself, once for each structure and with NumPy alone.

With each new variable at the value that it stands for, the lifted form must have the program's
values and satisfy its own rows. That is tried at generic points, and at a neighbour of one, so that
a difference quotient stands in for a derivative product. A lifted form that passes can only be too
low, and the test of each result on the user's own functions catches that.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from nsjax.calculus.program import Program
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.inputs import is_traced
from nsjax.core.layout import Shaped
from nsjax.core.symmetric import packing
from nsjax.runtime.interpreter.evaluator import Evaluator
from nsjax.structure.leftovers import misreading
from nsjax.structure.lifted import Lifted, Summary, lifting, summarise
from nsjax.structure.model import Model, kept_by_structure

# A neighbour is this far away, for each unit of a point's size.
_NEAR = 1e-2


@kept_by_structure
def outline_of(model: Model, like: Shaped) -> Summary:
    """What a reading finds, before anything is lifted or tested."""
    return summarise(model.objective, model.constraints, model.equalities, like)


@kept_by_structure
def summary_of(model: Model, like: Shaped) -> Summary:
    """What a reading finds. If the program contradicts it, that is among the leftovers."""
    summary = outline_of(model, like)
    if not summary.is_whole or (what := disagreement(model, like)) is None:
        return summary
    what = f"the whole problem, since its lifted form and the program differ in {what}"
    return summary._replace(leftovers=(misreading(what), *summary.leftovers))


def disagreement(model: Model, like: Shaped) -> str | None:
    """What the lifted form and the program differ in, if they do.

    The program's own leaves are used where they are concrete. Stand-ins serve where they are traced
    or leave nothing finite to compare, and to confirm a difference that may be mere rounding.
    """
    programs = [program for program in model[:3] if program is not None]
    if any(program.jaxpr.effects or program.communicates for program in programs):
        return None
    leaves, found = jax.tree.leaves(model), None
    trial = _Trial(model, like)
    if not is_traced(leaves):
        is_decided, found = trial.run(leaves)
        if is_decided and found is None:
            return None
    if any("while" in names_in(program.jaxpr) for program in programs):
        return found  # on invented data the loop might never end
    is_decided, again = trial.run(stand_ins(leaves))
    return again if is_decided else found


def stand_ins(leaves: Sequence[Any]) -> list[Any]:
    """Invented values for a program's real leaves: positive as weights are, and rising as knots."""
    generator, found = np.random.default_rng(0), []
    for leaf in leaves:
        aval = jax.typeof(leaf)
        if jnp.issubdtype(aval.dtype, jnp.inexact):
            values = generator.uniform(0.5, 1.5, aval.shape)
            found.append((np.sort(values) if len(aval.shape) == 1 else values).astype(aval.dtype))
        elif jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                found.append(jnp.zeros(aval.shape, aval.dtype))
        else:
            found.append(np.ones(aval.shape, aval.dtype) if is_traced(leaf) else leaf)
    return found


class _Trial:
    """A model and its lifting, ready to be run on any leaves."""

    def __init__(self, model: Model, like: Shaped) -> None:
        self.structure, self.lifts = jax.tree.structure(model), lifting(model, like)
        self.like = like
        self.tolerance = float(jnp.finfo(like.dtype).eps) ** 0.5

    def run(self, leaves: Sequence[Any]) -> tuple[bool, str | None]:
        """Whether anything finite could be compared, and what differed."""
        model: Model = jax.tree.unflatten(self.structure, leaves)
        lifted: Lifted = self.lifts.out_tree.unflatten(_on_host(self.lifts)(*leaves))
        own = [_on_host(program) for program in model[:3] if program is not None]
        programs = lifted.faithful or (lifted.terms, lifted.extend)
        (terms, extend), is_decided = map(_on_host, programs), False
        with np.errstate(all="ignore"):
            for x in _points(self.like):
                (z,), (value, *limits) = extend(x), (program(x)[0] for program in own)
                if np.isinf(value):  # outside a domain, whose edge may be among the rows
                    continue
                smooth, rows = terms(z)
                for what, errors, size in _errors(lifted, value, limits, smooth, rows, z):
                    errors = errors[np.isfinite(errors)]
                    is_decided |= what == "the objective" and errors.size > 0
                    if np.any(errors > self.tolerance * size):
                        return True, what
        return is_decided, None


def _points(like: Shaped) -> list[np.ndarray]:
    """One of mixed signs, its neighbour, a far one, and one inside the domain of a logarithm."""
    generator = np.random.default_rng(1)
    first, direction, far = generator.normal(size=(3, *like.shape))
    points = first, first + _NEAR * direction, 10 * far, generator.uniform(0.1, 1, like.shape)
    return [point.astype(like.dtype) for point in points]


def _errors(
    lifted: Lifted, value: Any, limits: list[Any], smooth: Any, rows: np.ndarray, z: np.ndarray
) -> Iterator[tuple[str, np.ndarray, float]]:
    """The parts of the comparison: a name, the errors, and the size of the terms in them."""
    kinds, hinges = lifted.rows, lifted.rows.span("hinges")
    size = 1 + _largest(z) + _largest(rows[: kinds.span("bounds").start])
    slopes = lifted.low[hinges], lifted.high[hinges]
    kinks = np.where(rows[hinges] > 0, slopes[1], slopes[0]) * rows[hinges]
    total = abs(smooth) + np.abs(kinks).sum() + size
    yield "the objective", np.atleast_1d(abs(smooth + kinks.sum() - value)), total
    given = rows[kinds.span("constraints").start : kinds.span("equalities").stop]
    excess = given - np.concatenate([np.zeros(0), *limits])
    # Where rows are switched off, one at each end of a spectrum serves for all, and may be lower.
    yield "a constraint", excess if np.any(given == -np.inf) else np.abs(excess), size
    yield "a kink", rows[kinds.span("epigraphs")], size
    yield "a state", np.abs(rows[kinds.span("cuts")]), size
    ends = np.cumsum([kinds.scalars, *(count * length for count, length in kinds.groups)])
    cones = (-rows[start:stop] for start, stop in itertools.pairwise(ends))
    for (count, _), cone in zip(kinds.norms, cones, strict=False):
        cone = cone.reshape(count, -1)
        yield "a norm", np.linalg.norm(cone[:, 1:], axis=1) - cone[:, 0], size + _largest(cone)
    for (count, order), cone in zip(kinds.matrices, cones, strict=True):
        if np.isfinite(cone).all():
            matrices = packing(order).unpack(cone.reshape(count, -1).astype(float))
            yield "a spectrum", -np.linalg.eigvalsh(matrices)[:, 0], size + _largest(cone)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _on_host(program: Program) -> Evaluator:
    """A program with concrete leaves, as a function of flat NumPy arrays."""
    return Evaluator(ClosedJaxpr(program.jaxpr, program.consts))
