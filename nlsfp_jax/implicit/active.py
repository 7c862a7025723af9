"""Finds the constraints that a point of a set lies on, from the projection alone."""

import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.core.control import fori_loop
from nlsfp_jax.core.numerics import epsilon, jitter, tiny
from nlsfp_jax.sets.base import Projector


def just_outside(S: Projector, point: Array, margin: Array | float = 0.0) -> Array:
    """A shift that takes `point` just past every constraint within `margin` of it.

    At a feasible point no multiplier marks the active constraints. But small probes in opposite
    directions each leave the set along normals of those constraints, and past their sum the
    Jacobian of the projection keeps exactly the directions along all of them.
    """
    point = lax.stop_gradient(point)
    base = S.project(point)
    size = S.pool(jnp.abs(base))
    for start, stop in S.blocks:
        size = size.at[start:stop].max(1)
    reach = epsilon(base) ** (2 / 3) * size + margin + tiny(base) ** 0.5

    def probe(k: Array, normal: Array) -> Array:
        direction = jitter(k // 2, base) * (1 - 2 * (k % 2)).astype(base.dtype)
        return normal + S.residual(base + reach * direction)

    probes = 16 if S.blocks else 2
    normal = fori_loop(probes, probe, jnp.zeros_like(base), base)
    return lax.stop_gradient(base + normal - point)
