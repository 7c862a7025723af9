"""Whether F's own values show a residual to be tiny.

Slopes and estimates of noise say how large a residual rounding might leave. They prove nothing:
beside a pole, at a huge x or on a staircase they would excuse any. So F is evaluated on both sides
of x, and each violated output must be seen to move by many times its residual.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.linalg.numerics import jitter
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map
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


class Sides(NamedTuple):
    """The changes of F from x to a point on each side of it. The first axis holds the two."""

    seen: Array
    predicted: Array  # by the slope at x
    hindsight: Array  # by the slope at the other end


def crosses(sides: Sides, size: Array) -> Array:
    """On how many sides each output follows its slope over many times `size`, and has kept it."""
    expected = jnp.abs(sides.predicted)
    agrees = jnp.abs(sides.seen - sides.predicted) <= _AGREEMENT * expected
    turned = jnp.abs(sides.hindsight - sides.predicted) > expected
    return _sides_that_hold(sides, _CROSSED * size, agrees & ~turned)


def grows(sides: Sides, size: Array) -> Array:
    """On how many sides each output moves far beyond `size`, as at a multiple root or a cusp.

    Where x is so large that F turns between its floats, F falls short of the slopes at both ends.
    """
    least = jnp.fmin(jnp.abs(sides.predicted), jnp.abs(sides.hindsight)) / 2
    far = jnp.abs(sides.seen) >= jnp.maximum(least, _GROWN * size[None])
    turned = jnp.sign(sides.seen) * sides.hindsight < 0
    return _sides_that_hold(sides, _STEEP * size, far & ~turned)


def _sides_that_hold(sides: Sides, least: Array, holds: Array) -> Array:
    """A side does not count if C or the domain of F cuts it short. None does if one disagrees."""
    counts = (jnp.abs(sides.predicted) >= least[None]) & ~jnp.isnan(sides.seen)
    return jnp.where(jnp.all(holds | ~counts, axis=0), jnp.sum(counts, 0, least.dtype), 0)


class Claim(NamedTuple):
    """The residual r at x is said to be an effect of `rounding`, or else of `noise`."""

    x: Array
    y: Array
    r: Array
    rounding: Array
    noise: Array


def is_borne_out(
    problem: Problem, claim: Claim, push: Map, moves: tuple[Array, Array], needed: Array
) -> Array:
    """Whether `needed`, and probes of F bear the claim out.

    They go in turn along the first of `moves`, and along the second with random signs.
    """
    if problem.is_affine:  # Its slopes are its values.
        return needed
    (x, y, r, rounding, noise), Q = claim, problem.Q
    F, size = problem.native if problem.forward else problem.F, Q.block_max(jnp.abs(r))
    noisy = size > ROUNDINGS * rounding
    size = jnp.where(noisy, jnp.maximum(size, noise), size)

    def side(move: Array) -> Sides:
        point = problem.representable(problem.C.project(x + move))
        there, hindsight = jax.jvp(F, (point,), (point - x,))
        return Sides(there - y, push(point - x), hindsight)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, shown = carry
        move = jnp.where(k % 2 == 0, moves[0], moves[1] * jitter(k, x))
        move *= jnp.asarray(_LENGTHS, x.dtype).at[k].get(mode="clip")
        sides = lax.map(side, jnp.stack([move, -move]))
        crossed = crosses(sides, size)
        agrees = (crossed > 0) | ((grows(sides, size) > 0) & ~noisy)
        found = jnp.where(crossed == 2, _WITNESSES, agrees.astype(size.dtype))
        return k + 1, shown + Q.block_max(found)

    # A residual in the last digits of y itself is seen to be tiny as it stands.
    last_digits = ROUNDINGS * problem.y_eps * Q.block_max(jnp.abs(Q.mask_free(y)))
    last_digits = jnp.where(Q.in_blocks(y.size), BLOCK * last_digits, last_digits)
    shown = while_loop(
        lambda carry: needed & jnp.any(carry[1] < _WITNESSES) & (carry[0] < len(_LENGTHS)),
        probe,
        (jnp.int32(0), _WITNESSES * (Q.block_max(jnp.abs(r)) <= last_digits).astype(size.dtype)),
        (x, needed),
    )[1]
    return needed & jnp.all(shown >= _WITNESSES)
