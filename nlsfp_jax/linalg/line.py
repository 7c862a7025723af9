"""A line search for convex functions that are only piecewise smooth."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import short_loop

_HALVINGS = 46  # They leave a width below 1e-14.


def line_minimum(derivative: Callable[[Array], Array], allowed: Array) -> Array:
    """A t in (0, 1] where the derivative is within `allowed` of zero, or 1 if it stays negative."""

    def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, width, _ = carry
        value = derivative(t)
        done = (value <= allowed) & ((t == 1) | (value >= -allowed))
        return jnp.where(done, t, t - jnp.sign(value) * width), width / 2, done

    start = (jnp.ones_like(allowed), jnp.full_like(allowed, 0.5), jnp.bool_(False))
    return short_loop(
        _HALVINGS, lambda c: ~c[2] & (c[1] > 0.5 ** (_HALVINGS + 1)), bisect, start, allowed
    )[0]
