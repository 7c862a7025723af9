"""The tangent of a constrained minimum and its multipliers, from the KKT conditions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.linalg.numerics import epsilon, jitter, largest
from nlsfp_jax.linalg.refinement import Equations, refine
from nlsfp_jax.problems.kkt import System, Wall
from nlsfp_jax.problems.nlp import Curvature, Task
from nlsfp_jax.sets.base import Map, Projector

# Each entry of the residual must be below eps to this power times its own terms. A curved set
# rounds more, since its penalty multiplies a difference.
_ACCURACY = {"boxes": 0.65, "curved": 0.5}
_SINGULAR = 0.8  # A solution that is 1/eps to this power times its right side is rounding.


def tangent(
    task: Task, fixed: Task, push: Callable, x: Array, forces: tuple[Array, Array]
) -> tuple[Array, ...]:
    """Those of x, the multipliers and the least value.

    `fixed` is `task` with no derivatives, and `push` differentiates a function of the task.
    `forces` is that of C, which needs no derivative, and the multipliers.
    """
    problem, multipliers = fixed.problem, forces[1]
    still, forces = lax.stop_gradient((x, forces))
    inward = problem.inside(still) - still
    at, plain = Curvature.plain(fixed, still + inward, forces[1])
    system = System.at(fixed, at._replace(x=still), plain, forces, fixed.slope(still + inward))
    units, rows = system.units, system.on_y.scale
    held = -task.slope(x + inward) - task.pull(x + inward, multipliers)
    y = problem.Q.tame(at.y)

    def conditions(task: Task, z: Array) -> Array:
        s, more_held, more_pulls = system.parts(z)
        point, force = x + units * s, held + more_held / units
        pulls, inside = multipliers + rows * more_pulls, point + inward
        image = task.problem.Q.tame(task.problem.F(inside))
        return jnp.concatenate(
            [
                units * (task.slope(inside) + task.pull(inside, pulls) + force),
                _gap(system.on_x, task.problem.C, point - still, force - lax.stop_gradient(held)),
                _gap(system.on_y, task.problem.Q, image - y, pulls - forces[1]),
            ]
        )

    def pool(z: Array) -> Array:
        a, b, c = system.parts(z)
        return jnp.concatenate([problem.C.pool(a), problem.C.pool(b), problem.Q.pool(c)])

    zeros = jnp.zeros_like(jnp.concatenate([still, still, y]))
    accuracy = _ACCURACY["boxes" if problem.C.is_box and problem.Q.is_box else "curved"]
    dz = lax.custom_linear_solve(
        jax.linearize(lambda z: conditions(task, z), zeros)[1],
        -push(lambda task: conditions(task, zeros)),
        lambda product, b: _checked(system.equations(fixed, product), b, accuracy, pool),
        lambda product, b: _checked(system.transposed(fixed, product), b, accuracy, pool),
    )

    def lagrangian(task: Task) -> Array:
        """By the envelope theorem the value has a slope with no solve, even where x has none."""
        on_x = task.problem.C.project(
            _pressed(system.on_x, x - still, held - lax.stop_gradient(held))
        )
        on_q = task.problem.Q.project(_pressed(system.on_y, image - y, multipliers - forces[1]))
        gap = task.problem.Q.tame(task.problem.F(x + inward) - on_q)
        return task.objective(x + inward) - held @ on_x + multipliers @ gap

    image = problem.Q.tame(task.problem.F(x + inward))
    ds, _, dpulls = system.parts(dz)
    return units * ds, rows * dpulls, push(lagrangian)


def _pressed(wall: Wall, move: Array, change: Array) -> Array:
    """The point outside the wall, after the point on it has moved and its force has changed."""
    return wall.outside + move + change / wall.scale / (wall.penalty * wall.scale)


def _gap(wall: Wall, S: Projector, move: Array, change: Array) -> Array:
    """Its derivative is zero along the solution."""
    return change / wall.scale - wall.penalty * wall.scale * S.residual(
        _pressed(wall, move, change)
    )


def _checked(equations: Equations, b: Array, accuracy: float, pool: Map) -> Array:
    """The solution, or NaN unless each entry of its residual is small beside its own terms."""
    eps, size = epsilon(b), jnp.abs(equations.weigh(b))

    def bounds(z: Array) -> tuple[Array, Array]:
        terms = size + jnp.abs(z) + jnp.abs(equations.weigh(equations.product(z * jitter(0, z))))
        terms = pool(terms) + eps**0.5 * largest(terms)
        return eps**accuracy * terms, eps * terms

    z, solved, _ = refine(equations, b, bounds)
    return jnp.where(solved & (eps**_SINGULAR * largest(z) <= largest(size)), z, jnp.nan)
