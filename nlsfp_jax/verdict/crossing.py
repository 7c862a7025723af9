"""Whether F's own values show a residual to be tiny.

Slopes and estimates of noise say how large a residual rounding might leave. They prove nothing:
beside a pole, at a huge x or on a staircase they would excuse any. So F is evaluated on both sides
of x, and each violated output must be seen to move by many times its residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map
from nlsfp_jax.verdict.probes import Sight, Survey
from nlsfp_jax.verdict.rounding import BLOCK, ROUNDINGS

_CROSSED = 16  # residuals, by which an output must pass through its target,
_AGREEMENT = 0.25  # and the share by which it may stray from its slope in doing so
_STEEP, _GROWN = 1024, 8  # residuals: the change that is predicted, and the least that is seen
# A probe that passes through the target is enough. At a bound or a multiple root none can, and one
# may agree by chance, so this many must.
_WITNESSES = 3
# The length of each probe, in moves that change an output by its residual. Noise spoils a short
# one and curvature a long one. At a simple root inside C the first nearly always suffices.
_LENGTHS = (2048, 2048, 128, 128, 512, 512, 32, 16384, 16384, 2048, 256, 4096)


class Side(NamedTuple):
    """The change of F from x to a point on one side of it."""

    seen: Array
    predicted: Array  # by the slope at x
    hindsight: Array  # by the slope at the other end


def crosses(side: Side, size: Array) -> Array:
    """Its vote on whether each output follows its slope over many times `size`, and has kept it."""
    expected = jnp.abs(side.predicted)
    agrees = jnp.abs(side.seen - side.predicted) <= _AGREEMENT * expected
    turned = jnp.abs(side.hindsight - side.predicted) > expected
    return _vote(side, _CROSSED * size, agrees & ~turned)


def grows(side: Side, size: Array) -> Array:
    """That on whether each output moves far beyond `size`, as at a multiple root or a cusp.

    Where x is so large that F turns between its floats, F falls short of the slopes at both ends.
    """
    least = jnp.fmin(jnp.abs(side.predicted), jnp.abs(side.hindsight)) / 2
    far = jnp.abs(side.seen) >= jnp.maximum(least, _GROWN * size)
    turned = jnp.sign(side.seen) * side.hindsight < 0
    return _vote(side, _STEEP * size, far & ~turned)


def _vote(side: Side, least: Array, holds: Array) -> Array:
    """1 for, and −1 against. A side abstains if C or the domain of F cuts it short."""
    counts = (jnp.abs(side.predicted) >= least) & ~jnp.isnan(side.seen)
    return jnp.where(counts, jnp.where(holds, 1, -jnp.ones_like(least)), 0)


class Claim(NamedTuple):
    """The residual r at x is said to be an effect of `rounding`, or else of `noise`."""

    x: Array
    y: Array
    r: Array
    rounding: Array
    noise: Array


class Testimony(NamedTuple):
    going: Array
    sides: Array  # seen so far
    crossed: Array  # the votes of the last one
    grown: Array
    witnesses: Array  # for each output

    @property
    def is_enough(self) -> Array:
        return jnp.all(self.witnesses >= _WITNESSES)


def survey(
    problem: Problem, claim: Claim, push: Map, moves: tuple[Array, Array], needed: Array
) -> Survey:
    """Its probes go in turn along the first of `moves`, and along the second with random signs."""
    (x, y, r, rounding, noise), Q = claim, problem.Q
    gap = Q.block_max(jnp.abs(r))
    noisy = gap > ROUNDINGS * rounding
    size = jnp.where(noisy, jnp.maximum(gap, noise), gap)

    def ask(state: Testimony) -> tuple[Array, Array]:
        k = state.sides // 2
        move = jnp.where(k % 2 == 0, moves[0], moves[1] * jitter(k, x))
        move *= jnp.asarray(_LENGTHS, x.dtype).at[k].get(mode="clip")
        point = x + jnp.where(state.sides % 2 == 0, move, -move)
        point = problem.representable(problem.C.project(point))
        return point, point - x

    def learn(state: Testimony, sight: Sight) -> Testimony:
        side, sides = Side(sight.value - y, push(sight.move), sight.slope), state.sides + 1
        crossed, grown = crosses(side, size), grows(side, size)
        votes = crossed + state.crossed
        agrees = (votes > 0) | ((grown + state.grown > 0) & ~noisy)
        found = Q.block_max(jnp.where(votes == 2, _WITNESSES, agrees.astype(size.dtype)))
        witnesses = state.witnesses + jnp.where(sides % 2 == 0, found, 0)
        going = jnp.any(witnesses < _WITNESSES) & (sides < 2 * len(_LENGTHS))
        return Testimony(going, sides, crossed, grown, witnesses)

    # A residual in the last digits of y itself is seen to be tiny as it stands, and the slopes of
    # an affine F are its values.
    last_digits = ROUNDINGS * problem.y_eps * Q.block_max(jnp.abs(Q.mask_free(y)))
    last_digits = jnp.where(Q.in_blocks(y.size), BLOCK * last_digits, last_digits)
    evident, zeros = (gap <= last_digits) | problem.is_affine, jnp.zeros_like(size)
    witnesses = _WITNESSES * evident.astype(size.dtype)
    return Survey(
        Testimony(needed & ~jnp.all(evident), jnp.int32(0), zeros, zeros, witnesses), ask, learn
    )
