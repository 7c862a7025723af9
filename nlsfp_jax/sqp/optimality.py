"""The search's estimate of the multipliers at a point, and of how near it is to a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.engine.candidates import accuracy
from nlsfp_jax.linalg.numerics import divide, largest
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp.scaling import ScaledModel
from nlsfp_jax.sqp.subproblem import ShiftedSet

_ROUNDINGS = 16
_NEGLIGIBLE = 1e-6  # of the first gradient, even where every term vanishes


class Optimality(NamedTuple):
    multipliers: Array  # the part of the estimates that lies in the normal cone of Q
    blocked: Array  # the part of the Lagrangian's descent that lies in the normal cone of C
    residual: Array  # the largest entry of the rest of it
    error: Array  # the same, as a multiple of what makes the point a candidate


def measure(
    nlp: NLP, at: Iterate, model: ScaledModel, scales: tuple[Array, Array], restoring: Array
) -> Optimality:
    """Compare the Lagrangian's gradient with the terms that cancel in it.

    That only decides when the verdict is asked. `scales` is the typical curvature, and the size of
    the gradient when the run began.
    """
    problem, (typical, first), units = nlp.problem, scales, model.units
    derivatives, g, estimates, x = model.derivatives, model.g, model.multipliers, at.x / units
    precision = float(accuracy(np.array(problem.eps)))
    if derivatives.Jt is None or derivatives.H is None:
        terms, bends = jnp.abs(derivatives.pull(estimates)), jnp.abs(derivatives.hvp(x))
    else:
        terms, bends = (
            derivatives.abs_pull(jnp.abs(estimates)),
            derivatives.abs_hvp(jnp.abs(x)),
        )
    terms, moving = (
        terms + jnp.abs(g),
        ~problem.C.holds_back(at.x, -g - derivatives.pull(estimates)),
    )
    # Far from the origin |H||x| overstates the gradients that there are to cancel.
    bent = jnp.clip(largest(jnp.where(moving, bends, 0)), _NEGLIGIBLE * first, first)
    size = jnp.maximum(largest(jnp.where(moving, terms, 0)), bent)
    allowed = precision * size + _ROUNDINGS * problem.eps * (bends + terms)
    if nlp.target is not None and problem.tol is not None:  # The gradient is a distance here.
        allowed = jnp.where(restoring, allowed, jnp.maximum(allowed, jnp.min(problem.tol)))
    work = jnp.maximum(largest((terms + bends) * x), size)
    # An interior point is near a bound, not on it. The bound counts as active if the product of
    # its distance and its multiplier is negligible.
    idle = precision * work if nlp.is_interior and nlp.target is None else None

    penalty = divide(typical, derivatives.rows**2)
    on_q = ShiftedSet(problem.Q, problem.Q.mask_free(problem.Q.project(at.y)))
    multipliers = jnp.where(restoring, estimates, _normal_part(on_q, estimates, penalty, idle))
    descent = -g - derivatives.pull(multipliers)
    on_c = ShiftedSet(problem.C, at.x, units)
    blocked = _normal_part(on_c, descent, typical, idle)
    dropped = largest(derivatives.rows * (estimates - multipliers))
    residual = descent - blocked
    error = jnp.maximum(largest(_share(residual, allowed)), _share(dropped, jnp.max(allowed)))
    if idle is not None:  # The multiplier of a far bound comes from the barrier, and is dropped.
        binding = restoring | (_normal_part(on_q, multipliers, penalty, None) != 0)
        multipliers = jnp.where(binding, multipliers, 0)
        blocked = jnp.where(_normal_part(on_c, blocked, typical, None) != 0, blocked, 0)
    return Optimality(
        multipliers=multipliers,
        blocked=blocked / units,
        residual=largest(residual / units),
        error=error,
    )


def _share(value: Array, allowed: Array) -> Array:
    return jnp.where(value == 0, 0, value / allowed)


def _normal_part(
    shifted: ShiftedSet, multiplier: Array, penalty: Array, idle: Array | None
) -> Array:
    """The part of `multiplier` in the normal cone, from projecting a move of it over `penalty`."""
    penalty /= shifted.S.allowed_share(shifted.units * divide(multiplier, penalty))
    part = penalty * shifted.residual(divide(multiplier, penalty))
    if not shifted.S.is_box:
        return part
    lower, upper = shifted.S.bounds(shifted.point)
    room = jnp.where(multiplier > 0, upper - shifted.point, shifted.point - lower) / shifted.units
    touching = room <= 0 if idle is None else room * jnp.abs(multiplier) <= idle
    return jnp.where(touching, multiplier, part)
