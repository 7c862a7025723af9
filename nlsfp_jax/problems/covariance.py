"""The covariance of the parameters of a fit."""

import jax
import jax.numpy as jnp
from jax import Array, lax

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

    T = jnp.where(kept[None], divide(Vt.T, sigma[None]), 0)
    B = units[:, None] * (face @ T)
    result = B @ _inverse_gram(A @ T) @ B.T
    if variance is None:
        freedom = m - jnp.round(lax.stop_gradient(jnp.trace(face)))
        variance, unknown = 2 * cost / jnp.maximum(freedom, 1), unknown | (freedom <= 0)
    result = jnp.where(unknown[:, None] | unknown[None], jnp.inf, variance * result)
    return jnp.where(jnp.isfinite(jnp.sum(R)), result, jnp.nan)


@jax.custom_jvp
def _inverse_gram(U: Array) -> Array:
    """(UᵀU)⁻¹ for orthonormal columns, which is the identity. It only carries the derivative."""
    return identity(U[0])


@_inverse_gram.defjvp
@jax.default_matmul_precision("highest")  # A rule is traced after the solver's setting ends.
def _inverse_gram_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse, half = _inverse_gram(*primals), primals[0].T @ tangents[0]
    return inverse, -inverse @ (half + half.T) @ inverse


def _along_equations(C: Projector, x: Array) -> Array:
    """The projector onto the directions in which C extends, on one side of x or on both."""
    if C.is_box:
        return jnp.diag(jnp.less(*C.bounds(x)).astype(x.dtype))
    still = lax.stop_gradient(x)
    numbers = uniform(0, _DRAWS * DRAW_ROWS * x.size, x.dtype).reshape(_DRAWS, DRAW_ROWS, -1)
    centre = jnp.mean(jax.vmap(C.draw, (0, None))(numbers, still), axis=0)
    inside = C.project(x + lax.stop_gradient(epsilon(x) ** 0.5 * (centre - still)))
    return jax.vmap(C.derivative(inside))(identity(x))
