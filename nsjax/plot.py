"""Figures of functions, iterates and gradients. Each draws on `ax`, or on new axes, and returns it.

They need matplotlib, which the extra "plot" installs.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import Numeric

from nsjax.calculus.derivatives import grad, value_and_grad
from nsjax.calculus.enclosure import linear_bounds
from nsjax.core.inputs import as_point, check_function, check_range
from nsjax.core.solution import Solution
from nsjax.core.trees import TreeLike
from nsjax.proximal.envelope import moreau_envelope

__all__ = ["contour", "convergence", "envelope", "function", "gradient_set"]

_Function = Callable[..., Any]
_Interval = tuple[float, float]


def function(
    fun: _Function,
    bounds: _Interval,
    args: tuple[Any, ...] = (),
    solution: Solution | None = None,
    bounding_lines: bool = False,
    ax: Any = None,
) -> Any:
    """A function of one variable, with its kinks and the iterates of a search.

    Args:
        fun: The function `fun(x, *args)`.
        bounds: The interval to draw.
        args: Further arguments for `fun`.
        solution: A result to mark, with its iterates if it has a history.
        bounding_lines: Whether to draw the linear bounds from each iterate to the next.
        ax: The axes.

    Examples:
        >>> import jax.numpy as jnp, nsjax
        >>> ax = nsjax.plot.function(lambda x: jnp.abs(x * x - 1), (-2, 2))
    """
    check_function(fun, args)
    ax, grid = _axes(ax), np.linspace(*bounds, 801)
    sample = jax.jit(jax.vmap(value_and_grad(lambda x: fun(x, *args))))
    ax.plot(grid, sample(grid)[0], label="f")
    if len(kinks := _kinks(sample, grid)):
        ax.plot(kinks, sample(kinks)[0], "o", mfc="white", color="C0", label="kinks")
    if solution is not None:
        path = _path(solution, 1)[:, 0]
        values = np.asarray(sample(path)[0])
        ax.plot(path, values, ".", color="C1", label="iterates")
        ax.plot(path[-1], values[-1], "*", color="C3", ms=12, label="result")
        if bounding_lines and len(path) > 1:
            ax.set_ylim(ax.get_ylim())
            steps = np.diff(path)
            slopes = jax.vmap(lambda x, step: linear_bounds(fun, x, step, args))(path[:-1], steps)
            for slope in np.asarray(slopes):
                ends = values[:-1], values[:-1] + slope * steps
                lines = ax.plot([path[:-1], path[1:]], ends, color="C2", lw=0.8)
            lines[0].set_label("linear bounds")
    ax.set_xlabel("x")
    ax.legend()
    return ax


def contour(
    fun: _Function,
    xlim: _Interval,
    ylim: _Interval,
    args: tuple[Any, ...] = (),
    solution: Solution | None = None,
    ax: Any = None,
) -> Any:
    """The level lines of a function of a vector of two entries, with the path of a solve."""
    check_function(fun, args)
    ax = _axes(ax)
    grid = np.stack(np.meshgrid(np.linspace(*xlim, 301), np.linspace(*ylim, 301)), axis=-1)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(lambda x: fun(x, *args))))(grid))
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.05, 0.99, 16) ** 2))
    ax.contour(grid[..., 0], grid[..., 1], values, levels, linewidths=0.7)
    if solution is not None:
        path = _path(solution, 2)
        ax.plot(*path.T, ".-", color="C1", lw=1, label="iterates")
        ax.plot(*path[-1], "*", color="C3", ms=12, label="result")
        ax.legend()
    ax.set(xlim=xlim, ylim=ylim, xlabel="x[0]", ylabel="x[1]")
    return ax


def convergence(
    solutions: Solution | Mapping[str, Solution], optimum: float | None = None, ax: Any = None
) -> Any:
    """The error of the value against evaluations, for one solve or for several by name.

    Each needs a history. Without `optimum`, the error is measured from the least value reached.
    """
    named = {"": solutions} if isinstance(solutions, Solution) else solutions
    histories = {}
    for name, solution in named.items():
        if solution.history is None or np.ndim(solution.value):
            raise ValueError("convergence needs single solves that were made with history=True.")
        histories[name] = jax.tree.map(np.asarray, solution.history)
    ax = _axes(ax)
    least = min(float(s.value) for s in named.values()) if optimum is None else optimum
    for name, history in histories.items():
        used = history.num_evals >= 0
        floor = np.finfo(history.value.dtype).eps * (1 + abs(least))
        errors = np.maximum(np.abs(history.value[used] - least), floor)
        ax.semilogy(history.num_evals[used], errors, label=name)
    ax.set(xlabel="evaluations", ylabel="error of the value")
    if any(named):
        ax.legend()
    return ax


def gradient_set(
    fun: _Function, x: TreeLike, args: tuple[Any, ...] = (), radius: float = 1e-3, ax: Any = None
) -> Any:
    """The gradients on a small circle around a point of the plane, and their convex hull.

    As the radius shrinks, the hull becomes the Clarke gradient.
    """
    check_function(fun, args)
    check_range("radius", radius)
    x = as_point(x, "x")
    if getattr(x, "shape", None) != (2,):
        raise ValueError("x must be a vector of two entries.")
    ax, angles = _axes(ax), (np.arange(720) + 0.5) * np.pi / 360
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    gradients = np.asarray(jax.jit(jax.vmap(grad(lambda y: fun(y, *args))))(x + radius * circle))
    corners = gradients[np.nanargmax(circle @ gradients.T, axis=1)]
    ax.fill(*corners.T, alpha=0.25, edgecolor="C0", lw=2, label="convex hull")
    ax.plot(*gradients.T, ".", color="C0", label="nearby gradients")
    ax.plot(0, 0, "+", color="black", ms=12, label="zero")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend()
    return ax


def envelope(
    fun: _Function,
    bounds: _Interval,
    args: tuple[Any, ...] = (),
    step: Numeric | Sequence[float] = 1.0,
    ax: Any = None,
) -> Any:
    """A convex function of one variable beside its Moreau envelope, for one step or several."""
    check_function(fun, args)
    ax, grid = _axes(ax), np.linspace(*bounds, 401)
    smoothed = jax.jit(jax.vmap(lambda x, t: moreau_envelope(fun, t)(x, *args), (0, None)))
    ax.plot(grid, jax.vmap(lambda x: fun(x, *args))(jnp.asarray(grid)), color="black", label="f")
    for t in np.atleast_1d(step).astype(float):
        check_range("step", t)
        ax.plot(grid, smoothed(grid, t), label=f"envelope, step {t:g}")
    ax.set_xlabel("x")
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("nsjax.plot needs the extra `plot`: pip install matplotlib") from error
    return pyplot.subplots()[1]


def _path(solution: Solution, size: int) -> np.ndarray:
    """The iterates, one a row; without a history, the result alone."""
    if np.ndim(solution.value) or np.size(solution.x) != size:
        raise ValueError(f"solution must be a single solve in {size} variable(s).")
    rows = np.asarray(solution.x if solution.history is None else solution.history.x)
    rows = rows.reshape(-1, size)
    return rows[~np.isnan(rows).any(axis=1)]


def _kinks(sample: _Function, grid: np.ndarray) -> np.ndarray:
    """Where the slope jumps: bisect each cell toward its larger change, which only a jump keeps."""
    left, right = grid[:-1], grid[1:]
    at_left, at_right = np.asarray(sample(left)[1]), np.asarray(sample(right)[1])
    before, typical = np.abs(at_right - at_left), np.nanmedian(np.abs(at_left))
    for _ in range(8):
        middle = (left + right) / 2
        slope = np.asarray(sample(middle)[1])
        first_half = np.abs(slope - at_left) > np.abs(at_right - slope)
        left, at_left = np.where(first_half, (left, at_left), (middle, slope))
        right, at_right = np.where(first_half, (middle, slope), (right, at_right))
    return left[np.abs(at_right - at_left) > before / 4 + 1e-3 * typical]
