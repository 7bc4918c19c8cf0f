"""Open a `scan`, so that the kinks in all of its steps are read at once.

The body runs under `vmap`, on the history of what the loop carries. A carry that does not depend on
the variable has a constant history, and one that only adds up terms needs none. The other carries
are the states. Their history comes from a loop of its own, or else it is a new variable that
equalities tie to the steps, as in multiple shooting. That makes the Newton system banded, and
its conditioning independent of any growth of the states.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nsjax.calculus.walker import scan_counts
from nsjax.structure.curvature import is_linear
from nsjax.structure.graph import Builder, Node, ancestors, evaluate
from nsjax.structure.leftovers import obstacles

# No array of an opened loop may have more entries than this: a loop is often meant to save memory.
_MOST_ENTRIES = 2**24
# With more states than this for each variable, as in a fit of a few parameters, a dense system in
# the variables alone is the cheaper one.
_STATES_PER_VARIABLE = 32
# Over fewer steps than this, variables for nonlinear states save nothing.
_LONG = 32


class LoopOpener(Builder):
    """A builder that opens scans. `ties` has the node that each node of states must equal."""

    def __init__(self, aval: Any) -> None:
        super().__init__(aval)
        self.ties: dict[Node, Node] = {}
        self._kept: str | None = None

    def keep(self, name: str, loop: Callable[..., Any], *inputs: Node) -> list[Node]:
        """The results of a function that is one scan, as nodes of this name."""
        self._kept = name
        results = self.call(loop, *inputs)
        self._kept = None
        return results

    def apply(self, eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        nodes = list(map(self.node, inputs))
        if eqn.primitive.name == "scan" and self._kept:
            return self.record(self._kept, eqn, nodes)
        if eqn.primitive.name == "scan" and not eqn.effects and any(x.varies for x in nodes):
            loop = Loop(self, eqn, nodes)
            if loop.can_open:
                return loop.opened()
        return super().apply(eqn, inputs)


class Loop:
    """A scan, with its body as a graph of placeholders for constants, carries and slices."""

    def __init__(self, builder: LoopOpener, eqn: JaxprEqn, inputs: Sequence[Node]) -> None:
        self.builder, self.length = builder, eqn.params["length"]
        self.reverse, body = eqn.params["reverse"], eqn.params["jaxpr"]
        first, count = scan_counts(eqn)
        varies = [node.varies for node in inputs]
        while True:  # until it is known which carries come to depend on the variable
            holders = [Node("variable", *pair) for pair in zip(body.in_avals, varies, strict=True)]
            self.results = Builder(builder.variable.aval).run(body, holders)
            for place, result in enumerate(self.results[:count], first):
                varies[place] |= result.varies
            if varies == [holder.varies for holder in holders]:
                break
        self.given = dict(zip(holders, inputs, strict=True))
        self.next = dict(zip(holders[first : first + count], self.results, strict=False))
        self.slices = holders[first + count :]
        # Each placeholder's value: one for all steps, or else one for each along a leading axis.
        self.shared = {x: self.given[x] for x in holders[:first]}
        self.shared |= {x: self.given[x] for x, result in self.next.items() if result is x}
        self.stacked = {x: self.given[x] for x in self.slices}

    @property
    def can_open(self) -> bool:
        nodes = ancestors(self.results)
        sizes = [node.aval.size for node in nodes if node.eqn is not None or node in self.next]
        are_real = all(carry.is_real for carry in self.next if carry.varies)
        return are_real and 0 < self.length * max(sizes, default=0) <= _MOST_ENTRIES

    def opened(self) -> list[Node]:
        """The results of the scan."""
        sums = [carry for carry in self.next if carry not in self.shared and self._is_sum(carry)]
        others = [carry for carry in self.next if carry not in self.shared and carry not in sums]
        emitted = self.results[len(self.next) :]
        self._count([carry for carry in others if not carry.varies])
        self._roll_out([carry for carry in others if carry.varies])
        terms = self._steps([self.next[carry] for carry in sums], zeroed=sums)
        for carry in sums:
            self._roll_out([carry] * (carry in ancestors(emitted)))
        rows = self._steps([*(self.next[carry] for carry in others), *emitted])
        finals, call = dict(self.shared), self.builder.call
        for carry, added in zip(sums, terms, strict=True):
            (finals[carry],) = call(lambda start, a: start + a.sum(0), self.given[carry], added)
        for carry, after in zip(others, rows, strict=False):
            (finals[carry],) = call(lambda a: a[0 if self.reverse else -1], after)
        return [*(finals[carry] for carry in self.next), *rows[len(others) :]]

    def _is_sum(self, carry: Node) -> bool:
        """Whether each step adds to the carry a term without it, and no other carry reads it."""
        node = self.next[carry]
        if not carry.varies or carry in ancestors(
            r for c, r in self.next.items() if c is not carry
        ):
            return False
        while node is not carry:
            paths = [x for x in node.inputs if carry in ancestors([x])]
            if len(paths) != 1 or paths[0].shape != node.shape or node.rounds:
                return False
            is_first = node.name in ("sub", "convert_element_type") and paths[0] is node.inputs[0]
            if not (node.is_real and (node.name == "add" or is_first)):
                return False
            (node,) = paths
        return True

    def _count(self, carries: Sequence[Node]) -> None:
        """Give constant carries their history. That of a counter stays known, as it is an index."""
        for carry in carries:
            step, start = self.next[carry], self.given[carry]
            counts = step.name == "add" and step.inputs[0] is carry and not step.is_real
            if counts and start.number is not None and step.inputs[1].number and not carry.shape:
                steps = np.arange(self.length)[:: -1 if self.reverse else 1]
                values = (start.number + step.inputs[1].number * steps).astype(carry.aval.dtype)
                self.stacked[carry] = self.builder.node(values)
        if rest := [carry for carry in carries if carry not in self.stacked]:
            self.stacked |= zip(rest, self._history(rest, "scan"), strict=True)

    def _roll_out(self, states: Sequence[Node]) -> None:
        """Give states their history."""
        if not states:
            return
        builder, results = self.builder, [self.next[state] for state in states]
        if not self._needs_variables(states):
            self.stacked |= zip(states, self._history(states, "scan"), strict=True)
            return
        (rows,) = self._history(states, "states")
        ends = np.cumsum([state.aval.size for state in states])

        def before(rows: Array, *starts: Array) -> list[Array]:
            first = self._joined([jnp.asarray(start)[None] for start in starts])
            rows = jnp.concatenate([rows[1:], first] if self.reverse else [first, rows[:-1]])
            parts = zip(jnp.split(rows, ends[:-1], 1), states, strict=True)
            return [part.reshape(len(rows), *x.shape).astype(x.aval.dtype) for part, x in parts]

        history = builder.call(before, rows, *(self.given[state] for state in states))
        self.stacked |= zip(states, history, strict=True)
        (builder.ties[rows],) = builder.call(lambda *a: self._joined(a), *self._steps(results))

    def _needs_variables(self, states: Sequence[Node]) -> bool:
        nodes = ancestors(self.next[state] for state in states)
        steps = [node for node in nodes if node.varies and node.eqn is not None]
        if any(map(obstacles, steps)):
            return True
        count = self.length * sum(state.aval.size for state in states)
        are_few = count <= _STATES_PER_VARIABLE * self.builder.variable.aval.size
        return are_few and (self.length >= _LONG or all(map(is_linear, steps)))

    def _joined(self, histories: Iterable[Array]) -> Array:
        """All states of a step in one row."""
        rows = [rows.reshape(len(rows), math.prod(rows.shape[1:])) for rows in histories]
        return jnp.concatenate(rows, 1, dtype=self.builder.variable.aval.dtype)

    def _holders(self, results: Iterable[Node], apart: Sequence[Node]) -> list[Node]:
        return [x for x in ancestors(results) if x in self.given and x not in apart]

    def _history(self, carries: Sequence[Node], name: str) -> list[Node]:
        """A loop that stacks the carries before each step; for "states", joined and after it."""
        results = [self.next[carry] for carry in carries]
        holders = self._holders(results, carries)
        values = [(self.shared | self.stacked)[x] for x in holders]

        def loop(*arrays: Array) -> Any:
            known = dict(zip([*holders, *carries], arrays, strict=True))

            def step(before: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
                here = known | dict(zip([*carries, *sliced], [*before, *row], strict=True))
                after = evaluate(results, here)
                if name == "states":
                    return after, self._joined(jnp.asarray(part)[None] for part in after)[0]
                return after, before

            sliced = [x for x in holders if x in self.stacked]
            starts, rows = ([known[x] for x in group] for group in (carries, sliced))
            return lax.scan(step, starts, rows, self.length, self.reverse)[1]

        return self.builder.keep(name, loop, *values, *(self.given[carry] for carry in carries))

    def _steps(self, results: Sequence[Node], zeroed: Sequence[Node] = ()) -> list[Node]:
        """Nodes of the body at all steps, with some carries taken to be zero."""
        if not results:
            return []
        holders = self._holders(results, zeroed)

        def step(_: None, *arrays: Array) -> list[Any]:
            zeros = {carry: jnp.zeros(carry.shape, carry.aval.dtype) for carry in zeroed}
            return evaluate(results, zeros | dict(zip(holders, arrays, strict=True)))

        axes = (None, *(0 if x in self.stacked else None for x in holders))
        steps = functools.partial(jax.vmap(step, axes, axis_size=self.length), None)
        return self.builder.call(steps, *((self.shared | self.stacked)[x] for x in holders))
