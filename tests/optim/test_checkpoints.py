"""Optimizer states that release c1903ca wrote still open and resume.

The files in `checkpoints/` come from running this file as a script with that release on the path,
or for `regularized` and `lagrangian` with the first code that had them.
They record what users hold, so they are never written again.
"""

import functools
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nsjax
from nsjax import optim

FOLDER = Path(__file__).parent / "checkpoints"
START = {"bias": np.float32(4), "weights": np.float32([3, -5])}
TRANSFORMATIONS = {
    "quasi_newton": optim.quasi_newton,
    "limited_memory": lambda: optim.quasi_newton(memory=3),
    "bundle": optim.bundle,
    "smeared_gradient": optim.smeared_gradient,
    "curve_search": lambda: optim.curve_search(directions="proximal", prox_step=0.1),
    "weak_wolfe": optim.scale_by_weak_wolfe_linesearch,
    "murray_overton": optim.scale_by_murray_overton_linesearch,
    "proximal": lambda: optim.proximal(
        lambda params: jnp.abs(params["weights"]).sum(), optax.linear_schedule(0.1, 0.01, 5)
    ),
    "regularized": lambda: optim.regularized(
        optax.scale(1.0),
        lambda params: jnp.abs(params["weights"]).sum(),
        equalities=lambda params: params["weights"] @ params["weights"] - 1,
    ),
    "lagrangian": lambda: optim.lagrangian(optax.scale(1.0), lambda params: params["bias"] - 1),
}


def loss(params):
    bias, (first, second) = params["bias"], params["weights"]
    return jnp.abs(first - 1) + (bias - first) ** 2 + 3 * (second + bias / 2) ** 2


@functools.cache
def stepper(name):
    optimizer = TRANSFORMATIONS[name]()

    @jax.jit
    def step(params, state):
        downhill = jax.tree.map(lambda slope: -slope / 10, nsjax.grad(loss)(params))
        updates, state = optimizer.update(downhill, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return optimizer, step


def write(name):
    """The parameters and the state after two updates, and after a third."""
    optimizer, step = stepper(name)
    saved = jax.device_get(step(*step(START, optimizer.init(START))))
    np.savez(FOLDER / f"{name}.npz", *jax.tree.leaves(saved))
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps((saved, jax.device_get(step(*saved)))))


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_checkpoint_resumes_where_it_left_off(name, float32):
    optimizer, step = stepper(name)
    pickled, (expected, expected_state) = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    template, structure = jax.tree.flatten((START, optimizer.init(START)))
    with np.load(FOLDER / f"{name}.npz") as stored:
        leaves = list(stored.values())
    assert [(a.shape, a.dtype) for a in leaves] == [(a.shape, a.dtype) for a in template]
    assert jax.tree.structure(pickled) == structure

    for checkpoint in (pickled, structure.unflatten(leaves)):
        params, state = step(*checkpoint)
        assert state.status == expected_state.status
        for key, value in expected.items():
            np.testing.assert_allclose(params[key], value, atol=1e-3)
        if hasattr(state, "model"):  # a method that had started again would have counted afresh
            assert state.num_evals > checkpoint[1].num_evals


def test_every_transformation_has_a_checkpoint():
    later = {"projection", "value_and_grad_from_state"}
    names = {name for name in optim.__all__ if name.islower()} - later
    short = {name.removeprefix("scale_by_").removesuffix("_linesearch") for name in names}
    assert short <= set(TRANSFORMATIONS)


if __name__ == "__main__":
    for name in TRANSFORMATIONS:
        write(name)
