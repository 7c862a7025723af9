"""Minimum-norm least-squares solves that can be transposed and differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop, when
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.equilibration import Norms, equilibrate
from nlsfp_jax.linalg.krylov import solve_gram
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, jitter, largest, norm

_ORDINARY = 1e2  # Columns whose sizes are within this factor keep their units in an iteration.

Map = Callable[[Array], Array]


def root_tangent(residual: Map, v: Array, drift: Array, start: Array | None = None) -> Array:
    """How a root v of `residual` moves when parameters add `drift` to the residual.

    Among the tangents that keep it a root, this is the one nearest to `start`.
    """
    value, push = jax.linearize(residual, v)
    if start is not None:
        drift = drift + push(start)
    if suits_dense(value.size, v.size):
        A = jax.vmap(push, out_axes=1)(identity(v))
        threshold = rank_threshold(value, jnp.abs(A) @ jnp.abs(v))
        step = apply_inverse(A, checked_pseudoinverse(A, A, threshold), drift)
    else:
        step = iterative_inverse(push, v)(drift)
    return -step if start is None else start - step


def checked_pseudoinverse(
    A: Array, whole: Array, threshold: Array, block_max: Map = lambda rows: rows
) -> Array:
    """A⁺, or NaN if it fails on a right side that can be met.

    A is a part of `whole`, whose rows and columns set the units in which its rank is judged.
    """
    fixed, whole = lax.stop_gradient((A, whole))
    reach = equilibrate(Norms.of_matrix(whole), jnp.ones_like(whole[0]))[1]
    rows = block_max(norm(whole * reach[None], 1))
    inverse = pseudoinverse(A, rows, reach, threshold)
    b = fixed @ (reach * jitter(0, reach))
    left = b - fixed @ apply_inverse(fixed, lax.stop_gradient(inverse), b)
    allowed = jnp.maximum(lax.stop_gradient(threshold) * reach.size, epsilon(A) ** 0.5)
    return jnp.where(jnp.all(jnp.abs(left) <= allowed * rows), inverse, jnp.nan)


def rank_threshold(residual: Array, terms: Array) -> Array:
    """Below this, rows are dependent. They are known only as well as the root that they are at."""
    eps = epsilon(residual)
    return jnp.clip(10 * largest(divide(residual, terms)), 50 * eps, 10 * eps**0.5)


def apply_inverse(A: Array, inverse: Array, b: Array) -> Array:
    """inverse @ b, with one step of refinement."""
    x = inverse @ b
    return x + inverse @ (b - A @ x)


def iterative_inverse(push: Map, like: Array) -> Map:
    """Gives A⁺b from products with A and Aᵀ, or NaN if the iteration does not converge.

    Scaling the rows changes A⁺b only if they conflict, and scaling the columns only if they are
    dependent. So a matrix is scaled along its shorter side, and tested if the other needs it too.
    """
    pull, like = jax.linear_transpose(push, like), lax.stop_gradient(like)

    def fixed(fn: Map) -> Map:
        return lambda v: lax.stop_gradient(fn(v))

    norms = Norms.of_products(fixed(push), fixed(lambda u: pull(u)[0]))
    rows, columns = equilibrate(norms, jnp.ones_like(like))
    weights, units = jnp.ones_like(rows), jnp.ones_like(columns)
    if rows.size >= columns.size:
        units = jnp.where(_are_apart(columns) & (columns > 0), columns, 1)
    if rows.size <= columns.size:
        weights = divide(1, norms.rows(units))
        weights = jnp.where(rows > 0, weights, 0)

    def product(v: Array) -> Array:
        return weights * push(units * v)

    def transposed(u: Array) -> Array:
        return units * pull(weights * u)[0]

    def test(_: Array) -> Array:
        b = fixed(push)(columns * jitter(0, columns))
        dual = solve_gram(fixed(product), fixed(transposed), weights * b)
        left = b - fixed(push)(units * fixed(transposed)(dual))
        return largest(rows * left) <= epsilon(b) ** 0.4

    doubt = _are_apart(divide(rows, weights)) | _are_apart(columns / units)
    whole = when(doubt, test, ~doubt)

    def inverse(b: Array) -> Array:
        dual = lax.custom_linear_solve(
            lambda u: product(transposed(u)),
            weights * b,
            lambda _, rhs: jnp.where(
                whole | ~jnp.any(rhs != 0), solve_gram(product, transposed, rhs), jnp.nan
            ),
            symmetric=True,
        )
        return units * transposed(dual)

    return inverse


def _are_apart(factors: Array) -> Array:
    return jnp.max(factors) > _ORDINARY * jnp.min(jnp.where(factors > 0, factors, jnp.inf))


def pseudoinverse(A: Array, rows: Array, reach: Array, threshold: Array | float) -> Array:
    """A⁺, differentiable at constant rank.

    A row counts as dependent on others when what is left of it, with its columns multiplied
    by `reach`, is below `threshold` times its entry of `rows`.
    """
    return _pseudoinverse(A, *lax.stop_gradient((rows, reach, jnp.asarray(threshold, A.dtype))))


@jax.custom_jvp
def _pseudoinverse(A: Array, rows: Array, reach: Array, threshold: Array) -> Array:
    rank, units = min(A.shape), divide(1, rows)
    B = A * units[:, None]

    def take_row(k: Array, carry: tuple) -> tuple:
        """Extends two bases of the rows: orthonormal in the balanced units, and in the user's."""
        rest, balanced, basis = carry
        sizes = jnp.sum(rest**2, axis=1)
        pivot, found = jnp.argmax(sizes), jnp.max(sizes) > threshold**2
        row, own = jnp.where(found, divide(rest[pivot], norm(rest[pivot])), 0), B[pivot]
        for _ in range(2):
            own = own - jnp.sum(jnp.sum(basis * own[None], axis=1)[:, None] * basis, axis=0)
        rest = rest - jnp.sum(rest * row[None], axis=1)[:, None] * row[None]
        own = jnp.where(found, divide(own, norm(own)), 0)
        return rest, balanced.at[k].set(row), basis.at[k].set(own)

    blank = jnp.zeros((rank, A.shape[1]), A.dtype)
    _, balanced, basis = fori_loop(rank, take_row, (B * reach[None], blank, blank))
    found = jnp.sum(jnp.any(balanced != 0, axis=1))
    # Independent columns leave no choice of solution, so they may keep their scaling.
    unique = found == jnp.sum(jnp.any(B != 0, axis=0))
    basis = jnp.where(unique, balanced * reach[None], basis)
    # Likewise, independent rows can all be met.
    independent = found == jnp.sum(norm(B * reach[None], 1) > threshold)
    units = jnp.where(independent, units, 1)
    # Orthogonalise the columns of A·basisᵀ, applying each operation to the basis as well.
    stacked = jnp.concatenate([basis @ A.T * units[None], basis], axis=1)
    m = len(A)

    def eliminate(k: Array, stacked: Array) -> Array:
        overlaps = jnp.sum(stacked[:, :m] * stacked[k, None, :m], axis=1)
        factors = jnp.where(jnp.arange(rank, dtype=k.dtype) > k, divide(overlaps, overlaps[k]), 0)
        return stacked - factors[:, None] * stacked[k, None]

    left, right = jnp.split(fori_loop(rank, eliminate, stacked), [m], axis=1)
    return right.T @ divide(left, jnp.sum(left**2, axis=1, keepdims=True)) * units[None]


@_pseudoinverse.defjvp
@jax.default_matmul_precision("highest")  # A rule is traced after the solver's setting ends.
def _pseudoinverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Golub and Pereyra's formula."""
    A, dA, X = primals[0], tangents[0], _pseudoinverse(*primals)
    left, right = X @ (X.T @ dA.T), dA.T @ X.T @ X
    return X, -X @ dA @ X + left - left @ A @ X + right - X @ (A @ right)
