"""Roll the terms of a Python loop back into array operations.

A sum of 300 terms written in a loop is traced as 300 copies of a few scalar equations, and every
derivative multiplies them again. Equations that do the same thing and do not depend on each other
run as one under `vmap`. The chain that adds them up becomes a reduction.
"""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.fingerprint import fingerprint, is_from_jax
from nsjax.calculus.program import Program, trace
from nsjax.calculus.walker import bind, body_of, equations_of, shape_of

# Fewer copies than this compile quickly as they are, and run faster as scalar code.
_FEWEST = 16
# Larger arrays than this would take longer to stack than their equations take to compile.
_LARGEST = 4096
# Up to this many slices are cheaper than a gather, whose derivative is a scatter.
_MOST_SLICES = 8

_BATCHABLE = (
    primitives.SMOOTH_ELEMENTWISE
    | primitives.ROOTS
    | primitives.KINKS
    | primitives.COMPARISONS
    | primitives.PIECEWISE_CONSTANT
    | primitives.DATA_MOVEMENT
    | primitives.SUMS
    | {"and", "or", "not", "dot_general", "select_n", "stop_gradient", "reduce_prod"}
)
_REDUCTIONS: dict[str, Any] = {"add": jnp.sum, "sub": jnp.sum, "max": jnp.max, "min": jnp.min}
_OPERATIONS: dict[str, Any] = {"add": lax.add, "sub": lax.sub, "max": lax.max, "min": lax.min}


class _Row(NamedTuple):
    """The result of one equation, among those of the equations that ran with it."""

    rows: Array
    place: int


class _Chain(NamedTuple):
    """A running sum, maximum or minimum that is not yet computed: its start, and each step."""

    start: Any
    steps: list[tuple[str, _Row]]


def vectorised(program: Program) -> Program:
    """An equal program of flat inputs and outputs, but for the order of rounding in long sums."""
    jaxpr = program.jaxpr
    if len(jaxpr.eqns) < _FEWEST or jaxpr.effects:
        return program
    levels = _levels(jaxpr)
    if not any(map(_repeated, levels)):
        return program
    avals = [variable.aval for variable in jaxpr.invars]
    return trace(lambda *inputs: _Run(jaxpr, [*program.consts, *inputs]).outputs(levels), *avals)


def _levels(jaxpr: Any) -> list[list[JaxprEqn]]:
    """The equations, in sets whose members do not depend on each other.

    Those that repeat at one distance from the inputs come as early as they can. The others come as
    late as they can, which lines up the costs of the stages of a recurrence.
    """
    eqns = list(equations_of(jaxpr))
    makers = {id(variable): eqn for eqn in eqns for variable in eqn.outvars}
    sources = {id(e): [makers[id(atom)] for atom in e.invars if id(atom) in makers] for e in eqns}
    depths: dict[int, int] = {}
    for eqn in eqns:
        depths[id(eqn)] = max((depths[id(source)] + 1 for source in sources[id(eqn)]), default=0)
    early = {id(eqn) for level in _by_rank(eqns, depths) for eqn in _repeated(level)}
    links, heights = _links(eqns, sources), dict.fromkeys(depths, 0)
    for eqn in reversed(eqns):
        for source in sources[id(eqn)]:
            rise = links.get(id(eqn)) is not source
            heights[id(source)] = max(heights[id(source)], heights[id(eqn)] + rise)
            if id(eqn) in early:
                early.add(id(source))
    levels = _by_rank([eqn for eqn in eqns if id(eqn) in early], depths)
    for level in reversed(_by_rank([eqn for eqn in eqns if id(eqn) not in early], heights)):
        levels.append([eqn for eqn in level if id(eqn) not in links])
        levels += ([eqn] for eqn in level if id(eqn) in links)
    return levels


def _by_rank(eqns: list[JaxprEqn], ranks: dict[int, int]) -> list[list[JaxprEqn]]:
    levels = collections.defaultdict(list)
    for eqn in eqns:
        levels[ranks[id(eqn)]].append(eqn)
    return [levels[rank] for rank in sorted(levels)]


