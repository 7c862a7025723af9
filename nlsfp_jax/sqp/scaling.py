"""The units in which a step is computed, and the quadratic model in those units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.linalg.numerics import divide, jitter, largest
from nlsfp_jax.problems import kkt
from nlsfp_jax.problems.derivatives import Derivatives
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp.quasi_newton import Secants

_ORDINARY = (0.1, 10.0)  # Variables of these sizes keep their units.
_NARROW = 1e-2  # A set is small if unit moves to either side project within this of each other.
_ALIKE = 10.0  # Units that the curvature would change by less than this are left as they are.


class Evaluation(NamedTuple):
    """What SQP computes at each trial point, besides the `Iterate`."""

    objective: Array
    slope: Array  # its gradient
    Jt: Array | None
    rows: Array  # the norms of the rows of J
    secants: Secants | None = None  # which stand in for the Hessian, once the point is accepted


class ScaledModel(NamedTuple):
    """The model in the variables x / units. While feasibility is restored, it has no objective."""

    units: Array
    derivatives: Derivatives
    g: Array  # the objective's gradient
    slope: Array  # that of whatever is being minimised: the objective, or p
    multipliers: Array  # the estimates that went into the Hessian
    extent: Array  # the size of x / units
    incline: Array  # the curvature that would stop a step down the gradient within that reach


def scaled_model(
    nlp: NLP,
    at: Iterate,
    values: Evaluation,
    restoring: Array,
    estimates: Callable[[Array], Array],
) -> ScaledModel:
    """`estimates` gives the multipliers, from the units of x."""
    problem, weight = nlp.problem, jnp.where(restoring, 0, jnp.ones_like(at.p))
    sizes = sizes_of(nlp, at.x, values.slope)
    units = problem.C.block_max(divide(sizes, jnp.clip(sizes, *_ORDINARY)))
    multipliers = estimates(units)
    if values.secants is not None:
        derivatives = values.secants.derivatives(problem.Q, units)
    else:
        derivatives = nlp.derivatives(at, values.Jt, (weight, multipliers), units)
    if nlp.target is None and values.secants is None:
        g = weight * units * values.slope
        factors = _by_curvature(nlp, at, derivatives, g, multipliers, sizes / units)
        units, derivatives = units * factors, derivatives.rescaled(factors, problem.Q)
    g, extent = weight * units * values.slope, largest(jnp.maximum(jnp.abs(at.x), sizes) / units)
    slope = jnp.where(restoring, derivatives.pull(multipliers), g)
    return ScaledModel(
        units=units,
        derivatives=derivatives,
        g=g,
        slope=slope,
        multipliers=multipliers,
        extent=extent,
        incline=largest(slope) / extent,
    )


def _by_curvature(
    nlp: NLP, at: Iterate, derivatives: Derivatives, g: Array, multipliers: Array, sizes: Array
) -> Array:
    """Factors on the units of x, so that a stiff variable does not damp the others."""
    C, ones = nlp.problem.C, jnp.ones_like(g)
    held = C.holds_back(at.x, -g - derivatives.pull(multipliers))
    if C.blocks:
        held |= C.in_blocks(held.size)
    # A slope counts as the curvature that would stop a variable within its own size. A variable
    # that is absent from the objective may have none, and keeps its units unless it is stiff.
    least = jnp.abs(g) / sizes
    least = jnp.where(least > 0, least, jnp.max(least))
    found = kkt.scales(nlp.problem, derivatives, (held, derivatives.rows > 0), ones, least)[0]
    free = ~held | ~C.bounded(g) | jnp.all(held)
    found /= jnp.exp(jnp.mean(jnp.log(found), where=free))
    factors = found / jnp.clip(found, 1 / _ALIKE, _ALIKE)
    return jnp.where(free, factors, jnp.minimum(factors, 1))


def sizes_of(nlp: NLP, x: Array, slope: Array) -> Array:
    """A small variable has small units only if the width of C or the objective's slope say so."""
    if nlp.target is not None:
        return jnp.ones_like(x)
    C = nlp.problem.C
    lower, upper = C.bounds(x)
    width = upper - lower
    if C.blocks:
        ahead, behind = jax.vmap(C.project)(
            x[None] + jitter(0, x)[None] * np.array([[1], [-1]], x.dtype)
        )
        chord = C.block_max(jnp.abs(ahead - behind))
        width = jnp.where(C.in_blocks(x.size) & (chord < _NARROW), chord, width)
    felt = divide(jnp.abs(slope) @ jnp.abs(x), jnp.abs(slope))
    least = jnp.minimum(
        jnp.where(felt > 0, jnp.minimum(felt, 1), 1), jnp.where(width > 0, width, 1)
    )
    return jnp.maximum(jnp.abs(x), least)
