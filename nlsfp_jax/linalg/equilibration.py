"""Ruiz's equilibration, which takes the units out of a matrix. An empty line gets the factor 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import fori_loop
from nlsfp_jax.linalg.krylov import row_norms
from nlsfp_jax.linalg.numerics import divide

Map = Callable[[Array], Array]

_SWEEPS = 4  # Each removes a scaling of the rows or of the columns alone.
_SYMMETRIC_SWEEPS = 6  # Each halves the decades between the rows.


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


def equilibrate_symmetric(rows: Map, factors: Array) -> Array:
    """The d for which diag(d)·H·diag(d) has rows of length 1, from a first guess."""

    def sweep(_: Array, d: Array) -> Array:
        return jnp.sqrt(d) * jnp.sqrt(inverse(rows(d)))

    return fori_loop(_SYMMETRIC_SWEEPS, sweep, factors)


def inverse(sizes: Array) -> Array:
    """1 / sizes, and zero where that is not finite."""
    result = divide(1, sizes)
    return jnp.where(jnp.isfinite(result), result, 0)
