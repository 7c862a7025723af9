"""The derivatives of a projection under linear rows, with no bounds on x.

J is constant, and the Hessian a multiple of the identity. So the equations can be solved for the
multipliers (the range-space method), and one product JJᵀ serves every factorisation.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from nlsfp_jax.linalg.dense import cholesky, cholesky_solve
from nlsfp_jax.linalg.numerics import divide, epsilon, largest, norm
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty, Scaled

_ROUNDINGS = 8  # of each diagonal entry, which are added to it in case rows are dependent


@dataclasses.dataclass(frozen=True, kw_only=True)
class RangeSpace(Scaled):
    gram: Array

    @classmethod
    def of(
        cls, Jt: Array, gram: Array, curvature: Array, units: Array, rows: Array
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
        )

    def scaled(self, units: Array, rows: Array) -> Scaled:
        plain, old_units, old_rows = self.origin
        assert plain.Jt is not None
        new = self.of(plain.Jt, self.gram, plain.size, old_units * units, old_rows * rows)
        return dataclasses.replace(new, rows=jnp.ones_like(rows), size=jnp.ones_like(self.size))

    def hessian_norms(self, v: Array) -> Array:
        return jnp.abs(self.hvp(v))

    def hessian_reach(self, v: Array) -> Array:
        return self.hvp(v)

    def factorise(self, penalty: Penalty, ridge: Array) -> Inverse:
        """The least of the ridges, in the units of x, stands for them all."""
        plain, units, rows = self.origin
        d = plain.size + jnp.min(ridge / units**2)
        w = rows * jnp.sqrt(penalty.on_y(jnp.ones_like(rows)))
        K, diagonal = w[:, None] * self.gram * w[None], jnp.eye(w.size, dtype=bool)
        factor = cholesky(jnp.where(diagonal, K * (1 + _ROUNDINGS * epsilon(K)) + d, K))

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            a = a / units - plain.pull(jnp.where(w > 0, 0, rows * c))
            multipliers = w * cholesky_solve(factor, w * plain.push(a) + d * divide(rows * c, w))
            return (a - plain.pull(multipliers)) / (d * units), jnp.isfinite(factor[-1, -1])

        return solve