def _links(eqns: list[JaxprEqn], sources: dict[int, list[JaxprEqn]]) -> dict[int, JaxprEqn | None]:
    """For each step of a long running sum or extremum, the step before it."""
    uses = collections.Counter(id(source) for eqn in eqns for source in sources[id(eqn)])
    lengths: dict[int, int] = {}
    before: dict[int, JaxprEqn | None] = {}
    for eqn in eqns:
        if eqn.primitive.name in _OPERATIONS:
            steps = [s for s in sources[id(eqn)] if id(s) in lengths and uses[id(s)] == 1]
            before[id(eqn)] = last = max(steps, key=lambda s: lengths[id(s)], default=None)
            lengths[id(eqn)] = lengths.get(id(last), 0) + 1
    for key, last in reversed(before.items()):
        if last is not None:
            lengths[id(last)] = lengths[key]
    # The first term of a sum may stand in its first step.
    return {key: last for key, last in before.items() if lengths[key] >= _FEWEST - 1}


def _repeated(level: list[JaxprEqn]) -> list[JaxprEqn]:
    """The equations that have enough copies in the level."""
    signatures = list(map(_signature, level)) if len(level) >= _FEWEST else []
    counts = collections.Counter(filter(None, signatures))
    return [eqn for eqn, key in zip(level, signatures, strict=False) if counts[key] >= _FEWEST]


def _signature(eqn: JaxprEqn) -> Hashable | None:
    """Equal for equations that do the same to different operands. None if it must run alone."""
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not eqn.invars or not _is_batchable(eqn) or not all(map(_is_small, avals)):
        return None
    name, what = eqn.primitive.name, tuple(eqn.params.items())
    types = tuple((aval.shape, aval.dtype) for aval in avals)
    if name in primitives.CALLS:
        body = getattr(body_of(eqn), "jaxpr", body_of(eqn))
        owner = body.debug_info.func_src_info if is_from_jax(body) else id(body_of(eqn))
        return name, types, owner, fingerprint(body)
    if name == "slice" and eqn.params["strides"] is None:
        return name, types  # `_Run` tells them apart
    if name == "pow" and isinstance(eqn.invars[1], Literal):
        return name, types, np.asarray(eqn.invars[1].val).tobytes()  # rules read the exponent
    try:
        hash(what)
    except TypeError:
        return None
    return name, types, what


