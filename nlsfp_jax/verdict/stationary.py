"""Whether p stops falling along the projected gradient before it has lost a small share.

The variables are scaled by the columns of J, so the direction has no units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.problems.problem import Iterate, Problem
from nlsfp_jax.verdict.linearisation import Linearisation
from nlsfp_jax.verdict.probes import Sight, Survey

_GAIN = 1 / 3  # p is least if descent can gain no more than a share of eps to this power.
_LENGTHS, _SHRINK = 8, 0.1  # of the moves that test that
_FAR, _ULPS = 1e4, 4


class Descent(NamedTuple):
    going: Array
    probes: Array
    ends: Array  # whether p has been seen to stop falling
    singular: Array  # the violated outputs that have no finite derivative


def survey(problem: Problem, at: Iterate, slopes: Linearisation, needed: Array) -> Survey:
    """The first probe is at the point itself, and looks for outputs with no derivative."""
    C, x, share = problem.C, at.x, problem.eps**_GAIN
    scaled = problem.reweighted(divide(1, largest(problem.weigh(at.r))))
    p, g = scaled.merit(at.r), slopes.pull(scaled.weigh(scaled.weigh(at.r)))
    columns = C.block_max(slopes.columns(scaled.weigh(jnp.ones_like(at.r))))
    slope = g + scaled.blocked(at._replace(g=g))
    descent = -divide(divide(g, columns), columns)
    t = divide(share * p, norm(divide(slope, columns)) ** 2)
    ulps = _ULPS * problem.x_eps * C.block_max(jnp.abs(x))
    ulps *= divide(descent, C.block_max(jnp.abs(descent)))

    def ask(state: Descent) -> tuple[Array, Array]:
        first, length = state.probes == 0, t * _SHRINK ** (state.probes - 1).astype(x.dtype)
        point = C.project(x + length * descent + ulps)
        return jnp.where(first, x, point), jnp.where(first, jitter(0, x), point - x)

    def learn(state: Descent, sight: Sight) -> Descent:
        first, r = state.probes == 0, problem.Q.residual(sight.value)
        rate = jnp.where(r == 0, 0, scaled.weigh(r) * scaled.weigh(sight.slope))
        ends = state.ends | (~first & ((jnp.sum(rate) >= 0) | (scaled.merit(r) > p * (1 + share))))
        return Descent(
            going=~ends & (state.probes < _LENGTHS),
            probes=state.probes + 1,
            ends=ends & jnp.all(jnp.isfinite(g)),
            singular=jnp.where(first, (at.r != 0) & ~jnp.isfinite(sight.slope), state.singular),
        )

    # Where C curves away, even a far longer move may promise no more than that share.
    blocked = -g @ (C.project(x + _FAR * t * descent) - x) <= share * p
    return Survey(Descent(needed, jnp.int32(0), blocked, jnp.zeros_like(at.r, bool)), ask, learn)
