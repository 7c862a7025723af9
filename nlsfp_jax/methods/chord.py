"""Chord steps: further Newton steps with the same factors, each for the price of one F.

The rate at which they shrink tells how much error is left (Deuflhard's simplified Newton
correction), so the last point need not be evaluated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_solve

from nlsfp_jax.control.loops import short_loop
from nlsfp_jax.linalg.dense import MOST_COLUMNS_UNROLLED
from nlsfp_jax.linalg.elimination import Factors
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.problems.problem import Problem

_CONTRACTING = 0.5  # A step is kept if it is shorter than this share of the one before,
_FAST, _MOST_STEPS = 0.2, 8  # and followed by another if it is shorter than this share.


class _Chords(NamedTuple):
    step: Array  # the Newton step and all that were kept
    error: Array  # the estimated distance from there to the root
    last: Array  # the length of the latest
    taken: Array
    going: Array


def pay(problem: Problem) -> bool:
    """A small system has no LU, and its chord steps would not be much cheaper than Newton's."""
    return problem.Q.is_point and problem.m == problem.n > MOST_COLUMNS_UNROLLED


def continued(
    problem: Problem, x: Array, z: Array, scale: Array, factors: Factors, near: Array
) -> tuple[Array, Array, Array]:
    """Go on from the Newton step from x to z, if that is `near` a root, until rounding is left.

    Returns the point, the evaluations of F, and whether it got there.
    """
    v, goal = scale * (z - x), problem.eps * norm(scale * x) / problem.n**0.5

    def correct(v: Array) -> Array:
        new = problem.C.project(x + v / scale)
        y = problem.native(jnp.where(jnp.isfinite(new), new, x))  # F may loop for ever on NaN.
        return lu_solve(factors, -problem.weigh(problem.Q.residual(y)))

    def advance(now: _Chords) -> _Chords:
        more = correct(now.step)
        length = norm(more)
        rate = length / now.last
        kept, error = rate < _CONTRACTING, 2 * rate * length
        return _Chords(
            step=jnp.where(kept, now.step + more, now.step),
            error=jnp.where(kept, error, now.error),
            last=length,
            taken=now.taken + 1,
            going=kept & (rate < _FAST) & (error > goal) & (now.taken + 1 < _MOST_STEPS),
        )

    start = _Chords(
        step=v, error=jnp.full_like(goal, jnp.inf), last=norm(v), taken=jnp.int32(0), going=near
    )
    end = short_loop(_MOST_STEPS, lambda now: now.going, advance, start)
    return jnp.where(near, problem.C.project(x + end.step / scale), z), end.taken, end.error <= goal
