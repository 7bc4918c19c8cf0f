"""A call under `vmap` outside `jit`, seen from below as a batch of concrete members."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching

from nsjax.runtime.calls import equations_in
from nsjax.runtime.internals import eager_levels

# Each `vmap` notes its axes in the parameters, and passes the call on.
_members_p = Primitive("nsjax_members")
_members_p.multiple_results = True


class Batch(NamedTuple):
    """Concrete operands, and for each `vmap`, the outermost first, its length and its `in_axes`."""

    operands: Sequence[Any]
    shape: tuple[int, ...]
    axes: tuple[tuple[int | None, ...], ...]

    def members(self) -> Iterator[list[Any]]:
        """The operands of each member. Those that are mapped come as NumPy's, where it can."""
        is_mapped = [any(axis is not None for axis in row) for row in zip(*self.axes, strict=True)]
        pairs = zip(self.operands, is_mapped, strict=True)
        whole = [np.asarray(x) if mapped and _fits_numpy(x) else x for x, mapped in pairs]
        for index in np.ndindex(self.shape):
            member = whole
            for row, axes in zip(index, self.axes, strict=True):
                member = [
                    x if axis is None else x[(*[slice(None)] * axis, row)]
                    for x, axis in zip(member, axes, strict=True)
                ]
            yield member

    def stacked(self, results: Sequence[Any]) -> Any:
        """The pytrees that the members returned, as one of JAX's arrays."""

        def stack(*rows: Any) -> Any:
            whole = np.array(rows) if _fits_numpy(rows[0]) else jnp.stack(rows)
            return whole.reshape(self.shape + whole.shape[1:])

        return jax.device_put(jax.tree.map(stack, *results))

    def mapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of one member's operands as a function of ours."""
        for axes in reversed(self.axes):
            function = jax.vmap(function, axes)
        return function


def _fits_numpy(x: Any) -> bool:
    return isinstance(getattr(x, "dtype", np.dtype(float)), np.dtype)


def on_batch(function: Callable[[Batch], Any], operands: Sequence[Any]) -> Any:
    """`function` of the whole batch. The leading axes of its results run over the members.

    Only `vmap` may trace the operands, and `eager_levels` must not be None.
    """
    structures = []

    def flat(batch: Batch) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(batch))
        structures.append(structure)
        return leaves

    leaves = _members_p.bind(*operands, function=flat, shape=(), axes=())
    return jax.tree.unflatten(structures[0], leaves)


def holds_anywhere(condition: Any) -> bool | None:
    """Whether it holds, for some member if there is a batch. Inside `jit` that is not known."""
    if not isinstance(condition, jax.core.Tracer):
        return bool(np.any(np.asarray(condition)))
    found: list[bool | None] = [None]
    if eager_levels():
        on_batch(lambda batch: found.append(holds_anywhere(batch.operands[0])), [condition])
    return found[-1]


def watches_batch(jaxpr: Any) -> bool:
    """Whether members in turn would differ from a batch, as for a progress bar or a time limit."""
    methods = (eqn.params.get("vmap_method") for eqn in equations_in(jaxpr))
    return bool(jaxpr.effects) or "broadcast_all" in methods


def _note_axes(operands: Sequence[Any], axes: Sequence[Any], /, **params: Any) -> Any:
    length = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    params.update(shape=(length, *params["shape"]), axes=(tuple(axes), *params["axes"]))
    results = _members_p.bind(*operands, **params)
    return results, [0] * len(results)


_members_p.def_impl(lambda *operands, function, shape, axes: function(Batch(operands, shape, axes)))
batching.primitive_batchers[_members_p] = _note_axes
