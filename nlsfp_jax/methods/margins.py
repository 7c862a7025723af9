"""A fraction-to-the-boundary rule for the retry with short steps. The paper has none.

A variable that lands on zero can switch off every product that it is in, such as the stiffness of
a bar in a truss. That makes local minima of p on the boundary, which a run from inside avoids.
"""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.sets.base import Projector
from nlsfp_jax.sets.boxes import box

_KEPT = 0.5  # the share of the way to a bound that a step leaves


def short_of_bounds(C: Projector, x: Array, wanted: Array) -> Projector:
    if not C.is_box or C.limits is None:
        return C
    lower, upper = (jnp.where(wanted, _KEPT * x + (1 - _KEPT) * bound, bound) for bound in C.limits)
    return box(jnp.clip(lower, C.limits[0], x), jnp.clip(upper, x, C.limits[1]), x.size)
