"""Deal the terms of a regulariser, and the constraints, into turns that each have a cheap prox.

Terms that share no leaf are separate turns, so no model is ever flattened as a whole. Terms that do
share one form a single turn if that has an exact route, and otherwise as few as will.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from chex import Numeric
from jax import Array

from nsjax.calculus import primitives
from nsjax.calculus.program import Program
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.driver import Controls
from nsjax.core.layout import layout_of
from nsjax.core.solution import Solution
from nsjax.optim.terms import Terms
from nsjax.proximal.prox import zero
from nsjax.proximal.request import exact_solution, make_request, solve_request
from nsjax.runtime.staging import staged
from nsjax.structure.graph import Node
from nsjax.structure.sums import read_parts, read_sum

# For each leaf, its lower and upper bounds or None.
Bounds = Sequence[tuple[Any, Any] | None]

# Up to this many variables, the general solver projects on an intersection of sets in milliseconds.
_MOST_PROJECTED_JOINTLY = 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Turn:
    """One proximal problem on the leaves at `places`. None means absent."""

    penalty: Program | None
    constraints: Program | None
    equalities: Program | None
    bounds: tuple[list[Any], list[Any]] | None
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    is_convex: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def has_set(self) -> bool:
        """Whether it has constraints other than bounds."""
        return self.constraints is not None or self.equalities is not None

    def request(self, centre: list[Array], step: Numeric) -> Any:
        """The problem and its embedding, as the proximal routes take them."""
        fun, step = (zero, 1.0) if self.penalty is None else (self.penalty, step)
        return make_request(
            fun, centre, (), step, None, self.bounds, self.constraints, self.equalities
        )

    def solve(self, centre: list[Array], step: Numeric) -> Solution:
        """The proximal point."""
        request, embedding = self.request(centre, step)
        return solve_request(request, embedding, request.options(None, Controls(), False))


class Plan(NamedTuple):
    """The turns, in order, and the smooth terms that have no exact prox, which need none."""

    turns: list[Turn]
    smooth: list[Turn]


class _Share(NamedTuple):
    """What goes into one turn. `bounded` holds the places of leaves."""

    summands: tuple[Node, ...] = ()
    constraints: tuple[Node, ...] = ()
    equalities: tuple[Node, ...] = ()
    bounded: tuple[int, ...] = ()


def _joined(shares: Sequence[_Share]) -> _Share:
    return _Share(*(sum(parts, ()) for parts in zip(*shares, strict=True)))


@staged
def plan_of(programs: Sequence[Program], bounds: Bounds, leaves: list[Array]) -> Plan:
    """The plan for a regulariser, constraints and equalities. Only the leaves' types count."""
    return _Dealer(Terms(programs, leaves), bounds).plan()


class _Dealer:
    def __init__(self, terms: Terms, bounds: Bounds) -> None:
        self.terms, self.bounds = terms, bounds
        self.exact: dict[_Share, bool] = {}

    def plan(self) -> Plan:
        terms, plan = self.terms, Plan([], [])
        shares = [
            *(_Share(summands=(node,)) for node in terms.summands),
            *(_Share(constraints=(node,)) for node in terms.constraints),
            *(_Share(equalities=(node,)) for node in terms.equalities),
            *(_Share(bounded=(i,)) for i, pair in enumerate(self.bounds) if pair is not None),
        ]
        for group in self.connected(shares):
            for share in self.dealt(group):
                turn = self.turn(share)
                if not (self.is_exact(share) or turn.has_set) and _is_smooth(turn.penalty):
                    plan.smooth.append(turn)
                else:
                    plan.turns.append(dataclasses.replace(turn, is_convex=self.is_convex(turn)))
        return plan

    def dealt(self, shares: list[_Share]) -> list[_Share]:
        """The turns for shares that are linked by their leaves. Sets go last, so that they hold."""
        if self.is_exact(whole := _joined(shares)):
            return [whole]
        penalties = self.packed([share for share in shares if share.summands])
        boxes = [share for share in shares if share.bounded]
        sets = [share for share in shares if not (share.summands or share.bounded)]
        if not sets:
            return self.packed([*penalties, *boxes])
        for group in self.connected([*sets, *boxes]):
            whole = _joined(group)
            size = sum(leaf.size for leaf in self.leaves(whole))
            is_joint = self.is_exact(whole) or (
                size <= _MOST_PROJECTED_JOINTLY and all(map(self.is_continuous, group))
            )
            penalties += [whole] if is_joint else self.packed(group)
        return penalties

    def packed(self, shares: list[_Share]) -> list[_Share]:
        """Each share joins the first turn on its leaves that stays exact with it."""
        turns: list[_Share] = []
        for share in shares:
            for i, turn in enumerate(turns):
                if self.meet(turn, share) and self.is_exact(joined := _joined([turn, share])):
                    turns[i] = joined
                    break
            else:
                turns.append(share)
        return turns

    def connected(self, shares: list[_Share]) -> list[list[_Share]]:
        """The shares in groups that have no leaf in common, each in the given order."""
        labels = list(range(len(self.bounds)))
        places = list(map(self.places, shares))
        for linked in places:
            merged = {labels[i] for i in linked}
            labels = [min(merged) if label in merged else label for label in labels]
        groups: dict[int, list[_Share]] = {}
        for share, linked in zip(shares, places, strict=True):
            groups.setdefault(labels[linked[0]], []).append(share)
        return list(groups.values())

    def meet(self, first: _Share, second: _Share) -> bool:
        return not set(self.places(first)).isdisjoint(self.places(second))

    def places(self, share: _Share) -> tuple[int, ...]:
        read = self.terms.places([*share.summands, *share.constraints, *share.equalities])
        return tuple(sorted({*read, *share.bounded}))

    def leaves(self, share: _Share) -> list[Array]:
        return [self.terms.leaves[i] for i in self.places(share)]

    def turn(self, share: _Share) -> Turn:
        places = self.places(share)
        pairs: list[Any] = [self.bounds[i] if i in share.bounded else (None, None) for i in places]
        return Turn(
            self.terms.sum_of(share.summands, places),
            self.terms.values_of(share.constraints, places),
            self.terms.values_of(share.equalities, places),
            ([low for low, _ in pairs], [high for _, high in pairs]) if share.bounded else None,
            places,
        )

    def is_exact(self, share: _Share) -> bool:
        if share not in self.exact:
            request, _ = self.turn(share).request(self.leaves(share), 1.0)
            options = request.options(None, Controls(), False)
            found = jax.eval_shape(lambda: exact_solution(request, options))
            self.exact[share] = found is not None
        return self.exact[share]

    def is_continuous(self, share: _Share) -> bool:
        """Whether no constraint is a count, which would show the general solver no slope."""
        return all(node.is_real for node in (*share.constraints, *share.equalities))

    def is_convex(self, turn: Turn) -> bool:
        """Whether it is read as convex kinks of affine maps. Their weights are not looked at."""
        request, _ = turn.request([self.terms.leaves[i] for i in turn.places], 1.0)
        (fun, constraints, equalities, _), like = request.model, layout_of(request.x).flat
        found: list[Any] = []

        def read() -> None:
            total = read_sum(fun, like)
            parts = [*read_parts(constraints, like), *read_parts(equalities, like, True)]
            found.extend([total and total.is_affine, *(part.term for part in parts)])

        jax.eval_shape(read)
        return all(found)


def _is_smooth(program: Program | None) -> bool:
    """Whether it has neither a kink nor a root, which may be a norm's."""
    return (
        program is not None
        and names_in(program.jaxpr) <= (primitives.SMOOTH | primitives.CALLS) - primitives.ROOTS
    )
