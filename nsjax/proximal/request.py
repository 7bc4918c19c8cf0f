"""The arguments of a proximal solve: checked, traced, and solved by the route that fits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric
from jax import Array, lax

from nsjax.core.bounds import as_bounds
from nsjax.core.driver import Controls, map_points
from nsjax.core.inputs import as_functions, as_point, check_function, check_range, is_traced
from nsjax.core.layout import layout_of
from nsjax.core.solution import Solution
from nsjax.core.status import Status
from nsjax.core.trees import TreeLike, ravel
from nsjax.core.variables import Embedding, as_variables
from nsjax.proximal import checks
from nsjax.proximal.problem import Bounded, Leaf, Options, Proximal
from nsjax.proximal.routes import solve_exactly, solve_general, with_checks
from nsjax.runtime.staging import staged
from nsjax.structure.domain import with_domain
from nsjax.structure.model import Model, trace_model

# A metric may be this far from symmetric, which allows for rounding in single precision.
_ASYMMETRY = 1e-5


class Request(NamedTuple):
    """A proximal problem on a pytree of float32 or float64 arrays.

    Attributes:
        model: The functions and the bounds.
        x: The centre.
        step: A positive number.
        metric: None for the identity.
        bounded: What is known of each leaf's bounds.
        narrow: For each leaf, the name of its dtype if the user's had only 16 bits.
        has_counts: Whether some constraint is an integer, which shows a solver no slope.
    """

    model: Model
    x: ArrayTree
    step: Numeric
    metric: ArrayTree | None
    bounded: tuple[Bounded, ...]
    narrow: tuple[str | None, ...]
    has_counts: bool

    def flat(self) -> Proximal:
        """The problem on one vector. This computes, so it belongs inside a staged function."""
        centre, metric = ravel(self.x)[0], self.metric
        if metric is not None and getattr(metric, "shape", None) != ():
            if _is_diagonal(metric, self.x):
                spread = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), metric, self.x)
                metric = ravel(spread)[0]
            else:
                metric = (metric + metric.T) / 2
        metric, step = (
            jnp.asarray(a, centre.dtype) for a in (1 if metric is None else metric, self.step)
        )
        fun, constraints, equalities, bounds = self.model
        return Proximal(fun, centre, metric / step, bounds, constraints, equalities)

    def options(self, tol: Numeric | None, controls: Controls, needs_value: bool = True) -> Options:
        if tol is not None:
            check_range("tol", tol)
        sizes = [leaf.size for leaf in jax.tree.leaves(self.x)]
        is_even = [False] * len(sizes)
        if self.metric is not None and _is_diagonal(self.metric, self.x):
            is_even = [leaf.size == 1 for leaf in jax.tree.leaves(self.metric)]
        return Options(tol, controls, tuple(map(Leaf, sizes, self.bounded, is_even)), needs_value)

    def restored(self, solution: Solution) -> Solution:
        """A flat solution as a pytree with the user's dtypes. Rounding leaves it within bounds."""
        unravel = ravel(self.x)[1]
        solution = map_points(unravel, solution)
        if not any(self.narrow):
            return solution
        structure: Any
        leaves, structure = jax.tree.flatten(solution.x)
        ends = [jax.tree.leaves(unravel(jnp.asarray(end))) for end in self.model.bounds or ()]
        narrowed = structure.unflatten(map(_narrowed, leaves, self.narrow, *ends))
        return dataclasses.replace(solution, x=narrowed)


def make_request(
    fun: Callable[..., Any],
    x: TreeLike,
    args: Any,
    step: Numeric,
    metric: ArrayTree | None,
    bounds: Any,
    constraints: Any,
    equalities: Any,
) -> tuple[Request, Embedding]:
    """Check the arguments and trace the functions."""
    check_function(fun, args)
    x, narrow = _widened(x)
    x, embedding = as_variables(x, "x")
    check_range("step", step)
    if not isinstance(step, float) and jnp.ndim(step):
        raise ValueError("step must be a scalar. For a step for each variable, use metric.")
    limits = as_functions(constraints, "constraints"), as_functions(equalities, "equalities")
    counts: list[Any] = []
    at_most, equal = ([_with_floats(h, counts) for h in kind] for kind in limits)
    bounds, leaves = as_bounds(bounds, x), jax.tree.leaves(x)
    model = trace_model(fun, x, args, at_most, equal, bounds, embedding)
    model = with_domain(model, layout_of(x).flat)
    metric = None if metric is None else _checked_metric(_widened(metric)[0], x, embedding)
    bounded = (
        map(_bounded, *map(jax.tree.leaves, bounds)) if bounds else [Bounded.NOT] * len(leaves)
    )
    dtypes = tuple(narrow.get(id(leaf)) for leaf in leaves)
    return Request(model, x, step, metric, tuple(bounded), dtypes, bool(counts)), embedding


