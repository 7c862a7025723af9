"""Tells a root from a pole, where the slope is so steep that any residual looks like rounding.

A move of many roundings makes the residual at a root far larger, as its slope predicts. Beside a
pole the residual fades instead.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop
from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict.rounding import GAP

_MOVE = 1024  # roundings
_FAR_LARGER = 8  # times the residual and its rounding: the least predicted change that counts


def is_pole(
    C: Projector,
    x: Array,
    ways: list[Array],
    probe: Callable[[Array], tuple[Array, Array]],
    r: Array,
    rounding: Array,
    needed: Array,
) -> Array:
    """Each of the `ways` is a move of one rounding that lowers some of the residual r.

    `probe` gives the residual at a point, and the change that the slopes at x predict there.
    """
    if C.blocks:  # A pole on a curved boundary may round to either side of x.
        ways = [*ways, *(-way for way in ways)]

    def fades(way: Array) -> Array:
        new, predicted = map(jnp.abs, probe(C.project(x + _MOVE * way)))
        counts = predicted > _FAR_LARGER * (jnp.abs(r) + GAP * rounding)
        return jnp.any(counts & (new > 0) & (new < jnp.abs(r)))

    if len(ways) == 1:
        return fades(ways[0])
    stack, trips = jnp.stack(ways), len(ways) * count(needed)
    return fori_loop(trips, lambda k, found: found | fades(stack[k]), jnp.bool_(False), stack)
