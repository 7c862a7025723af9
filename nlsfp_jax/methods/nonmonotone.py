"""A non-monotone test, which lets a step go uphill to cross a curved valley. The paper has none."""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine.stepper import StepMode, Trial

_AMBITIOUS = 0.01  # A step that promises less than this share of p is polishing a minimum.


def credit(recent: Array, trial: Trial, decrease: Array) -> Array:
    """What to add to the ratio (3.10), to measure from the largest recent p instead."""
    lenient = StepMode.NORMAL.holds(trial.mode) & (decrease >= _AMBITIOUS * trial.at.p)
    credit = jnp.where(lenient, jnp.max(recent) - trial.at.p, 0) / decrease
    return jnp.where(StepMode.UNDAMPED.holds(trial.mode), jnp.inf, credit)


def remember(recent: Array, trial: Trial, accepted: Array) -> Array:
    """p at the last accepted points of this run, newest first."""
    shifted = jnp.append(trial.new.p, recent[:-1])
    return jnp.where(trial.fresh, trial.new.p, jnp.where(accepted, shifted, recent))
