import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import Solution, Status
from nsjax.core.driver import Controls, run
from nsjax.core.status import first_status
from nsjax.runtime.staging import staged


class Halving(NamedTuple):
    x: jax.Array
    num_evals: jax.Array
    status: jax.Array

    value = stationarity = property(lambda self: self.x)


@staged
def halve(x, controls):
    def step(state):
        status = first_status((state.x / 2 < 1, Status.SUCCESS))
        return Halving(state.x / 2, state.num_evals + 1, status)

    return run(step, Halving(x, jnp.int32(0), first_status()), controls, default_steps=5)[0]


def batch(controls):
    return jax.vmap(lambda x: halve(x, controls))(jnp.array([2.0, 1024.0]))


def test_members_of_a_batch_end_on_their_own():
    solution = batch(Controls(history=True))
    assert solution.status.tolist() == [Status.SUCCESS, Status.MAX_STEPS]
    assert solution.num_steps.tolist() == [2, 5]
    np.testing.assert_array_equal(solution.history.x[0], [2, 1, 0.5, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(solution.history.num_evals[0], [0, 1, 2, -1, -1, -1])


def test_a_short_history_ends_with_the_last_iterate():
    np.testing.assert_array_equal(halve(16.0, Controls(history=3)).history.x, [16, 8, 0.5])


def test_display():
    single, both = halve(2.0, Controls()), batch(Controls())
    assert repr(single).startswith("Solution(status=SUCCESS, x=0.5, value=0.5")
    assert "batch=(2,), status=[1 SUCCESS, 1 MAX_STEPS]" in repr(both)
    assert "1 of 2: The step limit" in both.message
    assert "Raise max_steps" in both._repr_html_()
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: single))
    with pytest.raises(TypeError, match="concrete status"):
        jax.jit(Solution.message.fget)(single)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize("solve", [lambda c: halve(1024.0, c), batch], ids=["single", "batch"])
def test_progress_draws_one_bar_a_run(solve, capsys):
    for _ in range(2):
        solve(Controls(progress=True))
        jax.effects_barrier()
        text = capsys.readouterr().err
        assert text.count("\n") == 1 and "5/5" in text and "value=32" in text


def test_progress_names_the_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="extra `progress`"):
        halve(1.0, Controls(max_steps=1, progress=True))


def test_staging_traces_floats_and_fixes_the_rest():
    traces = []

    def tile(x, count):
        traces.append(count)
        return jnp.tile(x, count)

    apply = staged(lambda fun, *args: fun(*args))
    assert apply(tile, 1.0, 2).tolist() == [1, 1] and apply(tile, 3.0, 2).tolist() == [3, 3]
    assert apply(tile, 3.0, 1).tolist() == [3] and traces == [2, 1]


def test_staging_takes_an_unhashable_callable_and_sees_it_change():
    class Unhashable:
        __hash__ = None
        factor = 1

        def __call__(self, x, count):
            return self.factor * jnp.tile(x, count)

    apply, fun = staged(lambda fun, *args: fun(*args)), Unhashable()
    assert apply(fun, 1.0, 2).tolist() == [1, 1] and apply(fun, 3.0, 2).tolist() == [3, 3]
    assert apply(fun, 3.0, 1).tolist() == [3]
    fun.factor = 2
    assert apply(fun, 3.0, 1).tolist() == [6]


def test_a_history_of_many_variables_is_capped_by_default():
    def solve(x0):
        return nsjax.minimize(
            lambda x: jnp.abs(x).max(), x0, method=nsjax.QuasiNewton(), history=True
        ).history.x

    assert jax.eval_shape(solve, np.ones(3000)).shape == (2**22 // 3000 + 1, 3000)


def test_a_history_that_outgrows_the_cap_still_keeps_every_iterate(monkeypatch):
    def fun(x):
        return jnp.abs(x[0] - 1) + 8 * jnp.abs(x[1] - x[0] ** 2) + x[2] ** 2

    def solve(history):
        return nsjax.minimize(fun, -np.ones(3), method=nsjax.QuasiNewton(), history=history)

    monkeypatch.setattr("nsjax.core.driver._MOST_HISTORY_ENTRIES", 9)
    found = solve(True)
    assert found.num_steps > 4
    np.testing.assert_array_equal(found.history.x, solve(999).history.x[: found.num_steps + 1])
