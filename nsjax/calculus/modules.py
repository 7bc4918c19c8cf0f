"""Flax's nnx modules as arguments. They change as they run, which tracing a copy would hide."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsjax.calculus.tangents.dual import is_inexact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Floats:
    """Stands for a module. Its leaves are those in which a function can be differentiated."""

    state: Any
    index: int = dataclasses.field(metadata={"static": True})


class Modules:
    """The arguments of a call, with plain pytrees in place of the modules among them."""

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.nnx: Any = sys.modules.get("flax.nnx")  # whoever has a module has imported it
        self.found: list[tuple[Any, Any, Any]] = []
        self.args, self.kwargs = args, kwargs
        if self.nnx and any(map(self._is_module, jax.tree.leaves((args, kwargs), self._is_module))):
            self.args, self.kwargs = jax.tree.map(
                self._split, (args, kwargs), is_leaf=self._is_module
            )

    def call(self, fun: Callable[..., Any], args: Any, kwargs: Any) -> tuple[Any, list[Any]]:
        """The result of `fun` on copies of the modules, and the variables that it has changed."""
        if not self.found:
            return fun(*args, **kwargs), []
        copies: dict[int, Any] = {}

        def merge(floats: _Floats) -> Any:
            _, graph, rest = self.found[floats.index]
            copies[floats.index] = self.nnx.merge(graph, floats.state, rest, copy=True)
            return copies[floats.index]

        args, kwargs = _map_floats(merge, (args, kwargs))
        before = {i: self._contents(copy) for i, copy in copies.items()}
        result = fun(*args, **kwargs)
        return result, [self._changes(copies[i], before[i]) for i in range(len(self.found))]

    def update(self, changes: list[Any]) -> None:
        """Make the changes that `call` saw in the user's own modules."""
        for (module, _, _), state in zip(self.found, changes, strict=True):
            self.nnx.update(module, state)

    def like_modules(self, derivative: Any) -> Any:
        """A derivative in the form of the user's arguments, with zeros for keys and counters."""

        def merge(floats: _Floats) -> Any:
            _, graph, rest = self.found[floats.index]
            return self.nnx.merge(graph, floats.state, jax.tree.map(jnp.zeros_like, rest))

        return _map_floats(merge, derivative) if self.found else derivative

    def _is_module(self, node: Any) -> bool:
        return isinstance(node, (self.nnx.Module, self.nnx.Rngs))

    def _split(self, node: Any) -> Any:
        if not self._is_module(node):
            return node
        graph, floats, rest = self.nnx.split(
            node, lambda _, value: all(map(is_inexact, jax.tree.leaves(value))), ...
        )
        self.found.append((node, graph, rest))
        return _Floats(floats, len(self.found) - 1)

    def _contents(self, module: Any) -> dict[Any, list[Any]]:
        flat = self.nnx.to_flat_state(self.nnx.state(module))
        return {path: jax.tree.leaves(value) for path, value in flat}

    def _changes(self, module: Any, before: dict[Any, list[Any]]) -> Any:
        def is_changed(path: Any, value: Any) -> bool:
            return list(map(id, jax.tree.leaves(value))) != list(map(id, before.get(path, ())))

        return self.nnx.state(module, is_changed)


def _map_floats(function: Callable[[_Floats], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, _Floats) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Floats),
    )
