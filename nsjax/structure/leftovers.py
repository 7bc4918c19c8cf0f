"""What keeps an operation from a Newton method, and how to tell the user."""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.tangents.callees import is_hypot, is_transparent, origin
from nsjax.calculus.walker import body_of, equations_of
from nsjax.structure.curvature import Effect
from nsjax.structure.graph import Node

_NO_HESSIAN = primitives.REFUSED | {"custom_vjp_call", "debug_callback", "debug_print", "eig"}
_NO_HESSIAN |= {"shard_map", "while"}
_ROUGH = primitives.KINKS | primitives.COMPARISONS | primitives.PIECEWISE_CONSTANT
_ROUGH |= {"interp", "rem"}
_SMOOTH = (
    primitives.SMOOTH
    | primitives.ROOTS
    | primitives.DISCRETE
    | primitives.SPECIAL
    | primitives.CONTROL_FLOW
    | primitives.CALLS
) - (_ROUGH | _NO_HESSIAN)


class Reason(enum.StrEnum):
    """Why an operation was left. A concave kink alone does not rule out the interior point."""

    CONCAVE = "concave kink"
    UNREAD = "unread kink"
    NO_HESSIAN = "no second derivative"
    MISREAD = "misreading"


class Leftover(NamedTuple):
    """An operation that is neither smooth nor part of an atom. `str` gives a sentence on it.

    Attributes:
        reason: "concave kink", "unread kink", "no second derivative" or "misreading".
        operation: The primitive's name.
        place: Its line in the user's source.
        what: The operation in the user's terms.
        advice: What would be read in its place.
    """

    reason: Reason
    operation: str
    place: str
    what: str
    advice: str

    def __str__(self) -> str:
        return f"{self.what}{' at ' * bool(self.place)}{self.place}. {self.advice}"


_PIECES = (
    "Write a convex kink with abs, maximum or a norm. where, select and piecewise are read if they"
    " make a continuous function of one array, and test only affine functions of that array."
)
_SORTS = (
    "Read are the sum of the largest few, sort(x) @ w with rising weights w, and deviations such as"
    " abs(x - median(x)).sum(). For a quantile of losses, take the mean of the losses beyond it."
)
_SPECTRA = (
    "Read are the largest, the sum of the largest few, the nuclear norm, and a common limit on all"
    " of them as a constraint. So is the sum of one smooth function of each eigenvalue."
)
_STEPS = "Replace it by a continuous function, or keep it out of the variables' way."
_LOOPS = "Write the loop with scan or with a fori_loop of fixed length, and carry only real arrays."
_RULES = "Write it in jax.numpy, or give it a custom_jvp whose rule can be differentiated again."

# What the user wrote and what to write instead, for each family of primitives.
_WORDING = (
    (primitives.COMPARISONS | {"is_finite", "sign"}, "a comparison or a sign", _PIECES),
    ({"argmax", "argmin"}, "the position of an extremum", "Write max(v) for v[argmax(v)]."),
    ({"sort", "top_k", "approx_top_k"}, "a sort, a median or a quantile", _SORTS),
    ({"eigh", "svd"}, "a use of eigenvalues, singular values or their vectors", _SPECTRA),
    ({"ceil", "floor", "rem", "round"}, "a rounding or a remainder", _STEPS),
    ({"clamp"}, "lax.clamp", "Write jnp.clip, or pass the limits as `bounds`."),
    ({"reduce_window_max", "reduce_window_min"}, "a pooling", "Take max of stacked slices."),
    ({"eig"}, "eig or eigvals", "If the matrix is symmetric, write eigvalsh."),
    ({"while"}, "a loop of unknown length", _LOOPS),
    ({"debug_callback", "debug_print"}, "a debug print", "Remove it, or pass `progress=True`."),
)


def misreading(what: str) -> Leftover:
    """The report of a reading that the program has contradicted."""
    advice = "This is a fault in nsjax that costs only time. Please report it, with the function."
    return Leftover(Reason.MISREAD, "", "", what, advice)


def concave_kink(node: Node, name: str) -> Leftover:
    """The report of a kink that bends the wrong way for its place."""
    place = source_info_util.summarize(node.source.source_info)
    advice = "The problem may have several local minima. Check the sign of this term."
    return Leftover(Reason.CONCAVE, name, place, f"a concave kink ('{name}')", advice)


def obstacles(node: Node) -> set[str]:
    """The operations in a node that are not known to have two derivatives."""
    if node.eqn is None or node.name in ("hypot", "states"):
        return set()
    if node.name != node.eqn.primitive.name:
        return {node.name}
    return set(_obstacles(node.eqn))


def _obstacles(eqn: JaxprEqn) -> Iterator[str]:
    name, bodies = eqn.primitive.name, list(jaxprs_in_params(eqn.params))
    avals: list[Any] = [atom.aval for atom in eqn.invars]
    dtypes = [aval.dtype for aval in avals if hasattr(aval, "dtype")]
    if name in _NO_HESSIAN:
        yield name
    elif not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return  # if these integers vary, the operation that made them is the obstacle
    elif name == "convert_element_type":
        yield from ["round"] * (eqn.params["new_dtype"].kind in "iub")
    elif name not in _SMOOTH and not (name == "abs" and dtypes[0].kind == "c"):
        yield name
    if name == "custom_linear_solve":  # the equation defines the result, however it is pivoted
        bodies = [eqn.params["jaxprs"].matvec]
    is_jax = name == "custom_jvp_call" and origin(body_of(eqn))[1] and not is_transparent(eqn)
    if not (is_jax or is_hypot(eqn)):  # JAX's own smooth functions, such as softplus
        for body in bodies:
            for inner in equations_of(body):
                yield from _obstacles(inner)


def leftover(node: Node, effect: Effect, orientation: int) -> Leftover | None:
    """The node as a leftover, unless it is smooth. `orientation` is 1 for a kind of maximum."""
    names = obstacles(node)
    if not names:
        return None
    name = min(names - _ROUGH or names)
    reason = Reason.UNREAD if name in _ROUGH else Reason.NO_HESSIAN
    what, advice = next(
        ((what, advice) for family, what, advice in _WORDING if name in family),
        (f"'{name}', which has no second derivative,", _RULES),
    )
    if name in _ROUGH and name != node.name and node.name != "convert_element_type":
        what = f"a kink ('{name}') inside {node.name.removesuffix('_call')}"
        advice = {"scan": _LOOPS, "cond": "Write where or maximum in place of cond or switch."}.get(
            node.name, "Remove the custom rule: the derivatives of kinks are found without it."
        )
    elif orientation and Effect.EITHER not in effect:
        return concave_kink(node, name)
    elif name in _ROUGH and not any(name in family for family, *_ in _WORDING):
        what = f"a kink ('{name}') whose rise may both help and harm"
        advice = (
            "A kink is read if all that follows it is increasing, or all decreasing, and it is in"
            " no equality. Write relu(k - c) ** 2 for (k - c) ** 2, or make it an inequality."
        )
    place = source_info_util.summarize(node.source.source_info)
    return Leftover(reason, name, place, what, advice)
