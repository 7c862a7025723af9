"""The derivatives of a minimisation problem at one point, held as matrices or as products."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nlsfp_jax.control.loops import select, short_loop
from nlsfp_jax.linalg.dense import INVERSE_ITERATIONS, SHIFTS, cholesky, cholesky_solve
from nlsfp_jax.linalg.equilibration import Norms
from nlsfp_jax.linalg.krylov import Truncated, abs_product, row_norms, truncated_cg
from nlsfp_jax.linalg.numerics import divide, epsilon, identity, largest
from nlsfp_jax.sets.base import Map, Projector

Inverse = Callable[[Array, Array], tuple[Array, Array]]

_MOST_PRODUCTS = 5000  # in one solve by conjugate gradients


class Penalty(NamedTuple):
    """The Hessians of the penalties for leaving C and Q."""

    on_x: Map
    on_y: Map
    resolvent: Map | None = None  # near (I + on_x)⁻¹, if that is known


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """J and the Hessian H of the Lagrangian, in the variables x / units.

    Attributes:
        push, pull, hvp: Products with J, Jᵀ and H.
        Jt, H: The matrices, if they are held.
        rows: The norms of the rows of J, equal within each block of Q.
        size: The size of H.
        is_finite: Whether the matrix H was. Entries that were not count as zero.
    """

    push: Map
    pull: Map
    hvp: Map
    rows: Array
    size: Array
    Jt: Array | None = None
    H: Array | None = None
    is_finite: Array | bool = True

    def scaled(self, units: Array, rows: Array) -> "Scaled":
        """For the variables x / units, with J's rows multiplied so that both have size 1."""
        return Scaled(
            push=lambda s: rows * self.push(units * s),
            pull=lambda v: units * self.pull(rows * v),
            hvp=lambda s: units * self.hvp(units * s),
            rows=jnp.ones_like(rows),
            size=jnp.ones_like(self.size),
            Jt=None if self.Jt is None else self.Jt * units[:, None] * rows[None],
            H=None if self.H is None else self.H * units[:, None] * units[None],
            origin=(self, units, rows),
        )

    def rescaled(self, factors: Array, Q: Projector) -> "Derivatives":
        """With the units of x multiplied by `factors`."""
        new = self.scaled(factors, jnp.ones_like(self.rows))
        size = largest(row_norms(new.hvp, factors, 1) if new.H is None else new.H)
        return dataclasses.replace(new, rows=Q.block_max(self.norms().rows(factors)), size=size)

    def norms(self) -> Norms:
        """Those of J."""
        if self.Jt is None:
            return Norms.of_products(self.push, self.pull)
        return Norms(*Norms.of_matrix(self.Jt)[::-1])

    def hessian_norms(self, v: Array) -> Array:
        """The norms of the rows of H·diag(v)."""
        if self.H is None:
            return Norms.of_products(self.hvp, self.hvp).rows(v)
        return Norms.of_matrix(self.H).rows(v)

    # |J|v, |Jᵀ|v and |H|v, or estimates from below.

    def abs_push(self, v: Array) -> Array:
        return abs_product(self.push, v) if self.Jt is None else v @ jnp.abs(self.Jt)

    def abs_pull(self, v: Array) -> Array:
        return abs_product(self.pull, v) if self.Jt is None else jnp.abs(self.Jt) @ v

    def abs_hvp(self, v: Array) -> Array:
        return abs_product(self.hvp, v) if self.H is None else jnp.abs(self.H) @ v

    def factorise(self, penalty: Penalty, damping: Array) -> Inverse:
        """Maps (a, c) to the s with Ks = a − Jᵀc, and tells whether K is positive definite.

        K is H + damping·I + on_x + Jᵀ on_y J.
        """
        if self.Jt is None or self.H is None:

            def iterate(a: Array, c: Array) -> tuple[Array, Array]:
                found = self._iterate(penalty, damping, a - self.pull(c))
                return found.w, ~found.curved

            return iterate
        factor = cholesky(self._matrix(penalty, damping))
        return lambda a, c: (cholesky_solve(factor, a - self.pull(c)), jnp.isfinite(factor[-1, -1]))

    def softest(self, penalty: Penalty, damping: Array, b: Array) -> Array:
        """A direction, drawn by b, in which K curves least, or downwards if it does anywhere.

        It is found by inverse iteration, with about the least shift that makes K definite.
        """
        if self.Jt is None or self.H is None:
            # The residual cannot fall this far while it has a part that curves downwards.
            found = self._iterate(penalty, damping, b, rtol=0.1 / b.size**0.5)
            return jnp.where(found.curved, found.direction, found.w)
        K, eye, least = self._matrix(penalty, damping), identity(b), epsilon(b) ** 0.75
        most = math.ceil(-math.log(epsilon(b) * least, SHIFTS))

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Shift number 0 is none. After that and the least, it bisects the numbers."""
            low, high, _ = carry
            k = jnp.where(low < 1, low + 1, (low + high) // 2)
            shift = jnp.where(k > 0, least * SHIFTS ** (k - 1).astype(b.dtype), 0)
            factor = cholesky(K + shift * eye)
            return select(jnp.isnan(factor[-1, -1]), (k, *carry[1:]), (low, k, factor))

        def solve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return carry[0] - 1, cholesky_solve(factor, carry[1] / largest(carry[1]))

        start = (jnp.int32(-1), jnp.int32(most + 1), jnp.full_like(K, jnp.nan))
        tries = most.bit_length() + 2
        _, high, factor = short_loop(tries, lambda c: c[0] + 1 < c[1], attempt, start, K)
        solves = jnp.where(high > 1, INVERSE_ITERATIONS, 1).astype(jnp.int32)
        return short_loop(INVERSE_ITERATIONS, lambda c: c[0] > 0, solve, (solves, b), K)[1]

    def penalised(self, penalty: Penalty, s: Array) -> Array:
        """Ks, with no damping."""
        return self.hvp(s) + penalty.on_x(s) + self.pull(penalty.on_y(self.push(s)))

    def inverse(self, penalty: Penalty, damping: Array) -> Inverse:
        """Maps (a, c) to the same s, and the multipliers c + on_y J s."""
        factors = self.factorise(penalty, damping)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            s = factors(a, c)[0]
            return s, c + penalty.on_y(self.push(s))

        return solve

    def range_space_inverse(self, resolvent: Map, on_y: Map) -> Inverse:
        """The same, from `resolvent` = (H + on_x)⁻¹ and a diagonal `on_y`.

        Conjugate gradients then find the multipliers, and the penalties do not slow them.
        """
        penalty = on_y(jnp.ones_like(self.rows))

        def image(multiplier: Array) -> Array:
            return jnp.where(penalty > 0, self.push(resolvent(multiplier)), 0)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            # A multiplier has no large part to cancel if c counts as a move of its row.
            loose = jnp.where(penalty > 0, 0, c)
            b = image(a - self.pull(loose)) + divide(c, penalty)
            found = _conjugate_gradients(lambda u: image(self.pull(u)) + divide(u, penalty), b)
            return resolvent(a - self.pull(loose + found.w)), loose + found.w

        return solve

    def _matrix(self, penalty: Penalty, damping: Array) -> Array:
        assert self.Jt is not None and self.H is not None
        diagonal = jax.vmap(lambda e: damping * e + penalty.on_x(e))(identity(self.H[0]))
        return self.H + diagonal + jax.vmap(penalty.on_y)(self.Jt) @ self.Jt.T

    def _iterate(
        self, penalty: Penalty, damping: Array, b: Array, rtol: float | None = None
    ) -> Truncated:
        # Bounds put huge entries on the diagonal. A set of another kind gets a constant here.
        diagonal = self.size + damping + jnp.abs(penalty.on_x(jnp.ones_like(b)))
        return _conjugate_gradients(
            lambda s: self.penalised(penalty, s) + damping * s,
            b,
            penalty.resolvent or (lambda v: v / diagonal),
            rtol,
        )


def _conjugate_gradients(
    product: Map, b: Array, precondition: Map | None = None, rtol: float | None = None
) -> Truncated:
    return truncated_cg(
        product,
        -b,
        offset=jnp.zeros_like(b),
        radius=jnp.inf,
        rtol=rtol or epsilon(b) ** 0.6,
        limit=min(4 * b.size + 10, _MOST_PRODUCTS),
        precondition=precondition,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scaled(Derivatives):
    """It works through the unscaled matrices, which the lanes of a batch often share."""

    origin: tuple[Derivatives, Array, Array]

    def norms(self) -> Norms:
        plain, units, rows = self.origin
        norms = plain.norms()
        return Norms(
            lambda v: rows * norms.rows(units * v), lambda u: units * norms.columns(rows * u)
        )

    def abs_push(self, v: Array) -> Array:
        plain, units, rows = self.origin
        return rows * plain.abs_push(units * v)

    def abs_pull(self, v: Array) -> Array:
        plain, units, rows = self.origin
        return units * plain.abs_pull(rows * v)

    def abs_hvp(self, v: Array) -> Array:
        plain, units, _ = self.origin
        return units * plain.abs_hvp(units * v)
