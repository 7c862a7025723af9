"""The tangent of a solution x, at a feasible point and at a stationary one.

Both write x = P_C(u) for a u just outside the active constraints of C. Then u is free, and the
face of C, its curvature and its parameters all enter through the derivative of P_C.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlsfp_jax.control.loops import vary, varying_axes
from nlsfp_jax.control.turns import linear_in_turns
from nlsfp_jax.implicit import fit, sparse
from nlsfp_jax.implicit.active import just_outside, overshot
from nlsfp_jax.implicit.rank import Neighbourhood, without_singular
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.iterative import iterative_inverse, root_tangent
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide, identity
from nlsfp_jax.linalg.pseudo import ROUNDED, apply_inverse, checked_pseudoinverse, rank_threshold
from nlsfp_jax.problems.congruence import Congruence, for_root
from nlsfp_jax.problems.problem import Problem

_CURVED_REPEATS = 3  # A curved Q leaks a trace of each tangent direction, which repeating removes.


class Root(NamedTuple):
    """A solution whose problem is being moved."""

    problem: Problem
    fixed: Problem  # the same, with no derivatives
    push: Callable[[Callable[[Problem], Array]], Array]  # differentiates along the move
    x: Array
    x0: Array
    dx0: Array  # the tangent of the start
    allowed: Array  # the tolerance of each output
    needed: Array  # whether the rule applies in this lane


def feasible_tangent(root: Root) -> Array:
    """The tangent nearest to dx0 that keeps the active constraints satisfied.

    If they conflict, as in an overdetermined fit, it is their least-squares compromise.
    """
    if root.fixed.Q.matrices and root.fixed.tol is None:
        root = _in_units(root, for_root(root.fixed, lax.stop_gradient(root.x)))
    problem, fixed, push, x = root[:4]
    still = lax.stop_gradient(x)
    u, inward = x + just_outside(fixed.C, still), fixed.inside(still) - still
    y, jacobian = jax.linearize(problem.F, x + inward)
    at = lax.stop_gradient(fixed.Q.mask_free(y))
    gap = fixed.Q.residual(at)
    margin = root.allowed if fixed.tol is None else jnp.minimum(root.allowed, fixed.eps**0.5)
    shift = just_outside(fixed.Q, at, margin)
    if not (fixed.Q.is_point or fixed.is_affine):
        shift = overshot(fixed, lax.stop_gradient(root.x0), still + inward, shift)
    face, slack = problem.C.derivative(u), problem.Q.derivative(y + shift)

    def active(v: Array) -> Array:
        for _ in range(_CURVED_REPEATS if problem.Q.blocks else 1):
            v = v - slack(v)
        return problem.weigh(problem.Q.mask_free(v))

    carried = face(root.dx0) + push(lambda p: p.C.project(u))
    moved = jacobian(carried) + push(lambda p: p.F(x + inward))
    drift = active(moved - push(lambda p: p.Q.project(y + shift)))

    def operator(w: Array) -> Array:
        return active(jacobian(face(w)))

    near = Neighbourhood(fixed, still, face, active)
    if (problem.sparsity or not problem.is_small) and problem.reverse:
        if not fixed.is_affine:
            drift = without_singular(drift, near.singular_lines(operator))
        if problem.sparsity is None:
            solve = iterative_inverse(operator, x, fixed.forming, fixed.weigh(gap), fixed.iterative)
            return carried - face(solve(drift))
        sides = active(jnp.ones_like(at)), face(jnp.ones_like(still))
        return carried - face(sparse.least_norm(fixed, still + inward, sides, operator, drift))

    def dense(given: tuple) -> Array:
        drift, carried, bent = given
        J = jax.vmap(lambda v: problem.Q.mask_free(jacobian(v)), out_axes=1)(identity(x))
        A = jax.vmap(active, in_axes=1, out_axes=1)(jax.vmap(face)(J))
        whole, sizes = fixed.weigh(J.T).T, fixed.Q.block_max
        if fixed.is_affine and fixed.has_boxes:  # A is the same at the exact root.
            inverse, _ = checked_pseudoinverse(A, whole, jnp.asarray(ROUNDED * fixed.eps, A.dtype))
        else:
            threshold = rank_threshold(gap, jnp.abs(J) @ jnp.abs(still))
            inquiry = near.inquiry(A, whole, fixed.weigh(gap))
            inverse, singular = checked_pseudoinverse(A, whole, threshold, sizes, inquiry)
            drift = without_singular(drift, singular)
        dx = carried - face(apply_inverse(A, inverse, drift))
        if not is_fit:
            return dx
        bend = _at_next_order(r, lambda: jax.jvp(lambda x: pulled(problem, x), (x,), (dx,))[1], dx)
        return dx - face(inverse @ (face(bend + bent) @ inverse))

    # The residual is zero here, but its derivative need not be. So the curvature of F,
    # which it weights, adds nothing to this tangent and does add to the next order.
    is_fit = problem.m > problem.n and problem.reverse and problem.forward
    r = problem.weigh(active(problem.Q.residual(y + shift)))
    r = r - lax.stop_gradient(r)

    def pulled(p: Problem, x: Array) -> Array:
        return jax.vjp(p.F, x + inward)[1](r)[0]

    bent = _at_next_order(r, lambda: push(lambda p: pulled(p, x)), x) if is_fit else None
    return linear_in_turns(root.needed, dense, (drift, carried, bent), problem.m * problem.n)


def _at_next_order(factor: Array, term: Callable[[], Array], like: Array) -> Array:
    """A term whose `factor` is zero. XLA compiles it only if that is being differentiated."""
    axes = varying_axes((factor, like))
    branches = (term, lambda: jnp.zeros(like.shape, like.dtype))
    return lax.cond(_has_tangent(factor), *(lambda f=f: vary(f(), axes) for f in branches))


@jax.custom_jvp
def _has_tangent(value: Array) -> Array:
    return jnp.bool_(False)


@_has_tangent.defjvp
def _has_tangent_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jnp.bool_(True), np.zeros((), jax.dtypes.float0)


def _in_units(root: Root, units: Congruence) -> Root:
    return root._replace(
        problem=units.problem(root.problem),
        fixed=units.problem(root.fixed),
        push=lambda fn: root.push(lambda problem: fn(units.problem(problem))),
    )


def stationary_tangent(root: Root) -> Array:
    """Differentiate (3.4), as ∇p(P_C(u)) + (u − P_C(u))/t = 0, with the full Hessian of p."""
    problem, fixed, push, x = root[:4]
    still = lax.stop_gradient(x)
    inward = fixed.inside(still) - still  # On a bound, a power such as x**1.5 has no Hessian.
    sparse_box = problem.sparsity is not None and problem.C.is_box
    dense = suits_dense(problem.n, problem.n) and not sparse_box
    if dense and problem.C.is_box:
        return fit.tangent(problem, push, x, inward, None, root.dx0, root.needed)
    u, t = x, jnp.ones_like(x)
    if not fixed.C.is_whole:
        # Any t will do. The inverse of the curvature gives both terms the same size.
        slope, hessian = jax.linearize(fixed.gradient, still + inward)
        curvature = fixed.C.block_max(row_norms(hessian, still))
        curvature = curvature + fixed.C.block_max(jnp.abs(slope) / jnp.maximum(jnp.abs(still), 1))
        t = jnp.where(curvature > 0, divide(1, curvature), 1)
        t *= fixed.C.allowed_share(t * slope)
        # Higher derivatives need that of the multiplier only where C curves.
        u = x - t * (slope if fixed.C.is_box else problem.gradient(x + inward))

    if dense:
        return fit.tangent(problem, push, x, inward, (u, t), root.dx0, root.needed)
    if sparse_box:
        face, carried = problem.C.derivative(u), push(lambda p: p.C.project(u))
        hessian = jax.linearize(problem.gradient, x + inward)[1]
        drift = face(hessian(carried) + push(lambda p: p.gradient(x + inward)))
        free = face(jnp.ones_like(still))
        return carried - sparse.newton(
            fixed, still + inward, free, lambda v: face(hessian(face(v))), drift
        )

    def condition(p: Problem, u: Array) -> Array:
        x = p.C.project(u)
        return p.gradient(x + inward) + (u - x) / t

    drift = push(lambda p: condition(p, u))
    du = root_tangent(lambda u: condition(problem, u), u, drift, root.dx0, problem.forming)
    return problem.C.derivative(u)(du) + push(lambda p: p.C.project(u))
