"""Turn the numbers in a traced function into operands, so that other numbers give equal code.

What a reader of the program must see stays in it, as literals: indices and masks, exponents,
infinities, the 0 of `maximum(x, 0)`, the 1 of `1 - cos(x)`, and all inside JAX's own functions.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from nsjax.calculus.fingerprint import Blanks, Place, outline
from nsjax.calculus.walker import bind, scan_counts
from nsjax.runtime.caching import Cache
from nsjax.runtime.internals import is_from_jax

# Next to 1 these cancel or saturate, and rules know the combinations.
_PAIRED_WITH_ONE = frozenset(
    {"exp", "cos", "sin", "cosh", "tanh", "logistic", "erf", "square", "integer_pow"}
)

# The second trace of a function that was seen before, and the places of the inputs that it uses.
_opened: Cache[tuple[Any, list[int]]] = Cache(capacity=64)


def with_operands(closed: Any, parameters: Sequence[Any]) -> tuple[Any, list[Any]]:
    """An open jaxpr, and its constants: some numbers, followed by some of the `parameters`.

    Those are the values of the leading inputs of `closed`.
    """
    bodies: set[int] = set()
    found = dict(_numbers(closed, _exponents(closed.jaxpr), bodies))
    blanks = Blanks({place: i for i, place in enumerate(found)}, bodies)
    settings = jax.enable_x64.value, jax.sharding.get_abstract_mesh()
    key = outline(closed, blanks), len(parameters), settings
    if (known := _opened.get(key)) is None:
        _opened.put(key, (), known := _open(closed, found, len(parameters)))
    values = [*(value for value, _ in found.values()), *parameters]
    return known[0], [values[i] for i in known[1]]


def _open(closed: Any, found: dict[Place, Any], num_parameters: int) -> tuple[Any, list[int]]:
    def replayed(numbers: list[Any], inputs: list[Any]) -> list[Any]:
        return _replay(closed, inputs, dict(zip(found, numbers, strict=True)))

    traced = jax.make_jaxpr(replayed)([aval for _, aval in found.values()], list(closed.in_avals))
    jaxpr, count = traced.jaxpr, len(found) + num_parameters
    literals = {
        variable: Literal(_on_host(value), variable.aval)
        for variable, value in zip(jaxpr.constvars, traced.consts, strict=True)
    }

    def inline(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else literals.get(atom, atom) for atom in atoms]

    eqns = [eqn.replace(invars=inline(eqn.invars)) for eqn in jaxpr.eqns]
    used = {id(atom) for eqn in eqns for atom in eqn.invars} | set(map(id, jaxpr.outvars))
    kept = [i for i, variable in enumerate(jaxpr.invars[:count]) if id(variable) in used]
    opened = Jaxpr(
        [jaxpr.invars[i] for i in kept],
        jaxpr.invars[count:],
        inline(jaxpr.outvars),
        eqns,
        jaxpr.effects,
        jaxpr.debug_info._replace(arg_names=None),
        jaxpr.is_high,
    )
    return without_values(opened, len(kept)), kept


def without_values(jaxpr: Any, num_consts: int) -> Any:
    """The open jaxpr. From JAX 0.12 it would keep its constants, large or traced as they may be."""
    return ClosedJaxpr(jaxpr, [None] * num_consts).jaxpr


def _on_host(value: Any) -> Any:
    """A copy, since the user may change the array in place."""
    return np.array(value) if _is_concrete(value) else value


def _is_concrete(value: Any) -> bool:
    """Whether NumPy can hold it."""
    if not isinstance(value, jax.Array):
        return isinstance(value, (np.ndarray, np.generic, int, float)) or hasattr(value, "val")
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return False
    return len(value.sharding.device_set) == 1


def _bodies(eqn: JaxprEqn) -> Sequence[Any]:
    """The user's own code inside an equation."""
    name, params = eqn.primitive.name, eqn.params
    if name == "while":
        bodies = [params["cond_jaxpr"], params["body_jaxpr"]]
    elif name == "cond" and "branches_platforms" not in params:
        bodies = params["branches"]
    else:
        bodies = [params["jaxpr"]] if name in ("jit", "scan") else []
    return () if name == "jit" and is_from_jax(bodies[0]) else bodies


