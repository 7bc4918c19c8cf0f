"""Try each reading for a prox or a splitting method on the program itself, when it is first made.

A reading must hold whatever the program's leaves are, so it is tried with stand-ins for them, at
generic points and with NumPy alone. One that fails is dropped, and a slower route is taken.
"""

import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from nsjax.calculus import primitives
from nsjax.calculus.program import Program, trace
from nsjax.calculus.tangents.survey import names_in
from nsjax.core.inputs import is_traced
from nsjax.core.layout import Shaped
from nsjax.runtime.caching import Cache
from nsjax.runtime.interpreter.evaluator import Evaluator, evaluate
from nsjax.structure.check import stand_ins
from nsjax.structure.picks import Picks

T = TypeVar("T")

# A reading holds arrays of indices as large as the problem, and no data.
_KEPT = 32
# One point with more entries than this already has some on every side of each kink.
_MANY_ENTRIES = 1000
# On invented data a loop might never end, and a callback is the user's own code.
_NOT_RUN = primitives.REFUSED | {"while"}

_refuted: Cache[bool] = Cache(_KEPT)


class MisreadWarning(RuntimeWarning):
    """A reading has been contradicted by the program. This costs time, but no accuracy."""


def was_misread(program: Program) -> bool:
    """Whether a reading of this structure has lately been dropped."""
    return bool(_refuted.get(program.code, ()))


def precision_of(like: Shaped, *programs: Program) -> float:
    """The machine epsilon of the least precise number that programs of this vector compute."""
    return max(float(jnp.finfo(like.dtype).eps), *(_coarsest(p.jaxpr) for p in programs))


