"""How much of a residual rounding can account for: that of x, and that inside the function."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.krylov import reach_of_rows
from nlsfp_jax.linalg.numerics import epsilon, jitter
from nlsfp_jax.sets.base import Map, Projector

# A residual may be this many times the effect of rounding x, and this many times the noise.
ROUNDINGS, NOISES = 16, 8
GAP = 2  # Only this many roundings of it may be beyond the reach of a Newton step.
NEGLIGIBLE = 32  # roundings: the length of a Newton step that does not count
BLOCK = 4  # A projection that couples its entries rounds each this many times more.
_PROBES, _SHORT = 6, 2  # intervals of the full length, and then short ones
_SHORTER = 256
_SPACING = 1.1180339887498949  # of the probes. It is irrational, so that their errors differ.
_ULPS = 4  # the least spacing
_BENDING = 4  # A deviation is noise only if it is this many times what the slopes can explain.
# A derivative rule that does not match its function looks like noise. Where there may be one, noise
# counts only up to this many roundings of x, or up to an absolute size, in float64 and in float32.
_MOST_ROUNDINGS, _MOST_ABSOLUTE = 128, {True: 1e-9, False: 1e-6}


def noise(fn: Map, project: Map, x: Array, reach: Array, rounding: Array, has_rules: bool) -> Array:
    """The rounding error of each entry of `fn` near x, where `rounding` is the effect of x's own.

    After Moré and Wild, it is how far the values at neighbouring points stray from the slopes. The
    points lie near a line, about `reach` apart. Curvature is not noise, so the slopes must agree.
    Nor is a jump, so the values must stray in two long intervals, and in a short one too.
    """
    signs, ulps = _SPACING * jitter(0, x), _ULPS * epsilon(x) * jnp.abs(x)

    def probe(k: Array, carry: tuple) -> tuple:
        before, value, worst, second, twice, short, bending = carry
        long, count = jnp.minimum(k, _PROBES).astype(x.dtype), k.astype(x.dtype)
        # A straight line might run along a level set of some output.
        aside = jnp.minimum(long, 1) * jitter(jnp.minimum(k, _PROBES), x) / 2
        aside += (count - long) / _SHORTER * jitter(k, x)
        ahead = x + signs * (count * ulps + long * reach) + aside * reach
        # Reflecting in the boundary of the set moves the variables that sit on it.
        point = project(2 * project(ahead) - ahead)
        ends, move = jnp.stack([x, point]), point - before
        (_, new), (first, slope) = lax.map(lambda end: jax.jvp(fn, (end,), (move,)), ends)
        stray = jnp.where(k > 0, jnp.abs(new - value - slope), 0)
        second = jnp.maximum(second, jnp.minimum(worst, stray))
        return (
            point,
            new,
            jnp.maximum(worst, stray),
            second,
            jnp.where(k > _PROBES, twice, second),  # the same, of the long intervals alone
            jnp.where(k > _PROBES, jnp.maximum(short, stray), 0),
            jnp.maximum(bending, jnp.abs(slope - first)),
        )

    start = (x, *[jnp.zeros_like(rounding)] * 6)
    *_, second, twice, short, bending = fori_loop(_PROBES + _SHORT + 1, probe, start, reach)
    most = NOISES * _SHORTER * jnp.minimum(twice, short)
    found = jnp.minimum(second, jnp.maximum(most, rounding))
    found = jnp.where((second > _BENDING * bending) & jnp.isfinite(found), found, 0)
    if not has_rules:
        return found
    absolute = _MOST_ABSOLUTE[epsilon(x) < 1e-10]
    return jnp.minimum(found, jnp.maximum(_MOST_ROUNDINGS * rounding, absolute))


def spread(S: Projector, outside: Array, errors: Array) -> Array:
    """The errors of the entries, once the projection of `outside` has mixed them.

    An entry takes on those of the others only as far as the active constraints tie it to them.
    """
    if not S.blocks:
        return errors
    along = S.fixed_derivative(outside)
    mixed = errors + reach_of_rows(lambda v: v - along(v), errors, few=True)
    shared = S.shared(errors)
    for blocks in S.matrices:  # An eigenvalue is only accurate relative to the largest.
        mixed = blocks.put(mixed, blocks.take(shared))
    return jnp.minimum(mixed + epsilon(errors) * shared, shared)


def cancelled(old: Array, step: Array, blur: Array) -> Array:
    """old + step, with zeros where nothing is left but the error `blur` of the step.

    The relative rounding error of zero is zero, so an answer there must be met exactly.
    """
    return jnp.where(jnp.abs(old + step) <= blur, 0, old + step)
