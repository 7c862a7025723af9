"""Where a run begins when the best point so far offers no way down."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import jitter, uniform
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sets.boxes import is_narrow

# Sizes relative to max(|x|, 1). The first two probe for a saddle. The others are for a point
# with no derivative, or a plateau. They stay modest, since rounding hides gaps at a huge x.
SIZES = (1e-2, 1e-1, 1.0, 1.0, 1e1, 1e2, 1e-4, 1e1)
PROBES, MOST = 2, 12
FLAT = 1e-6  # A probe that changes p by less than this share of it is on a plateau.
RETURNING = 0.1  # A probe ends once a step can make up less than this share of its deficit.
MISLED = 0.5  # A ratio this far from 1 shows that the model cannot be trusted far.
UNDAMPED_STEPS = 12  # Newton's method converges within these, or wanders.
SPELLS = 11  # of extragradient steps. Each is twice as long as the last,
FIRST_SPELL = 16  # and the first has this many steps.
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


def is_back(origin: Array, x: Array, trial: Array) -> Array:
    """Whether the step from x covers nearly all of the way back to the `origin` of a probe."""
    return jnp.sum((trial - origin) ** 2 - (RETURNING * (x - origin)) ** 2) < 0
