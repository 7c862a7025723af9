"""`multistart`: one problem from many starts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from nlsfp_jax.batch import sharding
from nlsfp_jax.batch.clusters import chao, clustered
from nlsfp_jax.checks import check_count, check_flag, suggests_keywords
from nlsfp_jax.control.trees import PyTree, replicated
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.many import Request, solve_many
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.layout import freeze, thaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Roots:
    """The distinct successes of a `multistart`, best first, as a pytree of fixed size.

    Attributes:
        x: Like the starts, with `size` rows. Those from `count` on are NaN.
        count: How many rows are in use.
        hits: How many starts ended within the radius of each row.
        unseen: Chao's estimate of how many more there are, from the numbers hit once and twice. It
            is infinite if `size` was too small for those that were found.
        index: The place of each row in `Multistart.all`, or −1.
    """

    x: PyTree
    count: Array
    hits: Array
    unseen: Array
    index: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Multistart:
    """The results of `multistart`, as a pytree.

    Attributes:
        best: The success with the least objective, or without one, the least p. If no start
            succeeds, the point of least p.
        all: The solution from each start, in their order.
    """

    best: Solution
    all: Solution

    def roots(self, radius: Array | float = 1e-3, size: int = 100) -> Roots:
        """Up to `size` successes that lie more than `radius` apart. It works under `jit`."""
        check_count(size, "size", least=1)
        _check_radius(radius)
        return thaw(_roots(freeze(self.all), radius, size))

    def distinct(self, radius: float = 1e-3) -> Solution:
        """The whole solutions of all the `roots`.

        Their number depends on the values, so call this outside `jit`.
        """
        if isinstance(self.all.status, jax.core.Tracer):
            raise TypeError("distinct() cannot be traced. Use roots(), or call it outside jit.")
        _check_radius(radius)
        solutions = freeze(self.all)
        index = np.asarray(_clusters(jax.lax.stop_gradient(solutions), radius)[0])
        return thaw(_taken(solutions, index[index >= 0]))

    def __str__(self) -> str:
        return f"{self.all}\nBest: {self.best}"


@suggests_keywords
@sharding.on_automatic_mesh
def multistart(
    F: Any,
    starts: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
    objective: Callable[..., Any] | None = None,
    *,
    stop_at_first: bool = False,
    mesh: Mesh | None = None,
    width: int | None = None,
    args: tuple = (),
    method: Method | None = None,
    tol: PyTree = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Multistart:
    """Solve one problem from each of `starts`.

    Args:
        starts: Like x0, with a leading axis. `sample` makes them.
        objective: If given, each start is a `minimize`, and F may be None.
        stop_at_first: Whether to end at the first success. Unfinished starts are CANCELLED.
        mesh, width: As in `solve_batch`.
        F, C, Q, args, method, tol, max_steps, history, progress, has_aux: As in `solve`.

    Examples:
        >>> found = multistart(lambda x: x**2 - 4, jnp.linspace(-3, 3, 8))
        >>> sorted(found.distinct(0.1).x.round(4).tolist())
        [-2.0, 2.0]
    """
    options = inputs.Options.among(locals())
    check_flag(stop_at_first, "stop_at_first")
    starts = inputs.start(starts, "starts")
    if any(leaf.shape[:1] == (0,) for leaf in jax.tree.leaves(starts)):
        raise ValueError("starts is empty, so there is no best solution. Give at least one start.")
    request = Request(
        options=options,
        batched="x0",
        mesh=mesh,
        width=width,
        stop_at_first=stop_at_first,
        objective=objective,
        label="starts",
    )
    solutions = solve_many(F, starts, C, Q, request)
    return Multistart(thaw(_best(freeze(solutions))), solutions)


def _check_radius(radius: Any) -> None:
    if np.ndim(radius) or not (isinstance(radius, jax.core.Tracer) or radius >= 0):
        raise ValueError(f"radius must be a number of at least 0, but is {radius}.")


def _scores(solutions: Solution) -> Array:
    """The lower, the better. Failures have an infinite one."""
    values = solutions.proximity if solutions.objective is None else solutions.objective
    return jnp.where(solutions.success, jnp.nan_to_num(values), jnp.inf)


@jax.jit
def _best(solutions: Solution) -> Solution:
    least_p = jnp.where(jnp.isnan(solutions.proximity), jnp.inf, solutions.proximity)
    index = jnp.argmin(jnp.where(jnp.any(solutions.success), _scores(solutions), least_p))
    return _taken(solutions, index)


@jax.jit
def _taken(tree: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: replicated(leaf)[index], tree)


@functools.partial(jax.jit, static_argnames="size")
def _clusters(solutions: Solution, radius: Array, size: int | None = None) -> tuple[Array, Array]:
    leaves, scores = jax.tree.map(replicated, (jax.tree.leaves(solutions.x), _scores(solutions)))
    dtype = max((leaf.dtype for leaf in leaves), key=lambda dtype: dtype.itemsize)
    points = jnp.hstack([leaf.reshape(len(leaf), -1).astype(dtype) for leaf in leaves])
    return clustered(points, scores, jnp.asarray(radius, dtype), size or len(scores))


@functools.partial(jax.jit, static_argnames="size")
def _roots(solutions: Solution, radius: Array, size: int) -> Roots:
    index, hits = _clusters(*jax.lax.stop_gradient((solutions, radius)), size)

    def padded(rows: Array) -> Array:
        return jnp.where((index >= 0).reshape(-1, *[1] * (rows.ndim - 1)), rows, jnp.nan)

    complete = jnp.sum(hits) == jnp.sum(solutions.success)
    return Roots(
        x=jax.tree.map(padded, _taken(solutions.x, index)),
        count=jnp.sum(index >= 0, dtype=jnp.int32),
        hits=hits,
        unseen=jnp.where(complete, chao(hits, solutions.proximity.dtype), jnp.inf),
        index=index,
    )
