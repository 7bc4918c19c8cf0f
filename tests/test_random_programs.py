"""A seeded run of the generator, and known misreadings put back to see that they are caught."""

import dataclasses
import gc

import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from benchmarks import programs
from benchmarks.random_atoms import ENTRIES, Takes
from benchmarks.random_programs import VARIANTS, draw
from nsjax.calculus.capture import capture_objective
from nsjax.core.driver import Controls
from nsjax.runtime.caching import Cache
from nsjax.solve.pipeline import solve_model
from nsjax.splitting import methods
from nsjax.structure import audit, dependence, graph, picks, reading, slots
from nsjax.structure.atoms import spectra, table
from nsjax.structure.audit import MisreadWarning
from nsjax.structure.lifted import summarise
from nsjax.structure.model import read_problem


def test_random_programs_agree_with_their_readings():
    outcomes = [programs.compare(VARIANTS * 3 * i + j, 0.05) for i in range(35) for j in (0, 1)]
    assert not [line for outcome in outcomes for line in outcome.failed]
    made = {kind for outcome in outcomes for kind in outcome.made}
    assert made >= {"lifted forms", "patterns and degrees", "exact proxes"}


def test_the_generator_draws_every_atom(monkeypatch):
    used = set()

    def noting(reader):
        def read(node, context):
            atom = reader(node, context)
            used.update([reader] if atom else [])
            return atom

        return read

    readers = table.READERS
    monkeypatch.setattr(table, "READERS", tuple(map(noting, readers)))
    monkeypatch.setattr(reading, "relative_entropy", noting(reading.relative_entropy))  # at a guard
    for entry in ENTRIES:
        x = np.zeros(4)

        def fun(x, entry=entry):
            u = x if entry.takes is Takes.VECTOR else x.reshape(2, 2)
            return entry.ours(u, np.arange(1.0, 5)).sum()

        summarise(capture_objective(fun, x), None, None, x)
    assert [reader.__name__ for reader in readers if reader not in used] == []


@pytest.fixture
def put_back(monkeypatch):
    """Replaces an attribute. No reading from before is used, and none is left for later."""

    def forget():
        for cache in gc.get_objects():
            if type(cache) is Cache:
                cache._entries.clear()

    forget()
    yield monkeypatch.setattr
    forget()


def found_by_the_generator(name, seeds):
    entries = [entry for entry in ENTRIES if entry.name == name]
    lines = (programs.compare(VARIANTS * seed, 0, entries).failed for seed in seeds)
    return next(filter(None, lines), [""])[0]


def test_unequal_factors_taken_for_one(put_back):
    moved = picks._moved

    def faulty(node, given):
        return dataclasses.replace(moved(node, given), factor=given[0].factor)

    put_back(picks, "_moved", faulty)
    with pytest.warns(MisreadWarning):
        found = nsjax.prox(lambda y: jnp.linalg.norm(jnp.stack([y[0], 3 * y[1]])), [3, 4])
    np.testing.assert_allclose(found, [2.493, 1.414], atol=1e-3)


def ignoring_the_order(node, operands, fill):
    if node.name == "reshape":
        return operands[0].reshape(node.shape)
    return dependence.rearranged(node, operands, fill)


def cubes_by_columns(y):
    return jnp.sum(jnp.linalg.svdvals(y.ravel(order="F").reshape(2, 3)) ** 3) / 30


def test_the_order_of_a_reshape_ignored(put_back):
    x = np.array([[3.0, -4, 0.5], [2, -1, 1.5]])
    right = nsjax.prox(lambda y: cubes_by_columns(y) + 0, x)
    put_back(picks, "rearranged", ignoring_the_order)
    with pytest.warns(MisreadWarning):
        np.testing.assert_allclose(nsjax.prox(cubes_by_columns, x), right, atol=1e-6)


def test_any_accumulate_taken_for_a_running_maximum(put_back):
    put_back(graph, "_running", lambda body: "cummax")
    assert "lifted forms" in found_by_the_generator("decaying peak", range(5))


def test_the_triangle_of_eigvalsh_ignored(put_back):
    for module in (spectra, slots):
        put_back(module, "decomposed", lambda node, matrices: (matrices + matrices.mT) / 2)
    assert "lifted forms" in found_by_the_generator("lower triangle", range(5))


def test_a_cast_that_erases_the_pattern(put_back):
    put_back(graph.Builder, "_rounds", lambda self, node: False)
    put_back(dependence, "is_inexact", lambda node: node.aval.dtype.kind in "fc")
    cases = (draw(VARIANTS * seed, ENTRIES[:1]) for seed in range(200))
    seeds = [seed for seed, case in enumerate(cases) if case.is_rounded]
    assert "outside its pattern" in found_by_the_generator("abs", seeds)


def test_a_splitting_method_on_misread_terms_makes_no_claim(put_back):
    def slope(x):
        return jnp.sum((jnp.cumsum(x) - 3) ** 2) + jnp.sort(abs(x)) @ np.arange(1.0, 5)

    put_back(audit, "_is_refuted", lambda *_: False)
    put_back(slots, "_take", lambda values, places: values)
    x = np.zeros(4)
    model = read_problem(slope, x, (), (), (), None)[0]
    found = solve_model(model, x, methods.splitting_method(model, x), None, Controls(), None)
    assert found.status == nsjax.Status.ROUNDING
