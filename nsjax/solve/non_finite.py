"""Find the operation that made a NaN or an infinity, for the message of a solve that met one."""

from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from nsjax.calculus.program import Program
from nsjax.runtime.interpreter.evaluator import apply, evaluate
from nsjax.structure.model import Model

_NAMES = ("The objective", "A constraint", "An equality")
# Just beyond a point, the search tries these multiples of 1 + |x| downhill, the shortest first.
_REACHES = 10.0 ** np.arange(-12, 1, 2)


def find_non_finite(model: Model, x: np.ndarray) -> str | None:
    """A sentence on the first operation that is not finite at x, or just downhill of it."""
    if not np.isfinite(x).all():
        return "The start holds NaN or infinity."
    programs = [(name, p) for name, p in zip(_NAMES, model[:3], strict=True) if p is not None]

    def at(point: np.ndarray, where: str) -> str | None:
        for name, program in programs:
            if cause := _cause(program.jaxpr, program.consts, point):
                return f"{name} is not finite {where}: {cause}."
        return None

    if found := at(x, "at the returned point"):
        return found
    gradients = [_gradient(program, x) for _, program in programs]
    for (name, _), gradient in zip(programs, gradients, strict=True):
        if cause := _cause(gradient.jaxpr, gradient.consts, x):
            return f"{name} has no finite derivative at the returned point: {cause}."
    downhill = -np.sign(evaluate(gradients[0], x)[0]) * (1 + np.abs(x))
    for reach in _REACHES.astype(x.dtype):
        trial = np.clip(x + reach * downhill, *(model.bounds or (-np.inf, np.inf)))
        if found := at(trial.astype(x.dtype), "just beyond the returned point"):
            return found
    return None


def _gradient(program: Program, x: np.ndarray) -> Any:
    return jax.make_jaxpr(jax.grad(lambda x: program(x).sum()))(x)


def _is_finite(value: Any) -> bool:
    value = np.asarray(value) if isinstance(value, int | float) else value
    return not jax.dtypes.issubdtype(value.dtype, np.inexact) or bool(np.isfinite(value).all())


def _cause(jaxpr: Any, consts: list[Any], x: np.ndarray) -> str | None:
    """Follow the result's fault backward, so that one that a `where` discards is not blamed."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*jax.device_get(consts), x), strict=True))
    makers = {}

    def read(atom: Any) -> Any:
        return np.asarray(atom.val) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, *map(read, eqn.invars)), strict=True))
        makers.update(dict.fromkeys(eqn.outvars, eqn))
    (atom,), eqn = jaxpr.outvars, None
    if _is_finite(read(atom)):
        return None
    while not isinstance(atom, Literal) and atom in makers:
        eqn = makers[atom]
        faulty = [operand for operand in eqn.invars if not _is_finite(read(operand))]
        if not faulty:
            kind = "NaN" if np.isnan(read(atom)).any() else "infinity"
            return f"{_describe(eqn)} gives {kind}"
        atom = min(faulty, key=lambda operand: np.isnan(read(operand)).any() != _has_nan(eqn, read))
    return eqn and f"the data that {_describe(eqn)} is given hold NaN or infinity"


def _has_nan(eqn: Any, read: Any) -> bool:
    return any(np.isnan(read(v)).any() for v in eqn.outvars if not _is_finite(read(v)))


def _describe(eqn: Any) -> str:
    name = eqn.params.get("name", eqn.primitive.name).lstrip("_")
    return f"`{name}` at {source_info_util.summarize(eqn.source_info)}"
