"""The covariance of the parameters of a fit."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.linalg.dense import cholesky
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, norm, uniform
from nlsfp_jax.linalg.pseudo import ROUNDED
from nlsfp_jax.sets.base import DRAW_ROWS, Projector

_DRAWS = 8  # points of C, whose mean lies off its boundary


def covariance(Jt: Array, C: Projector, x: Array, variance: Array | None, cost: Array) -> Array:
    """variance·(JᵀJ)⁻¹, on the equations of C. Its inequalities are ignored, as in `curve_fit`.

    The default variance is twice the cost for each degree of freedom. The row and the column of a
    parameter that J does not determine are infinite.
    """
    m, face = Jt.shape[1], _along_equations(C, x)
    Jt = face @ Jt if C.blocks else jnp.where(jnp.diag(face)[:, None] > 0, Jt, 0)
    units = lax.stop_gradient(C.block_max(norm(Jt, 1)))
    units = jnp.where(units > 0, divide(1, units), 1)
    A = jnp.concatenate([units[:, None] * Jt, identity(x) - face], axis=1).T
    R = jnp.linalg.qr(lax.stop_gradient(A), mode="r")
    _, sigma, Vt = jnp.linalg.svd(jnp.nan_to_num(R))
    kept = sigma > ROUNDED * epsilon(x) * sigma[0]
    unknown = norm(jnp.where(kept[:, None], 0, Vt), 0) > epsilon(x) ** 0.5

    # AT is orthonormal, so its Gram matrix is the identity. That only carries the derivative.
    T = jnp.where(kept[None], divide(Vt.T, sigma[None]), 0)
    gram = (A @ T).T @ (A @ T) + jnp.diag(jnp.where(kept, 0, jnp.ones_like(x)))
    B = units[:, None] * (face @ T)
    root = solve_triangular(cholesky(gram), B.T, lower=True)
    result = root.T @ root
    if variance is None:
        freedom = m - jnp.round(lax.stop_gradient(jnp.trace(face)))
        variance, unknown = 2 * cost / jnp.maximum(freedom, 1), unknown | (freedom <= 0)
    unknown &= jnp.isfinite(jnp.sum(R))
    return jnp.where(unknown[:, None] | unknown[None], jnp.inf, variance * result)


def _along_equations(C: Projector, x: Array) -> Array:
    """The projector onto the directions in which C extends, on one side of x or on both."""
    if C.is_box:
        return jnp.diag(jnp.less(*C.bounds(x)).astype(x.dtype))
    still = lax.stop_gradient(x)
    numbers = uniform(0, _DRAWS * DRAW_ROWS * x.size, x.dtype).reshape(_DRAWS, DRAW_ROWS, -1)
    centre = jnp.mean(jax.vmap(C.draw, (0, None))(numbers, still), axis=0)
    inside = C.project(x + lax.stop_gradient(epsilon(x) ** 0.5 * (centre - still)))
    return jax.vmap(C.derivative(inside))(identity(x))
