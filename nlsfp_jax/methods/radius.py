"""The trust-region radius: Δ₀, and the choice within each interval of (3.11)."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine.stepper import StepMode, Trial
from nlsfp_jax.linalg.numerics import divide, norm
from nlsfp_jax.methods.constants import Constants
from nlsfp_jax.models.base import Model

_WIDEST_FIRST = 10.0  # times ‖x‖
_SHORT_FIRST = 0.03
_UNDAMPED_FIRST = 1e3
_VISIBLE = 1e3  # roundings of p, which the first step must be able to gain
# A ratio this near 1 lets the radius grow tenfold, not twofold: half the steps to a far root.
_EXACT = 0.01
_POOR = 0.25  # An accepted step with a lower ratio shrinks it, which damps zigzags of first order.


def first(trial: Trial, scale: Array, model: Model, given: float | None) -> Array:
    """The distance at which the tangent of √p reaches zero, kept to 1 to 10 times ‖x‖."""
    at, mode, eps = trial.new, trial.mode, model.problem.eps
    size = norm(scale * at.x)
    distance = divide(2 * at.p, norm(at.g / scale))
    size = jnp.maximum(jnp.where(size > 0, size, 1), _VISIBLE * eps * distance)
    radius = model.first_radius * jnp.clip(distance, size, _WIDEST_FIRST * size)
    if given is not None:
        radius = jnp.full_like(radius, given)
    radius = jnp.where(StepMode.SHORT.holds(mode), _SHORT_FIRST * size, radius)
    return jnp.where(StepMode.UNDAMPED.holds(mode), _UNDAMPED_FIRST * size, radius)


def after_success(
    k: Constants, radius: Array, length: Array, ratio: Array, mode: Array | int
) -> Array:
    """Within each interval, follow the length of the step that was tried."""
    exact = (jnp.abs(ratio - 1) < _EXACT) & jnp.logical_not(StepMode.SHORT.holds(mode))
    grown = jnp.clip(jnp.where(exact, 10 * length, 2 * length), radius, k.gamma3 * radius)
    poor = (ratio < _POOR) & jnp.logical_not(StepMode.UNDAMPED.holds(mode))
    kept = jnp.where(poor, jnp.clip(length / 2, k.gamma2 * radius, radius), radius)
    return jnp.where(ratio >= k.eta2, grown, kept)


def after_failure(k: Constants, radius: Array, length: Array) -> Array:
    return jnp.clip(length / 4, k.gamma1 * radius, k.gamma2 * radius)
