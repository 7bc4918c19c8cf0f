"""Static output feedback on random plants: the abscissa, a sparse gain, the radius, the peak gain.

The peer is PyGRANSO, which needs an environment of its own. Give that environment's interpreter as
`--pygranso`; it runs this file. Without it the peer is a bare BFGS in NumPy.
"""

import argparse
import json
import subprocess
import time
from typing import Any

import numpy as np

STATES, INPUTS, OUTPUTS = 10, 3, 4
MARGIN = 0.05
# The search's constants were chosen on the plants of seeds 0 to 39. The benchmark takes others.
FIRST_SEED = 1000


def plant(seed: int) -> tuple[Any, Any, Any]:
    """The matrices A, B and C of the closed loop A + B K C."""
    normal = np.random.default_rng(seed).standard_normal
    return (
        normal((STATES, STATES)) / STATES**0.5,
        normal((STATES, INPUTS)),
        normal((OUTPUTS, STATES)),
    )


def by_pygranso(seed: int) -> tuple[float, int]:
    """The least abscissa and the evaluations, with PyGRANSO's defaults."""
    import torch
    from pygranso.pygranso import pygranso
    from pygranso.pygransoStruct import pygransoStruct

    a, b, c = map(torch.tensor, plant(seed))
    options = pygransoStruct()
    options.torch_device, options.print_level = torch.device("cpu"), 0
    options.quadprog_info_msg = False
    options.x0 = torch.zeros(INPUTS * OUTPUTS, 1, dtype=torch.double)
    result = pygranso(
        var_spec={"gain": [INPUTS, OUTPUTS]},
        combined_fn=lambda x: [torch.linalg.eigvals(a + b @ x.gain @ c).real.max(), None, None],
        user_opts=options,
    )
    return float(result.best.f), int(result.fn_evals)


def by_bfgs(seed: int) -> tuple[float, int]:
    """The same by BFGS with a weak Wolfe search, until that fails or for 1000 steps."""
    a, b, c = plant(seed)

    def evaluate(x: Any) -> tuple[float, Any]:
        values, right = np.linalg.eig(a + b @ x.reshape(INPUTS, OUTPUTS) @ c)
        top = np.argmax(values.real)
        left = np.linalg.inv(right)[top]
        return values[top].real, np.outer(left @ b, c @ right[:, top]).real.ravel()

    x, identity, count = np.zeros(INPUTS * OUTPUTS), np.eye(INPUTS * OUTPUTS), 1
    value, gradient = evaluate(x)
    inverse = identity / np.linalg.norm(gradient)
    for _ in range(1000):
        direction, low, high, step = -inverse @ gradient, 0.0, np.inf, 1.0
        for _ in range(50):
            trial, slope = evaluate(x + step * direction)
            count += 1
            if not trial < value + 1e-4 * step * (gradient @ direction):
                high = step
            elif slope @ direction < 0.5 * (gradient @ direction):
                low = step
            else:
                break
            step = 2 * step if high == np.inf else (low + high) / 2
        else:
            break
        move, change = step * direction, slope - gradient
        shear = identity - np.outer(move, change) / (move @ change)
        inverse = shear @ inverse @ shear.T + np.outer(move, move) / (move @ change)
        x, value, gradient = x + move, trial, slope
    return float(value), count


def timed(solver: Any, count: int) -> list[list[float]]:
    """The value, the evaluations and the seconds for each plant."""
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        start = time.perf_counter()
        rows.append([*solver(seed), time.perf_counter() - start])
    return rows


def compare(count: int, peer: list[list[float]]) -> None:
    """Print one line a plant, and the totals."""
    import jax
    import jax.numpy as jnp

    import nsjax

    jax.config.update("jax_enable_x64", True)
    zero, frequencies = np.zeros((INPUTS, OUTPUTS)), np.linspace(0, 3, 16)

    def abscissa(gain: Any, a: Any, b: Any, c: Any) -> Any:
        return jnp.linalg.eigvals(a + b @ gain @ c).real.max()

    def radius(gain: Any, a: Any, b: Any, c: Any) -> Any:
        return jnp.abs(jnp.linalg.eigvals(a + b @ gain @ c)).max()

    def peak_gain(gain: Any, a: Any, b: Any, c: Any) -> Any:
        shifted = 1j * frequencies[:, None, None] * np.eye(STATES)[None] - (a + b @ gain @ c)[None]
        return 1 / jnp.linalg.svdvals(shifted).min()

    def size(gain: Any, *_: Any) -> Any:
        return jnp.abs(gain).sum()

    def margin(gain: Any, *matrices: Any) -> Any:
        return abscissa(gain, *matrices) + MARGIN

    def least_abscissa(seed: int) -> tuple[float, int]:
        solution = nsjax.minimize(abscissa, zero, plant(seed))
        return float(solution.value), int(solution.num_evals)

    first = timed(least_abscissa, 1)[0][2]
    ours, theirs = np.array(timed(least_abscissa, count)), np.array(peer)
    print("plant  abscissa     peer  evaluations   peer  sparse gain  violation")
    missed = 0
    for seed in range(count):
        sparse = nsjax.minimize(size, zero, plant(FIRST_SEED + seed), constraints=margin)
        violation = float(sparse.info["violation"])
        missed += ours[seed, 0] < -MARGIN and violation > 1e-9
        print(
            f"{seed:5} {ours[seed, 0]:9.4f} {theirs[seed, 0]:8.4f} {ours[seed, 1]:12.0f} "
            f"{theirs[seed, 1]:6.0f} {float(sparse.value):12.3f} {violation:10.1e}"
        )
    wins = np.sum(ours[:, 0] <= theirs[:, 0] + 1e-3)
    print(f"no higher than the peer plus 1e-3: {wins} of {count}")
    print(f"stabilised: {np.sum(ours[:, 0] < 0)}, and by the peer {np.sum(theirs[:, 0] < 0)}")
    print(f"seconds a plant: {ours[:, 2].mean():.2f} (first call {first:.1f})")
    print(f"seconds a plant for the peer: {theirs[:, 2].mean():.2f}")
    print(f"sparse gains that miss a margin which the abscissa reached: {missed}")

    for seed in range(min(count, 3)):
        matrices = plant(FIRST_SEED + seed)
        least = nsjax.minimize(radius, zero, matrices)
        print(f"plant {seed}: radius {radius(zero, *matrices):.3f} to {least.value:.3f}", end="")
        start = nsjax.minimize(size, zero, matrices, constraints=margin).x
        least = nsjax.minimize(peak_gain, start, matrices, constraints=margin)
        print(f", peak gain {peak_gain(start, *matrices):.1f} to {least.value:.1f}")


def main() -> None:
    """Run the peer, and then nsjax."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use two plants")
    parser.add_argument("--pygranso", metavar="PYTHON", help="an interpreter that has PyGRANSO")
    parser.add_argument("--as-peer", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    count = 2 if options.quick else 40
    if options.as_peer:
        import pygranso.pygranso  # noqa: F401  (so that the import is not timed)

        print(json.dumps(timed(by_pygranso, count)))
    elif options.pygranso:
        command = [options.pygranso, __file__, "--as-peer", *["--quick"] * options.quick]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        compare(
            count, json.loads(next(line for line in output.splitlines() if line.startswith("[[")))
        )
    else:
        compare(count, timed(by_bfgs, count))


if __name__ == "__main__":
    main()
