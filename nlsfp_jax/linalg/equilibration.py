"""Ruiz's equilibration, which takes the units out of a matrix. An empty line gets the factor 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop, while_loop
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide

Map = Callable[[Array], Array]

_SWEEPS = 4  # Each removes a scaling of the rows or of the columns alone.
_SYMMETRIC_SWEEPS = 6  # Each halves the decades between the rows.
# The logarithm of an estimated norm has a standard deviation of up to 0.4, and is seldom 3 too low.
_SCATTER, _OUTLIER = 0.5, 3.0


class Norms(NamedTuple):
    """`rows(v)` is those of A·diag(v), and `columns(u)` those of diag(u)·A."""

    rows: Map
    columns: Map

    @classmethod
    def of_matrix(cls, A: Array) -> "Norms":
        top = jnp.max(jnp.abs(A))
        squares = divide(A, top) ** 2

        def roots(product: Map) -> Map:
            return lambda v: top * jnp.max(v) * jnp.sqrt(product(divide(v, jnp.max(v)) ** 2))

        return cls(roots(lambda v: squares @ v), roots(lambda u: u @ squares))

    @classmethod
    def of_products(cls, push: Map, pull: Map) -> "Norms":
        """Estimates."""
        return cls(
            lambda v: row_norms(lambda w: push(v * w), v),
            lambda u: row_norms(lambda w: pull(u * w), u),
        )


def equilibrate(norms: Norms, columns: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns, from a first guess at the latter."""

    def sweep(k: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        columns = jnp.where(k > 0, inverse(norms.columns(factors[0])), factors[1])
        return inverse(norms.rows(columns)), columns

    rows = jax.eval_shape(norms.rows, columns)
    return fori_loop(_SWEEPS, sweep, (jnp.zeros(rows.shape, rows.dtype), columns))


def equilibrate_roughly(estimates: Norms, like: Array, needed: Array) -> tuple[Array, Array]:
    """The same from estimates, and from no guess. It changes only what is clearly out of balance.

    Their errors would add up from sweep to sweep, and spoil a matrix that needed no scaling.
    """

    def sweep(carry: tuple) -> tuple:
        k, _, rows, columns = carry
        rows = unless_alike(inverse(estimates.rows(columns)), rows)[0]
        found, changed = unless_alike(inverse(estimates.columns(rows)), columns)
        columns = jnp.where((changed & (k + 1 < _SWEEPS)) | (found == 0), found, columns)
        return k + 1, changed & (k + 1 < _SWEEPS), rows, columns

    rows = jnp.ones(jax.eval_shape(estimates.rows, like).shape, like.dtype)
    start = (jnp.int32(0), needed, rows, jnp.ones_like(like))
    return while_loop(lambda carry: carry[1], sweep, start)[2:]


def unless_alike(new: Array, old: Array) -> tuple[Array, Array]:
    """`new`, but a multiple of `old` where only errors part them; and whether any is `new`."""
    known = (new > 0) & (old > 0)
    logs = jnp.log(jnp.where(known, new, 1)) - jnp.log(jnp.where(known, old, 1))
    count = jnp.maximum(jnp.sum(known, dtype=new.dtype), 1)
    mean = jnp.sum(logs) / count
    apart = jnp.where(known, logs - mean, 0)
    differs = (apart @ apart > _SCATTER**2 * count) | (jnp.abs(apart) > _OUTLIER)
    return jnp.where(differs | ~known, new, old * jnp.exp(mean)), jnp.any(differs)


def equilibrate_symmetric(rows: Map, factors: Array) -> Array:
    """The d for which diag(d)·H·diag(d) has rows of length 1, from a first guess."""

    def sweep(_: Array, d: Array) -> Array:
        return jnp.sqrt(d) * jnp.sqrt(inverse(rows(d)))

    return fori_loop(_SYMMETRIC_SWEEPS, sweep, factors)


def inverse(sizes: Array) -> Array:
    """1 / sizes, and zero where that is not finite."""
    result = divide(1, sizes)
    return jnp.where(jnp.isfinite(result), result, 0)
