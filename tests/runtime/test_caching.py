"""What is traced and compiled again, and what is kept alive."""

import contextlib
import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.extend.core import Literal

import nsjax
from nsjax.calculus.capture import capture
from nsjax.core.driver import Controls
from nsjax.runtime.caching import Cache
from nsjax.runtime.staging import Policy, compiling, staged

X = np.array([0.5, -2.0, 3.0])


@pytest.fixture
def compiles_nothing(compilations):
    @contextlib.contextmanager
    def check():
        compilations.clear()
        yield
        assert not compilations

    with compiling(Policy.ALWAYS):
        yield check


def with_rule(slope):
    @jax.custom_jvp
    def rule(x):
        return x

    rule.defjvp(lambda x, t: (rule(*x), slope * t[0]))
    return lambda x: rule(x).sum()


def with_reverse_rule(slope):
    @jax.custom_vjp
    def rule(x):
        return x

    rule.defvjp(lambda x: (x, None), lambda _, t: (slope * t,))
    return lambda x: rule(x).sum()


FAMILIES = {
    "factor": lambda a: lambda x: a * jax.nn.relu(x).mean() + jax.nn.softplus(x).sum() / 2,
    "shift": lambda a: lambda x: jnp.abs(x - a).max(),
    "array": lambda a: lambda x: jnp.abs(x - a * X)[np.array([0, 2])].sum(),
    "counts": lambda a: lambda x: (jnp.asarray(np.arange(3) * int(a)).astype(x.dtype) * x).sum(),
    "jit": lambda a: jax.jit(lambda x: (a * x * (X + a)).sum()),
    "scan": lambda a: lambda x: lax.scan(lambda c, y: (a * c + y, None), 0.0, x)[0],
    "cond": lambda a: lambda x: lax.cond(x[0] > 0, lambda: a * x[1], lambda: x[2] - a),
    "while": lambda a: lambda x: lax.while_loop(lambda c: c - a < 9, lambda c: 2 * c + a, x[0]),
    "rule": lambda a: lambda x: a * with_rule(3.0)(x) + with_reverse_rule(2.0)(x),
    "random": lambda a: lambda x: a * jax.random.normal(jax.random.key(0), (3,)) @ x,
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_other_numbers_give_equal_code_and_their_own_values(family):
    programs = {a: capture(family(a), X) for a in (0.0, 1.0, 2, 2.5)}
    assert len({program.code for program in programs.values()}) == 1
    evaluate = staged(lambda program: program(X))
    for a, program in programs.items():
        np.testing.assert_allclose(evaluate(program), family(a)(jnp.asarray(X)), rtol=1e-14)


@pytest.mark.parametrize(
    "family",
    [
        lambda a: lambda x: (jnp.abs(x) ** (a + 0.5)).sum(),
        lambda a: lambda x: x[np.array([0, a])].sum(),
        lambda a: lambda x: jnp.where(np.arange(3) < a, x, 0).sum(),
        lambda a: lambda x: jnp.linalg.norm(x, a + 2),
        lambda a: jax.checkpoint(lambda x: a * x.sum()),
        lambda a: lambda x: jax.pure_callback(lambda x: a * x, x, x).sum(),
        with_rule,
        with_reverse_rule,
    ],
)
def test_what_stays_in_the_code_tells_programs_apart(family):
    assert capture(family(1), X).code != capture(family(2), X).code


def test_indices_stay_concrete():
    index = jnp.array([2, 0])
    program = capture(lambda x: x[index] * 1.5, X)
    assert [float(leaf) for leaf in jax.tree.leaves(program)] == [1.5]
    atoms = [atom for eqn in program.jaxpr.eqns for atom in eqn.invars]
    assert any(isinstance(a, Literal) and np.array_equal(a.val, [2, 0]) for a in atoms)


def shrunk(weight, target=X):
    def loss(x):
        return weight * abs(x).sum() + ((x - target) ** 2).sum() / 2

    return nsjax.minimize(loss, X).x


def soft_threshold(x, weight):
    return x - np.clip(x, -weight, weight)


def test_a_new_closure_compiles_nothing(compiles_nothing):
    shrunk(0.25)
    with compiles_nothing():
        found = [shrunk(1.0), shrunk(2), shrunk(0.25, 2 * X)]
    expected = [soft_threshold(X, 1), soft_threshold(X, 2), soft_threshold(2 * X, 0.25)]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_second_eager_gradient_compiles_nothing(compiles_nothing):
    slope = jax.grad(lambda weight: shrunk(weight)[2])
    slope(0.25)
    with compiles_nothing():
        assert slope(0.75) == pytest.approx(-1)


def test_injected_hyperparameters_compile_once(compiles_nothing):
    proximal = optax.inject_hyperparams(nsjax.optim.proximal, static_args="regularizer")
    optimizer, params = proximal(lambda w: abs(w).sum(), 0.25), jnp.asarray(X)
    _, state = optimizer.update(0 * params, optimizer.init(params), params)
    state.hyperparams["step"] = jnp.float64(1)
    with compiles_nothing():
        updates, _ = optimizer.update(0 * params, state, params)
    np.testing.assert_array_equal(X + updates, soft_threshold(X, 1))


def test_each_call_traces_the_function_once():
    traces, weight = 0, 2.0

    def fun(x):
        nonlocal traces
        traces += 1
        return weight * x[0]

    first = capture(fun, X)
    weight = 4.0
    second = capture(fun, X)
    assert (first(X), second(X), traces) == (1, 2, 2) and first.jaxpr is second.jaxpr


@pytest.mark.parametrize("make", [np.int64, np.float32, lambda k: [k], lambda k: {0: k}])
def test_a_new_value_is_not_taken_for_the_one_whose_memory_it_has(make):
    def fun(y):
        return (weight if np.isscalar(weight) else weight[0]) * abs(y).sum()

    for k in range(1, 8):
        weight = make(k)
        if k % 2:
            assert nsjax.prox(fun, [10.0]) == 10 - k


@dataclasses.dataclass
class Settings:
    weight: float

    def loss(self, x):
        return self.weight * abs(x).sum() + ((x - X) ** 2).sum() / 2


def test_mutable_objects_give_the_new_answer():
    settings = Settings(0.0)
    partial, loss = functools.partial(Settings.loss, settings), lambda x, s: s.loss(x)
    apply = staged(lambda fun: fun(X))
    for settings.weight in (0.25, 1.5):
        for fun, args in [(settings.loss, ()), (partial, ()), (loss, (settings,))]:
            found = nsjax.minimize(fun, X, args).x
            np.testing.assert_allclose(found, soft_threshold(X, settings.weight), atol=1e-8)
        assert apply(settings.loss) == apply(partial) == settings.weight * 5.5


def test_one_is_not_true():
    rows = staged(lambda controls: jnp.zeros(5 if controls.history is True else 1))
    assert [len(rows(Controls(history=history))) for history in (1, True)] == [1, 5]


@pytest.mark.parametrize("use", [lambda f: staged_call(capture(f, X)), lambda f: staged_call(f)])
def test_functions_and_their_data_are_let_go(use):
    def solve():
        data = jnp.arange(3.0)

        def fun(x):
            return x @ data

        assert use(fun) == 4
        return weakref.ref(fun), weakref.ref(data)

    references = solve()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@staged
def staged_call(fun):
    return fun(X)


def test_the_cache_keeps_the_most_recently_used():
    cache = Cache(capacity=2)
    for key in "abac":
        if cache.get(key, []) is None:
            cache.put(key, [], key.upper())
    assert [cache.get(key, []) for key in "abc"] == ["A", None, "C"]


def test_no_tracer_leaks():
    def solve(weight):
        return nsjax.minimize(lambda x: abs(x - weight), 1.0, method=nsjax.QuasiNewton())

    gc.freeze()  # the check collects garbage over and over, and other tests leave a large heap
    try:
        with jax.checking_leaks():
            assert jax.eval_shape(jax.grad(lambda weight: solve(weight).x), 0.5).shape == ()
    finally:
        gc.unfreeze()


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_products_are_exact_unless_the_user_chose(chosen, expected):
    with jax.default_matmul_precision(chosen):
        (product,) = capture(jnp.dot, X, (X,)).jaxpr.eqns
    assert product.params["precision"][0].name == expected