def _exponents(jaxpr: Any, wanted: set[int] | None = None) -> set[int]:
    """The ids of the variables and literals from which an exponent is computed."""
    wanted = set() if wanted is None else wanted
    for eqn in reversed(jaxpr.eqns):
        if any(id(variable) in wanted for variable in eqn.outvars):
            wanted.update(map(id, eqn.invars))
        elif eqn.primitive.name == "pow":
            wanted.add(id(eqn.invars[1]))
        for body in jaxprs_in_params(eqn.params):
            _exponents(body, wanted)
            pairs = zip(reversed(eqn.invars), reversed(body.invars), strict=False)
            wanted.update(id(outer) for outer, inner in pairs if id(inner) in wanted)
    return wanted


def _numbers(closed: Any, exponents: set[int], entered: set[int]) -> Iterator[tuple[Place, Any]]:
    """The constants and literals that become operands, each with its type.

    The ids of the jaxprs in which they were sought are added to `entered`.
    """
    entered.add(id(closed))
    jaxpr = closed.jaxpr
    makers = {id(variable): eqn for eqn in jaxpr.eqns for variable in eqn.outvars}
    uncast = {id(atom) for eqn in jaxpr.eqns if not _casts_to_float(eqn) for atom in eqn.invars}
    for i, (variable, value) in enumerate(zip(jaxpr.constvars, closed.consts, strict=True)):
        if not _is_concrete(value):
            yield (id(closed), i), (value, variable.aval)
            continue
        # Integers that are only ever used as floats, such as counts and labels, are data.
        kind = variable.aval.dtype.kind
        is_index = kind == "b" or (kind in "iu" and id(variable) in uncast)
        if not is_index and id(variable) not in exponents:
            yield (id(closed), i), (value, variable.aval)
    for eqn in jaxpr.eqns:
        for i, atom in enumerate(eqn.invars):
            if isinstance(atom, Literal) and id(atom) not in exponents and _is_data(eqn, i, makers):
                yield (id(eqn), i), (_value(atom), atom.aval)
        for body in _bodies(eqn):
            yield from _numbers(body, exponents, entered)


def _value(literal: Any) -> Any:
    value = np.asarray(literal.val, literal.aval.dtype)
    return value.item() if literal.aval.weak_type and not value.ndim else value


def _casts_to_float(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "convert_element_type" and eqn.params["new_dtype"].kind == "f"


def _is_data(eqn: JaxprEqn, position: int, makers: dict[int, JaxprEqn]) -> bool:
    """Whether a literal is a number that no rule needs to know."""
    literal: Any = eqn.invars[position]
    name, aval = eqn.primitive.name, literal.aval
    if not jnp.issubdtype(aval.dtype, jnp.inexact):
        return False
    if aval.shape:
        return True
    value = np.asarray(literal.val).item()
    if not np.isfinite(value) or (aval.weak_type and jnp.result_type(value) != aval.dtype):
        return False
    other: Any = makers.get(id(eqn.invars[position - 1]))
    source = other.primitive.name if other else None
    if name == "div" and position == 1 and source == "reduce_sum":  # the count in a mean
        return value != math.prod(other.invars[0].aval.shape[i] for i in other.params["axes"])
    if name in ("add", "sub"):
        return abs(value) != 1 or source not in _PAIRED_WITH_ONE
    return name == "mul" or (name == "div" and position == 1) or value not in (0, 1)


def _replay(closed: Any, inputs: Sequence[Any], numbers: dict[Place, Any]) -> list[Any]:
    """Evaluate a jaxpr with other values at some places. It keeps its source lines."""
    jaxpr = closed.jaxpr
    consts = (numbers.get((id(closed), i), value) for i, value in enumerate(closed.consts))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [numbers.get((id(eqn), i), read(atom)) for i, atom in enumerate(eqn.invars)]
        bodies = [functools.partial(_replay, body, numbers=numbers) for body in _bodies(eqn)]
        with source_info_util.user_context(eqn.source_info.traceback):
            outputs = _call(eqn, bodies, operands) if bodies else bind(eqn, *operands)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _call(eqn: JaxprEqn, bodies: Sequence[Any], operands: list[Any]) -> list[Any]:
    """A call, a branch or a loop with new bodies, which may close over the numbers."""
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        return bodies[0](operands)
    if name == "cond":
        return lax.switch(operands[0], bodies, operands[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](operands[:first] + carry)[0],
            lambda carry: bodies[1](operands[first:second] + carry),
            operands[second:],
        )
    num_consts, num_carry = scan_counts(eqn)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](operands[:num_consts] + carry + row)
        return outputs[:num_carry], outputs[num_carry:]

    rest = operands[num_consts:]
    options = {option: params[option] for option in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, rest[:num_carry], rest[num_carry:], **options)
    return [*carry, *stacked]
