"""When a call is interpreted, when it moves to compiled code, and that the user sees no change."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nsjax
from nsjax.core.driver import Controls, run
from nsjax.runtime.interpreter import costs
from nsjax.runtime.staging import Policy, compiling, staged

DESIGN, RESPONSE = nsjax.problems.stack_loss()


def deviations(beta):
    return jnp.abs(DESIGN @ beta - RESPONSE).sum()


FIRST_CALLS = {
    "interior point": (lambda: nsjax.minimize(deviations, np.zeros(4)).value, 42.0811594),
    "bundle": (
        lambda: nsjax.minimize(deviations, np.zeros(4), (), nsjax.Bundle()).value,
        42.081159,
    ),
    "prox": (lambda: nsjax.prox(lambda y: abs(jnp.diff(y)).sum(), [0.0, 5.0]), [1, 4]),
    "project": (lambda: nsjax.project([3.0, 4.0], lambda y: jnp.linalg.norm(y) - 1), [0.6, 0.8]),
    "minimize_scalar": (lambda: nsjax.minimize_scalar(lambda t: abs(t - 1), (-2, 3)).x, 1),
    "nearest_root": (lambda: nsjax.nearest_root(jnp.cos, 0.0).x, np.pi / 2),
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_first_call_compiles_nothing_and_warns_of_nothing(name, compilations):
    call, expected = FIRST_CALLS[name]
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        found = call()
    assert not compilations and isinstance(found, jax.Array)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_repeated_call_is_compiled_once_and_always_at_the_same_call(compilations):
    def calls_until_compiled():
        wave, count = staged(lambda x: jnp.sin(x) + 1), 0
        compilations.clear()
        while not compilations:
            assert float(wave(0.0)) == 1
            count += 1
        assert [float(wave(0.0)) for _ in range(2 * count)] == [1] * 2 * count
        assert len(compilations) == 1
        return count

    assert 100 < calls_until_compiled() == calls_until_compiled()


def counting(limit):
    return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] + c[0]), (0.0, 0.0))[1]


def test_a_long_loop_is_compiled_in_mid_run_and_only_once(compilations, optimised):
    count = staged(counting)
    assert float(count(100.0)) == 4950 and not compilations
    assert [float(count(n)) for n in (1e6, 10.0, 2e6)] == [499999500000, 45, 1999999000000]
    assert len(compilations) == 1


def test_a_long_scan_is_compiled_alone(compilations):
    total = staged(lambda x: lax.scan(lambda c, y: (c + y, c), 0.0, x)[1])
    steps = np.arange(1e5)
    np.testing.assert_array_equal(total(steps), np.cumsum(steps) - steps)
    assert len(compilations) == 1


def test_either_way_can_be_forced(compilations):
    count = staged(counting)
    with compiling(Policy.NEVER):
        assert float(count(2e4)) == 199990000 and not compilations
    with compiling(Policy.ALWAYS):
        assert float(count(3.0)) == 3 and compilations


def test_the_environment_turns_the_interpreter_off():
    program = "import jax, nsjax; jax.config.update('jax_log_compiles', True); nsjax.prox(abs, 3.0)"
    environment = os.environ | {"NSJAX_INTERPRET": "0"}
    log = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert log.returncode == 0 and b"Compiling jit(exact" in log.stderr


def test_a_result_does_not_share_memory_with_an_operand():
    given = np.zeros(4096)
    found = staged(lambda x: x)(given)
    given[:] = 1
    assert not np.any(found)


def test_indices_that_change_in_place_are_read_again():
    pick, indices = staged(lambda x, i: lax.gather(x, i, *numbers)), np.array([[0]])
    numbers = lax.GatherDimensionNumbers((), (0,), (0,)), (1,)
    for indices[0, 0] in (0, 2):
        assert pick(np.arange(3.0), indices) == indices[0, 0]


@pytest.mark.parametrize("policy", [Policy.NEVER, Policy.WHEN_IT_PAYS])
def test_an_interrupt_ends_an_endless_run_and_leaves_nothing_running(policy, compilations):
    def interrupt():
        while policy is Policy.WHEN_IT_PAYS and not compilations:
            time.sleep(0.01)
        time.sleep(0.2)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), compiling(policy):
            threading.Thread(target=interrupt).start()
            staged(counting)(np.inf)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert float(jax.jit(counting)(4.0)) == 6  # which would wait for ever behind that run


def test_an_interrupt_ends_a_large_run_that_is_compiled_from_the_start(monkeypatch):
    class State(NamedTuple):
        x: jax.Array
        value: jax.Array
        stationarity: float = 0.0
        num_evals: int = 0
        status: int = int(nsjax.Status.RUNNING)

    def step(state):
        return state._replace(x=jnp.cos(state.x), value=state.value + 1)

    @staged
    def spin(x, steps):
        def until(state):
            status = jnp.where(state.value + 1 >= steps, 0, state.status)
            return step(state)._replace(status=status)

        return run(until, State(x, jnp.zeros(())), Controls(), 2**31 - 1)[0].value

    monkeypatch.setattr(costs, "is_too_large", lambda _: True)
    x, main = jnp.zeros(1000), threading.main_thread().ident
    assert spin(x, 3.0) == 3
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT)).start()
            spin(x, np.inf)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert spin(x, 5.0) == 5  # which would wait for hours behind that run


def test_a_number_stays_weakly_typed():
    for policy in Policy:
        with compiling(policy):
            assert jax.typeof(staged(lambda x: 2 * x)(1.0)).weak_type


def test_threads_share_a_trace():
    found = {}

    def solve(shift):
        with jax.enable_x64(True):
            found[shift] = nsjax.minimize(lambda x, a: abs(x - a).sum(), np.zeros(20), (shift,)).x

    threads = [threading.Thread(target=solve, args=(shift,)) for shift in (1.0, 2.0, 3.0)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert len(found) == 3
    for shift, x in found.items():
        np.testing.assert_allclose(x, shift)


def shrunk(a):
    found = nsjax.minimize(lambda x: abs(x).sum() + jnp.sum((x - a**2) ** 2) / 2, np.zeros(2))
    assert found.success and float(found.stationarity) < 1e-9  # these stay concrete
    return found.x


def test_an_eager_derivative_of_a_solve_is_interpreted_too(compilations):
    a, weights = jax.device_put((np.array([2.0, 0.5]), np.array([3.0, 1.0])))
    pulled = jax.vjp(shrunk, a)[1](weights)[0]
    pushed = jax.jvp(shrunk, (a,), (weights,))[1]
    assert not compilations
    np.testing.assert_allclose([pulled, pushed], [[12, 0], [12, 0]], atol=1e-12)


def test_eager_derivatives_compose():
    cube = staged(lambda x, n: {"cube": x**3, "sign": x > 0, "n": n})

    def f(x):
        return cube(x, jnp.arange(2))["cube"].sum()

    x = jnp.array([1.0, -2.0])
    for second in (jax.hessian(f), jax.jacrev(jax.jacfwd(f)), jax.jacrev(jax.grad(f))):
        np.testing.assert_allclose(second(x), np.diag(6 * x))
    assert jax.grad(jax.grad(jax.grad(f)))(1.0) == 6
    push = jax.linearize(f, x)[1]
    assert jax.jit(push)(x) == push(x) == -21
    pull = jax.linear_transpose(push, x)
    assert jax.linear_transpose(lambda c: pull(c)[0], 1.0)(x)[0] == -21


def test_a_program_on_very_large_arrays_is_compiled_from_the_start(compilations):
    def smoothed(x):
        return lax.fori_loop(0, 2, lambda _, x: jnp.tanh(jnp.sin(x) * x + x), x)[0]

    assert float(staged(smoothed)(np.zeros(200_000))) == 0 and not compilations
    assert float(staged(smoothed)(np.zeros(4_000_000))) == 0 and len(compilations) == 1
