"""Tells why the active rows at a root are dependent, from the Jacobian at points nearby.

They may repeat one another, and then a pseudoinverse gives the derivative. They may be only ill
conditioned, and then none may be dropped. Or the root is singular, and has no derivative.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from nlsfp_jax.control.loops import when
from nlsfp_jax.linalg.numerics import divide, jitter, largest, norm
from nlsfp_jax.linalg.pseudo import ROUNDED, Evidence, Inquiry
from nlsfp_jax.problems.problem import Problem
from nlsfp_jax.sets.base import Map

# The points lie eps to this power away, relative to x. At constant rank about that share of the
# change of A leaves its range, and at a singular root about all of it. The test lies midway.
_STEP = 1 / 3


class Neighbourhood(NamedTuple):
    """A root x, where A is `active` · J · `face`."""

    problem: Problem
    x: Array
    face: Map
    active: Map

    def products(self, moves: Array, vectors: Array) -> Array:
        """Av for each of the vectors, after its move."""

        def product(move: Array, v: Array) -> Array:
            point = self.problem.inside(self.problem.C.project(self.x + move))
            return self.active(jax.jvp(self.problem.F, (point,), (self.face(v),))[1])

        return lax.stop_gradient(jax.vmap(product)(moves, vectors))

    def inquiry(self, A: Array, J: Array, gap: Array) -> Inquiry:
        """Rows are dependent if what an inverse drops shrinks with a step towards the exact root.

        A row is singular if it gains a rank on both sides of x, along the null space.
        """
        A, J = lax.stop_gradient((A, J))
        eps, columns = self.problem.eps, norm(A, 0)

        def inquire(inverse: Array, units: Array) -> Evidence:
            sizes = jnp.minimum(divide(largest(columns * self.x), columns), largest(self.x))
            sizes = jnp.where(sizes > 0, sizes, jnp.maximum(jnp.abs(self.x), 1))
            draws = jnp.stack([units, eps**_STEP * sizes]) * jitter(0, sizes)[None]
            w, v = jax.vmap(functools.partial(_in_null_space, A, inverse))(draws)
            moves = jnp.stack([0 * w, -inverse @ gap, v, -v])
            found = self.products(moves, jnp.stack([w, w, v, v]))
            changes = found.at[2:].subtract((A @ v)[None])
            dropped = jnp.abs(changes - changes @ inverse.T @ A.T)

            before, after = (largest(divide(row, jnp.abs(A) @ units)) for row in dropped[:2])
            # A curved face lets a rounding of its normal through, along which J may be far larger.
            entries = jnp.abs(jnp.where(self.problem.C.in_blocks(self.x.size)[None], J, A))
            terms = eps ** (_STEP / 2) * jnp.abs(changes[2:])
            terms += ROUNDED * eps ** (1 + _STEP) * (entries @ sizes)[None]
            terms += terms @ jnp.abs(inverse.T) @ jnp.abs(A.T)
            return Evidence(
                are_dependent=(after <= before / 2) | (not self.problem.has_boxes),
                singular=jnp.all(dropped[2:] > terms, axis=0),
            )

        return inquire

    def singular_lines(self, operator: Map) -> Array:
        """The same from products alone, where whole rows and columns of A vanish."""
        rows = lax.stop_gradient(operator(jitter(0, self.x)))
        columns = lax.stop_gradient(jax.linear_transpose(operator, self.x)(jitter(0, rows))[0])
        v = jnp.where(columns == 0, jnp.maximum(jnp.abs(self.x), 1) * jitter(0, self.x), 0)
        v = self.problem.eps**_STEP * v

        def test(_: Array) -> Array:
            found = self.products(jnp.stack([v, -v]), jnp.stack([v, v]))
            return (rows == 0) & jnp.all(jnp.abs(found) > 0, axis=0)

        return when(jnp.any(rows == 0) & jnp.any(columns == 0), test, jnp.zeros_like(rows, bool))


def _in_null_space(A: Array, inverse: Array, v: Array) -> Array:
    for _ in range(2):
        v = v - inverse @ (A @ v)
    return v


def without_singular(drift: Array, singular: Array) -> Array:
    """`drift`, but NaN in each singular row that the parameters move."""
    return lax.custom_linear_solve(
        lambda v: v,
        drift,
        lambda _, b: jnp.where(singular & (b != 0), jnp.nan, b),
        lambda _, b: jnp.where(singular, jnp.nan, b),
    )
