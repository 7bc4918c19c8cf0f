"""The prox of a sum whose terms act on separate variables, in closed form or by sorting."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.core.chain import fuse
from nsjax.core.shrinkage import shrunk
from nsjax.structure.atoms.lengths import Ball, Norm, Square
from nsjax.structure.atoms.maxima import Hinge
from nsjax.structure.atoms.sets import RankedSpectrum, Set, Shell, Sparse
from nsjax.structure.atoms.sorts import Sorted
from nsjax.structure.atoms.spectra import Spectral
from nsjax.structure.picks import Chain, are_distinct
from nsjax.structure.sums import Term


class Quadratic(NamedTuple):
    """The function `x . (curvature * x / 2 + slope)`. The curvature is a scalar or a diagonal."""

    curvature: Array
    slope: Array


def is_diagonal(term: Term) -> bool:
    """Whether the term is a sum of squares that each take one variable."""
    return isinstance(term.form, Square) and bool(term.picks and term.picks.second is None)


def is_isotropic(squares: Sequence[Term], size: int) -> bool:
    """Whether diagonal squares are seen to give all variables one curvature."""
    return all(
        term.is_uniform and term.picks and term.picks.is_selection and _count(term) == size
        for term in squares
    )


def quadratic_of(
    squares: Sequence[Term], affine: Callable[[Array], Array] | None, x: Array
) -> Quadratic:
    """Diagonal squares and an affine function as one. `x` gives the type."""

    def total(x: Array) -> Array:
        start = jnp.zeros((), x.dtype) if affine is None else affine(x)
        return sum((term.value(x) for term in squares), start)

    slope, curvature = jax.jvp(jax.grad(total), (jnp.zeros_like(x),), (jnp.ones_like(x),))
    if not squares:
        return Quadratic(jnp.zeros((), x.dtype), slope)
    return Quadratic(curvature[0] if is_isotropic(squares, len(x)) else curvature, slope)


def is_separable(terms: Sequence[Term]) -> bool:
    """Whether each entry of each term is a kink in one variable."""
    return all(isinstance(term.form, Hinge) and _is_selection(term) for term in terms)


def takes_metric(term: Term) -> bool:
    """Whether `prox` allows the term a diagonal metric."""
    return is_separable([term]) or isinstance(term.form, Norm) or _is_cut_by_entry(term)


def take_bounds(terms: Sequence[Term], order: list[list[int]], are_cone: bool) -> bool:
    """Whether `prox` allows the terms bounds. Those of a cone are all zero or infinite."""

    def keeps_cone(term: Term) -> bool:
        is_shell = isinstance(term.form, Shell) and (len(order) == 1 or not term.form.is_hollow)
        is_centred = term.picks is not None and not term.picks.is_shifted
        return are_cone and is_centred and (is_shell or isinstance(term.form, Norm))

    return all(is_separable([t]) or _is_cut_by_entry(t) or keeps_cone(t) for t in terms)


def _is_cut_by_entry(term: Term) -> bool:
    if not (isinstance(term.form, Sparse) and term.picks):
        return False
    return term.form.cutoff is None or term.picks.first.shape[-1] == 1


def layers(terms: Sequence[Term]) -> list[list[int]] | None:
    """The terms in an order in which their operators compose to that of the sum, if there is one.

    The terms of a layer share no variable. Two layers arise where absolute values go before lengths
    or counts, as in the sparse group lasso, and for the fused lasso, where they go last.
    """
    if not all(_is_selection(t) or _is_symmetric(t) or _chain(t) for t in terms):
        return None
    if not terms or are_distinct(*map(_variables, terms)):
        return [list(range(len(terms)))]
    if order := _cut_and_scaled(terms):
        return order
    hinges = [i for i, term in enumerate(terms) if is_separable([term])]
    others = [i for i in range(len(terms)) if i not in hinges]
    for group in (hinges, others):
        if not group or not are_distinct(*(_variables(terms[i]) for i in group)):
            return None
    if any(term.picks and term.picks.is_shifted for term in terms):
        return None
    if all(_only_shrinks(terms[i].form) for i in others):
        return [hinges, others]
    lasso = terms[hinges[0]]
    covers = all(np.isin(_variables(terms[i]), _variables(lasso)).all() for i in others)
    is_fused = len(hinges) == 1 and lasso.is_uniform and all(_chain(terms[i]) for i in others)
    return [others, hinges] if is_fused and covers else None


def _cut_and_scaled(terms: Sequence[Term]) -> list[list[int]] | None:
    """The order for a count and a length of the same vectors, as in sparse principal components."""
    places = {type(term.form): i for i, term in enumerate(terms)}
    if len(terms) != 2 or set(places) != {Sparse, Shell}:
        return None
    count, shell = terms[places[Sparse]], terms[places[Shell]]
    if count.form.cutoff is not None or any(t.picks and t.picks.is_shifted for t in terms):
        return None
    vectors = _variables(shell).reshape(-1, _variables(shell).shape[-1])
    lists = _variables(count).reshape(math.prod(_variables(count).shape[:-2]), -1)
    return [[places[Sparse]], [places[Shell]]] if np.array_equal(vectors, lists) else None


def _only_shrinks(form: Any) -> bool:
    return isinstance(form, (Norm, Sparse)) or (isinstance(form, Shell) and not form.is_hollow)


def is_exact(terms: Sequence[Term], order: list[list[int]], is_plain: bool = True) -> Array:
    """Whether `prox` is right.

    A chain, and a composition of layers, must be convex. So must a norm, unless the problem is
    plain: it has neither bounds nor a diagonal metric.
    """
    convex = [
        term.form.is_convex
        for term in terms
        if not isinstance(term.form, Set)
        and (len(order) > 1 or _chain(term) or (isinstance(term.form, Norm) and not is_plain))
    ]
    return jnp.all(jnp.array(convex, bool))


def prox(
    terms: Sequence[Term],
    order: list[list[int]],
    segments: list[Array],
    steps: list[Array],
    bounds: tuple[Array, Array] | None = None,
) -> list[Array]:
    """The proximal point of the vector that the segments make up, in the same segments.

    With a segment for each of the user's arrays, XLA never has to join them. Each has a step: the
    same scalar, or a diagonal if the terms take one. If they take bounds, the result is still to be
    clipped to those.
    """
    for term in (terms[i] for layer in order for i in layer):
        if chain := _chain(term):
            fused = _prox_of_chain(term, chain, jnp.concatenate(segments), steps[0])
            segments = jnp.split(fused, _ends(segments)[:-1])
        else:
            segments = _prox_of_selection(term, segments, steps, bounds)
    return segments


def is_chain(term: Term) -> bool:
    """Whether the term has a kink in each difference of successive variables."""
    return _chain(term) is not None


def is_box(term: Term | None) -> bool:
    """Whether a term of constraints only bounds single variables."""
    if term is None or not (term.picks and term.picks.is_selection):
        return False
    return isinstance(term.form, Hinge) or term.picks.first.shape[-1] == 1


def box_of(term: Term, x: Array) -> tuple[Array, Array]:
    """The bounds that such a term means, if `is_convex_box`."""
    shift, pull_back = jax.vjp(term.operand, jnp.zeros_like(x))
    _, factor = jax.jvp(term.operand, (x,), (jnp.ones_like(x),))
    if isinstance(term.form, Ball):
        radii = term.form.radii[..., None]
        low, high, has_low = -radii, radii, jnp.ones(shift.shape, bool)
    else:
        low, high, has_low = 0 * factor, 0 * factor, jnp.isinf(term.form.low)
    safe = jnp.where(factor == 0, 1, factor)
    never = (factor == 0) & ((shift > high) | (has_low & (shift < low)))

    def side(limit: Array, exists: Array, default: float) -> Array:
        exists = exists & (factor != 0) & jnp.isfinite(limit - shift)
        values = pull_back(jnp.where(exists, limit - shift, 0) / safe / safe)[0]
        return jnp.where(pull_back(exists.astype(x.dtype) / safe)[0] != 0, values, default)

    lower = side(jnp.where(factor > 0, low, high), has_low | (factor < 0), -np.inf)
    upper = side(jnp.where(factor > 0, high, low), has_low | (factor > 0), np.inf)
    broken = jnp.any(never | jnp.isnan(high - shift))
    return jnp.where(broken, np.inf, lower), jnp.where(broken, -np.inf, upper)


def is_convex_box(term: Term) -> Array:
    """Whether no absolute value has turned out to be bounded from below."""
    return jnp.all(term.form.weights >= 0) if isinstance(term.form, Ball) else jnp.bool_(True)


def _count(term: Term) -> int:
    return term.picks.first.size if term.picks else 0


def _is_of_eigenvalues(term: Term) -> bool:
    return isinstance(term.form, (RankedSpectrum, Spectral)) and term.form.is_hermitian


def _is_selection(term: Term) -> bool:
    has_prox = isinstance(term.form, Hinge | Norm | Sorted | Spectral | Set)
    return (
        has_prox and not _is_of_eigenvalues(term) and bool(term.picks and term.picks.is_selection)
    )


def _is_symmetric(term: Term) -> bool:
    """Whether the term is of the eigenvalues of a multiple of X + X'."""
    return _is_of_eigenvalues(term) and bool(term.picks and term.picks.is_symmetric)


