"""Two more tests of a minimum with semidefinite matrices.

A row that is small, and has a small force, can hide in any one set of units. These tests do not
depend on the units in which the minimum was examined.
"""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.problems.congruence import Congruence, Pair
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict.feasible import is_nearly_feasible


def hides_violation(problem: Problem, x: Array, sizes: Pair, needed: Array) -> Array:
    """Whether a small row is clearly infeasible on its own terms."""
    units = Congruence.of(problem, sizes)
    scaled, x, needed = units.problem(problem), x / units.x, needed & units.matters
    reach = problem.C.shared(jnp.abs(x))
    return when(needed, lambda _: ~is_nearly_feasible(scaled, x, reach), needed)


def hides_gap(problem: Problem, at: Iterate, forces: Pair, work: Array) -> Array:
    """Whether a matrix times its force, which should be zero, is clearly not beside `work`."""
    gaps = [
        jnp.sum(blocks.take(point * force), axis=1)
        for S, point, force in zip((problem.C, problem.Q), (at.x, at.y), forces, strict=True)
        for blocks in S.matrices
    ]
    return jnp.any(jnp.abs(jnp.concatenate(gaps)) > problem.eps**0.5 * work)
