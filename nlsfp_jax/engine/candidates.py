"""When the search offers a point to the verdict. Nothing here decides a status.

Without a stated `tol`, a point is a candidate once one Newton step is likely to bring it to
rounding level. Each candidate that is turned down makes the next wait longer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.krylov import abs_product
from nlsfp_jax.linalg.numerics import largest
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict.feasible import tolerance

_ROUNDINGS = 8  # of |J||x|, which a large output cannot be expected to beat
_STRICTER = 1e-3
_FAINTEST = 1e-4  # An iterative solve is accurate relative to the largest variable, not to each.


def accuracy(eps: np.ndarray) -> np.ndarray:
    """The residual, both absolute and relative, from which one Newton step reaches rounding."""
    return np.where(eps < 1e-10, 1e-8, 1e-5).astype(eps.dtype)


class PathSummary(NamedTuple):
    """What the search remembers of its path."""

    peak: Array  # the largest that each variable has been, or in a large problem any
    strictness: Array  # multiplies the residual of a candidate, and falls when one is turned down

    @classmethod
    def blank(cls, x: Array, m: int) -> "PathSummary":
        return cls(jnp.abs(x) if suits_dense(m, x.size) else largest(x), jnp.ones((), x.dtype))

    def after(self, at: Iterate) -> "PathSummary":
        size = jnp.abs(at.x) if self.peak.ndim else largest(at.x)
        return self._replace(peak=jnp.maximum(self.peak, size))

    def refused(self, flag: Array) -> "PathSummary":
        return self._replace(strictness=self.strictness * jnp.where(flag, _STRICTER, 1))


def sized(problem: Problem, at: Iterate) -> Iterate:
    """`at` with its scales, which take products with J, if it may be a candidate."""
    if problem.tol is not None:
        return at

    def measure(_: Array) -> Array:
        x = problem.graded(at.x)
        push = jax.linearize(problem.F, at.x)[1]
        return abs_product(push, jnp.maximum(x, _FAINTEST * jnp.max(x)), few=True)

    near = jnp.all(jnp.abs(at.r) <= jnp.maximum(accuracy(problem.y_eps), tolerance(problem, at.y)))
    return at._replace(size=when(near, measure, at.size))


def threshold(problem: Problem, at: Iterate, strictness: Array | float = 1.0) -> Array:
    """The violation of each output that ends a run."""
    if problem.tol is not None:
        return tolerance(problem, at.y)
    coarse = _ROUNDINGS * np.maximum(problem.x_eps.min(), problem.y_eps) * at.size
    # With variables of two precisions, `size` is graded, and only rounding can be judged.
    fine = 0 if problem.x_eps.ndim else accuracy(problem.y_eps) * jnp.minimum(at.size, 1)
    return strictness * jnp.fmax(jnp.maximum(fine, coarse), tolerance(problem, at.y))


def with_zeros(problem: Problem, x: Array, path: PathSummary) -> Array:
    """x, with zeros for the variables that have all but vanished.

    A root at zero is never reached in proportion, so the only way to confirm one is to try it.
    """
    floor = jnp.maximum(accuracy(problem.x_eps) * path.peak, 4 * problem.x_eps * largest(x))
    vanished = jnp.abs(x) <= floor
    for blocks in problem.C.matrices:  # A zero on the diagonal takes its row and column with it.
        flags = blocks.matrices(vanished)
        rows = jnp.diagonal(flags, axis1=1, axis2=2)
        vanished = blocks.put(vanished, flags | rows[..., None] | rows[:, None])
    if problem.C.is_box:
        return problem.C.project(jnp.where(vanished, 0, x))
    return when(
        jnp.any(vanished & (x != 0)), lambda x: problem.C.project(jnp.where(vanished, 0, x)), x
    )
