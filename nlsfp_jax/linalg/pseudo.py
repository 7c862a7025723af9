"""Minimum-norm least-squares solves that can be transposed and differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.dense import suits_dense
from nlsfp_jax.linalg.krylov import row_norms, solve_gram
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, largest, norm

_MATTERS = 1e-6  # of the largest term of a row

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
        reach = natural_units(*lax.stop_gradient((A, v)))
        rows = norm(A * reach[None], 1)
        step = apply_inverse(A, pseudoinverse(A, rows, reach, rank_threshold(value, rows)), drift)
    else:
        step = iterative_solve(push, v, drift)
    return -step if start is None else start - step


def natural_units(A: Array, v: Array) -> Array:
    """The size of each variable: its own if at that size it matters to a row, else at least 1."""
    effects = jnp.abs(A) * jnp.abs(v)[None]
    matters = jnp.any(effects > _MATTERS * jnp.max(effects, axis=1, keepdims=True), axis=0)
    return jnp.where(matters & (jnp.sum(v != 0) == v.size), jnp.abs(v), jnp.maximum(jnp.abs(v), 1))


def rank_threshold(residual: Array, rows: Array) -> Array:
    """Below this, rows are dependent. They are known only as well as the root that they are at."""
    eps = epsilon(residual)
    return jnp.clip(10 * largest(divide(residual, rows)), 50 * eps, 10 * eps**0.5)


def apply_inverse(A: Array, inverse: Array, b: Array) -> Array:
    """inverse @ b, with one step of refinement."""
    x = inverse @ b
    return x + inverse @ (b - A @ x)


def iterative_solve(push: Map, like: Array, b: Array) -> Array:
    """A⁺b from products with A and Aᵀ, or NaN if the iteration does not converge."""
    pull = jax.linear_transpose(push, like)
    weights = jnp.ones(b.shape, b.dtype)
    if b.size <= like.size:  # Scaling the rows changes the answer only if they conflict.
        norms = lax.stop_gradient(row_norms(push, lax.stop_gradient(like)))
        weights = divide(1, jnp.maximum(norms, epsilon(b) ** 0.5 * jnp.max(norms)))

    def product(v: Array) -> Array:
        return weights * push(v)

    def transposed(u: Array) -> Array:
        return pull(weights * u)[0]

    dual = lax.custom_linear_solve(
        lambda u: product(transposed(u)),
        weights * b,
        lambda _, rhs: solve_gram(product, transposed, rhs),
        symmetric=True,
    )
    return transposed(dual)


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

    def take_row(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, basis = carry
        sizes = jnp.sum((rest * reach[None]) ** 2, axis=1)
        row = rest[jnp.argmax(sizes)]
        row = jnp.where(jnp.max(sizes) <= threshold**2, 0, divide(row, norm(row)))
        return rest - jnp.sum(rest * row[None], axis=1)[:, None] * row[None], basis.at[k].set(row)

    basis = fori_loop(rank, take_row, (B, jnp.zeros((rank, A.shape[1]), A.dtype)))[1]

    # Independent rows can all be met, so they may keep their scaling, which is more accurate.
    independent = jnp.sum(norm(B * reach[None], 1) > threshold) == jnp.sum(
        jnp.any(basis != 0, axis=1)
    )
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
