"""`Outcome`: where a solve stands. Each stage takes one and returns one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine import history as recording
from nlsfp_jax.engine.candidates import PathSummary
from nlsfp_jax.engine.next_run import Bookmark
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.solution import History
from nlsfp_jax.status import RUNNING, Status, code


class Outcome(NamedTuple):
    """All that the next stage needs, or that a `Solution` is made from.

    Attributes:
        best: The best point so far.
        allowed: The tolerance of each output there.
        status: A `Status`, or one of the negative codes of a solve that has not ended.
        path: What the search remembers of the points that it has visited.
        is_root: Whether `best` is a root to rounding, even if it fails a stated `tol`.
        singular: The violated outputs that have no finite derivative, once a solve has failed.
        bookmark: From where a search for a root would go on.
    """

    best: Iterate
    allowed: Array
    status: Array
    steps: Array
    evaluations: Array
    history: History | None
    path: PathSummary
    is_root: Array
    singular: Array
    bookmark: Bookmark | None = None

    @property
    def success(self) -> Array:
        return self.status == int(Status.FEASIBLE)


def unstarted(problem: Problem, x0: Array, rows: int) -> Outcome:
    """The outcome before any evaluation. A start that cannot be projected ends here."""
    x = problem.C.project(x0)
    usable = jnp.all(jnp.isfinite(x) & ~jnp.isnan(x0))
    fault = code(jnp.all(jnp.isfinite(x0)), Status.INVALID_SET, Status.NONFINITE)
    x = jnp.where(usable, x, x0)
    y = jnp.full(problem.m, jnp.inf, x.dtype)  # not NaN, which `debug_nans` would blame
    return Outcome(
        best=Iterate(x=x, y=y, r=y, p=y[0], g=jnp.full_like(x, jnp.inf), size=y[:0]),
        allowed=jnp.zeros_like(y),
        status=code(usable, RUNNING, fault),
        steps=jnp.int32(0),
        evaluations=jnp.int32(0),
        history=recording.blank(rows, x) if rows else None,
        path=PathSummary.blank(x, problem.m),
        is_root=jnp.bool_(False),
        singular=jnp.zeros(problem.m, bool),
    )
