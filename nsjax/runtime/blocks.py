"""Run the members of a batch a block at a time, so that each waits only for its own block."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

# For each `vmap`, the innermost first, which operands it maps.
Batches = tuple[tuple[bool, ...], ...]


def batch_shape(operands: Sequence[Any], batches: Batches) -> tuple[Any, ...]:
    """The length of each `vmap`, the outermost first. Mapped axes lead, in that order."""
    shapes, lengths = [operand.shape for operand in operands], []
    for mapped in reversed(batches):
        lengths.append(shapes[mapped.index(True)][0])
        shapes = [shape[is_mapped:] for shape, is_mapped in zip(shapes, mapped, strict=True)]
    return tuple(lengths)


def for_block(body: Any, batches: Batches, size: int) -> Any:
    """The jaxpr of one member as that of `size` members, however many `vmap`s they come from."""
    axes = [0 if any(levels) else None for levels in zip(*batches, strict=True)]
    avals = [
        aval if axis is None else aval.update(shape=(size, *aval.shape), sharding=None)
        for aval, axis in zip(body.in_avals, axes, strict=True)
    ]
    return jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes))(*avals)


def block_by_block(block: Any, batches: Batches, size: int) -> Callable[..., list[Array]]:
    """A function of the whole batch from `for_block`. The last block overlaps the one before."""

    def run(*operands: Array) -> list[Array]:
        shape = batch_shape(operands, batches)
        count = math.prod(shape)

        def rows(operand: Array, levels: tuple[bool, ...], start: Array) -> Array:
            if not any(levels):
                return operand
            if all(levels):
                flat = operand.reshape(count, *operand.shape[len(shape) :])
                return lax.dynamic_slice_in_dim(flat, start, size)
            places = jnp.unravel_index(start + jnp.arange(size, dtype=start.dtype), shape)
            return operand[tuple(p for p, mapped in zip(places, levels, strict=True) if mapped)]

        def solve(number: Array, results: list[Array]) -> list[Array]:
            start = jnp.minimum(number * size, count - size)
            pairs = zip(operands, zip(*reversed(batches), strict=True), strict=True)
            found = jaxpr_as_fun(block)(*(rows(x, levels, start) for x, levels in pairs))
            return [
                lax.dynamic_update_slice_in_dim(whole, part, start, 0)
                for whole, part in zip(results, found, strict=True)
            ]

        blank = [jnp.zeros((count, *aval.shape[1:]), aval.dtype) for aval in block.out_avals]
        results = lax.fori_loop(0, -(-count // size), solve, blank)
        return [result.reshape(shape + result.shape[1:]) for result in results]

    return run
