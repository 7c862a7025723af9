"""Where a run begins when the best point so far offers no way down."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import jitter, uniform
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sets.boxes import is_narrow

# Sizes relative to max(|x|, 1). The first two probe for a saddle. The others are for a point
# with no derivative, or a plateau. They stay modest, since rounding hides gaps at a huge x.
SIZES = (1e-2, 1e-1, 1.0, 1.0, 1e1, 1e2, 1e-4, 1e1)
PROBES = 2
_GOLDEN = 0.6180339887498949  # Its multiples fill an interval evenly.


def jump(C: Projector, x: Array, turn: Array, seed: Array) -> Array:
    """The point of C for the `turn`-th jump from x. Far jumps spread over near bounds."""
    size = jnp.asarray(SIZES, x.dtype).at[turn].get(mode="clip")
    lower, upper = C.bounds(x)
    width = upper - lower
    away = x + size * jnp.minimum(jnp.maximum(jnp.abs(x), 1), width) * jitter(seed, x)
    share = uniform(0, x.size, x.dtype) + _GOLDEN * turn.astype(x.dtype)
    anywhere = lower + (share - jnp.floor(share)) * width
    away = jnp.where((turn >= PROBES) & is_narrow(lower, upper, x), anywhere, away)
    # Reflecting in the boundary of C moves the variables that sit on it.
    away = C.project(2 * C.project(away) - away)
    return jnp.where(jnp.all(jnp.isfinite(away)), away, x)
