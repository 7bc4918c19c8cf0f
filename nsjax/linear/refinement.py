"""Improve a solution on the host, with the factors of a regularised matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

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
    stops. This removes about one of them in each pass. It overwrites `found`.
    """
    residual = (right - product(found)) / allowed
    basis: list[tuple[np.ndarray, np.ndarray, float]] = []
    while len(basis) < passes and np.abs(residual).max() > LENIENCE ** len(basis):
        more = solve(residual * allowed)
        effect = product(more) / allowed
        for earlier, its_effect, its_square in basis:
            overlap = its_effect @ effect / its_square
            more, effect = daxpy(earlier, more, a=-overlap), daxpy(its_effect, effect, a=-overlap)
        if not 0 < (square := effect @ effect) < np.inf:
            break
        basis.append((more, effect, square))
        share = effect @ residual / square
        found, residual = daxpy(more, found, a=share), daxpy(effect, residual, a=-share)
    return found