def _chain(term: Term) -> Chain | None:
    return term.picks.chain if term.picks and isinstance(term.form, Hinge) else None


def _variables(term: Term) -> np.ndarray:
    assert term.picks is not None
    chain = _chain(term)
    return chain.variables if chain else term.picks.first


def _ends(segments: Sequence[Array]) -> list[int]:
    return np.cumsum([len(segment) for segment in segments]).tolist()


def _gain(term: Term, x: Array) -> Array:
    """The factor of an operand's first variable in its first entry."""
    assert term.picks is not None
    if isinstance(term.picks.factor, int) and not _is_symmetric(term):
        return jnp.asarray(term.picks.factor, x.dtype)
    unit = (jnp.arange(len(x)) == term.picks.first.flat[0]).astype(x.dtype)
    return jax.jvp(term.operand, (x,), (unit,))[1].ravel()[0]


def _prox_of_selection(
    term: Term, segments: list[Array], steps: list[Array], bounds: tuple[Array, Array] | None
) -> list[Array]:
    assert term.picks is not None
    ends, x = _ends(segments), jnp.concatenate(segments)
    masks = np.split(np.bincount(term.picks.first.ravel(), minlength=len(x)) > 0, ends[:-1])
    gain, is_plain = _gain(term, x), isinstance(term.picks.factor, int)
    safe = jnp.where(gain == 0, 1, gain)

    def operand(segments: list[Array]) -> Array:
        return term.operand(jnp.concatenate(segments))

    shift, pull_back = jax.vjp(operand, list(map(jnp.zeros_like, segments)))
    if isinstance(term.form, Norm) and bounds is not None:  # a norm keeps the faces of a cone
        segments = list(map(jnp.clip, segments, *(jnp.split(end, ends[:-1]) for end in bounds)))
    u, step = operand(segments), steps[0] * gain**2
    if steps[0].ndim:
        step = jax.jvp(operand, (segments,), (steps,))[1] * gain
    if _is_symmetric(term):  # the skew part of X stays
        (moves,) = pull_back((term.form.prox(u, step) - u) / safe**2)
        return list(map(jnp.add, segments, moves))
    if isinstance(term.form, Norm) and step.ndim:
        moved = pull_back((shrunk(u, step * term.form.weights[..., None]) - shift) / safe**2)[0]
    elif isinstance(term.form, Norm) and is_plain and not term.picks.is_shifted:
        # So written, the variables are not rearranged: only their squares and factors are.
        squares = gain * jnp.sum(operand([segment**2 for segment in segments]), -1)
        factors = gain * term.form.shrinkage(squares, step)
        spread = pull_back(jnp.broadcast_to(factors[..., None], u.shape))[0]
        moved = map(functools.partial(_times, term.picks.first), segments, spread)
    else:
        ends_of_u = (
            ()
            if bounds is None or isinstance(term.form, Norm)
            else (tuple(map(term.operand, bounds)),)
        )
        moved = pull_back((term.form.prox(u, step, *ends_of_u) - shift) / safe**2)[0]

    def merge(mask: np.ndarray, new: Array, old: Array) -> Array:
        if not mask.any():
            return old
        new = new if is_plain else jnp.where(gain == 0, old, new)
        return new if mask.all() else jnp.where(mask, new, old)

    return list(map(merge, masks, moved, segments))


