"""Small dense factorisations, written as array operations so that they vectorise over lanes."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.core.control import fori_loop
from nlsfp_jax.core.numerics import divide, epsilon

_MOST_COLUMNS_WITHOUT_LAPACK = 24
_MOST_COLUMNS_UNROLLED = 12


def suits_dense(rows: int, columns: int) -> bool:
    """Whether a matrix is small enough that factorising it beats iterating with it."""
    return columns <= 16 or (columns <= 512 and rows * columns**2 <= 3e8)


def damped_least_squares(At: Array, b: Array, damping: Array) -> tuple[Array, Array]:
    """The v that minimises ‖Av − b‖² + damping·‖v‖², and vᵀ(AᵀA + damping·I)⁻¹v.

    `At` is the transpose of A, and `damping` is positive. The stacked matrix [A; √damping·I]
    is orthogonalised, so the condition number of A is not squared.
    """
    n, m = At.shape
    root = jnp.sqrt(damping)
    columns = jnp.concatenate(
        [jnp.concatenate([At, b[None]]), root * jnp.eye(n + 1, n, dtype=At.dtype)], axis=1
    )
    if n > _MOST_COLUMNS_WITHOUT_LAPACK:
        R = jnp.linalg.qr(columns.T, mode="r")
        v = solve_triangular(R[:n, :n], R[:n, n])
        return v, jnp.sum(solve_triangular(R[:n, :n], v, trans="T") ** 2)

    def eliminate(k: Array, columns: Array) -> Array:
        overlaps = jnp.sum(columns * columns[k], axis=1)
        factors = jnp.where(jnp.arange(n + 1) > k, overlaps / overlaps[k], 0)
        return columns - factors[:, None] * columns[k]

    # Modified Gram-Schmidt. The block that began as the identity records R⁻¹, and v with it.
    columns = fori_loop(n, eliminate, columns)
    inverse = columns[:, m:] / root
    v = -inverse[n]
    return v, jnp.sum(jnp.sum(inverse[:n] * v, axis=1) ** 2 / jnp.sum(columns[:n] ** 2, axis=1))


def damped_least_squares_unrolled(At: Array, b: Array, damping: Array) -> tuple[Array, Array]:
    """The same by Householder reflections, written out on a shrinking matrix.

    Across lanes it runs about three times as fast, and it takes longer to compile.
    """
    if len(At) > _MOST_COLUMNS_UNROLLED:
        return damped_least_squares(At, b, damping)
    rest, rows, squares = jnp.concatenate([At, b[None]]), [], []
    for _ in range(len(At)):
        overlaps = jnp.sum(rest * rest[0], axis=1)
        squares.append(overlaps[0] + damping)
        rows.append(overlaps[1:] / squares[-1])
        factors = overlaps[1:] / (squares[-1] + jnp.sqrt(squares[-1]) * jnp.sqrt(damping))
        rest = rest[1:] - factors[:, None] * rest[0]
    # R is √squares times a unit upper triangle U, whose rows end in the right-hand side.
    v: list[Array] = []
    for row in reversed(rows):
        v.insert(0, row[-1] - sum(row[i] * known for i, known in enumerate(v)))
    q: list[Array] = []
    for k, entry in enumerate(v):
        q.append(entry - sum(rows[i][k - i - 1] * known for i, known in enumerate(q)))
    return jnp.stack(v), jnp.sum(jnp.stack(q) ** 2 / jnp.stack(squares))


def semidefinite_root(K: Array, noise: Array) -> Array:
    """An L with L Lᵀ = K, by pivoted Cholesky. Directions below `noise` are dropped."""
    floor = noise + len(K) * epsilon(K) * jnp.max(jnp.diagonal(K))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, Lt = carry
        pivot = jnp.argmax(jnp.diagonal(rest))
        size = rest[pivot, pivot]
        row = divide(rest[pivot], jnp.sqrt(jnp.where(size > floor, size, 0)))
        return rest - row[:, None] * row, Lt.at[k].set(row)

    return fori_loop(len(K), eliminate, (K, jnp.zeros_like(K)))[1].T
