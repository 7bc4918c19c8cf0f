"""The promises that every solver keeps. A new solver joins by adding a line to a table."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsjax
from nsjax import Status
from nsjax.runtime.staging import Policy, compiling

METHODS = [
    "AugmentedLagrangian",
    "InteriorPoint",
    "QuasiNewton",
    "Bundle",
    "SmearedGradient",
    "CurveSearch",
]


def kinked(t, a):
    return jnp.abs(t - a) + (t - a) ** 2 / 4


def of_tree(method):
    """Solve for a tree whose every entry is best at `a`."""

    def solve(fun, x0, a):
        start = {"bias": x0, "weights": (jnp.stack([x0, x0 + 1]),)}
        found = nsjax.minimize(over_leaves(fun), start, (a,), getattr(nsjax, method)())
        assert jax.tree.structure(found.x) == jax.tree.structure(start)
        return found

    return solve


def over_leaves(fun):
    if not hasattr(fun, "summed"):
        fun.summed = lambda x, a: sum(fun(leaf, a).sum() for leaf in jax.tree.leaves(x))
    return fun.summed


SOLVERS = {method: of_tree(method) for method in METHODS} | {
    "minimize_scalar": lambda fun, x0, a: nsjax.minimize_scalar(fun, (x0, x0 + 5), (a,)),
    "line_search": lambda fun, x0, a: nsjax.line_search(fun, x0, x0 + 1, (a,), eta=1e-6),
    "nearest_extremum": lambda fun, x0, a: nsjax.nearest_extremum(fun, x0, (a,)),
    "nearest_root": lambda fun, x0, a: nsjax.nearest_root(fun, x0, (a,)),
    "solve_prox": lambda fun, x0, a: nsjax.solve_prox(fun, x0, (a,), step=10.0),
}


def counted():
    def fun(t, a):
        fun.traces += 1
        return kinked(t, a)

    fun.traces = 0
    return fun


def assert_at(solution, a, dtype, tolerance):
    assert solution.value.dtype == dtype
    for leaf in jax.tree.leaves(solution.x):
        assert leaf.dtype == dtype
        np.testing.assert_allclose(leaf, a, atol=tolerance)


@pytest.mark.parametrize("policy", [Policy.NEVER, Policy.ALWAYS], ids=["interpreted", "compiled"])
@pytest.mark.parametrize("name", SOLVERS)
def test_float32_is_compiled_once(name, policy, float32, optimised, caplog):
    fun, x0 = counted(), jnp.float32(0)
    with compiling(policy):
        SOLVERS[name](fun, x0, 1.0)
    traces = fun.traces
    with compiling(policy), jax.log_compiles():
        solution = SOLVERS[name](fun, x0, 2.5)
    assert fun.traces <= 2 * traces and "Compiling" not in caplog.text
    assert solution.success and solution.message == Status.SUCCESS.message
    assert_at(solution, 2.5, np.float32, 1e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_float64_batch_with_a_failing_member(name):
    solve = jax.jit(jax.vmap(lambda a: SOLVERS[name](counted(), jnp.float64(0), a)))
    if name in ("InteriorPoint", "minimize_scalar"):  # at the level that a user's `jit` gets
        solve = jax.jit(solve, compiler_options={"xla_backend_optimization_level": 3})
    solution = solve(np.array([1.3, np.nan, 2.5]))
    assert solution.status.tolist() == [Status.SUCCESS, Status.NON_FINITE, Status.SUCCESS]
    assert solution.success.tolist() == [True, False, True]
    for member, a in ((0, 1.3), (2, 2.5)):
        assert_at(jax.tree.map(lambda leaf, i=member: leaf[i], solution), a, np.float64, 1e-6)


def lowered_for_cuda(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text
    return text


@pytest.mark.parametrize("name", SOLVERS)
def test_lowers_for_cuda_with_strict_dtypes(name):
    def solve(x0, a):
        solution = SOLVERS[name](counted(), x0, a)
        assert {leaf.dtype for leaf in jax.tree.leaves((solution.x, solution.value))} == {a.dtype}
        return jax.tree.leaves(solution)

    with jax.numpy_dtype_promotion("strict"):
        has_loop = "while" in lowered_for_cuda(solve, np.float32(0), np.float32(1))
    assert has_loop == (name != "solve_prox")  # which has a closed form


def nested(x):
    return jnp.linalg.norm(x) + jnp.sort(jnp.abs(x))[-1]


def total(x):
    return jnp.abs(x).sum()


def boxed_solution(x):
    cost, limit, level = lambda y: total(y - x), lambda y: y @ y - 1, jnp.sum
    return nsjax.minimize(cost, x, constraints=limit, equalities=level, bounds=(-1, 1)).x


TRANSFORMATIONS = {
    "jvp": lambda x: nsjax.jvp(nested, (x,), (x,)),
    "grad": nsjax.grad(nested),
    "value_and_grad": nsjax.value_and_grad(nested),
    "jacobian": nsjax.jacobian(jnp.sort),
    "clarke": jax.hessian(nsjax.clarke(nested)),
    "one_sided_derivatives": lambda x: nsjax.one_sided_derivatives(jnp.abs, x[0]),
    "min_norm_subgradient": lambda x: nsjax.min_norm_subgradient(nested, x),
    "smeared": lambda x: nsjax.min_norm_subgradient(nested, x, radius=0.1),
    "dini_second_derivative": lambda x: nsjax.dini_second_derivative(lambda y: total(y) ** 2, x, x),
    "enclose": lambda x: nsjax.enclose(total, x, x + 1),
    "linear_bounds": lambda x: nsjax.linear_bounds(jnp.abs, x[0], x[1]),
    "prox": lambda x: nsjax.prox(lambda y: total(jnp.diff(y)), x),
    "moreau_envelope": lambda x: jax.grad(nsjax.moreau_envelope(total))(x),
    "constrained, differentiated": jax.jacobian(boxed_solution),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_lower_for_cuda(name):
    assert "stablehlo" in lowered_for_cuda(TRANSFORMATIONS[name], np.ones(3, np.float32))


def test_importing_changes_no_setting_and_loads_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import nsjax; "
        "assert not {'optax', 'nsjax.plot', 'nsjax.problems'} & set(sys.modules); "
        "nsjax.plot.function, nsjax.optim.bundle, nsjax.problems.SMALL; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not {'matplotlib', 'tqdm', 'cvxpy', 'scipy.optimize'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ)
