"""Find the functions of JAX's library that a program calls, to bound them whole or to name them."""

import functools
import os
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn
from jax.scipy import special

from nsjax.calculus.walker import body_of, equations_of
from nsjax.runtime.internals import is_from_jax, place_of

_CALLS = ("jit", "pjit", "custom_jvp_call")
_JAX = os.path.dirname(jax.__file__) + os.sep
_OWN = __file__.rpartition("calculus")[0]
# The parts of JAX that hold the functions which users call.
_PUBLIC = tuple(os.path.join(_JAX, "_src", part) for part in ("lax", "nn", "numpy", "scipy"))
# Older JAX writes these out with no call around them. Each is listed by its first primitive.
_INLINED: dict[str, list[Any]] = {
    "mul": [special.ndtr],
    "gt": [special.ndtri],
    "abs": [special.i0, special.i1],
}
_REMEDY = (
    "Write that step with the operations listed in docs/global-search.md. nearest_root and "
    "nearest_extremum also take your own bound, as `lipschitz` or `slope`, and root_scalar "
    "needs none."
)

_OUTLINED: weakref.WeakKeyDictionary[Any, list[JaxprEqn]] = weakref.WeakKeyDictionary()


def library_name(eqn: JaxprEqn) -> str | None:
    """The name of a called function, if it is JAX's own, and no namesake or derivative of it."""
    if eqn.primitive.name not in _CALLS or not is_from_jax(body := body_of(eqn)):
        return None
    if eqn.primitive.name == "custom_jvp_call":
        return place_of(body).partition(" at ")[0].lstrip("_")
    # The parts of a derivative keep the function's name, but not the names of its arguments.
    is_original = getattr(body, "jaxpr", body).debug_info.arg_names is not None
    return eqn.params["name"].lstrip("_") if is_original else None


def is_table_search(eqn: JaxprEqn) -> bool:
    """Whether this is `searchsorted`. Newer JAX leaves its primitive bare in a derivative."""
    is_bare = type(eqn.params.get("_prim")).__name__ == "SearchSorted"
    return is_bare or library_name(eqn) == "searchsorted"


def outlined(jaxpr: Any) -> list[JaxprEqn]:
    """The equations, with one call in place of each function that JAX has written out."""
    if jaxpr not in _OUTLINED:
        _OUTLINED[jaxpr] = list(_with_calls(equations_of(jaxpr)))
    return _OUTLINED[jaxpr]


def _with_calls(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    position = 0
    while position < len(eqns):
        eqn, length = eqns[position], 1
        for function in _INLINED.get(eqn.primitive.name, ()):
            if not _is_within(eqn, function):
                continue
            x: Any = eqn.invars[0]
            call = _call_of(function, x.aval.shape, x.aval.dtype)
            steps = [inner.primitive for inner in body_of(call).eqns]
            run = eqns[position : position + len(steps)]
            if [inner.primitive for inner in run] == steps and _is_within(run[-1], function):
                eqn = call.replace(invars=[x], outvars=run[-1].outvars, source_info=eqn.source_info)
                length = len(run)
                break
        yield eqn
        position += length


@functools.lru_cache(maxsize=64)
def _call_of(function: Any, shape: tuple[int, ...], dtype: Any) -> JaxprEqn:
    with jax.disable_jit(False):
        return jax.make_jaxpr(lambda x: jax.jit(function)(x))(
            jax.ShapeDtypeStruct(shape, dtype)
        ).eqns[0]


def _is_within(eqn: JaxprEqn, function: Any) -> bool:
    """Whether the function traced it, and not a derivative of the function."""
    names = (frame.function_name.lstrip("_") for frame in _stack(eqn)[0])
    return function.__name__ in names and "jvp(" not in str(eqn.source_info.name_stack)


def _stack(eqn: JaxprEqn) -> tuple[list[Any], Any]:
    """The frames within JAX that traced an equation, innermost first, and that of their caller."""
    frames = getattr(eqn.source_info.traceback, "frames", [])
    outside = (i for i, frame in enumerate(frames) if not frame.file_name.startswith(_JAX))
    depth = next(outside, None)
    return frames[:depth], None if depth is None else frames[depth]


def _is_public(frame: Any) -> bool:
    is_plain = "." not in frame.function_name and "operator" not in frame.function_name
    return is_plain and frame.file_name.startswith(_PUBLIC)


class Unsupported(NotImplementedError):
    """A primitive has no interval rule. The message names the call that the user wrote."""

    def __init__(self, what: str, *, is_specific: bool = True) -> None:
        super().__init__(f"nsjax has no interval rule for {what}. {_REMEDY}")
        self.what, self.is_specific, self.is_placed = what, is_specific, False

    def place(self, eqn: JaxprEqn) -> None:
        """Take note of an equation that led to the primitive. They come from the inside out."""
        frames, caller = _stack(eqn)
        is_library = eqn.primitive.name in _CALLS and is_from_jax(body_of(eqn))
        if self.is_placed and not is_library:
            return
        names = [frame.function_name for frame in frames if _is_public(frame)]
        if is_library and not names:
            names = [eqn.params.get("name") or library_name(eqn)]
        what = f"`{names[-1].lstrip('_')}`" if names else self.what
        what += f" ({self.what})" if names and self.is_specific else ""
        self.is_placed = caller is not None and not caller.file_name.startswith(_OWN)
        if self.is_placed:
            what += f", used in `{caller.function_name}` at {caller.file_name}:{caller.line_num}"
        if self.is_placed or names:
            self.args = (f"nsjax has no interval rule for {what}. {_REMEDY}",)


def no_rule(eqn: JaxprEqn) -> Unsupported:
    """The error for a primitive, whose name says little where the user did not write it."""
    return Unsupported(f"the primitive '{eqn.primitive.name}'", is_specific=False)
