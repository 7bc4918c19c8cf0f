"""Derivatives of a staged call outside `jit`, as two more calls that can be interpreted.

The first gives the results and the linear map from tangents to tangents. The second applies that
map or its transpose. JAX does the same for a call of `jit`, but always compiles both.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nsjax.runtime.calls import jvp_of

Flat = Callable[..., Any]

# Its operands are the leaves of a linear map, and then the vectors to apply it to.
_linear_p = Primitive("nsjax_linear")
_linear_p.multiple_results = True


def differentiable(run: Flat, plain: Flat, stage: Callable[[Flat], Flat]) -> Flat:
    """`plain`, which is `stage(run)`, with derivatives that are staged in the same way."""
    made: dict[Any, Flat] = {}

    def staged_once(key: Any, function: Flat) -> Flat:
        return made.get(key) or made.setdefault(key, stage(function))

    @jax.custom_jvp
    def call(*operands: Any) -> Any:
        return plain(*operands)

    def rule(operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
        places = tuple(i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero))
        linearise = staged_once(places, lambda *operands: _linearised(run, places, operands))
        results, moving, push = linearise(*operands)
        residuals, structure = jax.tree.flatten(push)
        linear_map = _LinearMap(structure, staged_once, tuple(map(_type, moving.values())))
        pushed = _linear_p.bind(*residuals, *(tangents[i] for i in places), map=linear_map)
        changes = dict(zip(moving, pushed, strict=True))
        leaves, shape = jax.tree.flatten(results)
        zeros = [SymbolicZero(jax.typeof(leaf).to_tangent_aval()) for leaf in leaves]
        return results, jax.tree.unflatten(shape, [changes.get(i, z) for i, z in enumerate(zeros)])

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _type(x: Any) -> Any:
    aval = x.aval if ad.is_undefined_primal(x) else jax.typeof(x)
    return jax.core.ShapedArray(aval.shape, aval.dtype)


def _linearised(run: Flat, places: Sequence[int], operands: Sequence[Any]) -> Any:
    """The results, those of their leaves that move with the operands at `places`, and the map."""

    def restricted(*given: Any) -> Any:
        moved = dict(zip(places, given, strict=True))
        results = run(*(moved.get(i, operand) for i, operand in enumerate(operands)))
        leaves = enumerate(jax.tree.leaves(results))
        return {i: x for i, x in leaves if type(x) is type(given[0]) and _is_real(x)}, results

    moving, push, results = jax.linearize(restricted, *(operands[i] for i in places), has_aux=True)
    return results, moving, push


def _is_real(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, np.inexact)


@dataclasses.dataclass(frozen=True, eq=False)
class _LinearMap:
    """A map from `jax.linearize`, or its transpose, whose leaves are passed separately.

    Attributes:
        batches: For each `vmap`, the innermost first, the axes of those leaves. The vectors and the
            results have one leading axis for each.
    """

    structure: Any
    stage: Any
    results: tuple[Any, ...]
    is_transposed: bool = False
    batches: tuple[tuple[int | None, ...], ...] = ()

    def __call__(self, *operands: Any) -> list[Any]:
        function = self.stage((self.structure, self.is_transposed), self._apply)
        for axes in self.batches:
            function = jax.vmap(function, (*axes, *[0] * (len(operands) - len(axes))))
        return function(*operands)

    def _apply(self, *operands: Any) -> list[Any]:
        count = self.structure.num_leaves
        push = self.structure.unflatten(operands[:count])

        def forward(*tangents: Any) -> list[Any]:
            return list(push(*tangents).values())

        if not self.is_transposed:
            return forward(*operands[count:])
        types = (aval.update(shape=aval.shape[len(self.batches) :]) for aval in self.results)
        return list(jax.linear_transpose(forward, *types)(list(operands[count:])))


def _transpose(cotangents: Sequence[Any], *operands: Any, map: _LinearMap) -> list[Any]:
    count = map.structure.num_leaves
    types = tuple(_type(x) for x in operands[count:])
    other = dataclasses.replace(map, results=types, is_transposed=not map.is_transposed)
    given = [
        np.zeros(aval.shape, aval.dtype) if type(cotangent) is ad.Zero else cotangent
        for cotangent, aval in zip(cotangents, map.results, strict=True)
    ]
    pulled = _linear_p.bind(*operands[:count], *given, map=other)
    pairs = zip(operands[count:], pulled, strict=True)
    return [None] * count + [found if ad.is_undefined_primal(x) else None for x, found in pairs]


def _apply(*operands: Any, map: _LinearMap) -> list[Any]:
    return map(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, map: _LinearMap) -> Any:
    """It stays one equation, so that it can still be transposed."""
    count, pairs = map.structure.num_leaves, list(zip(operands, axes, strict=True))
    length = next(x.shape[axis] for x, axis in pairs if axis is not None)
    vectors = [batching.bdim_at_front(x, axis, length) for x, axis in pairs[count:]]
    results = tuple(aval.update(shape=(length, *aval.shape)) for aval in map.results)
    mapped = dataclasses.replace(map, results=results, batches=(*map.batches, tuple(axes[:count])))
    return _linear_p.bind(*operands[:count], *vectors, map=mapped), [0] * len(results)


_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *_, map: map.results)
ad.primitive_jvps[_linear_p] = jvp_of(_apply)
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply))
