"""Read constraints as sets that have a closed form.

The bound that a constraint puts on its result is passed back through the program, by inverting each
operation, until it reaches lengths, ranked values, a count or a Gram matrix of the variables. So
one rule for each operation covers every way to combine them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nsjax.calculus.program import Program
from nsjax.core.inputs import is_traced
from nsjax.core.layout import Shaped
from nsjax.structure import slots
from nsjax.structure.atoms import lengths
from nsjax.structure.atoms.sets import (
    Between,
    Frame,
    RankedEntries,
    RankedSpectrum,
    Shell,
    Sparse,
)
from nsjax.structure.atoms.spectra import Spectral
from nsjax.structure.audit import Trial, audited
from nsjax.structure.counts import counted
from nsjax.structure.curvature import nonnegative_among
from nsjax.structure.graph import Node
from nsjax.structure.inversion import Range, inverted
from nsjax.structure.picks import AffineGraph, affine_map
from nsjax.structure.sums import Term, pieces_of

# A limit on a count may fall short of a whole number by this many roundings, as 0.29 * 100 does.
_SHORTFALL = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Limit:
    """Constraints as terms whose forms are sets.

    Attributes:
        terms: Together they mean what the constraints do, if `is_sound`.
        is_sound: Whether the constants have the signs that the reading assumes.
        is_complete: False if the terms leave out a lower bound on a count.
    """

    terms: tuple[Term, ...]
    is_sound: Array
    is_complete: bool = dataclasses.field(metadata={"static": True})

    def agrees(self, program: Program, trial: Trial) -> bool:
        return all(term.is_as_stated(trial) for term in self.terms)


@audited(Limit.agrees)
def read_limit(
    program: Program, like: Shaped, is_equality: bool, place: int | None = None
) -> Limit | None:
    """The constraints or the equalities that a program returns, or one of their parts, as sets."""
    graph, zero = _Graph(program, like), np.zeros((), like.dtype)
    wanted = Range(zero if is_equality else None, zero, is_zero=True, is_equality=is_equality)
    return graph.limit(graph.output if place is None else pieces_of(graph.output)[place], wanted)


def joined(limits: Sequence[Limit]) -> Limit:
    """Where all hold. Bounds on the same numbers, such as both ends of a spectrum, are merged."""
    terms: dict[Any, Term] = {}
    for term in (term for limit in limits for term in limit.terms):
        form, key = term.form, object()
        if isinstance(form, Between) and not term.operand.consts:
            key = type(form), term.operand.code, getattr(form, "is_hermitian", None)
        if key in terms:
            term = dataclasses.replace(term, form=form.meet(terms[key].form))
        terms[key] = term
    is_sound = jnp.all(jnp.array([limit.is_sound for limit in limits], bool))
    return Limit(tuple(terms.values()), is_sound, all(limit.is_complete for limit in limits))


class _Gram(NamedTuple):
    """The matrices `U.T @ U`, or the squared lengths of vectors U. `arranged` makes U."""

    source: Node
    arranged: Callable[[Any], Array]
    is_matrix: bool


def _gram(node: Node) -> _Gram | None:
    if node.name != "dot_general" or not node.is_real:
        return None
    sides = []
    for x, inner, batch in zip(node.inputs, *node.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(len(x.shape)) if axis not in (*inner, *batch)]
        order = [*batch, *inner, *free]
        while x.name == "transpose":
            x, order = x.inputs[0], [x.params["permutation"][axis] for axis in order]
        sides.append((x, order))
    if sides[0] != sides[1] or len(free) > 1:
        return None
    shape = (*node.shape[: len(batch)], -1, *node.shape[len(batch) + len(free) :])
    return _Gram(x, lambda value: lax.transpose(value, order).reshape(shape), bool(free))


def _root(squares: Any) -> Array:
    """It keeps the order of all numbers, and so an empty range empty."""
    return jnp.sign(squares) * jnp.sqrt(jnp.where(squares == 0, 1, jnp.abs(squares)))


class _Graph(AffineGraph):
    def __init__(self, program: Program, like: Shaped) -> None:
        super().__init__(program, like)
        squares = (x for x in self.nodes if (gram := _gram(x)) and not gram.is_matrix)
        self.nonnegative = nonnegative_among(self.nodes, squares)

    def limit(self, node: Node, wanted: Range) -> Limit | None:
        """The set on which the node is within the range."""
        if not node.varies or node in self.affine or not node.is_real or not node.aval.size:
            return None
        if (step := inverted(node, wanted, self.nonnegative)) is not None:
            found = [self.limit(*pair) for pair in step.ranges]
            if all(found):
                assumed = Limit((), jnp.all(step.is_sound), True)
                return joined([*filter(None, found), assumed])
        readers = self._count, self._lengths, self._ranked, self._frame
        return next(filter(None, (read(node, wanted) for read in readers)), None)

    def _set(
        self,
        form: Any,
        operands: Sequence[Node],
        operand: Callable[[dict[Node, Any]], Array],
        is_sound: Any = True,
    ) -> Limit | None:
        if any(x.varies and x not in self.affine for x in operands):
            return None

        def of_variables(x: Array) -> Array:
            return operand(dict(zip(operands, map(self.at(x), operands), strict=True))).astype(
                x.dtype
            )

        program, picks = affine_map(of_variables, self.like)
        if picks is None:
            return None
        return Limit((Term(program, form, picks),), jnp.all(is_sound), True)

    def _ends(self, wanted: Range) -> tuple[Array, Array]:
        lower, upper = wanted.ends
        return jnp.asarray(lower, self.like.dtype), jnp.asarray(upper, self.like.dtype)

    def _lengths(self, node: Node, wanted: Range) -> Limit | None:
        lower, upper = self._ends(wanted)
        found, gram = slots.vectors_of(node), _gram(node)
        if found is None:
            lower, upper, found = _root(lower), _root(upper), lengths.squares(node)
        if gram and not gram.is_matrix:
            found = lengths.Squares((gram.source,), lambda at: gram.arranged(at[gram.source]))
        shell = Shell(jnp.maximum(lower, 0), upper, wanted.lower is not None)
        return found and self._set(shell, found.operands, found.roots)

    def _ranked(self, node: Node, wanted: Range, is_strict: bool = False) -> Limit | None:
        if (atom := slots.in_order(node)) is None:
            return None

        def lift(slot: slots.Slot, values: Sequence[Any]) -> slots.Slot:
            atom.lift(slot, *values)
            return slot

        blanks = [jnp.zeros(x.shape, x.aval.dtype) for x in atom.operands]
        slot = lift(slots.Slot(), blanks)
        place = jax.vjp(lambda s: atom.lift(slots.Slot(stand_in=s), *blanks), slot.stand_in)[1]
        signs, low, high = (
            place(jnp.broadcast_to(a, node.shape).astype(slot.stand_in.dtype))[0]
            for a in (1, *wanted.ends)
        )
        lower = jnp.where(signs == 0, -np.inf, jnp.where(signs > 0, low, high))
        upper = jnp.where(signs == 0, np.inf, jnp.where(signs < 0, low, high))
        # A bound on one value also bounds all that are further from it.
        last = lower.ndim - 1
        lower, upper = lax.cummax(lower, last, reverse=True), lax.cummin(upper, last)
        lower, upper = lower.astype(self.like.dtype), upper.astype(self.like.dtype)
        kind, is_sound = slot.form(signs), jnp.abs(signs) <= 1
        form: Between
        if isinstance(kind, Spectral):
            lower = lower if kind.is_hermitian else jnp.maximum(lower, 0)
            if kind.is_hermitian and (gram := _gram(slots.unsymmetrised(*atom.operands))):
                return self._of_gram(gram, lower, upper)
            form = RankedSpectrum(lower, upper, kind.is_hermitian, kind.is_complex, is_strict)
        else:
            lower = jnp.maximum(lower, 0) if kind.of_lengths else lower
            form = RankedEntries(lower, upper, kind.of_lengths)

        def operand(at: dict[Node, Any]) -> Array:
            return lift(slots.Slot(), [at[x] for x in atom.operands]).operand

        return self._set(form, atom.operands, operand, is_sound)

    def _of_gram(self, gram: _Gram, lower: Array, upper: Array) -> Limit | None:
        """The eigenvalues of `U.T @ U` are the squares of U's singular values, and then zeros."""
        rows = jax.eval_shape(gram.arranged, gram.source.aval).shape[-2]
        is_sound = (lower[..., rows:] <= 0) & (upper[..., rows:] >= 0)
        lower, upper = _root(jnp.maximum(lower[..., :rows], 0)), _root(upper[..., :rows])
        form = RankedSpectrum(lower, upper, False, False, False)
        found = self._set(form, [gram.source], lambda at: gram.arranged(at[gram.source]), is_sound)
        return found if gram.is_matrix else None

    def _count(self, node: Node, wanted: Range) -> Limit | None:
        if (count := counted(node)) is None:
            return None
        if count.is_of_the_rest:
            total = jax.eval_shape(
                lambda *at: count.vectors(dict(zip(count.operands, at, strict=True))),
                *(x.aval for x in count.operands),
            ).shape[-2]
            wanted = wanted.changed(lambda end: total - end, reverses=True)
        if wanted.upper is None:
            return None
        dtype, arrays = self.like.dtype, jnp if is_traced(wanted.upper) else np
        most = arrays.clip(wanted.upper * (1 + _SHORTFALL * np.finfo(dtype).eps), -1, 2**30)
        most = arrays.minimum(arrays.floor(most), arrays.round(wanted.upper)).astype(np.int32)
        cutoff = None if count.cutoff is None else jnp.ravel(count.cutoff.value)[0].astype(dtype)
        is_sound = ~jnp.any(jnp.isnan(wanted.upper)) & (cutoff is None or cutoff >= 0)
        source = count.operands[0]
        if source.name == "svd":
            if not (len(count.operands) == count.width == 1 and _sums_last_axis(node, source)):
                return None
            most = jnp.broadcast_to(most, node.shape).reshape(*source.shape[:-1], 1)
            small = jnp.where(most < 0, -1, 0 if cutoff is None else cutoff)
            upper = jnp.where(np.arange(source.shape[-1]) < most, np.inf, small).astype(dtype)
            found = self._ranked(source, Range(None, upper), cutoff is not None)
        else:
            stated = int(most.flat[0]) if arrays is np and np.ptp(most) == 0 else None
            form = Sparse(jnp.asarray(most), cutoff, stated)
            found = self._set(form, count.operands, count.vectors)
        return (
            Limit(found.terms, found.is_sound & is_sound, wanted.lower is None) if found else None
        )

    def _frame(self, node: Node, wanted: Range) -> Limit | None:
        gram = _gram(node)
        if gram is None or not gram.is_matrix:
            return None
        covered = np.broadcast_to(wanted.covered, node.shape)
        if not np.any(covered & ~np.eye(node.shape[-1], dtype=bool)):  # only the columns' lengths
            ends = (jnp.broadcast_to(end, node.shape) for end in self._ends(wanted))
            lower, upper = (_root(jnp.diagonal(end, 0, -2, -1)) for end in ends)
            shell = Shell(jnp.maximum(lower, 0), upper, wanted.lower is not None)
            return self._set(shell, [gram.source], lambda at: gram.arranged(at[gram.source]).mT)
        if not (wanted.is_equality and np.all(covered | covered.mT)):
            return None
        arrays: Any = jnp if is_traced(wanted.upper) else np
        stated = arrays.broadcast_to(wanted.upper, node.shape)
        target = stated if covered.all() else arrays.where(covered, stated, stated.mT)
        factor, is_sound = None, True
        if arrays is jnp or np.any(target != np.eye(node.shape[-1])):
            factor = jnp.linalg.cholesky(jnp.asarray(target, self.like.dtype))
            is_sound = (target == target.mT) & ~jnp.isnan(factor)
        rows, columns = jax.eval_shape(gram.arranged, gram.source.aval).shape[-2:]
        form = Frame(factor, rows < columns)
        return self._set(form, [gram.source], lambda at: gram.arranged(at[gram.source]), is_sound)


def _sums_last_axis(node: Node, source: Node) -> bool:
    if node.name != "reduce_sum" or node.inputs[0].shape != source.shape:
        return False
    return tuple(node.params["axes"]) == (len(node.shape),)
