"""Two more tests of a minimum with semidefinite matrices, which no choice of units can fool.

No one set of units suits both a matrix and its force, if a row is small in both.
"""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import when
from nlsfp_jax.problems.congruence import Congruence, Pair, sizes_and_forces
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict.feasible import is_nearly_feasible


def hides_violation(problem: Problem, x: Array, needed: Array) -> Array:
    """Whether a small row is clearly infeasible on its own terms."""
    graded = needed & Congruence.at(problem, x).matters
    return when(graded, lambda _: ~is_nearly_feasible(problem, x), graded)


def hides_gap(nlp: NLP, at: Iterate, forces: Pair) -> Array:
    """Whether a matrix is clearly not orthogonal to its force, so that complementarity fails."""
    problem, work = nlp.problem, sizes_and_forces(nlp, at.x, forces)[2]
    gaps = [
        jnp.sum(blocks.take(point * force), axis=1)
        for S, point, force in zip((problem.C, problem.Q), (at.x, at.y), forces, strict=True)
        for blocks in S.matrices
    ]
    return jnp.any(jnp.abs(jnp.concatenate(gaps)) > problem.eps**0.5 * work)
