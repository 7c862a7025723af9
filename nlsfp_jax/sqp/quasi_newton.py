"""The limited-memory BFGS matrix in the place of the Lagrangian's Hessian.

A step then costs one gradient and no Hessian. It needs a box for C, and few outputs.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from nlsfp_jax.linalg.lbfgs import Compact, Pairs
from nlsfp_jax.linalg.numerics import identity, largest, norm
from nlsfp_jax.problems.derivatives import Derivatives, Inverse, Penalty
from nlsfp_jax.sets.base import Projector


class Secants(NamedTuple):
    """The pairs, and the last accepted point with the derivatives there."""

    pairs: Pairs
    x: Array
    slope: Array
    Jt: Array

    @classmethod
    def none(cls, x: Array, m: int) -> "Secants":
        return cls(pairs=Pairs.none(x), x=x, slope=0 * x, Jt=jnp.zeros((x.size, m), x.dtype))

    def moved(
        self, x: Array, slope: Array, Jt: Array, multipliers: Array, learn: Array
    ) -> "Secants":
        change = slope - self.slope + (Jt - self.Jt) @ multipliers
        return Secants(
            pairs=self.pairs.with_pair(x - self.x, change, learn), x=x, slope=slope, Jt=Jt
        )

    def derivatives(self, Q: Projector, units: Array) -> Derivatives:
        """In the variables x / units."""
        (S, Y), At = self.pairs, self.Jt * units[:, None]
        # With no pair yet, the first step is as long as x.
        first = largest(units * self.slope) / jnp.maximum(largest(self.x / units), 1)
        B = Pairs(S / units[None], Y * units[None]).compact(jnp.where(first > 0, first, 1))
        return _LowRank(
            push=lambda s: s @ At,
            pull=lambda v: At @ v,
            hvp=B.times,
            rows=Q.block_max(norm(At, 0)),
            size=B.delta,
            Jt=At,
            B=B,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LowRank(Derivatives):
    B: Compact

    def factorise(self, penalty: Penalty, damping: Array) -> Inverse:
        """K is a diagonal plus Uᵀ·middle·U, so Woodbury's formula inverts it."""
        assert self.Jt is not None
        B, U = self.B, jnp.vstack([self.B.W, self.Jt.T])
        diagonal = B.delta + damping + penalty.on_x(jnp.ones_like(U[0]))
        middle = block_diag(-B.delta * B.middle, jax.vmap(penalty.on_y)(identity(self.rows)))
        V = U / diagonal[None]
        small = identity(middle[0]) + middle @ (V @ U.T)

        def solve(a: Array, c: Array) -> tuple[Array, Array]:
            b = a - self.pull(c)
            return b / diagonal - jnp.linalg.solve(small, middle @ (V @ b)) @ V, jnp.bool_(True)

        return solve