def _is_batchable(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "jit" or (name == "custom_jvp_call" and is_from_jax(body_of(eqn))):
        bodies = jaxprs_in_params(eqn.params)
        return all(_is_batchable(inner) for body in bodies for inner in equations_of(body))
    return name in _BATCHABLE or name == "iota"


def _is_small(aval: Any) -> bool:
    is_plain = isinstance(aval, jax.core.ShapedArray) and isinstance(aval.dtype, np.dtype)
    if not is_plain or aval.dtype == jax.dtypes.float0 or not aval.sharding.mesh.empty:
        return False
    return all(isinstance(length, int) for length in aval.shape) and 0 < aval.size <= _LARGEST


class _Run:
    """One evaluation. Each variable holds an array, a `_Row` or a `_Chain`."""

    def __init__(self, jaxpr: Any, inputs: Sequence[Any]) -> None:
        self._jaxpr = jaxpr
        self._values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
        atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        self._uses = collections.Counter(map(id, atoms))
        self._arrays: dict[Any, Any] = {}

    def outputs(self, levels: list[list[JaxprEqn]]) -> list[Any]:
        for level in levels:
            groups = collections.defaultdict(list)
            for eqn in level:
                groups[self._group(eqn)].append(eqn)
            for group in groups.values():
                if len(group) >= _FEWEST:
                    with source_info_util.user_context(group[0].source_info.traceback):
                        self._together(group)
                    continue
                for eqn in group:
                    with source_info_util.user_context(eqn.source_info.traceback):
                        self._values.update(zip(eqn.outvars, self._alone(eqn), strict=True))
        return [self._array(atom) for atom in self._jaxpr.outvars]

    def _held(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else self._values[atom]

    def _array(self, atom: Any) -> Any:
        held = self._held(atom)
        if isinstance(held, (_Row, _Chain)) and atom not in self._arrays:
            self._arrays[atom] = _computed(held)
        return self._arrays[atom] if isinstance(held, (_Row, _Chain)) else held

    def _group(self, eqn: JaxprEqn) -> Hashable:
        signature = _signature(eqn)
        if signature is None:
            return id(eqn)
        held = [self._held(atom) for atom in eqn.invars]
        sources = tuple(id(item.rows) if isinstance(item, _Row) else None for item in held)
        if eqn.primitive.name == "slice":
            return signature, sources, eqn.params["start_indices"] if sources[0] else id(held[0])
        return signature, sources

    def _alone(self, eqn: JaxprEqn) -> list[Any]:
        name, held = eqn.primitive.name, [self._held(atom) for atom in eqn.invars]
        if name in _OPERATIONS and isinstance(held[1], _Row):
            first = eqn.invars[0]
            if isinstance(held[0], _Chain) and self._uses[id(first)] == 1:
                start, steps = held[0]
                if _REDUCTIONS[steps[0][0]] is _REDUCTIONS[name]:
                    steps.append((name, held[1]))
                    return [_Chain(start, steps)]
            return [_Chain(self._array(first), [(name, held[1])])]
        if name in ("concatenate", "stack") and _are_siblings(held):
            axis = eqn.params["axis" if name == "stack" else "dimension"]
            rows = _take(held[0].rows, [row.place for row in held])
            return [jnp.moveaxis(rows, 0, axis).reshape(shape_of(eqn.outvars[0]))]
        return bind(eqn, *map(self._array, eqn.invars))

    def _together(self, group: list[JaxprEqn]) -> None:
        first = group[0]
        columns = list(zip(*(eqn.invars for eqn in group), strict=True))
        # A square stays the product of one array with itself.
        stacked = {tuple(map(id, column)): column for column in columns}
        found = {key: self._stacked(column) for key, column in stacked.items()}
        operands, axes = zip(*(found[tuple(map(id, column))] for column in columns), strict=True)
        if first.primitive.name == "slice" and axes == (None,) and not first.params["strides"]:
            starts = np.array([eqn.params["start_indices"] for eqn in group], np.int32)
            results = [_slices(operands[0], starts, shape_of(first.outvars[0]))]
        elif all(axis is None for axis in axes):
            shared = bind(first, *operands)
            for eqn in group:
                self._values.update(zip(eqn.outvars, shared, strict=True))
            return
        else:
            results = jax.vmap(functools.partial(bind, first), axes)(*operands)
        for place, eqn in enumerate(group):
            self._values.update(
                (v, _Row(r, place)) for v, r in zip(eqn.outvars, results, strict=True)
            )

    def _stacked(self, atoms: Sequence[Any]) -> tuple[Any, int | None]:
        """One operand of all the equations of a group, and its axis, or None if they share it."""
        held, dtype = [self._held(atom) for atom in atoms], atoms[0].aval.dtype
        if _are_siblings(held):
            return _take(held[0].rows, [row.place for row in held]), 0
        if all(item is held[0] for item in held):
            return self._array(atoms[0]), None
        if all(isinstance(atom, Literal) for atom in atoms):
            numbers = np.stack([np.asarray(item, dtype) for item in held])
            return (held[0], None) if np.all(numbers == numbers[0]) else (numbers, 0)
        return jnp.stack([self._array(atom) for atom in atoms], dtype=dtype), 0


def _are_siblings(held: Sequence[Any]) -> bool:
    return all(isinstance(item, _Row) and item.rows is held[0].rows for item in held)


def _computed(held: _Row | _Chain) -> Array:
    if isinstance(held, _Row):
        return lax.index_in_dim(held.rows, held.place, keepdims=False)
    result, steps = held
    if len(steps) < _FEWEST:
        return functools.reduce(
            lambda a, step: _OPERATIONS[step[0]](a, _computed(step[1])), steps, result
        )
    alike = collections.defaultdict(list)
    for name, row in steps:
        alike[name, id(row.rows)].append(row)
    for (name, _), rows in alike.items():
        terms = _take(rows[0].rows, [row.place for row in rows])
        result = _OPERATIONS[name](result, _REDUCTIONS[name](terms, axis=0).astype(terms.dtype))
    return result


def _take(rows: Array, places: Sequence[int]) -> Array:
    """`rows[places]`, by slices if the places rise in a few even runs."""
    runs: list[list[int]] = []
    for place in places:
        run = runs[-1] if runs else []
        if run and place > run[-1] and (len(run) == 1 or place - run[-1] == run[1] - run[0]):
            run.append(place)
        else:
            runs.append([place])
    if len(runs) > _MOST_SLICES:
        return jnp.take(rows, np.array(places, np.int32), axis=0, mode="clip")
    if len(runs) == 1 and len(places) == len(rows):
        return rows
    return jnp.concatenate([rows[r[0] : r[-1] + 1 : r[1] - r[0] if r[1:] else 1] for r in runs])


def _slices(array: Any, starts: np.ndarray, shape: tuple[int, ...]) -> Array:
    """Slices of one array with the same shape, as in `x[i]` for each i."""
    array = jnp.asarray(array)
    if shape[0] == 1 and shape[1:] == array.shape[1:]:
        return _take(array, starts[:, 0].tolist())[:, None]
    return jax.vmap(lambda start: lax.dynamic_slice(array, start, shape))(starts)
