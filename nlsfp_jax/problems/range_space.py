"""The derivatives of a projection under linear rows, with no bounds on x.

J is constant, and the Hessian a multiple of the identity. So the equations can be solved for the
multipliers (the range-space method), and one product JJᵀ serves every factorisation.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from nlsfp_jax.control.loops import over_lanes
from nlsfp_jax.linalg.dense import cholesky, cholesky_solve
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty, Scaled
from nlsfp_jax.sets.base import Map

_ROUNDINGS = 8  # of each diagonal entry, which are added to it in case rows are dependent


@dataclasses.dataclass(frozen=True, kw_only=True)
class RangeSpace(Scaled):
    gram: Array
    equations: np.ndarray  # the rows that are known to be

    @classmethod
    def of(
        cls,
        Jt: Array,
        gram: Array,
        equations: np.ndarray,
        curvature: Array,
        units: Array,
        rows: Array,
    ) -> "RangeSpace":
        """For the variables x / units, with the rows of J multiplied by `rows`."""
        plain = Derivatives(
            push=lambda s: s @ Jt,
            pull=lambda v: Jt @ v,
            hvp=lambda s: curvature * s,
            rows=jnp.sqrt(jnp.diagonal(gram)),
            size=curvature,
            Jt=Jt,
        )
        return cls(
            push=lambda s: rows * plain.push(units * s),
            pull=lambda v: units * plain.pull(rows * v),
            hvp=lambda s: curvature * units**2 * s,
            rows=rows * norm(Jt * units[:, None], 0),
            size=curvature * largest(units) ** 2,
            Jt=Jt * units[:, None] * rows[None],
            H=jnp.diag(curvature * units**2),
            origin=(plain, units, rows),
            gram=gram,
            equations=equations,
        )

    def scaled(self, units: Array, rows: Array) -> Scaled:
        plain, old_units, old_rows = self.origin
        assert plain.Jt is not None
        units, rows = old_units * units, old_rows * rows
        new = self.of(plain.Jt, self.gram, self.equations, plain.size, units, rows)
        return dataclasses.replace(new, rows=jnp.ones_like(rows), size=jnp.ones_like(self.size))

    def hessian_norms(self, v: Array) -> Array:
        return jnp.abs(self.hvp(v))

    def abs_hvp(self, v: Array) -> Array:
        return self.hvp(v)

    def factorise(self, penalty: Penalty, damping: Array) -> Inverse:
        solve, is_definite = self._solver(penalty, damping, np.zeros_like(self.equations))
        return lambda a, c: (solve(a, c)[0], is_definite)

    def inverse(self, penalty: Penalty, damping: Array) -> Inverse:
        """It need not be exact, so all lanes take the least of their penalties on an equation."""
        return self._solver(penalty, damping, self.equations)[0]

    def _solver(
        self, penalty: Penalty, damping: Array, always: np.ndarray
    ) -> tuple[Inverse, Array]:
        """The least damping, in the units of x, stands for them all."""
        plain, units, rows = self.origin
        d = plain.size + jnp.min(damping / units**2)
        weights = rows * penalty.on_y(jnp.ones_like(rows))
        active, give = weights > 0, divide(d, weights)
        shift = give / rows + _ROUNDINGS * epsilon(rows) * jnp.diagonal(self.gram)
        on_active, is_definite = _factorised(self.gram, shift, active, always)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            a = a / units - plain.pull(jnp.where(active, 0, rows * c))
            multipliers = on_active(plain.push(a) + give * c)
            s = (a - plain.pull(multipliers)) / (d * units)
            return s, jnp.where(active, multipliers / rows, c)

        return solve, is_definite


def _factorised(gram: Array, shift: Array, active: Array, always: np.ndarray) -> tuple[Map, Array]:
    """Solves with gram + diag(shift) on the active rows; and whether that is definite.

    The rows that are `always` active are eliminated first. Lanes that share J share that work, and
    each factorises only the Schur complement.
    """
    first, rest = np.flatnonzero(always), np.flatnonzero(~always)
    squares = jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1)[first]
    share = shift[first] / squares  # The lanes may have rows of other lengths.
    shared = squares * over_lanes(jnp.where(jnp.isfinite(share), share, 0))
    L = cholesky(gram[np.ix_(first, first)] + jnp.diag(shared))
    Z = solve_triangular(L, gram[np.ix_(first, rest)], lower=True)
    schur, on = gram[np.ix_(rest, rest)] - Z.T @ Z, active[rest]
    diagonal = jnp.diag(jnp.where(on, shift[rest], 1))
    factor = cholesky(jnp.where(on[:, None] & on[None], schur, 0) + diagonal)

    def solve(b: Array) -> Array:
        half = solve_triangular(L, b[first], lower=True)
        own = cholesky_solve(factor, jnp.where(on, b[rest] - half @ Z, 0))
        found = jnp.concatenate([solve_triangular(L, half - Z @ own, lower=True, trans="T"), own])
        return found[np.argsort(np.concatenate([first, rest]))]

    return solve, jnp.isfinite(jnp.sum(jnp.diagonal(factor)))
