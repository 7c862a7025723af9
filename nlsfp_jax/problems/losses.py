"""SciPy's robust losses, as residuals whose squares sum to the cost.

With z = (y/scale)², a loss ρ gives the cost ½ scale² Σ ρ(z). The residual y √(ρ(z)/z) has that
square and is smooth, so a robust fit is a plain one to the search, the verdict and the derivative.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_SERIES_BELOW, _TERMS = 1e-2, 9  # There the series is exact, and a quotient's slopes would cancel.


def _huber(z: Array) -> Array:
    beyond = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(beyond) - 1) / beyond


def _over_z(rho: Callable[[Array], Array], power: int) -> Callable[[Array], Array]:
    """ρ(z)/z, where ρ is the integral of 1/(1 + z^power)."""

    def ratio(z: Array) -> Array:
        near = z < _SERIES_BELOW
        small, large = jnp.where(near, z, 0) ** power, jnp.where(near, 1, z)
        series = jnp.zeros_like(z)
        for k in reversed(range(_TERMS)):
            series = 1 / (power * k + 1) - small * series
        return jnp.where(near, series, rho(large) / large)

    return ratio


_RATIOS: dict[str, Callable[[Array], Array]] = {  # ρ(z)/z
    "linear": jnp.ones_like,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "huber": _huber,
    "cauchy": _over_z(jnp.log1p, 1),
    "arctan": _over_z(jnp.arctan, 2),
}
LOSSES = tuple(_RATIOS)


def residual(loss: str, y: Array, scale: Array) -> Array:
    return y * jnp.sqrt(_RATIOS[loss]((y / scale) ** 2))


def row_weights(loss: str, y: Array, scale: Array) -> Array:
    """The root of the cost's curvature in each y, where that is positive (Triggs et al.)."""

    def slope(y: Array) -> Array:
        return jax.grad(lambda y: jnp.sum(y * y * _RATIOS[loss]((y / scale) ** 2)) / 2)(y)

    curvature = jax.jvp(slope, (y,), (jnp.ones_like(y),))[1]
    if loss == "huber":  # Its zero must not be left to rounding.
        curvature = jnp.where(jnp.abs(y) > scale, 0, jnp.ones_like(y))
    return jnp.where(curvature > 0, jnp.sqrt(jnp.where(curvature > 0, curvature, 1)), 0)
