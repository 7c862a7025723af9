"""Halley's step for one equation in one unknown, with no second derivative.

The curvature comes from the cubic through the values and the slopes at the last two points. That
raises the order of convergence from 2 to 1 + √3, and costs no evaluation.
"""

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.engine.stepper import Trial
from nlsfp_jax.problems.problem import Problem

_MOST_BEND = 0.5  # If the curvature would change the slope by more, the root is too far to tell.


def applies(problem: Problem) -> bool:
    return problem.Q.is_point and problem.m == problem.n == 1


def curvature(trial: Trial, slope: Array, last_slope: Array) -> Array:
    """Half the second derivative at the trial point, or zero if it begins a run."""
    last, new = trial.at, trial.new
    h = new.x - last.x
    return jnp.where(trial.fresh, 0, (3 * (last.r - new.r) / h + 2 * slope + last_slope) / h)


def factor(r: Array, slope: Array, curvature: Array) -> Array:
    """What Newton's step is to be multiplied by."""
    bend = -r / slope * curvature / slope
    return jnp.where(jnp.abs(bend) < _MOST_BEND, 1 / (1 + bend), 1)
