"""How much of a residual rounding can account for: that of x, and that inside the function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.numerics import epsilon, jitter

Map = Callable[[Array], Array]

# A residual may be this many times the effect of rounding x, and this many times the noise.
ROUNDINGS, NOISES = 16, 8
GAP = 2  # Only this many roundings of it may be beyond the reach of a Newton step.
NEGLIGIBLE = 32  # roundings: the length of a Newton step that does not count
_PROBES = 6
_SPACING = 1.1180339887498949  # of the probes. It is irrational, so that their errors differ.
_BENDING = 4  # A deviation is noise only if it is this many times what the slopes can explain.
# In a function that is not smooth, small jumps look like noise. So there it counts only up to this
# many roundings of x, or up to an absolute size, in float64 and in float32.
_MOST_ROUNDINGS, _MOST_ABSOLUTE = 128, {True: 1e-9, False: 1e-6}


def noise(fn: Map, project: Map, x: Array, reach: Array, rounding: Array, is_smooth: bool) -> Array:
    """The rounding error of each entry of `fn` near x, where `rounding` is the effect of x's own.

    After Moré and Wild, it is how far the values at neighbouring points stray from the slopes. The
    points lie on a line, about `reach` apart. The worst pair is left out, so that a jump is not
    taken for noise, and so is an entry whose slope changes along the line.
    """
    direction = _SPACING * reach * jitter(0, x)

    def probe(k: Array, carry: tuple) -> tuple:
        before, value, worst, second, bending = carry
        # Reflecting in the boundary of the set moves the variables that sit on it.
        ahead = x + k.astype(x.dtype) * direction
        point = project(2 * project(ahead) - ahead)
        ends, move = jnp.stack([x, point]), point - before
        (_, new), (first, slope) = lax.map(lambda end: jax.jvp(fn, (end,), (move,)), ends)
        stray = jnp.where(k > 0, jnp.abs(new - value - slope), 0)
        second = jnp.maximum(second, jnp.minimum(worst, stray))
        bending = jnp.maximum(bending, jnp.abs(slope - first))
        return point, new, jnp.maximum(worst, stray), second, bending

    zeros = jnp.zeros_like(rounding)
    *_, found, bending = fori_loop(_PROBES + 1, probe, (x, zeros, zeros, zeros, zeros), reach)
    found = jnp.where((found > _BENDING * bending) & jnp.isfinite(found), found, 0)
    if is_smooth:
        return found
    absolute = _MOST_ABSOLUTE[epsilon(x) < 1e-10]
    return jnp.minimum(found, jnp.maximum(_MOST_ROUNDINGS * rounding, absolute))


def slopes_hold(before: Array, after: Array, allowed: Array) -> Array:
    """Whether the slopes at the two ends of a step are near enough for one to stand for both."""
    return ~jnp.any(jnp.abs(after - before) > 0.75 * jnp.abs(before) + allowed)


def cancelled(old: Array, step: Array, blur: Array) -> Array:
    """old + step, with zeros where nothing is left but the error `blur` of the step.

    Zero has no rounding error to hide in, so an answer there must be met exactly.
    """
    return jnp.where(jnp.abs(old + step) <= blur, 0, old + step)
