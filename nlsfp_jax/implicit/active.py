"""Finds the constraints that count as active at a feasible point, from projections alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.numerics import epsilon, jitter, tiny
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Projector

_PROBES = 16  # for a set that couples its entries, and may have many constraints at one point
_ULPS = 16  # A point that is this near a constraint lies on it.


def just_outside(S: Projector, point: Array, margin: Array | float = 0.0) -> Array:
    """A shift that takes `point` just past every constraint within `margin` of it.

    At a feasible point no multiplier marks the active constraints. But small probes in opposite
    directions each leave the set along normals of those constraints, and past their sum the
    Jacobian of the projection keeps exactly the directions along all of them.
    """
    point = lax.stop_gradient(point)
    if S.is_whole or S.is_point:
        return jnp.zeros_like(point)
    base = S.project(point)
    distance = _ULPS * epsilon(base) * S.block_max(jnp.abs(base)) + margin + tiny(base) ** 0.5

    def probe(k: Array, normal: Array) -> Array:
        direction = jitter(k // 2, base) * (1 - 2 * (k % 2)).astype(base.dtype)
        return normal + S.residual(base + distance * direction)

    if S.blocks:
        normal = fori_loop(_PROBES, probe, jnp.zeros_like(base), base)
    else:
        normal = S.residual(base + distance) + S.residual(base - distance / 2)
    return lax.stop_gradient(base + normal - point)


def overshot(problem: Problem, x0: Array, x: Array, shift: Array) -> Array:
    """`shift`, which marks the active outputs, marking also those that moved x and were overshot.

    Such an output is violated at x0, and shares no variable with an active one, so nothing else
    met it. Its linearisation at x puts its bound on the way back to x0.
    """
    Q, x0 = problem.Q, problem.inside(problem.C.project(x0))
    y, push = jax.linearize(lambda x: Q.mask_free(problem.F(x)), x)
    first = Q.mask_free(problem.F(x0))
    bound, probe = Q.project(first), jitter(0, y)
    active = Q.block_max(jnp.abs(probe - Q.derivative(y + shift)(probe))) > 0
    taken = jax.linear_transpose(push, x)(jnp.where(active, probe, 0))[0] != 0
    shared, rise = jax.vmap(push)(jnp.stack([jnp.where(taken, jitter(0, x), 0), x - x0]))
    counts = (Q.block_max(jnp.abs(first - bound)) > 0) & (Q.block_max(jnp.abs(shared)) == 0)
    counts &= ~active & (Q.block_max(jnp.abs(y - bound)) <= Q.block_max(jnp.abs(rise)))
    return lax.stop_gradient(jnp.where(counts, bound + just_outside(Q, bound) - y, shift))
