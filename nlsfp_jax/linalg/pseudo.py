"""Dense pseudoinverses that can be differentiated."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import fori_loop, when, while_loop
from nlsfp_jax.control.turns import seldom
from nlsfp_jax.linalg.equilibration import Norms, equilibrate
from nlsfp_jax.linalg.numerics import divide, epsilon, jitter, largest, norm

ROUNDED = 50  # times eps. A pivot below this, after scaling, may be only rounding.
_GAP = 256  # The pivots that are kept must be this far above those that are dropped.
_SLOWER = 16  # Deciding the rank takes about this many times as long as an LU.
_MOST_TINY = 8  # unknowns, for which that is too little to be worth compiling both

Map = Callable[[Array], Array]


class Inverted(NamedTuple):
    """A pseudoinverse, with no derivative."""

    matrix: Array
    rank: Array
    is_regular: Array  # whether the lines that are not zero form an invertible matrix
    drops: Array  # whether it leaves out something that is not zero in both the rows and columns
    has_gap: Array  # whether that is far below all that it keeps


class Evidence(NamedTuple):
    """What is seen nearby of a matrix that lacks rank."""

    are_dependent: Array  # whether the rows are that an inverse drops. If not, it drops less.
    singular: Array  # the rows that have lost a rank only here


# Gives that from an inverse and the units of the columns.
Inquiry = Callable[[Array, Array], Evidence]


def checked_pseudoinverse(
    A: Array,
    whole: Array,
    threshold: Array,
    block_max: Map = lambda rows: rows,
    inquiry: Inquiry | None = None,
) -> tuple[Array, Array]:
    """A⁺, and the rows that the `inquiry` finds singular.

    It is NaN if the rank is unclear, or a right side that can be met is not. A is a part of
    `whole`, whose rows and columns set the units in which its rank is judged.
    """
    fixed, whole, threshold = lax.stop_gradient((A, whole, threshold))
    columns = equilibrate(Norms.of_matrix(whole), jnp.ones_like(whole[0]))[1]
    rows = block_max(norm(whole * columns[None], 1))

    def by_rows(_: object = None) -> tuple[Array, Array]:
        return _checked_inverse(fixed, (rows, columns), threshold, inquiry)

    if not _MOST_TINY < len(A) == columns.size:
        inverse, singular = by_rows()
    else:  # Each column of an inverse tells how far one row is from all the others.
        units = divide(1, rows)
        inverse = jnp.linalg.inv(units[:, None] * fixed * columns[None])
        regular = threshold * largest(norm(inverse, 0)) < 1
        found = (columns[:, None] * inverse * units[None], jnp.zeros(len(A), bool))
        inverse, singular = seldom(~regular, by_rows, found, _SLOWER * A.size)
    return _at_constant_rank(A, inverse), singular


def _checked_inverse(
    A: Array, scales: tuple[Array, Array], threshold: Array, inquiry: Inquiry | None
) -> tuple[Array, Array]:
    (rows, columns), finest, yes = scales, ROUNDED * epsilon(A), jnp.bool_(True)
    none = jnp.zeros(len(A), bool)
    if inquiry is None:
        found, singular = _invert(A, rows, columns, threshold), none
    else:

        def attempt(carry: tuple) -> tuple:
            found = _invert(A, rows, columns, carry[2])
            lacks = found.rank < min(A.shape)
            seen = when(lacks, lambda _: inquiry(found.matrix, columns), Evidence(yes, none))
            again = found.drops & (carry[2] > finest) & ~seen.are_dependent
            return found, seen.singular, jnp.where(again, finest, carry[2]), again

        start = (Inverted(0 * A.T, jnp.int32(0), yes, yes, yes), none, threshold, yes)
        found, singular, threshold, _ = while_loop(lambda carry: carry[3], attempt, start, A)
    b = A @ (columns * jitter(0, columns))
    left = b - A @ apply_inverse(A, found.matrix, b)
    allowed = jnp.maximum(threshold * columns.size, epsilon(A) ** 0.5)
    sound = found.is_regular | jnp.all(jnp.abs(left) <= allowed * rows)
    sound &= found.has_gap | ~found.drops
    return jnp.where(sound, found.matrix, jnp.nan), singular


def rank_threshold(residual: Array, terms: Array) -> Array:
    """Below this, rows are dependent. They are known only as well as the root that they are at."""
    eps = epsilon(residual)
    return jnp.clip(10 * largest(divide(residual, terms)), ROUNDED * eps, 10 * eps**0.5)


def apply_inverse(A: Array, inverse: Array, b: Array) -> Array:
    """inverse @ b, with one step of refinement."""
    x = inverse @ b
    return x + inverse @ (b - A @ x)


def pseudoinverse(A: Array, rows: Array, columns: Array, threshold: Array | float) -> Array:
    """A⁺, differentiable at constant rank.

    A row counts as dependent on others when what is left of it, with its columns multiplied
    by `columns`, is below `threshold` times its entry of `rows`.
    """
    fixed = lax.stop_gradient((A, rows, columns, jnp.asarray(threshold, A.dtype)))
    return _at_constant_rank(A, _invert(*fixed).matrix)


def _invert(A: Array, rows: Array, columns: Array, threshold: Array) -> Inverted:
    rank, units = min(A.shape), divide(1, rows)
    B = A * units[:, None]

    def take_row(k: Array, carry: tuple) -> tuple:
        """Extends two bases of the rows: orthonormal in the balanced units, and in the user's."""
        rest, balanced, basis, weakest = carry
        sizes = jnp.sum(rest**2, axis=1)
        pivot, found = jnp.argmax(sizes), jnp.max(sizes) > threshold**2
        row, own = jnp.where(found, divide(rest[pivot], norm(rest[pivot])), 0), B[pivot]
        for _ in range(2):
            own = own - jnp.sum(jnp.sum(basis * own[None], axis=1)[:, None] * basis, axis=0)
        rest = rest - jnp.sum(rest * row[None], axis=1)[:, None] * row[None]
        own = jnp.where(found, divide(own, norm(own)), 0)
        weakest = jnp.where(found, sizes[pivot], weakest)
        return rest, balanced.at[k].set(row), basis.at[k].set(own), weakest

    blank = jnp.zeros((rank, A.shape[1]), A.dtype)
    start = (B * columns[None], blank, blank, jnp.full((), jnp.inf, A.dtype))
    rest, balanced, basis, weakest = fori_loop(rank, take_row, start)
    found = jnp.sum(jnp.any(balanced != 0, axis=1), dtype=jnp.int32)
    # Independent columns leave no choice of solution, so they may keep their scaling.
    unique = found == jnp.sum(jnp.any(B != 0, axis=0), dtype=jnp.int32)
    basis = jnp.where(unique, balanced * columns[None], basis)
    # Likewise, independent rows can all be met.
    independent = found == jnp.sum(norm(B * columns[None], 1) > threshold, dtype=jnp.int32)
    units = jnp.where(independent, units, 1)
    # Orthogonalise the columns of A·basisᵀ, applying each operation to the basis as well.
    stacked = jnp.concatenate([basis @ A.T * units[None], basis], axis=1)
    m = len(A)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Twice, or the error would grow as the square of the condition."""
        done, line = carry[0], stacked[k]
        for _ in range(2):
            overlaps = divide(jnp.sum(done[:, :m] * line[None, :m], axis=1), carry[1])
            line = line - jnp.sum(overlaps[:, None] * done, axis=0)
        return done.at[k].set(line), carry[1].at[k].set(jnp.sum(line[:m] ** 2))

    done, squares = fori_loop(rank, eliminate, (0 * stacked, 0 * stacked[:, 0]))
    return Inverted(
        matrix=done[:, m:].T @ divide(done[:, :m], squares[:, None]) * units[None],
        rank=found,
        is_regular=unique & independent,
        drops=~unique & ~independent,
        has_gap=weakest >= _GAP**2 * jnp.max(jnp.sum(rest**2, axis=1)),
    )


@jax.custom_jvp
def _at_constant_rank(A: Array, inverse: Array) -> Array:
    """`inverse`, with the derivative of A⁺."""
    return inverse


@_at_constant_rank.defjvp
@jax.default_matmul_precision("highest")  # A rule is traced after the solver's setting ends.
def _golub_pereyra(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    A, dA, X = primals[0], tangents[0], _at_constant_rank(*primals)
    left, right = X @ (X.T @ dA.T), dA.T @ X.T @ X
    return X, -X @ dA @ X + left - left @ A @ X + right - X @ (A @ right)
