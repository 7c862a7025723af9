"""The global minimum of p for a large convex problem, by a conic solver on the host.

Trust-region steps crawl where such a problem is ill-conditioned, and above all where it is
infeasible. This only supplies a point: the verdict still gives the status.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from nlsfp_jax.conic import step
from nlsfp_jax.control.loops import when
from nlsfp_jax.host.call import on_host
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.problems.problem import Iterate, Problem

_MOST_DENSE_ENTRIES = 4e6  # of a Jacobian that has no pattern


def is_suited(problem: Problem) -> bool:
    """Small dense problems do well without it, and their programs stay free of host calls."""
    fits = not problem.is_small and problem.m * problem.n <= _MOST_DENSE_ENTRIES
    return problem.is_convex and (problem.sparsity is not None or fits)


def least_p(problem: Problem, at: Iterate, needed: Array) -> tuple[Array, Array, Array]:
    """The minimiser, whether it was found, and whether it seems infeasible."""
    C, Q, n, structure = problem.C, problem.Q, problem.n, problem.sparsity
    assert C.pieces is not None and Q.pieces is not None
    sets, unpack = step.packed((C.pieces(), Q.pieces()), at.x, Q.mask_free(at.y))

    def minimise(entries: np.ndarray, sets: np.ndarray, weights: np.ndarray, size: Any) -> Any:
        if structure is None:
            J = scipy.sparse.csr_array(entries.reshape(n, -1).T)
        else:
            J = structure.jacobian.expand(entries)
        return np.append(*step.least_distance(unpack(sets, J), weights, size[0]))

    def call(_: object) -> tuple[Array, Array, Array]:
        if structure is None:
            entries = problem.jacobian(at.x)[1]
        else:
            entries = structure.jacobian.compress(jax.linearize(problem.F, at.x)[1], at.x)
        weights, size = problem.weigh(jnp.ones_like(at.y)), norm(problem.weigh(at.r))
        result, found = on_host(minimise, n + 1, needed, entries, sets, weights, size)
        return C.project(at.x + result[:n]), found, result[n] > 0

    return when(needed, call, (at.x, jnp.bool_(False), jnp.bool_(False)))
