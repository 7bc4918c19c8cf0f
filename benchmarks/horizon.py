"""A pendulum swung up with the least L1 torque, on ever finer grids in time."""

import jax
import jax.numpy as jnp
import numpy as np

import nsjax
from benchmarks.timing import measure

DURATION, LIMIT = 10.0, 0.7
TOP = np.array([np.pi, 0])


def swing_up(horizon: int):
    """The solve, as a function without arguments."""
    dt = DURATION / horizon

    def effort(plan):
        return dt * jnp.abs(plan["torque"]).sum()

    def dynamics(plan):
        angle, speed = jnp.pad(plan["state"][:-1], ((1, 0), (0, 0))).T
        speed = speed + dt * (plan["torque"] - jnp.sin(angle))
        return plan["state"] - jnp.stack([angle + dt * speed, speed], 1), plan["state"][-1] - TOP

    x0 = {"state": np.linspace(0 * TOP, TOP, horizon), "torque": np.zeros(horizon)}
    bounds = {"state": None, "torque": -LIMIT}, {"state": None, "torque": LIMIT}
    return lambda: nsjax.minimize(effort, x0, equalities=dynamics, bounds=bounds)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for horizon in (200, 800, 3200):
        first, warm, found = measure(swing_up(horizon))
        print(
            f"horizon {horizon:4}  {nsjax.Status(int(found.status)).name}  {found.value:.6f}  "
            f"{found.num_steps:3} steps  first call {first:.0f} s  warm {1e3 * warm:.0f} ms  "
            f"{1e6 * warm / found.num_steps / horizon:.1f} us a step and a stage",
            flush=True,
        )
