"""The rounding error inside a function, from its values at neighbouring points.

After Moré and Wild, it is how far those values stray from the slopes. Curvature is not noise, so
the slopes must agree. Nor is a jump, so the values must stray in two long intervals, and in a short
one too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import epsilon, jitter
from nlsfp_jax.sets.base import Map
from nlsfp_jax.verdict.probes import Sight, Survey
from nlsfp_jax.verdict.rounding import NOISES

_LONG, _SHORT = 6, 2  # intervals of the full length, and then short ones
_SHORTER = 256
_SPACING = 1.1180339887498949  # of the probes. It is irrational, so that their errors differ.
_ULPS = 4  # the least spacing
_BENDING = 4  # A deviation is noise only if it is this many times what the slopes can explain.
# A derivative rule that does not match its function looks like noise. Where there may be one, noise
# counts only up to this many roundings of x, or up to an absolute size, in float64 and in float32.
_MOST_ROUNDINGS, _MOST_ABSOLUTE = 128, {True: 1e-9, False: 1e-6}


class Strays(NamedTuple):
    """How far each entry has strayed from its slopes, in the intervals so far."""

    going: Array
    probes: Array
    point: Array
    value: Array
    worst: Array
    second: Array  # the next to worst
    twice: Array  # the same, of the long intervals alone
    short: Array  # the worst of the others
    bending: Array  # how far the slopes have changed

    def noise(self, rounding: Array, has_rules: bool) -> Array:
        """`rounding` is the effect of x's own."""
        most = NOISES * _SHORTER * jnp.minimum(self.twice, self.short)
        found = jnp.minimum(self.second, jnp.maximum(most, rounding))
        found = jnp.where((self.second > _BENDING * self.bending) & jnp.isfinite(found), found, 0)
        if not has_rules:
            return found
        absolute = _MOST_ABSOLUTE[epsilon(found) < 1e-10]
        return jnp.minimum(found, jnp.maximum(_MOST_ROUNDINGS * rounding, absolute))


def survey(
    project: Map, x: Array, value: Array, push: Map, spacing: Array, needed: Array
) -> Survey:
    """Of points near a line from x, about `spacing` apart. `value` and `push` are those at x."""

    def ask(state: Strays) -> tuple[Array, Array]:
        k = state.probes + 1
        long, count = jnp.minimum(k, _LONG).astype(x.dtype), k.astype(x.dtype)
        # A straight line might run along a level set of some output.
        aside = jitter(jnp.minimum(k, _LONG), x) / 2 + (count - long) / _SHORTER * jitter(k, x)
        along = count * _ULPS * epsilon(x) * jnp.abs(x) + long * spacing
        ahead = x + _SPACING * jitter(0, x) * along + aside * spacing
        # Reflecting in the boundary of the set moves the variables that sit on it.
        point = project(2 * project(ahead) - ahead)
        return point, point - state.point

    def learn(state: Strays, sight: Sight) -> Strays:
        count, stray = state.probes + 1, jnp.abs(sight.value - state.value - sight.slope)
        second = jnp.maximum(state.second, jnp.minimum(state.worst, stray))
        return Strays(
            going=count < _LONG + _SHORT,
            probes=count,
            point=sight.point,
            value=sight.value,
            worst=jnp.maximum(state.worst, stray),
            second=second,
            twice=jnp.where(count > _LONG, state.twice, second),
            short=jnp.where(count > _LONG, jnp.maximum(state.short, stray), 0),
            bending=jnp.maximum(state.bending, jnp.abs(sight.slope - push(sight.move))),
        )

    return Survey(Strays(needed, jnp.int32(0), x, value, *[jnp.zeros_like(value)] * 5), ask, learn)
