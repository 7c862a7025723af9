"""Two more tests of a minimum with semidefinite matrices.

A row that is small, and has a small multiplier, can hide in any one set of units. These tests
do not depend on the units in which the minimum was examined.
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
    magnitudes = problem.C.shared(jnp.abs(x))
    return when(needed, lambda _: ~is_nearly_feasible(scaled, x, magnitudes), needed)


def hides_gap(problem: Problem, at: Iterate, duals: Pair, work: Array) -> Array:
    """Whether a matrix times its multiplier, which should be zero, is clearly not beside `work`."""
    gaps = [
        jnp.sum(blocks.take(point * multiplier), axis=1)
        for S, point, multiplier in zip((problem.C, problem.Q), (at.x, at.y), duals, strict=True)
        for blocks in S.matrices
    ]
    return jnp.any(jnp.abs(jnp.concatenate(gaps)) > problem.eps**0.5 * work)
