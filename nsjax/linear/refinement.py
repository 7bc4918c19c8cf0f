"""Improve a solution on the host, with the factors of a regularised matrix."""

from collections.abc import Callable

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]

# The allowed errors have a wide margin, which is not worth many passes. Each raises them this much.
LENIENCE = 1.3


def refine(
    product: Map,
    solve: Map,
    right: np.ndarray,
    found: np.ndarray,
    passes: int,
    accuracy: float,
    count: int,
) -> np.ndarray:
    """Iterative refinement, until the first `count` unknowns have settled or no longer converge.

    It is a proximal iteration, so it does no harm where the system is singular.
    """
    last = np.inf
    for _ in range(passes):
        more = solve(right - product(found))
        found, length = found + more, float(np.linalg.norm(more[:count]))
        if length <= accuracy * np.linalg.norm(found[:count]) or not length < last:
            break
        last = length
    return found


def minimise_residual(
    product: Map, solve: Map, right: np.ndarray, found: np.ndarray, passes: int, allowed: np.ndarray
) -> np.ndarray:
    """Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), in units of `allowed`.

    Where the regularisation outweighs a few of the matrix's eigenvalues, plain refinement all but
    stops. This removes about one of them in each pass.
    """
    residual = (right - product(found)) / allowed
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    while len(basis) < passes and np.abs(residual).max() > LENIENCE ** len(basis):
        more = solve(residual * allowed)
        effect = product(more) / allowed
        for earlier, its_effect in basis:
            overlap = its_effect @ effect
            more, effect = more - overlap * earlier, effect - overlap * its_effect
        if not 0 < (length := np.linalg.norm(effect)) < np.inf:
            break
        more, effect = more / length, effect / length
        basis.append((more, effect))
        share = effect @ residual
        found, residual = found + share * more, residual - share * effect
    return found
