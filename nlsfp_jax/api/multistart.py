"""`multistart`: one problem from many starts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from nlsfp_jax.batch import sharding
from nlsfp_jax.checks import check_flag, suggests_keywords
from nlsfp_jax.control.trees import PyTree
from nlsfp_jax.engine.stepper import Method
from nlsfp_jax.frontend import inputs
from nlsfp_jax.frontend.many import Request, solve_many
from nlsfp_jax.solution import Solution
from nlsfp_jax.tracing.layout import freeze, thaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Multistart:
    """The results of `multistart`, as a pytree.

    Attributes:
        best: The feasible solution of least p, or if there is none, the point of least p.
        all: The solution from each start, in their order.
    """

    best: Solution
    all: Solution

    def distinct(self, radius: float = 1e-3) -> Solution:
        """The feasible solutions that lie more than `radius` apart, best first.

        Their number depends on the values, so call this outside `jit`.
        """
        if isinstance(self.all.status, jax.core.Tracer):
            raise TypeError(
                "distinct() cannot be traced. Return the result and call it outside jit."
            )
        if not radius >= 0:
            raise ValueError(f"radius must be at least 0, but is {radius}.")
        count = len(self.all.status)
        values = jax.lax.stop_gradient(freeze(self.all))
        points = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(values.x)])
        order = np.argsort(values.proximity, kind="stable")
        left, kept = order[np.asarray(values.success)[order]], []
        while left.size:
            kept.append(left[0])
            left = left[np.linalg.norm(points[left] - points[left[0]], axis=1) > radius]
        return thaw(jax.tree.map(lambda leaf: leaf[np.array(kept, int)], freeze(self.all)))

    def __str__(self) -> str:
        return f"{self.all}\nBest: {self.best}"


@suggests_keywords
@sharding.on_automatic_mesh
def multistart(
    F: Any,
    starts: PyTree,
    C: PyTree = None,
    Q: PyTree = None,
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
        stop_at_first: Whether to end at the first feasible point. Unfinished starts are CANCELLED.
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
        label="starts",
    )
    solutions = solve_many(F, starts, C, Q, request)
    return Multistart(thaw(_best(freeze(solutions))), solutions)


@jax.jit
def _best(solutions: Solution) -> Solution:
    eligible = (solutions.success | ~jnp.any(solutions.success)) & ~jnp.isnan(solutions.proximity)
    index = jnp.argmin(jnp.where(eligible, solutions.proximity, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], solutions)