def _times(places: np.ndarray, segment: Array, factors: Array) -> Array:
    """Their product, in the shape that the segment has in memory, which XLA can vectorise."""
    strides = [
        abs(np.take(places, min(1, n - 1), axis).flat[0] - places.flat[0])
        for axis, n in enumerate(places.shape)
    ]
    shape = [places.shape[axis] for axis in np.argsort(strides)[::-1]]
    shape = shape if places.size == segment.size else [-1]
    return jnp.ravel(segment.reshape(shape) * factors.reshape(shape))


def _prox_of_chain(term: Term, chain: Chain, x: Array, step: Array) -> Array:
    gain = chain.sign * _gain(term, x)
    safe = jnp.where(gain == 0, 1, gain)
    low, high, shift = (jnp.moveaxis(a, chain.axis, -1) for a in (*term.form, term.operand(0 * x)))

    def scaled(slopes: Array) -> Array:
        is_limit = jnp.isinf(slopes)
        finite = step * gain * jnp.where(is_limit, 0, slopes)
        return jnp.where(
            is_limit & (gain != 0), jnp.where((slopes > 0) == (gain > 0), np.inf, -np.inf), finite
        )

    low, high = scaled(jnp.where(gain < 0, high, low)), scaled(jnp.where(gain < 0, low, high))
    is_whole = np.array_equal(chain.variables.ravel(), np.arange(len(x)))
    values = x.reshape(chain.variables.shape) if is_whole else x[chain.variables]
    if term.picks and term.picks.is_shifted:
        offsets = jnp.cumulative_sum(shift / safe, axis=-1, include_initial=True)
        fused = fuse(values + offsets, low, high) - offsets
    else:
        fused = fuse(values, low, high)
    return fused.ravel() if is_whole else x.at[chain.variables].set(fused, unique_indices=True)
