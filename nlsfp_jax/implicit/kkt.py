"""The tangent of a constrained minimum and its multipliers, from the KKT conditions.

They are written as the fixed point of an augmented Lagrangian's update. Each correction then takes
one solve with the matrix of a step, and dependent constraints need no special care.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import while_loop
from nlsfp_jax.linalg.numerics import divide, largest
from nlsfp_jax.optimise import hosted
from nlsfp_jax.optimise.curvature import Curvature, Penalty, Task
from nlsfp_jax.sets.base import Map, Projector

# The penalty is 1/eps to this power, times the curvature. It trades the rate of the corrections
# against their rounding, and conjugate gradients and curved sets bear less of it.
_STIFFNESS = {"dense": 0.5, "sparse": 0.6, "gentle": 0.3}
_MOST_CORRECTIONS = 100


def tangent(
    task: Task, fixed: Task, push: Callable, x: Array, multipliers: Array
) -> tuple[Array, ...]:
    """Those of x, the multipliers and the least value.

    `fixed` is `task` with no derivatives, and `push` differentiates a function of the task.
    """
    problem, n = fixed.problem, x.size
    still, pulls = lax.stop_gradient((x, multipliers))
    at, Jt = (
        problem.linearise(still) if fixed.algebra == "dense" else (problem.evaluate(still), None)
    )
    units = jnp.ones_like(still)
    curvature = Curvature.at(fixed, at, Jt, (units[0], pulls), units)
    slope = fixed.slope(still)
    unit = jnp.maximum(curvature.size, largest(slope) / jnp.maximum(largest(still), 1))
    unit = jnp.where(unit > 0, unit, 1)
    boxes = problem.C.is_box and problem.Q.is_box
    stiffness = problem.eps ** -_STIFFNESS.get(fixed.algebra if boxes else "", _STIFFNESS["gentle"])
    on_y = unit / jnp.where(curvature.rows > 0, curvature.rows, 1) ** 2
    wall_x = _Wall(problem.C, still, -slope - curvature.pull(pulls), unit, stiffness)
    wall_y = _Wall(problem.Q, problem.Q.tame(at.y), pulls, on_y, stiffness)

    def conditions(task: Task, v: Array) -> Array:
        x, held, multipliers = jnp.split(v, [n, 2 * n])
        balance = task.slope(x) + task.pull(x, multipliers) + held
        y = task.problem.Q.tame(task.problem.F(x))
        gaps = wall_x.gap(task.problem.C, x, held), wall_y.gap(task.problem.Q, y, multipliers)
        return jnp.concatenate([balance, *gaps])

    penalty, ridge = (
        Penalty(wall_x.hessian(), wall_y.hessian()),
        10 * problem.eps * stiffness * unit,
    )
    if fixed.algebra == "sparse":
        inverse = hosted.factorise(
            problem.sparsity, curvature, penalty, problem.eps**0.5 * unit, still
        )
    else:
        factors = curvature.factorise(penalty, ridge)
        inverse = lambda b: factors(b)[0]  # noqa: E731

    def correct(r: Array) -> Array:
        r0, r1, r2 = jnp.split(r, [n, 2 * n])
        dx = inverse(r0 - r1 - curvature.pull(r2))
        return jnp.concatenate([dx, r1 + penalty.on_x(dx), r2 + penalty.on_y(curvature.push(dx))])

    def correct_transposed(c: Array) -> Array:
        c0, c1, c2 = jnp.split(c, [n, 2 * n])
        t = inverse(c0 + penalty.on_x(c1) + curvature.pull(penalty.on_y(c2)))
        return jnp.concatenate([t, c1 - t, c2 - curvature.push(t)])

    v = jnp.concatenate([x, -task.slope(x) - task.pull(x, multipliers), multipliers])
    sizes = jnp.concatenate(
        [units, units / (stiffness**0.5 * unit), curvature.rows / (stiffness**0.5 * unit)]
    )
    dv = lax.custom_linear_solve(
        jax.linearize(lambda v: conditions(task, v), v)[1],
        -push(lambda task: conditions(task, v)),
        lambda product, b: _refine(product, correct, b, sizes),
        lambda product, b: _refine(
            product,
            correct_transposed,
            b,
            jnp.concatenate([units, stiffness * units, divide(stiffness, curvature.rows)]),
        ),
    )

    def lagrangian(task: Task) -> Array:
        """By the envelope theorem the value has a slope with no solve, even where x has none."""
        held, y = v[n : 2 * n], task.problem.Q.tame(task.problem.F(x))
        on_x = task.problem.C.project(x + held / unit)
        on_q = task.problem.Q.tame(task.problem.Q.project(image + multipliers / on_y))
        return task.objective(x) - held @ on_x + multipliers @ (y - on_q)

    image = problem.Q.tame(task.problem.F(x))
    return dv[:n], dv[2 * n :], push(lagrangian)


class _Wall:
    """A set at a point where it exerts `force`, which a `modulus` turns into a distance."""

    def __init__(
        self, S: Projector, point: Array, force: Array, modulus: Array, stiffness: float
    ) -> None:
        self.S, self.penalty = S, stiffness * modulus
        pressed = point + force / modulus
        # A box is flat, so any point that far out shows its face. Other sets are met where they
        # curve, with the force as the penalty would have it.
        self.outside = pressed if S.is_box else S.project(pressed) + force / self.penalty
        self.shift = self.outside - point - force / self.penalty

    def gap(self, S: Projector, point: Array, force: Array) -> Array:
        """Its derivative is zero along the solution."""
        return force - self.penalty * S.residual(point + self.shift + force / self.penalty)

    def hessian(self) -> Map:
        tangent = self.S.derivative(self.outside)
        return lambda w: self.penalty * (w - tangent(w))


class _Refinement(NamedTuple):
    v: Array
    scale: Array  # the sizes of the largest correction,
    before: Array  # of the one before the last,
    last: Array  # and of the last
    trips: Array


def _refine(product: Map, correct: Map, b: Array, sizes: Array) -> Array:
    """Add corrections until they stop shrinking. NaN if they are not small by then."""
    eps = float(jnp.finfo(b.dtype).eps)

    def advance(state: _Refinement) -> _Refinement:
        step = correct(b - product(state.v))
        size = largest(sizes * step)
        return _Refinement(
            state.v + step, jnp.maximum(state.scale, size), state.last, size, state.trips + 1
        )

    def unfinished(state: _Refinement) -> Array:
        shrinking = (state.last > eps**0.75 * state.scale) & (state.last < state.before)
        return (state.trips < 3) | (shrinking & (state.trips < _MOST_CORRECTIONS))

    zero = jnp.zeros((), b.dtype)
    end = while_loop(
        unfinished, advance, _Refinement(jnp.zeros_like(b), zero, zero, zero, jnp.int32(0)), b
    )
    return jnp.where(end.last <= eps**0.3 * end.scale, end.v, jnp.nan)
