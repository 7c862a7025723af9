"""Picard's iteration x ← P_C(x + F(x)), with which `Anderson` opens.

A step of Anderson's method reads its whole memory several times, which can cost far more than F.
It gains nothing where the eigenvalues of a contraction fill a disc, as those of random weights do.
So plain steps come first, while they converge fast and the residuals keep turning.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, select, while_loop
from nlsfp_jax.engine.stepper import Opening
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict.feasible import tolerance, within

_SLOWEST = 0.75  # The residual must fall to this share in every two steps,
# and must not come back parallel within this cosine. That shows real eigenvalues, which
# extrapolation would remove. That is not worth beginning within so many steps of the tolerance.
_PARALLEL, _FEW = 0.95, 12


class _State(NamedTuple):
    at: Iterate
    solved: Array
    earlier: Array  # the residual one step before
    earlier_p: Array
    evaluations: Array
    going: Array


def run(problem: Problem, start: Iterate, max_steps: Array, needed: Array) -> Opening:
    """`start` has not been evaluated."""

    def advance(now: _State) -> _State:
        last = now.at
        x = jnp.where(now.evaluations > 0, problem.C.project(last.x + last.r), last.x)
        y = problem.native(x)
        r = problem.Q.residual(y)
        new = last._replace(x=x, y=y, r=r, p=problem.merit(r))
        overlap = problem.weigh(r) @ problem.weigh(now.earlier) / 2
        going = (new.p < last.p) & (new.p < _SLOWEST**2 * now.earlier_p)
        parallel = jnp.abs(overlap) > _PARALLEL * jnp.sqrt(new.p) * jnp.sqrt(now.earlier_p)
        soon = new._replace(r=r * (new.p / now.earlier_p) ** (_FEW // 4))
        going &= ~parallel | within(problem, soon, tolerance(problem, y))
        # The error can be several times the residual, so one more of these cheap steps is taken.
        solved = within(problem, new, tolerance(problem, y))
        going &= ~(solved & (now.solved | (now.evaluations == 0))) & (now.evaluations < max_steps)
        at = select((new.p < last.p) & (solved | ~now.solved), new, last)
        return _State(at, solved, last.r, last.p, now.evaluations + 1, going)

    zeros = jnp.zeros_like(start.r)
    first = _State(start._replace(r=zeros), jnp.bool_(False), zeros, start.p, count(0), needed)
    end = while_loop(lambda now: now.going, advance, first)
    return Opening(end.at, end.at.p < jnp.inf, jnp.maximum(end.evaluations - 1, 0), end.evaluations)
