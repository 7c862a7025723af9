"""Whether a point and its multipliers meet the KKT conditions to rounding. They do if

1. each output is within a few roundings of Q, or within a stated `tol`, and one that has a
   multiplier is that near to the bound that it leans on,
2. each entry of the Lagrangian's gradient is within a few roundings of its own terms, and
3. the Newton step, with no ridge in it, is negligible, or has stopped shrinking.
"""

from typing import NamedTuple


import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import count, fori_loop, when
from nlsfp_jax.engine.problem import Iterate
from nlsfp_jax.linalg.numerics import epsilon, jitter, largest
from nlsfp_jax.linalg.refinement import Refined, refine
from nlsfp_jax.optimise.curvature import Curvature, Task
from nlsfp_jax.optimise.kkt import System
from nlsfp_jax.verdict import rounding as errors
from nlsfp_jax.verdict.feasible import tolerance
from nlsfp_jax.verdict.rounding import GAP, NOISES, ROUNDINGS

_STOPPED = 0.9  # Newton's steps shrink faster than this even at a minimum as flat as x⁸.
_HOPS, _LOST = 3, 4  # how far rounding errors are followed through J, and the ulps that they hide


class Point(NamedTuple):
    """A candidate. A constraint whose force is zero is slack."""

    x: Array
    held: Array  # the force of C
    multipliers: Array


class Finding(NamedTuple):
    accurate: Array
    at: Iterate
    blocked: Array  # the part of the Lagrangian's descent that C holds back
    balance: Array  # the rest of its gradient
    allowed: Array  # the violation of each output
    error: Array  # the largest residual, in the equilibrated units
    system: System
    newton: Refined  # its step, as the unknowns of `system`


def examine(task: Task, point: Point, last: Array, first: Array) -> Finding:
    """`last` is the Newton step in x that led to the point, unless it is the `first`."""
    problem, (x, held, multipliers), eps = task.problem, point, task.problem.eps
    C, Q, n, inside = problem.C, problem.Q, problem.n, task.inside(point.x)
    at, plain = Curvature.plain(task, inside, multipliers)
    if task.has_guards:
        y = problem.F(x)
        at = at._replace(x=x, y=y, r=Q.residual(y), p=problem.merit(Q.residual(y)))
    slope, y = task.slope(inside), Q.tame(at.y)
    descent = -slope - plain.pull(multipliers)
    blocked = jnp.where(C.bounded(x), jnp.where(C.holds_back(x, descent), descent, 0), held)
    held = jnp.where(blocked != 0, blocked, held)
    system = System.at(task, at, plain, (held, multipliers), slope)
    units, rows, k = system.units, system.on_y.scale, system.curvature
    off_x, off_y = system.on_x.residual(x, held), system.on_y.residual(y, multipliers)
    residual = jnp.concatenate([units * (held - descent), off_x, off_y])
    error = largest(system.weigh(residual))

    # Rounding errors, in the equilibrated units. Multipliers that are huge and cancel must not
    # excuse themselves.
    size = jnp.where(system.on_x.active, C.pool(jnp.abs(x / units)), jnp.abs(x / units))
    terms = jnp.abs(units * slope)
    terms += jnp.minimum(k.reach_back(jnp.abs(multipliers / rows)), largest(terms) / eps**0.5)
    of_x, outputs = eps * k.reach_bent(size), Q.pool(k.reach(size) + jnp.abs(rows * y))
    of_terms, of_outputs = _floored(k, (terms, outputs), system.on_y.active)

    def measure(_: Array) -> Array:
        def values(x: Array) -> Array:
            return jnp.concatenate([task.slope(task.inside(x)), Q.tame(problem.F(x))])

        scale, reach = jnp.concatenate([units, rows]), units * (error + eps * size)
        rounding = jnp.concatenate([of_terms + of_x, of_outputs]) / scale
        return scale * errors.noise(values, C.project, x, reach, rounding, problem.has_rules)

    def holds(noise: Array) -> tuple[Array, Array]:
        allowed = (ROUNDINGS * of_outputs + NOISES * Q.pool(noise[n:])) / rows
        allowed = allowed if problem.tol is None else tolerance(problem, y)
        balanced = ROUNDINGS * (of_terms + of_x) + NOISES * noise[:n] + lenient
        met = jnp.all(jnp.abs(at.r) <= allowed) & system.on_y.touches(Q, y, multipliers, allowed)
        met &= jnp.all(jnp.abs(units * (blocked - descent)) <= balanced)
        if not C.is_box:
            met &= system.on_x.touches(C, x, blocked, ROUNDINGS * eps * units * size)
        return met, allowed

    # For `nearest` the gradient is a distance, and `tol` applies to it too.
    lenient = 0 if problem.tol is None or task.target is None else units * jnp.min(problem.tol)
    silence = jnp.zeros(n + problem.m, x.dtype)
    noise = when(~first & ~holds(silence)[0], measure, silence)
    met, allowed = holds(noise)

    # The Newton step may leave the errors that no change of x can remove.
    left = GAP * of_terms + eps**0.25 * of_x + noise[:n] + lenient
    left_of_c = left + GAP * (eps * size + system.on_x.turning(C))
    left_of_q = GAP * (of_outputs + system.on_y.turning(Q)) + Q.pool(noise[n:])
    left_of_q += 0 if problem.tol is None else rows * problem.tol
    left = jnp.concatenate([left, left_of_c, left_of_q]) * jnp.where(
        met, NOISES, jnp.ones_like(error)
    )
    forced = first & (problem.tol is None)

    def solve(_: Refined) -> Refined:
        return refine(
            system.equations(task),
            -residual,
            lambda _: (left, jnp.where(forced, 0, left / NOISES)),
            count(forced),
        )

    needless = jnp.all(jnp.abs(system.weigh(residual)) <= left) & ~forced
    zeros = jnp.zeros_like(residual)
    step, solved, _ = newton = when(~needless, solve, Refined(zeros, needless, zeros))
    reach = eps * size + of_terms + of_x + k.reach_back(jnp.where(multipliers != 0, of_outputs, 0))
    negligible = jnp.all(jnp.abs(step[:n]) <= GAP * reach)
    stopped = ~first & (largest(step[:n]) >= _STOPPED * largest(last / units))
    accurate = met & solved & jnp.isfinite(largest(at.g)) & (negligible | stopped)
    return Finding(accurate, at, blocked, blocked - descent, allowed, error, system, newton)


def _floored(k: Curvature, terms: tuple[Array, Array], active: Array) -> tuple[Array, Array]:
    """The rounding errors of the gradient and of the outputs, which are sums of these `terms`.

    Zero has no rounding error, but where constraints are dependent the errors of others land on it.
    So a sum whose terms are all lost in the rounding of its neighbours' is allowed that error.
    """
    eps = epsilon(terms[0])

    def hop(step: Array, tops: tuple[Array, Array]) -> tuple[Array, Array]:
        on_x, on_y = (top * jitter(step, top) for top in tops)
        on_x, on_y = (
            k.pull(jnp.where(active, k.push(on_x), 0)),
            k.push(k.pull(jnp.where(active, on_y, 0))),
        )
        return jnp.maximum(tops[0], jnp.abs(on_x)), jnp.maximum(tops[1], jnp.abs(on_y))

    def error(own: Array, top: Array) -> Array:
        return eps * (jnp.where(own <= _LOST * eps * top, top, own) + eps * largest(own))

    tops = fori_loop(_HOPS, hop, terms)
    return error(terms[0], tops[0]), error(terms[1], tops[1])
