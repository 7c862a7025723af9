"""The search's estimate of the forces at a point, and of how near it is to a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlsfp_jax.engine.candidates import accuracy
from nlsfp_jax.linalg.numerics import divide, largest
from nlsfp_jax.problems.nlp import Curvature, Task
from nlsfp_jax.problems.problem import Iterate
from nlsfp_jax.sqp.subproblem import Wall

_ROUNDINGS = 16
_NEGLIGIBLE = 1e-6  # of the first gradient, even where every term vanishes


class Conditions(NamedTuple):
    """All but `multipliers` are in the variables x / units."""

    multipliers: Array  # the part of the estimates that lies in the normal cone of Q
    blocked: Array  # the part of the Lagrangian's descent that lies in the normal cone of C
    residual: Array  # the rest of it
    error: Array  # the worst of that, as a multiple of what makes a candidate


class Scales(NamedTuple):
    units: Array  # of x
    unit: Array  # the typical curvature
    first: Array  # the size of the gradient when the run began


def measure(
    task: Task,
    at: Iterate,
    curvature: Curvature,
    pulls: tuple[Array, Array],
    scales: Scales,
    restoring: Array,
) -> Conditions:
    """`pulls` is the gradient of the objective, and estimates of the multipliers.

    The Lagrangian's gradient is compared with the terms that cancel in it. That only decides when
    the verdict is asked.
    """
    problem, (g, estimates), x = task.problem, pulls, at.x / scales.units
    precision = float(accuracy(np.array(problem.eps)))
    if curvature.Jt is None or curvature.H is None:
        terms, bends = jnp.abs(curvature.pull(estimates)), jnp.abs(curvature.bend(x))
    else:
        terms, bends = curvature.reach_back(jnp.abs(estimates)), curvature.reach_bent(jnp.abs(x))
    terms, moving = terms + jnp.abs(g), ~problem.C.holds_back(at.x, -g - curvature.pull(estimates))
    # Far from the origin |H||x| overstates the gradients that there are to cancel.
    typical = jnp.clip(
        largest(jnp.where(moving, bends, 0)), _NEGLIGIBLE * scales.first, scales.first
    )
    size = jnp.maximum(largest(jnp.where(moving, terms, 0)), typical)
    allowed = precision * size + _ROUNDINGS * problem.eps * (bends + terms)
    if task.target is not None and problem.tol is not None:  # The gradient is a distance here.
        allowed = jnp.where(restoring, allowed, jnp.maximum(allowed, jnp.min(problem.tol)))
    work = jnp.maximum(largest((terms + bends) * x), size)
    # An interior point is near a bound, not on it. It may lean there if that can gain but little.
    idle = precision * work if task.is_interior and task.target is None else None

    stiffness = divide(scales.unit, curvature.rows**2)
    on_q = Wall(problem.Q, problem.Q.tame(problem.Q.project(at.y)))
    multipliers = jnp.where(restoring, estimates, _normal_part(on_q, estimates, stiffness, idle))
    descent = -g - curvature.pull(multipliers)
    on_c = Wall(problem.C, at.x, scales.units)
    blocked = _normal_part(on_c, descent, scales.unit, idle)
    dropped = largest(curvature.rows * (estimates - multipliers))
    residual = descent - blocked
    error = jnp.maximum(largest(_share(residual, allowed)), _share(dropped, jnp.max(allowed)))
    if idle is not None:  # What leans on a far bound is the barrier's, and binds nothing.
        binding = restoring | (_normal_part(on_q, multipliers, stiffness, None) != 0)
        multipliers = jnp.where(binding, multipliers, 0)
        blocked = jnp.where(_normal_part(on_c, blocked, scales.unit, None) != 0, blocked, 0)
    return Conditions(multipliers, blocked, residual, error)


def _share(value: Array, allowed: Array) -> Array:
    return jnp.where(value == 0, 0, value / allowed)


def _normal_part(wall: Wall, force: Array, stiffness: Array, idle: Array | None) -> Array:
    """What the set pushes back with, when the point is moved by force / stiffness."""
    part = stiffness * wall.residual(divide(force, stiffness))
    if not wall.S.is_box:
        return part
    lower, upper = wall.S.bounds(wall.point)
    room = jnp.where(force > 0, upper - wall.point, wall.point - lower) / wall.units
    touching = room <= 0 if idle is None else room * jnp.abs(force) <= idle
    return jnp.where(touching, force, part)