def _coarsest(jaxpr: Any) -> float:
    found: list[Any] = [0.0]
    for eqn in jaxpr.eqns:
        dtypes = {getattr(variable.aval, "dtype", bool) for variable in eqn.outvars}
        found += [jnp.finfo(dtype).eps for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        found += map(_coarsest, jaxprs_in_params(eqn.params))
        if eqn.primitive.name == "reduce_precision":
            found.append(2.0 ** -eqn.params["mantissa_bits"])
    return max(map(float, found))


class Trial:
    """Two generic points, and the means to compare things there. NaN is no evidence either way."""

    def __init__(
        self, x: np.ndarray, other: np.ndarray, eps: float, prepared: dict[int, Any]
    ) -> None:
        self.x, self.other, self._tolerance, self._prepared = x, other, eps**0.5, prepared

    def run(self, program: Program, x: np.ndarray) -> np.ndarray:
        """The one result of a program with concrete leaves."""
        if id(program) not in self._prepared:
            self._prepared[id(program)] = Evaluator(ClosedJaxpr(program.jaxpr, program.consts))
        return np.asarray(self._prepared[id(program)](x)[0])

    def call(self, method: Callable[[Any, Any], Any], form: Any, u: np.ndarray) -> np.ndarray:
        """A method of a form with concrete weights."""
        if id(form) not in self._prepared:
            self._prepared[id(form)] = Evaluator(jax.make_jaxpr(method)(form, u))
        return np.asarray(self._prepared[id(form)](*jax.tree.leaves(form), u)[0])

    def adds_up(self, total: np.ndarray, parts: Sequence[np.ndarray]) -> bool:
        size = 1 + abs(total) + sum(map(abs, parts))
        return not abs(total - sum(parts)) > self._tolerance * size

    def are_close(self, a: Any, b: Any) -> bool:
        return not np.any(np.abs(a - b) > self._tolerance * (1 + np.abs(a) + np.abs(b)))

    def halves(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        """Masks of whole blocks. If there are few blocks, some mask parts any two."""
        bits = int(labels.max()).bit_length()
        if len(labels) > _MANY_ENTRIES and bits:
            yield np.random.default_rng(2).integers(2, size=2**bits, dtype=bool)[labels]
        else:
            yield from ((labels >> bit) % 2 == 1 for bit in range(bits))

    def confirms(self, picks: Picks, operand: Program) -> bool:
        """Whether the products of an affine map are those that its picks state."""

        def picked(x: np.ndarray) -> np.ndarray:
            return x[picks.first] + (0 if picks.second is None else picks.sign * x[picks.second])

        shift, taken = self.run(operand, 0 * self.x), picked(self.x)
        product = self.run(operand, self.x) - shift
        if not (picks.is_shifted or self.are_close(shift, 0)):
            return False
        if picks.factor is None:
            again = self.run(operand, self.other) - shift
            return self.are_close(product * picked(self.other), again * taken)
        fitted = np.vdot(product, taken) / np.vdot(taken, taken)
        return self.are_close(
            product, (picks.factor if picks.factor in (1, -1) else fitted) * taken
        )


def audited(
    agrees: Callable[[Any, Any, Trial], bool],
) -> Callable[[Callable[..., T]], Callable[..., T | None]]:
    """Make a reader read each structure once, and give None if `agrees` refutes what it finds.

    The reader takes a program or a tuple of them, a vector's type, and static options. It returns
    a pytree, whose leaves stay differentiable in those of the programs.
    """

    def decorate(read: Callable[..., T]) -> Callable[..., T | None]:
        readings: Cache[Program] = Cache(_KEPT)

        @functools.wraps(read)
        def once(programs: Any, like: Shaped, *options: Hashable) -> T | None:
            structure: Any
            leaves, structure = jax.tree.flatten(programs)
            data = {i: leaf for i, leaf in enumerate(leaves) if not _is_index(leaf)}

            def given(data: dict[int, Any]) -> Any:
                return structure.unflatten(data.get(i, leaf) for i, leaf in enumerate(leaves))

            types = (np.asarray(x).tobytes() if _is_index(x) else jax.typeof(x) for x in leaves)
            key = structure, jax.typeof(like), jax.dtypes.canonicalize_dtype(float), options, *types
            if (maker := readings.get(key, ())) is None:
                with jax.numpy_rank_promotion("allow"):
                    maker = trace(lambda data: read(given(data), like, *options), data)
                    if _is_refuted(agrees, maker, given, data, like):
                        maker = trace(lambda _: None, data)
                readings.put(key, (), maker)
            return maker(data) if maker.out_tree.num_leaves else maker.out_tree.unflatten([])

        return once

    return decorate


def _is_index(leaf: Any) -> bool:
    """Whether a leaf holds known integers, which a reader may look at."""
    return not is_traced(leaf) and jnp.result_type(leaf).kind in "biu"


def _is_refuted(
    agrees: Callable[[Any, Any, Trial], bool],
    maker: Program,
    given: Callable[[dict[int, Any]], Any],
    data: dict[int, Any],
    like: Shaped,
) -> bool:
    programs = jax.tree.leaves(given(data), is_leaf=lambda node: isinstance(node, Program))
    is_barred = any(p.jaxpr.effects or names_in(p.jaxpr) & _NOT_RUN for p in programs)
    if is_barred or maker.out_tree == jax.tree.structure(None):
        return False
    if not jax.sharding.get_abstract_mesh().empty or not jax.typeof(like).sharding.mesh.empty:
        return False  # NumPy has no sharded arrays
    try:
        invented = dict(zip(data, stand_ins(list(data.values())), strict=True))
        leaves = evaluate(ClosedJaxpr(maker.jaxpr, maker.consts), *invented.values())
        reading, subject = maker.out_tree.unflatten(leaves), given(invented)
        with np.errstate(all="ignore"):
            if all(agrees(reading, subject, trial) for trial in _trials(like, programs)):
                return False
    except Exception:  # what NumPy cannot run on invented data is no evidence against a reading
        return False
    for program in programs:
        _refuted.put(program.code, (), True)
    warnings.warn(
        "nsjax has misread a function, noticed it, and takes a slower route. The result is not "
        "affected. Please report this, with the function.",
        MisreadWarning,
        stacklevel=2,
    )
    return True


def _trials(like: Shaped, programs: Sequence[Program]) -> Iterator[Trial]:
    """At points of mixed signs, and then at some inside the domain of a logarithm."""
    eps, generator = precision_of(like, *programs), np.random.default_rng(1)
    x, other = 6 * generator.random((2, like.size), np.float32).astype(like.dtype) - 3
    prepared: dict[int, Evaluator] = {}
    yield Trial(x, other, eps, prepared)
    has_domain = any(names_in(p.jaxpr) & {"log", "log1p", "pow", "rsqrt"} for p in programs)
    if like.size <= _MANY_ENTRIES or has_domain:
        yield Trial(np.abs(other) / 3, np.abs(x) / 3, eps, prepared)
