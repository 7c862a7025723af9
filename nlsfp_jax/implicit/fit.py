"""The tangent of a stationary point with few unknowns, as accurate as a QR factorisation of J.

The Hessian of p is JᵀJ + S, where S holds the curvature of F. Forming it would square the condition
of J. So the unknowns are changed first, by a constant T for which JT is nearly orthonormal.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.turns import linear_in_turns
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, norm
from nlsfp_jax.linalg.pseudo import ROUNDED, apply_inverse, checked_pseudoinverse, rank_threshold
from nlsfp_jax.problems.problem import Problem


def tangent(
    problem: Problem,
    push: Callable,
    x: Array,
    inward: Array,
    outside: tuple[Array, Array] | None,
    dx0: Array,
    needed: Array,
) -> Array:
    """That of x = P_C(u), for the root u of ∇p(P_C(u)) + (u − P_C(u))/t, which is nearest to dx0.

    `outside` is u and t. In a box any u beyond the bounds that hold x will do, and any t.
    """
    C, y = problem.C, problem.F(x + inward)

    def pressure(p: Problem, y: Array) -> Array:
        return p.weigh(p.weigh(p.Q.residual(y)))

    def local(p: Problem, x: Array) -> tuple[Array, Array]:
        """y, and ∇p at a fixed pressure. Its Jacobians are J and S."""
        found, pull = jax.vjp(p.F, x + inward)
        return p.Q.mask_free(found), pull(weighted)[0]

    weighted, press = jax.linearize(functools.partial(pressure, problem), y)
    slope = lax.stop_gradient(local(problem, x)[1])
    beyond = jnp.sign(slope) * jnp.maximum(jnp.abs(lax.stop_gradient(x)), 1)
    u = outside[0] if outside else x - jnp.where(C.holds_back(x, -slope), beyond, 0)
    face = C.derivative(u)
    carried = face(dx0) + push(lambda p: p.C.project(u))

    def solve(drift: tuple[Array, Array, Array, Array]) -> Array:
        dy, bend, moved, blocked = drift
        Jt, St = jax.vmap(lambda v: jax.jvp(lambda x: local(problem, x), (x,), (v,))[1])(
            identity(x)
        )
        P, weights = jax.vmap(face)(identity(x)), problem.weigh(jnp.ones_like(y))
        faced = jax.vmap(face, 1)
        pressed, bent = faced(jax.vmap(press)(Jt)), faced(St)
        curvature = norm(problem.weigh(Jt), 1) ** 2 + norm(St, 1)
        t = outside[1] if outside else lax.stop_gradient(jnp.where(curvature > 0, 1 / curvature, 1))
        held, off = (identity(x) - P) / t[:, None], C.residual(u) / t
        threshold = rank_threshold(
            slope + off if outside else jnp.where(off == 0, slope, 0),
            jnp.abs(Jt @ pressed + bent + held) @ jnp.abs(u),
        )
        root = jnp.concatenate([divide(pressed, weights[:, None]), jnp.sqrt(t)[:, None] * held])
        T = _whitening(*lax.stop_gradient((root, bent, threshold)))

        def reduced(pressed: Array, others: Array) -> Array:
            return (T.T @ Jt) @ pressed + T.T @ others

        A = reduced(pressed @ T, (bent + held) @ T)
        b = reduced(dy + press(moved @ Jt), bend + moved @ St + blocked / t)
        return T @ apply_inverse(A, checked_pseudoinverse(A, A, threshold)[0], b)

    dy, bend = push(lambda p: local(p, x))
    drift = (press(dy) + push(lambda p: pressure(p, y)), bend, carried, dx0 - carried)
    return carried - face(linear_in_turns(needed, solve, drift, x.size * max(y.size, x.size)))


def _whitening(J: Array, S: Array, threshold: Array) -> Array:
    """The T that whitens JᵀJ plus the size of S.

    If J has dependent columns it is the identity, which keeps the meaning of "nearest". It is NaN
    if JᵀJ would then lose a further direction below the `threshold`.
    """
    units = divide(1, jnp.hypot(norm(J, 0), jnp.sqrt(jnp.abs(jnp.diag(S)))))
    units = jnp.where(units > 0, units, 1)
    R = jnp.linalg.qr(J * units[None], mode="r")
    damping = jnp.diag(jnp.sqrt(norm(units[:, None] * S * units[None], 1)))
    both = jnp.stack([jnp.concatenate([R, 0 * damping]), jnp.concatenate([R, damping])])
    _, (plain, damped), (_, Vt) = jnp.linalg.svd(jnp.nan_to_num(both), full_matrices=False)
    nullity = jnp.sum(plain <= ROUNDED * epsilon(J) * plain[0])
    unchanged = jnp.where(jnp.sum(damped**2 < threshold) > nullity, jnp.nan, identity(units))
    return jnp.where(nullity > 0, unchanged, units[:, None] * divide(Vt.T, damped[None]))
