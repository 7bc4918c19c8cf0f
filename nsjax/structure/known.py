"""Put into a program the sparsity that only the values of its leaves show.

A reading sees the structure of a program and none of its leaves. So an index array among them
becomes part of the code, and a product with a matrix that is mostly zero becomes a sum over its
other entries. The values are looked at in every call, and another pattern gives another program.
"""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from nsjax.calculus.capture import capture
from nsjax.calculus.program import Program
from nsjax.core.layout import Shaped
from nsjax.runtime.caching import Cache, Interned
from nsjax.runtime.calls import bind
from nsjax.runtime.interpreter.evaluator import Evaluator

# With fewer variables a dense matrix costs less than tracing again for each new pattern.
_FEWEST_VARIABLES = 64
# A matrix counts as sparse if at most this share of it is not zero. A sample is tested first.
_SPARSE_SHARE, _SAMPLE = 0.05, 1009
_KEPT = 64


class _Product(NamedTuple):
    """An equation that multiplies a function of x by a fixed matrix, and the way to that matrix."""

    place: int
    side: int
    leaves: list[int]
    matrix: Evaluator


class _Candidates(NamedTuple):
    """The leaves that index functions of x, and the products."""

    indices: list[int]
    products: list[_Product]


@dataclasses.dataclass(eq=False)
class _Pattern(Interned):
    """The value of each index leaf, and for each sparse product its side and its nonzero places."""

    indices: dict[int, np.ndarray]
    nonzeros: dict[int, tuple[int, np.ndarray]]


_candidates: Cache[_Candidates] = Cache(_KEPT)
_patterns: Cache[_Pattern] = Cache(_KEPT)
_by_leaves: Cache[_Pattern] = Cache(_KEPT)


def with_known_sparsity(program: Program, like: Shaped) -> Program:
    """An equal program of a vector, in whose code the pattern of its concrete leaves shows."""
    if not isinstance(like.size, int) or like.size < _FEWEST_VARIABLES:
        return program
    if (candidates := _candidates.get(program.code, ())) is None:
        _candidates.put(program.code, (), candidates := _find_candidates(program.jaxpr))
    if not any(candidates):
        return program
    pattern = _pattern_of(program, candidates)
    if not (pattern.indices or pattern.nonzeros):
        return program
    leaves = [None if i in pattern.indices else leaf for i, leaf in enumerate(program.consts)]
    return capture(_specialised, like, (Program(leaves, program.jaxpr, program.out_tree), pattern))


