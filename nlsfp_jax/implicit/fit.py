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
    problem: Problem, push: Callable, u: Array, inward: Array, t: Array, du0: Array, needed: Array
) -> Array:
    """That of the root u of ∇p(P_C(u)) + (u − P_C(u))/t, which is nearest to du0."""

    def pressure(p: Problem, y: Array) -> Array:
        return p.weigh(p.weigh(p.Q.residual(y)))

    force = pressure(problem, problem.F(problem.C.project(u) + inward))

    def parts(p: Problem, u: Array, offset: Array = inward) -> tuple[Array, ...]:
        """y, and three terms. The condition changes by Jᵀ times the first, plus the other two."""
        x = p.C.project(u)
        y, pull = jax.vjp(p.F, x + offset)
        return p.Q.mask_free(y), pressure(p, y), pull(force)[0], (u - x) / t

    (y, _, slope, held), both = jax.linearize(functools.partial(parts, problem), u, inward)
    zero = jnp.zeros_like(u)

    def linear(du: Array) -> tuple[Array, ...]:
        return both(du, zero)[1:]

    def solve(drift: tuple[Array, Array, Array]) -> Array:
        Jt = jax.vmap(lambda dx: both(zero, dx)[0])(identity(u))  # of F alone, without P_C
        pressed, bent, blocked = jax.vmap(linear, out_axes=1)(identity(u))
        threshold = rank_threshold(
            slope + held, jnp.abs(Jt @ pressed + bent + blocked) @ jnp.abs(u)
        )
        root = [
            divide(pressed, problem.weigh(jnp.ones_like(y))[:, None]),
            jnp.sqrt(t)[:, None] * blocked,
        ]
        T = _whitening(*lax.stop_gradient((jnp.concatenate(root), bent, threshold)))

        def reduced(pressed: Array, bent: Array, blocked: Array) -> Array:
            return (T.T @ Jt) @ pressed + T.T @ (bent + blocked)

        A = reduced(pressed @ T, bent @ T, blocked @ T)
        return T @ apply_inverse(A, checked_pseudoinverse(A, A, threshold)[0], reduced(*drift))

    drift = jax.tree.map(jnp.add, push(lambda p: parts(p, u)[1:]), linear(du0))
    return du0 - linear_in_turns(needed, solve, drift, u.size * max(y.size, u.size))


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
