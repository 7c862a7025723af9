"""Finds the constraints that a point of a set lies on, from the projection alone."""

import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.numerics import epsilon, jitter, tiny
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
    reach = _ULPS * epsilon(base) * S.block_max(jnp.abs(base)) + margin + tiny(base) ** 0.5

    def probe(k: Array, normal: Array) -> Array:
        direction = jitter(k // 2, base) * (1 - 2 * (k % 2)).astype(base.dtype)
        return normal + S.residual(base + reach * direction)

    if S.blocks:
        normal = fori_loop(_PROBES, probe, jnp.zeros_like(base), base)
    else:
        normal = S.residual(base + reach) + S.residual(base - reach / 2)
    return lax.stop_gradient(base + normal - point)