def _is_concrete(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1


def _pattern_of(program: Program, candidates: _Candidates) -> _Pattern:
    """JAX's arrays cannot change, so those that were seen last time are not looked at again."""
    leaves, places = program.consts, {*candidates.indices}
    used = [leaves[i] for i in sorted(places.union(*(p.leaves for p in candidates.products)))]
    is_fixed = all(isinstance(leaf, jax.Array) and _is_concrete(leaf) for leaf in used)
    key = program.code, *map(id, used)
    if is_fixed and (pattern := _by_leaves.get(key, ())):
        return pattern
    indices = {i: np.array(leaves[i]) for i in candidates.indices if _is_concrete(leaves[i])}
    nonzeros = {}
    for place, side, needed, matrix in candidates.products:
        given = [leaves[i] for i in needed]
        if all(map(_is_concrete, given)) and (found := _nonzeros(*matrix(*given))) is not None:
            nonzeros[place] = side, found
    arrays = [*indices.values(), *(found for _, found in nonzeros.values())]
    digests = (hashlib.sha256(array.tobytes()).digest() for array in arrays)
    name = program.code, (*indices,), (*nonzeros,), *digests
    if (pattern := _patterns.get(name, ())) is None:
        _patterns.put(name, (), pattern := _Pattern(indices, nonzeros))
    if is_fixed:
        _by_leaves.put(key, used, pattern)
    return pattern


def _nonzeros(matrix: np.ndarray) -> np.ndarray | None:
    """The rows and the columns of the entries that are not zero, if those are few."""
    steps = np.arange(_SAMPLE) ** 2
    sample = matrix[np.arange(_SAMPLE) * len(matrix) // _SAMPLE, steps % matrix.shape[1]]
    if np.count_nonzero(sample) > 4 * _SPARSE_SHARE * _SAMPLE:
        return None
    places = np.flatnonzero(matrix != 0)
    if not 0 < len(places) <= _SPARSE_SHARE * matrix.size:
        return None
    return np.array(np.divmod(places, matrix.shape[1]), np.int32)


def _is_integer(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.integer)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _find_candidates(jaxpr: Any) -> _Candidates:
    varying, products = set(jaxpr.invars), []
    indexing: set[Any] = set()
    for place, eqn in enumerate(jaxpr.eqns):
        if not varying.isdisjoint(_variables(eqn.invars)):
            varying.update(eqn.outvars)
            indexing.update(filter(_is_integer, _variables(eqn.invars)))
            for side in (0, 1) if eqn.primitive.name == "dot_general" else ():
                if _is_fixed_matrix(eqn, side, varying):
                    products.append(_Product(place, side, *_computation(jaxpr, eqn.invars[side])))
    for eqn in reversed(jaxpr.eqns):
        if not indexing.isdisjoint(eqn.outvars):
            indexing.update(filter(_is_integer, _variables(eqn.invars)))
    indices = [i for i, leaf in enumerate(jaxpr.constvars) if leaf in indexing and leaf.aval.shape]
    return _Candidates(indices, products)


def _is_fixed_matrix(eqn: Any, side: int, varying: set[Any]) -> bool:
    matrix, (contracted, batch) = eqn.invars[side], eqn.params["dimension_numbers"]
    if matrix.aval.ndim != 2 or len(contracted[side]) != 1 or batch[side]:
        return False
    is_large = matrix.aval.shape[contracted[side][0]] >= _FEWEST_VARIABLES and matrix.aval.size
    return bool(is_large) and varying.isdisjoint(_variables([matrix]))


def _computation(jaxpr: Any, result: Any) -> tuple[list[int], Evaluator]:
    """The leaves from which a value that does not vary is computed, and the function of them."""
    needed, eqns = set(_variables([result])), []
    for eqn in reversed(jaxpr.eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(_variables(eqn.invars))
            eqns.append(eqn)
    leaves = [i for i, leaf in enumerate(jaxpr.constvars) if leaf in needed]
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    inputs = [jaxpr.constvars[i] for i in leaves]
    return leaves, Evaluator(ClosedJaxpr(Jaxpr([], inputs, [result], eqns[::-1], set(), names), []))


def _specialised(x: Array, program: Program, pattern: _Pattern) -> Any:
    jaxpr = program.jaxpr
    leaves = [pattern.indices.get(i, leaf) for i, leaf in enumerate(program.consts)]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*leaves, x), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for place, eqn in enumerate(jaxpr.eqns):
        operands = list(map(read, eqn.invars))
        with source_info_util.user_context(eqn.source_info.traceback):
            if place in pattern.nonzeros:
                results = [_sparse_product(eqn, operands, *pattern.nonzeros[place])]
            else:
                results = bind(eqn, *operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return program.out_tree.unflatten(map(read, jaxpr.outvars))


def _sparse_product(eqn: Any, operands: list[Any], side: int, places: np.ndarray) -> Array:
    contracted, dtype = eqn.params["dimension_numbers"][0], eqn.outvars[0].aval.dtype
    matrix, other = (jnp.asarray(operands[i], dtype) for i in (side, 1 - side))
    (axis,), other = contracted[side], jnp.moveaxis(other, contracted[1 - side][0], 0)
    entries = matrix[places[0], places[1]].reshape(-1, *[1] * (other.ndim - 1))
    terms = entries * other[places[axis]]
    total = jax.ops.segment_sum(terms, places[1 - axis], matrix.shape[1 - axis])
    return jnp.moveaxis(total, 0, -1) if side else total
