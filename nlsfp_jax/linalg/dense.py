"""Small dense factorisations, written as array operations so that they vectorise over lanes."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve, solve_triangular

from nlsfp_jax.control.loops import fori_loop, when
from nlsfp_jax.linalg.numerics import divide, epsilon, tiny

# Up to here a factorisation is written out. It then fuses with its loop and vectorises over lanes,
# at a third of the time of a LAPACK call. Beyond, it compiles too slowly.
MOST_COLUMNS_UNROLLED = 8


def suits_dense(rows: int, columns: int) -> bool:
    """Whether a matrix is small enough that factorising it beats iterating with it."""
    return columns <= 16 or (columns <= 512 and rows * columns**2 <= 3e8)


def damping_floor(size: Array, gap: Array, radius: Array, power: float = 0.5) -> Array:
    """The damping at which rounding moves v along the null space of A by eps^(1 − power)·radius.

    `size` is ‖A‖ and `gap` is ‖b‖.
    """
    eps = epsilon(size)
    return eps**power * size * gap / radius + (eps * size) ** 2 + tiny(size) ** 0.8


def damped_least_squares(At: Array, b: Array, damping: Array) -> tuple[Array, Array]:
    """The v that minimises ‖Av − b‖² + damping·‖v‖², and vᵀ(AᵀA + damping·I)⁻¹v.

    `At` is the transpose of A, and `damping` is positive. The stacked matrix [A; √damping·I]
    is orthogonalised by Householder reflections, so the condition number of A is not squared.
    """
    n, rest = len(At), jnp.concatenate([At, b[None]])
    if n > MOST_COLUMNS_UNROLLED:
        lower = jnp.sqrt(damping) * jnp.eye(n + 1, n, dtype=At.dtype)
        R = jnp.linalg.qr(jnp.concatenate([rest, lower], axis=1).T, mode="r")
        v = solve_triangular(R[:n, :n], R[:n, n])
        return v, jnp.sum(solve_triangular(R[:n, :n], v, trans="T") ** 2)
    rows, squares = [], []
    for _ in range(n):
        overlaps = jnp.sum(rest * rest[:1], axis=1)
        squares.append(overlaps[0] + damping)
        rows.append(overlaps[1:] / squares[-1])
        factors = overlaps[1:] / (squares[-1] + jnp.sqrt(squares[-1]) * jnp.sqrt(damping))
        rest = rest[1:] - factors[:, None] * rest[:1]
    # R is √squares times a unit upper triangle, whose rows end in the right-hand side.
    w: list[Array] = []
    for row in reversed(rows):
        w.insert(0, row[-1] - sum(row[i] * known for i, known in enumerate(w)))
    q: list[Array] = []
    for k, entry in enumerate(w):
        q.append(entry - sum(rows[i][k - i - 1] * known for i, known in enumerate(q)))
    return jnp.stack(w), jnp.sum(jnp.stack(q) ** 2 / jnp.stack(squares))


def quick_least_squares(At: Array, b: Array, damping: Array, radius: Array, needed: Array) -> Array:
    """Nearly the same v, by the cheapest factorisation that serves.

    For a square A that is LU with no damping, if its v lies within `radius`. Unless `needed`,
    a large one is not factorised.
    """
    n, m = At.shape
    if n <= MOST_COLUMNS_UNROLLED:
        return damped_least_squares(At, b, damping)[0]

    def by_normal_equations(_: object) -> Array:
        gram = At.T @ At if m < n else At @ At.T
        diagonal = jnp.eye(len(gram), dtype=bool)
        shift = damping + 4 * epsilon(b) * jnp.max(jnp.diagonal(gram))
        factor = cholesky(jnp.where(diagonal, gram + shift, gram))
        return At @ cholesky_solve(factor, b) if m < n else cholesky_solve(factor, At @ b)

    v = jnp.zeros(n, b.dtype)
    if m == n:
        v = when(needed, lambda _: lu_solve(lu_factor(At.T), b), v)
        needed &= ~(v @ v <= radius**2)
    return when(needed, by_normal_equations, v)


def cholesky(K: Array) -> Array:
    """The lower factor of a symmetric K, or NaN unless K is positive definite."""
    return lax.linalg.cholesky(K, symmetrize_input=False)


def cholesky_solve(factor: Array, b: Array) -> Array:
    return cho_solve((factor, True), b)


def semidefinite_root(K: Array, noise: Array) -> Array:
    """An L with L Lᵀ = K, by pivoted Cholesky. Directions below `noise` are dropped."""
    floor = noise + len(K) * epsilon(K) * jnp.max(jnp.diagonal(K))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, Lt = carry
        pivot = jnp.argmax(jnp.diagonal(rest))
        size = rest[pivot, pivot]
        row = divide(rest[pivot], jnp.sqrt(jnp.where(size > floor, size, 0)))
        return rest - row[:, None] * row[None], Lt.at[k].set(row)

    return fori_loop(len(K), eliminate, (K, jnp.zeros_like(K)))[1].T
