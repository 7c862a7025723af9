"""Tells a root from a pole, where the slope is so steep that any residual looks like rounding.

A move of many roundings makes the residual at a root far larger, as its slope predicts. Beside a
pole the residual fades instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.sets.base import Projector
from nlsfp_jax.verdict.probes import Sight, Survey
from nlsfp_jax.verdict.rounding import GAP

_MOVE = 1024  # roundings
_FAR_LARGER = 8  # times the residual and its rounding: the least predicted change that counts


class Fading(NamedTuple):
    going: Array
    probes: Array
    is_pole: Array


def survey(
    C: Projector,
    x: Array,
    ways: list[Array],
    read: Callable[[Sight], tuple[Array, Array]],
    r: Array,
    rounding: Array,
    needed: Array,
) -> Survey:
    """Each of the `ways` is a move of one rounding that lowers some of the residual r.

    `read` gives the residual at a probe, and the change that the slopes at x predict there.
    """
    if C.blocks:  # A pole on a curved boundary may round to either side of x.
        ways = [*ways, *(-way for way in ways)]

    def ask(state: Fading) -> tuple[Array, Array]:
        point = C.project(x + _MOVE * jnp.stack(ways).at[state.probes].get(mode="clip"))
        return point, point - x

    def learn(state: Fading, sight: Sight) -> Fading:
        new, predicted = map(jnp.abs, read(sight))
        counts = predicted > _FAR_LARGER * (jnp.abs(r) + GAP * rounding)
        fades, probes = jnp.any(counts & (new > 0) & (new < jnp.abs(r))), state.probes + 1
        return Fading(going=~fades & (probes < len(ways)), probes=probes, is_pole=fades)

    return Survey(Fading(needed, jnp.int32(0), jnp.bool_(False)), ask, learn)