def _widened(tree: Any) -> tuple[Any, dict[int, str]]:
    """The tree with float32 for its narrower arrays, and their dtypes by the new arrays' ids."""
    narrow: dict[int, str] = {}

    def is_narrow(leaf: Any) -> bool:
        dtype = getattr(leaf, "dtype", None)
        return dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4

    def widen(leaf: Any) -> Any:
        if not is_narrow(leaf):
            return leaf
        wide = (leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)).astype(np.float32)
        narrow[id(wide)] = leaf.dtype.name
        return wide

    return jax.tree.map(widen, tree) if any(map(is_narrow, jax.tree.leaves(tree))) else tree, narrow


def _narrowed(y: Array, dtype: str | None, *ends: Array) -> Array:
    if dtype is None:
        return y
    rounded = y.astype(dtype)
    if not ends:
        return rounded
    frozen = lax.stop_gradient(rounded)
    inward = jnp.where(frozen < ends[0], np.inf, jnp.where(frozen > ends[1], -np.inf, frozen))
    return rounded + (jnp.nextafter(frozen, inward) - frozen)


def _with_floats(function: Callable[..., Any], counts: list[Any]) -> Callable[..., Any]:
    """A constraint whose integer results are cast. Their shapes are added to `counts`."""

    def cast(value: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(value), jnp.signedinteger):
            return value
        counts.append(jnp.shape(value))
        return jnp.asarray(value, float)

    return jax.tree_util.Partial(lambda h, *args: jax.tree.map(cast, h(*args)), function)


def _bounded(lower: Any, upper: Any) -> Bounded:
    if is_traced((lower, upper)):
        return Bounded.SOMEHOW
    lower, upper = np.asarray(lower), np.asarray(upper)
    is_open, is_zero = (lower == -np.inf, upper == np.inf), (lower == 0, upper == 0)
    if all(map(np.all, is_open)):
        return Bounded.NOT
    is_cone = all(np.all(a | b) for a, b in zip(is_open, is_zero, strict=True))
    return Bounded.AS_A_CONE if is_cone else Bounded.SOMEHOW


def solve_request(request: Request, embedding: Embedding, options: Options) -> Solution:
    """The solution in the user's terms."""
    return embedding.restore(_solve(request, options), request.x)


def _solve(request: Request, options: Options) -> Solution:
    """Outside `jit` the general route takes over from an exact one that gives up."""
    found = exact_solution(request, options)
    if found is not None and (
        request.has_counts or is_traced(found.status) or np.asarray(found.status) != Status.ROUNDING
    ):
        return found
    if request.has_counts:
        raise TypeError(
            "constraints or equalities return an integer, and the problem has no exact route. A "
            "count such as count_nonzero(y) - k or matrix_rank(y) - k has one, but seldom beside "
            "another constraint on the same variables. Project on one set at a time."
        )
    fun, constraints, equalities, bounds = request.model
    problem = Proximal(fun, *_centre_and_stiffness(request), bounds, constraints, equalities)
    return _shaped(request, solve_general(problem, options))


@staged
def exact_solution(request: Request, options: Options) -> Solution | None:
    """The solution by an exact route, if there is one."""
    found = solve_exactly(request.flat(), options)
    return found and request.restored(found)


@staged
def _centre_and_stiffness(request: Request) -> tuple[Array, Array]:
    problem = request.flat()
    return problem.centre, problem.stiffness


@staged
def _shaped(request: Request, solution: Solution) -> Solution:
    problem = request.flat()
    solution = request.restored(with_checks(problem, checks.no_worse(problem, solution)))
    info = {key: value for key, value in solution.info.items() if key in ("tol", "violation")}
    return dataclasses.replace(solution, info=info)


def _checked_metric(metric: ArrayTree | None, x: ArrayTree, embedding: Embedding) -> Any:
    metric, size = as_point(metric, "metric"), sum(leaf.size for leaf in jax.tree.leaves(x))
    structure: Any = jax.tree.structure(metric)
    if embedding.is_complex and structure == jax.tree.structure(x):
        metric = jax.tree.map(_for_both_parts, metric, x)
    diagonal = _is_diagonal(metric, x)
    if not diagonal and getattr(metric, "shape", None) not in ((), (size, size)):
        raise ValueError(f"metric must be a number, a pytree like x, or a {size} x {size} matrix.")
    if not is_traced(metric):
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(metric)]
        if not diagonal and metric.ndim == 2:
            skew, largest = np.abs(leaves[0] - leaves[0].T).max(), np.abs(leaves[0]).max()
            leaves = [
                np.linalg.eigvalsh(leaves[0]) if skew <= _ASYMMETRY * largest else np.zeros(1)
            ]
        if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in leaves):
            raise ValueError("metric must be symmetric and positive definite.")
    return metric


def _for_both_parts(weights: Any, leaf: Any) -> Any:
    return weights[..., None].repeat(2, -1) if (*weights.shape, 2) == leaf.shape else weights


def _is_diagonal(metric: ArrayTree | None, x: ArrayTree) -> bool:
    """Whether the metric is a pytree like x, with an array or one number for each leaf."""
    structure: Any = jax.tree.structure(metric)
    pairs = zip(jax.tree.leaves(metric), jax.tree.leaves(x), strict=False)
    return structure == jax.tree.structure(x) and all(a.shape in ((), b.shape) for a, b in pairs)
