"""The tangent of a constrained minimum and its multipliers, from the KKT conditions."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import count, fori_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.linalg.numerics import epsilon, jitter, largest
from nlsfp_jax.linalg.refinement import PLAIN_STEPS, LinearSystem, refine
from nlsfp_jax.problems.congruence import for_minimum, sizes_at
from nlsfp_jax.problems.kkt import KKTSystem, LinearisedSet
from nlsfp_jax.problems.nlp import NLP
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map, Projector

# Each entry of the residual must be below eps to this power times its own terms. A curved set
# rounds more, since its penalty multiplies a difference.
_ACCURACY = {"boxes": 0.65, "curved": 0.5}
_AIM = 0.8  # Its equations also mix gradients with distances, so the solve aims at this power,
_AIMING = 5  # for this many steps.
_IGNORED = 0.25  # of the aim. Correcting less would only pass rounding errors to other entries.
# A small residual can hide a large error. So for boxes it must also be as small as that of a direct
# solve, beside the largest terms. It aims at the first of these many eps, for so many steps or
# until a correction hardly changes the solution. Then the multipliers must be within the second.
_STABLE, _STABLE_ENOUGH, _STABILISING = 0.25, 64, 12
_SETTLED = 8  # eps of each part of the solution: a correction that hardly changes it
_PROBES = 4  # more of the terms, before giving up. Two can both cancel by chance.
# A solution is only rounding if it is 1/eps to this power times its right side. For boxes it must
# be short of 1/eps times it by the margin, and remove all but one part in the margin of it.
_SINGULAR, _MARGIN = 0.8, 16


def tangent(
    nlp: NLP, fixed: NLP, push: Callable, x: Array, duals: tuple[Array, Array], needed: Array
) -> tuple[Array, ...]:
    """Those of x, the multipliers and the least value.

    `fixed` is `nlp` with no derivatives, and `push` differentiates a function of the nlp.
    `duals` is the multiplier of C, which needs no derivative, and that of Q.
    """
    if not fixed.problem.has_matrices:
        return _tangent(nlp, fixed, push, x, duals, needed)
    still = lax.stop_gradient(x)
    units = for_minimum(fixed, still, sizes_at(fixed.problem, still), lax.stop_gradient(duals))[0]
    dx, dmultipliers, dobjective = _tangent(
        units.nlp(nlp),
        units.nlp(fixed),
        lambda fn: push(lambda nlp: fn(units.nlp(nlp))),
        x / units.x,
        (duals[0] * units.x, duals[1] * units.y),
        needed,
    )
    return units.x * dx, dmultipliers / units.y, dobjective


def _tangent(
    nlp: NLP, fixed: NLP, push: Callable, x: Array, duals: tuple[Array, Array], needed: Array
) -> tuple[Array, ...]:
    problem, multipliers = fixed.problem, duals[1]
    still, duals = lax.stop_gradient((x, duals))
    inward = problem.inside(still) - still
    at, plain = fixed.linearise(still + inward, duals[1])
    slope = fixed.slope(still + inward)
    system = KKTSystem.at(fixed, at._replace(x=still), plain, duals, slope, sharp=True)
    # At an apex x is zero, and the rounding error of the multipliers is all that sizes a distance.
    system = dataclasses.replace(
        system, compliance=jnp.maximum(system.compliance, problem.eps**0.5)
    )
    units, rows = system.units, system.on_y.scale
    held = -nlp.slope(x + inward) - nlp.pull(x + inward, multipliers)
    y = problem.Q.mask_free(at.y)

    def conditions(nlp: NLP, z: Array, by_matrices: bool = False) -> Array:
        s, more_held, more_pulls = system.parts(z)
        point, multiplier = x + units * s, held + more_held / units
        pulls, inside = multipliers + rows * more_pulls, point + inward
        acting = jnp.where(system.on_y.active, pulls, 0)
        if by_matrices:  # It has the same derivative in z, and compiles no further copy of F.
            gradient, move = plain.hvp(units * s) + plain.pull(acting), plain.push(units * s)
            move = nlp.problem.Q.mask_free(move)
        else:
            gradient = nlp.slope(inside) + nlp.pull(inside, acting)
            move = nlp.problem.Q.mask_free(nlp.problem.F(inside)) - y
        return jnp.concatenate(
            [
                units * (gradient + multiplier),
                _gap(
                    system.on_x, nlp.problem.C, point - still, multiplier - lax.stop_gradient(held)
                ),
                _gap(system.on_y, nlp.problem.Q, move, pulls - duals[1]),
            ]
        )

    zeros = jnp.zeros_like(jnp.concatenate([still, still, y]))
    # The multiplier of a bound may change by far more than the others, and that moves nothing.
    absorbed = jnp.pad(system.on_x.on_bound, (0, zeros.size - problem.n))

    def solve(transposed: bool, product: Map, b: Array) -> Array:
        def checked(product: Map, b: Array) -> Array:
            equations = system.transposed if transposed else system.equations
            return _checked(problem, system, equations(fixed, product), b)

        def dense(b: Array) -> Array:
            product = jax.linearize(lambda z: conditions(fixed, z, by_matrices=True), zeros)[1]
            back = jax.linear_transpose(product, zeros)
            found = checked((lambda z: back(z)[0]) if transposed else product, b)
            return jnp.where(plain.is_finite & jnp.isfinite(largest(at.g)), found, jnp.nan)

        if fixed.algebra != "dense":
            return checked(product, b)
        return seldom(needed, dense, b, fixed.entries)

    dz = lax.custom_linear_solve(
        jax.linearize(lambda z: conditions(nlp, z), zeros)[1],
        jnp.where(absorbed, 0, -push(lambda nlp: conditions(nlp, zeros))),
        functools.partial(solve, False),
        functools.partial(solve, True),
    )

    def lagrangian(nlp: NLP) -> Array:
        """By the envelope theorem the value has a slope with no solve, even where x has none."""
        on_x = nlp.problem.C.project(
            _pressed(system.on_x, x - still, held - lax.stop_gradient(held))
        )
        on_q = nlp.problem.Q.project(_pressed(system.on_y, image - y, multipliers - duals[1]))
        gap = nlp.problem.Q.mask_free(nlp.problem.F(x + inward) - on_q)
        return nlp.objective(x + inward) - held @ on_x + multipliers @ gap

    image = problem.Q.mask_free(nlp.problem.F(x + inward))
    ds, _, dpulls = system.parts(dz)
    dx = units * ds
    if problem.C.limits is not None:
        # A variable on a bound moves with it exactly. The solve would add its multiplier's error.
        on_bound = system.on_x.on_bound & (system.on_x.pair.side != 0)
        above = system.on_x.pair.side > 0
        moves = push(lambda nlp: jnp.where(above, *nlp.problem.C.bounds(still)[::-1]))
        dx = jnp.where(on_bound, moves + 0 * dx, dx)  # NaN stays NaN.
    return dx, rows * dpulls, push(lagrangian)


def _pressed(constraint: LinearisedSet, move: Array, change: Array) -> Array:
    """The point just outside the set, after the point on it and its multiplier have changed."""
    return (
        constraint.outside
        + move
        + change / constraint.scale / (constraint.penalty * constraint.scale)
    )


def _gap(constraint: LinearisedSet, S: Projector, move: Array, change: Array) -> Array:
    """Its derivative is zero along the solution."""
    change = jnp.where(constraint.on_bound, 0, change)  # It would cancel, and leave rounding.
    return change / constraint.scale - constraint.penalty * constraint.scale * S.residual(
        _pressed(constraint, move, change)
    )


def _checked(problem: Problem, system: KKTSystem, equations: LinearSystem, b: Array) -> Array:
    """The solution, or NaN unless each entry of its residual is small beside its own terms."""
    eps, size, is_distance = epsilon(b), jnp.abs(equations.weigh(b)), system.is_distance
    accuracy = eps ** _ACCURACY["boxes" if problem.has_boxes else "curved"]
    aim = accuracy if problem.has_boxes else eps**_AIM
    # A sum of zeros has no terms of its own, and is allowed this share of the largest.
    floor = jnp.where(is_distance, eps, eps**0.5 * jnp.ones_like(b))

    def bounds(z: Array, step: Array, last: Array) -> tuple[Array, Array]:
        def probe(k: Array, terms: Array) -> Array:
            return jnp.maximum(terms, jnp.abs(equations.weigh(equations.product(z * jitter(k, z)))))

        # Random products show the size of the terms. One may cancel, so a slow solve takes more.
        probes = (
            count(step > 0) + count(step >= PLAIN_STEPS) + _PROBES * count(step >= _STABILISING)
        )
        terms = size + fori_loop(probes, probe, 0 * size, z)
        balance, on_x, on_y = system.parts(terms + jnp.where(is_distance, 0, jnp.abs(z)))
        terms = jnp.concatenate(
            [problem.C.block_max(balance), problem.C.block_max(on_x), problem.Q.block_max(on_y)]
        )
        sizes = system.sizes(z, largest(terms))
        terms += floor * sizes
        if not problem.has_boxes:
            # Each correction of the curved equations leaves its rounding in the distances.
            enough = jnp.maximum(accuracy * terms, jnp.where(is_distance, eps * sizes, 0))
            return jnp.where(step < _AIMING, aim * terms, enough), _IGNORED * aim * terms
        enough = jnp.where(is_distance, jnp.inf, _STABLE_ENOUGH * eps * sizes)
        changes, parts = (jnp.stack([largest(p) for p in system.parts(v)]) for v in (last, z))
        settled = (step >= PLAIN_STEPS) & jnp.all(changes <= _SETTLED * eps * parts)
        allowed = jnp.where(settled | (step >= _STABILISING), enough, _STABLE * eps * sizes)
        ignored = jnp.minimum(_IGNORED * aim * terms, allowed)
        allowed = jnp.minimum(allowed, largest(size) / _MARGIN)
        return jnp.minimum(accuracy * terms, allowed), ignored

    z, solved, _ = refine(equations, b, bounds)
    least = _MARGIN * eps if problem.has_boxes else eps**_SINGULAR
    return jnp.where(solved & (least * largest(z) <= largest(size)), z, jnp.nan)
