"""Implicit derivatives of `nearest_root` and `nearest_extremum`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

import nsjax

NAN = np.nan


def square_root(a):
    return nsjax.nearest_root(lambda x: x * x - a, 0.0, limit=a)


def test_first_and_second_derivatives_in_a_closed_over_value():
    first, second = jax.jit(jax.value_and_grad(jax.grad(lambda a: square_root(a).x)))(4.0)
    np.testing.assert_allclose([first, second], [1 / 4, -1 / 32], rtol=1e-12)


def test_a_masked_failure_leaves_the_gradient_of_a_shared_parameter_alone(float32):
    def total(shift, masked):
        solution = jax.vmap(lambda a: square_root(a + shift))(jnp.array([4.0, 0.25, 16.0]))
        return jnp.sum(jnp.where(solution.success | ~masked, solution.x, 0))

    gradients = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(0.0, np.array([True, False]))
    np.testing.assert_allclose(gradients, [1 / 4 + 1 / 8, NAN], rtol=1e-5)


def crossing(x, a, b, w):
    u = x - a
    return w[0] * u + w[1] * jax.nn.relu(u) + w[2] * u**2 + w[3] * u**3 + w[4] * (x * x - a * x) - b


# The weights, the parameters a and b, and the gradient of the root.
ROOTS = {
    "line": ([2, 0, 0, 0, 0], (1, 3), [1, 1 / 2]),
    "curve": ([0, 0, 0, 0, 1], (1, 2), [2 / 3, 1 / 3]),
    "on a kink": ([1, 1, 0, 0, 0], (1, 0), [NAN, NAN]),
    "double": ([0, 0, 1, 0, 0], (1, 0), [NAN, NAN]),
    "double, with cancellation": ([0, 0, 0, 0, 1], (2, -1), [NAN, NAN]),
    "triple": ([0, 0, 0, 1, 0], (1, 0), [NAN, NAN]),
    "none": ([1, 0, 0, 0, 0], (-1, 0), [NAN, NAN]),
}


def valley(x, a, b, w):
    kinks = w[0] * jnp.abs(x - b) + w[1] * jnp.maximum(a - x, b * x)
    return kinks + w[2] * (x - a) ** 2 / 2 + w[3] * (x - a) ** 4


# Here the gradient of the value follows that of x.
MINIMA = {
    "held by a kink": ([1, 0, 1, 0], (0.5, 0), [[0, 1], [0.5, -0.5]]),
    "smooth": ([1, 0, 1, 0], (2, 0), [[1, 0], [1, -1]]),
    "about to leave a kink": ([1, 0, 1, 0], (1, 0), [[NAN, NAN], [NAN, NAN]]),
    "moving kink": ([0, 1, 0, 0], (2, 1), [[1 / 2, -1 / 2], [1 / 2, 1 / 2]]),
    "two kinks that coincide": ([1, 1, 0, 0], (2, 1), [[NAN, NAN], [NAN, NAN]]),
    "no curvature": ([0, 0, 0, 1], (1, 0), [[NAN, NAN], [0, 0]]),
    "none": ([0, 0, 1, 0], (9, 0), [[NAN, NAN], [NAN, NAN]]),
}


def jacobians(jacobian, solver, fun, cases, x0, dtype):
    weights, parameters, expected = (np.array(c, dtype) for c in zip(*cases.values(), strict=True))

    def results(p, w):
        solution = solver(fun, dtype(x0), (p[0], p[1], w), limit=5)
        return jnp.stack([solution.x, solution.value])

    return np.asarray(jax.jit(jax.vmap(jacobian(results)))(parameters, weights)), expected


def test_roots_in_forward_mode():
    dtype = np.float64
    found, expected = jacobians(jax.jacfwd, nsjax.nearest_root, crossing, ROOTS, 0, dtype)
    for name, (of_x, of_value), wanted in zip(ROOTS, found, expected, strict=True):
        np.testing.assert_allclose(of_x, wanted, atol=200 * np.finfo(dtype).eps, err_msg=name)
        np.testing.assert_array_equal(of_value, 0 * wanted, err_msg=name)


def test_minima_in_reverse_mode():
    dtype = np.float32
    found, expected = jacobians(jax.jacrev, nsjax.nearest_extremum, valley, MINIMA, -0.7, dtype)
    for name, jacobian, wanted in zip(MINIMA, found, expected, strict=True):
        np.testing.assert_allclose(jacobian, wanted, atol=200 * np.finfo(dtype).eps, err_msg=name)


def test_the_loop_is_not_differentiated():
    def count(fun):
        return str(jax.make_jaxpr(fun)(4.0)).count("while[")

    assert count(jax.grad(lambda a: square_root(a).x)) == count(square_root) > 0


def test_a_root_has_its_derivative_where_the_slope_by_jax_is_nan():
    """The distance to a box is the norm of zeros inside it."""

    def height(t, level):
        return t**2 - level + jnp.linalg.norm(jax.nn.relu(t - jnp.array([5.0, 6.0])))

    slope = jax.grad(lambda level: nsjax.nearest_root(height, 1.0, (level,)).x)(4.0)
    np.testing.assert_allclose(slope, 1 / 4)
