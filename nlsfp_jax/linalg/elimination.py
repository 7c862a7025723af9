"""Square systems by elimination with partial pivoting."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.control.loops import when
from nlsfp_jax.linalg.numerics import epsilon

Factors = tuple[Array, Array]  # L and U in one matrix, and the pivots


def factorise_and_solve(At: Array, b: Array, needed: Array) -> tuple[Array, Factors]:
    """A⁻¹b and the LU factors, from the transpose of A. They mean nothing unless `needed`.

    The result is huge or not finite if A is singular.
    """

    def eliminate(_: object) -> tuple[Array, Factors]:
        if jax.default_backend() != "cpu":  # cuSOLVER batches only square matrices.
            lu, pivots, order = lax.linalg.lu(At.T)
            v = solve_triangular(lu, solve_triangular(lu, b[order], lower=True, unit_diagonal=True))
            return _unless_singular(v, jnp.diagonal(lu)), (lu, pivots)
        # As one more column, b gets its forward substitution for nothing.
        lu, pivots, _ = lax.linalg.lu(jnp.concatenate([At, b[None]]).T)
        v = solve_triangular(lu[:, :-1], lu[:, -1])
        return _unless_singular(v, jnp.diagonal(lu)), (lu[:, :-1], pivots)

    blank = jnp.zeros_like(At), jnp.zeros(len(b), jnp.int32)
    return when(needed, eliminate, (jnp.zeros_like(b), blank))


def _unless_singular(v: Array, pivots: Array) -> Array:
    """NaN if a pivot is below eps^¾ of the largest.

    A redundant equation leaves a pivot that is only rounding error. Dividing by it gives a v of
    ordinary size, but with an arbitrary part in the null space.
    """
    sizes = jnp.abs(pivots)
    regular = jnp.min(sizes) > epsilon(v) ** 0.75 * jnp.max(sizes)
    return jnp.where(regular, v, jnp.nan)
