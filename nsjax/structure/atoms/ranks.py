"""The spellings that sorts and spectra share. Their lifted forms are in `sorts` and `spectra`.

Every convex function of order statistics that is read is made of S(k), the sum of the k largest.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.structure.curvature import Context, Effect, is_uniform
from nsjax.structure.graph import Node, evaluate
from nsjax.structure.tape import Atom, Proviso, Tape

_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min")
# Weights on K of n sorted entries take K n rows. With more than this they are not lifted.
_MOST_ROWS = 2**22
# A sum that is spelled out is followed through this many additions.
_MOST_ADDED = 8


class Of(enum.Enum):
    """What is ranked."""

    ENTRIES = "entries"
    POSITIONS = "positions"
    EIGENVALUES = "eigenvalues"
    SINGULAR_VALUES = "singular values"


class Ranks(NamedTuple):
    """An array whose entries along `axis` are order statistics of `source`, times `sign`.

    Attributes:
        source: The array that was sorted, or the matrices whose spectrum it is.
        of: What of the source they are.
        axis: The sorted axis.
        ranks: For each entry, how many are larger.
        total: How many there are in all.
        sign: 1 or -1.
        maker: The sort or the decomposition.
    """

    source: Node
    of: Of
    axis: int
    ranks: np.ndarray
    total: int
    sign: int
    maker: Node

    @property
    def side(self) -> int:
        """1 if these are the largest few, -1 if they are the smallest few, and otherwise 0."""
        ranks, first = np.sort(self.ranks), np.arange(len(self.ranks))
        if np.array_equal(ranks, first):
            return 1
        is_bottom = np.array_equal(ranks, first + self.total - len(ranks))
        return -1 if is_bottom and self.of is not Of.SINGULAR_VALUES else 0


class Family(NamedTuple):
    """How sorts, or spectra, are lifted.

    Attributes:
        kinds: What it ranks.
        name: The name in a report of S(k), from the ranks and k.
        rows: The rows that S(k) takes, for one k.
        sums: From a tape, the ranks, the source, a side and some k: each S(k) of side times the
            ranked values, along the sorted axis.
    """

    kinds: tuple[Of, ...]
    name: Callable[[Ranks, int], str]
    rows: Callable[[Ranks], int]
    sums: Callable[[Tape, Ranks, Array, int, Sequence[int]], Array]


def atom_of(family: Family, node: Node, context: Context) -> Atom | None:
    """The node as an atom of the family, if it may be convex."""
    if not node.is_real or not node.aval.size:
        return None
    return (
        _limited(family, node, context)
        or _summed(family, node, context)
        or _weighted(family, node, context)
    )


def _summed(family: Family, node: Node, context: Context) -> Atom | None:
    """The sum of the largest or the smallest few, or just one of them."""
    reduces = node.name in _REDUCTIONS
    found = _in_any_order(node.inputs[0]) if reduces else _added(node)
    if found is None or found.of not in family.kinds or not found.ranks.size:
        return None
    axes = tuple(node.params["axes"]) if reduces else ()
    if found.axis not in axes and (reduces or (len(found.ranks) > 1 and node.name != "add")):
        return None
    is_extreme = reduces and node.name != "reduce_sum"
    if is_extreme:
        if len(axes) > 1:
            return None
        pick = np.min if (node.name == "reduce_max") == (found.sign > 0) else np.max
        found = found._replace(ranks=pick(found.ranks, keepdims=True))
    count, side = len(found.ranks), found.side
    is_plain = count == found.total and found.of is not Of.SINGULAR_VALUES
    if not side or not (is_plain or context.effects[node].favours(side * found.sign)):
        return None

    def lift(tape: Tape, source: Array) -> Array:
        sums = family.sums(tape, found, source, side, [count])
        return (side * found.sign * jnp.sum(sums, axes)).reshape(node.shape)

    kind = "" if is_plain else family.name(found, count)
    is_spectral = found.of is not Of.ENTRIES
    rows = family.rows(found) if is_spectral and (count > 1) and not is_plain else 0
    return Atom(kind, (found.source,), lift, node.aval.size * (not is_plain), is_spectral, rows)


def _weighted(family: Family, node: Node, context: Context) -> Atom | None:
    """Order statistics that are only ever weighted or accumulated, as differences of the S(k).

    The weights are known only at run time. If they do not rise with the entries, some S(k) has a
    negative weight, and the solve ends without a claim.
    """
    users = [x for x in context.users.get(node, ()) if not _is_total(x)]
    weigh = ("cumsum", "div", "dot_general", "mul")
    if not users or not all(x.name in weigh and x.moving == [node] for x in users):
        return None
    is_cast = node.name == "convert_element_type" and not node.rounds
    found, effect = ranked(node.inputs[0] if is_cast else node), context.effects[node]
    if found is None or found.of not in family.kinds or not found.side:
        return None
    if any(Effect.EITHER in context.effects[user] for user in users):
        return None
    count, side = len(found.ranks), found.side
    rows = count * family.rows(found)
    if rows > _MOST_ROWS or not (count == found.total or effect.favours(side * found.sign)):
        return None
    places = (found.ranks if side > 0 else found.total - 1 - found.ranks).astype(np.int32)

    def lift(tape: Tape, source: Array) -> Array:
        sums = family.sums(tape, found, source, side, range(1, count + 1))
        entries = jnp.diff(sums, axis=found.axis, prepend=jnp.zeros((), sums.dtype))
        entries = jnp.take(entries, places, found.axis, mode="clip")
        return side * found.sign * entries.astype(node.aval.dtype)

    kind, is_spectral = (
        f"weighted sum of {count} sorted {found.of.value}",
        found.of is not Of.ENTRIES,
    )
    return Atom(
        kind, (found.source,), lift, node.aval.size // count, is_spectral, rows, Proviso.WEIGHTS
    )


def _is_total(node: Node) -> bool:
    return node.name == "reduce_sum" and not node.shape


def _limited(family: Family, node: Node, context: Context) -> Atom | None:
    """Constraints like `eigvalsh(M) - c`, with one c for all. Only the extreme one is kept."""
    if not context.is_constraint(node):
        return None
    inner, sign = node, 1
    others: list[Node] = []
    while inner.name in ("add", "convert_element_type", "div", "mul", "neg", "sub"):
        wide = [x for x in inner.inputs if not is_uniform(x)]
        if len(wide) != 1 or wide[0].shape != node.shape or inner.rounds:
            return None
        rest, is_second = [x for x in inner.inputs if x not in wide], inner.inputs[0] not in wide
        if inner.name in ("div", "mul"):
            if len(inner.moving) > 1 or (inner.name == "div" and is_second):
                return None
            sign *= -1 if (rest[0].number or 0) < 0 else 1
        sign *= -1 if inner.name == "neg" or (inner.name == "sub" and is_second) else 1
        inner, others = wide[0], others + rest
    is_modulus = inner.name == "abs" and sign > 0
    found = ranked(inner.inputs[0] if is_modulus else inner)
    if found is None or found.of not in family.kinds or len(found.ranks) < 2:
        return None
    sides = (1, -1) if is_modulus else (sign * found.sign,)
    across = [axis for axis in range(len(node.shape)) if axis != found.axis]
    ends = [np.expand_dims(found.ranks == (found.total - 1) * (s < 0), across) for s in sides]
    if not all(map(np.any, ends)) or (-1 in sides and found.of is Of.SINGULAR_VALUES):
        return None

    def lift(tape: Tape, source: Array, *values: Any) -> Array:
        extremes = [sign * family.sums(tape, found, source, side, [1]) for side in sides]
        known = dict(zip(others, values, strict=True))
        known[inner] = jnp.where(ends[0], extremes[0], extremes[-1])
        return jnp.where(ends[0] | ends[-1], evaluate([node], known)[0], -jnp.inf)

    count, is_spectral = len(sides) * node.aval.size // len(found.ranks), found.of is not Of.ENTRIES
    return Atom(family.name(found, 1), (found.source, *others), lift, count, is_spectral)


def _added(node: Node, depth: int = 0) -> Ranks | None:
    """As `ranked`, but also for a sum of single ones that is spelled out, as in `s[-1] + s[-2]`."""
    if node.name != "add" or node.shape or depth > _MOST_ADDED:
        found = ranked(node.inputs[0] if depth and node.name == "squeeze" else node)
        return None if depth and found and len(found.maker.shape) > 1 else found
    first, second = (_added(x, depth + 1) for x in node.inputs)
    if not (first and second) or (first.maker, first.sign) != (second.maker, second.sign):
        return None
    return first._replace(ranks=np.concatenate([first.ranks, second.ranks]))


def _in_any_order(node: Node) -> Ranks | None:
    """As `ranked`, for a use that ignores the order: `abs(eigvalsh(M))` are singular values."""
    found = ranked(node.inputs[0]) if node.name == "abs" else None
    if found and found.of is Of.SINGULAR_VALUES:
        return found._replace(sign=1)
    if found and found.of is Of.EIGENVALUES and found.side and len(found.ranks) == found.total:
        return found._replace(of=Of.SINGULAR_VALUES, sign=1)
    return ranked(node)


def ranked(node: Node) -> Ranks | None:
    """The node as order statistics, if it is a sort or a spectrum, or a part of one."""
    name = node.name
    if not node.varies or node.eqn is None:
        return None
    if name in ("eigh", "svd"):
        return _spectrum(node)
    if name in ("sort", "top_k"):
        return _sorted(node)
    if name == "gather":
        return _gathered(node) if node.inputs[1].varies else _picked(node)
    if name not in ("neg", "rev", "slice", "concatenate"):
        return None
    parts = [ranked(operand) for operand in node.inputs]
    if name == "concatenate":  # as in jnp.partition
        known = [part for part in parts if part and part.axis == node.params["dimension"]]
        kinds = {(p.source, p.of, p.sign, p.of is Of.ENTRIES or p.maker) for p in known}
        if len(known) < len(parts) or len(kinds) > 1:
            return None
        return known[0]._replace(ranks=np.concatenate([part.ranks for part in known]))
    (inner,) = parts
    if inner is None:
        return None
    if name == "neg":
        return None if inner.of is Of.POSITIONS else inner._replace(sign=-inner.sign)
    if name == "rev":
        is_along = tuple(node.params["dimensions"]) == (inner.axis,)
        return inner._replace(ranks=inner.ranks[::-1]) if is_along else None
    others = [axis for axis in range(len(node.shape)) if axis != inner.axis]
    if not node.shape or any(node.shape[axis] != node.inputs[0].shape[axis] for axis in others):
        return None
    start, stop = (node.params[key][inner.axis] for key in ("start_indices", "limit_indices"))
    stride = (node.params["strides"] or [1] * len(node.shape))[inner.axis]
    return inner._replace(ranks=inner.ranks[start:stop:stride])


def _spectrum(node: Node) -> Ranks | None:
    is_eigh, ranks = node.name == "eigh", np.arange(node.shape[-1])
    if node.position != is_eigh or not node.params.get("sort_eigenvalues", True):
        return None
    of, ranks = (Of.EIGENVALUES, ranks[::-1]) if is_eigh else (Of.SINGULAR_VALUES, ranks)
    return Ranks(node.inputs[0], of, len(node.shape) - 1, ranks, len(ranks), 1, node)


def _sorted(node: Node) -> Ranks | None:
    source, is_sort = node.inputs[0], node.name == "sort"
    axis = node.params.get("dimension", node.params.get("axis", -1)) % len(node.shape)
    if node.moving != [source] or not source.is_real:
        return None
    if is_sort and node.position:
        payload = node.inputs[node.position]
        if node.is_real or payload.name != "iota" or payload.params["dimension"] != axis:
            return None
    total, ranks = source.shape[axis], np.arange(node.shape[axis])
    found = Ranks(source, Of.ENTRIES, axis, ranks[::-1] if is_sort else ranks, total, 1, node)
    while found.source.name in ("neg", "rev"):
        if found.source.name == "neg":
            found = found._replace(ranks=total - 1 - found.ranks, sign=-found.sign)
        elif node.position or tuple(found.source.params["dimensions"]) != (axis,):
            break
        found = found._replace(source=found.source.inputs[0])
    if node.position:
        return found._replace(of=Of.POSITIONS, sign=1)
    if found.source.name in ("eigh", "svd") and axis == len(node.shape) - 1:  # sorted once more
        spectrum = _spectrum(found.source)
        return spectrum and spectrum._replace(ranks=found.ranks, sign=found.sign)
    return found


def _takes_entries(gather: Node) -> bool:
    """Whether this is `vector[index]` for a scalar or a vector of indices."""
    values, index = gather.inputs
    is_plain = tuple(gather.params["slice_sizes"]) == (1,) and index.aval.size == gather.aval.size
    return is_plain and len(values.shape) == 1 and len(gather.shape) <= 1


def _picked(node: Node) -> Ranks | None:
    """`sort(x)[index]` for a vector, with indices that the program states."""
    found = ranked(node.inputs[0]) if _takes_entries(node) else None
    index = None if found is None else node.inputs[1].static
    if found is None or index is None or np.any((index < 0) | (index >= len(found.ranks))):
        return None
    return found._replace(ranks=found.ranks[index.ravel()])


def _gathered(node: Node) -> Ranks | None:
    """`x[argsort(x)[-k:]]` for a vector."""
    values, index = node.inputs
    while index.aval.dtype.itemsize >= 4 and index.aval.dtype.kind in "iu":
        if index.name == "select_n":  # wraps negative indices, of which there are none
            test, kept = index.inputs[:2]
            if test.name != "lt" or test.inputs[0] is not kept or test.inputs[1].number != 0:
                return None
        elif index.name not in ("broadcast_in_dim", "convert_element_type"):
            break
        index = index.inputs[index.name == "select_n"]
    found, sign = ranked(index), 1
    while values.name == "neg":
        values, sign = values.inputs[0], -sign
    if found is None or found.of is not Of.POSITIONS or found.source is not values:
        return None
    is_plain = _takes_entries(node) and node.shape == found.ranks.shape
    return found._replace(of=Of.ENTRIES, sign=sign) if is_plain else None
