"""The tangent of a solution x, at a feasible point and at a stationary one.

Both write x = P_C(u) for a u just outside the active constraints of C. Then u is free, and the
face of C, its curvature and its parameters all enter through the derivative of P_C.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.core.attach import Push, poison
from nlsfp_jax.core.layout import PyTree
from nlsfp_jax.core.numerics import divide, identity, norm
from nlsfp_jax.implicit.active import just_outside
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.pseudo import (
    apply_inverse,
    iterative_solve,
    pseudoinverse,
    rank_threshold,
    root_tangent,
)
from nlsfp_jax.methods.problem import Problem

Build = Callable[[PyTree], Problem]


def feasible_tangent(build: Build, parameters: PyTree, push: Push, x: Array, dx0: Array) -> Array:
    """The tangent nearest to dx0 that keeps the active constraints satisfied.

    If they conflict, as in an overdetermined fit, it is their least-squares compromise.
    """
    problem, fixed = build(parameters), build(lax.stop_gradient(parameters))
    still = lax.stop_gradient(x)
    outward = just_outside(fixed.C, still)
    u, inward = x + outward, _inward(fixed, still, outward)
    y, jacobian = jax.linearize(problem.F, x + inward)
    at = lax.stop_gradient(y)
    shift = just_outside(fixed.Q, at, jnp.minimum(fixed.tol, fixed.eps**0.5))
    face, slack = problem.C.derivative(u), problem.Q.derivative(y + shift)

    def active(v: Array) -> Array:
        # A curved Q leaks a trace of each tangent direction, which repeating removes.
        for _ in range(3 if problem.Q.blocks else 1):
            v = v - slack(v)
        return problem.weigh(v)

    def operator(w: Array) -> Array:
        return active(jacobian(face(w)))

    carried = face(dx0) + push(lambda p: build(p).C.project(u))
    moved = jacobian(carried) + push(lambda p: build(p).F(x + inward))
    drift = active(moved - push(lambda p: build(p).Q.project(y + shift)))
    reach, gap = jnp.maximum(jnp.abs(still), 1), fixed.weigh(fixed.Q.residual(at))

    if not problem.is_small and problem.reverse:
        dx = carried - face(iterative_solve(operator, x, drift))
        rows = lax.stop_gradient(row_norms(lambda v: problem.weigh(jacobian(reach * v)), still))
        return poison(_is_far(fixed, at, gap, rows), dx)

    J = jax.vmap(jacobian, out_axes=1)(identity(x))
    A = jax.vmap(active, in_axes=1, out_axes=1)(jax.vmap(face)(J))
    rows = fixed.Q.pool(fixed.weigh(norm(lax.stop_gradient(J) * reach, 1)))
    inverse = pseudoinverse(A, rows, reach, rank_threshold(gap, rows))
    dx = carried - face(apply_inverse(A, inverse, drift))
    if problem.m > problem.n and problem.reverse:
        # The residual is zero here, but its derivative need not be. So the curvature of F,
        # which it weights, adds nothing to this tangent and does add to the next order.
        r = problem.weigh(active(problem.Q.residual(y + shift)))
        r = r - lax.stop_gradient(r)

        def pulled(p: PyTree, x: Array) -> Array:
            return jax.vjp(build(p).F, x + inward)[1](r)[0]

        bend = jax.jvp(lambda x: pulled(parameters, x), (x,), (dx,))[1] + push(
            lambda p: pulled(p, x)
        )
        dx = dx - face(inverse @ (face(bend) @ inverse))
    return poison(_is_far(fixed, at, gap, rows), dx)


def _is_far(problem: Problem, y: Array, gap: Array, rows: Array) -> Array:
    """Whether a solve that ran out of precision or steps is too far from Q for this rule."""
    allowed = (
        problem.weigh(2 * problem.tol + 8 * problem.eps * jnp.abs(y)) + problem.eps**0.5 * rows
    )
    return jnp.any(jnp.abs(gap) > allowed)


def stationary_tangent(build: Build, parameters: PyTree, push: Push, x: Array, dx0: Array) -> Array:
    """Differentiate (3.4), as ∇p(P_C(u)) + (u − P_C(u))/t = 0, with the full Hessian of p."""
    fixed, still = build(lax.stop_gradient(parameters)), lax.stop_gradient(x)
    slope = fixed.gradient(still)
    inward = _inward(fixed, still, -slope)
    # Any t will do. The inverse of the curvature gives both terms the same size.
    curvature = fixed.C.pool(row_norms(jax.linearize(fixed.gradient, still + inward)[1], still))
    curvature = curvature + fixed.C.pool(jnp.abs(slope) / jnp.maximum(jnp.abs(still), 1))
    t = jnp.where(curvature > 0, divide(1, curvature), 1)
    u = x - t * build(parameters).gradient(x + inward)

    def condition(p: PyTree, u: Array) -> Array:
        problem = build(p)
        x = problem.C.project(u)
        return problem.gradient(x + inward) + (u - x) / t

    drift = push(lambda p: condition(p, u))
    du = root_tangent(lambda u: condition(parameters, u), u, drift, dx0)
    return build(parameters).C.derivative(u)(du) + push(lambda p: build(p).C.project(u))


def _inward(problem: Problem, x: Array, outward: Array) -> Array:
    """A negligible move off a bound at zero, where a power such as x**1.5 has no Hessian."""
    if problem.C.blocks:
        return jnp.zeros_like(x)
    return problem.C.project(x - problem.eps**2 * jnp.sign(outward)) - x
