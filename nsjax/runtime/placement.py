"""Keep solvers clear of the types that say where an array lives.

On a mesh with explicit axes an array's type holds its sharding, and inside `shard_map` it holds
the axes over which it varies. Every loop and branch of a solver would have to track both. So a
solver runs on plain types: it leaves the sharding to the compiler, and inside `shard_map` it is the
same computation on each device. The types are put back on its results.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from nsjax.runtime.calls import jvp_of

T = TypeVar("T")

# The identity, with a result that is declared to vary over given axes. Unlike `lax.pcast` it can
# also drop axes, and its transpose sums nothing over devices.
_declare_p = Primitive("nsjax_declare")

# A call whose body leaves the sharding to the compiler. Its results are replicated, apart from the
# `leading` axes that `vmap` has added.
_automatic_p = Primitive("nsjax_automatic")
_automatic_p.multiple_results = True


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which a value of this type may differ."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def is_placed(aval: Any) -> bool:
    """Whether the type says anything about devices."""
    sharding = getattr(aval, "sharding", None)
    return sharding is not None and bool(sharding.mesh.explicit_axes or varying_axes(aval))


def varied(x: Any, axes: frozenset[Any]) -> Any:
    """The same array, as one that varies over at least these axes."""
    missing = tuple(axes - varying_axes(jax.typeof(x)))
    return lax.pcast(x, missing, to="varying") if missing else x


def on_plain_types(
    function: Callable[[Sequence[Any]], T], operands: Sequence[Any], communicates: bool
) -> T:
    """`function(operands)`. One that `communicates` between devices must see what varies."""
    avals = list(map(jax.typeof, operands))
    axes = frozenset().union(*map(varying_axes, avals))
    if axes and not communicates:
        local = [_declare_p.bind(varied(x, axes), axes=frozenset()) for x in operands]
        results = on_plain_types(function, local, communicates)
        return jax.tree.map(lambda result: _declare_p.bind(result, axes=axes), results)
    mesh = next((aval.sharding.mesh for aval in avals if aval.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(operands)
    body, shapes = _trace_plain(function, operands)
    results = _automatic_p.bind(*operands, body=body, mesh=mesh, leading=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def plain_type(aval: Any) -> Any:
    """The shape and dtype alone."""
    if not isinstance(aval, jax.core.ShapedArray):
        return aval
    return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)


def neutral_mesh() -> Any:
    """A context for equations that may run with explicit axes or with automatic ones."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh if mesh.manual_axes else AbstractMesh((), ())


def sharded_like(tree: T, model: Any) -> T:
    """A result with the explicit shardings of the tree that it resembles."""

    def shard(leaf: Any, like: Any) -> Any:
        sharding = jax.typeof(like).sharding
        if not any(sharding.spec):
            return leaf
        is_concrete = not isinstance(like, jax.core.Tracer)
        return jax.sharding.reshard(leaf, like.sharding if is_concrete else sharding)

    return tree if jax.device_count() == 1 else jax.tree.map(shard, tree, model)


def _trace_plain(function: Callable[[Sequence[Any]], Any], operands: Sequence[Any]) -> Any:
    avals = [plain_type(jax.typeof(operand)) for operand in operands]
    with jax.sharding.use_abstract_mesh(neutral_mesh()):
        return jax.make_jaxpr(function, return_shape=True)(avals)


def _with_automatic_axes(*operands: Any, body: Any, mesh: Any, leading: tuple[Any, ...]) -> Any:
    with jax.sharding.use_abstract_mesh(mesh):
        function = jax.sharding.auto_axes(jaxpr_as_fun(body), axes=mesh.explicit_axes)
        return function(*operands, out_sharding=NamedSharding(mesh, PartitionSpec(*leading)))


def _result_types(*_: Any, body: Any, mesh: Any, leading: tuple[Any, ...]) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec(*leading))
    return [aval.update(sharding=sharding) for aval in body.out_avals], body.effects


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, body: Any, **params: Any) -> Any:
    """The batch goes inside, since a loop cannot be batched along an explicit axis."""
    mapped = jax.vmap(jaxpr_as_fun(body), list(axes))
    body, _ = _trace_plain(lambda operands: mapped(*operands), operands)
    sharding, axis = next(
        (jax.typeof(x).sharding, axis)
        for x, axis in zip(operands, axes, strict=True)
        if axis is not None
    )
    params["leading"] = (sharding.spec[axis], *params["leading"])
    results = _automatic_p.bind(*operands, body=body, **params)
    return results, [0] * len(results)


def _declared_type(aval: Any, *, axes: frozenset[Any]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Any, operand: Any, *, axes: frozenset[Any]) -> list[Any]:
    return [_declare_p.bind(cotangent, axes=varying_axes(operand.aval))]


_automatic_p.def_impl(_with_automatic_axes)
_automatic_p.def_effectful_abstract_eval(_result_types)
ad.primitive_jvps[_automatic_p] = jvp_of(_with_automatic_axes)
batching.primitive_batchers[_automatic_p] = _batch
mlir.register_lowering(_automatic_p, mlir.lower_fun(_with_automatic_axes))

_declare_p.def_impl(lambda x, axes: x)
_declare_p.def_abstract_eval(_declared_type)
ad.deflinear2(_declare_p, _transpose)
batching.defvectorized(_declare_p)
mlir.register_lowering(_declare_p, lambda context, x, axes: [x])
