"""Chord steps: further Newton steps with the same factors, each for the price of one F.

The rate at which they shrink tells how much error is left (Deuflhard's simplified Newton
correction), so the last point need not be evaluated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_solve

from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.linalg.elimination import Factors
from nlsfp_jax.linalg.numerics import norm
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map

_CONTRACTING = 0.5  # A step is kept if it is shorter than this share of the one before,
_FAST, _MOST_STEPS = 0.2, 8  # and followed by another if it is shorter than this share.
_FEWEST_UNKNOWNS = 25  # With fewer, a chord step is not much cheaper than a Newton step.


class Chords(NamedTuple):
    step: Array  # the Newton step and all that were kept
    error: Array  # the estimated distance from there to the root
    last: Array  # the length of the latest
    taken: Array
    going: Array


def pay(problem: Problem) -> bool:
    return problem.Q.is_point and problem.m == problem.n >= _FEWEST_UNKNOWNS


def corrector(problem: Problem, x: Array, move: Map, weights: Array, factors: Factors) -> Map:
    """Maps a step, which changes x by `move`, to the next by the `factors` of the weighted J."""

    def correct(v: Array) -> Array:
        new = problem.C.project(x + move(v))
        y = problem.native(jnp.where(jnp.isfinite(new), new, x))  # F may loop for ever on NaN.
        return lu_solve(factors, -weights * problem.Q.residual(y))

    return correct


def after(v: Array, correct: Map, goal: Array, near: Array) -> Chords:
    """Go on from the Newton step v, if that is `near` a root, until the error is below `goal`.

    `correct` gives the step that follows a given one.
    """

    def advance(now: Chords) -> Chords:
        more = correct(now.step)
        length = norm(more)
        rate = length / now.last
        kept, error = rate < _CONTRACTING, 2 * rate * length
        return Chords(
            step=jnp.where(kept, now.step + more, now.step),
            error=jnp.where(kept, error, now.error),
            last=length,
            taken=now.taken + 1,
            going=kept & (rate < _FAST) & (error > goal) & (now.taken + 1 < _MOST_STEPS),
        )

    start = Chords(
        step=v, error=jnp.full_like(goal, jnp.inf), last=norm(v), taken=jnp.int32(0), going=near
    )
    return while_loop(lambda now: now.going, advance, start)
