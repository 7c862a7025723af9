"""Square systems by elimination with partial pivoting, one at a time or in many lanes at once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.control.loops import fori_loop, stored, when
from nlsfp_jax.linalg.numerics import epsilon

# LAPACK takes small matrices one by one. Eliminating in all lanes together takes a third of its
# time, if there are enough lanes for the compiler to vectorise and they fit in a CPU's cache.
MOST_COLUMNS_IN_LANES, FEWEST_LANES, _MOST_ENTRIES = 24, 64, 2**18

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
    """NaN if a pivot is below eps^¾ of the largest. Their inverses serve too. Lanes come last.

    A redundant equation leaves a pivot that is only rounding error. Dividing by it gives a v of
    ordinary size, but with an arbitrary part in the null space.
    """
    sizes = jnp.abs(pivots)
    regular = jnp.min(sizes, axis=0) > epsilon(v) ** 0.75 * jnp.max(sizes, axis=0)
    return jnp.where(regular, v, jnp.nan)


def _solve_alone(At: Array, b: Array, needed: Array) -> Array:
    return factorise_and_solve(At, b, needed)[0]


@jax.custom_batching.custom_vmap
def solve_square(At: Array, b: Array, needed: Array) -> Array:
    """The same without the factors."""
    return _solve_alone(At, b, needed)


@solve_square.def_vmap
def _solve_lanes(size: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    in_turn = jax.vmap(_solve_alone, [0 if flag else None for flag in batched])
    n = operands[1].shape[-1]
    if jax.export.is_symbolic_dim(size) or not all(batched[:2]) or n > MOST_COLUMNS_IN_LANES:
        return in_turn(*operands), True
    if not FEWEST_LANES <= size <= _MOST_ENTRIES // n**2:
        return in_turn(*operands), True

    def together(At: Array, b: Array, _: Array) -> Array:
        return _gauss_jordan(jnp.moveaxis(At, 0, -1), b.T).T

    return lax.platform_dependent(*operands, cpu=together, default=in_turn), True


class _Elimination(NamedTuple):
    """The last axis of each array holds the lanes. Rows are not exchanged, but marked as used."""

    columns: Array  # of A, and then b
    used: Array
    pivots: Array  # the row that each step chose
    inverses: Array  # of the entry that it chose


@jax.jit
def _gauss_jordan(At: Array, b: Array) -> Array:
    n, half = len(b), len(b) // 2
    state = _Elimination(
        columns=jnp.concatenate([At, b[None]]),
        used=jnp.zeros(b.shape, bool),
        pivots=jnp.zeros(b.shape, jnp.int32),
        inverses=jnp.zeros_like(b),
    )
    # Finished columns are dropped half-way, which saves a quarter of the work.
    for dropped, steps in [(0, half), (half, n - half)]:
        state = fori_loop(steps, functools.partial(_clear_column, dropped), state)
        state = state._replace(columns=state.columns[steps:])
    v = _take_rows(state.columns, state.pivots)[0] * state.inverses
    return _unless_singular(v, state.inverses)


def _clear_column(dropped: int, k: Array, state: _Elimination) -> _Elimination:
    """Make column k zero, but for its largest entry among the rows that are not yet used."""
    rows = jnp.arange(len(state.used), dtype=jnp.int32)[:, None]
    column = lax.dynamic_index_in_dim(state.columns, k, keepdims=False)
    # A NaN is chosen, so that it shows in the result. `argmax` would not vectorise over the lanes.
    sizes = jnp.where(state.used, -1, jnp.where(jnp.isnan(column), jnp.inf, jnp.abs(column)))
    largest = stored(functools.reduce(jnp.maximum, sizes))[None]
    pivot = stored(functools.reduce(jnp.maximum, jnp.where(sizes == largest, rows, 0)))[None]
    row = stored(_take_rows(state.columns, pivot))
    inverse = stored(1 / lax.dynamic_index_in_dim(row, k, keepdims=False))
    multipliers = stored(jnp.where(rows == pivot, 0, column * inverse))
    return _Elimination(
        columns=state.columns - multipliers[None] * row,
        used=state.used | (rows == pivot),
        pivots=lax.dynamic_update_slice_in_dim(state.pivots, pivot, dropped + k, 0),
        inverses=lax.dynamic_update_slice_in_dim(state.inverses, inverse, dropped + k, 0),
    )


def _take_rows(columns: Array, rows: Array) -> Array:
    """Each lane has its own `rows`."""
    places = jnp.broadcast_to(rows, (len(columns), *rows.shape))
    return jnp.take_along_axis(columns, places, 1, mode="promise_in_bounds")
