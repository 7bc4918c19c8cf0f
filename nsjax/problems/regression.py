"""Robust fits to Brownlee's stack-loss data (1965, public domain)."""

from importlib import resources

import jax.numpy as jnp
import numpy as np

from nsjax.problems.problem import Problem


def stack_loss() -> tuple[np.ndarray, np.ndarray]:
    """The 21 x 4 design (intercept, air flow, water temperature, acid) and the responses."""
    lines = resources.files("nsjax.problems").joinpath("stackloss.csv").read_text().splitlines()
    table = np.loadtxt(lines, delimiter=",", skiprows=1)
    return np.column_stack([np.ones(len(table)), table[:, 1:]]), table[:, 0]


_DESIGN, _RESPONSE = stack_loss()

STACK_LOSS_L1 = Problem(
    "StackLossL1", lambda b: jnp.abs(_DESIGN @ b - _RESPONSE).sum(), [0] * 4, 42.0811594203, True
)
STACK_LOSS_MINIMAX = Problem(
    "StackLossMinimax",
    lambda b: jnp.abs(_DESIGN @ b - _RESPONSE).max(),
    [0] * 4,
    4.7436206066,
    True,
)
