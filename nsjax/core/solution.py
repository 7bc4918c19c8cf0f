"""What a solver returns."""

import copy
import dataclasses
import html
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nsjax.core.messages import message_for
from nsjax.core.status import Status

# The methods that a Solution can name. It holds a place in this list, so that it can be traced.
METHODS = (
    *("InteriorPoint", "QuasiNewton", "Bundle", "SmearedGradient", "CurveSearch"),
    *("ProximalGradient", "PrimalDual", "MurrayOverton", "GillMurray", "BranchAndBound"),
    *("an exact prox", "AugmentedLagrangian"),
)


class History(NamedTuple):
    """The start and the iterates, one a row. Unused rows hold NaN, or -1 for counts."""

    x: Any
    value: Array
    stationarity: Array
    num_evals: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve: a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The best point seen, with the structure of the start.
        value: The function's value there.
        success: Whether the method's stationarity test passed.
        status: Why the method stopped, as the number of a `Status`.
        num_steps: Steps taken.
        num_evals: Evaluations of the function, with or without its derivatives.
        stationarity: The quantity that the stopping test compares with `tol`.
        history: The iterates, if the solver was asked to keep them.
        info: Further results that belong to the method, by name.
    """

    x: Any
    value: Array
    success: Array
    status: Array
    num_steps: Array
    num_evals: Array
    stationarity: Array
    history: History | None = None
    info: dict[str, Any] = dataclasses.field(default_factory=dict)
    _method: Array | None = None

    @property
    def message(self) -> str:
        """Why the method stopped and what to try; for a batch, a line for each ending."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "Solution.message needs a concrete status. Return the Solution from the "
                "transformed function first, or compare Solution.status with nsjax.Status."
            )
        if np.ndim(self.status) == 0:
            message = message_for(Status(int(np.asarray(self.status))), self.value.dtype, self.info)
            return " ".join([message, *vars(self).get("_remarks", ())])
        total = np.size(self.status)
        return "\n".join(
            f"{n} of {total}: {message_for(status, self.value.dtype, {})}"
            for status, n in self._endings().items()
        )

    def _endings(self) -> dict[Status, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return {Status(int(code)): int(n) for code, n in zip(codes, counts, strict=True)}

    def _is_concrete(self) -> bool:
        # Transformations also build Solutions of tracers, shapes and axis numbers.
        status: Any = self.status
        return (
            isinstance(status, (Array, np.ndarray, np.integer))
            and not isinstance(status, jax.core.Tracer)
            and np.issubdtype(status.dtype, np.integer)
        )

    def _summary(self) -> dict[str, str]:
        names = ("x", "value", "stationarity", "num_steps", "num_evals")
        if not self._is_concrete():
            return {name: repr(getattr(self, name)) for name in ("status", *names)}
        if np.ndim(self.status) == 0:
            head = {"status": Status(int(np.asarray(self.status))).name}
        else:
            endings = ", ".join(f"{n} {status.name}" for status, n in self._endings().items())
            head = {"batch": str(np.shape(self.status)), "status": f"[{endings}]"}
        if self._method is not None:
            head["method"] = " or ".join(METHODS[i] for i in np.unique(np.asarray(self._method)))
        shown = {name: getattr(self, name) for name in names}
        if "violation" in self.info:
            shown = {"x": self.x, "value": self.value, "violation": self.info["violation"]} | shown
        return head | {name: _brief(entry) for name, entry in shown.items()}

    def __repr__(self) -> str:
        return f"Solution({', '.join(f'{k}={v}' for k, v in self._summary().items())})"

    def _repr_html_(self) -> str:
        rows = self._summary() | ({"message": self.message} if self._is_concrete() else {})
        cells = "".join(
            f"<tr><th>{name}</th><td style='text-align:left;white-space:pre-line'>"
            f"{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<table><caption>nsjax.Solution</caption>{cells}</table>"


def named(solution: Solution, method: str) -> Solution:
    """The solution, with the name of the method that gave it, if that is one of ours."""
    place = jnp.int8(METHODS.index(method)) if method in METHODS else None
    return dataclasses.replace(solution, _method=place)


def with_remarks(solution: Solution, remarks: list[str]) -> Solution:
    """A copy whose message ends with more sentences. They are no part of the pytree."""
    solution = copy.copy(solution)
    vars(solution)["_remarks"] = tuple(remarks)
    return solution


def replaced(solution: Solution, **changes: Any) -> Solution:
    """`dataclasses.replace`, but it keeps the remarks."""
    solution = copy.copy(solution)
    vars(solution).update(changes)
    return solution


def _is_at_hand(leaf: Any) -> bool:
    """Whether this process holds all of an array."""
    return not isinstance(leaf, Array) or leaf.is_fully_addressable or leaf.is_fully_replicated


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def _brief(tree: Any) -> str:
    """A pytree of arrays on one line, with long arrays cut short."""

    def leaf_text(leaf: Any) -> _Verbatim:
        if isinstance(leaf, jax.core.Tracer):
            return _Verbatim(repr(leaf))
        if (np.ndim(leaf) > 1 and np.size(leaf) > 8) or not _is_at_hand(leaf):
            return _Verbatim(f"{leaf.dtype}{list(leaf.shape)}")
        text = np.array2string(
            np.asarray(leaf),
            threshold=8,
            edgeitems=2,
            separator=", ",
            formatter={"float_kind": "{:.7g}".format},
        )
        return _Verbatim(" ".join(text.split()))

    return repr(jax.tree.map(leaf_text, tree))
