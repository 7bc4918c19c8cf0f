"""Rewrite a traced function without shardings and varying axes, for `core.placement` to run."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import linear_util
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxprs_in_params,
    new_jaxpr_eqn,
)
from jax.sharding import NamedSharding

from nsjax.runtime.placement import is_placed, neutral_mesh, plain_type

_CASTS = frozenset({"pvary", "reshard"})
_COLLECTIVES = frozenset(
    """all_gather all_gather_invariant all_to_all axis_index pbroadcast pmax pmin ppermute psum
    psum_invariant reduce_scatter shard_map""".split()  # noqa: SIM905
)
# Parameters that trace a custom rule when it is needed, and return its jaxpr first.
_THUNKS = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def communicates(jaxpr: Any) -> bool:
    """Whether the function exchanges values between devices, or asks which one it is on."""
    return any(
        eqn.primitive.name in _COLLECTIVES or any(map(communicates, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def with_plain_types(closed: Any) -> Any:
    """The closed jaxpr, rewritten if its types say anything about devices."""
    jaxpr = closed.jaxpr
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    if not (has_mesh or any(is_placed(v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))):
        return closed
    return closed if communicates(jaxpr) else _closed(closed, neutral_mesh())


def _closed(closed: Any, mesh: Any) -> Any:
    return ClosedJaxpr(_open(closed.jaxpr, mesh), closed.consts)


def _open(jaxpr: Any, mesh: Any) -> Any:
    renamed: dict[Any, Any] = {}

    def define(variables: Sequence[Any]) -> list[Any]:
        renamed.update((variable, Var(plain_type(variable.aval))) for variable in variables)
        return use(variables)

    def use(atoms: Sequence[Any]) -> list[Any]:
        return [
            Literal(atom.val, plain_type(atom.aval)) if isinstance(atom, Literal) else renamed[atom]
            for atom in atoms
        ]

    constvars, invars, eqns = define(jaxpr.constvars), define(jaxpr.invars), []
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _CASTS:
            renamed.update(zip(eqn.outvars, use(eqn.invars), strict=True))
            continue
        params = {name: _parameter(name, value, eqn, mesh) for name, value in eqn.params.items()}
        with jax.sharding.use_abstract_mesh(mesh):
            inputs, outputs = use(eqn.invars), define(eqn.outvars)
            eqns.append(
                new_jaxpr_eqn(inputs, outputs, eqn.primitive, params, eqn.effects, eqn.source_info)
            )
    outvars = use(jaxpr.outvars)
    return Jaxpr(constvars, invars, outvars, eqns, jaxpr.effects, jaxpr.debug_info, jaxpr.is_high)


def _parameter(name: str, value: Any, eqn: JaxprEqn, mesh: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _closed(value, mesh)
    if isinstance(value, Jaxpr):
        return _open(value, mesh)
    if name in ("sharding", "out_sharding") and isinstance(value, NamedSharding):
        return None
    if name in ("branches", "jaxprs"):
        bodies = [_parameter(name, body, eqn, mesh) for body in value or ()]
        return value and getattr(type(value), "_make", tuple)(bodies)
    if name in _THUNKS:

        def thunk(*arguments: Any) -> Any:
            with eqn.ctx.manager:
                rule, *rest = value.call_wrapped(*arguments)
            return _parameter("rule", rule, eqn, mesh), *rest

        return linear_util.wrap_init(thunk, debug_info=value.debug_info)
    return value
