"""One test for each thing that nsjax assumes of JAX beyond its documented interface.

If one fails on a new JAX, mend `nsjax.runtime.internals`, or the module that its message names.
"""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Jaxpr

import nsjax
from nsjax.calculus.capture import capture
from nsjax.calculus.walker import equations_of
from nsjax.runtime import internals, staging
from nsjax.runtime.calls import body_of
from nsjax.runtime.internals import Level, eager_levels
from nsjax.runtime.staging import staged

X = np.array([1.0, -2.0])
TRANSFORMATIONS = {
    "none": (lambda f: f, []),
    "jvp": (lambda f: lambda x: jax.jvp(f, (x,), (x,)), [Level.DERIVATIVE]),
    "grad": (jax.grad, [Level.DERIVATIVE]),
    "vmap": (jax.vmap, [Level.BATCH]),
    "vmap of grad": (lambda f: jax.vmap(jax.grad(f)), [Level.DERIVATIVE, Level.BATCH]),
    "vmap with a name": (lambda f: jax.vmap(f, axis_name="rows"), None),
    "jit": (jax.jit, None),
    "grad in jit": (lambda f: jax.jit(jax.grad(f)), None),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_the_transformations_in_progress_are_known_by_their_classes(name):
    (transform, expected), seen = TRANSFORMATIONS[name], []
    transform(lambda x: (seen.append(eager_levels()), x.sum())[1])(X)
    assert seen == [expected], "JAX has renamed a trace. Calls still work, but always compile."


def test_operations_can_run_outside_the_transformations():
    def levels_outside(x):
        with internals.outside_transformations():
            assert eager_levels() == []
        return x

    jax.vmap(jax.grad(levels_outside))(X)


def test_unknown_traces_fall_back_to_plain_jit(monkeypatch, compilations):
    monkeypatch.setattr(internals, "_EVALUATION", "Renamed")

    def shrunk(a):
        return nsjax.prox(lambda y: 0.5 * abs(y), a)

    assert shrunk(2.0) == 1.5 and compilations
    np.testing.assert_array_equal(jax.vmap(jax.value_and_grad(shrunk))(X), [[0.5, -1.5], [1, 1]])


def test_a_jaxpr_says_where_its_function_is_written():
    eqns = jax.make_jaxpr(lambda x: jax.jit(lambda y: jax.nn.relu(y))(jnp.hypot(x, x)))(X).eqns
    theirs, ours = (body_of(eqn) for eqn in eqns if eqn.primitive.name == "jit")
    message = "The debug information has changed. JAX's own functions are no longer recognised."
    assert internals.place_of(theirs).startswith("hypot at "), message
    assert internals.is_from_jax(theirs) and internals.file_of(ours) == __file__, message


def test_without_places_a_changed_rule_is_still_seen(monkeypatch):
    monkeypatch.setattr(internals, "place_of", lambda _: "")
    for slope in (2.0, 3.0):
        rule = jax.custom_jvp(lambda x: jax.lax.stop_gradient(x))
        rule.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        assert nsjax.one_sided_derivatives(rule, 1.0)[1] == slope


def test_a_second_trace_has_equal_source_lines():
    first, second = (capture(lambda x: abs(x).sum(), X) for _ in range(2))
    assert first.jaxpr is second.jaxpr, "Tracebacks differ, so each call traces twice (operands)."


def test_a_converted_array_can_be_forgotten(float32):
    def constant():
        return jax.make_jaxpr(lambda x: x * data)(X).consts[0]

    data = np.ones(2)
    kept = constant()
    data *= 2
    internals.forget_conversions([kept])
    assert np.all(np.asarray(constant()) == 2), "A change in place goes unseen in float32."


def test_a_subclass_of_a_tracer_is_the_same_array():
    def fun(x):
        def __getattribute__(self, name):
            if name.startswith("_"):
                return object.__getattribute__(self, name)
            return internals.attribute_for_jax(x, name, sys._getframe(1))

        hooks = {"__rmul__": lambda *_: "asked first", "__jax_array__": lambda _: x}
        kind = type(type(x))("Copy", (type(x),), hooks)
        copy = internals.copy_as(kind, x)
        assert x * copy == "asked first", "Labels would be dropped in `x * series` (core.data)."
        kind.__getattribute__ = __getattribute__
        assert jnp.asarray(copy) is x, "jnp.asarray would keep the labels (core.data)."
        return jax.lax.neg(copy)

    np.testing.assert_array_equal(jax.jit(fun)(X), -X)


def test_traces_for_many_shapes_are_dropped(monkeypatch):
    monkeypatch.setattr(staging, "_CAPACITY", 2)
    monkeypatch.setattr(staging, "_VARIANTS_PER_SWEEP", 2**62)
    norm, kept, traces = staged(lambda x: jnp.linalg.norm(x)), staged(lambda x: count(x)), []

    def count(x):
        traces.append(x.shape)
        return jnp.sin(x)

    def live():
        gc.collect()
        shapes = (v.aval.shape for j in gc.get_objects() if type(j) is Jaxpr for v in j.invars)
        return {shape for shape in shapes if shape in [(n,) for n in range(7000, 7010)]}

    users = jax.jit(lambda x: count(x))
    for size in range(7000, 7010):
        if size == 7009:
            users(X), kept(X)
            assert len(live()) == 9
            monkeypatch.setattr(staging, "_VARIANTS_PER_SWEEP", 1)
        assert norm(np.ones(size)) == pytest.approx(size**0.5)
    assert live() == {(7008,), (7009,)}, "`clear_cache` no longer frees JAX's traces (caching)."
    users(X), kept(X)
    assert len(traces) == 2


@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3"])
def test_high_level_primitives_show_their_bodies(flag):
    if flag not in jax.config.values:
        pytest.skip(f"This JAX has no {flag}.")

    def fun(x):
        return jax.checkpoint(lambda x: jax.nn.relu(x) - jax.nn.relu(-x))(x).sum()

    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        names = {e.primitive.name for e in equations_of(jax.make_jaxpr(lambda x: fun(x))(X))}
        assert "remat2" in names, "A high-level primitive was renamed (calculus.walker)."
        np.testing.assert_array_equal(nsjax.grad(lambda x: fun(x))(np.zeros(2)), [1, 1])
    finally:
        jax.config.update(flag, before)
