"""Whether to accept a trial point: it must lower the objective, or narrow a funnel of violations.

Unlike a penalty function, this needs no weight between the two, and takes full steps along
curved constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.numerics import divide
from nlsfp_jax.problems.problem import Iterate

# Armijo's share of the predicted decrease. With less, Newton's steps can leap to and fro over a
# sharp minimum; with more, they are refused on curved constraints.
_SUFFICIENT = 1e-2
_INSIDE = 0.99  # A step that is taken for feasibility's sake must come this far inside the funnel.
_SWITCH = 0.1  # It is so taken unless it predicts this times the curvature times the violation².
# A step from where an inequality is nearly flat can land far inside it, at any cost in the
# objective, and the run then cycles. So it may go at most this many times as deep as predicted.
_OVERSHOOT = 3.0


class FilterPair(NamedTuple):
    """The two measures that filter and funnel methods weigh (Gould and Toint)."""

    value: Array  # of the objective, or of p while feasibility is being restored
    violation: Array  # as a distance in x


class Prediction(NamedTuple):
    decrease: Array  # of the value, to first order
    noise: Array  # its rounding error
    typical: Array  # the typical curvature


def overshoots(old: Iterate, new: Iterate, image: Array, rows: Array) -> Array:
    """Whether the violated outputs moved far further towards Q than the full step promised.

    `image` is that step times J, and `rows` holds the sizes of the rows of J.
    """
    outward = divide(divide(old.r, rows), rows)

    def depth(change: Array) -> Array:
        return -jnp.sum(jnp.where(outward != 0, outward * change, 0))

    return depth(new.y - old.y) > _OVERSHOOT * jnp.maximum(depth(image), depth(-old.r))


def judge(
    width: Array,
    old: FilterPair,
    new: FilterPair,
    prediction: Prediction,
    restoring: Array,
    overshot: Array,
) -> tuple[Array, Array]:
    """Whether to accept, and the width of the funnel then."""
    for_value = restoring | (prediction.decrease >= _SWITCH * prediction.typical * old.violation**2)
    lower = new.value <= old.value - _SUFFICIENT * prediction.decrease + prediction.noise
    nearer = (new.violation < old.violation) & ~overshot
    accepted = jnp.where(
        for_value,
        lower & (restoring | (new.violation <= width)),
        (new.violation <= _INSIDE * width) & (nearer | lower),
    )
    return accepted, jnp.where(accepted & ~for_value, (width + new.violation) / 2, width)
