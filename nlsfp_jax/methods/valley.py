"""Fletcher's second-order correction, for the curved valleys that unlike outputs make in a fit.

A straight step climbs the side of such a valley. It is tried again with the model shifted by the
error that it showed, which bends it along the floor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.problems.problem import Iterate, Problem


class Correction(NamedTuple):
    active: Array
    y: Array  # if so, the shifted F(x); and else what the model foresees at the trial point


def applies(problem: Problem) -> bool:
    return min(problem.m, problem.n) > 1


def after(
    problem: Problem, last: Correction, at: Iterate, new: Iterate, shortfall: Array, columns: Array
) -> Correction:
    """It is active if the square of the model's error explains half of the `shortfall` in 2p.

    An error beyond all the linear terms, by the sums of the `columns` of |J|, is not of second
    order, and its correction would be longer than the step.
    """
    error = problem.weigh(new.r - problem.Q.residual(last.y))
    active = ~last.active & (shortfall > 0) & (error @ error >= shortfall / 2)
    active &= jnp.sum(jnp.abs(error)) <= columns @ jnp.abs(new.x - at.x)
    return Correction(active, at.y + (new.y - last.y))


def shifted(problem: Problem, correction: Correction, at: Iterate) -> Iterate:
    y = jnp.where(correction.active, correction.y, at.y)
    return at._replace(y=y, r=problem.Q.residual(y))
