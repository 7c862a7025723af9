"""Small dense factorisations, written as array operations so that they vectorise over lanes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from nlsfp_jax.control.loops import fori_loop, when
from nlsfp_jax.linalg.elimination import Factors, factorise_and_solve
from nlsfp_jax.linalg.numerics import divide, epsilon, tiny

# Up to here a batch's factorisation is written out. It then vectorises over the lanes, at a third
# of the time of a LAPACK call. Beyond, and for one problem, it takes too long to compile.
MOST_COLUMNS_UNROLLED = 24
# Shifts that grow by the first factor make a matrix definite. The second many solves with it then
# favour its lowest eigenvector over any of zero curvature by (4/3)²⁴, which is a thousand.
SHIFTS, INVERSE_ITERATIONS = 4, 24
FEW_COLUMNS = 16  # Forming so few takes no more products than any iteration would.
_MOST_ROWS_OF_Q = 128  # Beyond, cuSOLVER forms Q lane by lane, so a solve factorises anew instead.
RANK = 2  # A singular value below this many times eps of the largest may be rounding error alone.


def suits_dense(rows: int, columns: int) -> bool:
    """Whether a matrix is small enough that factorising it beats iterating with it."""
    return columns <= FEW_COLUMNS or (columns <= 512 and rows * columns**2 <= 3e8)


def is_unrolled(columns: int, in_lanes: bool) -> bool:
    return columns <= (MOST_COLUMNS_UNROLLED if in_lanes else 1)


def damping_floor(size: Array, gap: Array, radius: Array, power: float = 0.5) -> Array:
    """The damping at which rounding moves v along the null space of A by eps^(1 − power)·radius.

    `size` is ‖A‖ and `gap` is ‖b‖.
    """
    eps = epsilon(size)
    return eps**power * size * gap / radius + (eps * size) ** 2 + tiny(size) ** 0.8


def damped_least_squares(
    At: Array, b: Array, damping: Array, in_lanes: bool
) -> tuple[Array, Array]:
    """The v that minimises ‖Av − b‖² + damping·‖v‖², and vᵀ(AᵀA + damping·I)⁻¹v.

    `At` is the transpose of A, and `damping` is positive. The stacked matrix [A; √damping·I]
    is orthogonalised by Householder reflections, so the condition number of A is not squared.
    """
    n, rest = len(At), jnp.concatenate([At, b[None]])
    if not is_unrolled(n, in_lanes):
        lower = jnp.sqrt(damping) * jnp.eye(n + 1, n, dtype=At.dtype)
        R = jnp.linalg.qr(jnp.concatenate([rest, lower], axis=1).T, mode="r")
        v = solve_triangular(R[:n, :n], R[:n, n])
        return v, jnp.sum(solve_triangular(R[:n, :n], v, trans="T") ** 2)
    _, squares, rows = _reflect(rest, n, damping)
    w = _back_substitute(rows, [row[-1] for row in rows])
    q: list[Array] = []
    for k, entry in enumerate(w):
        q.append(entry - sum(rows[i][k - i - 1] * known for i, known in enumerate(q)))
    return jnp.stack(w), jnp.sum(jnp.stack(q) ** 2 / jnp.stack(squares))


def _reflect(columns: Array, n: int, damping: Array) -> tuple[list[Array], ...]:
    """Householder's method written out, on the first n of `columns` over √damping·I.

    R is √squares times a unit upper triangle. Returns the reflectors, the squares and its rows.
    """
    reflectors, squares, rows = [], [], []
    for _ in range(n):
        overlaps = jnp.sum(columns * columns[:1], axis=1)
        reflectors.append(columns[0])
        squares.append(overlaps[0] + damping)
        rows.append(overlaps[1:] / squares[-1])
        factors = overlaps[1:] / (squares[-1] + jnp.sqrt(squares[-1]) * jnp.sqrt(damping))
        columns = columns[1:] - factors[:, None] * columns[:1]
    return reflectors, squares, rows


def _back_substitute(rows: list[Array], b: list[Array]) -> list[Array]:
    w: list[Array] = []
    for row, entry in zip(reversed(rows), reversed(b), strict=True):
        w.insert(0, entry - sum(row[i] * known for i, known in enumerate(w)))
    return w


def least_norm_solver(At: Array, in_lanes: bool) -> tuple[Callable[[Array], Array], Array | bool]:
    """Gives A⁺b for any b, where no column of A is longer than 1; and whether A may lack rank.

    Singular values below eps^¾ count as zero. Damping alone would magnify the part of b that is out
    of reach, so the damped solve is applied twice: first to find the part that is in reach.
    """
    (n, m), eps = At.shape, epsilon(At)

    def filtered() -> tuple[Callable[[Array], Array], Array]:
        damped, least = _damped_solver(At, eps**1.5, in_lanes)
        return damped if n == 1 else lambda b: damped(damped(b) @ At), least < eps**0.75

    if m != n or n <= MOST_COLUMNS_UNROLLED:
        return filtered()

    def solve(b: Array) -> Array:
        v = factorise_and_solve(At, b, jnp.bool_(True))[0]
        return when(~(eps * (v @ v) <= b @ b), lambda _: filtered()[0](b), v)

    return solve, True


def truncated_svd_solve(At: Array, b: Array) -> Array:
    """A⁺b, with the rank decided at the level of rounding."""
    A = At.T
    if len(A) > len(At):  # cuSOLVER batches an SVD only up to 32 rows.
        R = jnp.linalg.qr(jnp.concatenate([At, b[None]]).T, mode="r")[: len(At)]
        A, b = R[:, :-1], R[:, -1]
    return jnp.linalg.lstsq(A, b, rcond=RANK * epsilon(At))[0]


def _damped_solver(
    At: Array, damping: float, in_lanes: bool
) -> tuple[Callable[[Array], Array], Array]:
    """Also the square of the least pivot."""
    n, m = At.shape
    if not is_unrolled(n, in_lanes):
        tall = At if m < n else At.T
        lower = damping**0.5 * jnp.eye(min(m, n), dtype=At.dtype)
        stacked = jnp.concatenate([tall, lower])
        if m >= n and m + n > _MOST_ROWS_OF_Q and jax.default_backend() != "cpu":
            pivots = jnp.diagonal(jnp.linalg.qr(stacked, mode="r"))
            typed = jnp.asarray(damping, At.dtype)
            return lambda b: damped_least_squares(At, b, typed, in_lanes)[0], jnp.min(pivots**2)
        Q, R = jnp.linalg.qr(stacked)
        least = jnp.min(jnp.diagonal(R) ** 2)
        if m < n:
            return lambda b: Q[:n] @ solve_triangular(R, b, trans="T"), least
        return lambda b: solve_triangular(R, b @ Q[:m]), least
    reflectors, squares, rows = _reflect(At, n, jnp.asarray(damping, At.dtype))

    def solve(b: Array) -> Array:
        rotated = []
        for reflector, square in zip(reflectors, squares, strict=True):
            overlap = jnp.sum(reflector * b)
            rotated.append(overlap / square)
            b = b - overlap / (square + jnp.sqrt(square) * damping**0.5) * reflector
        return jnp.stack(_back_substitute(rows, rotated))

    return solve, functools.reduce(jnp.minimum, squares)


def quick_least_squares(
    At: Array,
    b: Array,
    damping: Array,
    radius: Array,
    needed: Array,
    in_lanes: bool,
) -> tuple[Array, Factors | None]:
    """Nearly the same v, by the cheapest factorisation that serves.

    For a large square A that is LU with no damping, if its v lies within `radius`, and the factors
    are returned. Unless `needed`, a large A is not factorised.
    """
    n, m = At.shape
    if n <= MOST_COLUMNS_UNROLLED:
        return damped_least_squares(At, b, damping, in_lanes)[0], None

    def by_normal_equations(_: object) -> Array:
        gram = At.T @ At if m < n else At @ At.T
        factor = cholesky(jnp.where(jnp.eye(len(gram), dtype=bool), gram + damping, gram))
        return At @ cholesky_solve(factor, b) if m < n else cholesky_solve(factor, At @ b)

    def by_reflections(_: object) -> Array:
        if m >= n:
            return damped_least_squares(At, b, damping, in_lanes)[0]
        # With R alone, a part of b that is out of reach would spread rounding errors all over v.
        lower = jnp.sqrt(damping) * jnp.eye(m, dtype=At.dtype)
        Q, R = jnp.linalg.qr(jnp.concatenate([At, lower]))
        return Q[:n] @ solve_triangular(R, b, trans="T")

    v, factors = jnp.zeros(n, b.dtype), None
    if m == n:
        v, factors = factorise_and_solve(At, b, needed)
        needed &= ~(v @ v <= radius**2)
    damped = damping > epsilon(b) ** 0.5 * jnp.sum(At * At)  # Then AᵀA keeps half of the digits.
    v = when(needed & damped, by_normal_equations, v)
    return when(needed & ~damped, by_reflections, v), factors


def cholesky(K: Array) -> Array:
    """The lower factor of a symmetric K, or NaN unless K is positive definite."""
    return lax.linalg.cholesky(K, symmetrize_input=False) if K.size else K


def cholesky_solve(factor: Array, b: Array) -> Array:
    return cho_solve((factor, True), b)


def solve_small_definite(K: Array, b: Array) -> Array:
    """K⁻¹b by Gauss-Jordan elimination, which vectorises over the lanes as LAPACK does not."""
    rows = jnp.arange(b.size, dtype=jnp.int32)[:, None]

    def clear(k: Array, both: Array) -> Array:
        row = both[k][None] / both[k, k]
        return jnp.where(rows == k, row, both - both[:, k][:, None] * row)

    return fori_loop(b.size, clear, jnp.hstack([K, b[:, None]]))[:, -1]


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
